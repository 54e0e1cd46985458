"""Stop the tasks of a pass that has failed or was interrupted. Dask lets a running task run to its end."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class _Stopped(Exception):
    """Ends a task whose result nobody waits for."""


class Switch:
    """Shared by the local threads of one pass. On a worker, Dask's own record of the task takes its place."""

    def __init__(self) -> None:
        self._changed, self._running, self._off = threading.Condition(), 0, False

    def __reduce__(self) -> tuple[Any, ...]:
        return Switch, ()

    @contextmanager
    def running(self) -> Iterator[None]:
        with self._changed:
            self._running += 1
        try:
            yield
        finally:
            with self._changed:
                self._running -= 1
                self._changed.notify_all()

    def check(self) -> None:
        """End the calling task if its pass is over."""
        if self._off:
            raise _Stopped
        if "distributed" in sys.modules and _is_cancelled():
            raise sys.modules["distributed"].Reschedule  # not an error: the scheduler may want it again

    def turn_off(self) -> None:
        """Returns once no local task is at work."""
        with self._changed:
            self._off = True
            self._changed.wait_for(lambda: not self._running)


def _is_cancelled() -> bool:
    try:
        worker = sys.modules["distributed"].get_worker()
        return worker.state.tasks[worker.get_current_task()].state == "cancelled"
    except (ValueError, KeyError, AttributeError):  # not on a worker
        return False
