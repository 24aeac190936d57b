"""Wide designs work, designs past the limits are refused, and units do not matter."""

import numpy as np
import pandas as pd
import pytest

import daskketch as dsk
from daskketch.reductions.fold import Fold
from daskketch.reductions.methods import METHODS
from daskketch.sources.memory import source as memory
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


@pytest.fixture
def nothing_is_read(monkeypatch):
    monkeypatch.setattr(Fold, "absorb", lambda *_, **__: pytest.fail("rows were read"))


NAMES = [f"x{at}" for at in range(1, 200)]


@pytest.mark.usefixtures("nothing_is_read")
@pytest.mark.parametrize(
    "terms",
    [
        " * ".join(NAMES[:40]),
        f"({' + '.join(NAMES[:30])}) ** 1000000000",
        ". ** 2",
        ".:.:.:.",
        "({0}):({0})".format(" * ".join(NAMES[:13])),
        f"x1 | {' * '.join(NAMES[1:30])}",
        f"[x1 ~ {' * '.join(NAMES[1:30])}]",
        ":".join(f"C({name})" for name in NAMES[:30]),
    ],
    ids=range(8),
)
def test_a_formula_that_expands_too_far_is_refused(terms):
    with pytest.raises(dsk.SketchError, match="10,000 columns"):
        dsk.sketch(np.zeros((2, 200)), f"x0 ~ {terms}")


def test_a_high_power_of_a_short_sum_is_quick():
    sketch = dsk.sketch(people(), "(x + z) ** 1000000000", m=20)
    assert sketch.columns == ["Intercept", "x", "z", "x:z"]


@pytest.mark.usefixtures("nothing_is_read")
@pytest.mark.parametrize("method", [method for method in METHODS if method not in ("exact", "moments")])
@pytest.mark.parametrize(
    ("m", "J"), [(300_000_000, 1), (10, 30_000_000), (10**400, 1), (10, 10**400)], ids=range(4)
)
def test_too_large_a_sketch_is_refused_before_any_pass(method, m, J):
    with pytest.raises(dsk.SketchError, match="8 GiB"):
        dsk.sketch(people(), "y ~ scale(x) + z", method=method, m=m, J=J)


@pytest.mark.usefixtures("nothing_is_read")
def test_too_wide_a_table_is_refused_before_any_pass():
    with pytest.raises(dsk.SketchError, match="8 GiB"):
        dsk.sketch(np.zeros((2, 8000)))
    with pytest.raises(dsk.SketchError, match="8 GiB"):
        dsk.SketchedOLS().fit(np.zeros((2, 8000)), np.zeros(2))
