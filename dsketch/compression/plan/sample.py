"""Study a few tiles of a variable: the recipe for all, and how error and size follow the step."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dsketch.codec.cells import MaskOptions
from dsketch.codec.curve import COARSEST, FINEST, largest_step
from dsketch.codec.encode import Effort, Recipe
from dsketch.codec.goals import Goal
from dsketch.codec.search import first_guess
from dsketch.codec.study import RateDistortionEstimate, rough_study, study
from dsketch.compression.store.tiles import Record, Tiles
from dsketch.engine.grid import Shape

_WHOLLY_SAMPLED = 4
_TILES_A_SAMPLE = 12
_LARGEST_SAMPLE = 15
_STUDY_SLACK = 0.02  # of a sampled tile's share; it only has to rank the modes, and is not stored


@dataclass(frozen=True)
class BudgetUnit:
    """What a variable's budget is counted in: bytes, or squared error in multiples of `unit`.

    Steps are in multiples of `unit` too, a power of two near the largest value.
    """

    by_error: bool
    unit: float

    def spent(self, record: Record) -> float:
        return record.valid * (record.rmse / self.unit) ** 2 if self.by_error else record.size

    def expected(self, found: RateDistortionEstimate, step: float) -> float:
        if found.curve is None:
            return 0.0 if self.by_error else found.fixed_bytes
        size = max(found.scale / self.unit, 1e-100)
        own = min(step / size, 1e50)
        return (
            found.curve.squared_error(own) * size**2
            if self.by_error
            else found.curve.bytes(own) + found.fixed_bytes
        )

    def step_for(
        self,
        cost: Callable[[float], float],
        amount: float,
        lowest: float = FINEST**2,
        highest: float = COARSEST,
    ) -> float:
        """Return the step at which `cost` is `amount`."""
        return largest_step(lambda step: (cost(step) <= amount) == self.by_error, lowest, highest)

    def goal(self, amount: float, valid: int, slack: float) -> Goal:
        """Return the goal that spends `amount` on a tile, to within the share `slack` of it."""
        if self.by_error:
            return Goal("rmse", self.unit * math.sqrt(amount / max(valid, 1)), slack / 2)
        return Goal("bytes", amount, slack)


@dataclass(frozen=True, eq=False)
class Sample:
    """`weights[i]` is the number of tiles of its size that tile i stands for."""

    recipe: Recipe
    studies: dict[int, RateDistortionEstimate]
    weights: dict[int, float]

    def expected(self, measure: BudgetUnit, step: float) -> float:
        """Predict what the whole variable spends at `step`."""
        return sum(self.weights[i] * measure.expected(found, step) for i, found in self.studies.items())

    def step_for(self, measure: BudgetUnit, amount: float) -> float:
        """Return the step at which the whole variable is expected to spend `amount`."""
        return measure.step_for(partial(self.expected, measure), amount)


def choose_tiles(tiles: Tiles, busiest: Shape, seed: int) -> dict[int, float]:
    """Return the tiles to sample, and how many tiles of its size each stands for."""
    grid, order = tiles.grid, tiles.shuffled(seed)
    if len(order) <= _WHOLLY_SAMPLED:
        return dict.fromkeys(order, 1.0)
    busy = int(
        np.ravel_multi_index([i // side for i, side in zip(busiest, grid.block, strict=True)], grid.counts)
    )
    order.remove(busy)
    count = min(
        len(order) // _TILES_A_SAMPLE // 4 * 4 + 3, _LARGEST_SAMPLE
    )  # four at a time, with the busy one
    others = [order[(2 * k + 1) * len(order) // (2 * count)] for k in range(count)]
    weight = (math.prod(grid.shape) - tiles.cells(busy)) / sum(map(tiles.cells, others))
    return {busy: 1.0, **dict.fromkeys(others, weight)}


def _study(
    masking: MaskOptions, recipe: Recipe | None, cells: np.ndarray, index: int, goal: Goal
) -> RateDistortionEstimate:
    return rough_study(cells, masking, goal) if recipe is None else study(cells, masking, goal, recipe)


def tile_goal(goal: Goal, tiles: Tiles, index: int) -> Goal:
    """Give one tile its own slices of a variable's goal, or its even share of the bytes."""
    if goal.slices is not None:
        sides = zip(tiles.grid.region(index), goal.slices.shape, strict=True)
        return replace(goal, slices=goal.slices[tuple(side if n > 1 else slice(None) for side, n in sides)])
    share = tiles.cells(index) / math.prod(tiles.grid.shape)
    return replace(goal, value=goal.value * share) if goal.kind == "bytes" else goal


def take_sample(tiles: Tiles, weights: dict[int, float], goal: Goal, unit: float, effort: Effort) -> Sample:
    """Search for the recipe on the sampled tile that costs most, then take every sampled tile's curve.

    `goal` is that of the whole variable.
    """

    def curves(recipe: Recipe | None, goals: dict[int, Goal]) -> dict[int, RateDistortionEstimate]:
        return tiles.run(goals, partial(_study, tiles.masking, recipe), "sampling", light=recipe is None)

    goals = {index: tile_goal(goal, tiles, index) for index in weights}
    chosen, size = next(iter(weights)), BudgetUnit(False, unit)
    if goal.slices is not None or goal.kind in ("mae", "rel_error"):  # no tile needs another's curve
        for index in weights:
            found = curves(Recipe(effort=effort), {index: goals[index]})
            if found[index].recipe.choices is not None:
                break
        return Sample(found[index].recipe, found, {index: 1.0})
    if len(weights) > 1:
        first = Sample(Recipe(), curves(None, goals), weights)
        step = common_step(first, goal, unit)
        chosen = max(weights, key=lambda index: size.expected(first.studies[index], step))
        if goal.kind != "max_error":  # tiles that are calmer than others should get less than an even share
            measure = BudgetUnit(goal.kind == "rmse", unit)
            goals = {
                i: measure.goal(measure.expected(s, step), s.valid, _STUDY_SLACK)
                for i, s in first.studies.items()
            }
    found = curves(Recipe(effort=effort), {chosen: goals.pop(chosen)})
    recipe = found[chosen].recipe
    recipe = replace(recipe, choices=recipe.choices or first_guess(tiles.grid.block))
    found |= curves(recipe, goals)
    return Sample(recipe, {index: found[index] for index in weights}, weights)


def common_step(sample: Sample, goal: Goal, unit: float) -> float:
    """Return the one step for all tiles that should meet the variable's `goal`."""
    if goal.kind == "max_error":
        return goal.value / unit * (sample.recipe.coarseness if sample.recipe.mode == "transform" else 1.0)
    if goal.kind == "bytes":
        return sample.step_for(BudgetUnit(False, unit), goal.value)
    valid = sum(sample.weights[index] * found.valid for index, found in sample.studies.items())
    return sample.step_for(BudgetUnit(True, unit), valid * (goal.value / unit) ** 2)
