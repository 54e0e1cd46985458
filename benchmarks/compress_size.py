"""Bytes against SZ3, SPERR, ZFP and TTHRESH at the same achieved error.

    python benchmarks/compress_size.py [reference] [further] [live] [--picture FILE]

`reference` takes the peers' bytes from peer_bytes.json, whose TTHRESH is the native build; `live` runs
the peers on those six tensors again. `further` runs them on other fields.
"""

import argparse
import json
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import peers
from harness import data_dir, show
from real_fields import Fields, further_fields, reference_fields
from scipy.stats import gmean

import dsketch

CASES = {"nrmse=0.01": 0.01, "nrmse=0.001": 0.001, "max_error=0.02*std": 0.02}
PeerBytes = Callable[[str, np.ndarray, str], dict[str, float]]


def ours(x: np.ndarray, case: str) -> tuple[int, float]:
    """Every file but the JSON metadata, and the error of what is read back over the target."""
    std = float(np.nanstd(x, dtype=np.float64))
    target = {"max_error": CASES[case] * std} if case.startswith("max") else {"nrmse": CASES[case]}
    with tempfile.TemporaryDirectory() as folder:
        dsketch.compress(x, folder, **target)
        size = sum(p.stat().st_size for p in Path(folder).rglob("*") if p.is_file() and p.suffix != ".json")
        miss = dsketch.open_dataset(folder)["data"].values.astype(np.float64) - x
    error = np.nanmax(np.abs(miss)) if case.startswith("max") else np.sqrt(np.nanmean(miss**2))
    return size, float(error / std / CASES[case])


def recorded(name: str, x: np.ndarray, case: str) -> dict[str, float]:
    return json.loads((data_dir() / "peer_bytes.json").read_text())[name][case]


def live(name: str, x: np.ndarray, case: str) -> dict[str, float]:
    error = CASES[case] * float(np.nanstd(x, dtype=np.float64))
    if case.startswith("max"):
        bounded = {"sz3": peers.sz3, "sperr": peers.sperr_pointwise}
        return {peer: peers.size_at_bound(run, x, error) for peer, run in bounded.items()}
    runs = {"sz3": peers.sz3, "sperr": peers.sperr, "zfp": peers.zfp}
    sizes = {peer: peers.size_at_rmse(run, x, error) for peer, run in runs.items()}
    if x.ndim >= 3:  # TTHRESH takes no matrix
        try:
            sizes["tthresh"] = peers.size_at_rmse(peers.tthresh, x, error)
        except Exception as failure:  # its WebAssembly runtime raises a bare Exception
            print(f"TTHRESH failed on {name} at {case}: {failure}")
    return sizes


def compare(title: str, fields: Fields, peer_bytes: PeerBytes) -> dict[str, dict[str, dict[str, float]]]:
    rows, found = [], {case: {} for case in CASES}
    for name, load in fields.items():
        x = load()
        for case in CASES:
            theirs, (size, achieved) = peer_bytes(name, x, case), ours(x, case)
            best = min(theirs, key=theirs.__getitem__)
            found[case][name] = {peer: count / size for peer, count in theirs.items()}
            rows.append(
                [name, case, size, best, round(theirs[best]), f"{theirs[best] / size:.2f}", f"{achieved:.4f}"]
            )
    show(title, ["field", "target", "dsketch", "best peer", "its bytes", "peer/ours", "error/target"], rows)
    for kind in ("nrmse", "max_error"):
        gains = [
            min(gain.values()) for case in CASES if case.startswith(kind) for gain in found[case].values()
        ]
        print(f"{kind}: geometric mean {gmean(gains):.3f}, worst {min(gains):.3f}")
    return found


def draw(gains: dict[str, dict[str, float]], path: str) -> None:
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(7, 3), layout="constrained")
    colours = {
        "dsketch": "#0b5cad",
        "sperr": "#e69f00",
        "tthresh": "#009e73",
        "sz3": "#cc79a7",
        "zfp": "#999999",
    }
    for place, (peer, colour) in enumerate(colours.items()):
        heights = [field.get(peer, 1.0) for field in gains.values()]
        label = peer if peer == "dsketch" else peer.upper()
        ax.bar(np.arange(len(gains)) + (place - 2) * 0.17, heights, 0.16, color=colour, label=label)
    ax.set(xticks=range(len(gains)), xticklabels=list(gains), ylabel="bytes, relative to dsketch")
    ax.set_title("Size at the same error, nrmse = 0.01 (lower is better)")
    ax.legend(ncols=5, frameon=False, loc="upper center")
    ax.margins(y=0.15)
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=["reference", "further"])
    parser.add_argument("--picture")
    args = parser.parse_args()
    if "reference" in args.sections:
        results = compare("The reference tensors", reference_fields(), recorded)
        if args.picture:
            draw(results["nrmse=0.01"], args.picture)
    if "live" in args.sections:
        compare("The reference tensors, peers run here", reference_fields(), live)
    if "further" in args.sections:
        compare("Further fields", further_fields(), live)
