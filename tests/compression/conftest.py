import dask
import pytest


@pytest.fixture
def dest(tmp_path):
    return tmp_path / "out.zarr"


@pytest.fixture
def small_tiles():
    """Tiles of at most 10,240 cells, so that small arrays take the paths of large ones."""
    with dask.config.set({"dsketch.block-size": "64KiB"}):
        yield
