import shutil

import pytest

from tests.support.commands import refusal, run, run_json

SIZE = ("-m", 500, "-J", 2, "--seed", 3)


@pytest.fixture
def saved(folder, tmp_path):
    path = tmp_path / "wages.sketch.parquet"
    assert "12,000" in run("sketch", folder, "y + x + educ + z + state", "-o", path, *SIZE).stdout
    return path


@pytest.mark.parametrize(("command", "formula"), [("ols", "y ~ x + state"), ("iv", "y ~ x + [educ ~ z]")])
def test_a_saved_sketch_stands_for_its_data(folder, saved, command, formula):
    found = run_json(command, formula, saved, "--combine", "stack")
    direct = run_json(command, formula, folder, *SIZE, "--combine", "stack")
    assert found["nobs"] == 12_000
    assert found["params"] == pytest.approx(direct["params"], rel=1e-9)
    assert found["bse"] == pytest.approx(direct["bse"], rel=1e-9)


def test_info_describes_it(saved):
    found = run_json("info", saved)
    assert [found[key] for key in ("nobs", "m", "J", "seed")] == [12_000, 500, 2, 3]
    assert "state[T.NJ]" in found["columns"]
    assert found["data"][0]["files"] == 2
    assert list(saved.parent.iterdir()) == [saved]


def test_update_equals_sketching_all(folder, tmp_path):
    growing, path = tmp_path / "data", tmp_path / "s.parquet"
    growing.mkdir()
    for name, nobs in (("a.parquet", 6000), ("b.parquet", 12_000)):
        shutil.copy(folder / name, growing)
        assert run_json("sketch", growing, "y + x", "-o", path, "--update", *SIZE)["nobs"] == nobs
    assert run_json("sketch", growing, "-o", path, "--update")["nobs"] == 12_000
    whole = run_json("ols", "y ~ x", growing, *SIZE)
    assert run_json("ols", "y ~ x", path)["params"] == pytest.approx(whole["params"], rel=1e-9)


def test_merge_joins_rows_once(folder, tmp_path):
    a, b, both = (tmp_path / f"{name}.parquet" for name in ("a", "b", "both"))
    for path in (a, b):
        run_json("sketch", folder / path.name, "y + x", "-o", path, "--method", "exact")
    assert run_json("merge", a, b, "-o", both)["nobs"] == 12_000
    whole = run_json("ols", "y ~ x", folder, "--method", "exact")
    assert run_json("ols", "y ~ x", both)["params"] == pytest.approx(whole["params"], rel=1e-9)
    assert "twice" in refusal("merge", a, both, "-o", tmp_path / "wrong.parquet")
    assert "merge" in refusal("ols", "y ~ x", a, b)


def test_a_sketch_is_never_read_as_rows(folder, saved):
    assert "sketch" in refusal("ols", "y ~ x", folder / "a.parquet", saved).replace(str(saved), "")
    assert "sketch" in refusal("sketch", saved, "y + x", "-o", saved.with_name("again.parquet")).replace(
        str(saved), ""
    )


def test_mistakes(folder, saved, tmp_path):
    assert "--filter applies when data are read" in refusal("ols", "y ~ x", saved, "--filter", "x > 0")
    assert "'year'" in refusal("ols", "y ~ year", saved)
    assert "sketch" in refusal("info", folder / "a.parquet")
    assert "looks like DATA" in refusal("sketch", *folder.iterdir(), "-o", saved)
    nowhere = tmp_path / "no-data"
    assert "not a sketch" in refusal("sketch", nowhere, "y", "-o", folder / "a.parquet")
    assert "is a folder" in refusal("sketch", nowhere, "y", "-o", tmp_path)
    assert "Cannot write" in refusal("sketch", nowhere, "y", "-o", saved / "below.parquet")
    assert "no sketch at" in refusal("sketch", folder, "-o", tmp_path / "absent.parquet", "--update")
