"""Restrictions that are redundant, contradictory, malformed, or beyond the covariance."""

import numpy as np
import pytest

from daskketch.errors import SketchError
from daskketch.inference.hypotheses import f_test, intervals, t_test
from tests.support import compress as c
from tests.support.compress import estimate


@pytest.fixture(scope="module")
def A():
    rng = np.random.default_rng(3)
    return c.table(rng.standard_normal(2000), rng.standard_normal((2000, 5)))


@pytest.fixture(scope="module")
def fit(A):
    return estimate(c.ols(c.countsketch(np.random.default_rng(4), A, 200)))


def test_redundant_restrictions_count_once(fit):
    a, b = np.eye(6)[1:3]
    assert f_test(fit, [a, b, a - b, 2 * a], [1, 2, -1, 2]) == f_test(fit, [a, b], [1, 2])
    with pytest.raises(SketchError, match="Restriction 3 contradicts"):
        f_test(fit, [a, b, a - b], [1, 2, 0])


def test_one_restriction_is_the_square_of_t(fit):
    row = [0, 1, 2, 0, 0, -1]
    assert f_test(fit, row, 0.1).statistic == pytest.approx(t_test(fit, row, 0.1).statistic[0] ** 2)
    assert f_test(fit, row, 0.1).pvalue == pytest.approx(t_test(fit, row, 0.1).pvalue[0])


@pytest.mark.parametrize("test", [t_test, f_test])
@pytest.mark.parametrize(
    ("R", "q", "words"),
    [
        ([1, 0], None, "each of the 6 coefficients"),
        (np.eye(6), [1, 2], "2 values for 6"),
        (np.zeros(6), None, "no coefficient"),
        (np.ones(6), np.nan, "finite"),
        ([["a"] * 6], None, "arrays of numbers"),
    ],
)
def test_malformed_restrictions_are_refused(fit, test, R, q, words):
    with pytest.raises(SketchError, match=words):
        test(fit, R, q)


def test_bad_options_are_refused(fit):
    with pytest.raises(SketchError, match="J of 2 or more"):
        t_test(fit, statistic="T2")
    with pytest.raises(SketchError, match="between 0 and 1"):
        intervals(fit, 95)


@pytest.mark.parametrize("exact", [False, True])
def test_few_clusters_cannot_test_many_restrictions(A, exact):
    cluster = np.arange(len(A)) % 4
    data = c.exact(A) if exact else c.banded(np.random.default_rng(5), A, cluster, 100, 2000)
    fit = estimate(c.ols(data, clusters=1, second_pass=c.second_pass(A, cluster=cluster)))
    assert "few" in fit.warnings[0]
    assert fit.df.max() <= 3
    with pytest.raises(SketchError, match="too few clusters"):
        f_test(fit, np.eye(6)[1:5])
