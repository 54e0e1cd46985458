"""Move a tile's rows to the diagonals that `wavefront` works on, and back.

Cell (row, x) of the tall image lies on the diagonal 2 row + x, at the place x // 2. Sixteen vectors are
blended into one, which is several times faster than moving single numbers.
"""

import numpy as np

from dsketch.codec.lanes import LANES, lane_numbers, load, look_up, prefetch, store, where
from dsketch.codec.machine import tight

ABSENT = -(1 << 31)
SPARE = 2 * LANES  # diagonals after the last, and numbers after the last row
_HALF = LANES // 2
_AHEAD = 6  # rows; the processor does not foresee these loads by itself


@tight
def shear(
    cells: np.ndarray, tail: np.ndarray, starts: np.ndarray, width: int, sizes: np.ndarray, out: np.ndarray
) -> None:
    """Lay flat `cells` out as diagonals, with `ABSENT` between them; without any, lay out zeros.

    `starts` has where each row of the tall image starts in `cells`, or -1. `tail` has the last `SPARE` cells
    and as many spare numbers, so that no load leaves an array.
    """
    stride, lanes, edge = sizes[2], lane_numbers(), cells.size - SPARE
    for at in range(0, out.size, 2 * stride):
        top = (at - sizes[3]) // (2 * stride)
        for place in range(0, stride, LANES):
            low = high = lanes * 0 + ABSENT  # pairs of neighbours in a row, for the lanes 0 to 7 and 8 to 15
            row = top - place  # of lane 0; each further lane is a row higher
            first = starts[row - LANES + 1] if LANES - 1 <= row < starts.size else -1
            is_plain = first >= 0 and starts[row] == first + (LANES - 1) * width
            if is_plain and edge == -SPARE:
                low = high = lanes * 0
            elif is_plain and starts[row] + 2 * place < edge:
                prefetch(cells, first + (LANES + _AHEAD) * width + 2 * place)
                prefetch(cells, first + (LANES + _AHEAD) * width + 2 * place + LANES)
                for lane in range(_HALF):
                    start = first + (LANES - 1 - lane) * width + 2 * place
                    low = where(lanes >> 1 == lane, load(cells, start), low)
                    high = where(lanes >> 1 == lane, load(cells, start - _HALF * width + LANES), high)
            else:
                for lane in range(
                    max(row - starts.size + 1, 0), min(row + 1, LANES, (width + 1) // 2 - place)
                ):
                    if starts[row - lane] >= 0:
                        start = starts[row - lane] + 2 * place + (lane & _HALF) * 2
                        found = lanes * 0
                        if edge != -SPARE:
                            found = load(cells, start) if start < edge else load(tail, start - edge)
                        low = where(lanes >> 1 == lane, found, low)
                        high = where(lanes >> 1 == lane - _HALF, found, high)
            for odd in range(2):
                picks = (2 * lanes + odd) & (LANES - 1)
                found = where(lanes < _HALF, look_up(low, picks), look_up(high, picks))
                store(out, at + odd * stride + place, where(2 * (lanes + place) + odd < width, found, ABSENT))


@tight
def unshear(diagonals: np.ndarray, rows: np.ndarray, width: int, sizes: np.ndarray, out: np.ndarray) -> None:
    """Undo `shear` for the `rows` that hold cells, with 0 for absent ones."""
    stride, lanes = sizes[2], lane_numbers()
    for number in range(rows.size):
        for place in range(0, (width + 1) // 2, LANES):
            at = sizes[3] + 2 * (rows[number] + place) * stride + place
            even, odd = load(diagonals, at), load(diagonals, at + stride)
            prefetch(diagonals, at + 2 * (LANES + _AHEAD) * stride)
            prefetch(diagonals, at + (2 * (LANES + _AHEAD) + 1) * stride)
            for lane in range(1, LANES):
                even = where(lanes == lane, load(diagonals, at + 2 * lane * stride), even)
                odd = where(lanes == lane, load(diagonals, at + (2 * lane + 1) * stride), odd)
            for half in range(2):
                picks = (lanes >> 1) + half * _HALF
                found = where(lanes & 1 == 0, look_up(even, picks), look_up(odd, picks))
                store(out, number * width + 2 * place + half * LANES, where(found == ABSENT, 0, found))
