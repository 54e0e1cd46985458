"""Finding a model's columns in a table, and evaluating a function at each of its rows."""

import numbers
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dsketch.engine.paths import StorageOptions
from dsketch.engine.reduce import gather
from dsketch.errors import InputError, InputTypeError
from dsketch.sources.names import listing
from dsketch.sources.tables import NumericPiece, Table, TableOptionsLike, open_table

WORK_BYTES = 2**26  # the batches of one task


@dataclass(frozen=True)
class Columns:
    """A model's columns, and where they were in its first table, for later tables without names."""

    names: tuple[str, ...]
    named: bool
    positions: tuple[int, ...]
    width: int

    @classmethod
    def alone(cls, names: Sequence[str], named: bool) -> "Columns":
        return cls(tuple(names), named, tuple(range(len(names))), len(names))

    def narrowed(self, kept: Sequence[int] | np.ndarray) -> "Columns":
        names, positions = tuple(self.names[j] for j in kept), tuple(self.positions[j] for j in kept)
        return Columns(names, self.named, positions, self.width)

    def find(self, table: Table, others: Sequence[int] = ()) -> list[int]:
        """Their positions in `table`, which also holds the columns `others`."""
        if table.has_header and (self.named or set(self.names) <= set(table.names)):
            if missing := [name for name in self.names if name not in table.names]:
                raise InputError(
                    f"{table.title} lacks the model's column(s) {listing(missing)}; "
                    f"it has {listing(table.names)}"
                )
            return [table.names.index(name) for name in self.names]
        rest = [j for j in range(len(table.names)) if j not in others]
        if len(rest) == len(self.names):
            return rest
        return self.among(len(table.names), table.title)

    def among(self, width: int, title: str) -> list[int]:
        if width not in (self.width, len(self.names)):
            raise InputError(
                f"{title} has {width} column(s), and the model has {len(self.names)}: {listing(self.names)}"
            )
        return list(self.positions if width == self.width else range(width))


def at_points(
    function: Callable[[np.ndarray], np.ndarray],
    points: Any,
    columns: Columns,
    *,
    infinite: float,
    variable: str | None = None,
    table_options: TableOptionsLike = None,
    storage_options: StorageOptions = None,
) -> np.ndarray:
    """`function` of each row. A row with a blank gives NaN, and one with an infinity gives `infinite`."""
    guarded = partial(_guarded, function, infinite)
    if isinstance(points, numbers.Real) or (isinstance(points, list | tuple) and not _are_paths(points)):
        points = _array(points)
    if type(points) is np.ndarray and points.dtype.kind in "fiub" and points.ndim <= 2:
        if points.ndim < 2:  # values of the one column, or else one point
            points = points.reshape((-1, 1) if len(columns.names) == 1 else (1, -1))
        return guarded(points[:, columns.among(points.shape[1], "the array")].astype(np.float64, copy=False))
    table = open_table(
        points, variable=variable, table_options=table_options, storage_options=storage_options
    )
    view = table.numeric(columns.find(table), blanks="keep")
    footprint = view.footprint(copies=3, work=WORK_BYTES)
    return np.concatenate(
        gather(view.parts, partial(_of_values, guarded), label="evaluating", footprint=footprint)
    )


def _are_paths(items: Sequence[Any]) -> bool:
    return bool(items) and isinstance(items[0], str | os.PathLike)


def _array(points: Any) -> np.ndarray:
    try:
        return np.array(points, np.float64)
    except (TypeError, ValueError) as error:
        raise InputTypeError(f"the points must be rows of numbers, all of one length: {error}") from None


def _of_values(function: Callable[[np.ndarray], np.ndarray], piece: NumericPiece) -> np.ndarray:
    return function(piece.values)


def _guarded(function: Callable[[np.ndarray], np.ndarray], infinite: float, x: np.ndarray) -> np.ndarray:
    finite = np.isfinite(x).all(axis=1)
    out = np.where(np.isnan(x).any(axis=1), np.nan, infinite)
    if finite.any():
        out[finite] = function(x if finite.all() else x[finite])
    return out
