"""The map in front of the codec, which turns a user's bound into one plain bound on normalised values.

It is an offset and a scale, for the whole tile or for each slice, with a logarithm before them under a
relative bound. Undoing it also clips, casts, and puts back the cells that are kept bit for bit.
"""

import math
from dataclasses import dataclass

import numpy as np

from dsketch.codec import masks
from dsketch.codec.cells import ALL_KEPT, KeptCells, MaskOptions, limits, real_dtype
from dsketch.codec.wire import Reader, Writer
from dsketch.engine import buffers
from dsketch.engine.cached import cached_property
from dsketch.engine.grid import Shape
from dsketch.engine.jit import kernel
from dsketch.errors import FormatError

_MOST_FILL_VALUES = 255
_PLAIN, _SLICED, _LOGARITHMIC = range(3)
_MANTISSA_BITS = 9  # of a slice's scale, which is then within 0.2% of any wanted one
_LARGEST_CODE = 1100 << _MANTISSA_BITS  # beyond float64's exponents
_LARGEST_OFFSET = 1 << 61


@kernel
def _normalise(rows: np.ndarray, centres: np.ndarray, scales: np.ndarray, out: np.ndarray) -> None:
    for row in range(rows.shape[0]):
        centre, scale = centres[row], scales[row]
        for i in range(rows.shape[1]):
            out[row, i] = (rows[row, i] - centre) / scale


@kernel
def _restore(rows: np.ndarray, centres: np.ndarray, scales: np.ndarray, ends: tuple, out: np.ndarray) -> None:
    low, high, whole = ends
    for row in range(rows.shape[0]):
        centre, scale = centres[row], scales[row]
        for i in range(rows.shape[1]):
            value = rows[row, i] * scale + centre
            value = low if value < low else high if value > high else value
            out[row, i] = np.rint(value) if whole else value


def by_row(values: np.ndarray | float, shape: Shape) -> np.ndarray:
    """Spread one number a slice over the rows of a tile, where a row is a run of cells in one slice."""
    if np.size(values) == 1:
        return np.array(values, np.float64).reshape(1)
    sides = np.shape(values)
    axes = max(axis for axis, n in enumerate(sides) if n > 1) + 1
    out = np.empty(shape[:axes])
    out[...] = np.reshape(values, sides[:axes])
    return out.reshape(-1)


def by_slice(combine: np.ufunc, values: np.ndarray, shape: Shape, sides: Shape) -> np.ndarray:
    """Combine one number a row, as `by_row` counts them, into one a slice, in the shape `sides`."""
    if values.size == math.prod(sides):
        return values.reshape(sides)
    axes = max(axis for axis, n in enumerate(sides) if n > 1) + 1
    others = tuple(axis for axis in range(axes) if sides[axis] == 1)
    return combine.reduce(values.reshape(shape[:axes]), others).reshape(sides)


@dataclass(frozen=True, eq=False)
class SliceScales:
    """Each slice's scale and offset, as integers in arrays that broadcast against the tile.

    A scale's code is its binary exponent, followed by the leading bits of its mantissa. An offset counts
    multiples of the slice's scale over 2^`offset_bits`.
    """

    codes: np.ndarray
    offsets: np.ndarray
    offset_bits: int

    @staticmethod
    def code_of(scales: np.ndarray) -> np.ndarray:
        """Give the code of the largest storable scale up to each of `scales`."""
        mantissa, exponent = np.frexp(scales)
        leading = np.floor((2 * mantissa - 1) * (1 << _MANTISSA_BITS)).astype(np.int64)
        return ((exponent.astype(np.int64) - 1) << _MANTISSA_BITS) + leading

    @staticmethod
    def scale_of(codes: np.ndarray) -> np.ndarray:
        exponent, leading = np.divmod(codes, 1 << _MANTISSA_BITS)
        return np.ldexp(1 + leading / (1 << _MANTISSA_BITS), exponent.astype(np.int32))

    @classmethod
    def near(cls, codes: np.ndarray, offsets: np.ndarray | float, offset_bits: int) -> "SliceScales":
        """Round `offsets`, which are in the data's units."""
        units = offsets / cls.scale_of(codes) * 2**offset_bits
        return cls(codes, np.rint(np.fmax(np.fmin(units, 2.0**59), -(2.0**59))).astype(np.int64), offset_bits)

    def write(self, out: Writer) -> None:
        out.number(sum(1 << axis for axis, n in enumerate(self.codes.shape) if n > 1), self.offset_bits)
        for values in (self.codes, self.offsets):
            out.signed(*np.diff(values.ravel(), prepend=0).tolist())

    @classmethod
    def read(cls, source: Reader, shape: Shape) -> "SliceScales":
        axes = source.number((1 << len(shape)) - 1, "the sliced axes")
        sides = tuple(n if axes >> axis & 1 else 1 for axis, n in enumerate(shape))
        bits = source.number(32, "the offsets' precision")
        codes, offsets = (
            np.cumsum([source.signed(largest, "a slice") for _ in range(math.prod(sides))]).reshape(sides)
            for largest in (2 * _LARGEST_CODE, _LARGEST_OFFSET)
        )
        return cls(codes.clip(-_LARGEST_CODE, _LARGEST_CODE), offsets, bits)


@dataclass(frozen=True, eq=False)
class Logarithm:
    """Maps u = x - origin to u / floor up to the floor, and to 1 + log(|u| / floor) with u's sign beyond it.

    An error e in the result is a relative error of at most exp(e) - 1 in max(|u|, floor). If `negative` is
    given, it holds the signs and only the magnitudes are mapped.
    """

    origin: float
    floor: float
    negative: np.ndarray | None = None

    def forward(self, real: np.ndarray) -> np.ndarray:
        """Map the cells, in float64."""
        u = np.subtract(real, self.origin, dtype=np.float64)
        size = np.abs(u)
        linear = np.minimum(size, self.floor)
        linear /= self.floor
        mapped = np.log(np.maximum(size, self.floor, out=size), out=size)
        mapped += linear
        mapped -= math.log(self.floor)
        return mapped if self.negative is not None else np.copysign(mapped, u, out=mapped)

    def inverse(self, mapped: np.ndarray) -> np.ndarray:
        """Undo the map, apart from the origin and the mask of signs. May work in place."""
        exponent = np.abs(mapped)
        np.maximum(exponent, 1, out=exponent)
        exponent += math.log(self.floor) - 1
        return np.multiply(np.clip(mapped, -1, 1, out=mapped), np.exp(exponent, out=exponent), out=mapped)

    @cached_property
    def stored(self) -> bytes:
        out = Writer()
        out.real(self.origin, self.floor)
        out.number(self.negative is not None)
        if self.negative is not None:
            masks.write_mask(out, self.negative)
        return out.bytes()

    @classmethod
    def read(cls, source: Reader, shape: Shape) -> "Logarithm":
        origin, floor = source.real(), source.real()
        if floor <= 0:
            raise FormatError("the floor of its logarithm is not positive")
        return cls(origin, floor, masks.read_mask(source, shape) if source.number(1, "the signs") else None)


@dataclass(frozen=True)
class ValueRange:
    """The values that a decoded cell may take: `low` to `high`, without the fill values in `avoided`."""

    low: float = 0.0
    high: float = 0.0
    avoided: tuple[float, ...] = ()

    @classmethod
    def of(cls, low: float, high: float, dtype: np.dtype, masking: MaskOptions) -> "ValueRange":
        """Give the range for cells that span `low` to `high`."""
        with np.errstate(over="ignore"):
            fills = [float(dtype.type(v)) if dtype.kind == "f" else v for v in masking.fill_values]
        avoided = tuple(value for value in fills if low < value < high)[:_MOST_FILL_VALUES]
        if not masking.clip:  # a value may then leave the range, but not toward missing values
            lowest, highest = limits(dtype)
            valid_low, valid_high = masking.valid_range or (lowest, highest)
            low = low if valid_low > lowest or any(value <= low for value in fills) else lowest
            high = high if valid_high < highest or any(value >= high for value in fills) else highest
        return cls(low, high, avoided)


@dataclass(frozen=True, eq=False)
class Normalisation:
    """All that turns cells into normalised values and back. `slices`, if given, replaces `scale`."""

    dtype: np.dtype
    kept: KeptCells
    allowed: ValueRange = ValueRange()
    centre: float = 0.0
    scale: float = 1.0
    slices: SliceScales | None = None
    logarithm: Logarithm | None = None

    def affine(self, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        """Give the centre and the scale of each row, as `by_row` counts them."""
        if self.slices is None:
            return by_row(self.centre, shape), by_row(self.scale, shape)
        scales = SliceScales.scale_of(self.slices.codes)
        centres = self.centre + self.slices.offsets * 2.0**-self.slices.offset_bits * scales
        return by_row(centres, shape), by_row(scales, shape)

    def normalised(self, mapped: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """Shift and scale floats that have been through the logarithm, if there is one. Kept cells get 0."""
        centres, scales = self.affine(mapped.shape)
        out = buffers.empty(mapped.shape, dtype)
        _normalise(mapped.reshape(len(scales), -1), centres, scales, out.reshape(len(scales), -1))
        if self.kept.mask is not None:
            np.copyto(out, 0, where=self.kept.mask)
        return out

    def cells(self, values: np.ndarray, lasting: bool = False) -> np.ndarray:
        """Undo the normalisation, clip, cast and restore the kept cells.

        A `lasting` result has memory of its own, and not that of a temporary array.
        """
        dtype, (low, high, avoided) = self.dtype, (self.allowed.low, self.allowed.high, self.allowed.avoided)
        centres, scales = self.affine(values.shape)
        if self.logarithm is not None:
            values = self._exponentiated(self.logarithm, values)
            centres, scales = by_row(self.logarithm.origin, ()), by_row(1.0, ())
        # Float16 goes through float64, as rounding twice would change some values.
        wide = np.dtype(np.float64) if dtype == np.float16 else real_dtype(dtype)
        rows = buffers.contiguous(values).reshape(len(scales), -1)
        real = (np.empty if lasting and wide == dtype else buffers.empty)(rows.shape, wide)
        whole = dtype.kind != "f"
        _restore(rows, centres, scales, (float(low), float(high), whole and not avoided), real)
        real = real.reshape(values.shape)
        out = (np.rint(real) if whole and avoided else real).astype(dtype, copy=False)
        for value in avoided:
            hit = out == value
            toward = np.where(real[hit] < value, low, high).astype(dtype)
            if whole:
                out[hit] = np.where(toward < value, value - 1, value + 1)
            else:
                out[hit] = np.nextafter(out[hit], toward)
        return self.kept.restore(out)

    def _exponentiated(self, logarithm: Logarithm, values: np.ndarray) -> np.ndarray:
        first, last = (int(values.min()), int(values.max())) if values.dtype.kind == "i" else (0, values.size)
        if 4 * (last - first) < values.size:  # a table of the few levels is faster than exp on every cell
            table = logarithm.inverse(np.arange(first, last + 1) * self.scale + self.centre)
            sizes = table.take(values - first)
        else:
            sizes = logarithm.inverse(np.multiply(values, self.scale, dtype=np.float64) + self.centre)
        if logarithm.negative is not None:
            sizes *= 1 - 2 * logarithm.negative.view(np.int8)
        return sizes

    @cached_property
    def stored(self) -> bytes:
        out = Writer()
        kind = _SLICED if self.slices else _LOGARITHMIC if self.logarithm else _PLAIN
        out.number(4 * kind + self.kept.extent)
        out.raw(self.kept.stored)
        if self.kept.extent != ALL_KEPT:
            allowed = self.allowed
            out.number(len(allowed.avoided))
            out.array(np.array([allowed.low, allowed.high, *allowed.avoided]).astype(self.dtype))
            out.real(self.centre, self.scale)
            if self.slices:
                self.slices.write(out)
            elif self.logarithm:
                out.raw(self.logarithm.stored)
        return out.bytes()

    @classmethod
    def read(cls, source: Reader, shape: Shape, dtype: np.dtype) -> "Normalisation":
        kind, extent = divmod(source.number(4 * _LOGARITHMIC + ALL_KEPT, "the kind of mask"), 4)
        kept = KeptCells.read(source, min(extent, ALL_KEPT), shape, dtype)
        if kept.extent == ALL_KEPT:
            return cls(dtype, kept)
        count = source.number(_MOST_FILL_VALUES, "fill values")
        low, high, *avoided = source.array(2 + count, dtype).tolist()
        if not (low <= high and all(low < value < high for value in avoided)):
            raise FormatError("its range is impossible")
        centre, scale = source.real(), source.real()
        slices = SliceScales.read(source, shape) if kind == _SLICED else None
        logarithm = Logarithm.read(source, shape) if kind == _LOGARITHMIC else None
        return cls(dtype, kept, ValueRange(low, high, tuple(avoided)), centre, scale, slices, logarithm)
