"""Fit the weights with which neighbours predict a level's magnitude."""

import numpy as np

from dsketch.codec import neighbours, trellis
from dsketch.codec.neighbours import FEATURES, WEIGHT_BITS
from dsketch.codec.tables import FRACTION
from dsketch.engine.jit import kernel

_SAMPLES = 24_000
_FEWEST_SAMPLES = 20 * FEATURES
_FLOOR = 0.05  # an expected magnitude below this hardly changes the bits

# For arrays too small to pay for a fit.
DEFAULT = np.array([40, 16, 44, 0, 36, 24, 12, 24, 0, 0, 24, 12, 0, 12, 0, 0, 0, 0, 0, 0, 0, 0, 12, 0, 0])


@kernel
def _sample(levels: np.ndarray, around: neighbours.Neighbourhood, every: int, exact: bool) -> np.ndarray:
    """Return a row for every few levels: its features (NaN where one does not exist), then its magnitude."""
    shape, parents, rows, taps = around
    length = levels.shape[1]
    table = np.full((levels.size // every + 1, FEATURES + 1), np.nan)
    magnitudes = np.zeros(length, np.int64)
    taken, due = 0, every // 2
    for row in range(levels.shape[0]):
        for d in range(length):
            size = abs(levels[row, d])
            magnitudes[d] = neighbours.fixed_point(2 * np.int64(size) if exact else trellis.rough_level(size))
        used = neighbours.list_taps(shape, parents, taps, row) if due < length else 0
        while due < length:
            if due >= 2:
                mean = magnitudes[max(due - 32, 0)]
                for d in range(max(due - 32, 0), due):
                    mean = neighbours.running_mean(mean, magnitudes[d])
                parent = magnitudes[parents[3, due]] if parents[3, due] >= 0 else mean
                table[taken, 0], table[taken, 1] = magnitudes[due - 1], magnitudes[due - 2]
                table[taken, 2], table[taken, 3], table[taken, FEATURES] = mean, parent, magnitudes[due]
                for tap in range(used):
                    table[taken, taps[tap, 1]] = 0.0
                for tap in range(used):
                    table[taken, taps[tap, 1]] += rows[taps[tap, 0] + due] * (taps[tap, 2] / 4)
                taken += 1
            due += every
        due -= length
        neighbours.record(shape, rows, row, magnitudes)
    return table[:taken]


def fit_magnitudes(features: np.ndarray, actual: np.ndarray, guess: np.ndarray) -> np.ndarray | None:
    """Give the weights >= 0 of the columns of `features` that make `actual` most likely under Laplace's law.

    `guess` is a first estimate of `actual`. Gives None if too few of those are above zero.
    """
    from scipy.optimize import nnls  # a fifth of a second, which readers and small files can save

    busy = guess > _FLOOR
    if busy.sum() < _FEWEST_SAMPLES:
        return None
    features, actual, expected = features[busy], actual[busy], guess[busy]
    for _ in range(4):  # iteratively reweighted least squares
        scale = 1 / np.sqrt((expected + _FLOOR) * (expected + 1))
        scaled = features * scale[:, None]
        gram = scaled.T @ scaled
        root = np.linalg.cholesky(gram + 1e-4 * gram.diagonal().mean() * np.eye(len(gram)))
        target = np.minimum(actual, 8 * expected + 4) * scale
        fitted = nnls(root.T, np.linalg.solve(root, scaled.T @ target), maxiter=100 * FEATURES)[0]
        expected = (features @ fitted + expected) / 2
    return fitted


def fit_weights(levels: np.ndarray, around: neighbours.Neighbourhood, exact: bool) -> np.ndarray:
    """Return the weights under which Laplace's law makes a sample of `levels` most likely."""
    every = max(levels.size // _SAMPLES + 1, min(levels.size // 3000 + 1, 24))
    while np.gcd(every, levels.shape[1]) > 1:  # or the sample would keep to a few columns
        every += 1
    weights = weights_from(_sample(levels, around, every, exact) / 2**FRACTION)
    if weights is None:
        return DEFAULT
    weights[2] = max(weights[2], 2)  # the first row has only itself to go by
    return weights


def weights_from(table: np.ndarray) -> np.ndarray | None:
    """Fit the weights to rows of features, which are NaN where they do not exist, and then a magnitude."""
    features, actual = table[:, :FEATURES], table[:, FEATURES]
    absent = np.isnan(features)
    usual = np.where(absent, 0, features).sum(axis=1) / np.maximum(FEATURES - absent.sum(axis=1), 1)
    exists = ~absent[usual > _FLOOR].all(axis=0)
    fitted = fit_magnitudes(np.where(absent, usual[:, None], features)[:, exists], actual, usual)
    if fitted is None:
        return None
    weights = np.zeros(FEATURES, np.int64)
    weights[exists] = np.minimum(np.rint(fitted / max(fitted.sum(), 1e-9) * 2**WEIGHT_BITS), 255)
    return weights
