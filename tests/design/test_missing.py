"""Rows with a missing value are dropped whole and counted. Infinity is an error."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import daskketch as dsk
from tests.support.designs import assert_same_columns, exact, matrix, people, stream, write_parts

TABLE = people()


def test_nulls_and_nan_are_dropped_listwise(tmp_path):
    rng = np.random.default_rng(1)
    holes = TABLE.astype({"k": "Int64", "flag": "boolean"})
    for name in ("y", "x", "z", "s", "k", "flag", "pos"):
        holes[name] = holes[name].mask(rng.random(len(holes)) < 0.05)
    holes.loc[holes.x.isna(), "s"] = "only where x is missing"
    formula = "y ~ x + s + I(z > 0):C(k) + flag + np.sqrt(v + 1)"
    complete = holes.drop(columns="pos").dropna().query("v >= -1").astype({"k": int, "flag": bool})
    for data in (holes, write_parts(holes, tmp_path)):
        sketch = dsk.sketch(data, formula, method="exact")
        assert_same_columns(sketch, matrix(formula, complete))
        assert sketch.n_dropped == len(holes) - len(complete)


@pytest.mark.usefixtures("small_pieces")
def test_code_that_asks_about_missing_values_keeps_their_rows():
    holes = TABLE.assign(x=TABLE.x.mask(TABLE.k == 1), s=TABLE.s.mask(TABLE.k == 2))
    formula = "y ~ np.nan_to_num(x) + np.isnan(x) + s.fillna('none')"
    assert_same_columns(
        dsk.sketch(stream(holes.sort_values("k")), formula, method="exact"), matrix(formula, holes)
    )


@pytest.mark.parametrize("kind", ["array", "file", "stream"])
def test_a_late_nan_in_a_large_piece(kind, tmp_path):
    values = np.random.default_rng(0).normal(size=(100_000, 4))
    values[-3, 3] = np.nan
    table = pa.table({f"x{at}": column for at, column in enumerate(values.T)})
    pq.write_table(table, tmp_path / "a.parquet")
    data = {"array": values, "file": tmp_path, "stream": table.to_reader()}[kind]
    sketch = dsk.sketch(data, "x0 ~ x1 + x2 + x3", m=50, seed=0)
    (rows,), complete = sketch.matrices, np.delete(values, -3, axis=0)
    assert (sketch.nobs, sketch.n_dropped) == (99_999, 1)
    assert np.isfinite(rows).all()
    np.testing.assert_allclose(sketch._record.compressed.totals.sums[1:], complete.sum(axis=0))


@pytest.mark.parametrize("size", [300, 100_000])
@pytest.mark.parametrize(
    ("value", "options", "fault"), [(np.nan, {"missing": "raise"}, "missing"), (-np.inf, {}, "infinite")]
)
def test_a_bad_value_names_its_column(size, value, options, fault):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(size, 4)), columns=[*"yxzv"])
    table.loc[size - 2, "z"] = value
    with pytest.raises(dsk.SketchError, match=f"column 'z' is {fault}"):
        dsk.ols("y ~ x + z + v", table, m=50, **options)


@pytest.mark.parametrize(
    ("terms", "named"),
    [("np.log(k - 1)", r"np.log\(k - 1\)"), ("v:s", "'v'"), ("v:x", "'v'"), ("np.sin(v)", r"sin\(v\)")],
)
def test_infinity_in_a_term(terms, named):
    table = TABLE.assign(v=TABLE.v.mask(TABLE.index == 5, np.inf))
    with pytest.raises(dsk.SketchError, match=f"{named}.* is infinite"):
        exact(f"y ~ {terms}", table)


def test_infinity_in_a_dropped_row_does_no_harm():
    table = TABLE.assign(v=TABLE.v.mask(TABLE.index == 5, np.inf), y=TABLE.y.mask(TABLE.index == 5))
    assert exact("y ~ v + I(v**2)", table).n_dropped == 1


def test_booleans_add_alike_in_pieces_with_and_without_nulls(tmp_path):
    for name, last in (("clean", True), ("holed", None)):
        pq.write_table(
            pa.table({"a": [True, False, True], "b": [True, True, last]}), tmp_path / f"{name}.parquet"
        )
    (rows,) = dsk.sketch(tmp_path, "I(np.nan_to_num(a) + np.nan_to_num(b))", method="exact").matrices
    assert rows[:, 0] @ rows[:, 1] == pytest.approx(9)
