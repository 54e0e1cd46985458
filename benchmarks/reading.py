"""Reading inputs, beside Dask and xarray. `python benchmarks/reading.py [zarr] [files] [start]`."""

import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from harness import show, timed
from large_case import large_case

from dsketch.engine.grid import Block
from dsketch.engine.reduce import reduce
from dsketch.sources.arrays import as_array

HEADER = ["input", "dsketch (s)", "peer", "peer (s)", "peer / dsketch"]


def block_sum(block: Block) -> float:
    return float(block.data.sum())


def total(source: Any) -> float:
    return reduce(as_array(source).blocks(), block_sum, float.__add__, label="sum")


def row(name: str, path: Path, peer: str, lazy: Callable[[], Any]) -> list[str]:
    ours, theirs = timed(partial(total, path), 2), timed(lambda: float(lazy().sum().compute()), 2)
    assert np.isclose(ours.value, theirs.value, rtol=1e-3, atol=10)
    return [
        name,
        f"{ours.seconds:.2f}",
        peer,
        f"{theirs.seconds:.2f}",
        f"{theirs.seconds / ours.seconds:.1f}",
    ]


def large_zarr() -> None:
    path = large_case()
    rows = [row("Zarr, 2 GiB, Zstandard", path, "from_zarr", partial(da.from_zarr, str(path)))]
    show("Sum of the large case", HEADER, rows)


def files() -> None:
    """The peers get chunks of 32 MiB that follow the storage."""
    values = zarr.open_array(large_case(), mode="r")[:256]
    field, slabs = xr.DataArray(values, dims=("t", "y", "x"), name="v"), (32, 512, 512)
    with tempfile.TemporaryDirectory() as name:
        npy, classic, deflated, sharded = (Path(name, n) for n in ("a.npy", "3.nc", "4.nc", "a.zarr"))
        np.save(npy, values)
        field.to_netcdf(classic, format="NETCDF3_64BIT")
        field.to_netcdf(deflated, encoding={"v": {"zlib": True, "complevel": 1, "chunksizes": (1, 512, 512)}})
        zarr.create_array(sharded, data=values, chunks=(32, 32, 32), shards=(128, 256, 256))
        rows = [
            row(".npy", npy, "Dask, memory map", lambda: mapped(npy, slabs)),
            row("NetCDF 3", classic, "xarray", partial(xr.open_dataarray, classic, chunks={"t": 32})),
            row("NetCDF 4, zlib", deflated, "xarray", partial(xr.open_dataarray, deflated, chunks={"t": 32})),
            row(
                "Zarr shards",
                sharded,
                "from_zarr",
                partial(da.from_zarr, str(sharded), chunks=(128, 256, 256)),
            ),
        ]
    show("Sum of 256 MiB", HEADER, rows)


def mapped(path: Path, chunks: tuple[int, ...]) -> Any:
    """Dask copies a memory map that it is given whole, so it gets the slabs one by one."""
    cells = np.load(path, mmap_mode="r")
    meta = np.empty((0,) * cells.ndim, cells.dtype)

    def slab(block_info: Any = None) -> np.ndarray:
        return cells[tuple(slice(*ends) for ends in block_info[None]["array-location"])]

    return da.map_blocks(slab, chunks=da.core.normalize_chunks(chunks, cells.shape), meta=meta, name="slab")


class FirstBlock(Exception):
    pass


def stop(block: Block) -> None:
    raise FirstBlock


def start() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as path:
        layout: Any = {"shape": (6400, 6400, 640), "chunks": (64, 64, 64), "dimension_names": ("t", "y", "x")}
        zarr.open_group(path).create_array("v", dtype="f4", **layout)
        sources = {
            "path": lambda: path,
            "dask.array.from_zarr": lambda: da.from_zarr(f"{path}/v"),
            "xarray.open_zarr": lambda: xr.open_zarr(path, consolidated=False),
        }
        for name, source in sources.items():
            began = time.perf_counter()
            try:
                reduce(as_array(source()).blocks(), stop, max, label="start")
            except FirstBlock:
                rows.append([name, f"{time.perf_counter() - began:.2f}"])
    show("Time to the first block of 100,000 chunks", ["given as", "seconds"], rows)


if __name__ == "__main__":
    sections = {"zarr": large_zarr, "files": files, "start": start}
    for section in sys.argv[1:] or sections:
        sections[section]()
