import itertools
from fractions import Fraction
from functools import reduce

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import dsketch
from dsketch.errors import InputError, InputTypeError, MemoryLimitError, TableWarning
from dsketch.geometry import Coreset, coreset


def widths(points, directions, symmetric=False):
    values = points @ directions.T
    return np.abs(values).max(axis=0, initial=0) if symmetric else np.ptp(values, axis=0)


def check(found, points, directions):
    true, (lower, upper) = widths(points, directions, found.symmetric), found.width(directions)
    assert (lower <= true).all() and (true <= upper).all()
    noise = (
        1e-11
        * np.abs(directions)
        @ (np.abs(points).max(axis=0) if found.symmetric else np.ptp(points, axis=0))
    )
    noise += 1e-13 * np.abs(directions) @ np.abs(points).max(axis=0) + 1e-100 * np.abs(directions).sum(axis=1)
    assert (upper <= found.distortion * (lower + noise)).all()
    assert found.count == len(points)
    np.testing.assert_array_equal(found.points, points[found.indices])


def merged(points, **options):
    return reduce(Coreset.merge, (Coreset(**options).update(block) for block in np.array_split(points, 5)))


BUILDERS = {
    "rounds": coreset,
    "tree": lambda points, **options: coreset(points, one_pass=True, **options),
    "stream": lambda points, **options: coreset(iter(np.array_split(points, 7)), **options),
    "merged": merged,
}


@pytest.mark.parametrize("symmetric", [False, True])
def test_brackets_hold_on_awkward_data(cloud, symmetric, probes, small_blocks):
    for build in BUILDERS.values():
        found = build(cloud, symmetric=symmetric)
        check(found, cloud, probes(cloud))
        assert len(found.indices) <= 20 * cloud.shape[1]


@pytest.mark.parametrize("name", ["far", "far_and_flat", "nearly_flat", "far_and_scaled"])
def test_brackets_hold_in_exact_arithmetic(clouds, probes, name):
    points = clouds[name][:120]
    directions = probes(points)[65:69]
    rows = [[Fraction(v) for v in row] for row in points]
    for x, lower, upper in zip(directions, *coreset(points).width(directions), strict=True):
        values = [sum(a * Fraction(b) for a, b in zip(row, x, strict=True)) for row in rows]
        assert Fraction(lower) <= max(values) - min(values) <= Fraction(upper)


@pytest.mark.parametrize("symmetric", [False, True])
def test_row_by_row_is_the_rule_on_the_slides(symmetric):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(150, 3)) * np.linspace(1, 4, 150)[:, None]
    lifted, kept = points if symmetric else np.c_[points, np.ones(150)], []
    stream = Coreset(symmetric=symmetric)
    for i, row in enumerate(lifted):
        stream.update(points[i])
        if len(kept) < len(row) or row @ np.linalg.solve(lifted[kept].T @ lifted[kept], row) > 1:
            kept.append(i)
    assert stream.indices.tolist() == kept


def test_moving_or_rescaling_the_cloud_costs_nothing(clouds):
    plain = coreset(clouds["gaussian"])
    directions = np.random.default_rng(0).normal(size=(50, 4))
    scales = np.geomspace(1e-6, 1e6, 4)
    far, scaled = coreset(clouds["far"]), coreset(clouds["gaussian"] * scales)
    np.testing.assert_allclose(far.width(directions), plain.width(directions), rtol=1e-4)
    np.testing.assert_allclose(scaled.width(directions / scales), plain.width(directions), rtol=1e-9)


def test_copies_are_kept_once_and_a_whole_input_is_exact(clouds):
    assert len(coreset(clouds["duplicates"]).indices) == 5
    assert len(coreset(clouds["all_zero"], symmetric=True).indices) == 0
    few = coreset(clouds["few_points"])
    assert few.distortion == 1
    np.testing.assert_allclose(*few.width(np.eye(9)), rtol=1e-12)


@pytest.mark.parametrize("order", ["random", "growing", "subspaces"])
def test_size_and_distortion_do_not_grow_with_partitions(order, probes):
    points = np.random.default_rng(2).normal(size=(16_000, 8))
    if order == "growing":
        points *= np.geomspace(1, 1e9, len(points))[:, None]
    if order == "subspaces":  # each stretch of rows has its own axis, and its own scale
        points *= np.repeat(np.diag(10.0 ** np.arange(8)), 2000, axis=0)
    whole = coreset(points)
    for parts in (8, 64):
        with dask.config.set({"dsketch.block-size": points.nbytes // parts}):
            found = coreset(da.from_array(points, chunks=(len(points) // parts, -1)))
        check(found, points, probes(points))
        assert len(found.indices) <= 1.4 * len(whole.indices)
        assert found.distortion <= 1.25 * whole.distortion
        assert found.rounds <= 3


def test_a_tree_of_merges_does_not_multiply_distortions(probes):
    points = np.random.default_rng(3).normal(size=(12_800, 6))
    level = [Coreset().update(block) for block in np.split(points, 64)]
    while len(level) > 1:
        level = [a + b for a, b in zip(level[::2], level[1::2], strict=True)]
    check(level[0], points, probes(points))
    assert len(level[0].indices) <= 6 * 6 and level[0].distortion <= 2.5 * coreset(points).distortion


def test_one_hundred_dimensions(probes):
    points = np.random.default_rng(4).normal(size=(4000, 100))
    found = coreset(points)
    check(found, points, probes(points))
    assert len(found.indices) <= 300 and found.distortion <= 17


@given(
    arrays(np.float64, st.tuples(st.integers(1, 30), st.integers(1, 4)), elements=st.floats(-1e12, 1e12)),
    st.booleans(),
)
def test_brackets_hold_for_any_numbers(points, symmetric):
    directions = np.random.default_rng(0).normal(size=(30, points.shape[1]))
    for name in ("rounds", "stream", "merged"):
        check(BUILDERS[name](points, symmetric=symmetric), points, directions)


def robust_widths(points, directions, k, symmetric):
    values = np.sort(np.abs(points @ directions.T) if symmetric else points @ directions.T, axis=0)
    return (
        values[-1 - k]
        if symmetric
        else np.min([values[-1 - i] - values[k - i] for i in range(k + 1)], axis=0)
    )


@pytest.mark.parametrize("symmetric", [False, True])
def test_robust_width_against_every_way_to_drop_rows(symmetric):
    rng = np.random.default_rng(5)
    points, directions = rng.standard_cauchy(size=(24, 2)), rng.normal(size=(40, 2))
    rests = (np.delete(points, drop, axis=0) for drop in itertools.combinations(range(24), 2))
    true = np.min([widths(rest, directions, symmetric) for rest in rests], axis=0)
    np.testing.assert_array_equal(true, robust_widths(points, directions, 2, symmetric))
    found = coreset(points, symmetric=symmetric, outliers=2)
    lower, upper = found.robust_width(directions)
    assert len(found.indices) < 24
    assert (lower <= true).all() and (true <= upper).all() and (upper <= found.distortion * lower).all()


@pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)
@pytest.mark.parametrize("symmetric", [False, True])
def test_robust_width_ignores_wild_rows_and_counts_copies(build, symmetric, clouds, probes, small_blocks):
    points = clouds["gaussian"].copy()
    points[[0, 700, 1400]] = [[1e30, 0, 0, 0], [1e4, 1e4, 0, 0], [1e4, 1e4, 0, 0]]
    found, directions = build(points, symmetric=symmetric, outliers=3), probes(clouds["gaussian"])[:60]
    for k in range(4):
        lower, upper = found.robust_width(directions, outliers=k)
        true = robust_widths(points, directions, k, symmetric)
        assert (lower <= true).all() and (true <= upper).all()
    assert (upper <= found.distortion * lower).all() and upper.max() < 100


def test_robust_width_holds_on_awkward_data(cloud, probes, small_blocks):
    directions = probes(cloud)
    for name, symmetric in [("rounds", False), ("merged", True), ("merged", False)]:
        lower, upper = BUILDERS[name](cloud, symmetric=symmetric, outliers=2).robust_width(directions)
        true = robust_widths(cloud, directions, 2, symmetric)
        assert (lower <= true).all() and (true <= upper).all()


def test_every_source_gives_the_same_rows(tmp_path, clouds):
    points = clouds["gaussian"]
    frame = pd.DataFrame(points, columns=list("abcd"))
    frame.to_csv(tmp_path / "p.csv", index=False)
    frame.to_parquet(tmp_path / "p.parquet")
    np.save(tmp_path / "p.npy", np.asfortranarray(points))
    zarr.create_array(tmp_path / "p.zarr", data=points, chunks=(400, 2))
    paths = [tmp_path / f"p.{suffix}" for suffix in ("csv", "parquet", "npy", "zarr")]
    expected = dsketch.coreset(points).indices
    for source in [
        frame,
        points.tolist(),
        xr.DataArray(points),
        da.from_array(points, chunks=(500, 2)),
        *paths,
    ]:
        np.testing.assert_array_equal(coreset(source).indices, expected)
    assert coreset(frame, columns=["d", "a"]).columns == ("d", "a")


def test_a_cluster_gives_the_local_result(client, clouds, small_blocks):
    points = clouds["heavy_tails"]
    with dask.config.set(scheduler="threads"):
        local = coreset(points, outliers=1)
    for source in (points, da.from_array(points, chunks=(375, 4))):
        found = coreset(source, outliers=1)
        np.testing.assert_array_equal(found.indices, local.indices)
        assert found.distortion == pytest.approx(local.distortion)


def test_update_goes_on_from_a_finished_coreset(clouds, probes, small_blocks):
    points = clouds["growing"]
    found = (
        coreset(points[:500]).update(da.from_array(points[500:1200], chunks=(200, 4))).update(points[1200:])
    )
    check(found, points, probes(points))


def test_a_stream_may_reuse_its_buffer(clouds, probes):
    points, buffer = clouds["gaussian"], np.empty((100, 4))

    def blocks():
        for block in np.split(points, 15):
            buffer[:] = block
            yield buffer

    check(coreset(blocks()), points, probes(points))


def test_update_matches_columns_by_name(clouds):
    frame = pd.DataFrame(clouds["scales"], columns=list("abcd"))
    found = Coreset().update(frame[:700]).update(frame[700:][list("dcba")])
    np.testing.assert_array_equal(found.points, frame.values[found.indices])
    with pytest.raises(InputError, match="same order"):
        found.update(frame.rename(columns={"a": "z"}))


@pytest.mark.parametrize(("value", "words"), [(np.nan, "NaN"), (-np.inf, "infinity"), (1e200, "too large")])
@pytest.mark.parametrize("name", ["rounds", "tree", "stream"])
def test_a_bad_value_names_its_row(clouds, small_blocks, name, value, words):
    points = clouds["gaussian"].copy()
    points[1234, 2] = value
    with pytest.raises(InputError, match=r'row 1234 .*column "2"') as caught:
        BUILDERS[name](points)
    assert words in str(caught.value)


def test_a_failed_update_changes_nothing(clouds, small_blocks):
    found = coreset(clouds["gaussian"])
    before = repr(found)
    with pytest.raises(InputError, match="NaN"):
        found.update(np.vstack([clouds["far"], np.full((1, 4), np.nan)]))
    assert repr(found) == before


@pytest.mark.parametrize("name", BUILDERS)
def test_skipped_rows_keep_their_numbers(clouds, small_blocks, name):
    points = clouds["gaussian"].copy()
    points[:450, 1] = points[1000::7, 0] = np.nan
    with pytest.warns(TableWarning, match="skipped"):
        if name == "merged":
            found = Coreset().update(points[:400], blanks="skip") + coreset(points[400:], blanks="skip")
        else:
            found = BUILDERS[name](points, blanks="skip")
    np.testing.assert_array_equal(found.points, points[found.indices])
    assert found.count == np.isfinite(points).all(axis=1).sum()


def test_one_direction_gives_numbers(clouds):
    lower, upper = coreset(clouds["gaussian"]).width([0, 1, 0, 0])
    assert isinstance(lower, float) and upper == pytest.approx(np.ptp(clouds["gaussian"][:, 1]))


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda g: g.width(np.ones(3)), InputError, r"shape \(4,\)"),
        (lambda g: g.width([[0, 0, 0, 1], [0, np.nan, 0, 0]]), InputError, "row 1 of directions"),
        (lambda g: g.width(["up"]), InputTypeError, "real numbers"),
        (lambda g: g.robust_width(np.ones(4), outliers=1), InputError, "build it with outliers=1"),
        (lambda g: g.update(np.ones((2, 3))), InputError, "3 column"),
        (lambda g: g + Coreset(symmetric=True), InputError, "symmetric=False and symmetric=True"),
        (lambda g: g + coreset(np.eye(2)), InputError, "2 column"),
        (lambda g: g.merge(np.eye(4)), InputTypeError, "use update"),
        (lambda g: g.linear_program(np.ones(4)), InputError, "symmetric=True"),
        (lambda g: Coreset().width([1.0]), InputError, "no rows"),
        (lambda g: coreset(np.empty((0, 3))), InputError, "no rows"),
        (lambda g: coreset(iter([])), InputError, "no rows"),
        (lambda g: coreset(np.ones((2, 2, 2))), InputError, "shape"),
        (lambda g: coreset(np.eye(2), outliers=-1), InputError, "at least 0"),
        (lambda g: coreset(np.eye(2), symetric=True), InputTypeError, "symetric"),
        (lambda g: coreset(np.ones((2, 200_000))), MemoryLimitError, "one point a row"),
    ],
)
def test_bad_arguments(clouds, call, error, words):
    with pytest.raises(error, match=words):
        call(coreset(clouds["gaussian"]))


@pytest.mark.filterwarnings("ignore::dsketch.errors.TableWarning")
@pytest.mark.parametrize("name", ["CASP.csv", "california_housing.csv"])
def test_real_tables(data_dir, probes, name):
    path = data_dir / "tables" / name
    table = pd.read_csv(path).select_dtypes("number")
    found, points = coreset(path, blanks="skip"), table.dropna().to_numpy()
    lower, upper = found.width(directions := probes(points))
    assert (lower <= widths(points, directions)).all() and (widths(points, directions) <= upper).all()
    np.testing.assert_allclose(found.points, table.to_numpy()[found.indices], rtol=1e-14)
