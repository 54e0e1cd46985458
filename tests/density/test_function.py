import numpy as np
import pandas as pd
import pytest

from dsketch.density import FunctionEstimator
from dsketch.errors import InputError


def wave(x):
    return 5 + np.sin(x.sum(axis=1))


def noisy(function, x, rng):
    return function(x) + rng.normal(0, 0.5, len(x))


def rms(model, function, x):
    return np.sqrt(np.mean((model.predict(x) - function(x)) ** 2))


@pytest.mark.parametrize("core", ["tucker", "train"])
def test_error_is_far_below_the_noise(core):
    rng = np.random.default_rng(0)
    x, test = rng.uniform(-1, 1, (10_000, 4)), rng.uniform(-1, 1, (1000, 4))
    model = FunctionEstimator(core=core).fit(x, noisy(wave, x, rng))
    assert model.core_ == core
    assert rms(model, wave, test) < 0.12


def test_skewed_and_correlated_points_give_under_half_the_noise():
    rng = np.random.default_rng(0)
    x = rng.gamma(2, 0.3, (11_000, 3)) + rng.gamma(2, 0.2, (11_000, 1))
    assert rms(FunctionEstimator().fit(x[1000:], noisy(wave, x[1000:], rng)), wave, x[:1000]) < 0.5 / 2


def test_product_that_no_single_column_shows():
    def product(x):
        return np.sin(np.pi * x).prod(axis=1)

    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (11_000, 3))
    assert rms(FunctionEstimator().fit(x[1000:], noisy(product, x[1000:], rng)), product, x[:1000]) < 0.06


def test_many_columns_get_a_train():
    def additive(x):
        return (x**2).sum(axis=1)

    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (9000, 12))
    model = FunctionEstimator(transformation="linear").fit(x[1000:], noisy(additive, x[1000:], rng))
    assert model.core_ == "train"
    assert rms(model, additive, x[:1000]) < 0.25


def test_values_from_a_column_score_and_save(tmp_path):
    from sklearn.metrics import r2_score
    from sklearn.model_selection import cross_val_score

    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (1000, 2))
    y = noisy(wave, x, rng)
    pd.DataFrame({"a": x[:, 0], "y": y, "b": x[:, 1]}).to_parquet(path := tmp_path / "t.parquet")
    model = FunctionEstimator().fit(path, "y")
    assert model.predict(path) == pytest.approx(FunctionEstimator().fit(x, y).predict(x))
    assert model.score(path, "y") == pytest.approx(r2_score(y, model.predict(x)))
    assert cross_val_score(FunctionEstimator(), x, y, cv=2).min() > 0.5
    model.save(tmp_path / "model")
    assert np.array_equal(FunctionEstimator.load(tmp_path / "model").predict(x), model.predict(x))


def test_constant_values_and_missing_ones():
    x = np.random.default_rng(0).random((200, 2))
    assert FunctionEstimator().fit(x, np.full(200, 3.0)).predict(x) == pytest.approx(3)
    with pytest.raises(InputError, match="requires y"):
        FunctionEstimator().fit(x, None)
