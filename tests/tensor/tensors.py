"""Test tensors, and answers that owe nothing to dsketch."""

import dask.array as da
import numpy as np


def multiplied(core, factors):
    for factor in factors:
        core = np.tensordot(core, factor, (0, 1))
    return core


def planted(shape, ranks, noise=0.0, dtype=np.float64, seed=0):
    """A tensor of exactly these ranks and a mean square of 1, plus Gaussian noise."""
    rng = np.random.default_rng(seed)

    def draw(*sides):
        real = rng.standard_normal(sides)
        return real + 1j * rng.standard_normal(sides) if np.dtype(dtype).kind == "c" else real

    x = multiplied(draw(*ranks), [np.linalg.qr(draw(n, r))[0] for n, r in zip(shape, ranks, strict=True)])
    return (x / np.sqrt(np.mean(np.abs(x) ** 2)) + noise * draw(*shape)).astype(dtype)


def decaying(shape, power=1.0, seed=0):
    """A tensor of full rank whose spectra fall as slowly as a real field's."""
    rng = np.random.default_rng(seed)
    ranks = [min(n, np.prod(shape) // n) for n in shape]
    bases = [np.linalg.qr(rng.standard_normal((n, r)))[0] for n, r in zip(shape, ranks, strict=True)]
    return multiplied(
        rng.standard_normal(ranks), [q * np.arange(1.0, q.shape[1] + 1) ** -power for q in bases]
    )


def true_error(x, model):
    core, factors = model
    peak = float(np.abs(x).max())
    wide = np.result_type(x, np.float64)
    residual = x.astype(wide) / peak - multiplied(core.astype(wide) / peak, [f.astype(wide) for f in factors])
    return np.linalg.norm(residual) / np.linalg.norm(x.astype(wide) / peak)


def st_hosvd(x, ranks=None, tol=None):
    """(ranks, error) of the textbook ST-HOSVD."""
    core = x.astype(np.result_type(x, np.float64))
    energy, lost = np.linalg.norm(core) ** 2, 0.0
    for mode in range(x.ndim):
        rows = core.reshape(len(core), -1)
        u, s, _ = np.linalg.svd(np.linalg.qr(rows.T, mode="r").T, full_matrices=False)
        tails = np.append(np.cumsum(s[::-1] ** 2)[::-1], 0)
        rank = ranks[mode] if ranks else np.sum(tails > tol**2 * energy / x.ndim)
        core, lost = np.tensordot(core, u[:, :rank].conj(), (0, 0)), lost + tails[rank]
    return core.shape, np.sqrt(lost / energy)


def assert_orthonormal(factors):
    for factor in factors:
        gram = factor.conj().T @ factor
        np.testing.assert_allclose(gram, np.eye(len(gram)), atol=100 * np.finfo(factor.dtype).eps)


class Counted:
    """`x` as the Dask array `lazy`, and how many times over its cells have been read."""

    def __init__(self, x, chunks):
        self.shape, self.dtype, self.ndim, self._x, self._cells = x.shape, x.dtype, x.ndim, x, []
        self.lazy = da.from_array(self, chunks, name=False, meta=x[(slice(0, 0),) * x.ndim])

    def __getitem__(self, region):
        self._cells.append(self._x[region].size)
        return self._x[region]

    @property
    def reads(self):
        return sum(self._cells) / self._x.size
