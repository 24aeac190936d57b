"""Sketches that are no smaller than the data, and options that come too late."""

import numpy as np
import pandas as pd
import pytest

import daskketch as dsk

OVERSIZED = 'at least as many rows as the data.*method="exact"'


@pytest.fixture(scope="module")
def data():
    z, v, e = np.random.default_rng(0).normal(size=(3, 1000))
    return pd.DataFrame({"z": z, "x": z + v, "y": z + v + e})


@pytest.mark.parametrize("options", [{}, {"m": 1000}, {"m": 500, "J": 2}, {"method": "gaussian", "m": 1000}])
def test_a_sketch_as_large_as_the_data_warns(data, tmp_path, options):
    with pytest.warns(dsk.SketchWarning, match=OVERSIZED):
        dsk.sketch(data, seed=1, **options).save(tmp_path / "sketch.parquet")
    with pytest.warns(dsk.SketchWarning, match=OVERSIZED):
        assert len(dsk.load(tmp_path / "sketch.parquet").iv("y ~ [x ~ z]").warnings) == 1
    with pytest.warns(dsk.SketchWarning, match=OVERSIZED):
        fit = dsk.SketchedOLS(seed=1, **options).fit(data[["x"]], data["y"]).result_
    assert not dsk.refine(fit, data, tol=0.01).warnings


@pytest.mark.parametrize("options", [{"m": 999}, {"method": "exact"}])
def test_a_smaller_sketch_does_not_warn(data, options):
    assert not dsk.ols("y ~ x", data, seed=1, **options).warnings


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("cluster", r"sketch\(data, terms, cluster=\.\.\.\)"),
        ("weights", r"sketch\(data, terms, weights=\.\.\.\)"),
        ("precision", r"ols\(formula, data, precision=\.\.\.\)"),
        ("cov_type", "no option 'cov_type' here. Did you mean 'cov'"),
    ],
)
def test_a_fit_on_a_sketch_says_where_other_options_go(data, option, message):
    sketch = dsk.sketch(data, m=100, seed=1)
    for fit in (sketch.ols, sketch.iv, lambda formula, **options: dsk.ols(formula, sketch, **options)):
        with pytest.raises(dsk.SketchError, match=message):
            fit("y ~ x", **{option: "z"})


@pytest.mark.parametrize(
    ("options", "message"),
    [({"cov": "robsut"}, "Did you mean 'robust'"), ({"target": "full"}, "target='full' is not known")],
)
def test_an_unknown_choice_is_refused(data, options, message):
    with pytest.raises(dsk.SketchError, match=message):
        dsk.sketch(data, m=100, seed=1).ols("y ~ x", **options)
