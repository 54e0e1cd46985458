import numpy as np
import pandas as pd
import pytest
import xarray as xr


@pytest.fixture
def files(tmp_path):
    (tmp_path / "a.csv").write_text("word,count\nthe,1234567890\ncat,5\nNA,70\nthe,1\n")
    (tmp_path / "b.csv").write_text("count;word\n1234567889;the\n-100;dog\n")
    return tmp_path / "a.csv", tmp_path / "b.csv"


def pairs(run):
    assert run.status == 0, run.err
    return list(zip(run.json()["keys"], run.json()["values"], strict=True))


def test_prints_whole_sums_and_how_they_were_found(cli, files):
    run = cli("top", *files, "-k", 2, "--transcript")
    assert [line.split() for line in run.out.splitlines()[:3]] == [
        ["word", "value"],
        ["the", "2469135780"],
        ["dog", "-100"],
    ]
    assert "sending the data was cheaper" in run.out
    assert "bytes_received" in run.out


def test_difference(cli, files):
    run = cli("top", files[0], "--minus", files[1], "--json")
    assert pairs(run) == [("dog", 100), ("NA", 70), ("cat", 5), ("the", 2)]
    assert "every sum is zero" in cli("top", files[0], "--minus", files[0]).out


def test_count_and_columns(cli, files):
    assert pairs(cli("top", files[0], "--key", "word", "--count", "-k", 1, "--json")) == [("the", 2)]
    assert pairs(cli("top", files[1], "--value", 0, "-k", 1, "--json")) == [("the", 1234567889)]
    assert pairs(cli("top", files[1], "--json")) == [("the", 1234567889), ("dog", -100)]


@pytest.mark.parametrize(("flags", "method"), [([], "adaptive"), (["--one-round"], "one_round")])
def test_large_tables_are_measured(cli, tmp_path, flags, method):
    values = np.append([900.5, -800.25], np.random.default_rng(0).normal(size=20_000))
    pd.DataFrame({"id": np.arange(len(values)) * 999, "x": values}).to_parquet(tmp_path / "t.parquet")
    run = cli("top", tmp_path / "t.parquet", "-k", 2, "--size", 2**30, "--budget", 9000, "--json", *flags)
    assert dict(pairs(run)) == pytest.approx({"0": 900.5, "999": -800.25}, rel=0.02 if flags else 0)
    assert run.json()["method"] == method
    assert run.json()["measurements"] <= 9000


def test_arrays_show_their_coordinates(cli, tmp_path):
    time = pd.date_range("2020-02-28", periods=3)
    xr.Dataset({"rain": ("time", [1.0, 7.5, 2.0])}, {"time": time}).to_netcdf(tmp_path / "r.nc")
    run = cli("top", tmp_path / "r.nc", "-k", 1, "--json", "-o", tmp_path / "out.csv")
    assert run.json()["coords"]["time"][0].startswith("2020-02-29")
    assert pd.read_csv(tmp_path / "out.csv").value.tolist() == [7.5]


def test_keys_stay_text_in_the_terminal_and_the_output(cli, tmp_path):
    (tmp_path / "t.csv").write_text("k,v\n=1+1,5\n\x1b[2Jx,3\n")
    run = cli("top", tmp_path / "t.csv", "-o", tmp_path / "out.csv")
    assert "\\x1b[2Jx" in run.out
    assert "\x1b" not in run.out
    assert pd.read_csv(tmp_path / "out.csv").k[0] == "'=1+1"
    assert "--overwrite" in cli("top", tmp_path / "t.csv", "-o", tmp_path / "out.csv").err
    assert cli("top", tmp_path / "t.csv", "-o", tmp_path / "out.csv", "--overwrite").status == 0


def test_blanks_can_be_skipped(cli, tmp_path):
    (tmp_path / "t.csv").write_text("k,v\na,1\nb,\n")
    run = cli("top", tmp_path / "t.csv", "--skip-blanks", "--json")
    assert pairs(run) == [("a", 1)]
    assert "skipped 1 of 2 rows" in run.err


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("k,v\na,1\nb,NaN\n", [], "line 3"),
        ("k,v\n1,1\n12,2\n", ["--size", 10], "out of range for size 10"),
        ("k,v\na,b\n", [], "--count"),
        ("k,v\na,1\n", ["--value", "w"], "no column 'w'"),
        ("k,v\na,1\n", ["--key", "v", "--value", "v"], "different columns"),
        ("k,v\na,1\n", ["-k", 0], "at least 1"),
    ],
)
def test_bad_input_gives_one_line(cli, tmp_path, text, flags, message):
    (tmp_path / "t.csv").write_text(text)
    run = cli("top", tmp_path / "t.csv", *flags)
    assert (run.status, run.err.count("\n")) == (1, 1)
    assert message in run.err


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([70, 5, 31], name="user"),
        pd.RangeIndex(10, 40, 10, name="user"),
        pd.Index(["a", "b", "c"], name="user"),
        pd.Index(["a", "b", "c"]),
    ],
)
def test_a_pandas_index_in_parquet_is_the_key(cli, tmp_path, index):
    frame = pd.DataFrame({"clicks": [300, 200, 100]}, index)
    frame.to_parquet(tmp_path / "a.parquet", row_group_size=2)
    found = cli("top", tmp_path / "a.parquet", "--json").json()
    assert (found["keys"], found["values"]) == (list(map(str, index)), [300, 200, 100])
