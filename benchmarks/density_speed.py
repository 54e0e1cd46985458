"""The time and memory of DensityEstimator at its defaults, on the 5-D mixture.

python benchmarks/density_speed.py [speed] [memory-small] [memory]
"""

import sys
from functools import partial

import dask.array as da
import numpy as np
from density_laws import mixture, relative_error
from harness import isolated, show, timed
from scipy.stats import gaussian_kde

from dsketch import DensityEstimator
from dsketch.engine.display import format_bytes

QUERIES = 10_000
KDE_QUERIES = 500  # SciPy's time is linear in the queries, and all of them would take minutes
CHUNK_ROWS = 500_000


def speed() -> None:
    law, rng = mixture(), np.random.default_rng(0)
    x, points = law.sample(10**6, rng), law.sample(QUERIES, rng)
    DensityEstimator().fit(x[:500]).pdf(points)  # loads the compiled kernels
    fit = timed(lambda: DensityEstimator().fit(x), 2)
    query = timed(lambda: fit.value.pdf(points), 5).seconds
    kde = timed(lambda: gaussian_kde(x.T))
    once, many = (timed(partial(kde.value, points[:n].T)).seconds for n in (1, KDE_QUERIES))
    kde_query = once + (many - once) * (QUERIES - 1) / (KDE_QUERIES - 1)
    rows = [
        ("fit and queries", fit.seconds + query, kde.seconds + kde_query, 10),
        ("queries alone", query, kde_query, 1000),
    ]
    show(
        f"Seconds for 10^6 rows and {QUERIES:,} queries; SciPy's scaled up from {KDE_QUERIES}",
        ("", "dsketch", "SciPy's KDE", "times faster", "target"),
        [(name, ours, theirs, f"{theirs / ours:,.0f}", target) for name, ours, theirs, target in rows],
    )


def chunk(block_id: tuple[int, ...]) -> np.ndarray:
    return mixture().sample(CHUNK_ROWS, np.random.default_rng(block_id[0]))


def fit_long(rows: int) -> float:
    """Fit to rows that are made again in each pass, and give the relative L2 error."""
    chunks = ((CHUNK_ROWS,) * (rows // CHUNK_ROWS), (5,))
    model = DensityEstimator().fit(da.map_blocks(chunk, chunks=chunks, meta=np.empty((0, 0))))
    truth = mixture().sample(20_000, np.random.default_rng([0, 1]))
    return relative_error(mixture(), model.pdf, truth, model.sample(20_000))


def memory(rows: int) -> None:
    run = isolated(partial(fit_long, rows))
    show(
        "One fit to a Dask array; target 1 GiB for 10^8 rows",
        ("rows", "table", "peak memory", "seconds", "relative L2 error"),
        [(f"{rows:,}", format_bytes(40 * rows), format_bytes(run.peak_bytes), run.seconds, run.value)],
    )


SECTIONS = {"speed": speed, "memory-small": partial(memory, 10**7), "memory": partial(memory, 10**8)}

if __name__ == "__main__":
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
