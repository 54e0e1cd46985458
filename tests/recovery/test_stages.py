from collections import Counter
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsketch import DSketchError
from dsketch.engine.random import hashes
from dsketch.recovery import proved_plan
from dsketch.recovery.entries import Entries, Sums
from dsketch.recovery.hashing import Scramble
from dsketch.recovery.plan import Plan
from dsketch.recovery.selection import Selection
from dsketch.recovery.spot import Shrink


def code_of(scramble, index):
    code = 0
    for key, low, high in zip(scramble.digit_keys(), scramble.cuts, scramble.cuts[1:], strict=False):
        code |= (((index >> low) ^ int(hashes(key, [index >> high])[0])) % 2 ** (high - low)) << low
    return code


def entries(indices, values):
    return Entries(np.array(indices, np.uint64), np.array(values, float))


@given(st.integers(0, 2**63 - 1), st.sets(st.integers(1, 62), max_size=6), st.integers(0, 99))
def test_a_code_gives_back_its_index(index, inner, seed):
    scramble = Scramble(seed, (0, *sorted(inner), 63))
    assert scramble.indices(np.array([code_of(scramble, index)], np.uint64)).tolist() == [index]


@pytest.mark.parametrize("other", [5 + 2**4, 5 + 2**40, 6 + 2**62])
def test_two_indices_share_a_bucket_as_often_as_chance_has_it(other):
    scrambles = [Scramble(seed, (0, 3)) for seed in range(800)]
    assert 70 <= sum(code_of(s, 5) == code_of(s, other) for s in scrambles) <= 130


def test_shrinking_spells_out_a_dominant_entry():
    cuts, index = (0, 4, 6, 10, 18, 40), 987_654_321_098
    rng = np.random.default_rng(0)
    vector = entries([index, *rng.integers(0, 2**40, 3000)], [-1.0, *rng.normal(0, 1e-3, 3000)])
    codes = np.array([code_of(Scramble(1, cuts[:2]), index)], np.uint64)
    for end in range(3, len(cuts) + 1):
        step = Shrink(Scramble(1, cuts[:end]), codes)
        codes = step.narrowed(step.measure(vector))
    assert Scramble(1, cuts).indices(codes).tolist() == [index]


def test_selection_is_linear_and_takes_the_best_medians():
    rng, selection = np.random.default_rng(1), Selection(3, 9, 5, 40)
    indices, values = rng.integers(0, 2**30, 2500), rng.standard_cauchy(2500)
    table = selection.measure(entries(indices, values))
    halves = [selection.measure(entries(indices[s], values[s])) for s in (slice(700), slice(700, None))]
    np.testing.assert_allclose(table, sum(halves), atol=1e-9)
    # A unit vector shows which groups its bucket has.
    scores = {
        code_of(Scramble(3, (0, 9)), i): np.median(np.abs(table[selection.measure(entries([i], [1])) != 0]))
        for i in range(512)
    }
    buckets, best = selection.best(table, 10)
    assert best.tolist() == sorted(scores.values(), reverse=True)[:10]
    assert [scores[bucket] for bucket in buckets.tolist()] == best.tolist()


@given(st.lists(st.tuples(st.integers(0, 3), st.sampled_from([1e16, -1e16, 1.0, 0.25, -3.0])), max_size=30))
def test_sums_lose_nothing_to_cancellation(terms):
    exact = Counter()
    for index, value in terms:
        exact[index] += Fraction(value)
    sums = Sums.of(entries([i for i, _ in terms], [v for _, v in terms]))
    found = dict(zip(sums.indices.tolist(), sums.high.tolist(), strict=True))
    assert found == {index: float(total) for index, total in exact.items() if total}


@given(st.integers(1000, 10**7), st.integers(1, 2**63))
def test_a_plan_keeps_to_its_budget_and_ends_with_every_bit(budget, size):
    plan = Plan.within(budget, size)
    assert plan.cost <= budget
    assert 2 ** plan.cuts()[-1] >= size
    assert (np.diff(plan.cuts()) > 0).all()


def test_shrinking_accelerates():
    widths = np.diff(Plan(100, 2**63).cuts())[1:-1]
    assert (np.diff(widths) >= 0).all()
    assert widths[-1] >= 4 * widths[0]


def test_proved_constants():
    plan = proved_plan(eps=0.1, delta=0.1, size=2**40)
    assert plan.buckets == pytest.approx(268_697_664 * 0.1**-10 * 0.1**-4)  # the paper's closed form at p = 2
    assert (plan.rows, plan.groups, plan.candidates, plan.shrink_steps) == (159, 51_200, 12_800, 15)
    assert plan.measurements == 159 * 51_200 + 12_800 * 30 + 12_800
    assert "2.69e+22" in repr(plan)


def test_proved_constants_of_the_extensions():
    def cost(**options):
        return proved_plan(delta=0.1, size=2**16, **options).measurements

    assert cost(eps=0.5, p=4) == cost(eps=0.5 / 16, p=2)
    assert cost(eps=0.5, p=1, q=2) == cost(eps=0.25, p=1)
    assert cost(eps=1e-40) > 1e80
    with pytest.raises(DSketchError, match="relax eps"):
        cost(eps=1e-200)
