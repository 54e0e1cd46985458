"""Regions of a Dask array as delayed blocks that share one graph.

Slicing and rechunking would optimise the array's graph again for each region, and add tasks for each chunk.
"""

import bisect
import itertools
import uuid
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from dsketch.engine.grid import Region, Shape, extents


def delayed_regions(array: Any, regions: Sequence[Region]) -> list[Delayed]:
    name = f"dsketch-region-{uuid.uuid4().hex}"
    edges = [[0, *itertools.accumulate(sizes)] for sizes in array.chunks]
    tasks: dict[Any, Task] = {}
    needed = set()
    for number, region in enumerate(regions):
        targets, pieces = [], []
        for cuts in itertools.product(*map(_cuts, edges, region)):
            index, target, origin, whole = zip(*cuts, strict=True) if cuts else ((),) * 4
            key: Any = (array.name, *index)
            needed.add(key)
            if not all(whole):  # cut where the chunk lies, so that only the piece travels
                chunk, key = key, (f"{name}-cut", len(tasks))
                tasks[key] = Task(key, partial(_cut, origin), TaskRef(chunk))
            targets.append(target)
            pieces.append(TaskRef(key))
        join = partial(_joined, extents(region), array.dtype, targets)
        tasks[name, number] = Task((name, number), join, *pieces)
    upstream = array.__dask_optimize__(array.dask, sorted(needed)) if needed else {}
    graph = HighLevelGraph.from_collections(name, {**upstream, **tasks})
    return [Delayed((name, number), graph, layer=name) for number in range(len(regions))]


def _cuts(edges: list[int], side: slice) -> list[tuple[int, slice, slice, bool]]:
    """Each chunk that `side` meets: its index, the overlap in `side` and in the chunk, and if it is whole."""
    cuts = []
    for index in range(bisect.bisect_right(edges, side.start) - 1, bisect.bisect_left(edges, side.stop)):
        first, last = edges[index], edges[index + 1]
        low, high = max(side.start, first), min(side.stop, last)
        if low < high:
            target, origin = slice(low - side.start, high - side.start), slice(low - first, high - first)
            cuts.append((index, target, origin, high - low == last - first))
    return cuts


def _cut(origin: Region, chunk: Any) -> Any:
    return chunk[origin].copy()  # a view would keep the whole chunk in memory


def _joined(shape: Shape, dtype: np.dtype, targets: list[Region], *pieces: Any) -> Any:
    if len(pieces) == 1:
        return pieces[0]
    is_masked = any(isinstance(piece, np.ma.MaskedArray) for piece in pieces)
    out = (np.ma.empty if is_masked else np.empty)(shape, dtype)
    for target, piece in zip(targets, pieces, strict=True):
        out[target] = piece
    return out
