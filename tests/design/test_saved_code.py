"""Code from a saved sketch runs only if it is columns, arithmetic and built-in transforms."""

import contextlib
import random
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

import daskketch as dsk
from daskketch.design.coding import c_options
from daskketch.design.expressions import own_code
from daskketch.design.expressions.evaluation import evaluate
from daskketch.design.expressions.stateful import stateful_calls
from daskketch.design.model import Model
from daskketch.design.syntax import is_safe
from daskketch.design.terms import Factor, Formula, Term
from tests.support.designs import least_squares, people

TABLE = people()


def reloaded(terms, folder):
    sketch = dsk.sketch(TABLE, f"y ~ {terms}", m=100, seed=0)
    sketch.save(folder / "sketch.parquet")
    return sketch, dsk.load(folder / "sketch.parquet")


def squared(values):
    return values**2


def test_built_in_terms_predict_after_loading(tmp_path):
    terms = (
        "np.log(pos) + I(x**2 - 1):C(s, contr.sum) + poly(z, 2) + C(k, levels=[10, 2, 1]) + I(g == 'north')"
    )
    sketch, loaded = reloaded(terms, tmp_path)
    np.testing.assert_allclose(loaded.ols().predict(TABLE), sketch.ols().predict(TABLE))


@pytest.mark.parametrize("term", ["squared(x)", "x.abs()", "scale(squared(x))"])
def test_other_terms_must_be_given_again(term, tmp_path):
    sketch, loaded = reloaded(term, tmp_path)
    with pytest.raises(dsk.SketchError, match="not run from a file"):
        loaded.ols().predict(TABLE)
    np.testing.assert_allclose(loaded.ols(f"y ~ {term}").predict(TABLE), sketch.ols().predict(TABLE))


@pytest.mark.parametrize(
    "code",
    ["open(x)", "np.load(x)", "x.real", "np.add(x, x, out=x)", "[a for a in x]", "scale(x, _state={})"],
)
def test_what_is_not_safe(code):
    assert not is_safe(code, ("x",))


def test_a_column_s_name_does_not_vouch_for_a_function_in_the_options_of_c():
    record = dsk.sketch(TABLE, "C(k)", m=20)._record
    (factor,) = record.design.formula.factors()
    saved = replace(factor, columns=("sorted",), coding="levels=sorted([2, 1, 10])", scope=None)
    with pytest.raises(dsk.SketchError, match="not run from a file"):
        Model.of(Formula("", exogenous=(Term((saved,)),)), record.basis)


COLUMNS = {
    "x": pa.array([0.5, None, -2.0, 3.0]),
    "open": pa.array([1, 2, 2**62, -4]),
    "s": pa.array(["a", "b", None, "a"]),
    "flag": pa.array([True, False, None, True]),
    "t": pa.array([0, 1, 2, None], pa.timestamp("s", "UTC")),
    "e": pa.DictionaryArray.from_arrays([0, 1, 1, None], ["b", "a"], ordered=True),
}
SPLINE = {"lower_bound": -5.0, "upper_bound": 5.0, "knots": [-5.0] * 4 + [5.0] * 4}


def run_saved(code, state=None):
    """Evaluates code as if it and the state of each of its transforms came from a file."""
    factor = Factor(code[:50], code, tuple(COLUMNS), scope=None)
    states = dict.fromkeys(stateful_calls([factor]), state)
    return evaluate(factor, list(COLUMNS.values()), states)[0]


@pytest.fixture
def nothing_compiled(monkeypatch):
    # `pytest.fail` raises no Exception, so it is not turned into a refusal.
    monkeypatch.setattr(own_code, "compiled", lambda *_: pytest.fail("saved code was compiled"))
    monkeypatch.setattr(own_code, "call", lambda *_: pytest.fail("saved code was called"))


@pytest.mark.usefixtures("nothing_compiled")
@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("x + open('marker', 'w')", "not run from a file"),
        ("scale(x, open)", "must be constants"),
        ("x + Q('absent')", "not run from a file"),
        ("np.add(x, x, x)", "not run from a file"),
        ("x.where(flag, np.exp)", "not run from a file"),
        ("x + 9**9**9", "too large"),
        ("x + (1 << 10**10)", "too large"),
        ("x + 2**1000 * 2**1000", "too large"),
        ("s == 'a' * 10**10", "the limit"),
        ("x.isin([[0] * 10**5] * 10**5)", "the limit"),
        ("s == '%9999999999d' % 1", "takes numbers"),
        ("s * 10**10", "not text"),
        ("s + 'a' * 10**6", "1,000 characters"),
        ("np.where(flag, 'a' * 10**6, 'b')", "1,000 characters"),
        ("x + np.add([[0]] * 10**5, [0] * 10**5)", "numbers"),
        ("poly(x, 1, raw=True) * x", "several columns"),
        ("poly(x, 10**9, raw=True)", "degree must be"),
        ("bs(x, degree=10**9)", "degree must be"),
        ("open == '1e-999999999'", "range of numbers"),
        ("t + np.timedelta64(1, 's/0')", "unit of a time"),
        ("np.select([True] * 10**5, [1] * 10**5, x)", "the limit"),
        ("np.round(x, -10**9)", "decimals"),
        pytest.param("-" * 100_000 + "x", "not a Python expression", id="signs"),
        pytest.param("x" + " + x" * 300, "deep", id="depth"),
        pytest.param("x" + " < x" * 3000, "not run from a file", id="operations"),
        pytest.param("x.isin([" + "1," * 3_000_000 + "])", "characters", id="length"),
    ],
)
def test_saved_code_is_refused_before_it_does_harm(code, message):
    with pytest.raises(dsk.SketchError, match=message):
        run_saved(code, SPLINE)


@pytest.mark.parametrize(
    ("code", "state"),
    [
        ("scale(x)", {"ddof": 1.0, "center": 0.0}),
        ("scale(x)", {"ddof": 1.0, "center": [[0.0]] * 4, "scale": 1.0}),
        ("poly(x, 2)", {}),
        ("bs(x)", {**SPLINE, "knots": None}),
        ("bs(x)", {**SPLINE, "knots": [0.0] * 100_000}),
        ("cr(x, df=3)", {**SPLINE, "constraints": "center"}),
    ],
)
def test_a_saved_state_must_be_complete_and_small(code, state):
    with pytest.raises(dsk.SketchError, match=r"saved state|1,000 columns"):
        run_saved(code, state)


@pytest.mark.usefixtures("nothing_compiled")
@pytest.mark.parametrize(
    "coding",
    [
        "levels=[0] * 10**10",
        "levels=[9**9**9]",
        "contr.sum) + C(contr.sum",
        "[['a' * 1000, 1]]",
        "**{'levels': [1]}",
    ],
)
def test_saved_options_of_c_are_bounded_too(coding):
    with pytest.raises(dsk.SketchError):
        c_options(Factor("C(k)", "k", ("k",), True, coding, None))


LEAVES = [
    *COLUMNS,
    *COLUMNS,
    "0",
    "1",
    "-1",
    "2.5",
    "10**9",
    "9**99",
    "'a'",
    "'1970-01-01'",
    "None",
    "np.nan",
]
SHAPES = [
    *(
        f"({{}} {sign} {{}})"
        for sign in ["+", "-", "*", "/", "//", "%", "**", "<<", ">>", "&", "|", "^", "==", "!=", "<", ">="]
    ),
    *("(-{})", "(~{})", "[{}, {}]", "{{{}: {}}}", "np.where({}, {}, {})", "np.select([{}], [{}], {})"),
    *("np.isin({}, [{}])", "({}).between({}, {})", "({}).mask({}, {})", "({}).fillna({})", "np.log({})"),
    *("np.round({}, {})", "np.clip({}, {}, {})", "np.fmax({}, {})", "np.datetime64({})", "contr.custom({})"),
    *(
        "poly({}, {}, raw=True)",
        "bs({}, degree={})",
        "open({})",
        "({}).__class__",
        "({})[{}]",
        "(lambda: {})()",
    ),
]


def random_code(rng, depth):
    if depth == 0 or rng.random() < 0.2:
        return rng.choice(LEAVES)
    return rng.choice(SHAPES).format(*(random_code(rng, depth - 1) for _ in range(3)))


@pytest.mark.usefixtures("nothing_compiled")
def test_random_saved_code_gives_columns_or_a_refusal():
    rng, evaluated = random.Random(0), 0
    for _ in range(4000):
        code = random_code(rng, rng.randint(1, 4))
        with contextlib.suppress(dsk.SketchError):
            c_options(Factor("C(k)", "k", ("k",), True, rng.choice(["", "levels="]) + code, None))
        with contextlib.suppress(dsk.SketchError):
            assert all(len(column) == 4 for column in run_saved(code, SPLINE).values()), code
            evaluated += 1
    assert 400 < evaluated < 3600


def test_typed_terms_within_the_syntax_are_not_compiled_either(nothing_compiled):
    formula = "y ~ np.where(flag, np.log(pos), 0) + bs(x, knots=[0, 1 / 2]) + C(k, contr.treatment(2))"
    fit = dsk.ols(formula, TABLE, method="exact")
    np.testing.assert_allclose(
        fit.params["C(k, contr.treatment(2))[T.1]"], least_squares(formula, TABLE).iloc[-2]
    )
