import os
import subprocess
import sys
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from dsketch.codec.bases import Kind
from dsketch.codec.cells import MaskOptions
from dsketch.codec.decode import decode_tile
from dsketch.codec.encode import Recipe, TileEncoder
from dsketch.codec.goals import Goal, encode_tile
from dsketch.codec.header import DTYPES, pack_tile, unpack_tile
from dsketch.codec.model import Model, forward
from dsketch.codec.search import Choice, first_guess, transformed
from dsketch.codec.study import study
from dsketch.codec.transform_coder import MARGINS
from dsketch.errors import FormatError
from tests.codec import generated
from tests.fields import errors, smooth


def encoded(x, goal, masking=MaskOptions(), **recipe):  # noqa: B008
    return encode_tile(TileEncoder(x, masking, Recipe(**recipe)), goal)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("clip", [True, False])
def test_bounds_hold_at_the_ends_of_every_dtype(dtype, clip):
    low, high = (
        (-6e4, 6e4)
        if dtype.kind == "f"
        else (max(np.iinfo(dtype).min, -(2**50)), min(np.iinfo(dtype).max, 2**50))
    )
    x = (low + (high - low) * (smooth((20, 30, 17), dtype=float) / 3 + 0.5).clip(0, 1)).astype(dtype)
    for goal in (Goal("max_error", (high - low) / 100), Goal("rmse", (high - low) / 100), Goal("exact")):
        tile = encoded(x, goal, MaskOptions(clip=clip))
        _, rmse, largest = errors(x, decode_tile(tile.data, x.shape, dtype))
        assert (rmse, largest) == pytest.approx((tile.header.rmse, tile.header.max_error), rel=1e-5)
        assert 0.75 * goal.value <= (rmse if goal.kind == "rmse" else largest) <= goal.value


@pytest.mark.parametrize("goal", [Goal("max_error", 3), Goal("rmse", 3)])
@pytest.mark.parametrize("clip", [True, False])
@pytest.mark.parametrize("fill", [0, 41, -41])
def test_no_value_becomes_a_fill_value(goal, clip, fill):
    x = (smooth((30, 40, 20)) * 30).clip(-40, 40).astype(np.int16)
    x[:3] = fill
    y = decode_tile(encoded(x, goal, MaskOptions((fill,), clip)).data, x.shape, x.dtype)
    np.testing.assert_array_equal(y == fill, x == fill)
    assert errors(x, y)[2 if goal.kind == "max_error" else 1] <= 3


def test_every_nan_keeps_its_bits():
    x = smooth((40, 50))
    x.view(np.uint32)[5, :4] = [0x7FC00001, 0xFFC12345, 0x7F800000, 0xFF800000]
    y = decode_tile(encoded(x, Goal("rmse", 0.01)).data, x.shape, x.dtype)
    assert y[5, :4].tobytes() == x[5, :4].tobytes()


@pytest.mark.parametrize("kind", list(Kind))
def test_margin_is_far_above_single_precision_rounding(kind):
    x = np.sign(smooth((12, 300, 200))) * np.float32(1.99)
    _, transforms = transformed(x, [Choice(kind)] * 3, 0.01, "normal")
    core = forward(x, transforms)
    drift = np.abs(Model(core, transforms).values() - Model(core.astype(float), transforms).values()).max()
    assert 2 * drift < MARGINS[x.dtype]  # two machines may round in opposite ways


def test_any_flipped_bit_or_cut_is_refused():
    x = smooth((12, 13))
    data = encoded(x, Goal("rmse", 0.1)).data
    for at in range(len(data)):
        for damaged in (data[:at], data[:at] + bytes([data[at] ^ 4]) + data[at + 1 :]):
            with pytest.raises(FormatError, match="checksum"):
                decode_tile(damaged, x.shape, x.dtype)


def test_absurd_size_is_refused_before_allocation():
    header, body = unpack_tile(encoded(smooth((12, 13)), Goal("rmse", 0.1)).data)
    data = pack_tile(replace(header, shape=(2**20, 2**20)), body.raw(body.left))
    tracemalloc.start()
    for expected in ((12, 13), (2**20, 2**20)):
        with pytest.raises(FormatError, match="1048576"):
            decode_tile(data, expected, header.dtype)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6


def test_forged_tiles_never_lead_the_decoder_out_of_bounds(tmp_path):
    checked = {**os.environ, "NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_OPT": "0"}
    command = [sys.executable, Path(__file__).with_name("mutate.py"), "1200"]
    run = subprocess.run(command, env=checked, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    counts = list(map(int, run.stdout.split()))
    assert len(counts) == 4 and min(counts) > 200  # decoded and refused, for each version


@pytest.mark.parametrize("seed", [*range(150), 6391])  # the last has bounds of a few subnormal steps
def test_generated_tiles_keep_every_promise(seed):
    generated.check(seed)


@pytest.mark.parametrize("goal", [Goal("rmse", 0.02), Goal("mae", 0.02), Goal("max_error", 0.05)])
def test_clipping_keeps_both_ends_in_fewer_bytes_than_a_mask(goal):
    x, masking = smooth((20, 64, 64), noise=0.002).clip(-1.5, 1.5), MaskOptions(exact_values=(-1.5, 1.5))
    clipped, masked = (encoded(x, goal, masking, overshoots=choice).data for choice in (True, False))
    np.testing.assert_array_equal(decode_tile(clipped, x.shape, x.dtype)[abs(x) == 1.5], x[abs(x) == 1.5])
    assert len(clipped) < 0.95 * len(masked)


def test_a_tile_whose_sample_meets_no_valid_cell_has_a_curve():
    x = np.full((30, 40, 50), np.nan, np.float32)
    x[0, 0, 1:4] = 1, 2, 4
    assert study(x, MaskOptions(), Goal("rmse", 0.01), Recipe(first_guess(x.shape), mode="grid")).valid == 3


@pytest.mark.parametrize("masked", [False, True])
def test_refining_saves_bytes_under_wavelets_on_every_axis(masked):
    x = smooth((40, 64, 64), noise=0.002)
    x = np.where(masked & (smooth(x.shape[1:], 1) > 0.5), np.nan, x)
    goal, recipe = Goal("rmse", 0.01, 0.002), {"effort": "best", "choices": first_guess(x.shape)}
    plain, refined = (encoded(x, goal, refined=choice, **recipe).data for choice in (False, True))
    assert len(refined) < 0.995 * len(plain)
    assert np.sqrt(np.nanmean((decode_tile(refined, x.shape, x.dtype) - x.astype(float)) ** 2)) <= 0.01
