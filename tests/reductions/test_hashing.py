"""Buckets and signs are uniform, and independent across rows, partitions and seeds."""

import numpy as np
import pytest
from scipy import stats

from daskketch.kernels import scatter
from daskketch.kernels.hashing import bands_of, stream_key

N = 200_000
LEVEL = 1e-4  # over all tests here, a sound hash would fail about once in 300 choices of seeds


def placed(seed=0, key="part-0.parquet", offset=0, m=16):
    buckets, signs = np.empty(N, np.uint32), np.empty(N, np.int8)
    scatter.place(stream_key(seed, "countsketch", 0, key), offset, 0, m, buckets, signs)
    return 2 * buckets.astype(np.int64) + (signs > 0)


def assert_uniform(cells, size):
    """Two-sided: counts that are too even are no more random than counts that are too uneven."""
    assert LEVEL / 2 < stats.chisquare(np.bincount(cells, minlength=size)).pvalue < 1 - LEVEL / 2


@pytest.mark.parametrize("m", [3, 1024, 15_283])
@pytest.mark.parametrize("offset", [0, 2**40])
def test_bucket_and_sign_are_jointly_uniform(m, offset):
    assert_uniform(placed(m=m, offset=offset), 2 * m)


@pytest.mark.parametrize("lag", [1, 2, 3, 16, 1000, 65_536])
def test_rows_are_independent(lag):
    first, second = placed(), placed(offset=lag)
    apart = np.arange(N) // lag % 2 == 0  # so that no row is in two pairs
    assert_uniform((32 * first + second)[apart], 32 * 32)


@pytest.mark.parametrize(
    "other", [{"seed": 1}, {"seed": 2**32}, {"key": "part-1.parquet"}, {"key": "a/part-0.parquet"}]
)
@pytest.mark.parametrize("offset", [0, 1])
def test_partitions_and_neighbouring_seeds_are_independent(other, offset):
    assert_uniform(32 * placed() + placed(offset=offset, **other), 32 * 32)


def test_one_row_is_uniform_over_seeds():
    buckets, signs, cells = np.empty(1, np.uint32), np.empty(1, np.int8), []
    for seed in range(5000):
        scatter.place(stream_key(seed, "countsketch", 0, "rows"), 0, 0, 16, buckets, signs)
        cells.append(2 * int(buckets[0]) + int(signs[0] > 0))
    assert_uniform(cells, 32)


@pytest.mark.parametrize("step", [1, 100, 2**32])
def test_regular_cluster_numbers_fall_in_bands_at_random(step):
    assert_uniform(bands_of(np.arange(N, dtype=np.uint64) * np.uint64(step), 100), 100)
