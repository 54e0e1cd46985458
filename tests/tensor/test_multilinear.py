import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsketch.engine.multilinear import expand, mode_gram, mode_product, unfold
from dsketch.tensor import contract
from dsketch.tensor.dense import left_singular, truncate
from tests.tensor.tensors import assert_orthonormal, decaying, multiplied, st_hosvd

shapes = st.lists(st.sampled_from([1, 2, 5, 17]), min_size=2, max_size=4)


@given(shapes, st.integers(0, 3), st.booleans())
def test_products_and_grams_agree_with_tensordot(shape, mode, fortran):
    rng, mode = np.random.default_rng(0), mode % len(shape)
    x = rng.standard_normal(shape) + 1j * rng.standard_normal(shape)
    x, matrix = np.asfortranarray(x) if fortran else x, rng.standard_normal((3, shape[mode]))
    expected = np.moveaxis(np.tensordot(matrix, x, (1, mode)), 0, mode)
    np.testing.assert_allclose(mode_product(x, matrix, mode), expected, atol=1e-12)
    others = [axis for axis in range(x.ndim) if axis != mode]
    np.testing.assert_allclose(mode_gram(x, mode), np.tensordot(x, x.conj(), (others, others)), atol=1e-9)


def test_a_region_of_a_model_is_a_slice_of_the_whole():
    rng = np.random.default_rng(0)
    core, a, c = rng.standard_normal((2, 6, 3)), rng.standard_normal((9, 2)), rng.standard_normal((8, 3))
    region = (slice(2, 7), slice(1, 3), slice(7, 8))
    np.testing.assert_allclose(
        expand(core, [a, None, c], region), multiplied(core, [a, np.eye(6), c])[region]
    )


@given(shapes, st.sampled_from([1, 30, 2**20]))
def test_khatri_rao_sketches_agree_with_the_explicit_matrix(shape, cells):
    rng = np.random.default_rng(0)
    x, tests = rng.standard_normal(shape), [rng.standard_normal((n, 3)) for n in shape]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(contract, "_KHATRI_RAO_CELLS", cells if x.size < 500 else 2**10)
        found = contract.khatri_rao_sketches(x, tests, range(x.ndim), x.dtype)
    for mode in range(x.ndim):
        explicit = np.ones((1, 3))
        for test in tests[:mode] + tests[mode + 1 :]:
            explicit = np.column_stack([np.kron(explicit[:, c], test[:, c]) for c in range(3)])
        np.testing.assert_allclose(found[mode], unfold(x, mode) @ explicit, atol=1e-10)


@pytest.mark.parametrize("smallest", [1e-2, 1e-5, 1e-13])
@pytest.mark.parametrize("wide", [False, True])
def test_small_singular_values_survive(smallest, wide):
    rng, values = np.random.default_rng(0), np.geomspace(1, smallest, 12)
    matrix = (np.linalg.qr(rng.normal(size=(300, 12)))[0] * values) @ np.linalg.qr(rng.normal(size=(12, 12)))[
        0
    ]
    vectors, found = left_singular(matrix.T if wide else matrix)
    assert_orthonormal([vectors])
    np.testing.assert_allclose(found, values, rtol=0, atol=1e-14)


@pytest.mark.parametrize("shape", [(30, 20), (12, 15, 9), (40, 3, 4), (6, 7, 5, 6)])
def test_truncation_keeps_its_budget_and_is_no_larger_than_st_hosvd(shape):
    x = decaying(shape)
    budget = 0.04 * np.sum(x**2)
    core, factors, lost = truncate(x, budget=budget)
    assert lost == pytest.approx(np.sum((x - multiplied(core, factors)) ** 2)) and lost <= budget
    assert core.size <= np.prod(st_hosvd(x, tol=0.2)[0])
