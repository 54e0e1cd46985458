"""An adversary who knows a median sketch's operators, and searches for the model that it measures worst."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.optimize
import scipy.sparse

from dsketch.embed import MedianSketch

STARTS = ("random", "spiky", "aligned")

Pullback = Callable[[np.ndarray], np.ndarray]
# parameters -> an array, and the map from a gradient in that array to one in the parameters
Family = Callable[[np.ndarray], tuple[np.ndarray, Pullback]]


def push(ratios: Family, start: np.ndarray, sign: int, steps: int) -> np.ndarray:
    """Parameters that drive a majority of the members' ratios |S x|^2 / |x|^2 up (+1) or down (-1)."""

    def loss(parameters: np.ndarray, sharpness: float) -> tuple[float, np.ndarray]:
        values, pull_back = ratios(parameters)
        # A soft minimum over the majority that is furthest along: in the limit, the median itself.
        chosen = np.argsort(sign * values)[len(values) // 2 :]
        lags = -sharpness * sign * np.log(values[chosen] + 1e-30)
        shares = np.exp(lags - lags.max())
        weights = np.zeros(len(values))
        weights[chosen] = -sign * shares / shares.sum() / (values[chosen] + 1e-30)
        return (lags.max() + math.log(shares.sum())) / sharpness, pull_back(weights)

    for sharpness in (10, 200):
        options = {"maxfun": steps // 2, "ftol": 1e-7, "gtol": 0}
        start = scipy.optimize.minimize(loss, start, (sharpness,), "L-BFGS-B", True, options=options).x
    return start


def expand(factors: list[np.ndarray]) -> np.ndarray:
    """The dense tensor of CP factors."""
    return (_khatri_rao(factors[:-1]) @ factors[-1].T).reshape([len(factor) for factor in factors])


def _khatri_rao(factors: list[np.ndarray]) -> np.ndarray:
    rows = factors[0]
    for factor in factors[1:]:
        rows = (rows[:, None] * factor).reshape(-1, factor.shape[1])
    return rows


def _gradient(tensor: np.ndarray, factors: list[np.ndarray], mode: int) -> np.ndarray:
    unfolded = np.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1)
    return unfolded @ _khatri_rao(factors[:mode] + factors[mode + 1 :])


@dataclass
class Adversary:
    """Holds each member's matrix if it is sparse, and else its Gram matrix, which suits small shapes only."""

    sketch: MedianSketch
    rng: np.random.Generator

    def __post_init__(self) -> None:
        self.operators = self.sketch.operators
        if scipy.sparse.issparse(self.operators[0].to_matrix()):
            self.stacked = scipy.sparse.vstack([member.to_matrix().tocsr() for member in self.operators])
        else:
            matrices = (member.to_matrix().astype(np.float32) for member in self.operators)
            self.stacked, self.grams = None, np.stack([matrix.T @ matrix for matrix in matrices])

    def squares(self, x: np.ndarray) -> tuple[np.ndarray, Pullback]:
        """Each member's |S x|^2, and the map from weights to the weighted sum of S'S x."""
        if self.stacked is None:
            images = (self.grams.reshape(-1, x.size) @ x.astype(np.float32)).reshape(-1, x.size)
            return images @ x, lambda weights: weights @ images
        rows = (self.stacked @ x).reshape(self.sketch.committee, -1)
        return np.vecdot(rows, rows), lambda weights: self.stacked.T @ (weights[:, None] * rows).ravel()

    def worst(self, family: Family, start: np.ndarray, sign: int, steps: int) -> np.ndarray:
        """Parameters of a tensor in `family` whose norm the sketch overstates (+1) or understates (-1)."""

        def ratios(parameters: np.ndarray) -> tuple[np.ndarray, Pullback]:
            tensor, pull_back = family(parameters)
            length = np.linalg.norm(tensor)
            unit = tensor.ravel() / length
            squares, combine = self.squares(unit)

            def slope(weights: np.ndarray) -> np.ndarray:
                return pull_back(
                    2 * (combine(weights) - (weights @ squares) * unit).reshape(tensor.shape) / length
                )

            return squares, slope

        return push(ratios, start, sign, steps)

    def cp_model(
        self, x: np.ndarray, rank: int, sign: int, start: str, steps: int
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """A CP model whose distance from x the sketch overstates (+1) or understates (-1)."""
        norm, cuts = np.linalg.norm(x), np.cumsum(x.shape[:-1])

        def unpack(parameters: np.ndarray) -> list[np.ndarray]:
            return np.split(parameters[1:].reshape(-1, rank), cuts)

        def family(parameters: np.ndarray) -> tuple[np.ndarray, Pullback]:
            factors = unpack(parameters)

            def pull_back(slope: np.ndarray) -> np.ndarray:
                parts = [-_gradient(slope, factors, mode).ravel() for mode in range(x.ndim)]
                return np.concatenate([[np.vdot(slope, x) / norm], *parts])

            return parameters[0] * x / norm - expand(factors), pull_back  # the model's scale is free

        factors = [factor / np.linalg.norm(factor, axis=0) for factor in self._start(start, rank)]
        found = self.worst(family, np.concatenate([[0.1], np.vstack(factors).ravel()]), sign, steps)
        return np.full(rank, norm / found[0]), unpack(found)

    def _start(self, start: str, rank: int) -> list[np.ndarray]:
        shape, size = self.sketch.shape, self.sketch.size
        factors = [self.rng.normal(size=(n, rank)) for n in shape]
        if start != "aligned":
            return [factor**7 for factor in factors] if start == "spiky" else factors
        # Line up with one row in each member of a majority. The convolved kinds' rank-one rows are waves.
        convolved = self.sketch.kind in ("tensorsketch", "tree")
        row = np.cos(2 * np.pi * np.arange(size) / size) if convolved else np.eye(1, size)[0]
        total = [np.zeros((n, rank)) for n in shape]
        for number, member in enumerate(self.operators[: self.sketch.committee // 2 + 1]):
            tensor, vectors = (member.T @ row).reshape(shape), [factor[:, :1] for factor in factors]
            for mode in [*range(len(shape))] * 3:
                vector = _gradient(tensor, vectors, mode)
                vectors[mode] = vector / (np.linalg.norm(vector) or 1)
            for factor, vector in zip(total, vectors, strict=True):
                factor[:, number % rank] += vector[:, 0]
        return [aligned + 1e-3 * noise for aligned, noise in zip(total, factors, strict=True)]


def distortion(sketch: MedianSketch, x: np.ndarray, model: tuple[np.ndarray, list[np.ndarray]]) -> float:
    """The relative error of the sketch's distance, against the dense difference."""
    weights, factors = model
    return abs(sketch.distance(model) / np.linalg.norm(x - expand([factors[0] * weights, *factors[1:]])) - 1)
