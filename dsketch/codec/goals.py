"""What a tile is coded for, and the search for the step that meets it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numcodecs import zstd

from dsketch.codec.curve import Curve, largest_step
from dsketch.codec.encode import Encoded, TileEncoder

_MOST_RUNS = 10


@dataclass(frozen=True)
class Goal:
    """In the data's units.

    "rmse" and "bytes" are never exceeded, unless no tile can be that small, and are met to within the
    share `slack`. "step" fixes the quantiser. "model" keeps a global model's prediction as it is.
    """

    kind: Literal["exact", "step", "rmse", "bytes", "max_error", "model"]
    value: float = 0.0
    slack: float = 0.004


def tile_curve(encoder: TileEncoder, core: np.ndarray) -> tuple[Callable[[float], float], Callable[[float], float]]:
    """The predicted RMS error (normalised) and bytes of a tile, by step."""
    curve, cells = Curve.of(core), max(encoder.header.valid, 1)
    return lambda step: math.sqrt(curve.squared_error(step) / cells), curve.bytes


def guess_step(encoder: TileEncoder, goal: Goal, core: np.ndarray | None = None) -> float:
    """The normalised step that should meet `goal`, by `core` if there is one yet."""
    wanted = goal.value / encoder.frame.scale
    if goal.kind in ("step", "max_error") or core is None:
        factor = {"step": 1.0, "max_error": encoder.recipe.coarseness or 1.0, "rmse": 2.2}.get(goal.kind)
        return min(max(wanted * factor, 2.0**-50), 2.0**16) if factor else 2.0**-7
    error, size = tile_curve(encoder, core)
    if goal.kind == "rmse":
        return largest_step(lambda step: error(step) <= wanted)
    return largest_step(lambda step: size(step) > goal.value)


def _search(encoder: TileEncoder, goal: Goal, step: float) -> Encoded:
    """Real runs, each step chosen from the curve as corrected by the last run, or between two runs."""
    by_error = goal.kind == "rmse"
    aim = goal.value * (1 - goal.slack / 2)
    good: tuple[float, float, Encoded] | None = None  # step, outcome, tile
    bad: tuple[float, float, Encoded] | None = None
    for _ in range(_MOST_RUNS):
        encoded = encoder.at_step(step)
        outcome = encoded.header.rmse if by_error else len(encoded.data)
        if outcome <= goal.value:
            good = step, outcome, encoded
            if outcome >= goal.value * (1 - goal.slack) or (not by_error and encoded.header.rmse == 0):
                break
        else:
            bad = step, outcome, encoded
        if good and bad:
            share = math.log(aim / good[1]) / math.log(bad[1] / good[1]) if good[1] else 0.5
            following = good[0] * (bad[0] / good[0]) ** min(max(share, 0.05), 0.95)
        else:
            following = _corrected_step(encoder, step, aim / outcome if outcome else 2.0, by_error)
        if abs(math.log(following / step)) < 1e-4:
            break
        step = following
    if good:
        return good[2]
    return encoder.exactly() if by_error else encoder.at_step(2.0**16)


def _corrected_step(encoder: TileEncoder, step: float, factor: float, by_error: bool) -> float:
    error, size = tile_curve(encoder, encoder.core(step)[0])
    if by_error:
        wanted = error(step) * factor
        return largest_step(lambda other: error(other) <= wanted, max(step / 8, 2.0**-50), min(step * 8, 2.0**16))
    wanted = size(step) * factor
    return largest_step(lambda other: size(other) > wanted, max(step / 64, 2.0**-50), min(step * 8, 2.0**16))


def _may_pack_smaller(data: np.ndarray, size: float) -> bool:
    """Whether few distinct values or repeats might make the exact form smaller than `size` bytes."""
    flat = data.reshape(-1)
    pieces = [flat[start : start + 4096] for start in range(0, flat.size, max(flat.size // 8, 4096))]
    sample = np.concatenate(pieces)
    return len(zstd.compress(sample.tobytes(), 1)) * flat.size / sample.size < 3 * size + 64


def encode_tile(encoder: TileEncoder, goal: Goal, step: float | None = None) -> Encoded:
    """The tile's bytes. `step`, in the data's units, is a good start for a search if one is known."""
    if goal.kind == "exact" or encoder.only_exact:
        return encoder.exactly()
    if goal.kind == "model":
        return encoder.at_step(None)
    if goal.kind == "max_error":
        encoded = encoder.within(goal.value)
    elif goal.kind == "step":
        encoded = encoder.at_step(guess_step(encoder, goal))
    elif step is None:
        first = encoder.core(guess_step(encoder, goal))[0]
        encoded = _search(encoder, goal, guess_step(encoder, goal, first))
    else:
        encoded = _search(encoder, goal, guess_step(encoder, Goal("step", step)))
    room = goal.value if goal.kind == "bytes" else len(encoded.data)
    if encoded.header.max_error and _may_pack_smaller(encoder.data, room):
        exact = encoder.exactly()
        return exact if len(exact.data) <= room else encoded
    return encoded
