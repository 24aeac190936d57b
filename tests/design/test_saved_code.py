"""Code from a saved sketch runs only if it is columns, arithmetic and built-in transforms."""

from dataclasses import replace

import numpy as np
import pytest

import daskketch as dsk
from daskketch.design.model import Model
from daskketch.design.syntax import is_safe
from daskketch.design.terms import Formula, Term
from tests.support.designs import people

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
