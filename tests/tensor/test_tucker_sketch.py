import copy
import pickle
from pathlib import Path

import dask.array as da
import numpy as np
import pytest

import dsketch
from dsketch import TuckerSketch
from dsketch.engine.grid import Grid, starts
from dsketch.errors import ExistsError, FormatError, InputError, InputTypeError
from tests.tensor.tensors import decaying, planted, true_error

SHAPE, RANK = (60, 12, 45), (4, 3, 4)


def sketch_of(x, **options):
    return TuckerSketch(SHAPE, RANK, **options).update(x)


def assert_same(first, second):
    a, b = first.recover(), second.recover()
    np.testing.assert_allclose(a.to_numpy(), b.to_numpy(), rtol=0, atol=1e-9)
    assert a.error == pytest.approx(b.error)


def test_blocks_in_any_order_give_the_one_pass_model():
    x, sketch = decaying(SHAPE), TuckerSketch(SHAPE, RANK)
    regions = list(Grid(SHAPE, (17, 5, 44)))
    for index in np.random.default_rng(0).permutation(len(regions)):
        sketch.update(x[regions[index]], starts(regions[index]))
    assert_same(sketch, sketch_of(x))
    np.testing.assert_allclose(sketch.recover().core, dsketch.tucker(x, RANK, passes=1).core, atol=1e-12)
    assert sketch.recover().error_is_estimate


def test_sketches_are_linear():
    x, y = decaying(SHAPE), 1e3 * decaying(SHAPE, seed=1)
    a, b = sketch_of(x), sketch_of(y)
    assert_same(a + b, sketch_of(x + y))
    assert_same(sketch_of(x + y) - b, a)
    assert_same(sum([a, b, -b]), a)
    assert_same(np.float64(0.5) * a, sketch_of(x / 2))
    assert_same(copy.copy(a).update(x), a * 2)
    assert_same(pickle.loads(pickle.dumps(a)), sketch_of(x))  # and none of the above changed `a`
    assert (a - a).recover().error == 0 and not (a - a).recover().core.any()


def test_lazy_blocks_and_paths(tmp_path):
    x = decaying(SHAPE)
    np.save(tmp_path / "late.npy", x[25:])
    sketch = (
        TuckerSketch(SHAPE, RANK).update(tmp_path / "late.npy", (25, 0, 0)).update(da.from_array(x[:25], 9))
    )
    assert_same(sketch.update(x[:0]), sketch_of(x))


def test_the_dtype_follows_the_updates():
    x = planted(SHAPE, (2, 2, 2))
    sketch = sketch_of(x.astype("f4"))
    assert (sketch + TuckerSketch(SHAPE, RANK)).recover().dtype == "f4"
    assert (sketch + sketch_of(x)).recover().dtype == "f8"
    t = sketch.update((1j * x).astype("c8")).recover()
    assert t.dtype == "c8" and true_error((1 + 1j) * x, t) < 1e-6


def test_recovery_at_a_lower_rank_or_a_tolerance():
    x = planted(SHAPE, (2, 2, 3), 1e-3)
    sketch = sketch_of(x)
    assert sketch.recover(tol=0.01).rank == (2, 2, 3) and true_error(x, sketch.recover((2, 2, 3))) < 2e-3
    with pytest.raises(InputError, match="above the sketch's"):
        sketch.recover(5)
    with pytest.raises(InputError, match="not tol=1e-05"):
        sketch.recover(tol=1e-5)


@pytest.mark.parametrize(
    ("other", "word"),
    [((SHAPE, RANK, 1), "seed 0 and 1"), (((60, 12, 46), RANK, 0), "shape"), ((SHAPE, 3, 0), "rank")],
)
def test_unlike_sketches_do_not_merge(other, word):
    ours, theirs = TuckerSketch(SHAPE, RANK), TuckerSketch(*other[:2], seed=other[2])
    for combine in (ours.__add__, ours.__sub__):
        with pytest.raises(InputError, match=word):
            combine(theirs)


@pytest.mark.parametrize(
    ("block", "offset", "message"),
    [
        (np.ones((5, 5, 5)), (56, 0, 0), "does not fit"),
        (np.ones((5, 5, 5)), (-1, 0, 0), "at least 0"),
        (np.ones((5, 5, 5)), 3, "for each dimension"),
        (np.ones((5, 5)), (0, 0, 0), "need 3 entries"),
        (np.full((1, 1, 2), np.nan), (7, 8, 9), r"NaN.*\(7, 8, 9\)"),
        (np.full((1, 1, 1), "a"), (0, 0, 0), "numbers"),
    ],
)
def test_a_bad_block_changes_nothing(block, offset, message):
    x = decaying(SHAPE)
    sketch = sketch_of(x)
    with pytest.raises((InputError, InputTypeError), match=message):
        sketch.update(block, offset)
    assert_same(sketch, sketch_of(x))


def test_a_saved_sketch_goes_on(tmp_path):
    x, path = decaying(SHAPE), tmp_path / "sketch"
    sketch_of(x[:30], seed=3).save(path)
    assert_same(TuckerSketch.load(path).update(x[30:], (30, 0, 0)), sketch_of(x, seed=3))
    with pytest.raises(ExistsError):
        sketch_of(x).save(path)
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(FormatError):
        TuckerSketch.load(path)


def test_a_version_1_file_merges_with_todays_sketch():
    i, j, k = np.indices((40, 3, 25))
    x = np.sin(i / 7 + k / 5) * (j + 1)
    stored = TuckerSketch.load(Path(__file__).parent / "stored" / "tucker_sketch_v1.npz")  # of x[:20]
    t = (stored + TuckerSketch(x.shape, (2, 1, 2), seed=5).update(x[20:], (20, 0, 0))).recover()
    assert true_error(x, t) < 1e-13 and t.error < 1e-13
