"""`sketch(absorb=)`: against `feols`, pyfixest and dummies, through a file, and what it refuses."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import daskketch as dsk
from daskketch import SketchError, SketchWarning
from daskketch.cli import main
from daskketch.engine import plan
from tests.storage.test_damaged_files import read, write
from tests.support.panels import worker_panel, write_files

TERMS, EFFECTS = "y + x + z + price + cost + C(kind) + tenure + shifted", "worker + firm + year"


@pytest.fixture(scope="module")
def data():
    panel = worker_panel(400, 120).dropna()
    # The effects absorb `tenure`, and `shifted` together with z.
    return panel.assign(
        tenure=panel.year - panel.worker % 7, shifted=panel.z + np.sin(panel.worker) + panel.region
    )


@pytest.fixture(scope="module")
def folder(data, tmp_path_factory):
    return write_files(data, tmp_path_factory.mktemp("panel"), 3)


@pytest.fixture(scope="module")
def moments(folder):
    return dsk.sketch(folder, TERMS, absorb=EFFECTS, method="moments", cluster="region")


@pytest.fixture(autouse=True)
def _several_tasks(monkeypatch):
    monkeypatch.setattr(plan, "cut", lambda parts, *_: [range(at, at + 1) for at in range(len(parts))])


def assert_same(fit, truth):
    assert list(fit.params.index) == list(truth.params.index)
    np.testing.assert_allclose(fit.params, truth.params, rtol=1e-6)
    np.testing.assert_allclose(fit.cov_params(), truth.cov_params(), rtol=1e-6, atol=1e-11)
    np.testing.assert_allclose(fit.pvalues, truth.pvalues, atol=1e-7)
    np.testing.assert_allclose(
        fit.first_stage.astype(float), truth.first_stage.astype(float), rtol=1e-6, atol=1e-12
    )
    assert fit.rsquared_within == pytest.approx(truth.rsquared_within, rel=1e-7)
    for name in ("nobs", "df_resid", "n_singletons", "n_levels", "n_clusters", "dropped"):
        assert getattr(fit, name) == getattr(truth, name), name


@pytest.mark.parametrize(
    ("effects", "options", "cov"),
    [
        (EFFECTS, {}, "robust"),
        (EFFECTS, {"weights": "w", "cluster": "region"}, "cluster"),  # firms are nested in regions
        (EFFECTS, {"weights": "n", "weight_kind": "frequency", "cluster": "worker"}, "cluster"),
        ("worker + firm^half", {"cluster": ["worker", "region"]}, "cluster"),
        ("worker + region[n]", {"weights": "w"}, "classical"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*(few|cannot be identified):daskketch.SketchWarning")
def test_moments_with_a_band_for_each_cluster_are_feols(folder, effects, options, cov):
    sketch = dsk.sketch(folder, TERMS, absorb=effects, method="moments", m=2048, **options)
    for model, fit in [("y ~ x + C(kind) | {}", sketch.ols), ("y ~ x | {} | price ~ cost + z", sketch.iv)]:
        formula = model.format(effects)
        assert_same(fit(formula, cov=cov), dsk.feols(formula, folder, cov=cov, **options))


def test_an_exact_sketch_gives_the_classical_errors_of_feols(folder):
    sketch = dsk.sketch(folder, TERMS, absorb=["worker", "firm"], method="exact", weights="w")
    truth = dsk.feols("price ~ x + C(kind) | worker + firm", folder, "iid", weights="w")
    assert_same(sketch.ols("price ~ x + C(kind)", cov="classical"), truth)


def test_it_matches_pyfixest(data, moments):
    pf = pytest.importorskip("pyfixest")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        truth = pf.feols(f"y ~ x + C(kind) | {EFFECTS}", data, vcov={"CRV1": "region"}, fixef_tol=1e-11)
    fit = moments.ols("y ~ x + C(kind)")
    np.testing.assert_allclose(fit.params, truth.coef()[fit.params.index], rtol=1e-6)
    np.testing.assert_allclose(fit.bse, truth.se()[fit.params.index], rtol=1e-6)
    assert (fit.nobs, fit.n_singletons) == (truth._N, len(data) - truth._N)
    assert fit.rsquared_within == pytest.approx(truth._r2_within)


@pytest.mark.parametrize("method", ["moments", "exact", "countsketch"])
def test_columns_that_the_effects_absorb_are_dropped_with_a_warning(folder, method):
    size = {"m": 300} if method == "countsketch" else {}
    sketch = dsk.sketch(folder, TERMS, absorb=EFFECTS, method=method, seed=1, **size)
    with pytest.warns(SketchWarning) as caught:
        fit = sketch.ols("y ~ tenure + z + shifted + x", cov="classical")
    assert {str(each.message) for each in caught} >= {
        "'tenure' does not vary within the levels of the effects, and was dropped.",
        "'shifted' is collinear with the effects and the other terms, and was dropped.",
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pd.testing.assert_series_equal(fit.bse, sketch.ols("y ~ z + x", cov="classical").bse)
    with pytest.raises(SketchError, match="absorb the response 'tenure'"):
        sketch.ols("tenure ~ x", cov="classical")


def test_the_jackknife_with_nested_effects_refits_without_each_cluster(data):
    data = data.assign(group=data.region % 32)
    sketch = dsk.sketch(data, "y + x", absorb="firm", method="moments", cluster="group")
    fit = sketch.ols("y ~ x", cov="jackknife")
    within = data[["x", "y"]] - data.groupby("firm")[["x", "y"]].transform("mean")
    rests = [within[data.group != group] for group in range(32)]
    changes = np.array([rest.x @ rest.y / (rest.x @ rest.x) for rest in rests]) - fit.params["x"]
    assert fit.bse["x"] == pytest.approx(np.sqrt(31 / 32 * changes @ changes))


def test_the_summaries_name_the_effects(data, moments):
    fit = moments.ols("y ~ x")
    assert fit.n_levels["year"] == 8
    for text in (fit.summary().as_text(), moments.summary().as_text()):
        words = " ".join(text.split())
        assert all(f"{name} ({count} levels)" in words for name, count in fit.n_levels.items())
        assert f"Singletons dropped: {len(data) - fit.nobs}" in words
    assert "Within R-squared" in fit.summary().as_text()
    assert fit.to_dict()["rsquared_within"] == fit.rsquared


@pytest.mark.parametrize(
    "options",
    [
        {"method": "moments", "cluster": ["worker", "region"]},
        {"method": "exact", "weights": "w"},
        {"m": 300, "J": 2, "weights": "n", "weight_kind": "frequency"},
        {"m": 500, "cluster": "worker"},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::daskketch.SketchWarning")
def test_it_saves_and_loads(folder, tmp_path, options):
    sketch = dsk.sketch(folder, TERMS, absorb="worker + region[n]", seed=1, **options)
    sketch.save(tmp_path / "saved.parquet")
    loaded, formula = dsk.load(tmp_path / "saved.parquet"), "y ~ x + C(kind) + [price ~ cost]"
    assert read(tmp_path / "saved.parquet")[0]["version"] == 2
    assert_same(loaded.iv(formula), sketch.iv(formula))
    assert loaded.to_pandas().columns.tolist() == sketch.columns


@pytest.mark.parametrize(
    "change",
    [
        {"n_levels": [5, 5]},
        {"n_levels": [0, 5, 5]},
        {"n_levels": [10**9, 5, 5]},
        {"nested": [[True], [False], []]},
        {"n_clusters": []},
        {"n_singletons": -1},
        {"error": [0.0]},
    ],
    ids=str,
)
def test_a_file_with_impossible_counts_is_refused(moments, tmp_path, change):
    moments.save(path := tmp_path / "saved.parquet")
    description, columns = read(path)
    description["absorbed"] |= change
    with pytest.raises(SketchError, match=r"is damaged \((its|an error)"):
        dsk.load(write(path, description, columns))


def test_the_command_line_sketches_and_fits(folder, moments, tmp_path):
    saved = str(tmp_path / "saved.parquet")
    flags = ["--absorb", EFFECTS, "--method", "moments", "--cluster", "region", "-o", saved]
    made = CliRunner().invoke(main, ["sketch", str(folder), "y + x", *flags, "--json"])
    assert json.loads(made.stdout)["n_levels"]["year"] == 8
    fitted = CliRunner().invoke(main, ["ols", "y ~ x", saved, "--json"])
    assert json.loads(fitted.stdout)["bse"] == pytest.approx(moments.ols("y ~ x").bse.to_dict())


@pytest.mark.parametrize(
    ("terms", "options", "reason"),
    [
        ("y + x", {"method": "uniform"}, "do not allow for absorbed effects"),
        ("y + x", {"fraction": 0.5}, "all the rows of its level"),
        ("y + x", {"checkpoint": "unused"}, "checkpoint= cannot"),
        ("y ~ x | year", {}, "Name them all in absorb="),
        ("y + x", {"absorb": "firm[[z]]"}, "an effect with intercepts"),
        ("y + x", {"absorb": "firm | x ~ z"}, "absorb= takes"),
        ("y + x", {"absorb": []}, "absorb= takes"),
        ("y + x", {"absorb": "frim"}, "'firm'"),
    ],
)
def test_options_that_cannot_work_are_refused(folder, terms, options, reason):
    with pytest.raises(SketchError, match=reason):
        dsk.sketch(folder, terms, **{"absorb": "firm", **options})


@pytest.mark.parametrize(
    ("use", "reason"),
    [
        (lambda sketch, _: dsk.merge([sketch, sketch]), "further rows change the effects"),
        (lambda sketch, data: dsk.update(sketch, data), "further rows change the effects"),
        (lambda sketch, data: dsk.refine(sketch.ols("y ~ x"), data), "feols gives the full fit"),
        (lambda sketch, data: sketch.ols("y ~ x").predict(data), "does not hold the effects"),
        (lambda sketch, _: sketch.ols("y ~ x").fixed_effects(), "not the effects"),
        (lambda sketch, _: sketch.ols("y ~ x | worker"), "other effects after its bar"),
        (lambda sketch, _: sketch.ols("y ~ 1"), "no regressor"),
        (lambda sketch, _: sketch.ols("y ~ x", estimator="partial"), "cannot be used with absorb="),
        (lambda sketch, _: sketch.ols("y ~ x", cov="jackknife"), "nested in the clusters"),
        (lambda sketch, _: sketch.ols("y ~ x").wild_bootstrap("x = 0"), "nested in the clusters"),
    ],
)
def test_uses_that_cannot_work_are_refused(moments, folder, use, reason):
    with pytest.raises(SketchError, match=reason):
        use(moments, folder)


@pytest.mark.parametrize("cluster", [None, "group"])
@pytest.mark.filterwarnings("ignore::daskketch.SketchWarning")
def test_a_countsketch_covers_the_true_coefficient(cluster):
    """Two rows to a worker and a sketch as long as the data, where the effects' degrees of freedom matter most.

    Each panel has many responses, whose errors are independent.
    """
    n, responses, statistics = 1000, [f"y{at}" for at in range(40)], []
    for seed in range(25):
        random = np.random.default_rng(seed)
        worker = np.arange(n) // 2
        level = random.normal(size=n // 2)[worker]
        x = level + random.normal(size=n)
        y = (x + 3 * level)[:, None] + random.normal(size=(n, len(responses)))
        panel = pd.DataFrame(y, columns=responses).assign(x=x, worker=worker, group=random.permutation(n))
        sketch = dsk.sketch(panel, ["x", *responses], absorb="worker", m=n, seed=seed, cluster=cluster)
        fits = [sketch.ols(f"{name} ~ x") for name in responses]
        statistics += [(fit.params["x"] - 1) / fit.bse["x"] for fit in fits]
    runs = len(statistics)
    print("COVER", np.mean(np.abs(statistics) < 1.96), np.mean(np.square(statistics)))
    assert np.mean(np.abs(statistics) < 1.96) == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / runs))
    assert np.mean(np.square(statistics)) == pytest.approx(1, abs=3 * np.sqrt(2 / runs))
