"""An array of any order <-> bytes: exact integers, or real values quantised on the way."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dsketch.codec import neighbours, rangecoder, rows, tables, trellis, weights
from dsketch.codec.wire import Reader, Writer

Parents = Sequence[np.ndarray | None] | None

MOST_LEVELS = 2.0**52  # float64 holds them exactly, and the kernels' integers cannot overflow
SHORT_ROW = 64
_FIT_ABOVE = 4096  # levels; fewer do not pay for their weights' bytes


class Fit(NamedTuple):
    """Context weights, and the order of axes that they were fitted in."""

    order: tuple[int, ...]
    weights: np.ndarray


@lru_cache(maxsize=64)
def axis_order(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Give the axes in coding order. Short rows are slow and waste the trellis, so a long axis goes last."""
    axes = sorted(range(len(shape)), key=lambda axis: shape[axis] > 1)
    if shape[axes[-1]] < SHORT_ROW:
        axes.append(axes.pop(int(np.argmax([shape[axis] for axis in axes]))))
    return tuple(axes)


def in_own_order(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Turn an array in coding order back to `shape`."""
    return array.transpose([*map(axis_order(shape).index, range(len(shape)))])


def neighbourhood_of(shape: tuple[int, ...], parents: Parents, width: int = 0) -> neighbours.Neighbourhood:
    """Give the empty contexts of an array, with its rows padded to `width` if that is given."""
    none = np.empty(0, np.int64)
    order = axis_order(shape)
    sides = [1, 1, 1, 1, *(shape[axis] for axis in order)]
    known = [None] * 4 + [parents[axis] if parents else None for axis in order]
    inner = [none if parent is None else parent[:side] for parent, side in zip(known, sides, strict=True)]
    outermost = inner[-4] if len(shape) <= 4 else none  # further axes are merged into it
    return neighbours.neighbourhood(
        (math.prod(sides[:-3]), *sides[-3:-1], width or sides[-1]), [outermost, *inner[-3:]]
    )


def write_levels(
    out: Writer,
    values: np.ndarray,
    *,
    step: float | None = None,
    parents: Parents = None,
    fit: Fit | None = None,
) -> tuple[np.ndarray, Fit | None]:
    """Write `values`, whose shape the reader must know. Gives the levels written and the fit.

    Parameters
    ----------
    step : quantise `values / step` by the trellis; without it, `values` are whole numbers under 2^53.
    parents : for each axis, each index's parent in its basis.
    fit : from an earlier call on like data, which saves making one.
    """
    if values.size == 0:
        return np.zeros(values.shape), fit
    order = axis_order(values.shape)
    levels = np.multiply(values.transpose(order), 1 / (step or 1), dtype=np.float64, order="C")
    if not max(levels.max(), -levels.min()) <= 2 * MOST_LEVELS:
        raise OverflowError("a level is too large to code; this is a fault in dsketch")
    flat = levels.reshape(-1, levels.shape[-1])
    fitted = weights.DEFAULT
    if levels.size > _FIT_ABOVE:
        if fit is None or fit.order != order or not fit.weights[: neighbours.IN_ROW].any():
            fit = Fit(order, weights.fit_weights(flat, neighbourhood_of(values.shape, parents), step is None))
        fitted = fit.weights
        out.array(fitted.astype(np.uint8))
    streams, around = rangecoder.start_encoding(levels.size), neighbourhood_of(values.shape, parents)
    work = trellis.scratch(flat.shape[1])
    rows.write_rows(flat, around, fitted, tables.new_tables(), streams, work, step is not None)
    rangecoder.finish_encoding(out, streams)
    return in_own_order(levels, values.shape), fit


def read_levels(
    source: Reader, shape: tuple[int, ...], *, dependent: bool = False, parents: Parents = None
) -> np.ndarray:
    """Return the levels that `write_levels` wrote, as float64; `dependent` if it had a step."""
    if math.prod(shape) == 0:
        return np.zeros(shape)
    order = axis_order(shape)
    levels = np.empty([shape[axis] for axis in order])
    fitted = weights.DEFAULT
    if levels.size > _FIT_ABOVE:
        fitted = source.array(neighbours.FEATURES, np.uint8).astype(np.int64)
    flat, around = levels.reshape(-1, levels.shape[-1]), neighbourhood_of(shape, parents)
    rows.read_rows(flat, around, fitted, tables.new_tables(), rangecoder.start_decoding(source), dependent)
    return in_own_order(levels, shape)
