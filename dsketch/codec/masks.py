"""A boolean array <-> bytes, by binary range coding with 12 earlier neighbours as context."""

import math

import numpy as np

from dsketch.codec import rangecoder
from dsketch.codec.machine import tight
from dsketch.codec.rangecoder import PRECISION, Streams, narrow
from dsketch.codec.wire import Reader, Writer
from dsketch.engine.grid import Shape
from dsketch.engine.jit import kernel

_CELL_CONTEXTS = 1 << 12
_SLOWEST = 255


@tight
def _code_bit(odds: np.ndarray, context: int, bit: int, streams: Streams, decoding: bool) -> int:
    """`odds[context]` is (2^22 times the chance of a 0, the bits seen)."""
    coder = streams.coder
    edge = min(max(odds[context, 0] >> 7, 1), (1 << PRECISION) - 1)
    if decoding:
        bit = int(coder[0] >= (coder[1] >> PRECISION) * edge)
    start, width = (edge, (1 << PRECISION) - edge) if bit else (0, edge)
    coder[0], coder[1], coder[2] = narrow(streams.words, coder[0], coder[1], coder[2], start, width, decoding)
    seen = min(odds[context, 1] + 1, _SLOWEST)
    odds[context, 0] += (((1 - bit) << 22) - odds[context, 0]) * 3 // (3 * seen + 2)
    odds[context, 1] = seen
    return bit


@kernel
def _code_mask(cells: np.ndarray, streams: Streams, decoding: bool) -> None:
    """`cells` is (a, b, c, d) with one empty slice before a and b, two before c, and two at both ends of d.

    A row that repeats the one a step back along a, or along b, is one flag: land does not move.
    """
    odds = np.zeros((_CELL_CONTEXTS + 8, 2), np.int64)
    odds[:, 0] = 1 << 21
    source = 0
    for a in range(1, cells.shape[0]):
        for b in range(1, cells.shape[1]):
            for c in range(2, cells.shape[2]):
                row, before, source = cells[a, b, c], source, 0
                for kind, other in ((1, cells[a - 1, b, c]), (2, cells[a, b - 1, c])):
                    same = 1
                    for d in range(0 if decoding else row.size):
                        same &= int(row[d] == other[d])
                    if _code_bit(odds, _CELL_CONTEXTS + 2 * before + kind - 1, same, streams, decoding):
                        for d in range(row.size):
                            row[d] = other[d]
                        source = kind
                        break
                if source:
                    continue
                up, far, back = cells[a, b, c - 1], cells[a, b, c - 2], cells[a, b - 1, c]
                back_down = cells[a, b - 1, min(c + 1, cells.shape[2] - 1)]
                for d in range(2, row.size - 2):
                    context = row[d - 1] | row[d - 2] << 1 | up[d - 1] << 2 | up[d] << 3 | up[d + 1] << 4
                    context |= up[d + 2] << 5 | far[d] << 6 | back[d] << 7 | back[d + 1] << 8
                    context |= back_down[d] << 9 | back[d - 1] << 10 | cells[a - 1, b, c, d] << 11
                    row[d] = _code_bit(odds, np.int64(context), np.int64(row[d]), streams, decoding)


def _padded(shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """The array that `_code_mask` takes, and the view of it that holds the cells."""
    sides = [1, 1, 1, 1, *(n for n in shape if n > 1)]
    cells = np.zeros((math.prod(sides[:-3]) + 1, sides[-3] + 1, sides[-2] + 2, sides[-1] + 4), np.uint8)
    return cells, cells[1:, 1:, 2:, 2:-2]


def write_mask(out: Writer, mask: np.ndarray) -> None:
    cells, inside = _padded(mask.shape)
    inside[...] = mask.reshape(inside.shape)
    streams = rangecoder.start_encoding(2 * mask.size)
    _code_mask(cells, streams, False)
    rangecoder.finish_encoding(out, streams)


def read_mask(source: Reader, shape: Shape) -> np.ndarray:
    cells, inside = _padded(shape)
    _code_mask(cells, rangecoder.start_decoding(source), True)
    return inside.astype(bool).reshape(shape)
