"""The layout of several fits side by side."""

import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import daskketch as dsk


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(2000, 3)), columns=["x", "z", "y"])
    data["y"] += data.x
    data["count"] = rng.poisson(2, len(data))
    fits = {
        "A": dsk.feols("y ~ x + z", data),
        "B": dsk.ols("y ~ x + I(100 * z)", data, method="moments", seed=1),
        "C": dsk.fepois("count ~ x", data),
    }
    return dsk.table(fits)


def test_all_fits_share_their_decimals_and_the_digits_line_up(table):
    body = re.split(r"\n-{20,}\n", table.as_text())[1]
    found = [each for line in body.splitlines() for each in re.finditer(r"\.(\d+)", line)]
    assert {len(each[1]) for each in found} == {6}
    assert len({each.start() for each in found}) == 3


def test_a_rule_parts_the_coefficients_from_the_facts(table):
    assert re.search(r"\n-{20,}\nDep. Variable", table.as_text())
    assert "\\midrule\nDep. Variable" in table.as_latex()
    assert '<tbody>\n<tr><th scope="row">Dep. Variable' in table.as_html()


def test_every_fit_names_its_method_if_one_does(table):
    assert "| Method | exact | moments | exact |" in table.as_markdown()


def test_latex_sets_thousands_as_mathematics(table):
    assert re.search(r"Likelihood &  &  & \$-3\{,\}\d{3}\.\d\d\$", table.as_latex())


def test_latex_can_leave_the_title_to_a_caption(table):
    assert "Regression Results" in table.as_latex()
    assert "Regression Results" not in table.as_latex(title=False)


@pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs LaTeX and poppler"
)
def test_the_title_stays_on_the_page_of_its_table(table, tmp_path):
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}\rule{1pt}{0.9\textheight}\par"
    (tmp_path / "a.tex").write_text(start + table.as_latex() + r"\end{document}")
    for command in (["pdflatex", "-halt-on-error", "a.tex"], ["pdftotext", "a.pdf"]):
        subprocess.run(command, cwd=tmp_path, stdin=subprocess.DEVNULL, capture_output=True, check=True)
    (page,) = (page for page in (tmp_path / "a.txt").read_text().split("\f") if "Regression Results" in page)
    assert "Observations" in page
