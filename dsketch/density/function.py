"""The general form: a function from noisy values at sampled points."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from dsketch.density import chain, fitting, recovery, storage
from dsketch.density.bases import BASES
from dsketch.density.fitting import Fit
from dsketch.density.inputs import open_source
from dsketch.density.moments import Means, Moments, Projector, Sketcher
from dsketch.density.protocol import Estimator
from dsketch.density.queries import Columns, at_points
from dsketch.density.recovery import Train, evaluate_raw
from dsketch.density.rows import Pilot, Rows
from dsketch.density.settings import Settings
from dsketch.density.transform import Transform
from dsketch.engine import archive, blas
from dsketch.engine.arguments import choice, real_number
from dsketch.engine.paths import PathLike, StorageOptions
from dsketch.errors import InputError
from dsketch.sources.tables import TableNotes

_KIND, _VERSION = "function", 1
_USUAL_CELLS = 1024
_MOST_CELLS = 4096
_DESIGN_FLOOR = 0.05  # bounds the weights 1 / density
_RIDGES = 10.0 ** np.arange(-9, 1)

Prepare = Callable[[Rows], Rows]
Summer = Callable[[Sketcher | Projector, Prepare], Moments]


@dataclass(frozen=True, eq=False)
class _Uniformly:
    """Centres the values, and weighs rows by one over the density of the points, if that is given.

    Means over rows are then integrals over the cube, which is what the method needs of its input.
    """

    centre: float
    change: Transform
    design: chain.Marginal | None = None

    def __call__(self, rows: Rows) -> Rows:
        assert rows.signal is not None
        weight = rows.weight
        if self.design is not None and len(rows):
            logs = [self.design.log_density(self.change.forward(b.values)[0]) for b in rows.batches(2**15)]
            weight = weight * np.exp(-np.concatenate(logs))
        return replace(rows, weight=weight, signal=rows.signal - self.centre)


@dataclass(frozen=True, eq=False)
class _Trial:
    fit: Fit
    prepare: _Uniformly
    dense: bool = False

    def train(self, fit: Fit, total: Summer) -> tuple[Fit, Train]:
        """The sketch's own train, or else a least-squares core on its factors, which takes a pass."""
        if not self.dense:
            return fit, fit.train()
        plan = Projector(
            fit.plan.transform, fit.plan.basis, tuple(map(_with_constant, fit.factors)), gram=True
        )
        if math.prod(plan.shapes[0]) > (_MOST_CELLS if fit.settings.core == "tucker" else _USUAL_CELLS):
            if fit.settings.core == "tucker":
                raise InputError(
                    f'a core of {plan.shapes[0]} is too large to solve for; lower rank, or pass core="train"'
                )
            return fit, fit.train()
        moments = total(plan, replace(self.prepare, design=None))
        core = _least_squares(moments.means(1), moments.means(0))
        whole = Means(core, core, core, 0.0)
        train = recovery.tucker_train(plan.basis, whole, plan.factors, fit.settings.train_rank)
        return replace(fit, plan=plan, moments=moments), train


def _with_constant(factor: np.ndarray) -> np.ndarray:
    """Centring adds a constant to the function, whether or not the sketch shows it."""
    return np.linalg.qr(np.hstack([np.eye(len(factor), 1), factor]))[0]


def _least_squares(gram: Means, values: Means) -> np.ndarray:
    """The core, with the ridge that gives the held-out rows the least squared error."""
    scales, axes = np.linalg.eigh(gram.train)
    tried = axes @ ((axes.T @ values.train.ravel())[:, None] / (np.maximum(scales, 0)[:, None] + _RIDGES))
    errors = (tried * (gram.held @ tried)).sum(axis=0) - 2 * values.held.ravel() @ tried
    ridged = gram.pooled + _RIDGES[errors.argmin()] * np.eye(len(axes))
    return np.linalg.solve(ridged, values.pooled.ravel()).reshape(values.pooled.shape)


def _fit_function(pilot: Pilot, settings: Settings, total: Summer) -> tuple[Fit, Train, float]:
    rows, held = pilot.rows.split()
    centre = float(pilot.rows.mass.sum() / pilot.rows.weight.sum())
    free = replace(settings, sizes=(None,) * len(pilot.low), ranks=(None,) * len(pilot.low), train_rank=None)
    tucker = settings.core == "auto" and len(pilot.low) <= fitting.TUCKER_COLUMNS
    trials = []
    for change in fitting.transforms(
        pilot, settings, whiten=False
    ):  # whitening would raise the function's rank
        points = fitting.sketch_rows(change, free, replace(pilot.rows, signal=None))
        design = chain.build(points.train(), _DESIGN_FLOOR).marginal(range(len(pilot.low)))
        prepare = _Uniformly(centre, change, design)
        fit = fitting.sketch_rows(change, settings, prepare(rows))
        trials += [
            _Trial(fit, prepare, dense)
            for dense in ((True, False) if tucker else (settings.core == "tucker",))
        ]

    def error(trial: _Trial) -> float:
        train = trial.train(trial.fit, lambda plan, prepare: plan(prepare(rows)))[1]
        estimate = centre + evaluate_raw(train, trial.prepare.change, False, held.values)
        return float((estimate - held.signal) ** 2 @ held.shares)

    best = min(trials, key=error) if len(trials) > 1 else trials[0]
    assert isinstance(best.fit.plan, Sketcher)
    plan = fitting.enlarged(best.fit.plan, best.fit)
    return *best.train(replace(best.fit, plan=plan, moments=total(plan, best.prepare)), total), centre


class FunctionEstimator(Estimator):
    """A function of low rank from noisy values at sampled points, by variance-reduced sketching.

    It is a scikit-learn regressor. The parameters and attributes are those of `DensityEstimator`, without
    `floor` and the transform "whiten". Beyond the range of the points, the function keeps its last value.
    """

    _estimator_kind = "regressor"

    def __init__(
        self,
        *,
        basis: str = "legendre",
        transformation: str = "auto",
        domain: Any = None,
        basis_size: int | Sequence[int | None] | None = None,
        rank: int | Sequence[int | None] | None = None,
        core: str = "auto",
        train_rank: int | None = None,
        columns: Sequence[str | int] | None = None,
        seed: int = 0,
    ) -> None:
        self.basis, self.transformation, self.domain = basis, transformation, domain
        self.basis_size, self.rank, self.core, self.train_rank = basis_size, rank, core, train_rank
        self.columns, self.seed = columns, seed

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **reading: Any) -> Self:
        """Fit in two or three passes. `y` and `sample_weight` are a number a row, or a column's name."""
        source = open_source(
            X, self.columns, target=_given(y), weight=sample_weight, seed=self.seed, **reading
        )
        settings = Settings.of(self.get_params(), source.columns.names, ("linear", "quantile"))
        source, pilot, kept, notes = source.within(settings.domain).survey()
        notes.warn()
        with blas.single_threaded():
            fit, train, centre = _fit_function(
                pilot, settings.narrowed(kept), lambda *a: source.moments(*a)[0]
            )
        chosen = (fit.core, *fit.shape(train))
        return self._adopt(train, fit.plan.transform, centre, chosen, source.columns, pilot.count, notes)

    def _adopt(
        self,
        train: Train,
        change: Transform,
        centre: float,
        chosen: Sequence[Any],
        columns: Columns,
        count: int,
        notes: TableNotes,
    ) -> Self:
        self._train, self._change, self._centre = train, change, centre
        self.transformation_, self.core_ = change.name, chosen[0]
        self.basis_sizes_, self.ranks_, self.train_ranks_ = map(tuple, chosen[1:])
        self._record(columns, count, notes)
        return self

    def _centred(self) -> Callable[[np.ndarray], np.ndarray]:
        self._require_fit()
        return partial(evaluate_raw, self._train, self._change, False)

    def predict(self, X: Any, **reading: Any) -> np.ndarray:
        """The function at each row; NaN for a row with a blank or an infinity."""
        return at_points(self._centred(), X, self._columns, infinite=np.nan, **reading) + self._centre

    def score(self, X: Any, y: Any, sample_weight: Any = None, **reading: Any) -> float:
        """R^2, the share of the variance of `y` that the function explains, in one pass."""
        sums = partial(_error_sums, self._centred(), self._centre)
        source = open_source(X, self._columns, target=_given(y), weight=sample_weight, **reading)
        mean, square, error = source.mean(sums)
        variance = square - mean**2
        return float(1 - error / variance) if variance > 0 else float(error == 0)

    def save(
        self, path: PathLike, *, overwrite: bool = False, storage_options: StorageOptions = None
    ) -> None:
        """Write the function to one file."""
        self._require_fit()
        meta, arrays = storage.pack_transform(self._change)
        meta |= storage.pack_options(self.get_params(), self._columns)
        meta |= {"basis": self._train.basis, "centre": self._centre, "rows": self.n_samples_}
        meta["chosen"] = [self.core_, self.basis_sizes_, self.ranks_, self.train_ranks_]
        arrays |= storage.listed("core", self._train.cores)
        archive.save(
            path, _KIND, _VERSION, meta, arrays, overwrite=overwrite, storage_options=storage_options
        )

    @classmethod
    def load(cls, path: PathLike, *, storage_options: StorageOptions = None) -> Self:
        """Read what `save` wrote."""
        with archive.load(path, _KIND, _VERSION, storage_options=storage_options) as saved:
            meta = saved.meta
            change = storage.unpack_transform(meta, saved.arrays)
            count = len(change.order)
            train = Train(
                choice("basis", meta["basis"], BASES), storage.unlisted("core", saved.arrays, count)
            )
            train(np.zeros((count, 1)))  # fails on misshapen cores
            columns, centre = storage.unpack_columns(meta, count), real_number("centre", meta["centre"])
            notes = TableNotes(rows=meta["rows"])
            return cls(**meta["options"])._adopt(
                train, change, centre, meta["chosen"], columns, meta["rows"], notes
            )


def _given(y: Any) -> Any:
    if y is None:
        raise InputError(
            "a FunctionEstimator requires y to be passed: a number for each row, or a column's name"
        )
    return y


def _error_sums(function: Callable[[np.ndarray], np.ndarray], centre: float, rows: Rows) -> np.ndarray:
    assert rows.signal is not None
    y = rows.signal - centre
    return np.array([y, y**2, (y - function(rows.values)) ** 2]) @ rows.weight
