"""Context mixing: the entropy coder of predicted tiles at the best effort. It uses integers only.

A number becomes a few binary decisions. For each, several contexts look up the odds that they have seen, and
a weighted sum in the logistic domain gives the odds that the range coder uses. The weights learn by gradient
descent, as in Mahoney's PAQ compressors. That takes several times as long as `ans`, and saves 1 to 15%.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from dsketch.codec import ans
from dsketch.codec.lanes import LANES
from dsketch.codec.machine import floor_log2, pick, tight_part
from dsketch.codec.rangecoder import PRECISION, Streams, narrow, plain_bits, start_encoding

CONTEXTS = 9
_LOGIT_BITS, _LARGEST_LOGIT = 8, 12 << 8
_COUNT_BITS, _ODDS_BITS = 10, 20  # a counter is the chance of a 1, then how often it was used
_WEIGHT_BITS = 20
_MOST_WORDS = 24  # more than the decisions of one number can take
_CONFIDENCES = 6  # a context has a weight for each of these classes of its count
_LEARNING_SHIFT = 16
# The decisions: zero beside a zero, the predicted value, the sign, each step of the exponent in unary, and
# the leading bits of the mantissa.
_BESIDE_ZERO, _AS_PREDICTED, _SIGN, _EXPONENT = range(4)
_EXPONENTS, _MANTISSA_BITS = 8, 3
_MANTISSA = _EXPONENT + 2 * _EXPONENTS
_NODES = _MANTISSA + (2 * _EXPONENTS << _MANTISSA_BITS)


class Mixer(NamedTuple):
    contexts: np.ndarray  # (CONTEXTS, the length of a row), int32
    counters: np.ndarray  # a hash table, and room for all nodes after its last place
    weights: np.ndarray
    logits: np.ndarray  # by the leading 12 bits of a chance
    chances: np.ndarray  # by logit, from the lowest on
    rates: np.ndarray  # of a counter, by its count
    scratch: np.ndarray  # (3, CONTEXTS)
    streams: Streams


@cache
def _logistic() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Tabulate the logistic function and its inverse, in integers so that every machine agrees."""
    growth = sum((1 << 60) // (factorial << _LOGIT_BITS * k) for k, factorial in enumerate((1, 1, 2, 6, 24)))
    odds, upper = 1 << 60, []
    for _ in range(_LARGEST_LOGIT + 1):
        upper.append((odds << _ODDS_BITS) // (odds + (1 << 60)))
        odds = odds * growth >> 60
    chances = np.array([(1 << _ODDS_BITS) - chance for chance in upper[:0:-1]] + upper, np.int32)
    logits = np.searchsorted(chances, (2 * np.arange(4096) + 1) << _ODDS_BITS - 13) - _LARGEST_LOGIT
    rates = (2 << 16) // (2 * np.arange(1 << _COUNT_BITS) + 9)
    return logits.astype(np.int32), chances, rates.astype(np.int32)


def start_writing(cells: int) -> Streams:
    """Make room for 64 bits a number, twice what one can hold."""
    return start_encoding(2 * cells + _MOST_WORDS)


def new_mixer(length: int, cells: int, streams: Streams) -> Mixer:
    """Start a mixer for `cells` numbers in rows of `length`."""
    counters = np.zeros((1 << min(cells.bit_length() + 4, 23)) + _NODES, np.int32)
    weights = np.full((_MANTISSA + 1) * CONTEXTS * _CONFIDENCES, (1 << _WEIGHT_BITS) // CONTEXTS, np.int64)
    contexts, scratch = np.zeros((CONTEXTS, length), np.int32), np.zeros((3, CONTEXTS), np.int64)
    return Mixer(contexts, counters, weights, *_logistic(), scratch, streams)


@tight_part
def _decide(mixer: Mixer, node: Any, bit: Any, reading: bool) -> int:
    """Code one decision of the number whose places in the hash table are in `scratch[0]`."""
    _, counters, weights, logits, chances, rates, scratch, (words, _, coder) = mixer
    places, inputs, chosen = scratch[0], scratch[1], scratch[2]
    total, first = 0, min(node, _MANTISSA) * CONTEXTS
    for i in range(CONTEXTS):
        counter = np.int64(counters[np.uint64(places[i] + node)])
        count = counter & ((1 << _COUNT_BITS) - 1)
        inputs[i] = pick(count > 0, np.int64(logits[np.uint64(counter >> _COUNT_BITS + _ODDS_BITS - 12)]), 0)
        chosen[i] = (first + i) * _CONFIDENCES + (floor_log2(count + 1) + 1 >> 1)
        total += weights[np.uint64(chosen[i])] * inputs[i]
    chance: Any = np.int64(
        chances[min(max(total >> _WEIGHT_BITS, -_LARGEST_LOGIT), _LARGEST_LOGIT) + _LARGEST_LOGIT]
    )
    edge = min(max((1 << PRECISION) - (chance >> _ODDS_BITS - PRECISION), 1), (1 << PRECISION) - 1)
    if reading:
        bit = np.int64(coder[0] >= (coder[1] >> PRECISION) * edge)
    width = pick(bit != 0, (1 << PRECISION) - edge, edge)
    coder[0], coder[1], coder[2] = narrow(words, coder[0], coder[1], coder[2], edge * bit, width, reading)
    target = bit * ((1 << _ODDS_BITS) - 1)
    for i in range(CONTEXTS):
        weights[np.uint64(chosen[i])] += (
            (target - chance) * inputs[i] + (1 << _LEARNING_SHIFT - 1)
        ) >> _LEARNING_SHIFT
        counter = np.int64(counters[np.uint64(places[i] + node)])
        count = counter & ((1 << _COUNT_BITS) - 1)
        own = pick(count > 0, counter >> _COUNT_BITS, chance)  # a new context starts from the mixture
        own += (target - own) * rates[np.uint64(count)] >> 16
        counters[np.uint64(places[i] + node)] = own << _COUNT_BITS | min(count + 1, (1 << _COUNT_BITS) - 1)
    return bit


@tight_part
def _plain(streams: Streams, value: int, count: int, reading: bool) -> int:
    found = plain_bits(streams.bits, streams.coder[3], value & ((1 << count) - 1), count, reading)
    streams.coder[3] += count
    return found


@tight_part
def _code_number(mixer: Mixer, number: int, shift: int, ahead: int, reading: bool) -> int:
    """Code a number of `wavefront`: `ahead` special values, the predicted one, then signed sizes."""
    if ahead and _decide(mixer, np.int64(_BESIDE_ZERO), np.int64(number == 0), reading):
        return 0
    if _decide(mixer, np.int64(_AS_PREDICTED), np.int64(number == ahead), reading):
        return ahead
    rest = max(number - ahead - 1, 0)
    sign = _decide(mixer, np.int64(_SIGN), rest >> shift & 1, reading)
    size, exponent = (rest >> shift + 1) + 1, 0
    while exponent < 30 - shift:
        node = _EXPONENT + 2 * min(exponent, _EXPONENTS - 1) + sign
        if not _decide(mixer, node, np.int64(size >> exponent > 1), reading):
            break
        exponent += 1
    found, first = 1, _MANTISSA + (2 * min(exponent, _EXPONENTS - 1) + sign << _MANTISSA_BITS)
    for place in range(exponent - 1, max(exponent - _MANTISSA_BITS, 0) - 1, -1):
        found = 2 * found + _decide(mixer, first + found, size >> place & 1, reading)
    left = max(exponent - _MANTISSA_BITS, 0)
    found = found << left | _plain(mixer.streams, size, left, reading)
    return ((2 * (found - 1) + sign) << shift | _plain(mixer.streams, rest, shift, reading)) + ahead + 1


@tight_part
def code_row(row: ans.Row, special: np.ndarray, first: int, end: int, mixer: Mixer, reading: bool) -> None:
    """Write or read the groups `first` to `end` of a row. `special` marks the numbers beside a zero."""
    mask = mixer.counters.size - _NODES - 1
    for at in range(first * LANES, end * LANES):
        if row.tables[at] >= 0:
            if not reading and mixer.streams.coder[2] > mixer.streams.words.size - _MOST_WORDS:
                raise OverflowError("context mixing has run out of room; this is a fault in dsketch")
            shift, ahead = np.int64(row.shifts[at]), np.int64(special[at] > 0)
            for i in range(CONTEXTS):
                key = (
                    np.int64(mixer.contexts[i, at]) << 10 | shift << 5 | ahead << 4 | i
                ) * 0x2545F4914F6CDD1D
                mixer.scratch[0, i] = (key >> 36) & mask & -16
            row.numbers[at] = _code_number(mixer, np.int64(row.numbers[at]), shift, ahead, reading)
