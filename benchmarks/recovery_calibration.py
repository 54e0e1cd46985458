"""The experiments behind the constants of dsketch/recovery/plan.py: each is moved while the others stay.

python benchmarks/recovery_calibration.py [SEEDS]

A cell is the heavy entries that one pass misses, in a thousand. The pass has just the capacity that the
vector calls for, so neither the margin of `recover` nor a second pass hides a weak constant.
"""

import sys
from unittest.mock import patch

from harness import show
from recovery_cases import hard

from dsketch.recovery import plan, recover, search

SIZE, EPS = 2**40, 0.1
FAMILIES = ("equal entries", "Gaussian tail", "half-size rivals")
CHANGES = {
    "ROWS": (5, 7, 11),
    "GROUPS_PER_ENTRY": (8, 12, 32),
    "CANDIDATES_PER_ENTRY": (1, 2, 4),
    "_BUCKETS_PER_ENTRY": (600, 2500, 40_000),
    "_SLACK_BITS": (2.0, 5.0, 11.0),
}


def row(name: str, seeds: int) -> list[object]:
    budget, cells = plan.Plan(round(EPS**-2), SIZE).cost, []
    for family in FAMILIES:
        missed = heavy = 0
        for seed in range(seeds):
            case = hard(family, EPS, 2, seed)
            result = recover(case.shards, budget=budget, size=SIZE, seed=seed)
            missed += int((abs(case.missed(result.indices)) > EPS).sum())
            heavy += int((abs(case.values) > EPS).sum())
        cells.append(1000 * missed / heavy)
    return [name, budget, result.rounds, *cells]


def main(seeds: int) -> None:
    rows = [row("as shipped", seeds)]
    for constant, choices in CHANGES.items():
        for choice in choices:
            name = f"{constant.strip('_').lower()} {getattr(plan, constant):g} -> {choice:g}"
            with patch.object(plan, constant, choice), patch.object(search, "ROWS", plan.ROWS):
                rows.append(row(name, seeds))
    show(f"Misses in a thousand, {seeds} seeds", ["constant", "measurements", "rounds", *FAMILIES], rows)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 20)
