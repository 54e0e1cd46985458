"""Test data, and an independent measure of error."""

import numpy as np
from scipy import ndimage


def smooth(shape, seed=0, dtype=np.float32, noise=0.02):
    """A random field with structure at several scales, mean 0 and standard deviation near 1."""
    rng = np.random.default_rng(seed)
    field = sum(
        ndimage.gaussian_filter(rng.standard_normal(shape), s) * s ** (len(shape) / 2 + 1) for s in (1, 4)
    )
    return ((field - field.mean()) / field.std() + noise * rng.standard_normal(shape)).astype(dtype)


def low_rank(shape, rank, seed=0, noise=1e-4):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((rank,) * len(shape))
    for n in shape:
        x = np.tensordot(x, rng.standard_normal((rank, n)), (0, 0))
    return (x / x.std() + noise * rng.standard_normal(shape)).astype(np.float32)


def errors(source, copy):
    """(nrmse, rmse, max_error) over finite cells; all other cells must be equal."""
    source, copy = np.asarray(source), np.asarray(copy)
    assert source.shape == copy.shape and source.dtype.newbyteorder("=") == copy.dtype
    valid = np.isfinite(source)
    np.testing.assert_array_equal(copy[~valid], source[~valid])
    wanted = source[valid].astype(np.longdouble)
    unit = np.abs(wanted).max()
    miss = (copy[valid] - wanted) / unit
    rmse = np.sqrt(np.mean(miss**2))
    return float(rmse / (wanted / unit).std()), float(rmse * unit), float(np.abs(miss).max() * unit)
