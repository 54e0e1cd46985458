"""Spend a variable's budget of error, or of bytes, over its tiles.

One step for all tiles gives the fewest bytes for an error. Tiles go in a few waves, each at the step
that the measured waves suggest for the rest. The sampled tiles go last, each with a hard share of what
is left, so that the total never exceeds the budget and a tile is seldom written twice.
"""

import math
from collections.abc import Callable, Iterable

from dsketch.codec.curve import COARSEST, FINEST, largest_step
from dsketch.codec.goals import Goal
from dsketch.compression.sample import Currency, Sample
from dsketch.compression.tiles import Record, Tiles

Jobs = dict[int, tuple[Goal, float | None]]

_AIM = 0.995  # of the budget, for the waves
_ENOUGH = 0.96  # of the budget; in RMS error that is 0.98
_FINEST_SLACK = 0.008
_MOST_MENDS = 4


class Spender:
    """`write(jobs)` stores tiles and gives their records. `records` has the tiles that are finished."""

    def __init__(
        self,
        tiles: Tiles,
        sample: Sample,
        currency: Currency,
        budget: float,
        write: Callable[[Jobs], dict[int, Record]],
        records: dict[int, Record],
    ) -> None:
        self._tiles, self._sample, self._currency, self._budget = tiles, sample, currency, budget
        self._write, self._records = write, dict(records)
        self._step = 1.0

    def _spent(self, indices: Iterable[int]) -> float:
        return math.fsum(self._currency.spent(self._records[index]) for index in indices)

    def _waves(self, order: list[int]) -> None:
        currency, cells = self._currency, math.prod(self._tiles.grid.shape)
        left, spent, expected, done = 1.0, 0.0, 0.0, 0  # `left` is a share of the cells
        while done < len(order):
            count = max(4, (len(order) - done) * 2 // 3 if done else len(order) // 4)
            wave = order[done : done + count]
            correction = min(max(spent / expected, 0.05), 20) if expected else 1.0
            # However the first waves went, the rest keep a part of their even share; mending pays for it.
            room = max(_AIM * self._budget - spent, 0.25 * left * self._budget)
            self._step = self._sample.step_for(currency, room / left / correction)
            goal = Goal("step", self._step * currency.unit)
            self._records |= self._write(
                {index: (goal, None) for index in wave if index not in self._records}
            )
            share = sum(map(self._tiles.cells, wave)) / cells
            spent += self._spent(wave)
            expected += share * self._sample.expected(currency, self._step)
            left, done = left - share, done + count

    def _settle(self, waiting: list[int], stuck: set[int]) -> set[int]:
        """Give the rest of the budget to the `waiting` tiles and, if it does not suit them, to written ones.

        Gives the tiles that fell short of their share, and so cannot be stretched.
        """
        currency, studies, records = self._currency, self._sample.studies, self._records
        room = self._budget - self._spent(records)
        whole = not records

        def expected(step: float) -> dict[int, float]:
            return {index: currency.expected(studies[index], step) for index in waiting}

        step = self._step
        if whole or waiting:
            ends = (FINEST**2, COARSEST) if whole else (step / 1.5, step * 1.5)
            step = largest_step(lambda s: (sum(expected(s).values()) <= room) == currency.by_error, *ends)
        natural = expected(step)
        need = sum(natural.values())
        for index in sorted(set(records) - stuck, key=lambda i: -currency.spent(records[i])):
            if 0.7 * need <= room <= 1.3 * need + (1 - _ENOUGH) / 2 * self._budget:
                break
            natural[index] = currency.spent(records[index])
            need, room = need + natural[index], room + natural[index]
        # With most of the budget spent already, the last tiles need not hit their shares closely.
        slack = min(max((1 - _ENOUGH) / 3 * self._budget / max(room, 1e-300), _FINEST_SLACK), 0.3)
        amounts = {index: cost * max(room, 0) / need if need else 0.0 for index, cost in natural.items()}
        jobs: Jobs = {}
        for index, amount in amounts.items():
            valid = (records.get(index) or studies[index]).valid
            goal = currency.goal(amount, valid, _FINEST_SLACK if whole else slack)
            jobs[index] = goal, None if index in records else step * currency.unit
        records |= self._write(jobs)
        return {
            i
            for i, amount in amounts.items()
            if not (1 - 2 * slack) * amount < currency.spent(records[i]) <= amount
        }

    def spend(self, order: list[int]) -> dict[int, Record]:
        """Write every tile. Only a budget of bytes can be missed: no tile is smaller than its header."""
        sampled = self._sample.studies
        self._waves([index for index in order if index not in sampled])
        waiting = [index for index in sampled if index not in self._records]
        stuck = self._settle(waiting, set()) if waiting else set()
        for _ in range(_MOST_MENDS):
            spent = self._spent(self._records)
            if spent > self._budget and self._currency.by_error:
                stuck = set()
            elif _ENOUGH * self._budget <= spent <= self._budget or len(stuck) == len(self._records):
                break
            stuck |= self._settle([], stuck)
        return self._records
