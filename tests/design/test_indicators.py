import datetime

import numpy as np
import pandas as pd
import pyfixest as pf
import pytest

import daskketch as dsk

EVENT = "y ~ i(year, treated, ref=2010) + x"


@pytest.fixture(scope="module")
def frame():
    rng, n = np.random.default_rng(0), 900
    frame = pd.DataFrame(rng.normal(size=(n, 3)), columns=["y", "x", "z"])
    frame = frame.assign(
        year=rng.integers(2008, 2013, n),
        time=rng.integers(-2, 3, n).astype(float),
        treated=rng.integers(2, size=n),
        group=rng.choice(["b", "a", "c"], n),
    )
    return frame.assign(
        flag=frame.treated == 1, day=pd.to_datetime(frame.year.astype(str)), w=frame.z + frame.x
    )


def exact(formula, data):
    return dsk.ols(formula, data, method="exact")


@pytest.mark.parametrize(
    "terms",
    [
        "i(year)",
        "0 + i(year)",
        "i(year, ref=2010) + i(group)",
        "i(time, ref=-1)",
        "i(group, ref='b')",
        "i(year, x)",
        "i(year, treated, ref=2010) + x",
        "i(year, group)",
        "i(year, group, ref=2010)",
        "i(year, group, ref=2010, ref2='c')",
        "i(year, treated, ref2=0)",
        "i(year, ref=2010):x",
    ],
)
def test_names_coefficients_and_errors_are_pyfixests(frame, terms):
    fit, truth = exact(f"y ~ {terms}", frame), pf.feols(f"y ~ {terms}", frame, vcov="hetero")
    assert list(fit.params.index) == list(truth.coef().index)
    np.testing.assert_allclose(fit.params, truth.coef(), rtol=1e-8)
    np.testing.assert_allclose(fit.bse, truth.se(), rtol=1e-8)
    np.testing.assert_allclose(fit.predict(frame[:3]), truth.predict()[:3], rtol=1e-8)


def test_a_boolean_counts_as_zero_and_one(frame):
    fit = exact(EVENT, frame.assign(treated=frame.flag))
    pd.testing.assert_series_equal(fit.params, exact(EVENT, frame).params)


def test_several_references_are_pooled(frame):
    early = [2008, 2009]  # noqa: F841
    fit = dsk.ols("y ~ i(year, ref=early)", frame, method="exact")
    truth = pf.feols("y ~ i(year, ref=2009)", frame.assign(year=frame.year.clip(2009))).coef()
    assert fit.params.to_dict() == pytest.approx(truth.to_dict())


@pytest.mark.parametrize("start", ["2010-01-01", pd.Timestamp("2010-01-01"), datetime.date(2010, 1, 1)])
def test_a_date_is_a_reference(frame, start):
    fit = dsk.ols("y ~ i(day, ref=start)", frame, method="exact")
    assert fit.params.index[1] == "day::2008-01-01"
    np.testing.assert_allclose(fit.params, exact("y ~ i(year, ref=2010)", frame).params)


def test_a_saved_sketch_fits_with_any_reference(frame, tmp_path):
    dsk.sketch(frame, EVENT, method="exact").save(tmp_path / "event.parquet")
    saved, other = dsk.load(tmp_path / "event.parquet"), EVENT.replace("2010", "2008")
    pd.testing.assert_series_equal(saved.ols(cov="classical").params, exact(EVENT, frame).params)
    pd.testing.assert_series_equal(saved.ols(other, cov="classical").params, exact(other, frame).params)
    np.testing.assert_allclose(saved.ols(cov="classical").predict(frame), exact(EVENT, frame).predict(frame))


def test_indicators_are_instruments(frame):
    formula = "y ~ 1 | w ~ i(group, z, ref='a')"
    fit = dsk.iv(formula, frame, method="exact")
    assert fit.instruments == ["group::b:z", "group::c:z"]
    assert fit.params["w"] == pytest.approx(pf.feols(formula, frame).coef()["w"])


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("i(year, ref=1999)", "1999 in 'i.year, ref=1999.' is not a level of 'year'.*2008"),
        ("i(year, x, ref=[2010, '2011'])", "'2011' in .* is not a level"),
        ("i(year, group, ref2='d')", "not a level of 'group'"),
        ("i(group, ref=b)", "text in quotes"),
        ("i(year, bin=2)", "not 'bin'"),
        ("i(year, ref2=1)", "needs a second variable"),
        ("i()", "Cannot read the term"),
        ("x | i(year)", "cannot stand among the effects"),
    ],
)
def test_mistakes_are_refused(frame, terms, message):
    with pytest.raises(dsk.SketchError, match=message):
        exact(f"y ~ {terms}", frame)


def test_the_users_own_function_named_i_is_called(frame):
    def i(values):
        return 2 * values

    fit = dsk.ols("y ~ i(x)", frame, method="exact")
    assert fit.params["i(x)"] == pytest.approx(exact("y ~ x", frame).params["x"] / 2)


def test_a_column_or_a_number_named_i_does_not_hide_it(frame):
    for i in [2010]:  # noqa: B007
        fit = dsk.ols("y ~ i + i(year, ref=i)", frame.assign(i=frame.x), method="exact")
    np.testing.assert_allclose(fit.params, exact("y ~ x + i(year, ref=2010)", frame).params)
