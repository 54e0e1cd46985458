"""A Tucker model with a quantised core: the lossy layer of a tile, and the whole of a global layout."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dsketch.codec import fast_levels
from dsketch.codec.bases import AxisTransform, Kind
from dsketch.codec.learned import MOST_ENTRIES, StoredBasis
from dsketch.codec.levels import MOST_LEVELS, Fit, read_levels, write_levels
from dsketch.codec.wire import Reader, Writer
from dsketch.engine.grid import Region, Shape
from dsketch.engine.jit import kernel
from dsketch.engine.multilinear import expand
from dsketch.errors import FormatError

MOST_CELLS = 1 << 27  # of a core or a tile; a header that claims more is refused
_LONE = 4.0  # squared steps; a lone coefficient under this does not pay for its place
# The squared steps that may be left out at the end of an axis, for each larger coefficient. Noise puts a few
# such everywhere, and the quantiser would drop most of them anyway, after spending its time on all between.
_FORGONE = {"fast": 0.002, "normal": 0.002, "best": 0.0}
_SHIFTED_LEVELS = 4  # levels 1, 2, 3 and all above are each restored to the mean of their coefficients
_SHIFT_UNIT = 1 / 128
_SHIFT_SAMPLE = 1 << 13  # coefficients, from which those means are taken
_SHIFT_PRIOR = 16  # imagined coefficients without a shift, which steady the mean of a rare level


@dataclass(frozen=True, eq=False)
class Model:
    """`core` may be smaller than the array: the coefficients beyond it are zero."""

    core: np.ndarray
    transforms: Sequence[AxisTransform]

    def values(self, overwrite: bool = False) -> np.ndarray:
        """Give the cells. With `overwrite`, they may take the place of the core."""
        shape = tuple(transform.n for transform in self.transforms)
        if self.core.size == 0:
            return np.zeros(shape, self.core.dtype)
        x = self.core
        for axis in sorted(range(x.ndim), key=lambda a: shape[a] / x.shape[a]):  # grow late
            x = self.transforms[axis].inverse(x, axis, overwrite or not np.may_share_memory(x, self.core))
        return x if overwrite or x is not self.core else x.copy()

    def values_in(self, region: Region) -> np.ndarray:
        """Return one region of a model whose bases are all learned."""
        bases = zip(self.transforms, region, self.core.shape, strict=True)
        factors = [t.learned.synthesis[rows, :r].astype(self.core.dtype) for t, rows, r in bases if t.learned]
        return expand(self.core, factors)


def forward(x: np.ndarray, transforms: Sequence[AxisTransform]) -> np.ndarray:
    core = x
    for axis, transform in enumerate(transforms):
        core = transform.forward(core, axis, overwrite=core is not x)
    return core


@kernel(fastmath=True)
def _gains(rows: np.ndarray, inverse: float, by_row: np.ndarray, by_column: np.ndarray) -> np.int64:
    """Sum by how much the squared coefficients, in steps, exceed `_LONE`. Gives how many do."""
    count, real = np.int64(0), rows.dtype.type
    for row in range(rows.shape[0]):
        total, some = real(0), np.int32(0)
        for i in range(rows.shape[1]):
            size = min(abs(rows[row, i]) * real(inverse), real(1e6))
            gain = max(size * size - real(_LONE), real(0))
            total, some = total + gain, np.int32(some + (gain > 0))
            by_column[i] += gain
        by_row[row], count = total, count + some
    return count


def cropped(core: np.ndarray, step: float, effort: str = "best") -> np.ndarray:
    """Give the leading corner of `core` that holds the coefficients worth coding."""
    rows = np.ascontiguousarray(core).reshape(-1, core.shape[-1])
    by_row, by_column = np.empty(core.shape[:-1], core.dtype), np.zeros(core.shape[-1], core.dtype)
    spare = _FORGONE[effort] * _gains(rows, 1 / step, by_row.reshape(-1), by_column)
    others = range(by_row.ndim)
    sums = [*(by_row.sum(tuple(a for a in others if a != axis)) for axis in others), by_column]
    return core[tuple(slice(np.count_nonzero(gains[::-1].cumsum() > spare)) for gains in sums)]


@kernel
def _restore(levels: np.ndarray, step: float, shifts: np.ndarray, out: np.ndarray) -> None:
    one, two, three, more = shifts[0], shifts[1], shifts[2], shifts[3]
    for i in range(levels.size):
        size = abs(levels[i])
        shift = more if size > 3 else three if size > 2 else two if size > 1 else one if size > 0 else 0.0
        out[i] = math.copysign((size + shift) * step, levels[i])


def _dequantised(levels: np.ndarray, step: float, shifts: np.ndarray, dtype: np.dtype) -> np.ndarray:
    out = np.empty_like(levels, dtype)  # in the same memory order
    _restore(levels.ravel("K"), step, shifts * _SHIFT_UNIT, out.ravel("K"))
    return out


@dataclass(frozen=True, eq=False)
class QuantisedModel:
    """`model` is what a reader gets. `write(out)` does the entropy coding, and gives the coder's weights."""

    model: Model
    write: Callable[[Writer], Fit | None]


def _centroid_shifts(levels: np.ndarray, core: np.ndarray, step: float) -> np.ndarray:
    every = min(math.ceil((core.size / _SHIFT_SAMPLE) ** (1 / core.ndim)), 4)
    sample = tuple(slice(None, None, every if n > 4 * every else 1) for n in core.shape)
    sizes, exact = np.abs(levels[sample]).ravel(), np.abs(core[sample], dtype=np.float64).ravel() / step
    kinds = np.minimum(sizes, _SHIFTED_LEVELS).astype(np.intp)
    sums, counts = (np.bincount(kinds, w, _SHIFTED_LEVELS + 1)[1:] for w in (exact - sizes, None))
    means = sums / (counts + _SHIFT_PRIOR) / _SHIFT_UNIT
    return np.array([min(max(round(mean), -127), 127) for mean in means.tolist()], np.int8)


def quantise_model(
    core: np.ndarray, transforms: Sequence[AxisTransform], step: float, effort: str, fit: Fit | None = None
) -> QuantisedModel:
    """Quantise `core`, at a coarser step than `step` if its levels would otherwise be too large to code."""
    peak = max(float(core.max()), -float(core.min()))
    step = max(step, peak / MOST_LEVELS)
    core = cropped(core, step, effort) if math.isfinite(peak) and step > 0 else core[(slice(0),) * core.ndim]
    fast = (
        effort != "best"
        and core.size > 0
        and peak / step < fast_levels.MOST_LEVELS
        and fast_levels.suits(core.shape)
    )
    start = Writer()
    start.number(core.dtype.itemsize // 8 + 2 * fast, *core.shape)

    def write_start(out: Writer) -> Fit | None:
        out.raw(start.bytes())
        return fit

    if core.size == 0:
        return QuantisedModel(Model(core, transforms), write_start)
    for transform in transforms:
        start.number(transform.kind)
        start.raw(transform.stored)
    parents = [transform.parents() for transform in transforms]
    if fast:
        waiting = fast_levels.quantise(core, step, parents, fit)
        shifts = _centroid_shifts(waiting.array, core, step)
        values = waiting.dequantised(step, shifts, core.dtype)
    else:
        levels, fit = write_levels(start, core, step=step, parents=parents, fit=fit)
        shifts = _centroid_shifts(levels, core, step)
        values = _dequantised(levels, step, shifts, core.dtype)

    def write(out: Writer) -> Fit | None:
        write_start(out)
        found = fast_levels.write_levels(out, waiting, fit) if fast else fit
        out.real(step)
        out.array(shifts)
        return found

    return QuantisedModel(Model(values, transforms), write)


def read_model(source: Reader, shape: Shape) -> Model:
    fast, double = divmod(source.number(3, "the precision"), 2)
    dtype = np.dtype(np.float64 if double else np.float32)
    box = tuple(source.number(n, "a side of the core") for n in shape)
    if math.prod(box) > MOST_CELLS:
        raise FormatError(f"its header claims a core of shape {box}")
    if 0 in box:
        return Model(np.zeros(box, dtype), [AxisTransform(Kind.NONE, n) for n in shape])
    transforms = []
    for n, columns in zip(shape, box, strict=True):
        kind = Kind(source.number(max(Kind), "a basis"))
        if kind != Kind.LEARNED:
            transforms.append(AxisTransform(kind, n, dense=source.is_version_1))
        elif n * columns > MOST_ENTRIES:
            raise FormatError(f"its header claims a basis of {n} x {columns}")
        else:
            transforms.append(StoredBasis.read(source, n).transform(columns))
    parents = [transform.parents() for transform in transforms]
    if fast:
        found = fast_levels.read_levels(source, box, True, parents)
        return Model(
            found.dequantised(source.real(), source.array(_SHIFTED_LEVELS, np.int8), dtype), transforms
        )
    levels = read_levels(source, box, dependent=True, parents=parents)
    step, shifts = source.real(), source.array(_SHIFTED_LEVELS, np.int8)
    return Model(_dequantised(levels, step, shifts, dtype), transforms)
