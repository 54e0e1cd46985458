import numpy as np
import pandas as pd
import pytest

from dsketch.geometry import Coreset, coreset

POINTS = np.random.default_rng(0).normal(size=(400, 3)).round(4)
FRAME = pd.DataFrame(POINTS, columns=["x", "y", "z"])


@pytest.fixture
def table(tmp_path):
    FRAME.to_csv(tmp_path / "points.csv", index=False)
    return tmp_path / "points.csv"


def test_prints_the_rows_and_brackets(cli, table):
    words = ("coreset", table, "--direction", "1,1,0", "--direction=-1,0,0", "--outliers", 1)
    data = cli(*words, "--json").json()
    assert data["indices"] == coreset(POINTS, outliers=1).indices.tolist()
    assert data["points"] == POINTS[data["indices"]].tolist() and data["count"] == 400
    values, first = np.sort(POINTS @ [1, 1, 0]), data["widths"][0]
    assert first["lower"] <= np.ptp(values) <= first["upper"]
    assert first["robust_lower"] <= min(np.ptp(values[1:]), np.ptp(values[:-1])) <= first["robust_upper"]
    lines = cli(*words).out.splitlines()
    assert lines[0] == f"kept {data['kept']} of 400 rows in 3 dimension(s)"
    lower, upper = map(float, lines[-1].split()[1:3])
    assert lower <= np.ptp(POINTS[:, 0]) <= upper


def test_writes_rows_coreset_and_plot(cli, table, tmp_path):
    rows, saved, plot = (tmp_path / name for name in ("kept.csv", "kept.coreset", "kept.png"))
    words = (
        "coreset",
        table,
        "--symmetric",
        "--columns",
        "z",
        "x",
        "-o",
        rows,
        "--save",
        saved,
        "--plot",
        plot,
    )
    assert cli(*words, "--plot-columns", "x", "z").status == 0
    kept, loaded = pd.read_csv(rows), Coreset.load(saved)
    np.testing.assert_array_equal(kept[["z", "x"]], POINTS[kept["row"]][:, [2, 0]])
    assert loaded.symmetric and loaded.indices.tolist() == kept["row"].tolist()
    assert plot.read_bytes().startswith(b"\x89PNG")
    rows.unlink()
    again = cli(*words)
    assert again.status == 1 and "--overwrite" in again.err and not rows.exists()
    assert cli(*words, "--overwrite").status == 0


def test_plots_chosen_columns_of_a_table_without_a_header(cli, tmp_path):
    np.save(tmp_path / "points.npy", POINTS)
    assert (
        cli("coreset", tmp_path / "points.npy", "--columns", 2, 1, "--plot", tmp_path / "p.svg").status == 0
    )
    assert "column 2" in (tmp_path / "p.svg").read_text()


def test_a_blank_is_an_error_unless_it_is_skipped(cli, tmp_path):
    frame = FRAME.assign(label="a")
    frame.loc[5, "y"] = np.nan
    frame.to_csv(tmp_path / "gaps.csv", index=False)
    refused = cli("coreset", tmp_path / "gaps.csv")
    assert refused.status == 1 and "line 7" in refused.err and "--skip-blanks" in refused.err
    done = cli("coreset", tmp_path / "gaps.csv", "--skip-blanks", "--json")
    assert done.json()["count"] == 399 and done.json()["notes"]["text_columns"] == ["label"]
    assert done.json()["points"] == POINTS[done.json()["indices"]].tolist()
    assert "skipped 1 of 400 rows" in done.err and '"label"' in done.err


def test_a_spreadsheet_export_gives_the_same_result(cli, table, tmp_path):
    FRAME.to_csv(tmp_path / "export.csv", index=False, sep=";", decimal=",", encoding="utf-16")
    assert cli("coreset", tmp_path / "export.csv").out == cli("coreset", table).out


def test_names_stay_text(cli, tmp_path):
    FRAME.set_axis(["=1+1", "$\\bad{$", "row"], axis=1).to_csv(tmp_path / "odd.csv", index=False)
    done = cli("coreset", tmp_path / "odd.csv", "-o", tmp_path / "kept.csv", "--plot", tmp_path / "p.png")
    assert done.status == 0
    assert list(pd.read_csv(tmp_path / "kept.csv")) == ["row_", "'=1+1", "$\\bad{$", "row"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--columns", "w"], "no column 'w'"),
        (["--direction", "1,2"], "needs 3 numbers"),
        (["--direction", "up"], "numbers with commas"),
        (["--outliers", "-1"], "at least 0"),
        (["--plot", "p.bmp"], ".png"),
        (["--plot-columns", "x", "y"], "needs --plot"),
        (["-o", "points.csv", "--overwrite"], "is an input"),
    ],
)
def test_bad_options(cli, table, monkeypatch, words, message):
    monkeypatch.chdir(table.parent)
    result = cli("coreset", table, *words)
    assert result.status != 0 and message in result.err and result.err.count("\n") == 1
    assert [path.name for path in table.parent.iterdir()] == ["points.csv"]
