"""Any array source as a `LazyArray`."""

import os
from typing import Any

import dask
import numpy as np
import xarray as xr
import zarr

from dsketch.engine.paths import StorageOptions, absolute
from dsketch.sources.lazy import LazyArray


def as_array(
    source: Any, *, variable: str | None = None, storage_options: StorageOptions = None
) -> LazyArray:
    """The one numeric array in `source`, with packed values unpacked and fill values as NaN."""
    if isinstance(source, LazyArray):
        return source
    if isinstance(source, str | os.PathLike):
        path = absolute(source)
        source = np.load(path) if path.endswith(".npy") else zarr.open_array(path, mode="r")
    if isinstance(source, xr.DataArray):
        inner = as_array(source.data)
        coords = {str(name): coord.variable for name, coord in source.coords.items()}
        name = None if source.name is None else str(source.name)
        return LazyArray(inner.data, inner.chunks, name, tuple(map(str, source.dims)), coords, source.attrs)
    if isinstance(source, zarr.Array):
        return LazyArray(source, source.chunks)
    if dask.is_dask_collection(source):
        return LazyArray(source, source.chunksize)
    return LazyArray(np.asarray(source))
