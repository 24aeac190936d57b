"""What a `feols` fit offers: fitted values, residuals, summaries and tables."""

import uuid

import cloudpickle
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyfixest as pf
import pytest
import statsmodels.formula.api as smf
from maketables import ETable
from matplotlib.figure import Figure

import daskketch as dsk
from tests.support.commands import refusal, run, run_json
from tests.support.panels import worker_panel, write_files

FORMULA = "y ~ x + kind | worker + firm"
PRECISE = pf.MapDemeaner(fixef_tol=1e-11)

pytestmark = pytest.mark.filterwarnings("ignore:.*singleton fixed effect", "ignore:The 8 clusters are few")


@pytest.fixture(scope="module")
def data():
    return worker_panel(300, 40)


@pytest.fixture(scope="module")
def fit(data):
    return dsk.feols(FORMULA, data, cluster=["firm", "year"])


@pytest.fixture(scope="module")
def truth(data):
    return pf.feols(FORMULA, data, demeaner=PRECISE)


def on_all_rows(truth, data):
    """pyfixest's residuals, with NaN in the rows that it dropped."""
    return pd.Series(truth.resid(), truth._data.index).reindex(data.index)


def test_residuals_and_fitted_values_are_pyfixests(data, fit, truth):
    expected = on_all_rows(truth, data)
    assert expected.isna().sum() == fit.n_singletons + fit.n_dropped > fit.n_dropped > 0
    pd.testing.assert_series_equal(fit.resid(data), expected, atol=1e-6)
    pd.testing.assert_series_equal(fit.predict(data.drop(columns="y")), data.y - expected, atol=1e-6)


def test_residuals_of_weighted_two_stage_least_squares(data):
    formula = "y ~ x | worker + region^half | price ~ cost"
    expected = on_all_rows(pf.feols(formula, data, weights="w", demeaner=PRECISE), data)
    found = dsk.feols(formula, data, weights="w").resid(data.drop(columns=["cost", "w"]))
    pd.testing.assert_series_equal(found, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("effects", "dummies"),
    [
        ("kind[z, cost] + year", "kind * (z + cost) + C(year)"),
        ("kind[[z]]", "kind:z"),
        ("I(year // 2)[np.exp(z)]", "C(year // 2) * np.exp(z)"),
    ],
)
def test_new_rows_get_their_varying_slopes(data, effects, dummies):
    new = data[:50].assign(z=np.linspace(-3, 3, 50), x=1.0)
    expected = smf.ols(f"y ~ x + {dummies}", data).fit().predict(new)
    np.testing.assert_allclose(dsk.feols(f"y ~ x | {effects}", data).predict(new), expected, atol=1e-6)


def test_a_level_without_an_estimate_counts_as_missing(data, fit):
    new = data[fit.predict(data).notna()][:3].copy()
    new.loc[new.index[1], ["firm", "kind"]] = "new"
    assert fit.predict(new).isna().tolist() == [False, True, False]
    with pytest.raises(dsk.SketchError, match="no effect for firm = 'new'"):
        fit.predict(new, missing="raise")
    with pytest.raises(dsk.SketchError, match=r"'worker' holds .* but"):
        fit.predict(new.assign(worker="7"))


def test_identifiers_match_by_value_however_they_are_stored(data, fit, tmp_path):
    expected = fit.predict(data)
    stored = data.assign(worker=data.worker.astype("category"), firm=data.firm.astype("category"))
    for new in (stored, data.assign(worker=data.worker.astype(float)), write_files(data, tmp_path)):
        np.testing.assert_array_equal(fit.predict(new), expected)


def test_codes_in_a_csv_file_stay_text(data, tmp_path):
    coded = data.assign(region=data.region.map("{:03}".format))
    coded.to_csv(tmp_path / "new.csv", index=False)
    fit = dsk.feols("y ~ x | region", coded)
    np.testing.assert_allclose(fit.predict(tmp_path / "new.csv"), fit.predict(coded))


def test_uuids_are_identifiers(data):
    ids = pa.array([uuid.UUID(int=int(each)).bytes for each in data.region], pa.uuid())
    table = pa.table({"y": data.y, "z": data.z, "region": ids})
    expected = dsk.feols("y ~ z | region", data).resid(data)
    np.testing.assert_allclose(dsk.feols("y ~ z | region", table).resid(table), expected, atol=1e-9)


def test_dask_collections_stay_lazy(data, fit, cluster_client):
    lazy = fit.resid(dd.from_pandas(data, npartitions=5))
    assert isinstance(lazy, dd.Series)
    pd.testing.assert_series_equal(lazy.compute(scheduler=cluster_client), fit.resid(data))
    names, small = ["z", "worker"], dsk.feols("y ~ z | worker", data)
    lazy = small.predict(da.from_array(data[names].to_numpy(), chunks=300), names=names)
    np.testing.assert_allclose(lazy.compute(scheduler="sync"), small.predict(data))


def test_the_graph_holds_the_effects_once():

    rng, n = np.random.default_rng(0), 200_000
    data = pd.DataFrame({"id": np.arange(n) // 2, "x": rng.normal(size=n), "y": rng.normal(size=n)})
    lazy = dsk.feols("y ~ x | id", data).predict(dd.from_pandas(data[:200], npartitions=20))
    sizes = [len(cloudpickle.dumps(task)) for task in lazy.optimize().__dask_graph__().values()]
    assert sum(size > 8 * n // 2 for size in sizes) == 1


def test_the_summary_and_the_fields_count_levels_singletons_and_clusters(fit, truth):
    levels, text = (
        truth._data[["worker", "firm", "year"]].nunique().to_dict(),
        " ".join(str(fit.summary()).split()),
    )
    for line in (
        f"Singletons dropped: {fit.n_singletons}",
        f"Within R-squared: {truth._r2_within:.4f}",
        f"Adj. R-squared: {truth._adj_r2:.4f}",
        f"worker ({levels['worker']} levels), firm ({levels['firm']} levels)",
        f"firm ({levels['firm']}) and year (8)",
    ):
        assert line in text
    fields = fit.to_dict()
    assert fields["n_levels"] | fields["n_clusters"] == levels
    assert (fields["rsquared_within"], fields["rsquared_adj"]) == pytest.approx(
        (truth._r2_within, truth._adj_r2)
    )


@pytest.mark.parametrize("terms", ["x + kind", "0 + x", "0 + x + kind"])
def test_without_effects_the_adjusted_rsquared_and_the_clusters_are_known(data, terms):
    fit = dsk.feols(f"y ~ {terms}", data, cluster="year")
    assert fit.rsquared_adj == pytest.approx(smf.ols(f"y ~ {terms}", data).fit().rsquared_adj)
    assert fit.n_clusters == {"year": 8}


def test_maketables_shows_effects_and_counts(data, fit, truth):
    others = dsk.feols("y ~ x | firm[z]", data), dsk.feols("y ~ x", data)
    table = ETable([each.for_maketables() for each in (fit, *others)]).df.droplevel(0)
    assert table.loc["Levels of worker"].tolist() == [str(truth._data.worker.nunique()), "-", "-"]
    assert table.loc["Clusters in year"].tolist() == ["8", "-", "-"]
    assert table.loc["firm[z]"].tolist() == ["-", "x", "-"]
    assert float(table.loc["Within R²"].iloc[0]) == pytest.approx(truth._r2_within, abs=1e-3)


def test_an_event_study_is_tested_and_plotted(data):

    formula = "y ~ i(year, z, ref=2003) | worker + year"
    fit, truth = (
        dsk.feols(formula, data, vcov="hetero"),
        pf.feols(formula, data, vcov="hetero", demeaner=PRECISE),
    )
    wald = truth.coef() @ np.linalg.solve(truth._vcov, truth.coef())
    assert fit.f_test("i(year, z, ref=2003)").statistic == pytest.approx(wald / 7)
    with pytest.raises(dsk.SketchError, match="was absorbed"):
        fit.f_test("C(year)")
    ax = dsk.plot_event_study(fit, ax=Figure().add_subplot())
    np.testing.assert_allclose(ax.lines[-2].get_ydata(), truth.coef())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vcov": "HC3"}, "vcov='HC3' is not available"),
        ({"vcov": {"CRV3": "firm"}}, "vcov='CRV3' is not available"),
        ({"vcov": "NW"}, "not available"),
        ({"vcov": {"iid": "firm"}}, "Cannot read vcov"),
        ({"vcov": {"CRV1": "firm"}, "cluster": "year"}, "Keep one"),
        ({"vcov": "iid", "cov": "robust"}, "Keep one"),
        ({"vcov": "CRV1"}, "needs clusters"),
        ({"vcov": {"CRV1": "firm^year"}}, "cannot be crossed"),
        ({"weights_type": "fweights"}, "weight_kind='frequency'"),
        ({"fixef_rm": "none"}, "Singletons are always dropped"),
    ],
)
def test_what_we_lack_of_pyfixest_is_refused(data, options, message):
    with pytest.raises(dsk.SketchError, match=message):
        dsk.feols(FORMULA, data, **options)


def test_the_command_gives_the_same_fit(data, fit, tmp_path):
    folder = write_files(data, tmp_path)
    found = run_json("feols", FORMULA, folder, "--cluster", "firm", "--cluster", "year", "--fixef-tol", 1e-10)
    assert found["bse"] == pytest.approx(fit.bse.to_dict())
    assert (found["n_singletons"], found["n_clusters"]) == (fit.n_singletons, fit.n_clusters)
    assert "Within R-squared" in run("feols", FORMULA, folder, "--cov", "iid", "--weights", "w").stdout
    assert "not available" in refusal("feols", FORMULA, folder, "--cov", "HC3")


def test_effects_alone_decompose_the_response(data):
    formula = "y ~ 1 | worker + firm"
    fit, truth = dsk.feols(formula, data, cluster="firm"), pf.feols(formula, data, demeaner=PRECISE)
    rows = truth._data
    dummies = smf.ols("y ~ C(worker) + firm", rows).fit()
    assert fit.params.empty
    assert (fit.nobs, fit.df_resid) == (len(rows), dummies.df_resid)
    assert (fit.rsquared, fit.rsquared_adj) == pytest.approx((dummies.rsquared, dummies.rsquared_adj))
    np.testing.assert_allclose(fit.resid(rows), dummies.resid, atol=1e-6)
    assert f"firm ({len(fit.fixed_effects()['firm'])} levels)" in str(fit.summary())
    assert fit.to_dict()["params"] == {}
    assert "Within" in fit.summary().as_latex()
