"""A Tucker model in two passes or more: find bases, improve them where that pays, project, truncate."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dsketch.engine import memory, random
from dsketch.engine.cluster import pin
from dsketch.engine.grid import Shape
from dsketch.engine.multilinear import mode_gram, unfold
from dsketch.engine.reduce import reduce
from dsketch.errors import InputError
from dsketch.sources.lazy import LazyArray
from dsketch.tensor import passes, sizes
from dsketch.tensor.checks import rounding_floor
from dsketch.tensor.contract import working_dtype
from dsketch.tensor.dense import completed, left_singular, squared_norm, tail_sums, unit_scale
from dsketch.tensor.finish import Model, finished, relative, truncation_budget
from dsketch.tensor.kronecker import KroneckerSketch
from dsketch.tensor.passes import Bases, Projection, RangeSketch
from dsketch.tensor.results import Tucker
from dsketch.tensor.sizes import Spectrum

_WORTH_A_PASS = 0.04  # of the squared error
_RESOLVED = 2e-13  # above this part of |X|^2, the difference |X|^2 - |core|^2 is good to 1%
_SUSPECT = 1e-9  # a forecast below this part may turn out not to be resolved
_LONGEST_EXACT_SIDE = 512
_LARGEST_ROW_OF_CHUNKS = 2**26  # cells
_MOST_ALTERNATIONS = 6


@dataclass(frozen=True, eq=False)
class _Forecast:
    """Bases, and as parts of |X|^2 what they are expected to miss and the error that is aimed at."""

    bases: Bases
    missed: float
    aim: float


class Fit:
    """One run of `tucker`. Exactly one of `ranks` and `tol` is given; `allowed` is None for "auto"."""

    def __init__(
        self, array: LazyArray, ranks: Shape | None, tol: float | None, allowed: int | None, seed: int
    ) -> None:
        self.array, self.ranks, self.tol, self.allowed, self.seed = array, ranks, tol or 0.0, allowed, seed
        self.dtype = working_dtype(array.dtype)
        self.floor = rounding_floor(self.dtype) ** 2
        self.done, self.scale, self.energy = 0, 1.0, 0.0
        # A matrix needs a basis on one side only. Its first is on the short side.
        short = int(array.shape[1] <= array.shape[0])
        self.modes = [short] if array.ndim == 2 else list(range(array.ndim))
        row_of_chunks = array.shape[short] * (array.chunks or (1, 1))[1 - short]
        skinny = array.shape[short] <= _LONGEST_EXACT_SIDE and row_of_chunks <= _LARGEST_ROW_OF_CHUNKS
        self.exact = array.ndim == 2 and skinny
        self.block = array.block_shape(whole=[short] if self.exact else [])
        self.parts = pin(array.blocks(self.block))

    def run(self) -> Tucker:
        first_guess = 32 if self.allowed is None else 64
        columns = sizes.range_columns(self._leading(self.ranks) if self.ranks else first_guess)
        least = (1,) * self.array.ndim
        while True:
            forecast, columns = self._find_bases(columns, least)
            found, bases, outside, guessed = self._project(forecast)
            sides, energy = found.core.shape, found.energy
            doubt = (
                min(outside, 0.1 * self.tol**2 * energy) if guessed else min(0.02 * outside, 4e-15 * energy)
            )
            budget = truncation_budget(self.tol, energy, outside + doubt, self.dtype, self.array.ndim)
            model = finished(found.core, bases, self.ranks, budget, self.dtype, self.scale)
            del found
            error = relative(outside + model.lost, energy)
            in_doubt = guessed and outside > max(self.floor * energy, _WORTH_A_PASS * model.lost)
            if self._spare(0) if self.allowed else in_doubt:
                error, in_doubt = relative(self._measure(model), energy), False
            if self.ranks or self.allowed or self._final(model, bases, error, outside / (energy or 1)):
                break
            least = tuple(min(side + 1, n) for side, n in zip(sides, self.array.shape, strict=True))
            columns *= 2
        if self.tol and error > self.tol:
            raise self._out_of_reach(error, model)
        return Tucker(model.core, model.factors, error, in_doubt, self.done)

    def _leading(self, ranks: Shape) -> int:
        return max(ranks) if self.array.ndim == 2 else sizes.leading_rank(self.array.shape, ranks)

    def _spare(self, reserved: int) -> bool:
        """Whether another pass may be made, with `reserved` more to follow."""
        return self.allowed is None or self.done + reserved < self.allowed

    def _wanted(self, forecast: _Forecast, pays: bool, reserved: int) -> bool:
        """Whether to spend a pass on better bases. A fixed number of passes is always used up."""
        if self.allowed is None:
            return pays and forecast.missed > self.floor
        to_measure = forecast.missed + forecast.aim < _RESOLVED
        return self._spare(reserved + to_measure)

    def _find_bases(self, columns: int, least: Shape) -> tuple[_Forecast, int]:
        spectra, ranks = self._survey(columns)
        while self.tol and not self.exact and self._spare(1) and self._too_narrow(spectra, columns):
            columns *= 2
            self._require_room(ranks, columns)
            spectra, ranks = self._survey(columns)
        ranks = tuple(map(max, ranks, least))
        forecast = self._forecast(spectra, ranks, columns)
        pays = forecast.missed > _WORTH_A_PASS * forecast.aim
        while self.array.ndim > 2 and self._wanted(forecast, pays, 1):
            # Test vectors from the other modes' leading subspaces make this a sketched HOOI sweep.
            guides = [spectra[mode].guide(ranks[mode]) for mode in self.modes]
            precise = forecast.missed + forecast.aim < 1e4 * self.floor
            spectra = self._sketch(2 * columns, guides, precise)
            better = self._forecast(spectra, ranks, columns, forecast.bases)
            forecast, pays = replace(forecast, bases=better.bases), False
        return forecast, columns

    def _survey(self, columns: int) -> tuple[dict[int, Spectrum], Shape]:
        """A first pass: each mode's spectrum, and the ranks that are given or at least needed."""
        self._require_room(self.ranks, columns)
        if self.exact:
            factor = passes.short_side_factor(self.array, self.parts, self.block, self.modes[0])
            self.done, self.scale = self.done + 1, unit_scale(passes.largest_entry([factor]))
            spectra = {self.modes[0]: Spectrum.of(factor * self.scale, exact=True)}
        else:
            spectra = self._sketch(columns, None, precise=0 < self.tol**2 < 1e4 * self.floor)
        self.energy = max(spectrum.tail(0) for spectrum in spectra.values()) or 1.0
        budget = truncation_budget(self.tol, self.energy, 0.0, self.dtype, self.array.ndim)
        needed = [
            spectra.get(mode, spectra[self.modes[0]]).rank_for(budget) for mode in range(self.array.ndim)
        ]
        return spectra, self.ranks or tuple(needed)

    def _sketch(self, columns: int, guides: Bases | None, precise: bool) -> dict[int, Spectrum]:
        seed = random.derive(self.seed, "pass", self.done)
        plan = RangeSketch(self.array.shape, columns, seed, self.modes, guides, precise, self.array.title)
        footprint = passes.range_footprint(self.array, self.block, plan)
        label = "sketching" if guides is None else "refining"
        sketches = reduce(
            self.parts, plan.sketch, plan.merge, plan.matrices, label=label, footprint=footprint
        )
        self.done, self.scale = self.done + 1, unit_scale(passes.largest_entry(sketches))
        for mode in self.modes:
            sketches[mode] *= self.scale
        return {mode: Spectrum.of(sketches[mode]) for mode in self.modes}

    def _too_narrow(self, spectra: dict[int, Spectrum], columns: int) -> bool:
        """Whether some mode clearly needs more than half the sketch's width to reach the tolerance."""
        tails = [spectra[j].tail(columns // 2) for j in self.modes if self.array.shape[j] > columns]
        return max(tails, default=0.0) > 1.5 * self.tol**2 * self.energy

    def _forecast(
        self, spectra: dict[int, Spectrum], ranks: Shape, columns: int, earlier: Bases | None = None
    ) -> _Forecast:
        shape = self.array.shape
        kept = list(self._sides(ranks, columns) if earlier is None else passes.core_shape(shape, earlier))
        bases: list[np.ndarray | None] = [None] * len(shape)
        for mode, spectrum in spectra.items():
            if self.ranks and len(shape) > 2 and spectrum.only_noise_after(ranks[mode]):
                kept[mode] = ranks[mode]
            if kept[mode] < shape[mode]:
                bases[mode] = completed(np.ascontiguousarray(spectrum.vectors[:, : kept[mode]]), kept[mode])
        missed = sum(spectra[j].missed(kept[j]) for j in self.modes if bases[j] is not None)
        aim = self.tol**2 or max(spectra[j].tail(ranks[j]) for j in self.modes) / self.energy
        return _Forecast(bases, missed / self.energy, aim)

    def _sides(self, ranks: Shape, columns: int) -> Shape:
        """The shape of the core that the projection gathers."""
        shape = self.array.shape
        if len(shape) > 2:
            return sizes.core_sides(shape, ranks, columns)
        kept = ranks[self.modes[0]] if self.exact else columns
        return tuple(min(n, kept) if mode in self.modes else n for mode, n in enumerate(shape))

    def _require_room(self, ranks: Shape | None, columns: int) -> None:
        """Refuse before a sketch whose result, or whose projection, this process could not hold."""
        cells = 3 * sum(self.array.shape[mode] for mode in self.modes) * columns
        self._require_cells(max(cells, 4 * math.prod(self._sides(ranks, columns)) if ranks else 0))

    def _require_cells(self, cells: int) -> None:
        goal = f"of rank {self.ranks}" if self.ranks else f"within tol={self.tol:g}"
        what = f"a model of {self.array.title} {goal}"
        size = np.result_type(self.dtype, np.float64).itemsize
        memory.require(size * cells, what, "lower the rank" if self.ranks else "raise tol")

    def _project(self, forecast: _Forecast) -> tuple[Projection, Bases, float, bool]:
        """The last projection, its bases, the squared norm outside them, and whether that is a guess."""
        bases, probe = forecast.bases, None
        if forecast.missed < _SUSPECT and not self.exact and any(basis is not None for basis in bases):
            probe = KroneckerSketch(self.array.shape, sizes.probe_sides(self.array.shape), self.seed, "probe")
        found = self._project_once(bases, probe)
        gain, last = None, self.done + _MOST_ALTERNATIONS
        while self.array.ndim == 2:
            # Subspace iteration: each side's projection is the other side's next sketch.
            side = self.modes[0] if bases[self.modes[0]] is None else 1 - self.modes[0]
            squared_error, rate = self._matrix_error(found)
            worthwhile = (found.outside if gain is None else gain * rate) > _WORTH_A_PASS * squared_error
            if not self._wanted(forecast, worthwhile and not self.exact and self.done < last, 0):
                break
            basis = left_singular(unfold(found.core, side))[0]
            bases = [basis if mode == side else None for mode in range(2)]
            del found
            found = self._project_once(bases, probe)
            gain = squared_error - self._matrix_error(found)[0]
        if all(basis is None for basis in bases):
            return found, bases, 0.0, False
        if self.exact:
            return found, bases, forecast.missed * self.energy, False
        if found.outside >= _RESOLVED * found.energy:
            return found, bases, found.outside, False
        if probe is None or found.probe is None:
            return found, bases, _RESOLVED * found.energy, True
        return found, bases, squared_norm(found.probe - probe.of_model(found.core, bases)), True

    def _matrix_error(self, found: Projection) -> tuple[float, float]:
        """The squared error at the wanted rank, and the factor by which one more pass shrinks its excess."""
        squares = np.linalg.eigvalsh(mode_gram(found.core, int(np.argmin(found.core.shape))))[::-1].clip(0)
        errors = found.outside + tail_sums(squares)
        rank = min(self.ranks) if self.ranks else np.sum(errors > self.tol**2 * found.energy)
        rank = int(np.clip(rank, 1, len(squares)))
        return errors[rank], squares[-1] / squares[rank - 1] if squares[rank - 1] else 0.0

    def _project_once(self, bases: Bases, probe: KroneckerSketch | None) -> Projection:
        array = self.array
        self._require_cells(4 * math.prod(passes.core_shape(array.shape, bases)))
        footprint = passes.projection_footprint(array, self.block, bases)
        self.done += 1
        return passes.project(
            self.parts,
            array.shape,
            bases,
            scale=self.scale,
            probe=probe,
            title=array.title,
            footprint=footprint,
        )

    def _final(self, model: Model, bases: Bases, error: float, outside: float) -> bool:
        """Whether wider bases are needless: they could not help, or the tolerance is met with room."""
        if all(basis is None for basis in bases) or outside <= self.floor:
            return True
        if error > self.tol:
            return False
        pairs = zip(model.core.shape, bases, strict=True)
        spare = all(basis is None or rank <= 0.8 * basis.shape[1] for rank, basis in pairs)
        return spare or self.exact or outside <= 0.25 * self.tol**2

    def _measure(self, model: Model) -> float:
        footprint = passes.projection_footprint(self.array, self.block, model.factors)
        self.done += 1
        return passes.squared_residual(
            self.parts, model.core, model.factors, scale=self.scale, footprint=footprint
        )

    def _out_of_reach(self, error: float, model: Model) -> InputError:
        way_out = 'pass passes="auto", or a larger tol' if self.allowed else "pass a larger tol"
        return InputError(
            f"{self.done} passes over {self.array.title} reached an error of {error:.3g} at rank "
            f"{model.core.shape}, not tol={self.tol:g}; {way_out}"
        )
