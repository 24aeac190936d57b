"""What `save` and the command line's output files may replace."""

import os
import stat
import zipfile

import fsspec
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import daskketch as dsk
from daskketch import SketchError
from daskketch.cli import main
from tests.support.s3 import s3_server

TABLE = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 2)), columns=["y", "x"])


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data").mkdir()
    TABLE.to_csv("data/d.csv", index=False)
    os.symlink("data", "folder")
    os.symlink("data/d.csv", "soft.csv")
    os.link("data/d.csv", "hard.csv")
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.write("data/d.csv", "in/d.csv")
    return tmp_path


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("source", "target"),
    [
        ("data", "soft.csv"),
        ("data", "hard.csv"),
        ("data", "folder/d.csv"),
        ("data", "file://{}/data/../data/d.csv"),
        ("data", "simplecache::file://{}/data/d.csv"),
        ("data", "dir://d.csv::file://{}/data"),
        ("soft.csv", "data/d.csv"),
        ("folder/*.csv", "./data/d.csv"),
        ("simplecache::file://{}/data/d.csv", "soft.csv"),
        ("zip://in/d.csv::a.zip", "a.zip"),
        ("zip://in::file://{}/a.zip", "a.zip"),
        ("zip://in/d.csv::a.zip", "zip://in/d.csv::a.zip"),
    ],
)
def test_an_input_is_never_replaced(data, source, target):
    dsk.sketch(source.format(data), m=50).save("s.parquet")
    before = contents(data)
    with pytest.raises(SketchError, match="files that were sketched"):
        dsk.load("s.parquet").save(target.format(data))
    assert contents(data) == before


def test_an_archive_is_not_opened_for_writing(data):
    before = contents(data)
    with pytest.raises(SketchError, match="Cannot write"):
        dsk.sketch("zip://in/d.csv::a.zip", m=50).save("zip://s.parquet::a.zip", {"mode": "w"})
    assert contents(data) == before


def test_an_input_in_a_store_is_never_replaced(data):
    with s3_server(data) as options:
        made = dsk.sketch("s3://data/d.csv", m=50, storage_options=options)
        for target in ("s3a://data/d.csv/", "S3://data//d.csv", "data/d.csv"):
            with pytest.raises(SketchError, match="files that were sketched"):
                made.save(target, options if "://" in target else None)
        for _ in range(2):
            made.save("s3://data/s.parquet", options)


def test_a_copy_and_an_older_sketch_may_be_replaced(data):
    made = dsk.sketch("data", m=50)
    fsspec.filesystem("file").copy("data/d.csv", "d.csv")
    for _ in range(2):
        made.save("d.csv")
    assert dsk.load("d.csv").nobs == 300


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o444, 0o666])
def test_permissions_are_kept_also_through_a_link(tmp_path, mode):
    made, path = dsk.sketch(TABLE, m=50), tmp_path / "s.parquet"
    path.touch()
    usual = path.stat().st_mode
    path.chmod(mode)
    os.utime(path, (0, 0))
    (tmp_path / "link").symlink_to(path)
    made.save(tmp_path / "link")
    made.save(tmp_path / "new.parquet")
    assert stat.S_IMODE(path.stat().st_mode) == mode
    assert path.stat().st_mtime > 0
    assert (tmp_path / "new.parquet").stat().st_mode == usual


def test_a_pipe_is_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(SketchError, match="pipe or a device"):
        dsk.sketch(TABLE, m=50).save(tmp_path / "pipe")


@pytest.mark.parametrize(
    ("source", "target"),
    [
        ("data", "hard.csv"),
        ("fol*/*.csv", "soft.csv"),
        ("file://{}/soft.csv", "data/d.csv"),
        ("zip://in/d.csv::a.zip", "a.zip"),
    ],
)
def test_a_command_never_writes_over_its_data(data, source, target):
    before = contents(data)
    result = CliRunner().invoke(main, ["ols", "y ~ x", source.format(data), "--tidy", target])
    assert "would overwrite the data" in result.output
    assert contents(data) == before


def test_a_command_hides_the_secrets_of_an_output_that_it_refuses(data):
    result = CliRunner().invoke(
        main, ["ols", "y ~ x", "data", "--tidy", "s3://key:7/top secret@bucket/t.csv"]
    )
    assert "cannot write s3://bucket/t.csv" in result.output
