from types import SimpleNamespace

import numpy as np
import pytest


def _planted(size=2**40, heavy=20, tail=30_000, shards=4, seed=0, noise=3.0, cancelling=50.0):
    rng = np.random.default_rng(seed)
    indices = rng.choice(min(size, 2**63 - 1), heavy + tail + 50, replace=False)
    head = np.sort(rng.uniform(1, 2, heavy))[::-1] * rng.choice([-1, 1], heavy)
    values = np.concatenate([head, rng.normal(0, noise / max(tail, 1) ** 0.5, tail), np.zeros(50)])
    values = np.rint(values * 2**20) / 2**20  # on a grid, so that the sum of the shards is exact
    parts = np.rint(rng.normal(0, cancelling, (shards, len(indices))))
    parts[-1] = values - parts[:-1].sum(axis=0)
    return SimpleNamespace(
        size=size,
        shards=[(indices, part) for part in parts],
        indices=indices[:heavy],
        values=values[:heavy],
        all_indices=indices,
        all_values=values,
    )


@pytest.fixture
def planted():
    """Makes heavy entries over a Gaussian tail, in shards whose own largest entries all cancel."""
    return _planted
