import numpy as np
import pytest
import xarray as xr

from dsketch.errors import InputError
from dsketch.sources.arrays import as_array
from dsketch.sources.datasets import open_source


def save(folder, pieces):
    """File names run against the order of the pieces."""
    for number, piece in enumerate(reversed(pieces)):
        piece.to_netcdf(folder / f"part{number}.nc")
    return str(folder / "part*.nc")


def test_files_join_in_coordinate_order(tmp_path, climate, reopened):
    climate.to_netcdf(tmp_path / "whole.nc")
    source = open_source(
        save(tmp_path, [climate.isel(time=slice(*ends)) for ends in [(0, 1), (1, 4), (4, 6)]])
    )
    xr.testing.assert_identical(reopened(source), xr.load_dataset(tmp_path / "whole.nc"))
    assert source.variables["packed"].dtype == "i2"
    assert len(source.locations) == len(source.variables["temp"].paths) == 3
    region = (slice(2, 5), slice(1, 3), slice(0, 5))
    np.testing.assert_array_equal(
        as_array(source.locations, variable="temp").read(region), climate.temp[region]
    )


def test_time_units_packing_and_fill_values_may_differ(tmp_path, climate, reopened):
    early, late = climate.isel(time=slice(3)).copy(), climate.isel(time=slice(3, 6)).copy()
    late = late.assign_coords(time=late.time.copy(data=[t.replace(hour=7) for t in late.time.values]))
    late.time.encoding["units"] = "hours since 2001-04-01"
    late.packed.encoding.update(scale_factor=0.002, add_offset=275.0)
    late.temp.encoding["_FillValue"] = np.float32(9e9)
    found = reopened(open_source(save(tmp_path, [early, late])))
    pieces = [xr.load_dataset(tmp_path / f"part{number}.nc") for number in (1, 0)]
    xr.testing.assert_identical(found, xr.concat(pieces, "time", data_vars="minimal"))


def test_tiles_and_files_of_other_variables(tmp_path, climate, reopened):
    whole = xr.Dataset({"a": climate.temp, "b": -climate.temp}).drop_vars("height")
    halves = (slice(2), slice(2, None))
    tiles = [whole[[name]].isel(time=t, y=y) for name in "ab" for t in halves for y in halves]
    xr.testing.assert_equal(reopened(open_source(save(tmp_path, tiles))), whole)


def test_one_step_a_file_is_stacked(tmp_path, climate, reopened):
    whole = climate[["temp"]]
    xr.testing.assert_equal(
        reopened(open_source(save(tmp_path, [whole.isel(time=t) for t in range(6)]))), whole
    )


def test_a_variable_that_differs_between_files_is_not_dropped(tmp_path):
    pieces = [xr.Dataset({"v": ("t", [1, 2]), "gain": 10 * n}, {"t": [2 * n, 2 * n + 1]}) for n in range(2)]
    assert open_source(save(tmp_path, pieces)).variables["gain"].read().tolist() == [0, 0, 10, 10]


def test_files_without_coordinates_join_by_number_or_as_listed(tmp_path):
    for n in (1, 2, 10):
        np.save(tmp_path / f"{n}.npy", np.full((1, 3), n))
    assert as_array(tmp_path / "*.npy").read()[:, 0].tolist() == [1, 2, 10]
    assert as_array([tmp_path / "10.npy", tmp_path / "1.npy"]).read()[:, 0].tolist() == [10, 1]
    np.save(tmp_path / "3.npy", np.ones((1, 4)))
    with pytest.raises(InputError, match=r"\(1, 4\) in .*3\.npy"):
        as_array(tmp_path / "*.npy")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda ds: ds.assign_coords(t=[1, 2]), "overlap"),
        (lambda ds: ds, "same coordinates"),
        (lambda ds: ds.assign_coords(t=[2, 3], x=[5, 7]), '"x"'),
        (lambda ds: ds.assign(v=ds.v.assign_attrs(units="degC")).assign_coords(t=[2, 3]), "other units"),
        (lambda ds: ds.assign(w=ds.v).assign_coords(t=[2, 3]), "different variables"),
    ],
)
def test_files_that_do_not_fit_are_refused(tmp_path, change, words):
    ds = xr.Dataset({"v": (("t", "x"), np.eye(2), {"units": "K"})}, {"t": [0, 1], "x": [5, 6]})
    with pytest.raises(InputError, match=words):
        open_source(save(tmp_path, [ds, change(ds)]))
