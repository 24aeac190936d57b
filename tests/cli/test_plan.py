import shutil

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import daskketch as dsk
from tests.support.commands import refusal, run, run_json


def test_the_plan_matches_the_footers_and_the_fit(folder):
    plan = run_json("plan", folder, "y ~ x + state", "--levels", "state=3")
    footers = [pq.read_metadata(path) for path in folder.iterdir()]
    chunks = [
        footer.row_group(group).column(column)
        for footer in footers
        for group in range(footer.num_row_groups)
        for column in range(footer.num_columns)
    ]
    used = [chunk for chunk in chunks if chunk.path_in_schema in ("y", "x", "state")]
    assert (plan["nobs"], plan["files"], plan["row_groups"]) == (12_000, 2, 60)
    assert plan["bytes_to_read"] == sum(chunk.total_compressed_size for chunk in used)
    assert plan["assumed_levels"] == {}
    assert "exact" in plan["advice"]

    fit = dsk.ols("y ~ x + state", folder, m=plan["m"], J=plan["J"], seed=0)
    full = dsk.ols("y ~ x + state", folder, method="exact")
    assert plan["coefficients"] == len(fit.params)
    assert plan["widening"] == pytest.approx(fit.bse["x"] / full.bse["x"], rel=0.15)


def test_only_footers_are_read(frame, tmp_path):
    path = tmp_path / "hollow.parquet"
    frame.to_parquet(path)
    data = path.read_bytes()
    footer = int.from_bytes(data[-8:-4], "little") + 8
    path.write_bytes(data[:4] + bytes(len(data) - footer - 4) + data[-footer:])
    assert run_json("plan", path, "y ~ x + state")["nobs"] == len(frame)
    assert "hollow.parquet" in refusal("ols", "y ~ x + state", path)


def test_the_plan_says_what_footers_cannot_tell(folder, tmp_path):
    plot = tmp_path / "plan.png"
    text = run("plan", folder, "y ~ state + [educ ~ z]", "--filter", "x > 0", "--plot", plot).stdout
    assert "at most 12,000" in text
    assert "100 are assumed for state" in text
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_mistakes(frame, folder, tmp_path):
    frame[:100].to_csv(tmp_path / "rows.csv")
    assert "Parquet" in refusal("plan", tmp_path / "rows.csv", "y ~ x")
    assert "Did you mean 'state'" in refusal("plan", folder, "y ~ state", "--levels", "stat=3")
    assert "data come first" in refusal("plan", "y ~ x", folder)
    assert run_json("plan", folder, "y ~ x", "-m", 2)["widening"] is None


@pytest.mark.parametrize(("columns", "advice"), [(20, "Use --method moments"), (1_000, "Sketch with")])
def test_moments_are_recommended_unless_the_model_is_very_wide(tmp_path, columns, advice):
    names = [f"x{at}" for at in range(columns)]
    # Constant columns take next to no room, and copies of the file add rows.
    zeros = pa.array(np.zeros(4_000_000 // columns))
    pq.write_table(pa.table(dict.fromkeys(["y", *names], zeros)), tmp_path / "0.parquet")
    for copy in range(1, 100):
        shutil.copy(tmp_path / "0.parquet", tmp_path / f"{copy}.parquet")
    plan = run_json("plan", tmp_path, "y ~ .", "-m", 2_100, "-J", 1)
    assert plan["advice"].startswith(advice)
    (moments,) = (each for each in plan["choices"] if each["method"] == "moments")
    assert (moments["passes"], moments["widening"]) == (1, 1)


def test_the_time_includes_the_fit_on_the_driver(folder):
    def planned(levels):
        plan = run_json("plan", folder, "y ~ state", "--levels", f"state={levels}", "-m", 5_000, "-J", 2)
        return next(each for each in plan["choices"] if each["J"] == 2)

    few, many = planned(3), planned(3_000)
    assert many["core_seconds"] == few["core_seconds"]
    assert many["seconds"] > many["fit_seconds"] > 10 * few["seconds"]


def test_moments_that_would_not_fit_are_not_offered(folder):
    levels = "--levels", "state=5000", "--levels", "educ=5000"
    plan = run_json("plan", folder, "y ~ state + C(educ)", *levels, "-m", 11_000, "-J", 1)
    assert "moments" not in [each["method"] for each in plan["choices"]]
