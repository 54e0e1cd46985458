"""Products of a dense tensor with matrices along its modes. Dtypes combine as in NumPy."""

import math
from collections.abc import Sequence

import numpy as np

from dsketch.engine.grid import Region

# With fewer cells than this behind a mode, one transposed copy beats many tiny matrix products.
_SHORTEST_BATCHED_ROW = 16


def unfold(x: np.ndarray, mode: int) -> np.ndarray:
    """Return the matrix with a row for each index of `mode`, and the other modes in C order as columns."""
    moved = np.moveaxis(x, mode, 0)
    return moved.reshape(moved.shape[0], math.prod(moved.shape[1:]))


def mode_product(x: np.ndarray, matrix: np.ndarray, mode: int, out: np.ndarray | None = None) -> np.ndarray:
    """Multiply every fibre along `mode` by `matrix` (new size x old size), into an array in C order."""
    mode = range(x.ndim)[mode]
    shape = (*x.shape[:mode], matrix.shape[0], *x.shape[mode + 1 :])
    before, size, after = _sides(x, mode)
    out = np.empty(shape, np.result_type(x, matrix)) if out is None else out
    stack, results = x.reshape(before, size, after), out.reshape(before, len(matrix), after)
    if after == 1:
        np.matmul(stack[..., 0], matrix.T, out=results[..., 0])
    elif before == 1 or after >= _SHORTEST_BATCHED_ROW:
        np.matmul(matrix, stack, out=results)
    else:
        rows = stack.transpose(0, 2, 1).reshape(before * after, size) @ matrix.T
        results[...] = rows.reshape(before, after, len(matrix)).transpose(0, 2, 1)
    return out


def mode_products(x: np.ndarray, matrices: Sequence[np.ndarray | None]) -> np.ndarray:
    """Multiply `x` by one matrix a mode, in the order of fewest operations. None leaves a mode as it is."""
    steps = [(mode, matrix) for mode, matrix in enumerate(matrices) if matrix is not None]
    # Swapping two neighbouring steps shows that the larger 1/new - 1/old goes first.
    steps.sort(key=lambda step: 1 / max(step[1].shape[1], 1) - 1 / max(step[1].shape[0], 1))
    for mode, matrix in steps:
        x = mode_product(x, matrix, mode)
    return x


def mode_gram(x: np.ndarray, mode: int) -> np.ndarray:
    """Return `A @ A.conj().T` for the unfolding A along `mode`, in the dtype of `x`.

    It loses singular values below the square root of that dtype's precision.
    """
    before, size, after = _sides(x, range(x.ndim)[mode])
    rows = x.reshape(before, size).T if after == 1 else unfold(x, mode)
    return rows @ (rows.conj().T if np.iscomplexobj(rows) else rows.T)


def expand(
    core: np.ndarray, factors: Sequence[np.ndarray | None], region: Region | None = None
) -> np.ndarray:
    """Return the cells of a Tucker model in `region`, or all of them. A factor of None is the identity."""
    if region is None:
        return mode_products(core, factors)
    sides = list(zip(factors, region, strict=True))
    kept = core[tuple(side if factor is None else slice(None) for factor, side in sides)]
    return mode_products(kept, [None if factor is None else factor[side] for factor, side in sides])


def _sides(x: np.ndarray, mode: int) -> tuple[int, int, int]:
    return math.prod(x.shape[:mode]), x.shape[mode], math.prod(x.shape[mode + 1 :])
