"""Each part of a formula reaches the model, or the user is told that it does not."""

import random

import formulaic
import numpy as np
import pandas as pd
import pytest

import daskketch as dsk
from daskketch.design.expansion import expand
from tests.support.designs import assert_same_params, exact, least_squares, people

TABLE = people()


@pytest.mark.parametrize("name", ["1", "0", "2", ".", "-", "1.5"])
@pytest.mark.parametrize("terms", ["x + {}", "x * {} - 1", "(x + {}) ** 2", "2:{} + z"])
def test_a_column_that_is_named_like_syntax_is_a_column(name, terms):
    fit = exact("y ~ " + terms.format(f"`{name}`"), TABLE.rename(columns={"v": name}))
    np.testing.assert_allclose(fit.params, least_squares("y ~ " + terms.format("v"), TABLE))


def test_a_column_that_is_named_like_another_term_does_not_replace_it():
    with pytest.raises(dsk.SketchError, match="would both be called"):
        exact("y ~ `np.exp(z)` + np.exp(z)", TABLE.rename(columns={"v": "np.exp(z)"}))


def test_a_column_named_1_in_every_role():
    table = TABLE.assign(e=TABLE.v + TABLE.y / 4)
    for formula, column in [
        ("y ~ x | {}", "k"),
        ("{} ~ x", "y"),
        ("y ~ [e ~ {}]", "v"),
        ("y ~ [{} ~ v]", "e"),
    ]:
        fit = exact(formula.format("`1`"), table.rename(columns={column: "1"}))
        np.testing.assert_allclose(fit.params, exact(formula.format(column), table).params)
    numbered = TABLE[["y", "x", "v"]].rename(columns={"v": "1"})
    assert list(exact("y ~ .", numbered).params.index) == ["Intercept", "x", "1"]
    assert list(exact("y ~ . - `1`", numbered).params.index) == ["Intercept", "x"]
    with pytest.warns(dsk.SketchWarning, match="write `1`"):
        exact("y ~ x + 1", numbered)


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        *(
            (f"y ~ z + {term}", r"I\(x\*\*2\)")
            for term in ["x**2", "x^3", "x:x", "x*x", "x:v:x", "log(pos)^2"]
        ),
        ("y ~ x + [v ~ z + z**2]", r"I\(x\*\*2\)"),
        ("y - z ~ x", r"I\(y - z\)"),
        ("y - 1 ~ x", r"I\(y - 1\)"),
        ("-y ~ x", r"I\(-y\)"),
        ("y^2 ~ x", r"I\(y\*\*2\)"),
        ("y + y ~ x", r"I\(y \+ y\)"),
        *((f"y ~ {term}", "positive integer") for term in ["x^z", "x**0.5", "(x + v)**(2 + z)"]),
        *((f"y ~ {term}", "exclusive or") for term in ["I(age^2)", "np.log(2^k)"]),
        *((f"y ~ {term}", "misplaced") for term in ["x^-1", "x**0"]),
        ("y ~ x + [v - v ~ z]", "no endogenous regressor"),
    ],
)
def test_arithmetic_that_would_be_lost_is_refused(formula, advice):
    with pytest.raises(dsk.SketchError, match=advice):
        dsk.sketch(TABLE, formula, m=50)


@pytest.mark.parametrize(
    ("formula", "meaning", "message"),
    [
        ("y ~ x - z", "y ~ x", "subtracts 'z'"),
        ("y ~ x * z - x:v", "y ~ x * z", "subtracts 'x:v'"),
        ("y ~ x + z:(-v)", "y ~ x", "subtracts 'v'"),
        ("y ~ x - 2", "y ~ x", "subtracts '2'"),
        ("y ~ x * (x + z)", "y ~ x * z", "'x' by itself"),
        ("y ~ (x) ** 2", "y ~ x", "'x' by itself"),
        ("y ~ (x - 1)", "y ~ x", "keeps its constant"),
        ("y ~ x | s - 1", "y ~ x | s", "keeps its constant"),
        ("y ~ x | s - k", "y ~ x | s", "subtracts 'k'"),
        ("y ~ x | s^2", "y ~ x | s", "number after the bar"),
        ("y ~ x | s^s", "y ~ x | s", "by itself"),
        ("y ~ x | .", "y ~ x", "stands for no column"),
        ("y ~ x + C(s) | s", "y ~ x | s", "before and after the bar"),
    ],
)
def test_a_part_that_changes_nothing_is_named(formula, meaning, message):
    with pytest.warns(dsk.SketchWarning, match=message) as raised:
        fit = exact(formula, TABLE)
    assert fit.warnings == tuple(str(each.message) for each in raised)
    assert_same_params(fit, exact(meaning, TABLE).params)


def test_sub_models_brackets_and_dots_warn_too():
    sketch = dsk.sketch(TABLE, "y + x + z + v", m=100, seed=0)
    with pytest.warns(dsk.SketchWarning, match="subtracts 'zz'"):
        sketch.ols("y ~ . - zz")
    with pytest.warns(dsk.SketchWarning, match="subtracts 'pos'"):
        dsk.sketch(TABLE, "y ~ x + [v ~ z - pos]", m=100)
    with pytest.warns(dsk.SketchWarning, match="exclusive or"):
        dsk.sketch(TABLE, "y ~ C(age^k)", m=100)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ . - y",
        "y ~ .:.",
        "y ~ x * .",
        "y ~ (x + z)**3",
        "y ~ x + x",
        "y ~ 0 + x - 1",
        "y ~ x | 0",
        "0 + y ~ x",
        "y ~ I((x > 0) ^ (z > 0))",
    ],
)
def test_usual_spellings_raise_no_warning(formula, recwarn):
    assert "y" in dsk.sketch(TABLE[["y", "x", "z"]], formula, m=50).columns
    assert not [each for each in recwarn if each.category is dsk.SketchWarning]


def test_random_formulas_expand_as_in_formulaic():
    draw = random.Random(0)

    def side(depth):
        if not depth or draw.random() < 0.2:
            return draw.choice(["a", "b", "c", "d", "`e f`", "np.log(a)"])
        sign = draw.choice(["+", "+", "+", "-", ":", "*", "**"])
        if sign == "**":
            return f"({side(depth - 1)}) ** {draw.randint(1, 4)}"
        return draw.choice(["{} {} {}", "({}) {} ({})"]).format(side(depth - 1), sign, side(depth - 1))

    for text in [*(side(3) for _ in range(200)), "(a + b) / c", "c %in% (a + b)", "a / b / c"]:
        wanted = [[f.expr for f in term.factors if f.expr != "1"] for term in formulaic.Formula(text)]
        assert [[atom.text for atom in atoms] for atoms, _ in expand(text, True).terms] == wanted, text


def test_default_column_names_of_pandas():
    table = pd.DataFrame(TABLE[["y", "x", "z"]].to_numpy())
    np.testing.assert_allclose(exact("`0` ~ .", table).params, least_squares("y ~ x + z", TABLE))
