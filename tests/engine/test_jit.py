import gc

import numba
import pytest

from dsketch.engine.jit import kernel


@pytest.mark.parametrize("was_enabled", [True, False])
def test_the_collector_is_left_as_it_was_after_a_compilation_or_a_failed_one(was_enabled):
    inner = kernel(eval("lambda x: x + 1"))  # with no file, so that nothing is cached
    gc.enable() if was_enabled else gc.disable()
    try:
        assert kernel(eval("lambda x: 2 * inner(x)", {"inner": inner}))(3) == 8
        assert gc.isenabled() == was_enabled
        with pytest.raises(numba.TypingError):
            kernel(eval("lambda x: x.absent"))(3)
        assert gc.isenabled() == was_enabled
    finally:
        gc.enable()
