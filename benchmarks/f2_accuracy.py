"""Parity sketches against their promises over 500 seeds, and on real data.

python benchmarks/f2_accuracy.py [approximate] [exact] [graphs] [uniform] [rail507] [messages]

True values come from NumPy, Python's sets and SciPy. Nothing is timed. The last two need DSKETCH_DATA.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from harness import data_dir, show
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from dsketch import DSketchError, f2

SEEDS, N, DELTA = 500, 20_000, 0.01
EMPTY, FULL = np.arange(0), np.arange(N)


def errors(f: Any, budget: float, inputs: dict[str, Any], truth: Callable[[Any], Any]) -> list[Any]:
    """The sketch's size, and its mean squared error or failure rate on each input, over the budget."""
    truths, totals = [truth(x) for x in inputs.values()], np.zeros(len(inputs))
    for seed in range(SEEDS):
        empty = f.sketch(**{"delta" if f.exact else "mse": budget}, seed=seed, allow_x=False)
        for i, x in enumerate(inputs.values()):
            try:
                value = empty.copy().flip(x).estimate()
                totals[i] += value != truths[i] if f.exact else (value - truths[i]) ** 2
            except DSketchError:  # a graph that could not be decoded
                totals[i] += 1
    ratios = totals / SEEDS / budget
    listed = ", ".join(f"{name} {round(ratio, 2):g}" for name, ratio in zip(inputs, ratios, strict=True))
    return [budget, empty.bits, listed, bool(ratios.max() <= 1)]


def report(title: str, cases: dict[str, tuple[Any, ...]]) -> None:
    rows = [[name, *errors(*case)] for name, case in cases.items()]
    show(f"{title}, {SEEDS} seeds", ("function", "budget", "bits", "measured / budget", "within"), rows)


def approximate() -> None:
    rng = np.random.default_rng(0)
    w, signed = rng.random(N) * 2 / N, rng.normal(size=N) / N
    half = np.flatnonzero(rng.random(N) < 0.5)  # where a sample varies most, and where the caps bend
    inputs = {"empty": EMPTY, "full": FULL, "half": half}
    terms, sets = rng.permutation(N).reshape(-1, 4), rng.integers(0, 5000, (N, 3))
    spectrum = f2.Spectrum(dict(zip(map(tuple, terms.tolist()), signed[: N // 4] * 4, strict=True)))
    norm = f2.Composition(np.hypot, [f2.Additive(w), f2.Additive(signed)], lipschitz=1)

    def fourier(x: np.ndarray) -> float:
        return signed[: N // 4] * 4 @ (-1.0) ** np.isin(terms, x).sum(axis=1)

    def covered(x: np.ndarray) -> float:
        return np.unique(sets[x]).size / np.unique(sets).size

    cases = {
        "Additive": (f2.Additive(w), 1e-3, inputs, lambda x: w[x].sum()),
        "Additive, signed": (f2.Additive(signed), 1e-3, inputs, lambda x: signed[x].sum()),
        "BudgetAdditive": (f2.BudgetAdditive(w, 0.55), 1e-3, inputs, lambda x: min(0.55, w[x].sum())),
        "HockeyStick": (f2.HockeyStick(N), 1e-3, inputs, lambda x: min(1, 2 * x.size / N)),
        "Spectrum": (spectrum, 1e-3, inputs, fourier),
        "Coverage": (f2.Coverage(sets, normalize=True), 1e-3, inputs | {"a tenth": FULL[::10]}, covered),
        "Composition": (norm, 1e-3, inputs, lambda x: np.hypot(w[x].sum(), signed[x].sum())),
    }
    report("Mean squared error", cases)


def exact() -> None:
    def sized(*counts: int) -> dict[str, np.ndarray]:
        return {"empty": EMPTY, **{f"|x|={count}": FULL[:count] for count in counts}, "full": FULL}

    def few(x: np.ndarray) -> f2.Difference:
        return f2.Difference(x if x.size <= 10 else None)

    w, clauses = 1 + FULL % 3, FULL.reshape(-1, 2)
    cases = {
        "IsZero": (f2.IsZero(N), sized(1, 2), lambda x: x.size == 0),
        "HammingAtMost 10": (f2.HammingAtMost(N, 10), sized(10, 11, 12), lambda x: x.size <= 10),
        "HammingAtMost 200": (f2.HammingAtMost(N, 200), sized(200, 201, 202), lambda x: x.size <= 200),
        "HammingGap 500": (f2.HammingGap(N, 500), sized(500, 1000), lambda x: x.size <= 500),
        "LinearThreshold": (f2.LinearThreshold(w, 13), sized(6, 7), lambda x: w[x].sum() >= 13),
        "ThresholdOfOrs": (f2.ThresholdOfOrs(clauses, 5), sized(8, 9, 10), lambda x: len(set(x // 2)) >= 5),
        "Rank2Matroid": (f2.Rank2Matroid(clauses), sized(2, 3), lambda x: min(2, len(set(x // 2)))),
        "SetDifference 10": (f2.SetDifference(N, 10), sized(10, 11), few),
    }
    report("Failure rate", {name: (f, DELTA, *rest) for name, (f, *rest) in cases.items()})


def labels(vertices: int, edges: np.ndarray) -> np.ndarray:
    graph = coo_array((np.ones(len(edges)), edges.T), (vertices, vertices))
    return connected_components(graph, directed=False)[1]


def graphs() -> None:
    vertices, v = 256, np.arange(256)
    complete = np.transpose(np.triu_indices(vertices, 1))
    inputs = {
        "empty": complete[:0],
        "full": complete,
        "one edge": complete[:1],
        "cycle": np.c_[v, np.roll(v, 1)],
        "barely connected": np.random.default_rng(0).permutation(complete)[:710],
        # Blocks of 4, 8, 16, ... vertices hang together by two edges: many rounds, each with a hard cut.
        "nested": np.array(
            [
                (a + k, a + 2**j + k)
                for j in range(8)
                for a in range(0, 256, 2 << j)
                for k in range(min(2, 2**j))
            ]
        ),
    }
    case = (inputs, lambda edges: vertices - 1 - labels(vertices, edges).max())
    f = f2.GraphicRank(vertices)
    report("Failure rate of l0-samplers", {f"delta {delta}": (f, delta, *case) for delta in (DELTA, 0.5)})


def uniform() -> None:
    rng = np.random.default_rng(0)
    terms = {tuple(rng.choice(200, 3, replace=False).tolist()): 0.8**i for i in range(100)}
    classes = np.r_[0, 1, 1, np.full(6, 2), np.full(191, 3)]
    pairs = f2.Custom(200, lambda ones: np.unique(ones // 2).size)
    cases = [
        (f2.FourierSubspace(f2.Spectrum(terms, size=200)), {"mse": 0.01}),
        (f2.Junta(f2.Custom(200, lambda ones: np.unique(classes[ones]).size)), {"delta": DELTA}),
        (f2.HighRankMatroid(pairs), {"mse": 0.01}),
    ]
    rows = []
    for f, budget in cases:
        result = f2.simulate(
            f, lambda seed: np.random.default_rng(seed).random(200) < 0.5, **budget, seeds=SEEDS
        )
        ratio = (result.mean_error / result.budget).item()
        rows.append((type(f).__name__, result.budget.item(), result.bits.item(), ratio, ratio <= 1))
    header = ("function", "budget", "bits", "measured / budget", "within")
    show(f"{SEEDS} uniform inputs of 200 bits", header, rows)


def rail507() -> None:
    lines = (data_dir() / "sets" / "rail507.txt").read_text().splitlines()[1:]
    sets = [[int(word) for word in line.split()[2:]] for line in lines]
    order = np.random.default_rng(0).permutation(len(sets))
    inputs = {"empty": EMPTY, "50 sets": order[:50], "500 sets": order[:500], "full": order}
    case = (inputs, lambda x: len(set().union(*(sets[i] for i in x))) / 507)
    f = f2.Coverage(sets, normalize=True)
    cases = {f"l1-sampling would take {1 / mse:,.0f} bits": (f, mse, *case) for mse in (1e-2, 1e-4, 1e-6)}
    report(f"Coverage of rail507, {len(sets):,} sets", cases)


def messages() -> None:
    """An edge is inserted at a pair's first message, and deleted after 30 days of silence."""
    table = pd.read_csv(data_dir() / "sets" / "collegemsg.csv.gz")
    days = pd.to_datetime(table.Timestamp, format="%m/%d/%y %I:%M %p").to_numpy().astype("M8[D]").astype(int)
    pairs = np.sort(table[["Source", "Target"]].to_numpy() - 1, axis=1)
    vertices, rows = int(pairs.max()) + 1, []
    for today in np.linspace(days.min(), days.max(), 5).astype(int)[1:]:
        heard: dict[tuple[int, ...], int] = {}
        stream: list[tuple[int, ...]] = []
        for day in range(days.min(), today + 1):
            spoke = dict.fromkeys(map(tuple, pairs[days == day].tolist()), day)
            stream += [edge for edge in spoke if edge not in heard]
            heard |= spoke
            stream += [edge for edge, last in heard.items() if last == day - 30]
            heard = {edge: last for edge, last in heard.items() if last > day - 30}
        expected = labels(vertices, np.unique(pairs[(today - 30 < days) & (days <= today)], axis=0))
        shards = [np.array(stream[player::8]) for player in range(8)]
        for allow_x, seeds in ((True, 1), (False, 10)):
            f = f2.GraphicRank(vertices)
            runs = [f2.simultaneous(f, shards, seed=seed, allow_x=allow_x) for seed in range(seeds)]
            same = sum(np.array_equal(run.sketch.components(), expected) for run in runs)
            counts = (len(stream), (len(stream) - len(heard)) // 2, expected.max() + 1)
            sizes = (runs[0].sketch.bits, runs[0].message_bits.max())
            rows.append((*counts, "x" if allow_x else "l0-samplers", *sizes, f"{same} of {seeds}"))
    header = ("updates", "deletions", "components", "sketch", "bits", "longest message", "equal SciPy's")
    show("The message graph on four dates, 8 players", header, rows)


if __name__ == "__main__":
    sections = {call.__name__: call for call in (approximate, exact, graphs, uniform, rail507, messages)}
    for name in sys.argv[1:] or sections:
        sections[name]()
