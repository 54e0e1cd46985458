"""Code a tile by a transform: quantised coefficients, then corrections to single cells."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dsketch.codec import cells, fill
from dsketch.codec.bases import OBLIQUE, AxisTransform
from dsketch.codec.corrections import far_apart, write_corrections
from dsketch.codec.curve import COARSEST, FINEST, Curve
from dsketch.codec.decode import Base, corrected
from dsketch.codec.encode import Attempt, Body, CodedCells, Goal, Recipe, TileEncoder
from dsketch.codec.levels import Fit
from dsketch.codec.model import forward, quantise_model
from dsketch.codec.normalisation import Normalisation, SliceScales
from dsketch.codec.patching import Patches
from dsketch.codec.pointwise import absolute_reach, relative_map
from dsketch.codec.refinement import Refinement
from dsketch.codec.search import Bases, first_guess
from dsketch.codec.wire import Writer
from dsketch.engine import buffers
from dsketch.engine.cached import cached_property

# In normalised units. Another machine's BLAS rounds differently, by far less than these margins.
MARGINS = {np.dtype(np.float32): 2.0**-15, np.dtype(np.float64): 2.0**-44}
_SINGLE_DOWN_TO = 2.0**-14  # the finest step beside which float32's rounding is no error to speak of
_FINEST_REACH, _WIDEST_REACH = 2.0**-38, 2.0**10  # the first is 64 margins; the last spans any tile
_OUTLIER = 4  # steps; mending a cell that is further off lowers the error by more than its bits are worth
_OFFSET_BITS = 10  # a slice's mean is stored to this many bits of its scale
_SLICE_FACTORS = 1 / 8, 64  # how far a slice's scale may move from its bound to meet that bound
_PATCH_STEP = 3.0  # RMS errors: about the size of the largest errors, which a patch mends
_SAME_CORE = 1.6  # the search for a step stays within this factor, and should not learn the bases again
_OVERSHOOT = 1.3  # steps; a model that aims this far beyond an end leaves few of its cells short of it
# Steps by which a refinement moves a cell's aim each time that it needs a correction.
_PUSH_TO_AN_END, _PUSH_WITHIN_REACH = 0.5, 0.135


def working_dtype(step: float) -> np.dtype:
    return np.dtype(np.float32 if step >= _SINGLE_DOWN_TO else np.float64)


def _centre_and_scale(
    mapped: np.ndarray, mask: np.ndarray | None, low: float, high: float
) -> tuple[float, float]:
    """Give an offset, and a power of two that then brings the range within (-2, 2)."""
    sample = np.sort(cells.valid_sample(mapped, mask))
    lower, median, upper = (sample[len(sample) * quarter // 4].item() for quarter in (1, 2, 3))
    # An offset that is small beside the spread would only add one to the ranks.
    centre = median if abs(median) > upper / 8 - lower / 8 and high / 2 - low / 2 < 1e38 else 0.0
    return centre, math.ldexp(1.0, math.frexp(max(high - centre, centre - low))[1] - 1)


def clipped_ends(tile: TileEncoder, goal: Goal) -> tuple[float, ...]:
    """Give the values that must come back exactly and that clipping to the tile's range could restore."""
    if not tile.masking.clip or tile.prediction is not None or goal.kind in ("rel_error", "bytes"):
        return ()
    return tuple(value for value in tile.exact_values if value in (tile.split().low, tile.split().high))


@dataclass(frozen=True, eq=False)
class _Base:
    """The first layer of a tile: its normalised values, and the call that writes it, as a model has."""

    kind: Base
    values: np.ndarray
    write: Callable[[Writer], Fit | None]
    step: float | None = None
    core: np.ndarray | None = None  # as quantised, where it is kept for a refinement


class TransformCoder:
    """A tile that is ready to be coded at any step. Steps are in normalised units.

    Attributes
    ----------
    scale : one normalised unit in the units of the goal's value.
    reach : under a bound on each cell, how far a normalised value may be off.
    """

    def __init__(
        self,
        tile: TileEncoder,
        goal: Goal,
        recipe: Recipe,
        mapped: np.ndarray,
        normalisation: Normalisation,
        scale: float,
        reach: float = 0.0,
    ) -> None:
        self.tile, self.goal, self.recipe, self.scale, self.reach = tile, goal, recipe, scale, reach
        self.normalisation, self._mapped = normalisation, mapped
        self._first_slices = normalisation.slices
        self._core: tuple[float, np.ndarray, list[AxisTransform]] | None = None
        self._filled: np.ndarray | None = None
        self._aimed = mapped  # what the core was made from, once there is one
        self._curve: tuple[np.ndarray, Curve] | None = None
        self._last: _Base | None = None
        self._refinement: Refinement | None = None

    @classmethod
    def of(cls, tile: TileEncoder, goal: Goal, recipe: Recipe) -> "TransformCoder | None":
        """Choose the normalisation. Gives None where a transform cannot meet the goal."""
        ends = clipped_ends(tile, goal) if recipe.overshoots else ()
        kept = tuple(value for value in tile.exact_values if value not in ends)
        kept += () if recipe.plateau is None else (recipe.plateau,)
        dtype, logarithm = tile.data.dtype, None
        if goal.kind == "rel_error":
            if (found := relative_map(tile, goal, kept, on_grid=False)) is None or found.low == found.high:
                return None
            coded, mapped, logarithm, reach = found.coded, found.mapped, found.logarithm, found.reach
            centre, scale = _centre_and_scale(mapped, coded.kept.mask, found.low, found.high)
        else:
            coded, mapped = (
                tile.split(kept, None if goal.slices is None else tile.bounds(goal) == 0),
                tile.real,
            )
            if coded.is_empty:
                return None
            if goal.slices is not None:
                return cls._sliced(tile, goal, recipe, coded)
            reach = absolute_reach(goal.value, coded, dtype) if goal.kind == "max_error" else 0.0
            if tile.prediction is not None:
                centre, scale = tile.prediction.centre, tile.prediction.scale
            else:
                centre, scale = _centre_and_scale(mapped, coded.kept.mask, coded.low, coded.high)
        if goal.is_pointwise and (reach / scale < _FINEST_REACH or (dtype.kind != "f" and reach == 0.5)):
            return None
        normalisation = Normalisation(dtype, coded.kept, coded.allowed, centre, scale, None, logarithm)
        return cls(tile, goal, recipe, mapped, normalisation, scale, min(reach / scale, _WIDEST_REACH))

    @classmethod
    def _sliced(
        cls, tile: TileEncoder, goal: Goal, recipe: Recipe, coded: CodedCells
    ) -> "TransformCoder | None":
        """Scale each slice by its bound, so that one step gives all about the same share of theirs."""
        bounds = tile.bounds(goal)
        bounds = np.where(bounds > 0, bounds, bounds.max())
        _, means, lows, highs = tile.slice_statistics(coded.kept.mask, bounds.shape)
        spread = float((np.maximum(highs - means, means - lows) / bounds).max())
        factor = cells.power_of_two(max(spread, 1.0))
        if not spread < 1 / _FINEST_REACH or not math.isfinite(
            float(bounds.max()) * factor * _SLICE_FACTORS[1]
        ):
            return None
        slices = SliceScales.near(SliceScales.code_of(bounds * factor), means, _OFFSET_BITS)
        normalisation = Normalisation(tile.data.dtype, coded.kept, coded.allowed, slices=slices)
        return cls(tile, goal, recipe, tile.real, normalisation, goal.value * factor)

    def rescale(self, factors: np.ndarray) -> None:
        """Multiply each slice's scale, and so its error, by its factor. The bases stay."""
        old, first = self.normalisation.slices, self._first_slices
        assert old is not None and first is not None and self._core is not None
        scales, unchanged = SliceScales.scale_of(old.codes), SliceScales.scale_of(first.codes)
        wanted = np.clip(scales * factors, unchanged * _SLICE_FACTORS[0], unchanged * _SLICE_FACTORS[1])
        means = first.offsets * 2.0**-_OFFSET_BITS * unchanged
        slices = SliceScales.near(SliceScales.code_of(wanted), means, _OFFSET_BITS)
        self.normalisation, holes = replace(self.normalisation, slices=slices), self._holes
        step, _, transforms = self._core
        before, x = self._aimed, self.normalisation.normalised(self._mapped, self.filled(step).dtype)
        if holes is not None:
            np.copyto(x, before * (scales / SliceScales.scale_of(slices.codes)).astype(x.dtype), where=holes)
        self._filled = x
        self._aimed = self.aim(step)
        self._core = step, forward(self._aimed, transforms), transforms

    @property
    def _holes(self) -> np.ndarray | None:
        return self.normalisation.kept.mask

    def filled(self, step: float) -> np.ndarray:
        """Give the normalised cells with their holes filled, precise enough for `step`."""
        dtype = working_dtype(min(step, self.reach / 16 or step))  # the margin must be small beside the reach
        if self._filled is None or self._filled.dtype.itemsize < dtype.itemsize:
            x = self.normalisation.normalised(self._mapped, dtype)
            if self._holes is not None and self.tile.prediction is None:
                x = fill.smooth_fill(x, self._holes, 4 if self.recipe.effort == "best" else 2)
            self._filled = x
        return self._filled

    @cached_property
    def _outward(self) -> np.ndarray | None:
        """-1 or 1 for the cells that clipping must restore to the lower or the upper end, and else 0."""
        ends = clipped_ends(self.tile, self.goal) if self.recipe.overshoots else ()
        if not ends:
            return None
        signs = np.zeros(self.tile.data.shape, np.int8)
        for end in ends:
            is_there = (self.tile.data == end).view(np.int8)
            signs += -is_there if end == self.tile.split().low else is_there
        return signs if self._holes is None else signs * ~self._holes

    def aim(self, step: float) -> np.ndarray:
        """Give the values that the model approximates."""
        x = self.filled(step)
        return x if self._outward is None else x + self._outward * x.dtype.type(_OVERSHOOT * step)

    def use(self, recipe: Recipe) -> None:
        """Go on with another recipe, which may have other bases."""
        self._core = self._core if recipe.choices == self.recipe.choices else None
        self.recipe, self._refinement = recipe, None

    def adopt(self, bases: Bases, aimed: np.ndarray, step: float) -> None:
        """Take the core of `aimed`, made for `step`. The best effort then fills the free cells to suit it."""
        core, transforms, self._aimed = bases.core, list(bases.transforms), aimed
        if self.recipe.effort == "best" and self.recipe.choices and self._has_free_cells:
            free = cells.either(self._holes, None if self._outward is None else self._outward != 0)
            assert free is not None
            self._aimed = fill.sparse_fill(self._aimed, free, self._outward, transforms, step)
            core = forward(self._aimed, transforms)
        self._core, self._refinement = (step, core, transforms), None

    @property
    def _has_free_cells(self) -> bool:
        """Whether some cells come back right whatever the model makes of them, in one direction at least."""
        return self._holes is not None or self._outward is not None

    def _suits(self, step: float) -> bool:
        """Tell whether the core in hand will do. Learned bases and free cells are chosen for a step."""
        if self._core is None or self._core[1].dtype != self.filled(step).dtype:
            return False
        made_for, _, transforms = self._core
        is_filled = self.recipe.effort == "best" and self._has_free_cells
        is_fitted = is_filled or self._outward is not None or any(basis.learned for basis in transforms)
        return not is_fitted or 1 / _SAME_CORE < step / made_for < _SAME_CORE

    def core(self, step: float) -> tuple[np.ndarray, list[AxisTransform]]:
        """Give the core and the bases for `step`."""
        if not self._suits(step):
            choices, self._core = self.recipe.choices or first_guess(self._mapped.shape), None
            aimed = self.aim(step)
            self.adopt(Bases.of(aimed, choices, step, self.recipe.effort), aimed, step)
        assert self._core is not None
        return self._core[1], self._core[2]

    def curve(self, step: float) -> Curve:
        """Predict the error and the size at steps near `step`."""
        core = self.core(step)[0]
        if self._curve is None or self._curve[0] is not core:
            self._curve = core, Curve.of(core, self.recipe.bias)
        elif self._curve[1].bias != self.recipe.bias:
            self._curve = core, replace(self._curve[1], bias=self.recipe.bias)
        return self._curve[1]

    def fixed_bytes(self, step: float) -> int:
        """Count the bytes that do not follow the step."""
        return len(self.normalisation.stored) + sum(len(basis.stored) for basis in self.core(step)[1])

    def _base(self, step: float | None) -> _Base:
        if step is None:
            assert self.tile.prediction is not None
            return _Base(Base.GLOBAL, self.tile.prediction.values.copy(), lambda out: None)
        step = min(max(step, FINEST), COARSEST)
        core, transforms = self.core(step)
        core, keeps = self._refinement.core if self._refinement else core, self.is_refining
        quantised = quantise_model(core, transforms, step, self.recipe.effort, self.recipe.fit)
        values = buffers.contiguous(quantised.model.values(overwrite=not keeps))
        return _Base(Base.MODEL, values, quantised.write, step, quantised.model.core if keeps else None)

    @property
    def is_refining(self) -> bool:
        """Whether the recipe asks for `refine`, and that can help. Rescaling slices would undo it."""
        if not self.recipe.refined or self.tile.prediction is not None or self.goal.slices is not None:
            return False
        is_oblique = any(choice.kind in OBLIQUE for choice in self.recipe.choices or ())
        return is_oblique or self._has_free_cells or self.goal.is_pointwise

    def refine(self) -> None:
        """Refine the core by one round, from the last attempt."""
        base = self._last
        assert base is not None and base.step is not None and base.core is not None
        self._refinement = refinement = self._refinement or Refinement(*self.core(base.step))
        misses = np.subtract(self.aim(base.step), base.values, dtype=base.values.dtype)
        if self.goal.is_pointwise:
            places, signs = self._misses(base, self.reach)
            refinement.push(places, np.sign(signs) * (_PUSH_WITHIN_REACH * base.step))
        if self._outward is not None:
            places, signs = self._short_of_the_ends(base, base.step)
            refinement.push(places, np.sign(signs) * (_PUSH_TO_AN_END * base.step))
            misses *= misses * self._outward >= 0
        if self._holes is not None:
            misses *= ~self._holes
        refinement.advance(base.core, misses)

    def _target(self, base: _Base) -> np.ndarray:
        return self.filled(0.0 if base.values.dtype == np.float64 else 1.0)

    def _misses(self, base: _Base, reach: float) -> tuple[np.ndarray, np.ndarray]:
        """Give the flat indices of the cells that are further off than `reach`, and by how much."""
        target, values = self._target(base).astype(base.values.dtype, copy=False), base.values
        places = far_apart(target, values, reach)
        for free in (self._holes, self._outward):
            places = places if free is None else places[free.take(places) == 0]
        return places, target.take(places) - values.take(places)

    def _short_of_the_ends(self, base: _Base, step: float) -> tuple[np.ndarray, np.ndarray]:
        """Give the places and the corrections that carry cells beyond the end that they are clipped to."""
        assert self._outward is not None
        margin, outward = MARGINS[base.values.dtype], self._outward.reshape(-1)
        short = (self._target(base) - base.values).reshape(-1) * outward
        places = np.flatnonzero((short > -margin) & (outward != 0))
        return places, outward[places] * np.ceil((short[places] + 2 * margin) / step)

    def _measured(self, base: _Base, places: np.ndarray, corrections: np.ndarray, step: float) -> Attempt:
        """Measure `base` with `corrections` times `step` added at the flat indices `places`."""
        if self._outward is not None:
            pairs = zip((places, corrections), self._short_of_the_ends(base, step), strict=True)
            places, corrections = map(np.concatenate, pairs)
        normalisation, shape, effort = self.normalisation, base.values.shape, self.recipe.effort

        def body() -> bytes:
            out = Writer()
            out.number(base.kind)
            out.raw(normalisation.stored)
            self.recipe = replace(self.recipe, fit=base.write(out))
            out.real(step if places.size else 0.0)
            if places.size:
                write_corrections(out, shape, places, corrections, effort)
            return out.bytes()

        flat = base.values.reshape(-1)
        plain = flat[places]
        flat[places] = corrected(plain.copy(), corrections, step)
        decoded = normalisation.cells(base.values)
        flat[places] = plain
        return self.tile.measured(decoded, self.goal, self._error_unit, Body(body, step=base.step))

    @cached_property
    def _error_unit(self) -> float:
        return self.scale if self.goal.kind != "rel_error" else self.tile.split().peak

    def _within(self, base: _Base, reach: float) -> Attempt:
        """Correct every value that is further off than `reach`."""
        reach -= min(MARGINS[base.values.dtype], reach / 2)
        (places, misses), normalisation = self._misses(base, reach), self.normalisation
        if places.size and normalisation.slices is None and normalisation.logarithm is None:
            # Clipping mends a value that has left the range near its end, for nothing.
            ends = normalisation.allowed.low, normalisation.allowed.high
            low, high = ((end - normalisation.centre) / normalisation.scale for end in ends)
            wanted = self.filled(1.0).reshape(-1)[places].astype(np.float64)
            needed = np.where(misses > 0, wanted - low, high - wanted) >= reach
            places, misses = places[needed], misses[needed]
        return self._measured(base, places, np.rint(misses / (2 * reach)), 2 * reach)

    def attempt(self, step: float | None) -> Attempt:
        """Quantise at `step`; with None, take the global prediction as it is."""
        self._last = base = self._base(step)
        if step is None:
            return self._measured(base, np.empty(0, np.intp), np.empty(0), 0.0)
        return self._within(base, _OUTLIER * max(step, FINEST))

    def pointwise(self) -> Attempt | None:
        """Bring every cell within the goal's bound."""
        if (prediction := self.tile.prediction) is None:
            self._last = self._base(self.reach * self.recipe.coarseness)
            return self._within(self._last, self.reach)
        fine = self.reach < 2 * MARGINS[prediction.values.dtype]
        return None if fine else self._within(self._base(None), self.reach)

    def patched(self, attempt: Attempt) -> Attempt | None:
        """Mend the largest errors of the last attempt, until each slice meets its bound."""
        assert self._last is not None
        base, power = self._last, 2 if self.goal.kind == "rmse" else 1
        bounds, shape = self.tile.bounds(self.goal), base.values.shape
        slices = self.normalisation.slices
        units = (SliceScales.scale_of(slices.codes) if slices else self.scale) / np.maximum(bounds, 1e-300)
        counts = self.tile.valid_counts(bounds.shape).ravel()
        wanted, found = (cells.valid_sample(x, self._holes) for x in (self._target(base), base.values))
        free = 0 if self._outward is None else cells.valid_sample(self._outward, self._holes)
        step = max(
            _PATCH_STEP * math.sqrt(np.mean(np.square((wanted - found) * (free == 0), dtype=float))), FINEST
        )
        needs = np.maximum(attempt.usage.ravel() ** power - 1, 0) * counts
        lowest = step * (0.75 if (needs / np.maximum(counts, 1)).max() < 0.05 else 0.55)
        patches = Patches(*self._misses(base, lowest), step, shape, units, power, step * _OUTLIER / 1.5)
        for _ in range(3):  # clipping and the cast make the real gains differ
            attempt = self._measured(base, *patches.chosen(needs), step)
            if attempt.meets(self.goal):
                return attempt
            needs += 2 * np.maximum(attempt.usage.ravel() ** power - 1, 0) * counts
        return None
