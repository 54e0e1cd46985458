"""Passes over a variable's tiles: workers read the source, code tiles and write them. Records come back."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dsketch.codec.cells import MaskOptions
from dsketch.codec.decode import checked_header
from dsketch.codec.encode import Encoded, Recipe, TileEncoder
from dsketch.codec.goals import Goal, encode_tile
from dsketch.compression.plan.tile_shape import source_block
from dsketch.compression.store.global_model import GlobalModel
from dsketch.compression.store.manifest import Tiling
from dsketch.compression.store.passes import gather_writes
from dsketch.compression.store.storage import Storage
from dsketch.engine import blas, buffers, random
from dsketch.engine.cached import cached_property
from dsketch.engine.concurrency import parallelism
from dsketch.engine.grid import Block, Grid, Region, Shape, block_bytes, extents
from dsketch.engine.memory import Footprint
from dsketch.engine.parts import LazyParts, Part, paired
from dsketch.engine.reduce import gather
from dsketch.engine.switch import check_running
from dsketch.errors import FormatError
from dsketch.sources.lazy import LazyArray

MEMORY_ADVICE = "rechunk the source, ask for smaller chunks=, or lower the Dask setting dsketch.block-size"

_WORK_PER_CELL = 64  # bytes: the normalised tile, its core, levels, contexts and the decoded copy
_LIGHT_WORK_PER_CELL = 24  # bytes, where nothing is searched for or quantised
_WORK_PER_TASK = 8 << 20  # bytes: the bases that a search tries, and its samples
_TASK_CELLS = 1 / 32  # for each byte of the block size: small tiles share a task up to 1 Mi cells
_TASKS_PER_THREAD = 4  # fewer leave threads idle at the end; more decode shared chunks more often


class Record(NamedTuple):
    """What a stored tile's header says, in the stored values' units."""

    size: int
    valid: int
    rmse: float
    max_error: float
    mae: float
    bias: float
    rel_error: float

    @classmethod
    def of(cls, tile: Encoded) -> "Record":
        return cls(len(tile.data), *(getattr(tile.header, name) for name in cls._fields[1:]))


@dataclass(frozen=True, eq=False)
class Tiles:
    """A source cut by `grid`, with its cells viewed as `dtype`. The grid may have a last axis of bytes."""

    array: LazyArray
    grid: Grid
    dtype: np.dtype
    masking: MaskOptions

    def cells(self, index: int) -> int:
        return math.prod(extents(self.grid.region(index)))

    @cached_property
    def _sharing(self) -> Shape:
        """The tiles along each axis that share source chunks, as far as one task can hold them."""
        tile, array = self.grid.block, self.array
        chunks = array.chunks and tuple(map(min, array.chunks, array.shape))
        box = source_block(tile[: array.ndim], chunks, array.dtype.itemsize) + tile[array.ndim :]
        return tuple(side // t for side, t in zip(box, tile, strict=True))

    @cached_property
    def _neighbours(self) -> Shape:
        """The tiles along each axis that one task may take: `_sharing`, grown if its tiles are small."""
        counts = list(self._sharing)
        for axis in reversed(range(len(counts))):  # long rows are the cheapest to read
            room = _TASK_CELLS * block_bytes() / (math.prod(counts) * math.prod(self.grid.block))
            counts[axis] = min(counts[axis] * max(1, int(room)), self.grid.counts[axis])
        return tuple(counts)

    def _box_numbers(self, indices: np.ndarray, box: Shape) -> np.ndarray:
        """Number the boxes of `box` tiles that hold the tiles at `indices`."""
        positions = np.unravel_index(indices, self.grid.counts)
        return np.ravel_multi_index([p // n for p, n in zip(positions, box, strict=True)], self.grid.counts)

    def shuffled(self, seed: int) -> list[int]:
        """List all tiles in random order, but those that share source chunks next to each other."""
        if len(self.grid) == 1:
            return [0]
        key, indices = random.derive(seed, "tile order"), np.arange(len(self.grid))
        boxes = self._box_numbers(indices, self._sharing)
        return np.lexsort([random.hashes(key, indices), random.hashes(key, boxes)]).tolist()

    def _groups(self, indices: Sequence[int]) -> Iterator[Sequence[int]]:
        """Give the tiles of each task. No result depends on this, so it may follow the number of threads."""
        if len(indices) == 1:
            yield indices
            return
        ordered, by_box = sorted(indices), dict[int, list[int]]()
        numbers = self._box_numbers(np.array(ordered, int), self._neighbours)
        for index, number in zip(ordered, numbers.tolist(), strict=True):
            by_box.setdefault(number, []).append(index)
        threads, left = parallelism(), len(indices)
        longest = max(1, left // (_TASKS_PER_THREAD * threads if threads > 1 else 1))
        worthwhile = int(_TASK_CELLS * block_bytes()) // math.prod(self.grid.block)
        shortest = max(1, worthwhile, longest // 4) if threads > 1 else longest
        for group in by_box.values():
            while group:  # tasks of large tiles shrink toward the end, so that all threads finish together
                most = min(longest, max(shortest, left // (2 * threads)))
                length = math.ceil(len(group) / math.ceil(len(group) / most))
                yield group[:length]
                group, left = group[length:], left - length

    def run(
        self,
        jobs: Mapping[int, Any],
        work: Callable[[np.ndarray, int, Any], Any],
        label: str,
        light: bool = False,
    ) -> dict[int, Any]:
        """Call `work(cells, index, job)` for each tile in `jobs`, where its data lies.

        A task reads the box around a few neighbouring tiles once, and is sent their jobs alone. Work that
        is `light` neither searches nor quantises.
        """
        groups = [{index: jobs[index] for index in group} for group in self._groups(list(jobs))]
        boxes = [_bounds(map(self.grid.region, group))[: self.array.ndim] for group in groups]
        largest = max(map(extents, boxes), key=math.prod, default=())
        coding = coding_bytes(math.prod(self.grid.block), self.dtype, light)
        footprint = Footprint(work=self.array.read_bytes(largest) + coding, advice=MEMORY_ADVICE)
        parts, label = paired(self.array.regions(boxes), groups), f"{label} {self.array.title}"
        if isinstance(work, TileWriter):
            task = partial(_write_group, self.grid, self.dtype, replace(work, storage=None))  # type: ignore[arg-type]
            found = gather_writes(work.storage, parts, task, label=label, footprint=footprint)
        else:
            task = partial(_work_on_group, self.grid, self.dtype, work)
            found = gather(parts, task, label=label, footprint=footprint)
        return {index: result for results in found for index, result in results.items()}


def coding_bytes(cells: int, dtype: np.dtype, light: bool = False) -> int:
    """Predict the peak memory of coding one tile."""
    if light:
        return (_LIGHT_WORK_PER_CELL + 3 * dtype.itemsize) * cells
    return (_WORK_PER_CELL + 3 * dtype.itemsize) * cells + _WORK_PER_TASK


def _bounds(regions: Iterable[Region]) -> Region:
    return tuple(
        slice(min(s.start for s in sides), max(s.stop for s in sides)) for sides in zip(*regions, strict=True)
    )


def _work_on_group(
    grid: Grid, dtype: np.dtype, work: Callable[..., Any], task: tuple[Block, dict]
) -> dict[int, Any]:
    (block, jobs), results = task, {}
    with blas.single_threaded():  # on products this small, more threads cost more CPU than they save
        for index, job in jobs.items():
            check_running()
            region = grid.region(index)
            inside: Any = tuple(
                slice(s.start - o, s.stop - o) for s, o in zip(region, block.offset, strict=False)
            )
            cells = (
                buffers.contiguous(block.data[(*inside, ...)])
                .reshape(-1)
                .view(dtype)
                .reshape(extents(region))
            )
            results[index] = work(cells, index, job)
    return results


@dataclass(frozen=True, eq=False)
class TileWriter:
    """Codes a tile and stores it. Its job is a goal, and a step to start from or None."""

    storage: Storage
    tiling: Tiling
    masking: MaskOptions
    recipe: Recipe
    model: GlobalModel | None = None

    def __call__(self, cells: np.ndarray, index: int, job: Any) -> Any:
        return Record.of(self.write(cells, index, *job))

    def write(self, cells: np.ndarray, index: int, goal: Goal, step: float | None = None) -> Encoded:
        grid = self.tiling.grid
        position = grid.position(index)
        prediction = None if self.model is None else self.model.predict(grid.region(index))
        encoder = TileEncoder(cells, self.masking, self.recipe, self.tiling.tag(position), prediction)
        encoded = encode_tile(encoder, goal, step)
        self.storage.put(self.tiling.key(position), encoded.data)
        return encoded


def _write_group(
    grid: Grid, dtype: np.dtype, writer: TileWriter, storage: Storage, task: tuple[Block, dict]
) -> dict[int, Any]:
    return _work_on_group(grid, dtype, replace(writer, storage=storage), task)


def _inspect(storage: Storage, tiling: Tiling, index: int) -> Record | str:
    position = tiling.grid.position(index)
    data = storage.get(tiling.key(position))
    if data is None:
        return "it is missing"
    try:
        shape = extents(tiling.grid.region(index))
        header, _ = checked_header(data, shape, np.dtype(tiling.dtype), tiling.tag(position))
    except FormatError as error:
        return str(error)
    return Record.of(Encoded(data, header))


def _numbered(index: int) -> Part:
    return Part.read(partial(int, index), f"tile {index}")


def inspect_tiles(storage: Storage, tiling: Tiling, label: str) -> list[Record | str]:
    """Return for each tile its record, or what is wrong with it. The source is not needed."""
    return gather(LazyParts(len(tiling.grid), _numbered), partial(_inspect, storage, tiling), label=label)
