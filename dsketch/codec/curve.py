"""Predict a core's error and size at any step, and find the step that meets a goal."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from dsketch.engine.jit import kernel

T = TypeVar("T")

FINEST, COARSEST = 2.0**-40, 2.0**16  # steps, for values under 2
GRID_SPACING = 1.9  # steps; a grid this wide trades error for bits at the same rate as a transform does
_MOST_RUNS = 14
_BISECTIONS = 20  # they find a step to 0.004%
_MOST_BIAS = 4.0  # beyond this a run says more about rounding or an empty core than about the curve

# A float32's exponent and three leading digits name its bin.
_BIN_SIZES = (np.arange(2040, dtype=np.int32) << 20 | 1 << 19).view(np.float32).astype(np.float64)


@kernel
def _histogram(values: np.ndarray) -> np.ndarray:
    counts = np.zeros(2048, np.int64)
    for value in values:
        counts[np.uint32(np.float32(value).view(np.int32) >> 20 & 2047)] += 1
    return counts[:2040]


@kernel(nogil=False)  # handing the GIL over would take longer than these three do
def _error(sizes: np.ndarray, counts: np.ndarray, step: float, on_grid: bool) -> float:
    """Sum the squared errors. The trellis gives zero under about one step, and leaves 0.26 on the rest."""
    error = 0.0
    for i in range(sizes.size):
        t = min(sizes[i] / step, 1e30)
        kept = (t / 1.05) ** 8
        error += counts[i] * (
            min(t * t, GRID_SPACING**2 / 12) if on_grid else (t * t + 0.262 * kept) / (1 + kept)
        )
    return error * step * step


@kernel(nogil=False)
def _bits(sizes: np.ndarray, counts: np.ndarray, step: float, on_grid: bool) -> float:
    bits = 0.0
    for i in range(sizes.size):
        t = min(sizes[i] / step, 1e30)
        if on_grid:  # the entropy of Laplace's law, bent down for small differences
            t /= GRID_SPACING
            bits += counts[i] * math.log2(1 + t * (3 + 6.7 * t / (1 + t)))
        else:
            bits += counts[i] * (
                (math.log2(1 + (1.5 * t) ** 8) / 8 if t > 0.1 else 0.0) + 1.3 * t**4 / (1.4 + t**4)
            )
    return bits


@kernel(nogil=False)
def _step_for(
    sizes: np.ndarray, counts: np.ndarray, error: float, on_grid: bool, low: float, high: float
) -> float:
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if _error(sizes, counts, middle, on_grid) <= error else (low, middle)
    return low


@dataclass(frozen=True, eq=False)
class Curve:
    """`counts[i]` coefficients have about the magnitude `sizes[i]`.

    The formulas are fits to the real coder, good to about 10%. `bias` multiplies them, after a real run.
    For a grid, the magnitudes are the cells' own, and `differences` has those between neighbours.
    The second bias then multiplies those differences, since prediction leaves only a share of them.
    """

    sizes: np.ndarray
    counts: np.ndarray
    bias: tuple[float, float] = (1.0, 1.0)
    differences: "Curve | None" = None

    @classmethod
    def of_grid(
        cls, values: np.ndarray, differences: np.ndarray, cells: int, bias: tuple[float, float]
    ) -> "Curve":
        """Give the curve of rounding `cells` cells, from samples of them and of their differences."""
        found = replace(
            cls.of(values, bias), differences=cls.of(differences).scaled(len(values) / len(differences))
        )
        return found.scaled(cells / len(values))

    def scaled(self, times: float) -> "Curve":
        """Give the curve of `times` as many cells."""
        return replace(
            self, counts=self.counts * times, differences=self.differences and self.differences.scaled(times)
        )

    @classmethod
    def of(cls, core: np.ndarray, bias: tuple[float, float] = (1.0, 1.0)) -> "Curve":
        counts = _histogram(np.ascontiguousarray(core).ravel())
        return cls(_BIN_SIZES[counts > 0], counts[counts > 0].astype(np.float64), bias)

    def squared_error(self, step: float) -> float:
        return self.bias[0] * _error(self.sizes, self.counts, step, self.differences is not None)

    def step_for(self, squared_error: float, lowest: float = FINEST, highest: float = COARSEST) -> float:
        """Give the largest step in a range that leaves at most `squared_error`."""
        on_grid = self.differences is not None
        return _step_for(self.sizes, self.counts, squared_error / self.bias[0], on_grid, lowest, highest)

    def bytes(self, step: float) -> float:
        if self.differences is None:
            return self.bias[1] * _bits(self.sizes, self.counts, step, False) / 8
        return _bits(self.differences.sizes, self.differences.counts, step / self.bias[1], True) / 8

    def bias_for(self, step: float, squared_error: float, size: float) -> tuple[float, float]:
        """Give the bias under which the curve predicts what a real run at `step` gave."""
        plain = replace(self, bias=(1.0, 1.0))
        error = min(max(squared_error / max(plain.squared_error(step), 1e-300), 1 / _MOST_BIAS), _MOST_BIAS)
        if self.differences is None:
            return error, min(max(size / max(plain.bytes(step), 1), 1 / _MOST_BIAS), _MOST_BIAS)
        return error, largest_step(lambda factor: plain.bytes(step / factor) < size, 2.0**-16, 2.0**4)


def largest_step(fits: Callable[[float], bool], lowest: float = FINEST, highest: float = COARSEST) -> float:
    """Bisect for the step at which `fits` turns false; an end of the range if it never changes."""
    for _ in range(_BISECTIONS):
        middle = lowest * (highest / lowest) ** 0.5
        lowest, highest = (middle, highest) if fits(middle) else (lowest, middle)
    return lowest


def meet(
    run: Callable[[float], tuple[float, T]],
    limit: float,
    slack: float,
    step: float,
    adjusted: Callable[[float, float], float],
) -> T | None:
    """Return the result of the real run that comes closest under `limit`, or None if none gets under it.

    `run(step)` gives an outcome and a result. `adjusted(step, factor)` guesses the step that multiplies
    the outcome by `factor`; once runs lie on both sides of the limit, the next is between them.
    """
    aim = limit * (1 - slack / 2)
    good: tuple[float, float] | None = None
    bad: tuple[float, float] | None = None
    best: tuple[float, T] | None = None
    streak = 0  # runs in a row above the limit, or with a minus below it
    for _ in range(_MOST_RUNS):
        outcome, result = run(step)
        if outcome > limit:
            bad, streak = (step, outcome), max(streak, 0) + 1
        else:
            good, streak = (step, outcome), min(streak, 0) - 1
            best = best if best and best[0] > outcome else (outcome, result)
            if outcome >= limit * (1 - slack):
                break
        if good and bad:
            share = math.log(aim / good[1]) / math.log(bad[1] / good[1]) if good[1] else 0.5
            least = 0.05 if abs(streak) < 2 else 0.3  # a bent curve would keep one end for ever
            following = good[0] * (bad[0] / good[0]) ** min(max(share, least), 1 - least)
        else:
            following = adjusted(step, max(aim / outcome, 1e-9) if outcome else 2.0)
        if abs(math.log(following / step)) < 1e-4:
            break
        step = following
    return best[1] if best else None
