import weakref

import numpy as np
import pytest

from dsketch.engine import buffers

SHAPE = (300, 1000)


@pytest.fixture(autouse=True)
def pool(monkeypatch):
    monkeypatch.setattr(buffers, "_pool", buffers._Pool())
    monkeypatch.setattr(buffers, "_IDLE_SECONDS", 60)
    return buffers._pool


@pytest.mark.parametrize(
    "view", [np.ravel, np.transpose, lambda x: x[5:, ::2], lambda x: x.view("u4")[1:].ravel(), memoryview]
)
def test_memory_is_used_again_only_once_the_last_view_has_gone(view):
    first = buffers.zeros(SHAPE, np.float32)
    address, kept = first.ctypes.data, view(first)
    del first
    other = buffers.empty(SHAPE, np.float32)
    other.fill(1)
    assert not np.asarray(kept).any()
    del kept
    assert buffers.empty(SHAPE, np.float32).ctypes.data == address


def test_blocks_that_do_not_fit_make_room_for_new_ones(pool):
    for rows in 300 * 2 ** np.arange(5):
        last = buffers.empty((int(rows), 1000), np.uint8).nbytes
    assert sum(block.size for block in (*pool._free, *pool._returned)) < 1.2 * last


def test_an_idle_pool_gives_its_memory_back(pool):
    buffers.empty(SHAPE, np.float32)
    block = weakref.ref(pool._returned[0])
    pool._release_if_idle()
    assert block() is not None
    pool._release_if_idle()
    assert block() is None
