"""Tests hold their size and intervals cover, through the public interface.

DASKKETCH_FULL_TRIALS=1 runs every trial, and `pytest -s` prints the rates.
"""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose, assert_array_equal

import daskketch as dsk
from benchmarks.papers.ahfock import FLIGHTS_MODEL, flights
from daskketch.reductions.methods import METHODS
from tests.support.trials import assert_calibrated, trials


def pvalues_at(fit, truth):
    """Each coefficient's test of its true value, which rejects exactly when the interval misses."""
    pvalues = np.asarray(fit.t_test((np.eye(len(fit.params)), truth)).pvalue)
    low, high = fit.conf_int().to_numpy().T
    assert_array_equal((low <= truth) & (truth <= high), pvalues >= 0.05)
    return pvalues


def assert_seldom_stacked(stacked):
    """On these normal designs the average is sound, so giving way to the stack is a false alarm."""
    print(f"{np.sum(stacked)} of {np.size(stacked)} fits were stacked")
    assert np.mean(stacked) <= 0.05


def was_stacked(fit):
    return any("were not averaged" in warning for warning in fit.warnings)


@pytest.mark.filterwarnings("ignore:The average of the:daskketch.SketchWarning")
@pytest.mark.parametrize(
    ("n", "m", "J"), [(20_000, 200, 1), (100_000, 100, 10), (20_000, 10_000, 1), (20_000, 1000, 10)]
)
def test_default_tests_hold_their_size(n, m, J):
    rng, pvalues, stacked = np.random.default_rng([n, m, J]), [], []
    for seed in range(trials(100)):
        z, e, v = rng.standard_normal((3, n))
        # Every slope is zero. The errors are correlated with x, and those of `uneven` have scale exp(z).
        data = pa.table({"z": z, "x": z + (e + v) / 2, "even": e, "uneven": e * np.exp(z)})
        sketch = dsk.sketch(data, m=m, J=J, seed=seed)
        fits = [sketch.ols(f"{y} ~ z") for y in ("even", "uneven")]
        fits += [sketch.iv(f"{y} ~ [x ~ z]") for y in ("even", "uneven")]
        pvalues.append([fit.pvalues.iloc[1] for fit in fits])
        stacked += map(was_stacked, fits)
    assert_seldom_stacked(stacked)
    assert_calibrated(pvalues, 0.035, 0.065, label=f"J={J}, mJ/n={m * J / n}")


@pytest.mark.parametrize("J", [1, 10])
def test_intervals_cover_the_full_fit_of_the_flights_model(J):
    data, full = flights()[0], flights()[1].params.to_numpy()
    fits = (
        dsk.ols(FLIGHTS_MODEL, data, m=5000 // J, J=J, seed=seed, target="sample")
        for seed in range(trials(30, 400))
    )
    assert_calibrated([[pvalues_at(fit, full)] for fit in fits], label=f"flights, J={J}")


@pytest.mark.filterwarnings("ignore:.*were not averaged:daskketch.SketchWarning")
@pytest.mark.parametrize(("m", "J"), [(500, 1), (500, 10)])
def test_a_level_seen_in_three_rows_is_covered(m, J):
    rng, pvalues = np.random.default_rng([m, J]), []
    level = pa.array(np.where(np.arange(10_000) < 3, "rare", "common"))
    for seed in range(trials(150, 1000)):
        x, y = rng.standard_normal((2, len(level)))
        fit = dsk.ols("y ~ x + level", pa.table({"y": y, "x": x, "level": level}), m=m, J=J, seed=seed)
        pvalues.append(fit.pvalues["level[T.rare]"])
    assert np.mean(np.less(pvalues, 0.05)) <= 0.1
    assert_calibrated(pvalues, 0.02, 0.1, label=f"three rows, J={J}")


@pytest.mark.filterwarnings("ignore:Rows chosen by leverage|The residuals have heavy:daskketch.SketchWarning")
@pytest.mark.parametrize("method", [method for method in METHODS if method not in ("exact", "moments")])
def test_every_method_covers_both_targets(method):
    """Both targets at mJ/n = 0.01 without and with heteroskedasticity, then at 0.25 without. Slopes are pooled."""
    rng, pvalues = np.random.default_rng(len(method)), []
    for seed in range(trials(20, 500)):
        cells = []
        for n, responses in [(30_000, ["even", "uneven"]), (1200, ["even"])]:
            *x, e = rng.standard_normal((5, n))
            X, columns = np.array([np.ones(n), *x]), dict(zip("abcd", x, strict=True))
            columns |= {"even": e, "uneven": e * np.linalg.norm(x, axis=0)}
            for y in responses:
                sketch = dsk.sketch(
                    pa.table(columns), f"{y} ~ a + b + c + d", method=method, m=300, seed=seed
                )
                full = np.linalg.solve(X @ X.T, X @ columns[y])
                cells += [sketch.ols().pvalues.iloc[1:], pvalues_at(sketch.ols(target="sample"), full)[1:]]
        pvalues.append(cells)
    assert_calibrated(pvalues, label=method)


@pytest.mark.filterwarnings("ignore:.*unequal clusters|.*unusual clusters:daskketch.SketchWarning")
@pytest.mark.filterwarnings("ignore:The average of the:daskketch.SketchWarning")
@pytest.mark.parametrize(("order", "J"), [("sorted", 1), ("shuffled", 10)])
@pytest.mark.parametrize("count", [400, 20_000])
def test_clustered_tests_hold_their_size(count, order, J):
    rng, pvalues, stacked = np.random.default_rng([count, J]), [], []
    firm = np.arange(40_000) * count // 40_000
    if order == "shuffled":
        firm = rng.permutation(firm)
    for seed in range(trials(120)):
        x, y = rng.standard_normal((2, count))[:, firm] + rng.standard_normal((2, len(firm)))
        fit = dsk.ols(
            "y ~ x", pa.table({"y": y, "x": x, "firm": firm}), m=4000 // J, J=J, seed=seed, cluster="firm"
        )
        pvalues.append(fit.pvalues["x"])
        stacked.append(was_stacked(fit))
    assert_seldom_stacked(stacked)
    assert_calibrated(pvalues, 0.035, 0.065, label=f"{count} clusters, {order}, J={J}")


@pytest.fixture(scope="module")
def firms():
    rng = np.random.default_rng(0)
    firm = rng.integers(80, size=3000)
    z, u = rng.standard_normal((2, 80))[:, firm] + rng.standard_normal((2, 3000))
    columns = {"y": 3 + z + 2 * u, "x": z + u + 10, "z": z, "kind": rng.choice(list("abc"), 3000)}
    return pd.DataFrame({**columns, "firm": firm, "w": rng.integers(1, 5, 3000)})


@pytest.mark.parametrize("cluster", [None, "firm"])
@pytest.mark.parametrize("kind", [None, "analytic", "frequency"])
def test_exact_clustered_and_weighted_errors_equal_the_references(firms, kind, cluster):
    options = {"method": "exact", "cluster": cluster} | (
        {"weights": "w", "weight_kind": kind} if kind else {}
    )
    rows = firms.loc[firms.index.repeat(firms.w)].reset_index(drop=True) if kind == "frequency" else firms
    weights = rows.w * 1.0 if kind == "analytic" else pd.Series(1.0, rows.index)

    choice = {"cov_type": "cluster", "cov_kwds": {"groups": rows.firm}} if cluster else {"cov_type": "HC1"}
    reference, fit = (
        smf.wls("y ~ x + kind", rows, weights=weights).fit(**choice),
        dsk.ols("y ~ x + kind", firms, **options),
    )
    assert_allclose(fit.params, reference.params[fit.params.index], rtol=1e-8)
    assert_allclose(fit.bse, reference.bse[fit.params.index], rtol=1e-8)

    choice = {"cov_type": "clustered", "clusters": rows.firm} if cluster else {"cov_type": "robust"}
    reference = IV2SLS.from_formula("y ~ 1 + [x ~ z]", rows, weights=weights).fit(debiased=True, **choice)
    assert_allclose(dsk.iv("y ~ [x ~ z]", firms, **options).bse, reference.std_errors, rtol=1e-8)


def test_an_aggregated_table_has_the_errors_and_fit_of_its_repeated_rows():
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    cells = pd.DataFrame({"x": x, "y": x + rng.normal(size=400), "count": rng.integers(1, 3, 400)})
    cells = cells.join(pd.DataFrame(rng.normal(size=(400, 100))).add_prefix("z"))
    options = {"weights": "count", "weight_kind": "frequency"}
    full = dsk.ols("y ~ .", cells, method="exact", **options)
    # With many more buckets than rows, nearly every row has one to itself.
    sketched = dsk.ols("y ~ .", cells, m=20_000, seed=1, **options)
    assert np.median(sketched.bse / full.bse) == pytest.approx(1, abs=0.05)
    assert sketched.rsquared == pytest.approx(full.rsquared, abs=0.01)


def test_joint_tests_hold_their_size_or_warn():
    rng, pvalues = np.random.default_rng(0), []
    table, slopes = rng.standard_normal((30_000, 17)), np.eye(17)[1:]
    with pytest.warns(dsk.SketchWarning, match="16 restrictions.*3,200 or more"):
        dsk.ols("x0 ~ .", table, m=500, seed=0).f_test(slopes)
    for seed in range(trials(40)):
        table[:, 0] = rng.standard_normal(len(table)) * np.exp(table[:, 1] / 2)
        mends = ({"m": 3300}, {"m": 500, "method": "gaussian"})
        fits = [dsk.ols("x0 ~ .", table, seed=seed, **mend) for mend in mends]
        pvalues.append([fit.f_test(slopes).pvalue for fit in fits])
    assert_calibrated(pvalues, 0.035, 0.075, label="16 restrictions")
