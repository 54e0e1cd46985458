import itertools

import numpy as np
import pytest
from scipy import sparse

from dsketch import DSketchError, f2

SEEDS = range(200)


def subsets(n):
    return [[i for i in range(n) if mask >> i & 1] for mask in range(2**n)]


def estimates(f, x, mse):
    return np.array([f.sketch(mse=mse, seed=seed, allow_x=False).flip(x).estimate() for seed in SEEDS])


def assert_within(f, truth, inputs, mse):
    assert f.sketch(mse=mse).bits < f.size
    for x in inputs:
        assert f(x) == pytest.approx(truth(x), abs=1e-9 * mse**0.5)
        assert np.mean((estimates(f, x, mse) - truth(x)) ** 2) <= mse


def usual_inputs(n):
    return [np.arange(0), np.arange(n), np.arange(0, n, 2), np.random.default_rng(0).permutation(n)[: n // 3]]


@pytest.mark.parametrize("kind", ["equal", "signed", "heavy-tailed"])
def test_additive_keeps_its_mse(kind):
    rng = np.random.default_rng(1)
    w = {"equal": np.ones(4000), "signed": rng.normal(size=4000), "heavy-tailed": rng.pareto(1, 4000)}[kind]
    w /= np.abs(w).sum()
    assert_within(f2.Additive(w), lambda x: w[x].sum(), usual_inputs(4000), 1e-3)
    assert f2.Additive(w).sketch(mse=1e-3).bits <= 0.32 / 1e-3 + 2


def test_additive_is_unbiased_and_exact_at_the_ends():
    w = np.random.default_rng(2).normal(size=3000)
    f, x = f2.Additive(w), np.flatnonzero(w > -0.3)
    assert abs(estimates(f, x, 2500).mean() - w[x].sum()) < 4 * np.sqrt(2500 / len(SEEDS))
    assert f.sketch(mse=2500).estimate() == 0
    assert f.sketch(mse=2500).flip(range(3000)).estimate() == pytest.approx(w.sum())


def test_heavy_weights_get_a_bit_each():
    f = f2.Additive({5: 100.0, 2**62: -50.0, 7: 0.0}, size=2**63)
    s = f.sketch(mse=1e-9).flip([2**62, 5, 7, 2**63 - 1])
    assert (s.bits, s.estimate(), f([2**62, 2**63 - 1])) == (2, 50, -50)


@pytest.mark.parametrize("n", [1000, 1501])
def test_hockey_stick_keeps_its_mse_at_the_bend(n):
    assert_within(f2.HockeyStick(n, 3), lambda x: min(3, 6 * len(x) / n), usual_inputs(n), 0.02)


def test_one_weight_for_2_to_the_63_elements_samples_them_evenly():
    f = f2.Additive(2.0**-62, size=2**63)
    assert f.sketch(mse=1e-2).bits == f2.HockeyStick(10**6).sketch(mse=1e-2).bits == 125
    s = f.sketch(mse=1e-2)
    sampled = s._scheme._design()[0]
    assert [int(i) * 125 // 2**63 for i in sampled] == list(range(125))
    assert 40 < np.count_nonzero(sampled % 2) < 85  # floats would name even elements alone
    assert s.flip(sampled[:25]).estimate() == pytest.approx(0.4)


def test_budget_additive_keeps_its_mse():
    w = np.random.default_rng(3).random(2000) / 1000
    assert_within(f2.BudgetAdditive(w, 0.5), lambda x: min(0.5, w[x].sum()), usual_inputs(2000), 1e-3)


def test_spectrum_of_a_table_gives_the_table_back():
    table = np.random.default_rng(4).normal(size=64)
    names = np.array([9, 2**62, 0, 4, 77, 3])
    f = f2.Spectrum.from_table(table, variables=names, size=2**63)
    for mask, x in enumerate(subsets(6)):
        assert f(names[x]) == pytest.approx(table[mask])
        assert f.sketch(mse=1e-9).flip(names[x]).estimate() == pytest.approx(table[mask])


def test_spectrum_keeps_its_mse_and_does_not_sample_the_constant():
    rng = np.random.default_rng(5)
    terms = {tuple(rng.choice(900, 3, replace=False).tolist()): rng.normal() / 1000 for _ in range(1000)}
    terms[()] = 1e3

    def truth(x):
        on = set(x.tolist())
        return sum(c * (-1) ** len(on.intersection(s)) for s, c in terms.items())

    assert_within(f2.Spectrum(terms, size=900), truth, usual_inputs(900), 4e-3)


def test_coverage_equals_brute_force():
    sets, weights = [{"a", "b"}, {"b"}, set(), {"c", "a"}, {"d"}], {"a": 1, "b": 2.5, "c": 4, "d": 0}
    f = f2.Coverage(sets, weights)
    for x in subsets(5):
        expected = sum(weights[item] for item in set().union(*(sets[i] for i in x)))
        assert f(x) == expected
        assert f.sketch(mse=1e-30, allow_x=False).flip(x).estimate() == pytest.approx(expected)


@pytest.mark.parametrize(("items", "tail"), [(30, 50), (3000, 50), (3000, 1)])
def test_coverage_keeps_its_mse(items, tail):
    rng = np.random.default_rng(6)
    matrix = sparse.random_array((2000, items), density=3 / items, rng=rng, format="csr")
    weights = 1 + rng.pareto(tail, items)
    weights /= weights.sum()
    f = f2.Coverage(matrix, weights)
    inputs = [np.arange(0), np.arange(2000), np.arange(items // 5)]
    assert_within(f, lambda x: weights[matrix[x].sum(axis=0) > 0].sum(), inputs, 2e-3)
    assert f.sketch(mse=2e-3).bits <= 1.25 / 2e-3 + 1


def test_two_sets_that_cover_one_item_do_not_cancel():
    f = f2.Coverage({3: [0], 2**60: [0]}, normalize=True)
    assert f.sketch(mse=1e-9).flip([3, 2**60]).estimate() == pytest.approx(1)


def test_coverage_of_rail507(data_dir):
    lines = (data_dir / "sets" / "rail507.txt").read_text().splitlines()[1:]
    sets = [[int(word) for word in line.split()[2:]] for line in lines]
    x = np.arange(0, len(sets), 600)
    truth = len(set().union(*(sets[i] for i in x))) / 507
    assert_within(f2.Coverage(sets, normalize=True), lambda _: truth, [x], 1e-4)


def test_composition_keeps_its_mse():
    a, b = np.random.default_rng(7).random((2, 5000)) / [[2500], [10000]]
    f = f2.Composition(lambda u, v: 2 * np.hypot(u, v), [f2.Additive(a), f2.Additive(b)], lipschitz=2)
    assert_within(f, lambda x: 2 * np.hypot(a[x].sum(), b[x].sum()), usual_inputs(5000)[1:3], 5e-3)


@pytest.mark.parametrize("mse", [5e-324, 1e-300, 1e300])
def test_extreme_budgets(mse):
    w = np.arange(50.0)
    for f in [
        f2.Additive(w),
        f2.Additive(0 * w),
        f2.HockeyStick(50),
        f2.Coverage([[i, i + 1] for i in range(50)]),
        f2.Coverage([[]] * 50),
        f2.Spectrum({(): 2.0}, size=50),
        f2.BudgetAdditive(w, 9),
    ]:
        s = f.sketch(mse=mse).flip([3, 4])
        assert s.bits <= 50
        assert abs(s.estimate() - f([3, 4])) <= mse**0.5 + 1e-12


def test_subspace_error_over_all_inputs_is_the_weight_left_out():
    terms = {
        (0, 1): 1.0,
        (1, 2): 0.8,
        (0, 2): 0.01,
        (3,): 0.5,
        (0, 1, 3): 0.3,
        (4,): 0.1,
        (5, 6): 0.05,
        (): 2,
    }
    f = f2.FourierSubspace(f2.Spectrum(terms))
    assert f.uniform_only
    for mse, bits, left_out in [(0.5, 2, 0.3525), (0.02, 3, 0.0125), (0.005, 4, 0.0025), (1e-9, 5, 0)]:
        empty = f.sketch(mse=mse)
        errors = [(empty.copy().flip(x).estimate() - f(x)) ** 2 for x in subsets(7)]
        assert (empty.bits, np.mean(errors)) == (bits, pytest.approx(left_out))


def test_junta_finds_the_variables_that_matter():
    def rank(ones):  # a partition matroid: two classes of one element, and one that is nearly always met
        return int(17 in ones) + int(250 in ones) + int((ones >= 260).any())

    f = f2.Junta(f2.Custom(300, rank))
    assert f.uniform_only
    assert f.sketch(delta=0.05).bits == 2
    for seed in range(50):
        x = np.flatnonzero(np.random.default_rng(seed).random(300) < 0.5)
        assert f.sketch(delta=0.05, seed=seed).flip(x).estimate() == rank(x)
    assert f.sketch(delta=1e-6).holds_x


def test_junta_of_parity_sends_everything():
    assert f2.Junta(f2.Custom(12, lambda ones: ones.size % 2)).sketch(delta=0.1).holds_x


def test_high_rank_matroid_needs_no_bits():
    f = f2.HighRankMatroid(f2.Custom(400, lambda ones: np.unique(ones // 2).size))
    inputs = np.random.default_rng(8).random((200, 400)) < 0.5
    s = f.sketch(mse=4e-3)
    errors = [(s.copy().flip(x).estimate() - x.reshape(-1, 2).any(axis=1).mean()) ** 2 for x in inputs]
    assert f.uniform_only and s.bits == 0 and np.mean(errors) < 4e-3
    assert f.sketch(mse=1e-3).holds_x
    graph = f2.HighRankMatroid(f2.GraphicRank(40))
    assert graph.sketch(mse=0.02).flip(list(itertools.combinations(range(40), 2))).estimate() == 1


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: f2.Additive([1, np.nan]), "number 1 is nan"),
        (lambda: f2.Additive([]), "one or more"),
        (lambda: f2.Additive(1.0), "size="),
        (lambda: f2.Additive({9: 1.0}, size=5), "index 9"),
        (lambda: f2.Additive(["a"]), "real numbers"),
        (lambda: f2.Additive([1]).sketch(), "pass mse="),
        (lambda: f2.Additive([1]).sketch(delta=0.1), "pass mse="),
        (lambda: f2.Additive([1]).sketch(mse=0), "above 0"),
        (lambda: f2.Coverage([[0]], [-1]), "from 0"),
        (lambda: f2.Coverage([[1, 2]], [1, 1]), "from 0 to 1, not 2"),
        (lambda: f2.Coverage([["a"]], {"b": 1}), "no entry for the item 'a'"),
        (lambda: f2.Coverage(["ab"]), "must be a set"),
        (lambda: f2.Coverage([[1, "1"]]), "all numbers or all text"),
        (lambda: f2.Spectrum({(1, 1): 1}), "repeats an index"),
        (lambda: f2.Spectrum([1, 2]), "from_table"),
        (lambda: f2.Spectrum.from_table([1, 2, 3]), "2\\^k"),
        (lambda: f2.Composition(max, [f2.HockeyStick(3), f2.HockeyStick(4)], lipschitz=1), "one size"),
        (lambda: f2.Composition(abs, [f2.IsZero(3)], lipschitz=1), "approximate"),
        (lambda: f2.FourierSubspace(f2.IsZero(3)), "Spectrum"),
        (lambda: f2.Custom(2**63, len).sketch(), "without design="),
        (lambda: f2.Junta(f2.IsZero(2**40)), "at most"),
        (lambda: f2.HighRankMatroid(f2.Additive([0.3, 0.4])), "not a matroid"),
        (lambda: f2.HockeyStick(2**63).sketch(mse=1e-15), "larger mse"),
    ],
)
def test_bad_input_is_named(make, words):
    with pytest.raises(DSketchError, match=words):
        make()
