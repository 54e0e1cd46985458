import copy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dsketch import DSketchError, heavy_hitters
from dsketch.engine import archive
from dsketch.errors import FormatError
from dsketch.recovery import CountSketch

STORED = Path(__file__).parent / "stored" / "count_sketch_v1.zip"


def test_one_round_finds_the_heavy_entries(planted):
    case = planted()
    h = heavy_hitters(case.shards, 20, size=case.size, method="one_round")
    assert (h.method, h.rounds) == ("one_round", 1)
    found = dict(zip(h.indices.tolist(), h.values, strict=True))
    np.testing.assert_allclose([found[index] for index in case.indices], case.values, atol=0.15)
    assert h.residual_norm == pytest.approx(3, rel=0.1)


def test_one_round_looks_text_keys_up():
    counts = {f"w{n}": 1 for n in range(20_000)} | {"big": 9000, "bigger": -12_000}
    h = heavy_hitters(counts, 2, method="one_round")
    assert (h.keys, [step.stage for step in h.transcript]) == (["bigger", "big"], ["sketch", "keys"])


def test_streams_merge_in_any_order(planted):
    case = planted()
    first, second = (CountSketch(case.size, k=20) for _ in range(2))
    for indices, values in case.shards[:2]:
        first.update(indices[:999], values[:999]).update(indices[999:], values[999:])
    second.update_from(case.shards[2:])
    whole = CountSketch(case.size, k=20).update(case.all_indices, case.all_values)
    np.testing.assert_allclose((second + first).estimate(case.indices), case.values, atol=0.15)
    assert set((first + second).heavy_hitters(20).indices) == set(case.indices)
    assert len((whole - first - second).heavy_hitters(5).indices) == 0


@pytest.mark.parametrize("size", [64, 10**6, 2**63])
def test_a_sparse_vector_comes_back_whole(size):
    indices, values = np.arange(size - 25, size, dtype=np.uint64), np.arange(25, 0, -1) ** 2.0
    h = CountSketch(size).update(indices, values).heavy_hitters(40)
    assert h.indices.tolist() == indices.tolist()
    np.testing.assert_allclose(h.values, values, rtol=1e-6)
    assert h.confirmed


def test_text_keys_hash_as_in_tables():
    sketch = (
        CountSketch(k=5).update(["a", "b", "a"]).update_from(pd.DataFrame({"k": ["b", "7"], "v": [4, 9]}))
    )
    np.testing.assert_allclose(sketch.estimate(["a", "b", "c", "7"]), [2, 5, 0, 9], atol=1e-9)
    assert sketch.estimate(7) == pytest.approx([9])


def test_bad_input_changes_nothing():
    sketch = CountSketch(100).update([3], [1e308])
    for indices, values in (([1, 100], [1, 1]), ([1, 2], [1, np.nan]), (["a"], [1]), ([3], [1e308])):
        with pytest.raises(DSketchError):
            sketch.update(indices, values)
    copy.copy(sketch).update([5], [1e300])
    assert np.abs(sketch._table).max() == 1e308 == np.abs(sketch._table[sketch._table != 0]).min()
    with pytest.raises(DSketchError, match=r"seed \(0 and 1\)"):
        sketch + CountSketch(100, seed=1)


def test_save_and_load(tmp_path):
    CountSketch(seed=4).update([2**62], [-2.5]).save(tmp_path / "s")
    assert CountSketch.load(tmp_path / "s").update([2**62]).estimate([2**62]) == pytest.approx([-1.5])


@pytest.mark.parametrize("table", [np.zeros((1, 2, 3)), np.full((1, 2, 5), np.nan), np.zeros(4)])
def test_a_damaged_file_is_refused(tmp_path, table):
    archive.save(
        tmp_path / "s", "count sketch", 1, {"size": 16, "rows": 1, "width": 2, "seed": 0}, {"table": table}
    )
    with pytest.raises(FormatError, match="damaged"):
        CountSketch.load(tmp_path / "s")


def test_version_1_opens_and_merges_with_a_new_sketch():
    old = CountSketch.load(STORED)
    np.testing.assert_allclose(old.estimate(["apple", "12345678901"]), [5, -3])
    today = CountSketch(width=8, seed=7).update(["apple"], [5]).update([12345678901], [-3])
    today.update_from(pd.DataFrame({"a": ["of"], "b": ["the"], "n": [2]}))
    assert (old - today).heavy_hitters(3).residual_norm == 0
    np.testing.assert_allclose((old + today).heavy_hitters(3).values, [10, -6, 4])
