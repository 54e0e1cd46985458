"""Find, on a sample tile, the recipe for a variable's tiles and how error and size follow the step."""

from dataclasses import dataclass, replace

import numpy as np

from dsketch.codec import search
from dsketch.codec.cells import MaskOptions
from dsketch.codec.codebook_coder import CodebookCoder
from dsketch.codec.curve import Curve
from dsketch.codec.encode import Effort, Encoded, Goal, Recipe, TileEncoder
from dsketch.codec.exact import middle
from dsketch.codec.goals import Coder, coder_for, or_exactly, quietly, settled_step
from dsketch.codec.grid_coder import GridCoder
from dsketch.codec.header import pack_tile
from dsketch.codec.lossless import encode_exactly
from dsketch.codec.modes import Trial, choose_mode
from dsketch.codec.transform_coder import TransformCoder

# A small tile's error scatters by chance, and each try to come nearer costs milliseconds for 0.01 bit a cell.
_SMALL_TILE, _SMALL_TILE_SLACK = 1 << 16, 0.015
_BEST_SLACK = 0.0005  # error that is left unused costs bytes, and the best effort has time for more tries
_CROP_CELLS = 1 << 18


@dataclass(frozen=True, eq=False)
class RateDistortionEstimate:
    """How a tile's error and size follow the step, under `recipe`.

    Attributes
    ----------
    curve : in multiples of `scale`; None if the tile has nothing to approximate.
    """

    recipe: Recipe
    valid: int
    curve: Curve | None = None
    scale: float = 1.0
    fixed_bytes: int = 0


@quietly
def compress_tile(
    data: np.ndarray, masking: MaskOptions, goal: Goal, effort: Effort, tag: int = 0
) -> Encoded:
    """Search for the best way to code one tile, and give its bytes.

    Searches go by predictions, so the longer one can lose. The best effort therefore tries the normal too.
    """
    tile = TileEncoder(data, masking, Recipe(effort=effort, alone=True), tag)
    if effort != "best":
        slack = max(goal.slack, _SMALL_TILE_SLACK) if data.size < _SMALL_TILE else goal.slack
        return _searched(tile, replace(goal, slack=slack))
    found = _searched(tile, replace(goal, slack=min(goal.slack, _BEST_SLACK)))
    return min(found, compress_tile(data, masking, goal, "normal", tag), key=goal.cost)


def _searched(tile: TileEncoder, goal: Goal) -> Encoded:
    best = choose_mode(tile, goal)
    return or_exactly(tile, goal, best.attempt.encoded if best else None)


def _fixed_bytes(coder: TransformCoder | GridCoder, step: float) -> int:
    return coder.fixed_bytes(step) + len(pack_tile(replace(coder.tile.header, max_error=1.0), b""))


def _calibrated(trial: Trial) -> Recipe:
    """Calibrate the size and error predictions with one trial encoding."""
    coder, recipe = trial.coder, trial.coder.recipe
    if isinstance(coder, CodebookCoder) or coder.goal.kind == "rel_error":
        return recipe
    step = trial.attempt.body.step
    is_known = coder.goal.is_pointwise or step is not None
    step = step or settled_step(coder)
    run = trial.attempt.encoded if is_known else coder.attempt(step).encoded
    header = run.header
    error, size = header.valid * (header.rmse / coder.scale) ** 2, len(run.data) - _fixed_bytes(coder, step)
    bias = coder.curve(step).bias_for(step, error, size)
    bias = bias if coder.goal.slices is None else (1.0, bias[1])  # slices have units of their own
    return replace(recipe, bias=bias, mae_share=header.mae / header.rmse if header.mae else recipe.mae_share)


@quietly
def study(data: np.ndarray, masking: MaskOptions, goal: Goal, recipe: Recipe) -> RateDistortionEstimate:
    """Search for a recipe, unless `recipe` has its choices already, and take the tile's curve under it."""
    tile = TileEncoder(data, masking, recipe)
    coder: Coder | None = None
    if recipe.choices is None and (best := choose_mode(tile, goal)) is not None:
        recipe = _calibrated(best)
        if not isinstance(best.coder, CodebookCoder):
            coder, best.coder.recipe = best.coder, recipe
    # A codebook has no step, so a grid's curve stands in for its own.
    coder = coder or coder_for(
        tile, goal, replace(recipe, mode="grid") if recipe.mode == "codebook" else recipe
    )
    if coder is None or isinstance(coder, CodebookCoder):
        return RateDistortionEstimate(recipe, tile.header.valid, fixed_bytes=len(encode_exactly(tile).data))
    step = settled_step(coder)
    return RateDistortionEstimate(
        recipe, tile.header.valid, coder.curve(step), coder.scale, _fixed_bytes(coder, step)
    )


def rough_study(data: np.ndarray, masking: MaskOptions, goal: Goal) -> RateDistortionEstimate:
    """Estimate a tile by wavelets on a crop, which is enough to tell busy tiles from calm ones."""
    crop, recipe = middle(data, _CROP_CELLS), Recipe(search.first_guess(data.shape))
    found = study(crop, masking, goal, recipe)
    if found.curve is None:
        return study(data, masking, goal, recipe)
    times = data.size / crop.size
    return replace(found, valid=round(found.valid * times), curve=found.curve.scaled(times))
