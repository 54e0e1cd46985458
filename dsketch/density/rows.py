"""Weighted rows in two folds, and the pilot sample that stands for a whole table."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dsketch.engine import random

PILOT_ROWS = 2**16
BATCH_ROWS = 4096


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows with positive weights and a hash of their values, which decides their fold.

    Copies of a row share a fold, so that none is ever checked against itself. `signal` is what each row
    adds to a moment, beside its weight; None stands for 1, as in a density.
    """

    values: np.ndarray
    weight: np.ndarray
    hashes: np.ndarray
    signal: np.ndarray | None = None

    @classmethod
    def of(
        cls, values: np.ndarray, weight: np.ndarray, key: np.uint64, signal: np.ndarray | None = None
    ) -> "Rows":
        hashes = np.zeros(len(values), np.uint64)
        for column in values.T:
            hashes = random.hashes(key, hashes ^ (column + 0.0).view(np.uint64))  # + 0.0 turns -0 into 0
        rows = cls(values, weight, hashes, signal)
        return rows if weight.all() else rows[weight > 0]

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, which: slice | np.ndarray) -> "Rows":
        signal = None if self.signal is None else self.signal[which]
        return Rows(self.values[which], self.weight[which], self.hashes[which], signal)

    @property
    def held(self) -> np.ndarray:
        """True for the quarter of the rows that is held out."""
        return self.hashes % np.uint64(4) == 0

    @property
    def shares(self) -> np.ndarray:
        return self.weight / self.weight.sum()

    @property
    def mass(self) -> np.ndarray:
        return self.weight if self.signal is None else self.weight * self.signal

    @property
    def effective(self) -> float:
        """The number of unweighted rows that would give means as precise as these rows do."""
        return float(1 / (self.shares @ self.shares))

    def split(self) -> tuple["Rows", "Rows"]:
        """The training rows, in two new folds of their own, and the held-out rows."""
        held = self.held
        if held.all() or not held.any():  # very few rows
            return self, self
        train = self[~held]
        return replace(train, hashes=train.hashes >> np.uint64(2)), self[held]

    def batches(self, size: int = BATCH_ROWS) -> Iterator["Rows"]:
        return (self[first : first + size] for first in range(0, len(self), size))


@dataclass(frozen=True, eq=False)
class Pilot:
    """The distinct rows with the smallest hashes, each with the weight of all its copies; and totals.

    It is the same for any order and any blocking of the table.
    """

    rows: Rows
    low: np.ndarray
    high: np.ndarray
    count: int

    @classmethod
    def of(cls, rows: Rows) -> "Pilot":
        low = np.array([column.min(initial=np.inf) for column in rows.values.T])
        high = np.array([column.max(initial=-np.inf) for column in rows.values.T])
        return cls(_smallest(rows), low, high, len(rows))

    def __add__(self, other: "Pilot") -> "Pilot":
        a, b = self.rows, other.rows
        pairs = ((a.values, b.values), (a.weight, b.weight), (a.hashes, b.hashes))
        values, weight, hashes = map(np.concatenate, pairs)
        signal = None if a.signal is None or b.signal is None else np.concatenate([a.signal, b.signal])
        rows = _smallest(Rows(values, weight, hashes, signal))
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return Pilot(rows, low, high, self.count + other.count)


def _smallest(rows: Rows) -> Rows:
    ordered = np.sort(rows.hashes)
    distinct = np.concatenate([ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]]])
    if len(distinct) > PILOT_ROWS:
        rows = rows[np.flatnonzero(rows.hashes < distinct[PILOT_ROWS])]
    hashes, first, which = np.unique(rows.hashes, return_index=True, return_inverse=True)
    weight = np.bincount(which, rows.weight, len(first))
    signal = None if rows.signal is None else np.bincount(which, rows.mass, len(first)) / weight
    return Rows(rows.values[first], weight, hashes, signal)
