"""stored/ holds tiles of released formats, beside their cells. Never make them again."""

from pathlib import Path

import numpy as np
import pytest

from dsketch.codec.decode import decode_tile

TILES = dict(np.load(Path(__file__).with_name("stored") / "tiles-1.npz"))


@pytest.mark.parametrize("name", [name for name in TILES if f"{name} bytes" in TILES])
def test_version_1_decodes_as_it_did(name):
    wanted = TILES[name]
    cells = decode_tile(TILES[f"{name} bytes"].tobytes(), wanted.shape, wanted.dtype)
    # Another machine's BLAS may round a last bit, or a tie between two integers, the other way.
    rounding = {"float32": 2e-5, "float64": 1e-12}.get(wanted.dtype.name, 0)
    assert np.mean(~np.isclose(cells, wanted, 0, rounding, equal_nan=True)) < 0.001
