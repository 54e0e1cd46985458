"""Code a tile of few distinct values: group them within the bound, and predict each cell's group."""

import math
from dataclasses import replace

import numpy as np
import pandas

from dsketch.codec import cells
from dsketch.codec.codebook import from_sortable, sortable, write_values
from dsketch.codec.decode import Base
from dsketch.codec.encode import Attempt, Body, CodedCells, Encoded, Goal, Recipe, TileEncoder
from dsketch.codec.prediction import PredictedLevels
from dsketch.codec.wire import Writer
from dsketch.engine.cached import cached_property
from dsketch.engine.jit import kernel

# For the width of a group under a mean bound, over 15 octaves. Eleven find it to half a percent.
_BISECTIONS = {"fast": 11, "normal": 11, "best": 24}
_SAFETY = 1 - 1e-9  # against the rounding of this module's own arithmetic


@kernel
def _cover(
    values: np.ndarray,
    counts: np.ndarray,
    reaches: np.ndarray,
    sides: np.ndarray,
    groups: np.ndarray,
    out: np.ndarray,
) -> int:
    """Group sorted values greedily, so that one number is within each one's reach. Gives the groups' number.

    That number goes to `out`, and is as near the group's mean as may be. No group spans two `sides`.
    """
    first = group = 0
    while first < values.size:
        low, high, end, weight, shift = -np.inf, np.inf, first, 0.0, 0.0
        while end < values.size and sides[end] == sides[first]:
            lower, higher = max(low, values[end] - reaches[end]), min(high, values[end] + reaches[end])
            if lower > higher:
                break
            weight += counts[end]
            shift += (values[end] - values[first] - shift) * (counts[end] / weight)
            low, high, groups[end] = lower, higher, group
            end += 1
        out[group] = min(max(values[first] + shift, low), high)
        first, group = end, group + 1
    return group


class CodebookCoder:
    """A tile's distinct values, and each cell's rank among them."""

    def __init__(self, tile: TileEncoder, goal: Goal, recipe: Recipe, coded: CodedCells) -> None:
        self.tile, self.goal, self.recipe, self._kept = tile, goal, recipe, coded.kept
        keys, mask = sortable(tile.data), coded.kept.mask
        if mask is not None:
            keys = np.where(mask, keys.flat[mask.argmin()], keys)
        self._ranks, distinct = pandas.factorize(keys.reshape(-1))
        counts = np.bincount(self._ranks).astype(np.float64)
        if mask is not None:
            counts[self._ranks[mask.argmin()]] -= coded.kept.count
        self._order = np.argsort(distinct)
        self._values = from_sortable(distinct[self._order], tile.data.dtype)
        self._counts = counts[self._order]

    @classmethod
    def of(cls, tile: TileEncoder, goal: Goal, recipe: Recipe) -> "CodebookCoder | None":
        """Give None for a goal that a codebook does not serve, or floats that seldom repeat."""
        if goal.kind not in ("exact", "max_error", "rel_error", "rmse", "mae") or goal.slices is not None:
            return None
        if not tile.has_few_values:
            return None
        coded = tile.split(() if recipe.plateau is None else (recipe.plateau,))
        return None if coded.kept.extent == cells.ALL_KEPT else cls(tile, goal, recipe, coded)

    def _by_cell(self, by_value: np.ndarray) -> np.ndarray:
        table = np.empty_like(by_value)
        table[self._order] = by_value
        return table.take(self._ranks).reshape(self.tile.data.shape)

    def _body(self, values: np.ndarray, groups: np.ndarray) -> Body:
        start, commonest = Writer(), int(np.bincount(groups, self._counts).argmax())
        start.number(Base.CODEBOOK)
        write_values(start, self._kept, values, commonest)
        places = self._by_cell((groups - commonest).astype(np.int32))
        waiting = PredictedLevels(
            places, self._kept.mask, self.recipe.effort, self.recipe.mix, self.recipe.alone
        )

        def write() -> bytes:
            out = Writer()
            self.recipe = replace(self.recipe, mix=waiting.write(out))
            return start.bytes() + out.bytes()

        return Body(write, lambda: len(start.data) + waiting.expected_bytes())

    def exactly(self) -> Encoded:
        return Encoded.of(self.tile.header, self._body(self._values, np.arange(len(self._values))).write())

    @cached_property
    def _constraints(self) -> tuple[np.ndarray, np.ndarray]:
        """Which of the distinct values must stay exact, and how many fill values lie under each."""
        values, avoided = self._values.astype(np.float64), self.tile.split().allowed.avoided
        return np.isin(values, self.tile.exact_values), np.searchsorted(
            np.sort(np.array(avoided, float)), values
        )

    def _grouped(self, reaches: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """Give the values that stand for the groups, and each distinct value's group."""
        dtype, values = self.tile.data.dtype, self._values.astype(np.float64)
        reaches, (is_exact, sides) = np.minimum(reaches, 1e307), self._constraints
        if dtype.kind == "f":  # the cast may move a group's value by the gap at its far end
            far = np.minimum(np.abs(values) + reaches, cells.limits(dtype)[1] / 2).astype(dtype)
            reaches = reaches - 2 * np.spacing(far)
        else:
            reaches = np.floor(reaches)
        reaches = np.where(is_exact, 0.0, np.maximum(reaches, 0.0))
        groups, centres = np.empty(len(values), np.int64), np.empty(len(values))
        centres = centres[: _cover(values, self._counts, reaches, sides, groups, centres)]
        return (centres if dtype.kind == "f" else np.rint(centres)).astype(dtype), groups

    def _measured(self, values: np.ndarray, groups: np.ndarray) -> Attempt:
        decoded = self._kept.restore(self._by_cell(values[groups]))
        unit = self.tile.split().peak if self.goal.kind == "rel_error" else self.goal.value
        return self.tile.measured(decoded, self.goal, unit, self._body(values, groups))

    def pointwise(self) -> Attempt:
        """Bring every cell within the goal's bound."""
        goal = self.goal
        if goal.kind == "max_error":
            return self._measured(*self._grouped(goal.value))
        sizes = np.abs(self._values.astype(np.float64) - goal.origin)
        reaches = min(goal.value, 0.9) * _SAFETY * np.maximum(sizes, goal.floor) - goal.margin
        return self._measured(*self._grouped(np.where(sizes > 0, reaches, 0.0)))

    def averaged(self) -> Attempt:
        """Bisect for the widest groups that meet a mean bound. This looks at the distinct values alone."""
        goal, source = self.goal, self._values.astype(np.float64)
        power, shares = 2 if goal.kind == "rmse" else 1, self._counts / self.tile.header.valid
        best, low, high = self._grouped(0.0), 0.0, 15.0
        for _ in range(_BISECTIONS[self.recipe.effort]):
            middle = (low + high) / 2
            values, groups = found = self._grouped(goal.value * math.exp2(middle))
            usage = shares @ np.abs((values[groups] - source) / goal.value) ** power
            best, low, high = (found, middle, high) if usage <= _SAFETY else (best, low, middle)
        return self._measured(*best)
