"""The integers that correct single cells of a transform <-> bytes: as a whole array, or as a list if few."""

import math

import numpy as np

from dsketch.codec import fast_levels
from dsketch.codec.levels import SHORT_ROW, read_levels, write_levels
from dsketch.codec.wire import Reader, Writer
from dsketch.engine.grid import Shape
from dsketch.errors import FormatError

# After the bit masks of differenced axes, which stand for the coder by rows, come these two forms.
_BY_COLUMNS, _LISTED = range(2)
# A list is used up to this share of the cells. It is several times faster, and up to a quarter larger.
_LISTED_SHARE = {"fast": 0.05, "normal": 3e-5, "best": 0.0}
_FEWEST_CELLS = 1 << 20  # a smaller array takes a few milliseconds in any form
_CACHED_CELLS = 1 << 17  # compared at once, within the second-level cache
_FITTED_FROM = 20_000  # corrections; on fewer, weights of their own save too little for their time


def far_apart(first: np.ndarray, second: np.ndarray, reach: float) -> np.ndarray:
    """Give the flat indices at which two arrays of one dtype differ by more than `reach`."""
    first, second, found = first.reshape(-1), second.reshape(-1), []
    for start in range(0, first.size, _CACHED_CELLS):
        gaps = first[start : start + _CACHED_CELLS] - second[start : start + _CACHED_CELLS]
        found.append(np.flatnonzero(np.abs(gaps, out=gaps) > reach) + start)
    return np.concatenate(found)


def _list_shape(count: int) -> Shape:
    """A list runs down the columns of a table, so that each entry has those before it as its context."""
    return -(-count // SHORT_ROW), SHORT_ROW


def _write_list(out: Writer, entries: np.ndarray) -> None:
    levels = fast_levels.Levels.empty(_list_shape(len(entries)), dependent=False)
    levels.array.T[...] = np.pad(entries, (0, levels.array.size - len(entries))).reshape(SHORT_ROW, -1)
    fast_levels.write_levels(out, levels, fitting=False)


def _read_list(source: Reader, count: int) -> np.ndarray:
    return fast_levels.read_levels(source, _list_shape(count), dependent=False).array.T.ravel()[:count]


def write_corrections(out: Writer, shape: Shape, places: np.ndarray, values: np.ndarray, effort: str) -> None:
    """Write an array of integers that is zero apart from `values` at the distinct flat indices `places`."""
    cells, is_small = math.prod(shape), np.abs(values).max() < fast_levels.MOST_LEVELS
    if is_small and cells >= _FEWEST_CELLS and places.size <= _LISTED_SHARE[effort] * cells:
        order = np.argsort(places, kind="stable")
        order = order[values[order] != 0]
        out.number((1 << len(shape)) + _LISTED, len(order))
        if len(order):
            _write_list(out, np.diff(places[order], prepend=-1) * np.sign(values[order]))
            _write_list(out, np.abs(values[order]) - 1)
    elif is_small and effort != "best" and fast_levels.suits(shape):
        levels = fast_levels.Levels.empty(shape, dependent=False)
        levels.padded.fill(0)
        levels.array[np.unravel_index(places, shape)] = values
        out.number((1 << len(shape)) + _BY_COLUMNS)
        fast_levels.write_levels(out, levels, fitting=effort != "fast" and places.size > _FITTED_FROM)
    else:
        dense = np.zeros(shape)
        dense.reshape(-1)[places] = values
        out.number(0)
        write_levels(out, dense)


def _read_listed(source: Reader, cells: int) -> tuple[np.ndarray, np.ndarray]:
    if not (count := source.number(cells, "the number of corrections")):
        return np.empty(0, np.intp), np.empty(0, np.int64)
    gaps = _read_list(source, count).astype(np.int64)
    places = np.cumsum(np.abs(gaps)) - 1
    if not gaps.all() or places[-1] >= cells:
        raise FormatError("a correction lies outside it")
    return places, (_read_list(source, count) + 1) * np.sign(gaps)


def read_integers(source: Reader, shape: Shape) -> tuple[np.ndarray | slice, np.ndarray]:
    """Read corrections, as an index into the flat tile and the values there.

    Version 1 also stored whole tiles so, as differences along some axes.
    """
    axes = source.number((1 << len(shape)) + _LISTED, "the form of the corrections")
    if axes == (1 << len(shape)) + _LISTED:
        return _read_listed(source, math.prod(shape))
    if axes == (1 << len(shape)) + _BY_COLUMNS:
        return slice(None), fast_levels.read_levels(source, shape, dependent=False).array.ravel()
    values = read_levels(source, shape)
    for axis in range(len(shape)):
        if axes >> axis & 1:
            values = np.cumsum(values, axis)
    return slice(None), values.ravel()
