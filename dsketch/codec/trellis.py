"""Trellis-coded quantisation of one row, for the least error plus bits.

Two quantisers share the integers: the even one has the even levels, the odd one has the odd levels and
zero. The parity of each index moves a state machine (Ungerboeck's 8-state code), whose lowest bit
picks the next quantiser. An index costs what it would with a step of 2, while the best path's error
is about 1 dB lower (Marcellin and Fischer 1990).
"""

from typing import NamedTuple

import numpy as np

from dsketch.codec import neighbours, tables
from dsketch.codec.machine import pick, tight_part, viterbi_steps
from dsketch.codec.tables import PRICE, STRIDE
from dsketch.engine.jit import kernel

GROUP = 16  # levels that one flag can declare empty


class Scratch(NamedTuple):
    paths: np.ndarray  # (16,): the cost of the best path to each state, and room for a copy
    metrics: np.ndarray  # (4 length,): the cost of the best level in each subset; a subset is level mod 4
    choices: np.ndarray  # (length,): bit s is the parity by which state s is best reached
    dropped: np.ndarray  # (length,): whether zero is the odd quantiser's best level of parity 0
    empty: np.ndarray  # (groups,)


def scratch(length: int) -> Scratch:
    flags = np.zeros(length, np.uint8), np.zeros(length, np.uint8), np.zeros(length, np.uint8)
    return Scratch(np.zeros(16, np.float32), np.zeros(4 * length, np.float32), *flags)


@kernel(inline="always")
def next_state(state: int, parity: int) -> int:
    return (state >> 1) ^ (5 * (state & 1)) ^ (2 * parity)


@kernel(inline="always")
def _state_before(state: int, parity: int) -> int:
    odd = state >> 2
    return ((state ^ (5 * odd) ^ (2 * parity)) << 1) | odd


@kernel(inline="always")
def after_empty_group(state: int) -> int:
    return next_state(next_state(state, 0), 0)  # zeros cycle with period 7, and 16 = 2 (mod 7)


def _steps_back(choices: int) -> int:
    """Return a byte for each state: the state before in bits 3 to 5, its quantiser in bit 0, parity 0
    in bit 1.
    """
    parities = [choices >> state & 1 for state in range(8)]
    steps = [_state_before.py_func(s, p) << 3 | (1 - p) << 1 | s >> 2 for s, p in enumerate(parities)]
    return int.from_bytes(bytes(steps), "little")


_STEPS_BACK = np.array([_steps_back(choices) for choices in range(256)], np.int64)
_advance = viterbi_steps(
    sources=[[_state_before.py_func(state, parity) for state in range(8)] for parity in (0, 1)],
    subsets=[[(2 * parity - (state >> 2)) & 3 for state in range(8)] for parity in (0, 1)],
)


@kernel(inline="always")
def group_class(outer: np.ndarray, first: int, end: int, near: np.ndarray, mean: int) -> int:
    """Return the class of the mean expected magnitude of a group."""
    total = 0
    for d in range(first, end):
        total += outer[np.uint64(d)]
    return tables.class_of((total // GROUP + near[neighbours.IN_ROW] * mean) >> (neighbours.WEIGHT_BITS + 2))


@kernel(inline="always")
def rough_level(size: float) -> int:
    """Return the magnitude that a coefficient will about get."""
    return pick(size > 1.1, np.int64(size + 0.5), 0)


@kernel(inline="always")
def _bits(costs: np.ndarray, table: int, index: int, shift: int) -> np.float32:
    coarse = ((index - 1) >> shift) + 1
    return costs[np.uint64(table + pick(coarse < tables.DIRECT, coarse, tables.DIRECT))]


@tight_part
def quantise_row(
    values: np.ndarray,
    outer: np.ndarray,
    near: np.ndarray,
    parents: np.ndarray,
    costs: np.ndarray,
    work: Scratch,
    rough: np.ndarray,
    indices: np.ndarray,
) -> None:
    """Find each value's index by Viterbi's search, and store it in `indices`.

    Bits are priced by the coder's own tables. Within the row, `rough` levels stand in for the final ones.
    """
    paths, metrics, choices, dropped, empty = work
    weights = (near[0], near[1], near[2], near[3])
    last = second = mean = neighbours.row_start(outer, near)
    for state in range(8):
        paths[state] = 1e30 if state else 0.0
    for first in range(0, values.size, GROUP):
        end = min(first + GROUP, values.size)
        kind = group_class(outer, first, end, near, mean)
        empty[first // GROUP] = False
        if kind < tables.QUIET_CLASSES:
            worth, flag = 0.0, (tables.FLAG_TABLE + kind) * STRIDE
            for i in range(first, end):
                worth += max(values[np.uint64(i)] ** 2 - 5 * PRICE, 0.0)
            if worth <= max(costs[flag + 1] - costs[flag], 0.0):
                empty[first // GROUP] = True
                for i in range(first, end):
                    rough[np.uint64(i)] = 0
                last, second, mean = 0, 0, mean >> 3
                for state in range(8):
                    paths[8 + after_empty_group(state)] = paths[state]
                for state in range(8):
                    paths[state] = paths[8 + state]
                continue
        for i in range(first, end):
            d = np.uint64(i)
            size = abs(values[d])
            parent = rough[np.uint64(parents[d])] if parents[d] >= 0 else mean
            own = tables.class_of(neighbours.expectation(outer[d], weights, last, second, mean, parent))
            shift, whole = tables.shift_of(own), np.int64(size)
            part = np.float32(size - whole)
            for offset in range(-1, 3):  # the four nearest levels, one of each subset; -1 stands for zero
                level = whole + offset
                miss = part - np.float32(offset)
                bits = _bits(costs, (2 * own + (level & 1)) * STRIDE, (level + 1) >> 1, shift)
                metrics[np.uint64(4 * i + (level & 3))] = miss * miss + bits
            # The odd quantiser's zero lies close to its 1, so it can win from further away.
            zero = np.float32(size * size) + costs[np.uint64((2 * own + 1) * STRIDE)]
            other = metrics[np.uint64(4 * i + 3)]
            dropped[d] = zero < other
            metrics[np.uint64(4 * i + 3)] = min(zero, other)
            second, last = last, neighbours.fixed_point(rough_level(size))
            rough[d] = last
            mean = neighbours.running_mean(mean, last)
        _advance(paths, metrics, choices, first, end)
        if first & 255 == 0:  # float32 sums must stay small
            least = paths[0]
            for state in range(8):
                least = min(least, paths[state])
            for state in range(8):
                paths[state] -= least
    _trace_back(values, work, indices)


@tight_part
def _trace_back(values: np.ndarray, work: Scratch, indices: np.ndarray) -> None:
    paths, _, choices, dropped, empty = work
    state = 0
    for other in range(8):
        state = other if paths[other] < paths[state] else state
    for first in range((values.size - 1) // GROUP * GROUP, -1, -GROUP):
        end = min(first + GROUP, values.size)
        if empty[first // GROUP]:
            for i in range(first, end):
                choices[np.uint64(i)] = dropped[np.uint64(i)] = 3  # the odd quantiser's zero
            state = _state_before(_state_before(state, 0), 0)
            continue
        place = 8 * state
        for i in range(end - 1, first - 1, -1):
            step = _STEPS_BACK[choices[np.uint64(i)]] >> (place & 63)
            place, choices[np.uint64(i)] = step & 56, step & 3
        state = place >> 3
    for d in range(values.size):
        odd, even_index = np.int64(choices[d]) & 1, np.int64(choices[d]) >> 1
        below = (np.int64(abs(values[d])) + odd) >> 1
        indices[d] = (below + ((below ^ even_index ^ 1) & 1)) & (
            (odd & even_index & np.int64(dropped[d])) - 1
        )
