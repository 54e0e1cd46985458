"""The predicted peak of a pass against the measured one. NumPy reports its arrays to `tracemalloc`."""

import threading
import tracemalloc
from functools import partial

import dask
import numpy as np
import pytest
import zarr

import dsketch
from dsketch.engine import buffers
from dsketch.engine import reduce as engine
from dsketch.engine.memory import Footprint, require_on_workers, threads_that_fit
from dsketch.engine.parts import LazyParts, Part
from dsketch.errors import MemoryLimitError
from tests.fields import low_rank

MIB = 1 << 20


@pytest.fixture
def peaks(monkeypatch):
    """For each pass on one thread: its label, the predicted peak and the measured one."""
    found, execute = [], engine.execute

    def measured(graph, footprint, label):
        monkeypatch.setattr(buffers, "_pool", buffers._Pool())  # or memory from earlier would go uncounted
        tracemalloc.start()
        try:
            result = execute(graph, footprint, label)
            found.append((label, footprint.peak(1, len(graph.leaves)), tracemalloc.get_traced_memory()[1]))
        finally:
            tracemalloc.stop()
        return result

    monkeypatch.setattr(engine, "execute", measured)
    with dask.config.set(num_workers=1):
        yield found


def _ones(size, index):
    return Part.read(partial(np.ones, size, np.uint8), "ones")


@pytest.mark.parametrize("count", [1, 5, 70, 600])
def test_the_engine_holds_no_more_than_it_predicts(count, peaks):
    footprint = Footprint(2 * MIB, 2 * MIB, MIB)
    for _ in range(2):  # the first run imports
        parts = LazyParts(count, partial(_ones, 2 * MIB))
        engine.reduce(parts, lambda data: data[:MIB].copy(), np.maximum, label="test", footprint=footprint)
    _, predicted, measured = peaks[-1]
    assert predicted / 2 <= measured <= predicted + MIB / 2


@pytest.mark.parametrize("job", ["tucker", "global", "tiled"])
def test_real_passes_stay_within_a_tenth_above_their_prediction(job, peaks, tmp_path):
    source = zarr.create_array(tmp_path / "in", data=low_rank((128, 128, 128), 4), chunks=(32, 128, 128))
    run = {
        "tucker": partial(dsketch.tucker, source, rank=4, passes=3),
        "global": partial(dsketch.compress, source, tmp_path / "out", nrmse=1e-2, overwrite=True),
        "tiled": partial(dsketch.compress, source[:64], tmp_path / "out", nrmse=5e-5, overwrite=True),
    }[job]
    with dask.config.set({"dsketch.block-size": "2MiB"}):
        run()  # loads the kernels
        peaks.clear()
        run()
    assert len(peaks) >= 3
    assert [found for found in peaks if not found[1] / 10 <= found[2] <= 1.1 * found[1]] == []


def test_fewer_threads_run_where_all_would_not_fit():
    footprint, threads = Footprint(work=10 * MIB), set()
    with dask.config.set({"dsketch.memory-limit": "25MiB"}):
        assert threads_that_fit(footprint, 8, 100, "test") == 2
    with dask.config.set({"dsketch.memory-limit": "15MiB", "num_workers": 8}):
        engine.gather(
            range(50), lambda _: threads.add(threading.get_ident()), label="test", footprint=footprint
        )
    assert len(threads) == 1


def test_a_workers_threads_count_together():
    workers = {"a": {"memory_limit": 0, "nthreads": 64}, "b": {"memory_limit": 25 * MIB, "nthreads": 4}}
    require_on_workers(Footprint(work=10 * MIB), workers, 2, "test")
    with pytest.raises(MemoryLimitError, match=r"40\.00 MiB .* worker b is 25\.00 MiB"):
        require_on_workers(Footprint(work=10 * MIB), workers, 100, "test")
