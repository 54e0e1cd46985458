"""The coordinator's side of each round: one reduction over all shards, written down in the transcript."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dsketch.engine.memory import Footprint
from dsketch.engine.reduce import Traffic, reduce
from dsketch.recovery.entries import NOTHING, Entries, Indices, Sums, Values, require_no_overflow
from dsketch.recovery.messages import Names, Open, Opening, Packed, Reading, add, merged_names
from dsketch.recovery.result import Round
from dsketch.recovery.shards import Vector
from dsketch.recovery.spot import Shrink

Callback = Callable[[Round], object]

_ADVICE = "ask for fewer entries (a smaller k or a larger eps), or set budget="


class Coordinator:
    """Asks the shards of `vector` questions, and keeps the transcript and the keys that it learns."""

    def __init__(self, vector: Vector, callback: Callback | None = None) -> None:
        self.vector = vector
        self.transcript: list[Round] = []
        self.names: Names = {}
        self.terms: int | None = None  # at least the number of non-zeros, once a round has counted them
        self.notes: Any = None
        self._callback = callback

    def count(self) -> int:
        """The number of terms in all shards."""
        if self.terms is None:
            self.terms, traffic = self._ask("count", 1, len, operator.add)
            self._note("count", 1, 0, self.vector.bits, traffic)
        return self.terms or 0

    def open(
        self, stage: str, measure: Callable[[Entries], Values], limit: int, candidates: int, known_bits: int
    ) -> Opening:
        """A table from `measure`, or the whole vector if no task has more than `limit` numbers to send."""
        question = Open(measure, limit)
        numbers = min(limit, 3 * self.vector.size, limit if self.terms is None else 2 * self.terms)
        opening, traffic = self._ask(stage, numbers, question.sketch, question.merge, question.absorb)
        self.terms, self.notes = opening.terms, opening.notes
        if isinstance(opening.content, Packed):
            self._note("send data", opening.sent, 0, 0, traffic)
        else:
            require_no_overflow(opening.content)
            self._note(stage, opening.sent, candidates, self.vector.bits - known_bits, traffic)
        return opening

    def shrink(self, step: Shrink) -> Values:
        count = len(step.codes)
        sums, traffic = self._ask("shrink", 2 * count, step.measure, add)
        require_no_overflow(sums)
        self._note("shrink", 2 * count, count, self.vector.bits - step.scramble.cuts[-1], traffic)
        return sums

    def read(self, indices: Indices) -> Sums:
        """The exact entries at `indices`, without those that are zero."""
        wanted = np.unique(indices)
        reading, traffic = self._ask("read", 2 * len(wanted), partial(Reading.of, wanted), Reading.merge)
        self.names |= reading.names
        self._note("read", 2 * len(wanted), len(wanted), 0, traffic)
        high, low = reading.sums
        return Sums(wanted, high, low, reading.integral).take(high != 0)

    def look_up(self, indices: Indices) -> None:
        """Learn the keys of `indices`, and measure nothing."""
        names, traffic = self._ask("keys", len(indices), partial(_names, np.unique(indices)), merged_names)
        self.names |= names
        self._note("keys", 0, len(indices), 0, traffic)

    def _ask(
        self, stage: str, numbers: int, sketch: Any, merge: Any, absorb: Any = None
    ) -> tuple[Any, Traffic]:
        traffic: list[Traffic] = []
        part = self.vector.part_bytes
        answer = reduce(
            self.vector.parts,
            sketch,
            merge,
            absorb=absorb,
            label=f"round {len(self.transcript) + 1} ({stage})",
            footprint=Footprint(part, self.vector.work_bytes + 32 * numbers, 8 * numbers, _ADVICE),
            traffic=traffic,
        )
        return sketch(NOTHING) if answer is None else answer, traffic[0]

    def _note(self, stage: str, numbers: int, candidates: int, unknown_bits: int, traffic: Traffic) -> None:
        sizes = traffic.sketch_bytes
        entry = Round(
            stage,
            numbers,
            candidates,
            unknown_bits,
            sum(sizes),
            len(sizes) * traffic.plan_bytes,
            traffic.seconds,
        )
        self.transcript.append(entry)
        if self._callback is not None:
            self._callback(entry)


def _names(wanted: Indices, entries: Entries) -> Names:
    return Reading.of(wanted, entries).names
