from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.path import Path as Outline

from dsketch.engine import archive
from dsketch.errors import ExistsError, FormatError, InputError, UnknownNameError
from dsketch.geometry import Coreset, coreset, enclosing_ellipsoid

STORED = Path(__file__).parent / "stored" / "coreset_v1.zip"


def spiral(first, last):
    """The rows behind the stored file, which is the merge of rows 0-99 and 100-199, with one outlier."""
    t = np.arange(first, last, dtype=float)
    return pd.DataFrame({"x": t * np.cos(t), "y": t * np.sin(t), "z": t % 7})


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("name", ["far", "all_zero", "few_points"])
def test_a_saved_stream_goes_on_as_if_it_had_not_stopped(tmp_path, clouds, probes, name, symmetric):
    points, options = clouds[name], {"symmetric": symmetric, "outliers": 1}
    first, second, third = np.array_split(points, 3)
    before = Coreset(**options).update(first) + Coreset(**options).update(second)
    before.save(tmp_path / "g")
    after = Coreset.load(tmp_path / "g").update(third)
    before.update(third)
    np.testing.assert_array_equal(after.indices, before.indices)
    np.testing.assert_array_equal(after.robust_width(probes(points)), before.robust_width(probes(points)))
    with pytest.raises(ExistsError):
        after.save(tmp_path / "g")


def test_an_empty_coreset_saves_and_merges(tmp_path):
    Coreset(symmetric=True).save(tmp_path / "g")
    merged = Coreset.load(tmp_path / "g") + coreset(np.eye(3), symmetric=True)
    assert merged.indices.tolist() == [0, 1, 2]


def test_version_1_still_opens_and_merges():
    old = Coreset.load(STORED)
    assert (old.count, old.columns, old.outliers, old.symmetric) == (200, ("x", "y", "z"), 1, False)
    assert old.indices.tolist() == [146, 160, 161, 167, 168, 174, 188, 189, 194, 195, 196, 197]
    assert old.distortion == pytest.approx(2.77224140)
    points, directions = spiral(0, 300).to_numpy(), np.random.default_rng(0).normal(size=(200, 3))
    for found in (old, old + coreset(spiral(200, 300), outliers=1)):
        true, (lower, upper) = np.ptp(points[: found.count] @ directions.T, axis=0), found.width(directions)
        assert (lower <= true).all() and (true <= upper).all()
        np.testing.assert_allclose(found.points, points[found.indices], rtol=1e-13)


@pytest.mark.parametrize(
    ("meta", "arrays"),
    [
        ({"count": 3}, {}),
        ({"levels": [1.0]}, {}),
        ({"columns": ["x"]}, {}),
        ({}, {"0/points": np.ones((2, 3))}),
    ],
)
def test_a_file_that_does_not_fit_together_is_refused(tmp_path, meta, arrays):
    with archive.load(STORED, "coreset", 1) as good:
        archive.save(tmp_path / "bad", "coreset", 1, good.meta | meta, good.arrays | arrays)
    with pytest.raises(FormatError, match="damaged"):
        Coreset.load(tmp_path / "bad")


def test_the_drawn_ellipse_is_the_shadow_of_the_ellipsoid():
    frame = spiral(0, 300)
    found, body = coreset(frame), enclosing_ellipsoid(frame)
    ax = found.plot(Figure().subplots(), columns=("z", 0), points=frame, ellipsoid=body)
    cloud, kept = (collection.get_offsets() for collection in ax.collections)
    np.testing.assert_array_equal(cloud, frame[["z", "x"]])
    np.testing.assert_array_equal(kept, found.points[:, [2, 0]])
    ellipse = ax.lines[0].get_xydata()
    np.testing.assert_allclose(
        np.ptp(ellipse, axis=0), 2 * np.linalg.norm(body.axes, axis=0)[[2, 0]], rtol=1e-3
    )
    assert Outline(ellipse).contains_points(0.999 * (cloud - body.center[[2, 0]]) + body.center[[2, 0]]).all()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("z", "x")


@pytest.mark.parametrize("name", ["all_zero", "one_column", "far_and_flat", "few_points"])
def test_flat_clouds_can_be_drawn(clouds, name):
    points = clouds[name]
    plane = np.random.default_rng(0).normal(size=(2, points.shape[1]))
    for found in (coreset(points), coreset(points, symmetric=True)):
        ellipse = found.plot(Figure().subplots(), directions=plane).lines[0].get_xydata()
        assert (np.ptp(ellipse, axis=0) >= 0.999 * np.ptp(points @ plane.T, axis=0)).all()


def test_a_plot_names_what_is_wrong():
    found = coreset(spiral(0, 50))
    with pytest.raises(UnknownNameError, match="no column 'w'"):
        found.plot(columns=("x", "w"))
    with pytest.raises(InputError, match="two directions"):
        found.plot(directions=np.eye(3))
