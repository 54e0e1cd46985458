import csv

import numpy as np
import pytest
import xarray as xr
import zarr

from dsketch.errors import FormatError
from dsketch.sources.arrays import as_array
from dsketch.sources.datasets import open_source


def test_every_tensor(data_dir, reopened):
    for path in (data_dir / "tensors").iterdir():
        if path.suffix == ".npy":
            np.testing.assert_array_equal(as_array(path).read(), np.load(path), strict=True)
            continue
        expected = xr.load_dataset(path, decode_times=False)
        xr.testing.assert_identical(reopened(open_source(path), decode_times=False), expected)
        name = max(expected.data_vars, key=lambda name: expected[name].size)
        array = as_array(path, variable=name)
        np.testing.assert_array_equal(array.read(), expected[name], strict=True)
        assert set(array.coords) == set(expected[name].coords)


@pytest.mark.filterwarnings("ignore")
def test_every_zarr_array(data_dir):
    with open(data_dir / "zarr/ARRAYS.tsv") as file:
        _, *rows = csv.reader(file, delimiter="\t")
    for name, *_, verdict in rows:
        path = str(data_dir / "zarr" / name)
        if verdict != "ok":
            with pytest.raises(FormatError, match="zarr-python cannot read"):
                open_source(path)
            continue
        outer, _, inner = path.partition("::")
        expected = zarr.open_array(zarr.storage.ZipStore(outer) if inner else outer, path=inner, mode="r")
        np.testing.assert_array_equal(open_source(path).variables["data"].read(), expected[...], err_msg=name)


def test_one_crop_written_four_ways(data_dir):
    expected = np.load(data_dir / "zarr/pines_crop/expected.npy")
    for path in (data_dir / "zarr/pines_crop").glob("*.zarr"):
        np.testing.assert_array_equal(as_array(path).read(), expected, strict=True)
