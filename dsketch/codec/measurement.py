"""Measure the error of decoded cells against their source, in one pass and without overflow."""

import math
from dataclasses import dataclass

import numpy as np

from dsketch.codec.cells import power_of_two, real_dtype
from dsketch.codec.normalisation import by_row, by_slice
from dsketch.engine.jit import kernel, part

SMALLEST_UNIT = 2.0**-1000  # its inverse is still finite


@kernel(fastmath={"reassoc"})
def _error_sums(source: np.ndarray, decoded: np.ndarray, inverses: np.ndarray, out: np.ndarray) -> None:
    """For each row, sum the scaled errors, their magnitudes and their squares, and find the largest error."""
    for row in range(source.shape[0]):
        plain = absolute = squared = 0.0
        largest, inverse = np.int64(0), inverses[row]
        for i in range(source.shape[1]):
            error = _error(source[row, i], decoded[row, i])
            largest = max(largest, np.float64(abs(error)).view(np.int64))  # NaN's bits come out on top
            scaled = _product(error, inverse)
            plain += scaled
            absolute += abs(scaled)
            squared += scaled * scaled
        out[0, row], out[1, row], out[2, row] = plain, absolute, squared
        out[3, row] = np.int64(largest).view(np.float64)


# These two stand apart from the sums, so that they cannot be reordered with them.
@part(fastmath=False)
def _error(source: float, decoded: float) -> float:
    return 0.0 if (decoded == source) | (source != source) else np.float64(decoded) - np.float64(source)


@part(fastmath=False)
def _product(first: float, second: float) -> float:
    return first * second


@kernel
def _largest_relative(
    source: np.ndarray, decoded: np.ndarray, origin: float, floor: float, margin: float
) -> float:
    largest = np.int64(0)
    for i in range(source.size):
        error, size = abs(_error(source[i], decoded[i])), abs(source[i] - origin)
        share = (error + margin) / (max(size, floor) if size else 0.0) if error else 0.0
        largest = max(largest, np.float64(share).view(np.int64))
    return np.int64(largest).view(np.float64)


@dataclass(frozen=True, eq=False)
class Errors:
    """The errors over a tile's valid cells, in the data's units.

    Attributes
    ----------
    absolute, squared : the sums of the magnitudes and of the squares in each slice, in that slice's unit.
    """

    rmse: float
    largest: float
    mae: float
    bias: float
    absolute: np.ndarray
    squared: np.ndarray


def _as_real(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values, real_dtype(values.dtype))


def measure_errors(source: np.ndarray, decoded: np.ndarray, valid: int, units: np.ndarray | float) -> Errors:
    """Compare two arrays in which missing cells are equal.

    `units` is about the size of the errors: one number, or one for each slice in an array that broadcasts.
    """
    units, shape = np.maximum(units, SMALLEST_UNIT), source.shape
    row_units = by_row(units, shape)
    sums = np.empty((4, len(row_units)))
    source, decoded = (_as_real(x).reshape(len(row_units), -1) for x in (source, decoded))
    _error_sums(source, decoded, 1 / row_units, sums)
    if len(row_units) == 1:  # the same as below, in a fraction of the time for a small tile
        (plain, absolute, squared, largest), unit = sums.ravel().tolist(), row_units.item()
        means = [total / max(valid, 1) for total in (squared, absolute, plain)]
        by_slices = [total.reshape(units.shape) for total in sums[1:3]]
        return Errors(math.sqrt(means[0]) * unit, largest, means[1] * unit, means[2] * unit, *by_slices)
    unit = float(row_units.max())
    shares, count = row_units / unit, max(valid, 1)
    with np.errstate(all="ignore"):
        bias, mae = (sums[:2] @ shares / count * unit).tolist()
        rmse = math.sqrt(sums[2] @ (shares * shares) / count) * unit
    by_slices = [by_slice(np.add, row_sums, shape, units.shape) for row_sums in sums[1:3]]
    return Errors(rmse, float(sums[3].max()), mae, bias, *by_slices)


def largest_relative_error(
    source: np.ndarray, decoded: np.ndarray, origin: float, floor: float, margin: float
) -> float:
    """Give the largest (|error| + margin) / max(|x - origin|, floor); infinity if a cell left the origin."""
    flat = (_as_real(x).reshape(-1) for x in (source, decoded))
    return _largest_relative(*flat, float(origin), float(floor), float(margin))


def measure(source: np.ndarray, decoded: np.ndarray) -> Errors:
    """Compare two arrays of valid cells, with errors of any size."""
    largest = measure_errors(source, decoded, source.size, 1.0).largest
    return measure_errors(source, decoded, source.size, power_of_two(largest))
