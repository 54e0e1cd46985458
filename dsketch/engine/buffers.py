"""Large temporary arrays whose memory is used again.

The C library hands freed blocks of a tile's size back to the system, and Dask's workers tell it to do so at
once. Faulting the pages in again for the next tile takes up to half as long as coding it.
"""

import contextlib
import ctypes
import math
import os
import threading
import weakref
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from dsketch.engine.grid import Shape

_SMALLEST = 1 << 18  # bytes; a smaller array has too few pages to be worth the bookkeeping
_LINE = 64  # bytes of a cache line, on which arrays start so that fewer vectors straddle two
_ROOM = 1.125  # times the bytes that were asked for, so that a block suits the padded copies of a tile too
_MOST_WASTE = 2  # a block serves requests down to this many times smaller
_IDLE_SECONDS = 1.0  # without a request, after which the free blocks go back to the system


class _Pool:
    """Free blocks of bytes, oldest first. With those in use, they never exceed the most that was in use."""

    def __init__(self) -> None:
        self._lock, self._free = threading.Lock(), list[np.ndarray]()
        self._returned = deque[np.ndarray]()  # without the lock, as an array may be collected at any time
        self._is_wanted = self._is_watched = False

    def take(self, size: int) -> np.ndarray:
        with self._lock:
            self._is_wanted = True
            if not self._is_watched:
                self._watch()
            while self._returned:
                self._free.append(self._returned.popleft())
            fitting = [(b.size, -i) for i, b in enumerate(self._free) if size <= b.size <= _MOST_WASTE * size]
            if fitting:
                return self._free.pop(-min(fitting)[1])
            freed = 0
            while self._free and freed < size:
                freed += self._free.pop(0).size
        return np.empty(int(_ROOM * size), np.uint8)

    def give_back(self, block: np.ndarray) -> None:
        if self._is_watched:
            self._returned.append(block)

    def _watch(self) -> None:
        timer = threading.Timer(_IDLE_SECONDS, self._release_if_idle)
        timer.name, timer.daemon, self._is_watched = "dsketch-buffers", True, False
        with contextlib.suppress(RuntimeError):  # no thread starts while Python exits; nothing is kept then
            timer.start()
            self._is_watched = True

    def _release_if_idle(self) -> None:
        with self._lock:
            is_wanted, self._is_wanted, self._is_watched = self._is_wanted, False, self._is_wanted
            if is_wanted:
                self._watch()
            else:
                self._free.clear()
                self._returned.clear()


_pool = _Pool()
if hasattr(os, "register_at_fork"):  # a child has no timer, and may have inherited the lock as held
    os.register_at_fork(after_in_child=lambda: _Pool.__init__(_pool))


def _aligned(raw: Any, shape: int | Shape, dtype: DTypeLike) -> np.ndarray:
    return np.ndarray(shape, dtype, raw, -ctypes.addressof(ctypes.c_char.from_buffer(raw)) % _LINE)


def _bytes(shape: int | Shape, dtype: DTypeLike) -> int:
    return (math.prod(shape) if isinstance(shape, tuple) else shape) * np.dtype(dtype).itemsize + _LINE


def empty(shape: int | Shape, dtype: DTypeLike) -> np.ndarray:
    """Do what `numpy.empty` does. The memory is free for another array once the last view has gone."""
    if (size := _bytes(shape, dtype)) < _SMALLEST:
        return np.empty(shape, dtype)
    block = _pool.take(size)
    raw = np.frombuffer(block.data, np.uint8)  # by way of a buffer, so that all views refer to `raw`
    weakref.finalize(raw, _pool.give_back, block).atexit = False
    return _aligned(raw, shape, dtype)


def zeros(shape: int | Shape, dtype: DTypeLike) -> np.ndarray:
    """Give a kernel's work space, which starts on a cache line however small it is."""
    if (size := _bytes(shape, dtype)) < _SMALLEST:
        return _aligned(bytearray(size), shape, dtype)
    array = empty(shape, dtype)
    array.fill(0)
    return array


def contiguous(array: np.ndarray) -> np.ndarray:
    """Give `array` in C order, as a temporary copy if it is not."""
    if array.flags.c_contiguous:
        return array
    copy = empty(array.shape, array.dtype)
    copy[...] = array
    return copy
