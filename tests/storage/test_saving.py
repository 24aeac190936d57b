"""Saving and loading: the same fits, a file for other programs, and plain errors for bad files."""

import dataclasses
import hashlib
import json
import os

import duckdb
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import daskketch as dsk
from daskketch.reductions.methods import METHODS
from daskketch.storage.file import is_saved_sketch
from tests.support.months import FORMULA, assert_same, month, write_months


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_months(tmp_path_factory.mktemp("months"))


@pytest.fixture
def saved(folder, tmp_path):
    dsk.sketch(folder, FORMULA, m=20, seed=1).save(tmp_path / "sketch.parquet")
    return tmp_path / "sketch.parquet"


def reloaded(sketch, folder):
    sketch.save(folder / "sketch.parquet")
    return dsk.load(folder / "sketch.parquet")


def assert_fields_equal(got, wanted):
    """Goes through every field, so that one which is added later and not saved is noticed."""
    if dataclasses.is_dataclass(wanted):
        for field in dataclasses.fields(wanted):
            if field.compare and field.name != "text":  # the text columns belong to the source at hand
                assert_fields_equal(getattr(got, field.name), getattr(wanted, field.name))
    elif isinstance(wanted, tuple) and wanted and dataclasses.is_dataclass(wanted[0]):
        for one, other in zip(got, wanted, strict=True):
            assert_fields_equal(one, other)
    elif isinstance(wanted, np.ndarray):
        assert_allclose(got, wanted, rtol=1e-15)
    else:
        assert got == wanted


def describe(path):
    return json.loads(pq.read_metadata(path).metadata[b"daskketch"])


def rewritten(path, edit):
    """Change the description as a forger would, who knows how to mend the checksum."""
    table, description = pq.read_table(path), describe(path)
    edit(description)
    text = json.dumps(description)
    footer = {"daskketch": text, "daskketch.sha256": hashlib.sha256(text.encode()).hexdigest()}
    pq.write_table(table.replace_schema_metadata(footer), path)
    return path


@pytest.mark.filterwarnings("ignore::daskketch.SketchWarning")
@pytest.mark.parametrize(
    "options",
    [
        *({"method": method, "weights": "w"} for method in METHODS),
        {"pooling": "independent"},
        {"weights": "w", "weight_kind": "frequency"},
        {"cluster": "firm", "filters": [("month", "not in", {2, 3})]},
        {"fraction": 0.9},
        {"fraction": 0.9, "method": "exact"},
    ],
    ids=lambda options: "-".join(map(str, options.values())),
)
def test_a_loaded_sketch_is_the_one_that_was_saved(folder, tmp_path, options):
    sketch = dsk.sketch(folder, FORMULA, m=400, J=2, seed=1, **options)
    loaded = reloaded(sketch, tmp_path)
    assert_fields_equal(loaded._record, sketch._record)
    cov = "classical" if sketch.method == "exact" and "fraction" not in options else None
    pd.testing.assert_frame_equal(loaded.ols(cov=cov).tidy(), sketch.ols(cov=cov).tidy(), rtol=1e-9)


def test_transforms_keep_their_state(folder, tmp_path):
    sketch = dsk.sketch(folder, "y ~ bs(x, df=4) + poly(w, 2) + scale(month)", m=500, seed=1)
    assert_allclose(reloaded(sketch, tmp_path).ols().predict(month(5)), sketch.ols().predict(month(5)))


def test_odd_names_and_levels_survive(tmp_path):
    data = month(1).rename(columns={"x": "_sketch", "w": "_cell_5"}).dropna()
    data["flag"], data["edge"] = data["firm"] > 200, np.where(data["firm"] % 2, np.inf, 0.5)
    data["kind"] = pd.Categorical(data["kind"].map({"b": '"$', "c": "ü\n", "d": ""}), ["ü\n", "", '"$'], True)
    sketch = dsk.sketch(data, "y + _sketch + _cell_5 + kind + C(flag) + C(edge, contr.sum)", m=50, J=3)
    loaded = reloaded(sketch, tmp_path)
    assert_same(loaded, sketch)
    assert_fields_equal(loaded._record, sketch._record)


def test_other_programs_can_regress_on_the_file(folder, tmp_path):
    sketch, path = dsk.sketch(folder, FORMULA, m=300, J=3, seed=1), tmp_path / "sketch.parquet"
    sketch.save(path)
    for table in (pd.read_parquet(path), duckdb.execute("from read_parquet(?)", [str(path)]).df()):
        assert [name for name in table if not name.startswith("_")] == sketch.columns
        for number, rows in table.groupby("_sketch"):
            assert_allclose(rows[sketch.columns], sketch.matrices[number])
        fit = sketch.ols(combine="stack")
        assert_allclose(sm.OLS(table["y"], table[fit.params.index]).fit().params, fit.params, rtol=1e-9)


def test_no_damage_goes_unnoticed(saved):
    intact, wanted, refused = saved.read_bytes(), dsk.load(saved), 0
    for at in range(0, len(intact), 7):
        saved.write_bytes(intact[:at] + bytes([intact[at] ^ 1 << at % 8]) + intact[at + 1 :])
        try:
            assert_fields_equal(dsk.load(saved)._record, wanted._record)  # statistics, say, are not used
        except dsk.SketchError:
            refused += 1
    assert refused > len(intact) / 7 / 2
    for length in (0, 3, 100, len(intact) - 1):
        saved.write_bytes(intact[:length])
        with pytest.raises(dsk.SketchError, match=r"damaged|not a saved sketch"):
            dsk.load(saved)


def test_other_files_are_named_for_what_they_are(folder, saved, tmp_path):
    (tmp_path / "notes.csv").write_text("a,b\n1,2\n")
    others = {
        folder / "01.parquet": "not a saved sketch",
        tmp_path / "notes.csv": "not a saved sketch",
        tmp_path / "absent.parquet": "no file",
        folder: "no file",
    }
    assert is_saved_sketch(saved)
    for path, message in others.items():
        assert not is_saved_sketch(path)
        with pytest.raises(dsk.SketchError, match=message):
            dsk.load(path)
    with pytest.raises(dsk.SketchError, match=r"version 3 of the format.*Upgrade"):
        dsk.load(rewritten(saved, lambda description: description.update(version=3)))


def test_a_sketch_is_never_taken_for_data_or_put_in_their_place(tmp_path):
    folder = write_months(tmp_path, [1, 2])
    sketch = dsk.sketch(folder, "y ~ x", m=20)
    with pytest.raises(dsk.SketchError, match="one of the files that were sketched"):
        sketch.save(folder / "01.parquet")
    sketch.save(folder / "sketch.parquet")
    with pytest.raises(dsk.SketchError, match="is a saved sketch"):
        dsk.update(sketch, folder)


def test_a_failed_save_leaves_the_old_file(folder, saved, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(dsk.SketchError, match="No space left"):
        dsk.sketch(folder, FORMULA, m=30).save(saved)
    assert saved.read_bytes() == before
    assert os.listdir(saved.parent) == [saved.name]


def test_any_fsspec_filesystem_will_do(saved):
    dsk.load(saved).save("memory://sketches/new/one.parquet")
    assert_same(dsk.load("memory://sketches/new/one.parquet"), dsk.load(saved))


@pytest.mark.parametrize(
    "planted",
    [
        {"code": "x + len(open({path!r}, 'w').name)"},
        {"code": "x + np.save({path!r}, x)"},
        {"coding": "open({path!r}, 'w')"},
        {"coding": "open({path!r}, 'w')", "columns": ["kind", "open"]},
        {"coding": "#`\nopen({path!r}, 'w') #`\n"},
    ],
)
def test_code_in_a_file_is_not_run(tmp_path, planted):
    folder, path, proof = (
        write_months(tmp_path / "data", [1]),
        tmp_path / "sketch.parquet",
        tmp_path / "proof.npy",
    )
    dsk.sketch(folder, "y ~ I(x + 1) + C(kind)", m=100).save(path)
    fields = {
        name: value.format(path=str(proof)) if isinstance(value, str) else value
        for name, value in planted.items()
    }

    def plant(description):
        description["formula"]["exogenous"][1 if "code" in planted else 2]["factors"][0].update(fields)
        for cell in description["cells"] if "code" in planted else ():
            cell["numbers"] = [
                [fields["code"] if code == "x + 1" else code, None] for code, _ in cell["numbers"]
            ]

    loaded = dsk.load(rewritten(path, plant))
    write_months(folder, [2])
    for use in (
        repr,
        lambda sketch: sketch.ols().predict(month(1)),
        lambda sketch: dsk.update(sketch, folder),
    ):
        try:
            use(loaded)
        except dsk.SketchError as error:
            refusal = str(error)
            assert "is not run from a file" in refusal or "lack the column" in refusal
    assert not proof.exists()
