import tempfile

import pytest
import xarray as xr

import dsketch
from tests.fields import errors

SMALL = ("demo", "--size", 32, "--frames", 16)


def test_it_prints_the_true_ratio_and_error(cli, tmp_path):
    data = cli(*SMALL, "-o", tmp_path, "--json").json()
    source, copy = xr.open_zarr(tmp_path / "source.zarr"), dsketch.open_dataset(tmp_path / "store.zarr")
    for name in ("temperature", "vorticity"):
        assert data["variables"][name]["nrmse"] == pytest.approx(errors(source[name], copy[name])[0])
        assert 0.009 < data["variables"][name]["nrmse"] <= 0.01
    assert data["ok"] and data["ratio"] == pytest.approx(dsketch.info(tmp_path / "store.zarr").ratio)
    again = cli(*SMALL, "-o", tmp_path)
    assert again.status == 1 and "not empty" in again.err


def test_it_leaves_nothing_behind(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    run = cli(*SMALL, "--nrmse", 0.1)
    assert run.status == 0 and "ratio" in run.out and "within the target" in run.out
    assert "warning" not in run.err and not any(tmp_path.iterdir())
