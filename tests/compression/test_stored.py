"""stored/ holds stores of released formats, beside their values. Never make them again."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd

import dsketch

STORED = Path(__file__).with_name("stored")


def test_version_1_opens_whole():
    ds, wanted = dsketch.open_dataset(STORED / "store-1.zarr"), np.load(STORED / "store-1.npz")
    for name, values in wanted.items():
        assert ds[name].dtype == values.dtype
        np.testing.assert_allclose(ds[name], values, rtol=0, atol=1e-4)
    assert ds.attrs == {"title": "format 1"} and ds.temp.attrs["range"].dtype == np.int16
    assert list(ds.name.values) == [f"é{i}" for i in range(16)] and ds.height == 1.5
    np.testing.assert_array_equal(ds.land, np.arange(20) % 3 == 0)
    np.testing.assert_array_equal(ds.time, pd.date_range("2020-01-01", periods=14))
    report = dsketch.info(STORED / "store-1.zarr")
    assert (report["temp"].layout, report["modelled"].layout) == ("tiled", "global")
    assert dsketch.verify(STORED / "store-1.zarr").ok


def test_version_1_takes_an_append(dest):
    before = dsketch.open_dataset(shutil.copytree(STORED / "store-1.zarr", dest)).load()
    more = before.drop_encoding().assign_coords(time=before.time + np.timedelta64(14, "D"))
    dsketch.compress(more, dest, append_dim="time")
    after = dsketch.open_dataset(dest)
    np.testing.assert_array_equal(after.temp[:14], before.temp)
    assert np.abs(after.packed[14:].values - before.packed.values)[before.packed.notnull()].max() <= 3
