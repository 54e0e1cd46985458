"""Bases learned from the data, and their bytes.

A basis is stored as one integer vector for each of its leading columns: the column's direction within
what the earlier columns leave, starting from the DCT or the identity. Householder reflections turn any
such vectors into an exactly orthonormal basis, so coarse vectors add no error, a full basis costs half
its entries, and the columns that are not stored come free.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from dsketch.codec.bases import AxisTransform, Basis, Kind
from dsketch.codec.levels import read_levels, write_levels
from dsketch.codec.wire import Reader, Writer
from dsketch.engine.jit import kernel
from dsketch.engine.multilinear import unfold

MOST_ENTRIES = 1 << 25  # of one basis; a header that claims more is refused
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


def quantise_basis(vectors: np.ndarray, steps: np.ndarray, columns: int) -> AxisTransform:
    """The storable basis of `columns` columns that starts near the rows of `vectors`, each to its step."""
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
    out.number(cosine, len(integers))
    write_levels(out, integers)
    return AxisTransform(Kind.LEARNED, rest.shape[1], _basis(integers, cosine, columns), out.bytes())


@dataclass(frozen=True)
class StoredBasis:
    integers: np.ndarray
    cosine: bool

    @classmethod
    def read(cls, source: Reader, n: int) -> "StoredBasis":
        cosine = bool(source.number(1, "a basis's start"))
        rank = source.number(min(n, MOST_ENTRIES // n), "a basis's rank")
        return cls(read_levels(source, (rank, n)), cosine)

    def transform(self, columns: int) -> AxisTransform:
        return AxisTransform(
            Kind.LEARNED, self.integers.shape[1], _basis(self.integers, self.cosine, columns)
        )


@dataclass(frozen=True)
class Directions:
    """The principal directions of an axis (rows of `vectors`), and the energy along each in squared steps."""

    vectors: np.ndarray
    energies: np.ndarray
    fibres: int

    @classmethod
    def of(cls, x: np.ndarray, axis: int, step: float, levelled: bool) -> "Directions":
        """With `levelled`, all fibres count about alike, as in bits: a few strong ones do not decide."""
        fibres = unfold(x, axis)
        strength = np.einsum("ij,ij->j", fibres, fibres) / (len(fibres) * step**2)
        busy = np.flatnonzero(strength >= min(0.02, strength.mean()))  # the others will be all zeros
        fibres = (fibres if len(busy) == len(strength) else fibres.take(busy, 1)).astype(np.float64)
        gram = fibres @ fibres.T / step**2
        if levelled:
            fibres /= np.sqrt(strength[busy] + 1)
        vectors = np.linalg.eigh(fibres @ fibres.T if levelled else gram)[1].T[::-1]
        return cls(vectors, np.maximum(np.einsum("ij,ij->i", vectors @ gram, vectors), 0), max(len(busy), 1))

    def unstored(self) -> AxisTransform:
        """The exact basis, to learn the other axes by."""
        vectors = np.ascontiguousarray(self.vectors)
        return AxisTransform(Kind.LEARNED, len(vectors), Basis(vectors, vectors.T))

    def basis(self, care: float) -> AxisTransform:
        """The basis, stored as finely as pays.

        An error e in an entry leaks energy between two slices of the core with variances u and v, which
        costs about fibres * e^2 (u - v)^2 / (2 u v) nats; halving e costs one bit. `care` scales this.
        """
        n = len(self.vectors)
        variances = self.energies / self.fibres + 0.3
        mixing = np.triu(np.subtract.outer(variances, variances) ** 2 / np.outer(variances, variances), 1)
        later = np.maximum(np.arange(n)[::-1], 1)
        steps = np.sqrt(12 / np.maximum(care * self.fibres * mixing.sum(axis=1) / later, 1e-9))
        worthwhile = np.flatnonzero(steps * np.sqrt(later) < 2)
        rank = int(worthwhile[-1]) + 1 if worthwhile.size else 0
        return quantise_basis(self.vectors[:rank], steps[:rank], n)
