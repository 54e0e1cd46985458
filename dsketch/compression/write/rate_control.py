"""Spend a variable's budget of error, or of bytes, over its tiles.

One step for all tiles gives the fewest bytes for an error. Tiles go in a few batches, each at the step
that the measured batches suggest for the rest. The sampled tiles go last, each with a hard share of what
is left, so that the total never exceeds the budget and a tile is seldom written twice.
"""

import math
import statistics
from collections.abc import Callable, Iterable
from typing import NamedTuple

from dsketch.codec.goals import Goal
from dsketch.compression.plan.sample import BudgetUnit, Sample
from dsketch.compression.store.tiles import Record, Tiles

Jobs = dict[int, tuple[Goal, float | None]]

_AIM = 0.995  # of the budget, for the batches
_ENOUGH = 0.96  # of the budget; in RMS error that is 0.98
_FINEST_SLACK = {"fast": 0.008, "normal": 0.008, "best": 0.001}  # of a share; each try comes nearer
_MOST_MENDS = 4
_EVEN_LOAD = 4  # a batch has a multiple of this many tiles, so that two or four workers finish together
_FORESEEN = 0.01  # of the budget; the sampled tiles easily make up for such a standard error of the rest
_FEWEST_ALIKE = 8  # tiles; fewer may be alike by chance
_UNEVEN = 1.4  # steps that differ by more than this factor waste more than writing tiles again does


class _Batch(NamedTuple):
    tiles: list[int]
    share: float  # of the variable's cells
    step: float
    spent: float
    whole: float  # what the sample expects the whole variable to spend at this step


class RateController:
    """`write(jobs)` stores tiles and gives their records. `records` has the tiles that are finished."""

    def __init__(
        self,
        tiles: Tiles,
        sample: Sample,
        measure: BudgetUnit,
        budget: float,
        write: Callable[[Jobs], dict[int, Record]],
        records: dict[int, Record],
    ) -> None:
        self._tiles, self._sample, self._measure, self._budget = tiles, sample, measure, budget
        self._write, self._records = write, dict(records)
        self._step = 1.0

    def _spent(self, indices: Iterable[int]) -> float:
        return math.fsum(self._measure.spent(self._records[index]) for index in indices)

    def _is_foreseeable(self, batch: _Batch, left: int) -> bool:
        """Tell whether a batch's tiles are so alike that `left` more can go at once, which saves waiting."""
        spent = [self._spent([index]) for index in batch.tiles]
        if len(spent) < _FEWEST_ALIKE:
            return False
        return statistics.stdev(spent) * math.sqrt(left + left**2 / len(spent)) < _FORESEEN * self._budget

    def _batches(self, order: list[int]) -> None:
        measure, sample, cells = self._measure, self._sample, math.prod(self._tiles.grid.shape)
        sampled = sum(map(self._tiles.cells, sample.studies)) / cells
        batches: list[_Batch] = []

        def outlook(step: float) -> tuple[float, float]:
            """Predict what the batches so far would spend at `step`, and what the rest will."""
            whole = sample.expected(measure, step)
            past = sum(batch.spent * whole / batch.whole for batch in batches if batch.whole)
            seen = sum(batch.share for batch in batches)
            ahead = (past + sampled * whole) / (seen + sampled) * max(1 - seen - sampled, 0)
            return past, ahead + sum(measure.expected(found, step) for found in sample.studies.values())

        def run(tiles: list[int], step: float, again: bool) -> _Batch:
            goal = Goal("step", step * measure.unit)
            self._records |= self._write({i: (goal, None) for i in tiles if again or i not in self._records})
            share = sum(map(self._tiles.cells, tiles)) / cells
            return _Batch(tiles, share, step, self._spent(tiles), sample.expected(measure, step))

        def even_step() -> float:
            return measure.step_for(lambda step: sum(outlook(step)), _AIM * self._budget)

        def next_step() -> float:
            """Choose the step at which the rest make up for the batches so far, but not far from the
            even one.
            """
            room, even = _AIM * self._budget - sum(batch.spent for batch in batches), even_step()
            return measure.step_for(
                lambda step: outlook(step)[1], room, even / _UNEVEN**0.5, even * _UNEVEN**0.5
            )

        while order:
            count = len(order) * 2 // 3 if batches else len(order) // 4
            count = max(count // _EVEN_LOAD, 1) * _EVEN_LOAD
            if len(order) - count < _EVEN_LOAD or (batches and self._is_foreseeable(batches[-1], len(order))):
                count = len(order)
            batches.append(run(order[:count], next_step(), False))
            order = order[count:]
        for _ in range(2):  # a sample that misled leaves batches at the wrong step
            even = even_step()
            for number, batch in enumerate(batches):
                if not 1 / _UNEVEN < batch.step / even < _UNEVEN and batch.spent > 0.001 * self._budget:
                    batches[number] = run(batch.tiles, even, True)
        self._step = even_step()

    def _settle(self, waiting: list[int], stuck: set[int]) -> set[int]:
        """Give the rest of the budget to the `waiting` tiles and, if it does not suit them, to written ones.

        Gives the tiles that fell short of their share, and so cannot be stretched.
        """
        measure, studies, records = self._measure, self._sample.studies, self._records
        room = self._budget - self._spent(records)
        whole = not records

        def expected(step: float) -> dict[int, float]:
            return {index: measure.expected(studies[index], step) for index in waiting}

        ends = () if whole else (self._step / 1.5, self._step * 1.5)
        step = measure.step_for(lambda step: sum(expected(step).values()), room, *ends)
        natural = expected(step)
        need = sum(natural.values())
        for index in sorted(set(records) - stuck, key=lambda i: -measure.spent(records[i])):
            if 0.7 * need <= room <= 1.3 * need + (1 - _ENOUGH) / 2 * self._budget:
                break
            natural[index] = measure.spent(records[index])
            need, room = need + natural[index], room + natural[index]
        # With most of the budget spent already, the last tiles need not hit their shares closely.
        finest = _FINEST_SLACK[self._sample.recipe.effort]
        slack = min(max((1 - _ENOUGH) / 3 * self._budget / max(room, 1e-300), finest), 0.3)
        amounts = {index: cost * max(room, 0) / need if need else 0.0 for index, cost in natural.items()}
        jobs: Jobs = {}
        for index, amount in amounts.items():
            valid = (records.get(index) or studies[index]).valid
            goal = measure.goal(amount, valid, finest if whole else slack)
            jobs[index] = goal, None if index in records else step * measure.unit
        records |= self._write(jobs)
        return {
            i
            for i, amount in amounts.items()
            if not (1 - 2 * slack) * amount < measure.spent(records[i]) <= amount
        }

    def spend(self, order: list[int]) -> dict[int, Record]:
        """Write every tile. Only a budget of bytes can be missed: no tile is smaller than its header."""
        sampled = self._sample.studies
        self._batches([index for index in order if index not in sampled])
        waiting = [index for index in sampled if index not in self._records]
        stuck = self._settle(waiting, set()) if waiting else set()
        for _ in range(_MOST_MENDS):
            spent = self._spent(self._records)
            if spent > self._budget and self._measure.by_error:
                stuck = set()
            elif _ENOUGH * self._budget <= spent <= self._budget or len(stuck) == len(self._records):
                break
            stuck |= self._settle([], stuck)
        return self._records
