"""The fixed bases of one axis, as dense matrices: BLAS applies them faster than lifting loops would.

Stored tiles name a basis by number, so a basis must never change.
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy import fft

from dsketch.engine.multilinear import mode_product

LONGEST = 640  # a longer axis is transformed in segments, to bound the cost of a matrix


class Kind(IntEnum):
    NONE = 0
    DCT = 1
    WAVELET = 2  # CDF 9/7
    PACKET = 3  # CDF 9/7, with the finer octaves split further
    HAAR = 4
    HALF_OCTAVES = 5  # Meyer-like bands, two an octave
    EIGHTHS = 6  # Meyer-like bands: eight even ones, the lowest split in octaves
    LEARNED = 7


@dataclass(frozen=True, eq=False)
class Basis:
    """`analysis` maps values to coefficients, coarse ones first, and `synthesis` maps them back.

    The columns of `synthesis` have norm 1, so an error in a coefficient is about that error in the data.
    `parents[i]` is the coefficient at the same place in the next coarser band, or -1.
    """

    analysis: np.ndarray
    synthesis: np.ndarray
    parents: np.ndarray | None = None


def dct_matrix(n: int) -> np.ndarray:
    return fft.dct(np.eye(n), axis=0, norm="ortho")


def _split_97(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The low and high halves, by lifting (Daubechies and Sweldens 1998) with mirrored ends."""
    rows, index = rows.copy(), np.arange(len(rows))
    left, right = np.abs(index - 1), np.where(index + 1 < len(rows), index + 1, len(rows) - 2)
    for step, weight in enumerate((-1.586134342059924, -0.052980118572961, 0.882911075530934, 0.443506852043971)):
        half = slice(1 - step % 2, None, 2)
        rows[half] += weight * (rows[left[half]] + rows[right[half]])
    return rows[0::2], rows[1::2]


def _split_haar(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    low, high = rows[0::2].copy(), rows[1::2] - rows[:-1:2]
    low[: len(high)] += high / 2
    return low, high


def _wavelet(n: int, kind: Kind) -> tuple[np.ndarray, list[int]]:
    split, shortest = (_split_haar, 2) if kind == Kind.HAAR else (_split_97, 8)
    low, bands = np.eye(n), []  # the finest band first
    while len(low) >= shortest:
        low, high = split(low)
        # The high half comes out with its frequencies mirrored, so its own low half is the finer one.
        bands += split(high) if kind == Kind.PACKET and len(bands) < 4 and len(high) >= 8 else [high]
    bands.append(dct_matrix(len(low)) @ low)
    return np.vstack(bands[::-1]), [0, *np.cumsum([len(band) for band in bands[::-1]])]


def _meyer(n: int, kind: Kind) -> tuple[np.ndarray, list[int]]:
    """Cut the DCT's frequencies into overlapping bands, and turn each band back into positions."""
    edges = [n * k // 8 for k in range(8, 0, -1)] if kind == Kind.EIGHTHS else [n]
    while edges[-1] > 4:
        edges.append(edges[-1] // 2 if kind == Kind.EIGHTHS else edges[-1] * 7 // 10)
    edges = sorted({0, *edges})
    rows = dct_matrix(n)
    for before, edge, after in zip(edges, edges[1:], edges[2:], strict=False):
        reach = np.arange(min(edge - before, after - edge) // 2)
        angle = (np.pi / 4 * (1 - (reach + 0.5) / max(len(reach), 1)))[:, None]
        under, over = rows[edge - 1 - reach], rows[edge + reach]
        rows[edge - 1 - reach] = np.cos(angle) * under - np.sin(angle) * over
        rows[edge + reach] = np.sin(angle) * under + np.cos(angle) * over
    for start, stop in pairwise(edges[1:]):
        rows[start:stop] = fft.dct(rows[start:stop], type=4, axis=0, norm="ortho")
    return rows, edges


@lru_cache(maxsize=32)
def fixed_basis(kind: Kind, n: int) -> Basis:
    if kind == Kind.DCT:
        matrix = dct_matrix(n)
        return Basis(matrix, matrix.T)
    if kind in (Kind.HALF_OCTAVES, Kind.EIGHTHS):
        analysis, edges = _meyer(n, kind)
        synthesis = analysis.T
    else:
        analysis, edges = _wavelet(n, kind)
        synthesis = np.linalg.inv(analysis)
        norms = np.linalg.norm(synthesis, axis=0)
        analysis, synthesis = analysis * norms[:, None], synthesis / norms
    parents = np.full(n, -1)
    for before, start, stop in zip(edges[1:], edges[2:], edges[3:], strict=False):
        parents[start:stop] = before + (2 * np.arange(stop - start) + 1) * (start - before) // (2 * (stop - start))
    return Basis(analysis, synthesis, parents)


def _segments(n: int) -> list[slice]:
    side = -(-n // -(-n // LONGEST))
    return [slice(start, min(start + side, n)) for start in range(0, n, side)]


@dataclass(frozen=True, eq=False)
class AxisTransform:
    """The change of basis along one axis of length `n`. A learned basis brings its matrices and its bytes."""

    kind: Kind
    n: int
    learned: Basis | None = None
    stored: bytes = b""

    def _pieces(self) -> list[tuple[slice, Basis]]:
        if self.learned is not None:
            return [(slice(0, self.n), self.learned)]
        return [(part, fixed_basis(self.kind, part.stop - part.start)) for part in _segments(self.n)]

    def parents(self) -> np.ndarray | None:
        pieces = [] if self.kind == Kind.NONE else self._pieces()
        shifted = [np.where(b.parents < 0, -1, b.parents + part.start) for part, b in pieces if b.parents is not None]
        return np.concatenate(shifted) if shifted else None

    def forward(self, x: np.ndarray, axis: int) -> np.ndarray:
        if self.kind == Kind.NONE:
            return x
        return _apply(x, axis, [(part, basis.analysis) for part, basis in self._pieces()])

    def inverse(self, x: np.ndarray, axis: int) -> np.ndarray:
        """Coefficients past the end of `x` count as zeros."""
        if self.kind == Kind.NONE:
            missing = self.n - x.shape[axis]
            return np.pad(x, [(0, missing * (a == axis)) for a in range(x.ndim)]) if missing else x
        return _apply(x, axis, [(part, basis.synthesis) for part, basis in self._pieces()])


def _apply(x: np.ndarray, axis: int, pieces: list[tuple[slice, np.ndarray]]) -> np.ndarray:
    results = []
    for part, matrix in pieces:
        segment = x[(slice(None),) * axis + (part,)]
        used = matrix[:, : segment.shape[axis]].astype(x.dtype)
        used[np.abs(used) < 1e-15] = 0  # products of such tails are subnormal, which is slow
        results.append(mode_product(segment, used, axis))
    return results[0] if len(results) == 1 else np.concatenate(results, axis)
