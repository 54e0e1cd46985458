"""What a worker answers in the first round of a pass and in a read, and how two answers merge."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dsketch.errors import InputError
from dsketch.recovery.entries import Entries, Indices, Sums, Values, add_by_slot, joined
from dsketch.recovery.spot import positions_of

Names = dict[int, dict[str, str]]  # index -> key column -> text

_MERGED_GROWTH = 16  # merged data may grow to this many tables,
_MERGED_NUMBERS = 2**21  # or to this many numbers, before it is measured after all


@dataclass(frozen=True, eq=False)
class Packed:
    """Entries in the fewest numbers: a dense run from `start`, and pairs of index and value."""

    start: int
    run: Values
    pairs: Entries

    @classmethod
    def of(cls, sums: Sums) -> "Packed":
        span = int(sums.indices[-1] - sums.indices[0]) + 1 if len(sums) else 0
        if span >= 2 * len(sums):
            return cls(0, np.empty(0), sums.terms())
        run = np.zeros(span)
        run[sums.indices - sums.indices[0]] = sums.high
        return cls(int(sums.indices[0]), run, sums.terms().take(slice(len(sums), None)))

    @property
    def numbers(self) -> int:
        return len(self.run) + 2 * len(self.pairs)

    def entries(self) -> Entries:
        places = np.flatnonzero(self.run)
        run = Entries(places.astype(np.uint64) + np.uint64(self.start), self.run[places], integral=True)
        return joined([run, self.pairs])


@dataclass(frozen=True, eq=False)
class Opening:
    """A table of measurements, or the data itself where that is smaller.

    Attributes
    ----------
    terms, peak : the number of terms behind it, and the largest of them.
    sent : the most numbers that one task sent.
    notes : what the table reader left out or assumed, if a shard is a table.
    """

    content: Values | Packed
    terms: int
    peak: float
    sent: int
    notes: Any


@dataclass(frozen=True, eq=False)
class Open:
    """The first round: a task sends its data if that takes at most `limit` numbers, and else measures it."""

    measure: Callable[[Entries], Values]
    limit: int

    @property
    def merged_limit(self) -> int:
        return max(self.limit, min(_MERGED_GROWTH * self.limit, _MERGED_NUMBERS))

    def sketch(self, entries: Entries) -> Opening:
        content = self._smaller(entries, self.limit)
        return Opening(content, len(entries), entries.peak, _numbers(content), entries.notes)

    def absorb(self, opening: Opening, entries: Entries) -> Opening:
        both = self._add(opening, self.sketch(entries), self.limit)
        return replace(both, sent=_numbers(both.content))

    def merge(self, first: Opening, second: Opening) -> Opening:
        return self._add(first, second, self.merged_limit)

    def _add(self, first: Opening, second: Opening, limit: int) -> Opening:
        a, b = first.content, second.content
        if isinstance(a, Packed) and isinstance(b, Packed):
            content = self._smaller(joined([a.entries(), b.entries()]), limit)
        else:
            content = add(*(self.measure(x.entries()) if isinstance(x, Packed) else x for x in (a, b)))
        peak, sent = max(first.peak, second.peak), max(first.sent, second.sent)
        notes = first.notes + second.notes if first.notes and second.notes else first.notes or second.notes
        return Opening(content, first.terms + second.terms, peak, sent, notes)

    def _smaller(self, entries: Entries, limit: int) -> Values | Packed:
        head = np.sort(entries.indices[: 2 * limit][entries.values[: 2 * limit] != 0])
        if np.count_nonzero(np.diff(head)) <= limit:  # or else there is no need to sort them all
            sums = Sums.of(entries)
            if (packed := Packed.of(sums)).numbers <= limit:
                return packed
            if (rounded := Packed.of(replace(sums, low=np.zeros(len(sums))))).numbers <= limit:
                return rounded
        return self.measure(entries)


@dataclass(frozen=True, eq=False)
class Reading:
    """The exact sums at some indices (rows high and low), and the keys that tables have for them."""

    sums: Values
    integral: bool
    names: Names

    @classmethod
    def of(cls, wanted: Indices, entries: Entries) -> "Reading":
        """`wanted` is ascending."""
        positions = positions_of(wanted, entries)
        slots = np.searchsorted(wanted, entries.indices[positions])
        names = {} if entries.names is None else _names_at(entries, positions)
        return cls(add_by_slot(slots, entries.values[positions], len(wanted)), entries.integral, names)

    def merge(self, other: "Reading") -> "Reading":
        count = self.sums.shape[1]
        sums = add_by_slot(np.tile(np.arange(count), 4), np.append(self.sums, other.sums), count)
        return Reading(sums, self.integral and other.integral, merged_names(self.names, other.names))


def merged_names(first: Names, second: Names) -> Names:
    for index in first.keys() & second.keys():
        _require_same_key(first[index], second[index])
    return second | first


def _names_at(entries: Entries, positions: np.ndarray) -> Names:
    titles = entries.names.column_names
    rows = entries.names.take(positions).add_column(0, "index", [entries.indices[positions]])
    rows = rows.rename_columns(labels := list(map(str, range(rows.num_columns))))
    names: Names = {}
    for row in rows.group_by(labels, use_threads=False).aggregate([]).to_pylist():
        index, *cells = (row[label] for label in labels)
        name = dict(zip(titles, map(str, cells), strict=True))
        _require_same_key(names.setdefault(index, name), name)
    return names


def _require_same_key(first: dict[str, str], second: dict[str, str]) -> None:
    if (one := list(first.values())) != (other := list(second.values())):
        raise InputError(f"the keys {one} and {other} have the same 63-bit hash; rename one of them")


def add(first: Values, second: Values) -> Values:
    with np.errstate(over="ignore", invalid="ignore"):  # the coordinator reports an overflow
        return first + second


def _numbers(content: Values | Packed) -> int:
    return content.numbers if isinstance(content, Packed) else content.size + 2
