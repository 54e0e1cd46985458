import pickle
import tracemalloc

import numpy as np
import pytest
from matplotlib.figure import Figure

from dsketch import DSketchError, heavy_hitters
from dsketch.errors import AccuracyWarning


@pytest.mark.parametrize("size", [2**16, 10**6 + 3, 2**40, 2**63])
def test_finds_the_exact_entries_under_cancelling_parts(planted, size):
    case = planted(size)
    h = heavy_hitters(case.shards, 20, size=size)
    assert (h.method, h.confirmed) == ("adaptive", True)
    assert h.indices.tolist() == case.indices.tolist()
    assert h.values.tolist() == case.values.tolist()
    assert h.residual_norm == pytest.approx(np.linalg.norm(case.all_values[20:]), rel=0.1)
    assert np.abs(case.all_values[20:]).max() <= h.largest_left < 1


def test_a_million_non_zeros_take_seven_rounds_and_20000_measurements(planted):
    case = planted(heavy=100, tail=10**6, shards=2, noise=10)
    h = heavy_hitters(case.shards, 100, size=2**40)
    assert np.isin(case.indices, h.indices).sum() >= 95
    assert h.rounds <= 7
    assert h.measurements <= 20_000


def test_memory_does_not_follow_the_size(planted):
    case = planted(2**63)
    heavy_hitters(case.shards, 20)
    tracemalloc.start()
    heavy_hitters(case.shards, 20)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**23


@pytest.mark.parametrize("stride", [1, 2**17, 2**45])
def test_regular_indices(stride):
    values = np.random.default_rng(0).normal(0, 0.01, 50_000)
    values[:30] = np.arange(60, 30, -1) / 30
    h = heavy_hitters([(np.arange(50_000) * stride, values)], 30)
    assert h.indices.tolist() == (np.arange(30) * stride).tolist()


def test_more_passes_find_the_top_of_a_slow_power_law():
    values = np.arange(1, 400_001) ** -0.5
    indices = np.random.default_rng(0).choice(2**50, len(values), replace=False)
    h = heavy_hitters([(indices, values)], 20, recall=1)
    assert h.indices.tolist() == indices[:20].tolist()
    assert h.method == "adaptive"
    assert [step.stage for step in h.transcript].count("select") > 1


def test_warns_when_nothing_stands_out():
    x = np.random.default_rng(0).normal(size=300_000)
    with pytest.warns(AccuracyWarning, match="only 0 of the top 5"):
        h = heavy_hitters(x, 5)
    assert not h.confirmed
    assert h.values.tolist() == x[h.indices].tolist()
    assert h.largest_left >= np.abs(x).max()


@pytest.mark.parametrize("tail", [0, 30_000])
class TestDegenerateVectors:
    """With a tail that cancels the rounds run, and without one the data is sent."""

    def test_zero_vector(self, planted, tail):
        h = heavy_hitters(planted(heavy=0, tail=tail, noise=0).shards, 5)
        assert (len(h.indices), len(h.values), h.residual_norm, h.confirmed) == (0, 0, 0, True)

    def test_fewer_non_zeros_than_k(self, planted, tail):
        case = planted(heavy=3, tail=tail, noise=0)
        h = heavy_hitters(case.shards, 10)
        assert h.indices.tolist() == case.indices.tolist()
        assert h.confirmed

    def test_ties_go_to_the_smaller_index(self, planted, tail):
        tied = np.arange(200, 0, -1) * 10**9
        shards = [*planted(heavy=0, tail=tail, noise=0).shards, (tied, np.tile([2.0, -2.0], 100))]
        assert heavy_hitters(shards, 7).indices.tolist() == np.sort(tied)[:7].tolist()


@pytest.mark.parametrize("scale", [2.0**-900, -(2.0**900)])
def test_the_answer_is_homogeneous(planted, scale):
    case = planted()
    h = heavy_hitters(case.shards, 20, size=case.size, weights=[scale] * 4)
    assert h.values.tolist() == (scale * case.values).tolist()
    assert h.residual_norm == pytest.approx(3 * abs(scale), rel=0.1, abs=0)


def test_huge_cancelling_parts_narrow_the_steps(planted):
    case = planted(2**63)
    huge = np.random.default_rng(1).normal(0, 1e9, len(case.all_indices))
    h = heavy_hitters([(case.all_indices, huge), *case.shards, (case.all_indices, -huge)], 20)
    assert h.values.tolist() == case.values.tolist()


@pytest.mark.parametrize("tail", [0, 30_000])
def test_integers_stay_exact(tail):
    dust = (np.arange(10, 10 + tail), np.ones(tail, np.int8))
    h = heavy_hitters([([1, 2], [2**62 + 1, -(2**61) - 3]), dust, ([1], [2])], 2)
    assert h.values.dtype == np.int64
    assert h.values.tolist() == [2**62 + 3, -(2**61) - 3]


def test_small_data_is_sent_and_the_result_says_so():
    x = np.random.default_rng(0).normal(size=(2, 1000))
    h = heavy_hitters(list(x), 10)
    assert (h.method, h.rounds, h.measurements) == ("direct", 1, 1000)
    assert "sending the data was cheaper" in repr(h)
    order = np.argsort(-np.abs(x.sum(axis=0)))
    assert h.indices.tolist() == order[:10].tolist()
    assert h.residual_norm == pytest.approx(np.linalg.norm(x.sum(axis=0)[order[10:]]))
    assert h.largest_left == abs(x.sum(axis=0)[order[10]])


def test_many_rows_of_few_keys_are_sent_as_their_sums():
    indices = np.random.default_rng(0).integers(0, 30, 100_000) * 10**10
    h = heavy_hitters([(indices, np.ones(len(indices), int))], 3)
    assert (h.method, h.measurements) == ("direct", 60)
    assert h.values.tolist() == sorted(np.unique(indices, return_counts=True)[1], reverse=True)[:3]


def test_many_small_shards_are_measured_once_their_sum_is_large(planted):
    case = planted(tail=60_000, shards=1)
    pieces = zip(*(np.array_split(side, 80) for side in case.shards[0]), strict=True)
    h = heavy_hitters(pieces, 20)
    assert h.method == "adaptive"
    assert h.indices.tolist() == case.indices.tolist()


@pytest.mark.parametrize("method", ["adaptive", "one_round"])
@pytest.mark.parametrize("budget", [300, 2000, 12_000, 10**5, 10**15])
def test_a_budget_is_kept(planted, budget, method):
    case = planted()
    h = heavy_hitters(case.shards, 20, size=case.size, budget=budget, method=method)
    assert h.measurements <= budget
    assert budget < 12_000 or set(h.indices) == set(case.indices)
    assert h.confirmed <= (np.isin(case.indices, h.indices).sum() >= 19)


def test_transcript(planted):
    case, seen = planted(), []
    h = heavy_hitters(case.shards, 20, size=case.size, callback=seen.append)
    assert tuple(seen) == h.transcript
    assert [step.stage for step in seen] == ["select", *["shrink"] * (h.rounds - 2), "read"]
    for step in seen:
        assert 4 * 8 * step.measurements <= step.bytes_sent <= 4 * (8 * step.measurements + 400)
        assert 0 < step.bytes_received <= 4 * (8 * step.candidates + 2500)
        assert step.seconds > 0
    assert seen[-2].unknown_bits == 0 < seen[0].unknown_bits
    bars = h.plot(Figure().subplots()).patches
    assert [bar.get_height() for bar in bars] == [step.measurements for step in seen]
    assert "shrink" in h._repr_html_()
    assert pickle.loads(pickle.dumps(h)).to_pandas().to_dict("list") == {
        "index": case.indices.tolist(),
        "value": case.values.tolist(),
    }


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 0}, "k must be at least 1"),
        ({"k": 2.5}, "whole number"),
        ({"size": 2**63 + 1}, "size must be at most"),
        ({"recall": 0}, "recall"),
        ({"budget": 10}, "too small.*at least"),
        ({"budget": 10, "method": "one_round"}, "too small.*at least"),
        ({"method": "fast"}, "one_round"),
        ({"weights": [1, 2]}, "2 weights for 1 shards"),
        ({"weights": [np.nan]}, "finite"),
        ({"weights": [1e308]}, "overflow"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(DSketchError, match=message):
        heavy_hitters([([1], [20.0])], **{"k": 1, **options})
