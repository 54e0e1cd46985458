"""The compiled loop that codes an array of levels row by row, in either direction."""

import numpy as np

from dsketch.codec import neighbours, tables, trellis
from dsketch.codec.machine import count_at_most, floor_log2, pick, tight_part
from dsketch.codec.rangecoder import PRECISION, Streams, narrow, plain_bits
from dsketch.codec.tables import DIRECT, STRIDE, TOKENS
from dsketch.codec.trellis import GROUP
from dsketch.engine.jit import kernel

_WHOLE = 1 << PRECISION


@tight_part
def _escape(bits: np.ndarray, at: int, token: int, value: int, decoding: bool) -> tuple[int, int]:
    """Code the plain bits of a value past the direct tokens, and return it with the new position."""
    rest, length = value - DIRECT + 1, token - DIRECT
    if token == TOKENS - 1:
        length = min(plain_bits(bits, at, floor_log2(max(rest, 1)), 6, decoding), 54)
        at += 6
    found = 1 << length
    for done in range(0, length, 27):
        take = min(27, length - done)
        found |= plain_bits(bits, at, (rest >> done) & ((1 << take) - 1), take, decoding) << done
        at += take
    return found + DIRECT - 1, at


@kernel(inline="always")
def _code_row(row: tuple, model: tables.Tables, streams: Streams, dependent: bool, decoding: bool) -> None:
    """Write `indices` with the signs of `values`, or read them. Either way `values` gets the levels."""
    values, indices, magnitudes, outer, near, parents = row
    counts, starts = model.counts, model.starts
    words, bits, coder = streams
    low, span, position, at = coder[0], coder[1], coder[2], coder[3]
    weights = (near[0], near[1], near[2], near[3])
    last = second = mean = neighbours.row_start(outer, near)
    state, costed, moving = 0, dependent and not decoding, np.int64(dependent)
    unit = 1.0 if dependent else 0.5  # without the trellis, every index is the even quantiser's
    for first in range(0, values.size, GROUP):
        end = min(first + GROUP, values.size)
        kind = trellis.group_class(outer, first, end, near, mean)
        if kind < tables.QUIET_CLASSES:
            table, token = (tables.FLAG_TABLE + kind) * STRIDE, 0
            edge = np.int64(starts[table + 1])
            if decoding:
                token = int(low >= (span >> PRECISION) * edge)
            else:
                for i in range(first, end):
                    token |= int(indices[np.uint64(i)] != 0)
            start, width = (edge, _WHOLE - edge) if token else (0, edge)
            low, span, position = narrow(words, low, span, position, start, width, decoding)
            if tables.count(counts, table, token):
                tables.refresh(model, table, costed)
            if token == 0:
                for i in range(first, end):
                    values[np.uint64(i)] = 0.0
                    magnitudes[np.uint64(i)] = 0
                last, second, mean, state = 0, 0, mean >> 3, trellis.after_empty_group(state)
                continue
        for i in range(first, end):
            d = np.uint64(i)
            parent = magnitudes[np.uint64(parents[d])] if parents[d] >= 0 else mean
            kind = tables.class_of(neighbours.expectation(outer[d], weights, last, second, mean, parent))
            odd, shift = state & 1, tables.shift_of(kind)
            table = (2 * kind + odd) * STRIDE
            if decoding:  # the clamp keeps a damaged stream inside the table
                point = min(np.uint64(low) // np.uint64(span >> PRECISION), np.uint64(_WHOLE - 1))
                token = coarse = count_at_most(starts, table + 1, np.int64(point))
            else:
                token = coarse = ((indices[d] - 1) >> shift) + 1
                if token > DIRECT:
                    token = min(DIRECT + floor_log2(coarse - DIRECT + 1), TOKENS - 1)
            start = np.int64(starts[np.uint64(table + token)])
            width = np.int64(starts[np.uint64(table + token + 1)]) - start
            low, span, position = narrow(words, low, span, position, start, width, decoding)
            if tables.count(counts, table, token):
                tables.refresh(model, table, costed)
            if token > DIRECT:
                coarse, at = _escape(bits, at, token, coarse, decoding)
                coarse &= (1 << (56 - shift)) - 1  # only a damaged stream is changed by this
            length = pick(token > 0, shift + 1, 0)
            if decoding:
                rest = plain_bits(bits, at, 0, length, True)
                index = pick(coarse > 0, ((coarse - 1) << shift) + (rest >> 1) + 1, 0)
            else:
                index = indices[d]
                rest = ((index - 1) << 1 | np.int64(values[d] < 0)) & ((1 << length) - 1)
                plain_bits(bits, at, rest, length, False)
            at += length
            level = pick(index > 0, 2 * index - odd, 0)
            values[d] = unit * ((level ^ -(rest & 1)) + (rest & 1))
            state = trellis.next_state(state, index & moving)
            second, last = last, neighbours.fixed_point(level)
            magnitudes[d] = last
            mean = neighbours.running_mean(mean, last)
    coder[0], coder[1], coder[2], coder[3] = low, span, position, at


@tight_part
def _write_row(row: tuple, model: tables.Tables, streams: Streams, dependent: bool) -> None:
    _code_row(row, model, streams, dependent, False)


@tight_part
def _read_row(row: tuple, model: tables.Tables, streams: Streams, dependent: bool) -> None:
    _code_row(row, model, streams, dependent, True)


@kernel(inline="always")
def _row_buffers(length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    near = np.zeros(neighbours.IN_ROW + 1, np.int64)
    return np.zeros(length, np.int64), np.zeros(length, np.int64), np.zeros(length, np.int64), near


@kernel
def write_rows(
    levels: np.ndarray,
    around: neighbours.Neighbourhood,
    weights: np.ndarray,
    model: tables.Tables,
    streams: Streams,
    work: trellis.Scratch,
    dependent: bool,
) -> None:
    """Write `levels` (rows x length). With `dependent` they are real values, and are quantised in place."""
    shape, parents, rows, taps = around
    indices, magnitudes, outer, near = _row_buffers(levels.shape[1])
    in_row = parents[3]
    for row in range(levels.shape[0]):
        values = levels[row]
        neighbours.predict(rows, taps, neighbours.list_taps(shape, parents, taps, row), weights, outer, near)
        if dependent:
            trellis.quantise_row(values, outer, near, in_row, model.costs, work, magnitudes, indices)
        else:
            for d in range(values.size):
                indices[d] = np.int64(abs(values[d]))
        _write_row((values, indices, magnitudes, outer, near, in_row), model, streams, dependent)
        neighbours.record(shape, rows, row, magnitudes)


@kernel
def read_rows(
    levels: np.ndarray,
    around: neighbours.Neighbourhood,
    weights: np.ndarray,
    model: tables.Tables,
    streams: Streams,
    dependent: bool,
) -> None:
    shape, parents, rows, taps = around
    indices, magnitudes, outer, near = _row_buffers(levels.shape[1])
    in_row = parents[3]
    for row in range(levels.shape[0]):
        neighbours.predict(rows, taps, neighbours.list_taps(shape, parents, taps, row), weights, outer, near)
        _read_row((levels[row], indices, magnitudes, outer, near, in_row), model, streams, dependent)
        neighbours.record(shape, rows, row, magnitudes)
