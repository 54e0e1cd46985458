"""Decide how a variable is stored: without loss, as tiles, or as one global model."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dsketch.codec.cells import MaskOptions, power_of_two, spacing
from dsketch.codec.encode import Effort, Recipe, TileEncoder
from dsketch.codec.goals import Goal, encode_tile
from dsketch.compression.plan import low_rank
from dsketch.compression.plan.low_rank import CodedModel, LowRank
from dsketch.compression.plan.sample import BudgetUnit, Sample, choose_tiles, common_step, take_sample
from dsketch.compression.plan.survey import Survey, survey
from dsketch.compression.plan.tile_shape import Chunks, lossless_tile_shape, tile_shape
from dsketch.compression.policy.bounds import SMALL, Bound, Request
from dsketch.compression.policy.decide import BY_DEFAULT, BY_DEFAULT_PER
from dsketch.compression.policy.levels import stacking_axes
from dsketch.compression.policy.missing import CellRules, as_stored, informal_fill_values
from dsketch.compression.policy.targets import Target
from dsketch.compression.store import carrier
from dsketch.compression.store.global_model import GlobalModel
from dsketch.compression.store.manifest import Entry
from dsketch.compression.store.tiles import Tiles
from dsketch.engine.cached import cached_property
from dsketch.engine.grid import Grid
from dsketch.sources.cf import Packing
from dsketch.sources.contents import UNNAMED
from dsketch.sources.lazy import LazyArray
from dsketch.sources.missing import Missing
from dsketch.tensor.passes import RangeSketch

_UNBEATABLE = 1024  # bytes a tile; tiles with bases of their own are never as small
_MODEL_AIM = 0.998  # of the squared error allowed; clipping and the cast change the model's error a little
_BOUND_SHARES = (4, 8, 16, 32)  # under `max_error`, the models tried have that bound over these as RMS error
_OUTSIDE_ROOM = 1.02  # times the error outside the sketched subspace, which quantised bases add to


@dataclass(frozen=True)
class Settings:
    """The options that all variables of a write share."""

    seed: int = 0
    effort: Effort = "normal"


def can_be_lossy(array: LazyArray) -> bool:
    return carrier.is_numeric(array.dtype) and array.size >= SMALL


def exact_tiles(array: LazyArray, chunks: Chunks = ()) -> Tiles:
    """Cut a variable that is stored without loss into tiles."""
    if carrier.is_text(array.dtype):
        array = LazyArray(carrier.text_to_bytes(array.read(), array.title), name=array.name)
    shape, tile = carrier.carried_shape(array.shape, array.dtype), lossless_tile_shape(array, chunks)
    grid = Grid(shape, tile + shape[array.ndim :])
    if not carrier.is_numeric(array.dtype):
        return Tiles(array, grid, np.dtype(np.uint8), MaskOptions())
    fills = tuple(value.view(array.dtype).item() for value in Missing.of(array).fill_values)
    return Tiles(array, grid, array.dtype, MaskOptions(fills))


def request_for(array: LazyArray, entry: Entry) -> Request:
    """Collect what the entry, its earlier segments and the array's attributes ask of a numeric array."""
    packing = Packing.of(array.attrs, array.dtype)
    missing = Missing.of(array, packing)
    undeclared = [value.item() for value in missing.fill_values if value not in packing.fill_values]
    fills = as_stored(
        [*undeclared, *informal_fill_values(array.attrs), *entry.fill_values], packing.raw_dtype
    )
    is_packed_alike = all(segment.packing is None for segment in entry.segments)
    earlier = [segment.rules for segment in entry.segments if is_packed_alike]
    marks = as_stored([value for rules in earlier for value in rules.marks], packing.raw_dtype)
    axes = tuple(axis for axis, dim in enumerate(entry.dims) if dim in entry.per)
    # A bare array has no name to go by, and is an image or a field far more often than a table of labels.
    unasked = entry.reason in (BY_DEFAULT, BY_DEFAULT_PER) and array.name != UNNAMED
    stacked = stacking_axes(entry.dims, array.shape) if entry.reason == BY_DEFAULT and not axes else ()
    rules = CellRules(fills, marks, missing.valid_range)
    request = Request(
        entry.target,
        array.shape,
        packing,
        axes or stacked,
        rules,
        entry.clip,
        unasked,
        tentative=bool(stacked),
    )
    if not entry.segments:
        return request
    zero = request.zeros if any(segment.zeros for segment in entry.segments) else ()
    exact = tuple(dict.fromkeys([*zero, *(value for rules in earlier for value in rules.exact_values)]))
    return replace(request, rules=replace(rules, exact_values=exact))


def sketch_for(array: LazyArray, request: Request, settings: Settings) -> RangeSketch | None:
    """Choose the sketch that tells whether a global model would do, or None where none can pay.

    A global model spreads one error evenly, so it cannot serve slices, nor a relative or a mean bound.
    """
    is_even = request.target.kind in ("nrmse", "rmse", "max_error", "ratio")
    is_even &= request.tentative or all(array.shape[axis] == 1 for axis in request.axes)
    if not is_even or settings.effort == "fast" or request.packing.raw_dtype != array.dtype:
        return None
    return low_rank.sketch_plan(array.shape, settings.seed)


@dataclass(frozen=True, eq=False)
class GlobalPlan:
    """A coded global model, and the `size` that is expected of it together with its tiles."""

    fitted: LowRank
    model: CodedModel
    size: float

    def rebudgeted(self, change: float) -> "GlobalPlan | None":
        """Code the same model again, for a squared error that differs by `change`."""
        model = self.fitted.within_error(self.model.squared_error + change)
        return replace(self, model=model) if model else None


@dataclass(frozen=True, eq=False)
class Planner:
    """Works out the layouts of a surveyed variable. `surveying` makes one.

    `sample` and `global_plan` read the source again, as far as they must.
    """

    array: LazyArray
    bound: Bound
    survey: Survey
    settings: Settings
    chunks: Chunks = ()
    sketch: RangeSketch | None = None

    @classmethod
    def surveying(
        cls, array: LazyArray, request: Request, settings: Settings, chunks: Chunks, *, sampled: bool = False
    ) -> "Planner":
        """Make the first pass over a numeric variable or, for an estimate, over a `sampled` part of it."""
        sketch = None if sampled else sketch_for(array, request, settings)
        found = survey(array, request, sketch, sampled=sampled)
        if narrowed := request.narrowed(found.statistics):
            return cls.surveying(array, narrowed, settings, chunks, sampled=sampled)
        return cls(array, request.bound(found.statistics), found, settings, chunks, sketch)

    def with_target(self, target: Target) -> "Planner":
        """Plan for another target from the same survey."""
        return replace(self, bound=Bound(replace(self.bound.request, target=target), self.bound.statistics))

    @cached_property
    def unit(self) -> float:
        """A power of two near the largest value. Squared errors are in multiples of its square."""
        return power_of_two(self.bound.peak)

    @cached_property
    def tiles(self) -> Tiles:
        array, smoothness = self.array, self.survey.smoothness(self.bound.slices.moments.std)
        tile = tile_shape(array, smoothness, self.settings.effort, self.chunks)
        return Tiles(array, Grid(array.shape, tile), self.bound.request.packing.raw_dtype, self.bound.masking)

    @cached_property
    def sampled(self) -> dict[int, float]:
        """The tiles to sample, and how many tiles each stands for."""
        return choose_tiles(self.tiles, self.survey.busiest[1], self.settings.seed)

    @cached_property
    def sample(self) -> Sample:
        """The recipe for all tiles, and how the sampled ones' error and size follow the step."""
        return take_sample(self.tiles, self.sampled, self.bound.goal, self.unit, self.settings.effort)

    def squared(self, rmse: float) -> float:
        """Convert an RMS error to the variable's squared error, in multiples of `unit`."""
        return self.bound.slices.moments.count * min(rmse / self.unit, 1e9) ** 2

    def _tiled_outlook(self, *, error: bool) -> float:
        """Return the squared error, or the bytes, that the tiled layout is expected to give."""
        step = common_step(self.sample, self.bound.goal, self.unit)
        return self.sample.expected(BudgetUnit(error, self.unit), step)

    def global_plan(self) -> GlobalPlan | None:
        """Fit the global model, if the sketch shows low rank and the model beats the tiles."""
        goal = self.bound.goal
        if self.survey.sketch is None or self.bound.statistics.marks or goal.slices is not None:
            return None
        if goal.kind == "bytes":
            return self._plan_for_size(goal.value)
        plan = self._plan_for_rmse(goal.value) if goal.kind == "rmse" else self._plan_for_bound(goal.value)
        if plan is None or plan.size <= _UNBEATABLE * len(self.tiles.grid):
            return plan
        return plan if plan.size <= self._tiled_outlook(error=False) else None

    def _low_rank(self, budget: float) -> LowRank | None:
        bases = self.sketch and low_rank.range_bases(self.sketch, self.survey.sketch, self.unit, budget)
        return LowRank.fit(self.array, bases, self.unit) if bases else None

    def _with_tiles(self, fitted: LowRank, model: CodedModel) -> GlobalPlan:
        """Add the size of tiles that only refer to the model, by coding the sampled ones."""
        return self._sized(fitted, [model], Goal("model"))[0]

    def _sized(self, fitted: LowRank, models: list[CodedModel], goal: Goal) -> list[GlobalPlan]:
        shape, dtype = self.array.shape, self.tiles.dtype
        stored = [model.sealed(shape, dtype, 0) for model in models]
        decoded = [GlobalModel.decode(data, shape, dtype) for data in stored]
        work = partial(_tile_bytes, self.tiles.grid, self.tiles.masking, decoded)
        sizes = self.tiles.run(
            dict.fromkeys(self.sampled, goal), work, "sampling", light=goal.kind == "model"
        )
        return [
            GlobalPlan(fitted, model, len(data) + sum(w * sizes[i][k] for i, w in self.sampled.items()))
            for k, (model, data) in enumerate(zip(models, stored, strict=True))
        ]

    def _plan_for_rmse(self, rmse: float) -> GlobalPlan | None:
        rounding = spacing(self.bound.peak, self.tiles.dtype) / math.sqrt(12)
        budget = _MODEL_AIM * self.squared(rmse) - self.squared(rounding)
        fitted = self._low_rank(budget)
        model = fitted and fitted.within_error(budget)
        return self._with_tiles(fitted, model) if fitted and model else None

    def _plan_for_size(self, size: float) -> GlobalPlan | None:
        tiled_error = self._tiled_outlook(error=True)
        fitted = self._low_rank(2 * tiled_error)
        if fitted is None or (first := fitted.within_bytes(size)) is None:
            return None
        overhead = self._with_tiles(fitted, first).size - len(first.body)
        model = fitted.within_bytes(size - overhead)
        is_better = model is not None and model.squared_error < tiled_error
        return GlobalPlan(fitted, model, len(model.body) + overhead) if model and is_better else None

    def _plan_for_bound(self, bound: float) -> GlobalPlan | None:
        """Under a bound on each cell, a finer model needs fewer corrections: try several on the sample."""
        if (fitted := self._low_rank(self.squared(bound / 2))) is None:
            return None
        budgets = [_OUTSIDE_ROOM * fitted.outside + self.squared(bound / share) for share in _BOUND_SHARES]
        models = [model for budget in budgets if (model := fitted.within_error(budget))]
        plans = self._sized(fitted, models, Goal("max_error", bound)) if models else []
        return min(plans, key=lambda plan: plan.size, default=None)


def _tile_bytes(
    grid: Grid, masking: MaskOptions, models: list[GlobalModel], cells: np.ndarray, index: int, goal: Goal
) -> list[int]:
    predictions = (model.predict(grid.region(index)) for model in models)
    return [len(encode_tile(TileEncoder(cells, masking, Recipe(), 0, p), goal).data) for p in predictions]
