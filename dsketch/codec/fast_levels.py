"""An array of any order <-> bytes by the kernels of `columns`: the faster form of `levels`."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from dsketch.codec import ans, columns, neighbours, tables
from dsketch.codec.columns import FRACTION, Context
from dsketch.codec.lanes import LANES
from dsketch.codec.levels import Fit, Parents, axis_order, in_own_order, neighbourhood_of
from dsketch.codec.neighbours import FEATURES
from dsketch.codec.weights import weights_from
from dsketch.codec.wire import Reader, Writer
from dsketch.engine import buffers
from dsketch.engine.grid import Shape

MOST_LEVELS = 1 << 29  # so that a level and its sign fit 31 bits
_FIT_ABOVE = 1 << 15  # levels; fewer do not pay for their weights' time
_SAMPLED_GROUPS = 500
_NARROWEST = 32  # columns for each row; with fewer rows, the contexts would have too little to go by
_DEFAULT_WEIGHTS = np.array(
    [0, 0, 0, 0, 40, 28, 12, 40, 12, 8, 24, 8, 0, 16, 6, 6, 12, 0, 0, 12, 0, 0, 30, 14, 0]
)
_MAGNITUDES = np.array(  # of each class
    [min(4 + kind % 4 << kind // 4 >> 4, columns.LARGEST << FRACTION) for kind in range(tables.CLASSES)],
    np.int32,
)
_NEGLIGIBLE = 3  # a smaller weight costs this coder more time than it saves bits
_STEEPEST_COST = 1.0  # bits a level; the real tails are heavier than the prior's


def suits(shape: Shape) -> bool:
    """Tell whether an array has enough rows for this coder."""
    length = shape[axis_order(shape)[-1]]
    return length**2 <= _NARROWEST * math.prod(shape) or length <= 2 * _NARROWEST


@cache
def _costs() -> np.ndarray:
    """Give the small levels' bits beyond those of the even quantiser's zero, as `columns` takes them."""
    classes = columns.FIRST_COSTED_CLASS + 2 * np.arange(LANES) + 1
    bits = tables.new_tables().costs.reshape(-1, tables.STRIDE) / tables.PRICE
    even, odd = bits[2 * classes], bits[2 * classes + 1]
    found = np.stack([odd[:, 0], odd[:, 1], even[:, 1], odd[:, 2], even[:, 2]]) - even[:, 0]
    for level in (2, 3, 4):
        found[level] = np.minimum(found[level], found[level - 1] + 2.5)
    found = np.vstack([found, np.minimum((even[:, 3] - even[:, 2]) / 2, _STEEPEST_COST)])
    found[:, -1] = 0  # from here on all near levels cost alike
    return np.rint(found * 2**columns.COST_BITS).astype(np.int32).ravel()


@dataclass(frozen=True, eq=False)
class Levels:
    """Integers in coding order, flat, in rows that are padded to a multiple of 16."""

    shape: Shape
    padded: np.ndarray
    dependent: bool  # whether the trellis made them
    parents: Parents = None

    @classmethod
    def empty(cls, shape: Shape, dependent: bool, parents: Parents = None) -> "Levels":
        length = shape[axis_order(shape)[-1]]
        return cls(
            shape, buffers.empty(math.prod(shape) // length * _padded(length), np.int32), dependent, parents
        )

    @property
    def length(self) -> int:
        return self.shape[axis_order(self.shape)[-1]]

    @property
    def array(self) -> np.ndarray:
        """A view in the array's own shape."""
        order = axis_order(self.shape)
        rows = self.padded.reshape(*(self.shape[axis] for axis in order[:-1]), -1)
        return in_own_order(rows[..., : self.length], self.shape)

    def context(self, weights: np.ndarray, first_row: np.ndarray) -> Context:
        """Start the contexts. `first_row` has a class of magnitude for each group of the first row."""
        width = _padded(self.length)
        around = neighbourhood_of(self.shape, self.parents, width)
        expected = buffers.zeros(width + 2 * neighbours.MOST_TAPS, np.int32)
        return Context(around, weights, _MAGNITUDES[first_row].repeat(LANES), expected, self.length)

    def dequantised(self, step: float, shifts: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """Give the values. `shifts` moves the levels 1, 2, 3 and all above away from zero, in 128ths."""
        order, size = axis_order(self.shape), math.prod(self.shape)
        ups, out = shifts.tolist(), buffers.empty(size + LANES, dtype)
        table = np.array([*(-up for up in ups[::-1]), 0, *ups, *[0] * (LANES - 9)], np.int32)
        columns.dequantise(self.padded, self.length, step, table, out)
        return in_own_order(out[:size].reshape([self.shape[axis] for axis in order]), self.shape)

    def run(self, context: Context, action: int, stream: ans.Stream | None = None) -> np.ndarray:
        """Run the coding kernel, and give the samples that it took."""
        width, sampling = _padded(self.length), action == columns.SAMPLE
        every = self.padded.size // LANES // _SAMPLED_GROUPS + 1
        while math.gcd(every, width // LANES) > 1:  # or the sample would keep to a few columns
            every += 1
        samples = buffers.empty((_SAMPLED_GROUPS * sampling, FEATURES + 1, LANES), np.int32)
        job, states = np.array([action, self.dependent, every], np.int64), buffers.zeros(width, np.int32)
        streams = ans.sides(stream, action == columns.READ)
        taken = columns.code(
            self.padded, context, states, ans.new_row(width), tables.new_tables(), *streams, job, samples
        )
        return samples[:taken]


def _padded(length: int) -> int:
    return -(-length // LANES) * LANES


def _classes_of_first_row(sizes: np.ndarray) -> np.ndarray:
    logs = np.log2(np.abs(sizes, dtype=np.float64) + 0.1).tolist()
    groups = (logs[start : start + LANES] for start in range(0, len(logs), LANES))
    return np.array([min(max(int(4 * (sum(g) / len(g) + tables.FRACTION + 1)), 0), 127) for g in groups])


def quantise(core: np.ndarray, step: float, parents: Parents, fit: Fit | None = None) -> Levels:
    """Quantise by the trellis. No coefficient may be `MOST_LEVELS` steps large."""
    order, levels = axis_order(core.shape), Levels.empty(core.shape, True, parents)
    flat = buffers.empty(core.size + LANES, core.dtype)
    flat[: core.size].reshape([core.shape[axis] for axis in order])[...] = core.transpose(order)
    weights = fit.weights if _fits(fit, order) and fit else _DEFAULT_WEIGHTS
    context = levels.context(weights, _classes_of_first_row(flat[: levels.length] / step))
    paths = buffers.zeros(8 * _padded(levels.length), np.float32)
    columns.quantise(flat, 1 / step, context, _costs(), paths, levels.padded)
    return levels


def _fits(fit: Fit | None, order: tuple[int, ...]) -> bool:
    return fit is not None and fit.order == order and not fit.weights[: neighbours.IN_ROW].any()


def write_levels(out: Writer, levels: Levels, fit: Fit | None = None, fitting: bool = True) -> Fit | None:
    """Write `levels`, whose shape the reader must know. Gives the weights, for like arrays to share."""
    order, size = axis_order(levels.shape), math.prod(levels.shape)
    first_row = _classes_of_first_row(levels.padded[: levels.length] * (2.0 - levels.dependent))
    if not _fits(fit, order):
        fit = None
    if fit is None and fitting and size > _FIT_ABOVE:
        samples = levels.run(levels.context(_DEFAULT_WEIGHTS, first_row), columns.SAMPLE)
        table = samples.transpose(0, 2, 1)[samples[:, FEATURES] >= 0] / 2**FRACTION
        weights = weights_from(np.where(table < 0, np.nan, table))
        fit = Fit(order, _DEFAULT_WEIGHTS if weights is None else weights * (weights >= _NEGLIGIBLE))
    weights = _DEFAULT_WEIGHTS if fit is None else fit.weights
    out.number(weights is not _DEFAULT_WEIGHTS)
    if weights is not _DEFAULT_WEIGHTS:
        out.array(weights[neighbours.IN_ROW :].astype(np.uint8))
    out.array(first_row.astype(np.uint8))
    stream = ans.start_writing(size + levels.padded.size // LANES)
    levels.run(levels.context(weights, first_row), columns.WRITE, stream)
    ans.finish_writing(out, stream)
    return fit


def read_levels(source: Reader, shape: Shape, dependent: bool, parents: Parents = None) -> Levels:
    levels, weights = Levels.empty(shape, dependent, parents), _DEFAULT_WEIGHTS.copy()
    if source.number(1, "the kind of weights"):
        weights[neighbours.IN_ROW :] = source.array(FEATURES - neighbours.IN_ROW, np.uint8)
    first_row = source.array(_padded(levels.length) // LANES, np.uint8).astype(np.int64) & 127
    levels.run(levels.context(weights, first_row), columns.READ, ans.start_reading(source))
    return levels
