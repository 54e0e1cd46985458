"""How large sketches are, and what a range sketch says about the passes still worth making.

Sizes depend on the shape and the ranks alone, never on chunks or memory, so neither changes a result.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dsketch.engine.grid import Shape
from dsketch.tensor.dense import left_singular, tail_sums

_CORE_CELLS = 2**22


def leading_rank(shape: Shape, ranks: Sequence[int]) -> int:
    """The largest rank among the modes that are truncated."""
    return max((r for r, n in zip(ranks, shape, strict=True) if r < n), default=1)


def range_columns(rank: int) -> int:
    """The width of a range sketch. A few dozen columns cost little beside reading the data."""
    return rank + max(rank, 32)


def core_sides(shape: Shape, ranks: Sequence[int], columns: int) -> Shape:
    """How many basis vectors each mode keeps for the projection."""
    widest = [min(n, max(r, columns)) for r, n in zip(ranks, shape, strict=True)]
    return _shrunk(widest, ranks, max(_CORE_CELLS, 4 * math.prod(ranks)))


def one_pass_sizes(shape: Shape, ranks: Sequence[int]) -> tuple[int, Shape]:
    """The columns of the range sketches and the sides of the core sketch."""
    least = [min(n, 2 * r + 1) for r, n in zip(ranks, shape, strict=True)]
    widest = [min(n, 5 * r + 12) for r, n in zip(ranks, shape, strict=True)]
    sides = _shrunk(widest, least, max(_CORE_CELLS, 48 * math.prod(ranks) if len(shape) < 5 else 0))
    sketched = [r for r, side, n in zip(ranks, sides, shape, strict=True) if side < n]
    return 3 * max(sketched, default=0) + 10, sides


def probe_sides(shape: Shape) -> Shape:
    """The sides of a Kronecker sketch that estimates a norm to within a few percent."""
    cells = 2**15 if len(shape) <= 3 else 2**17
    return _shrunk([min(n, 96) for n in shape], [1] * len(shape), cells)


def one_pass_capacity(shape: Shape) -> Shape:
    """The ranks that one pass prepares for when it is given only a tolerance."""
    order = max(2, sum(n > 1 for n in shape))
    rank = min(50, int(_CORE_CELLS ** (1 / order) / 4))
    return tuple(min(n, max(rank, 2)) for n in shape)


def _shrunk(sides: Sequence[int], least: Sequence[int], cells: int) -> Shape:
    """`sides`, cut towards `least` until their product is at most `cells`; the most spare side first."""
    sides = list(sides)
    while math.prod(sides) > cells and (spare := [j for j, side in enumerate(sides) if side > least[j]]):
        sides[max(spare, key=lambda j: sides[j] / (least[j] + 2))] -= 1
    return tuple(sides)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The SVD of one mode's range sketch, which stands in for that of the unfolding.

    Attributes
    ----------
    squares : the squared singular values, scaled to sum to about the data's squared norm.
    exact : whether these are the unfolding's own.
    """

    vectors: np.ndarray
    squares: np.ndarray
    exact: bool = False

    @classmethod
    def of(cls, sketch: np.ndarray, *, exact: bool = False) -> "Spectrum":
        vectors, values = left_singular(sketch)
        return cls(vectors, values**2 / (1 if exact else sketch.shape[1]), exact)

    @property
    def _spans_mode(self) -> bool:
        return self.exact or len(self.squares) == len(self.vectors)

    def tail(self, rank: int) -> float:
        """About the least squared error of any model with this rank in this mode."""
        return float(self._tails()[min(rank, len(self.squares))])

    def _tails(self) -> np.ndarray:
        tails, count = tail_sums(self.squares), len(self.squares)
        # The first r directions were fitted to the sketch, and took r of its columns' worth of the tail.
        return tails if self._spans_mode else tails * count / np.maximum(count - np.arange(count + 1), 1)

    def rank_for(self, squared_error: float) -> int:
        """About the least rank in this mode that reaches `squared_error`."""
        return max(1, int(np.argmax(self._tails() <= squared_error)))

    def missed(self, kept: int) -> float:
        """About the squared norm of the data outside the first `kept` vectors."""
        dropped = float(self.squares[kept:].sum())
        if self._spans_mode or self.squares[-1] <= 1e-60 * self.squares[0]:
            return dropped
        # The harmonic mean, over the columns, of each one's squared distance from the span of the others.
        return dropped + len(self.squares) ** 2 / float(np.sum(1 / self.squares))

    def only_noise_after(self, rank: int) -> bool:
        """Whether a wide gap follows `rank` values, and then a flat floor that is not worth projecting on."""
        if self._spans_mode or rank >= len(self.squares):
            return False
        return bool(self.squares[rank] < min(self.squares[rank - 1] / 400, 9 * self.squares[-1]))

    def guide(self, rank: int) -> np.ndarray:
        """The vectors, fading after the first `rank`: the next sketch's test vectors are drawn from them."""
        edge = self.squares[min(rank, len(self.squares)) - 1]
        weights = np.minimum(self.squares, edge) / edge if edge > 0 else np.ones_like(self.squares)
        return self.vectors * np.maximum(weights**2, 0.05)
