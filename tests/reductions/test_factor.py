from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose

from daskketch.reductions.base import SketchSpec
from daskketch.reductions.batch import Slab
from daskketch.reductions.methods import make_operator
from tests.support.batches import Table, compress, mixed_table, spans

SPLITS = {
    "whole": lambda n: None,
    "tasks": lambda n: [spans(n // 2, n - 3, n), spans(0, 2, n // 2)],
    "tiny batches": lambda n: [spans(*range(0, n, 7), n)],
}
split = pytest.mark.parametrize("split", SPLITS.values(), ids=SPLITS)


def solve(rows, regressors, response):
    """Least squares by Householder, which adds little error of its own."""
    triangle = np.linalg.qr(rows[:, [*regressors, response]], mode="r")
    p = len(regressors)
    return np.linalg.solve(triangle[:p, :p], triangle[:p, p])


def solve_exactly(rows, regressors, response):
    """The normal equations in rational arithmetic."""
    data = np.vectorize(Fraction, otypes=[object])(rows[:, [*regressors, response]])
    system = data[:, :-1].T @ data
    for i in range(len(system)):
        system[i] /= system[i, i]
        for j in set(range(len(system))) - {i}:
            system[j] -= system[j, i] * system[i]
    return system[:, -1].astype(float)


@split
@pytest.mark.parametrize("plain", [True, False])
def test_cross_products_equal_the_datas(split, plain):
    table = mixed_table(2000, plain=plain)
    rows, data = compress(table, "exact", tasks=split(2000)).rows, table.matrix()
    assert_allclose(rows.T @ rows, data.T @ data, atol=1e-9)


@split
def test_wide_data(split):
    random = np.random.default_rng(0)
    table = Table(list(random.normal(size=(80, 1500))), [(random.integers(0, 300, 1500), None)])
    rows, data = compress(table, "exact", tasks=split(1500)).rows, table.matrix()
    assert_allclose(rows.T @ rows, data.T @ data, atol=1e-9)


@split
def test_offsets_and_units_do_no_harm(split):
    random = np.random.default_rng(1)
    a, b, c, e = random.normal(size=(4, 900))
    levels = random.integers(0, 3, 900)
    table = Table([a + b + c + levels + e, 1.7e9 + np.sort(a), 1e12 * b, 1e-12 * c], [(levels, None)])
    model = [0, 2, 3, 4, 6, 7], 1
    rows = compress(table, "exact", tasks=split(900)).rows
    assert_allclose(solve(rows, *model), solve_exactly(table.matrix(), *model), rtol=1e-10)


@split
def test_slopes_by_level_on_a_column_with_a_large_offset(split):
    random = np.random.default_rng(2)
    levels, time = random.integers(0, 2, 900), np.sort(random.uniform(0, 1000, 900))
    table = Table([time * (1 + levels) + random.normal(size=900)], [(levels, None), (levels, 1.7e9 + time)])
    model = [0, 3, 4, 5], 1
    rows = compress(table, "exact", tasks=split(900)).rows
    assert_allclose(solve(rows, *model), solve_exactly(table.matrix(), *model), rtol=1e-7)


@split
def test_a_cubic_in_years_beside_dummies(split):
    random = np.random.default_rng(3)
    year, levels = random.integers(1990, 2020, 900).astype(float), random.integers(0, 3, 900)
    y = ((year - 2000) / 10) ** 3 + levels + random.normal(size=900)
    table, model = Table([y, year, year**2, year**3], [(levels, None)]), ([0, 2, 3, 4, 6, 7], 1)
    rows = compress(table, "exact", tasks=split(900)).rows
    assert_allclose(solve(rows, *model), solve_exactly(table.matrix(), *model), rtol=1e-8)


@split
@pytest.mark.parametrize("weight", [None, np.full(3000, 0.1)], ids=["plain", "weighted"])
def test_noise_tells_collinear_columns_from_nearly_collinear_ones(split, weight):
    random = np.random.default_rng(4)
    a, b, c = random.normal(size=(3, 3000))
    firms, effects = random.integers(0, 40, 3000), random.normal(size=40)
    table = Table([1e6 + a, b, 1e6 + a + b, b + 1e-8 * c, effects[firms]], [(firms, None)], weight=weight)
    sketch = compress(table, "exact", tasks=split(3000))

    def is_null(leading, dummies=(0,) * 40):
        combination = np.array([*leading, *dummies])
        return np.linalg.norm(sketch.rows @ combination) <= abs(combination) @ sketch.rounding_error

    assert is_null([0, 1, 1, -1, 0, 0])
    assert is_null([-1, 0, 0, 0, 0, 0], np.ones(40))
    assert is_null([0, 0, 0, 0, 0, -1], effects)
    assert not is_null([0, 0, 1, 0, -1, 0])
    assert not is_null([-1e6, 1, 0, 0, 0, 0])


def test_a_level_may_come_coded_in_one_batch_and_alone_in_another():
    x, levels = np.random.default_rng(5).normal(size=60), np.repeat([0, 1, 1], 20)
    table = Table([x], [(levels, None), (levels, x)])
    found = {c: c for c in range(table.width)}
    last = table.batch(40, 60, found)
    alone = [Slab(np.array([3]), None, None), Slab(np.array([5]), x[40:], None)]
    operator = make_operator(SketchSpec("exact", 1, 1, "disjoint", 0))
    state = operator.start()
    operator.absorb(state, table.batch(0, 40, found))
    operator.absorb(state, replace(last, slabs=last.slabs[:2] + alone))
    rows = operator.finish(operator.combine([state], [np.arange(6)], 6), table.moments()).rows
    assert_allclose(rows.T @ rows, table.matrix().T @ table.matrix(), atol=1e-11)


def test_each_band_has_its_own_factor():
    table, band = mixed_table(600), np.repeat(np.array([3, 0, 3, 1], np.uint32), 150)
    operator, found = make_operator(SketchSpec("exact", 1, 1, "disjoint", 0, bands=5)), {}
    state = operator.start()
    for start, stop in spans(0, 150, 600):
        operator.absorb(state, replace(table.batch(start, stop, found), groups=(band[start:stop],)))
    sketch = operator.finish(operator.combine([state], [np.array(list(found))], table.width), table.moments())
    assert set(sketch.band) == {0, 1, 3}
    for each in (0, 1, 3):
        rows, data = sketch.rows[sketch.band == each], table.matrix()[band[table.keep] == each]
        assert_allclose(rows.T @ rows, data.T @ data, atol=1e-9)
