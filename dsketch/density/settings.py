"""An estimator's options, checked against the table's columns."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dsketch.density.bases import BASES
from dsketch.density.transform import TRANSFORMS
from dsketch.engine.arguments import choice, fraction, whole_number
from dsketch.errors import InputError, InputTypeError

CORES = ("tucker", "train")
LARGEST_SIZE = 256
_LARGEST_TRAIN_RANK = 64


@dataclass(frozen=True, eq=False)
class Settings:
    """Checked options. `sizes` and `ranks` have an entry for each column, and None is left to the data."""

    basis: str
    transform: str
    domain: np.ndarray | None  # 2 x columns: the lows, then the highs
    sizes: tuple[int | None, ...]
    ranks: tuple[int | None, ...]
    core: str
    train_rank: int | None
    floor: float | None

    @classmethod
    def of(
        cls, options: Mapping[str, Any], names: Sequence[str], transforms: Sequence[str] = TRANSFORMS
    ) -> "Settings":
        transform = choice("transformation", options["transformation"], ("auto", *transforms))
        domain = _domain(options["domain"], names)
        if domain is not None and transform not in ("auto", "linear"):
            raise InputError(
                f'a domain is mapped linearly; leave out domain=, or transformation="{transform}"'
            )
        sizes = _each("basis_size", options["basis_size"], names)
        ranks = _each("rank", options["rank"], names)
        for name, size, rank in zip(names, sizes, ranks, strict=True):
            if size and rank and rank > size:
                raise InputError(
                    f'rank {rank} is larger than the basis of column "{name}" ({size}); lower it'
                )
        most, floor = options["train_rank"], options.get("floor")
        return cls(
            choice("basis", options["basis"], BASES),
            transform if domain is None else "linear",
            domain,
            sizes,
            ranks,
            choice("core", options["core"], ("auto", *CORES)),
            None if most is None else whole_number("train_rank", most, maximum=_LARGEST_TRAIN_RANK),
            None if floor is None else fraction("floor", floor),
        )

    def narrowed(self, columns: np.ndarray) -> "Settings":
        """The settings of only some columns, in the given order."""
        domain = None if self.domain is None else self.domain[:, columns]
        sizes, ranks = (tuple(each[j] for j in columns) for each in (self.sizes, self.ranks))
        return Settings(
            self.basis, self.transform, domain, sizes, ranks, self.core, self.train_rank, self.floor
        )


def _each(option: str, value: Any, names: Sequence[str]) -> tuple[int | None, ...]:
    if isinstance(value, str) or not isinstance(value, Sequence | np.ndarray):
        value = [value] * len(names)
    if len(value) != len(names):
        raise InputError(
            f"{option} has {len(value)} entries for {len(names)} column(s); pass one, or one for each"
        )
    return tuple(None if each is None else whole_number(option, each, maximum=LARGEST_SIZE) for each in value)


def _domain(value: Any, names: Sequence[str]) -> np.ndarray | None:
    if value is None:
        return None
    wanted = f"domain must be one pair (low, high), or one for each of the {len(names)} column(s)"
    try:
        pairs = np.array(value, dtype=object)
    except ValueError:
        raise InputTypeError(f"{wanted}, not {value!r}") from None
    if not all(isinstance(bound, numbers.Real) for bound in pairs.flat):
        raise InputTypeError(f"{wanted}, not {value!r}")
    if pairs.shape not in ((2,), (len(names), 2)):
        raise InputError(f"{wanted}, not of shape {pairs.shape}")
    bounds = np.broadcast_to(pairs.astype(np.float64), (len(names), 2))
    for name, (low, high) in zip(names, bounds, strict=True):
        if not -np.inf < low < high < np.inf:
            raise InputError(
                f'the domain of column "{name}" is ({low}, {high}); it must be finite, with low < high'
            )
    return bounds.T.copy()
