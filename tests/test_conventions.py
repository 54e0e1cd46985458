"""What holds in every family alike."""

import inspect
import pickle
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dsketch
from dsketch import errors, f2
from dsketch.embed import MedianSketch
from dsketch.recovery import CountSketch

FAMILIES = [dsketch.density, dsketch.embed, dsketch.f2, dsketch.geometry, dsketch.recovery, dsketch.tensor]
PUBLIC = {name: getattr(family, name) for family in FAMILIES for name in family.__all__}
CLASSES = {name: value for name, value in PUBLIC.items() if inspect.isclass(value)}
CUBE = np.cos(np.arange(210.0) ** 2).reshape(7, 5, 6)
POINTS = np.random.default_rng(0).normal(size=(300, 2))
BITS = f2.Additive(np.linspace(0, 1e-3, 5000))

RESULTS = {
    "tucker": lambda: dsketch.tucker(CUBE, 2),
    "svd": lambda: dsketch.svd(CUBE[0], 2),
    "cp": lambda: dsketch.cp(CUBE, 1, restarts=1),
    "recovery": lambda: dsketch.heavy_hitters([CUBE], 2),
    "run": lambda: f2.simultaneous(BITS, [[1, 2], [2]], mse=1e-2),
}
SKETCHES = {
    "tucker": (
        lambda: dsketch.TuckerSketch(CUBE.shape, 2).update(CUBE),
        lambda s: abs(s.recover().core).max(),
    ),
    "median": (lambda: dsketch.median_sketch(CUBE, size=8), lambda s: s.norm),
    "count": (lambda: CountSketch(100, k=2).update([7], [1.5]), lambda s: s.estimate([7])[0]),
    "coreset": (lambda: dsketch.coreset(POINTS), lambda s: s.count),
    "density": (lambda: dsketch.DensityEstimator().fit(POINTS), lambda s: s.n_samples_),
}


def options(function):
    parameters = inspect.signature(function).parameters.values()
    return {each.name: each.default for each in parameters if each.kind is each.KEYWORD_ONLY}


def test_errors_are_also_built_ins_and_warnings_have_one_base():
    for kind in vars(errors).values():
        if isinstance(kind, type) and issubclass(kind, Warning):
            assert issubclass(kind, dsketch.DSketchWarning)
        elif isinstance(kind, type) and kind is not dsketch.DSketchError:
            built_ins = {base for base in kind.__mro__ if base.__module__ == "builtins"}
            assert issubclass(kind, dsketch.DSketchError) and built_ins > set(Exception.__mro__)


@pytest.mark.parametrize(
    "call",
    [
        lambda: dsketch.coreset(pd.DataFrame({"x": [1.0, 2.0], "name": ["a", "b"]})),
        lambda: dsketch.median_sketch(CUBE, eps=0.1),
        lambda: dsketch.geometry.linear_program([1, 1], POINTS, eps=1e-18),
    ],
)
def test_one_filter_catches_every_warning(call):
    with warnings.catch_warnings(action="error", category=dsketch.DSketchWarning):  # noqa: SIM117
        with pytest.raises(dsketch.DSketchWarning):
            call()


def test_options_have_the_same_names_and_defaults():
    methods = [
        method
        for owner in CLASSES.values()
        for name, method in inspect.getmembers(owner, inspect.isroutine)
        if not name.startswith("_") and method.__module__.startswith("dsketch")
    ]
    usual = {"seed": 0, "variable": None, "storage_options": None, "table_options": None, "overwrite": False}
    for function in [*PUBLIC.values(), *methods]:
        for name in usual.keys() & inspect.signature(function).parameters.keys():
            assert options(function)[name] == usual[name], function
        if function.__name__ == "save":
            assert list(options(function)) == ["overwrite", "storage_options"]
        if function.__name__ == "plot":
            assert inspect.signature(function).parameters["ax"].default is None
    assert all(hasattr(owner, "save") == hasattr(owner, "load") for owner in CLASSES.values())


@pytest.mark.parametrize("name", RESULTS)
def test_results_show_themselves_and_survive_pickling(name):
    result = RESULTS[name]()
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
    assert type(result).__name__ in result._repr_html_() and " at 0x" not in repr(result)


@pytest.mark.parametrize("name", SKETCHES)
def test_sketches_sum_and_save_alike(name, tmp_path):
    make, amount = SKETCHES[name]
    sketch = make()
    assert sum([sketch]) is not sketch
    sum([sketch, sketch]).save(tmp_path / "sum")
    twice = pickle.loads(pickle.dumps(type(sketch).load(tmp_path / "sum")))
    assert amount(twice) == pytest.approx(2 * amount(sketch))
    with pytest.raises(errors.ExistsError):
        sketch.save(tmp_path / "sum")
    with pytest.raises(errors.InputTypeError):
        sketch + 3


def test_traffic_is_one_number_for_all_workers():
    run = RESULTS["run"]()
    assert type(run.bits_sent) is type(RESULTS["recovery"]().bytes_sent) is int
    assert run.bits_sent == sum(run.message_bits) < BITS.size


@pytest.mark.parametrize("form", ["dask", "dataset", "path"])
def test_side_arguments_take_every_form_of_array(form, tmp_path):
    def given(array):
        np.save(tmp_path / "a.npy", array)
        dataset = xr.DataArray(array, name="a").to_dataset()
        return {"dask": da.from_array(array, 2), "dataset": dataset, "path": tmp_path / "a.npy"}[form]

    lower, upper = dsketch.coreset(POINTS).width(given(np.eye(2)))
    assert (lower <= np.ptp(POINTS, axis=0)).all() and (np.ptp(POINTS, axis=0) <= upper).all()
    assert f2.Additive(given(np.array([1.0, 2, 4])))(given(np.array([0, 2]))) == 5
    pieces = MedianSketch(CUBE.shape, size=8).update(CUBE[:3]).update(given(CUBE[3:]), (3, 0, 0))
    np.testing.assert_allclose(
        pieces.values, [member @ CUBE.ravel() for member in pieces.operators], atol=1e-9
    )


def test_table_options_and_variable_reach_the_reader(tmp_path):
    (tmp_path / "a.csv").write_text("x\n1\n-999\n3\n")
    with pytest.warns(errors.TableWarning):
        found = dsketch.coreset(
            tmp_path / "a.csv", table_options=dsketch.TableOptions(missing="-999"), blanks="skip"
        )
    assert found.points.tolist() == [[1], [3]] and found.notes.blank_rows == 1
    both = xr.Dataset({"points": (("row", "axis"), POINTS), "other": ("time", np.ones(3))})
    model = dsketch.DensityEstimator().fit(both, variable="points")
    np.testing.assert_array_equal(model.pdf(both, variable="points"), model.pdf(POINTS))


def test_an_svd_converts_and_saves_like_a_tucker_model(tmp_path):
    matrix = (CUBE[0] + 1j * CUBE[1]).astype(np.complex64)
    dsketch.svd(matrix, 5).save(tmp_path / "svd")
    found = dsketch.tensor.SVD.load(tmp_path / "svd")
    assert (found.shape, found.dtype) == (matrix.shape, matrix.dtype)
    np.testing.assert_allclose(found.plot().lines[0].get_ydata(), np.linalg.svd(matrix)[1], rtol=1e-4)
    for cells in (found.to_numpy(), found.to_tensorly().to_tensor()):
        np.testing.assert_allclose(cells, matrix, atol=1e-5)
    dsketch.tucker(CUBE, 2).save(tmp_path / "cube")
    with pytest.raises(errors.FormatError, match="no SVD"):
        dsketch.tensor.SVD.load(tmp_path / "cube")
