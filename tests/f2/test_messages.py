import copy
import json
import zlib
from pathlib import Path

import cloudpickle
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from dsketch import DSketchError, f2
from dsketch.errors import ExistsError, FormatError
from dsketch.f2 import wire

STORED = Path(__file__).parent / "stored"
N = 2000
RAMP = 1 + np.arange(N) % 7
TERMS = f2.Spectrum({(i, (7 * i + 1) % N): (-1) ** i / (i + 5) for i in range(300)}, size=N)


def first_bits(budget, seed):
    return [[0], [3], [6, 9]], lambda parities: int(parities.sum())


# name -> (function, options); the stored messages depend on these.
CASES = {
    "additive": (f2.Additive(RAMP - 3), {"mse": 4e4}),
    "hockey stick": (f2.HockeyStick(N), {"mse": 1e-2}),
    "spectrum": (TERMS, {"mse": 0.1}),
    "coverage": (f2.Coverage([[i % 90, i % 41] for i in range(N)], 1 / np.arange(1, 91)), {"mse": 0.05}),
    "composition": (f2.Composition(max, [TERMS, f2.HockeyStick(N)], lipschitz=1), {"mse": 0.1}),
    "custom": (f2.Custom(N, len, design=first_bits), {}),
    "zero": (f2.IsZero(2**63), {}),
    "hamming": (f2.HammingAtMost(2**63, 5), {}),
    "hamming in buckets": (f2.HammingAtMost(2**63, 130), {}),
    "gap": (f2.HammingGap(2**63, 60), {"delta": 0.05}),
    "threshold": (f2.LinearThreshold(RAMP, 20), {}),
    "ors": (f2.ThresholdOfOrs(np.arange(N).reshape(-1, 50), 9), {}),
    "rank 2": (f2.Rank2Matroid(RAMP), {}),
    "difference": (f2.SetDifference(N, 130), {"allow_x": False}),
    "graph": (f2.GraphicRank(8), {"allow_x": False, "delta": 0.1}),
    "graph as x": (f2.GraphicRank(8), {}),
    "x as a list": (f2.Additive(RAMP), {"mse": 1e-3}),
    "subspace": (f2.FourierSubspace(TERMS), {"mse": 0.01}),
}


def empty(name):
    function, options = CASES[name]
    return function.sketch(**options, seed=300)


def flips(name):
    return np.array([[0, 1], [2, 1], [0, 2], [7, 4]]) if "graph" in name else np.arange(0, 360, 3)


def plain(value):
    return value.elements.tolist() if isinstance(value, f2.Difference) else value


@pytest.mark.parametrize("name", CASES)
def test_sketches_are_linear_and_travel_unchanged(name):
    x = flips(name)
    a, b, whole = (
        empty(name).flip(x[:3]).flip(x[:1]),
        empty(name).flip(x[3:]).flip(x[:1]),
        empty(name).flip(x),
    )
    before = a.to_bytes()
    assert a ^ b == whole != empty(name) == whole ^ whole
    assert a.to_bytes() == before
    assert empty(name).flip(np.concatenate([x] * 601)) == whole
    message = whole.to_bytes()
    assert len(message) <= (whole.bits + 7) // 8 + 20
    for twin in (f2.Sketch.from_bytes(message, whole.function), cloudpickle.loads(cloudpickle.dumps(whole))):
        assert twin == whole and twin.estimate() == whole.estimate() and type(twin) is type(whole)


@pytest.mark.parametrize("name", CASES)
def test_stored_messages_still_open_and_merge(name):
    stored = json.loads((STORED / "messages_v1.json").read_text())[name]
    old = f2.Sketch.from_bytes(bytes.fromhex(stored["message"]), CASES[name][0])
    assert plain(old.estimate()) == pytest.approx(stored["estimate"])
    assert old ^ empty(name).flip(flips(name)) == empty(name)


def test_save_and_load(tmp_path):
    function, sketch = CASES["difference"][0], empty("difference").flip([4, 1999])
    assert f2.Sketch.load(STORED / "difference_v1.zip", function).estimate().elements.tolist() == [4, 1999]
    sketch.save(tmp_path / "s")
    assert f2.Sketch.load(tmp_path / "s", function) == sketch
    with pytest.raises(ExistsError):
        sketch.save(tmp_path / "s")


def test_every_damaged_or_short_message_is_refused():
    sketch = empty("hamming").flip([1, 2])
    message = sketch.to_bytes()
    for place in range(len(message)):
        changed = (
            message[:place] + bytes([message[place] ^ 1 << b]) + message[place + 1 :] for b in range(8)
        )
        for data in (message[:place], *changed):
            with pytest.raises(FormatError):
                f2.Sketch.from_bytes(data, sketch.function)
    with pytest.raises(FormatError, match="upgrade dsketch"):
        f2.Sketch.from_bytes(message[:1] + b"\2" + message[2:], sketch.function)


@pytest.mark.parametrize("name", ["hamming", "x as a list"])
def test_a_payload_of_the_wrong_length_is_refused_despite_its_checksum(name):
    body = empty(name).flip([1, 2]).to_bytes()[:-4] + b"\0"
    with pytest.raises(FormatError, match="damaged"):
        f2.Sketch.from_bytes(body + zlib.crc32(body).to_bytes(4, "little"), CASES[name][0])


@given(st.sampled_from([1, 2, 100, 2**40 + 1, 2**63]), st.sets(st.integers(-(2**63), 2**63)))
def test_lists_round_trip(size, numbers):
    elements = np.array(sorted({number % size for number in numbers}), np.int64)
    payload = wire.encode_list(elements, size)
    assert len(payload) == wire.list_bytes(elements.size, size)
    assert np.array_equal(wire.decode_list(payload, size), elements)


@given(st.floats(min_value=0, exclude_min=True, allow_infinity=False), st.integers(0, 2**64 - 1))
def test_budget_and_seed_round_trip(budget, seed):
    message = wire.Message(wire.Terms(1, 2, budget, seed, False), 5, False, b"")
    assert wire.decode(wire.encode(message)) == message


def test_unlike_sketches_do_not_merge():
    weights, parts = np.ones(100), [f2.HockeyStick(100)]

    def custom(parities):
        return f2.Custom(100, len, design=lambda *_: (parities, sum)).sketch()

    def composed(outer):
        return f2.Composition(outer, parts, lipschitz=1).sketch(mse=1)

    f = f2.Additive(weights)
    for a, b, words in [
        (f.sketch(mse=99), f.sketch(mse=99, seed=1), "seed is 1, not 0"),
        (f.sketch(mse=99), f.sketch(mse=50), "mse is 50.0, not 99.0"),
        (f.sketch(mse=1), f.sketch(mse=1, allow_x=False), "sizes differ"),
        (f.sketch(mse=99), f2.Additive(np.r_[weights[1:], 1.0001]).sketch(mse=99), "different function"),
        (f2.IsZero(100).sketch(), f2.IsZero(101).sketch(), "different function"),
        (composed(lambda v: v), composed(lambda v: -v), "different function"),
        (custom([[1]]), custom([[2]]), "parities differ"),
        (f.sketch(mse=99), [1, 2], "use flip"),
    ]:
        with pytest.raises(DSketchError, match=words):
            a ^ b
    with pytest.raises(DSketchError, match="different function"):
        f2.Sketch.from_bytes(f.sketch(mse=99).to_bytes(), f2.IsZero(100))


def test_x_is_kept_where_it_is_smaller():
    sketch = f2.HockeyStick(50).sketch(mse=1e-6).flip(range(10))
    assert (sketch.holds_x, sketch.bits, sketch.estimate()) == (True, 50, pytest.approx(0.4))
    assert len(f2.GraphicRank(5000).sketch().flip([[1, 2]]).to_bytes()) < 30


def test_flips_in_every_form(tmp_path):
    f, x = f2.SetDifference(2**20, 4), np.array([3, 5, 7])
    frozen, mask = x.copy(), np.isin(np.arange(2**20), x)
    frozen.flags.writeable = False
    forms = [[3, 5, 7], {3, 5, 7}, range(3, 8, 2), iter(x), frozen, mask, x[::-1], x[:, None]]
    np.save(tmp_path / "x.npy", x)
    forms += [tmp_path / "x.npy", da.from_array(x, chunks=2), xr.DataArray(x)]
    for form in [*forms, *(x.astype(kind) for kind in ("u1", ">i8", "u8", "f4", object))]:
        assert f.sketch().flip(form).estimate().elements.tolist() == [3, 5, 7]
    assert f.sketch().flip(3).flip([]).estimate().elements.tolist() == [3]


@pytest.mark.parametrize(
    ("bad", "words"),
    [
        ([1, -1], "not -1"),
        ([1, 2**63], "from 0 to"),
        ([1, 2**70], "from 0 to"),
        ([1.5], "not 1.5"),
        ([np.nan], "not nan"),
        ([np.inf], "not inf"),
        ([2.0**60], "lose digits"),
        (["1"], "not '1'"),
        ([1, None], "not None"),
        ([[1, 2]], "shape"),
        ([[1, 2], [3]], "rectangular"),
        ([True, False], "Boolean"),
        (np.ma.masked_equal([1, 2], 2), "masked"),
        (None, "NoneType"),
    ],
)
def test_a_refused_batch_changes_nothing(bad, words):
    sketch = f2.IsZero(2**63).sketch()
    with pytest.raises(DSketchError, match=words):
        sketch.flip(bad)
    assert sketch.estimate()


def test_copies_are_independent():
    sketch = f2.IsZero(99).sketch()
    for twin in (sketch.copy(), copy.copy(sketch), copy.deepcopy(sketch)):
        assert not twin.flip(1).estimate() and sketch.estimate()


@pytest.mark.parametrize(
    ("function", "budget"),
    [
        (f2.HammingAtMost(2**63, 10), {}),
        (f2.HammingAtMost(2**63, 1), {"delta": 0.9}),
        (f2.HammingAtMost(2**63, 40), {"delta": 1e-12}),
        (f2.SetDifference(2**63, 5), {}),
        (f2.SetDifference(2**33, 5), {}),
        (f2.ThresholdOfOrs([[i, i + 1] for i in range(8000)], 3), {}),
        (f2.Coverage([[i % 300, i % 7] for i in range(7000)], size=9000), {"mse": 1}),
        (f2.Coverage([[i % 3] for i in range(7000)], [1, 1e6, 1e15], size=9000), {"mse": 1e-3}),
    ],
)
def test_a_long_batch_gives_the_bits_of_short_ones(function, budget):
    flips = np.random.default_rng(0).permutation(min(function.size, 9000))[:-50]
    short = function.sketch(**budget, allow_x=False)
    for batch in np.array_split(flips, 400):
        short.flip(batch)
    assert function.sketch(**budget, allow_x=False).flip(flips) == short
