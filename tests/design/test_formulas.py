"""Formulas give formulaic's names and values, however the rows are cut."""

import datetime

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS

import daskketch as dsk
from tests.support.designs import (
    assert_same_columns,
    assert_same_params,
    exact,
    least_squares,
    matrix,
    people,
    stream,
    write_parts,
)

pytestmark = pytest.mark.usefixtures("small_pieces")

TABLE = people()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_parts(TABLE, tmp_path_factory.mktemp("people"))


@pytest.mark.parametrize(
    "terms",
    [
        "1",
        "x + z + flag + age",
        "s + C(k) + C(flag) + size",
        "s + g - 1",
        "0 + x:s",
        "s:g",
        "x * s * g",
        "g:x + s:z:x + z",
        "s / x + g:C(k)",
        "(x + z + s) ** 2 - x:z",
        "2:x + z:v:pos",
        "np.log(pos) + I(x**2) + {x * z} + I(x > 0) + log10(pos):s + np.maximum(x, z)",
        "C(x > 0) + C(age // 20) + I(s == 'a') + I((x > 0) & (z < 1))",
        "C(s, levels=['c', 'a', 'b']) + C(k, levels=[10, 1, 2, 7]):x",
        "C(s, contr.treatment(base='b')) + C(k, Treatment(10)) + C(g, contr.SAS)",
        "C(s, contr.sum) * C(k, contr.helmert)",
        "C(k, contr.poly) + C(s, contr.diff) + C(size, Sum):x",
        "C(s, contr.sum) - 1",
        "C(s, {'ab': [1, -1, 0], 'bc': [0, 1, -1]})",
        "pd.cut(x, [-9, -1, 0, 2, 9]) + pd.cut(age, [0, 30, 99], labels=['young', 'old'])",
        "s.str.upper() + pd.Series(np.where(x > 0, 'up', 'down')) + g.map({'north': 1.5, 'south': 4})",
    ],
)
def test_grid(terms, folder):
    formula = f"y ~ {terms}"
    assert_same_columns(dsk.sketch(folder, formula, method="exact"), matrix(formula, TABLE, pd=pd))


@pytest.mark.parametrize("dtype", [np.int64, np.uint64])
def test_long_identifiers_keep_their_last_digits(dtype):
    table = TABLE.assign(id=(2**62 + TABLE.index.to_numpy()).astype(dtype))
    formula = f"y ~ I(id % 7) + I(id & 1) + I(id > {2**62 + 100}) + C(id % 3)"
    assert_same_columns(dsk.sketch(table, formula, method="exact"), matrix(formula, table))


def test_narrow_integers_do_not_overflow():
    formula = "y ~ I(age**2) + age:k"
    assert_same_columns(
        dsk.sketch(TABLE, formula, method="exact"), matrix(formula, TABLE.astype({"age": int}))
    )


NAMES = [
    "net pay",
    "año",
    "µg",
    "a.b",
    "a+b ~ c|d",
    "it's",
    "class",
    "2020",
    "C",
    "scale",
    "np",
    "log",
    "max",
    "1/0",
    "a",
]


@pytest.mark.parametrize("name", NAMES)
def test_any_name_works_in_back_quotes(name):
    table = TABLE[["y", "pos", "k"]].rename(columns={"pos": name})
    fit = exact(f"y ~ `{name}` + np.log(`{name}`) + scale(`{name}`):C(k) - 1", table)
    truth = least_squares("y ~ pos + np.log(pos) + scale(pos):C(k) - 1", TABLE)
    np.testing.assert_allclose(fit.params, truth)
    assert fit.params.index[0] == name


def test_columns_named_like_transforms_need_no_quotes():
    table = TABLE.rename(columns={"x": "C", "z": "scale", "pos": "np", "v": "log"})
    fit = exact("y ~ C + scale(scale) + np.log(np) + I(log**2) + C(k)", table)
    np.testing.assert_allclose(
        fit.params, least_squares("y ~ x + scale(z) + np.log(pos) + I(v**2) + C(k)", TABLE)
    )


def test_names_and_levels_from_data_are_never_run(tmp_path):
    code = f"open({str(tmp_path / 'ran')!r}, 'w')"
    table = pd.DataFrame({"y": TABLE.y, code: TABLE.x, "a`{b}": TABLE.z, "s": TABLE.s + "{0}" + code})
    sketch = dsk.sketch(table, "y ~ .", method="exact")
    fit = sketch.ols("y ~ .", cov="classical")
    np.testing.assert_allclose(fit.params, least_squares("y ~ x + z + s", TABLE))
    assert len(fit.predict(table)) == len(table)
    assert dsk.sketch(table, [code], m=10).columns == ["Intercept", code]
    assert not list(tmp_path.iterdir())


def test_a_column_called_intercept():
    table = TABLE.assign(Intercept=TABLE.x)
    with pytest.raises(dsk.SketchError, match="both be called 'Intercept'"):
        exact("y ~ Intercept", table)
    np.testing.assert_allclose(exact("y ~ Intercept - 1", table).params, least_squares("y ~ x - 1", TABLE))


@pytest.mark.parametrize(
    ("formula", "options", "meaning"),
    [
        ("y ~ .", {}, "y ~ x + pos + s"),
        ("y ~ . - pos - 1", {}, "y ~ x + s - 1"),
        ("np.log(pos) ~ . + I(x * .5):s", {}, "np.log(pos) ~ y + x + s + I(x * .5):s"),
        ("y ~ . | s", {}, "y ~ C(s) + x + pos"),
        ("y ~ .", {"cluster": "s"}, "y ~ x + pos"),
    ],
)
def test_dot(formula, options, meaning):
    table = TABLE[["y", "x", "pos", "s"]]
    sketch = dsk.sketch(table, formula, method="exact", **options)
    assert_same_columns(sketch, matrix(meaning, table))


def test_fixest_spelling():
    table = TABLE.assign(e=TABLE.v + TABLE.pos + TABLE.y / 4)
    truth = IV2SLS.from_formula("y ~ 1 + x + C(s) + C(k) + [e ~ v + pos]", table).fit().params
    fit = exact("y ~ x | s + k | e ~ v + pos", table)
    assert_same_params(fit, truth)
    assert "[T." not in str(fit.summary())
    assert_same_params(exact("y ~ x + [e ~ v + pos] + C(s) + C(k)", table), truth)
    crossed = exact("y ~ x | s^k", table)
    assert crossed.params["x"] == pytest.approx(least_squares("y ~ x + s:C(k)", table)["x"])
    alone = IV2SLS.from_formula("y ~ 1 + [e ~ v]", table).fit().params
    assert_same_params(exact("y ~ 1 | e ~ v", table), alone)
    assert_same_params(exact("y ~ [e ~ v]", table), alone)


@pytest.fixture(scope="module")
def sketch():
    return dsk.sketch(TABLE, "y + x:s + z + np.log(pos) + g:C(k) + poly(v, 2)", method="exact")


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x",
        "y ~ s:x + x",
        "z ~ y + np.log( pos )",
        "y ~ C(k, contr.treatment(10)) + C(g, contr.sum)",
        "y ~ C(k) * g + poly(v, 2) - 1",
        "np.log(pos) ~ I(z)",
    ],
)
def test_sub_models(sketch, formula):
    assert_same_params(sketch.ols(formula, cov="classical"), least_squares(formula, TABLE))


@pytest.mark.parametrize("term", ["pos", "age", "s", "x:z", "I(z**2)", "C(z)", "k", "x:g", "poly(v, 3)", "v"])
def test_a_term_that_was_not_sketched(sketch, term):
    with pytest.raises(dsk.SketchError, match="was not sketched"):
        sketch.ols(f"y ~ {term}")


def test_one_and_one_point_zero_are_one_level(tmp_path):
    TABLE[:100].astype({"k": float}).to_parquet(tmp_path / "a.parquet")
    TABLE[100:].to_parquet(tmp_path / "b.parquet")
    formula = "y ~ C(k, Treatment(2)) + C(k):x"
    assert_same_columns(dsk.sketch(tmp_path, formula, method="exact"), matrix(formula, TABLE))


def test_times():
    stamps = pd.Series(pd.to_datetime(1_700_000_000 + TABLE.index * 40_000, unit="s"))
    table = TABLE.assign(t=stamps, day=stamps.dt.date, start=stamps - pd.to_timedelta(TABLE.age, unit="h"))
    cutoff = datetime.date(2024, 1, 9)
    formula = "y ~ t + I(t - start) + I(t > '2023-12-01') + I(day >= cutoff) + C(t.dt.day_of_week)"
    fit = dsk.ols(formula, stream(table), method="exact", cov="classical")
    plain = TABLE.assign(
        t=TABLE.index * 40_000.0,
        wait=TABLE.age * 3600.0,
        late=stamps > "2023-12-01",
        later=table.day >= cutoff,
        weekday=stamps.dt.day_of_week,
    )
    truth = least_squares("y ~ t + wait + late + later + C(weekday)", plain)
    np.testing.assert_allclose(fit.params[1:], truth[1:], rtol=1e-6)


def diff(first, second):
    return first - second


@pytest.mark.parametrize(
    "term",
    [
        "diff(x, z)",
        "I(sum([x, z]))",
        "np.max([x, z], axis=0)",
        "I(x - np.mean([1, 2]))",
        "x.clip(-1, 1)",
        "x.map(lambda x: max(x, 0))",
        "I(np.array([value**2 for value in x]))",
        "s.isin(['a', 'b'])",
        "g.str.count('o' + 'r')",
        "k.map({1: 0.5, 2: 3, 10: 4})",
    ],
)
def test_honest_expressions_are_not_refused(term):
    truth = eval(term, {"np": np, "diff": diff, "I": np.asarray, **TABLE})
    fit = dsk.ols(f"y ~ {term}", stream(TABLE), method="exact", cov="classical")
    np.testing.assert_allclose(fit.params, least_squares("y ~ x", TABLE.assign(x=truth)))


def demean(values):
    return values - values.mean()


def from_least(values):
    return values - values.min()


@pytest.mark.parametrize(
    "term",
    [
        "I(x - x.mean())",
        "I(x / x.max())",
        "I(k - min(k))",
        "I(x / len(x))",
        "I(x - x[0])",
        "lag(x)",
        "np.isin(k, age)",
        "np.cumsum(x, axis=0)",
        "pd.cut(x, 3)",
        "pd.cut(k, 3, labels=False)",
        "pd.qcut(x, 4)",
        "demean(k)",
        "from_least(k)",
        "I(s.astype('category').cat.codes)",
    ],
)
def test_expressions_that_look_across_rows_are_refused(term, tmp_path):
    # k and s are constant in each file, so that no real row of a piece gives the dependence away.
    for at, (_, part) in enumerate(TABLE.groupby(["k", "s"])):
        part.to_parquet(tmp_path / f"{at}.parquet")
    with pytest.raises(dsk.SketchError, match="one row at a time"):
        dsk.sketch(tmp_path, term, m=20)


def test_the_caller_s_variables_are_fixed_when_the_formula_is_read():
    scale, order, chosen = 4, ["c", "b", "a"], {1, 10}
    formula = "y ~ I(x / scale) + C(s, levels=order) + k.isin(chosen)"
    fit = dsk.ols(formula, TABLE, method="exact", cov="classical")
    columns = matrix(formula, TABLE, scale=scale, order=order, chosen=chosen).drop(columns="y")
    order.reverse()
    np.testing.assert_allclose(fit.predict(TABLE), columns @ np.linalg.lstsq(columns, TABLE.y)[0])


def test_an_own_function_is_not_silently_replaced_by_a_transform():
    def scale(values):
        return values / 100

    with pytest.raises(dsk.SketchError, match="Rename yours"):
        dsk.ols("y ~ scale(x)", TABLE)


@pytest.mark.parametrize(
    "ending", ["s * g - x - 1", "0 + `z` + s:z + z:s - (v + x)", ". - pos + I(x - z):C(k)"]
)
def test_a_long_sum_means_what_a_short_one_does(ending):
    table = TABLE[["y", "x", "z", "v", "pos", "s", "g", "k"]]
    formula = f"y ~ {'x:z + x + v + ' * 20}{ending}"
    assert_same_columns(dsk.sketch(table, formula, method="exact"), matrix(formula, table))
