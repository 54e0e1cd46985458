"""Imported once by the fork server, so that the processes of a test start with everything loaded."""

import tempfile
import threading

import dask
import distributed  # noqa: F401
from tqdm import tqdm

import dsketch
import tests.cluster.processes  # noqa: F401
from tests.fields import low_rank, smooth

tqdm.monitor_interval = 0  # no thread may run when a process is forked
tqdm.set_lock(threading.RLock())
with (
    dask.config.set({"scheduler": "sync", "dsketch.block-size": "64KiB"}),
    tempfile.TemporaryDirectory() as tmp,
):
    dsketch.compress(smooth((20, 30, 30)), f"{tmp}/tiled", nrmse=0.03)
    dsketch.compress(low_rank((30, 30, 30), 2), f"{tmp}/global", nrmse=0.03)
