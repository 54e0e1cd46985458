"""Code a tile by rounding its cells to a grid, and predicting each level from its neighbours."""

import math
from dataclasses import replace

import numpy as np

from dsketch.codec import cells
from dsketch.codec.curve import GRID_SPACING, Curve
from dsketch.codec.decode import Base
from dsketch.codec.encode import Attempt, Body, CodedCells, Goal, Recipe, TileEncoder
from dsketch.codec.normalisation import Logarithm, Normalisation, SliceScales
from dsketch.codec.pointwise import absolute_reach, relative_map
from dsketch.codec.prediction import MOST_LEVELS, PredictedLevels
from dsketch.codec.wire import Writer
from dsketch.engine import buffers
from dsketch.engine.jit import kernel

_COMMON_SHARE = 0.02  # the grid goes through a value that this many cells hold, which is then cheap to code
_UNIFORM_SPACING = {"rmse": math.sqrt(12), "mae": 4.0}  # over the error that rounding gives spread values
_MOST_ROUNDS = 12  # of the search for each slice's spacing; each costs about a tenth of coding the tile
_SLICE_SLACK = 0.015  # a slice's error moves by about this much for the smallest change of its spacing


@kernel
def _round(rows: np.ndarray, centres: np.ndarray, spacings: np.ndarray, ends: tuple, out: np.ndarray) -> None:
    """Round to the nearest level, but send cells at the two `ends` to a level beyond, which clips to them."""
    low, high = ends
    for row in range(rows.shape[0]):
        centre, spacing = centres[row], spacings[row]
        for i in range(rows.shape[1]):
            value = rows[row, i]
            level = (value - centre) / spacing
            level = np.rint(level + (0.501 if value == high else -0.501 if value == low else 0.0))
            out[row, i] = np.int32(level if abs(level) < MOST_LEVELS else 0.0)  # NaN is a kept cell's


class GridCoder:
    """A tile that is ready to be rounded. A step stands for the spacing that costs as much at the margin.

    Attributes
    ----------
    scale : one unit of a step in the data's units.
    """

    def __init__(
        self,
        tile: TileEncoder,
        goal: Goal,
        recipe: Recipe,
        coded: CodedCells,
        mapped: np.ndarray,
        centre: float | None,
        logarithm: Logarithm | None = None,
        reach: float = 0.0,
    ) -> None:
        self.tile, self.goal, self.recipe, self.reach = tile, goal, recipe, reach
        self._coded, self._mapped, self._logarithm = coded, mapped, logarithm
        self._is_centred = centre is not None  # whether every slice's grid must go through the centre
        self._centre = centre if centre is not None else min(max(0.0, coded.low), coded.high)
        self.scale = cells.power_of_two(coded.high / 2 - coded.low / 2)

    @classmethod
    def of(cls, tile: TileEncoder, goal: Goal, recipe: Recipe) -> "GridCoder | None":
        """Choose the grid's centre and the cells to mask. Gives None where nothing is left to round."""
        masked = () if recipe.plateau is None else (recipe.plateau,)
        if goal.kind == "rel_error":
            found = relative_map(tile, goal, tile.exact_values + masked, on_grid=True)
            if found is None or max(found.high, -found.low) / found.reach >= MOST_LEVELS:
                return None
            return cls(tile, goal, recipe, found.coded, found.mapped, 0.0, found.logarithm, found.reach)
        exact_slices = None if goal.slices is None else tile.bounds(goal) == 0
        coded = tile.split(masked, exact_slices)
        if coded.is_empty:
            return None
        exact = sorted(set(tile.exact_values) - set(masked), key=abs)
        common, share = tile.sample.commonest(masked)
        centre = exact[0] if exact else common if share >= _COMMON_SHARE else None
        if others := tuple(v for v in exact[1:] if v not in (coded.allowed.low, coded.allowed.high)):
            coded = tile.split(masked + others, exact_slices)
        reach = absolute_reach(goal.value, coded, tile.data.dtype) if goal.kind == "max_error" else 0.0
        return None if coded.is_empty else cls(tile, goal, recipe, coded, tile.real, centre, None, reach)

    def _rounded(self, spacing: float, slices: SliceScales | None = None) -> Attempt:
        tile, coded, centre = self.tile, self._coded, self._centre
        normalisation = Normalisation(
            tile.data.dtype, coded.kept, coded.allowed, centre, spacing, slices, self._logarithm
        )
        centres, spacings = normalisation.affine(tile.data.shape)
        exact = () if self._logarithm else set(tile.exact_values) - {centre}
        ends = tuple(
            float(end) if end in exact else math.nan for end in (coded.allowed.low, coded.allowed.high)
        )
        levels, rows = buffers.empty(tile.data.shape, np.int32), (len(spacings), -1)
        _round(self._mapped.reshape(rows), centres, spacings, ends, levels.reshape(rows))

        waiting = PredictedLevels(
            levels, coded.kept.mask, self.recipe.effort, self.recipe.mix, self.recipe.alone
        )

        def write() -> bytes:
            out = Writer()
            out.number(Base.GRID)
            out.raw(normalisation.stored)
            self.recipe = replace(self.recipe, mix=waiting.write(out))
            return out.bytes()

        body = Body(write, lambda: len(normalisation.stored) + waiting.expected_bytes())
        unit = coded.peak if self._logarithm else spacing
        return tile.measured(normalisation.cells(levels), self.goal, unit, body)

    def _usable(self, spacing: np.ndarray | float, distance: np.ndarray | float) -> np.ndarray:
        """Limit a spacing: integers need none under 1, and no cell at `distance` needs a far wider one."""
        least = 1.0 if self.tile.data.dtype.kind != "f" else 2.0**-1000
        widest = np.minimum(4 * np.maximum(distance, least), 2.0**1000)
        return np.minimum(np.maximum(spacing, np.maximum(distance / (MOST_LEVELS / 2), least)), widest)

    @property
    def _distance(self) -> float:
        return min(max(self._coded.high - self._centre, self._centre - self._coded.low), 1e308)

    def attempt(self, step: float) -> Attempt:
        return self._rounded(float(self._usable(GRID_SPACING * step * self.scale, self._distance)))

    def whole(self) -> Attempt:
        """Keep integers as they are."""
        return self._rounded(1.0)

    def pointwise(self) -> Attempt | None:
        """Bring every cell within the goal's bound."""
        if self._logarithm is not None:
            return self._rounded(2 * self.reach)
        return self._rounded(float(self._usable(2 * self.reach, self._distance))) if self.reach > 0 else None

    def averaged(self) -> Attempt | None:
        """Find each slice's widest spacing that meets its bound. The slices do not affect each other."""
        tile, goal = self.tile, self.goal
        bounds = tile.bounds(goal)
        counts, means, lows, highs = tile.slice_statistics(self._coded.kept.mask, bounds.shape)
        sliced = bounds.size > 1
        origins = means if sliced and not self._is_centred else np.full(bounds.shape, self._centre)
        distance = np.minimum(np.maximum(highs - origins, origins - lows), 1e308) * (counts > 0)
        # Masked cells that are valid have no error, and leave their share to the others.
        shares = (tile.valid_counts(bounds.shape) / np.maximum(counts, 1)) ** (
            0.5 if goal.kind == "rmse" else 1
        )
        slack = max(goal.slack, _SLICE_SLACK) if sliced else goal.slack
        aim = 1 - slack * (0.75 if sliced else 0.5)
        wanted = bounds * shares * (_UNIFORM_SPACING[goal.kind] * aim)
        distance = np.where(distance > 0, distance, np.where(wanted > 0, wanted, wanted.max()))

        def run(spacings: np.ndarray) -> tuple[np.ndarray, Attempt]:
            if not sliced:
                return spacings, self._rounded(spacings.item())
            codes = SliceScales.code_of(spacings)
            slices = SliceScales.near(codes, origins - self._centre, 0)
            return SliceScales.scale_of(codes), self._rounded(1.0, slices)

        good, good_usage = np.zeros(bounds.shape), np.zeros(bounds.shape)
        bad, bad_usage = np.full(bounds.shape, np.inf), np.ones(bounds.shape)
        spacings = self._usable(wanted, distance)
        enough = (1 - (1.5 if sliced else 1) * slack) * counts.sum()
        for turn in range(_MOST_ROUNDS):
            spacings, attempt = run(spacings)
            usage = np.fmin(attempt.usage, np.inf)
            fits = usage <= 1
            good, good_usage = np.where(fits, spacings, good), np.where(fits, usage, good_usage)
            bad, bad_usage = np.where(fits, bad, spacings), np.where(fits, bad_usage, usage)
            if good.all() and np.vdot(good_usage, counts) >= enough:
                break
            # Beside many tiny values the error grows more slowly than the spacing, so later turns dare more.
            free = spacings * np.clip((aim / usage) ** (1 + 0.25 * turn), 0.25, 4)
            share = np.log(aim / good_usage) / np.log(bad_usage / good_usage)
            between = good * (bad / good) ** np.fmax(np.fmin(share, 0.9), 0.1)
            following = self._usable(np.where((good > 0) & (bad < np.inf), between, free), distance)
            stuck = np.abs(following - spacings) <= 0.002 * sliced * spacings
            settled = (good_usage >= 1 - slack) | stuck
            if settled.all():
                break
            spacings = np.where(settled & (good > 0), good, following)
        if attempt.meets(goal) and (good == spacings).all():
            return attempt
        return run(good)[1] if (good > 0).all() else None

    def curve(self, step: float) -> Curve:
        """Predict the error and the size at any step, from a sample of the cells and of their differences."""
        mask, flat = self._coded.kept.mask, self._mapped.reshape(-1)
        pairs = None if mask is None else mask.reshape(-1)[1:] | mask.reshape(-1)[:-1]
        pairs = None if pairs is None or pairs.all() else pairs
        values = (cells.valid_sample(flat, mask) - np.float64(self._centre)) / self.scale
        after, before = (cells.valid_sample(x, pairs) / np.float64(self.scale) for x in (flat[1:], flat[:-1]))
        differences = np.nan_to_num(after - before, posinf=0, neginf=0)
        return Curve.of_grid(values, differences, flat.size - self._coded.kept.count, self.recipe.bias)

    def fixed_bytes(self, step: float) -> int:
        """Count the bytes that do not follow the step."""
        return len(Normalisation(self.tile.data.dtype, self._coded.kept, self._coded.allowed).stored)
