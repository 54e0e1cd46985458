"""Which of a function's terms each element takes part in, in memory that does not depend on n."""

import numpy as np

from dsketch.engine.jit import kernel
from dsketch.f2.bits import ONE, Indices, Words, blank, ones, toggle

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # Fibonacci hashing: this table is never stored or sent
_FILTER_BITS = np.uint64(6)  # the filter has 2^6 bits for each slot of the table


@kernel
def _fill(keys: Indices, table: Indices, seen: Words, shift: np.uint64) -> None:
    for position in range(keys.size):
        spot = (np.uint64(keys[position]) * _GOLDEN) >> shift
        seen[spot >> np.uint64(6)] |= ONE << (spot & np.uint64(63))
        slot = np.int64(spot >> _FILTER_BITS)
        while table[slot] >= 0:
            slot = (slot + 1) & (table.size - 1)
        table[slot] = position


@kernel
def _find(keys: Indices, table: Indices, seen: Words, shift: np.uint64, indices: Indices) -> Indices:
    out = np.empty(indices.size, np.int64)
    found = 0
    for i in range(indices.size):
        spot = (np.uint64(indices[i]) * _GOLDEN) >> shift
        if (seen[spot >> np.uint64(6)] >> (spot & np.uint64(63))) & ONE:  # most flips stop here
            slot = np.int64(spot >> _FILTER_BITS)
            while table[slot] >= 0 and keys[table[slot]] != indices[i]:
                slot = (slot + 1) & (table.size - 1)
            if table[slot] >= 0:
                out[found] = table[slot]
                found += 1
    return out[:found]


@kernel
def _expand(keys: Indices, starts: Indices, terms: Indices, positions: Indices) -> tuple[Indices, Indices]:
    total = 0
    for position in positions:
        total += starts[position + 1] - starts[position]
    out_keys, out_terms = np.empty(total, np.int64), np.empty(total, np.int64)
    done = 0
    for position in positions:
        for entry in range(starts[position], starts[position + 1]):
            out_keys[done], out_terms[done] = keys[position], terms[entry]
            done += 1
    return out_keys, out_terms


class Incidence:
    """A relation between elements and terms, given as two arrays of equal length."""

    def __init__(self, elements: Indices, terms: Indices) -> None:
        order = np.argsort(elements, kind="stable")
        self._terms = terms[order].astype(np.int64, copy=False)
        self._keys, first = np.unique(elements[order], return_index=True)
        self._starts = np.append(first, elements.size)
        self._dense = self._keys.size > 0 and self._keys[-1] == self._keys.size - 1
        slot_bits = 2 if self._dense else (2 * self._keys.size + 3).bit_length()
        self._table = np.full(1 << slot_bits, -1, np.int64)
        self._seen = blank(1 << slot_bits + int(_FILTER_BITS))
        self._shift = np.uint64(64 - slot_bits) - _FILTER_BITS
        if not self._dense:
            _fill(self._keys, self._table, self._seen, self._shift)

    def __setstate__(self, state: dict[str, object]) -> None:
        # Arrays can arrive read-only, and Numba would compile every kernel again for them.
        for name, value in state.items():
            setattr(
                self, name, np.require(value, None, ["W", "A"]) if isinstance(value, np.ndarray) else value
            )

    def pairs(self, indices: Indices) -> tuple[Indices, Indices]:
        """The (elements, terms) that the flips touch. A pair that is touched twice may be left out."""
        count = self._keys.size
        if not self._dense:
            positions = _find(self._keys, self._table, self._seen, self._shift, indices)
        else:
            positions = indices if indices.max(initial=0) < count else indices[indices < count]
        if 64 * positions.size > count:
            odd = blank(count)
            toggle(odd, positions)
            positions = ones(odd)
        return _expand(self._keys, self._starts, self._terms, positions)

    def touched(self, indices: Indices) -> Indices:
        """The distinct terms of distinct elements."""
        return np.unique(self.pairs(indices)[1])
