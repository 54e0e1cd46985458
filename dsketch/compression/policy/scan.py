"""The survey's kernel: each slice's moments, and the outermost values, in one sweep over a block."""

import math
from typing import Any

import numpy as np

from dsketch.engine.jit import kernel, part

COUNT, MEAN, STD, LOW, HIGH, MEAN_ABS, ZEROS = range(7)  # the columns of a table of moments
FULL = (1.0, 100.0)  # where shares and percentages end; rounding often leaves a few cells just beyond

_RUN = 2048  # cells that are summed at once, while they lie in the first-level cache
_NO_BITS = 2**63 - 1  # all bits of a float64 but its sign, which is above the ordinal of every number
SCRATCH = _RUN + ZEROS + 1  # numbers: a run, and its row of moments


@part(fastmath=False)
def _pool(into: np.ndarray, other: np.ndarray) -> None:
    """Add one row of moments to another, without overflow from 1e-300 to 1e300."""
    if other[COUNT] == 0:
        return
    if into[COUNT] == 0:
        for column in range(ZEROS + 1):
            into[column] = other[column]
        return
    count = into[COUNT] + other[COUNT]
    mine, theirs = into[COUNT] / count, other[COUNT] / count
    half_gap = other[MEAN] / 2 - into[MEAN] / 2
    within = math.hypot(into[STD] * math.sqrt(mine), other[STD] * math.sqrt(theirs))
    into[STD] = math.hypot(within, half_gap * (2 * math.sqrt(mine * theirs)))
    into[MEAN] = into[MEAN] + half_gap * theirs + half_gap * theirs
    into[MEAN_ABS] += (other[MEAN_ABS] - into[MEAN_ABS]) * theirs
    into[LOW], into[HIGH] = min(into[LOW], other[LOW]), max(into[HIGH], other[HIGH])
    into[COUNT], into[ZEROS] = count, into[ZEROS] + other[ZEROS]


@kernel
def pool_rows(into: np.ndarray, places: np.ndarray, rows: np.ndarray) -> None:
    """Add each of `rows` to the row of `into` that `places` names."""
    for row in range(len(rows)):
        _pool(into[places[row]], rows[row])


@part(fastmath=False)
def _moved(value: float, inverse: float, shift: float) -> float:
    return value * inverse - shift  # apart from the sums, so that they cannot be reordered past it


@part(fastmath=False)
def _ordinal(value: float) -> Any:
    """Return an integer in the order of the floats.

    The least of many vectorises, which that of floats does not.
    """
    bits = np.float64(value).view(np.int64)
    return bits ^ ((bits >> 63) & _NO_BITS)


@part(fastmath=False)
def _from_ordinal(ordinal: int) -> Any:
    return np.int64(ordinal ^ ((ordinal >> 63) & _NO_BITS)).view(np.float64) + 0.0


@part(fastmath=False)
def _gather(cells: np.ndarray, limits: tuple[float, ...], values: np.ndarray) -> int:
    """Copy a run of cells to `values` as float64, the valid ones first, and count those."""
    low, high, fill, other_fill = limits[:4]
    count = 0
    for i in range(len(cells)):
        value = values[i] = np.float64(cells[i])
        count += (value >= low) & (value <= high) & (value != fill) & (value != other_fill)
    if 0 < count < len(cells):
        place = np.uint64(0)
        for i in range(len(cells)):
            value = values[place] = values[i]
            place += np.uint64((value >= low) & (value <= high) & (value != fill) & (value != other_fill))
    return count


@part(fastmath=False)
def _next_lowest(values: np.ndarray, sign: float, last: float) -> tuple[float, int]:
    """Find the least of `sign * values` above `last`, or infinity; and count those that equal `last`."""
    least, count, limit = _ordinal(math.inf), 0, _ordinal(last + 0.0)
    for i in range(len(values)):
        ordinal = _ordinal(sign * values[i] + 0.0)  # the sum turns -0 into 0
        least = min(least, ordinal if ordinal > limit else _NO_BITS)
        count += ordinal == limit
    return _from_ordinal(least), count


@part(fastmath=False)
def _note_lowest(
    values: np.ndarray, sign: float, value: float, lowest: np.ndarray, counts: np.ndarray
) -> None:
    """Keep the least distinct values of `sign * values` in order, with their counts. `value` is the least."""
    while value <= lowest[-1] and value < math.inf:
        following, count = _next_lowest(values, sign, value)
        place = 0
        while lowest[place] < value:
            place += 1
        if lowest[place] != value:
            for later in range(len(lowest) - 1, place, -1):
                lowest[later], counts[later] = lowest[later - 1], counts[later - 1]
            lowest[place], counts[place] = value, 0
        counts[place] += count
        value = following


@part(fastmath={"reassoc"})
def _summarise(values: np.ndarray, origin: float, zero: float, row: np.ndarray, tallies: np.ndarray) -> None:
    """Write the moments of finite values to `row`, and count the special ones in `tallies`."""
    least, greatest, count = _ordinal(math.inf), _ordinal(-math.inf), len(values)
    zeros = ones = hundreds = fractions = 0
    for i in range(count):
        value = values[i]
        least, greatest = min(least, _ordinal(value)), max(greatest, _ordinal(value))
        zeros += value == zero
        ones += value == FULL[0]
        hundreds += value == FULL[1]
        fractions += value != np.floor(value)
    low, high = _from_ordinal(least), _from_ordinal(greatest)
    unit = math.ldexp(1.0, max(math.frexp(max(high, -low))[1] - 1, -1000))
    inverse = 1 / unit
    shift, start = _moved(values[0], inverse, 0.0), _moved(origin, inverse, 0.0)
    first = second = size = 0.0
    for i in range(count):
        moved = _moved(values[i], inverse, shift)
        first += moved
        second += moved * moved
        size += abs(_moved(values[i], inverse, start))
    first, second = first / count, second / count
    row[COUNT], row[LOW], row[HIGH], row[ZEROS] = count, low, high, zeros
    row[MEAN] = _moved(shift + first, unit, 0.0)
    row[STD] = _moved(math.sqrt(max(second - first * first, 0.0)), unit, 0.0)
    row[MEAN_ABS] = _moved(size / count, unit, 0.0)
    tallies[0] += ones
    tallies[1] += hundreds
    tallies[2] += fractions


@kernel
def scan(
    rows: np.ndarray,
    limits: tuple[float, ...],
    table: np.ndarray,
    ends: np.ndarray,
    counts: np.ndarray,
    tallies: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Survey the valid cells of each slice `rows[:, k]`.

    `limits` has the lowest and highest valid value, two fill values, the origin and the stored zero.
    """
    values, run = scratch[:_RUN], scratch[_RUN:]
    for outer in range(rows.shape[0]):
        for row in range(rows.shape[1]):
            for start in range(0, rows.shape[2], _RUN):
                valid = values[: _gather(rows[outer, row, start : start + _RUN], limits, values)]
                if len(valid) > 0:
                    _summarise(valid, limits[4], limits[5], run, tallies)
                    _pool(table[row], run)
                    _note_lowest(valid, 1.0, run[LOW], ends[0], counts[0])
                    _note_lowest(valid, -1.0, -run[HIGH], ends[1], counts[1])
