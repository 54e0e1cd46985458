import numpy as np
import pytest
import xarray as xr

from dsketch.tensor import Tucker
from tests.tensor.tensors import planted, true_error

X = planted((40, 6, 30), (3, 2, 3), 1e-2, "f4")


@pytest.fixture
def source(tmp_path):
    dims = ("time", "band", "x")
    xr.Dataset({"glow": (dims, X), "holes": (dims, np.where(X > 2, np.nan, X))}).to_netcdf(tmp_path / "in.nc")
    return tmp_path / "in.nc"


@pytest.mark.parametrize(
    ("words", "rank"),
    [
        (["--rank", "3"], [3, 3, 3]),
        (["--rank", "3,2,4", "--workers", "1"], [3, 2, 4]),
        (["--rank", "x=3,time=4", "--passes", "3"], [4, 6, 3]),
        (["--tol", "0.02"], [3, 2, 3]),
    ],
)
def test_fits_and_saves(cli, source, tmp_path, words, rank):
    report = cli("tucker", source, "--variable", "glow", "--json", "-o", tmp_path / "m.npz", *words).json()
    model = Tucker.load(tmp_path / "m.npz")
    assert report["rank"] == rank and model.to_xarray().name == "glow" and not report["error_is_estimate"]
    assert report["error"] == pytest.approx(true_error(X, model), rel=1e-4)


def test_text_marks_an_estimate(cli, source):
    out = cli("tucker", source, "--variable", "glow", "--rank", "3", "--passes", "1").out
    assert "3 x 3 x 3" in out and "(an estimate)" in out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--variable", "glow", "--rank", "7"], 'rank 7 is larger than dimension "band" (6)'),
        (["--variable", "glow", "--rank", "3,time=2"], "expected 20"),
        (["--variable", "glow", "--rank", "3", "--passes", "0"], "expected auto"),
        (["--variable", "glow"], "--rank --tol"),
        (["--variable", "dark", "--rank", "3"], "dark"),
        (["--variable", "holes", "--rank", "3"], '"holes" has a NaN'),
        (["--rank", "3"], "--variable"),
    ],
)
def test_one_line_for_bad_input(cli, source, words, message):
    result = cli("tucker", source, *words)
    assert result.status != 0 and message in result.err and result.err.count("\n") == 1


def test_nothing_is_overwritten_unasked_and_the_source_never(cli, source, tmp_path):
    before, taken, words = source.read_bytes(), tmp_path / "taken", ["--variable", "glow", "--rank", "2"]
    taken.write_text("mine")
    (tmp_path / "link").symlink_to(source)
    assert "--overwrite" in cli("tucker", source, *words, "-o", taken).err and taken.read_text() == "mine"
    assert "is an input" in cli("tucker", tmp_path / "link", *words, "-o", source, "--overwrite").err
    assert "is an input" in cli("tucker", tmp_path / "*.nc", *words, "-o", source, "--overwrite").err
    assert cli("tucker", source, *words, "-o", taken, "--overwrite").status == 0
    assert source.read_bytes() == before and Tucker.load(taken).rank == (2, 2, 2)
