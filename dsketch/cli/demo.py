"""`dsketch demo`: simulate a flow, compress it, open it again and measure the error independently."""

import argparse
import sys
import tempfile
import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from dsketch.cli.common import Output, add_seed
from dsketch.errors import ExistsError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--nrmse", type=float, default=1e-2, help="the target (default 1e-2)")
    parser.add_argument("--size", type=int, default=128, metavar="N", help="cells a side (default 128)")
    parser.add_argument("--frames", type=int, default=64, metavar="N", help="time steps kept (default 64)")
    parser.add_argument(
        "--output", "-o", metavar="FOLDER", help="keep source.zarr and store.zarr in this new folder"
    )
    add_seed(parser)


def _measured(original: Any, copy: Any) -> dict[str, float]:
    """By xarray alone, from the values that a reader gets."""
    import dask

    original = original.astype("float64")
    error = copy - original
    square, largest, std = map(float, dask.compute((error**2).mean(), abs(error).max(), original.std()))
    return {"nrmse": square**0.5 / std, "rmse": square**0.5, "max_error": largest}


def _round_trip(args: argparse.Namespace, source: Path, store: Path) -> dict[str, Any]:
    def say(step: str) -> None:
        if not args.json:
            print(step, file=sys.stderr, flush=True)

    import xarray as xr

    from dsketch import compress, open_dataset
    from dsketch.compression.simulation import simulate

    say(f"1/3 simulating 2-D turbulence: {args.frames} frames of {args.size}x{args.size}")
    flow = simulate(size=args.size, frames=args.frames, seed=args.seed)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Consolidated metadata")
        flow.to_zarr(source)
    say(f"2/3 compressing at nrmse={args.nrmse:g} (a first run also compiles the kernels)")
    report = compress(source, store, nrmse=args.nrmse, seed=args.seed)
    say("3/3 opening the store in xarray, and measuring its error")
    original, copy = xr.open_zarr(source), open_dataset(store)
    raw, stored = flow.nbytes, _bytes_in(store)
    return {
        "target_nrmse": args.nrmse,
        "raw_bytes": raw,
        "source_bytes": _bytes_in(source),
        "stored_bytes": stored,
        "ratio": raw / stored,
        "variables": {
            name: {"shape": flow[name].shape, "ratio": report[name].ratio}
            | _measured(original[name], copy[name])
            for name in map(str, flow.data_vars)
        },
    }


def _bytes_in(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def run(args: argparse.Namespace) -> Output:
    from dsketch.engine.arguments import positive
    from dsketch.engine.display import format_bytes, text_table

    positive("--nrmse", args.nrmse)
    if args.output and (kept := Path(args.output)).exists() and (kept.is_file() or any(kept.iterdir())):
        raise ExistsError(f"{args.output} exists and is not empty; name a new folder")
    with (
        nullcontext(args.output) if args.output else tempfile.TemporaryDirectory(prefix="dsketch-") as folder
    ):
        source, store = (Path(folder).absolute() / name for name in ("source.zarr", "store.zarr"))
        data = _round_trip(args, source, store)
    met = all(found["nrmse"] <= args.nrmse for found in data["variables"].values())
    rows = [
        [name, "x".join(map(str, v["shape"])), f"{v['ratio']:,.1f}", v["nrmse"], v["rmse"], v["max_error"]]
        for name, v in data["variables"].items()
    ]
    raw, stored, plain = (format_bytes(data[f"{kind}_bytes"]) for kind in ("raw", "stored", "source"))
    lines = [
        text_table(rows, ["variable", "shape", "ratio", "measured nrmse", "rmse", "max error"]),
        f"{raw} in {stored}: ratio {data['ratio']:,.1f} (Zarr's lossless default takes {plain})",
        f"the measured error is {'within' if met else 'OVER'} the target, nrmse={args.nrmse:g}",
        *([f"to look at it: dsketch report {source} {store}"] if args.output else []),
    ]
    return Output("\n".join(lines), {**data, "ok": met, "output": args.output}, status=0 if met else 1)
