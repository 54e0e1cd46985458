"""The experiment behind the calibrated sizes: the worst distortion that an adversary finds at eps = 0.1.

Usage: python benchmarks/embed_calibration.py [kinds] [shapes] [large] [sets]
"""

import sys
import warnings
from collections.abc import Sequence

import numpy as np
from embed_adversary import STARTS, Adversary, Family, Pullback, distortion
from harness import show

from dsketch.embed import MedianSketch, PointSet, median_sketch, sketch_size
from dsketch.engine.grid import Shape
from dsketch.engine.multilinear import expand, unfold

EPS, STEPS = 0.1, 200
HASHED = ("countsketch", "osnap", "tensorsketch", "tree")
DENSE = ("gaussian", "rademacher", "fjlt", "khatri_rao", "kronecker_fjlt")


def cp_cases(title: str, cases: Sequence[tuple[str, Shape, int]], starts: Sequence[str] = STARTS) -> None:
    rows = []
    for kind, shape, rank in cases:
        rng = np.random.default_rng(0)
        x = rng.normal(size=shape)
        sketch = median_sketch(x, eps=EPS, rank=rank, kind=kind)
        adversary = Adversary(sketch, rng)
        worst = [
            max(distortion(sketch, x, adversary.cp_model(x, rank, sign, start, STEPS)) for start in starts)
            for sign in (1, -1)
        ]
        rows.append((kind, shape, rank, sketch.size, sketch.committee, *worst))
    show(title, ("kind", "shape", "CP rank", "size", "committee", "overstated by", "understated by"), rows)


def kinds() -> None:
    cases = [(kind, shape, 1) for kind in DENSE for shape in [(18, 18), (7, 7, 7)]]
    cp_cases(
        "Every kind", cases + [(kind, shape, 1) for kind in HASHED for shape in [(60, 60), (16, 16, 16)]]
    )


def shapes() -> None:
    cases = [((100, 100), 4), ((24,) * 3, 8), ((400, 6, 6), 1), ((12,) * 4, 2), ((4,) * 7, 2)]
    cp_cases("Shapes and ranks", [("tree", shape, rank) for shape, rank in cases])


def large() -> None:
    cp_cases("Long modes", [("tree", (400, 400), 1), ("tree", (72,) * 3, 1)], ["aligned"])


def spanned(basis: np.ndarray) -> Family:
    return lambda weights: (basis @ weights, lambda slope: basis.T @ slope)


def squared(first: np.ndarray, second: np.ndarray) -> Family:
    """A quadratic map: the product, cell by cell, of two linear ones."""

    def family(weights: np.ndarray) -> tuple[np.ndarray, Pullback]:
        a, b = first @ weights, second @ weights
        return a * b, lambda slope: first.T @ (slope * b) + second.T @ (slope * a)

    return family


def tucker_tensors(length: int, rank: int) -> Family:
    def family(parameters: np.ndarray) -> tuple[np.ndarray, Pullback]:
        core, factors = (
            parameters[: rank**3].reshape((rank,) * 3),
            parameters[rank**3 :].reshape(3, length, rank),
        )

        def pull_back(slope: np.ndarray) -> np.ndarray:
            parts = [expand(slope, [factor.T for factor in factors])]
            for mode in range(3):
                rest = expand(slope, [None if j == mode else factor.T for j, factor in enumerate(factors)])
                parts.append(unfold(rest, mode) @ unfold(core, mode).T)
            return np.concatenate([part.ravel() for part in parts])

        return expand(core, list(factors)), pull_back

    return family


def sets() -> None:
    rng, shape, cells = np.random.default_rng(0), (16,) * 3, 16**3
    cases = [
        (PointSet.subspace(100), "dense", spanned(rng.normal(size=(cells, 100))), 100),
        (
            PointSet.subspace(100),
            "of single cells",
            spanned(np.eye(cells)[:, rng.permutation(cells)[:100]]),
            100,
        ),
        (PointSet.polynomial_image(30, 2), "dense", squared(*rng.normal(size=(2, cells, 30))), 30),
        (PointSet.tucker(shape, 3), "", tucker_tensors(16, 3), 27 + 3 * 16 * 3),
    ]
    rows = []
    for points, note, family, count in cases:
        for kind in ("countsketch", "tree"):
            size = sketch_size(points, eps=EPS, kind=kind, shape=shape)
            sketch = MedianSketch(shape, size=size.size, committee=size.committee, kind=kind)
            adversary, worst = Adversary(sketch, rng), 0.0
            for sign, power in [(1, 1), (1, 3), (-1, 1), (-1, 3)]:
                x = family(adversary.worst(family, rng.normal(size=count) ** power, sign, STEPS))[0]
                worst = max(worst, abs(sketch.distance(x.reshape(shape)) / np.linalg.norm(x) - 1))
            rows.append((points.name, note, kind, size.size, size.committee, worst))
    show("Other sets", ("set", "", "kind", "size", "committee", "worst distortion"), rows)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "eps=")  # the tensors are small, so that the adversary can be thorough
    sections = {section.__name__: section for section in (kinds, shapes, large, sets)}
    for name in sys.argv[1:] or sections:
        sections[name]()
