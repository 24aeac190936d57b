"""Which column of a collinear set is dropped, and at what precision."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import daskketch as dsk

METHODS = [
    {"method": "exact"},
    {"m": 2000},
    {"m": 500, "J": 4},
    {"m": 2000, "method": "gaussian"},
    {"m": 2000, "method": "uniform"},
]
every_method = pytest.mark.parametrize("options", METHODS, ids=str)


def covariance(options):
    return "classical" if options.get("method") == "exact" else "robust"


def shares(dtype="float32", offset=0.0, n=8000):
    random = np.random.default_rng(0)
    true = random.dirichlet([2, 2, 2], n)
    data = pd.DataFrame((true + offset).astype(dtype), columns=["a", "b", "c"])
    data["x"] = true[:, 0] + 0.1 * random.normal(size=n)
    return data.assign(y=true[:, 0] + random.normal(size=n), g=random.integers(3, size=n))


@every_method
@pytest.mark.parametrize(
    ("dtype", "offset"), [("float32", 0), ("float32", 1e3), ("float16", 0), ("float64", 1e9)]
)
def test_shares_that_sum_to_a_constant_lose_the_last(options, dtype, offset):
    sketch = dsk.sketch(shares(dtype, offset), "y ~ a + b + c", seed=1, **options)
    fit = sketch.ols(cov=covariance(options))
    assert fit.dropped == ["c"]
    assert_allclose(fit.params, sketch.ols("y ~ a + b", cov=covariance(options)).params, rtol=1e-5)


def test_single_precision_is_remembered_by_files_terms_instruments_and_arrays(tmp_path):
    data = shares()
    dsk.sketch(data, "y + x + a + b + c", m=2000, seed=1).save(tmp_path / "sketch.parquet")
    loaded = dsk.load(tmp_path / "sketch.parquet")
    assert loaded.ols("y ~ a + b + c").dropped == ["c"]
    assert loaded.iv("y ~ [x ~ a + b + c]").dropped == ["c"]
    assert dsk.refine(loaded.ols("y ~ a + b + c"), data, tol=0.01).dropped == ["c"]
    assert dsk.ols("y ~ a + b + I(100 * c)", data, method="exact").dropped == ["I(100 * c)"]
    assert len(dsk.ols("y ~ C(g) + C(g):a + C(g):b + C(g):c", data, m=2000, seed=1).dropped) == 3
    model = dsk.SketchedOLS(m=2000, seed=1).fit(data[["a", "b", "c"]].to_numpy(), data["y"].to_numpy())
    assert np.isnan(model.coef_).tolist() == [False, False, True]


@every_method
def test_the_same_small_gap_is_real_in_double_precision(options):
    assert dsk.ols("y ~ a + b + c", shares().astype(float), seed=1, **options).dropped == []


@pytest.mark.parametrize("options", METHODS[:2], ids=str)
def test_powers_of_a_single_precision_column_with_an_offset_are_kept(options):
    data, formula = shares(offset=40.0), "y ~ a + I(a**2) + I(a**3)"
    fit, wide = (dsk.ols(formula, each, seed=1, **options) for each in (data, data.astype(float)))
    assert fit.dropped == []
    assert_allclose(fit.params, wide.params, rtol=1e-5)


@every_method
@pytest.mark.parametrize("formula", ["y ~ I(x + 2e13) + g", "I(y + 2e13) ~ x + g"])
def test_an_offset_of_thirteen_digits_changes_no_slope(options, formula):
    data = shares().assign(x=lambda frame: np.round(8 * frame["x"]), y=lambda frame: np.round(frame["y"]))
    sketch = dsk.sketch(data, "y + x + g + I(x + 2e13) + I(y + 2e13)", seed=1, **options)
    near, far = sketch.ols("y ~ x + g", cov=covariance(options)), sketch.ols(formula, cov=covariance(options))
    assert far.params.iloc[1] == pytest.approx(near.params["x"], abs=0.05 * near.bse["x"])


@pytest.mark.parametrize("options", METHODS[:2], ids=str)
def test_a_column_that_its_offset_drowns_is_not_dropped_in_silence(options):
    data = shares().assign(x=lambda frame: np.round(8 * frame["x"]) + 1e15, constant=1e15 / 3)
    with pytest.warns(dsk.SketchWarning, match="^'x' was dropped.*Subtract the offset"):
        assert dsk.ols("y ~ x + constant + g", data, seed=1, **options).dropped == ["x", "constant"]


@pytest.fixture(scope="module")
def states():
    random, n = np.random.default_rng(0), 8000
    data = pd.DataFrame({"state": random.integers(40, size=n), "year": random.integers(2008, 2013, n)})
    data["treat"], data["z"] = 1 * (data["state"] < 20), random.normal(size=n)
    data["x"] = data["z"] + random.normal(size=n)
    return data.assign(y=data["treat"] * (data["year"] > 2010) + random.normal(size=n))


@pytest.mark.parametrize("options", METHODS[:3], ids=str)
@pytest.mark.parametrize("base", [2008, 2010])
@pytest.mark.parametrize("rest", ["", " + [x ~ z]"])
def test_an_event_study_loses_the_base_year_that_was_named(states, options, base, rest):
    fit = dsk.iv if rest else dsk.ols
    by_hand = " + ".join(f"I(treat * (year == {year}))" for year in range(2008, 2013) if year != base)
    ours, theirs = (
        fit(f"y ~ {terms}{rest} | state + year", states, seed=1, combine="stack", **options)
        for terms in (f"C(year, Treatment({base})):treat", by_hand)
    )
    assert ours.dropped == [f"C(year, Treatment({base}))[{base}]:treat"]
    assert_allclose(ours.params, theirs.params, atol=1e-9)


def test_a_named_base_goes_before_a_later_regressor(states):
    fit = dsk.ols("y ~ 0 + C(year, Treatment(2009)) + I(year == 2009)", states, method="exact")
    assert fit.dropped == ["C(year, Treatment(2009))[2009]"]
    means = smf.ols("y ~ 0 + C(year)", states).fit().params
    assert fit.params.iloc[-1] == pytest.approx(means["C(year)[2009]"])


@pytest.mark.parametrize("options", METHODS[:2], ids=str)
@pytest.mark.parametrize("formula", ["y ~ treat | state", "y ~ I(0 * x + 3)", "y ~ C(year > 0)"])
def test_a_model_with_no_regressor_left_warns(states, options, formula):
    with pytest.warns(dsk.SketchWarning, match="No regressor is left"):
        dsk.ols(formula, states, seed=1, **options)
    for other in ("y ~ 1", "y ~ 1 | state", "y ~ treat + x | state"):
        assert not dsk.ols(other, states, seed=1, **options).warnings
