"""The density estimator that users see."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from dsketch.density import chain, storage
from dsketch.density.distribution import Column, Density
from dsketch.density.fitting import Fit, fit_density
from dsketch.density.inputs import mean_over, open_source
from dsketch.density.joint import Joint
from dsketch.density.moments import Moments
from dsketch.density.protocol import Estimator
from dsketch.density.queries import Columns, at_points
from dsketch.density.recovery import evaluate_raw
from dsketch.density.settings import Settings
from dsketch.engine import archive, blas
from dsketch.engine.display import html_table
from dsketch.engine.paths import PathLike, StorageOptions
from dsketch.errors import InputError, InputTypeError
from dsketch.sources.tables import TableNotes

_KIND, _VERSION = "density", 1


class DensityEstimator(Estimator):
    """A probability density for a table of any length, by variance-reduced sketching.

    Every method that takes rows takes an array, a frame, an xarray object, or a path or URL; and the
    keywords `variable`, `table_options` and `storage_options` for files. What is None or "auto" is chosen
    on held-out rows.

    Parameters
    ----------
    basis : "legendre", or "fourier" for periodic columns.
    transformation : "linear" maps a box to the unit cube, "quantile" maps each column to its quantiles, and
        "whiten" first takes out the correlations.
    domain : `(low, high)`, or such a pair for each column. The density is 0 outside. Without a domain it is
        positive everywhere.
    basis_size : basis functions for each column: one number, or one for each.
    rank : functions learned from them for each column: one number, or one for each.
    core : "tucker" is dense and takes a third pass; "train" is a tensor train.
    train_rank : the most terms that link the columns on two sides of a cut.
    floor : the share of each conditional density that is spread out, so that no point has a density of 0.
    columns : the names or positions to model; by default all that hold numbers.
    seed : chooses the pilot sample and the held-out rows.

    Attributes
    ----------
    columns_ : the modelled columns, in the order of points and samples. Constant ones are left out.
    n_samples_, n_features_in_, feature_names_in_ : the rows used, and the columns as in scikit-learn.
    transformation_, core_, basis_sizes_, ranks_, train_ranks_, floor_ : what was chosen.
    notes_ : the text columns, constant columns and rows with blanks that were left out.
    """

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
        floor: float | None = None,
        columns: Sequence[Column] | None = None,
        seed: int = 0,
    ) -> None:
        self.basis, self.transformation, self.domain = basis, transformation, domain
        self.basis_size, self.rank, self.core, self.train_rank = basis_size, rank, core, train_rank
        self.floor, self.columns, self.seed = floor, columns, seed

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, **reading: Any) -> Self:
        """Fit to the rows of `X` in two or three passes. `y` is ignored.

        `sample_weight` is a number for each row, or the name of the column of `X` that holds them.
        """
        return self._first_fit(X, sample_weight, reading, self.core)

    def _first_fit(self, X: Any, weight: Any, reading: Mapping[str, Any], core: str) -> Self:
        source = open_source(X, self.columns, weight=weight, seed=self.seed, **reading)
        settings = Settings.of(self.get_params() | {"core": core}, source.columns.names)
        source, pilot, kept, notes = source.within(settings.domain).survey()
        notes.warn(stacklevel=4)
        with blas.single_threaded():  # the trials' matrices are too small to gain from threads
            fit = fit_density(pilot, settings.narrowed(kept), lambda plan: source.moments(plan)[0])
        return self._adopt(fit, source.columns, self.seed, notes)

    def _adopt(self, fit: Fit, columns: Columns, seed: int, notes: TableNotes, successor: Any = None) -> Self:
        with blas.single_threaded():
            train = fit.train()
            joint = Joint(fit.plan.transform, chain.build(train, fit.floor, successor=successor))
        self._fit, self._train, self._seed = fit, train, seed
        self._density = Density(joint, columns, tuple(range(len(columns.names))), {}, columns.names)
        self._record(columns, fit.moments.count, notes)
        self.transformation_, self.core_, self.floor_ = fit.plan.transform.name, fit.core, fit.floor
        self.basis_sizes_, self.ranks_, self.train_ranks_ = fit.shape(train)
        return self

    @property
    def _whole(self) -> Density:
        self._require_fit()
        return self._density

    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None, **reading: Any) -> Self:
        """Add the rows of `X` in one pass, with the transformation and the bases fixed.

        On an unfitted model this is `fit`, but `core="auto"` gives a train, whose sizes and ranks can grow.
        """
        if not self.__sklearn_is_fitted__():
            return self._first_fit(X, sample_weight, reading, "train" if self.core == "auto" else self.core)
        moments, notes = self._moments_of(X, sample_weight, reading)
        fit = replace(self._fit, moments=self._fit.moments + moments)
        return self._adopt(fit, self._columns, self._seed, self.notes_ + notes)

    def with_rows(self, X: Any, sample_weight: Any = None, **reading: Any) -> Self:
        """A new model of the rows of `X` alone, on this one's transform and bases, so that the two merge."""
        moments, notes = self._moments_of(X, sample_weight, reading)
        if not moments.count:
            raise InputError("every weight is zero, so there are no rows to fit")
        return self._like(moments, notes)

    def merge(self, other: "DensityEstimator") -> Self:
        """A new model of the rows of both, which must share their bases. `a + b` is the same."""
        if not isinstance(other, DensityEstimator):
            raise InputTypeError(f"a DensityEstimator merges with another, not with {type(other).__name__}")
        if self._whole.columns != other._whole.columns:
            raise InputError(f"cannot merge models of the columns {self.columns_} and {other.columns_}")
        if self._seed != other._seed or not storage.same_plan(self._fit.plan, other._fit.plan):
            raise InputError(
                "cannot merge models with different bases or seeds; make one by other.with_rows(table)"
            )
        return self._like(self._fit.moments + other._fit.moments, self.notes_ + other.notes_)

    __add__ = merge

    def __radd__(self, other: Any) -> Self:
        return (
            copy.copy(self) if isinstance(other, int) and other == 0 else NotImplemented
        )  # `sum` starts from 0

    def _like(self, moments: Moments, notes: TableNotes) -> Self:
        fit = replace(self._fit, moments=moments)
        return type(self)(**self.get_params())._adopt(fit, self._columns, self._seed, notes)

    def _moments_of(self, X: Any, weight: Any, reading: Mapping[str, Any]) -> tuple[Moments, TableNotes]:
        source = open_source(X, self._whole._columns, weight=weight, seed=self._seed, **reading)
        moments, notes = source.within(self._fit.plan.transform.domain).moments(self._fit.plan)
        notes = replace(notes, constants={})
        notes.warn(stacklevel=4)
        return moments, notes

    def pdf(self, X: Any, **reading: Any) -> np.ndarray:
        """The density at each row: never negative, with an integral of 1. NaN for a row with a blank."""
        return self._whole.pdf(X, **reading)

    def score_samples(self, X: Any, **reading: Any) -> np.ndarray:
        """The log density at each row: finite, unless a domain was set. NaN for a row with a blank."""
        return self._whole.score_samples(X, **reading)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None, **reading: Any) -> float:
        """The mean log density of the rows, in one pass. Rows with blanks are skipped and reported."""
        source = open_source(X, self._whole._columns, weight=sample_weight, **reading)
        return mean_over(source, self._density._log_density)

    def raw_pdf(self, X: Any, **reading: Any) -> np.ndarray:
        """The sketch's own estimate at each row, which is negative in places."""
        columns = self._whole._columns
        raw = partial(evaluate_raw, self._train, self._fit.plan.transform, True)
        return at_points(raw, X, columns, infinite=0.0, **reading)

    def sample(self, n: int = 1, *, seed: int = 0) -> np.ndarray:
        """`n` independent rows, with the columns `columns_`. The same `seed` gives the same rows."""
        return self._whole.sample(n, seed=seed)

    def marginal(self, columns: Column | Sequence[Column], *, points: int | None = None) -> Density:
        """The density of some columns. See `Density.marginal`."""
        return self._whole.marginal(columns, points=points)

    def conditional(self, given: Mapping[Any, float]) -> Density:
        """The density of the other columns, given `{name or position: value}`."""
        return self._whole.conditional(given)

    def mean(self) -> np.ndarray:
        """The mean of each column under the density."""
        return self._whole.mean()

    def covariance(self) -> np.ndarray:
        """The covariance matrix of the columns under the density."""
        return self._whole.covariance()

    def moment(self, powers: Sequence[int] | Mapping[Any, int], *, central: bool = False) -> float:
        """The mean of a product of powers of the columns. See `Density.moment`."""
        return self._whole.moment(powers, central=central)

    def plot(self, ax: Any = None) -> Any:
        """A corner plot. See `Density.plot`."""
        return self._whole.plot(ax)

    def save(
        self, path: PathLike, *, overwrite: bool = False, storage_options: StorageOptions = None
    ) -> None:
        """Write the model to one file. Once loaded, it still updates and merges."""
        successor = self._whole._joint.chain.successor
        meta, arrays = storage.pack_fit(self._fit)
        meta |= storage.pack_options(self.get_params(), self._columns) | {"seed": self._seed}
        arrays["successor"] = successor
        archive.save(
            path, _KIND, _VERSION, meta, arrays, overwrite=overwrite, storage_options=storage_options
        )

    @classmethod
    def load(cls, path: PathLike, *, storage_options: StorageOptions = None) -> Self:
        """Read what `save` wrote."""
        with archive.load(path, _KIND, _VERSION, storage_options=storage_options) as saved:
            fit = storage.unpack_fit(saved.meta, saved.arrays)
            columns = storage.unpack_columns(saved.meta, len(fit.plan.transform.order))
            notes = TableNotes(rows=fit.moments.count)
            model = cls(**saved.meta["options"])
            return model._adopt(fit, columns, saved.meta["seed"], notes, saved.arrays["successor"])

    def _repr_html_(self) -> str:
        if not self.__sklearn_is_fitted__():
            return super()._repr_html_()
        title = f"{self.n_samples_:,} rows, {self.transformation_} transformation, {self.core_} core"
        rows = zip(self.columns_, self.basis_sizes_, self.ranks_, strict=True)
        return html_table(rows, ("column", "basis size", "rank"), title)
