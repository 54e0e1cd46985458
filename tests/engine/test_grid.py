import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dsketch.engine.grid import Grid, block_shape


@given(st.lists(st.tuples(st.integers(0, 9), st.integers(1, 12)), min_size=1, max_size=4))
def test_a_grid_covers_each_cell_once(sides):
    grid = Grid(*zip(*sides, strict=True))
    seen = np.zeros(grid.shape, int)
    for region in grid:
        seen[region] += 1
    assert (seen == 1).all() and list(grid) == [grid.region(index) for index in range(len(grid))]


@pytest.mark.parametrize(
    ("shape", "chunks", "whole", "block"),
    [
        ((2048, 512, 512), (128, 256, 256), (), (128, 256, 256)),
        ((2048, 512, 512), (8, 8, 8), (), (128, 256, 256)),
        ((2048, 512, 512), (2048, 512, 512), (), (32, 512, 512)),
        ((2048, 512, 512), None, (), (32, 512, 512)),
        ((10**8, 64), (1000, 8), (1,), (128_000, 64)),
        ((3, 0, 5), None, (), (3, 1, 5)),
    ],
)
def test_block_shapes(shape, chunks, whole, block):
    assert block_shape(shape, chunks, 2**23, whole) == block


@settings(max_examples=200)
@given(
    st.lists(st.tuples(st.integers(1, 10**6), st.integers(1, 10**4)), min_size=1, max_size=5),
    st.integers(1, 2**24),
    st.booleans(),
)
def test_blocks_are_near_the_size_asked_for_and_follow_small_chunks(sides, cells, chunked):
    shape, chunks = zip(*sides, strict=True)
    block = block_shape(shape, chunks if chunked else None, cells)
    assert all(1 <= side <= n for side, n in zip(block, shape, strict=True))
    assert min(cells, math.prod(shape)) / 4 <= math.prod(block) <= 2 * cells
    if chunked and math.prod(map(min, chunks, shape)) <= cells:
        assert all(
            side == n or side % chunk == 0 for side, n, chunk in zip(block, shape, chunks, strict=True)
        )
