"""Ranks, distortions and worst-case bounds, against the data that the sketch came from."""

import numpy as np
import pytest

from daskketch.inference.diagnostics import diagnose
from tests.support import compress as c
from tests.support.compress import estimate


def true_distortion(A, rows):
    white = rows @ np.linalg.inv(np.linalg.qr(A, mode="r"))
    return np.abs(np.linalg.eigvalsh(white.T @ white) - 1).max()


@pytest.mark.parametrize("sketch", [c.countsketch, c.sample, c.dense])
def test_distortion_is_near_the_true_one(sketch):
    rng = np.random.default_rng(6)
    A = c.table(rng.standard_normal(40_000), rng.standard_normal((40_000, 12)) + 4)
    ratios = []
    for _ in range(10):
        data = sketch(rng, A, 400, 4)
        found = diagnose(c.ols(data))
        truths = [true_distortion(A, rows) for rows in [data.rows, *np.split(2 * data.rows, 4)]]
        ratios.append(np.divide([e.distortion for e in (found.stack, *found.sketches)], truths))
    assert np.mean(ratios, axis=0) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("pose", [c.ols, lambda data: c.iv(data, (1,), (2,))], ids=["ols", "2sls"])
def test_the_bound_holds_and_has_the_units_of_the_response(pose):
    rng = np.random.default_rng(7)
    z, u = rng.standard_normal((2, 100_000))
    A = c.table(z + u + rng.standard_normal(len(z)), z + u / 3, z)
    data = c.countsketch(rng, A, 10_000, 2)
    full = estimate(pose(c.exact(A))).params
    misses = np.linalg.norm(estimate(pose(data)).sketch_params - full, axis=1)
    bounds = np.array([e.bound for e in diagnose(pose(data)).sketches])
    assert (misses < bounds).all()
    assert (bounds < 1).all()
    data.rows[:, -1] *= 1000
    assert [e.bound for e in diagnose(pose(data)).sketches] == pytest.approx(1000 * bounds)


def test_a_sketch_that_lost_a_level_has_lower_rank_and_no_bound():
    rng = np.random.default_rng(8)
    A = c.table(rng.standard_normal(3000), np.arange(3000) == 0)
    found = diagnose(c.ols(c.countsketch(rng, A, 100, 4)))
    assert sorted(e.rank for e in found.sketches) == [1, 1, 1, 2]
    assert all(e.bound == np.inf for e in found.sketches if e.rank == 1)
    assert found.stack.rank == 2
    assert diagnose(c.ols(c.exact(A))).stack.bound == 0
