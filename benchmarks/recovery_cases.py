"""The vectors that the recovery benchmarks share."""

from dataclasses import dataclass

import numpy as np

Pair = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Case:
    """A vector (`values` at `indices`, the largest first) and shards that add up to it."""

    indices: np.ndarray
    values: np.ndarray
    shards: list[Pair]
    size: int

    def found(self, indices: np.ndarray, k: int) -> int:
        return int(np.isin(self.indices[:k], indices).sum())

    def missed(self, indices: np.ndarray) -> np.ndarray:
        return self.values[~np.isin(self.indices, indices)]


def split(values: np.ndarray, size: int, rng: np.random.Generator, shards: int, decoys: int = 0) -> Case:
    """`values` at random indices. Each lies in two shards as v + c and -c, and so do `decoys` large zeros."""
    values = values[np.argsort(-np.abs(values), kind="stable")] * rng.choice([-1.0, 1.0], len(values))
    indices = rng.choice(size, len(values) + decoys, replace=False)
    # On a grid of 2^-40 every sum here is exact, so that answers can be compared with ==.
    values = np.rint(values * 2.0**40) / 2.0**40
    if shards == 1:
        return Case(indices[: len(values)], values, [(indices[: len(values)], values)], size)
    parts = np.append(rng.normal(0, 5, len(values)), rng.normal(0, 500, decoys))
    parts = np.rint(parts * 2.0**40) / 2.0**40
    first = rng.integers(0, shards, len(indices))
    owners = np.append(first, (first + rng.integers(1, shards, len(indices))) % shards)
    terms, places = np.append(np.append(values, np.zeros(decoys)) + parts, -parts), np.tile(indices, 2)
    pairs = [(places[owners == shard], terms[owners == shard]) for shard in range(shards)]
    return Case(indices[: len(values)], values, pairs, size)


def gaussian(count: int, norm: float, rng: np.random.Generator) -> np.ndarray:
    tail = rng.normal(size=count)
    return tail * (norm / np.linalg.norm(tail))


def headline(size: int = 2**40, seed: int = 0, non_zeros: int = 10**6) -> Case:
    """100 entries of magnitude 1 to 2 and a Gaussian tail of norm 10, over 8 shards with cancelling parts."""
    rng = np.random.default_rng(seed)
    tail = gaussian(min(non_zeros, size // 2) - 100, 10, rng)
    return split(np.append(rng.uniform(1, 2, 100), tail), size, rng, shards=8, decoys=2000)


def hard(name: str, eps: float, p: float, seed: int, tail: int = 20_000, size: int = 2**40) -> Case:
    """A vector of p-norm 1 with entries just above `eps`, where a miss is a failure and likeliest."""
    rng = np.random.default_rng(seed)
    most = round(eps**-p)
    if name == "equal entries":
        head, rest = np.full(most - 1, 1.001 * eps), rng.normal(size=tail)
    elif name == "Gaussian tail":
        head, rest = np.full(most // 2, 1.001 * eps), rng.normal(size=tail)
    elif name == "power-law tail":
        head, rest = np.full(most // 2, 1.001 * eps), np.arange(most, most + tail) ** (-1.2 / p)
    elif name == "power law":
        head, rest = np.empty(0), np.arange(1, tail + 1) ** (-1.2 / p)
    elif name == "half-size rivals":  # Remark 2.4 of Kunsch and Wnuk: the worst case of hashing
        head = np.full(most // 2, 1.001 * eps)
        rest = np.append(np.ones(round(most * 2 ** (p - 1))), 1e-7 * rng.normal(size=tail))
    else:
        raise ValueError(f"unknown family {name!r}")
    rest = rest * ((1 - np.sum(head**p)) / np.sum(np.abs(rest) ** p)) ** (1 / p)
    return split(np.append(head, rest), size, rng, shards=1)


FAMILIES = ("equal entries", "Gaussian tail", "power-law tail", "power law", "half-size rivals")
