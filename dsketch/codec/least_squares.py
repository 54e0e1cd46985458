"""Fit the weights of `wavefront` on the samples that its kernel takes. Only the encoder does this."""

import math
from typing import NamedTuple

import numpy as np

from dsketch.codec.lanes import LANES
from dsketch.codec.wavefront import BORDER_SETS, ERROR_BITS, ERROR_FEATURES, MIX_BITS
from dsketch.codec.weights import fit_magnitudes
from dsketch.engine.jit import kernel, part

_ROUNDING = 0.5  # levels; a residual under this costs no fewer bits
_SHRINKAGE = 0.75  # a set starts from the shared weights, with the pull of this many samples for each tap
_RIDGE = 1e-9  # of the trace; it settles the weights of taps that always agree
_BITS_A_WEIGHT = 10
_FEWEST_CELLS_A_WEIGHT = 20
_CHANCE_GAIN = 0.7  # bits that each weight gains on the sample that it was fitted to, and nowhere else
_SPARE_BITS = 6  # of a weight, beyond the ratio of differences to residuals
MOST_FRACTION_BITS = 14
_ZERO_BITS = 0.1  # of a zero beside a zero


@kernel(fastmath={"reassoc", "contract"})
def _normal_equations(
    samples: np.ndarray,
    kinds: np.ndarray,
    weights: np.ndarray,
    share: float,
    grams: np.ndarray,
    counts: np.ndarray,
) -> tuple[float, float, float]:
    """Add up the lower half of each set's Gram matrix, whose last row and column are the target's.

    A sample is scaled by the residual that is expected of it: `share` of its neighbours' differences, mixed
    with its residual under `weights`. With a share of 0 it is scaled by those differences alone, and a
    negative share skips the matrices. Gives the sums of the residuals over those differences, of the
    differences' logarithms, and of the bits under `weights`.
    """
    taps = weights.shape[1]
    x, shares, logs, bits = np.empty(taps + 1), 0.0, 0.0, 0.0
    for group in range(samples.shape[0]):
        for lane in range(LANES):
            kind = kinds[group, lane]
            if kind < 0:
                continue
            x[taps] = miss = samples[group, 0, lane]
            activity = 0.0
            for tap in range(taps):
                x[tap] = samples[group, 4 + tap, lane]
                activity += abs(x[tap])
                miss -= weights[kind, tap] * x[tap]
            activity = activity / taps + _ROUNDING
            shares += abs(miss) / activity
            logs += math.log2(activity)
            # The entropy of a normal law, from single residuals, bent down where rounding makes most 0.
            bits += math.log2(1 + 61 * miss**4 / (miss * miss + 0.15)) / 2
            usual = share * activity
            scale = 1 / (
                (abs(miss) + _ROUNDING) * (usual + _ROUNDING) + usual * usual / 4 if share else activity**2
            )
            counts[kind] += 1
            for i in range(0 if share < 0 else taps + 1):
                row, factor = grams[kind, i], x[i] * scale
                for j in range(i + 1):
                    row[j] += factor * x[j]
    return shares, logs, bits


@part
def _solve(gram: np.ndarray, prior: np.ndarray, pull: float, ridge: float, weights: np.ndarray) -> None:
    """Solve the normal equations in the lower half of `gram`, by Cholesky's method.

    The solution is pulled toward the `weights` that it replaces, by `pull` times `prior`, and by `ridge`.
    """
    taps = weights.size
    factor = np.empty((taps + 1, taps))  # its last row is the right side, which is solved forwards on the way
    for j in range(taps):
        right = gram[taps, j] + ridge * weights[j]
        for k in range(taps):
            right += pull * prior[max(j, k), min(j, k)] * weights[k]
        for i in range(j, taps + 1):
            value = right if i == taps else gram[i, j] + pull * prior[i, j] + ridge * (i == j)
            for k in range(j):
                value -= factor[i, k] * factor[j, k]
            factor[i, j] = math.sqrt(max(value, ridge)) if i == j else value / factor[j, j]
    for j in range(taps - 1, -1, -1):
        value = factor[taps, j]
        for k in range(j + 1, taps):
            value -= factor[k, j] * weights[k]
        weights[j] = value / factor[j, j]


@part
def _squared_error(gram: np.ndarray, weights: np.ndarray) -> float:
    taps = weights.size
    error = gram[taps, taps]
    for i in range(taps):
        error += weights[i] * (weights[i] * gram[i, i] - 2 * gram[taps, i])
        for j in range(i):
            error += 2 * weights[i] * weights[j] * gram[i, j]
    return max(error, 1e-9)


@kernel
def _fit_sets(
    grams: np.ndarray, counts: np.ndarray, whole: np.ndarray, times: float, weights: np.ndarray
) -> int:
    """Fit the shared weights, in the last row of `weights`, and each set's. Gives how many have their own.

    The tile has `times` as many cells as the sample.
    """
    taps, shared, used, trace = weights.shape[1], weights[LANES], 0.0, 0.0
    for kind in range(LANES):
        used += counts[kind]
    for tap in range(taps + 1):
        trace += whole[tap, tap]
    for tap in range(taps):
        shared[tap] = 0.0
    ridge, sets = _RIDGE * (trace + 1), 0
    _solve(whole, whole, 0.0, ridge, shared)
    for kind in range(LANES):
        own, gain = weights[kind], 0.0
        for tap in range(taps):
            own[tap] = shared[tap]
        if counts[kind] * times > _FEWEST_CELLS_A_WEIGHT * taps:  # fewer cannot pay for weights of their own
            _solve(grams[kind], whole, _SHRINKAGE * taps / used, ridge, own)
            ratio = _squared_error(grams[kind], shared) / _squared_error(grams[kind], own)
            gain = (counts[kind] * math.log2(ratio) / 2 - taps * _CHANCE_GAIN) * times
        pays = gain >= _BITS_A_WEIGHT * taps
        sets += pays
        for tap in range(0 if pays else taps):
            own[tap] = shared[tap]
    return sets


@kernel
def _classify(samples: np.ndarray, gentle: int, steep: int, kinds: np.ndarray) -> tuple:
    """Give each sample its set, or -1 if it is absent or a zero beside a zero.

    Gives the number of samples, the number that have a set, and the largest target among those.
    """
    sampled = used = largest = np.int64(0)
    for group in range(samples.shape[0]):
        for lane in range(LANES):
            kind, slope = np.int64(samples[group, 1, lane]), samples[group, 2, lane]
            sampled += kind >= 0
            if kind > BORDER_SETS:
                kind = (
                    BORDER_SETS
                    + 1
                    + (kind - BORDER_SETS - 1) % 3
                    + 3 * (slope > gentle)
                    + 3 * (slope > steep)
                )
            kinds[group, lane] = -1 if samples[group, 3, lane] > 0 else kind
            if kinds[group, lane] >= 0:
                used, largest = used + 1, max(largest, abs(samples[group, 0, lane]))
    return sampled, used, largest


class TapFit(NamedTuple):
    """Each set's weights, the shared ones, the thresholds of slope, and the bits expected for each cell."""

    weights: np.ndarray
    shared: np.ndarray
    fraction_bits: int
    slopes: tuple[int, int]
    bits: float


def fit_taps(samples: np.ndarray, taps: int, cells: int, rounds: int) -> TapFit | None:
    """Fit the weights for a tile of `cells` cells. Gives None if the sample has only zeros beside zeros.

    Bits grow with the logarithm of a residual, so busy cells count less, by iteratively reweighted least
    squares.
    """
    sloped = np.sort(samples[:, 2][samples[:, 1] > BORDER_SETS])
    gentle, steep = (int(sloped[len(sloped) * k // 3]) if len(sloped) else 0 for k in (1, 2))
    kinds = np.empty((len(samples), LANES), np.int32)
    sampled, used, largest = _classify(samples, gentle, steep, kinds)
    if used == 0:
        return None
    weights, share = np.zeros((LANES + 1, taps)), 0.0
    for _ in range(rounds):
        grams, counts = np.zeros((LANES, taps + 1, taps + 1)), np.zeros(LANES)
        _normal_equations(samples, kinds, weights, share, grams, counts)
        sets = 1 + _fit_sets(grams, counts, grams.sum(axis=0), cells / sampled, weights)
        shares, logs, entropy = _normal_equations(samples, kinds, weights, -1.0, grams, counts)
        share = max(shares / used, 1e-9)
    activity = 2 ** (logs / used)
    needed = round(math.log2(activity / (share * activity + _ROUNDING))) + _SPARE_BITS
    bits = max(min(needed, MOST_FRACTION_BITS, 29 - math.ceil(math.log2(largest + 1))), ERROR_BITS)
    entropy += _ZERO_BITS * (sampled - used) + 2 * _CHANCE_GAIN * taps * sets
    whole = np.rint(weights.clip(-64, 64) * 2**bits).astype(np.int32)
    return TapFit(
        np.ascontiguousarray(whole[:LANES].T), whole[LANES], bits, (gentle, steep), entropy / sampled
    )


def fit_mix(samples: np.ndarray) -> np.ndarray | None:
    """Give the weights with which the neighbours' errors best predict a cell's; None on too few cells."""
    table = samples[:, : 4 + ERROR_FEATURES].transpose(0, 2, 1)[samples[:, 1] >= 0] / 2**ERROR_BITS
    fitted = fit_magnitudes(table[:, 4:], table[:, 0], table[:, 4:8].mean(axis=1))
    return None if fitted is None else np.minimum(np.rint(fitted * 2**MIX_BITS), 255).astype(np.int64)
