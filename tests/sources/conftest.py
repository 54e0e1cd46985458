import pickle
import posixpath

import numpy as np
import pytest
import xarray as xr


@pytest.fixture
def reopened():
    """One group of a `Source` as xarray decodes it, read through pickled readers as on a worker."""

    def decode(source, group="", **options):
        variables = {
            posixpath.basename(key): (array.dims, pickle.loads(pickle.dumps(array)).read(), array.attrs)
            for key, array in source.variables.items()
            if posixpath.dirname(key) == group
        }
        return xr.decode_cf(xr.Dataset(variables, attrs=source.groups[group]), **options)

    return decode


@pytest.fixture
def climate():
    """A dataset with packing, masks, a 360-day calendar, bounds, text, flags and scalars."""
    rng = np.random.default_rng(0)
    edges = xr.date_range("2001-01-01", periods=7, freq="MS", calendar="360_day", use_cftime=True).values
    field = (280 + 10 * rng.standard_normal((6, 4, 5))).astype("f4")
    field[:, 1, 2] = np.nan
    dims = ("time", "y", "x")
    ds = xr.Dataset(
        {
            "temp": (dims, field, {"units": "K", "grid_mapping": "crs"}),
            "packed": (dims, field.astype("f8")),
            "land": (dims[1:], rng.random((4, 5)) < 0.5),
            "station": ("x", np.array(["a", "bé", "", "dddd", "e"])),
            "time_bnds": (("time", "edge"), np.stack([edges[:-1], edges[1:]], axis=1)),
            "crs": ((), np.int32(0), {"grid_mapping_name": "latitude_longitude"}),
        },
        {
            "time": ("time", edges[:-1], {"bounds": "time_bnds"}),
            "y": np.arange(4.0)[::-1],
            "lat": (dims[1:], rng.random((4, 5))),
            "height": 1.5,
        },
        {"title": "a test", "version": 3},
    )
    ds.time.encoding["units"] = "days since 2000-01-01"
    ds.temp.encoding["_FillValue"] = np.float32(-1e34)
    ds.packed.encoding.update(dtype="i2", scale_factor=0.01, add_offset=280.0, _FillValue=-32768)
    return ds
