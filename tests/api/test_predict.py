"""Predictions equal formulaic's matrix for the new rows, times the coefficients."""

import dask.array as da
import dask.dataframe as dd
import formulaic
import numpy as np
import pandas as pd
import pytest

import daskketch as dsk
from tests.support.designs import exact, people, stream

TABLE = people()
NEW = people(40, seed=1).drop(columns="y").assign(v=lambda table: table.v / 3).set_axis(range(100, 140))
FORMULA = "y ~ scale(x):s + C(k, contr.sum) * g + poly(z, 2) + bs(v, df=4) + np.log(pos) + size"


@pytest.fixture(scope="module")
def fit():
    return exact(FORMULA, TABLE)


def truth(fit, new):
    columns = formulaic.model_matrix(fit.formula, TABLE).rhs.model_spec.get_model_matrix(new)
    return pd.DataFrame(columns) @ fit.params


@pytest.mark.parametrize("rows", [slice(None), slice(3, 4), slice(0, 0)])
def test_a_frame_keeps_its_index(fit, rows):
    pd.testing.assert_series_equal(fit.predict(NEW[rows]), truth(fit, NEW)[rows])


def test_files_and_streams(fit, tmp_path):
    NEW[:25].to_parquet(tmp_path / "a.parquet", row_group_size=10)
    NEW[25:].to_parquet(tmp_path / "b.parquet")
    NEW.to_csv(tmp_path / "new.csv", index=False)
    files = str(tmp_path / "*.parquet")
    for data in (files, tmp_path / "new.csv", stream(NEW)):
        np.testing.assert_allclose(fit.predict(data), truth(fit, NEW))
    np.testing.assert_allclose(fit.predict(files, filters=[("x", ">", 0)]), truth(fit, NEW)[NEW.x > 0])


def test_dask_collections_stay_lazy(fit):
    lazy = fit.predict(dd.from_pandas(NEW, npartitions=3))
    pd.testing.assert_series_equal(lazy.compute(scheduler="sync"), truth(fit, NEW))
    small = exact("y ~ x + I(z**2)", TABLE)
    lazy = small.predict(da.from_array(NEW[["z", "x"]].to_numpy(), chunks=(15, 1)), names=["z", "x"])
    np.testing.assert_allclose(lazy.compute(scheduler="sync"), truth(small, NEW))


def test_a_missing_regressor_gives_nan(fit):
    holes = NEW.assign(v=NEW.v.mask(NEW.index < 103), s=NEW.s.mask(NEW.index > 135))
    expected = truth(fit, NEW).mask(holes.isna().any(axis=1))
    pd.testing.assert_series_equal(fit.predict(holes), expected)
    assert fit.predict(NEW.assign(z=None)).isna().all()
    with pytest.raises(dsk.SketchError, match="is missing"):
        fit.predict(holes, missing="raise")


def test_levels_match_by_value(fit):
    np.testing.assert_allclose(
        fit.predict(NEW.astype({"k": float, "s": "category", "size": str})), truth(fit, NEW)
    )


def test_a_constant_alone():
    np.testing.assert_allclose(exact("y ~ 1", TABLE).predict(NEW), np.full(len(NEW), TABLE.y.mean()))


def test_effects_count_and_instruments_are_not_needed():
    fit = exact("y ~ z | s | x ~ I(x + v)", TABLE)
    expected = formulaic.model_matrix("z + x + C(s)", NEW) @ fit.params
    np.testing.assert_allclose(fit.predict(NEW[["z", "x", "s"]]), expected)


def test_an_unseen_combination_matters_only_to_the_interaction():
    sketch = dsk.sketch(TABLE.query("s != 'c' or g != 'north'"), "y + s:g", method="exact")
    additive = sketch.ols("y ~ s + g", cov="classical")
    np.testing.assert_allclose(additive.predict(NEW), truth(additive, NEW))
    crossed = sketch.ols("y ~ s * g", cov="classical")
    with pytest.raises(dsk.SketchError, match="no row with g = 'north' with s = 'c'"):
        crossed.predict(NEW)


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (NEW.assign(s="d"), "no row with s = 'd'"),
        (NEW.assign(k=3), "no row with .*k = 3"),
        (NEW.drop(columns="z"), "lack the column 'z'"),
        (NEW.assign(k="1"), "C\\(k\\) holds integer levels .* but text"),
        (NEW.assign(v=99), "outside the spline's bounds"),
        (NEW.assign(pos=0), "is infinite"),
    ],
)
def test_refusals(fit, new, message):
    with pytest.raises(dsk.SketchError, match=message):
        fit.predict(new)


def test_options_of_a_pass_are_not_ignored(fit):
    with pytest.raises(dsk.SketchError, match="no option 'weights'"):
        fit.predict(NEW, weights="pos")


def test_residuals_are_the_response_less_the_fitted_value():
    fit, holes = exact("np.log(pos) ~ x + s", TABLE), NEW.assign(pos=NEW.pos.mask(NEW.index < 103))
    expected = np.log(holes.pos) - truth(fit, NEW)
    pd.testing.assert_series_equal(fit.resid(holes), expected)
    lazy = fit.resid(dd.from_pandas(holes, npartitions=3))
    pd.testing.assert_series_equal(lazy.compute(scheduler="sync"), expected)
    with pytest.raises(dsk.SketchError, match=r"keeps none of its rows.*fit.resid\(data\)"):
        fit.resid()
    with pytest.raises(dsk.SketchError, match="lack the column 'pos'"):
        fit.resid(NEW.drop(columns="pos"))


def test_residuals_of_two_stage_least_squares_use_the_regressor_itself():
    fit = dsk.iv("y ~ [x ~ z]", TABLE.assign(z=TABLE.x + TABLE.z), method="exact", cov="classical")
    expected = TABLE.y - fit.params["Intercept"] - fit.params["x"] * TABLE.x
    np.testing.assert_allclose(fit.resid(TABLE.drop(columns="z")), expected)
