import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr

import dsketch
from tests.fields import errors, low_rank, smooth

pytestmark = pytest.mark.usefixtures("small_tiles")


def round_trip(x, dest, **options):
    report = dsketch.compress(x, dest, overwrite=True, **options)["data"]
    return report, dsketch.open_dataset(dest)["data"].values


def payload(dest):
    return sum(path.stat().st_size for path in dest.rglob("*") if path.is_file() and path.suffix != ".json")


def uneven():
    x = np.zeros((60, 64, 64), np.float32)
    x[40:52, 5:30, 10:40] = smooth((12, 25, 30))
    return x


def masked():
    x = smooth((20, 60, 70)) + 280
    x[:, smooth((60, 70), 1) > 0.3] = np.nan
    x[:8] = np.nan
    x[9, 9, :2] = np.inf, -np.inf
    return x


FIELDS = {
    "smooth": lambda: smooth((50, 60, 40)),
    "one tile": lambda: smooth((20, 20, 20)),
    "1-D": lambda: smooth((50_000,)),
    "tall": lambda: smooth((20_000, 3)),
    "6-D": lambda: smooth((4, 5, 1, 6, 7, 30)),
    "noise": lambda: np.random.default_rng(0).standard_normal((40, 40, 40)),
    "tiny": lambda: smooth((30, 40, 40)) * np.float32(1e-30),
    "huge": lambda: smooth((30, 40, 40)) * np.float32(1e30),
    "near float32's end": lambda: smooth((30, 40, 40)) * np.float32(6e37),
    "1e-300": lambda: smooth((30, 40, 40), dtype=float) * 1e-300,
    "1e300": lambda: smooth((30, 40, 40), dtype=float) * 1e300,
    "offset": lambda: smooth((30, 40, 40), dtype=float) + 1e9,
    "integers": lambda: (smooth((30, 40, 40)) * 3000 + 30000).astype(">u2", order="F"),
    "mostly zero": uneven,
    "fading": lambda: smooth((100, 40, 40)) * np.geomspace(1e-6, 1, 100, dtype="f4")[:, None, None],
    "masked": masked,
    "low rank": lambda: low_rank((70, 80, 90), 4),
}


@pytest.mark.parametrize("name", FIELDS)
def test_nrmse_is_met_closely_and_reported_truly(name, dest):
    x = FIELDS[name]()
    report, y = round_trip(x, dest, nrmse=1e-2)
    measured = errors(x, y)
    assert 0.97e-2 <= measured[0] <= 1e-2
    assert (report.nrmse, report.rmse, report.max_error) == pytest.approx(measured, rel=1e-4, abs=0)
    assert report.ratio == x.nbytes / payload(dest) > 2


@pytest.mark.parametrize("name", ["smooth", "1e300", "tiny", "integers", "masked", "mostly zero", "low rank"])
def test_no_cell_exceeds_max_error(name, dest):
    x = FIELDS[name]()
    bound = float(np.ptp(x[np.isfinite(x)])) / 500
    assert 0.5 * bound < errors(x, round_trip(x, dest, max_error=bound)[1])[2] <= bound


@pytest.mark.parametrize(
    ("name", "ratio"), [("smooth", 12), ("one tile", 8), ("masked", 15), ("low rank", 200)]
)
def test_ratio_fills_the_size_as_well_as_an_error_target_would(name, ratio, dest):
    x = FIELDS[name]()
    report, y = round_trip(x, dest, ratio=ratio)
    assert ratio <= x.nbytes / payload(dest) <= 1.08 * ratio
    assert round_trip(x, dest, rmse=0.8 * errors(x, y)[1])[0].ratio < report.ratio


def test_unreachable_ratio_is_refused_and_leaves_nothing(dest):
    with pytest.raises(dsketch.DSketchError, match="cannot reach ratio=100000"):
        dsketch.compress(masked(), dest, ratio=1e5)
    assert not dest.exists()


@pytest.mark.parametrize("target", [{"nrmse": 1e-2}, {"max_error": 0.02}, {"ratio": 200}])
def test_layout_follows_the_rank(target, dest):
    report, _ = round_trip(low_rank((70, 80, 90), 4), dest, **target)
    assert report.layout == "global" and report.ratio >= 200
    target = {"ratio": 10} if "ratio" in target else target
    assert round_trip(smooth((70, 60, 50)), dest, **target)[0].layout == "tiled"


def test_global_layout_corrects_outliers(dest):
    x = low_rank((70, 80, 90), 4)
    x[3, 4, 5] += 0.5
    report, y = round_trip(x, dest, max_error=0.02)
    assert report.layout == "global" and errors(x, y)[2] <= 0.02


@pytest.mark.parametrize(
    ("dtype", "target"),
    [
        ("f4", {"nrmse": 1e-9}),
        ("f4", {"max_error": 1e-9}),
        ("f8", {"rmse": 0}),
        ("i2", {"max_error": 0.9}),
        ("i2", {"rmse": 0.1}),
        ("i8", {"ratio": 1}),
        ("f2", {"nrmse": 1e-5}),
    ],
)
def test_target_below_precision_is_lossless(dtype, target, dest):
    x = (smooth((30, 40, 20)) * 100).astype(dtype)
    report, y = round_trip(x, dest, **target)
    assert y.tobytes() == x.tobytes() and report.max_error == 0


def test_integers_beyond_float64_keep_their_bound(dest):
    x = (smooth((30, 40, 20)) * 1e4).astype(np.int64) + 2**62
    assert np.abs(round_trip(x, dest, max_error=2000)[1] - x).max() <= 2000


@pytest.mark.parametrize(
    "x",
    [
        np.zeros((40, 50, 30)),
        np.full((40, 500), -3.5, "f4"),
        np.full((40, 500), np.nan),
        np.zeros((0, 5)),
        np.float32(7),
        np.arange(7.0),
        np.array([["a", "bcd"]]),
        np.array([b"xy", b""]),
        np.arange(5000) % 3 == 0,
        np.arange(3000) * (1 + 2j),
        np.array(["é", "long" * 9], object),
        np.zeros(3, [("a", "i4"), ("b", "f8", (2,))]),
        np.array([0.0, -0.0] * 900),
    ],
    ids=lambda x: f"{x.dtype}{x.shape}",
)
def test_degenerate_arrays_come_back_exactly(x, dest):
    report, y = round_trip(x, dest)
    assert y.dtype == x.dtype and report.nrmse == 0
    np.testing.assert_array_equal(y, x)


def test_clip_keeps_rain_from_turning_negative(dest):
    rain = np.exp(3 * smooth((30, 40, 40)).clip(None, 1.5))
    clipped, free = (round_trip(rain, dest, nrmse=0.01, clip=clip)[1] for clip in (True, False))
    assert rain.min() <= clipped.min() and clipped.max() <= rain.max() and free.min() < 0
    assert errors(rain, free)[0] <= 0.01


def test_each_variable_has_its_own_target(dest):
    ds = xr.Dataset({name: (("y", "x"), smooth((80, 90), seed)) for seed, name in enumerate("abcd")})
    dsketch.compress(ds, dest, nrmse=0.05, max_error={"b": 0.01, "c": 0}, rmse={"d": 0.002})
    back = dsketch.open_dataset(dest)
    assert 0.048 < errors(ds.a, back.a)[0] <= 0.05 and 0.009 < errors(ds.b, back.b)[2] <= 0.01
    assert back.c.equals(ds.c) and 0.0019 < errors(ds.d, back.d)[1] <= 0.002


@pytest.mark.parametrize("make", [FIELDS["smooth"], FIELDS["low rank"]])
def test_a_cluster_writes_the_same_values_from_any_container(make, dest, tmp_path, request):
    x = make()
    stored = zarr.create_array(tmp_path / "in.zarr", data=x, chunks=(10, 20, 40))
    local = round_trip(stored, dest, nrmse=0.01)[1]
    request.getfixturevalue("client")
    np.testing.assert_allclose(round_trip(tmp_path / "in.zarr", dest, nrmse=0.01)[1], local, atol=1e-5)
    assert (
        0.0097
        <= errors(x, round_trip(da.from_array(x, chunks=(7, 33, 21)) + 0, dest, nrmse=0.01)[1])[0]
        <= 0.01
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nrmse": -1}, "above 0"),
        ({"nrmse": np.nan}, "finite"),
        ({"rmse": "1"}, "number"),
        ({"ratio": 0.5}, "at least 1"),
        ({"nrmse": 0.1, "rmse": 1}, "nrmse and rmse"),
        ({"rmse": {"dta": 1}}, '"dta".*"data"'),
        ({"variables": ["x"]}, '"x"'),
        ({"rmse": {"data": 1}, "ratio": {"data": 2}}, "two targets"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_options_name_the_cause(options, message, dest):
    with pytest.raises(dsketch.DSketchError, match=message):
        dsketch.compress(np.ones(5), dest, **options)
    assert not dest.exists()
