"""Copy a source once, where passes over its tiles would decode each of its chunks many times.

A small variable is held in memory. A large one whose tiles cut across its chunks, as time series do across
maps, goes through a temporary file whose chunks suit both. Rechunking by Dask would have to keep the whole
array on its workers between the passes.
"""

import logging
import math
import shutil
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import IO

import numpy as np

from dsketch.compression.plan.tile_shape import most_tile_cells, source_block
from dsketch.compression.store.tiles import MEMORY_ADVICE
from dsketch.engine import cluster, paths, relay
from dsketch.engine.display import format_bytes
from dsketch.engine.grid import Block, Grid, Region, Shape, extents
from dsketch.engine.memory import Footprint, temporary_folder
from dsketch.engine.parts import Part
from dsketch.engine.reduce import gather
from dsketch.errors import DSketchError, WriteError
from dsketch.sources.contents import Reader
from dsketch.sources.formats.chunks import assembled
from dsketch.sources.lazy import LazyArray

_log = logging.getLogger(__name__)

_MOST_DECODINGS = 2.5  # of each chunk in a pass; a copy costs about one decoding, and serves all passes
_WARNED_DECODINGS = 8  # beyond this, decoding takes several times as long as coding does
_DISK_SHARE = 0.8  # of the free space, so that the store and other programs still fit


class _Cells(Reader):
    """A stored variable's cells, held in memory but cut into the parts that the stored one would be."""

    def __init__(self, cells: np.ndarray) -> None:
        self.cells, self.shape, self.dtype = cells, cells.shape, cells.dtype

    def __getitem__(self, region: Region) -> np.ndarray:
        return np.asarray(self.cells[region])


def in_memory(array: LazyArray, cells: np.ndarray, part: Part) -> LazyArray:
    """Put `cells` in the place of the array's data, of which `part` is a part.

    The same parts give the same sums, to the last bit, and so the same store on every scheduler.
    """
    return replace(array, data=cells if part.load is None else _Cells(cells), paths=())


def is_in_memory(array: LazyArray) -> bool:
    return isinstance(array.data, np.ndarray | _Cells)


def is_decoded(array: LazyArray) -> bool:
    """Tell whether reading a few cells costs the decoding of whole chunks."""
    return array.chunks is not None and not isinstance(array.data, np.ndarray)


def loaded(array: LazyArray) -> LazyArray:
    """Read a whole variable into memory, by tasks that run in this process."""
    cells = np.empty(array.shape, array.dtype)

    def keep(found: Block) -> None:
        cells[found.region] = found.data

    return in_memory(array, cells, _read_all(array, array.block_shape(cells=most_tile_cells()), keep))


def _read_all(array: LazyArray, block: Shape, keep: Callable[[Block], None]) -> Part:
    """Pass every block to `keep`, and return the first part."""
    parts, footprint = array.blocks(block), Footprint(work=array.pass_bytes(block), advice=MEMORY_ADVICE)
    gather(parts, keep, label=f"reading {array.title}", footprint=footprint)
    return parts[0]


class _Staged(Reader):
    """Raw cells in a file, one chunk of `grid` after another. Edge chunks take the room of whole ones."""

    def __init__(self, file: IO[bytes], grid: Grid, dtype: np.dtype) -> None:
        self.shape, self.dtype, self._file, self._grid = grid.shape, dtype, file, grid
        self._seeking = threading.Lock()

    def _seek(self, position: Shape) -> None:
        number = int(np.ravel_multi_index(position, self._grid.counts))
        self._file.seek(number * math.prod(self._grid.block) * self.dtype.itemsize)

    def keep(self, block: Block) -> None:
        """Write a block that is made of whole chunks."""
        for inner in Grid(block.data.shape, self._grid.block):
            sides = zip(block.offset, inner, self._grid.block, strict=True)
            cells = np.ascontiguousarray(block.data[inner], self.dtype)
            with self._seeking:
                self._seek(tuple((offset + side.start) // n for offset, side, n in sides))
                self._file.write(cells.data)

    def _chunk(self, position: Shape) -> np.ndarray:
        cells = np.empty(extents(self._grid.region_at(position)), self.dtype)
        with self._seeking:
            self._seek(position)
            self._file.readinto(cells.data)  # type: ignore[attr-defined]
        return cells

    def read(self, region: Region) -> np.ndarray:
        return assembled(region, self._grid.block, self.dtype, self._chunk, 0)


@contextmanager
def staged(array: LazyArray, tile: Shape) -> Iterator[LazyArray]:
    """Give the array, or a copy on disk if tiles of about this shape cut across its chunks."""
    box = source_block(tile, array.chunks, array.dtype.itemsize)
    sides = zip(array.chunks or box, array.shape, box, strict=True)
    decodings = math.prod(max(1.0, min(chunk, n) / side) for chunk, n, side in sides)
    if not is_decoded(array) or decodings <= _MOST_DECODINGS:
        yield array
    elif obstacle := _obstacle(array):
        if decodings > _WARNED_DECODINGS:
            relay.warn(
                f"the tiles of {array.title} cut across the source's chunks {array.chunks}, so each chunk "
                f"is decoded about {decodings:.0f} times in a pass; rechunk the source first, or {obstacle}"
            )
        yield array
    else:
        _log.info("%s goes through a temporary file: its tiles cut across its chunks", array.title)
        slab = array.block_shape()
        chunk = tuple(map(min, slab, box))
        block = tuple(n if s == n else s // c * c for s, c, n in zip(slab, chunk, array.shape, strict=True))
        # The file has no name, so it goes even if the process is killed.
        with tempfile.TemporaryFile(dir=temporary_folder()) as file:
            copy = _Staged(file, Grid(array.shape, chunk), array.dtype)
            try:
                _read_all(array, block, copy.keep)
                file.flush()
            except OSError as error:
                if isinstance(error, DSketchError):
                    raise
                raise WriteError(
                    f"cannot write a temporary copy of {array.title} in {temporary_folder()}: "
                    f"{paths.reason(error)}; set Dask's temporary-directory to another folder"
                ) from error
            yield replace(array, data=copy, paths=())


def _obstacle(array: LazyArray) -> str | None:
    """Say what would allow a temporary copy, if none can be made."""
    if not cluster.in_this_process():
        return "run on local threads, which use a temporary file"
    size = array.size * array.dtype.itemsize
    if size > _DISK_SHARE * shutil.disk_usage(temporary_folder()).free:
        return f"set Dask's temporary-directory to a folder with room for {format_bytes(size)}"
    return None
