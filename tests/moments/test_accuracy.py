"""Cross-products lose digits, so a fit is either right or refused."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import daskketch as dsk

# NIST's certified values, from its Statistical Reference Datasets.
LONGLEY = {
    "Intercept": (-3482258.63459582, 890420.383607373),
    "GNPDEFL": (15.0618722713733, 84.9149257747669),
    "GNP": (-0.358191792925910e-01, 0.334910077722432e-01),
    "UNEMP": (-2.02022980381683, 0.488399681651699),
    "ARMED": (-1.03322686717359, 0.214274163161675),
    "POP": (-0.511041056535807e-01, 0.226073200069370),
    "YEAR": (1829.15146461355, 455.478499142212),
}


def normal(nrows=50_000):
    return pd.DataFrame(np.random.default_rng(3).normal(size=(nrows, 4)), columns=["a", "b", "u", "e"])


def test_longley_keeps_nine_digits(tmp_path):
    dsk.sketch(sm.datasets.longley.load_pandas().data, method="moments").save(tmp_path / "longley")
    fit = dsk.load(tmp_path / "longley").ols("TOTEMP ~ .", cov="classical")
    assert_allclose(
        np.column_stack([fit.params, fit.bse]), [LONGLEY[name] for name in fit.params.index], rtol=1e-9
    )


@pytest.mark.parametrize("offset", [1e6, 2.0**40])
def test_large_offsets_in_sorted_files_change_no_slope(tmp_path, offset):
    data = (
        (normal() * 1024)
        .round()
        .sort_values("a")
        .assign(y=lambda d: d.a - d.b + d.e, g=np.arange(50_000) % 50)
    )
    for at in range(4):
        (data.iloc[at * 12_500 :][:12_500] + offset).to_parquet(tmp_path / f"{at}.parquet")
    moved, plain = (dsk.ols("y ~ a + b", each, method="moments", cluster="g") for each in (tmp_path, data))
    assert_allclose(moved.params[1:], plain.params[1:], rtol=1e-10)
    assert_allclose(moved.bse[1:], plain.bse[1:], rtol=1e-6)


@pytest.mark.parametrize("formula", ["y ~ a + c + b", "y ~ a + c + b | g"])
@pytest.mark.parametrize("gap", 10.0 ** -np.arange(1, 10))
def test_near_collinearity_is_right_or_refused(gap, formula):
    data = normal().assign(c=lambda d: d.a + gap * d.u, y=lambda d: d.a + d.b + d.e, g=np.arange(50_000) % 40)
    options = {"cluster": "g", "cov": "classical"}
    if gap < 5e-4:
        with pytest.raises(dsk.SketchError, match=r"ill-conditioned.*'c'.*method='exact'"):
            dsk.ols(formula, data, method="moments", **options)
    else:
        fit, exact = (dsk.ols(formula, data, method=method, **options) for method in ("moments", "exact"))
        assert_allclose(fit.params[-3:], exact.params[-3:], rtol=1e-6)
        assert_allclose(fit.bse, exact.bse, rtol=1e-6)


def test_a_sub_model_of_an_ill_conditioned_sketch_is_fitted():
    data = normal().assign(year=np.arange(50_000) % 30 + 1990.0)
    sketch = dsk.sketch(data, "e ~ year + I(year**2) + I(year**3) + I(year**4)", method="moments")
    with pytest.raises(dsk.SketchError, match="poly"):
        sketch.ols()
    exact = dsk.ols("e ~ year + I(year**2)", data, method="exact")
    assert_allclose(sketch.ols("e ~ year + I(year**2)").params, exact.params, rtol=1e-7)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    "formula",
    [
        "e ~ a + b + I(a + 0.1 * b)",
        "e ~ a + five",
        "e ~ a + tenths | g",
        "e ~ a + C(g) + C(region)",
        "e ~ a:C(g) + I(2 * a)",
    ],
)
def test_true_collinearity_is_dropped_as_exact_drops_it(formula, weights):
    g = np.arange(400_000) % 6
    data = normal(400_000).assign(five=5.1, g=g, region=g // 2, tenths=0.1 * g + 1000, w=0.1)
    fit, exact = (
        dsk.ols(formula, data, method=m, weights=weights, cov="classical") for m in ("moments", "exact")
    )
    assert fit.dropped == exact.dropped != []
    assert_allclose(fit.params, exact.params, rtol=1e-7)


def test_single_precision_shares_that_sum_to_one_lose_one():
    data = pd.DataFrame(
        np.random.default_rng(0).dirichlet([2, 2, 2], 20_000).astype("float32"), columns=list("abc")
    )
    assert dsk.ols("y ~ a + b + c", data.assign(y=normal(20_000).e), method="moments").dropped == ["c"]


def test_a_nearly_perfect_fit_is_not_taken_for_a_perfect_one():
    data = normal()
    with pytest.warns(dsk.SketchWarning, match="perfect fit"):
        dsk.ols("y ~ a + b", data.assign(y=data.a + 2 * data.b), method="moments")
    with pytest.raises(dsk.SketchError, match="method='exact'"):
        dsk.ols("y ~ a + b", data.assign(y=data.a + 2 * data.b + 1e-8 * data.e), method="moments")


def test_overflow_is_an_error():
    with pytest.raises(dsk.SketchError, match="overflow"):
        dsk.ols("e ~ a", normal() * 1e200, method="moments")
