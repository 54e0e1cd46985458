from types import SimpleNamespace

import dask
import pytest
import zarr

import dsketch
from dsketch.engine import parts
from tests.cluster.processes import SMALL, Cluster, files
from tests.fields import low_rank, smooth


@pytest.fixture(autouse=True)
def small_blocks():
    with dask.config.set(SMALL):
        yield


@pytest.fixture
def no_waiting(monkeypatch):
    monkeypatch.setattr(parts, "_RETRY_DELAYS", (0, 0, 0))


@pytest.fixture
def dest(tmp_path):
    return tmp_path / "out.zarr"


@pytest.fixture(scope="package")
def cases(tmp_path_factory):
    """For each layout: the values, their Zarr source, and the store that an undisturbed run makes of it."""
    made, folder = {}, tmp_path_factory.mktemp("cases")
    for layout, x in {"tiled": smooth((48, 48, 40)), "global": low_rank((48, 48, 40), 3)}.items():
        source, store = folder / f"{layout}.zarr", folder / f"{layout}-store.zarr"
        zarr.create_array(source, data=x, chunks=(16, 16, 40))
        with dask.config.set(SMALL):
            assert dsketch.compress(source, store, nrmse=0.03)["data"].layout == layout
        values = dsketch.open_dataset(store)["data"].values
        made[layout] = SimpleNamespace(x=x, source=source, store=store, files=files(store), values=values)
    return made


@pytest.fixture(scope="package")
def running_cluster(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("cluster"))
    yield cluster
    cluster.close()


@pytest.fixture
def cluster(running_cluster):
    """A scheduler process and two worker processes, which a test may kill. Active for this test alone."""
    running_cluster.scale(2)
    with dask.config.set(scheduler=running_cluster.client):
        yield running_cluster


@pytest.fixture
def empty_cluster(running_cluster):
    running_cluster.scale(0)
    with dask.config.set(scheduler=running_cluster.client):
        yield running_cluster
    running_cluster.scale(0)
