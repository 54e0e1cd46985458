"""One pass over a table, beside pandas, pyarrow and NumPy. Sections: text, array, memory."""

import sys
from functools import partial
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
from harness import isolated, scratch_dir, show, timed

from dsketch.engine.display import format_bytes
from dsketch.engine.reduce import reduce
from dsketch.sources.tables import NumericPiece, open_table

MILLION = 10**6


def column_sums(piece: NumericPiece) -> np.ndarray:
    return np.ones(len(piece)) @ piece.values


def one_pass(source: object, blanks: str = "error") -> np.ndarray:
    with dask.config.set(num_workers=2):
        view = open_table(source).numeric(blanks=blanks)
        return reduce(view.parts, column_sums, np.add, label="sums", footprint=view.footprint())


def sample_files() -> tuple[Path, Path]:
    """10^6 rows of five floats with six decimals, as CSV and as Parquet."""
    text, parquet = scratch_dir() / "rows.csv", scratch_dir() / "rows.parquet"
    if not parquet.exists():
        table = pa.table(list(np.random.default_rng(0).normal(size=(5, MILLION)).round(6)), list("abcde"))
        pyarrow.csv.write_csv(table, text)
        pq.write_table(table, parquet)
    return text, parquet


def text() -> None:
    path = sample_files()[0]
    calls = {
        "dsketch: detect, count rows, read": partial(one_pass, path),
        "pandas.read_csv": lambda: pd.read_csv(path).sum(),
        "pyarrow.csv.read_csv": partial(pyarrow.csv.read_csv, path),
    }
    runs = {name: timed(call, 3) for name, call in calls.items()}
    rows = [(name, run.seconds, run.cpu_seconds) for name, run in runs.items()]
    show(f"10^6 x 5 CSV, {format_bytes(path.stat().st_size)}", ("reader", "seconds", "CPU seconds"), rows)


def array() -> None:
    matrix = np.tile(np.random.default_rng(0).normal(size=(MILLION // 10, 16)), (100, 1))
    calls = {
        "dsketch, checked for NaN": partial(one_pass, matrix),
        "dsketch, unchecked": partial(one_pass, matrix, "keep"),
        "NumPy": lambda: np.ones(len(matrix)) @ matrix,
    }
    rows = [(name, timed(call, 3).seconds) for name, call in calls.items()]
    show("Column sums of a 10^7 x 16 array", ("reader", "seconds"), rows)


def memory() -> None:
    runs = {path.suffix: isolated(partial(one_pass, [path] * 100)) for path in sample_files()}
    rows = [(suffix, run.seconds, format_bytes(run.peak_bytes)) for suffix, run in runs.items()]
    show("10^8 x 5, one file 100 times, on two threads", ("format", "seconds", "peak memory"), rows)


if __name__ == "__main__":
    sections = {section.__name__: section for section in (text, array, memory)}
    for name in sys.argv[1:] or sections:
        sections[name]()
