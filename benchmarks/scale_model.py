"""The arithmetic behind the model in docs/scale.md. It measures nothing, and prints that page's table.

    python benchmarks/scale_model.py [--compress SECONDS] [--tucker SECONDS] [--bandwidth GB_PER_SECOND]

The defaults are the page's rates, in core-seconds for each GB. Put in your own from `scale_workers.py`.
"""

import argparse

SIZES = {"1 TB": (1e12, 32), "100 TB": (1e14, 1000), "1,000 TB": (1e15, 4000)}  # bytes, and workers
EFFICIENCY = 0.8  # of the workers' time; assumed
TILE_BYTES = 8 << 20  # of float32, a little under the largest tile
RECORD_BYTES = 1000  # on the client, for one tile's job, box and record; estimated
READS = {"compress": 2, "tucker": 2}  # the sample that `compress` reads as well is at most 17 tiles


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def column(size: float, workers: int, rates: dict[str, float], bandwidth: float) -> dict[str, str]:
    cells = {"workers, assumed": f"{workers:,}"}
    for job, rate in rates.items():
        core_seconds = rate * size / 1e9
        times = [core_seconds / workers / EFFICIENCY, READS[job] * size / 1e9 / bandwidth]
        computing, reading = (f"**{duration(t)}**" if t == max(times) else duration(t) for t in times)
        cells[f"`{job}`: core-hours"] = f"{float(f'{core_seconds / 3600:.2g}'):,g}"
        cells[f"`{job}`: time if processors decide"] = computing
        cells[f"`{job}`: time to read twice"] = reading
    tiles = size / TILE_BYTES
    cells["tiles of 8 MiB"] = f"{float(f'{tiles:.2g}'):,.0f}"
    cells["the client's records of them"] = f"{float(f'{tiles * RECORD_BYTES / 1e9:.2g}'):g} GB"
    return cells


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--compress", type=float, default=24.0)
    parser.add_argument("--tucker", type=float, default=3.7)
    parser.add_argument("--bandwidth", type=float, default=100.0)
    options = parser.parse_args()
    rates = {job: getattr(options, job) for job in READS}
    columns = [column(*assumed, rates, options.bandwidth) for assumed in SIZES.values()]
    rows = [["", *SIZES], ["---"] * (1 + len(SIZES)), *([n, *(c[n] for c in columns)] for n in columns[0])]
    print(*(f"| {' | '.join(row)} |" for row in rows), sep="\n")
    for job, rate in rates.items():
        workers = options.bandwidth * rate / READS[job] / EFFICIENCY
        print(f"{job}: about {workers:,.0f} workers use up {options.bandwidth:g} GB/s")
