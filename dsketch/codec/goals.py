"""Code a tile for a goal: pick the recipe's coder, and search for the step that meets the goal."""

import math
from functools import partial

import numpy as np

from dsketch.codec import refinement
from dsketch.codec.codebook_coder import CodebookCoder
from dsketch.codec.curve import COARSEST, FINEST, Curve, largest_step, meet
from dsketch.codec.encode import Attempt, Encoded, Goal, Recipe, TileEncoder
from dsketch.codec.grid_coder import GridCoder
from dsketch.codec.lossless import encode_exactly, may_be_smaller_exactly
from dsketch.codec.transform_coder import TransformCoder

Coder = TransformCoder | GridCoder | CodebookCoder

# Values near the ends of float64 may overflow on the way. The measurement then refuses that attempt.
quietly = np.errstate(all="ignore")

_STEP_PER_ERROR = (
    2.2  # a first guess; the trellis leaves an RMS error of half a step where all levels are large
)
_FIRST_STEP_FOR_BYTES = 2.0**-7
# An attempt may exceed a mean bound by this share for each bit a cell, and be patched. The patch then
# costs about as many percent of the bytes, and saves the time of another attempt.
_PATCHED_SHARE = {"fast": 0.015, "normal": 0.005, "best": 0.0}
_SLICE_ROUNDS = {"fast": 3, "normal": 4, "best": 8}
_ASTRAY = 1.005  # times the fewest bytes so far; a refinement that takes more will not come back
_SLICE_SLACK = 0.03  # how far under its bound the typical slice may stay


def needs_lossless(tile: TileEncoder, goal: Goal) -> bool:
    """Tell whether only lossless storage can meet the goal."""
    return (
        goal.kind == "exact" or (goal.kind not in ("model", "bytes") and goal.value <= 0) or tile.only_exact
    )


def coder_for(tile: TileEncoder, goal: Goal, recipe: Recipe) -> Coder | None:
    """Give the recipe's coder, or the next that suits this tile; None if only lossless storage does."""
    if needs_lossless(tile, goal):
        return None
    coder: Coder | None = None
    if tile.prediction is None and recipe.mode == "codebook":
        coder = CodebookCoder.of(tile, goal, recipe)
    if tile.prediction is None and recipe.mode != "transform":
        coder = coder or GridCoder.of(tile, goal, recipe)
    return coder or TransformCoder.of(tile, goal, recipe)


def _wanted_rms(coder: TransformCoder | GridCoder) -> float:
    goal = coder.goal
    share = coder.recipe.mae_share if goal.kind == "mae" else 1.0
    return goal.value * (1 - goal.slack / 2) / coder.scale / share


def guess_step(coder: TransformCoder | GridCoder, curve: Curve | None = None) -> float:
    """Give the normalised step that should meet the coder's goal, by `curve` if there is one yet."""
    goal = coder.goal
    if goal.is_pointwise:
        step = (
            coder.reach * coder.recipe.coarseness
            if isinstance(coder, TransformCoder)
            else coder.reach / coder.scale
        )
    elif goal.kind == "step":
        step = goal.value / coder.scale
    elif curve is None:
        step = _FIRST_STEP_FOR_BYTES if goal.kind == "bytes" else _STEP_PER_ERROR * _wanted_rms(coder)
    elif goal.kind == "bytes":
        step = largest_step(lambda step: curve.bytes(step) > goal.value)
    else:
        step = curve.step_for(max(coder.tile.header.valid, 1) * min(_wanted_rms(coder), 1e100) ** 2)
    return min(max(step, FINEST), COARSEST)


def settled_step(coder: TransformCoder | GridCoder) -> float:
    """Give the step that the tile's own curve suggests."""
    step = guess_step(coder)
    return (
        step if coder.goal.is_pointwise or coder.goal.kind == "step" else guess_step(coder, coder.curve(step))
    )


def _corrected_step(coder: TransformCoder | GridCoder, step: float, factor: float) -> float:
    """Guess the step that multiplies the error, or the size, by `factor`."""
    curve = coder.curve(step)
    if coder.goal.kind != "bytes":
        wanted = curve.squared_error(step) * factor**2
        return curve.step_for(wanted, max(step / 8, FINEST), min(step * 8, COARSEST))
    wanted = curve.bytes(step) * factor
    return largest_step(
        lambda other: curve.bytes(other) > wanted, max(step / 64, FINEST), min(step * 8, COARSEST)
    )


def _within_bytes(coder: TransformCoder | GridCoder, step: float) -> Attempt:
    def run(step: float) -> tuple[float, Attempt]:
        attempt = coder.attempt(step)
        return len(attempt.encoded.data) if attempt.sound else math.inf, attempt

    goal = coder.goal
    return meet(run, goal.value, goal.slack, step, partial(_corrected_step, coder)) or coder.attempt(COARSEST)


def _patchable(coder: TransformCoder, step: float) -> float:
    bits = 8 * coder.curve(step).bytes(step) / max(coder.tile.header.valid, 1)
    return _PATCHED_SHARE[coder.recipe.effort] * min(bits, 4.0)


def _within_mean(coder: TransformCoder, step: float) -> Attempt | None:
    patchable, slack = _patchable(coder, step), coder.goal.slack

    def run(step: float) -> tuple[float, Attempt]:
        attempt = coder.attempt(step)
        if 1 < attempt.usage.item() <= 1 + patchable:
            attempt = coder.patched(attempt) or attempt
        return attempt.usage.item() if attempt.sound else math.inf, attempt

    return meet(run, 1.0, slack, step, partial(_corrected_step, coder))


def _within_slices(coder: TransformCoder, step: float) -> Attempt | None:
    """Rescale the slices until their errors are near their bounds, then patch those that are above."""
    goal, rounds = coder.goal, _SLICE_ROUNDS[coder.recipe.effort]
    counts = coder.tile.valid_counts(coder.tile.bounds(goal).shape)
    scatter = np.minimum(np.sqrt(0.5 / np.maximum(counts, 1)), 0.1)  # of a slice's error, by chance
    patchable, curve = _patchable(coder, step) + 0.01, coder.curve(step)
    slope = max(
        math.log(max(curve.squared_error(1.1 * step), 1e-300) / max(curve.squared_error(step), 1e-300), 1.21),
        0.5,
    )
    for turn in range(2 * rounds):
        attempt = coder.attempt(step)
        if not attempt.sound:
            return None
        usage, late = attempt.usage, turn >= rounds - 1
        low = usage[usage > 0] < 1 - _SLICE_SLACK - scatter[usage > 0]
        near = (usage <= 1 + patchable + 3 * scatter).all() and low.sum() <= 0.15 * low.size
        if (late or near) and (found := attempt if attempt.meets(goal) else coder.patched(attempt)):
            return found
        aim = (1 - scatter / 2 - 0.005) * 0.9 ** max(turn + 1 - rounds, 0)
        factors = np.clip((aim / np.maximum(usage, 1e-9)) ** (1 / slope), 0.25, 1.0 if late else 4.0)
        coder.rescale(np.where(usage > 0, factors, 1.0))
    return None


def _refined_step(coder: TransformCoder, step: float) -> float:
    """Refine the core, and let the step follow the goal meanwhile, since the result suits only that step."""
    goal = coder.goal
    for _ in range(refinement.ROUNDS):
        attempt = coder.attempt(step)
        if not attempt.sound:
            break
        coder.refine()
        if goal.kind != "step":
            usage = len(attempt.encoded.data) / goal.value if goal.kind == "bytes" else attempt.usage.item()
            step = _corrected_step(coder, step, 1 / usage) if usage else step
    return step


def _refined_pointwise(coder: TransformCoder) -> Attempt | None:
    """Give the smallest attempt of the rounds, which gain only while few cells need corrections."""
    best = attempt = coder.pointwise()
    for _ in range(refinement.ROUNDS):
        if not (attempt and best and attempt.sound) or attempt.expected_bytes > _ASTRAY * best.expected_bytes:
            break
        coder.refine()
        if (attempt := coder.pointwise()) and attempt.meets(coder.goal):
            best = min(best, attempt, key=lambda found: found.expected_bytes)
    return best


def best_attempt(coder: Coder, step: float | None = None) -> Attempt | None:
    """Quantise the tile, or give None if this coder cannot meet its goal.

    `step`, in the data's units, is a good start for a search if one is known.
    """
    goal = coder.goal
    refining = coder if isinstance(coder, TransformCoder) and coder.is_refining else None
    if goal.is_pointwise:
        attempt = _refined_pointwise(refining) if refining else coder.pointwise()
    elif goal.kind in ("rmse", "mae") and not isinstance(coder, TransformCoder):
        attempt = coder.averaged()
    elif goal.kind == "model":
        assert isinstance(coder, TransformCoder)
        attempt = coder.attempt(None)
    else:
        assert not isinstance(coder, CodebookCoder)
        step = settled_step(coder) if step is None else min(max(step / coder.scale, FINEST), COARSEST)
        step = guess_step(coder) if goal.kind == "step" else step
        step = _refined_step(refining, step) if refining else step
        if goal.kind == "step":
            attempt = coder.attempt(step)
        elif goal.kind == "bytes":
            attempt = _within_bytes(coder, step)
        else:
            assert isinstance(coder, TransformCoder)
            attempt = (_within_mean if goal.slices is None else _within_slices)(coder, step)
    return attempt if attempt is not None and attempt.meets(goal) else None


def or_exactly(tile: TileEncoder, goal: Goal, encoded: Encoded | None) -> Encoded:
    """Give `encoded`, unless there is none or lossless storage is as good."""
    if encoded is None:
        return encode_exactly(tile)
    room = goal.value if goal.kind == "bytes" else len(encoded.data)
    if goal.kind != "model" and may_be_smaller_exactly(tile, room, encoded.header.rmse):
        exact = encode_exactly(tile)
        return exact if len(exact.data) <= room else encoded
    return encoded


@quietly
def encode_tile(tile: TileEncoder, goal: Goal, step: float | None = None) -> Encoded:
    """Give the tile's bytes. `step`, in the data's units, is a good start for a search if one is known."""
    coder = coder_for(tile, goal, tile.recipe)
    attempt = best_attempt(coder, step) if coder else None
    if attempt is None and coder is not None and not isinstance(coder, TransformCoder):
        coder = TransformCoder.of(tile, goal, tile.recipe)  # it can take finer steps than a grid
        attempt = best_attempt(coder, step) if coder else None
    return or_exactly(tile, goal, attempt.encoded if attempt else None)
