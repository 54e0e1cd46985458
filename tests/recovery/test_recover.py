import math

import numpy as np
import pytest

from dsketch import DSketchError, recover


def vector(family, eps, p, rng):
    """Of p-norm 1, with entries just above eps."""
    most = round(eps**-p)
    head = np.full(most - 1 if family == "equal" else most // 2, 1.001 * eps)
    rest = {
        "equal": rng.normal(size=6000),
        "power law": np.arange(most, most + 6000) ** (-1.2 / p),
        "rivals": np.append(np.ones(round(most * 2 ** (p - 1))), np.full(6000, 1e-8)),
    }[family]
    rest = rest * ((1 - np.sum(head**p)) / np.sum(np.abs(rest) ** p)) ** (1 / p)
    return np.append(head, rest) * rng.choice([-1, 1], len(head) + len(rest))


@pytest.mark.parametrize(
    ("family", "eps", "p", "seeds"),
    [("equal", 0.25, 2, 60), ("power law", 0.25, 2, 60), ("rivals", 0.25, 2, 30), ("equal", 0.06, 1, 30)],
)
def test_the_failure_rate_is_under_delta(family, eps, p, seeds):
    failures = 0
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        values = vector(family, eps, p, rng)
        indices = rng.choice(2**32, len(values), replace=False)
        h = recover([(indices, values)], eps=eps, delta=0.05, p=p, size=2**32, seed=seed)
        assert h.method == "adaptive"
        failures += np.abs(values[~np.isin(indices, h.indices)]).max() > eps
    assert failures < 0.05 * seeds


@pytest.mark.parametrize(
    ("eps", "p", "q"), [(0.05, 1.5, math.inf), (0.3, 3, math.inf), (0.15, 1, 2), (0.3, 2, 4), (0.6, 2.5, 10)]
)
def test_other_norms(eps, p, q):
    rng = np.random.default_rng(0)
    x = rng.permutation(np.arange(1, 400_001) ** (-1.3 / p)) * rng.choice([-1, 1], 400_000)
    h = recover(x, eps, 0.05, p, q=q)
    z = np.zeros_like(x)
    z[h.indices] = h.values
    assert h.method == "adaptive"
    assert np.linalg.norm(x - z, q) <= eps * np.linalg.norm(x, p)
    assert h.residual_norm == pytest.approx(np.linalg.norm(x - z), rel=0.1)


@pytest.mark.parametrize("options", [{"eps": 1e-9}, {"eps": 1e-200}, {"eps": 0.1, "p": math.inf}])
def test_a_plan_larger_than_the_data_sends_the_data(planted, options):
    case = planted(2**63)
    h = recover(case.shards, **options)
    assert h.method == "direct"
    assert set(h.indices) == set(case.all_indices[case.all_values != 0])


def test_a_smaller_delta_buys_more_passes(planted):
    case = planted(noise=6)
    results = [recover(case.shards, 0.2, delta, size=case.size) for delta in (0.1, 1e-9)]
    loose, strict = ([step.stage for step in h.transcript].count("select") for h in results)
    assert loose == 1 < strict


def test_a_budget_reports_the_error_that_it_reached(planted):
    case, reached = planted(), []
    for budget in (1000, 8000):
        h = recover(case.shards, budget=budget, size=case.size)
        assert h.measurements <= budget
        assert np.abs(case.all_values[~np.isin(case.all_indices, h.indices)]).max() <= h.largest_left
        reached.append(h.largest_left)
    assert reached[1] < reached[0] / 2


@pytest.mark.parametrize("tail", [0, 30_000])
def test_zero_vector(planted, tail):
    h = recover(planted(heavy=0, tail=tail, noise=0).shards, 0.2)
    assert (len(h.indices), h.confirmed) == (0, True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either eps"),
        ({"eps": 0.1, "budget": 1000}, "not both"),
        ({"eps": 1.5}, "eps must be between"),
        ({"eps": 0.1, "delta": 0}, "delta must be between"),
        ({"eps": 0.1, "p": 0.5}, "p must be at least 1"),
        ({"eps": 0.1, "p": np.nan}, "p must be finite"),
        ({"eps": 0.1, "q": 2}, "q must be above p"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(DSketchError, match=message):
        recover(np.ones(4), **options)
