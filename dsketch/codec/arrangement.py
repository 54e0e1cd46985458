"""Arrange a tile of any shape as the tall image that `wavefront` works on, and list the neighbours."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from dsketch.codec.lanes import LANES
from dsketch.codec.shear import ABSENT, SPARE, shear
from dsketch.codec.wavefront import Layout
from dsketch.engine import buffers
from dsketch.engine.grid import Shape

GAP = 2  # empty rows between planes: as far as a tap reaches
_SHORT_SIDE = 12  # an axis shorter than this goes before the others: a plane would be mostly border
_FOLDED_WIDTH = 28  # a single axis is cut into this many pieces, which are coded side by side

# Neighbours as (rows, columns), in the order in which stencils take them up.
_IN_PLANE = (
    (0, -1),
    (-1, -1),
    (-1, 1),
    (0, -2),
    (-2, 0),
    (-1, -2),
    (-2, 1),
    (-2, -1),
    (-2, 2),
    (-2, -2),
    (0, -3),
    (-2, 3),
)
_BEHIND = (
    (0, 0),
    (0, -1),
    (-1, -1),
    (0, 1),
    (1, 0),
    (-1, 1),
    (1, -1),
    (1, 1),
    (0, -2),
    (-2, 0),
    (0, 2),
    (2, 0),
)
_DOWN_A_COLUMN = tuple((-rows, 0) for rows in range(2, 14))
_NEAR = ((0, -1), (-1, 0), (-1, -1), (-1, 1), (0, -2), (-2, 0)), ((0, 0), (0, -1), (-1, 0), (0, 1), (1, 0))
# How many neighbours each stencil takes: in the plane, one plane back, two back, and one volume back.
STENCILS = ((5, 3, 0, 2), (8, 8, 3, 5), (12, 12, 8, 8))


@dataclass(frozen=True, eq=False)
class Arrangement:
    """How a tile becomes volumes, planes, rows and columns, and where the kernel finds its neighbours."""

    order: tuple[int, ...]
    sides: tuple[int, int, int, int]
    is_folded: bool
    rows: np.ndarray
    layout: Layout

    @property
    def diagonals(self) -> int:
        return 2 * int(self.rows[-1]) + self.sides[3]

    @property
    def groups(self) -> int:
        """About how many groups of 16 hold cells."""
        return 2 * len(self.rows) * -(-int(self.layout.sizes[1]) // LANES)

    def as_rows(self, values: np.ndarray) -> np.ndarray:
        if not self.is_folded:
            return np.ascontiguousarray(values.transpose(self.order)).reshape(-1, self.sides[3])
        height, width = self.sides[2:]
        padded = np.full(height * width, ABSENT, values.dtype)
        padded[: values.size] = values.transpose(self.order).ravel()
        return np.ascontiguousarray(padded.reshape(width, height).T)

    def as_tile(self, rows: np.ndarray, shape: Shape) -> np.ndarray:
        rows = rows.T.ravel()[: math.prod(shape)] if self.is_folded else rows
        turned = rows.reshape([shape[axis] for axis in self.order])
        return np.ascontiguousarray(turned.transpose(np.argsort(self.order)))

    def sheared(self, values: np.ndarray | None, skipped: np.ndarray | None, shape: Shape) -> np.ndarray:
        """Lay out the diagonals; without `values`, the cells that are to be read hold 0."""
        width, sizes = self.sides[3], self.layout.sizes
        if values is None and skipped is None and not self.is_folded:
            flat = np.empty(0, np.int32)
        else:
            values = np.zeros(shape, np.int32) if values is None else values
            flat = self.as_rows(
                values if skipped is None else np.where(skipped, np.int32(ABSENT), values)
            ).ravel()
        starts, tail = np.full(sizes[0], -1), np.zeros(2 * SPARE, np.int32)
        starts[self.rows] = np.arange(len(self.rows)) * width
        tail[max(SPARE - flat.size, 0) : SPARE] = flat[-SPARE:]
        cells = buffers.empty(sizes[3] + (self.diagonals + SPARE + 2) // 2 * 2 * sizes[2], np.int32)
        shear(flat, tail, starts, width, sizes, cells)
        return cells


@lru_cache(maxsize=16)
def arrange(shape: Shape, stencil: int) -> Arrangement:
    """Lay out a tile of `shape` for one of the `STENCILS`."""
    order = sorted(range(len(shape)), key=lambda axis: min(shape[axis], _SHORT_SIDE))
    sides = [1, 1, 1, 1, *(shape[axis] for axis in order)]
    height, width = sides[-2:]
    is_folded = height < 4  # then every other axis is as short
    if is_folded:
        width = min(_FOLDED_WIDTH, math.isqrt(math.prod(shape)) // 4 + 1)
        sides = [1, 1, -(-math.prod(shape) // width), width]
    elif width > 2 * math.prod(sides[:-1]):  # most of such a shear would be its two empty corners
        order[-2:], sides[-2:] = order[:-3:-1], sides[:-3:-1]
    volumes, planes, height, width = math.prod(sides[:-3]), *sides[-3:]
    plane, volume = height + GAP, (height + GAP) * (planes + 1)
    rows = np.add.outer(
        np.add.outer(np.arange(volumes) * volume, np.arange(planes) * plane), np.arange(height)
    )
    places = (width + 1) // 2
    stride = -(-(places + 2) // LANES) * LANES

    def offsets(neighbours: tuple, back: int = 0) -> list[list[int]]:
        return [[(2 * (y - back) + x) * stride + (odd + x >> 1) for y, x in neighbours] for odd in (0, 1)]

    counts = STENCILS[stencil]
    in_plane = _DOWN_A_COLUMN[: counts[0]] if is_folded else _IN_PLANE[: counts[0] + 2 * (planes == 1)]
    groups = [(0, in_plane)]
    for back, count, exists in zip(
        (plane, 2 * plane, volume), counts[1:], (planes > 1, planes > 2, volumes > 1), strict=True
    ):
        groups += [(back, ((0, 0), *_BEHIND[:count]))] if count and exists else []
    ends = np.cumsum([len(neighbours) for _, neighbours in groups])
    ring = 1 << int((2 * (plane if planes > 1 else GAP) + 4) * stride).bit_length()
    layout = Layout(
        np.array([rows.flat[-1] + 1, places, stride, 8 * stride, ring - 1], np.int64),
        np.hstack([offsets(_NEAR[0]), offsets(_NEAR[1], plane if planes > 1 else GAP)]).astype(np.int64),
        np.array([(-2 * back * stride, end) for (back, _), end in zip(groups, ends, strict=True)], np.int64),
        np.hstack([offsets(neighbours, back) for back, neighbours in groups]).astype(np.int64),
    )
    return Arrangement(
        tuple(order), (volumes, planes, height, width), is_folded, rows.ravel().astype(np.int64), layout
    )
