import dask
import numpy as np
import pytest


def _clouds(n=1500, d=4):
    rng = np.random.default_rng(7)
    normal = rng.normal(size=(n, d))
    flat = normal[:, :2] @ rng.normal(size=(2, d))
    scales = np.geomspace(1e-6, 1e6, d)
    return {
        "gaussian": normal,
        "heavy_tails": rng.standard_cauchy(size=(n, d)),
        "growing": normal * np.geomspace(1e-6, 1e6, n)[:, None],
        "flat": flat,
        "nearly_flat": flat + 1e-13 * normal,
        "thin": flat + 1e-9 * normal,
        "duplicates": rng.normal(size=(d + 1, d))[rng.integers(d + 1, size=n)],
        "zero_rows": normal * (np.arange(n) % 400 > 300)[:, None],
        "all_zero": np.zeros((n, d)),
        "one_point": np.tile(normal[0], (n, 1)),
        "constant_columns": normal * [1, 0, 1, 0] + [0, 0.1, 0, 0],
        "late_column": normal * np.c_[np.ones((n, d - 1)), np.arange(n) == n - 9],
        "few_points": rng.normal(size=(3, 9)),
        "scales": normal @ rng.normal(size=(d, d)) * scales,
        "far": normal + 1e9,
        "far_and_flat": flat + 1e9,
        "far_and_scaled": (normal + 1e9) * scales,
        "one_column": normal[:, :1] + 5,
        "lattice": rng.integers(-1, 2, size=(n, d)).astype(float),
    }


CLOUDS = _clouds()


@pytest.fixture(params=CLOUDS)
def cloud(request):
    """Each of the inputs that break careless numerics."""
    return CLOUDS[request.param]


@pytest.fixture
def clouds():
    return CLOUDS


@pytest.fixture
def probes():
    """Directions for a cloud: random ones, the axes, and those in which it is thinnest."""

    def make(points):
        rng, d = np.random.default_rng(1), points.shape[1]
        found = [rng.normal(size=(60, d)), np.eye(d), np.zeros((1, d))]
        for centered in (points, points - points[0]):
            scale = np.abs(centered).max(axis=0)
            scale[scale == 0] = 1
            axes = np.linalg.svd(np.linalg.qr(centered / scale, mode="r"))[2]
            found += [axes / scale, rng.normal(size=(20, d)) / scale]
        return np.vstack(found)

    return make


@pytest.fixture
def small_blocks():
    """Cuts the test inputs into several partitions."""
    with dask.config.set({"dsketch.block-size": "12KiB"}):
        yield
