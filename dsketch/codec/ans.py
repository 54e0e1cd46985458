"""An adaptive rANS coder for rows of numbers whose probability tables are known before the row starts.

No symbol of a row then waits for the one before, and four interleaved states keep the processor busy
(Duda 2013; Giesen, "Interleaved entropy coders", 2014). A number n >= 0 with `shift` plain bits becomes the
token ceil(n / 2^shift) as in `tables`, and the bits that this leaves open go to a plain stream. A group of
16 numbers may have a flag before it, which says whether all are zero.

The decoder uses integers only, and no input can make it leave its buffers.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from dsketch.codec import tables
from dsketch.codec.lanes import (
    LANES,
    highest_bit,
    lane_numbers,
    load,
    load_word,
    load_words,
    look_up,
    lowest_bit,
    mask_bits,
    store,
    store_word,
    total,
    where,
)
from dsketch.codec.machine import count_at_most, high_product, inlined, pick, tight
from dsketch.codec.rangecoder import PRECISION
from dsketch.codec.tables import DIRECT, TOKENS
from dsketch.codec.wire import Reader, Writer
from dsketch.engine import buffers

NO_TABLE = -1
_STATES = 4
_STATE_BYTES = 5
_ROWS, _COUNTED, _FIRST_STATE = 2, 3, 4  # places in `Stream.state`
_EAGER_SYMBOLS, _LAZY_ROWS = 1 << 17, 5  # counting takes as long as coding; this costs about 0.1% in size
_BLOCK = 60  # symbols, with a bit each in one integer
_ALL_LANES = (1 << LANES) - 1
_LOWEST = 1 << 23  # a state lies between this and 2^16 times this
_SLOT = (1 << PRECISION) - 1
_SPARE_WORDS, _SPARE_BYTES = LANES + 2, 4 * LANES + 16  # more than one group can read


class Row(NamedTuple):
    """One row's numbers and how to code them, as int32. Its length is a multiple of 16."""

    numbers: np.ndarray
    tables: np.ndarray  # the offset of each number's table; NO_TABLE skips it
    shifts: np.ndarray
    flags: np.ndarray  # for each group, the offset of its flag's table, or NO_TABLE
    tokens: np.ndarray
    scratch: np.ndarray


class Stream(NamedTuple):
    """When writing, `symbols` gets each interval's start and end. When reading, it has the 16-bit words."""

    symbols: np.ndarray  # uint16
    bits: np.ndarray  # uint8
    state: np.ndarray  # the positions in `symbols` and `bits`, two counts, then the states or pending bits


def new_row(length: int) -> Row:
    return Row._make(
        [*buffers.zeros(5 * length, np.int32).reshape(5, -1), buffers.zeros(3 * LANES, np.int32)]
    )


def start_writing(numbers: int) -> Stream:
    """Make room for `numbers` numbers and flags. Pages that are not touched cost nothing."""
    bits = buffers.empty(4 * numbers + _SPARE_BYTES, np.uint8)
    bits[0] = 0
    return Stream(buffers.empty(2 * numbers + 2, np.uint16), bits, np.zeros(_FIRST_STATE + _STATES, np.int64))


def sides(stream: Stream | None, reading: bool) -> tuple[Stream | None, Stream | None]:
    """Give a kernel's source and sink. Sampling gets an idle sink, and so shares the writer's compilation."""
    return (stream, None) if reading else (None, stream or start_writing(1))


@cache
def _reciprocals() -> np.ndarray:
    """Give 2^63 / width, rounded up: multiplying by it divides a state exactly, and several times faster."""
    return np.uint64(2**63 - 1) // np.maximum(np.arange(_SLOT + 2, dtype=np.uint64), 1) + np.uint64(1)


@tight
def _encode_backwards(symbols: np.ndarray, end: int, reciprocals: np.ndarray, states: np.ndarray) -> int:
    """Replace the intervals by words, which grow down from `end`. Gives where the words start."""
    a: Any = _LOWEST
    b, c, d, position = a, a, a, end
    # The words of a block first stay in place, so that no store's address waits for a state.
    for last in range(end - 2, -1, -2 * _BLOCK):
        emitted: Any = 0
        for at in range(last, max(last - 2 * _BLOCK, -1), -2):
            start = np.int64(symbols[np.uint64(at)])
            width = np.int64(symbols[np.uint64(at + 1)]) - start
            full = d >= width << 24
            symbols[np.uint64(at)], emitted = d & 0xFFFF, emitted | np.int64(full) << (last - at >> 1)
            d = pick(full, d >> 16, d)
            times = high_product(2 * d, reciprocals[np.uint64(width)])
            a, b, c, d = d + start + times * (_SLOT + 1 - width), a, b, c
        while emitted:
            position -= 1
            symbols[np.uint64(position)] = symbols[np.uint64(last - 2 * lowest_bit(emitted))]
            emitted &= emitted - 1
    states[0], states[1], states[2], states[3] = a, b, c, d
    return position


def finish_writing(out: Writer, stream: Stream) -> None:
    end, bits = stream.state[:2].tolist()
    first = _encode_backwards(stream.symbols, end, _reciprocals(), stream.state[_FIRST_STATE:])
    out.raw(
        b"".join(state.to_bytes(_STATE_BYTES, "little") for state in stream.state[_FIRST_STATE:].tolist())
    )
    out.number(end - first)
    out.array(stream.symbols[first:end])
    out.sized(stream.bits[: (bits + 7) // 8].tobytes().rstrip(b"\0"))


def start_reading(source: Reader) -> Stream:
    states = [int.from_bytes(source.raw(_STATE_BYTES), "little") for _ in range(_STATES)]
    words = source.raw(2 * source.number(source.left, "the number of words")) + bytes(2 * _SPARE_WORDS)
    bits = np.frombuffer(bytearray(source.sized()) + bytes(_SPARE_BYTES), np.uint8)
    return Stream(
        np.frombuffer(words, "<u2").astype(np.uint16), bits, np.array([0] * _FIRST_STATE + states, np.int64)
    )


@inlined
def _token_range(token: Any, shift: Any) -> tuple[Any, Any]:
    """Give the first number of each token, and how many plain bits pick one. The last token takes any."""
    doublings = max(token - DIRECT, 0)
    first = ((min(token, DIRECT) - 2 + (1 << doublings)) << shift) + 1
    special = (token == 0) | (token == TOKENS - 1)
    return where(special, 0, first), where(special, where(token == 0, 0, 31), min(shift + doublings, 31))


@inlined
def _learn(row: Row, first: int, end: int, model: tables.Tables, state: np.ndarray) -> None:
    """Count a row's tokens. After the first rows, a few are enough to keep the tables up to date."""
    counts, offsets, tokens, flags = model.counts, row.tables, row.tokens, row.flags
    costed = np.bool_(False)  # for a literal, Numba would compile `refresh` a second time
    state[_ROWS] += 1
    if state[_COUNTED] > _EAGER_SYMBOLS and state[_ROWS] % _LAZY_ROWS:
        return
    for group in range(first, end):
        at = group * LANES
        waiting = mask_bits(load(offsets, at) >= 0)
        if waiting and flags[group] >= 0:
            flag, busy = np.int64(flags[group]), np.int64(mask_bits(load(tokens, at) != 0) != 0)
            if tables.count(counts, flag, busy):
                tables.refresh(model, flag, costed)
            waiting *= busy
        state[_COUNTED] += LANES if waiting else 1
        while waiting:
            place = np.uint64(at + lowest_bit(waiting))
            waiting &= waiting - 1
            if tables.count(counts, np.int64(offsets[place]), np.int64(tokens[place])):
                tables.refresh(model, np.int64(offsets[place]), costed)


@inlined
def _paired(values: Any, lengths: Any) -> tuple[Any, Any]:
    """Join the bits of each two neighbouring lanes, into the first half of the lanes."""
    even = (2 * lane_numbers()) & (LANES - 1)
    first = look_up(lengths, even)
    return look_up(values, even) | look_up(values, even + 1) << first, first + look_up(lengths, even + 1)


@inlined
def write_row(row: Row, first: int, end: int, model: tables.Tables, stream: Stream) -> None:
    """Write the groups `first` to `end` of a row. Its numbers must be under 2^31."""
    numbers, offsets, shifts, flags, tokens, scratch = row
    starts, (symbols, bits, state) = model.starts, stream
    position, bit, pending = state[0], state[1], state[_FIRST_STATE]
    for group in range(first, end):
        at = group * LANES
        table, shift = load(offsets, at), load(shifts, at)
        number = where(table >= 0, load(numbers, at), 0)
        coarse = ((number - 1) >> shift) + 1
        token = where(coarse > DIRECT, min(DIRECT + highest_bit(coarse - DIRECT + 1), TOKENS - 1), coarse)
        store(tokens, at, token)
        waiting = mask_bits(table >= 0)
        if waiting and flags[group] >= 0:
            busy = np.int64(mask_bits(number != 0) != 0)
            store_word(symbols, position, load_word(starts, flags[group] + busy))
            position, waiting = position + 2, waiting * busy
        if not waiting:
            continue
        store(scratch, 0, table + token)
        if waiting == _ALL_LANES:  # the loop below does the same, but this one unrolls
            for lane in range(LANES):
                store_word(symbols, position + 2 * lane, load_word(starts, scratch[lane]))
            position, waiting = position + 2 * LANES, 0
        while waiting:
            store_word(symbols, position, load_word(starts, scratch[np.uint64(lowest_bit(waiting))]))
            position, waiting = position + 2, waiting & (waiting - 1)
        lowest, lengths = _token_range(token, shift)
        values, count = number - lowest, LANES if mask_bits(lengths != 0) else 0
        while count > 2 and not mask_bits(lengths > 15):
            (values, lengths), count = _paired(values, lengths), count >> 1
        store(scratch, LANES, values)
        store(scratch, 2 * LANES, lengths)
        for lane in range(count):
            pending |= np.int64(scratch[LANES + lane]) << (bit & 7)
            store_word(bits, bit >> 3, pending)
            following = bit + scratch[2 * LANES + lane]
            pending >>= (following & -8) - (bit & -8)
            bit = following
    state[0], state[1], state[_FIRST_STATE] = position, bit, pending
    _learn(row, first, end, model, state)


@inlined
def _decode(
    state: Any, table: Any, starts: np.ndarray, words: np.ndarray, position: int
) -> tuple[int, int, int]:
    """Give the token, the state after it, and the next position."""
    slot = state & _SLOT
    token = count_at_most(starts, table + 1, slot)
    start = np.int64(starts[np.uint64(table + token)])
    state = (np.int64(starts[np.uint64(table + token + 1)]) - start) * (state >> PRECISION) + slot - start
    low = state < _LOWEST
    return token, pick(low, state << 16 | np.int64(words[np.uint64(position)]), state), position + low


@inlined
def read_row(row: Row, first: int, end: int, model: tables.Tables, stream: Stream) -> None:
    """Read the groups `first` to `end` of a row. Skipped numbers become 0."""
    numbers, offsets, shifts, flags, tokens, _ = row
    starts, (words, bits, state) = model.starts, stream
    position, bit = state[0], state[1]
    a, b, c, d = (
        state[_FIRST_STATE],
        state[_FIRST_STATE + 1],
        state[_FIRST_STATE + 2],
        state[_FIRST_STATE + 3],
    )
    for group in range(first, end):
        at = group * LANES
        position = min(position, words.size - _SPARE_WORDS)
        waiting = mask_bits(load(offsets, at) >= 0)
        store(tokens, at, 0)
        if waiting and flags[group] >= 0:
            token, a, position = _decode(a, np.int64(flags[group]), starts, words, position)
            a, b, c, d = b, c, d, a
            waiting *= token != 0
        if waiting == _ALL_LANES:  # the loop below does the same, but this one moves no state about
            for lane in range(at, at + LANES, _STATES):
                i, j, k, m = np.uint64(lane), np.uint64(lane + 1), np.uint64(lane + 2), np.uint64(lane + 3)
                tokens[i], a, position = _decode(a, np.int64(offsets[i]), starts, words, position)
                tokens[j], b, position = _decode(b, np.int64(offsets[j]), starts, words, position)
                tokens[k], c, position = _decode(c, np.int64(offsets[k]), starts, words, position)
                tokens[m], d, position = _decode(d, np.int64(offsets[m]), starts, words, position)
            continue
        while waiting:
            i, waiting = np.uint64(at + lowest_bit(waiting)), waiting & (waiting - 1)
            tokens[i], a, position = _decode(a, np.int64(offsets[i]), starts, words, position)
            a, b, c, d = b, c, d, a
    # A second loop, so that no vector waits for the single numbers that were just stored.
    for at in range(first * LANES, end * LANES, LANES):
        lowest, lengths = _token_range(load(tokens, at), load(shifts, at))
        if mask_bits(lengths != 0):
            bit, ends = min(bit, 8 * (bits.size - _SPARE_BYTES)), lengths
            for distance in (1, 2, 4, 8):
                ends += where(lane_numbers() >= distance, look_up(ends, (lane_numbers() - distance) & 15), 0)
            begins = ends - lengths + (bit & 7)
            low, high = load_words(bits, bit >> 3), load_words(bits, (bit >> 3) + 4)
            low, high, begins = look_up(low, begins >> 5), look_up(high, begins >> 5), begins & 31
            high = high << 1 << (31 - begins)
            found = ((low >> begins) & ((2 << (31 - begins)) - 1)) | high
            lowest += found & ((1 << lengths) - 1)
            bit += total(lengths)
        store(numbers, at, lowest)
    state[0], state[1] = position, bit
    state[_FIRST_STATE], state[_FIRST_STATE + 1], state[_FIRST_STATE + 2], state[_FIRST_STATE + 3] = (
        a,
        b,
        c,
        d,
    )
    _learn(row, first, end, model, state)


@inlined
def classes_of(expected: Any) -> Any:
    """Do what `tables.class_of` does, in each lane."""
    value = min(max(expected, 0), 1 << 30) + 4
    octave = highest_bit(value)
    return 4 * octave + ((value >> (octave - 2)) & 3)
