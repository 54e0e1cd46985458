"""Memory, speed-up and traffic on worker processes of one thread and 1.5 GiB each, beside a Dask sum.

    python benchmarks/scale_workers.py [tucker] [compress] [tiled] [tiled-2] [tucker-20] [compress-20]

tucker       one worker against two on the 2 GiB large case, best of two, with the bytes they exchange
compress     the same for compress, once
tiled        the same for compress below the noise, where tiles are coded, on a quarter of it, best of three
tiled-2      the same on all of it, best of two
tucker-20    20 GiB through two workers; writes that input once
compress-20  the same for compress, which takes minutes
"""

import argparse
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import zarr
from distributed import Client, LocalCluster
from harness import scratch_dir, show, timed
from large_case import CHUNKS, RANK, large_case, planted

import dsketch
from dsketch.engine.display import format_bytes

Job = Callable[[Path], str]


def dask_sum(path: Path) -> str:
    da.from_zarr(path).sum().compute()
    return ""


def tucker(path: Path) -> str:
    return f"error {dsketch.tucker(path, rank=RANK, passes=2).error:.3g}"


def compress(nrmse: float, path: Path) -> str:
    with tempfile.TemporaryDirectory(dir=scratch_dir()) as folder:
        stored = dsketch.compress(path, f"{folder}/out.zarr", nrmse=nrmse)["data"]
    return f"{stored.layout}, ratio {stored.ratio:.0f}"


GLOBAL: dict[str, Job] = {"compress 1e-2": partial(compress, 1e-2)}
TILED: dict[str, Job] = {"compress 8e-4": partial(compress, 8e-4)}


@dataclass(frozen=True)
class Measured:
    note: str
    seconds: float
    client_cpu: float  # with the scheduler, which runs in the client's process
    worker_cpu: float
    exchanged: int
    peak: int
    spilled: int
    restarts: int


def counters(dask_worker: Any) -> tuple[int, int, int, float]:
    """Bytes sent to other workers and ever spilled, the peak resident memory (Linux only), and CPU time."""
    peak = next(line for line in Path("/proc/self/status").read_text().splitlines() if "VmHWM" in line)
    spilled = dask_worker.data.cumulative_metrics.get(("disk-write", "bytes"), 0)
    # What was written to the socket. Dask's own total adds up its guesses at the objects' sizes.
    sent = sum(transfer["compressed"] for transfer in dask_worker.transfer_outgoing_log)
    return sent, int(spilled), int(peak.split()[1]) * 1024, time.process_time()


@contextmanager
def cluster(jobs: dict[str, Job]) -> Iterator[Client]:
    """Two workers that have run each job on a small input, and so have loaded its code."""
    options = {"threads_per_worker": 1, "memory_limit": "1.5GiB", "dashboard_address": "127.0.0.1:0"}
    dask.config.set({"distributed.admin.low-level-log-length": 100_000})
    small = planted("scale_warm_up", (256, 128, 128), (32, 64, 64))
    with LocalCluster(n_workers=2, host="127.0.0.1", **options) as workers, Client(workers) as client:
        with dask.config.set({"dsketch.block-size": "512KiB"}):
            for job in jobs.values():
                job(small)
        yield client


def measure(client: Client, job: Job, path: Path) -> Measured:
    before = client.run(counters)
    run = timed(partial(job, path))
    after = client.run(counters)  # a worker that restarts has another address
    exchanged, spilled, cpu = (
        sum(a[i] for a in after.values()) - sum(b[i] for b in before.values()) for i in (0, 1, 3)
    )
    peak, restarts = max(found[2] for found in after.values()), len(before.keys() - after.keys())
    return Measured(run.value, run.seconds, run.cpu_seconds, cpu, exchanged, peak, spilled, restarts)


def speedup(jobs: dict[str, Job], path: Path, repeats: int = 1) -> None:
    def best(job: Job) -> Measured:
        return min((measure(client, job, path) for _ in range(repeats)), key=lambda run: run.seconds)

    size = zarr.open_array(path).nbytes
    for file in path.rglob("*"):  # so that both runs read from the page cache
        if file.is_file():
            file.read_bytes()
    with cluster(jobs) as client:
        twos = {name: best(job) for name, job in jobs.items()}
        client.cluster.scale(1)
        client.sync(client.cluster._correct_state)
        ones = {name: best(job) for name, job in jobs.items()}
    rows = [
        (
            name,
            ones[name].seconds,
            two.seconds,
            ones[name].seconds / two.seconds,
            two.client_cpu,
            two.worker_cpu / size * 1e9,
            format_bytes(two.peak),
            f"{format_bytes(two.exchanged)} = {two.exchanged / size:.3%}",
            two.note,
        )
        for name, two in twos.items()
    ]
    header = [
        "job",
        "1 worker, s",
        "2 workers, s",
        "speed-up",
        "client CPU, s",
        "workers' CPU, s a GB",
        "worker's peak",
        "between workers",
        "",
    ]
    show(f"{format_bytes(size)} on one worker and on two", header, rows)


def memory(jobs: dict[str, Job]) -> None:
    path = large_case(10)
    size = zarr.open_array(path).nbytes
    with cluster(jobs) as client:
        found = {name: measure(client, job, path) for name, job in jobs.items()}
    rows = [
        (
            name,
            run.seconds,
            run.client_cpu,
            format_bytes(run.peak),
            format_bytes(run.spilled),
            run.restarts,
            f"{format_bytes(run.exchanged)} = {run.exchanged / size:.3%}",
            run.note,
        )
        for name, run in found.items()
    ]
    header = [
        "job",
        "seconds",
        "client CPU, s",
        "worker's peak",
        "spilled",
        "restarts",
        "between workers",
        "",
    ]
    show(f"{format_bytes(size)} through two workers of 1.5 GiB", header, rows)


SECTIONS: dict[str, Callable[[], None]] = {
    "tucker": lambda: speedup({"Dask sum": dask_sum, "tucker": tucker}, large_case(), repeats=2),
    "compress": lambda: speedup(GLOBAL, large_case()),
    "tiled": lambda: speedup(TILED, planted("scale_tiled", (512, 512, 512), CHUNKS), repeats=3),
    "tiled-2": lambda: speedup(TILED, large_case(), repeats=2),
    "tucker-20": partial(memory, {"tucker": tucker}),
    "compress-20": partial(memory, GLOBAL),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sections", nargs="*", metavar="SECTION")
    for section in parser.parse_args().sections or SECTIONS:
        SECTIONS[section]()
