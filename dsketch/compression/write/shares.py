"""Spend a mean error's budget over many tiles, in each slice by itself.

Every tile gets a hard share of each slice's budget, in proportion to the cells that it has to code. The
tile counts those itself, so one round is nearly always enough. Only where calm tiles leave much of their
share unused are the others written again, with the rest.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dsketch.codec.cells import invalid_cells
from dsketch.codec.encode import Encoded
from dsketch.codec.goals import Goal
from dsketch.codec.header import unpack_tile
from dsketch.compression.policy.bounds import Bound
from dsketch.compression.policy.scan import COUNT, ZEROS
from dsketch.compression.store.tiles import Record, Tiles, TileWriter
from dsketch.compression.write.journal import Notes
from dsketch.engine.cached import cached_property
from dsketch.engine.grid import Grid, Region

_ENOUGH = 0.96  # of a slice's error bound; the promise is 0.95
_ABLE = 0.9  # of its own bound; a tile that stays further below has too little in it to use more
_WORTH_A_ROUND = 0.02  # of a slice's error bound, left unused by calm tiles
_CALM_ROOM = 1.02  # times what a calm slice of a tile spent, so that it need not be coded any finer
_MOST_ROUNDS = 4
_QUICK_SLACK = 0.008  # of a tile's bound; most first tries land within this, for 0.1% more bytes


class Spent(NamedTuple):
    """A stored tile, with its `share` of the budget of each of its slices and the part that it `used`."""

    record: Record
    share: np.ndarray
    used: np.ndarray


@dataclass(frozen=True, eq=False)
class Budgets:
    """A mean goal for a whole variable. The arrays have a value for each slice, and broadcast against it.

    Attributes
    ----------
    valid, coded : the valid cells, and those of them that are not kept exactly as zeros.
    zero : the stored zero, if it is kept exactly.
    """

    goal: Goal
    valid: np.ndarray
    coded: np.ndarray
    zero: tuple[float, ...]

    @classmethod
    def of(cls, bound: Bound) -> "Budgets":
        zero = tuple(value for value in bound.request.zeros[:1] if value in bound.rules.exact_values)
        valid = bound.by_slice(COUNT)
        return cls(bound.goal, valid, valid - bound.by_slice(ZEROS) if zero else valid, zero)

    @property
    def power(self) -> int:
        """Errors add up over cells as this power of them."""
        return 2 if self.goal.kind == "rmse" else 1

    @cached_property
    def relative(self) -> np.ndarray:
        """Each slice's bound over the goal's value."""
        return np.ones_like(self.valid) if self.goal.slices is None else self.goal.slices

    def box(self, region: Region) -> Region:
        """Return the slices that a region of the variable touches."""
        return tuple(side if n > 1 else slice(None) for side, n in zip(region, self.valid.shape, strict=True))

    def count(self, cells: np.ndarray) -> np.ndarray:
        """Count the true cells of a tile in each of its slices."""
        if self.valid.size == 1:
            return np.full(self.valid.shape, np.count_nonzero(cells))
        across = tuple(axis for axis, n in enumerate(self.valid.shape) if n == 1)
        return cells.sum(across, np.int32, keepdims=True)


@dataclass(frozen=True, eq=False, kw_only=True)
class _ShareWriter(TileWriter):
    """Codes a tile for its share. The job is that share, or None for the first one, and `is_stored`."""

    budgets: Budgets

    def __call__(self, cells: np.ndarray, index: int, job: tuple[np.ndarray | None, bool]) -> Spent:
        (share, is_stored), budgets, masking = job, self.budgets, self.masking
        box = budgets.box(self.tiling.grid.region(index))
        whole, relative = budgets.valid[box], budgets.relative[box]
        valid = np.full(whole.shape, cells.size // whole.size)
        if (invalid := invalid_cells(cells, masking.fill_values, masking.valid_range)) is not None:
            valid -= budgets.count(invalid)
        if share is None:
            zeros = sum(budgets.count(cells == zero) * (budgets.coded[box] < whole) for zero in budgets.zero)
            share = (valid - zeros) / np.maximum(budgets.coded[box], 1)
        weight = valid / np.maximum(whole, 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            # Where there is nothing to code, any bound will do, and 0 would ask for an exact copy.
            factors = np.where((share > 0) | (job[0] is not None) & (valid > 0), share / weight, 1.0)
        scales = relative * factors ** (1 / budgets.power)
        largest = float(scales.max())
        slices = scales / largest if largest and scales.size > 1 else None
        goal = replace(budgets.goal, value=min(budgets.goal.value * largest, 1e308), slices=slices)
        goal = goal if self.recipe.effort == "best" else replace(goal, slack=_QUICK_SLACK)
        goal = goal if goal.value else Goal("exact")
        tile = self._stored(index) if is_stored else self.write(cells, index, goal)
        with np.errstate(divide="ignore", invalid="ignore"):
            errors = slice_errors(tile, goal) / budgets.goal.value / relative
        return Spent(Record.of(tile), share, np.where(relative > 0, weight * errors**budgets.power, 0.0))

    def _stored(self, index: int) -> Encoded:
        tiling = self.tiling
        data = self.storage.get(tiling.key(tiling.grid.position(index))) or b""
        return Encoded(data, unpack_tile(data)[0])


def slice_errors(tile: Encoded, goal: Goal) -> np.ndarray:
    """Return the mean error that a tile has in each slice of its goal, in stored units."""
    header = tile.header
    if goal.slices is None:
        return np.array(header.mae if goal.kind == "mae" else header.rmse)
    if not header.max_error:
        return np.zeros(goal.slices.shape)
    return np.reshape(header.slice_errors, goal.slices.shape) * goal.slices


def _next_shares(budgets: Budgets, grid: Grid, tiles: dict[int, Spent]) -> dict[int, np.ndarray]:
    """Choose the tiles to write again, and their shares. Together with the others they stay in budget."""
    boxes = {index: budgets.box(grid.region(index)) for index in tiles}

    def total(parts: dict[int, np.ndarray]) -> np.ndarray:
        sums = np.zeros(budgets.valid.shape)
        for index, part in parts.items():
            sums[boxes[index]] += part
        return sums

    able = {i: (t.used > 0) & (t.used >= _ABLE**budgets.power * t.share) for i, t in tiles.items()}
    used = total({i: t.used for i, t in tiles.items()})
    idle = total({i: (t.share - t.used) * ~able[i] for i, t in tiles.items()})
    needy = (used < _ENOUGH**budgets.power) & (idle > _WORTH_A_ROUND * budgets.power) & (total(able) > 0)
    # An RMS bound promises no share of its budget, so only a gain on the whole is worth the time.
    if budgets.power == 2 and (idle * needy * budgets.coded).sum() < (1 - _ENOUGH**2) * budgets.coded.sum():
        return {}
    again = [index for index in tiles if (able[index] & needy[boxes[index]]).any()]
    room = np.minimum(_CALM_ROOM, 1 / np.maximum(used, 1e-300))
    calm = {i: tiles[i].used * ~able[i] * room[boxes[i]] for i in again}
    busy = {i: tiles[i].used * able[i] for i in again}
    left = 1 - (used - total({i: tiles[i].used for i in again})) - total(calm)
    gain = np.maximum(left, 0) / np.maximum(total(busy), 1e-300)
    return {i: calm[i] + busy[i] * gain[boxes[i]] for i in again}


def spend_in_shares(
    tiles: Tiles, writer: TileWriter, budgets: Budgets, found: dict[int, Record], notes: Notes
) -> tuple[dict[int, Record], np.ndarray]:
    """Write every tile that is not among those `found`, and give the records and each slice's error.

    A note before each further round tells a resumed write which share a tile that it finds was coded for.
    """
    name, work, grid = (
        f"{writer.tiling.segment_id}-shares",
        _ShareWriter(**vars(writer), budgets=budgets),
        tiles.grid,
    )
    rounds, shares, outdated = notes.get(name, _parsed_note) or _parsed_note([1, [], []])
    stored = {index for index, record in found.items() if record != outdated.get(index)}
    spent = tiles.run({i: (shares.get(i), i in stored) for i in range(len(grid))}, work, "compressing")
    while rounds < _MOST_ROUNDS and (again := _next_shares(budgets, grid, spent)):
        rounds, shares = rounds + 1, shares | again
        listed = [(index, share.tolist()) for index, share in shares.items()]
        notes.put(name, [rounds, listed, [(index, spent[index].record) for index in again]])
        spent |= tiles.run({index: (share, False) for index, share in again.items()}, work, "compressing")
    used = np.zeros(budgets.valid.shape)
    for index in range(len(grid)):
        used[budgets.box(grid.region(index))] += spent[index].used
    errors = used ** (1 / budgets.power) * budgets.relative * budgets.goal.value
    return {index: tile.record for index, tile in spent.items()}, errors


def _parsed_note(note: Any) -> tuple[int, dict[int, np.ndarray], dict[int, Record]]:
    rounds, shares, outdated = note
    return rounds, {i: np.array(share) for i, share in shares}, {i: Record(*row) for i, row in outdated}
