import numpy as np
import pytest
import zarr

import dsketch
from tests.fields import smooth


def test_estimate_is_near_the_real_ratio_and_reads_a_part(dest, small_tiles, monkeypatch):
    x = smooth((120, 90, 80))
    store = zarr.storage.LoggingStore(zarr.storage.MemoryStore(), log_level="ERROR")
    array = zarr.create_array(store, data=x, chunks=(20, 18, 20))
    store.counter.clear()
    expected = dsketch.estimate(array, nrmse=0.01)
    assert store.counter["get"] < 0.6 * array.nchunks
    assert expected.ratios["data"][0] == pytest.approx(
        dsketch.compress(x, dest, nrmse=0.01)["data"].ratio, rel=0.1
    )


def test_ratios_fall_to_the_lossless_one():
    ratios = dsketch.estimate(smooth((40, 50)), nrmse=[1e-1, 1e-3, 1e-12]).ratios["data"]
    assert ratios[0] > ratios[1] > ratios[2] > 1
    with pytest.raises(dsketch.DSketchError, match="nothing to estimate"):
        dsketch.estimate(np.ones(3))
