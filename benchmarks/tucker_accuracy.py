"""The error of `tucker` on real tensors, over that of ST-HOSVD at the same ranks.

    python benchmarks/tucker_accuracy.py [air] [winds] [ocean] [pines] [kinetic] [ct]

Each tensor is tried at four ranks (10, and 1/16, 1/8 and 1/4 of each side) with three seeds. Targets: 1.05 by
default and 1.6 in one pass. The ocean's land is filled with the mean of its water.
"""

import sys

import numpy as np
from harness import data_dir, show

import dsketch
from dsketch.sources.arrays import as_array

TENSORS = {
    "air": ("A1B_north_america.nc", "air_temperature"),
    "winds": ("monthly_navy_winds.cdf", "UWND"),
    "ocean": ("ocean_atlas_subset.nc", "TEMP"),
    "pines": ("Indian_pines_corrected.npy", None),
    "kinetic": ("Kinetic.npy", None),
    "ct": ("ct_cranium.npy", None),
}
SEEDS = range(3)


def st_hosvd_error(x: np.ndarray, ranks: tuple[int, ...]) -> float:
    core = x.astype(float)
    energy = np.sum(core**2)
    for rank in ranks:
        rows = core.reshape(len(core), -1)
        core = np.tensordot(core, np.linalg.eigh(rows @ rows.T)[1][:, -rank:], (0, 0))
    return float(np.sqrt(1 - np.sum(core**2) / energy))


def row(name: str) -> list[object]:
    file, variable = TENSORS[name]
    x = np.ascontiguousarray(as_array(data_dir() / "tensors" / file, variable=variable).read())
    x = np.nan_to_num(x, nan=np.nanmean(x))
    wide = x.astype(float)
    cases = [tuple(max(2, n // part) for n in x.shape) for part in (16, 8, 4)] + [(10,) * x.ndim]
    best = {ranks: st_hosvd_error(x, ranks) for ranks in cases}
    cells: list[object] = [name]
    for passes in ("auto", 2, 1):
        ratios, misreports = [], []
        for ranks in cases:
            for seed in SEEDS:
                model = dsketch.tucker(x, ranks, passes=passes, seed=seed)
                error = float(np.linalg.norm(model.to_numpy() - wide) / np.linalg.norm(wide))
                ratios.append(error / best[ranks])
                misreports.append(abs(model.error / error - 1))
        cells += [f"{np.mean(ratios):.3f} / {max(ratios):.3f}", f"{max(misreports):.1%}"]
    return cells


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(TENSORS):
        sys.exit(f"unknown tensor {unknown.pop()}; choose from {', '.join(TENSORS)}")
    header = ["tensor", "auto", ".error off by", "2 passes", ".error off by", "1 pass", ".error off by"]
    show("Error over ST-HOSVD's: mean / worst", header, map(row, sys.argv[1:] or TENSORS))
