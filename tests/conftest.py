import json
import logging
import os
import uuid
from collections import namedtuple
from pathlib import Path
from types import SimpleNamespace

import dask
import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "agg")
settings.register_profile(
    "dsketch",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("dsketch")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of extra real data; skips the test without it."""
    folder = os.environ.get("DSKETCH_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("DSKETCH_DATA is not set")
    return Path(folder)


@pytest.fixture(scope="session")
def shared_cluster():
    from distributed import Client, LocalCluster

    # The scheduler serves HTTP even with dashboard_address=None, and then wants port 8787.
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def client(shared_cluster):
    """Two worker processes on loopback, active for this test alone. Leave two running."""
    shared_cluster.wait_for_workers(2, timeout=60)
    with dask.config.set(scheduler=shared_cluster), shared_cluster.as_current():
        yield shared_cluster


@pytest.fixture
def cli(capsys):
    """Runs the command line in this process; gives .status, .out, .err and .json()."""
    from dsketch.cli.main import main

    def run(*words):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err, json=lambda: json.loads(out))

    return run


@pytest.fixture(scope="session")
def s3_server():
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


@pytest.fixture
def s3(s3_server):
    """A new bucket on a moto server on loopback: `url, storage_options = s3`, or the same as attributes."""
    import s3fs

    options = {
        "key": "dummy-access-key",
        "secret": "dummy-secret-key",
        "endpoint_url": s3_server,
        "client_kwargs": {"region_name": "eu-west-1"},
    }
    bucket = f"bucket-{uuid.uuid4().hex[:12]}"
    s3fs.S3FileSystem(**options).mkdir(bucket)
    return namedtuple("Bucket", "url storage_options")(f"s3://{bucket}", options)
