import json
import subprocess
import sys

import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels.iv import IV2SLS

import daskketch as dsk
from tests.support.commands import refusal, run, run_json

EXACT = ("--method", "exact", "--cov", "classical")


def test_exact_fits_equal_the_references(frame, folder):
    files = sorted(folder.iterdir())
    found = run_json("ols", "y ~ x + state", *files, "--method", "exact", "--weights", "w", "--alpha", 0.1)
    reference = smf.wls("y ~ x + state", frame, weights=frame["w"]).fit(cov_type="HC1", use_t=True)
    assert found["nobs"] == len(frame)
    assert found["params"] == pytest.approx(dict(reference.params), rel=1e-8)
    assert found["bse"] == pytest.approx(dict(reference.bse), rel=1e-8)
    assert found["conf_int"]["x"] == pytest.approx(list(reference.conf_int(0.1).loc["x"]), rel=1e-5)

    found = run_json("iv", "y ~ x + [educ ~ z]", folder, *EXACT)
    reference = IV2SLS.from_formula("y ~ 1 + x + [educ ~ z]", frame).fit(cov_type="unadjusted", debiased=True)
    assert found["params"] == pytest.approx(dict(reference.params), rel=1e-8)
    assert found["bse"] == pytest.approx(dict(reference.std_errors), rel=1e-8)
    assert found["instruments"] == ["z"]


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        (
            "-J 3 --pooling independent --combine stack",
            {"J": 3, "pooling": "independent", "combine": "stack"},
        ),
        ("--cluster firm", {"cluster": "firm"}),
        ("--weights w --weight-kind frequency", {"weights": "w", "weight_kind": "frequency"}),
        ("--target sample --estimator combined", {"target": "sample", "estimator": "combined"}),
        ("--method uniform --cov classical", {"method": "uniform", "cov": "classical"}),
        ("--fraction 0.6", {"fraction": 0.6}),
        ("--precision x=0.5 --method countsketch", {"precision": {"x": 0.5}, "method": "countsketch"}),
    ],
)
def test_flags_mirror_the_options(folder, flags, options):
    found = run_json("ols", "y ~ x", folder, "-m", 1000, "--seed", 0, *flags.split())
    fit = dsk.ols("y ~ x", folder, m=1000, seed=0, **options)
    assert found["nobs"] == fit.nobs
    assert found["params"] == pytest.approx(dict(fit.params), rel=1e-9)
    assert found["bse"] == pytest.approx(dict(fit.bse), rel=1e-9)


@pytest.mark.parametrize(
    ("conditions", "query"),
    [
        (["year>=2020", "x < -0.5"], "year >= 2020 and x < -0.5"),
        (["state in CA, New York"], "state != 'NJ'"),
        (["state not in ['CA', 'New York']"], "state == 'NJ'"),
        (["code == 007"], "code == '007'"),
        (["`state` != 'New York'"], "state != 'New York'"),
    ],
)
def test_filters_keep_the_rows_that_pandas_keeps(frame, folder, conditions, query):
    found = run_json("ols", "y ~ x", folder, *EXACT, *(f"--filter={each}" for each in conditions))
    assert found["nobs"] == len(frame.query(query))


def test_csv_options_are_passed_on(frame, tmp_path):
    path = tmp_path / "export.txt"
    path.write_text("A title\n" + frame[["y", "x"]].to_csv(sep="\t", decimal=",", index=False, header=False))
    flags = ["skip=1", r"delimiter=\t", "decimal=,", 'names=["y", "x"]']
    found = run_json("ols", "y ~ x", path, *EXACT, *(f"--csv={each}" for each in flags))
    assert found["params"] == pytest.approx(dict(smf.ols("y ~ x", frame).fit().params))


def test_only_json_goes_to_standard_output(folder):
    result = run("ols", "y ~ x", folder, "--method", "exact", "--target", "sample", "--progress", "--json")
    found = json.loads(result.stdout)
    assert found["tvalues"]["x"] is None  # the error is zero
    assert f"Warning: {found['warnings'][0]}" in result.stderr
    assert "100%" in result.stderr


def test_files_are_written(folder, tmp_path):
    tidy, page, plot = (tmp_path / name for name in ("tidy.csv", "summary.html", "plot.svg"))
    flags = ["--tidy", tidy, "--summary", page, "--plot", plot, "--plot-term", "state"]
    found = run_json("ols", "y ~ x + state", folder, "-m", 1000, *flags)
    table = pd.read_csv(tidy, index_col="term", dtype=str).map(float)
    assert dict(table["estimate"]) == found["params"]
    assert "state[T.NJ]" in page.read_text()
    assert "state[T.NJ]" in plot.read_text()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["y ~ educc"], "Did you mean 'educ'"),
        (["y ~ x + [educ ~ z]"], "Use iv"),
        (["y ~ x", "-m", "2"], "m"),
        (["y ~ x", "-J", "none"], "-J"),
        (["y ~ x", "--method", "countskech"], "'countsketch'"),
        (["y ~ x", "--filter", "year"], "year >= 2020"),
        (["y ~ x", "--filter", "state != CA and year > 2020"], "its own --filter"),
        (["y ~ x", "--filter", "year > soon"], "'year'"),
        (["y ~ x", "--precision", "x"], "TERM=SE"),
        (["y ~ x", "--fraction", "2"], "fraction"),
    ],
)
def test_a_mistake_is_one_message(folder, arguments, words):
    assert words in refusal("ols", arguments[0], folder, *arguments[1:])


@pytest.mark.parametrize(
    ("flag", "name", "words"),
    [
        ("--plot", "absent/a.png", "no folder"),
        ("--plot", "a.docx", "must end in"),
        ("--tidy", ".", "a folder"),
    ],
)
def test_outputs_are_checked_before_the_data_are_opened(tmp_path, flag, name, words):
    assert words in refusal("ols", "y ~ x", tmp_path / "no-data", flag, tmp_path / name)


def test_missing_matplotlib_is_found_before_the_data_are_opened(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "matplotlib." in refusal("ols", "y ~ x", tmp_path / "no-data", "--plot", tmp_path / "a.png")


def test_the_data_are_not_overwritten(folder):
    assert "overwrite" in refusal("ols", "y ~ x", folder / "a.parquet", "--tidy", folder / "a.parquet")


@pytest.mark.parametrize(
    "mistake", [["--storage-option", "hunter2"], ["--storage-option", "key=me", "secret=hunter2"]]
)
def test_a_mistyped_secret_is_not_echoed(folder, mistake):
    assert "hunter2" not in refusal("ols", "y ~ x", folder, *mistake)


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "daskketch", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "click" in imported
    assert imported.isdisjoint({"numpy", "pandas", "pyarrow", "dask", "numba", "fsspec"})
    assert all(name in result.stdout for name in ("ols", "iv", "sketch", "info", "merge", "plan", "demo"))


def test_a_list_after_a_sign_is_not_taken_for_one_value(folder):
    assert "'not in'" in refusal("ols", "y ~ x", folder, "--filter", "state != NY,NJ")
