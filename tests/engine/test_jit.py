import gc

import numba
import pytest

import dsketch.engine.jit  # noqa: F401  it registers the listener


def kernel_of_ours(function):
    function.__module__ = "dsketch.codec.example"
    return numba.njit(function)


@pytest.mark.parametrize("was_enabled", [True, False])
def test_the_collector_is_left_as_it_was_after_a_compilation_or_a_failed_one(was_enabled):
    inner = kernel_of_ours(lambda x: x + 1)
    gc.enable() if was_enabled else gc.disable()
    try:
        assert kernel_of_ours(lambda x: 2 * inner(x))(3) == 8
        assert gc.isenabled() == was_enabled
        with pytest.raises(numba.TypingError):
            kernel_of_ours(lambda x: x.absent)(3)
        assert gc.isenabled() == was_enabled
    finally:
        gc.enable()
