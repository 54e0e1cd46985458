from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import tensorly as tl
import xarray as xr
from matplotlib.figure import Figure

import dsketch
from dsketch.errors import FormatError, InputError, UnknownNameError
from dsketch.tensor import Tucker
from tests.tensor.tensors import multiplied, planted


@pytest.fixture
def labelled():
    coords = {
        "time": xr.date_range("2001-02-28", periods=20, calendar="360_day", use_cftime=True),
        "issued": ("time", pd.date_range("2020-01-01", periods=20)),
        "band": np.array(list("abcde"), object),
        "x": ("x", np.linspace(0, 1, 8), {"units": "m"}),
        "depth": (("band", "x"), np.arange(40).reshape(5, 8)),
        "height": 2.0,
    }
    x = planted((20, 5, 8), (3, 2, 3), dtype="f4")
    return xr.DataArray(x, coords, ("time", "band", "x"), "glow", {"units": "K", "gain": np.float32(2)})


@pytest.mark.parametrize("passes", [1, "auto"])
def test_labels_come_back(labelled, passes, tmp_path):
    t = dsketch.tucker(labelled.to_dataset(), {"time": 3, "x": 3}, passes=passes)
    assert t.rank == (3, 5, 3) and t.dims == labelled.dims
    t.save(tmp_path / "model")
    for model in (t, Tucker.load(tmp_path / "model")):
        back = model.to_xarray()
        assert dask.is_dask_collection(back) and back.dtype == "f4" and repr(model) == repr(t)
        xr.testing.assert_allclose(back, labelled, atol=1e-5)
        xr.testing.assert_identical(back.copy(data=labelled.data), labelled)
    parts = t.to_dataset()
    rebuilt = xr.dot(parts.core, parts.factor_time, parts.factor_band, parts.factor_x)
    xr.testing.assert_allclose(rebuilt, labelled.drop_vars("depth"), atol=1e-5)


def test_errors_name_the_dimension(labelled):
    with pytest.raises(
        InputError, match=r'rank 6 is larger than dimension "band" \(5\); pass a rank of at most 5'
    ):
        dsketch.tucker(labelled, 6)
    with pytest.raises(UnknownNameError, match="time, band, x"):
        dsketch.tucker(labelled, {"y": 2})


def test_every_form_holds_the_same_cells():
    t = dsketch.tucker(planted((20, 9, 8), (3, 2, 3), 0.1), (3, 2, 3))
    expected, lazy = multiplied(t.core, t.factors), t.to_dask((7, 4, -1))
    assert lazy.chunks == ((7, 7, 6), (4, 4, 1), (8,)) and t.to_xarray().name is None
    for cells in (lazy.compute(), t.to_numpy(), t.to_xarray(), tl.tucker_to_tensor(t.to_tensorly())):
        np.testing.assert_allclose(cells, expected, atol=1e-12)
    assert t.ratio == 20 * 9 * 8 / (18 + 60 + 18 + 24)


def test_a_slice_of_a_model_too_large_to_expand():
    t = Tucker(np.ones((1, 1, 1)), [np.full((1000, 1), 0.01)] * 3, 0.0, False, 2)
    assert t.to_dask()[500, 3, 999].compute() == pytest.approx(1e-6)
    with dask.config.set({"dsketch.memory-limit": "1GB"}), pytest.raises(MemoryError, match="to_dask"):
        t.to_numpy()


def test_names_stay_text_in_plots_and_html():
    t = dsketch.tucker(xr.DataArray(planted((9, 8), (2, 2), 0.1), dims=("$\\bad$", "_<b>")), 2)
    ax = t.plot(Figure().subplots())
    ax.figure.draw_without_rendering()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["$\\bad$", "_<b>", "error"]
    assert np.linalg.norm(ax.lines[0].get_ydata()) == pytest.approx(1) and "<b>" not in t._repr_html_()


def test_a_version_1_file_opens():
    folder = Path(__file__).parent / "stored"
    t = Tucker.load(folder / "tucker_model_v1.npz")
    i, j, k = np.indices((40, 3, 25))
    np.testing.assert_allclose(t.to_numpy(), np.sin(i / 7 + k / 5) * (j + 1), atol=1e-12)
    assert t.to_xarray().time.values[2].strftime("%m-%d") == "02-30" and t.dims == ("time", "band", "x")
    assert np.array_equal(np.load(folder / "tucker_model_v1.npz")["core"], t.core)
    with pytest.raises(FormatError, match="holds a Tucker sketch"):
        Tucker.load(folder / "tucker_sketch_v1.npz")
