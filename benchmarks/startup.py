"""How long dsketch takes to start, beside Python itself and the libraries that it loads on first use.

    python benchmarks/startup.py [CHECKOUT]

The last table is a first `dsketch compress`, which compiles its kernels, beside a second one; and the same
for another checkout of dsketch, such as an earlier release.
"""

import os
import statistics
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from harness import data_dir, show, timed

import dsketch
from dsketch.cli.main import COMMANDS

TARGET_SECONDS = 0.5
REPEATS = 5


def row(name: str, command: list[str], *, judged: bool = True) -> list[object]:
    call = partial(subprocess.run, command, check=True, stdout=subprocess.DEVNULL)
    call()  # writes the bytecode, as pip would have
    seconds = [timed(call).seconds for _ in range(REPEATS)]
    verdict = "met" if max(seconds) < TARGET_SECONDS else "MISSED"
    return [name, f"{statistics.median(seconds):.3f}", f"{max(seconds):.3f}", verdict if judged else ""]


def first_run(source: Path, checkout: Path) -> tuple[float, float]:
    """Time a run with no compiled kernels, and the run after it."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "dsketch", "compress", str(source), "out.zarr", "--overwrite"]
        env = {**os.environ, "NUMBA_CACHE_DIR": f"{folder}/kernels", "PYTHONPATH": str(checkout.resolve())}
        call = partial(subprocess.run, command, env=env, cwd=folder, check=True, capture_output=True)
        return timed(call).seconds, timed(call).seconds


def first_runs(checkouts: dict[str, Path]) -> None:
    walk, rows = np.random.default_rng(0).standard_normal((40, 60, 80)).cumsum(0).cumsum(1).cumsum(2), []
    with tempfile.TemporaryDirectory() as folder:
        np.save(array := Path(folder, "walk.npy"), walk.astype(np.float32))
        for source in (array, data_dir() / "models" / "wrf_output.nc"):
            turns = [{name: first_run(source, path) for name, path in checkouts.items()} for _ in range(3)]
            rows += [[source.name, name, *min(turn[name] for turn in turns)] for name in checkouts]
    show("dsketch compress, best of three", ["input", "checkout", "first run, s", "second run, s"], rows)


def main() -> None:
    python, script = [sys.executable, "-c"], str(Path(sys.executable).with_name("dsketch"))
    rows = [
        row("python -c pass", [*python, "pass"], judged=False),
        row("import dsketch", [*python, "import dsketch"]),
        row("dsketch --help", [script, "--help"]),
        *(row(f"dsketch {command} --help", [script, command, "--help"]) for command in COMMANDS),
        row("import dask.array, xarray, zarr", [*python, "import dask.array, xarray, zarr"], judged=False),
        row("from dsketch import compress", [*python, "from dsketch import compress"], judged=False),
    ]
    header = ["what", "median s", "slowest s", f"under {TARGET_SECONDS} s"]
    show(f"Start-up: {REPEATS} new processes each", header, rows)
    first_runs(
        dict(
            zip(
                ("this", "other"), map(Path, [Path(dsketch.__file__).parents[1], *sys.argv[1:]]), strict=False
            )
        )
    )


if __name__ == "__main__":
    main()
