from collections import Counter

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
import zarr
from scipy import sparse

from dsketch import DSketchError, heavy_hitters
from dsketch.errors import TableWarning
from dsketch.recovery.keys import key_indices

SHAPE = (30, 40, 50)


@pytest.fixture(scope="module")
def field():
    rng = np.random.default_rng(0)
    x = np.rint(rng.normal(0, 10, SHAPE))
    x.flat[rng.choice(x.size, 8, replace=False)] = np.arange(1, 9) * -5000
    return x


def top(x, k):
    return np.argsort(-np.abs(x), axis=None, kind="stable")[:k].tolist()


def saved(path, x):
    np.save(path, x)
    return path


def stored(path, x):
    return zarr.create_array(path, data=x, chunks=(16, 25, 30))


KINDS = {
    "numpy": lambda x, _: x,
    "fortran float32": lambda x, _: np.asfortranarray(x, np.float32),
    "big-endian integers": lambda x, _: x.astype(">i4"),
    "dask": lambda x, _: da.from_array(x, chunks=(17, 13, 29)),
    "zarr": lambda x, folder: stored(folder / "x.zarr", x),
    "zarr path": lambda x, folder: str(stored(folder / "x", x).store.root),
    "npy": lambda x, folder: saved(folder / "x.npy", x),
    "xarray": lambda x, _: xr.DataArray(x).chunk(),
    "sparse": lambda x, _: sparse.coo_array(x),
    "pair": lambda x, _: (np.arange(x.size, dtype=np.uint32), x.ravel()),
    "dask pair": lambda x, _: (da.arange(x.size, chunks=25_000), da.from_array(x.ravel(), chunks=40_000)),
    "delayed": lambda x, _: dask.delayed(np.copy)(x),
    "delayed pair": lambda x, _: (dask.delayed(np.arange)(x.size), dask.delayed(np.ravel)(x)),
    "table": lambda x, _: pd.DataFrame({"cell": np.arange(x.size), "amount": x.ravel()}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_shard_gives_the_same_answer(field, kind, tmp_path):
    other = np.rint(np.random.default_rng(1).normal(0, 1e4, SHAPE))
    with dask.config.set({"dsketch.block-size": "200kB"}):
        h = heavy_hitters([KINDS[kind](field - other, tmp_path), other], 8)
    assert (h.method, h.shape) == ("adaptive", SHAPE)
    assert h.indices.tolist() == top(field, 8)
    assert h.values.tolist() == field.flat[h.indices].tolist()


def test_a_huge_sparse_matrix_costs_its_non_zeros():
    matrix = sparse.coo_array(([3, -9, 4], ([0, 2**31 - 1, 0], [5, 2**32 - 1, 5])), shape=(2**31, 2**32))
    h = heavy_hitters(matrix, 5)
    assert (h.indices.tolist(), h.values.tolist()) == ([2**63 - 1, 5], [-9, 7])


def test_a_sparse_row_adds_to_a_vector():
    h = heavy_hitters([np.array([1.0, 2, 3]), sparse.csr_matrix([[5.0, 0, 0]])], 1)
    assert (h.indices.tolist(), h.values.tolist()) == ([0], [6])


def test_answers_carry_their_coordinates(field):
    time, y = pd.date_range("2001-01-01", periods=30), np.linspace(-5, 5, 40)
    area = np.arange(2000.0).reshape(40, 50)
    array = xr.DataArray(field, {"time": time, "y": y, "area": (("y", "x"), area)}, ("time", "y", "x"))
    h = heavy_hitters([(3 * array).assign_coords(run=1), array.assign_coords(run=2)], 8, weights=[1, -2])
    t, j, i = np.unravel_index(top(field, 8), SHAPE)
    expected = {"time": time.values[t], "y": y[j], "x": i, "area": area[j, i]}
    np.testing.assert_equal(h.coords, expected)
    assert list(h.to_pandas()) == ["index", "time", "y", "x", "area", "value"]
    assert heavy_hitters(array * 0, 3).to_pandas().empty


@pytest.mark.parametrize("distinct", [50, 20_000])
def test_text_keys_in_csv_and_parquet(tmp_path, distinct):
    rng, totals = np.random.default_rng(0), Counter()
    words = np.array(["NA", "007", "7", "é, ü", *(f"w{n}" for n in range(distinct))])
    frames = [pd.DataFrame({"word": words, "n": rng.integers(0, 5, len(words))}) for _ in range(2)]
    frames[0].loc[:4, "n"] += [9000, 8000, 7000, 6000, 10**6]
    frames[1].loc[4, "n"] += 10**6
    for frame, sign in zip(frames, (1, -1), strict=True):
        totals.update(dict(zip(frame.word, sign * frame.n, strict=True)))
    frames[0].to_csv(tmp_path / "a.csv")
    frames[1][["n", "word"]].to_parquet(tmp_path / "b.parquet")
    h = heavy_hitters([tmp_path / "a.csv", tmp_path / "b.parquet"], 4, weights=[1, -1])
    assert h.method == ("direct" if distinct == 50 else "adaptive")
    assert list(zip(h.keys, h.values.tolist(), strict=True)) == totals.most_common(4)
    assert h.indices[2] == 7
    assert list(h.to_pandas()) == ["word", "value"]


def test_several_key_columns_and_counting():
    frame = pd.DataFrame({"from": ["a b", "a", "b", "a"], "to": ["c", "b c", "a", "b c"], "n": [5, 2, 1, 1]})
    assert heavy_hitters(frame, 9).keys == [("a b", "c"), ("a", "b c"), ("b", "a")]
    counted = heavy_hitters(frame, 1, key="from", value=False)
    assert (counted.keys, counted.values.tolist()) == (["a"], [2])


def test_series_dicts_and_text_pairs_add_up():
    shards = [pd.Series({"a": 1, "b": 5}), Counter("aab"), {}, (["c", "a"], [-7, 1]), ([12], [2])]
    h = heavy_hitters(shards, 9)
    assert (h.keys, h.values.tolist()) == (["c", "b", "a", "12"], [-7, 6, 4, 2])


def test_keys_in_an_index_or_a_pair_of_columns():
    frame = pd.DataFrame({"word": ["a", "b", "a"], "n": [1, 4, 2]})
    for shard in (frame.groupby("word").sum(), frame.groupby("word").n.sum(), (frame.word, frame.n)):
        h = heavy_hitters([shard], 2)
        assert (h.keys, h.values.tolist()) == (["b", "a"], [4, 3])
    assert heavy_hitters([[np.array([5, 9]), np.array([1.0, 2.0])]], 2).indices.tolist() == [9, 5]


def test_large_integers_in_a_frame_stay_exact():
    h = heavy_hitters(pd.DataFrame({"id": [2**63 - 1, 3], "n": [2**60 + 1, 4]}), 2)
    assert (h.indices.tolist(), h.values.tolist()) == ([2**63 - 1, 3], [2**60 + 1, 4])


def test_blanks_are_refused_or_counted():
    frame = pd.DataFrame({"key": ["a", None, "b"], "value": [1.5, 9.0, np.nan]})
    with pytest.raises(DSketchError, match=r"row 1 .* blank"):
        heavy_hitters(frame, 2)
    with pytest.warns(TableWarning, match="skipped 2 of 3 rows"):
        assert heavy_hitters(frame, 2, blanks="skip").keys == ["a"]


def test_real_bigrams(data_dir):
    path = data_dir / "sets" / "frequency_bigramdictionary_en_243_342.txt"
    rows = sorted((line.split() for line in path.read_text("utf-8").splitlines()), key=lambda r: -int(r[2]))
    h = heavy_hitters(path, 20, recall=1)
    assert [[*key, str(n)] for key, n in zip(h.keys, h.values, strict=True)] == rows[:20]


def labelled(**coords):
    return xr.DataArray(np.ones(2), coords, list(coords))


@pytest.mark.parametrize(
    ("shards", "size", "message"),
    [
        ([], None, "no shards"),
        ([np.ones(3), np.array([1, np.nan, 2])], None, r"shard 1 has a NaN .* index \(1,\)"),
        ([da.from_array(np.array([1, np.inf]))], None, "shard 0 has an infinity"),
        ([np.ma.masked_array([1.0, 2.0], [0, 1])], None, "NaN"),
        ([([4, 7], [1, np.nan])], 10, "NaN .* at index 7"),
        ([([4, 7], np.ma.masked_array([1.0, 2.0], [0, 1]))], 10, "masked"),
        ([([4, 10], [1, 2])], 10, "index 10, out of range for size 10"),
        ([([-1], [1])], 10, "index -1, out of range"),
        ([([1, 2**63], [1, 1])], None, f"index {2**63}, out of range"),
        ([([2**70], [1])], None, "out of range"),
        ([([1.5], [1])], 10, "indices of type float64"),
        ([([1, 2], [1])], 10, "2 indices and values of shape"),
        ([([[1, 2]], [1])], 10, "ravel_multi_index"),
        ([([1], [1j])], 10, "real numbers"),
        ([([1], [1], [1])], 10, "tuple of 3"),
        ([([1, 1], [1e308, 1e308])], 10, "overflow"),
        ([np.ones(3), np.ones(4)], None, "different lengths, 3 and 4"),
        ([np.ones((2, 3)), np.ones((3, 2))], None, "different shapes"),
        ([np.ones(3)], 5, "length 3, and the size is 5"),
        ([dask.delayed(np.ones)(3), np.ones(4)], None, "different lengths"),
        ([dask.delayed(np.ones)(3)], 4, "length 3, and the size is 4"),
        ((np.arange(3), np.ones(3)), None, "bare tuple"),
        ([labelled(x=[0, 1]), labelled(x=[1, 2])], None, 'different labels along "x"'),
        ([labelled(x=[0, 1]), labelled(y=[0, 1])], None, "transpose or rename"),
        ([pd.DataFrame({"k": [1, 12], "v": [1, 2]})], 10, "row 1 .* index 12, out of range"),
        ([pd.DataFrame({"k": ["a"], "v": [1]})], 10, "text keys"),
        ([pd.DataFrame({"k": [1], "v": ["a"]})], None, "holds text"),
        (
            [pd.DataFrame({"k": [1], "v": [1]}), pd.DataFrame({"a": [1], "b": [1], "c": [1]})],
            None,
            "3 column",
        ),
        (["no such file.csv"], None, "no such file"),
        (None, None, "object|None"),
    ],
)
def test_bad_shards(shards, size, message):
    with pytest.raises(DSketchError, match=message):
        heavy_hitters(shards, 2, size=size)


def test_only_plain_whole_numbers_are_their_own_index():
    plain = ["0", "10", str(2**63 - 1)]
    others = [
        "",
        "00",
        "-1",
        "+1",
        "1.0",
        "1:",
        "/",
        str(2**63),
        "1" * 20,
        "a",
        "a\0",
        "\0a",
        "abcdefgh",
        "abcdefghi",
    ]
    indices = key_indices([pa.array(["cut off", *plain, *others], pa.large_string())[1:]]).tolist()
    assert indices[:3] == list(map(int, plain))
    assert len(set(indices)) == len(indices)
    assert all(2**40 < index < 2**63 for index in indices[3:])


@pytest.mark.parametrize("together", [False, True])
def test_two_keys_with_one_hash_are_not_added_in_silence(together):
    twin = str(heavy_hitters({"word": 1}, 1).indices[0])
    with pytest.raises(DSketchError, match="same 63-bit hash"):
        heavy_hitters([{"word": 1, twin: 2}] if together else [{"word": 1}, {twin: 2}], 1)
