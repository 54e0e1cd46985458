"""Keep BLAS from starting its own threads inside Dask's."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_users = 0
_limit: Any = None


@lru_cache(maxsize=1)
def _controller(modules: int) -> ThreadpoolController:
    # Finding the libraries takes milliseconds, and only an import can load a new one.
    return ThreadpoolController()


@contextmanager
def single_threaded() -> Iterator[None]:
    """One BLAS thread while any thread is inside. The setting is the process's, so users are counted."""
    global _users, _limit
    with _lock:
        if _users == 0:
            _limit = _controller(len(sys.modules)).limit(limits=1, user_api="blas")
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _limit.restore_original_limits()
