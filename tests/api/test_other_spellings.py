"""What users of statsmodels, R and pyfixest type."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import daskketch as dsk

FORMULA = "y ~ x + C(year) + C(year):z"


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(2000, 3)), columns=["y", "x", "z"])
    return frame.assign(year=rng.integers(2008, 2012, 2000), firm=rng.integers(400, size=2000))


@pytest.fixture(scope="module")
def fit(frame):
    return dsk.ols(FORMULA, frame, method="exact")


@pytest.fixture(scope="module")
def truth(frame):
    return smf.ols(FORMULA, frame).fit(cov_type="HC1", use_t=True)


@pytest.mark.parametrize(
    ("cov", "kind"),
    [("HC1", "HC1"), ("hc1", "HC1"), ("hetero", "HC1"), ("iid", "nonrobust"), ("nonrobust",) * 2],
)
def test_other_names_of_covariances(frame, cov, kind):
    fit = dsk.ols("y ~ x", frame, method="exact", cov=cov)
    np.testing.assert_allclose(fit.bse, smf.ols("y ~ x", frame).fit(cov_type=kind).bse, rtol=1e-9)


def test_a_sketch_takes_them_too(frame):
    sketch = dsk.sketch(frame, "y + x", m=300, seed=1, cluster="firm")
    assert [sketch.ols("y ~ x", cov=cov).cov_type for cov in ("HC1", "CRV1")] == ["robust", "cluster"]


@pytest.mark.parametrize("cov", ["HC0", "HC3", "CRV3", "HAC"])
def test_another_covariance_is_never_substituted(frame, cov):
    with pytest.raises(dsk.SketchError, match=f"cov='{cov}' is not available"):
        dsk.ols("y ~ x", frame, cov=cov)


@pytest.mark.parametrize(
    ("typed", "spelled"),
    [
        ("C(year)", "C(year)[T.2009], C(year)[T.2010], C(year)[T.2011]"),
        ("x = 1, C( year ) = 0", "x = 1, C(year)[T.2009], C(year)[T.2010], C(year)[T.2011]"),
        ("z:C(year)", ", ".join(f"C(year)[{year}]:z" for year in range(2008, 2012))),
    ],
)
def test_a_whole_term_is_tested(fit, truth, typed, spelled):
    test, expected = fit.f_test(typed), truth.f_test(spelled)
    assert (test.statistic, test.df[0]) == (pytest.approx(expected.fvalue), expected.df_num)


def test_an_event_study_is_tested_by_its_term(frame):
    fit = dsk.ols("y ~ x + i(year, z, ref=2010)", frame, method="exact")
    listed = fit.f_test([f"year::{year}:z" for year in (2008, 2009, 2011)])
    assert fit.f_test("i(year,z, ref = 2010)").statistic == listed.statistic


def test_a_term_that_was_dropped_cannot_be_tested(frame):
    with pytest.raises(dsk.SketchError, match="absorbed or dropped"):
        dsk.ols("y ~ x + i(year) | year", frame, method="exact").f_test("i(year)")


@pytest.mark.parametrize("text", ["x - 2 * Intercept = 1", "x = 0, Intercept = 1"])
def test_a_t_test_gives_intervals(fit, truth, text):
    np.testing.assert_allclose(fit.t_test(text).conf_int(0.1), truth.t_test(text).conf_int(0.1))


def test_pooled_t_statistics_give_no_interval(frame):
    with pytest.raises(dsk.SketchError, match="gives no interval"):
        dsk.ols("y ~ x", frame, m=200, J=4, seed=1).t_test("x", statistic="T2").conf_int()


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("factor(year)", r"no function factor\(\).*C\(x\)"),
        ("as.factor(year)", r"no function as.factor\(\).*C\(x\)"),
        ("log1p(x)", r"no function log1p\(\).*np.log1p\(\)"),
        ("I(2 * ifelse(x > 0, 1, 0))", "np.where"),
        ("centre(x)", "Did you mean 'center'"),
    ],
)
def test_an_unknown_function_is_called_a_function(frame, term, message):
    for data in (frame, dsk.sketch(frame, "y + x + year", m=100)):
        with pytest.raises(dsk.SketchError, match=message):
            dsk.ols(f"y ~ {term}", data)


def test_ols_points_to_feols_where_effects_have_many_levels(frame):
    def summary(effect):
        return str(dsk.ols(f"y ~ x | {effect}", frame, method="exact", cov="iid").summary())

    assert "feols" in summary("firm")
    assert "feols" not in summary("year")
    with pytest.raises(dsk.SketchError, match="absorb it with feols"):
        dsk.ols("y ~ 1 | id", pd.DataFrame({"y": 1.0, "id": np.arange(20_000)}))
