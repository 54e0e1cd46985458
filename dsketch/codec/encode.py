"""What every way of coding a tile shares: the goal, the recipe, and the cells with their measurements.

Every error is measured on the cells that the decoder will give.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from dsketch.codec import cells
from dsketch.codec.cells import KeptCells, MaskOptions, Prediction
from dsketch.codec.header import Header, pack_tile, unpack_tile
from dsketch.codec.levels import Fit
from dsketch.codec.measurement import SMALLEST_UNIT, Errors, largest_relative_error, measure_errors
from dsketch.codec.normalisation import ValueRange, by_row, by_slice
from dsketch.codec.search import Choice
from dsketch.engine.cached import cached_property

Effort = Literal["fast", "normal", "best"]
Mode = Literal["transform", "grid", "codebook"]

FINEST_ERROR = 2.0**-1050  # a smaller float64 has too few digits for a bound to be worked out


@dataclass(frozen=True, eq=False)
class Goal:
    """What a tile is coded for, in the data's units.

    Attributes
    ----------
    kind, value : "rmse", "mae" and "bytes" are never exceeded, unless no tile can be that small, and are
        met to within the share `slack`. "max_error" holds in every cell, and so does "rel_error":
        |error| <= value * max(|x - origin|, floor) - margin, with cells at the origin exact. "step" fixes
        the quantiser. "model" keeps a global model's prediction as it is.
    slices : for "rmse" and "mae", an array that broadcasts against the tile. Slice k then keeps to
        `value * slices[k]`, and is exact where that is 0.
    """

    kind: Literal["exact", "step", "rmse", "mae", "bytes", "max_error", "rel_error", "model"]
    value: float = 0.0
    slack: float = 0.004
    floor: float = 0.0
    origin: float = 0.0
    margin: float = 0.0
    slices: np.ndarray | None = None

    def _key(self) -> tuple:
        slices = None if self.slices is None else (self.slices.shape, self.slices.tobytes())
        return self.kind, self.value, self.slack, self.floor, self.origin, self.margin, slices

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Goal) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    @property
    def is_pointwise(self) -> bool:
        return self.kind in ("max_error", "rel_error")

    def cost(self, tile: "Encoded") -> tuple[float, float]:
        """Rank tiles that meet the goal: by their bytes or, where the goal fixes those, by their error."""
        return (
            (max(len(tile.data), self.value), tile.header.rmse)
            if self.kind == "bytes"
            else (len(tile.data), 0)
        )


@dataclass(frozen=True, eq=False)
class Recipe:
    """How to code a variable's tiles, as found on a sample of them.

    Attributes
    ----------
    mode : "transform" quantises the coefficients in some bases. "grid" rounds the cells, and "codebook"
        groups their distinct values; both then predict each cell from its neighbours.
    choices : each axis's basis; None before the search, and wavelets are then used.
    plateau : a value so common (dry cells, a background) that it is cheaper as a mask.
    overshoots : whether a transform keeps the exact ends of the range by aiming beyond them, so that
        clipping restores them. They are masked otherwise, which is better where the field jumps there.
    alone : whether the recipe serves one tile only, which can then afford a more thorough fit.
    refined : whether a transform's core is refined to suit the error in the cells.
    coarseness : under a bound on each cell, a transform's step as a multiple of that bound.
    fit, mix : the weights of the entropy coders; None to fit them in each tile.
    bias : the real squared error and bytes over those that a `Curve` predicts.
    mae_share : the mean error over the RMS error; that of a normal law at first.
    """

    choices: tuple[Choice, ...] | None = None
    plateau: float | None = None
    overshoots: bool = False
    alone: bool = False
    refined: bool = False
    coarseness: float = 1.25
    effort: Effort = "normal"
    mode: Mode = "transform"
    fit: Fit | None = None
    mix: np.ndarray | None = None
    bias: tuple[float, float] = (1.0, 1.0)
    mae_share: float = math.sqrt(2 / math.pi)


@dataclass(frozen=True)
class Encoded:
    data: bytes
    header: Header

    @classmethod
    def of(cls, header: Header, body: bytes) -> "Encoded":
        """Pack a tile. Its header is the one that a reader sees, with the stored digits."""
        stored = unpack_tile(pack_tile(header, b""))[0] if header.max_error else header
        return cls(pack_tile(header, body), stored)


class Body(NamedTuple):
    """The calls that give a tile's bytes after its header, and a cheap prediction of their number."""

    write: Callable[[], bytes]
    expected_bytes: Callable[[], float] | None = None
    step: float | None = None  # of a transform, in normalised units


@dataclass(frozen=True, eq=False)
class Attempt:
    """A quantised tile whose errors are measured. Entropy coding waits until `encoded` is asked for.

    Attributes
    ----------
    usage : under "rmse" and "mae", each slice's error over its bound.
    sound : whether all cells are finite, and those that must be exact are.
    """

    header: Header
    errors: Errors
    usage: np.ndarray
    sound: bool
    body: Body

    def meets(self, goal: Goal) -> bool:
        if goal.is_pointwise:
            found = self.header.max_error if goal.kind == "max_error" else self.header.rel_error
            return self.sound and found <= goal.value
        return self.sound and bool((self.usage <= 1).all())

    @cached_property
    def expected_bytes(self) -> float:
        return self.body.expected_bytes() if self.body.expected_bytes else len(self.encoded.data)

    @cached_property
    def encoded(self) -> Encoded:
        return Encoded.of(self.header, self.body.write())


@dataclass(frozen=True, eq=False)
class CodedCells:
    """A tile split into the cells that are kept bit for bit and the others, which span `low` to `high`."""

    kept: KeptCells
    low: float
    high: float
    allowed: ValueRange

    @property
    def is_empty(self) -> bool:
        """Whether nothing is left to approximate."""
        return not self.low < self.high

    @property
    def peak(self) -> float:
        return max(abs(self.low), abs(self.high))


class TileEncoder:
    """One tile's cells, with all that the coders of its modes share."""

    def __init__(
        self,
        data: np.ndarray,
        masking: MaskOptions,
        recipe: Recipe,
        tag: int = 0,
        prediction: Prediction | None = None,
    ) -> None:
        self.data, self.masking, self.recipe = np.ascontiguousarray(data), masking, recipe
        self.tag, self.prediction = tag, prediction
        self._splits: dict[tuple, CodedCells] = {}
        self._counts: dict[tuple[int, ...], np.ndarray] = {}

    @cached_property
    def real(self) -> np.ndarray:
        """The cells as float32 or float64."""
        return self.data.astype(cells.real_dtype(self.data.dtype), copy=False)

    @cached_property
    def _ends(self) -> tuple[float, float]:
        return self.data.min().item(), self.data.max().item()

    @cached_property
    def invalid(self) -> np.ndarray | None:
        return cells.invalid_cells(self.data, self.masking.fill_values, self.masking.valid_range, self._ends)

    @cached_property
    def header(self) -> Header:
        valid = self.data.size - (0 if self.invalid is None else int(np.count_nonzero(self.invalid)))
        return Header(self.data.shape, self.data.dtype, self.tag, valid)

    @cached_property
    def sample(self) -> cells.ValueSample:
        return cells.ValueSample.of(self.real, self.invalid)

    @cached_property
    def has_few_values(self) -> bool:
        """Whether ranks among the distinct values could stand for the cells."""
        return self.data.dtype.kind != "f" or self.sample.has_few_values(self.data.size)

    @cached_property
    def exact_values(self) -> tuple[float, ...]:
        """Those of the values that must come back exactly which the tile holds."""
        return tuple(value for value in self.masking.exact_values if (self.data == value).any())

    @property
    def only_exact(self) -> bool:
        """Whether there is nothing to approximate, or float64 could not hold the values."""
        coded = self.split()
        return coded.is_empty or (self.data.dtype.kind != "f" and coded.peak >= 2**53)

    def split(self, values: tuple[float, ...] = (), more: np.ndarray | None = None) -> CodedCells:
        """Keep the missing cells, those that hold one of `values`, and those that `more` marks."""
        more = more if more is not None and more.any() else None
        key = tuple(sorted(set(values)))
        if more is not None or key not in self._splits:
            mask = self.invalid
            for value in key:
                mask = cells.either(mask, self.data == value)
            if more is not None:
                mask = cells.either(mask, np.broadcast_to(more, self.data.shape).copy())
            low, high = map(float, self._ends) if mask is None else cells.value_range(self.real, mask)
            allowed = ValueRange.of(low, high, self.data.dtype, self.masking)
            found = CodedCells(KeptCells.of(self.data, mask), low, high, allowed)
            if more is not None:
                return found
            self._splits[key] = found
        return self._splits[key]

    def bounds(self, goal: Goal) -> np.ndarray:
        """Give each slice's bound, in an array with the tile's number of axes."""
        if goal.slices is None:
            return np.array(goal.value, float, ndmin=self.data.ndim)
        slices = goal.slices.reshape((1,) * (self.data.ndim - goal.slices.ndim) + goal.slices.shape)
        bounds = goal.value * slices.astype(float)
        return np.where(bounds < FINEST_ERROR, 0.0, bounds)

    def slice_statistics(self, skipped: np.ndarray | None, sides: tuple[int, ...]) -> list[np.ndarray]:
        """Give the count, mean, least and greatest of each slice's cells; 0 where all are skipped."""
        shape = self.data.shape
        rows = cells.row_statistics(self.real, skipped, len(by_row(np.empty(sides), shape)))
        combined = zip((np.add, np.add, np.minimum, np.maximum), rows, strict=True)
        count, total, low, high = (by_slice(combine, row, shape, sides) for combine, row in combined)
        low, high = np.where(count > 0, low, 0), np.where(count > 0, high, 0)
        return [count, np.fmax(np.fmin(total / np.maximum(count, 1), high), low), low, high]

    def valid_counts(self, sides: tuple[int, ...]) -> np.ndarray:
        """Count the valid cells in each slice."""
        if sides not in self._counts:
            even = self.invalid is None or math.prod(sides) == 1
            self._counts[sides] = (
                np.full(sides, self.header.valid / math.prod(sides))
                if even
                else self.slice_statistics(self.invalid, sides)[0]
            )
        return self._counts[sides]

    def measured(self, decoded: np.ndarray, goal: Goal, unit: float, body: Body) -> Attempt:
        """Measure the cells that `body` decodes to. `unit` is about the size of their errors."""
        averaged = goal.kind in ("rmse", "mae")
        bounds = self.bounds(goal) if averaged else np.array(unit)
        errors = measure_errors(self.real, decoded, self.header.valid, bounds)
        usage, relative, slices = np.zeros(1), 0.0, ()
        if averaged:
            counts = np.maximum(self.valid_counts(bounds.shape), 1)
            usage = np.sqrt(errors.squared / counts) if goal.kind == "rmse" else errors.absolute / counts
            # A bound under the smallest unit of the sums, or of 0, is met only if the error is as small.
            usage = np.where(usage > 0, usage * (np.maximum(bounds, SMALLEST_UNIT) / bounds), usage)
            slices = () if goal.slices is None else tuple((usage.ravel() * goal.value).tolist())
        elif goal.kind == "rel_error":
            relative = largest_relative_error(self.real, decoded, goal.origin, goal.floor, goal.margin)
        sound = math.isfinite(errors.rmse) and math.isfinite(errors.largest)
        sound = sound and not any(((self.data == v) & (decoded != v)).any() for v in self.exact_values)
        header = replace(
            self.header,
            rmse=errors.rmse,
            max_error=errors.largest,
            mae=errors.mae,
            bias=errors.bias,
            rel_error=relative,
            slice_errors=slices,
        )
        return Attempt(header, errors, usage, sound, body)
