"""A NetCDF file of 200 variables of about 100 KB: `compress` with its defaults beside NetCDF's own zlib.

    python benchmarks/compress_many.py [--workers]

Both read the same plain file and write to the same disk. Nothing is deleted between runs, since ext4 is then
slow to make files. `--workers` adds two worker processes, whose processor time is counted too. Each figure is
the best of five runs, after the kernels are compiled.
"""

import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import dask
import netCDF4
import numpy as np
from harness import Run, scratch_dir, show, timed
from scipy import ndimage

import dsketch

VARIABLES = 200
SHAPE = {"time": 4, "lat": 64, "lon": 96}
REPEATS = 5
SOURCE, STORES, DEFLATED = (scratch_dir() / name for name in ("many.nc", "many_stores", "many_zlib.nc"))


def write_source() -> None:
    """Fields of several scales and degrees of smoothness; every tenth is masked and every seventh often 0."""
    rng = np.random.default_rng(0)
    with netCDF4.Dataset(SOURCE, "w") as file:
        for dim, n in SHAPE.items():
            file.createDimension(dim, n)
            file.createVariable(dim, "f8", dim)[:] = np.arange(n)
        for number in range(VARIABLES):
            noise = rng.standard_normal(tuple(SHAPE.values()))
            field = ndimage.gaussian_filter(noise, (0.7, *[1 + number % 5] * 2))
            field = (field / field.std() + 0.01 * noise) * 10.0 ** (number % 9 - 4)
            field = np.maximum(field, 0) if number % 7 == 0 else field
            variable = file.createVariable(f"v{number:03}", "f4", tuple(SHAPE), fill_value=1e20)
            variable.setncatts({"units": "1", "long_name": f"quantity {number}"})
            variable[:] = np.ma.masked_where((field > field.std()) & (number % 10 == 1), field)


def deflate() -> Path:
    with netCDF4.Dataset(SOURCE) as source, netCDF4.Dataset(DEFLATED, "w") as copy:
        source.set_auto_maskandscale(False)
        for name, dim in source.dimensions.items():
            copy.createDimension(name, len(dim))
        for name, old in source.variables.items():
            attrs = vars(old)
            options = {"zlib": True, "complevel": 4, "fill_value": attrs.pop("_FillValue", None)}
            new = copy.createVariable(name, old.dtype, old.dimensions, **options)
            new.setncatts(attrs)
            new.set_auto_maskandscale(False)
            new[:] = old[:]
    return DEFLATED


def compress() -> Path:
    STORES.mkdir(exist_ok=True)
    dsketch.compress(SOURCE, store := Path(tempfile.mkdtemp(dir=STORES)))
    return store


def best(job: Callable[[], Path], others_cpu: Callable[[], float] = float) -> Run:
    runs = []
    for _ in range(1 + REPEATS):
        before = others_cpu()
        run = timed(job)
        files = [run.value] if run.value.is_file() else run.value.rglob("*")
        size = sum(file.stat().st_size for file in files if file.is_file())
        runs.append(Run(size, run.seconds, run.cpu_seconds + others_cpu() - before))
    return min(runs[1:], key=lambda run: run.seconds)


def on_workers() -> Run:
    from distributed import Client, LocalCluster

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        return best(compress, lambda: sum(client.run(time.process_time).values()))


if __name__ == "__main__":
    if not SOURCE.exists():
        write_source()
    found = {"NetCDF, zlib level 4": best(deflate), "dsketch, threads": best(compress)}
    with dask.config.set(num_workers=1):
        found["dsketch, one thread"] = best(compress)
    if "--workers" in sys.argv:
        found["dsketch, two workers"] = on_workers()
    shutil.rmtree(STORES)
    base, raw = found["NetCDF, zlib level 4"].cpu_seconds, SOURCE.stat().st_size
    rows = [
        (name, r.cpu_seconds, r.cpu_seconds / base, r.seconds, r.cpu_seconds / r.seconds, raw / r.value)
        for name, r in found.items()
    ]
    show(f"{VARIABLES} small variables", ["", "CPU, s", "x zlib", "wall, s", "cores busy", "ratio"], rows)
