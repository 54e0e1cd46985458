import hashlib
import math

import numpy as np
import pytest
from scipy import stats

from dsketch.engine import random
from dsketch.errors import InputError

KEY, MASK = random.derive(0, "test"), 2**64 - 1


def mix(z):
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 & MASK
    z = (z ^ z >> 27) * 0x94D049BB133111EB & MASK
    return z ^ z >> 31


def plain_hash(key, index):
    return mix(mix((index * 0x9E3779B97F4A7C15 + key) & MASK) ^ key)


def test_values_that_stored_sketches_depend_on():
    assert random.hash_bytes(b"dsketch") == 6793264888692353448
    assert random.derive(7, "tucker", 2) == 4093226582817224365
    assert random.hashes(np.uint64(1), [0, MASK]).tolist() == [9506087726907147786, 2477203085752577819]
    assert random.uniform(np.uint64(1), [5], 2).tolist() == [[0.913372494888245, 0.4221521666183464]]
    assert random.signs(np.uint64(1), [5], 8).tolist() == [[-1, 1, -1, 1, 1, -1, 1, -1]]
    np.testing.assert_allclose(
        random.normal(np.uint64(1), [5], 2), [[-0.3264017481990171, -1.2169667933699597]], rtol=1e-14
    )


def test_kernels_agree_with_python_integers():
    assert mix(0x9E3779B97F4A7C15) == 0xE220A8397B1DCDAF  # SplitMix64's first output from the seed 0
    indices = [0, 1, 2**32, 2**53 + 1, 2**63, MASK]
    for key in (0, 1, 2**63 + 5, MASK):
        assert random.hashes(np.uint64(key), indices).tolist() == [plain_hash(key, i) for i in indices]
    bits = plain_hash(plain_hash(3, 2**40), 1)
    radius, angle = ((bits >> 32) + 0.5) / 2**32, (bits % 2**32 + 0.5) / 2**32
    expected = math.sqrt(-2 * math.log(radius)) * math.cos(2 * math.pi * angle)
    assert random.normal(np.uint64(3), [2**40], 2)[0, 1] == pytest.approx(expected, rel=1e-13)
    digest = hashlib.blake2b("é".encode(), digest_size=8).digest()
    assert random.hash_bytes("é".encode()) == int.from_bytes(digest, "little")


@pytest.mark.parametrize("draw", [random.uniform, random.normal, random.signs])
def test_any_slice_can_be_made_alone(draw):
    whole = draw(KEY, range(50), 9)
    np.testing.assert_array_equal(draw(KEY, range(20, 40, 3), 4), whole[20:40:3, :4])
    np.testing.assert_array_equal(draw(KEY, [49, 0], 9), whole[[49, 0]])


def test_labels_give_streams_of_their_own():
    paths = [(0,), (1,), (0, 1), (0, "1"), (0, "a", "b"), (0, "ab"), (0, 1, 2), (0, 12), (2**70,)]
    assert len({random.derive(*path) for path in paths}) == len(paths)
    assert random.derive(np.int32(3), np.int64(4)) == random.derive(3, 4)
    with pytest.raises(InputError, match="seed"):
        random.derive(-1)


def test_laws():
    assert stats.kstest(random.uniform(KEY, range(2000), 100).ravel(), "uniform").pvalue > 1e-3
    normal = random.normal(KEY, range(2000), 100).ravel()
    assert stats.kstest(normal, "norm").pvalue > 1e-3 and abs(stats.kurtosis(normal)) < 0.05
    assert stats.binomtest(int((random.signs(KEY, range(2000), 100) > 0).sum()), 200_000).pvalue > 1e-3
    assert 0 < random.to_uniform(np.uint64(0)) < random.to_uniform(np.uint64(MASK)) < 1


def test_rows_columns_and_neighbouring_keys_are_independent():
    # The singular values of a tall Gaussian matrix fill [1 - r, 1 + r] with r = sqrt(columns / rows).
    matrix = np.hstack([random.normal(np.uint64(key), range(4000), 20) for key in range(5)])
    values, edge = np.linalg.svd(matrix, compute_uv=False) / math.sqrt(4000), math.sqrt(100 / 4000)
    assert 1 - 1.1 * edge < values.min() < values.max() < 1 + 1.1 * edge
    assert abs(np.mean(matrix[1:] * matrix[:-1])) < 4 / math.sqrt(matrix.size)


@pytest.mark.parametrize("stride", [1, 2**20, 2**44])
def test_every_index_bit_flips_half_of_the_output(stride):
    indices = np.arange(4096, dtype=np.uint64) * np.uint64(stride)
    base = random.hashes(KEY, indices)
    for bit in range(64):
        flipped = base ^ random.hashes(KEY, indices ^ np.uint64(1 << bit))
        shares = np.unpackbits(flipped.view(np.uint8)).reshape(-1, 64).mean(axis=0)
        assert np.abs(shares - 0.5).max() < 0.055  # five standard deviations of 2048 distinct pairs
    assert stats.chisquare(np.bincount((base % np.uint64(64)).astype(int))).pvalue > 1e-3
