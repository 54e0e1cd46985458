"""Subspace embeddings, volume maximisation and spherical shells, against brute force."""

import itertools

import numpy as np
import pytest
from scipy.optimize import minimize

from dsketch.errors import InputError
from dsketch.geometry import coreset, max_volume, spherical_shell, subspace_embedding


def blocks(points, count=4):
    return iter(np.array_split(points, count))


def norms(points, directions, p):
    values = np.abs(points @ directions.T)
    top = values.max(axis=0).clip(min=1e-300)
    return top * np.linalg.norm(values / top, ord=p, axis=0)


@pytest.mark.parametrize("p", [1, 1.5, 2, 3, 8, 64])
@pytest.mark.parametrize("tails", [1, 30])
def test_embedding_against_the_norms(p, tails, probes):
    points = np.random.default_rng(0).standard_t(tails, size=(13_000, 5))
    directions, exponent = probes(points), abs(1 / 2 - 1 / p)
    true = norms(points, directions, p)
    for source, mass in [(points, 1.2 * 5), (blocks(points, 13), 5 * np.log(13_000))]:
        found = subspace_embedding(source, p=p)
        length = np.linalg.norm(directions @ found.matrix.T, axis=1)
        assert (length <= true).all() and (true <= found.distortion * length).all()
        assert found.distortion <= mass**exponent * (1 + 1e-6)


@pytest.mark.parametrize("p", [1, 6])
@pytest.mark.filterwarnings("error")
def test_embedding_of_awkward_data(cloud, p, probes):
    directions, tiled = probes(cloud), np.repeat(cloud, 6, axis=0)
    for points, source in [(cloud, cloud), (tiled, blocks(tiled, 6))]:
        lower, upper = subspace_embedding(source, p=p).norm(directions)
        true = norms(points, directions, p)
        assert (lower <= true).all() and (true <= upper).all()


def test_embedding_over_partitions(clouds, probes, small_blocks):
    points = clouds["heavy_tails"]
    found, true = subspace_embedding(points, p=4), norms(points, probes(points), 4)
    lower, upper = found.norm(probes(points))
    assert (lower <= true).all() and (true <= upper).all()
    assert found.distortion <= 1.1 * 4**0.25


@pytest.mark.parametrize("p", [0.5, np.inf, 1000])
def test_embedding_refuses_other_p(p):
    with pytest.raises(InputError, match="from 1 to 64"):
        subspace_embedding(np.eye(2), p=p)


def greatest_log_volume(points, k):
    subsets = points[np.array(list(itertools.combinations(range(len(points)), k)))]
    return np.linalg.slogdet(subsets @ subsets.transpose(0, 2, 1))[1].max() / 2


@pytest.mark.parametrize(("n", "d", "k"), [(40, 3, 1), (40, 3, 3), (40, 6, 3), (24, 20, 5)])
def test_volume_against_every_subset(n, d, k):
    points = np.random.default_rng(k).normal(size=(n, d))
    best = greatest_log_volume(points, k)
    for source in (points, blocks(points)):
        found = max_volume(source, k)
        np.testing.assert_array_equal(found.points, points[found.indices])
        assert found.log_volume == pytest.approx(greatest_log_volume(found.points, k))
        assert found.log_volume - 1e-9 <= best <= found.log_upper
    size = len(coreset(points, symmetric=True).indices)
    found = max_volume(points, k)
    assert found.log_upper - found.log_volume <= k / 2 * np.log(size) + 1e-6


def test_projected_volume_fails_no_more_often_than_promised():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(30, 200)) * rng.exponential(size=(30, 1))
    best = greatest_log_volume(points, 2)
    runs = [max_volume(points, 2, project=6, delta=0.1, seed=seed) for seed in range(40)]
    assert sum(run.log_upper < best for run in runs) <= 4
    assert np.median([run.log_volume for run in runs]) == pytest.approx(best)
    np.testing.assert_array_equal(runs[0].points, points[runs[0].indices])
    streamed = max_volume(blocks(points), 2, project=6)
    np.testing.assert_array_equal(streamed.points, points[streamed.indices])


def test_volume_keeps_small_columns(clouds):
    points, scales = clouds["gaussian"][:25], np.geomspace(1e-6, 1e6, 4)  # their product is 1
    found = max_volume(points * scales, 4)
    assert found.log_volume == pytest.approx(greatest_log_volume(points[found.indices], 4), abs=1e-9)
    assert greatest_log_volume(points, 4) <= found.log_upper


def test_volume_refuses_more_rows_than_the_rank(clouds):
    for name, k in [("gaussian", 5), ("all_zero", 1), ("one_point", 2)]:
        with pytest.raises(InputError, match="smaller k"):
            max_volume(clouds[name], k)


def thinnest_annulus(points):
    """Exact in the plane: the center is where the bisectors of two pairs of points cross."""
    first, second = np.triu_indices(len(points), 1)
    normals = 2 * (points[first] - points[second])
    levels = (points[first] ** 2 - points[second] ** 2).sum(axis=1)
    pairs = np.transpose(np.triu_indices(len(normals), 1))
    centers = np.linalg.solve(normals[pairs], levels[pairs][..., None])[..., 0]
    return np.ptp(np.linalg.norm(points - centers[:, None], axis=2), axis=1).min()


def holds(shell, points):
    radii = np.linalg.norm(points - shell.center, axis=1)
    return shell.inner_radius <= radii.min() and radii.max() <= shell.outer_radius


@pytest.mark.parametrize(("arc", "noise"), [(6.3, 0.02), (1.0, 0.02), (6.3, 0.6), (0.2, 0.05)])
def test_shell_against_the_exact_annulus(arc, noise):
    rng = np.random.default_rng(0)
    angles, radii = rng.uniform(0, arc, 22), 1 + rng.uniform(-noise, noise, 22)
    points = radii[:, None] * np.c_[np.cos(angles), np.sin(angles)] + [4, -2]
    best, refined, once = thinnest_annulus(points), spherical_shell(points), spherical_shell(blocks(points))
    for shell in (refined, once):
        assert holds(shell, points) and shell.lower <= best <= shell.width * (1 + 1e-9)
        assert shell.width <= 2 * np.sqrt(2 * 22) * shell.lower
    assert refined.width == pytest.approx(best, rel=1e-6 if noise < 0.05 else 0.2)


def test_shell_finds_a_sphere_far_from_the_origin(small_blocks):
    rng = np.random.default_rng(1)
    points = rng.normal(size=(2000, 8))
    points *= (rng.uniform(4.99, 5.01, 2000) / np.linalg.norm(points, axis=1))[:, None]
    shell = spherical_shell(points + 1e9)
    assert holds(shell, points + 1e9) and 0.01 < shell.lower <= shell.width <= 0.02
    np.testing.assert_allclose(shell.center - 1e9, 0, atol=1e-3)
    moved = minimize(
        lambda c: np.ptp(np.linalg.norm(points - c, axis=1)), shell.center - 1e9, method="Powell"
    )
    assert moved.fun >= shell.width - 1e-5


@pytest.mark.filterwarnings("error")
def test_shell_holds_awkward_data(cloud):
    for source in (cloud, blocks(cloud)):
        shell = spherical_shell(source)
        assert holds(shell, cloud) and 0 <= shell.lower <= shell.width
        assert shell.width <= 30 * shell.lower + 1e-5 * np.ptp(cloud, axis=0).max()


@pytest.mark.parametrize(
    "call",
    [spherical_shell, lambda x: subspace_embedding(x, p=3), lambda x: max_volume(x, 2, project=3)],
    ids=["shell", "embedding", "volume"],
)
def test_bad_input_is_named(call, clouds, small_blocks):
    points = clouds["gaussian"].copy()
    points[900, 1] = np.nan
    for source in (points, blocks(points)):
        with pytest.raises(InputError, match=r'row 900 .*NaN in column "1"'):
            call(source)
    for source in (points[:0], iter([])):
        with pytest.raises(InputError, match="no rows"):
            call(source)
