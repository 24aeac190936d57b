"""`feols` from end to end, against pyfixest and against dummies."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import statsmodels.formula.api as smf

import daskketch as dsk
from daskketch import SketchError, SketchWarning
from daskketch.engine import plan
from tests.support.panels import worker_panel, write_files


@pytest.fixture(scope="module")
def data():
    return worker_panel()


@pytest.fixture(scope="module")
def folder(data, tmp_path_factory):
    return write_files(data, tmp_path_factory.mktemp("panel"))


@pytest.fixture(autouse=True)
def _several_tasks(monkeypatch):
    monkeypatch.setattr(plan, "cut", lambda parts, *_: [range(at, at + 1) for at in range(len(parts))])


def by_pyfixest(formula, data, **options):
    pf = pytest.importorskip("pyfixest")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pf.feols(formula, data, fixef_tol=1e-11, **options)


@pytest.mark.parametrize("vcov", ["iid", "hetero", {"CRV1": "region"}, {"CRV1": "worker + firm"}], ids=str)
@pytest.mark.parametrize(
    ("formula", "weights"),
    [
        ("y ~ x + z + C(kind) | worker + firm + year", None),
        ("y ~ x | worker + firm^half", "w"),
        ("y ~ x | worker + firm | price ~ cost + z", "w"),
    ],
)
def test_fits_match_pyfixest(data, folder, formula, weights, vcov):
    fit = dsk.feols(formula, folder, vcov, weights=weights)
    truth = by_pyfixest(formula, data, vcov=vcov, weights=weights)
    names = fit.params.index
    np.testing.assert_allclose(fit.params, truth.coef()[names], rtol=1e-7)
    np.testing.assert_allclose(fit.bse, truth.se()[names], rtol=1e-6)
    np.testing.assert_allclose(fit.pvalues, truth.pvalue()[names], atol=1e-6)
    assert (fit.nobs, fit.passes, len(names)) == (truth._N, 2, len(truth.coef()))
    assert fit.n_singletons == len(data) - fit.n_dropped - fit.nobs > 0
    if "price" not in formula:
        ours = [fit.rsquared, fit.rsquared_within, fit.rsquared_adj]
        np.testing.assert_allclose(ours, [truth._r2, truth._r2_within, truth._adj_r2], rtol=1e-7)


@pytest.mark.parametrize("vcov", ["iid", "hetero", {"CRV1": "firm"}], ids=str)
def test_the_first_stage_is_the_absorbed_regression_on_the_instruments(data, vcov):
    fit = dsk.feols("y ~ x | worker + firm | price ~ cost + z", data, vcov)
    stage = by_pyfixest("price ~ x + cost + z | worker + firm", data, vcov=vcov)
    params = stage.coef().to_numpy()[1:]
    statistic = params @ np.linalg.solve(stage._vcov[1:, 1:], params) / 2
    assert fit.first_stage.loc["price", "f_stat"] == pytest.approx(statistic, rel=1e-6)
    restricted = by_pyfixest("price ~ x | worker + firm", data)
    explained = 1 - np.sum(stage.resid() ** 2) / np.sum(restricted.resid() ** 2)
    assert fit.first_stage.loc["price", "partial_rsquared"] == pytest.approx(explained, rel=1e-6)


@pytest.mark.parametrize(
    ("effects", "dummies"),
    [
        ("region[year] + kind", "C(region) * I(year - 2000) + kind"),
        ("kind + region[[z, cost]]", "kind + C(region):z + C(region):cost"),
        ("region[[z]]", "C(region):z"),
        ("I(year // 2)^kind", "C(year // 2):kind"),
    ],
)
def test_slopes_and_computed_identifiers_match_dummies(data, folder, effects, dummies):
    fit, truth = (
        dsk.feols(f"y ~ x | {effects}", folder),
        smf.ols(f"y ~ x + {dummies}", data).fit(cov_type="HC1"),
    )
    np.testing.assert_allclose(fit.params, truth.params[fit.params.index], rtol=1e-7)
    np.testing.assert_allclose(fit.bse, truth.bse[fit.params.index], rtol=1e-6)
    assert (fit.df_resid, fit.rsquared) == (truth.df_resid, pytest.approx(truth.rsquared))


def test_fixed_effects_add_up_to_the_fitted_values(data, folder):
    fit = dsk.feols("y ~ x | region[year] + kind^half", folder)
    effects, rows = fit.fixed_effects(), data.dropna()
    fitted = (
        fit.params["x"] * rows.x
        + rows.region.map(effects["region"])
        + rows.region.map(effects["region[[year]]"]) * rows.year
        + effects["kind^half"][pd.MultiIndex.from_frame(rows[["kind", "half"]])].to_numpy()
    )
    truth = smf.ols("y ~ x + C(region) * I(year - 2000) + kind:C(half)", rows).fit()
    np.testing.assert_allclose(fitted, truth.fittedvalues, atol=1e-6)
    assert fit.n_levels == {"region": rows.region.nunique(), "kind^half": 6}


@pytest.mark.parametrize("options", [{}, {"cov": "classical"}, {"cluster": "firm"}], ids=str)
def test_frequency_weights_repeat_rows(data, options):
    formula = "y ~ x | worker + firm"
    fit = dsk.feols(formula, data, weights="n", weight_kind="frequency", **options)
    truth = dsk.feols(formula, data.loc[data.index.repeat(data.n)], **options)
    np.testing.assert_allclose(fit.tidy(), truth.tidy(), rtol=1e-6)
    assert (fit.nobs, fit.n_singletons) == (truth.nobs, truth.n_singletons)


def test_identifiers_may_change_type_between_files(data, tmp_path):
    kinds = [(pa.int32(), pa.string()), (pa.float64(), pa.dictionary(pa.int32(), pa.string()))]
    for at, (number, text) in enumerate(kinds):
        table = pa.Table.from_pandas(data.iloc[at::2], preserve_index=False)
        columns = {"year": table["year"].cast(number), "firm": table["firm"].cast(pa.string()).cast(text)}
        pq.write_table(pa.table({**columns, "y": table["y"], "x": table["x"]}), tmp_path / f"{at}.parquet")
    fit, truth = (dsk.feols("y ~ x | firm + year", each) for each in (tmp_path, data))
    np.testing.assert_allclose(fit.tidy(), truth.tidy(), rtol=1e-7)
    for name, effects in truth.fixed_effects().items():
        assert fit.fixed_effects()[name].to_dict() == pytest.approx(effects.to_dict(), abs=1e-6)


def test_collections_streams_and_filters_give_the_same_fit(data, folder):
    formula = "y ~ x + C(kind) | worker + firm"
    truth = dsk.feols(formula, data[data.year > 2000], cluster="firm").tidy()
    ordered = data.sort_values(["year", "kind"])  # some partitions are empty, and others lack a level
    for source in (folder, dd.from_pandas(ordered.reset_index(), 14), pa.table(data).to_reader(700)):
        fit = dsk.feols(formula, source, cluster="firm", filters=[("year", ">", 2000)])
        np.testing.assert_allclose(fit.tidy(), truth, rtol=1e-6)


def test_absorbed_and_collinear_regressors_are_dropped_with_a_warning(data):
    rows = data.assign(age=data.year - data.worker % 37 * 0.1, both=2 * data.x + data.firm.str.len())
    with pytest.warns(SketchWarning) as caught:
        fit = dsk.feols("y ~ age + x + both | worker + firm + year", rows)
    assert [str(each.message)[:18] for each in caught] == ["'age' does not var", "'both' is collinea"]
    assert fit.dropped == ["age", "both"]
    np.testing.assert_allclose(fit.tidy(), dsk.feols("y ~ x | worker + firm + year", rows).tidy(), rtol=1e-6)


def test_columns_that_the_effects_dwarf_keep_their_digits(data):
    rows = data.assign(x=data.x + 1e9 + 3e4 * np.sin(data.worker), y=data.y + 1e5 * np.cos(data.worker))
    fit, truth = (dsk.feols("y ~ x + z | worker + firm", each, cluster="firm") for each in (rows, data))
    np.testing.assert_allclose(fit.params, truth.params, rtol=1e-5)
    np.testing.assert_allclose(fit.bse, truth.bse, rtol=1e-5)


def test_without_effects_it_is_the_exact_fit(data):
    np.testing.assert_allclose(dsk.feols("y ~ x", data).bse, smf.ols("y ~ x", data).fit(cov_type="HC1").bse)


def test_progress_shows_the_passes_and_the_solver(folder, capsys):
    dsk.feols("y ~ x | worker + firm", folder, progress=True)
    shown = capsys.readouterr().err
    assert all(word in shown for word in ("tabulating", "absorbing", "residual", "demeaning"))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ year | year + firm", {}, "No regressor is left: the effects absorb 'year'"),
        ("year ~ x | year", {}, "absorb the response 'year'"),
        ("y ~ x | worker^year", {}, "are singletons"),
        ("y ~ x | firm[kind]", {}, "needs one numeric column, which 'kind' is not"),
        ("y ~ x | firm | price ~ half + I(0 * z)", {"filters": [("half", "==", 1)]}, "Too few instruments"),
        ("y ~ x | worker + firm", {"fixef_maxiter": 2}, "did not converge in 2 iterations"),
        ("y ~ x | firm", {"fixef_tol": 0}, "fixef_tol must lie between"),
        ("y ~ I(x * 1e160) | firm", {}, "overflow"),
        ("y ~ x | firm", {"missing": "raise"}, "is missing"),
        ("y ~ x | firm", {"m": 100}, "has no option 'm'"),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_mistakes_are_named(folder, formula, options, message):
    with pytest.raises(SketchError, match=message):
        dsk.feols(formula, folder, **options)


def test_data_that_change_between_the_passes_are_refused(data):
    draws = iter(range(100))
    shifting = dd.from_map(lambda _: data.assign(worker=data.worker + next(draws)), [0], meta=data.iloc[:0])
    with pytest.raises(SketchError, match="must not change"):
        dsk.feols("y ~ x | worker", shifting)
