"""`dsketch coreset`: a few rows that bound a table in every direction."""

import argparse
from typing import Any

from dsketch.cli.common import (
    Output,
    add_overwrite,
    add_storage_options,
    add_variable,
    check_outputs,
    picture,
)
from dsketch.cli.table_options import add_table_options, table_options
from dsketch.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("table", nargs="+", metavar="TABLE", help="CSV, Parquet or an array; paths, URLs or patterns")
    add("--columns", nargs="+", metavar="NAME", help="names or positions (default: every numeric column)")
    add_variable(parser)
    add("--skip-blanks", action="store_true", help="leave out rows with a blank or NaN, and say so")
    add("--symmetric", action="store_true", help="bracket max |<a, x>| in place of max - min")
    add("--outliers", type=int, default=0, metavar="K", help="also bracket widths that ignore K rows")
    add("--one-pass", action="store_true", help="merge in place of rounds, at some cost in distortion")
    add(
        "--direction",
        type=_numbers,
        action="append",
        default=[],
        metavar="X1,X2,...",
        help="bracket the width along it; repeatable; write --direction=-1,2 if it starts with a minus",
    )
    add("--output", "-o", metavar="FILE", help="write the kept rows and their indices (.csv, .tsv, .parquet)")
    add("--save", metavar="FILE", help="write the coreset, for dsketch.geometry.Coreset.load")
    add("--plot", metavar="FILE", help="draw the kept rows and the ellipsoid (.png, .svg, .pdf)")
    add("--plot-columns", nargs=2, metavar="NAME", help="the plot's axes (default: the first two columns)")
    add_overwrite(parser)
    add_storage_options(parser)
    add_table_options(parser)


def run(args: argparse.Namespace) -> Output:
    from dsketch.engine.display import text_table
    from dsketch.engine.paths import redact, write_file
    from dsketch.geometry import coreset
    from dsketch.sources.tables import open_table, write_table

    if args.plot_columns and not args.plot:
        raise InputError("--plot-columns needs --plot FILE")
    check_outputs(args, args.table, model=args.save, tables=[args.output], plot=args.plot)
    table = open_table(
        args.table,
        table_options=table_options(args),
        variable=args.variable,
        storage_options=args.storage_options,
    )
    found = coreset(
        table,
        columns=args.columns,
        blanks="skip" if args.skip_blanks else "error",
        symmetric=args.symmetric,
        outliers=args.outliers,
        one_pass=args.one_pass,
    )
    widths = [_bracket(found, direction) for direction in args.direction]
    drawn = _drawn(args, table, found) if args.plot else None
    where = {"overwrite": args.overwrite, "storage_options": args.storage_options}
    if args.output is not None:
        label = "row"
        while label in found.columns:
            label += "_"
        kept: list[Any] = [(label, found.indices), *zip(found.columns, found.points.T, strict=True)]
        write_table(args.output, kept, **where)
    if args.save is not None:
        found.save(args.save, **where)
    if drawn is not None:
        write_file(args.plot, drawn, **where)
    lines = [
        f"kept {len(found.indices):,} of {found.count:,} rows in {len(found.columns)} dimension(s)",
        f"distortion {_rounded(found.distortion, 'ROUND_CEILING')}: "
        "in no direction is the table wider than the kept rows by more than this factor",
        f"rows, from 0: {' '.join(map(str, found.indices))}",
    ]
    if widths:
        lines += ["", text_table(map(_cells, widths), [key.replace("_", " ") for key in widths[0]])]
    lines += [f"wrote {redact(path)}" for path in (args.output, args.save, args.plot) if path]
    shown = ("count", "columns", "symmetric", "outliers", "rounds", "distortion", "indices", "points")
    data = {"kept": len(found.indices)} | {name: getattr(found, name) for name in shown}
    return Output("\n".join(lines), data | {"widths": widths, "notes": found.notes.as_dict()})


def _numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers with commas between them, not {text!r}") from None


def _bracket(found: Any, direction: list[float]) -> dict[str, Any]:
    if len(direction) != len(found.columns):
        raise InputError(
            f"--direction needs {len(found.columns)} numbers, one a column, not {len(direction)}"
        )
    entry: dict[str, Any] = {"direction": direction}
    entry["lower"], entry["upper"] = found.width(direction)
    if found.outliers:
        entry["robust_lower"], entry["robust_upper"] = found.robust_width(direction)
    return entry


def _cells(entry: dict[str, Any]) -> list[str]:
    """Bounds are rounded outwards, so that they still hold as printed."""
    ways = {key: "ROUND_FLOOR" if key.endswith("lower") else "ROUND_CEILING" for key in list(entry)[1:]}
    direction = ",".join(f"{value:g}" for value in entry["direction"])
    return [direction, *(_rounded(entry[key], way) for key, way in ways.items())]


def _rounded(value: float, way: str) -> str:
    from decimal import Context

    return f"{Context(prec=5, rounding=way).create_decimal(float(value)):g}"


def _drawn(args: argparse.Namespace, table: Any, found: Any) -> bytes:
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained")
    columns = args.plot_columns and [table.names[table.position(name)] for name in args.plot_columns]
    found.plot(figure.subplots(), columns=columns, points=table)
    return picture(figure, args.plot)
