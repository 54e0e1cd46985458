"""Which reader a table source goes to."""

import os
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import dask
import numpy as np
import pandas as pd
import pyarrow as pa

from dsketch.engine.paths import PathLike, StorageOptions, redact
from dsketch.errors import InputError, InputTypeError
from dsketch.sources.lazy import LazyArray
from dsketch.sources.table_base import Source, TableOptions, listing
from dsketch.sources.table_files import find_files, is_zarr
from dsketch.sources.table_frames import ArraySource, DaskFrameSource, FrameSource, piece_rows
from dsketch.sources.table_parquet import ParquetSource
from dsketch.sources.table_text import TextSource


def open_source(
    source: Any, options: TableOptions, variable: str | None, storage_options: StorageOptions
) -> Source:
    paths = source if isinstance(source, list | tuple) else [source]
    if paths and all(isinstance(path, str | os.PathLike) for path in paths):
        found = _from_paths(paths, options, variable, storage_options)
    else:
        found = _from_object(source, variable)
    if not found.names:
        raise InputError(f"{found.title} has no columns")
    return found


def _from_paths(
    paths: Sequence[PathLike], options: TableOptions, variable: str | None, storage_options: StorageOptions
) -> Source:
    title = redact(os.fspath(paths[0]))
    if len(paths) == 1 and is_zarr(paths[0], storage_options):
        return _from_store(paths[0], variable, storage_options)
    files = [(file, file.format()) for file in find_files(paths, storage_options)]
    title += f" and {len(paths) - 1} more" if len(paths) > 1 else ""
    families = {
        kind if kind in ("parquet", "array") else "text": file for file, kind in files if file.size != 0
    }
    if len(families) > 1:
        examples = " and ".join(f"{file.title} is {family}" for family, file in families.items())
        raise InputError(f"the files of one table must have one format, but {examples}")
    if "array" in families:
        if len(files) > 1:
            raise InputError(
                f"{title} names {len(files)} array files; join them first, as with dask.array.concatenate"
            )
        return _from_store(files[0][0].path if files[0][0].local else paths[0], variable, storage_options)
    if variable is not None:
        raise InputError(f"{title} has columns, not variables; leave out variable={variable!r}")
    if "parquet" in families:
        return ParquetSource([file for file, kind in files if kind == "parquet"], title)
    return TextSource(files, options, title)


def _from_store(path: PathLike, variable: str | None, storage_options: StorageOptions) -> Source:
    return ArraySource(_as_array(path, variable, storage_options), redact(os.fspath(path)))


def _as_array(source: Any, variable: str | None, storage_options: StorageOptions = None) -> LazyArray:
    from dsketch.sources.arrays import as_array  # xarray and Zarr take a second to import

    return as_array(source, variable=variable, storage_options=storage_options)


def _from_object(source: Any, variable: str | None) -> Source:
    if "xarray" in sys.modules and isinstance(source, sys.modules["xarray"].Dataset):
        return _from_dataset(source, variable)
    if isinstance(source, pd.Series | pd.DataFrame):
        return FrameSource(pd.DataFrame(source))
    if dask.is_dask_collection(source) and hasattr(source, "divisions"):
        return DaskFrameSource(source.to_frame() if source.ndim == 1 else source)
    if isinstance(source, pa.Array | pa.ChunkedArray):
        return FrameSource(pa.table([source], names=["0"]))
    if hasattr(source, "__arrow_c_stream__"):
        return FrameSource(source if isinstance(source, pa.Table) else pa.table(source))
    if isinstance(source, Mapping | list | tuple):
        return _from_plain(source)
    if isinstance(source, np.ndarray):
        if (source.ndim == 1 and source.dtype.names) or (
            source.ndim in (1, 2) and source.dtype.kind in "OUST"
        ):
            return FrameSource(pd.DataFrame(source), "the array")
        return ArraySource(LazyArray(source.view(np.ndarray) if isinstance(source, np.matrix) else source))
    if hasattr(source, "toarray"):
        raise InputTypeError("a table must be dense; pass the sparse matrix's .toarray()")
    if not any(hasattr(source, name) for name in ("shape", "__array__", "arrays")):
        raise InputTypeError(
            f"expected a table (a path, a frame or a 2-D array), not {type(source).__name__}"
        )
    return ArraySource(_as_array(source, variable))


def _from_plain(source: Mapping[Any, Any] | Sequence[Any]) -> Source:
    """A dict of columns, or a list of rows. Objects keep their types, so that no integer becomes a float."""
    if not isinstance(source, Mapping):
        if not source:
            raise InputError("the table is an empty list")
        if any(hasattr(row, "ndim") and row.ndim > 1 for row in source[:1]):
            raise InputTypeError("expected one table, not a list of them; concatenate them first")
        if len({len(row) if hasattr(row, "__len__") else None for row in source}) > 1:
            raise InputError("the rows of the table differ in length")
    try:
        return FrameSource(pd.DataFrame(source if isinstance(source, Mapping) else list(source)))
    except (ValueError, TypeError) as error:
        raise InputError(f"cannot make a table of this {type(source).__name__}: {error}") from error


def _from_dataset(dataset: Any, variable: str | None) -> Source:
    """Variables on the same dimensions are columns, with a row for each cell. One matrix is itself the table."""
    variables = list(dataset.data_vars.values())
    if variable is not None or len(variables) < 2:
        return ArraySource(_as_array(dataset, variable))
    if len({frozenset(array.dims) for array in variables}) > 1 or not variables[0].dims:
        names = listing([str(array.name) for array in variables])
        raise InputError(
            f"the variables {names} lie on different dimensions; select those that are columns, or one with variable="
        )
    dims = variables[0].dims
    columns = dataset.drop_vars(list(dataset.coords)).transpose(*dims, ...)
    if columns.nbytes <= 2**25 and not columns.chunks:
        return FrameSource(
            pd.DataFrame({name: array.values.ravel() for name, array in columns.items()}), "the dataset"
        )
    rows = max(1, piece_rows(len(variables)) * variables[0].shape[0] // max(1, variables[0].size))
    columns = columns.chunk({dim: rows if dim == dims[0] else -1 for dim in dims})
    return DaskFrameSource(columns.to_dask_dataframe(dim_order=dims)[list(columns.data_vars)])
