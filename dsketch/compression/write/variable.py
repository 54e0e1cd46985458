"""Store one variable, or one appended piece of it, as a segment."""

import logging
import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dsketch.codec.encode import Effort, Recipe
from dsketch.codec.goals import Goal
from dsketch.codec.study import compress_tile
from dsketch.compression.plan.planner import (
    GlobalPlan,
    Planner,
    Settings,
    can_be_lossy,
    exact_tiles,
    request_for,
    sketch_for,
)
from dsketch.compression.plan.sample import BudgetUnit
from dsketch.compression.plan.tile_shape import Chunks, tile_shape
from dsketch.compression.policy.bounds import EXACT, Bound, Request
from dsketch.compression.policy.scan import MEAN_ABS
from dsketch.compression.policy.targets import LOSSLESS
from dsketch.compression.store.global_model import GlobalModel
from dsketch.compression.store.manifest import METADATA, Entry, Segment, Tiling
from dsketch.compression.store.moments import pooled_rms
from dsketch.compression.store.staging import is_in_memory
from dsketch.compression.store.storage import Storage
from dsketch.compression.store.tiles import Record, Tiles, TileWriter, inspect_tiles
from dsketch.compression.write.journal import Journal, Notes
from dsketch.compression.write.rate_control import RateController
from dsketch.compression.write.shares import Budgets, slice_errors, spend_in_shares
from dsketch.engine.grid import Grid
from dsketch.engine.random import hash_bytes
from dsketch.engine.switch import check_running, inside_task
from dsketch.errors import InputError
from dsketch.sources.lazy import LazyArray

logger = logging.getLogger(__name__)

ZEROS_GIVEN_UP = "zeros and limits not kept"  # the reason in a segment that reached its ratio only so
_STACKED = "held per {}, as its slices differ widely"

_GLOBAL_TRIES = 3
_CLOSE_ENOUGH = 0.955  # of the squared error allowed
_RETRY_AIM = 0.985  # of the squared error allowed: far enough below it that the next try is the last
_AS_PREDICTED = 0.02  # of the squared error allowed; a model this near its own error cannot be stretched
_SUM_SAFETY = 1 - 1e-9  # for the rounding of a sum over many tiles


@dataclass(frozen=True)
class Place:
    """Where a segment goes. `mark` tells this write from others; if `resumed`, tiles may be there."""

    storage: Storage
    node: str
    mark: str
    resumed: bool

    @property
    def notes(self) -> Notes:
        return Notes(self.storage, self.node, self.resumed)


def _tiling(mark: str, node: str, grid: Grid, dtype: np.dtype, layout: str, model: bytes = b"") -> Tiling:
    """Describe an array of tiles, with an ID that no other write or layout has."""
    identity = f"{mark} {layout} {grid.block} {zlib.crc32(model)}"
    return Tiling(node, grid.shape, grid.block, dtype.name, layout, hash_bytes(identity.encode()) >> 32)


def _with_values(mark: str, bound: Bound) -> str:
    """Make a mark depend on the values too, but on nothing that rounding could change."""
    moments = bound.slices.moments
    return f"{mark} {moments.count} {moments.low} {moments.high} {bound.rules.exact_values}"


@dataclass(frozen=True, eq=False)
class _Writing:
    """The tiles of one layout, and those of them that an interrupted write left."""

    place: Place
    tiles: Tiles
    writer: TileWriter
    found: dict[int, Record]
    model_bytes: int

    @classmethod
    def begin(
        cls, place: Place, tiles: Tiles, layout: str, recipe: Recipe, plan: GlobalPlan | None = None
    ) -> "_Writing":
        """Store the array's metadata and its model, and look for tiles that are there already."""
        tiling = _tiling(
            place.mark, place.node, tiles.grid, tiles.dtype, layout, plan.model.body if plan else b""
        )
        place.storage.put(f"{place.node}/{METADATA}", tiling.metadata())
        data, model = b"", None
        if plan is not None:
            data = plan.model.sealed(tiling.shape, tiles.dtype, tiling.segment_id)
            place.storage.put(tiling.model_key, data)
            model = GlobalModel.decode(data, tiling.shape, tiles.dtype)
        label = f"checking {tiles.array.title}"
        inspected = inspect_tiles(place.storage, tiling, label) if place.resumed else []
        found = {index: record for index, record in enumerate(inspected) if isinstance(record, Record)}
        writer = TileWriter(place.storage, tiling, tiles.masking, recipe, model)
        return cls(place, tiles, writer, found, len(data))

    def journal(self, light: bool = False) -> Journal:
        run = partial(self.tiles.run, work=self.writer, label="compressing", light=light)
        return Journal(self.place.notes, self.writer.tiling.segment_id, self.found, run)

    def write_all(self, goal: Goal) -> Segment:
        """Give every tile the same goal."""
        journal = self.journal(light=goal.kind == "model")
        journal.write_missing(dict.fromkeys(range(len(self.tiles.grid)), (goal, None)))
        return self.segment(journal.records)

    def segment(self, records: dict[int, Record]) -> Segment:
        ordered = [records[index] for index in range(len(self.tiles.grid))]
        return _stored_segment(self.writer.tiling, ordered, self.model_bytes)


def _stored_segment(tiling: Tiling, records: Sequence[Record], model_bytes: int = 0) -> Segment:
    """Sum up the tiles of an array. The errors are still in stored units."""
    valid = sum(record.valid for record in records)
    weights = [record.valid / max(valid, 1) for record in records]
    return Segment(
        offset=(0,) * len(tiling.shape),
        shape=tiling.shape,
        tiling=tiling,
        stored_bytes=model_bytes + sum(record.size for record in records),
        valid=valid,
        rmse=pooled_rms((record.valid, record.rmse) for record in records),
        max_error=max(record.max_error for record in records),
        mae=math.fsum(weight * record.mae for weight, record in zip(weights, records, strict=True)),
        bias=math.fsum(weight * record.bias for weight, record in zip(weights, records, strict=True)),
        rel_error=max(record.rel_error for record in records),
    )


def _described(segment: Segment, bound: Bound, errors: np.ndarray | None = None) -> Segment:
    """Add what the survey found, and convert to decoded units. `errors` are each slice's, in stored ones."""
    request, moments = bound.request, bound.slices.moments
    packing, (zeros, limits) = request.packing, bound.kept_counts
    scale = abs(packing.scale)
    # NetCDF's default fill need not be on record for the many variables that never hold it.
    rules = bound.rules if moments.count < math.prod(request.shape) else replace(bound.rules, fill_values=())
    if request.axes and not request.tentative and segment.max_error:
        if errors is None:  # there is one slice
            errors = np.array(segment.rmse if bound.goal.kind == "rmse" else segment.mae)
        relative = np.divide(errors, bound.scales, out=np.zeros(bound.scales.shape), where=bound.scales > 0)
        worst = np.unravel_index(relative.argmax(), relative.shape)
        index = tuple(int(worst[axis]) for axis in request.axes)
        segment = replace(segment, worst_slice=index, worst_error=float(relative.max()))
    return replace(
        segment,
        mean=moments.mean * packing.scale + packing.offset,
        std=moments.std * scale,
        mean_abs=float(bound.slices.total[MEAN_ABS]) * scale,
        rmse=segment.rmse * scale,
        max_error=segment.max_error * scale,
        mae=(segment.mae or 0.0) * scale,
        bias=(segment.bias or 0.0) * packing.scale + 0.0,
        zeros=zeros,
        limits=limits,
        rules=rules,
        reason=bound.reason or (_STACKED if request.tentative else ""),
    )


def _code_only_tile(
    mark: str, node: str, effort: Effort, cells: np.ndarray, index: int, request: Request
) -> tuple[Segment, bytes]:
    """Survey and code a variable of one tile, which is then read only once."""
    bound = request.bound_of(cells)
    layout = "lossless" if bound.goal.kind == "exact" else "tiled"
    tiling = _tiling(_with_values(mark, bound), node, Grid(cells.shape, cells.shape), cells.dtype, layout)
    tile = compress_tile(cells, bound.masking, bound.goal, effort, tiling.tag((0,) * cells.ndim))
    errors = slice_errors(tile, bound.goal) if bound.request.axes else None
    return _described(_stored_segment(tiling, [Record.of(tile)]), bound, errors), tile.data


def _write_only_tile(place: Place, array: LazyArray, request: Request, effort: Effort) -> Segment:
    work, dtype = partial(_code_only_tile, place.mark, place.node, effort), request.packing.raw_dtype
    if inside_task() and is_in_memory(array):  # a pass of its own would add a tenth to a small one's time
        check_running()
        segment, data = work(np.ascontiguousarray(array.read()).view(dtype), 0, request)
    else:
        tiles = Tiles(array, Grid(array.shape, array.shape), dtype, request.masking)
        segment, data = tiles.run({0: request}, work, "compressing")[0]
    place.storage.put(f"{place.node}/{METADATA}", segment.tiling.metadata())
    place.storage.put(segment.tiling.key((0,) * array.ndim), data)
    return segment


def _write_global(place: Place, planner: Planner) -> Segment | None:
    """Store the global model. The result is None if there is none that meets the goal on every cell."""
    goal, plan = planner.bound.goal, planner.global_plan()
    if plan is None:
        return None
    for attempt in range(_GLOBAL_TRIES):
        note = f"rejected-{attempt}-{zlib.crc32(plan.model.body)}"  # later tiles take this attempt's place
        if (segment := place.notes.segment(note)) is None:
            writing = _Writing.begin(
                place, planner.tiles, "global", Recipe(effort=planner.settings.effort), plan
            )
            segment = writing.write_all(goal if goal.kind == "max_error" else Goal("model"))
        if goal.kind == "max_error" or (goal.kind == "bytes" and segment.stored_bytes <= goal.value):
            return segment
        allowed, measured = planner.squared(goal.value), planner.squared(segment.rmse)
        # Clipping and the cast make the error differ from the model's own. A model may also be unable
        # to use its whole budget, and then another try would change nothing.
        settled = attempt or abs(measured - plan.model.squared_error) < _AS_PREDICTED * allowed
        if goal.kind == "rmse" and measured <= allowed and (measured >= _CLOSE_ENOUGH * allowed or settled):
            return segment
        place.notes.put_segment(note, segment)
        if goal.kind != "rmse" or (plan := plan.rebudgeted(_RETRY_AIM * allowed - measured)) is None:
            break
    logger.info("%s: the global model missed the target on all cells", planner.array.title)
    place.storage.remove(f"{place.node}/model")
    return None


def _spend_evenly(writing: _Writing, planner: Planner) -> Segment:
    """Meet an RMS error or a size of the whole variable, with one step for all tiles."""
    goal, tiles, journal = planner.bound.goal, planner.tiles, writing.journal()
    measure = BudgetUnit(goal.kind == "rmse", planner.unit)
    budget = planner.squared(goal.value) * _SUM_SAFETY if measure.by_error else goal.value
    order = tiles.shuffled(planner.settings.seed)
    controller = partial(RateController, tiles, planner.sample, measure, budget, journal.write)
    if controller({}).spend(order) != journal.records:
        journal.stop_replaying()
        controller(journal.records).spend(order)
    return writing.segment(journal.records)


def _write_planned(place: Place, planner: Planner) -> Segment:
    """Store a surveyed variable in the layout that suits its goal."""
    bound, tiles, goal = planner.bound, planner.tiles, planner.bound.goal
    place = replace(place, mark=_with_values(place.mark, bound))
    if goal.kind == "exact":
        recipe = Recipe(effort=planner.settings.effort)
        return _described(_Writing.begin(place, tiles, "lossless", recipe).write_all(EXACT), bound)
    if (segment := _write_global(place, planner)) is not None:
        return _described(segment, bound)
    if len(tiles.grid) == 1:
        return _write_only_tile(place, planner.array, bound.request, planner.settings.effort)
    writing = _Writing.begin(place, tiles, "tiled", planner.sample.recipe)
    if goal.kind in ("max_error", "rel_error"):
        return _described(writing.write_all(goal), bound)
    if goal.kind != "mae" and goal.slices is None:
        return _described(_spend_evenly(writing, planner), bound)
    records, errors = spend_in_shares(tiles, writing.writer, Budgets.of(bound), writing.found, place.notes)
    return _described(writing.segment(records), bound, errors)


def _write_lossy(
    place: Place, array: LazyArray, request: Request, settings: Settings, chunks: Chunks
) -> Segment:
    is_one_tile = tile_shape(array, [1.0] * array.ndim, settings.effort, chunks) == array.shape
    if is_one_tile and sketch_for(array, request, settings) is None:
        segment = _write_only_tile(place, array, request, settings.effort)
    else:
        segment = _write_planned(place, Planner.surveying(array, request, settings, chunks))
    # Only a size can be missed, since no tile is smaller than its mask and its header.
    ratio = array.size * array.dtype.itemsize / segment.stored_bytes
    if request.target.kind != "ratio" or segment.reason or ratio >= request.target.value:
        return segment
    if segment.rules.exact_values:
        segment = _write_lossy(place, array, replace(request, keeps_common=False), settings, chunks)
        return replace(segment, reason=ZEROS_GIVEN_UP)
    raise InputError(
        f"{array.title} cannot reach {request.target}: its masks and headers alone allow at most "
        f"{math.floor(ratio)}; ask for a lower ratio"
    )


def write_segment(place: Place, array: LazyArray, entry: Entry, settings: Settings) -> Segment:
    """Store `array`, which has cells, as the last segment of the variable that `entry` describes."""
    if entry.target != LOSSLESS and can_be_lossy(array):
        request = request_for(array, entry)
        segment = _write_lossy(place, array, request, settings, entry.chunks)
        if segment.reason == _STACKED:
            dims = " and ".join(entry.dims[axis] for axis in request.axes)
            segment = replace(segment, reason=_STACKED.format(dims))
    else:
        tiles, recipe = exact_tiles(array, entry.chunks), Recipe(effort=settings.effort)
        segment = _Writing.begin(place, tiles, "lossless", recipe).write_all(EXACT)
        segment = replace(segment, reason="" if entry.target == LOSSLESS else "small")
    offset = tuple(whole - n for whole, n in zip(entry.shape, array.shape, strict=True))
    starts = (start for start, dim in zip(offset, entry.dims, strict=True) if dim in entry.per)
    worst = tuple(start + index for start, index in zip(starts, segment.worst_slice, strict=False))
    _log(array, entry, segment)
    return replace(segment, offset=offset, shape=array.shape, worst_slice=worst)


def _log(array: LazyArray, entry: Entry, segment: Segment) -> None:
    if logger.isEnabledFor(logging.INFO):
        tiling = segment.tiling
        why = {
            "lossless": segment.reason or "as its target says",
            "global": "it has low rank, and one model of it beats the tiles",
            "tiled": "no global model applies, or none beats the tiles",
        }[tiling.layout]
        logger.info(
            "%s gets %s (%s); layout %s (%s), %d tiles of %s; marks %s; kept exactly %s; %d bytes",
            *(array.title, entry.bound, entry.reason or "as stored", tiling.layout, why, len(tiling.grid)),
            *(tiling.tile, list(segment.rules.marks), list(segment.rules.exact_values), segment.stored_bytes),
        )
