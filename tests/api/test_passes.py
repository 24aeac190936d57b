"""Each kind of call reads the data as often as the manual says, and no more."""

import numpy as np
import pandas as pd
import pytest

import daskketch as dsk
from tests.support.passes import counted_file

OLS, IV = "y ~ x + kind", "y ~ kind + [x ~ a + b]"


@pytest.fixture(scope="module")
def file():
    rng = np.random.default_rng(0)
    a, b, v, e = rng.normal(size=(4, 4000))
    table = pd.DataFrame({"y": a + b + v + e, "x": a + b + v, "a": a, "b": b, "firm": np.arange(4000) % 500})
    with counted_file(table.assign(kind=rng.choice(list("pqr"), 4000), w=rng.integers(1, 4, 4000))) as file:
        yield file


@pytest.mark.parametrize(
    ("formula", "options", "count"),
    [
        (OLS, {"m": 500}, 1),
        (OLS, {"m": 500, "J": 3, "pooling": "independent"}, 1),
        (OLS, {"m": 1000, "cluster": "firm"}, 1),
        (OLS, {"m": 500, "weights": "w"}, 1),
        (OLS, {"m": 500, "method": "gaussian"}, 1),
        (OLS, {"m": 500, "method": "uniform"}, 1),
        (OLS, {"m": 500, "method": "leverage"}, 2),
        ("y ~ center(x) + scale(a)", {"m": 500}, 2),
        (OLS, {"method": "exact", "cov": "classical"}, 1),
        (OLS, {"method": "exact"}, 2),
        (OLS, {"method": "exact", "cluster": "firm"}, 2),
        (IV, {"m": 500}, 1),
        (IV, {"method": "exact", "cov": "classical"}, 1),
        (IV, {"method": "exact"}, 2),
        (IV, {"method": "exact", "estimator": "liml"}, 2),
    ],
    ids=str,
)
def test_a_fit_takes_its_passes_and_its_tests_take_none(file, formula, options, count):
    file.passes()
    fit = (dsk.iv if formula == IV else dsk.ols)(formula, file.url, seed=0, **options)
    assert file.passes() == count
    fit.summary()
    if formula == IV:
        fit.wu_hausman()
        fit.anderson_rubin_set()
    assert file.passes() == 0


def test_one_pass_serves_every_model_of_a_sketch(file):
    file.passes()
    sketch = dsk.sketch(file.url, "y + x + a + b + kind", m=500, seed=0)
    sketch.ols(OLS)
    sketch.iv(IV)
    assert file.passes() == 1
