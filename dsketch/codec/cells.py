"""Facts about a tile's cells: which are missing, what range they span, and which are kept bit for bit."""

import math
from dataclasses import dataclass

import numpy as np

from dsketch.codec import exact, masks
from dsketch.codec.wire import Reader, Writer
from dsketch.engine.cached import cached_property
from dsketch.engine.grid import Shape
from dsketch.engine.jit import kernel

_SAMPLE_CELLS = 4096  # enough to find a median, or a value that 1% of the cells hold
_FEWEST_REPEATS = 0.03  # of such a sample; 60,000 equally common values would give as many

# How much of a tile is kept bit for bit.
NONE_KEPT, SOME_KEPT, ALL_KEPT = range(3)


@dataclass(frozen=True)
class MaskOptions:
    """Which cells are special, in the stored values' units.

    Attributes
    ----------
    fill_values, valid_range : cells that hold one of these values, or lie outside this range, are missing,
        as NaNs and infinities are. They come back bit for bit, and no valid cell becomes one.
    clip : whether decoded values stay within the range of the tile's valid cells.
    exact_values : valid cells that hold one of these come back exactly.
    """

    fill_values: tuple[float, ...] = ()
    clip: bool = True
    valid_range: tuple[float, float] | None = None
    exact_values: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False)
class Prediction:
    """A global model's values on one tile: the cells are about `centre + scale * values`."""

    values: np.ndarray
    centre: float
    scale: float


def limits(dtype: np.dtype) -> tuple[float, float]:
    """Give the range that values of `dtype` may take; for wide integers, what float64 holds exactly."""
    if dtype.kind == "f":
        return float(np.finfo(dtype).min), float(np.finfo(dtype).max)
    return max(np.iinfo(dtype).min, -(2**53)), min(np.iinfo(dtype).max, 2**53)


def spacing(peak: float, dtype: np.dtype) -> float:
    """Give the widest gap between neighbouring values of `dtype` up to `peak`."""
    if dtype.kind != "f":
        return 1.0
    info = np.finfo(dtype)
    return max(
        math.ldexp(float(info.eps), math.frexp(peak)[1] - 1) if peak else 0.0, float(info.smallest_subnormal)
    )


def power_of_two(value: float) -> float:
    """Give the largest power of two up to `value`, and at least 2^-1000, whose inverse is finite."""
    return math.ldexp(1.0, max(math.frexp(value)[1] - 1, -1000))


def real_dtype(dtype: np.dtype) -> np.dtype:
    """Give the narrower of float32 and float64 that holds `dtype`. Kernels are compiled for these alone."""
    return np.dtype(np.float32 if dtype == np.float32 or dtype.itemsize <= 2 else np.float64)


def invalid_cells(
    data: np.ndarray,
    fill_values: tuple[float, ...],
    valid_range: tuple[float, float] | None = None,
    ends: tuple[float, float] | None = None,
) -> np.ndarray | None:
    """Mark where `data` is NaN, infinite, a fill value or out of range; give None if it is nowhere.

    `ends` are its least and greatest value, if they are known.
    """
    if data.size == 0 or (data.dtype.kind != "f" and not fill_values and valid_range is None):
        return None
    low, high = ends or (data.min().item(), data.max().item())
    tests = [] if math.isfinite(low) and math.isfinite(high) else [~np.isfinite(data)]
    with np.errstate(over="ignore"):
        tests += [data == value for value in fill_values if not _is_outside(value, low, high, data.dtype)]
    # As float64, so that a limit which the dtype cannot hold is not rounded to it.
    if valid_range is not None and not valid_range[0] <= low:
        tests.append(data < _comparable(valid_range[0]))
    if valid_range is not None and not high <= valid_range[1]:
        tests.append(data > _comparable(valid_range[1]))
    for test in tests[1:]:
        tests[0] |= test
    return tests[0] if tests and tests[0].any() else None


def _is_outside(value: float, low: float, high: float, dtype: np.dtype) -> bool:
    rounded = float(dtype.type(value)) if dtype.kind == "f" else value
    return rounded < low or rounded > high


def _comparable(limit: float) -> int | np.float64:
    return limit if isinstance(limit, int) else np.float64(limit)


@kernel(fastmath={"nnan", "nsz", "reassoc"})
def _summarise(rows: np.ndarray, skipped: np.ndarray, out: np.ndarray) -> None:
    zero, far = rows.dtype.type(0), rows.dtype.type(np.inf)
    for row in range(rows.shape[0]):
        values, skips = rows[row], skipped[row % skipped.shape[0]]
        count, total, low, high = 0, 0.0, far, -far
        for i in range(values.size):
            value, skip = values[i], skips[i]
            count += not skip
            total += zero if skip else value
            low, high = min(low, far if skip else value), max(high, -far if skip else value)
        out[0, row], out[1, row], out[2, row], out[3, row] = count, total, low, high


def row_statistics(real: np.ndarray, skipped: np.ndarray | None, rows: int) -> np.ndarray:
    """Give the count, sum, least and greatest of the cells that are not skipped, in each of `rows` rows."""
    values, out = real.reshape(rows, -1), np.empty((4, rows))
    _summarise(
        values, np.zeros((1, values.shape[1]), bool) if skipped is None else skipped.reshape(rows, -1), out
    )
    return out


def value_range(real: np.ndarray, skipped: np.ndarray | None) -> tuple[float, float]:
    """Give the least and the greatest of the cells that are not skipped; (inf, -inf) if all are."""
    low, high = (real.min(), real.max()) if skipped is None else row_statistics(real, skipped, 1)[2:, 0]
    return float(low), float(high)


def valid_sample(data: np.ndarray, skipped: np.ndarray | None) -> np.ndarray:
    """Give a few thousand evenly spread cells that are not skipped; at least one, if there is any."""
    every = data.size // _SAMPLE_CELLS + 1
    while math.gcd(every, data.size) > 1:  # or the sample would keep to a few columns
        every += 1
    sample = data.reshape(-1)[::every]
    if skipped is None:
        return sample
    sample = sample[~skipped.reshape(-1)[::every]]
    return sample if sample.size else data.reshape(-1)[~skipped.reshape(-1)]


@dataclass(frozen=True, eq=False)
class ValueSample:
    """The distinct `values` in a sample of a tile's valid cells, sorted, with their `counts`."""

    values: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, real: np.ndarray, skipped: np.ndarray | None) -> "ValueSample":
        sample = np.sort(valid_sample(real, skipped))
        edges = np.flatnonzero(np.concatenate([[True], sample[1:] > sample[:-1], [True]]))[: sample.size + 1]
        return cls(sample[edges[:-1]], edges[1:] - edges[:-1])

    def commonest(self, besides: tuple[float, ...] = ()) -> tuple[float, float]:
        """Give the commonest value and its share."""
        counts = np.where(np.isin(self.values, besides), 0, self.counts) if besides else self.counts
        return self.values[counts.argmax()].item(), counts.max() / max(counts.sum(), 1)

    def usual_gap(self) -> float:
        """Give the median distance from a cell's value to the nearest other; infinity if there is none."""
        gaps = np.diff(self.values.astype(np.float64), prepend=-np.inf, append=np.inf)
        return float(np.median(np.repeat(np.minimum(gaps[1:], gaps[:-1]), self.counts)))

    def has_few_values(self, cells: int) -> bool:
        """Tell whether a tile's `cells` repeat apart from a background, as counts and decimals do."""
        size = int(self.counts.sum())
        others = size - int(self.counts.max(initial=0))
        repeats = others - len(self.values) + 1
        return others < 64 or repeats >= others * min(max(size / cells, _FEWEST_REPEATS * others / size), 0.4)


def either(first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray | None:
    """Give the union of two masks, where None is the empty one."""
    if second is None or not second.any():
        return first
    return second if first is None else first | second


@dataclass(frozen=True, eq=False)
class KeptCells:
    """The cells that are stored bit for bit. `values` has those that `mask` marks, or their one value."""

    mask: np.ndarray | None
    values: np.ndarray

    @classmethod
    def of(cls, data: np.ndarray, mask: np.ndarray | None) -> "KeptCells":
        if mask is None:
            return cls(None, np.empty(0, data.dtype))
        bits = data.view(f"u{data.itemsize}")
        first = int(mask.argmax())
        alike = not ((bits != bits.flat[first]) & mask).any()
        return cls(mask, data.reshape(-1)[first : first + 1].copy() if alike else data[mask])

    @cached_property
    def count(self) -> int:
        return 0 if self.mask is None else int(np.count_nonzero(self.mask))

    @property
    def extent(self) -> int:
        return NONE_KEPT if self.mask is None else ALL_KEPT if self.count == self.mask.size else SOME_KEPT

    @cached_property
    def stored(self) -> bytes:
        """The bytes, without the extent, which goes before them."""
        out = Writer()
        if self.mask is not None:
            if self.extent == SOME_KEPT:
                masks.write_mask(out, self.mask)
            out.number(len(self.values) > 1)
            exact.write_bytes(out, self.values) if len(self.values) > 1 else out.array(self.values)
        return out.bytes()

    @classmethod
    def read(cls, source: Reader, extent: int, shape: Shape, dtype: np.dtype) -> "KeptCells":
        if extent == NONE_KEPT:
            return cls(None, np.empty(0, dtype))
        mask = masks.read_mask(source, shape) if extent == SOME_KEPT else np.ones(shape, bool)
        if source.number(1, "the kind of kept values"):
            return cls(mask, exact.read_bytes(source, int(np.count_nonzero(mask)), dtype))
        return cls(mask, source.array(1, dtype))

    def restore(self, out: np.ndarray) -> np.ndarray:
        """Write the kept cells into `out`, and give it back."""
        if self.mask is not None and len(self.values) == 1:
            np.copyto(out, self.values[0], where=self.mask)
        elif self.mask is not None:
            out[self.mask] = self.values
        return out
