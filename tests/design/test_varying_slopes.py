import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import daskketch as dsk
from daskketch.design.formula import parse_formula

COLUMNS = ["y", "x", "z", "w", "a", "b", "my x"]


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(400, 4)), columns=["y", "x", "z", "w"])
    return frame.assign(a=rng.choice(["p1", "p2", "q1", "r1"], 400), b=rng.integers(3, size=400))


@pytest.mark.parametrize(
    ("effects", "names"),
    [
        ("a[x]", ["C(a)", "C(a):x"]),
        ("a[x, z] + b", ["C(a)", "C(b)", "C(a):x", "C(a):z"]),
        ("a[[x]]", ["C(a):x"]),
        ("b + a[[x, np.log(z)]]", ["C(b)", "C(a):x", "C(a):np.log(z)"]),
        ("a^b[x]", ["C(a):C(b)", "C(a):C(b):x"]),
        ("a + a[x] + a[[x]]", ["C(a)", "C(a):x"]),
        ("a[`my x`]", ["C(a)", "C(a):my x"]),
        ("a.str[0]", ["C(a.str[0])"]),
    ],
)
def test_brackets_after_the_bar_give_slopes(effects, names):
    formula = parse_formula(f"y ~ 1 | {effects}", COLUMNS, {}, {})
    assert [term.name for term in formula.effects] == names


def test_instruments_follow_the_effects():
    formula = parse_formula("y ~ 1 | a[x] + b | w ~ z", COLUMNS, {}, {})
    assert [term.name for term in formula.endogenous + formula.instruments] == ["w", "z"]
    assert len(formula.effects) == 3


@pytest.mark.parametrize("effects", ["a[]", "a[x,]", "a[1]", "a[x]^b[z]"])
def test_malformed_slopes_are_refused(effects):
    with pytest.raises(dsk.SketchError, match="Cannot read the effect"):
        parse_formula(f"y ~ w | {effects}", COLUMNS, {}, {})


def test_a_slope_on_levels_is_refused():
    with pytest.raises(dsk.SketchError, match="on levels"):
        parse_formula("y ~ w | a[C(b)]", COLUMNS, {}, {})


@pytest.mark.parametrize(
    ("effects", "dummies"), [("a[x]", "a + a:x"), ("a[[x]]", "a:x"), ("b + a[x, z]", "C(b) + a + a:x + a:z")]
)
def test_ols_fits_slopes_as_dummies_times_the_variable(frame, effects, dummies):
    fit = dsk.ols(f"y ~ w | {effects}", frame, method="exact")
    truth = smf.ols(f"y ~ w + {dummies}", frame).fit(cov_type="HC1")
    assert fit.params["w"] == pytest.approx(truth.params["w"], rel=1e-9)
    assert fit.bse["w"] == pytest.approx(truth.bse["w"], rel=1e-9)


def test_a_regressor_that_the_slopes_span_is_listed_as_dropped(frame):
    assert dsk.ols("y ~ w + x | a[x]", frame, method="exact").dropped == ["x"]
