"""Every kind of source gives the same rows; options, notes and the writer."""

import argparse
import functools
import http.server
import pickle
import threading
from decimal import Decimal

import dask
import dask.array as da
import dask.dataframe as dd
import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
import zarr

from dsketch.cli.table_options import add_table_options, table_options
from dsketch.engine.reduce import gather
from dsketch.errors import DSketchError, ExistsError, FormatError, InputError, UnknownNameError
from dsketch.sources.tables import TableNotes, TableOptions, csv_text, open_table, write_table
from dsketch.sources.tables.base import checked_options

MATRIX = np.column_stack([np.arange(3000.0), np.sin(np.arange(3000)), np.full(3000, 2.5)])
MATRIX[[7, 2500], 1] = np.nan
KEPT = np.delete(np.arange(3000), [7, 2500])
FRAME = pd.DataFrame(MATRIX, columns=["i", "x", "c"])
DATASET = xr.Dataset({name: ("row", FRAME[name].to_numpy()) for name in FRAME})


@pytest.fixture(autouse=True)
def small_parts():
    with dask.config.set({"dsketch.block-size": "16KiB"}):
        yield


def saved(path, save):
    save(path)
    return path


def in_memory(name, data):
    fsspec.filesystem("memory").pipe_file(f"/tables/{name}", data)
    return f"memory://tables/{name}"


SOURCES = {
    "numpy": lambda _: MATRIX,
    "fortran": lambda _: np.asfortranarray(MATRIX).astype(">f8"),
    "masked": lambda _: np.ma.masked_array(np.nan_to_num(MATRIX), np.isnan(MATRIX)),
    "records": lambda _: FRAME.to_records(index=False),
    "lists": lambda _: MATRIX.tolist(),
    "dict": lambda _: FRAME.to_dict("list"),
    "dask array": lambda _: da.from_array(MATRIX, chunks=(700, 2)),
    "zarr": lambda _: zarr.array(MATRIX, chunks=(700, 1)),
    "data array": lambda _: xr.DataArray(MATRIX, dims=("row", "name"), coords={"name": list(FRAME)}),
    "dataset": lambda _: DATASET,
    "pandas": lambda _: FRAME,
    "nullable": lambda _: FRAME.convert_dtypes(),
    "dask frame": lambda _: dd.from_pandas(FRAME, npartitions=4),
    "arrow": lambda _: pa.Table.from_pandas(FRAME),
    "npy": lambda tmp: saved(tmp / "a.npy", lambda path: np.save(path, MATRIX)),
    "netcdf": lambda tmp: saved(tmp / "a.nc", DATASET.to_netcdf),
    "zarr group": lambda tmp: saved(tmp / "a.zarr", lambda path: DATASET.to_zarr(path, consolidated=False)),
    "csv": lambda tmp: saved(tmp / "a.csv", lambda path: FRAME.to_csv(path, index=False)),
    "parquet": lambda tmp: saved(tmp / "a.bin", lambda path: FRAME.to_parquet(path, row_group_size=1100)),
    "parquet folder": lambda tmp: saved(tmp / "a", dd.from_pandas(FRAME, npartitions=12).to_parquet),
    "csv url": lambda _: in_memory("a.csv", FRAME.to_csv(index=False).encode()),
    "parquet url": lambda _: in_memory("a.parquet", FRAME.to_parquet()),
}


@pytest.mark.parametrize("name", SOURCES)
def test_every_source_gives_the_same_rows(tmp_path, name):
    table = open_table(SOURCES[name](tmp_path))
    order = list(FRAME) if table.has_header else [0, 1, 2]
    view = table.numeric(order, blanks="skip")
    assert len(gather(view.parts, len, label="test")) > 1
    piece = view.read()
    np.testing.assert_array_equal(piece.values, MATRIX[KEPT])
    np.testing.assert_array_equal(piece.index, KEPT)
    assert (piece.notes.rows, piece.notes.blanks) == (2998, {view.names[1]: 2})
    assert piece.notes.constant_columns == (view.names[2],)
    c, i = table.typed({order[2]: "float", order[0]: "int"}).read().columns
    assert (i.dtype, i.tolist(), set(c)) == (np.int64, list(range(3000)), {2.5})
    with pytest.raises(InputError, match=r"(row (7|2500|0|300)|line \d+) of .* blank or NaN"):
        table.numeric().read()


@pytest.mark.parametrize("name", ["csv", "parquet", "dask frame", "arrow"])
def test_on_workers(client, tmp_path, name):
    piece = open_table(SOURCES[name](tmp_path)).numeric(blanks="skip").read()
    np.testing.assert_array_equal(piece.values, MATRIX[KEPT])
    np.testing.assert_array_equal(piece.index, KEPT)


def test_a_web_server_without_ranges(tmp_path):
    pytest.importorskip("aiohttp")
    FRAME.to_csv(tmp_path / "a.csv.gz", index=False)
    FRAME.to_csv(tmp_path / "a.csv", index=False)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            for name in ("a.csv", "a.csv.gz"):
                table = open_table(f"http://127.0.0.1:{server.server_port}/{name}?token=secret")
                np.testing.assert_array_equal(table.numeric(blanks="skip").read().values, MATRIX[KEPT])
                assert "secret" not in table.title
        finally:
            server.shutdown()


def test_arrays_are_not_copied():
    for dtype in (np.float64, np.float32):
        matrix = np.ones((5000, 4), dtype)
        view = open_table(matrix).numeric(keep_float32=True)
        assert all(np.shares_memory(next(part.pieces()).values, matrix) for part in view.parts)


def test_a_slice_of_an_arrow_table_travels_alone():
    parts = open_table(pa.table({"x": np.arange(100_000.0)})).numeric().parts
    assert len(pickle.dumps(parts[3].held)) < 20_000


def test_blanks_kept_and_huge_values():
    piece = open_table(MATRIX).numeric(blanks="keep").read()
    assert len(piece) == 3000
    with pytest.raises(InputError, match='row 7 of the array has a blank or NaN in column "1"'):
        piece.require_finite()
    assert open_table(np.array([1e300, -1e300])).numeric().read().values.tolist() == [[1e300], [-1e300]]


def test_columns_of_other_types():
    frame = pd.DataFrame(
        {
            "id": pd.array([2**62 + 1, None, 3], "Int64"),
            "key": pd.Categorical(["NA", "b", "NA"]),
            "price": [Decimal("0.1"), Decimal("0.7"), Decimal("1.1")],
            "when": pd.to_datetime(["2020-01-01"] * 3),
            "stray": [1.5, 2, "x"],
            "rounded": [2.0**60, 1, 2],
        }
    )
    table = open_table(frame)
    piece = table.typed({"id": "int", "key": "text", "price": "float"}, blanks="skip").read()
    assert [column.tolist() for column in piece.columns] == [[2**62 + 1, 3], ["NA", "NA"], [0.1, 1.1]]
    assert piece.place(1) == "row 2 of the table"
    with pytest.raises(InputError, match='row 2 of the table, column "stray": "x" is not a number'):
        table.numeric(blanks="skip").read()
    with pytest.raises(InputError, match="too large to be exact"):
        table.typed({"rounded": "int"}).read()
    with pytest.raises(InputError, match="of type timestamp"):
        table.numeric("when").read()
    with pytest.raises(UnknownNameError, match='did you mean "price"'):
        table.numeric("prize")


def test_partitioned_and_damaged_parquet(tmp_path):
    pd.DataFrame({"city": ["a b", "c", "a b"], "n": [1, 2, 3]}).to_parquet(
        tmp_path / "p", partition_cols=["city"]
    )
    piece = open_table(tmp_path / "p").typed({"city": "text", "n": "int"}).read()
    assert [column.tolist() for column in piece.columns] == [["a b", "a b", "c"], [1, 3, 2]]
    assert len(open_table(tmp_path / "p").typed({"city": "text"}).read()) == 3
    (tmp_path / "cut.parquet").write_bytes(FRAME.to_parquet()[:-100])
    with pytest.raises(FormatError, match="damaged or incomplete"):
        open_table(tmp_path / "cut.parquet")


def test_tables_without_rows_say_why(tmp_path):
    FRAME[:0].to_parquet(tmp_path / "a.parquet")
    for source in (MATRIX[:0], FRAME[:0], tmp_path / "a.parquet"):
        with pytest.raises(InputError, match="has no rows"):
            open_table(source).numeric().read().notes.require_rows()
    with pytest.raises(InputError, match=r'every row .* \(1 in "1"\)'):
        open_table(MATRIX[7:8]).numeric(blanks="skip").read().notes.require_rows()


def test_a_column_is_constant_only_over_all_pieces():
    steps = np.column_stack([np.repeat([1.0, 2.0], 1024), np.ones(2048)])
    notes = gather(open_table(steps).numeric().parts, lambda piece: piece.notes, label="test")
    assert [part.constant_columns for part in notes] == [("0", "1")] * 2
    assert sum(notes, TableNotes()).as_dict()["constant_columns"] == ["1"]


@pytest.mark.parametrize(
    "source", [None, 5, [], np.ones((2, 2, 2)), np.ones((3, 0)), np.ones(3, complex), [[1, 2], [3]], "", "-"]
)
def test_what_is_no_table(source):
    with pytest.raises(DSketchError):
        open_table(source)


@pytest.mark.parametrize(
    "options",
    [
        {"sep": ";"},
        {"encoding": "nope"},
        {"delimiter": "ab"},
        {"decimal": ";"},
        {"header": 0},
        {"skip_rows": -1},
    ],
)
def test_bad_options(options):
    with pytest.raises(DSketchError, match=next(iter(options))):
        checked_options(options)


def test_command_line_options():
    parser = argparse.ArgumentParser()
    add_table_options(parser)
    assert table_options(parser.parse_args([])) == {}
    args = parser.parse_args(["--delimiter", "tab", "--no-header", "--skip-rows", "0", "--missing", "?"])
    expected = TableOptions(delimiter="\t", header=False, skip_rows=0, missing=["?"])
    assert checked_options(table_options(args)) == expected


@pytest.mark.parametrize("name", ["a.csv", "a.tsv", "a.csv.gz", "a.parquet"])
def test_written_tables_read_back_exactly(tmp_path, name):
    columns = {"key": ["007", 'a,"b"\nc', "NA"], "n": [2**63 - 1, -1, 0], "x": [0.1 + 0.2, 1e-300, -5.0]}
    write_table(tmp_path / name, {key: np.array(values) for key, values in columns.items()})
    piece = open_table(tmp_path / name).typed({"key": "text", "n": "int", "x": "float"}).read()
    assert [column.tolist() for column in piece.columns] == list(columns.values())
    with pytest.raises(ExistsError):
        write_table(tmp_path / name, columns)


def test_names_that_are_numbers_read_back_as_a_header(tmp_path):
    write_table(tmp_path / "a.csv", {"0": [1, 2], "1": [3, 4]})
    assert open_table(tmp_path / "a.csv").numeric().read().values.tolist() == [[1, 3], [2, 4]]


def test_formulas_stay_text(tmp_path):
    columns = {"=name": ["=1+1", "+x", "-2+3", " @a", "\tb", "-2", "a=b"]}
    expected = ["'=name", "'=1+1", "'+x", "'-2+3", "' @a", "'\tb", "-2", "a=b"]
    assert csv_text(columns).splitlines() == [f'"{cell}"' for cell in expected]
    write_table(tmp_path / "a.parquet", columns)
    assert pq.read_table(tmp_path / "a.parquet").to_pydict() == columns
    with pytest.raises(InputError, match="end the name in"):
        write_table(tmp_path / "a.xlsx", columns)


def test_arrow_puts_a_pandas_index_first():
    frame = pd.DataFrame({"clicks": [300, 200, 100]}, pd.Index([70, 5, 31], name="user"))
    assert open_table(pa.table(frame)).numeric().read().values.tolist() == [[70, 300], [5, 200], [31, 100]]


def test_the_footprint_counts_all_the_column_chunks_that_a_row_needs(tmp_path):
    columns = zarr.create_array(tmp_path / "a.zarr", shape=(10**6, 50), chunks=(10**6, 1), dtype="f8")
    assert open_table(columns).numeric().footprint().work >= columns.nbytes
