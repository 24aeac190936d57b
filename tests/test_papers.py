"""Short runs of the papers' experiments, held to their figures within four Monte Carlo errors."""

from itertools import product

import numpy as np
import pytest
from scipy import stats

from benchmarks.papers import ahfock, dobriban_liu, lee_ng_2020, lee_ng_2022, ma, schooling
from benchmarks.papers.__main__ import main
from benchmarks.papers.experiment import mean, ratio

ERRORS = 4
SAMPLES = ("bernoulli", "uniform_replace")
PROJECTIONS = ("countsketch", "srht", "srft")


def assert_near(estimate, expected, label):
    value, error = estimate
    assert abs(value - expected) <= ERRORS * error, (label, value, error, expected)


def rate(events, percents):
    """The mean of some columns, and the error of its gap to published rates that rest on 1,000 trials or more.

    The columns share their data but not their sketches, whose noise is nearly all of the variance.
    """
    rates = np.divide(percents, 100)
    error = np.sqrt(np.sum(rates * (1 - rates)) * (1 / len(events[0]) + 1 / 1000)) / len(rates)
    return np.mean(events), error


def assert_table(trials, table, families, stronger=None):
    """In the design named `stronger`, the paper's power is only a floor."""
    for methods, (row, design), (at, column) in product(
        families, enumerate(lee_ng_2022.DESIGNS), enumerate(lee_ng_2022.COLUMNS)
    ):
        events = [trials[table, design, method, *column] for method in methods]
        published = [lee_ng_2022.PUBLISHED[table][method][row][at] for method in methods]
        value, error = rate(events, published)
        if (design, column[0]) == (stronger, "power"):
            value = min(value, np.mean(published) / 100)
        assert_near((value, error), np.mean(published) / 100, (table, design, methods, column))


def test_only_samples_with_classical_errors_over_reject_under_heteroskedasticity():
    trials = lee_ng_2022.OLS.run(range(60), 20_000)
    assert_table(trials, "Table 1", [SAMPLES, ("leverage",), PROJECTIONS])


def test_first_stage_and_2sls_tests_have_the_published_size_and_power():
    trials = lee_ng_2022.IV.run(range(15), 20_000)
    for table in ("Table 2", "Table 3"):
        # The heteroskedastic design as printed has more power than the paper reports: see docs/papers.md.
        assert_table(trials, table, [SAMPLES, PROJECTIONS], stronger="heteroskedastic")


@pytest.mark.usefixtures("test_data")
def test_return_to_schooling():
    draw = schooling.SCHOOLING.run([0], None).iloc[0]
    for (table, published), digits in zip(schooling.PUBLISHED.items(), (5, 3), strict=True):
        full = [draw[table, "exact", name] for name in schooling.FIGURES]
        assert full == pytest.approx(published["exact"], abs=0.5 * 10**-digits)
        for method in published:
            assert_near((draw[table, method, "estimate"], draw[table, method, "robust"]), full[0], method)
    for method, (_, classical, _) in list(schooling.PUBLISHED["Table 4"].items())[1:]:
        # Both errors come from one sketch, and each varies by about 1% from sketch to sketch.
        error = 0.01 * np.sqrt(2) * classical
        assert_near((draw["Table 4", method, "classical"], error), classical, method)


def test_pooled_sketches_have_the_published_size_and_power():
    grid = [(500, 1), (2000, 5)]
    trials = lee_ng_2020.POOLING.run(range(15), None, grid=grid)
    # The paper's leverage column is more precise than scoring the regressors allows: see docs/papers.md.
    models = [model for model in lee_ng_2020.PUBLISHED if model[1] != "leverage"]
    for m, J in grid:
        cells, at = [(str(K), method, str(m), str(J)) for K, method in models], lee_ng_2020.GRID.index((m, J))
        for name in ("size", "power"):
            published = [lee_ng_2020.PUBLISHED[model][name][at] for model in models]
            found = rate([trials[*cell, name] for cell in cells], published)
            assert_near(found, np.mean(published) / 100, (m, J, name))
        for cell, model in zip(cells, models, strict=True):
            assert_near(mean(trials[*cell, "estimate"]), 1, cell)
            # A standard deviation from 1,000 trials, printed to three decimals.
            spread = lee_ng_2020.PUBLISHED[model]["error"][at] / 1000
            error = np.hypot(spread / np.sqrt(2000), 0.001 / np.sqrt(12))
            assert_near((trials[*cell, "error"].mean(), error), spread, cell)


def test_pearson_regressors_have_the_papers_moments():
    batches = lee_ng_2020.regressors(200_000).reshape(90, -1)
    for power, moment in enumerate([0, 1, 1, 5], start=1):
        found = np.mean(batches**power, axis=1)
        assert_near((found.mean(), stats.sem(found)), moment, power)


def test_flights_intervals_cover_and_errors_follow_the_theory():
    trials = ahfock.FLIGHTS.run(range(25), None, methods=["countsketch"])
    for estimator, expected in ahfock.flights()[2].items():
        coverage = ahfock.PUBLISHED["countsketch", estimator][1] / 100
        assert_near(mean(trials["countsketch", estimator, "coverage"]), coverage, estimator)
        assert_near(mean(trials["countsketch", estimator, "error"]), expected, estimator)


def test_the_four_estimators_rank_as_published():
    n, sizes = 10_000, (100, 1000)
    trials = ahfock.FOUR_ESTIMATORS.run(range(20), n, methods=["gaussian"], sizes=sizes)["gaussian"]
    _, y, full = ahfock.synthetic(n)
    small, large = (trials.xs(str(m), axis=1) for m in sizes)
    for m, errors in zip(sizes, (small, large), strict=True):
        theory = ahfock.expected_errors(full, y, m)
        for name, expected in theory.items():
            assert_near(mean(errors[name]), expected, (m, name))
        # The two are uncorrelated, so their best mixture has the sum of their precisions.
        assert_near(mean(errors["combined"]), 1 / sum(1 / each for each in theory.values()), m)
    assert small["one-step"].mean() > small["complete"].mean()
    assert small["withheld"].all()
    assert large["refine"].to_numpy() == pytest.approx(large["one-step"].to_numpy(), rel=1e-6)
    assert large["refine"].mean() < large["combined"].mean()


def test_efficiencies_lie_on_their_curves():
    # At a half, greedy keeps just the long rows. Elsewhere it picks among rows of one scale, and with few
    # regressors that beats the limit.
    n, share = 600, 0.5
    trials = dobriban_liu.EFFICIENCY.run(range(25), n, shares=[share])
    for design, methods in dobriban_liu.METHODS.items():
        for method, measure in product(methods, dobriban_liu.MEASURES):
            point = design, method, share, measure
            assert_near(dobriban_liu.measured(trials, *point), dobriban_liu.predicted(n, *point), point)


def test_optimal_samplers_beat_leverage_on_heavy_tails():
    trials = ma.SAMPLERS.run(range(20), 5000, sizes=[500]).sort_index(axis=1)
    for target, methods in ma.METHODS.items():
        errors = sum(trials[target, design, "Xβ"] for design in ma.DESIGNS).droplevel(-1, axis=1)
        value, error = ratio(errors[list(methods[:3])].mean(axis=1), errors["leverage"])
        assert value + 2 * error < 1, (target, value, error)


def test_a_resumed_run_prints_what_a_whole_run_does(tmp_path, capsys):
    def printed(folder, *flags):
        main(["ols-tests", "--output", str(tmp_path / folder), *flags])
        return capsys.readouterr().out

    printed("resumed", "--trials", "2")
    whole = printed("whole", "--trials", "3")
    assert printed("resumed", "--trials", "3", "--resume") == whole
    assert "| heteroskedastic | `countsketch` |" in whole
