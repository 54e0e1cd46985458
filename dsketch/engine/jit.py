"""The one way to compile a kernel."""

import gc
from collections.abc import Callable
from functools import partial
from typing import Any

import numba
from numba.core import event

_PACKAGE = __name__.partition(".")[0] + "."


class _WithoutCollections(event.Listener):
    """Pauses Python's collector while a kernel compiles, where it would take an eighth of the time.

    Numba compiles under one lock, so no two threads are ever in here together.
    """

    def __init__(self) -> None:
        self._paused_for: Any = None

    def on_start(self, started: event.Event) -> None:
        if gc.isenabled() and str(started.data["dispatcher"].py_func.__module__).startswith(_PACKAGE):
            self._paused_for = started.data
            gc.disable()

    def on_end(self, ended: event.Event) -> None:
        if ended.data is self._paused_for:
            self._paused_for = None
            gc.enable()


event.register("numba:compile", _WithoutCollections())


def kernel(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Compile by `numba.njit`, without the GIL and cached on disk. Use it bare or with Numba's options.

    Numba caches beside the source or else in the user's cache folder. Where it can write to
    neither, the kernel is compiled in each process.
    """

    def compile_(target: Callable[..., Any]) -> Any:
        settings = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
        try:
            return numba.njit(cache=True, **settings)(target)
        except RuntimeError:
            return numba.njit(**settings)(target)

    return compile_ if function is None else compile_(function)


# For a kernel that only other kernels call. It compiles sooner, but a call from Python would crash.
part = partial(kernel, no_cpython_wrapper=True)
