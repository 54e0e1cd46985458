"""The fixed bases of one axis, as dense matrices. Long ones are applied by `butterflies`, which is faster.

Stored tiles name a basis by number, so a basis must never change.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy import fft

from dsketch.codec import butterflies
from dsketch.codec.butterflies import Network
from dsketch.codec.factorisations import LIFTING_WEIGHTS, Factors
from dsketch.engine import buffers
from dsketch.engine.cached import cached_property
from dsketch.engine.multilinear import mode_product

LONGEST = 640  # a longer axis is transformed in segments, to bound the cost of a matrix
_SHORTEST_SPLIT = 8  # a shorter low band of the 9/7 wavelet is not split again, and goes through a DCT
_SHORTEST_FACTORED = 33  # samples or coefficients; on fewer, the dense product is as fast
_FACTORED_FROM = 1 << 26  # products; fewer take a millisecond, which is less than finding the factors


class Kind(IntEnum):
    NONE = 0
    DCT = 1
    WAVELET = 2  # CDF 9/7
    HAAR = 3
    HALF_OCTAVES = 4  # Meyer-like bands, two an octave
    QUARTERS = 5  # Meyer-like bands of even width, the lowest split in octaves
    EIGHTHS = 6
    TWELFTHS = 7
    LEARNED = 8


OBLIQUE = Kind.WAVELET, Kind.HAAR  # not orthogonal
_EVEN_BANDS = {Kind.QUARTERS: 4, Kind.EIGHTHS: 8, Kind.TWELFTHS: 12}


@dataclass(frozen=True, eq=False)
class Basis:
    """`analysis` maps values to coefficients, coarse ones first, and `synthesis` maps them back.

    The columns of `synthesis` have norm 1, so an error in a coefficient is about that error in the data.
    `parents[i]` is the coefficient at the same place in the next coarser band, or -1. A basis with a
    `kind` is applied in factors, for which a wavelet has the `norms` that its columns were divided by.
    """

    analysis: np.ndarray
    synthesis: np.ndarray
    parents: np.ndarray | None = None
    kind: Kind | None = None
    norms: Sequence[float] = ()

    @cached_property
    def _single(self) -> tuple[np.ndarray, ...]:
        # Products of far tails would be subnormal, which is slow.
        return tuple(
            np.where(np.abs(m) < 1e-15, 0, m).astype(np.float32) for m in (self.analysis, self.synthesis)
        )

    @cached_property
    def dual(self) -> "Basis":
        return Basis(self.synthesis.T, self.analysis.T)

    @cached_property
    def gain(self) -> float:
        """The most by which the synthesis multiplies a squared error."""
        return float(np.linalg.norm(self.synthesis, 2)) ** 2

    def matrices(self, dtype: np.dtype) -> tuple[np.ndarray, ...]:
        """Return the analysis and the synthesis matrix in `dtype`."""
        return self._single if dtype == np.float32 else (self.analysis, self.synthesis)

    @cached_property
    def _networks(self) -> dict[tuple[int, bool], Network]:
        assert self.kind is not None
        found = dict(zip((False, True), _factored(self.kind, self), strict=True))
        return {
            (size, inverse): network._replace(weights=network.weights.astype(f"f{size}"))
            for inverse, network in found.items()
            for size in (4, 8)
        }

    def applied(self, x: np.ndarray, axis: int, inverse: bool, overwrite: bool) -> np.ndarray:
        """Transform along `axis`. Coefficients past the end of `x` count as zeros."""
        if (
            self.kind is None
            or x.shape[axis] < _SHORTEST_FACTORED
            or x.size * len(self.analysis) < _FACTORED_FROM
        ):
            matrix = self.matrices(x.dtype)[inverse][:, : x.shape[axis]]
            out = buffers.empty((*x.shape[:axis], len(matrix), *x.shape[axis + 1 :]), x.dtype)
            return mode_product(x, matrix, axis, out)
        return butterflies.transform(
            x, axis, len(self.analysis), self._networks[x.itemsize, inverse], overwrite
        )


def dct_matrix(n: int) -> np.ndarray:
    return fft.dct(np.eye(n), axis=0, norm="ortho")


def _split_97(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the low and high halves, by lifting (Daubechies and Sweldens 1998) with mirrored ends."""
    rows, index = rows.copy(), np.arange(len(rows))
    left, right = np.abs(index - 1), np.where(index + 1 < len(rows), index + 1, len(rows) - 2)
    for step, weight in enumerate(LIFTING_WEIGHTS):
        half = slice(1 - step % 2, None, 2)
        rows[half] += weight * (rows[left[half]] + rows[right[half]])
    return rows[0::2], rows[1::2]


def _split_haar(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    low, high = rows[0::2].copy(), rows[1::2] - rows[:-1:2]
    low[: len(high)] += high / 2
    return low, high


def _wavelet(n: int, kind: Kind) -> tuple[np.ndarray, list[int]]:
    split, shortest = (_split_haar, 2) if kind == Kind.HAAR else (_split_97, _SHORTEST_SPLIT)
    low, bands = np.eye(n), []  # the finest band first
    while len(low) >= shortest:
        low, high = split(low)
        bands.append(high)
    bands.append(dct_matrix(len(low)) @ low)
    return np.vstack(bands[::-1]), [0, *np.cumsum([len(band) for band in bands[::-1]])]


def _meyer_edges(n: int, kind: Kind) -> list[int]:
    even = _EVEN_BANDS.get(kind, 1)
    edges = [n * k // even for k in range(even, 0, -1)]
    while edges[-1] > 4:
        edges.append(edges[-1] // 2 if even > 1 else edges[-1] * 7 // 10)
    return sorted({0, *edges})


def _overlaps(edges: list[int]) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each inner edge, give the frequencies under it and over it, and the angles that mix them."""
    for before, edge, after in zip(edges, edges[1:], edges[2:], strict=False):
        reach = np.arange(min(edge - before, after - edge) // 2)
        yield edge - 1 - reach, edge + reach, np.pi / 4 * (1 - (reach + 0.5) / max(len(reach), 1))


def _meyer(n: int, kind: Kind) -> tuple[np.ndarray, list[int]]:
    """Cut the DCT's frequencies into overlapping bands, and turn each band back into positions."""
    rows, edges = dct_matrix(n), _meyer_edges(n, kind)
    for lower, upper, angles in _overlaps(edges):
        under, over, angle = rows[lower], rows[upper], angles[:, None]
        rows[lower] = np.cos(angle) * under - np.sin(angle) * over
        rows[upper] = np.sin(angle) * under + np.cos(angle) * over
    for start, stop in pairwise(edges[1:]):
        rows[start:stop] = fft.dct(rows[start:stop], type=4, axis=0, norm="ortho")
    return rows, edges


def _factored(kind: Kind, basis: Basis) -> tuple[Network, Network]:
    """Give the networks that do what the two matrices of `basis` do."""
    n = len(basis.analysis)
    factors, slots, high = Factors(n), list(range(n)), list[int]()
    while kind == Kind.WAVELET and len(slots) >= _SHORTEST_SPLIT:
        slots, band = factors.split_97(slots)
        high = band + high
    slots = factors.dct_2(slots) + high
    if kind == Kind.WAVELET:
        for slot, norm in zip(slots, basis.norms, strict=True):
            factors.scale(slot, norm)
    elif kind != Kind.DCT:
        edges = _meyer_edges(n, kind)
        for overlap in _overlaps(edges):
            for under, over, angle in zip(*overlap, strict=True):
                factors.rotate(slots[under], slots[over], angle)
        for start, stop in pairwise(edges[1:]):
            slots[start:stop] = factors.dct_4(slots[start:stop])
    return factors.networks(slots)


@lru_cache(maxsize=32)
def fixed_basis(kind: Kind, n: int, dense: bool) -> Basis:
    factored, norms = None if dense or kind == Kind.HAAR else kind, ()
    if kind == Kind.DCT:
        matrix = dct_matrix(n)
        return Basis(matrix, matrix.T, None, factored)
    if kind >= Kind.HALF_OCTAVES:
        analysis, edges = _meyer(n, kind)
        synthesis = analysis.T
    else:
        analysis, edges = _wavelet(n, kind)
        synthesis = np.linalg.inv(analysis)
        norms = np.linalg.norm(synthesis, axis=0)
        analysis, synthesis = analysis * norms[:, None], synthesis / norms
    parents = np.full(n, -1)
    for before, start, stop in zip(edges[1:], edges[2:], edges[3:], strict=False):
        parents[start:stop] = before + (2 * np.arange(stop - start) + 1) * (start - before) // (
            2 * (stop - start)
        )
    return Basis(analysis, synthesis, parents, factored, norms)


def _segments(kind: Kind, n: int, dense: bool) -> list[tuple[int, Basis]]:
    """Give the count and the basis of the equal segments of an axis, then of a shorter last one."""
    side = -(-n // -(-n // LONGEST))
    runs = [(n // side, side), (1, n % side)]
    return [(count, fixed_basis(kind, length, dense)) for count, length in runs if length]


@lru_cache(maxsize=32)
def _parents(kind: Kind, n: int, dense: bool) -> np.ndarray:
    bases = (basis for count, basis in _segments(kind, n, dense) for _ in range(count))
    segments = [basis.parents for basis in bases if basis.parents is not None]
    firsts = np.cumsum([0, *map(len, segments)])
    return np.concatenate(
        [np.where(p < 0, -1, p + first) for p, first in zip(segments, firsts, strict=False)]
    )


@dataclass(frozen=True, eq=False)
class AxisTransform:
    """The change of basis along one axis of length `n`. A learned basis brings its matrices and its bytes.

    Version 1 is read by `dense` matrices, as factors would change the last bits of what it has stored.
    """

    kind: Kind
    n: int
    learned: Basis | None = None
    stored: bytes = b""
    dense: bool = False

    def _runs(self) -> list[tuple[int, Basis]]:
        return [(1, self.learned)] if self.learned is not None else _segments(self.kind, self.n, self.dense)

    def parents(self) -> np.ndarray | None:
        if self.kind in (Kind.NONE, Kind.DCT, Kind.LEARNED):
            return None
        return _parents(self.kind, self.n, self.dense)

    def forward(self, x: np.ndarray, axis: int, overwrite: bool = False) -> np.ndarray:
        return x if self.kind == Kind.NONE else _apply(x, axis, self._runs(), False, overwrite)

    @property
    def gain(self) -> float:
        """The most by which `inverse` multiplies a squared error."""
        return max(basis.gain for _, basis in self._runs()) if self.kind in OBLIQUE else 1.0

    def adjoint(self, x: np.ndarray, axis: int) -> np.ndarray:
        """Apply the transpose of `inverse`. For an orthogonal basis, that is `forward`."""
        if self.kind not in OBLIQUE:
            return self.forward(x, axis)
        return _apply(x, axis, [(count, basis.dual) for count, basis in self._runs()], False, False)

    def inverse(self, x: np.ndarray, axis: int, overwrite: bool = False) -> np.ndarray:
        """Coefficients past the end of `x` count as zeros."""
        runs = [] if self.kind == Kind.NONE else self._runs()
        if (missing := self.n - x.shape[axis]) and sum(count for count, _ in runs) != 1:
            x = np.pad(x, [(0, missing * (a == axis)) for a in range(x.ndim)])
        return _apply(x, axis, runs, True, overwrite) if runs else x


def _apply(
    x: np.ndarray, axis: int, runs: list[tuple[int, Basis]], inverse: bool, overwrite: bool
) -> np.ndarray:
    if len(runs) == 1 and runs[0][0] == 1:
        return runs[0][1].applied(x, axis, inverse, overwrite)
    before, after, results, start = x.shape[:axis], x.shape[axis + 1 :], [], 0
    for count, basis in runs:
        stop = start + count * len(basis.analysis)
        segments = x[(slice(None),) * axis + (slice(start, stop),)].reshape(*before, count, -1, *after)
        results.append(basis.applied(segments, axis + 1, inverse, overwrite).reshape(*before, -1, *after))
        start = stop
    return results[0] if len(results) == 1 else np.concatenate(results, axis)
