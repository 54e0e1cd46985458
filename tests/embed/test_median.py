import math
from pathlib import Path

import dask
import dask.array as da
import dask.bag
import numpy as np
import pytest
import scipy.sparse
import tensorly as tl
import zarr
from scipy.optimize import minimize
from scipy.sparse.linalg import aslinearoperator
from scipy.spatial.distance import cdist

import dsketch
from dsketch.embed import MedianSketch, SketchOperator, median_sketch, pairwise_distances
from dsketch.embed.committee import KINDS
from dsketch.engine import archive
from dsketch.errors import (
    DSketchWarning,
    ExistsError,
    FormatError,
    InputError,
    InputTypeError,
    MemoryLimitError,
)

pytestmark = pytest.mark.filterwarnings("ignore:eps=.*exact distances")

SHAPE = (7, 5, 6)
X = np.cos(np.arange(210.0) ** 2).reshape(SHAPE)
SMALL = {"size": 12, "committee": 5}


def cp_model(rank=2, seed=0, shape=SHAPE):
    rng = np.random.default_rng(seed)
    return rng.normal(size=rank), [rng.normal(size=(n, rank)) for n in shape]


def by_hand(sketch, x):
    return np.array([member @ x.ravel() for member in sketch.operators])


@pytest.mark.parametrize("kind", KINDS)
def test_it_is_the_median_over_its_members(kind):
    sketch, model = dsketch.median_sketch(X, kind=kind, **SMALL), cp_model()
    members = np.array([member.to_matrix() @ X.ravel() for member in sketch.operators])
    norms = np.linalg.norm(members, axis=1)
    assert len(set(norms)) == 5
    np.testing.assert_allclose(sketch.values, members, atol=1e-12)
    np.testing.assert_allclose(sketch.vector, members[np.argsort(norms)[2]], atol=1e-12)
    assert sketch.norm == pytest.approx(np.median(norms))
    expected = np.median(np.linalg.norm(by_hand(sketch, X - tl.cp_to_tensor(model)), axis=1))
    assert sketch.distance(model) == pytest.approx(expected)


@pytest.mark.parametrize(("kind", "size"), [("khatri_rao", 7000), ("rademacher", 700), ("tree", 7000)])
def test_members_that_span_several_pieces(kind, size):
    sketch = median_sketch(cp_model(), kind=kind, size=size, committee=3)
    np.testing.assert_allclose(sketch.values, by_hand(sketch, tl.cp_to_tensor(cp_model())), atol=1e-12)


def test_a_tie_goes_to_the_first_member():
    members = [np.array([[value]]) for value in (3.0, -2, 2, 2, 1)]
    assert median_sketch(np.ones(1), kind=members).vector.tolist() == [-2]


def test_the_users_own_operators():
    rng = np.random.default_rng(0)
    dense = [rng.normal(size=(4, X.size)) for _ in range(3)]
    members = [dense[0], scipy.sparse.csr_matrix(dense[1]), aslinearoperator(dense[2])]
    with dask.config.set({"dsketch.block-size": 400}):
        sketch = median_sketch(X, kind=members)
    np.testing.assert_allclose(sketch.values, np.array(dense) @ X.ravel())
    np.testing.assert_allclose(
        (sketch - median_sketch(scipy.sparse.coo_array(X), kind=dense)).values, 0, atol=1e-12
    )
    gap = np.array(dense) @ (X - tl.cp_to_tensor(cp_model())).ravel()
    assert sketch.distance(cp_model()) == pytest.approx(np.median(np.linalg.norm(gap, axis=1)))
    with pytest.raises(InputError, match="different operators"):
        sketch + median_sketch(X, kind=dense[::-1])
    with pytest.raises(InputError, match="cannot be saved"):
        sketch.save("unused")


def test_a_committee_may_mix_kinds():
    members = [SketchOperator(kind, SHAPE, 8) for kind in ("tree", "fjlt", "osnap")]
    np.testing.assert_allclose(median_sketch(X, kind=members).values, [member.apply(X) for member in members])


def test_every_form_of_model_and_batches():
    sketch, model = median_sketch(X, **SMALL), cp_model()
    dense = tl.cp_to_tensor(model)
    tucker, train = (
        tl.decomposition.tucker(dense, [2, 2, 2]),
        tl.decomposition.tensor_train(dense, [1, 2, 2, 1]),
    )
    forms = [
        model,
        [model[0].tolist(), tuple(model[1])],
        (None, [model[1][0] * model[0], *model[1][1:]]),
        tl.cp_tensor.CPTensor(model),
        tucker,
        tuple(tucker),
        train,
        train.factors,
        dense,
        da.from_array(dense, chunks=3),
        median_sketch(model, **SMALL),
    ]
    expected = sketch.distance(model)
    assert isinstance(expected, float)
    np.testing.assert_allclose([sketch.distance(form) for form in forms], expected)
    np.testing.assert_allclose(sketch.distance(forms), [expected] * len(forms))
    for pair in (
        [model, cp_model(5)],
        [train.factors, train.factors],
        [dense, X],
        [tucker, model],
        [dense, model],
        [dense, train.factors],
    ):
        np.testing.assert_allclose(sketch.distance(pair), [sketch.distance(one) for one in pair], atol=1e-12)
    assert sketch.distance([]).shape == (0,)
    np.testing.assert_allclose(sketch.distance(iter(forms[:2])), [expected] * 2)
    assert median_sketch(np.full((4, 4, 4), 2), **SMALL).distance((2, np.ones((3, 4, 1)))) < 1e-12


def test_one_pass_on_any_chunks_and_scheduler(tmp_path, request):
    reads, expected = [], median_sketch(X, **SMALL).values

    def counted(block):
        reads.append(block.size)
        return block

    zarr.create_array(tmp_path / "x.zarr", data=X, chunks=(2, 5, 4))
    with dask.config.set({"dsketch.block-size": 400}):
        lazy = da.from_array(X, chunks=(3, 2, 6)).map_blocks(counted, meta=X[:0])
        np.testing.assert_allclose(median_sketch(lazy, **SMALL).values, expected, atol=1e-12)
        request.getfixturevalue("client")
        np.testing.assert_allclose(median_sketch(tmp_path / "x.zarr", **SMALL).values, expected, atol=1e-12)
    assert sum(reads) == X.size


def test_sketches_add_as_their_tensors_do():
    first, second = median_sketch(X, **SMALL), median_sketch(X**2, **SMALL)
    combined = sum([np.float64(2) * first, second * 1j]) - first
    np.testing.assert_allclose(combined.values, median_sketch(X + 1j * X**2, **SMALL).values, atol=1e-12)
    streamed = MedianSketch(SHAPE, **SMALL).update(X[3:], (3, 0, 0)).update(X[:3])
    with pytest.raises(InputError, match="infinity"):
        streamed.update(np.full((1, 1, 1), np.inf))
    np.testing.assert_allclose(streamed.values, first.values, atol=1e-12)


@pytest.mark.parametrize(
    "change", [{"seed": 1}, {"size": 13}, {"committee": 3}, {"kind": "fjlt"}, {"shape": (5, 7, 6)}]
)
def test_unlike_sketches_do_not_mix(change):
    with pytest.raises(InputError, match=f"differ in {next(iter(change))}"):
        MedianSketch(SHAPE, **SMALL) + MedianSketch(**{"shape": SHAPE} | SMALL | change)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_extreme_scales(scale):
    assert median_sketch(X * scale, **SMALL).norm / scale == pytest.approx(median_sketch(X, **SMALL).norm)
    np.testing.assert_allclose(pairwise_distances(X * scale, **SMALL) / scale, pairwise_distances(X, **SMALL))


def test_saving(tmp_path):
    sketch = median_sketch(X * 1j, kind="osnap", seed=2**70, **SMALL)
    sketch.save(tmp_path / "m")
    assert MedianSketch.load(tmp_path / "m").distance(cp_model()) == sketch.distance(cp_model())
    with pytest.raises(ExistsError):
        sketch.save(tmp_path / "m")
    archive.save(tmp_path / "bad", "median sketch", 1, sketch._summary(), {"values": sketch.values.T})
    with pytest.raises(FormatError, match="damaged"):
        MedianSketch.load(tmp_path / "bad")


@pytest.mark.parametrize("kind", KINDS)
def test_stored_sketches_merge_with_todays(kind):
    stored = MedianSketch.load(Path(__file__).parent / "stored" / f"{kind}_v1.npz")
    today = median_sketch(X, kind=kind, size=5 if kind != "osnap" else 17, committee=3, seed=7)
    assert stored.norm > 1 and (stored - today).norm < 1e-12


@pytest.mark.parametrize("kind", ["tree", "khatri_rao", "countsketch"])
def test_fixed_queries_fail_no_more_often_than_delta(kind):
    weights, factors = cp_model()
    spiky = [np.eye(n)[:, :2] for n in SHAPE]
    x, gaps = tl.cp_to_tensor((weights, factors)), [[np.ones((n, 1)) for n in SHAPE], spiky]
    models = [
        (np.r_[weights, np.ones(gap[0].shape[1])], list(map(np.hstack, zip(factors, gap, strict=True))))
        for gap in gaps
    ]
    exact = [np.linalg.norm(tl.cp_to_tensor(model) - x) for model in models]
    sketches = (median_sketch(x, eps=0.3, delta=0.2, queries=2, kind=kind, seed=seed) for seed in range(60))
    assert np.mean([np.abs(sketch.distance(models) / exact - 1).max() > 0.3 for sketch in sketches]) <= 0.2


def misleading_model(sketch, x, sign):
    """A rank-2 model, far from x, whose distance a majority of the members overstate (+1) or understate."""
    majority = [member.to_matrix().tocsr() for member in sketch.operators[: sketch.committee // 2 + 1]]

    def unpack(numbers):
        return np.split(numbers.reshape(-1, 2), np.cumsum(x.shape[:-1]))

    def loss(numbers):
        a, b, c = unpack(numbers)
        cells = np.einsum("ir,jr,kr->ijk", a, b, c).ravel()
        images = [matrix @ cells for matrix in majority]
        lags = np.array([image @ image / (cells @ cells) for image in images]) ** (
            -8 * sign
        )  # a soft maximum
        slopes = [matrix.T @ image / (image @ image) for matrix, image in zip(majority, images, strict=True)]
        slope = 2 * (np.average(slopes, 0, lags) - cells / (cells @ cells)).reshape(x.shape)
        gradient = [np.einsum("ijk,jr,kr->ir", slope, b, c), np.einsum("ijk,ir,kr->jr", slope, a, c)]
        gradient.append(np.einsum("ijk,ir,jr->kr", slope, a, b))
        return np.log(lags.sum()) / 8, -sign * np.vstack(gradient).ravel()

    start = np.random.default_rng(1).normal(size=2 * sum(x.shape))
    return np.full(2, 1e3), unpack(
        minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxfun": 60}).x
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_sizing_by_rank_withstands_a_model_fitted_to_the_sketch(sign):
    x = np.random.default_rng(0).normal(size=(14, 12, 13))
    found = []
    for options in ({"eps": 0.1, "rank": 2}, {"size": 256, "committee": 5}):
        sketch = median_sketch(x, **options)
        weights, factors = misleading_model(sketch, x, sign)
        true = np.linalg.norm(x - np.einsum("r,ir,jr,kr->ijk", weights, *factors))
        found.append(abs(sketch.distance((weights, factors)) / true - 1))
    assert found[0] < 0.1 < 0.3 < found[1]


def test_a_sketch_larger_than_the_tensor_warns():
    with pytest.warns(DSketchWarning, match="only 210"):
        median_sketch(X, eps=0.2, rank=(2, 2, 2))


@pytest.mark.parametrize("kind", ["tree", "kronecker_fjlt"])
def test_pairwise_distances_of_any_collection(kind):
    models = [cp_model(seed=seed) for seed in range(40)]
    points = np.array([tl.cp_to_tensor(model) for model in models])
    flat, options = points.reshape(40, -1), {"kind": kind, **SMALL}
    images = [(member @ flat.T).T for member in MedianSketch(SHAPE, **options).operators]
    expected = np.median([cdist(image, image) for image in images], axis=0)
    collections = [
        points,
        da.from_array(points, chunks=(7, 4, 5, 2)),
        scipy.sparse.coo_array(points),
        dask.bag.from_sequence(models, npartitions=3),
        [dask.delayed(np.copy)(point) for point in points],
        models,
    ]
    with dask.config.set({"dsketch.block-size": 4000}):
        for collection in collections:
            np.testing.assert_allclose(pairwise_distances(collection, **options), expected, atol=1e-10)


def test_pairwise_distances_meet_eps_far_from_the_origin(client):
    points = 1e9 + np.random.default_rng(0).normal(size=(30, 500))
    exact = cdist(points, points)
    for collection in (da.from_array(points, chunks=(8, 200)), dask.bag.from_sequence(points, npartitions=3)):
        found = pairwise_distances(collection, eps=0.25, kind="osnap")
        assert (np.abs(found - exact) <= 0.25 * exact).all()
    rows = scipy.sparse.random_array((9, 500), density=0.1, rng=0, format="csr")
    np.testing.assert_allclose(pairwise_distances(rows, **SMALL), pairwise_distances(rows.toarray(), **SMALL))


def ones(*shapes):
    return [np.ones(shape) for shape in shapes]


@pytest.mark.parametrize(
    ("model", "words"),
    [
        ((None, ones((7, 2), (5, 2))), "2 factors .* 3 modes"),
        ((None, ones((7, 2), (6, 2), (5, 2))), "factor 1 has length 6"),
        ((np.ones(2), ones((2, 7), (2, 5), (2, 6))), r"factor 0 has shape \(2, 7\)"),
        ((np.ones(1), ones(7, 5, 6)), "pass a matrix"),
        ((np.ones((2, 2, 3)), ones((7, 2), (5, 2), (6, 2))), "the core has shape"),
        ((np.array([1, math.nan]), ones((7, 2), (5, 2), (6, 2))), "weights has a NaN"),
        ((None, [*ones((7, 1), (5, 1)), np.full((6, 1), math.inf)]), "factor 2 has an infinity"),
        ((None, [np.full((n, 1), 1e200) for n in SHAPE]), "overflows"),
        (ones((1, 7, 2), (3, 5, 2), (2, 6, 1)), "not a tensor train"),
        (ones((7, 2), (5, 2), (6, 2)), r"\(None, factors\)"),
        ([cp_model(), cp_model(shape=(7, 5, 5))], "model 1 of the batch"),
        (np.ones((7, 5)), r"has shape \(7, 5\)"),
    ],
)
def test_a_bad_model_is_explained(model, words):
    with pytest.raises(InputError, match=words):
        MedianSketch(SHAPE, **SMALL).distance(model)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: median_sketch(X, committee=4), InputError, "odd.*3 or 5"),
        (lambda: median_sketch(X, kind=ones((2, 210), (2, 210))), InputError, "odd"),
        (lambda: median_sketch(X, kind=[]), InputError, "at least 1"),
        (lambda: median_sketch(X, kind=ones((2, 200))), InputError, "a column for each cell"),
        (lambda: median_sketch(X, eps=0.1, size=5), InputError, "either"),
        (lambda: median_sketch(X, rank=3), InputError, "eps="),
        (lambda: median_sketch(X, delta=0.1), InputError, "eps="),
        (lambda: median_sketch(X, eps=0.1, rank=3, queries=2), InputError, "not both"),
        (lambda: median_sketch(X, eps=1e-7, rank=3), MemoryLimitError, "larger eps"),
        (lambda: median_sketch(np.where(X > 0.9, np.nan, X)), InputError, r"NaN.*\(0, 0, 0\)"),
        (lambda: median_sketch(np.ones((3, 0))), InputError, "at least 1"),
        (lambda: MedianSketch(SHAPE).distance(None), InputTypeError, "CP model"),
        (lambda: pairwise_distances([]), InputError, "no points"),
        (lambda: pairwise_distances(np.ones(4)), InputError, "collection"),
        (lambda: pairwise_distances(ones(3, 4)), InputError, "one shape"),
    ],
)
def test_bad_arguments(call, error, words):
    with pytest.raises(error, match=words):
        call()
