"""On one sketch's matrix, inference is what statsmodels and linearmodels give."""

import numpy as np
import pytest
import statsmodels.api as sm
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose
from scipy import stats

from daskketch.inference.hypotheses import f_test, intervals, t_test
from tests.support import compress as c
from tests.support.compress import estimate

R, Q = np.array([[0, 1, -1, 0], [0, 0, 1, 2]]), np.array([0.1, 2.9])
KINDS = {"robust": "HC1", "classical": "nonrobust"}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def regression(rng, n=6000):
    x = rng.standard_normal((n, 3)) + np.array([0, 5, -20])
    return c.table(x.sum(axis=1) + rng.standard_normal(n) * np.exp(x[:, 0] / 20), x)


def instrumented(rng, n=6000):
    """Columns: the constant, one exogenous, two endogenous, three instruments, the response."""
    w, u, z = rng.standard_normal(n) + 3, rng.standard_normal(n), rng.standard_normal((n, 3))
    x = z @ [[1, 0], [0.5, 1], [0, -1]] + u[:, None] + rng.standard_normal((n, 2)) + 2
    return c.table(w + x.sum(axis=1) + u, w, x, z)


def assert_same(found, reference):
    assert_allclose(found.params, reference.params, rtol=1e-8)
    assert_allclose(found.covariance, reference.cov_params(), rtol=1e-8)


@pytest.mark.parametrize("cov", KINDS)
@pytest.mark.parametrize("sketch", [c.countsketch, c.sample])
def test_ols_and_its_tests_equal_statsmodels(rng, sketch, cov):
    data = sketch(rng, regression(rng), 400)
    found = estimate(c.ols(data), cov=cov)
    reference = sm.OLS(data.rows[:, -1], data.rows[:, :-1]).fit(cov_type=KINDS[cov], use_t=True)
    assert_same(found, reference)
    assert_allclose(intervals(found, 0.1), reference.conf_int(0.1), rtol=1e-8)
    assert_allclose(t_test(found).pvalue, reference.pvalues, rtol=1e-8)
    assert_allclose(t_test(found, R, Q).pvalue, reference.t_test((R, Q)).pvalue, rtol=1e-8)
    ours, theirs = f_test(found, R, Q), reference.f_test((R, Q))
    assert_allclose([ours.statistic, ours.pvalue], [theirs.statistic, theirs.pvalue], rtol=1e-8)
    assert ours.df == (2, 396)


def test_empty_buckets_are_not_observations(rng):
    data = c.countsketch(rng, regression(rng, 500), 1000)
    rows = data.rows[data.rows.any(axis=1)]
    found = estimate(c.ols(data))
    assert found.df_resid == len(rows) - 4
    assert_same(found, sm.OLS(rows[:, -1], rows[:, :-1]).fit(cov_type="HC1"))


@pytest.mark.parametrize(("cov", "kind"), [("robust", "robust"), ("classical", "unadjusted")])
@pytest.mark.parametrize("sketch", [c.countsketch, c.sample, None])
def test_2sls_and_first_stage_equal_linearmodels(rng, sketch, cov, kind):
    A = instrumented(rng)
    data = sketch(rng, A, 500) if sketch else c.exact(A)
    rows, passes = data.rows if sketch else A, []

    def counted(recipes):
        passes.append(recipes.shape)
        return c.second_pass(A)(recipes)

    found = estimate(c.iv(data, (2, 3), (4, 5, 6), second_pass=None if sketch else counted), cov=cov)
    model = IV2SLS(rows[:, -1], rows[:, :2], rows[:, 2:4], rows[:, 4:7])
    reference = model.fit(cov_type=kind, debiased=True)
    assert_allclose(found.params, reference.params, rtol=1e-8)
    covariance = reference.cov
    if sketch and cov == "robust":  # an overidentified sketch has the whole score, which linearmodels lacks
        X, Z, e = rows[:, :4], rows[:, [0, 1, 4, 5, 6]], reference.resids.to_numpy()[:, None]
        fitted, explained = (Z @ np.linalg.lstsq(Z, each)[0] for each in (X, e))
        scores = (fitted * e + (X - fitted) * explained) @ np.linalg.inv(fitted.T @ fitted)
        covariance = scores.T @ scores * len(rows) / (len(rows) - 4)
    assert_allclose(found.covariance, covariance, rtol=1e-8)
    for test, column in zip(found.first_stage, (2, 3), strict=True):
        stage = sm.OLS(rows[:, column], rows[:, [0, 1, 4, 5, 6]]).fit(cov_type=KINDS[cov])
        assert test.statistic == pytest.approx(stage.f_test(np.eye(5)[2:]).statistic, rel=1e-8)
        assert test.df == (3, len(rows) - 5)
    assert len(passes) == (sketch is None and cov == "robust")


def test_pooling_follows_lee_and_ng(rng):
    data, J = c.countsketch(rng, regression(rng, 30_000), 200, 5), 5
    fits = [sm.OLS(rows[:, -1], rows[:, :-1]).fit(cov_type="HC1") for rows in np.split(data.rows, J)]
    found = estimate(c.ols(data))
    assert_allclose(found.params, np.mean([fit.params for fit in fits], axis=0), rtol=1e-8)
    assert_allclose(found.covariance, sum(fit.cov_params() for fit in fits) / J**2, rtol=1e-8)
    assert_allclose(found.sketch_errors, [fit.bse for fit in fits], rtol=1e-8)

    each = [fit.t_test((R, Q)) for fit in fits]
    T1 = (R @ found.params - Q) / np.sqrt(sum(test.sd**2 for test in each) / (J * (J - 1)))
    assert_allclose(t_test(found, R, Q, statistic="T1").pvalue, 2 * stats.norm.sf(abs(T1)), rtol=1e-8)
    T2, ours = stats.ttest_1samp([test.tvalue for test in each], 0), t_test(found, R, Q, statistic="T2")
    assert_allclose([ours.statistic, ours.pvalue, ours.df], [T2.statistic, T2.pvalue, T2.df], rtol=1e-8)

    stacked = sm.OLS(data.rows[:, -1], data.rows[:, :-1]).fit(cov_type="HC1")
    assert_same(estimate(c.ols(data), combine="stack"), stacked)


@pytest.mark.parametrize("cov", ["robust", "classical", "cluster"])
@pytest.mark.parametrize("frequency", [False, True])
def test_exact_with_weights_equals_statsmodels(rng, frequency, cov):
    A, w = regression(rng, 800), rng.integers(1, 6, 800)
    cluster = np.arange(800) % 50 if cov == "cluster" else None
    gather = c.second_pass(A, w * 1.0, frequency, cluster)
    problem = c.ols(c.exact(A, w * 1.0, frequency), second_pass=gather, clusters=cov == "cluster")
    rows = np.repeat(np.arange(800), w if frequency else 1)
    model = sm.WLS(A[rows, -1], A[rows, :-1], weights=1.0 if frequency else w)
    groups = None if cluster is None else {"groups": cluster[rows]}
    reference = model.fit(cov_type=KINDS.get(cov, cov), cov_kwds=groups)
    found = estimate(problem, cov=cov)
    assert_same(found, reference)
    assert found.rsquared == pytest.approx(reference.rsquared, rel=1e-8)
    assert_allclose(found.df, 49 if cov == "cluster" else reference.df_resid)
    assert_allclose(found.widening, 1)


@pytest.mark.parametrize("columns", [(1, 2, 3), (3,)])
def test_rsquared_is_centred_only_if_the_regressors_span_the_constant(rng, columns):
    level, x = rng.integers(2, size=300), rng.standard_normal(300)
    A = c.table(5 + x + rng.standard_normal(300), level, 1 - level, x)
    found = estimate(c.ols(c.exact(A), exogenous=columns), cov="classical")
    assert found.rsquared == pytest.approx(sm.OLS(A[:, -1], A[:, columns]).fit().rsquared, rel=1e-8)


def test_longley_to_eight_digits():
    longley = sm.datasets.longley.load()
    found = estimate(c.ols(c.exact(c.table(longley.endog, longley.exog))), cov="classical")
    # NIST's certified values.
    params = [-3482258.63459582, 15.0618722713733, -0.0358191792925910, -2.02022980381683]
    params += [-1.03322686717359, -0.0511041056535807, 1829.15146461355]
    assert_allclose(found.params, params, rtol=1e-9)
    assert_allclose(
        found.errors[[0, 1, 6]], [890420.383607373, 84.9149257747669, 455.478499142212], rtol=1e-9
    )


def test_row_groups_get_the_delete_one_jackknife(rng):
    groups = np.split(regression(rng, 1200), 24)
    left_out = [np.vstack(groups[:g] + groups[g + 1 :]) for g in range(24)]
    found = estimate(c.ols(c.exact_groups(groups, 0.25)))
    moves = np.array([np.linalg.lstsq(A[:, :-1], A[:, -1])[0] for A in left_out]) - found.params
    assert_allclose(found.covariance, 23 / 24 * moves.T @ moves, rtol=1e-8)
    about_full = estimate(c.ols(c.exact_groups(groups, 0.25)), target="sample")
    assert_allclose(about_full.covariance, 0.75 * found.covariance, rtol=1e-8)


@pytest.mark.parametrize("size", [3, 10])
def test_clusters_get_bell_and_mccaffreys_correction(rng, size):
    data = c.banded(rng, regression(rng), np.arange(6000) % 40, 40, 40 * size)
    X, y = data.rows[:, :-1], data.rows[:, -1]
    bread, e, scores = np.linalg.inv(X.T @ X), sm.OLS(y, X).fit().resid, []
    for Xb, eb in zip(np.split(X, 40), np.split(e, 40), strict=True):
        values, vectors = np.linalg.eigh(np.eye(size) - Xb @ bread @ Xb.T)
        scores.append(bread @ Xb.T @ (vectors / np.sqrt(values)) @ vectors.T @ eb)
    found = estimate(c.ols(data, clusters=1))
    assert_allclose(found.covariance, np.transpose(scores) @ scores, rtol=1e-7)


def test_partial_estimator_is_ahfocks_without_an_intercept(rng):
    A = regression(rng)
    data = c.dense(rng, A, 100)
    found = estimate(c.ols(data, exogenous=(1, 2, 3)), estimator="partial", target="sample")
    X, cross = data.rows[:, 1:4], A[:, 1:4].T @ A[:, -1]
    inverse = 96 / 100 * np.linalg.inv(X.T @ X)
    beta = inverse @ cross
    assert_allclose(found.params, beta, rtol=1e-8)
    assert_allclose(
        found.covariance, 96 / (97 * 94) * (beta @ cross * inverse + np.outer(beta, beta)), rtol=1e-8
    )
