"""Decompositions of small matrices and tensors in memory, in float64 or complex128."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from dsketch.engine import random
from dsketch.engine.multilinear import mode_product, mode_products, unfold

_SWEEPS = 2
_DOT_LENGTH = 1024


def squared_norm(x: np.ndarray) -> float:
    """The sum of squared magnitudes in float64, to a few units of rounding however long `x` is."""
    flat = np.ascontiguousarray(x, np.result_type(x, np.float64)).reshape(-1).view(np.float64)
    cut = len(flat) - len(flat) % _DOT_LENGTH
    rows, rest = flat[:cut].reshape(-1, _DOT_LENGTH), flat[cut:]
    return float(np.vecdot(rows, rows).sum() + rest @ rest)


def unit_scale(largest: float) -> float:
    """A power of two that makes it safe to square numbers up to `largest`; 1 if it already is."""
    return 1.0 if largest == 0 or 1e-60 < largest < 1e60 else 2.0 ** min(-math.frexp(largest)[1], 1000)


def adjoint(matrix: np.ndarray) -> np.ndarray:
    return matrix.conj().T if np.iscomplexobj(matrix) else matrix.T


def left_singular(matrix: np.ndarray, count: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The first `count` left singular vectors (by default as many as the shorter side), and all the values.

    Beyond the shorter side, further orthonormal columns are made up.
    """
    if matrix.shape[0] <= matrix.shape[1]:
        vectors, values, _ = _svd(adjoint(_factorise(adjoint(matrix))[2]))
        return vectors[:, :count], values
    tall, correction, square = _factorise(matrix)
    vectors, values, _ = _svd(square)
    return completed(tall @ (correction @ vectors[:, :count]), count or 0), values


def completed(basis: np.ndarray, count: int) -> np.ndarray:
    """`basis` with further orthonormal columns, if it has fewer than `count`."""
    known = basis.shape[1]
    if count <= known:
        return basis
    fresh = random.normal(random.derive(0, "completion"), range(len(basis)), count - known)
    return np.hstack([basis, np.linalg.qr(np.hstack([basis, fresh]))[0][:, known:]])


def _svd(square: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    try:
        return np.linalg.svd(square)
    except np.linalg.LinAlgError:  # divide and conquer fails to converge on rare matrices
        return scipy.linalg.svd(square, lapack_driver="gesvd")


def _factorise(tall: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(A, B, C) with `tall` = A B C, where A B has orthonormal columns, and B and C are square."""
    squares, vectors = np.linalg.eigh(adjoint(tall) @ tall)
    if squares[0] <= 1e-12 * squares[-1]:  # the Gram matrix has lost the small singular values
        orthonormal, square = scipy.linalg.qr(tall, mode="economic", check_finite=False)
        return orthonormal, np.eye(len(square)), square
    # Two rounds through Gram matrices are as exact as Householder's QR, and several times faster.
    values = np.sqrt(squares)
    nearly = tall @ (vectors / values)
    upper = adjoint(np.linalg.cholesky(adjoint(nearly) @ nearly))
    return nearly, np.linalg.inv(upper), upper @ adjoint(vectors * values)


def st_hosvd(x: np.ndarray, ranks: Sequence[int | None]) -> tuple[np.ndarray, list[np.ndarray]]:
    """The sequentially truncated HOSVD, shortest mode first. A rank of None drops nothing."""
    factors = {}
    for mode in sorted(range(x.ndim), key=x.shape.__getitem__):
        factors[mode] = left_singular(unfold(x, mode), ranks[mode])[0]
        x = mode_product(x, adjoint(factors[mode]), mode)
    return x, [factors[mode] for mode in range(x.ndim)]


def truncate(
    x: np.ndarray, *, ranks: Sequence[int] | None = None, budget: float = 0.0
) -> tuple[np.ndarray, list[np.ndarray], float]:
    """(core, orthonormal factors, squared error) of a Tucker model of `x`.

    The model has the given `ranks`, or else small ranks whose squared error is at most `budget`. Along
    each mode the core's slices are orthogonal, and in order of falling norm.
    """
    if x.ndim == 2:
        return _truncate_matrix(x, ranks, budget)
    by_budget = ranks is None
    if ranks is None:
        core, factors = st_hosvd(x, [None] * x.ndim)
        ranks = _ranks_within(np.abs(core) ** 2, [len(factor) for factor in factors], budget)
        core = core[tuple(map(slice, ranks))]
        factors = [factor[:, :rank] for factor, rank in zip(factors, ranks, strict=True)]
    else:
        core, factors = st_hosvd(x, ranks)
    cut = [mode for mode in range(x.ndim) if ranks[mode] < x.shape[mode]]
    if len(cut) > 1:  # otherwise the model is already the best
        for mode in cut * _SWEEPS:  # higher-order orthogonal iteration: no step raises the error
            rest = mode_products(x, [None if j == mode else adjoint(f) for j, f in enumerate(factors)])
            factors[mode] = left_singular(unfold(rest, mode), ranks[mode])[0]
            core = mode_product(rest, adjoint(factors[mode]), mode)
    core, turns = st_hosvd(core, ranks)
    factors = [factor @ turn for factor, turn in zip(factors, turns, strict=True)]
    residual = mode_products(core, factors)
    residual -= x
    lost = squared_norm(residual)
    if by_budget and len(cut) > 1:  # the sweeps may have freed enough of the budget for further slices
        core, turns, more = truncate(core, budget=max(budget - lost, 0.0))
        factors, lost = [factor @ turn for factor, turn in zip(factors, turns, strict=True)], lost + more
    return core, factors, lost


def _truncate_matrix(
    x: np.ndarray, ranks: Sequence[int] | None, budget: float
) -> tuple[np.ndarray, list[np.ndarray], float]:
    """The truncated SVD, with few copies of the long side."""
    if x.shape[0] < x.shape[1]:
        core, factors, lost = _truncate_matrix(x.T, ranks and ranks[::-1], budget)
        return core.T, factors[::-1], lost
    tall, correction, square = _factorise(x)
    left, values, right = _svd(square)
    tails = tail_sums(values**2)
    rows, columns = ranks or (max(1, int(np.sum(tails > budget))),) * 2
    rank = min(rows, columns)
    core = np.zeros((rows, columns), x.dtype)
    core[range(rank), range(rank)] = values[:rank]
    factors = [completed(tall @ (correction @ left[:, :rows]), rows), right[:columns].T]
    return core, factors, float(tails[rank])


def tail_sums(values: np.ndarray) -> np.ndarray:
    """Entry r is the sum of `values[r:]`, for r up to their number."""
    return np.append(np.cumsum(values[::-1])[::-1], 0.0)


def _ranks_within(energy: np.ndarray, sizes: Sequence[int], budget: float) -> tuple[int, ...]:
    """Drop last slices while the budget lasts, each time the one that loses least for the numbers saved."""
    while True:
        offers = []
        for mode, rank in enumerate(energy.shape):
            loss = float(np.moveaxis(energy, mode, 0)[-1].sum())
            if rank > 1 and loss <= budget:
                offers.append((loss / (energy.size // rank + sizes[mode]), mode, loss))
        if not offers:
            return energy.shape
        _, mode, loss = min(offers)
        energy, budget = energy[(slice(None),) * mode + (slice(-1),)], budget - loss


def phases(factor: np.ndarray) -> np.ndarray:
    """The sign or phase of each column's first large entry.

    The largest entry would not do: in a symmetric field two entries tie, and rounding would choose.
    """
    sizes = np.abs(factor)
    rows = np.argmax(sizes >= 0.83 * sizes.max(axis=0), axis=0)
    return np.sign(factor[rows, np.arange(factor.shape[1])])
