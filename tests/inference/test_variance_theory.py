"""Every reported variance against its value in theory, on a design for which that has a closed form.

A reported variance varies little between trials, so a few trials pin it down far more closely than coverage can.
The sketches hold half of the data, which makes the sketch's part and the full fit's part both count.
The regressors, instruments and errors are standard normal, so the full fit's variance is 1/n for every coefficient.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from daskketch.inference.covariances import choose
from daskketch.inference.iv import specification
from daskketch.inference.iv.reduced_form import ReducedForm
from daskketch.inference.iv.score import with_whole_score
from daskketch.inference.solution import solve
from daskketch.inference.variance.auxiliary import full_variance
from tests.support import compress as c
from tests.support.compress import estimate
from tests.support.trials import assert_mean, trials

N, M, J = 4000, 1000, 2
BANDS = 80
GROUP = np.arange(N) % BANDS
# The noise of a band of k rows is estimated with a bias of about 2/k, which shows in `widening`.
BAND_BIAS = 2 * BANDS / (M * J)

# How to sketch, and the variance for the population of one sketch's fit and of the mean of J.
DISJOINT = 1 / M + J / N, 1 / (M * J) + 1 / N
INDEPENDENT = 1 / M + 1 / N, 1 / (M * J) + 1 / N
SUBSET = 1 / M, 1 / (M * J)
LAWS = {
    "countsketch": (c.countsketch, *DISJOINT),
    "independent countsketches": (partial(c.countsketch, independent=True), *INDEPENDENT),
    "gaussian": (c.dense, *DISJOINT),
    "haar": (partial(c.dense, orthogonal=True), *SUBSET),
    "uniform": (c.sample, *SUBSET),
    "independent samples": (partial(c.sample, independent=True), 1 / M, (1 / M - 1 / N) / J + 1 / N),
    "with replacement": (partial(c.sample, replacing=True), *INDEPENDENT),
}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def regression(rng, spread=lambda x: 1):
    x = rng.standard_normal((N, 2))
    return c.table(x.sum(axis=1) + rng.standard_normal(N) * spread(x[:, 0]), x)


def instrumented(rng):
    """Two instruments, whose sum over √2 is the first stage. Its error has a variance of 1 too."""
    a, b, v, e = rng.standard_normal((4, N))
    x = (a + b) / 2**0.5 + v
    return c.table(x + 0.6 * v + 0.8 * e, x, a, b)


def problems(rng, sketch, model="ols", **fields):
    for _ in range(trials(12 if model == "ols" else 20, 200)):
        if model == "ols":
            yield c.ols(sketch(rng, regression(rng)), **fields)
        else:
            yield c.iv(sketch(rng, instrumented(rng)), (1,), (2, 3), **fields)


def assert_variances(fits, variance, full=1 / N):
    assert_mean([fit.errors**2 for fit in fits], variance, label="variance")
    assert_mean([fit.widening**2 for fit in fits], variance / full, label="widening")


@pytest.mark.parametrize("model", ["ols", "2sls", "liml"])
@pytest.mark.parametrize("cov", ["robust", "classical"])
@pytest.mark.parametrize("law", LAWS)
def test_each_kind_of_sketch(rng, law, cov, model):
    sketch, one, pooled = LAWS[law]
    drawn = list(problems(rng, partial(sketch, m=M, J=J), model))
    fit = partial(estimate, cov=cov, estimator="liml" if model == "liml" else "complete")
    population, sample = ([fit(each, target=target) for each in drawn] for target in ("population", "sample"))

    assert_variances(sample, pooled - 1 / N)
    if model != "liml":  # which is fitted on the stack
        assert_mean([fit.sketch_errors**2 for fit in sample], one - 1 / N)
    if (law, cov) == ("countsketch", "classical"):
        # These are the textbook's errors, which leave out the full fit's variance and warn of it.
        assert all("too small for the population" in " ".join(fit.warnings) for fit in population)
        filled = 1 - np.exp(-N / (M * J))  # the share of buckets that hold data
        one, pooled = np.divide(SUBSET, filled)
    assert_variances(population, pooled)
    if model != "liml":
        assert_mean([fit.sketch_errors**2 for fit in population], one)
    if model != "ols":
        stage = pooled if model == "liml" else one
        assert_first_stage(population, stage)
        assert_first_stage(sample, stage)


def assert_first_stage(fits, variance):
    """Each of the two coefficients has the square 1/2, and so F is about 1/(2·variance)."""
    stages = [fit.first_stage[0] for fit in fits]
    assert_mean([stage.statistic for stage in stages], 0.5 / variance, label="F")
    assert_mean([stage.effective_f for stage in stages], 0.5 / variance, label="effective F")
    assert_mean([stage.full_gain for stage in stages], variance * N, label="gain")


@pytest.mark.parametrize("model", ["ols", "2sls", "liml"])
@pytest.mark.parametrize("share", [None, 0.25], ids=["clusters", "row groups"])
def test_bands(rng, share, model):
    sketch = partial(c.banded, band=GROUP, bands=BANDS, m=M, J=J, share_read=share)
    drawn = list(problems(rng, sketch, model, clusters=share is None))
    fit = partial(estimate, estimator="liml" if model == "liml" else "complete")
    population, sample = ([fit(each, target=target) for each in drawn] for target in ("population", "sample"))
    # All the row groups have 1/share times as many rows.
    full = (share or 1) / N
    for fits, variance in [(population, DISJOINT[1]), (sample, DISJOINT[1] - full)]:
        assert_mean([fit.errors**2 for fit in fits], variance)
        if share:
            assert_mean([fit.widening**2 for fit in fits], variance / full, BAND_BIAS)
    if model != "liml":  # sketches of a share of the row groups are stacked, and so give one fit
        assert_mean([fit.sketch_errors**2 for fit in population], DISJOINT[1 if share else 0])


@pytest.mark.parametrize("target", ["population", "sample"])
def test_exact_fits_on_a_share_of_the_row_groups(rng, target):
    drawn = problems(rng, lambda rng, A: c.exact_groups(np.split(A, 100), 0.25))
    fits = [estimate(problem, target=target) for problem in drawn]
    assert_variances(fits, (1 if target == "population" else 0.75) / N, 0.25 / N)
    if target == "population":
        assert_mean([fit.sketch_errors**2 for fit in fits], 1 / N)


@pytest.mark.parametrize("cov", ["robust", "classical", "cluster"])
def test_exact_fits(rng, cov):
    fits, cluster = [], GROUP if cov == "cluster" else None
    for A in (instrumented(rng) for _ in range(20)):
        fields = {"second_pass": c.second_pass(A, cluster=cluster), "clusters": cov == "cluster"}
        fits.append(estimate(c.iv(c.exact(A), (1,), (2, 3), **fields), cov=cov))
    assert_variances(fits, 1 / N)
    assert_mean([fit.sketch_errors**2 for fit in fits], 1 / N)
    assert_first_stage(fits, 1 / N)


@pytest.mark.parametrize("cov", ["robust", "classical"])
def test_greedy_rows(rng, cov):
    """The rows are chosen by X alone, so Gauss and Markov's variance holds, and Hausman's difference of two."""
    found = []
    for A in (regression(rng) for _ in range(trials(30, 200))):
        data = c.greedy(rng, A, M * J)
        chosen, full = (np.linalg.inv(rows[:, :-1].T @ rows[:, :-1]).diagonal() for rows in (data.rows, A))
        population, sample = (estimate(c.ols(data), cov=cov, target=t) for t in ("population", "sample"))
        alone = estimate(c.ols(replace(data, auxiliary_sketch=None)), cov=cov)
        variances = population.errors**2, population.sketch_errors[0] ** 2, alone.errors**2, sample.errors**2
        found.append(
            [*np.divide(variances, [chosen] * 3 + [chosen - full]), population.widening**2 * full / chosen]
        )
    for ratios in np.swapaxes(found, 0, 1):
        assert_mean(ratios, 1)


@pytest.mark.parametrize("estimator", ["partial", "combined"])
@pytest.mark.parametrize("law", ["countsketch", "gaussian"])
def test_partial_and_combined_estimators(rng, law, estimator):
    """With one slope of 1/2, Ahfock et al. eq. 9 gives the partial estimator the variance 2·(1/2)²/k."""
    drawn = []
    for x, e in rng.standard_normal((trials(12, 200), 2, N)):
        drawn.append(c.ols(LAWS[law][0](rng, c.table(x / 2 + e, x), M, J), exogenous=(1,)))
    noise = 0.5 / (M * J) if estimator == "partial" else 1 / (M * J / 0.5 + M * J)
    for target, variance in [("sample", noise), ("population", noise + 1 / N)]:
        fits = [estimate(problem, estimator=estimator, target=target) for problem in drawn]
        assert_variances(fits, variance)
        assert_mean([fit.sketch_errors**2 for fit in fits], variance + (J - 1) * noise)


@pytest.mark.parametrize("law", ["countsketch", "independent countsketches", "gaussian"])
def test_the_full_fit_s_part_is_robust_to_heteroskedasticity(rng, law):
    """Errors of scale |x| have unit variance, and give the full fit's slope the variance E[x⁴]/n = 3/n."""
    fits = []
    for A in (regression(rng, abs) for _ in range(trials(12, 200))):
        fits.append(estimate(c.ols(LAWS[law][0](rng, A, 2 * M, J))))
    variance = 3 / N + 1 / (4 * M)
    assert_mean([fit.errors[1] ** 2 for fit in fits], variance)
    assert_mean([fit.widening[1] ** 2 for fit in fits], variance / (3 / N))


def test_a_whole_score_keeps_the_floor_under_a_rare_dummy(rng):
    """Three rows fit their own dummy closely. The full fit's part must not take their small residuals at face value."""
    a, b, v, e = rng.standard_normal((4, N))
    rare, x = np.arange(N) < 3, a + b + v
    e[rare], v[rare] = 0, 0
    A = c.table(x + e * np.abs(a), x, a, b, rare)
    data = c.countsketch(rng, A, 50 * N, independent=True)
    problem = replace(c.iv(data, (1,), (2, 3)), exogenous=(0, 4))
    options = choose(problem.setting)
    (fit,) = solve(problem, options).fits
    plain, whole = (
        full_variance(data.auxiliary_sketch, [each])[0].diagonal()
        for each in (fit, with_whole_score(fit, options))
    )
    # The instruments agree, so the whole score is the usual one. The floor is about 1% of each variance.
    assert with_whole_score(fit, options).whole_score
    assert_allclose(whole, plain, rtol=0.003)


def test_a_precise_partial_estimate_is_robust_to_heteroskedasticity(rng):
    """With a slope of zero the sketch adds next to nothing, which leaves the full fit's 3/n."""
    variances = []
    for x, e in rng.standard_normal((trials(60, 200), 2, N)):
        problem = c.ols(c.countsketch(rng, c.table(x * e, x), M), exogenous=(1,))
        variances.append(estimate(problem, estimator="partial").errors ** 2)
    assert_mean(variances, 3 / N)


@pytest.mark.parametrize("share", [None, 0.25], ids=["clusters", "row groups"])
def test_widening_allows_for_shocks_that_a_band_shares(rng, share):
    """A shock of unit variance in each of B bands gives the full fit's mean the variance 1/B + 1/n."""
    fits = []
    for _ in range(trials(20, 200)):
        A = c.table(rng.standard_normal(BANDS)[GROUP] + rng.standard_normal(N))
        data = c.banded(rng, A, GROUP, BANDS, M * J, share_read=share)
        fits.append(estimate(c.ols(data, clusters=share is None), target="sample" if share else "population"))
    # A band of k rows adds (Σh²·Σe² + (Σhe)²)/k, which is (2 + 1)/(k·B²) here.
    full, noise = 1 / BANDS + 1 / N, 3 / (M * J)
    variance = noise + (1 - (share or 0)) * full
    assert_mean([fit.errors**2 for fit in fits], variance, label="variance")
    assert_mean(
        [fit.widening**2 for fit in fits], variance / (full * (share or 1)), BAND_BIAS, label="widening"
    )


@pytest.mark.parametrize("model", ["ols", "2sls"])
def test_the_noise_of_a_band_whose_scores_agree(rng, model):
    """Slopes of ±1 by cluster make (Σhe)² as large as Σh²·Σe², which doubles the sketch's noise."""
    variances, band = [], np.arange(N) % 10
    for a, b in rng.standard_normal((trials(20, 200), 2, N)):
        y = (a + b) * (-1) ** band
        A = c.table(y, a + b) if model == "ols" else c.table(y, a + b + rng.standard_normal(N) / 100, a, b)
        pose = c.ols if model == "ols" else partial(c.iv, endogenous=(1,), instruments=(2, 3))
        problem = pose(c.banded(rng, A, band, 10, M), clusters=1)
        variances.append(estimate(problem, target="sample").errors[1] ** 2)
    assert_mean(variances, 2 / M)


@pytest.mark.parametrize("exact", [False, True], ids=["clusters", "row groups"])
def test_a_dummy_for_one_band_gets_the_variance_within_it(rng, exact):
    """The band's own residuals sum to zero. Its mean has the variance 1/k, and that of the other nine 1/9k."""
    fits, band = [], np.arange(N) * 10 // N
    for y in rng.standard_normal((trials(12, 200), N)):
        A = c.table(y, band == 0)
        data = c.exact_groups(np.split(A, 10), 0.25) if exact else c.banded(rng, A, band, 10, M)
        fits.append(estimate(c.ols(data, clusters=not exact)))
    variance = (1 + 1 / 9) / ((N if exact else M) / 10)
    assert_mean([fit.errors[1] ** 2 for fit in fits], variance)
    assert_mean([fit.sketch_errors[0, 1] ** 2 for fit in fits], variance)


@pytest.mark.parametrize("model", ["ols", "2sls"])
def test_a_dummy_for_one_row_gets_the_variance_of_that_row(rng, model):
    """Its residual is zero. The estimate holds the row's own error, and the sketch adds n/m times as much."""
    variances = []
    for _ in range(trials(20, 200)):
        A = np.insert(regression(rng) if model == "ols" else instrumented(rng), 1, np.arange(N) == 0, axis=1)
        data = c.countsketch(rng, A, 2 * M)
        variances.append(estimate(c.ols(data) if model == "ols" else c.iv(data, (2,), (3, 4))).errors[1] ** 2)
    assert_mean(variances, 1 + N / (2 * M))


def test_2sls_and_liml_give_a_dummy_for_one_row_the_same_variance_on_a_dense_sketch(rng):
    """They agree when the instruments are strong and valid, though their scores are computed apart."""
    ratios = []
    for _ in range(trials(12, 200)):
        A = np.insert(instrumented(rng), 1, np.arange(N) == 0, axis=1)
        problem = c.iv(c.dense(rng, A, M), (2,), (3, 4))
        ratios.append((estimate(problem).errors[1] / estimate(problem, estimator="liml").errors[1]) ** 2)
    assert_allclose(ratios, 1, rtol=0.1)


@pytest.mark.parametrize("law", LAWS)
def test_rank_statistics_use_the_variance_of_the_stack(rng, law):
    sketch, _, pooled = LAWS[law]
    drawn = problems(rng, partial(sketch, m=M, J=J), "2sls")
    forms = [ReducedForm.of(problem, estimate(problem, cov="classical")) for problem in drawn]
    for test in (specification.cragg_donald, specification.kleibergen_paap):
        assert_mean([test(form).statistic for form in forms], 0.5 / pooled, label=test.__name__)


def test_the_variance_of_liml_is_its_infinitesimal_jackknife_when_instruments_disagree(rng):
    """A row's score is the derivative of the estimate in that row's weight."""
    A = instrumented(rng)
    A[:, -1] += (A[:, 2] - A[:, 3]) / 2
    data = c.countsketch(rng, A, 200)

    def slope(gram):
        def left_by(columns):
            return (gram - gram[:, columns] @ np.linalg.solve(gram[columns][:, columns], gram[columns]))[
                1::3, 1::3
            ]

        x, y = linalg.eigh(left_by([0]), left_by([0, 2, 3]))[1][:, 0]
        return -x / y

    gram, step = data.rows.T @ data.rows, 1e-4
    changes = [step * np.outer(row, row) for row in data.rows]
    scores = np.array([slope(gram + change) - slope(gram - change) for change in changes]) / (2 * step)
    found = estimate(c.iv(data, (1,), (2, 3)), estimator="liml")
    assert found.params[1] == pytest.approx(slope(gram))
    assert found.errors[1] ** 2 == pytest.approx(scores @ scores * 200 / 198, rel=1e-5)
