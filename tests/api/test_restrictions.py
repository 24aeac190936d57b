"""Hypotheses as text or matrices."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import daskketch as dsk
from daskketch.design.restrictions import restrictions
from tests.support.designs import exact, people

AWKWARD = [
    *("Intercept", "x", "x1", "x:z", "e", "_0", "a", "b", "a-b", "net pay", "año", "1", "I(x ** 2)"),
    *("I((x > 0) & (z == 1))", "s[T.a, b]", "s[T.a]", "s[T.a]:x", "pd.cut(x, [0, 1, 2])[T.(1, 2]]"),
    *("np.log(`net pay`)", "poly(x, 2)[1]", "C(s)[T.a b]", "C(s)[T.ab]", "s[T.<=5]"),
]


def read(hypothesis, value=None):
    R, q = restrictions(hypothesis, value, AWKWARD, ["twin"])
    return [
        ({AWKWARD[at]: row[at] for at in np.flatnonzero(row)}, goal) for row, goal in zip(R, q, strict=True)
    ]


@pytest.mark.parametrize("name", [name for name in AWKWARD if name not in ("1", "Intercept")])
def test_a_name_is_written_as_it_is_printed(name):
    assert read(f"2*({name}) = Intercept + 1e-3") == [({name: 2, "Intercept": -1}, 1e-3)]


@pytest.mark.parametrize(
    ("text", "meaning"),
    [
        ("x = 1", [({"x": 1}, 1)]),
        ("x = -1", [({"x": 1}, -1)]),
        ("x / -2 - -a = b * -1e1", [({"x": -0.5, "a": 1, "b": 10}, 0)]),
        ("0 * a * b + x / (a - a + 2)", [({"x": 0.5}, 0)]),
        ("a = b = x", [({"a": 1, "b": -1}, 0), ({"b": 1, "x": -1}, 0)]),
        ("`1` = 1", [({"1": 1}, 1)]),
        ("a - b", [({"a": 1, "b": -1}, 0)]),
        ("I(x**2) == poly(x,2)[1]/4", [({"I(x ** 2)": 1, "poly(x, 2)[1]": -0.25}, 0)]),
        ("(x = 0), (x1 = 2)", [({"x": 1}, 0), ({"x1": 1}, 2)]),
        ("(x + a) = (b)", [({"x": 1, "a": 1, "b": -1}, 0)]),
        ("x = x1 = 3", [({"x": 1, "x1": -1}, 0), ({"x1": 1}, 3)]),
        (["s[T.a, b]", "-x:z = -.5"], [({"s[T.a, b]": 1}, 0), ({"x:z": -1}, -0.5)]),
        (pd.Series({"b": 2, "x": 1}), [({"x": 1, "b": 2}, 0)]),
    ],
)
def test_meaning(text, meaning):
    assert read(text) == meaning


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("x11 = 0", "Did you mean 'x1'"),
        ("_3 = 0", "no coefficient '_3'"),
        ("np.log(x) = 0", "no coefficient 'np.log"),
        ("twin = 0", "dropped as collinear"),
        *((text, "linear restrictions") for text in ("x * x1 = 0", "x > 0", "x = ", "", "x / 0", "x ** 2")),
        ([1, 0], "R has 2 columns"),
        (np.full(len(AWKWARD), np.nan), "finite"),
    ],
)
def test_refusals(hypothesis, message):
    with pytest.raises(dsk.SketchError, match=message):
        read(hypothesis)


def test_against_statsmodels():
    formula, text = "y ~ x + z + C(k)", "x + z = 0.1, C(k)[T.2] = 2 * C(k)[T.10]"
    fit, truth = exact(formula, people()), smf.ols(formula, people()).fit()
    assert fit.f_test(text).statistic == pytest.approx(truth.f_test(text).fvalue)
    np.testing.assert_allclose(fit.t_test(text).statistic, truth.t_test(text).tvalue)
