"""The hull and the ellipsoids, against Qhull, SLSQP and closed forms."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.spatial import ConvexHull

from dsketch.errors import AccuracyWarning, InputError, InputTypeError
from dsketch.geometry import Coreset, coreset, enclosing_ellipsoid


def least_log_volume(points, symmetric):
    """The primal problem, on the vertices: maximise det L subject to |L a - b| <= 1."""
    points = np.vstack([points, -points]) if symmetric else points
    points, upper = points[ConvexHull(points).vertices], np.triu_indices(3)

    def matrix(z):
        full = np.zeros((3, 3))
        full[upper] = z[:6]
        return full

    found = minimize(
        lambda z: -np.log(np.abs(np.diag(matrix(z)))).sum(),
        np.r_[np.eye(3)[upper] / 20, np.zeros(3)],
        constraints={"type": "ineq", "fun": lambda z: 1 - ((points @ matrix(z).T - z[6:]) ** 2).sum(axis=1)},
        method="SLSQP",
        options={"ftol": 1e-12, "maxiter": 500},
    )
    return found.fun + np.log(4 / 3 * np.pi)


def skewed(seed, n=3000):
    rng = np.random.default_rng(seed)
    return rng.exponential(size=(n, 3)) @ (np.eye(3) + 0.3 * rng.normal(size=(3, 3)))


def gauge(body, points):
    return np.linalg.norm(np.linalg.solve(body.axes.T, (points - body.center).T), axis=0)


def lies_inside(body, points):
    """Whether the ellipsoid, shrunk by its rounding factor, is behind every facet of the hull."""
    facets = ConvexHull(points).equations
    reach = np.linalg.norm(facets[:, :-1] @ body.axes.T, axis=1) / body.rounding
    return (facets[:, :-1] @ body.center + facets[:, -1] + reach <= 1e-9).all()


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("eps", [0.1, 1e-6])
def test_refined_ellipsoid_against_the_primal_problem(symmetric, eps, small_blocks):
    points = skewed(0)
    body = enclosing_ellipsoid(points, eps=eps, symmetric=symmetric)
    size, least = np.log(4 / 3 * np.pi * abs(np.linalg.det(body.axes))), least_log_volume(points, symmetric)
    assert gauge(body, points).max() <= 1
    assert body.log_volume == pytest.approx(size, abs=1e-12)
    assert -1e-7 <= size - least <= body.log_volume_ratio + 1e-7 and body.volume_ratio <= 1 + eps
    assert lies_inside(body, np.vstack([points, -points]) if symmetric else points)
    assert body.rounding <= (np.sqrt(3) if symmetric else 3) * (1 + eps)


def test_the_ellipsoid_of_a_box_in_twelve_dimensions():
    rng, sides = np.random.default_rng(0), np.geomspace(1e6, 1e-6, 12)
    corners = np.array(list(itertools.product([-1.0, 1.0], repeat=12)))
    points = rng.permutation(np.vstack([corners, rng.uniform(-1, 1, size=(4000, 12))])) * sides
    body = enclosing_ellipsoid(points, eps=1e-6)
    np.testing.assert_allclose(body.radii, np.sqrt(12) * sides, rtol=1e-3)
    np.testing.assert_allclose(body.center / sides, 0, atol=1e-3)


def test_a_flat_cloud_has_a_flat_ellipsoid():
    angles = np.linspace(0, 2 * np.pi, 60, endpoint=False)
    plane = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0]
    body = enclosing_ellipsoid(np.c_[3 * np.cos(angles), np.sin(angles)] @ plane[:2] + 7, eps=1e-8)
    np.testing.assert_allclose(body.radii, [3, 1], rtol=1e-3)
    assert body.volume == pytest.approx(3 * np.pi)
    assert body.contains(body.center) and body.distance(body.center + 1e-6 * plane[2]) == np.inf


@pytest.mark.parametrize("symmetric", [False, True])
def test_one_pass_ellipsoid_and_hull_against_qhull(symmetric):
    points = skewed(1)
    found = Coreset(symmetric=symmetric).update(points[:900]) + coreset(points[900:], symmetric=symmetric)
    hull, body = found.hull(), found.ellipsoid()
    assert gauge(body, points).max() <= 1 and lies_inside(body, hull.inner)
    assert 0 <= body.log_volume - least_log_volume(points, symmetric) <= body.log_volume_ratio
    root = np.sqrt(len(found.indices))
    assert hull.factor <= 1.001 * max(found.distortion, root) * (1 if symmetric else root)

    def inside(vertices, queries):
        facets = ConvexHull(vertices).equations
        return (queries @ facets[:, :-1].T + facets[:, -1]).max(axis=1) <= 0

    queries = points.mean(axis=0) + 3 * np.random.default_rng(2).normal(size=(1500, 3))
    answers, true = (
        hull.membership(queries),
        inside(np.vstack([points, -points]) if symmetric else points, queries),
    )
    assert true[answers == 1].all() and not true[answers == -1].any()
    np.testing.assert_array_equal(answers == 1, inside(hull.inner, queries))
    assert (answers[gauge(body, queries) > 1] == -1).all() and set(answers) == {-1, 0, 1}


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.filterwarnings("error")
def test_bodies_hold_awkward_data(cloud, symmetric, small_blocks):
    found, refined = (
        coreset(cloud, symmetric=symmetric),
        enclosing_ellipsoid(cloud, eps=0.01, symmetric=symmetric),
    )
    hull = found.hull()
    assert refined.contains(cloud).all() and hull.outer.contains(cloud).all()
    assert refined.volume_ratio <= 1.01 and refined.log_volume <= hull.outer.log_volume + 0.01
    assert (hull.membership(cloud[:100]) >= 0).all() and (hull.membership(hull.inner) == 1).all()
    assert hull.membership(3 * np.abs(cloud).max(axis=0) + 1) == -1


def test_an_eps_below_rounding_gives_a_warning(clouds):
    with pytest.warns(AccuracyWarning, match="certified within"):
        body = enclosing_ellipsoid(clouds["thin"], eps=1e-12)
    assert body.contains(clouds["thin"]).all() and body.volume_ratio < 1.001


def test_queries_match_columns_by_name(tmp_path, clouds):
    frame = pd.DataFrame(clouds["scales"], columns=list("abcd"))
    frame[list("dbca")].to_csv(tmp_path / "queries.csv", index=False)
    body = enclosing_ellipsoid(frame)
    np.testing.assert_allclose(body.distance(tmp_path / "queries.csv"), body.distance(frame.values))
    with pytest.raises(InputError, match="2 column"):
        body.contains(np.eye(2))


def test_refining_needs_a_second_read():
    with pytest.raises(InputTypeError, match=r"Coreset\.ellipsoid"):
        enclosing_ellipsoid(iter([np.eye(3)]))
