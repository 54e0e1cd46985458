"""Numbers <-> bytes with nothing lost."""

import math

import numpy as np
from numcodecs import zstd

from dsketch.codec.corrections import read_integers
from dsketch.codec.wire import Reader, Writer
from dsketch.engine.grid import Shape
from dsketch.errors import FormatError


def _bytes_of(values: np.ndarray) -> np.ndarray:
    flat = np.ascontiguousarray(values, values.dtype.newbyteorder("<")).reshape(-1)
    return flat.view(np.uint8).reshape(flat.size, flat.itemsize)


def write_bytes(out: Writer, values: np.ndarray) -> None:
    """Write the values' bytes through Zstandard, as they are or grouped by significance."""
    table = _bytes_of(values)
    part = table[max(len(table) // 2 - 16384, 0) :][:32768]
    grouped = len(zstd.compress(part.T.tobytes(), 3)) < len(zstd.compress(part.tobytes(), 3))
    out.number(grouped)
    out.sized(zstd.compress((table.T if grouped else table).tobytes(), 5))


def read_bytes(source: Reader, count: int, dtype: np.dtype) -> np.ndarray:
    grouped, packed = source.number(1, "the byte order"), source.sized()
    table = np.zeros(count * dtype.itemsize, np.uint8)
    try:
        zstd.decompress(packed, table)  # into a buffer of ours, whatever size the frame claims
    except (RuntimeError, ValueError) as error:
        raise FormatError(f"its exact values cannot be unpacked ({error})") from error
    ordered = np.ascontiguousarray(table.reshape(dtype.itemsize, count).T) if grouped else table
    return ordered.reshape(-1).view(dtype.newbyteorder("<")).astype(dtype, copy=False)


def middle(values: np.ndarray, cells: int) -> np.ndarray:
    """Return a box of about `cells` cells from the middle, as near a cube as the shape allows."""
    sides, left = list(values.shape), float(cells)
    for rank, axis in enumerate(np.argsort(values.shape)):
        sides[axis] = min(sides[axis], math.ceil(left ** (1 / (values.ndim - rank))))
        left /= sides[axis]
    return values[tuple(slice((n - s) // 2, (n + s) // 2) for n, s in zip(values.shape, sides, strict=True))]


def ordered(bits: np.ndarray) -> np.ndarray:
    """Map floats' bits to integers in the floats' order. The map is its own inverse."""
    return bits ^ ((bits >> (8 * bits.itemsize - 1)) & np.iinfo(bits.dtype).max)


def read_ranks(source: Reader, shape: Shape, dtype: np.dtype) -> np.ndarray:
    kind = np.dtype(f"i{dtype.itemsize}")
    distinct = np.cumsum(
        read_bytes(source, source.number(math.prod(shape), "distinct values"), kind), dtype=kind
    )
    ranks, (places, found) = np.zeros(shape), read_integers(source, shape)
    ranks.reshape(-1)[places] = found
    if not 0 <= ranks.min() <= ranks.max() < len(distinct):
        raise FormatError("a rank is beyond its distinct values")
    return ordered(distinct).view(dtype)[ranks.astype(np.intp, order="C")]
