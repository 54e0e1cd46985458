"""Files of format version 1 keep their meaning."""

from pathlib import Path

import numpy as np
import pytest

from dsketch.density import DensityEstimator, FunctionEstimator

STORED = Path(__file__).parent / "stored"
POINTS = np.array([[0.3, 0.6, 0.9], [0.8, 1.2, 1.5], [2.0, -1.0, 0.5]])
EXPECTED = {
    "train": [0.82158838, -2.372410198, -75.120013659],
    "tucker": [0.279426002, -6.910722239, -35.720932252],
    "function": [1.034061452, 1.774816848, 0.815762063],
}


def table():
    """The rows that the stored models were fitted to. Only exact arithmetic, since folds hash their bits."""
    steps = (np.arange(1, 601)[:, None] * [389, 631, 857] % 1021 + 1) / 1024
    return np.cumsum(steps, axis=1)


@pytest.mark.parametrize("core", ["train", "tucker"])
def test_stored_density_opens_and_merges_with_new_rows(core):
    stored = DensityEstimator.load(STORED / f"{core}-v1.zip")
    assert stored.core_ == core
    assert stored.score_samples(POINTS) == pytest.approx(EXPECTED[core], abs=1e-7)
    today = stored.with_rows(table())
    assert today.raw_pdf(POINTS) == pytest.approx(stored.raw_pdf(POINTS), rel=1e-7)
    assert (stored + today).n_samples_ == 1200
    assert (stored + today).raw_pdf(POINTS) == pytest.approx(stored.raw_pdf(POINTS), rel=1e-7)


def test_stored_function_opens():
    stored = FunctionEstimator.load(STORED / "function-v1.zip")
    assert stored.predict(POINTS[:, :2]) == pytest.approx(EXPECTED["function"], abs=1e-7)
