"""Wide designs work, designs past the limits are refused, and units do not matter."""

import numpy as np
import pandas as pd
import pytest

import daskketch as dsk
from daskketch.sources import memory
from tests.support.designs import people


def test_five_thousand_typed_terms():
    names = [f"x{at}" for at in range(5000)]
    table = np.random.default_rng(0).normal(size=(40, len(names)))
    sketch = dsk.sketch(table, " + ".join(names), m=20, seed=0)
    assert sketch.columns == ["Intercept", *names]
    np.testing.assert_allclose(sketch.matrices[0], dsk.sketch(table, m=20, seed=0).matrices[0])
    few = dsk.sketch(table, "x4999 ~ x7", m=20, seed=0)
    np.testing.assert_allclose(sketch.ols("x4999 ~ x7").params, few.ols().params)


def test_five_thousand_levels():
    table = people(10_000).assign(firm=np.arange(10_000) % 5000)
    sketch = dsk.sketch(table, "y + C(firm) + x", m=100, seed=0)
    assert len(sketch.columns) == 5002
    np.testing.assert_allclose(sketch.ols("y ~ x").params, dsk.ols("y ~ x", table, m=100, seed=0).params)


@pytest.mark.parametrize("method", ["countsketch", "exact", "uniform"])
@pytest.mark.parametrize("rows", [30_000, 6000])
def test_an_identifier_is_refused_with_its_name_and_count(method, rows, monkeypatch):
    monkeypatch.setattr(memory, "PIECE_ROWS", rows)
    table = people(30_000).assign(person=lambda table: "p" + table.index.astype(str))
    with pytest.raises(dsk.SketchError, match=r"'person' has [123]\d,000 levels so far"):
        dsk.sketch(table, "y ~ x + person", method=method, m=None if method == "exact" else 200)


def test_too_many_terms():
    with pytest.raises(dsk.SketchError, match="at most 10,000 columns"):
        dsk.sketch(np.zeros((2, 10_001)))


def test_too_large_a_sketch():
    with pytest.raises(dsk.SketchError, match="8 GiB"):
        dsk.sketch(people(), "y ~ x", m=10**9, J=10)


@pytest.mark.parametrize("method", ["countsketch", "exact"])
@pytest.mark.parametrize(("factor", "offset"), [(1, 1.7e9), (1e12, 0), (1e-12, 0)])
def test_units_and_offsets_move_no_slope(method, factor, offset):
    table = people(20_000)
    formula, options = "y ~ x + z + s", {"method": method, "seed": 0, "m": None if method == "exact" else 500}
    plain = dsk.ols(formula, table, **options)
    moved = dsk.ols(formula, table.assign(x=table.x * factor + offset), **options)
    units = pd.Series([factor, 1, 1], ["x", "z", "s[T.b]"])
    assert not moved.dropped
    np.testing.assert_allclose(moved.params[units.index] * units, plain.params[units.index], rtol=1e-5)
    np.testing.assert_allclose(moved.bse[units.index] * units, plain.bse[units.index], rtol=1e-4)
