"""Move the core that is to be quantised, so that the quantiser's choices suit the error in the cells.

The quantiser weighs every coefficient's error alike. That is right only for orthogonal bases, and only where
all cells count alike. A few rounds of descent on the real error, each from the last quantised core, save up
to 5%. Only the best effort has time for them.
"""

import math
from collections.abc import Sequence

import numpy as np

from dsketch.codec.bases import AxisTransform

ROUNDS = 8  # twice as many gain a further 0.3%
_LONGEST_STRIDE = 0.5  # of the way to the new target; the quantiser's own noise makes longer ones worse
_STABLE = 1.7  # over the bases' gain; from 2 on, the descent diverges


class Refinement:
    """`core` is the one to quantise next."""

    def __init__(self, core: np.ndarray, transforms: Sequence[AxisTransform]) -> None:
        self.core, self._transforms = core.copy(), transforms
        self._stride = min(_LONGEST_STRIDE, _STABLE / math.prod(basis.gain for basis in transforms))
        self._pushes: list[tuple[np.ndarray, np.ndarray]] = []

    def push(self, places: np.ndarray, distances: np.ndarray) -> None:
        """Move the aim of some cells, at distinct flat indices, for all later rounds."""
        self._pushes.append((places, distances))

    def advance(self, quantised: np.ndarray, misses: np.ndarray) -> None:
        """Take a step from the leading corner of the last quantised core. Its `misses` are used up."""
        for places, distances in self._pushes:
            misses.reshape(-1)[places] += distances
        for axis, transform in enumerate(self._transforms):
            misses = transform.adjoint(misses, axis)
        misses[tuple(map(slice, quantised.shape))] += quantised
        misses -= self.core
        misses *= self._stride
        self.core += misses
