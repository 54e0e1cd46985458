"""How long dsketch takes to start, beside Python itself and the libraries that it loads on first use."""

import statistics
import subprocess
import sys
from functools import partial
from pathlib import Path

from harness import show, timed

from dsketch.cli.main import COMMANDS

TARGET_SECONDS = 0.5
REPEATS = 5


def row(name: str, command: list[str], *, judged: bool = True) -> list[object]:
    call = partial(subprocess.run, command, check=True, stdout=subprocess.DEVNULL)
    call()  # writes the bytecode, as pip would have
    seconds = [timed(call).seconds for _ in range(REPEATS)]
    verdict = "met" if max(seconds) < TARGET_SECONDS else "MISSED"
    return [name, f"{statistics.median(seconds):.3f}", f"{max(seconds):.3f}", verdict if judged else ""]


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


if __name__ == "__main__":
    main()
