"""Simulations of each variance on sketches built with NumPy, and the warnings that go with them."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from daskketch.errors import SketchError
from daskketch.inference.hypotheses import f_test, t_test
from tests.support import compress as c
from tests.support.compress import estimate
from tests.support.trials import assert_calibrated, trials


@pytest.fixture
def rng():
    return np.random.default_rng(9)


def regression(rng, n, heteroskedasticity=0.5):
    x = rng.standard_normal((n, 2))
    return c.table(1 + x.sum(axis=1) + rng.standard_normal(n) * np.exp(heteroskedasticity * x[:, 0]), x)


def pvalues_at(found, truth):
    return t_test(found, q=truth).pvalue


def full_fit(A):
    return np.linalg.lstsq(A[:, :-1], A[:, -1])[0]


def by_length(rng, A, m, J):
    length = np.linalg.norm(A[:, :-1], axis=1)
    return c.sample(rng, A, m, J, replacing=True, chances=length / length.sum())


LAWS = {
    "independent countsketches": partial(c.countsketch, independent=True),
    "gaussian": c.dense,
    "haar": partial(c.dense, orthogonal=True),
    "uniform": c.sample,
    "independent samples": partial(c.sample, independent=True),
    "scored": by_length,
    "greedy": lambda rng, A, m, J: c.greedy(rng, A, m * J),
}


@pytest.mark.parametrize("law", LAWS)
def test_both_targets_are_covered_when_the_sketch_is_half_the_data(rng, law):
    pvalues = []
    for _ in range(trials(1000 if law == "greedy" else 250)):
        # Greedy selection gives the rows that it leaves out one variance.
        A = regression(rng, 2000, heteroskedasticity=0 if law == "greedy" else 0.5)
        problem = c.ols(LAWS[law](rng, A, 500, 2))
        about_full = pvalues_at(estimate(problem, target="sample"), full_fit(A))
        pvalues.append([*pvalues_at(estimate(problem), 1), *about_full])
    assert_calibrated(pvalues, label=law)


@pytest.mark.parametrize("sketch", [c.countsketch, c.sample])
def test_frequency_weights_add_the_expanded_tables_variance(rng, sketch):
    A, w = regression(rng, 3000), rng.integers(1, 8, 3000)
    expanded = np.repeat(A, w, axis=0)
    full = estimate(c.ols(c.exact(expanded), second_pass=c.second_pass(expanded)))
    added = []
    for _ in range(200):
        problem = c.ols(sketch(rng, A, 2500, weights=w * 1.0, frequency=True))
        added.append(estimate(problem).errors ** 2 - estimate(problem, target="sample").errors ** 2)
    assert_allclose(np.mean(added, axis=0), full.errors**2, rtol=0.1)


@pytest.mark.parametrize("sketch", [c.countsketch, c.dense, c.sample])
def test_widening_and_rsquared_are_those_of_the_full_fit(rng, sketch):
    A = regression(rng, 50_000, heteroskedasticity=0)
    found, full = estimate(c.ols(sketch(rng, A, 1000, 3))), estimate(c.ols(c.exact(A)))
    assert_allclose(found.widening, found.errors / full.errors, rtol=0.06)
    assert found.rsquared == pytest.approx(full.rsquared, abs=0.03)


@pytest.mark.parametrize("estimator", ["partial", "combined"])
def test_partial_estimates_are_unbiased_and_covered(rng, estimator):
    A = regression(rng, 3000) + np.array([0, 10, 0, 100])
    problems = [c.ols(c.countsketch(rng, A, 60, 2)) for _ in range(trials(500))]
    fits = [estimate(problem, estimator=estimator, target="sample") for problem in problems]
    misses = np.array([fit.params for fit in fits]) - full_fit(A)
    assert (abs(misses.mean(axis=0)) < 0.2 * misses.std(axis=0)).all()
    assert_calibrated([pvalues_at(fit, full_fit(A)) for fit in fits], label=estimator)


@pytest.mark.parametrize("sketch", [c.countsketch, c.sample, LAWS["independent countsketches"]])
def test_classical_errors_warn_only_under_heteroskedasticity(rng, sketch):
    plain, uneven = (c.ols(sketch(rng, regression(rng, 60_000, h), 5000, 2)) for h in (0, 0.7))
    assert estimate(plain, cov="classical").warnings == ()
    assert "'x1'" in estimate(uneven, cov="classical").warnings[0]


def test_a_missing_witness_is_reported(rng):
    data = replace(c.dense(rng, regression(rng, 2000), 500), auxiliary_sketch=None)
    assert "assumes a constant variance" in estimate(c.ols(data)).warnings[0]


def test_a_thin_coefficient_keeps_the_covariance_positive_and_leaves_the_others(rng):
    A = regression(rng, 20_000)
    A = np.insert(A, 3, np.arange(len(A)) < 2, axis=1)
    for _ in range(20):
        problem = c.ols(c.countsketch(rng, A, 1000))
        found = estimate(problem)
        assert np.linalg.eigvalsh(found.covariance)[0] > 0
        assert found.errors[3] >= estimate(problem, cov="classical").errors[3]
        assert_allclose(found.errors[:3], estimate(replace(problem, exogenous=(0, 1, 2))).errors, rtol=0.02)


def clusters(rng, cluster, columns=1):
    shared, own = (
        rng.standard_normal((cluster.max() + 1, columns + 1)),
        rng.standard_normal((len(cluster), columns + 1)),
    )
    values = shared[cluster] + own
    return c.table(values[:, 0], values[:, 1:])


@pytest.mark.parametrize(("count", "skew"), [(12, 0), (300, 1.5)], ids=["few", "unequal"])
def test_few_or_unequal_clusters_are_covered_and_reported(rng, count, skew):
    pvalues, warned = [], []
    for _ in range(trials(200)):
        sizes = np.exp(skew * rng.standard_normal(count))
        cluster = rng.choice(count, 3000, p=sizes / sizes.sum())
        found = estimate(c.ols(c.clustered(rng, clusters(rng, cluster), cluster, 200, 5), clusters=1))
        pvalues.append(pvalues_at(found, 0))
        warned.append(any("cluster" in warning for warning in found.warnings))
    assert_calibrated(pvalues, 0.02, 0.07, label=f"{count} clusters")
    assert np.mean(warned) > 0.5


def test_clustered_joint_tests_hold_their_size(rng):
    cluster, pvalues = np.arange(2000) % 400, []
    for _ in range(trials(200)):
        found = estimate(c.ols(c.clustered(rng, clusters(rng, cluster, 10), cluster, 1000), clusters=1))
        pvalues.append(f_test(found, np.eye(11)[1:]).pvalue)
    assert_calibrated(pvalues, 0.02, 0.065, label="joint")


def test_exact_fits_report_unequal_clusters_and_a_lone_treated_one(rng):
    for cluster, words in [
        (np.arange(4000).clip(max=99), "very unequal"),
        (np.arange(4000) % 100, "Without one cluster, 'x2' cannot"),
    ]:
        A = np.insert(clusters(rng, cluster), 2, cluster == 0, axis=1)
        found = estimate(c.ols(c.exact(A), clusters=1, second_pass=c.second_pass(A, cluster=cluster)))
        assert words in found.warnings[0]


def drifting_groups(rng, count=150, size=30):
    time = np.linspace(0, 1, count * size)
    x = rng.standard_normal(len(time)) + 2 * time
    return c.table((1 + 2 * time) * x + rng.standard_normal(len(x)), x).reshape(count, size, 3)


@pytest.mark.parametrize("read", [30, 120])
def test_a_share_of_sorted_row_groups_covers_the_full_fit(rng, read):
    groups, pvalues = drifting_groups(rng), []
    truth = full_fit(np.vstack(groups))
    for _ in range(trials(200)):
        A = np.vstack(rng.permutation(groups)[:read])
        data = c.banded(rng, A, np.arange(len(A)) // 30, read, 600, share_read=read / 150)
        pvalues.append(pvalues_at(estimate(c.ols(data), target="sample"), truth))
    assert_calibrated(pvalues, 0.02, 0.07, label=f"{read} groups")


def test_row_groups_say_what_their_errors_mean(rng):
    groups = list(drifting_groups(rng))

    def said(groups, share, **options):
        return " ".join(estimate(c.ols(c.exact_groups(groups, share)), **options).warnings)

    assert said(groups[::5], 0.2) == ""
    assert "Only 10 row groups" in said(groups[::15], 0.1)
    assert "far too small" in said(groups[::5], 0.2, cov="classical")
    assert "Every row group was read" in said(groups, 1.0)
    for others, words in [
        (0.01, "few large or unusual row groups decide 'x1'"),
        (0, "Without one row group, 'x1'"),
    ]:
        assert words in said([groups[0]] + [g * [1, others, 1] for g in groups[1:40]], 0.2)
    with pytest.raises(SketchError, match="Too few row groups"):
        said(groups[:3], 0.02)


@pytest.mark.parametrize("kind", ["disjoint", "clustered"])
def test_the_pooled_first_stage_holds_its_size(rng, kind):
    cluster, pvalues = np.arange(3000) % 1000, []
    for _ in range(trials(200)):
        A = clusters(rng, cluster if kind == "clustered" else np.arange(3000), 3)
        data = c.clustered(rng, A, cluster, 400, 4) if kind == "clustered" else c.countsketch(rng, A, 400, 4)
        test = estimate(c.iv(data, (1,), (2, 3), clusters=kind == "clustered")).first_stage[0]
        pvalues.append(test.pvalue)
    assert_calibrated(pvalues, 0.025, 0.07, label=f"first stage, {kind}")


def test_widening_is_unknown_under_a_weak_first_stage(rng):
    z, v, e = rng.standard_normal((3, 20_000))
    weak, strong = (c.countsketch(rng, c.table(e + v, pi * z + v, z), 200) for pi in (0.03, 1))
    assert np.isnan(estimate(c.iv(weak, (1,), (2,))).widening).all()
    assert_allclose(estimate(c.iv(strong, (1,), (2,))).widening, 10, rtol=0.15)
