"""CPU time of compressing and decompressing 256 MiB in the tiled layout, beside SPERR and SZ3.

    python benchmarks/compress_speed.py [turbulence] [rough] [masked]

All start from a NumPy array in memory and end with one. dsketch's time includes its survey, search,
error check and files. The peers' settings are searched beforehand, off the clock; SPERR runs both on
the whole array and on its usual blocks of 256^3, and its faster run counts. dsketch compresses twice
too, since its first run loads the kernels.
"""

import math
import sys
from functools import partial

import numpy as np
import peers
from harness import scratch_dir, show, timed
from scipy import fft

import dsketch
from dsketch.compression.simulation import simulate

SHAPE = (256, 512, 512)


def turbulence() -> np.ndarray:
    """The demo's simulation, longer and finer."""
    return next(iter(simulate(frames=SHAPE[0], size=SHAPE[1]).data_vars.values())).values


def rough() -> np.ndarray:
    """A random field with Kolmogorov's spectrum, which has structure down to the grid."""
    noise = fft.dctn(np.random.default_rng(0).standard_normal(SHAPE, np.float32), norm="ortho")
    waves = np.ix_(*(np.arange(n, dtype=np.float32) / n for n in SHAPE))
    return fft.idctn(noise * (sum(k**2 for k in waves) + 1e-4) ** np.float32(-11 / 12), norm="ortho")


def masked() -> np.ndarray:
    """The rough field with a third of it land. The peers get it unmasked, which spares them the filling."""
    x = field("rough")
    x[:, x[0] > np.quantile(x[0], 2 / 3)] = np.nan
    return x


def field(name: str) -> np.ndarray:
    path = scratch_dir() / f"speed_{name}.npy"
    if not path.exists():
        np.save(path, globals()[name]())
    return np.load(path)


def ours(x: np.ndarray, nrmse: float) -> list[object]:
    dest = scratch_dir() / "speed.zarr"
    write = timed(lambda: dsketch.compress(x, dest, nrmse=nrmse, overwrite=True)["data"], 2)
    read = timed(lambda: dsketch.open_dataset(dest)["data"].values)
    achieved = math.sqrt(np.nanmean(np.square(read.value - x), dtype=np.float64)) / np.nanstd(
        x, dtype=np.float64
    )
    return [
        f"dsketch ({write.value.layout})",
        write.cpu_seconds,
        read.cpu_seconds,
        write.value.ratio,
        float(achieved),
    ]


def theirs(name: str, runs: list[peers.Peer], x: np.ndarray, nrmse: float) -> list[object]:
    std, part = float(x.std(dtype=np.float64)), np.ascontiguousarray(x[64:128, :256, :256])
    setting = nrmse * std
    for _ in range(3):
        setting *= nrmse * std / peers.rms_error(part, runs[-1](part, setting))
    write = min((timed(partial(run, x, setting)) for run in runs), key=lambda run: run.cpu_seconds)
    read = timed(write.value.unpack)
    achieved = math.sqrt(np.mean(np.square(read.value - x), dtype=np.float64)) / std
    return [name, write.cpu_seconds, read.cpu_seconds, x.nbytes / write.value.size, achieved]


def sperr_in_blocks(x: np.ndarray, error: float) -> peers.Packed:
    """The filter takes each block's own range, so the blocks are given one by one."""
    halves = [
        (slice(None), slice(y, y + 256), slice(z, z + 256))
        for y in range(0, x.shape[1], 256)
        for z in range(0, x.shape[2], 256)
    ]
    blocks = [peers.sperr(np.ascontiguousarray(x[half]), error) for half in halves]

    def unpack() -> np.ndarray:
        out = np.empty_like(x)
        for half, block in zip(halves, blocks, strict=True):
            out[half] = block.unpack()
        return out

    return peers.Packed(sum(block.size for block in blocks), unpack)


if __name__ == "__main__":
    for section in sys.argv[1:] or ["turbulence", "rough", "masked"]:
        data = field(section)
        whole = field("rough") if section == "masked" else data
        rows = []
        for error in (1e-2, 1e-3):
            rows.append([error, *ours(data, error)])
            rows.append([error, *theirs("SPERR", [sperr_in_blocks, peers.sperr], whole, error)])
            rows.append([error, *theirs("SZ3", [peers.sz3], whole, error)])
        show(
            f"{section}, 256 MiB",
            ["nrmse", "", "compress CPU s", "decompress CPU s", "ratio", "achieved"],
            rows,
        )
