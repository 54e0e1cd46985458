"""Bases learned from the data, and their bytes.

A basis is stored as one integer vector for each of its leading columns: the column's direction within
what the earlier columns leave, starting from the DCT or the identity. Householder reflections turn any
such vectors into an exactly orthonormal basis, so coarse vectors add no error, a full basis costs half
its entries, and the columns that are not stored come free.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from dsketch.codec.bases import AxisTransform, Basis, Kind
from dsketch.codec.levels import read_levels, write_levels
from dsketch.codec.prediction import MOST_LEVELS, PredictedLevels, read_predicted
from dsketch.codec.wire import Reader, Writer
from dsketch.engine import buffers
from dsketch.engine.jit import kernel

MOST_ENTRIES = 1 << 25  # of one basis; a header that claims more is refused
_FIBRES_A_DIRECTION = 32  # more change a basis by less than its storage does
_CLEARLY_FEWER = 0.8  # of the bits; a smaller lead on the sample does not carry over to the real coder
_FINEST_STEP = 2.0**-48


@kernel(fastmath={"reassoc"})
def _reflect(vectors: np.ndarray, j: int, direction: np.ndarray, forwards: bool) -> None:
    """Map `direction` (entries j on) to the j-th unit vector in `vectors[j:]`, or back.

    The largest entry moves to the front and the others keep their order, so that what is left of the
    starting basis stays sorted by frequency.
    """
    pivot = 0
    for i in range(direction.size):
        pivot = i if abs(direction[i]) > abs(direction[pivot]) else pivot
    normal, length = direction.copy(), 0.0
    for i in range(normal.size):
        length += normal[i] * normal[i]
    length = max(np.sqrt(length), 1.0)
    normal[pivot] += length if normal[pivot] >= 0 else -length
    scale = 1 / (length * abs(normal[pivot])) if direction[pivot] else 0.0
    for row in range(j, vectors.shape[0]):
        vector = vectors[row, j:]
        if not forwards:
            front = vector[0]
            for i in range(pivot):
                vector[i] = vector[i + 1]
            vector[pivot] = front
        along = 0.0
        for i in range(normal.size):
            along += normal[i] * vector[i]
        for i in range(normal.size):
            vector[i] -= along * scale * normal[i]
        if forwards:
            front = vector[pivot]
            for i in range(pivot, 0, -1):
                vector[i] = vector[i - 1]
            vector[0] = front


def _basis(integers: np.ndarray, cosine: bool, columns: int) -> Basis:
    vectors = np.eye(columns, integers.shape[1])
    for j in reversed(range(min(len(integers), columns))):
        _reflect(vectors, j, np.ascontiguousarray(integers[j, j:]), False)
    if cosine:
        vectors = fft.idct(vectors, axis=1, norm="ortho")
    return Basis(vectors, vectors.T)


def _unused(shape: tuple[int, ...]) -> np.ndarray:
    """Mark the entries of each vector that the earlier ones have used up."""
    return np.tri(shape[0], shape[1], -1, bool)


def quantise_basis(vectors: np.ndarray, steps: np.ndarray, columns: int, effort: str) -> AxisTransform:
    """Return the storable basis of `columns` columns that starts near the rows of `vectors`, each to
    its step.
    """
    steps = np.maximum(steps, _FINEST_STEP)
    spectra = fft.dct(vectors, axis=1, norm="ortho")
    cosine = bool(
        np.log1p((spectra / steps[:, None]) ** 2).sum() < np.log1p((vectors / steps[:, None]) ** 2).sum()
    )
    rest = np.array(spectra if cosine else vectors, np.float64, order="C")
    integers = np.zeros(rest.shape)
    for j, step in enumerate(steps):
        scaled = rest[j, j:] / min(step, np.abs(rest[j, j:]).max() or 1.0)
        integers[j, j:] = np.trunc(scaled + np.copysign(0.4, scaled))
        _reflect(rest, j, integers[j, j:], True)
    out = Writer()
    predicted = effort != "best" and integers.size > 0 and np.abs(integers).max() < MOST_LEVELS
    out.number(cosine + 2 * predicted, len(integers))
    if predicted:
        PredictedLevels(integers.astype(np.int32), _unused(integers.shape), "fast").write(out)
    else:
        write_levels(out, integers)
    return AxisTransform(Kind.LEARNED, rest.shape[1], _basis(integers, cosine, columns), out.bytes())


@dataclass(frozen=True)
class StoredBasis:
    integers: np.ndarray
    cosine: bool

    @classmethod
    def read(cls, source: Reader, n: int) -> "StoredBasis":
        predicted, cosine = divmod(source.number(3, "a basis's start"), 2)
        rank = source.number(min(n, MOST_ENTRIES // n), "a basis's rank")
        if predicted and rank:
            return cls(read_predicted(source, (rank, n), _unused((rank, n))).astype(np.float64), bool(cosine))
        return cls(read_levels(source, (rank, n)), bool(cosine))

    def transform(self, columns: int) -> AxisTransform:
        return AxisTransform(
            Kind.LEARNED, self.integers.shape[1], _basis(self.integers, self.cosine, columns)
        )


def _fibres(stack: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Copy some fibres along the middle axis of `stack`, as the columns of a matrix."""
    _, n, after = stack.shape
    if after == 1:
        return stack[..., 0].take(numbers, 0, buffers.empty((len(numbers), n), stack.dtype), "clip").T
    starts, out = numbers + numbers // after * (n - 1) * after, buffers.empty((n, len(numbers)), stack.dtype)
    for i, row in enumerate(out):
        stack.reshape(-1)[i * after :].take(starts, out=row, mode="clip")
    return out


def _gram(fibres: np.ndarray, weights: np.ndarray) -> np.ndarray:
    room = buffers.empty(fibres.size, np.float64).reshape(
        fibres.shape, order="F" if np.isfortran(fibres) else "C"
    )
    scaled = np.multiply(fibres, np.sqrt(weights), out=room)
    return scaled @ scaled.T


def _bits(vectors: np.ndarray, fibres: np.ndarray, weights: np.ndarray) -> float:
    """Predict, up to a factor, the bits of `fibres` in the basis `vectors`. The fibres are in steps."""
    coefficients = buffers.empty(fibres.shape, fibres.dtype)
    np.matmul(np.ascontiguousarray(vectors, fibres.dtype), fibres, out=coefficients)
    return float(np.log1p(np.square(coefficients, out=coefficients), out=coefficients).sum(axis=0) @ weights)


@dataclass(frozen=True)
class Directions:
    """The principal directions of an axis (rows of `vectors`), and the energy along each in squared steps."""

    vectors: np.ndarray
    energies: np.ndarray
    fibres: int

    @classmethod
    def of(cls, x: np.ndarray, axis: int, step: float, levelled: bool, effort: str) -> "Directions":
        """Find the directions. With `levelled`, all fibres count about alike, as they do in bits.

        That fails where a few fibres hold all but the noise. The best effort searches for this; the others
        keep the plain directions wherever those are predicted to take clearly fewer bits.
        """
        stack = buffers.contiguous(x).reshape(math.prod(x.shape[:axis]), n := x.shape[axis], -1)
        strength = np.einsum("aib,aib->ab", stack, stack).ravel() / (n * step**2)
        busy = np.flatnonzero(strength >= min(0.02, strength.mean()))  # the others will be all zeros
        count, most = len(busy), _FIBRES_A_DIRECTION * n
        weights = np.ones(count)
        if effort != "best" and count > 2 * most:  # the strongest, and an even sample of the others
            strongest = np.argpartition(strength[busy], -most // 2)
            others = np.sort(strongest[: -most // 2])[:: count // most]
            weights = np.repeat([1.0, count // most], [most // 2, len(others)])
            busy = busy[np.concatenate([strongest[-most // 2 :], others])]
        fibres = _fibres(stack, busy)
        fibres /= step
        gram = _gram(fibres, weights)
        grams = [_gram(fibres, weights / (strength[busy] + 1))] if levelled else []
        grams += [gram] if effort != "best" or not levelled else []
        vectors, *plain = (np.linalg.eigh(each)[1].T[::-1] for each in grams)
        if plain and _bits(plain[0], fibres, weights) < _CLEARLY_FEWER * _bits(vectors, fibres, weights):
            vectors = plain[0]
        return cls(vectors, np.maximum(np.einsum("ij,ij->i", vectors @ gram, vectors), 0), max(count, 1))

    def unstored(self) -> AxisTransform:
        """Return the exact basis, to learn the other axes by."""
        vectors = np.ascontiguousarray(self.vectors)
        return AxisTransform(Kind.LEARNED, len(vectors), Basis(vectors, vectors.T))

    def basis(self, precision: float, effort: str) -> AxisTransform:
        """Give the basis, stored as finely as pays."""
        steps = self._steps(precision)
        return quantise_basis(self.vectors[: len(steps)], steps, len(self.vectors), effort)

    def least_bytes(self, precision: float) -> float:
        """Guess low at what `basis` would store: a bit for each entry."""
        rank = len(self._steps(precision))
        return rank * (len(self.vectors) - rank / 2) / 8

    def _steps(self, precision: float) -> np.ndarray:
        """Give the step of each vector that is worth storing.

        An error e in an entry leaks energy between two slices of the core with variances u and v, which
        costs about fibres * e^2 (u - v)^2 / (2 u v) nats; halving e costs one bit. `precision` scales this.
        """
        n = len(self.vectors)
        variances = self.energies / self.fibres + 0.3
        mixing = np.triu(np.subtract.outer(variances, variances) ** 2 / np.outer(variances, variances), 1)
        later = np.maximum(np.arange(n)[::-1], 1)
        steps = np.sqrt(12 / np.maximum(precision * self.fibres * mixing.sum(axis=1) / later, 1e-9))
        worthwhile = np.flatnonzero(steps * np.sqrt(later) < 2)
        rank = int(worthwhile[-1]) + 1 if worthwhile.size else 0
        return steps[:rank]
