import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

from dsketch.errors import InputError
from dsketch.geometry import coreset, linear_program


def optimum(objective, matrix, symmetric=True, limits=None):
    matrix = np.vstack([matrix, -matrix]) if symmetric else matrix
    limits = np.ones(len(matrix)) if limits is None else limits
    return -linprog(-objective, matrix, limits, bounds=(None, None), options={"presolve": False}).fun


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_refined_against_highs_on_everything(seed, symmetric, small_blocks):
    rng = np.random.default_rng(seed)
    matrix, objective = rng.normal(size=(2500, 6)) + seed / 2, rng.normal(size=6)
    found, true = (
        linear_program(objective, matrix, symmetric=symmetric),
        optimum(objective, matrix, symmetric),
    )
    assert (np.abs(matrix @ found.x) if symmetric else matrix @ found.x).max() <= 1
    assert found.value == objective @ found.x == pytest.approx(true, rel=1e-7)
    assert true * (1 - 1e-12) <= found.upper <= found.value * (1 + 1e-7)
    assert optimum(objective, matrix[found.indices], symmetric) == pytest.approx(true, rel=1e-7)


def test_a_loose_eps_stops_early_and_one_pass_is_within_the_distortion():
    rng = np.random.default_rng(3)
    matrix, objective = rng.normal(size=(2500, 6)), rng.normal(size=6)
    true, kept = optimum(objective, matrix), coreset(iter(np.split(matrix, 5)), symmetric=True)
    loose = linear_program(objective, matrix, eps=3)
    assert loose.rounds < linear_program(objective, matrix).rounds
    for found, factor in [(loose, 4), (kept.linear_program(objective), kept.distortion)]:
        assert np.abs(matrix @ found.x).max() <= 1
        assert found.value <= true <= found.upper <= factor * found.value


@pytest.mark.filterwarnings("error")
def test_awkward_constraints(cloud, small_blocks):
    objective = np.random.default_rng(0).normal(size=3) @ cloud[[-1, -9 % len(cloud), 1]]
    refined = linear_program(objective, cloud, eps=1e-3)
    for found in (refined, coreset(cloud, symmetric=True).linear_program(objective)):
        assert np.abs(cloud @ found.x).max() <= 1
        assert found.value <= refined.upper and refined.value <= found.upper
    assert refined.upper <= 1.001 * refined.value


def test_a_whole_optimal_face_does_not_slow_the_rounds():
    matrix = np.random.default_rng(6).normal(size=(20_000, 30))
    found = linear_program(matrix[np.linalg.norm(matrix, axis=1).argmax()], matrix)
    assert found.value == pytest.approx(1) and found.rounds <= 3


def test_column_scales_do_not_change_the_optimum(clouds):
    matrix, objective, scales = clouds["gaussian"], np.array([1.0, -2, 3, 0.5]), np.geomspace(1e-6, 1e6, 4)
    found = linear_program(objective * scales, matrix * scales)
    assert found.value == pytest.approx(optimum(objective, matrix), rel=1e-7)


def test_a_column_of_limits():
    rng = np.random.default_rng(4)
    matrix, limits, objective = rng.normal(size=(900, 3)), rng.uniform(0.5, 9, 900), np.array([1.0, 2, -1])
    frame = pd.DataFrame({"x": matrix[:, 0], "b": limits, "y": matrix[:, 1], "z": matrix[:, 2]})
    found = linear_program(objective, frame, limits="b", symmetric=False)
    assert (matrix @ found.x <= limits).all()
    assert found.value == pytest.approx(optimum(objective, matrix, False, limits), rel=1e-7)
    frame.loc[17, "b"] = 0
    with pytest.raises(InputError, match=r"row 17 .* above 0"):
        linear_program(objective, frame, limits="b")


def test_one_faint_row_that_the_coreset_drops_bounds_the_program():
    matrix = np.vstack([np.random.default_rng(5).uniform(0.1, 1, size=(800, 2)), [[-1e-3, 0], [0, -1e-3]]])
    assert linear_program([-1, -1], matrix, symmetric=False).value == pytest.approx(2000)
    with pytest.raises(InputError, match="unbounded along"):
        linear_program([-1, -1], matrix[:-1], symmetric=False)


@pytest.mark.parametrize("name", ["flat", "all_zero", "constant_columns"])
def test_an_objective_outside_the_row_space_is_unbounded(clouds, name):
    with pytest.raises(InputError, match="unbounded along"):
        linear_program([1, 2, 3, 4], clouds[name])


def test_bad_objectives():
    with pytest.raises(InputError, match=r"objective must have shape \(3,\)"):
        linear_program([1, 2], np.eye(3))
    with pytest.raises(InputError, match="one vector"):
        linear_program(np.eye(3), np.eye(3))


@pytest.mark.filterwarnings("ignore::dsketch.errors.AccuracyWarning")
@pytest.mark.parametrize("seed", range(12))
def test_a_thin_flat_cone_bounds_an_objective_on_its_face(seed):
    rng = np.random.default_rng(seed)
    matrix = (rng.normal(size=(4, 4)) + np.array([1e8, 0, 0, 0])) @ rng.normal(size=(4, 7))
    found = linear_program(matrix[0] + matrix[1], matrix, symmetric=False)  # independent rows: each can be 1
    assert (matrix @ found.x).max() <= 1 and 1.99 < found.value <= 2 + 1e-6 and 2 <= found.upper < 2.01
    with pytest.raises(InputError, match="unbounded along"):
        linear_program(matrix[0] - matrix[1] / 100, matrix, symmetric=False)
