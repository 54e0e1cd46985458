"""The large input that several benchmarks share. `python benchmarks/large_case.py [SCALE]` makes it."""

import os
import shutil
import sys
import uuid
from pathlib import Path

import numpy as np
import zarr
from harness import scratch_dir

from dsketch.engine.grid import Grid, Shape
from dsketch.engine.multilinear import expand

SHAPE = (2048, 512, 512)
CHUNKS = (128, 256, 256)
RANK = 32
DECAY = 0.9
NOISE = 1e-3


def large_case(scale: int = 1) -> Path:
    """A float32 Zarr array of 2 GiB times `scale`: multilinear rank 32 plus 0.1% noise. It is made once."""
    return planted(f"large_case_x{scale}", (SHAPE[0] * scale, *SHAPE[1:]), CHUNKS)


def planted(name: str, shape: Shape, chunks: Shape) -> Path:
    """Such an array of any shape, with a mean square of 1, written block by block under `name`."""
    path = scratch_dir() / f"{name}.zarr"
    if path.exists():
        return path
    rng = np.random.default_rng(0)
    core = rng.standard_normal((RANK,) * len(shape))
    core *= DECAY ** np.indices(core.shape).sum(axis=0)
    core = (core * np.sqrt(np.prod(shape, dtype=float)) / np.linalg.norm(core)).astype(np.float32)
    factors = [np.linalg.qr(rng.standard_normal((n, RANK)))[0].astype(np.float32) for n in shape]
    partial = path.with_name(f"{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        array = zarr.create_array(partial, shape=shape, chunks=chunks, dtype="float32")
        for region in Grid(shape, chunks):
            block = expand(core, factors, region)
            array[region] = block + NOISE * rng.standard_normal(block.shape, np.float32)
        if not path.exists():  # another run may have finished meanwhile
            os.rename(partial, path)
    finally:
        shutil.rmtree(partial, ignore_errors=True)
    return path


if __name__ == "__main__":
    print(large_case(int(sys.argv[1]) if len(sys.argv) > 1 else 1))
