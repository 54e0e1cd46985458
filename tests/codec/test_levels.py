import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes

from dsketch.codec import corrections, fast_levels, prediction
from dsketch.codec.bases import AxisTransform, Kind
from dsketch.codec.learned import StoredBasis, quantise_basis
from dsketch.codec.levels import read_levels, write_levels
from dsketch.codec.masks import read_mask, write_mask
from dsketch.codec.model import cropped
from dsketch.codec.wire import Reader, Writer

shapes = array_shapes(max_dims=6, max_side=9) | array_shapes(max_dims=2, max_side=150)


@given(shapes, st.integers(0, 52), st.floats(0, 1))
def test_integers_come_back(shape, bits, density):
    rng = np.random.default_rng(bits)
    values = np.rint(rng.uniform(-1, 1, shape) * 2.0 ** rng.uniform(0, bits, shape)) * (
        rng.random(shape) < density
    )
    out = Writer()
    write_levels(out, values)
    np.testing.assert_array_equal(read_levels(Reader(out.bytes()), shape), values)


@given(shapes, st.floats(-2, 12))
def test_reader_gets_the_writers_quantised_levels(shape, digits):
    values, step, out = np.random.default_rng(0).laplace(size=shape), 10.0**-digits, Writer()
    levels, _ = write_levels(out, values, step=step)
    np.testing.assert_array_equal(read_levels(Reader(out.bytes()), shape, dependent=True), levels)
    assert np.abs(levels - values / step).max() < 4


@given(shapes, st.floats(-2, 7))
def test_the_fast_coder_gives_back_its_levels(shape, digits):
    values, step, out = np.random.default_rng(0).laplace(size=shape), 10.0**-digits, Writer()
    levels = fast_levels.quantise(values, step, None)
    fast_levels.write_levels(out, levels)
    found = fast_levels.read_levels(Reader(out.bytes()), shape, dependent=True)
    np.testing.assert_array_equal(found.array, levels.array)
    assert np.abs(found.dequantised(step, np.zeros(4), values.dtype) - values).max() < 4 * step


@pytest.mark.parametrize("count", [1, 2, 64, 65, 20_000])
@pytest.mark.parametrize("effort", ["fast", "normal", "best"])
def test_corrections_come_back_in_every_form(count, effort):
    rng, out, wanted = np.random.default_rng(count), Writer(), np.zeros((16, 256, 256))
    places = np.append(rng.choice(wanted.size - 1, count - 1, replace=False), wanted.size - 1)
    wanted.flat[places] = np.rint(rng.standard_cauchy(count))
    corrections.write_corrections(out, wanted.shape, places, wanted.flat[places], effort)
    found, (places, values) = (
        np.zeros(wanted.size),
        corrections.read_integers(Reader(out.bytes()), wanted.shape),
    )
    found[places] = values
    np.testing.assert_array_equal(found, wanted.ravel())


@given(shapes, st.integers(0, 27), st.floats(0, 1), st.sampled_from(["fast", "normal", "best"]))
def test_predicted_levels_come_back(shape, bits, density, effort):
    rng, out = np.random.default_rng(bits), Writer()
    levels = (rng.uniform(-1, 1, shape) * 2**bits * (rng.random(shape) < density)).astype(np.int32)
    skipped = rng.random(shape) < 0.3 if bits % 2 else None
    prediction.PredictedLevels(levels, skipped, effort).write(out)
    found = prediction.read_predicted(Reader(out.bytes()), shape, skipped)
    np.testing.assert_array_equal(found, levels if skipped is None else levels * ~skipped)


@pytest.mark.parametrize("kind", [Kind.DCT, Kind.WAVELET, Kind.HALF_OCTAVES, Kind.TWELFTHS])
@pytest.mark.parametrize(
    "shape", [(70, 33, 1), (5, 34, 3), (2, 128, 70), (3, 181, 9), (19, 360, 1), (2, 1301, 17)]
)
def test_the_factors_give_what_the_matrix_gives(kind, shape, monkeypatch):
    monkeypatch.setattr("dsketch.codec.bases._FACTORED_FROM", 0)
    x = np.random.default_rng(0).standard_normal(shape)
    factored, dense = (AxisTransform(kind, shape[1], dense=choice) for choice in (False, True))
    core, before = dense.forward(x, 1), x.copy()
    np.testing.assert_allclose(factored.forward(x, 1), core, atol=1e-11)
    np.testing.assert_allclose(factored.inverse(x[:, :35], 1), dense.inverse(x[:, :35], 1), atol=1e-11)
    np.testing.assert_array_equal(x, before)
    np.testing.assert_allclose(factored.inverse(core, 1, overwrite=True), x, atol=1e-11)
    single = factored.forward(x.astype(np.float32), 1, overwrite=True)
    np.testing.assert_allclose(single, dense.forward(x, 1), atol=1e-5)


def test_a_core_is_cropped_past_stray_coefficients_but_not_past_a_large_one():
    core = np.zeros((60, 50, 40), np.float32)
    core[:20, :20, :20], core[55, 3, 3], core[3, 44, 3] = 9, 2.5, 30
    assert cropped(core, 1.0, "normal").shape == (20, 45, 20)
    assert cropped(core, 1.0, "best").shape == (56, 45, 20)


@pytest.mark.parametrize("step", [0.3, 0.01])
def test_gaussian_noise_is_coded_near_shannons_bound(step):
    values, out = np.random.default_rng(0).standard_normal((40, 50, 200)), Writer()
    levels, _ = write_levels(out, values, step=step)
    bound = -0.5 * np.log2(np.mean((levels * step - values) ** 2))
    assert 0 < 8 * len(out.data) / values.size - bound < 0.12  # a scalar quantiser is 0.25 bits above


@given(shapes, st.floats(0, 1))
def test_masks_come_back(shape, density):
    mask, out = np.random.default_rng(1).random(shape) < density, Writer()
    mask[1::2] = mask[0]
    write_mask(out, mask)
    np.testing.assert_array_equal(read_mask(Reader(out.bytes()), shape), mask)


@pytest.mark.parametrize("kind", [kind for kind in Kind if kind != Kind.LEARNED])
@pytest.mark.parametrize("n", [2, 3, 9, 37, 128, 1301])
def test_fixed_bases_invert_and_about_keep_errors(kind, n):
    x, transform = np.random.default_rng(n).standard_normal((50, n, 3)), AxisTransform(kind, n)
    np.testing.assert_allclose(transform.inverse(transform.forward(x, 1), 1), x, atol=1e-11)
    assert np.linalg.norm(transform.inverse(x, 1)) == pytest.approx(np.linalg.norm(x), rel=0.1)
    parents = transform.parents()
    assert parents is None or (parents < np.arange(n)).all()


@pytest.mark.parametrize("step", [1.0, 1e-6])
@pytest.mark.parametrize("effort", ["normal", "best"])
def test_learned_basis_is_orthonormal_however_coarse(step, effort):
    vectors = np.linalg.qr(np.random.default_rng(0).standard_normal((40, 7)))[0].T
    made = quantise_basis(vectors, np.full(7, step), 40, effort)
    basis = StoredBasis.read(Reader(made.stored), 40).transform(40).learned.analysis
    np.testing.assert_allclose(basis, made.learned.analysis, atol=1e-14)
    np.testing.assert_allclose(basis @ basis.T, np.eye(40), atol=1e-13)
    assert np.abs(np.abs(basis[:7] @ vectors.T) - np.eye(7)).max() < 5 * step
