"""A term has the values that pandas computes, from a frame and from Parquet, and `filters=` keeps the same rows."""

import datetime
import operator
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import daskketch as dsk
from daskketch.design.expressions.evaluation import evaluate
from daskketch.design.terms import Factor
from tests.support.reading import values_of

N = 120
RANKS = ["low", "medium", "high"]
SIGNS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def make_table():
    rng = np.random.default_rng(0)

    def steps():
        return rng.integers(4, size=N)

    def hours():
        return pd.Timestamp("2023-06-01") + pd.to_timedelta(steps() * 3, unit="h")

    return pd.DataFrame(
        {
            "row": np.arange(N),
            "y": rng.normal(size=N),
            "dose": (steps() / 10).astype("float32"),
            "dose2": (steps() / 10).astype("float32"),
            "half": (steps() / 10).astype("float16"),
            "price": [Decimal(f"0.{step}0") for step in steps()],
            "fee": [Decimal(f"0.{step}00") for step in steps()],
            "serial": [Decimal(10**30 + int(step)) for step in steps()],
            "id": 2**62 + steps(),
            "id2": 2**62 + steps(),
            "big": np.uint64(2**63) + steps().astype(np.uint64),
            "k": steps().astype("int8"),
            "e": pd.Categorical(rng.choice(RANKS, N), RANKS, ordered=True),
            "e2": pd.Categorical(rng.choice(RANKS, N), RANKS, ordered=True),
            "s": rng.choice(["01", "06", "36"], N),
            "a": rng.random(N) < 0.5,
            "b": rng.random(N) < 0.5,
            "t": hours(),
            "start": hours(),
            "york": hours().tz_localize("America/New_York"),
            "utc": (hours() + pd.Timedelta(hours=4)).tz_localize("UTC"),
            "x": np.where(rng.random(N) < 0.3, np.nan, rng.normal(size=N)),
            "z": np.where(rng.random(N) < 0.3, np.nan, rng.normal(size=N)),
            "name": pd.Series(rng.choice(["p", "q"], N)).mask(rng.random(N) < 0.3),
        }
    )


TABLE = make_table()


def above_medium(ranks):
    return (ranks >= "medium") * 1.0


def above_a_tenth(values):
    return values > 0.1


NAMES = {"np": np, "pd": pd, "Decimal": Decimal, "above_medium": above_medium, "above_a_tenth": above_a_tenth}


def computed(code, table=TABLE):
    """The term's values, with NaN in the rows that it drops."""
    factor, stored = Factor.of_code(code, table.columns, NAMES), pa.Table.from_pandas(table)
    outputs, missing = evaluate(factor, [stored[name].combine_chunks() for name in factor.columns], {})
    found = np.asarray(outputs[None], float) if outputs else np.full(len(table), np.nan)
    return found if missing is None else np.where(missing, np.nan, found)


def by_pandas(code):
    found = eval(code, {**NAMES, **TABLE, "seconds": lambda t: (t - pd.Timestamp(0)).dt.total_seconds()})
    return pd.Series(found).to_numpy(float, na_value=np.nan)


@pytest.fixture(scope="module")
def parquet(tmp_path_factory):
    """Sorted, so that row groups lack some values and their statistics rule them out."""
    path = tmp_path_factory.mktemp("meaning") / "table.parquet"
    TABLE.sort_values(["e", "dose"]).to_parquet(path, row_group_size=10, index=False)
    return path


@pytest.mark.parametrize(
    ("column", "value"),
    [
        ("dose", 0.1),
        ("half", 0.1),
        ("price", Decimal("0.1")),
        ("serial", 10**30 + 1),
        ("id", 2**62 + 1),
        ("big", 2**63 + 1),
        ("k", 1.5),
        ("k", 1000),
        ("e", "medium"),
        ("s", "06"),
        ("t", "2023-06-01 03:00"),
        ("york", "2023-06-01 03:00"),
        ("york", "2023-06-01 07:00+00:00"),
    ],
)
def test_terms_and_filters_compare_as_pandas_does(column, value, parquet):
    for sign, holds in SIGNS.items():
        truth = holds(TABLE[column], value)
        np.testing.assert_array_equal(computed(f"{column} {sign} {value!r}"), truth)
        np.testing.assert_array_equal(computed(f"{value!r} {sign} {column}"), holds(value, TABLE[column]))
        for data in (TABLE, parquet):
            kept = values_of(data, "row", filters=[(column, sign, value)])
            assert sorted(kept) == TABLE.row[truth].tolist(), sign
    for code in (f"{column}.isin([{value!r}])", f"np.isin({column}, [{value!r}])"):
        np.testing.assert_array_equal(computed(code), TABLE[column] == value)


@pytest.mark.parametrize(
    "code",
    [
        "dose.between(0.1, 0.2)",
        "dose.between(0.1, 0.3, inclusive='right')",
        "np.where(dose > 0.1, y, 0)",
        "np.greater(dose, 0.1) | dose.eq(0.3)",
        "dose * 10 > 1",
        "-abs(dose) < -0.1",
        "dose.abs() > 0.1",
        "dose * a > 0.1",
        "np.round(dose, 1) == 0.1",
        "np.where(a, dose, 0) > 0.1",
        "above_a_tenth(dose)",
        "dose >= dose2",
        "price == fee",
        "price + fee == Decimal('0.3')",
        "price * 10 >= k",
        "id == id2",
        "id + 1 == id2",
        "id - id2 > 0",
        "(id + 1) % 2",
        "np.where(a, id, id2) == 4611686018427387905",
        "(id == 2**62 + 1) * y",
        "big - 2**63 == k",
        "big % 10",
        "id.astype(str) == '4611686018427387905'",
        "e < e2",
        "e == e2",
        "e == 'none'",
        "e.between('medium', 'high')",
        "e.where(a, 'high') >= 'medium'",
        "e.cat.codes",
        "above_medium(e)",
        "pd.cut(y, [-9, 0, 1, 9], labels=['low', 'medium', 'high']) >= 'medium'",
        "s + '-' + s == '06-06'",
        "s.str[1:] == '6'",
        "york > utc",
        "york == utc",
        "t.between('2023-06-01 03:00', '2023-06-01 06:00')",
        "t - start > pd.Timedelta(hours=3)",
        "(t - start) / np.timedelta64(1, 'h')",
        "(t - start).dt.seconds",
        "(t + k * pd.Timedelta(days=1)).dt.day",
        "(t + pd.DateOffset(months=1)).dt.month + k",
        "np.maximum(t, start) > '2023-06-01 03:00'",
        "(t + pd.to_timedelta(k * 20, unit='D')).dt.to_period('M') >= '2023-07'",
        "np.select([k == 0, k == 1], [y, 5], default=-1)",
        "np.clip(k, 1, 2) + np.clip(y, None, 0)",
    ],
)
def test_expressions_agree_with_pandas(code):
    np.testing.assert_allclose(computed(code), by_pandas(code), rtol=1e-12)


@pytest.mark.parametrize(
    ("code", "truth"),
    [
        ("a + b", "1 * a + b"),
        ("a - b", "1 * a - b"),
        ("-a", "-1 * a"),
        ("np.add(a, b) + a.add(b)", "2 * (1 * a + b)"),
        ("(y > 0) + (k > 1) >= 2", "(y > 0) & (k > 1)"),
        ("(a + b).clip(0, 5)", "1 * a + b"),
        ("s.str.contains('0') + s.str.contains('6')", "1 + (s == '06')"),
        ("np.exp(a)", "np.exp(1.0 * a)"),
        ("~(a * b)", "~(a & b)"),
        ("0 < k < 3", "(k > 0) & (k < 3)"),
        ("t / 86400 * (s == '06')", "seconds(t) / 86400 * (s == '06')"),
        ("t / 3600 + t.dt.hour", "seconds(t) / 3600 + t.dt.hour"),
        ("np.where(s == '06', t - start, 0)", "(seconds(t) - seconds(start)) * (s == '06')"),
        ("(t - start > 3600) & (s != '06')", "(seconds(t) - seconds(start) > 3600) & (s != '06')"),
        ("(york - np.datetime64('2023-06-01')) / 3600", "york.dt.hour"),
        ("k == '02'", "k == 2"),
        ("np.isin(k, '02')", "k == 2"),
        ("k.isin(['01', '02'])", "k.isin([1, 2])"),
        ("price == 0.1", "price == Decimal('0.1')"),
        ("price == dose", "price.astype('float32') == dose"),
    ],
)
def test_booleans_times_and_codes_are_numbers(code, truth):
    np.testing.assert_allclose(computed(code), by_pandas(truth), rtol=1e-12)


@pytest.mark.parametrize(
    ("code", "truth"),
    [
        ("x > 0", "(1.0 * (x > 0)).mask(x.isna())"),
        ("name != 'p'", "name.map({'p': 0, 'q': 1})"),
        ("np.where(x > 0, 1, 0)", "(1.0 * (x > 0)).mask(x.isna())"),
        ("a * x", "a * x"),
        ("np.where(a, x, 0)", "np.where(a, x, 0)"),
        ("np.where(a, x, np.where(b, z, 1))", "np.where(a, x, np.where(b, z, 1))"),
        ("np.where(a, x.abs(), 0)", "np.where(a, x.abs(), 0)"),
        ("np.where(a, x, 0).clip(-1, 1)", "np.where(a, x, 0).clip(-1, 1)"),
        ("np.where(a, name == 'p', 0)", "np.where(a, name.map({'p': 1, 'q': 0}), 0)"),
        ("x.where(a, z)", "x.where(a, z)"),
        ("x.mask(a, 0)", "x.mask(a, 0)"),
        ("np.select([a, b], [x, z])", "np.select([a, b], [x, z])"),
        ("np.select([a, x > 0], [1, 2])", "np.where(a, 1, (2.0 * (x > 0)).mask(x.isna()))"),
        ("(x > 0) & (z > 0)", "(x.astype('Float64') > 0) & (z.astype('Float64') > 0)"),
        ("~((x > 0) | (z > 0))", "~((x.astype('Float64') > 0) | (z.astype('Float64') > 0))"),
        ("np.logical_or(x > 0, a)", "(x.astype('Float64') > 0) | a"),
        ("(x > 0) ^ a", "(x.astype('Float64') > 0) ^ a"),
        ("x.fillna(0) + (z > 0)", "(x.fillna(0) + (z > 0)).mask(z.isna())"),
        ("x.fillna(z)", "x.fillna(z)"),
        ("np.fmax(x, z)", "np.fmax(x, z)"),
        ("x.combine_first(z)", "x.combine_first(z)"),
        ("x.notna() * (x > 0)", "x > 0"),
        ("x.map(lambda v: 0 if np.isnan(v) else v)", "x.fillna(0)"),
        ("name.str.contains('p', na=False)", "name == 'p'"),
        ("name.isin(['p', None])", "name != 'q'"),
    ],
)
def test_a_missing_input_drops_a_row_only_if_it_reaches_the_value(code, truth):
    expected = by_pandas(truth)
    np.testing.assert_allclose(computed(code), expected)
    # A piece in which a column is all null has no type for it.
    for column in ("x", "name"):
        rows = TABLE[column].isna()
        part = TABLE[rows].assign(**{column: None})
        np.testing.assert_allclose(computed(code, part), expected[rows])


@pytest.mark.parametrize(
    "code",
    [
        "s == 6",
        "s.isin([6])",
        "np.isin(s, [1, 6])",
        "s != k",
        "s.str[:2] == 6",
        "k == 'six'",
        "t == s",
        "y > np.datetime64('2020-01-01')",
        "e > 'none'",
        "e > s",
        "e == 1",
        "t > york",
        "t > '2023-06-01 07:00+00:00'",
        "(a + b) & a",
        "~k",
    ],
)
def test_what_cannot_be_decided_is_refused(code):
    with pytest.raises(dsk.SketchError, match="failed"):
        computed(code)


def test_long_identifiers_that_became_floats_are_not_compared():
    table = TABLE.astype({"id": float})
    with pytest.raises(dsk.SketchError, match="lack the digits"):
        computed(f"id == {2**62 + 1}", table)
    with pytest.raises(dsk.SketchError, match="lack the digits"):
        values_of(table, "row", filters=[("id", "in", [2**62 + 1])])
    assert not computed("id < 10**30", table.assign(id=1e30)).any()


def test_filters_see_every_digit_of_a_long_identifier_in_a_csv_file(tmp_path):
    TABLE[["row", "serial"]].to_csv(tmp_path / "a.csv", index=False)
    kept = values_of(tmp_path / "a.csv", "row", filters=[("serial", "==", 10**30)])
    assert kept == TABLE.row[TABLE.serial == 10**30].tolist()


def test_an_arrow_expression_does_not_rank_categories_alphabetically():
    with pytest.raises(dsk.SketchError, match="alphabetically"):
        values_of(TABLE, "row", filters=pa.compute.field("e") >= "medium")


@pytest.mark.parametrize(
    "code",
    ["e >= 'medium'", "e < e2", "dose.between(0.1, 0.2)", "np.where(a, x, 0)", "a + b", "york > utc"],
)
def test_a_saved_fit_from_parquet_agrees_with_pandas(code, parquet, tmp_path):
    truth = by_pandas("1 * a + b" if code == "a + b" else code)
    kept = ~np.isnan(truth)
    dsk.sketch(parquet, f"y ~ I({code})", method="exact").save(tmp_path / "sketch.parquet")
    fit = dsk.load(tmp_path / "sketch.parquet").ols(cov="classical")
    assert fit.nobs == kept.sum()
    np.testing.assert_allclose(
        fit.predict(TABLE), np.polyval(np.polyfit(truth[kept], TABLE.y[kept], 1), truth)
    )


def test_a_zero_padded_folder_name_equals_its_text(tmp_path):
    TABLE[["y", "s"]].to_parquet(tmp_path, partition_cols=["s"])
    fit = dsk.ols("y ~ I(s == '06')", tmp_path, method="exact")
    np.testing.assert_allclose(fit.params[::-1], np.polyfit(TABLE.s == "06", TABLE.y, 1))


def test_a_duration_in_a_variable():
    wait = datetime.timedelta(hours=3)
    fit = dsk.ols("y ~ I(t - start > wait)", TABLE, method="exact")
    np.testing.assert_allclose(fit.params[::-1], np.polyfit(TABLE.t - TABLE.start > wait, TABLE.y, 1))


def test_text_does_not_stand_in_for_ordered_categories():
    fit = dsk.ols("y ~ I(e >= 'medium')", TABLE, method="exact")
    with pytest.raises(dsk.SketchError, match="ordered categories"):
        fit.predict(TABLE.astype({"e": str}))


def test_a_term_sees_every_digit_of_a_long_identifier_in_a_frame():
    fit = dsk.ols(f"y ~ I(serial == {10**30})", TABLE, method="exact")
    np.testing.assert_allclose(fit.params[::-1], np.polyfit(TABLE.serial == 10**30, TABLE.y, 1))


@pytest.mark.parametrize(
    "code",
    [
        "naics.astype(str).str.zfill(5).str[:2].astype(int)",
        "naics.astype('string').str.endswith('2')",
        "naics.map('{:05}'.format).str.count('0')",
        "(naics + 1).astype(str).str.len()",
        "long - 100000000000000000",
    ],
)
def test_whole_numbers_keep_their_digits(code):
    random = np.random.default_rng(0)
    data = pd.DataFrame({"naics": random.choice([311, 3112, 44511, 52], 500), "y": random.normal(size=500)})
    data["long"] = 10**17 + random.integers(40, size=500)
    wanted = np.polyfit(eval(code, dict(data.items())).astype(float), data.y, 1)
    np.testing.assert_allclose(dsk.ols(f"y ~ I({code})", data, method="exact").params[::-1], wanted)


@pytest.mark.parametrize(
    "code", ["t >= 1984", "1984.5 < t", "t.isin([1984, 1985])", "t.between(19840101, 19850101)"]
)
def test_a_date_is_not_compared_with_a_year_as_seconds(code):
    data = pd.DataFrame({"t": pd.date_range("1980-01-01", periods=100, freq="MS"), "y": np.arange(100.0)})
    with pytest.raises(dsk.SketchError, match=r"t\.dt\.year"):
        dsk.ols(f"y ~ I({code})", data, method="exact")
    seconds, text = (
        dsk.ols(f"y ~ I(t >= {each})", data, method="exact") for each in (441763200, "'1984-01-01'")
    )
    np.testing.assert_allclose(seconds.params, text.params)
