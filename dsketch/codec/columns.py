"""Kernels that quantise and code a core a row at a time, 16 levels at once.

A level's expected magnitude comes from earlier rows and planes only, by the taps of `neighbours`, and the
trellis of `trellis` runs down each column. So nothing in a row waits for anything else in it. That costs a
few percent in size beside `rows`, and takes a third of the time.
"""

from typing import Any, NamedTuple

import numpy as np

from dsketch.codec import ans, neighbours, tables
from dsketch.codec.lanes import (
    LANES,
    as_floats,
    as_integers,
    as_like,
    lane_numbers,
    load,
    look_up,
    prefetch,
    store,
    total,
    where,
)
from dsketch.codec.machine import inlined, tight
from dsketch.codec.neighbours import FEATURES, PAD, WEIGHT_BITS, Neighbourhood
from dsketch.codec.tables import PRICE, STRIDE

WRITE, READ, SAMPLE = range(3)
FRACTION = 6  # magnitudes are fixed-point numbers, capped so that their weighted sum fits 32 bits
LARGEST = (1 << 16) - 1
COST_BITS = 8  # of the fixed-point costs
FIRST_COSTED_CLASS = 12  # costs are looked up by half octaves from this class on
# Beside the search's eight choices: the odd quantiser's zero beats its 3, or the whole group is zero.
_DROPPED, _EMPTY_GROUP = 1 << 8, 1 << 9
_AHEAD = 512  # numbers that are fetched early; the processor follows too few streams by itself
_FORBIDDEN = 1e6  # a cost that no path can afford, but small enough to add to in float32


class Context(NamedTuple):
    around: Neighbourhood  # its rows' length is a multiple of 16
    weights: np.ndarray
    first_row: np.ndarray  # the expected magnitudes of the first row, which has no neighbours
    expected: np.ndarray  # of the current row
    length: int  # of a row before padding


@inlined
def _predict(context: Context, row: int) -> int:
    """Fill `context.expected`. Gives the number of taps, whose offsets and features stay in `taps`."""
    (shape, parents, rows, taps), weights, first_row, expected, _ = context
    used, present, kept = neighbours.list_taps(shape, parents, taps, row), 0, 0
    for tap in range(used):
        present += weights[taps[tap, 1]] * taps[tap, 2]
    boost, offsets, shares = (1 << WEIGHT_BITS + 16) // max(present, 1), expected[-96:], expected[-48:]
    for tap in range(used):
        offsets[kept] = taps[tap, 0]
        shares[kept] = (weights[taps[tap, 1]] * taps[tap, 2] * boost + (1 << 15)) >> 16
        kept += shares[kept] != 0
    for at in range(0, shape[3], LANES):
        sums = lane_numbers() * 0
        for tap in range(kept):
            sums += load(rows, offsets[np.uint64(tap)] + at) * shares[np.uint64(tap)]
        store(expected, at, sums >> WEIGHT_BITS if kept else load(first_row, at))
    return used


@inlined
def _slowness(index: int) -> int:
    return 3 if index >= 7 else 2 if index >= 3 else min(index, 1)


@inlined
def _blend(rows: np.ndarray, mean: int, value: Any, shift: int) -> None:
    before = load(rows, mean)
    store(rows, mean, before + ((value - before) >> shift))


@inlined
def _record(context: Context, row: int, here: int) -> None:
    """Update the running means with the magnitudes of a finished row, which are at `here`."""
    shape, rows, length = context.around.shape, context.around.rows, context.length
    stride, _, along_a, along_b, along_c, wide = neighbours.places(shape, row)
    for i in range(PAD):
        rows[here - 1 - i] = rows[here + min(i + 1, length - 1)]
        rows[here + length + i] = rows[here + max(length - 2 - i, 0)]
    c = row % shape[2]
    slow_a, slow_b = _slowness(row // (shape[1] * shape[2])), _slowness(row // shape[2] % shape[1])
    for at in range(0, shape[3], LANES):
        value = load(rows, here + at)
        if shape[0] > 1:
            _blend(rows, along_a + at, value, slow_a)
        if shape[1] > 1:
            _blend(rows, along_b + at, value, slow_b)
        _blend(rows, along_c + at, value, _slowness(c))
        for offset in range(-3, 4):
            value += load(rows, here + at + offset)
        before = load(rows, wide - stride + at) if c else value >> 3
        store(rows, wide + at, before + (((value >> 3) - before) >> 2))


@inlined
def _next_state(state: Any, parity: Any) -> Any:
    return (state >> 1) ^ (5 * (state & 1)) ^ (2 * parity)


@inlined
def _split(values: Any, inverse: float) -> tuple[Any, Any]:
    """Give the whole and the fractional part of the magnitudes in steps."""
    sizes = abs(values) * inverse
    whole = as_integers(sizes)
    return whole, as_floats(sizes - as_like(whole, sizes))


@inlined
def _nearest(whole: Any, subset: Any) -> Any:
    """Give the level of a subset, which is the levels equal to it modulo 4, that is nearest. May be -1."""
    return whole - 1 + ((subset + 1 - whole) & 3)


@inlined
def _cost(whole: Any, part: Any, subset: int, small: Any, large: Any, slope: Any) -> Any:
    """Give the squared error plus the price of the bits, for the nearest level of a subset."""
    level = _nearest(whole, subset)
    miss = part - as_floats(level - whole)
    return miss * miss + where(level < 4, small, large + as_floats(level - whole) * slope)


@tight
def quantise(
    core: np.ndarray,
    inverse: float,
    context: Context,
    costs: np.ndarray,
    paths: np.ndarray,
    levels: np.ndarray,
) -> None:
    """Find the levels of least error plus bits, by Viterbi's search down each column.

    `core` is flat and has 16 spare numbers. `costs` has a row of 16 each for the odd quantiser's zero, the
    levels 1 to 4, and each further level. `levels` holds the search's choices until it is traced back.
    """
    shape, rows, expected, length = (
        context.around.shape,
        context.around.rows,
        context.expected,
        context.length,
    )
    width, count, unit = shape[3], shape[0] * shape[1] * shape[2], np.float32(PRICE / (1 << COST_BITS))
    first = np.int64(0)  # of the subsets; each literal would compile `_cost` anew
    for at in range(0, 8 * width, LANES):
        store(paths, at, _FORBIDDEN if at & 8 * LANES - 1 else 0.0)
    for row in range(count):
        _predict(context, row)
        here = row * (width + 2 * PAD) + PAD
        for at in range(0, width, LANES):
            prefetch(core, row * length + at + _AHEAD)
            inside, home = lane_numbers() < length - at, 8 * at
            whole, part = _split(where(inside, load(core, row * length + at), 0), inverse)
            size, mean = as_floats(whole) + part, where(inside, load(expected, at), 0)
            p0, p1, p2, p3 = (
                load(paths, home),
                load(paths, home + 16),
                load(paths, home + 32),
                load(paths, home + 48),
            )
            p4, p5, p6, p7 = (
                load(paths, home + 64),
                load(paths, home + 80),
                load(paths, home + 96),
                load(paths, home + 112),
            )
            # Where little is expected, a flag can call a group empty, and a lone level must pay for it.
            quiet = tables.class_of(total(min(mean, 1 << 20)) >> 2)
            worth = total(as_integers(min(max(size * size - 5 * PRICE, 0), 1000) * (1 << COST_BITS)))
            if (
                quiet < tables.QUIET_CLASSES
                and worth <= PRICE * (1 << COST_BITS) * (tables.QUIET_CLASSES - quiet) / 3
            ):
                store(rows, here + at, 0)
                store(levels, row * width + at, _EMPTY_GROUP)
                _store_paths(paths, home, p0, p2, p4, p6, p3, p1, p7, p5)
                continue
            rough = where(size > 1.1, min(whole + where(part > 0.5, 1, 0), LARGEST), 0)
            store(rows, here + at, rough << FRACTION)
            kind = min(
                max(ans.classes_of(mean << tables.FRACTION - FRACTION) - FIRST_COSTED_CLASS, 0) >> 1, 15
            )
            slope = as_floats(look_up(load(costs, 80), kind)) * unit
            large = as_floats(look_up(load(costs, 64), kind)) * unit + (min(size, 8) - part - 4) * slope
            m0 = _cost(whole, part, first, part * 0, large, slope)
            m1 = _cost(whole, part, first + 1, as_floats(look_up(load(costs, 16), kind)) * unit, large, slope)
            m2 = _cost(whole, part, first + 2, as_floats(look_up(load(costs, 32), kind)) * unit, large, slope)
            m3 = _cost(whole, part, first + 3, as_floats(look_up(load(costs, 48), kind)) * unit, large, slope)
            zero = size * size + as_floats(look_up(load(costs, 0), kind)) * unit
            dropped = (zero < m3) | (whole == 0)
            m3 = where(dropped, zero, m3)
            # Into each state by parity 0, or by parity 1 from the state beside it.
            q0, c0 = _better(p0 + m0, p4 + m2)
            q1, c1 = _better(p2 + m0, p6 + m2)
            q2, c2 = _better(p4 + m0, p0 + m2)
            q3, c3 = _better(p6 + m0, p2 + m2)
            q4, c4 = _better(p3 + m3, p7 + m1)
            q5, c5 = _better(p1 + m3, p5 + m1)
            q6, c6 = _better(p7 + m3, p3 + m1)
            q7, c7 = _better(p5 + m3, p1 + m1)
            choices = c0 | c1 << 1 | c2 << 2 | c3 << 3 | c4 << 4 | c5 << 5 | c6 << 6 | c7 << 7
            least = min(min(min(q0, q1), min(q2, q3)), min(min(q4, q5), min(q6, q7)))
            _store_paths(
                paths,
                home,
                q0 - least,
                q1 - least,
                q2 - least,
                q3 - least,
                q4 - least,
                q5 - least,
                q6 - least,
                q7 - least,
            )
            store(levels, row * width + at, choices | where(dropped, _DROPPED, 0))
        _record(context, row, here)
    _trace_back(core, inverse, context, paths, levels)


@inlined
def _better(even: Any, odd: Any) -> tuple[Any, Any]:
    return min(even, odd), where(odd < even, 1, 0)


@inlined
def _store_paths(
    paths: np.ndarray, home: int, a: Any, b: Any, c: Any, d: Any, e: Any, f: Any, g: Any, h: Any
) -> None:
    for state, cost in enumerate((a, b, c, d, e, f, g, h)):
        store(paths, home + state * LANES, cost)


@inlined
def _trace_back(
    core: np.ndarray, inverse: float, context: Context, paths: np.ndarray, levels: np.ndarray
) -> None:
    shape, states, length = context.around.shape, context.expected, context.length
    width = shape[3]
    for at in range(0, width, LANES):
        state, least = lane_numbers() * 0, load(paths, 8 * at)
        for other in range(1, 8):
            cost = load(paths, 8 * at + other * LANES)
            state, least = where(cost < least, other, state), min(cost, least)
        store(states, at, state)
    for row in range(shape[0] * shape[1] * shape[2] - 1, -1, -1):
        for at in range(0, width, LANES):
            prefetch(levels, row * width + at - _AHEAD)
            prefetch(core, row * length + at - _AHEAD)
            state, choices = load(states, at), load(levels, row * width + at)
            parity, odd = (choices >> state) & 1, state >> 2
            store(states, at, ((state ^ (5 * odd) ^ (2 * parity)) << 1) | odd)
            inside = lane_numbers() < length - at
            value = where(inside, load(core, row * length + at), 0)
            level = _nearest(_split(value, inverse)[0], 2 * parity - odd)
            is_zero = (choices == _EMPTY_GROUP) | ((choices >= _DROPPED) & (odd > parity))
            level = where(is_zero, 0, level)
            store(levels, row * width + at, where(inside, where(value < 0, 0 - level, level), 0))


@tight
def code(
    levels: np.ndarray,
    context: Context,
    states: np.ndarray,
    row_of_numbers: ans.Row,
    probabilities: tables.Tables,
    source: ans.Stream | None,
    sink: ans.Stream | None,
    job: np.ndarray,
    samples: np.ndarray,
) -> int:
    """Write, read or sample padded `levels`. `job` is (what to do, whether a trellis made them, a stride).

    Without the trellis, the levels are any integers, and each counts as an index of the even quantiser.
    Sampling takes every so many groups, and gives their number.
    """
    shape, rows, taps = context.around.shape, context.around.rows, context.around.taps
    numbers, offsets, shifts, flags, _, _ = row_of_numbers
    action, dependent, width, expected = (
        job[0] if source is None else READ,
        job[1],
        shape[3],
        context.expected,
    )
    taken, due = 0, job[2] // 2
    first = np.int64(0)  # for a literal 0, Numba would compile the coders of a row a second time
    for row in range(shape[0] * shape[1] * shape[2]):
        used = _predict(context, row) if action != SAMPLE or due < width // LANES else 0
        for at in range(0, 0 if action == SAMPLE else width, LANES):
            inside, mean = lane_numbers() < context.length - at, load(expected, at)
            kind = ans.classes_of(mean << tables.FRACTION - FRACTION)
            store(offsets, at, where(inside, (2 * kind + (load(states, at) & 1)) * STRIDE, ans.NO_TABLE))
            store(shifts, at, max((kind - tables.FIRST_SHIFTED + 4) >> 2, 0) + 1)
            quiet = tables.class_of(total(where(inside, min(mean, 1 << 20), 0)) >> 2)
            flags[at // LANES] = (
                (tables.FLAG_TABLE + quiet) * STRIDE if quiet < tables.QUIET_CLASSES else ans.NO_TABLE
            )
        if source is not None:
            ans.read_row(row_of_numbers, first, width // LANES, probabilities, source)
        here = row * (width + 2 * PAD) + PAD
        for at in range(0, width, LANES):
            state = load(states, at)
            if source is not None:
                number = load(numbers, at)
                index = (number + 1) >> 1
                size = where(index > 0, (index << dependent) - (state & 1), 0)
                store(levels, row * width + at, where((number & 1) == 0, 0 - size, size))
            else:
                level = load(levels, row * width + at)
                size = abs(level)
                index = (size + (state & 1)) >> dependent
                store(numbers, at, where(level > 0, 2 * index - 1, 2 * index))
            store(states, at, _next_state(state, index & dependent))
            store(rows, here + at, min(max(size << 1 - dependent, 0), LARGEST) << FRACTION)
        if sink is not None and action == WRITE:
            ans.write_row(row_of_numbers, first, width // LANES, probabilities, sink)
        while action == SAMPLE and due < width // LANES and taken < samples.shape[0]:
            sample, at = taken * (FEATURES + 1) * LANES, due * LANES
            for feature in range(FEATURES):
                store(samples, sample + feature * LANES, -1)
            for tap in range(used):
                to = sample + taps[tap, 1] * LANES
                store(
                    samples,
                    to,
                    max(load(samples, to), 0) + (load(rows, taps[tap, 0] + at) * taps[tap, 2] >> 2),
                )
            store(
                samples,
                sample + FEATURES * LANES,
                where(lane_numbers() < context.length - at, load(rows, here + at), -1),
            )
            taken, due = taken + 1, due + job[2]
        due -= width // LANES
        _record(context, row, here)
    return taken


@tight
def dequantise(levels: np.ndarray, length: int, step: float, shifts: np.ndarray, out: np.ndarray) -> None:
    """Give each level's value, shifted to its centroid. `out` is flat and has 16 spare numbers."""
    width = -(-length // LANES) * LANES
    for row in range(levels.size // width):
        for at in range(0, width, LANES):
            level = load(levels, row * width + at)
            shift = look_up(load(shifts, 0), min(max(level, -4), 4) + 4)
            like = load(out, row * length + at)
            store(out, row * length + at, (as_like(level, like) + as_like(shift, like) * (1 / 128)) * step)
