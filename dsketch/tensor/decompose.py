"""`tucker` and `svd`."""

from dataclasses import replace
from typing import Any

from dsketch.engine.arguments import whole_number
from dsketch.engine.paths import StorageOptions
from dsketch.errors import InputError
from dsketch.sources.arrays import as_array
from dsketch.tensor import checks
from dsketch.tensor.checks import Rank
from dsketch.tensor.contract import working_dtype
from dsketch.tensor.fit import Fit
from dsketch.tensor.labels import Labels
from dsketch.tensor.results import SVD, Tucker, as_svd
from dsketch.tensor.sketch import sketched_once


def tucker(
    x: Any,
    rank: Rank | None = None,
    *,
    tol: float | None = None,
    passes: int | str = "auto",
    seed: int = 0,
    variable: str | None = None,
    storage_options: StorageOptions = None,
) -> Tucker:
    """A Tucker model of a tensor of any size, from sketches of its blocks.

    Parameters
    ----------
    x : NumPy, Dask, Zarr or xarray object, path or URL
        Real or complex, of 2 to 8 dimensions, without NaNs or infinities.
    rank : int, tuple or dict, optional
        For all dimensions, for each, or by dimension name. A dimension that is left out, or is given
        None, is not truncated. A single number leaves dimensions of length 1 at 1.
    tol : float, optional
        In place of `rank`: the relative Frobenius error to stay within. Ranks are chosen to suit.
    passes : "auto" or int
        How many times `x` is read. "auto" reads twice, and again only where that lowers the error or
        `tol` needs it. After one pass the error is larger, and is an estimate.
    seed : int
        Chooses the random maps. Chunks and schedulers change the result only by rounding.
    variable : str, optional
        The array to use, where `x` holds several.
    storage_options : dict, optional
        fsspec options for a URL.

    Returns
    -------
    Tucker
        With `core`, `factors`, `error` and `to_dask()`. Single precision data gives a single precision model.

    Raises
    ------
    InputError
        If `x` has a NaN or an infinity, or `tol` cannot be met in the given number of passes.
    MemoryLimitError
        If the sketches or the core would not fit in memory.
    """
    if (rank is None) == (tol is None):
        raise InputError("pass either rank= or tol=" + ("" if rank is None else ", not both"))
    allowed, seed = checks.checked_passes(passes), whole_number("seed", seed, minimum=0)
    array = as_array(x, variable=variable, storage_options=storage_options)
    checks.require_numbers(array.dtype, array.title)
    checks.require_tensor(array.shape, array.title)
    ranks = None if rank is None else checks.checked_ranks(rank, array.shape, array.dims)
    tol = None if tol is None else checks.checked_tol(tol, working_dtype(array.dtype))
    labels = Labels.of(array)
    if allowed == 1:
        return replace(sketched_once(array, ranks, tol, seed), _labels=labels)
    return replace(Fit(array, ranks, tol, allowed, seed).run(), _labels=labels)


def svd(
    a: Any,
    rank: int | None = None,
    *,
    tol: float | None = None,
    passes: int | str = "auto",
    seed: int = 0,
    variable: str | None = None,
    storage_options: StorageOptions = None,
) -> SVD:
    """The leading singular values and vectors of a matrix of any size.

    With two passes or more, a matrix with at most 512 rows or columns gets its exact truncated SVD.

    Parameters
    ----------
    a : NumPy, Dask, Zarr or xarray object, path or URL
        Real or complex, of two dimensions, without NaNs or infinities.
    rank : int, optional
        The number of singular values.
    tol, passes, seed, variable, storage_options
        As for `tucker`. Each pass beyond the second is half a step of subspace iteration.

    Returns
    -------
    SVD
        Unpacks as `u, s, vt`, and carries `error`.
    """
    array = as_array(a, variable=variable, storage_options=storage_options)
    if array.ndim != 2:
        raise InputError(
            f"svd needs a matrix, and {array.title} has shape {array.shape}; reshape it, or use tucker"
        )
    ranks = None if rank is None else (whole_number("rank", rank),) * 2
    return as_svd(tucker(array, ranks, tol=tol, passes=passes, seed=seed))
