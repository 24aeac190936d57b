"""Several responses and `split=` against the same models fitted alone, and `table`."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from click.testing import CliRunner

import daskketch as dsk
from daskketch.cli import main
from tests.support.panels import worker_panel, write_files
from tests.support.passes import counted_file

pytestmark = pytest.mark.filterwarnings("ignore::daskketch.SketchWarning")


@pytest.fixture(scope="module")
def data():
    panel = worker_panel(300, 40)
    return panel.assign(gaps=(panel.y + panel.z).where(panel.index % 7 != 6), big=1e6 * panel.w)


def assert_same(fit, truth):
    pd.testing.assert_frame_equal(fit.tidy(), truth.tidy(), rtol=1e-5)
    fields = ("formula", "nobs", "n_dropped", "n_singletons", "n_levels", "n_clusters", "endog_names")
    assert [getattr(fit, name) for name in fields] == [getattr(truth, name) for name in fields]
    assert (fit.rsquared, fit.rsquared_within) == pytest.approx((truth.rsquared, truth.rsquared_within))


@pytest.mark.parametrize("responses", [["y", "big", "np.log(w)"], ["y", "gaps"]])
@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("x + kind", {}),
        ("x", {"cov": "iid"}),
        ("x + [price ~ cost + z]", {"cluster": ["firm", "year"]}),
        ("x + kind | worker + firm", {"weights": "n"}),
        ("x | firm[z]", {"cov": "iid"}),
        ("x | worker | price ~ cost + z", {"cluster": "firm"}),
    ],
)
def test_each_response_gets_the_fit_it_would_get_alone(data, tmp_path, responses, right, options):
    fits = dsk.feols(f"{' + '.join(responses)} ~ {right}", write_files(data, tmp_path), **options)
    assert list(fits) == responses
    for response, fit in fits.items():
        alone = dsk.feols(f"{response} ~ {right}", data, **options)
        assert_same(fit, alone)
        np.testing.assert_allclose(
            fit.resid(data) / data.eval("big").std() ** (response == "big"),
            alone.resid(data) / data.eval("big").std() ** (response == "big"),
            atol=1e-5,
        )


@pytest.mark.parametrize("right", ["x + C(half)", "x | firm + year"])
@pytest.mark.parametrize("split", ["kind", "n"])
def test_each_level_gets_the_fit_of_its_rows(data, tmp_path, right, split):
    data = data.assign(kind=data.kind.where(data.index % 50 > 0)).sort_values(split)
    fits = dsk.feols(
        f"y + gaps ~ {right}", write_files(data, tmp_path), split=split, filters=[("year", ">", 2000)]
    )
    assert set(fits) == {(y, level) for y in ("y", "gaps") for level in data[split].dropna()}
    for (y, level), fit in fits.items():
        assert_same(fit, dsk.feols(f"{y} ~ {right}", data[(data[split] == level) & (data.year > 2000)]))
    assert fits.tidy().index.names == ["response", "level", "term"]


def test_a_split_agrees_with_statsmodels(data):
    tidy = dsk.feols("y ~ z", data, split="kind").tidy()
    for level, rows in data.groupby("kind"):
        np.testing.assert_allclose(tidy.loc[level].std_error, smf.ols("y ~ z", rows).fit(cov_type="HC1").bse)


@pytest.mark.parametrize("effects", ["", "| firm"])
@pytest.mark.parametrize(
    ("left", "split", "passes"), [("y + z + cost + price + w", None, 2), ("y", "kind", 3)]
)
def test_the_models_share_their_passes(data, effects, left, split, passes):
    with counted_file(data) as file:
        fits = dsk.feols(f"{left} ~ x {effects}", file.url, split=split)
        assert {fit.passes for fit in fits.values()} == {file.passes()} == {passes}


@pytest.mark.parametrize(
    ("formula", "split", "message"),
    [
        ("y + kind ~ x | firm", None, "one numeric column"),
        ("half ~ x", "year", "In the model of 'half' where year is 2000: .* constant"),
        ("y ~ x", "z", "the limit is 500"),
        ("y ~ x", ["kind"], "name of one column"),
    ],
)
def test_what_is_refused(data, formula, split, message):
    with pytest.raises(dsk.SketchError, match=message):
        dsk.feols(formula, data, split=split)


def test_a_table_shows_each_fit_in_its_column(data):
    fits = [dsk.feols("y ~ x | firm", data, cluster="firm"), dsk.feglm("I(y > 0) ~ z + x", data)]
    lines = [
        re.split(r" *\| *", line)[1:-1] for line in dsk.table(fits, stars=False).as_markdown().splitlines()
    ]
    at = next(at for at, cells in enumerate(lines) if cells[:1] == ["x"])
    np.testing.assert_allclose(
        [float(cell) for cell in lines[at][1:]], [f.params["x"] for f in fits], atol=1e-4
    )
    errors = [float(cell.strip("()")) for cell in lines[at + 1][1:]]
    np.testing.assert_allclose(errors, [fit.bse["x"] for fit in fits], atol=1e-4)
    assert ["Effects: firm", "yes", "no"] in lines
    assert ["Errors", "by firm", "robust"] in lines
    assert re.search(r"\$[\d.]+\^\{\*\*\*\}\$", dsk.table(fits).as_latex())
    with pytest.raises(dsk.SketchError, match="one or more fits"):
        dsk.table([fits[0].params])


def test_names_stay_text_in_every_format(data):
    name = "<b>\\input{a}|$_\x1b"
    page = dsk.table(dsk.feols("y ~ x", data.assign(kind=data.kind.replace("a", name)), split="kind"))
    assert "\x1b" not in page.as_text()
    assert "&lt;b&gt;" in page.as_html()
    assert "\\input" not in page.as_latex()
    assert r"\<b\>\\input\{a\}\|\$\_" in page.as_markdown()


def test_the_command(data, tmp_path):
    (tmp_path / "data").mkdir()
    folder, tidy = write_files(data, tmp_path / "data"), tmp_path / "tidy.csv"
    result = CliRunner().invoke(
        main, ["feols", "y + z ~ x | firm", str(folder), "--split", "kind", "--tidy", str(tidy)]
    )
    fits = dsk.feols("y + z ~ x | firm", data, split="kind")
    assert result.stdout.strip() == str(fits.summary()).strip()
    np.testing.assert_allclose(pd.read_csv(tidy).estimate, fits.tidy().estimate)


def test_the_table_names_what_a_model_dropped():
    data = worker_panel(50, 10).dropna().assign(half=lambda frame: frame.x > 0)
    fits = dsk.feols("y ~ half + z", data, split="half")
    assert "True: collinear, and dropped: 'half" in fits.summary().as_text()
    with pytest.raises(dsk.SketchError, match="'all' is a Fits"):
        dsk.table({"all": fits})
