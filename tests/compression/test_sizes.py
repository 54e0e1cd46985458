"""Ceilings in bytes, about 2% above what each generated field takes, so that a small loss is noticed."""

import numpy as np
import pytest

import dsketch
from tests.fields import low_rank, smooth

SHAPE = (24, 60, 80)
FIELDS = {
    "temperature": lambda: 280 + 10 * smooth(SHAPE, noise=0.002),
    "ocean": lambda: np.where(smooth(SHAPE[1:], 1) > 0.5, np.nan, smooth(SHAPE, noise=0.002)),
    "rain": lambda: np.maximum(smooth(SHAPE, noise=0.2), 0) ** 2,
    "cloud": lambda: smooth(SHAPE, noise=0.002).clip(-1.5, 1),
    "land share": lambda: (smooth((720, 1440), noise=0) > 0).reshape(240, 3, 480, 3).mean((1, 3), "f4"),
    "humidity": lambda: np.exp(3 * smooth(SHAPE, noise=0.1)),
    "radar": lambda: 10 ** (np.rint(8 * smooth(SHAPE, noise=0.1)) / 16),
    "spectra": lambda: low_rank((64, 64, 64), 6, noise=1e-3),
    "counts": lambda: np.random.default_rng(0).poisson(np.exp(2 + smooth(SHAPE))).astype(np.uint16),
}
# The field, its bound, and the ceilings at the efforts fast, normal and best.
CASES = [
    ("temperature", {"nrmse": 1e-2}, (23_800, 22_500, 22_530)),
    ("temperature", {"max_error": 0.2}, (28_650, 27_340, 27_210)),
    ("ocean", {"nrmse": 1e-2}, (30_380, 26_720, 21_040)),
    ("rain", {"max_error": 0.02}, (39_400, 39_440, 38_360)),
    ("cloud", {"mae": 0.01}, (20_480, 19_970, 16_330)),
    ("land share", {"max_error": 0.01}, (28_500, 23_500, 23_500)),
    ("humidity", {"rel_error": 0.01}, (96_880, 95_950, 95_440)),
    ("radar", {"max_error": 0.005}, (35_340, 34_290, 33_800)),
    ("spectra", {"nrmse": 9e-4}, (12_360, 12_500, 12_500)),
    ("counts", {"max_error": 0}, (56_600, 55_970, 55_050)),
]


@pytest.mark.parametrize(("name", "bound", "ceilings"), CASES)
def test_no_field_grows(name, bound, ceilings, tmp_path):
    x, sizes = FIELDS[name](), {}
    for effort, ceiling in zip(("fast", "normal", "best"), ceilings, strict=True):
        dsketch.compress(x, tmp_path / effort, effort=effort, **bound)
        files = [p for p in (tmp_path / effort).rglob("*") if p.is_file() and p.suffix != ".json"]
        sizes[effort] = sum(p.stat().st_size for p in files)
        assert sizes[effort] <= ceiling, effort
    assert sizes["best"] <= sizes["normal"]
