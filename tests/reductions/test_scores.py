from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from daskketch.reductions.grouping import Grouping
from daskketch.reductions.statistics.scores import ScorePass
from tests.support.batches import Table, mixed_table, reduce, spans

TASKS = [spans(2900, 3000), [], spans(0, 5, 1000), spans(1000, 2900)]


def gathered(table, residuals, frequency=False, tasks=TASKS, **options):
    scores = ScorePass(residuals, frequency, None if table.cluster is None else Grouping((0,)), **options)
    return scores.result(reduce(scores, table, tasks, fixed=True))


def clustered(table, clusters, sort=False):
    random = np.random.default_rng(1)
    ids = random.integers(0, clusters, len(table))
    hashes = random.integers(0, 2**64, clusters, np.uint64)
    return replace(table, cluster=hashes[np.sort(ids) if sort else ids])


def cluster_sums(table, residual):
    data = table.matrix()
    _, ids = np.unique(table.cluster[table.kept], return_inverse=True)
    sums = np.zeros((ids.max() + 1, table.width))
    np.add.at(sums, ids, data * (data @ residual)[:, None])
    return sums, np.bincount(ids)


@pytest.mark.parametrize("frequency", [False, True])
def test_rows_scores(frequency):
    table = mixed_table(3000)
    residuals = np.random.default_rng(0).normal(size=(table.width, 2))
    factors, sizes, folded = gathered(table, residuals, frequency)
    data, weight = table.matrix(weighted=False), table.weight[table.keep]
    for factor, residual in zip(factors, residuals.T, strict=True):
        scores = data * (data @ residual * weight ** (0.5 if frequency else 1))[:, None]
        assert_allclose(factor.T @ factor, scores.T @ scores, atol=1e-7)
    assert (sizes, folded) == (None, False)


def test_residuals_of_zero():
    table = mixed_table(3000)
    (factor,), _, _ = gathered(table, np.zeros((table.width, 1)))
    assert not factor.any()


@pytest.mark.parametrize("sort", [False, True])
def test_clusters_sums(sort):
    table = clustered(mixed_table(3000), 400, sort)
    residuals = np.random.default_rng(0).normal(size=(table.width, 2))
    factors, sizes, folded = gathered(table, residuals)
    for factor, residual in zip(factors, residuals.T, strict=True):
        sums, counts = cluster_sums(table, residual)
        assert_allclose(factor, sums, atol=1e-10)
        assert_array_equal(sizes, counts)
    assert not folded


def test_folding_is_unbiased_and_does_not_depend_on_the_tasks():
    table, cap = clustered(mixed_table(3000), 2000, sort=True), 500
    residuals = np.eye(table.width)[:, :1]  # positive, so that sums without signs would be far too large
    (factor,), sizes, folded = gathered(table, residuals, cap=cap)
    for tasks in (None, [[span] for span in spans(*range(0, 3001, 200))]):
        (other,), other_sizes, _ = gathered(table, residuals, tasks=tasks, cap=cap)
        assert_allclose(other, factor, atol=1e-10)
        assert_array_equal(other_sizes, sizes)
    assert folded
    assert sizes.sum() == table.keep.sum()
    sums, _ = cluster_sums(table, residuals[:, 0])
    assert_allclose((factor**2).sum(0), (sums**2).sum(0), rtol=4 * np.sqrt(2 / cap))


@pytest.mark.parametrize("clusters", [0, 10])
def test_a_large_offset_costs_only_the_rounding_of_the_result(clusters):
    x, e = np.round(np.random.default_rng(2).normal(size=(2, 3000)) * 2**10) / 2**10  # exact beside 2³⁰
    near, far = Table([x + e, x]), Table([x + e, x + 2**30])
    if clusters:
        near, far = clustered(near, clusters), clustered(far, clusters)
    (truth,), _, _ = gathered(near, np.array([[0], [1], [-1.0]]))
    (factor,), _, _ = gathered(far, np.array([[2**30], [1], [-1.0]]))
    factor[:, 2] -= 2**30 * factor[:, 0]
    assert_allclose((factor**2).sum(0), (truth**2).sum(0), rtol=1e-6)
