"""The expected magnitude of each level, from levels that are already coded.

Levels are seen as a 4-D array (a, b, c, d) and coded row by row along d. The expectation is a weighted
sum of *features*: earlier neighbours along each axis, the parent in the basis's band structure, and
running means. The encoder fits the weights. All earlier rows live in one padded int32 buffer, so a
feature is a few *taps*, each an offset into that buffer.
"""

from typing import NamedTuple

import numpy as np

from dsketch.codec.machine import pick, tight_part
from dsketch.codec.tables import FRACTION
from dsketch.engine import buffers
from dsketch.engine.jit import kernel

PAD = 4
WEIGHT_BITS = 8
LARGEST = (1 << 22) - 1  # magnitudes count as at most this

# Features 0 to 3 lie in the row itself: the last level, the one before, a running mean, the parent.
IN_ROW = 4
# Each of the axes c, b and a then has: last, beside the last, second last, running mean, parent, across.
_PER_AXIS = 6
_WIDE = IN_ROW + 3 * _PER_AXIS  # a wide window in this plane, the same in the last plane, around b's mean
FEATURES = _WIDE + 3
MOST_TAPS = 48


class Neighbourhood(NamedTuple):
    shape: np.ndarray  # (4,)
    parents: np.ndarray  # (4, longest side): an earlier index along each axis, or -1
    rows: np.ndarray  # magnitudes; running means along a, b and c; wide windows
    taps: np.ndarray  # (MOST_TAPS, 3): offset, feature, share of the feature's weight in quarters


def neighbourhood(shape: tuple[int, ...], parents: list[np.ndarray]) -> Neighbourhood:
    a, b, c, d = shape
    table = np.full((4, max(shape)), -1, np.int64)
    for axis, parent in enumerate(parents):
        table[axis, : len(parent)] = parent
    rows = buffers.empty((a * b * c + b * c + 2 * c + 1) * (d + 2 * PAD), np.int32)
    rows[a * b * c * (d + 2 * PAD) :] = 0  # the magnitudes before that are written before they are read
    return Neighbourhood(np.array(shape, np.int64), table, rows, np.zeros((MOST_TAPS, 3), np.int64))


@tight_part
def _tap(taps: np.ndarray, used: int, offset: int, feature: int, share: int) -> int:
    taps[used, 0], taps[used, 1], taps[used, 2] = offset, feature, share
    return used + 1


@tight_part
def _pair(taps: np.ndarray, used: int, first: int, second: int, feature: int) -> int:
    half = np.int64(2)
    return _tap(taps, _tap(taps, used, first, feature, half), second, feature, half)


@tight_part
def places(shape: np.ndarray, row: int) -> tuple[int, int, int, int, int, int]:
    """Give the row stride; where this row starts; where its means along a, b, c and its wide window start."""
    stride, volume, plane = shape[3] + 2 * PAD, shape[1] * shape[2], shape[2]
    means = shape[0] * volume * stride + PAD
    along_b = means + (volume + row % plane) * stride
    along_c = means + (volume + 2 * plane) * stride
    return (
        stride,
        row * stride + PAD,
        means + row % volume * stride,
        along_b,
        along_c,
        along_b + plane * stride,
    )


@tight_part
def list_taps(shape: np.ndarray, parents: np.ndarray, taps: np.ndarray, row: int) -> np.int64:
    """Fill `taps` for one row; gives their number."""
    stride, here, along_a, along_b, along_c, wide = places(shape, row)
    a, b, c = row // (shape[1] * shape[2]), row // shape[2] % shape[1], row % shape[2]
    up, down = stride * min(c, 1), stride * min(shape[2] - 1 - c, 1)
    used, whole, window = np.int64(0), np.int64(4), np.int64(_WIDE)  # each literal would compile a part anew
    for rank, index, step, mean in (
        (0, c, stride, along_c),
        (1, b, stride * shape[2], along_b),
        (2, a, stride * shape[2] * shape[1], along_a),
    ):
        if index == 0:
            continue
        first, last = IN_ROW + rank * _PER_AXIS, here - step
        used = _tap(taps, used, last, first, whole)
        used = _pair(taps, used, last - 1, last + 1, first + 1)
        used = _tap(taps, used, here - min(index, 2) * step, first + 2, whole)
        used = _tap(taps, used, mean, first + 3, whole)
        parent = parents[2 - rank, index]
        if parent >= 0:
            above = here - (index - parent) * step
            used = _pair(taps, used, above, above + (down if rank else 1), first + 4)
        if rank == 0:
            used = _pair(taps, used, last - 2, last + 2, first + 5)
            used = _tap(taps, used, wide - stride, window, whole)
        else:
            used = _pair(taps, used, last - up, last + down, first + 5)
        if rank == 1:
            used = _tap(taps, used, wide + stride * min(shape[2] - 1 - c, 3), _WIDE + 1, whole)
            used = _pair(taps, used, mean + 1, mean + down, _WIDE + 2)
    return used


@tight_part
def predict(
    rows: np.ndarray, taps: np.ndarray, used: int, weights: np.ndarray, outer: np.ndarray, near: np.ndarray
) -> None:
    """Fill `outer` with the weighted sum of the taps, and `near` with the in-row weights and their sum.

    The weights of the features that exist here are scaled to a total of 4 * 2^WEIGHT_BITS.
    """
    in_row, kept = weights[0] + weights[1] + weights[2] + weights[3], 0
    present = 4 * in_row
    for tap in range(used):
        weight = weights[taps[tap, 1]] * taps[tap, 2]
        if weight:
            present += weight
            taps[kept, 0], taps[kept, 1] = taps[tap, 0], weight
            kept += 1
    boost = (1 << WEIGHT_BITS + 18) // max(present, 1)
    for feature in range(IN_ROW):
        near[feature] = weights[feature] * boost >> 14
    near[IN_ROW] = in_row * boost >> 14
    for tap in range(kept, kept + 3):
        taps[tap, 0] = taps[tap, 1] = 0
    for i in range(outer.size):
        outer[i] = 0
    for tap in range(0, kept, 4):
        o0, o1 = np.uint64(taps[tap, 0]), np.uint64(taps[tap + 1, 0])
        o2, o3 = np.uint64(taps[tap + 2, 0]), np.uint64(taps[tap + 3, 0])
        w0, w1 = np.int32(taps[tap, 1] * boost >> 16), np.int32(taps[tap + 1, 1] * boost >> 16)
        w2, w3 = np.int32(taps[tap + 2, 1] * boost >> 16), np.int32(taps[tap + 3, 1] * boost >> 16)
        for i in range(outer.size):
            d = np.uint64(i)
            outer[d] += w0 * rows[o0 + d] + w1 * rows[o1 + d] + w2 * rows[o2 + d] + w3 * rows[o3 + d]


@kernel(inline="always")
def fixed_point(magnitude: int) -> int:
    return pick(magnitude < LARGEST, magnitude, LARGEST) << FRACTION


@kernel(inline="always")
def expectation(outer: int, weights: tuple, last: int, second: int, mean: int, parent: int) -> int:
    total = outer + weights[1] * second + weights[2] * mean + weights[3] * parent + weights[0] * last
    return total >> (WEIGHT_BITS + 2)


@kernel(inline="always")
def row_start(outer: np.ndarray, near: np.ndarray) -> int:
    """Return what stands in for the levels before a row's first: the value that the other rows suggest."""
    return min(outer[0] // max((4 << WEIGHT_BITS) - near[IN_ROW], 64), fixed_point(LARGEST))


@kernel(inline="always")
def running_mean(mean: int, value: int) -> int:
    return mean + ((value - mean) >> 3)


@tight_part
def _blend(rows: np.ndarray, mean: int, here: int, length: int, index: int, slowest: int) -> None:
    shift = 0
    while shift < slowest and 2 << shift <= index + 1:
        shift += 1
    m, h = np.uint64(mean - PAD), np.uint64(here - PAD)
    for i in range(length + 2 * PAD):
        d = np.uint64(i)
        rows[m + d] += np.int32(rows[h + d] - rows[m + d]) >> np.int32(shift)


@tight_part
def record(shape: np.ndarray, rows: np.ndarray, row: int, magnitudes: np.ndarray) -> None:
    """Enter a finished row of fixed-point magnitudes, and update the running means."""
    stride, here, along_a, along_b, along_c, wide = places(shape, row)
    length, c = shape[3], row % shape[2]
    h = np.uint64(here)
    for i in range(length):
        rows[h + np.uint64(i)] = magnitudes[i]
    for i in range(PAD):
        rows[here - 1 - i] = magnitudes[min(i + 1, length - 1)]
        rows[here + length + i] = magnitudes[max(length - 2 - i, 0)]
    if shape[0] > 1:
        _blend(rows, along_a, here, length, row // (shape[1] * shape[2]), 3)
    if shape[1] > 1:
        _blend(rows, along_b, here, length, row // shape[2] % shape[1], 3)
    _blend(rows, along_c, here, length, c, 3)
    w, before, first = np.uint64(wide), np.uint64(wide - stride), np.uint64(here - 3)
    keep = np.int32(3 if c else 0)
    for i in range(length):
        d = np.uint64(i)
        box = rows[h + d] >> 3
        for k in range(7):
            box += rows[first + d + np.uint64(k)] >> 3
        rows[w + d] = box + keep * ((rows[before + d] >> 2) - (box >> 2))
