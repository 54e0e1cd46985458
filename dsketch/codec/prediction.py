"""Integers of any shape <-> bytes, each predicted from its earlier neighbours.

`arrangement` has the layout, `wavefront` the kernel, and `least_squares` fits its weights.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from dsketch.codec import ans, least_squares, mixing, rangecoder, tables, wavefront
from dsketch.codec.arrangement import GAP, STENCILS, Arrangement, arrange
from dsketch.codec.lanes import LANES
from dsketch.codec.shear import ABSENT, SPARE, unshear
from dsketch.codec.wavefront import ERROR_BITS, ERROR_FEATURES
from dsketch.codec.wire import Reader, Writer
from dsketch.engine import buffers
from dsketch.engine.cached import cached_property
from dsketch.engine.grid import Shape
from dsketch.errors import FormatError

MOST_LEVELS = 1 << 27  # on either side of zero, so that a residual and its sign fit 31 bits

_STENCIL_FOR = {"fast": 0, "normal": 1, "best": 2}
_SAMPLED_GROUPS = {"fast": 750, "normal": 1500, "best": 6000}  # of 16 cells, to fit the weights on
_FEWEST_GROUPS = 64
# One in so many groups of a small tile is sampled. The thorough fit saves 3% of its bytes. It takes longer
# than coding does, but far less than a variable's fixed costs, and other threads can run meanwhile.
_QUICK_SHARE, _THOROUGH_SHARE = 24, 3
_BAND_GROUPS = 4000
# Zero gets a token of its own if this share of the cells hold it, as the end of their range or within it.
_COMMON_AT_AN_END, _COMMON_INSIDE = 0.02, 0.25
_SHARE_SAMPLE = 8192  # about twice the cells that tell how common a level is
_PLATEAU_SHARE = 0.05  # at both ends of the range; mixing then saves about a fifth of the bytes
_MOST_MIXED = 1 << 21  # cells, at the normal effort; mixing takes about five times as long as the tables
_USUAL_OVERHEAD = 150  # bytes, for the weights and for tables that have yet to learn
_SMALL_TILE = 1 << 13  # cells; the weights of a wide stencil would cost more than they save
_MIX_FITTED_FROM = 1 << 16  # cells; on fewer, a fit gains less than 1% and takes a third of the time
_DEFAULT_MIX = np.array([20, 20, 22, 42, 8, 8, 4, 2, 0, 0], np.int64)


@dataclass(frozen=True, eq=False)
class Predictor:
    """The weights that were fitted to a tile.

    Attributes
    ----------
    weights : (taps, 16) with `fraction_bits`; a set that is not worth its bytes equals the set `shared`.
    slopes : the two thresholds between gentle, middling and steep neighbourhoods.
    mix : the weights with which the neighbours' errors predict a cell's.
    """

    weights: np.ndarray
    shared: np.ndarray
    fraction_bits: int
    slopes: tuple[int, int]
    zero_is_common: bool
    mix: np.ndarray

    def write(self, out: Writer) -> None:
        own = (self.weights != self.shared[:, None]).any(axis=0)
        out.number(self.fraction_bits, *self.slopes, self.zero_is_common, *self.mix.tolist())
        out.number(int(own @ (1 << np.arange(LANES))))
        out.signed(*self.shared.tolist(), *(self.weights[:, own].T - self.shared).ravel().tolist())

    @classmethod
    def read(cls, source: Reader, taps: int) -> "Predictor":
        bits = max(source.number(least_squares.MOST_FRACTION_BITS, "the weights' precision"), ERROR_BITS)
        slopes = source.number(2**30, "a slope"), source.number(2**30, "a slope")
        zero = bool(source.number(1, "the common zero"))
        mix = np.array([source.number(255, "a weight") for _ in range(ERROR_FEATURES)], np.int64)
        own = source.number((1 << LANES) - 1, "the sets of weights") >> np.arange(LANES) & 1 == 1
        found = [source.signed(2**24, "a weight") for _ in range(taps * (1 + own.sum()))]
        sets = np.array(found, np.int32).reshape(-1, taps)
        weights = np.repeat(sets[0][:, None], LANES, axis=1)
        weights[:, own] += sets[1:].T
        return cls(weights, sets[0], bits, slopes, zero, mix)


@cache
def _prior() -> tables.Tables:
    """Give the tables that a tile starts with: residuals between the normal law and Laplace's."""
    unit = 1 << tables.FRACTION
    size, detail = np.divmod(np.arange(wavefront.FLAG_TABLE), 4)
    special = size >= wavefront.CLASSES
    crowd = (size - wavefront.CLASSES) % 4
    size = np.where(special, wavefront.FIRST_ZERO_CLASS + (size - wavefront.CLASSES) // 4 * 2, size)
    shift = np.maximum(size - wavefront.FIRST_SHIFTED + 4 >> 2, 0)[:, None]
    mean = (((9 + 2 * (size % 4)) << size // 4) // 8 + unit // 16)[:, None]
    lean = np.where(special | (size >= wavefront.FIRST_SHIFTED - 4), 0, (2 * detail + 1) * unit // 16)[
        :, None
    ]
    token = np.arange(1, tables.TOKENS)
    lean = np.where(token % 2 == 1, -lean, lean)

    def beyond(edge: np.ndarray) -> np.ndarray:
        ratio = np.minimum((edge << 10) // mean, 1 << 15)
        return (1 << 59) // (
            (1 << 40) + 819 * (ratio << 20) + 410 * (ratio * ratio << 10) + ratio**4 // 10 * 3
        )

    near = (((token - 1) // 2) << shift) * unit + unit // 2 + lean
    shares = np.where(
        token < tables.DIRECT,
        beyond(near) - beyond(near + (unit << shift)),
        beyond(near) >> np.maximum(token - tables.DIRECT, 0),
    )
    shares = np.hstack([np.maximum((1 << 20) - shares.sum(axis=1, keepdims=True), 1 << 12), shares])
    beside = np.hstack([((2 * crowd + 1) << 19 >> detail)[:, None], shares[:, :-1]])
    beside = (beside << 20) // beside.sum(axis=1, keepdims=True)
    counts = np.where(special[:, None], beside * 8, shares * 24) >> 20 - tables.COUNT_BITS
    return tables.from_counts(counts, 2 * wavefront.QUIET_CLASSES)


def _mixer(arrangement: Arrangement, streams: rangecoder.Streams) -> mixing.Mixer:
    return mixing.new_mixer(int(arrangement.layout.sizes[2]), math.prod(arrangement.sides), streams)


def _run(
    cells: np.ndarray,
    arrangement: Arrangement,
    predictor: Predictor,
    limits: tuple[int, int],
    job: tuple[int, ...],
    stream: ans.Stream | None = None,
    groups: int = 0,
    mixer: mixing.Mixer | None = None,
) -> np.ndarray:
    """Run the kernel, and give the samples that it took: an array of (groups, features, 16)."""
    layout, settings = (
        arrangement.layout,
        [predictor.fraction_bits, *predictor.slopes, predictor.zero_is_common],
    )
    model = wavefront.Model(predictor.weights, predictor.mix, np.array([*settings, *limits], np.int64))
    stride, ring = int(layout.sizes[2]), int(layout.sizes[4])
    errors = buffers.zeros(2 * (ring + 1 + LANES), np.int32)
    work = buffers.zeros(3 * stride + ERROR_FEATURES * LANES + layout.taps.shape[1], np.int32)
    samples = buffers.empty((groups, (4 + max(layout.taps.shape[1], ERROR_FEATURES)) * LANES), np.int32)
    probabilities = _prior() if stream is None else tables.copied(_prior())
    row, streams = ans.new_row(stride), (None, None) if mixer else ans.sides(stream, job[0] == wavefront.READ)
    taken = wavefront.code_diagonals(
        cells,
        layout,
        model,
        errors,
        work,
        row,
        probabilities,
        *streams,
        np.array([*job, 0], np.int64),
        samples,
        mixer,
    )
    return samples[:taken].reshape(taken, samples.shape[1] // LANES, LANES)


class PredictedLevels:
    """Int32 `levels` within `MOST_LEVELS`, to be written without those that are `skipped`.

    The reader must know which those are. `mix` is that of a like tile, which saves fitting one. A tile
    that is `alone` in its variable is fitted more thoroughly.
    """

    def __init__(
        self,
        levels: np.ndarray,
        skipped: np.ndarray | None,
        effort: str,
        mix: np.ndarray | None = None,
        alone: bool = False,
    ) -> None:
        self._levels, self._skipped, self._effort = levels, skipped, effort
        self._stencil = _STENCIL_FOR[effort] if levels.size > _SMALL_TILE else 0
        self._arrangement = arrange(levels.shape, self._stencil)
        self._mix, self._alone = mix, alone

    @cached_property
    def _cells(self) -> np.ndarray:
        return self._arrangement.sheared(self._levels, self._skipped, self._levels.shape)

    @cached_property
    def _limits(self) -> tuple[int, int]:
        if self._skipped is None:
            return int(self._levels.min()), int(self._levels.max())
        low, high = int((self._cells - 1).min()) + 1, int(self._cells.max())  # ABSENT wraps to the top
        return (low, high) if low <= high else (0, 0)

    @cached_property
    def _sample(self) -> np.ndarray:
        sample = self._cells[:: self._cells.size // _SHARE_SAMPLE * 2 + 1]
        return sample[sample != ABSENT]

    def _share(self, level: int) -> float:
        return float(np.count_nonzero(self._sample == level) / (self._sample.size or 1))

    def _zero_is_common(self) -> bool:
        return self._share(0) >= (_COMMON_AT_AN_END if 0 in self._limits else _COMMON_INSIDE)

    @cached_property
    def _is_mixed(self) -> bool:
        """Whether to mix contexts. Plain tables know one common value, and a map of shares has two."""
        if self._effort == "best" or self._levels.size <= _SMALL_TILE:
            return self._levels.size > _SMALL_TILE
        is_quick = self._effort == "normal" and self._levels.size <= _MOST_MIXED
        return is_quick and all(self._share(limit) >= _PLATEAU_SHARE for limit in self._limits)

    @cached_property
    def _taps(self) -> tuple[Predictor, float]:
        """The predictor without its mix, and the bits that it leaves for each cell."""
        arrangement, effort = self._arrangement, self._effort
        taps, count = arrangement.layout.taps.shape[1], arrangement.groups
        none = np.zeros((taps, LANES), np.int32)
        blank = Predictor(
            none,
            none[:, 0],
            ERROR_BITS,
            (0, 0),
            self._zero_is_common(),
            _DEFAULT_MIX,
        )
        is_thorough = effort == "normal" and self._alone
        share = _THOROUGH_SHARE if is_thorough else _QUICK_SHARE
        groups = min(_SAMPLED_GROUPS[effort], count if effort == "best" else _FEWEST_GROUPS + count // share)
        rounds = 3 if effort == "best" else 2 if is_thorough or self._levels.size >= _MIX_FITTED_FROM else 1
        job = wavefront.SAMPLE_TAPS, 0, arrangement.diagonals, count // groups
        samples = _run(self._cells, arrangement, blank, self._limits, job, groups=2 * groups)
        fit = least_squares.fit_taps(samples, taps, self._count, rounds) if len(samples) else None
        if fit is None:
            return blank, 0.0
        return replace(
            blank, weights=fit.weights, shared=fit.shared, fraction_bits=fit.fraction_bits, slopes=fit.slopes
        ), fit.bits

    @cached_property
    def _count(self) -> int:
        return self._levels.size - (0 if self._skipped is None else int(np.count_nonzero(self._skipped)))

    def _fitted(self) -> Predictor:
        predictor, arrangement = self._taps[0], self._arrangement
        if self._mix is not None and self._effort != "best":
            return replace(predictor, mix=self._mix)
        if self._levels.size < _MIX_FITTED_FROM and self._effort != "best":
            return predictor
        # The errors of a cell's neighbours are needed, so whole bands of diagonals are run.
        end, whole = arrangement.diagonals, self._effort == "best" or arrangement.groups < 3 * _BAND_GROUPS
        band = end if whole else max(end * _BAND_GROUPS // arrangement.groups, 1)
        warm = 2 * (arrangement.sides[2] + GAP) if arrangement.sides[1] > 1 else LANES
        starts = [0] if whole else [(end - band) * part // 4 for part in (1, 3)]
        wanted, samples = _SAMPLED_GROUPS[self._effort] // 3 // len(starts), []
        for start in starts:
            every = arrangement.groups * band // end // wanted
            job = wavefront.SAMPLE_ERRORS, max(start - warm, 0), start + band, every, start
            samples.append(_run(self._cells, arrangement, predictor, self._limits, job, groups=2 * wanted))
        mix = least_squares.fit_mix(np.concatenate(samples))
        return predictor if mix is None else replace(predictor, mix=mix)

    def expected_bytes(self) -> float:
        """Predict the size from the residuals of a sample."""
        return self._taps[1] * self._count / 8 + _USUAL_OVERHEAD

    def write(self, out: Writer) -> np.ndarray:
        """Write the levels, and give the mix for like tiles to share."""
        predictor, arrangement = self._fitted(), self._arrangement
        out.number(self._stencil + len(STENCILS) * self._is_mixed)
        out.signed(*self._limits)
        predictor.write(out)
        run = partial(_run, self._cells, arrangement, predictor, self._limits)
        job = wavefront.WRITE, 0, arrangement.diagonals, 0
        if self._is_mixed:
            streams = mixing.start_writing(self._levels.size)
            run(job, mixer=_mixer(arrangement, streams))
            rangecoder.finish_encoding(out, streams)
        else:
            stream = ans.start_writing(self._levels.size + self._cells.size // LANES)
            run(job, stream)
            ans.finish_writing(out, stream)
        return predictor.mix


def read_predicted(source: Reader, shape: Shape, skipped: np.ndarray | None) -> np.ndarray:
    """Give the levels that `PredictedLevels` wrote, with 0 for those that were skipped."""
    is_mixed, stencil = divmod(source.number(2 * len(STENCILS) - 1, "the stencil"), len(STENCILS))
    limits = source.signed(MOST_LEVELS, "a level"), source.signed(MOST_LEVELS, "a level")
    if limits[0] > limits[1]:
        raise FormatError("its range of levels is impossible")
    arrangement = arrange(shape, stencil)
    predictor = Predictor.read(source, arrangement.layout.taps.shape[1])
    cells, job = arrangement.sheared(None, skipped, shape), (wavefront.READ, 0, arrangement.diagonals, 0)
    if is_mixed:
        _run(
            cells,
            arrangement,
            predictor,
            limits,
            job,
            mixer=_mixer(arrangement, rangecoder.start_decoding(source)),
        )
    else:
        _run(cells, arrangement, predictor, limits, job, ans.start_reading(source))
    width, size = arrangement.sides[3], math.prod(arrangement.sides)
    flat = buffers.empty(size + SPARE, np.int32)
    unshear(cells, arrangement.rows, width, arrangement.layout.sizes, flat)
    return arrangement.as_tile(flat[:size].reshape(-1, width), shape)
