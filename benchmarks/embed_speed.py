"""A distance query beside the exact one, and the sparse operator beside SciPy's.

Usage: python benchmarks/embed_speed.py [query] [sparse]
"""

import math
import sys
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from embed_adversary import expand
from harness import show, timed

from dsketch.embed import SketchOperator, median_sketch

LENGTH, RANK, MODELS = 512, 10, 200


def by_residual(x: np.ndarray, factors: list[np.ndarray]) -> float:
    """The exact distance, one slice at a time so that the model's cells stay in the cache."""
    first, second, third = (factor.astype(x.dtype) for factor in factors)
    total, residual = 0.0, np.empty_like(x[0])
    for cells, row in zip(x, first, strict=True):
        np.matmul(second * row, third.T, out=residual)
        residual -= cells
        total += float(np.vdot(residual, residual))
    return math.sqrt(total)


def by_inner_product(x: np.ndarray, squared_norm: float, factors: list[np.ndarray]) -> float:
    """|x|^2 - 2 <x, model> + |model|^2, with |x|^2 known. It loses small distances to cancellation."""
    first, second, third = factors
    contracted = (first.T.astype(x.dtype) @ x.reshape(len(x), -1)).reshape(RANK, *x.shape[1:])
    inner = np.vdot((contracted @ third.T.astype(x.dtype)[:, :, None])[..., 0], second.T)
    return math.sqrt(
        squared_norm - 2 * inner + np.prod([factor.T @ factor for factor in factors], axis=0).sum()
    )


def query() -> None:
    rng = np.random.default_rng(0)
    planted = [rng.normal(size=(LENGTH, RANK)) for _ in range(3)]
    x = expand(planted)
    models = [
        [f + 10 ** rng.uniform(-3, 0) * rng.normal(size=f.shape) for f in planted] for _ in range(MODELS)
    ]

    def inner(first: list[np.ndarray], second: list[np.ndarray]) -> float:
        return np.prod([a.T @ b for a, b in zip(first, second, strict=True)], axis=0).sum()

    energy = inner(planted, planted)
    truth = np.sqrt([energy - 2 * inner(planted, model) + inner(model, model) for model in models])
    exact = {
        "residual": timed(partial(by_residual, x, models[0]), 3),
        "inner product": timed(partial(by_inner_product, x, energy, models[0]), 3),
    }
    show(
        f"Exact distance from a {LENGTH}^3 float64 tensor in memory to a model of CP rank {RANK}",
        ("method", "ms", "distance / true"),
        [(name, 1e3 * run.seconds, run.value / truth[0]) for name, run in exact.items()],
    )
    settings: list[dict[str, Any]] = [
        {"eps": 0.1, "delta": 0.05},
        {"size": 1024, "committee": 1},
        {"size": 512, "committee": 3},
        {},
        {"size": 256, "committee": 15, "kind": "khatri_rao"},
        {"eps": 0.1, "delta": 0.05, "rank": RANK},
    ]
    pairs, rows = [(None, model) for model in models], []
    for options in settings:
        uniform = "rank" in options  # its pass takes minutes; the factors give the same sketch
        made = timed(partial(median_sketch, (None, planted) if uniform else x, **options))
        sketch, count = made.value, 1 if uniform else MODELS
        errors = np.abs(sketch.distance(pairs[:count]) / truth[:count] - 1)
        seconds = float(np.median([timed(partial(sketch.distance, pair)).seconds for pair in pairs[:count]]))
        facts = (sketch.size, sketch.committee, "-" if uniform else made.seconds, 1e3 * seconds, errors.max())
        speedups = (run.seconds / seconds for run in exact.values())
        rows.append((", ".join(f"{k}={v}" for k, v in options.items()) or "default", *facts, *speedups))
    header = (
        "arguments",
        "size",
        "committee",
        "pass s",
        "query ms",
        "worst error",
        *(f"x {n}" for n in exact),
    )
    show(f"Sketched distances, one call for each of {MODELS} models", header, rows)


def sparse() -> None:
    rng, size = np.random.default_rng(0), 2000
    dense = rng.normal(size=(500_000, 100))
    tall = scipy.sparse.random_array((10**6, 500), density=0.01, rng=rng, format="csr")
    wide = scipy.sparse.random_array((10**5, 20_000), density=1e-4, rng=rng, format="csr")
    inputs = {
        "dense float64": dense,
        "dense float32": dense.astype(np.float32),
        "dense, Fortran order": np.asfortranarray(dense),
        "dense, one column": dense.reshape(-1, 1)[: 10**7],
        "dense, small": dense[:10_000],
        "CSR": tall,
        "CSC": tall.tocsc(),
        "COO": tall.tocoo(),
        "CSR, small": tall[:20_000],
        "CSR, wide": wide,
        "CSC, wide": wide.tocsc(),
    }

    def ours(a: Any) -> Any:
        operator = SketchOperator("countsketch", a.shape[0], size)
        mostly_zero = scipy.sparse.issparse(a) and 5 * a.nnz < size * a.shape[1]
        return operator.apply_sparse(a) if mostly_zero else operator @ a

    rows = []
    for name, a in inputs.items():
        run = timed(partial(ours, a), 5)
        mine, call = run.seconds, "apply_sparse" if scipy.sparse.issparse(run.value) else "@"
        peer = timed(partial(scipy.linalg.clarkson_woodruff_transform, a, size, 0), 5).seconds
        rows.append((name, a.shape, a.size, call, 1e3 * mine, 1e3 * peer, peer / mine))
    header = ("input", "shape", "entries", "call", "dsketch ms", "SciPy ms", "speed-up")
    show(f"CountSketch to {size} rows on one thread, making the operator included", header, rows)


if __name__ == "__main__":
    sections = {"query": query, "sparse": sparse}
    for name in sys.argv[1:] or sections:
        sections[name]()
