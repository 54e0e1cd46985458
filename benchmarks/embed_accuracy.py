"""How often a sized median sketch misses eps, and the median beside one sketch of as many rows.

Usage: python benchmarks/embed_accuracy.py [tree] [khatri_rao] [orders]
"""

import sys
import warnings
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from embed_adversary import STARTS, Adversary, Pullback, distortion, expand, push
from harness import scratch_dir, show

from dsketch.embed import MedianSketch, PointSet, median_sketch, sketch_size
from dsketch.engine.grid import Shape

EPS, DELTA, SEEDS = 0.1, 0.05, 200
LENGTH, MEASUREMENTS, COMMITTEES, ORDERS = 16, 3840, (1, 5, 15), range(3, 9)


def trial(kind: str, shape: Shape, rank: int, seed: int) -> dict[str, float]:
    """One seed's relative error in each case."""
    rng = np.random.default_rng(seed)

    def random_factors() -> list[np.ndarray]:
        return [rng.normal(size=(n, rank)) for n in shape]

    def spikes() -> list[np.ndarray]:
        return [np.eye(n)[:, rng.integers(n, size=rank)] * rng.uniform(1, 2, rank) for n in shape]

    planted, weights = random_factors(), np.ones(rank)
    x, spiky = expand(planted), expand(spikes())
    sketch, of_spikes = (
        median_sketch(t, eps=EPS, delta=DELTA, rank=rank, kind=kind, seed=seed) for t in (x, spiky)
    )
    adversary, start = Adversary(sketch, rng), STARTS[seed % len(STARTS)]
    found = {
        "a random model": distortion(sketch, x, (weights, random_factors())),
        "a rank-1 difference": distortion(sketch, x, (np.r_[1.001, weights[1:]], planted)),
        "spiky tensor and model": distortion(of_spikes, spiky, (weights, spikes())),
        "optimised to seem near": distortion(sketch, x, adversary.cp_model(x, rank, -1, start, 60)),
        "optimised to seem far": distortion(sketch, x, adversary.cp_model(x, rank, 1, start, 60)),
    }
    return found | {"all five at once": max(found.values())}


def sized(kind: str, shape: Shape, rank: int) -> None:
    trials = [trial(kind, shape, rank, seed) for seed in range(SEEDS)]
    errors = {case: np.array([found[case] for found in trials]) for case in trials[0]}
    size = sketch_size(PointSet.cp(shape, rank), eps=EPS, delta=DELTA, kind=kind)
    show(
        f"{kind}, shape {shape}, rank={rank}, eps={EPS}: {size.committee} members of {size.size} rows",
        ("case", f"of {SEEDS} seeds within eps", "median error", "worst error"),
        [(case, np.sum(each <= EPS), np.median(each), each.max()) for case, each in errors.items()],
    )


def optimised_rank_one(sketch: MedianSketch, rng: np.random.Generator) -> list[np.ndarray]:
    """Rank-1 tensors, as one vector a mode, that an adversary picks for a Khatri-Rao sketch."""
    order, units = len(sketch.shape), np.eye(LENGTH)[:, :, None]
    # A row's fibres through the first cell are its sign vectors, up to signs that no norm sees.
    fibres = [
        [(None, [unit if j == mode else units[0] for j in range(order)]) for unit in units]
        for mode in range(order)
    ]
    members = sketch.operators
    signs = np.sign(
        [[np.concatenate([m.apply(cell) for m in members]) for cell in fibre] for fibre in fibres]
    )

    def ratios(parameters: np.ndarray) -> tuple[np.ndarray, Pullback]:
        vectors = parameters.reshape(order, 1, LENGTH)
        products, lengths = (vectors @ signs)[:, 0] + 1e-100, np.vecdot(vectors, vectors)
        squares = products.prod(axis=0) ** 2 / lengths.prod() / sketch.size

        def pull_back(weights: np.ndarray) -> np.ndarray:
            each = squares * np.repeat(weights, sketch.size)
            return (
                2
                * (
                    (signs @ (each / products)[:, :, None])[..., 0] - each.sum() * vectors[:, 0] / lengths
                ).ravel()
            )

        return squares.reshape(sketch.committee, -1).sum(axis=1), pull_back

    aligned = signs[:, :, :: sketch.size][:, :, : sketch.committee // 2 + 1].sum(axis=2)
    starts = [(-1, rng.normal(size=aligned.shape)), (1, rng.normal(size=aligned.shape)), (1, aligned + 0.01)]
    return [push(ratios, start.ravel(), sign, 100).reshape(order, LENGTH) for sign, start in starts]


def orders() -> None:
    def worst(sketch: MedianSketch, tensors: list[np.ndarray]) -> float:
        """The largest factor, up or down, by which a norm is wrong."""
        found = sketch.distance([(None, list(vectors[:, :, None])) for vectors in tensors])
        return float(np.exp(np.abs(np.log(found / np.linalg.norm(tensors, axis=2).prod(axis=1))).max()))

    rng, seeds = np.random.default_rng(0), range(5)
    titles = ("1000 random rank-1 tensors", "rank-1 tensors optimised against the sketch")
    table = np.empty((len(titles), len(ORDERS), len(COMMITTEES), len(seeds)))
    for i, j, seed in np.ndindex(table.shape[1:]):
        order, members = ORDERS[i], COMMITTEES[j]
        size = MEASUREMENTS // members
        sketch = MedianSketch((LENGTH,) * order, size=size, committee=members, kind="khatri_rao", seed=seed)
        fixed = list(np.random.default_rng(seed).normal(size=(1000, order, LENGTH)))
        table[:, i, j, seed] = worst(sketch, fixed), worst(sketch, optimised_rank_one(sketch, rng))
    names = ["one sketch" if members == 1 else f"median of {members}" for members in COMMITTEES]
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    for ax, title, factors in zip(axes, titles, np.median(table, axis=-1), strict=True):
        rows = [(order, *row) for order, row in zip(ORDERS, factors.tolist(), strict=True)]
        show(f"Worst factor on {title}; {MEASUREMENTS} Khatri-Rao rows in all", ("order", *names), rows)
        ax.plot(ORDERS, factors, "o-", label=names)
        ax.set(title=title, xlabel="order", ylabel="worst factor by which a norm is wrong")
    axes[0].legend()
    axes[1].set_yscale("log")
    figure.savefig(path := scratch_dir() / "median-orders.png", dpi=80)
    print(f"\nplot: {path}")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "eps=")  # the tensors are small, so that 200 seeds can be attacked
    sections = {
        "tree": partial(sized, "tree", (16, 16, 16), 2),
        "khatri_rao": partial(sized, "khatri_rao", (5, 5, 5), 1),
        "orders": orders,
    }
    for name in sys.argv[1:] or sections:
        sections[name]()
