"""Factor the fixed bases into the steps of `butterflies`.

The cosine transforms split by the orthogonal recursion of Plonka and Tasche (2005), as far as the length is
even. The wavelet is lifted.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from dsketch.codec.butterflies import BLOCK, BLOCK_ROWS, LIFT, PAIR, Network, slot_offsets
from dsketch.codec.lanes import LANES

# Of the CDF 9/7 wavelet, from Daubechies and Sweldens (1998). The first and third update the odd samples.
LIFTING_WEIGHTS = (-1.586134342059924, -0.052980118572961, 0.882911075530934, 0.443506852043971)

_LARGEST_BLOCK = 16  # up to this length, a dense product is faster than a further split
_SUM_AND_DIFFERENCE = np.array([[1.0, 1.0], [1.0, -1.0]]) / math.sqrt(2)


class _Step(NamedTuple):
    kind: int
    slots: Sequence[int]
    weights: np.ndarray

    def undone(self) -> "_Step":
        if self.kind != LIFT:  # the others are orthogonal
            return self._replace(weights=self.weights.T)
        gain, weight = self.weights
        return self._replace(weights=np.array([1, -weight]) / gain)


@lru_cache(maxsize=64)
def _cosines(n: int, kind: int) -> np.ndarray:
    return fft.dct(np.eye(n), type=kind, axis=0, norm="ortho")


class Factors:
    """The steps of an analysis of `n` samples. A method that takes slots gives those of its results."""

    def __init__(self, n: int) -> None:
        self.n, self._steps = n, list[_Step]()

    def rotate(self, first: int, second: int, angle: float) -> None:
        cosine, sine = math.cos(angle), math.sin(angle)
        self._steps.append(_Step(PAIR, (first, second), np.array([[cosine, -sine], [sine, cosine]])))

    def scale(self, slot: int, gain: float) -> None:
        self._steps.append(_Step(LIFT, (slot, slot, slot), np.array([gain, 0.0])))

    def _block(self, slots: list[int], matrix: np.ndarray) -> list[int]:
        self._steps.append(_Step(BLOCK, slots, matrix))
        return slots

    def dct_2(self, slots: list[int]) -> list[int]:
        """Even frequencies depend only on the sums of mirrored samples, and odd ones on their differences."""
        n, half = len(slots), len(slots) // 2
        if n <= _LARGEST_BLOCK:
            return self._block(slots, _cosines(n, 2))
        sums, differences = slots[: n - half], slots[::-1][:half]
        self._steps += [
            _Step(PAIR, pair, _SUM_AND_DIFFERENCE) for pair in zip(sums, differences, strict=False)
        ]
        found = list(slots)
        if n % 2:
            matrix = _cosines(n, 2)[:, : half + 1] * np.append(np.full(half, math.sqrt(2)), 1)
            found[::2], found[1::2] = (
                self._block(sums, matrix[::2]),
                self._block(differences, matrix[1::2, :half]),
            )
        else:
            found[::2], found[1::2] = self.dct_2(sums), self.dct_4(differences)
        return found

    def dct_4(self, slots: list[int]) -> list[int]:
        n, half = len(slots), len(slots) // 2
        if n <= _LARGEST_BLOCK or n % 2:
            return self._block(slots, _cosines(n, 4))
        for k in range(half):
            angle, sign = (2 * k + 1) * math.pi / (4 * n), (-1) ** k
            cosine, sine = math.cos(angle), math.sin(angle)
            turn = np.array([[cosine, sine], [sign * sine, -sign * cosine]])
            self._steps.append(_Step(PAIR, (slots[k], slots[n - 1 - k]), turn))
        first, second = self.dct_2(slots[:half]), self.dct_2(slots[::-1][:half])
        pairs = [(first[k], second[half - k]) for k in range(1, half)]
        self._steps += [_Step(PAIR, pair, _SUM_AND_DIFFERENCE) for pair in pairs]
        return [first[0], *(slot for pair in pairs for slot in pair), second[0]]

    def split_97(self, slots: list[int]) -> tuple[list[int], list[int]]:
        """Give the low and the high band of one level of the wavelet, with mirrored ends."""
        last = len(slots) - 1
        for step, weight in enumerate(LIFTING_WEIGHTS):
            weights = np.array([1.0, weight])
            for i in range(1 - step % 2, last + 1, 2):
                beside = slots[abs(i - 1)], slots[i + 1 if i < last else i - 1]
                self._steps.append(_Step(LIFT, (slots[i], *beside), weights))
        return slots[::2], slots[1::2]

    def networks(self, results: list[int]) -> tuple[Network, Network]:
        """Give the analysis, whose coefficients lie in the slots `results`, and its inverse."""
        samples = list(range(self.n))
        undoing = [step.undone() for step in reversed(self._steps)]
        return self._packed(self._steps, samples, results), self._packed(undoing, results, samples)

    def _packed(self, steps: list[_Step], entries: list[int], exits: list[int]) -> Network:
        def padded(slots: Sequence[int], multiple: int) -> list[int]:
            return [*slots, *[self.n] * (-len(slots) % multiple)]

        table, members, weights = list[Sequence[int]](), list[int](), list[float]()
        for kind, slots, matrix in steps:
            if kind == BLOCK:
                table.append((kind, len(members), len(slots), 0))
                members += padded(slots, BLOCK_ROWS)
                strips = np.pad(matrix, ((0, -len(slots) % BLOCK_ROWS), (0, 0))).reshape(
                    -1, BLOCK_ROWS, len(slots)
                )
                weights += strips.transpose(0, 2, 1).ravel().tolist()
            else:
                table.append((kind, *slot_offsets(padded(slots, 3)).tolist()))
                weights += [*matrix.ravel().tolist(), 0.0, 0.0][:4]
        lists = (slot_offsets(slots) for slots in (members, padded(entries, LANES), padded(exits, LANES)))
        return Network(np.array(table, np.int64), next(lists), np.array(weights), *lists)
