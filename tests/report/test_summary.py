import csv
import io
import re
import shutil
import subprocess
from html.parser import HTMLParser

import maketables
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import daskketch as dsk
from daskketch.report import numbers
from tests.support.wages import wages

LEVELS = ["!", "<script>alert(1)</script>", "$5 & $6", r"50%_#{x}~^\input{a}", "red\x1b[31m\r\nline", 'a,"b"']


@pytest.fixture(scope="module")
def frame():
    return wages()


@pytest.fixture(scope="module")
def odd_fit(frame):
    odd = frame.assign(g=np.resize(LEVELS, len(frame))).rename(columns={"x": "=1+1", "y": "<i>y_"})
    return dsk.ols("`<i>y_` ~ `=1+1` + g", odd, m=1000, seed=1)


def fact(text, label):
    return re.search(rf"{re.escape(label)}: +(\S+(?: \S+)*)", text)[1]


def row(text, name):
    return [float(cell) for cell in re.search(rf"^{re.escape(name)}  +(.*)", text, re.MULTILINE)[1].split()]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


@pytest.mark.parametrize("unit", [1, 1e-12, 1e12])
def test_the_table_shows_statsmodels_numbers_at_any_scale(frame, unit):
    data = frame.assign(x=frame["x"] * unit)
    text = str(dsk.ols("y ~ x", data, method="exact").summary(alpha=0.1))
    reference = smf.ols("y ~ I(x)", frame).fit(cov_type="HC1", use_t=True)
    coef, error, t, _, low, high = row(text, "x")
    expected = [reference.params["I(x)"], reference.bse["I(x)"], *reference.conf_int(0.1).loc["I(x)"]]
    assert np.array([coef, error, low, high]) * unit == pytest.approx(expected, abs=0.02 * expected[1])
    assert t == pytest.approx(reference.tvalues["I(x)"], abs=1e-3)
    assert float(fact(text, "R-squared")) == pytest.approx(reference.rsquared, abs=1e-4)
    assert "[0.05" in text
    assert "Seed" not in text


@pytest.mark.parametrize(("estimate", "error"), [(1e9 + 0.5, 0.1), (3e-7, 1e-9), (2.5, 1e-7), (0.0, 4e8)])
def test_an_interval_keeps_its_width(estimate, error):
    values = [estimate, error, estimate - 2 * error, estimate + 2 * error]
    assert [float(cell) for cell in numbers.estimates([values])[0]] == pytest.approx(values, abs=0.1 * error)


def test_the_summary_states_how_the_fit_was_made(frame):
    data = frame.assign(twin=2 * frame["x"], y=frame["y"].mask(frame.index < 7))
    options = {"m": 1000, "J": 2, "seed": 5, "weights": "w", "cluster": "firm"}
    filters = [[("year", "<", 2030), ("state", "in", ["CA"])], [("year", ">", 0)]]
    fit = dsk.iv("y ~ x + twin | year | educ ~ z", data, filters=filters, **options)
    text = fit.summary().as_text()
    expected = {
        "Model": "2SLS",
        "No. Observations": "11,993",
        "Rows dropped (missing)": "7",
        "Method": "countsketch",
        "Rows in each sketch (m)": "1,000",
        "Sketches (J)": "2",
        "Pooling": "disjoint",
        "Seed": "5",
        "Covariance Type": "cluster",
        "Target": "population",
        "Weights": "w (analytic)",
        "Clusters": "firm",
        "Filters": "year < 2030 and state in (CA) or year > 0",
        "Collinear, dropped": "twin",
        "Fixed effects": "C(year) (4 coefficients not shown)",
    }
    assert {label: fact(text, label) for label in expected} == expected
    assert "C(year)[" not in text
    assert f"{fit.first_stage['f_stat']['educ']:.3f}" in text.partition("First stage")[2]
    assert repr(fit.summary()) == text
    assert "2SLS" in repr(fit)


def test_the_stated_widening_is_the_true_one(frame):
    fit = dsk.ols("y ~ x - 1", frame, m=1000, seed=1)
    full = smf.ols("y ~ x - 1", frame).fit(cov_type="HC1")
    stated = float(fact(str(fit.summary()), "Errors vs. full data").removesuffix(" x"))
    assert stated == pytest.approx(fit.bse["x"] / full.bse["x"], rel=0.15)


def test_a_weak_first_stage_shows_its_warning_and_claims_no_widening(frame):
    with pytest.warns(dsk.SketchWarning):
        fit = dsk.iv("y ~ [educ ~ state]", frame, m=1000, seed=1)
    text = str(fit.summary())
    assert fact(text, "Errors vs. full data") == "unknown"
    assert fit.warnings[0] in " ".join(text.split())
    assert fit.warnings[0] in "".join(Page(fit._repr_html_()).texts)


def test_a_partial_read_is_shown_beside_the_totals(frame, tmp_path):
    frame.to_parquet(tmp_path / "a.parquet", row_group_size=200)
    text = str(dsk.ols("y ~ x", tmp_path, method="exact", fraction=0.5, seed=1).summary())
    assert fact(text, "Rows read") == "6,000 of 12,000"
    assert fact(text, "Row groups read") == "30 of 60"
    assert re.fullmatch(r"\d+ kB of \d+ kB", fact(text, "Bytes read"))


def test_a_refined_fit_says_so(frame):
    refined = dsk.refine(dsk.ols("y ~ x", frame, m=5000, seed=1), frame, tol=0.01)
    assert fact(str(refined.summary()), "Passes to refine") == "2"


def test_tests_and_sketches_show_themselves(frame):
    sketch = dsk.sketch(frame, "y ~ x + educ", m=500, seed=1)
    fit = sketch.ols()
    t, f = fit.t_test("2*educ - x = 1"), fit.f_test("x = 0.5, educ = 0.4")
    assert row(repr(t), "-x + 2*educ = 1")[2] == pytest.approx(t.statistic, abs=1e-3)
    assert float(fact(repr(f), "F")) == pytest.approx(f.statistic, abs=1e-3)
    assert "x = 0.5, educ = 0.4" in Page(f._repr_html_()).texts
    assert "Intercept, y, x, educ" in Page(sketch._repr_html_()).texts


def test_names_stay_text_on_a_terminal(odd_fit):
    text = odd_fit.summary().as_text()
    assert all(line.isprintable() for line in text.split("\n"))
    assert r"g[T.red\x1b[31m\r\nline]" in text


def test_names_stay_text_in_html(odd_fit):
    page = Page(odd_fit.summary().as_html())
    assert page.tags.isdisjoint({"script", "i"})
    assert {"g[T.<script>alert(1)</script>]", "g[T.$5 & $6]", "<i>y_"} <= set(page.texts)


def test_names_stay_text_in_latex(odd_fit):
    latex = odd_fit.summary().as_latex()
    assert r"\$5 \& \$6" in latex
    assert r"50\%\_\#\{x\}$\sim$\textasciicircum{}\textbackslash{}input\{a\}" in latex


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_the_latex_compiles(odd_fit, tmp_path):
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "a.tex").write_text(start + odd_fit.summary().as_latex() + r"\end{document}")
    command = ["pdflatex", "-halt-on-error", "-draftmode", "a.tex"]
    result = subprocess.run(command, cwd=tmp_path, stdin=subprocess.DEVNULL, capture_output=True, check=False)
    assert result.returncode == 0, result.stdout


def test_csv_keeps_every_digit_and_starts_no_formula(odd_fit, tmp_path):
    text = odd_fit.to_csv(tmp_path / "tidy.csv")
    names = [cells[0] for cells in csv.reader(io.StringIO(text, newline=""))][1:]
    assert names == [name.replace("=1+1", "'=1+1") for name in odd_fit.params.index]
    table = pd.read_csv(tmp_path / "tidy.csv", index_col="term", dtype=str).map(float)
    np.testing.assert_array_equal(table, odd_fit.tidy())


def test_maketables_sets_fits_side_by_side(frame):
    fits = [
        dsk.ols("y ~ educ | year", frame, m=1000, J=2, seed=1),
        dsk.iv("y ~ x + [educ ~ z]", frame, method="exact"),
    ]
    for models in (fits, [fit.for_maketables() for fit in fits]):
        table = maketables.ETable(models, coef_fmt="b:.4f (se:.4f)").df.droplevel(0)
        assert list(table.loc["educ"]) == [f"{f.params['educ']:.4f} ({f.bse['educ']:.4f})" for f in fits]
        assert list(table.loc["Observations"]) == ["12,000"] * 2
    assert list(table.index[:4]) == ["educ", "x", "Intercept", "year"]
    assert list(table.loc["Method"]) == ["countsketch", "exact"]
    assert table.loc["Rows in each sketch"].iloc[0] == "1,000"


def test_names_stay_text_through_maketables(odd_fit):
    assert "<i>y_" in maketables.ETable([odd_fit]).df.columns[0]
    latex = maketables.ETable([odd_fit.for_maketables(latex=True)]).make("tex")
    assert r"\$5 \& \$6" in latex
    assert r"\input" not in latex
    html = maketables.ETable([odd_fit.for_maketables()]).make("gt").as_raw_html()
    assert "script" not in Page(html).tags
