"""Arrays without labels: NumPy and Dask arrays, and the data of an xarray variable."""

import math
import mmap
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import dask
import numpy as np
import xarray as xr
import zarr

from dsketch.engine.grid import Shape
from dsketch.engine.paths import absolute
from dsketch.errors import InputError, InputTypeError
from dsketch.sources.contents import UNNAMED, Contents
from dsketch.sources.derived import mapped
from dsketch.sources.formats.flat import flat_array, fortran_chunks
from dsketch.sources.formats.zarr_stores import zarr_array
from dsketch.sources.internals import dask_private, xarray_private
from dsketch.sources.lazy import LazyArray
from dsketch.sources.location import Location
from dsketch.sources.objects.views import VariableReader, is_h5py, locations_behind, shows_labels

if TYPE_CHECKING:
    from dask.array import Array


def _is_dask_array(source: Any) -> bool:
    if not dask.is_dask_collection(source):
        return False
    from dask.array import Array  # up to half a second, which a run on files can save

    return isinstance(source, Array)


def from_array(source: Any) -> Contents:
    """Open a Dask array, or anything that NumPy turns into an array."""
    array = dask_array(source) if _is_dask_array(source) else numpy_array(source)
    return Contents({UNNAMED: array}, locations=locations_behind(source))


def numpy_array(source: Any) -> LazyArray:
    """Wrap anything that NumPy turns into an array. A memory map is read from its file."""
    if dask.is_dask_collection(source):
        raise InputTypeError(f"a Dask {type(source).__name__} is not an array; convert it to a Dask array")
    if isinstance(source, Mapping):  # NumPy would make an array of its keys
        raise InputTypeError(
            f"cannot read a {type(source).__name__} of several values; pass one array, or an xarray.Dataset"
        )
    try:
        values = np.asanyarray(source)
    except ValueError as error:
        raise InputError("the nested lists are ragged; give every row the same length") from error
    if values.dtype.kind == "O" and not all(isinstance(cell, str) for cell in values.flat):
        what = f"a {type(source).__name__}" if values.ndim == 0 else "an array of Python objects"
        raise InputTypeError(
            f"cannot read {what}; pass a NumPy, Dask, Zarr or xarray array of numbers, or a path or URL"
        )
    fortran = values.flags.f_contiguous and not values.flags.c_contiguous
    if isinstance(values, np.memmap) and isinstance(values.base, mmap.mmap) and values.mode != "c":
        path = os.fspath(values.filename or "")
        if _is_mapped_from(values, path):
            return flat_array(Location(absolute(path)), values.offset, values.shape, values.dtype, fortran)
    attrs = {}
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        if values.dtype.kind in "iu" and (unused := _unused_value(values)) is not None:
            values, attrs = values.filled(unused), {"_FillValue": unused}
        else:
            values = _nan_filled(values)
    return LazyArray(np.asarray(values), fortran_chunks(values.shape) if fortran else None, attrs=attrs)


def _is_mapped_from(values: np.memmap, path: str) -> bool:
    """Tell whether `path` still leads to the mapped file. Only Linux shows that another has replaced it."""
    with suppress(OSError), open("/proc/self/maps", "rb") as maps:
        for line in maps:
            start, stop = (int(end, 16) for end in line.split()[0].split(b"-"))
            if start <= values.ctypes.data < stop:
                return line.endswith(os.fsencode(f" {os.path.realpath(path)}\n"))
    return os.path.isfile(path)


def _unused_value(values: np.ma.MaskedArray) -> Any:
    """Find a value that no valid cell has, even as the float that it is compared as."""
    limits, valid = np.iinfo(values.dtype), values.compressed()
    for choice in (int(values.fill_value), limits.max, limits.min):
        if limits.min <= choice <= limits.max and not (valid == float(choice)).any():
            return values.dtype.type(choice)
    taken = np.unique(valid)
    before_gaps = taken[:-1][taken[:-1] + 1 != taken[1:]]
    return before_gaps[0] + 1 if before_gaps.size and values.itemsize < 8 else None


def _nan_filled(values: Any) -> np.ndarray:
    if values.dtype.kind not in "biufc":
        raise InputTypeError(f"a masked array of {values.dtype} has no NaN; fill its masked cells first")
    return np.ma.filled(values.astype(np.result_type(values.dtype, np.float32), copy=False), np.nan)


def dask_array(array: "Array") -> LazyArray:
    """Wrap a Dask array. One that is an untouched view of a stored array is read without its graph."""
    from dask.array.utils import meta_from_array

    if any(math.isnan(n) for n in array.shape):
        raise InputError("the Dask array has unknown chunk sizes; call its compute_chunk_sizes() first")
    chunks = tuple(max(int(n), 1) for n in array.chunksize)
    behind = dask_private.array_behind(array)
    if (variable := xarray_private.variable_behind(behind)) is not None:
        return lazy_variable(variable, chunks, array.name)
    if isinstance(behind, zarr.Array):
        return _bare(zarr_array(behind))
    if is_h5py(behind):
        from dsketch.sources.formats.hdf5 import from_h5py

        if (found := from_h5py(behind).variables.get(UNNAMED)) is not None:
            return _bare(found)
    if isinstance(meta := meta_from_array(array), np.ma.MaskedArray):
        array = array.map_blocks(_nan_filled, meta=_nan_filled(meta))
    return LazyArray(array, chunks, paths=_paths(locations_behind(array)), is_label=shows_labels(array))


def lazy_variable(variable: xr.Variable, chunks: Shape | None, dask_name: str | None = None) -> LazyArray:
    """Wrap the data that xarray has opened and not loaded. `dask_name` identifies it if nothing else does."""
    if (behind := xarray_private.whole_zarr_array(variable)) is not None:
        return _bare(zarr_array(behind))
    places, selection = locations_behind(variable), xarray_private.selection(variable)
    # Dask's name is the last resort because it differs between processes: each open file gets a random id.
    is_traced = selection is not None and places and all(type(place) is Location for place in places)
    reader = VariableReader(variable, (list(map(str, places)), selection) if is_traced else dask_name)
    return LazyArray(reader, chunks, paths=_paths(places), is_label=shows_labels(variable))


def _paths(places: list[Location]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(path for place in places for path in place.paths))


def _bare(array: LazyArray) -> LazyArray:
    return replace(array, dims=None, attrs={}, default_fill=None)


def with_declared_dtype(array: LazyArray, *, may_round: bool = False) -> LazyArray:
    """Make each chunk of a Dask array have the dtype that the array declares, which Dask never checks.

    A chunk is refused if the cast would change a value, unless `may_round` allows a float to be rounded.
    """
    if not dask.is_dask_collection(array.data) or array.dtype.kind in "OT":
        return array
    cast = partial(_as_declared, array.dtype, array.title, may_round)
    return replace(array, data=mapped(array.data, cast, array.dtype))


def _as_declared(dtype: np.dtype, title: str, may_round: bool, chunk: Any) -> np.ndarray:
    cells = _nan_filled(chunk) if np.ma.is_masked(chunk) else np.asarray(chunk)
    if cells.dtype == dtype:
        return cells
    kinds = cells.dtype.kind + dtype.kind
    if np.can_cast(cells.dtype, dtype, "same_kind") or set(kinds) <= set("biuf"):
        with np.errstate(all="ignore"):
            cast = cells.astype(dtype)
            restored = (cast.real if kinds[0] != "c" == kinds[1] else cast).astype(cells.dtype)
        is_same = ((cast == cells) & (restored == cells)) | ((cast != cast) & (cells != cells))
        if (may_round and dtype.kind in "fc") or is_same.all():
            return cast
    raise InputTypeError(
        f"{title} is a Dask array that declares {dtype}, but a chunk holds {cells.dtype} values that do not "
        "fit it; declare the true dtype where the array is made (dtype=, meta= or output_dtypes=)"
    )
