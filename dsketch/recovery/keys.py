"""Tables of key and value as shards: which columns they are, and how a key becomes an index."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from dsketch.engine.jit import kernel
from dsketch.engine.parts import Part, transform
from dsketch.engine.random import derive, hash64, hashes
from dsketch.errors import InputError
from dsketch.recovery.convert import from_pair
from dsketch.recovery.entries import MAX_SIZE, Entries, Indices, read_only
from dsketch.sources.tables import Table, TypedPiece

Column = str | int

_ZERO = ord("0")


@dataclass(frozen=True)
class Columns:
    """The caller's choice of columns. A `value` of False counts the rows of each key."""

    key: Column | Sequence[Column] | None = None
    value: Column | bool | None = None

    def positions(self, table: Table) -> tuple[list[int], int | None]:
        """Unless their names tell, the value is the last column and all others make the key."""
        several = isinstance(self.key, Iterable) and not isinstance(self.key, str)
        given = [] if self.key is None else self.key if several else [self.key]
        keys = [table.position(column) for column in given]  # type: ignore[arg-type, union-attr]
        free = [position for position in range(len(table.names)) if position not in keys]
        numbering = table.row_labels  # as pandas and R write it; the key only if there is no other
        if numbering in free and len(table.names) > (1 if self.value is False else 2):
            free.remove(numbering)
        folded = {table.names[position].casefold(): position for position in free}
        value: int | None
        if self.value is False or (self.value is None and len(table.names) == 1):
            value = None
        elif self.value is not None:
            value = table.position(self.value)
        elif free and table.kinds[last := folded.get("value", folded.get("count", free[-1]))] != "text":
            value = last
        elif free:
            raise InputError(
                f'column "{table.names[last]}" of {table.title} holds text; name a column of numbers with '
                "value= (--value), or count each key's rows with value=False (--count)"
            )
        else:
            raise InputError(
                f"{table.title} has no column left for the value; count rows with value=False (--count)"
            )
        if not keys:
            keys = (
                [folded["key"]] if "key" in folded else [position for position in free if position != value]
            )
        if not keys or len({*keys, value}) <= len(keys):
            raise InputError(f"the keys and the value must be different columns of {table.title}")
        return keys, value

    def like(self, model: Table, table: Table) -> "Columns":
        """The columns that `model` uses, by name if `table` has those names: their order may differ."""
        keys, value = self.positions(model)
        names = [model.names[position] for position in keys]
        counted = False if value is None else model.names[value]
        if model.has_header and table.has_header and {*names, counted or names[0]} <= set(table.names):
            return Columns(names, counted)
        theirs, their_value = self.positions(table)
        if (len(theirs), their_value is None) != (len(keys), value is None):
            raise InputError(
                f"{table.title} has {len(table.names)} column(s) and {model.title} has {len(model.names)}; "
                "choose the same ones in both with key= and value= (--key, --value)"
            )
        return self


def table_parts(
    table: Table, columns: Columns, size: int, blanks: str, typed: bool
) -> tuple[Sequence[Part], int, int]:
    """Parts that give `Entries`, and the bytes of one part and of the work on it.

    Under the full size the keys are indices. `typed` says that the kinds are stored, and not guessed.
    """
    keys, value = columns.positions(table)
    if size < MAX_SIZE and (len(keys) > 1 or table.kinds[keys[0]] == "text"):
        raise InputError(
            f"{table.title} has text keys or several key columns, which are hashed to a size of 2^63, "
            f"and the size here is {size}; leave out size= and array shards, or give integer keys"
        )
    types = dict.fromkeys(keys, "text" if size == MAX_SIZE else "int")
    if value is not None:
        types[value] = "int" if typed and table.kinds[value] == "int" else "float"
    names = [table.names[position] for position in keys]
    if not table.has_header:
        names = ["key"] if len(keys) == 1 else [f"key{number + 1}" for number in range(len(keys))]
    view = table.typed(types, blanks=blanks)
    parts = transform(view.parts, partial(_entries, names=names, size=size, title=table.title))
    return parts, view.piece_bytes, view.footprint(copies=3).work


def key_indices(columns: Sequence[pa.Array]) -> Indices:
    """The index of each row's key (large strings). Stored sketches depend on it: it must never change.

    A plain whole number under 2^63 is its own index; any other key has a 63-bit hash.
    """
    indices = _text_indices(columns[0])
    key = derive(0, "recovery", "key columns")
    for column in columns[1:]:
        indices = hashes(key, hashes(key, indices) ^ _text_indices(column)) >> np.uint64(1)
    return indices


def _text_indices(column: pa.Array) -> Indices:
    # Files are hashed again in every round, so this is compiled and reads Arrow's buffers in place.
    if len(column) == 0:
        return np.empty(0, np.uint64)
    _, offsets, data = column.buffers()
    ends = np.frombuffer(offsets, np.int64)[column.offset : column.offset + len(column) + 1]
    text = np.frombuffer(data or b"", np.uint8)
    return _index_each(read_only(text), read_only(ends), derive(0, "recovery", "keys"))


@kernel
def _index_each(text: np.ndarray, ends: np.ndarray, key: np.uint64) -> np.ndarray:
    indices = np.empty(ends.size - 1, np.uint64)
    for row in range(indices.size):
        start, stop = ends[row], ends[row + 1]
        whole = 0 < stop - start <= 19 and (stop - start == 1 or text[start] != _ZERO)
        number, place = np.uint64(0), start
        while whole and place < stop:
            whole = _ZERO <= text[place] <= _ZERO + 9
            number, place = number * np.uint64(10) + np.uint64(text[place] - _ZERO), place + 1
        if not whole or number >> np.uint64(63):
            state = hash64(key, np.uint64(stop - start))
            for first in range(start, stop, 8):
                word = np.uint64(0)
                for place in range(first, min(first + 8, stop)):
                    word = (word << np.uint64(8)) | np.uint64(text[place])
                state = hash64(state, word)
            number = state >> np.uint64(1)
        indices[row] = number
    return indices


def _entries(piece: TypedPiece, names: list[str], size: int, title: str) -> Entries:
    keys = piece.columns[: len(names)]
    values = piece.columns[-1] if len(piece.columns) > len(names) else np.ones(len(piece), np.int64)
    if values.dtype.kind == "f" and (np.abs(values) <= 2**53).all() and (values == np.rint(values)).all():
        values = values.astype(np.int64)
    if size == MAX_SIZE:
        indices = key_indices(keys)
    elif (outside := (keys[0] < 0) | (keys[0] >= size)).any():
        row = int(outside.argmax())
        raise InputError(
            f"{piece.place(row)} has index {keys[0][row]}, out of range for size {size}; "
            "indices run from 0 to size - 1"
        )
    else:
        indices = keys[0]
    entries = from_pair((indices, values), size, title)
    labels = pa.table(list(keys), names=names)
    if len(entries) > len(piece):  # large integers were split in two
        labels = pa.concat_tables([labels, labels])
    return replace(entries, names=labels, notes=piece.notes)
