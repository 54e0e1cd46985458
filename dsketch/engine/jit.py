"""The one way to compile a kernel."""

import gc
from collections.abc import Callable
from functools import partial
from typing import Any

import numba

_FRAME_SLOTS = 1 << 14  # of 8 bytes; the chunk that holds such a frame has as much again to spare


def _undisturbed(compile_: Callable[[Any], Any], signature: Any) -> Any:
    """Compile without two costs of the interpreter, each a tenth of the time.

    The collector is paused. And this function has a huge frame, so that Numba's deep calls stay in one chunk
    of Python's stack: at the edge of a chunk, every call would map memory and unmap it again.
    """
    if was_enabled := gc.isenabled():
        gc.disable()
    try:
        return compile_(signature)
    finally:
        if was_enabled:
            gc.enable()


_undisturbed.__code__ = _undisturbed.__code__.replace(co_stacksize=_FRAME_SLOTS)


def kernel(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Compile by `numba.njit`, without the GIL and cached on disk. Use it bare or with Numba's options.

    Numba caches beside the source or else in the user's cache folder. Where it can write to
    neither, the kernel is compiled in each process.
    """

    def compile_(target: Callable[..., Any]) -> Any:
        settings = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
        try:
            dispatcher: Any = numba.njit(cache=True, **settings)(target)
        except RuntimeError:
            dispatcher = numba.njit(**settings)(target)
        if dispatcher is not target:  # which it is under NUMBA_DISABLE_JIT
            dispatcher.compile = partial(_undisturbed, dispatcher.compile)
        return dispatcher

    return compile_ if function is None else compile_(function)


# For a kernel that only other kernels call. It compiles sooner, but a call from Python would crash.
part = partial(kernel, no_cpython_wrapper=True)
