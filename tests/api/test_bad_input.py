"""A mistake gets a SketchError that names its cause."""

import numpy as np
import pytest

import daskketch as dsk
from tests.support.designs import people

TABLE = people().assign(income=lambda table: table.pos, empty=np.nan, nested=[[1]] * 300)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ incme", "no column 'incme'. Did you mean 'income'"),
        ("y ~ np.log(Income)", "Did you mean 'income'"),
        ("y ~ x + empty", "No rows are left: each of the 300"),
        ("y ~ nested", "'nested'"),
        ("x + z", "needs a formula with a response"),
        ("", "no regressors"),
        ("y ~", "no regressors"),
        ("y ~ 0", "no regressors"),
        ("y ~ x +", "Cannot read"),
        ("y ~ (x", "Cannot read"),
        ("y ~ `x", "Cannot read"),
        ("y ~ x z", "Cannot read"),
        ("y ~ 'x'", "Cannot read"),
        ("y ~ x ~ z", "Cannot read"),
        ("y ~ I(x +)", "Cannot read"),
        ("y ~ x:I(x)", "one factor twice"),
        ("y ~ y + x", "both the response and"),
        ("s ~ x", "response must be one numeric column"),
        ("y + z ~ x", "response must be one numeric column"),
        ("y ~ x + [z ~ v]", "Use iv"),
        ("y ~ np.log(s)", r"'np.log\(s\)' failed"),
        ("y ~ I(2)", "uses no column"),
        ("y ~ I(x * TABLE)", "Your variable of that name is a DataFrame"),
        ("y ~ I(C(k) * 2)", "around a whole factor"),
        ("y ~ C(s, levels=['a', 'b'])", "hold 'c', which levels="),
        ("y ~ C(s, levels=['a', 'b', 'c', 'a'])", "twice"),
        ("y ~ C(s, Treatment('d'))", "whose levels are 'a', 'b', 'c'"),
        ("y ~ C(s, base='a')", "options of"),
        ("y ~ C(s, 'a')", "options of"),
        ("y ~ C(s, levels=3)", "options of"),
    ],
)
def test_formulas(formula, message):
    with pytest.raises(dsk.SketchError, match=message):
        dsk.ols(formula, TABLE, m=100, seed=0)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x", "has no instruments"),
        ("y ~ [x + z ~ v]", "instrument"),
        ("y ~ z + [x ~ z]", "instrument"),
        ("y ~ x + [x ~ v]", "both an exogenous regressor and an endogenous"),
        ("y ~ [x ~ v] + [z ~ pos]", "one bracket"),
        ("y ~ z + [x ~ ]", "needs endogenous regressors and instruments"),
        ("y ~ z:[x ~ v]", "Cannot read"),
    ],
)
def test_instruments(formula, message):
    with pytest.raises(dsk.SketchError, match=message):
        dsk.iv(formula, TABLE, m=100, seed=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"m": 3}, r"\bm\b"),
        ({"m": 0}, "m must be a whole number"),
        ({"method": "countskech"}, "Did you mean 'countsketch'"),
        ({"wieghts": "pos"}, "Did you mean 'weights'"),
        ({"weights": "x"}, "'x' is negative"),
        ({"weights": "s"}, "must be numbers"),
        ({"filters": [("x", ">", 99)]}, "No rows are left"),
    ],
)
def test_options(options, message):
    with pytest.raises(dsk.SketchError, match=message):
        dsk.ols("y ~ x + z + s", TABLE, seed=0, **options)


def test_no_files(tmp_path):
    for data in (tmp_path, tmp_path / "absent.parquet", str(tmp_path / "*.parquet")):
        with pytest.raises(dsk.SketchError, match=tmp_path.name):
            dsk.ols("y ~ x", data)


def test_no_rows():
    with pytest.raises(dsk.SketchError, match="No rows are left"):
        dsk.ols("y ~ x", TABLE[:0])


def test_swapped_arguments():
    with pytest.raises(dsk.SketchError, match="formula comes first"):
        dsk.ols(TABLE, "y ~ x")


def test_options_that_cannot_apply_are_refused():
    with pytest.raises(dsk.SketchError, match="already made, so m="):
        dsk.ols("y ~ x", dsk.sketch(TABLE, "y + x", m=50), m=100)
    with pytest.raises(dsk.SketchError, match="needs data in files"):
        dsk.SketchedOLS(checkpoint="anywhere").fit(TABLE[["x"]], TABLE.y)
    with pytest.raises(dsk.SketchError, match="only once"):
        dsk.sketch(TABLE, "y + x", filters=[("k", "in", iter([1, 2]))])
