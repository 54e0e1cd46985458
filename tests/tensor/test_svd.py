import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import dsketch
from dsketch.errors import InputError
from tests.tensor.tensors import assert_orthonormal, planted, true_error


def with_spectrum(shape, values, dtype=np.float64):
    rng = np.random.default_rng(0)
    draws = [
        rng.standard_normal((n, len(values), 2)) @ [1, 1j if np.dtype(dtype).kind == "c" else 0]
        for n in shape
    ]
    return ((np.linalg.qr(draws[0])[0] * values) @ np.linalg.qr(draws[1])[0].T).astype(dtype)


def error_of(a, result):
    return true_error(a, (np.diag(result.s), [result.u, result.vt.T]))


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
@pytest.mark.parametrize("shape", [(3000, 60), (60, 3000), (70, 60)])
@pytest.mark.parametrize("passes", ["auto", 3, 4])
def test_a_short_side_gives_the_exact_svd(shape, dtype, passes):
    values = 1 / np.arange(1.0, 61)
    a = with_spectrum(shape, values, dtype)
    with dask.config.set({"dsketch.block-size": "128KiB"}):
        u, s, vt = result = dsketch.svd(da.from_array(a, 700 if len(a) > 70 else (25, 700)), 8, passes=passes)
    assert (u.dtype, s.dtype, vt.dtype) == (a.dtype, a.real.dtype, a.dtype)
    assert_orthonormal([u, vt.T])
    np.testing.assert_allclose(s, values[:8], rtol=100 * np.finfo(dtype).eps)
    best = np.linalg.norm(values[8:]) / np.linalg.norm(values)
    assert result.error == pytest.approx(best, rel=1e-6) == error_of(a, result)
    assert result.passes == (2 if passes == "auto" else passes)


@pytest.mark.parametrize("shape", [(2000, 30), (600, 550)])
def test_singular_values_far_below_a_gram_matrixs_reach(shape):
    values = np.geomspace(1, 1e-14, 29)
    a = with_spectrum(shape, values)
    result = dsketch.svd(a, 24)
    np.testing.assert_allclose(result.s, values[:24], rtol=1e-3)
    assert result.error == pytest.approx(error_of(a, result), rel=0.02, abs=0)


@pytest.mark.parametrize("dtype", ["f4", "c16"])
@pytest.mark.parametrize("shape", [(700, 520), (520, 700)])
def test_more_passes_come_nearer_the_best(shape, dtype):
    values = np.arange(1.0, 301) ** -0.7
    a, best = with_spectrum(shape, values, dtype), np.linalg.norm(values[20:]) / np.linalg.norm(values)
    for passes, bound in ((1, 1.4), (2, 1.2), (3, 1.03), (4, 1.005), ("auto", 1.02)):
        result = dsketch.svd(a, 20, passes=passes)
        assert best <= error_of(a, result) < bound * best
        assert result.error == pytest.approx(error_of(a, result), rel=0.1 if passes == 1 else 1e-6)
        assert_orthonormal([result.u, result.vt.T])


@pytest.mark.parametrize("shape", [(900, 300), (600, 650)])
@pytest.mark.parametrize("tol", [0.3, 0.05, 1e-5])
def test_tol_gives_nearly_the_least_rank(shape, tol):
    values = 1 / np.arange(1.0, 201)
    a = with_spectrum(shape, values)
    least = np.sum(np.cumsum(values[::-1] ** 2) > tol**2 * np.sum(values**2))
    result = dsketch.svd(a, tol=tol)
    assert error_of(a, result) <= tol and least <= result.rank <= 1.05 * least + 1


@pytest.mark.parametrize("shape", [(900, 100), (600, 650)])
@pytest.mark.parametrize("passes", [1, "auto"])
def test_signs_do_not_depend_on_chunks(shape, passes):
    a = planted(shape, (6, 6), 0.05)
    with dask.config.set({"dsketch.block-size": "128KiB"}):
        chunked = dsketch.svd(da.from_array(a, (250, 70)), 6, passes=passes)
    for ours, theirs in zip(chunked, dsketch.svd(a, 6, passes=passes), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


def test_rank_beyond_the_datas_and_single_rows():
    u, s, vt = dsketch.svd(planted((50, 40), (2, 2)), 40)
    assert_orthonormal([u, vt.T])
    assert s[2] < 1e-12 and np.all(np.diff(s) <= 0)
    assert dsketch.svd(np.array([[3, 4]]), 1).s == pytest.approx([5])


def test_labels_and_lazy_form():
    a = xr.DataArray(planted((30, 20), (3, 3)), {"time": np.arange(30) * 2}, ("time", "site"), "level")
    result = dsketch.svd(a, 3)
    xr.testing.assert_allclose(result.to_xarray(), a)
    parts = result.to_dataset()
    xr.testing.assert_allclose(xr.dot(parts.u * parts.s, parts.vt), a)


def test_bad_input():
    with pytest.raises(InputError, match="needs a matrix"):
        dsketch.svd(np.ones((3, 4, 5)), 2)
    with pytest.raises(InputError, match=r"rank 2 is larger than axis 0 \(1\)"):
        dsketch.svd(np.ones((1, 4)), 2)
