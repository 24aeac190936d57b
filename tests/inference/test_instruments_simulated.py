"""On sketches, the tests hold their size, the sets cover, and the warning's advice is sound."""

import re

import numpy as np
import pytest

import daskketch as dsk
from daskketch.inference.covariances import choose
from daskketch.inference.hypotheses import t_test
from daskketch.inference.iv import specification
from daskketch.inference.iv.anderson_rubin import anderson_rubin, anderson_rubin_set
from daskketch.inference.iv.reduced_form import ReducedForm
from daskketch.inference.solution import solve
from tests.support import compress as c
from tests.support.compress import estimate
from tests.support.trials import assert_calibrated, trials

N, M, CLUSTERS = 3000, 500, 300


def draw(rng, strength, *, endogeneity=0.7, uneven=False, cluster=None, q=3, n=N):
    """The constant, x, q instruments, a control and y. The coefficient of x is 1."""
    shocks = rng.standard_normal((n, q + 3))
    if cluster is not None:
        shocks = (shocks + rng.standard_normal((cluster.max() + 1, q + 3))[cluster]) / 2**0.5
    Z, (control, v, e) = shocks[:, :q], shocks[:, q:].T
    spread = np.sqrt((1 + Z[:, 0] ** 2) / 2) if uneven else 1
    x = strength * Z.sum(axis=1) + control + v * spread
    return c.table(x + control + (endogeneity * v + (1 - endogeneity**2) ** 0.5 * e) * spread, x, Z, control)


def leverage_like(A):
    chances = 1 + (A[:, 2:5] ** 2).sum(axis=1)
    return chances / chances.sum()


GROUP = np.arange(N) % CLUSTERS
# For each law: how to sketch, and about how many independent rows the stack is worth.
LAWS = {
    "countsketch": (lambda rng, A: c.countsketch(rng, A, M, 2), 650),
    "independent": (lambda rng, A: c.countsketch(rng, A, M, 4, independent=True), 1000),
    "dense": (lambda rng, A: c.dense(rng, A, M, 2), 650),
    "orthogonal": (lambda rng, A: c.dense(rng, A, M, 2, orthogonal=True), 850),
    "sampled": (lambda rng, A: c.sample(rng, A, M, 2), 750),
    "resampled": (lambda rng, A: c.sample(rng, A, M, 2, replacing=True, chances=leverage_like(A)), 650),
    "clustered": (lambda rng, A: c.clustered(rng, A, GROUP, M, 2), 430),
    "row groups": (lambda rng, A: c.banded(rng, A, GROUP % 50, 50, M, 2, share_read=0.1), 430),
}


def fitted(rng, law, strength, *, uneven=True, endogeneity=0.7, cov=None):
    cluster = GROUP if law in ("clustered", "row groups") else None
    A = draw(rng, strength, uneven=uneven, endogeneity=endogeneity, cluster=cluster)
    problem = c.iv(LAWS[law][0](rng, A), (1,), (2, 3, 4), clusters=law == "clustered")
    return stacked(problem, cov)


def stacked(problem, cov=None):
    """What the tests need of a fit, without the cost of its own errors."""
    options = choose(problem.setting, cov, combine="stack")
    return ReducedForm(problem, solve(problem, options).fits[0], options)


@pytest.mark.parametrize("law", LAWS)
def test_robust_tests_hold_their_size(law):
    rng, pvalues = np.random.default_rng(1), []
    for _ in range(trials(50)):
        form = fitted(rng, law, 0.5, endogeneity=0)
        pvalues.append([test(form).pvalue for test in (specification.hansen_j, specification.wu_hausman)])
    assert_calibrated(pvalues, 0.035, 0.065, f"{law}: Hansen, Wu-Hausman")


@pytest.mark.parametrize("law", ["countsketch", "independent", "dense", "resampled"])
def test_classical_tests_hold_their_size(law):
    rng, pvalues = np.random.default_rng(2), []
    for _ in range(trials(40)):
        form = fitted(rng, law, 0.5, uneven=False, endogeneity=0, cov="classical")
        tests = specification.sargan(form), specification.wu_hausman(form), anderson_rubin(form, np.ones(1))
        pvalues.append([test.pvalue for test in tests])
    assert_calibrated(pvalues, 0.035, 0.065, f"{law}: Sargan, Wu-Hausman, Anderson-Rubin")


@pytest.mark.parametrize("law", LAWS)
def test_anderson_rubin_sets_cover_when_the_first_stage_f_is_near_two(law):
    rng, pvalues, strengths = np.random.default_rng(3), [], []
    for trial in range(trials(50)):
        form = fitted(rng, law, LAWS[law][1] ** -0.5)
        pvalues.append(anderson_rubin(form, np.ones(1)).pvalue)
        if trial < 200:
            strengths.append(specification.kleibergen_paap(form).statistic)
        if trial % 50 == 0:  # a set costs dozens of tests
            assert (1.0 in anderson_rubin_set(form, 0.05)) == (pvalues[-1] > 0.05)
    assert 1.3 < np.mean(strengths) < 2.9
    assert_calibrated(pvalues, label=f"{law}: F {np.mean(strengths):.2f}, Anderson-Rubin")


@pytest.mark.parametrize("law", ["countsketch", "dense", "clustered"])
def test_rank_tests_hold_their_size(law):
    rng, pvalues, clustered = np.random.default_rng(4), [], law == "clustered"
    for _ in range(trials(40)):
        A = draw(rng, 0.5, cluster=GROUP if clustered else None)
        A = np.insert(A, 6, A[:, 1] + rng.standard_normal(N), axis=1)  # with the same first stage as x
        problem = c.iv(LAWS[law][0](rng, A), (1, 6), (2, 3, 4), clusters=clustered)
        form = stacked(problem)
        tests = [specification.kleibergen_paap, *[specification.cragg_donald] * (not clustered)]
        pvalues.append([test(form).pvalue for test in tests])
    assert_calibrated(pvalues, 0.035, 0.065, f"{law}: Kleibergen-Paap, Cragg-Donald")
    assert "weakest combination" in estimate(problem).warnings[-1]


def test_the_tests_reject_what_is_false():
    rng = np.random.default_rng(5)
    A = draw(rng, 0.5)
    A[:, -1] += 0.3 * A[:, 2]
    problem = c.iv(c.countsketch(rng, A, M, 2), (1,), (2, 3, 4))
    form = ReducedForm.of(problem, estimate(problem))
    for test in ("sargan", "hansen_j", "wu_hausman", "cragg_donald", "kleibergen_paap"):
        assert getattr(specification, test)(form).pvalue < 1e-4
    assert anderson_rubin_set(form, 0.05).intervals == ()


def test_liml_covers_with_many_instruments_where_2sls_does_not():
    rng, pvalues = np.random.default_rng(6), []
    for _ in range(trials(60)):
        problem = c.iv(c.countsketch(rng, draw(rng, 0.08, q=20), M, 2), (1,), tuple(range(2, 22)))
        fits = [estimate(problem, estimator=name) for name in ("liml", "complete")]
        pvalues.append([t_test(fit, q=1).pvalue[-1] for fit in fits])
    liml, two_stage = np.transpose(pvalues)
    assert_calibrated(liml, label=f"2SLS covers {np.mean(two_stage > 0.05):.3f}, LIML")
    assert np.mean(two_stage > 0.05) < 0.6


def test_partial_rsquared_estimates_the_full_data():
    rng = np.random.default_rng(7)
    A, roles = draw(rng, 0.05, q=20), ((1,), tuple(range(2, 22)))
    full = estimate(c.iv(c.exact(A), *roles), cov="classical").first_stage[0].partial_rsquared
    found = [
        estimate(c.iv(c.countsketch(rng, A, M, 2), *roles)).first_stage[0].partial_rsquared for _ in range(30)
    ]
    assert abs(np.mean(found) - full) < 4 * np.std(found) / 30**0.5


def advice(rng, A, m, J=1, q=3, **options):
    found = estimate(c.iv(c.countsketch(rng, A, m, J), (1,), tuple(range(2, q + 2))), **options)
    return " ".join(found.warnings)


def test_the_advised_m_fixes_the_fit():
    rng, mended = np.random.default_rng(8), []
    A = draw(rng, 0.1, n=20_000)
    for _ in range(trials(30, 500)):
        if advised := re.search(r"use m=(\d+)", advice(rng, A, 500)):
            mended.append(not advice(rng, A, int(advised[1])))
    print(f"{np.mean(mended):.3f} of {len(mended)} mended")
    assert len(mended) > 10
    assert np.mean(mended) > 0.85


def test_the_warning_judges_each_sketch_and_knows_when_stacking_fixes_it():
    rng = np.random.default_rng(9)
    A = draw(rng, 0.1, n=20_000)
    assert re.search("weak in each of the 20 sketches.*toward OLS.*'stack' fixes it", advice(rng, A, 300, 20))
    assert not advice(rng, A, 300, 20, combine="stack")


def test_the_warning_knows_that_averaging_shrinks_the_errors_and_not_the_bias():
    rng = np.random.default_rng(10)
    A = draw(rng, 0.3, q=10, n=20_000)
    assert re.search("leaves a bias of about.*'stack' fixes it", advice(rng, A, 200, 30, q=10))


def test_the_bias_that_the_warning_states_is_the_bias_of_the_average():
    rng, stated, actual = np.random.default_rng(12), [], []
    for _ in range(trials(20, 200)):
        A = draw(rng, 0.3, q=10, n=20_000)
        found = estimate(c.iv(c.countsketch(rng, A, 200, 30), (1,), tuple(range(2, 12))))
        stated.append(float(re.search(r"a bias of about ([\d.]+)", " ".join(found.warnings))[1]))
        actual.append((found.params[-1] - 1) / found.errors[-1])
    # Each actual bias holds the estimate's own noise, of one standard error.
    assert np.mean(stated) == pytest.approx(np.mean(actual), abs=4 / len(actual) ** 0.5)
    assert np.mean(stated) > 8 / len(actual) ** 0.5


def test_the_strength_of_the_weakest_combination_is_cragg_and_donald_s():
    rng = np.random.default_rng(13)
    A = draw(rng, 0.5)
    A = np.insert(A, 6, A[:, 1] + 0.05 * A[:, 2] + rng.standard_normal(N), axis=1)
    problem = c.iv(c.exact(A), (1, 6), (2, 3, 4))
    found = estimate(problem, cov="classical")
    stated = float(re.search(r"weakest combination is (\d+\.?\d*)", " ".join(found.warnings))[1])
    # That statistic is divided by the three instruments, and the effective F by the two restrictions.
    statistic = specification.cragg_donald(ReducedForm.of(problem, found)).statistic
    assert stated == pytest.approx(statistic * 3 / 2, rel=0.01)


def test_the_warning_says_when_no_m_is_enough():
    rng = np.random.default_rng(11)
    message = advice(rng, draw(rng, 0.01, q=20), 2000, q=20)
    assert re.search("Even all rows would be weak.*anderson_rubin_set.*liml", message)


def test_the_pooled_angrist_krueger_fit_warns(test_data):
    formula = "lwage ~ C(yob) + [educ ~ C(qob):C(yob)]"
    with pytest.warns(dsk.SketchWarning, match="weak in each of the 4 sketches.*toward OLS"):
        fit = dsk.iv(formula, test_data / "angrist_krueger.parquet", m=15_283, J=4, seed=0)
    with pytest.warns(dsk.SketchWarning, match="reject valid instruments too often"):
        assert fit.hansen_j().df[0] == 29
