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
