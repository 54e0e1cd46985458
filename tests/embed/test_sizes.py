import math

import numpy as np
import pytest
from scipy import stats

from dsketch.embed import MedianSketch, PointSet, SketchOperator, sketch_size
from dsketch.embed.committee import KINDS
from dsketch.errors import InputError, InputTypeError

SHAPE = (30, 40, 50)
INFINITE = [
    PointSet.subspace(20),
    PointSet.variety(20, 6),
    PointSet.polynomial_image(20, 3),
    PointSet.union(PointSet.variety(20, 6), PointSet.finite(10)),
    PointSet.cp(SHAPE, 3),
    PointSet.tucker(SHAPE, (3, 4, 5)),
]


def sub_gaussian(rows, t):
    return rows * t**2 / 8 - math.log(2)


def test_a_gaussian_size_is_the_least_that_the_chi_squared_law_allows():
    found = sketch_size(PointSet.finite(1000), eps=0.1, delta=0.01, kind="gaussian")
    chances = [
        1 - np.diff(stats.chi(m).cdf(np.sqrt(m) * np.array([0.9, 1.1])))[0]
        for m in (found.size, found.size - 1)
    ]
    assert found.proved and found.committee == 1 and chances[0] <= 1e-5 < chances[1]


def test_a_heavy_tail_gets_the_cheapest_committee_by_the_binomial_law():
    found = sketch_size(PointSet.finite(1000), eps=0.2, delta=0.01, kind="countsketch")
    rows, members = np.arange(16, 3000)[:, None], np.arange(1, 99, 2)
    enough = stats.binom.sf(members // 2, members, 2 / rows / 0.36**2) <= 1e-5
    assert found.proved and found.committee > 1 and found.measurements == (rows * members)[enough].min()


@pytest.mark.parametrize("kind", [*KINDS, sub_gaussian])
def test_every_set_for_every_ensemble(kind):
    for points in [PointSet.finite(50), *INFINITE]:
        usual, finer, surer = (
            sketch_size(points, eps=eps, delta=delta, kind=kind, shape=SHAPE)
            for eps, delta in [(0.2, 0.05), (0.1, 0.05), (0.2, 1e-30)]
        )
        assert usual.committee % 2 == 1
        assert 3 < finer.measurements / usual.measurements < 5 and surer.measurements > usual.measurements
        assert usual.proved == (points.count is not None or (points is INFINITE[0] and kind == "gaussian"))
        assert usual.proved or "calibrated" in usual.basis


def test_complexities_follow_the_formulas():
    assert PointSet.polynomial_image(7, 3).complexity == pytest.approx(PointSet.variety(7, 3**7).complexity)
    assert PointSet.union(*[PointSet.variety(5, 2)] * 8).complexity == pytest.approx(
        PointSet.variety(5, 16).complexity
    )
    assert PointSet.union(PointSet.finite(3), PointSet.finite(4)).count == 7
    assert PointSet.cp(SHAPE, 6).complexity == pytest.approx(2 * PointSet.cp(SHAPE, 3).complexity, rel=0.01)
    assert PointSet.tucker(SHAPE, 3) == PointSet.tucker(SHAPE, [3, 3, 3])
    assert PointSet.cp((2, 2), 50).complexity == 4


def test_the_median_beats_one_khatri_rao_operator_on_low_rank_tensors():
    points = PointSet.cp((1000,) * 4, 2)
    median, single = (sketch_size(points, eps=0.1, kind="khatri_rao", median=flag) for flag in (True, False))
    assert median.measurements < 1000**4 / 1000 and single.committee == 1 and single.size > 1000**4


def test_a_users_tail_function():
    found = sketch_size(PointSet.finite(100), eps=0.1, delta=0.01, kind=sub_gaussian, median=False)
    assert found.size == math.ceil(8 * math.log(2e4) / 0.19**2) and found.proved

    def heavy(rows, t):
        return (rows * t**2) ** 0.25

    median, single = (sketch_size(INFINITE[1], eps=0.1, kind=heavy, median=flag) for flag in (True, False))
    assert median.measurements < single.size / 1000


@pytest.mark.parametrize("kind", ["gaussian", "rademacher", "fjlt", "countsketch", "tree"])
def test_one_operator_embeds_a_subspace(kind):
    shape = (12, 10)
    size = sketch_size(PointSet.subspace(4), eps=0.3, delta=0.1, kind=kind, shape=shape, median=False).size
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(120, 4)) ** 3)[0]
    values = [np.linalg.svdvals(SketchOperator(kind, shape, size, seed=seed) @ basis) for seed in range(30)]
    assert (np.abs(np.array(values) - 1).max(axis=1) > 0.3).mean() <= 0.1


def test_a_committee_keeps_a_whole_curve():
    size = sketch_size(PointSet.polynomial_image(2, 3), eps=0.2, kind="khatri_rao", shape=(2, 2, 2))
    sketch = MedianSketch((2, 2, 2), size=size.size, committee=size.committee, kind="khatri_rao")
    cubes = [(None, [np.array([[math.cos(t)], [math.sin(t)]])] * 3) for t in np.linspace(0, math.pi, 100)]
    assert np.abs(sketch.distance(cubes) - 1).max() < 0.2


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: sketch_size(100, eps=0.1), InputTypeError, "PointSet"),
        (lambda: sketch_size(INFINITE[0], eps=1.5), InputError, "eps"),
        (lambda: sketch_size(INFINITE[0], eps=0.1), InputError, "shape="),
        (lambda: sketch_size(INFINITE[4], eps=0.1, median=False), InputError, "median=True"),
        (lambda: sketch_size(INFINITE[0], eps=0.1, kind=lambda rows, t: 0.1), InputError, "keep growing"),
        (lambda: sketch_size(INFINITE[0], eps=0.1, kind=lambda rows, t: math.nan), InputError, "NaN"),
        (lambda: PointSet.tucker(SHAPE, (2, 2)), InputError, "one a mode"),
        (lambda: PointSet.union(), InputTypeError, "one or more"),
        (lambda: PointSet.union(INFINITE[4], PointSet.cp((3, 3), 1)), InputError, "different shapes"),
    ],
)
def test_bad_arguments(call, error, words):
    with pytest.raises(error, match=words):
        call()
