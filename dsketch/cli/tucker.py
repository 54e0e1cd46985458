"""`dsketch tucker`: fit a Tucker model, print its ranks and error, and optionally save it."""

import argparse
from typing import Any

from dsketch.cli.common import (
    Output,
    add_overwrite,
    add_seed,
    add_storage_options,
    add_variable,
    check_outputs,
)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", help="a Zarr, NetCDF, HDF5 or .npy path, pattern or URL")
    target = parser.add_mutually_exclusive_group(required=True)
    target.add_argument(
        "--rank",
        type=_rank,
        metavar="R",
        help="one for all dimensions (20), one for each (20,30,30), or by name (time=20,depth=5)",
    )
    target.add_argument("--tol", type=float, help="relative Frobenius error to stay within")
    parser.add_argument(
        "--passes", type=_passes, default="auto", metavar="N", help="times to read the data (default auto)"
    )
    add_variable(parser)
    parser.add_argument("--output", "-o", metavar="FILE", help="save the model; numpy.load opens the file")
    add_overwrite(parser)
    add_seed(parser)
    add_storage_options(parser)


def _rank(text: str) -> Any:
    items = [item.strip().rpartition("=") for item in text.split(",")]
    try:
        numbers = [int(number) for _, _, number in items]
    except ValueError:
        numbers = []
    names = [name for name, _, _ in items if name]
    if not numbers or (names and len(set(names)) != len(numbers)):
        raise argparse.ArgumentTypeError(f"expected 20, or 20,30,30, or time=20,depth=5, not {text!r}")
    if names:
        return dict(zip(names, numbers, strict=True))
    return numbers[0] if len(numbers) == 1 else tuple(numbers)


def _passes(text: str) -> int | str:
    if text != "auto" and not (text.isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"expected auto or a whole number of at least 1, not {text!r}")
    return text if text == "auto" else int(text)


def run(args: argparse.Namespace) -> Output:
    from dsketch.engine.display import text_table
    from dsketch.engine.paths import redact
    from dsketch.sources.arrays import as_array
    from dsketch.tensor import tucker

    array = as_array(args.source, variable=args.variable, storage_options=args.storage_options)
    check_outputs(args, [args.source, *array.paths], model=args.output)
    model = tucker(array, args.rank, tol=args.tol, passes=args.passes, seed=args.seed)
    if args.output:
        model.save(args.output, overwrite=args.overwrite, storage_options=args.storage_options)
    data = {
        "variable": array.name,
        "dims": model.dims,
        "shape": model.shape,
        "rank": model.rank,
        "dtype": model.dtype.name,
        "error": model.error,
        "error_is_estimate": model.error_is_estimate,
        "ratio": model.ratio,
        "passes": model.passes,
        "output": args.output and redact(args.output),
    }
    shown = {name: " x ".join(map(str, v)) if isinstance(v, tuple) else v for name, v in data.items()}
    if shown.pop("error_is_estimate"):
        shown["error"] = f"{model.error:.2g} (an estimate)"
    return Output(text_table((name, value) for name, value in shown.items() if value is not None), data)
