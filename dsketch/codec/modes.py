"""Choose a tile's mode: predict what each would take, and code the tile in those that may win."""

import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from dsketch.codec import search
from dsketch.codec.bases import Kind
from dsketch.codec.codebook_coder import CodebookCoder
from dsketch.codec.curve import Curve
from dsketch.codec.encode import Attempt, Goal, TileEncoder
from dsketch.codec.goals import Coder, best_attempt, guess_step, needs_lossless, settled_step
from dsketch.codec.grid_coder import GridCoder
from dsketch.codec.transform_coder import TransformCoder, clipped_ends

logger = logging.getLogger(__name__)

_PLATEAU_SHARE = 0.05  # a rarer value does not pay for a mask
_SEARCHED_FROM = 1 << 16  # cells; on fewer, a search for bases would take many times as long as the coding
# A mode is coded in earnest if its predicted size is within this factor of the least. Predictions are
# good to about 8%.
_IN_THE_RUNNING = {"fast": 1.0, "normal": 1.06, "best": 1.35}
_WORTH_A_SEARCH = {"fast": 1.25, "normal": 1.35, "best": math.inf}  # wavelets this far behind rarely catch up
_TRANSFORM_PENALTY = {"fast": 1.08, "normal": 1.02, "best": 1.0}  # it takes twice the time of prediction
# What a transform's predicted size must be multiplied by to compare with a grid's: under a mean bound, and
# with the corrections of a bound on each cell. Measured on the fields of benchmarks/compress_size.py.
_TRANSFORM_BIAS = 1.04, 1.27
_COARSENESS_GAIN = {"normal": 1.05, "best": 1.3}  # the most that another balance of corrections may gain
_COARSENESS_FACTORS = {"normal": (1.4,), "best": (1.25, 1.08)}  # the strides of the walk for that balance
_COARSENESS_RANGE = 0.125, 12.0
_SECOND_COARSENESS = 4.0  # noise that no basis helps with has a second balance, with many corrections
_REFINED_GAIN = 1.1  # the most that refining a core may gain
_SMOOTH_BITS = 1.2  # a cell; under this rate, prediction gained at most 4% on small real fields
_MASKED_BITS = 2.0  # a cell; above this rate, prediction beats wavelets on a small tile with a mask
_DENSEST_CODEBOOK = 2.5  # distinct values for each level of the grid, from which a codebook gains nothing


@dataclass(frozen=True, eq=False)
class Trial:
    """A coder, and its attempt that meets the goal."""

    coder: Coder
    attempt: Attempt

    @property
    def cost(self) -> tuple[float, float]:
        """The goal's cost, with a transform's time counted against it where bytes are compared."""
        goal, (size, error) = self.coder.goal, self.coder.goal.cost(self.attempt.encoded)
        is_slow = isinstance(self.coder, TransformCoder) and goal.kind != "bytes"
        return size * (_TRANSFORM_PENALTY[self.coder.recipe.effort] if is_slow else 1), error

    def __str__(self) -> str:
        recipe = self.coder.recipe
        bases = " x ".join(choice.kind.name.lower() for choice in recipe.choices or ())
        name = f"the bases {bases}" if recipe.mode == "transform" else f"prediction on a {recipe.mode}"
        masked = "" if recipe.plateau is None else f" with {recipe.plateau:g} masked"
        masked += " with the ends clipped" if recipe.overshoots else ""
        return f"{name}{masked} ({len(self.attempt.encoded.data):,} bytes)"


def _tried(coder: Coder | None) -> list[Trial]:
    attempt = best_attempt(coder) if coder else None
    return [] if coder is None or attempt is None else [Trial(coder, attempt)]


def _with_bases(coder: TransformCoder) -> None:
    step = settled_step(coder) if coder.goal.kind == "bytes" else guess_step(coder)
    x, effort = coder.aim(step), coder.recipe.effort
    if effort == "best":  # the coder's own core has its free cells filled to suit the wavelets
        start = search.Bases.of(x, search.first_guess(x.shape), step, effort)
    else:
        core, transforms = coder.core(step)
        start = search.Bases(search.first_guess(core.shape), tuple(transforms), core)

    def step_for(core: np.ndarray) -> float:
        return guess_step(coder, None if coder.goal.is_pointwise else Curve.of(core))

    found = search.choose_bases(x, start, step_for, effort)
    coder.use(replace(coder.recipe, choices=found.choices, fit=None))
    is_learned = any(choice.kind == Kind.LEARNED for choice in found.choices)
    if effort == "best" or not is_learned:  # a basis from a sample is learned again, on the whole tile
        step = step_for(found.core)
        coder.adopt(found, coder.aim(step), step)


def _with_best_coarseness(trial: Trial) -> Trial:
    """Walk from the usual balance while the size falls: a finer model needs fewer corrections."""
    coder, recipe = trial.coder, trial.coder.recipe
    assert isinstance(coder, TransformCoder)
    tried = {recipe.coarseness}

    def gains(coarseness: float) -> bool:
        nonlocal trial, recipe
        is_new = not any(math.isclose(coarseness, other) for other in tried)
        if not is_new or not _COARSENESS_RANGE[0] <= coarseness <= _COARSENESS_RANGE[1]:
            return False
        tried.add(coarseness)
        coder.use(replace(recipe, coarseness=coarseness))
        found = _tried(coder)
        if is_better := bool(found) and found[0].cost < trial.cost:
            trial, recipe = found[0], coder.recipe
        return is_better

    if recipe.effort == "best" and gains(_SECOND_COARSENESS):
        _with_bases(coder)  # so coarse a model may do better with others
        if (found := _tried(coder)) and found[0].cost < trial.cost:
            trial, recipe = found[0], coder.recipe
    for factor in _COARSENESS_FACTORS[recipe.effort]:
        while gains(recipe.coarseness / factor) or gains(recipe.coarseness * factor):
            pass
    coder.use(recipe)
    return trial


def _refined(trial: Trial) -> Trial:
    """Refine the core of a transform, if that gains."""
    coder, cost, step = trial.coder, trial.cost, trial.attempt.body.step
    assert isinstance(coder, TransformCoder)
    plain = coder.recipe
    coder.use(replace(plain, refined=True, fit=None))
    attempt = best_attempt(coder, step and step * coder.scale) if coder.is_refining else None
    if attempt is not None and Trial(coder, attempt).cost < cost:
        return Trial(coder, attempt)
    coder.use(plain)
    return trial


def _expected_bytes(coder: TransformCoder) -> float:
    step = settled_step(coder)
    size = coder.curve(step).bytes(step) * _TRANSFORM_BIAS[coder.goal.is_pointwise]
    return (size + coder.fixed_bytes(step)) * _TRANSFORM_PENALTY[coder.recipe.effort]


def _may_gain_by_codebook(tile: TileEncoder, goal: Goal) -> bool:
    """Tell whether the tile's distinct values are about as far apart as a grid's levels would be."""
    if goal.slices is not None or not tile.has_few_values:
        return False
    if goal.kind == "rel_error" or tile.recipe.effort == "best":
        return True
    gaps = np.sort(np.diff(tile.sample.values.astype(np.float64)))
    spacing = goal.value * (2 if goal.kind == "max_error" else 4)
    return len(gaps) > 0 and gaps[len(gaps) // 4] * _DENSEST_CODEBOOK > spacing


def _is_masked(tile: TileEncoder) -> bool:
    return tile.invalid is not None or bool(tile.exact_values)


def _is_plainly_smooth(coder: TransformCoder) -> bool:
    """Tell whether wavelets take so few bits on a small tile that prediction is not worth its time."""
    tile = coder.tile
    if (
        _is_searched(tile)
        or _is_masked(tile)
        or coder.goal.kind not in ("rmse", "mae")
        or tile.has_few_values
    ):
        return False
    return 8 * _expected_bytes(coder) < _SMOOTH_BITS * tile.header.valid


def _transform_trials(coder: TransformCoder | None, rival: float) -> list[Trial]:
    """Code the tile by a transform, if that is predicted to come near `rival` bytes."""
    if coder is None:
        return []
    tile, goal, recipe = coder.tile, coder.goal, coder.recipe
    effort, is_searched = recipe.effort, _is_searched(tile)
    if not is_searched and _is_masked(tile) and _MASKED_BITS * tile.header.valid < 8 * rival < math.inf:
        return []
    if is_searched and clipped_ends(tile, goal):
        other = TransformCoder.of(tile, goal, replace(recipe, overshoots=True))
        coder = min(coder, other or coder, key=_expected_bytes)
    if is_searched and _expected_bytes(coder) <= _WORTH_A_SEARCH[effort] * rival:
        _with_bases(coder)
    if _expected_bytes(coder) > (_IN_THE_RUNNING[effort] if is_searched else 1) * rival:
        return []
    return _tried(coder)


def _is_searched(tile: TileEncoder) -> bool:
    return tile.data.size >= _SEARCHED_FROM or tile.recipe.effort == "best"


def _contenders(tile: TileEncoder, goal: Goal) -> list[Trial]:
    """Code the tile in each mode that may win."""
    effort, recipe = tile.recipe.effort, replace(tile.recipe, choices=search.first_guess(tile.data.shape))
    wavelets = TransformCoder.of(tile, goal, recipe)
    if wavelets and _is_plainly_smooth(wavelets) and (trials := _tried(wavelets)):
        return trials
    predicted = _tried(GridCoder.of(tile, goal, replace(recipe, mode="grid")))
    if _may_gain_by_codebook(tile, goal):
        predicted += _tried(CodebookCoder.of(tile, goal, replace(recipe, mode="codebook")))
    is_sized = goal.kind == "bytes"  # then all take the same bytes, and only their errors tell them apart
    rival = math.inf if is_sized else min((t.attempt.expected_bytes for t in predicted), default=math.inf)
    trials = _transform_trials(wavelets, rival)
    if effort == "best" and goal.kind != "rel_error":
        value, share = tile.sample.commonest()
        if share >= _PLATEAU_SHARE and value not in tile.exact_values:
            trials += _transform_trials(TransformCoder.of(tile, goal, replace(recipe, plateau=value)), rival)
            predicted += _tried(GridCoder.of(tile, goal, replace(recipe, mode="grid", plateau=value)))
    if goal.is_pointwise and effort != "fast" and _is_searched(tile):
        near = _COARSENESS_GAIN[effort] * rival
        trials = [_with_best_coarseness(trial) if trial.cost[0] < near else trial for trial in trials]
    if effort == "best" and trials:
        leader = min(trials, key=lambda trial: trial.cost)
        trials = [_refined(t) if t is leader and t.cost[0] < _REFINED_GAIN * rival else t for t in trials]
    least = math.inf if is_sized else min([rival, *(trial.cost[0] for trial in trials)])
    return trials + [t for t in predicted if t.attempt.expected_bytes <= _IN_THE_RUNNING[effort] * least]


def choose_mode(tile: TileEncoder, goal: Goal) -> Trial | None:
    """Give the best trial, or None if only lossless storage meets the goal."""
    if needs_lossless(tile, goal):
        return None
    trials = _contenders(tile, goal)
    best = min(trials, key=lambda trial: trial.cost, default=None)
    if best is not None and logger.isEnabledFor(logging.INFO):
        others = " and ".join(str(trial) for trial in trials if trial is not best)
        why = f"it beat {others}" if others else "no other way was predicted to come near"
        logger.info("chose %s on a tile of shape %s: %s", best, tile.data.shape, why)
    return best
