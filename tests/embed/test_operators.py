import math
import pickle

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import scipy.stats
import tensorly as tl
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st

from dsketch.embed import SketchOperator, committee, maps
from dsketch.embed.sizes import variance
from dsketch.errors import InputError, InputTypeError, MemoryLimitError

KINDS = list(committee.KINDS)
STRUCTURED = ["khatri_rao", "kronecker_fjlt", "tensorsketch", "tree"]
SHAPES = [(137,), (5, 9), (6, 1, 7), (3, 5, 2, 4, 3)]
every_kind = pytest.mark.parametrize("kind", KINDS)


def matrix_of(operator):
    matrix = operator.to_matrix()
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def close(actual, expected):
    assert np.shape(actual) == np.shape(expected)
    np.testing.assert_allclose(actual, expected, atol=1e-11 * max(1, np.abs(expected).max(initial=0)))


def draw(rng, shape, imaginary=False):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape) if imaginary else rng.normal(size=shape)


@every_kind
@pytest.mark.parametrize("shape", SHAPES)
def test_every_product_is_that_of_one_matrix(kind, shape):
    rng = np.random.default_rng(0)
    operator = SketchOperator(kind, shape, 13, seed=3)
    matrix, a, y = matrix_of(operator), draw(rng, (math.prod(shape), 3)), draw(rng, (13, 2))
    assert isinstance(operator, scipy.sparse.linalg.LinearOperator)
    close(operator @ a, matrix @ a)
    close(operator.matvec(a[:, 0]), matrix @ a[:, 0])
    close(operator @ (a[:, 0] + 1j * a[:, 1]), matrix @ (a[:, 0] + 1j * a[:, 1]))
    close(operator.apply(a[:, 0].reshape(shape)), matrix @ a[:, 0])
    close(operator.apply(a.reshape(*shape, 3)), matrix @ a)
    close(operator.T @ y, matrix.T @ y)
    close(operator.H @ (1j * y), matrix.T @ (1j * y))
    close(operator.rmatvec(y[:, 0]), matrix.T @ y[:, 0])
    close(y.T @ operator, y.T @ matrix)
    close((2 * operator @ operator.T) @ y, 2 * matrix @ matrix.T @ y)


@every_kind
@given(data=st.data())
def test_a_block_anywhere_is_the_tensor_that_is_zero_elsewhere(kind, data):
    shape = tuple(data.draw(st.lists(st.integers(1, 19), min_size=1, max_size=3)))
    offset = tuple(data.draw(st.integers(0, n - 1)) for n in shape)
    region = tuple(slice(o, data.draw(st.integers(o + 1, n))) for o, n in zip(offset, shape, strict=True))
    x = np.zeros(shape)
    x[region] = draw(np.random.default_rng(1), x[region].shape)
    operator = SketchOperator(kind, shape, data.draw(st.integers(1, 20)))
    expected = operator.to_matrix() @ x.ravel()
    close(operator.apply_block(x[region], offset), expected)
    close(operator.apply_block(scipy.sparse.coo_array(x[region]), offset), expected)


@every_kind
def test_chunks_tiles_and_kept_tables_change_nothing(kind, monkeypatch):
    x = draw(np.random.default_rng(2), (11, 7, 13))
    columns = np.stack([x.ravel(), -x.ravel(), 2 * x.ravel()], axis=1)
    expected = SketchOperator(kind, x.shape, 20).to_matrix() @ columns
    monkeypatch.setattr(committee, "TILE_CELLS", 64)
    monkeypatch.setattr(maps, "TILE_CELLS", 640)
    monkeypatch.setattr(committee, "_KEPT_BYTES", 0)
    operator = SketchOperator(kind, x.shape, 20)
    with dask.config.set({"dsketch.block-size": 1600}):
        close(operator.apply(da.from_array(x, chunks=(5, 3, 6))), expected[:, 0])
        close(operator @ da.from_array(columns, chunks=(97, 2)), expected)
        close(operator.apply(np.asfortranarray(x)), expected[:, 0])


@every_kind
@pytest.mark.parametrize("form", ["csr", "csc", "coo", "lil"])
def test_sparse_input(kind, form):
    a = scipy.sparse.random_array((60, 7), density=0.1, rng=0).asformat(form)
    for shape in [(60,), (3, 4, 5)]:
        operator = SketchOperator(kind, shape, 9)
        close(operator @ a, matrix_of(operator) @ a.toarray())
    close(operator @ (a * 1j), 1j * matrix_of(operator) @ a.toarray())
    close(operator.matmat(scipy.sparse.csr_matrix(a > 0)), matrix_of(operator) @ (a.toarray() > 0))
    close(operator @ scipy.sparse.csr_array((60, 2)), np.zeros((9, 2)))
    whole = SketchOperator(kind, a.shape, 9)
    close(whole.apply(a), matrix_of(whole) @ a.toarray().ravel())


@pytest.mark.parametrize("kind", ["countsketch", "osnap", "tree"])
@pytest.mark.parametrize("form", ["csr", "csc", "coo"])
def test_a_sparse_sketch_can_stay_sparse(kind, form):
    a = scipy.sparse.random_array((60, 70), density=0.01, rng=0, format=form)
    operator = SketchOperator(kind, (6, 10), 30)
    close(operator.apply_sparse(a).toarray(), operator @ a.toarray())
    with pytest.raises(InputError, match="NaN"):
        operator.apply_sparse(a * np.nan)
    with pytest.raises(InputError, match="60 rows"):
        operator.apply_sparse(a.T)


def test_a_dask_array_of_sparse_chunks():
    a = scipy.sparse.random_array((60, 7), density=0.2, rng=0).toarray()
    chunked = da.from_array(a, chunks=(25, 4)).map_blocks(scipy.sparse.csr_matrix)
    operator = SketchOperator("osnap", 60, 16)
    close(operator @ chunked, matrix_of(operator) @ a)


@every_kind
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("imaginary", [False, True])
def test_models_equal_their_expansions(kind, shape, imaginary):
    rng = np.random.default_rng(4)
    operator = SketchOperator(kind, shape, 12 + len(shape))
    ranks = [2 + mode % 2 for mode in range(len(shape))]
    bonds = [1, *ranks[1:], 1]
    cp = (draw(rng, 3), [draw(rng, (n, 3), imaginary) for n in shape])
    tucker = (draw(rng, ranks, imaginary), [draw(rng, pair) for pair in zip(shape, ranks, strict=True)])
    train = [draw(rng, (bonds[j], n, bonds[j + 1]), imaginary) for j, n in enumerate(shape)]
    cp_dense = cp[1][0] @ cp[0] if len(shape) == 1 else tl.cp_to_tensor(cp)
    for model, dense in [
        (cp, cp_dense),
        (tucker, tl.tenalg.multi_mode_dot(*tucker)),
        (train, tl.tt_to_tensor(train)),
    ]:
        close(operator.apply(model), operator.to_matrix() @ dense.ravel())


@pytest.mark.parametrize("kind", STRUCTURED)
def test_models_too_large_to_expand(kind):
    shape, where = (1000,) * 8, (999, 0, 5, 77, 512, 3, 640, 1)
    operator = SketchOperator(kind, shape, 64)
    units = [np.eye(1000)[:, [i]] for i in where]
    expected = operator.apply_block(np.ones((1,) * 8), where)
    assert np.linalg.norm(expected) == pytest.approx(1)
    close(operator.apply((None, units)), expected)
    close(operator.apply((np.ones((1,) * 8), units)), expected)
    close(operator.apply([unit[None] for unit in units]), expected)


def test_each_kind_has_its_structure():
    def matrix(kind, shape=(4, 8), size=16, **options):
        return matrix_of(SketchOperator(kind, shape, size, **options))

    assert scipy.stats.kstest(matrix("gaussian", 200).ravel() * 4, "norm").pvalue > 0.01
    for kind in ("rademacher", "fjlt", "khatri_rao", "kronecker_fjlt"):
        assert set(matrix(kind).ravel()) == {-0.25, 0.25}
    for kind in ("khatri_rao", "kronecker_fjlt"):
        assert all(np.linalg.matrix_rank(row.reshape(4, 8)) == 1 for row in matrix(kind))
    for kind in ("fjlt", "kronecker_fjlt"):  # the signs cancel in a product of two rows
        rows = 4 * matrix(kind)
        assert (np.abs((rows * rows[0]) @ scipy.linalg.hadamard(32)).max(axis=1) == 32).all()
    for kind in ("countsketch", "tensorsketch", "tree"):
        assert (np.abs(matrix(kind)).sum(axis=0) == 1).all()
    assert ((np.abs(matrix("osnap", size=18, nonzeros=4)) == 0.5).sum(axis=0) == 4).all()
    buckets = np.abs(matrix("tensorsketch", (4, 8, 3))).argmax(axis=0).reshape(4, 8, 3)
    assert not ((buckets - buckets[:, :1, :1] - buckets[:1] + buckets[0, 0, 0]) % 16).any()


@every_kind
@pytest.mark.parametrize("size", [4, 24])
def test_squared_norms_are_unbiased_and_within_the_variance_bound(kind, size):
    shape, seeds = (6, 5, 6), 1500
    spikes = np.zeros(shape)
    spikes[0, 0, 0] = spikes[1, 1, 0] = spikes[5, 0, 0] = 1
    tensors = np.stack([np.ones(shape), spikes, draw(np.random.default_rng(5), shape)], axis=-1)
    tensors /= np.sqrt((tensors**2).sum(axis=(0, 1, 2)))
    members = committee.Committee.drawn(kind, shape, size, range(seeds), None)
    squares = (members.block(tensors, (0, 0, 0)).reshape(seeds, size, 3) ** 2).sum(axis=1)
    bound = variance(kind, shape, size)
    assert np.abs(squares.mean(axis=0) - 1).max() < 4 * math.sqrt(bound / seeds)
    errors = (squares - 1) ** 2
    assert (errors.mean(axis=0) - 3 * errors.std(axis=0) / math.sqrt(seeds) < bound).all()


def test_scipy_solves_with_it():
    operator = SketchOperator("fjlt", 30, 200)
    x = np.arange(30.0)
    np.testing.assert_allclose(
        scipy.sparse.linalg.lsqr(operator, operator @ x, atol=1e-12, btol=1e-12)[0], x, atol=1e-6
    )


def test_stored_and_labelled_arrays_on_a_cluster(tmp_path, client):
    x = np.arange(210, dtype="int16").reshape(5, 6, 7)
    zarr.create_array(tmp_path / "x.zarr", data=x, chunks=(2, 4, 3))
    operator = SketchOperator("tree", x.shape, 10)
    for source in (tmp_path / "x.zarr", xr.DataArray(x).chunk(3)):
        close(operator.apply(source), operator.to_matrix() @ x.ravel())


def test_entries_do_not_travel():
    operator = SketchOperator("khatri_rao", (300, 300), 500)
    model = (None, [np.ones((300, 1))] * 2)
    expected = operator.apply(model)
    assert len(pickle.dumps(operator)) < 1000
    close(pickle.loads(pickle.dumps(operator)).apply(model), expected)


@every_kind
def test_a_nan_is_named(kind):
    x = np.ones((4, 5))
    x[2, 3] = np.nan
    for source in (x, da.from_array(x, chunks=2), scipy.sparse.csr_array(x), np.ma.masked_invalid(x)):
        with pytest.raises(InputError, match=r"NaN.*\(2, 3\)"):
            SketchOperator(kind, x.shape, 6).apply(source)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: SketchOperator("srht", 4, 2), InputError, "kind must be one of"),
        (lambda: SketchOperator("tree", (4, 0), 2), InputError, "at least 1"),
        (lambda: SketchOperator("tree", 4, 2.5), InputTypeError, "size"),
        (lambda: SketchOperator("tree", 4, 2, nonzeros=2), InputError, "osnap"),
        (lambda: SketchOperator("osnap", 4, 2, nonzeros=3), InputError, "at most 2"),
        (lambda: SketchOperator("gaussian", (1000,) * 8, 2), InputError, "too many"),
        (lambda: SketchOperator("tree", (4, 3), 2) @ np.ones((3, 4)), InputError, r"takes shape \(4, 3\)"),
        (lambda: SketchOperator("tree", 4, 2).apply_block(np.ones(3), 2), InputError, "does not lie inside"),
        (lambda: SketchOperator("tree", 2, 2) @ np.array(["a", "b"]), InputTypeError, "numbers"),
        (lambda: SketchOperator("khatri_rao", (2, 2), 40) @ np.full(4, 1e308), InputError, "scale"),
        (lambda: SketchOperator("tree", (10**5,) * 3, 2).to_matrix(), MemoryLimitError, "use apply"),
    ],
)
def test_bad_arguments(call, error, words):
    with pytest.raises(error, match=words):
        call()
