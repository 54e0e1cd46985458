"""Apply a basis as a network of small steps, to a panel of fibres that stays in the cache.

A fibre's samples lie in numbered slots, and each step changes a few slots in place. `factorisations` builds
the networks. They give what the dense matrices of `bases` give, in a fraction of the operations.
"""

import math
from typing import NamedTuple

import numpy as np

from dsketch.codec.lanes import LANES, load, prefetch, store, transpose
from dsketch.codec.machine import fused, inlined, tight
from dsketch.engine import buffers

# A step is its kind and three numbers.
PAIR = 0  # slots i and j are multiplied by a 2 x 2 matrix
LIFT = 1  # slot i becomes g times itself plus w times the sum of slots j and k
BLOCK = 2  # the j slots listed from `members[i]` on are multiplied by a matrix
BLOCK_ROWS = 4  # a block's matrix is stored as strips of this many rows, column by column

_PANEL = 4 * LANES  # fibres; with fewer, an outer axis would be fetched in pieces too short for the memory
_AHEAD = 6  # samples of a panel that are fetched early
_NARROWEST = 8  # cells behind the axis; fewer would leave most of a vector empty


class Network(NamedTuple):
    """Sample i starts in slot `entries[i]`, and result i ends in slot `exits[i]`.

    Both lists are padded to a multiple of 16 with the number of the first spare slot. All slots are given as
    offsets in a panel.
    """

    steps: np.ndarray
    members: np.ndarray
    weights: np.ndarray
    entries: np.ndarray
    exits: np.ndarray


def slot_offsets(slots: np.ndarray | list[int]) -> np.ndarray:
    return np.asarray(slots, np.int64) * _PANEL


@fused
def _block(
    panel: np.ndarray, spare: int, members: np.ndarray, count: int, weights: np.ndarray, at: int
) -> int:
    """Multiply the listed slots by the matrix at `weights[at]`, by way of the spare slots. Gives its end."""
    for k in range(count):
        for lane in range(0, _PANEL, LANES):
            store(panel, spare + k * _PANEL + lane, load(panel, members[k] + lane))
    for row in range(0, count, BLOCK_ROWS):
        for lane in range(0, _PANEL, 2 * LANES):
            a = b = c = d = e = f = g = h = load(panel, spare) * 0
            for k in range(count):
                low, high = (
                    load(panel, spare + k * _PANEL + lane),
                    load(panel, spare + k * _PANEL + lane + LANES),
                )
                w = np.uint64(at + BLOCK_ROWS * k)
                first, second = weights[w], weights[w + np.uint64(1)]
                third, fourth = weights[w + np.uint64(2)], weights[w + np.uint64(3)]
                a, b, c, d = a + low * first, b + high * first, c + low * second, d + high * second
                e, f, g, h = e + low * third, f + high * third, g + low * fourth, h + high * fourth
            _store_two(panel, members[row] + lane, a, b)
            _store_two(panel, members[row + 1] + lane, c, d)
            _store_two(panel, members[row + 2] + lane, e, f)
            _store_two(panel, members[row + 3] + lane, g, h)
        at += BLOCK_ROWS * count
    return at


@inlined
def _store_two(panel: np.ndarray, at: int, low: object, high: object) -> None:
    store(panel, at, low)
    store(panel, at + LANES, high)


@fused
def _run(panel: np.ndarray, spare: int, network: Network) -> None:
    steps, members, weights, _, _ = network
    at = np.int64(0)
    for step in range(steps.shape[0]):
        kind, i, j, k = steps[step, 0], steps[step, 1], steps[step, 2], steps[step, 3]
        if kind == BLOCK:
            at = _block(panel, spare, members[i:], j, weights, at)
            continue
        a, b, c, d = weights[at], weights[at + 1], weights[at + 2], weights[at + 3]
        at += 4
        if kind == PAIR:
            for lane in range(0, _PANEL, LANES):
                first, second = load(panel, i + lane), load(panel, j + lane)
                store(panel, i + lane, first * a + second * b)
                store(panel, j + lane, first * c + second * d)
        else:
            for lane in range(0, _PANEL, LANES):
                beside = load(panel, j + lane) + load(panel, k + lane)
                store(panel, i + lane, load(panel, i + lane) * a + beside * b)


@inlined
def _copy(source: np.ndarray, start: int, target: np.ndarray, to: int, count: int) -> None:
    if count >= LANES:
        for i in range(0, count - LANES, LANES):
            store(target, to + i, load(source, start + i))
        store(target, to + count - LANES, load(source, start + count - LANES))
    else:
        for i in range(count):
            target[np.uint64(to + i)] = source[np.uint64(start + i)]


@tight
def _transform(
    x: np.ndarray, sides: tuple, network: Network, panel: np.ndarray, rows: np.ndarray, out: np.ndarray
) -> None:
    """Transform flat `x`, of the shape (before, given, after), into (before, n, after).

    Fibres along the last axis are turned into the panel by way of the slots after the spare one. `rows` has
    the offsets of 16 such fibres of each length.
    """
    before, given, n, after = sides
    entries, exits, spare = network.entries, network.exits, (n + 1) * _PANEL
    across = -(-after // _PANEL)
    for batch in range(before * across if after > 1 else -(-before // _PANEL)):
        outer, first = divmod(batch, across) if after > 1 else (batch * _PANEL, 0)
        count = min(after - first * _PANEL if after > 1 else before - outer, _PANEL)
        if after > 1:
            for i in range(given):
                start = (outer * given + i) * after + first * _PANEL
                for lane in range(0, _PANEL + 1, LANES):
                    prefetch(x, start + _AHEAD * after + lane)
                _copy(x, start, panel, entries[i], count)
        else:
            for lane in range(0, count, LANES):
                _copy(x, (outer + lane) * given, panel, spare, min(count - lane, LANES) * given)
                for i in range(0, given, LANES):
                    transpose(panel, rows, spare + i, entries[i:], lane)
        for i in range(given, n):
            for lane in range(0, _PANEL, LANES):
                store(panel, entries[i] + lane, 0)
        _run(panel, spare, network)
        if after > 1:
            for i in range(n):
                start = (outer * n + i) * after + first * _PANEL
                for lane in range(0, _PANEL + 1, LANES):
                    prefetch(out, start + _AHEAD * after + lane)
                _copy(panel, exits[i], out, start, count)
        else:
            for lane in range(0, count, LANES):
                # Backwards, since the end of each row spills into the start of the next.
                for i in range((n - 1) // LANES * LANES, -1, -LANES):
                    transpose(panel, exits[i:], lane, rows[LANES:], spare + i)
                _copy(panel, spare, out, (outer + lane) * n, min(count - lane, LANES) * n)


def transform(x: np.ndarray, axis: int, n: int, network: Network, overwrite: bool) -> np.ndarray:
    """Run `network` on each fibre along `axis`, filled up with zeros to the length `n`."""
    before, given, after = math.prod(x.shape[:axis]), x.shape[axis], math.prod(x.shape[axis + 1 :])
    if 1 < after < _NARROWEST:
        turned = transform(buffers.contiguous(np.moveaxis(x, axis, -1)), x.ndim - 1, n, network, overwrite)
        return buffers.contiguous(np.moveaxis(turned, -1, axis))
    x = buffers.contiguous(x)
    out = (
        x if overwrite and given == n else buffers.empty((*x.shape[:axis], n, *x.shape[axis + 1 :]), x.dtype)
    )
    panel, rows = buffers.zeros((2 * n + 2) * _PANEL, x.dtype), np.outer([given, n], np.arange(LANES)).ravel()
    _transform(x.reshape(-1), (before, given, n, after), network, panel, rows, out.reshape(-1))
    return out
