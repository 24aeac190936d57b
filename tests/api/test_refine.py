import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import daskketch as dsk
from tests.support.passes import counted_file

FORMULA = "y ~ x + z + s"


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    x, z, noise = rng.normal(size=(3, 20_000))
    s = rng.choice(list("abc"), len(x))
    return pd.DataFrame({"y": x + noise * (1 + abs(z)), "x": x + z, "z": z + 5, "s": s, "w": noise + z})


def test_one_step_is_ahfocks_formula_with_full_data_errors(table):
    sketch = dsk.sketch(table, FORMULA, m=8000, seed=1)
    start = sketch.ols()
    refined = dsk.refine(start, table)

    full = smf.ols(FORMULA, table).fit(cov_type="HC1")
    names = list(start.params.index)
    X, sketched = pd.DataFrame(full.model.exog, columns=full.params.index)[names], sketch.to_pandas()[names]
    step = np.linalg.solve(sketched.T @ sketched, X.T @ (table.y - X @ start.params))
    np.testing.assert_allclose(refined.params, start.params + step, rtol=1e-8)
    np.testing.assert_allclose(refined.bse, full.bse[names], rtol=1e-8)


def test_a_tolerance_reaches_the_full_fit(table):
    refined = dsk.refine(dsk.ols(FORMULA, table, m=200, seed=1), table, tol=1e-6, cov="classical")
    full = smf.ols(FORMULA, table).fit()
    np.testing.assert_allclose(refined.params, full.params[refined.params.index], rtol=1e-8)
    np.testing.assert_allclose(refined.bse, full.bse[refined.params.index], rtol=1e-8)


@pytest.mark.filterwarnings("ignore:One step leaves:daskketch.SketchWarning")
@pytest.mark.parametrize(
    ("options", "count"),
    [({}, 2), ({"tol": 1e-6}, 2), ({"cov": "classical"}, 1), ({"cov": "classical", "tol": 1e-6}, 1)],
    ids=str,
)
def test_the_passes_that_are_reported_are_those_that_were_made(table, options, count):
    with counted_file(table) as file:
        start = dsk.ols(FORMULA, file.url, m=8000, seed=1)
        assert file.passes() == 1
        refined = dsk.refine(start, file.url, **options)
        assert file.passes() == refined.passes == count


def test_one_step_brings_2sls_nearer(table):
    formula = "y ~ s + [x ~ z]"
    start, full = dsk.iv(formula, table, m=8000, seed=1), dsk.iv(formula, table, method="exact")
    refined = dsk.refine(start, table)
    assert np.linalg.norm(refined.params - full.params) < np.linalg.norm(start.params - full.params) / 5


@pytest.mark.filterwarnings("ignore::daskketch.SketchWarning")
def test_it_never_diverges_silently_when_m_is_near_p(table):
    full = dsk.ols(FORMULA, table, method="exact")
    for seed in range(10):
        start = dsk.ols(FORMULA, table, m=9, seed=seed)
        refined = dsk.refine(start, table)
        before, after = (((fit.params - full.params) / full.bse).abs().max() for fit in (start, refined))
        assert after <= before
        assert any("full fit" in message for message in refined.warnings)


def test_rows_dropped_for_another_sketched_term_stay_dropped(table):
    holed = table.assign(w=table.w.where(table.w > -1))
    refined = dsk.refine(dsk.sketch(holed, "y + x + w", m=500, seed=1).ols("y ~ x"), holed, tol=0.01)
    np.testing.assert_allclose(refined.params, smf.ols("y ~ x", holed.dropna()).fit().params, rtol=1e-9)


@pytest.mark.parametrize("change", [lambda table: table[1:], lambda table: table.assign(x=table.x + 1)])
def test_other_data_are_refused(table, change):
    with pytest.raises(dsk.SketchError, match="not the data"):
        dsk.refine(dsk.ols(FORMULA, table, m=500, seed=1), change(table))


def test_angrist_krueger(test_data):
    path = test_data / "angrist_krueger.parquet"
    refined = dsk.refine(dsk.ols("lwage ~ educ + C(yob)", path, m=2000, seed=1), path, tol=1e-4)
    assert refined.params["educ"] == pytest.approx(0.0801595, abs=5e-8)
    assert refined.bse["educ"] == pytest.approx(0.000394683, abs=5e-10)


def test_a_loaded_sketch_is_refined_with_its_filters_and_a_term_that_is_given_again(table, tmp_path):
    def cubed(values):
        return values**3

    data = table.assign(day=pd.date_range("2020", periods=len(table), freq="h"), x=table.x.mask(table.w > 3))
    formula, filters = "y ~ x + cubed(z)", [("day", "<", pd.Timestamp("2021-06-01"))]
    dsk.sketch(data, formula, m=500, seed=1, filters=filters).save(tmp_path / "sketch.parquet")
    refined = dsk.refine(dsk.load(tmp_path / "sketch.parquet").ols(formula), data, tol=1e-6)
    full = smf.ols("y ~ x + I(z**3)", data[data.day < "2021-06-01"]).fit()
    np.testing.assert_allclose(refined.params, full.params, rtol=1e-8)
