import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
import zarr

from dsketch import DSketchError
from dsketch.compression import TileCodec
from tests.fields import errors, smooth


@pytest.mark.parametrize(("kind", "place"), [("nrmse", 0), ("rmse", 1), ("max_error", 2)])
def test_bound_holds_with_ragged_chunks(kind, place, dest):
    x = smooth((30, 50, 41)) + 300
    x[3, 4] = np.nan
    serializer = {"name": "dsketch", "configuration": {kind: 0.01}}
    array = zarr.create_array(dest, data=x, chunks=(20, 32, 32), serializer=serializer, compressors=None)
    assert 0.005 < errors(x, zarr.open_array(dest)[:])[place] <= 0.01
    assert array.nbytes_stored() < x.nbytes / 4


def test_to_zarr_keeps_masks_and_opens_without_an_import(dest):
    ds = xr.Dataset({"t": (("y", "x"), smooth((70, 90)))}).where(lambda ds: ds.t < 1)
    encoding = {"serializer": TileCodec(max_error=0.01), "chunks": (35, 45), "_FillValue": -9999.0}
    ds.to_zarr(dest, encoding={"t": encoding}, consolidated=False)
    assert 0 < errors(ds.t, xr.open_zarr(dest, consolidated=False).t)[2] <= 0.01
    code = f"import zarr; print(zarr.open_group({str(dest)!r})['t'][:].min())"
    assert float(subprocess.check_output([sys.executable, "-c", code])) == -9999


@pytest.mark.parametrize("shards", [None, (16, 40, 40)])
def test_writing_a_chunk_piece_by_piece_does_not_add_up_errors(shards, dest):
    x = smooth((16, 40, 40))
    options = {"chunks": (8, 40, 40), "shards": shards, "serializer": TileCodec(max_error=0.05)}
    array = zarr.create_array(dest, shape=x.shape, dtype=x.dtype, **options)
    with pytest.warns(UserWarning, match="without loss"):
        for step, values in enumerate(x):
            array[step] = values
    assert errors(x, array[:])[2] <= 0.05


def test_damage_and_misuse_are_errors(dest):
    array = zarr.create_array(dest, data=smooth((40, 40)), serializer=TileCodec(), compressors=None)
    (dest / "c/0/0").write_bytes((dest / "c/0/0").read_bytes()[:-3])
    with pytest.raises(DSketchError, match="checksum"):
        array[:]
    with pytest.raises(DSketchError, match="real numbers"):
        zarr.create_array({}, shape=(4,), dtype=bool, serializer=TileCodec())
    with pytest.raises(DSketchError, match="rmse and max_error"):
        TileCodec(rmse=1, max_error=1)
