"""Fixed effects beside clusters."""

import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import daskketch as dsk


@pytest.fixture(scope="module")
def panel():
    """200 firms in 40 states, over three years."""
    random, firm = np.random.default_rng(0), np.repeat(np.arange(200), 3)
    data = pd.DataFrame({"firm": firm, "state": firm // 5, "year": np.tile([1, 2, 3], 200)})
    data["z"], data["z2"], noise, error = random.normal(size=(4, 600))
    data["x"], data["w"] = data["z"] + data["z2"] + noise, random.uniform(0.5, 2, 600)
    data["moved"] = data["state"].mask(data.index == 599, 0)  # one firm changes its state
    return data.assign(y=data["x"] + error + random.normal(size=200)[firm], industry=firm % 7)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("effects", "cluster"),
    [
        ("firm", "firm"),
        ("firm + year", "state"),
        ("year + firm", "firm"),
        ("firm + state", "state"),
        ("firm + industry", "state"),
        ("state:year + industry", "state"),
        ("year", "state"),
        ("firm + year", "moved"),
    ],
)
def test_nested_effects_are_counted_as_in_pyfixest(panel, tmp_path, effects, cluster, weights):
    for year, rows in panel.groupby("year"):
        rows.to_parquet(tmp_path / f"{year}.parquet")
    ours = dsk.ols(f"y ~ x | {effects}", tmp_path, method="exact", cluster=cluster, weights=weights)
    theirs = pf.feols(f"y ~ x | {effects.replace(':', '^')}", panel, vcov={"CRV1": cluster}, weights=weights)
    assert ours.bse["x"] == pytest.approx(theirs.se()["x"], rel=1e-6)


def test_nested_effects_with_instruments_and_after_refining(panel):
    theirs = pf.feols("y ~ 1 | firm + year | x ~ z + z2", panel, vcov={"CRV1": "state"})
    ours = dsk.iv("y ~ [x ~ z + z2] | firm + year", panel, method="exact", cluster="state")
    assert ours.bse["x"] == pytest.approx(theirs.se()["x"], rel=1e-6)
    with pytest.warns(dsk.SketchWarning):
        start = dsk.iv("y ~ [x ~ z + z2] | firm + year", panel, cluster="state", seed=1)
    assert dsk.refine(start, panel, tol=0.01).bse["x"] == pytest.approx(theirs.se()["x"], rel=1e-6)
    with pytest.warns(dsk.SketchWarning, match="Without one cluster"):
        dummies = dsk.iv("y ~ C(firm) + C(year) + [x ~ z + z2]", panel, method="exact", cluster="state")
    assert ours.hansen_j().statistic == pytest.approx(dummies.hansen_j().statistic)


def test_dummies_before_the_bar_are_counted_as_in_statsmodels(panel):
    with pytest.warns(dsk.SketchWarning, match="Without one cluster"):
        ours = dsk.ols("y ~ x + C(firm)", panel, method="exact", cluster="firm")
    theirs = smf.ols("y ~ x + C(firm)", panel).fit(cov_type="cluster", cov_kwds={"groups": panel["firm"]})
    assert ours.bse["x"] == pytest.approx(theirs.bse["x"])


def states(shock):
    random, n = np.random.default_rng(0), 24_000
    data = pd.DataFrame({"state": random.integers(60, size=n), "year": random.integers(8, size=n)})
    data["D"], data["x"] = 1 * ((data["state"] < 30) & (data["year"] > 3)), random.normal(size=n)
    shocks = random.normal(size=(60, 8))[data["state"], data["year"]]
    return data.assign(y=data["D"] + shock * shocks + random.normal(size=n))


@pytest.mark.parametrize("options", [{}, {"target": "sample"}, {"cov": "robust"}])
def test_widening_is_unknown_where_the_sketch_hides_the_clustered_error(options):
    fit = dsk.ols("y ~ D + x | state + year", states(0), cluster="state", m=4000, seed=1, **options)
    assert fit.widening[["D", "x"]].isna().all()
    assert "unknown" in fit.summary().as_text()


def test_widening_is_right_where_the_clusters_outweigh_the_sketch():
    data, formula = states(2), "y ~ D + x | state + year"
    full = dsk.ols(formula, data, cluster="state", method="exact")
    fits = [dsk.ols(formula, data, cluster="state", m=20_000, seed=seed) for seed in range(5)]
    # The ratio of errors from 45 bands and from 60 clusters varies by about a tenth.
    assert_allclose(
        [fit.widening["D"] for fit in fits], [fit.bse["D"] / full.bse["D"] for fit in fits], rtol=0.3
    )


@pytest.mark.parametrize(
    "options", [{"method": "exact"}, {"m": 500, "method": "uniform"}, {"m": 500, "J": 4}]
)
def test_no_warning_names_a_hidden_coefficient(options):
    data = states(0)
    data.loc[:1, "state"] = 99
    with pytest.warns(dsk.SketchWarning, match=r"state\)"):
        dsk.ols("y ~ x + C(state)", data, seed=1, **options)
    if "J" in options:
        with pytest.warns(dsk.SketchWarning, match="cannot identify a level of the fixed effects"):
            dsk.ols("y ~ x | state", data, seed=1, **options)
    else:
        assert not dsk.ols("y ~ x | state", data, seed=1, **options).warnings
