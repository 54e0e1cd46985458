"""Adaptive recovery beside a one-round sketch, NumPy and DataSketches.

python benchmarks/recovery_targets.py [headline] [sizes] [failures] [norms] [kernels] [bigrams]

`sizes` also draws recovery_sizes.png in the scratch folder.
"""

import math
import sys
from collections import Counter
from functools import partial
from typing import Any

import numpy as np
from harness import data_dir, scratch_dir, show, timed
from recovery_cases import FAMILIES, hard, headline

from dsketch.engine.display import format_bytes
from dsketch.engine.random import derive
from dsketch.recovery import heavy_hitters, recover
from dsketch.recovery.bittest import BitTest
from dsketch.recovery.entries import Entries
from dsketch.recovery.hashing import Scramble
from dsketch.recovery.plan import ROWS, Plan
from dsketch.recovery.selection import Selection
from dsketch.recovery.spot import Shrink

SEEDS = 200
U = np.uint64


def span(numbers: list[Any]) -> str:
    return f"{min(numbers):,}" + (f" to {max(numbers):,}" if max(numbers) > min(numbers) else "")


def headline_section() -> None:
    case, rows = headline(), []
    truth = dict(zip(case.indices.tolist(), case.values.tolist(), strict=True))
    for name, options, seeds in (
        ("adaptive", {}, 50),
        ("adaptive, budget=10000", {"budget": 10_000}, 10),
        ("one round", {"method": "one_round"}, 10),
        ("one round, budget=35000", {"method": "one_round", "budget": 35_000}, 10),
        ("one round, budget=20000", {"method": "one_round", "budget": 20_000}, 10),
    ):
        runs = [
            timed(partial(heavy_hitters, case.shards, 100, size=case.size, seed=s, **options))
            for s in range(seeds)
        ]
        results = [run.value for run in runs]
        error = max(
            abs(v - truth.get(i, 0)) for h in results for i, v in zip(h.indices, h.values, strict=True)
        )
        rows.append(
            [
                name,
                seeds,
                span([case.found(h.indices, 100) for h in results]),
                float(error),
                span([h.rounds for h in results]),
                span([h.measurements for h in results]),
                format_bytes(max(h.bytes_sent for h in results)),
                format_bytes(max(h.bytes_received for h in results)),
                min(run.seconds for run in runs),
            ]
        )
    local = np.concatenate([indices[np.argsort(-np.abs(values))[:10_000]] for indices, values in case.shards])
    rows.append(
        [
            "local top 10,000 lists",
            1,
            case.found(local, 100),
            "",
            1,
            "20,000",
            format_bytes(16 * len(local)),
            "",
            "",
        ]
    )
    terms = [len(indices) for indices, _ in case.shards]
    rows.append(
        ["send everything", 1, 100, 0.0, 1, f"{2 * max(terms):,}", format_bytes(16 * sum(terms)), "", ""]
    )
    header = [
        "method",
        "seeds",
        "found",
        "worst error",
        "rounds",
        "measurements",
        "sent",
        "received",
        "seconds",
    ]
    show("100 heavy entries among 10^6 non-zeros in 2^40, over 8 shards", header, rows)


def sizes_section() -> None:
    from matplotlib.figure import Figure

    rows = []
    for bits in (16, 20, 24, 32, 40, 48, 54, 60):
        case = headline(2**bits)
        row = [bits]
        for method in ("adaptive", "one_round"):
            h = heavy_hitters(case.shards, 100, size=case.size, method=method)
            row += [h.measurements, h.rounds, case.found(h.indices, 100)]
        rows.append(row)
    header = ["log2 size", "adaptive", "rounds", "found", "one round", "rounds", "found"]
    show("Measurements a worker against size", header, rows)
    table = np.array(rows)
    ax = Figure(figsize=(5.5, 3.2), layout="constrained").subplots()
    ax.plot(table[:, 0], table[:, 4], "s-", color="C1", label="one round")
    ax.plot(table[:, 0], table[:, 1], "o-", color="C0", label="adaptive")
    ax.set(xlabel="log2 of the size", ylabel="measurements a worker", ylim=(0, None))
    ax.legend()
    ax.figure.savefig(scratch_dir() / "recovery_sizes.png", dpi=100)


def failure_row(family: str, eps: float, delta: float, p: float, q: float = math.inf) -> list[object]:
    failures, results = 0, []
    level = eps if q == math.inf else eps ** (q / (q - p))
    for seed in range(SEEDS):
        case = hard(family, level, p, seed, tail=20_000 if p <= 2 else 60_000)
        results.append(h := recover(case.shards, eps, delta, p, q=q, size=case.size, seed=seed))
        failures += np.linalg.norm(case.missed(h.indices), q) > eps * np.linalg.norm(case.values, p)
    adaptive = sum(h.method == "adaptive" for h in results)
    mean = round(np.mean([h.measurements for h in results]))
    return [family, p, q, eps, delta, int(failures), adaptive, span([h.rounds for h in results]), mean]


FAILURE_HEADER = [
    "vector",
    "p",
    "q",
    "eps",
    "delta",
    "failures",
    "adaptive runs",
    "rounds",
    "mean measurements",
]


def failures_section() -> None:
    rows = [failure_row(family, 0.1, 0.05, 2) for family in FAMILIES]
    show(f"Failures of recover in {SEEDS} seeds, size 2^40", FAILURE_HEADER, rows)


def norms_section() -> None:
    rows = [
        failure_row("equal entries", 0.05, 0.01, 1),
        failure_row("power-law tail", 0.05, 0.01, 1),
        failure_row("half-size rivals", 0.1, 0.01, 1.5),
        failure_row("half-size rivals", 0.25, 0.001, 2),
        failure_row("Gaussian tail", 0.5, 0.05, 3),
        failure_row("power-law tail", 0.2, 0.05, 1, q=2),
    ]
    show(f"Failures of recover in {SEEDS} seeds, other norms", FAILURE_HEADER, rows)


def numpy_hash(key: np.uint64, indices: np.ndarray) -> np.ndarray:
    z = indices * U(0x9E3779B97F4A7C15)
    z += key
    for last in (False, True):
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            z ^= z >> U(shift)
            z *= U(factor)
        z ^= z >> U(31)
        if not last:
            z ^= key
    return z


def numpy_digit(scramble: Scramble, j: int, indices: np.ndarray) -> np.ndarray:
    low, high = scramble.cuts[j : j + 2]
    return ((indices >> U(low)) ^ numpy_hash(scramble.digit_keys()[j], indices >> U(high))) & U(
        2 ** (high - low) - 1
    )


def numpy_signed(values: np.ndarray, bits: np.ndarray, which: int) -> np.ndarray:
    return (values.view(U) ^ ((bits >> U(which)) << U(63))).view(np.float64)


def numpy_below(bits: np.ndarray, count: int) -> np.ndarray:
    return (((bits >> U(32)) * U(count)) >> U(32)).view(np.int64)


def numpy_select(selection: Selection, indices: np.ndarray, values: np.ndarray) -> np.ndarray:
    group_key, multipliers = selection._grouping()
    mixed = numpy_hash(
        group_key, numpy_digit(Scramble(selection.seed, (0, selection.bucket_bits)), 0, indices)
    )
    signs, groups = numpy_hash(derive(selection.seed, "row signs"), indices), selection.groups
    return np.array(
        [
            np.bincount(numpy_below(mixed * m, groups), numpy_signed(values, signs, r), groups)
            for r, m in enumerate(multipliers)
        ]
    )


def numpy_shrink(step: Shrink, lookup: np.ndarray, indices: np.ndarray, values: np.ndarray) -> np.ndarray:
    scramble = step.scramble
    candidates = lookup[numpy_digit(scramble, 0, indices).view(np.int64)]
    chosen = np.flatnonzero(candidates >= 0)
    candidates, indices, width = (
        candidates[chosen],
        indices[chosen],
        2 ** (scramble.cuts[2] - scramble.cuts[1]),
    )
    terms = numpy_signed(values[chosen], numpy_hash(scramble.key("signs", 3), indices), 0)
    places = (numpy_digit(scramble, 1, indices) + 0.5) / width - 0.5
    return np.stack([np.bincount(candidates, w, len(step.codes)) for w in (terms, terms * places)], axis=1)


def numpy_bit_test(operator: BitTest, indices: np.ndarray, values: np.ndarray) -> np.ndarray:
    table = np.empty(operator.shape)
    for row, key, multiplier in zip(table, *operator._keys(), strict=True):
        bits, pattern = numpy_hash(key, indices), (indices * multiplier) << U(1)
        cells, terms = numpy_below(bits, operator.width), numpy_signed(values, bits, 0)
        for j in range(operator.bits + 1):
            row[:, j] = np.bincount(cells, numpy_signed(terms, pattern, j), operator.width)
    return table


def in_batches(function: Any, entries: Entries, batch: int) -> np.ndarray:
    starts = range(0, len(entries), batch)
    return sum(function(entries.indices[s : s + batch], entries.values[s : s + batch]) for s in starts)


def kernels_section() -> None:
    rng, plan = np.random.default_rng(0), Plan(100, 2**40)
    entries = Entries(rng.integers(0, plan.size, 10**6, dtype=U), rng.normal(size=10**6))
    selection, operator = Selection(0, plan.bucket_bits, ROWS, plan.groups), BitTest(plan.size, 3, 400, 0)
    step = Shrink(
        Scramble(0, plan.cuts()[:3]),
        rng.choice(2**plan.bucket_bits, plan.candidates, replace=False).astype(U),
    )
    lookup = np.full(2**plan.bucket_bits, -1, np.int16)
    lookup[step.codes] = np.arange(plan.candidates)
    rows = []
    for name, compiled, peer in (
        ("select", selection.measure, partial(numpy_select, selection)),
        ("shrink", step.measure, partial(numpy_shrink, step, lookup)),
        ("one round", operator.measure, partial(numpy_bit_test, operator)),
    ):
        ours = timed(partial(compiled, entries), 9)
        whole, *batched = (
            timed(partial(in_batches, peer, entries, n), 3) for n in (10**6, 2**14, 2**15, 2**16)
        )
        best = min(run.seconds for run in (whole, *batched))
        np.testing.assert_allclose(ours.value, whole.value, atol=1e-9)
        rows.append([name, 1e3 * ours.seconds, 1e3 * whole.seconds, 1e3 * best, best / ours.seconds])
    header = ["kernel", "compiled ms", "NumPy ms", "NumPy in its best batches, ms", "speed-up on the best"]
    show("Hash kernels on 10^6 non-zeros, one thread, the same output", header, rows)


def frequent_items(
    shards: list[Counter[str]], signs: list[int], log_size: int, k: int
) -> tuple[list[str], int]:
    """The top `k` of merged sketches, and the bytes sent. Counts are positive, so each sign has one."""
    from datasketches import frequent_items_error_type, frequent_strings_sketch

    merged, sent = {sign: frequent_strings_sketch(log_size + 3) for sign in signs}, 0
    for shard, sign in zip(shards, signs, strict=True):
        sketch = frequent_strings_sketch(log_size)
        for key, count in shard.items():
            sketch.update(key, count)
        sent += len(sketch.serialize())
        merged[sign].merge(sketch)
    totals: Counter[str] = Counter()
    for sign, sketch in merged.items():
        for key, _, lower, _ in sketch.get_frequent_items(frequent_items_error_type.NO_FALSE_NEGATIVES, 1):
            totals[key] += sign * lower
    return sorted(totals, key=lambda key: -abs(totals[key]))[:k], sent


def bigrams_section() -> None:
    lines = (
        (data_dir() / "sets" / "frequency_bigramdictionary_en_243_342.txt").read_text("utf-8").splitlines()
    )
    keys = [line.rpartition(" ")[0] for line in lines]
    counts = np.array([int(line.rpartition(" ")[2]) for line in lines])
    rng, k, rows = np.random.default_rng(0), 100, []
    changed = counts.copy()
    moved = rng.choice(np.argsort(-counts)[:20_000], 2000, replace=False)
    changed[moved] = counts[moved] * rng.uniform(0.8, 1.2, len(moved))

    def spread(totals: np.ndarray, ways: int) -> np.ndarray:
        return rng.multinomial(totals, rng.dirichlet(np.ones(ways), len(totals))).T

    for task, columns, signs in (
        ("sum", spread(counts, 8), [1] * 8),
        ("difference", np.vstack([spread(changed, 4), spread(counts, 4)]), [1] * 4 + [-1] * 4),
    ):
        shards = [Counter(dict(zip(keys, column.tolist(), strict=True))) for column in columns]
        truth = {keys[i] for i in np.argsort(-np.abs(np.array(signs) @ columns))[:k]}
        for name, options in (("dsketch", {}), ("dsketch, budget=10000", {"budget": 10_000})):
            h = heavy_hitters(shards, k, weights=signs, **options)
            traffic = format_bytes(h.bytes_sent), format_bytes(h.bytes_received)
            rows.append([task, name, len(truth & set(h.keys or ())) / k, *traffic, h.rounds, "exact"])
        for log_size in (10, 12, 14, 16):
            top, sent = frequent_items(shards, signs, log_size, k)
            name = f"frequent items, 2^{log_size}"
            rows.append([task, name, len(truth & set(top)) / k, format_bytes(sent), "", 1, "bounds"])
    header = ["task", "method", "recall", "sent", "received", "rounds", "values"]
    show(f"The top {k} of {len(keys):,} bigram counts, over 8 shards", header, rows)


SECTIONS = {
    "headline": headline_section,
    "sizes": sizes_section,
    "failures": failures_section,
    "norms": norms_section,
    "kernels": kernels_section,
    "bigrams": bigrams_section,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"unknown section {', '.join(unknown)}; choose from {', '.join(SECTIONS)}")
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
