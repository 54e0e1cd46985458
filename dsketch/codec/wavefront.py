"""The kernel that predicts integers from their earlier neighbours, 16 at a time, in integers only.

The planes of a tile are stacked into one tall image, with empty rows between them. Cell (row, x) lies on the
diagonal 2 row + x, at the place x // 2. All of a cell's neighbours to the left, above and in earlier planes
then lie on earlier diagonals at fixed offsets, so a diagonal is predicted with vector loads and coded as one
row of `ans`. Masked cells and the borders hold `ABSENT`, and drop out of every sum.

A prediction is a base (the cell above, or failing that another neighbour) plus a weighted sum of differences.
Each cell takes one of 16 sets of weights, by which neighbours exist and how they slope.
"""

from typing import Any, NamedTuple

import numpy as np

from dsketch.codec import ans, mixing, tables
from dsketch.codec.lanes import LANES, lane_numbers, load, look_up, mask_bits, store, total, where
from dsketch.codec.machine import inlined, tight
from dsketch.codec.shear import ABSENT
from dsketch.codec.tables import STRIDE

WRITE, READ, SAMPLE_TAPS, SAMPLE_ERRORS = range(4)

# The first entries of `Layout.near`: neighbours by the compass, and those in the plane before.
WEST, NORTH, NORTH_WEST, NORTH_EAST, WEST_2, NORTH_2, BACK, BACK_WEST, BACK_NORTH, BACK_EAST, BACK_SOUTH = (
    range(11)
)
BORDER_SETS = 6  # sets of weights for cells that lack a neighbour; then one beside zeros, then nine by slope
ERROR_BITS = 6  # errors are fixed-point numbers
ERROR_FEATURES = 10
MIX_BITS = 7  # of the weights with which the features make the expected error
_LARGEST_ERROR = 1 << 16
# Among few levels, as in a codebook, single values matter, so context mixing leaves fewer bits plain.
_FEW_LEVELS, _FINER_BITS = 1024, 3

# Tables: four for each class of expected error, then those for cells beside a zero, then the flags'.
CLASSES = 104
FIRST_SHIFTED = 38  # the class of an expected error of 3
ZERO_TABLE = 4 * CLASSES
ZERO_CLASSES, FIRST_ZERO_CLASS = 20, 18  # half octaves from this class on
FLAG_TABLE = ZERO_TABLE + 16 * ZERO_CLASSES
QUIET_CLASSES = 17  # a group that expects less than this class has a flag


class Layout(NamedTuple):
    """Where things are in the flat array of diagonals. Offsets have a row for each parity of the diagonal."""

    sizes: (
        np.ndarray
    )  # the rows, the places on a diagonal, its stride, the first one's start, the errors' ring
    near: np.ndarray  # (2, 11)
    planes: np.ndarray  # (planes, 2): each plane's offset, and the end of its taps
    taps: np.ndarray  # (2, taps); the first of each earlier plane stands for that plane's base


class Model(NamedTuple):
    weights: np.ndarray  # (taps, 16), int32
    mix: np.ndarray  # (ERROR_FEATURES,)
    settings: (
        np.ndarray
    )  # the weights' fraction bits, two thresholds of slope, whether 0 is special, low, high


@inlined
def _or(value: Any, otherwise: Any) -> Any:
    return where(value != ABSENT, value, otherwise)


@inlined
def _expected_error(
    errors: np.ndarray,
    at: int,
    ring: int,
    near: np.ndarray,
    mix: np.ndarray,
    features: np.ndarray,
) -> Any:
    """Mix the errors of the neighbours with the features that the caller has stored.

    `errors` has a ring of each cell's error, then one of their running means.
    """
    west, north, back = (at + near[WEST]) & ring, (at + near[NORTH]) & ring, (at + near[BACK]) & ring
    north_east, means = (at + near[NORTH_EAST]) & ring, errors.size // 2
    wide = (
        load(errors, means + west) + 2 * load(errors, means + north) + load(errors, means + north_east)
    ) >> 2
    store(errors, means + (at & ring), wide)
    store(features, 0, load(errors, west))
    store(features, LANES, load(errors, north))
    store(features, 2 * LANES, (load(errors, north_east) + load(errors, (at + near[NORTH_WEST]) & ring)) >> 1)
    store(features, 3 * LANES, wide)
    store(features, 4 * LANES, load(errors, back))
    around = load(errors, (at + near[BACK_EAST]) & ring) + load(errors, (at + near[BACK_SOUTH]) & ring)
    store(features, 5 * LANES, around >> 1)
    store(features, 6 * LANES, load(errors, means + ((at + near[BACK_SOUTH]) & ring)))
    expected = lane_numbers() * 0
    for feature in range(ERROR_FEATURES):
        expected += load(features, feature * LANES) * mix[feature]
    return max(expected >> MIX_BITS, 0)


@inlined
def _as_error(difference: Any) -> Any:
    return min(abs(difference), _LARGEST_ERROR) << ERROR_BITS


@inlined
def _octaves(feature: Any) -> Any:
    """Give the class of an error feature, in half octaves."""
    return ans.classes_of(feature << tables.FRACTION - ERROR_BITS) >> 1


@inlined
def _offset(value: Any, centre: Any, shift: Any, reach: int) -> Any:
    return min(max((value - centre) >> shift, -reach), reach) + reach


@inlined
def _store_contexts(
    contexts: np.ndarray, to: int, features: np.ndarray, neighbours: tuple, cell: tuple
) -> None:
    """Give `mixing` its contexts: some say how large the error will be, and some which values are likely."""
    (west, north, back, north_east, north_west), (centre, fraction, size, shift, table, kind) = (
        neighbours,
        cell,
    )
    side = where(fraction < 0, 1, 0) + where(centre < 0, 2, 0)  # which way the numbers run
    scale, wide = (size >> 2) * 4 + side, max((size - FIRST_SHIFTED + 4) >> 2, 0)
    pattern = _offset(west, centre, wide, 2) * 5 + _offset(north, centre, wide, 2)
    pattern = (pattern * 5 + _offset(north_east, centre, wide, 2)) * 5 + _offset(north_west, centre, wide, 2)
    found = (
        table,
        (_octaves(load(features, 0)) * 64 + _octaves(load(features, LANES))) * 64
        + (_octaves(load(features, 2 * LANES)) >> 1),
        (_octaves(load(features, 3 * LANES)) * 64 + _octaves(load(features, 4 * LANES))) * 64 + (size >> 1),
        (_octaves(load(features, 7 * LANES)) * 64 + (_octaves(load(features, 5 * LANES)) >> 1)) * 64
        + (size >> 1),
        (_offset(west, centre, shift, 31) * 64 + _offset(north, centre, shift, 31)) * 128 + (scale & -5),
        (_offset(back, centre, shift, 15) * 64 + _offset(north_east, centre, shift, 15)) * 128 + (scale & -5),
        (centre >> shift) * 128 + scale,
        pattern * 128 + scale,
        (kind * 128 + size) * 16 + (abs(fraction) >> ERROR_BITS - 4),
    )
    for number, context in enumerate(found):
        store(contexts, number * contexts.shape[1] + to, context)


@tight
def code_diagonals(
    cells: np.ndarray,
    layout: Layout,
    model: Model,
    errors: np.ndarray,
    work: np.ndarray,
    row: ans.Row,
    probabilities: tables.Tables,
    source: ans.Stream | None,
    sink: ans.Stream | None,
    job: np.ndarray,
    samples: np.ndarray,
    mixer: mixing.Mixer | None,
) -> int:
    """Write, read or sample `cells`. `job` is (what to do, the first diagonal, the end, the
    sampling stride, the first diagonal to sample).

    `work` has three rows as long as a diagonal, the error features, and a place for each tap.
    Of `source`, `sink` and `mixer`, two are None, and their code is not compiled. Gives the number of groups
    sampled.
    """
    height, places, stride, origin, ring = (
        layout.sizes[0],
        layout.sizes[1],
        layout.sizes[2],
        layout.sizes[3],
        layout.sizes[4],
    )
    weights, mix, settings = model
    fraction_bits, gentle, steep, zero_is_common = settings[0], settings[1], settings[2], settings[3]
    low, high, planes = settings[4], settings[5], layout.planes
    centres, fractions, besides = work[:stride], work[stride:], work[2 * stride :]
    features, action, taken, due = work[3 * stride :], job[0] if source is None else READ, 0, 0
    starts = features[ERROR_FEATURES * LANES :]
    has_back = planes.shape[0] > 1
    for diagonal in range(job[1], job[2]):
        near, taps = layout.near[diagonal & 1], layout.taps[diagonal & 1]
        start = origin + diagonal * stride
        for tap in range(taps.size):  # the diagonals before the first are all absent
            starts[tap] = max(start + taps[tap], 0)
        first = max((diagonal >> 1) - height + 1, 0) // LANES
        end = (min((diagonal >> 1) + 1, places) + LANES - 1) // LANES
        for group in range(first, end):
            to = group * LANES
            at = start + to
            value = load(cells, at)
            present = value != ABSENT
            if not mask_bits(present):
                store(row.tables, to, ans.NO_TABLE)
                continue
            due -= 1
            sampling = action >= SAMPLE_TAPS and due < 0 and diagonal >= job[4] and taken < samples.shape[0]
            if action == SAMPLE_TAPS and not sampling:
                continue
            sample = taken * samples.shape[1]
            if sampling:
                taken, due = taken + 1, job[3] * (1 + (taken * 40503 >> 8 & 63)) >> 5  # irregular steps

            west, north = load(cells, at + near[WEST]), load(cells, at + near[NORTH])
            north_west, north_east = load(cells, at + near[NORTH_WEST]), load(cells, at + near[NORTH_EAST])
            back = load(cells, max(at + near[BACK], 0))
            has_north, has_west = north != ABSENT, west != ABSENT
            base = _or(north, _or(west, _or(back, _or(north_east, _or(north_west, 0)))))
            across, down = abs(_or(north_west, base) - base), abs(_or(north_west, base) - _or(west, base))
            slope = across + down + abs(_or(north_east, base) - base) + abs(_or(west, base) - base)
            zeros = where(west == 0, 2, 0) + where(north == 0, 2, 0) + where(back == 0, 1, 0)
            zeros = (zeros + where(north_west == 0, 1, 0) + where(north_east == 0, 1, 0)) * zero_is_common
            kind = where(across > 2 * down + 1, 1, where(down > 2 * across + 1, 2, 0))
            kind += where(
                slope > steep, BORDER_SETS + 7, where(slope > gentle, BORDER_SETS + 4, BORDER_SETS + 1)
            )
            further = min(load(cells, at + near[WEST_2]), load(cells, at + near[NORTH_2]))
            kind = where(
                min(min(north_west, north_east), further) == ABSENT, 3, where(zeros > 0, BORDER_SETS, kind)
            )
            kind = where(has_north, where(has_west, kind, 2), where(has_west, 1, 0))
            if has_back:
                kind = where(back == ABSENT, where(kind < BORDER_SETS, 5, 4), kind)

            sums, tap, change = slope * 0, 0, slope * 0
            for plane in range(planes.shape[0]):
                own, there = base, at + planes[plane, 0]
                if plane:
                    middle = load(cells, max(there, 0))
                    beside = where(has_west, load(cells, max(there + near[WEST], 0)), middle)
                    own = _or(where(has_north, load(cells, max(there + near[NORTH], 0)), beside), middle)
                    difference = _or(own, base) - base
                    if plane == 1:
                        change = _or(middle, own) - own
                    sums += difference * look_up(load(weights, tap * LANES), kind)
                    if sampling:
                        store(samples, sample + (4 + tap) * LANES, difference)
                    tap += 1
                known = own != ABSENT
                last = planes[plane, 1]
                while tap < last:
                    other = load(cells, starts[np.uint64(tap)] + to)
                    difference = where(known & (other != ABSENT), other - own, 0)
                    sums += difference * look_up(load(weights, tap * LANES), kind)
                    if sampling:
                        store(samples, sample + (4 + tap) * LANES, difference)
                    tap += 1
            if action == SAMPLE_TAPS:
                store(samples, sample, value - base)
                store(samples, sample + LANES, where(present, kind, -1))
                store(samples, sample + 2 * LANES, slope)
                store(samples, sample + 3 * LANES, where((zeros > 0) & (value == 0), 1, 0))
                continue

            # The nearest integer, and what is left of the prediction as a fixed-point error.
            sums = (sums >> (fraction_bits - ERROR_BITS)) + (1 << ERROR_BITS - 1)
            nearest = base + (sums >> ERROR_BITS)
            centre = min(max(nearest, low), high)
            fraction = where(centre == nearest, (sums & ((1 << ERROR_BITS) - 1)) - (1 << ERROR_BITS - 1), 0)
            store(features, 7 * LANES, _as_error(slope) >> 2)
            store(features, 8 * LANES, _as_error(change))
            store(features, 9 * LANES, _as_error(centre * zero_is_common) >> 2)
            expected = _expected_error(errors, at, ring, near, mix, features)
            if sampling:
                store(
                    samples,
                    sample,
                    min(abs(((value - centre) << ERROR_BITS) - fraction), _LARGEST_ERROR << ERROR_BITS),
                )
                store(samples, sample + LANES, where(present, kind, -1))
                for feature in range(ERROR_FEATURES):
                    store(samples, sample + (4 + feature) * LANES, load(features, feature * LANES))

            size = min(ans.classes_of(expected << (tables.FRACTION - ERROR_BITS)), CLASSES - 1)
            size = where(kind < 3, min(size + 2, CLASSES - 1), size)
            # How many expected errors lie between the prediction and zero, which many fields never pass.
            clear = min(abs(centre), _LARGEST_ERROR << 2) * (1 << ERROR_BITS) + where(
                centre < 0, 0 - fraction, fraction
            )
            room = (
                where(clear > expected, 1, 0)
                + where(clear > 2 * expected, 1, 0)
                + where(clear > 4 * expected, 1, 0)
            )
            offset = min(abs(fraction) >> ERROR_BITS - 3, 3)
            table = 4 * size + where(size < FIRST_SHIFTED - 4, offset, room)
            coarse = min(max((size - FIRST_ZERO_CLASS) >> 1, 0), ZERO_CLASSES - 1)
            crowd = min((zeros - 1) >> 1, 3)
            table = where(zeros > 0, ZERO_TABLE + 16 * coarse + 4 * crowd + room, table)
            store(row.tables, to, where(present, table * STRIDE, ans.NO_TABLE))
            store(row.shifts, to, max((size - FIRST_SHIFTED + 4) >> 2, 0))
            quiet = tables.class_of(total(where(present, min(expected, 1 << 20), 0)) >> 2)
            all_zero = mask_bits(present & (zeros == 0)) == 0
            row.flags[group] = (
                (FLAG_TABLE + 2 * quiet + all_zero) * STRIDE if quiet < QUIET_CLASSES else ans.NO_TABLE
            )
            store(centres, to, centre)
            store(fractions, to, fraction)
            store(besides, to, zeros)
            if mixer is not None:
                shift = max(load(row.shifts, to) - (_FINER_BITS if high - low < _FEW_LEVELS else 0), 0)
                store(row.shifts, to, shift)
                neighbours = (
                    _or(west, centre),
                    _or(north, centre),
                    _or(back, centre),
                    _or(north_east, centre),
                    _or(north_west, centre),
                )
                _store_contexts(
                    mixer.contexts, to, features, neighbours, (centre, fraction, size, shift, table, kind)
                )
        if action == SAMPLE_TAPS:
            continue
        if source is not None:
            ans.read_row(row, first, end, probabilities, source)
        if mixer is not None and action == READ:
            mixing.code_row(row, besides, first, end, mixer, action == READ)
        for group in range(first, end):
            _settle(cells, start, group * LANES, errors, ring, work, row, settings, action == READ)
        if sink is not None and action == WRITE:
            ans.write_row(row, first, end, probabilities, sink)
        if mixer is not None and action == WRITE:
            mixing.code_row(row, besides, first, end, mixer, action == READ)
    return taken


@inlined
def _settle(
    cells: np.ndarray,
    start: int,
    to: int,
    errors: np.ndarray,
    ring: int,
    work: np.ndarray,
    row: ans.Row,
    settings: np.ndarray,
    reading: bool,
) -> None:
    """Turn a group's cells into numbers or back, and record their errors.

    Number 0 is the likeliest value, and the others alternate around it in runs of 2^shift, the likelier side
    first. Beside a zero, number 0 is a zero, and the others follow with zero left out.
    """
    at, stride = start + to, row.numbers.size
    present = load(row.tables, to) >= 0
    if not mask_bits(present):
        return
    predicted, fraction, shift = load(work, to), load(work, stride + to), load(row.shifts, to)
    special = load(work, 2 * stride + to) > 0
    downward = where((predicted == 0) & (fraction < 0), np.int64(settings[4] < 0), 0)
    # With zero left out, the positive values move down by one.
    centre = where(special, where(predicted > 0, predicted - 1, predicted - downward), predicted)
    flip = where(special | (shift > 0), where(predicted < 0, 1, 0), where(fraction < 0, 1, 0))
    low_bits, ahead = (1 << shift) - 1, where(special, 1, 0)
    if reading:
        number = load(row.numbers, to)
        rest = number - ahead - 1
        size = (((rest >> (shift + 1)) << shift) | (rest & low_bits)) + 1
        value = centre + where(rest < 0, 0, where(((rest >> shift) & 1) == flip, size, 0 - size))
        value = where(special, where(number == 0, 0, where(value >= 0, value + 1, value)), value)
        value = min(max(value, settings[4]), settings[5])
        store(cells, at, where(present, value, ABSENT))
    else:
        value = load(cells, at)
        residual = where(special & (value > 0), value - 1, value) - centre
        size = abs(residual) - 1
        rest = ((2 * (size >> shift) + (where(residual < 0, 1, 0) ^ flip)) << shift) | (size & low_bits)
        store(row.numbers, to, where(special & (value == 0), 0, ahead + where(residual == 0, 0, rest + 1)))
    miss = min(max(value - predicted, -_LARGEST_ERROR), _LARGEST_ERROR)
    mean = errors.size // 2 + (at & ring)
    wide = load(errors, mean)
    # An absent cell hands on the running mean. Nothing else of it may count, as its taps can wrap around.
    error = where(present, abs((miss << ERROR_BITS) - fraction), wide)
    store(errors, at & ring, error)
    store(errors, mean, wide + ((error - wide) >> 3))
