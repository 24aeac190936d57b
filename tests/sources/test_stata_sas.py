"""Stata and SAS files, written by ReadStat and by Stata itself."""

import datetime as dt
import struct
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import statsmodels

import daskketch as dsk
from daskketch.sources import open_source
from daskketch.sources.base import Kind, Request
from tests.support.lakes import FORMULA, assert_fits, assert_same_fit, batch
from tests.support.reading import rows_of
from tests.support.s3 import s3_server

WRITERS = {"dta": pyreadstat.write_dta, "sas7bdat": pyreadstat.write_sas7bdat, "xpt": pyreadstat.write_xport}


@pytest.fixture(params=WRITERS)
def suffix(request):
    return request.param


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr("daskketch.sources.stata_sas._CHUNK_VALUES", 700)


def save(path, rows, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    WRITERS[path.suffix[1:]](rows.to_pandas() if isinstance(rows, pa.Table) else rows, path, **options)
    return path


def test_on_disk_on_s3_and_on_workers(tmp_path, suffix, cluster_client):
    for number in range(2):
        path = save(tmp_path / "bucket" / f"wave={number}" / f"rows.{suffix}", batch(number))
    assert_fits(path, batch(1))
    rows = pa.concat_tables([batch(0), batch(1)])
    with s3_server(tmp_path) as options:
        assert_fits("s3://bucket", rows, storage_options=options, client=cluster_client)
    assert_fits(tmp_path, batch(0).slice(100), filters=[("wave", "==", 0), ("id", ">=", 100)])
    assert len(set(rows_of(open_source(tmp_path))["at"])) == 1200


def test_update(tmp_path, suffix):
    sketch = dsk.sketch(save(tmp_path / f"0.{suffix}", batch(0)).parent, FORMULA, method="exact")
    save(tmp_path / f"1.{suffix}", batch(1))
    fit = dsk.update(sketch, tmp_path).ols(FORMULA, cov="classical")
    assert_same_fit(fit, pa.concat_tables([batch(0), batch(1)]))


def test_dates_zeros_and_empty_text(tmp_path, suffix):
    day, time = dt.date(1955, 3, 4), dt.datetime(2024, 5, 6, 7, 8, 9)
    frame = pd.DataFrame({"x": [0.0, None], "day": [day, None], "time": [time, None], "text": ["a", ""]})
    source = open_source(save(tmp_path / f"rows.{suffix}", frame))
    assert list(source.schema.values()) == [Kind.NUMBER, Kind.TIME, Kind.TIME, Kind.LEVELS]
    rows = rows_of(source)
    assert [rows[name][1] for name in frame] == [None] * 4
    assert (rows["x"][0], pd.Timestamp(rows["day"][0]), rows["time"][0]) == (0, pd.Timestamp(day), time)


@pytest.mark.parametrize(("suffix", "codes"), [("dta", ["a", "z"]), ("sas7bdat", ["A", "Z"])])
def test_extended_missing_values_are_missing(tmp_path, suffix, codes):
    frame = pd.DataFrame({"x": [1.5, *codes, 2.0]})
    path = save(tmp_path / f"rows.{suffix}", frame, missing_user_values={"x": codes})
    assert rows_of(open_source(path))["x"] == [1.5, None, None, 2.0]


def test_labelled_values_keep_their_codes_in_chunks_with_and_without_missing_ones(tmp_path):
    frame = batch(0).to_pandas().assign(grade=lambda rows: rows.id % 3 + 1)
    frame["grade"] = frame.grade.astype("Int8").mask(frame.id == 400)
    path = tmp_path / "rows.dta"
    frame.to_stata(path, write_index=False, value_labels={"grade": {1: "low", 2: "middle", 3: "high"}})
    rows = pa.table(frame.dropna().astype({"grade": int}))
    assert_fits(path, rows, "y ~ grade")
    assert_fits(path, rows, "y ~ C(grade)")


def test_long_text_and_other_encodings(tmp_path):
    frame = pd.DataFrame({"text": [f"Zürich {n % 7}" for n in range(200)]})
    frame.to_stata(tmp_path / "long.dta", version=118, convert_strl=["text"], write_index=False)
    frame.to_stata(tmp_path / "old.dta", version=114, write_index=False)
    for path in (*tmp_path.iterdir(), save(tmp_path / "packed.sas7bdat", frame, row_compress=True)):
        assert rows_of(open_source(path))["text"] == frame.text.tolist()


def test_a_file_that_stata_wrote():
    path = Path(statsmodels.__file__).parent / "datasets" / "macrodata" / "macrodata.dta"
    assert_fits(path, pa.table(pyreadstat.read_dta(path)[0]), "realcons ~ realdpi + unemp")


def test_rows_that_sas_deleted_in_place_are_refused(tmp_path):
    path = save(tmp_path / "rows.sas7bdat", batch(0))
    data = bytearray(path.read_bytes())
    # The subheader of row sizes holds the count of all rows, and after it that of the deleted ones.
    at = data.index(struct.pack("<Q", 600), data.index(b"\xf7\xf7\xf7\xf7"))
    data[at + 8 : at + 16] = struct.pack("<Q", 2)
    path.write_bytes(data)
    with pytest.raises(dsk.SketchError, match="deleted in place"):
        dsk.sketch(path)


def test_damaged_and_mismatched_files(tmp_path, suffix):
    path = save(tmp_path / f"a.{suffix}", batch(0))
    other = save(tmp_path / f"b.{suffix}", batch(1).drop_columns("x"))
    with pytest.raises(dsk.SketchError, match=f"b.{suffix} has no column 'x'"):
        dsk.sketch(tmp_path, FORMULA)
    save(other, batch(1).set_column(2, "x", batch(1)["state"]))
    with pytest.raises(dsk.SketchError, match="'x' holds text"):
        dsk.sketch(tmp_path, FORMULA)
    for content in (path.read_bytes()[:-4321], b"y,x\n1,2\n"):
        path.write_bytes(content)
        with pytest.raises(dsk.SketchError, match="truncated, corrupt"):
            dsk.sketch(path)


def test_a_failed_read_is_never_taken_for_the_end(tmp_path, suffix, monkeypatch):
    path = save(tmp_path / "bucket" / f"rows.{suffix}", batch(0, 5000))
    monkeypatch.setattr("daskketch.sources.stores.storage._READ_AHEAD", 1024)
    with s3_server(tmp_path) as options:
        source, request = open_source(f"s3://bucket/{path.name}", storage_options=options), Request(("x",))
        pieces = source.reader(request).read(source.parts(request))
        next(pieces)
        path.unlink()
        with pytest.raises(dsk.SketchError, match=r"replaced or removed|Unable to read"):
            list(pieces)


@pytest.mark.parametrize("suffix", ["dta", "sas7bdat"])
def test_memory_stays_flat(tmp_path, suffix, monkeypatch):
    monkeypatch.setattr("daskketch.sources.stata_sas._CHUNK_VALUES", 10_000)
    path = save(tmp_path / f"rows.{suffix}", pd.DataFrame(np.ones((100_000, 5)), columns=list("abcde")))
    source, request = open_source(path), Request(tuple("abcde"))
    tracemalloc.start()
    nrows = sum(piece.nrows for piece in source.reader(request).read(source.parts(request)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert nrows == 100_000
    assert peak < path.stat().st_size / 4


def test_beside_other_formats(tmp_path):
    path = save(tmp_path / "rows.dta", batch(0))
    batch(1).to_pandas().to_parquet(tmp_path / "rows.parquet")
    with pytest.warns(dsk.SketchWarning, match=r"Skipped .*rows\.dta"):
        assert_fits(tmp_path, batch(1))
    with pytest.raises(dsk.SketchError, match="another format"):
        dsk.sketch([path, tmp_path / "rows.parquet"])


def test_a_missing_extra_gives_the_command(tmp_path, monkeypatch):
    path = save(tmp_path / "rows.sas7bdat", batch(0))
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(dsk.SketchError, match=r'pip install "\.\[sas\]"'):
        dsk.sketch(path)
