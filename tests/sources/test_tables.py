"""What holds alike for Delta and Iceberg tables. The truth is each library's own reader."""

import datetime as dt
import json
import sys
import time
import uuid
from decimal import Decimal
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

import daskketch as dsk
from daskketch.sources import open_source
from tests.support.commands import refusal, run_json
from tests.support.lakes import FORMULA, Delta, Iceberg, assert_fits, assert_same_fit, batch
from tests.support.reading import rows_of
from tests.support.s3 import SECRET, s3_server

MAPPED = {"configuration": {"delta.columnMapping.mode": "name"}}


@pytest.fixture(params=[partial(Delta, **MAPPED), Iceberg], ids=["delta", "iceberg"])
def kind(request):
    return request.param


@pytest.fixture
def lake(kind, tmp_path):
    made = kind(tmp_path)
    made.append(batch(0))
    made.append(batch(1))
    return made


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("buckets")
    with s3_server(folder, etags=True) as options:
        yield folder, options


@pytest.fixture
def remote(kind, server):
    bucket = server[0] / uuid.uuid4().hex
    bucket.mkdir()
    made = kind(bucket, server[1])
    made.append(batch(0))
    made.append(batch(1))
    return made


def classical(sketch):
    return sketch.ols(FORMULA, cov="classical")


def follow_a_history(lake, **options):
    versions = [lake.version]
    for change in (partial(lake.delete, "x > 0.5"), partial(lake.append, batch(2)), lake.compact):
        change()
        versions.append(lake.version)
        assert_fits(lake.url, lake.rows(), **options)
    lake.rename("x", "price")
    for data in (lake.url, lake.opened()):
        assert_fits(data, lake.rows(), "y ~ price + C(state)", **options)
        for version in versions[:2]:
            assert_fits(data, lake.rows(version), version=version, **options)
    assert len(lake.rows(versions[0])) == 1200 > len(lake.rows(versions[1]))


@pytest.mark.parametrize("make", [Delta, Iceberg])
def test_appends_deletes_and_compaction(make, tmp_path):
    lake = make(tmp_path / "a folder")
    for change in (
        *(partial(lake.append, batch(n)) for n in range(3)),
        lake.compact,
        partial(lake.delete, "x > 1"),
    ):
        change()
        assert_fits(lake.url + "/", lake.rows())
    assert_fits(lake.folder, lake.rows())
    assert_fits(f"file://{lake.folder}", lake.rows())


def test_a_history_on_disk(lake):
    follow_a_history(lake)


def test_a_history_on_s3_and_worker_processes(remote, server, cluster_client):
    follow_a_history(remote, storage_options=server[1], client=cluster_client)


def test_deleted_rows_never_count(kind, tmp_path, cluster_client):
    lake = kind(tmp_path, partitioned=False)
    lake.append(batch(0))
    lake.append(batch(1).set_column(2, "x", pa.array([np.inf, *range(599)])))
    lake.delete_positions([0, 7, 8, 300])
    assert len(lake.rows()) == 1196
    fit = assert_fits(lake.url, lake.rows())
    assert_fits(lake.url, lake.rows(), client=cluster_client)
    assert_fits(lake.url, lake.rows().filter(pc.field("id") > 605), filters=[("id", ">", 605)])
    assert len(fit.predict(lake.url)) == dsk.sketch(lake.url, FORMULA, m=100).nobs == 1196
    assert run_json("plan", lake.url, FORMULA)["nobs"] == 1196


def test_positions_run_through_row_groups_and_streamed_batches(tmp_path, monkeypatch):
    lake = Iceberg(tmp_path, partitioned=False, **{"write.parquet.row-group-limit": "1501"})
    lake.append(batch(0, 6000))
    lake.delete_positions([3, 1500, *range(1501, 3002), 3003, 4100, 5998])
    lake.rename("id", "number")
    expected = lake.rows()["number"].to_pylist()
    assert rows_of(open_source(lake.url))["number"] == expected
    monkeypatch.setattr("daskketch.sources.parquet.pieces.LAZY_ROWS", 100)
    monkeypatch.setattr("daskketch.sources.parquet.pieces._BATCH_ROWS", (333, 333))
    assert rows_of(open_source(lake.url))["number"] == expected


def test_a_fraction_of_the_row_groups(tmp_path):
    lake = Iceberg(tmp_path, **{"write.parquet.row-group-limit": "50"})
    lake.append(batch(0, 6000))
    lake.delete_positions(list(range(25, 100)))
    with pytest.warns(dsk.SketchWarning, match="Every row group was read"):
        whole = dsk.ols(FORMULA, lake.url, method="exact", fraction=1, seed=1)
    np.testing.assert_allclose(whole.params, assert_fits(lake.url, lake.rows()).params)
    half = dsk.ols(FORMULA, lake.url, method="exact", fraction=0.5, seed=1)
    assert half.to_dict()["reading"]["total_rows"] == 5925
    assert 2700 < half.nobs < 3200


def test_as_of(lake):
    then = lake.rows()
    time.sleep(0.02)
    moment = dt.datetime.now(dt.UTC)
    time.sleep(0.02)
    lake.append(batch(2))
    eastern = moment.astimezone(dt.timezone(dt.timedelta(hours=-5)))
    for as_of in (moment, moment.replace(tzinfo=None), eastern.isoformat()):
        assert_fits(lake.url, then, as_of=as_of)
    opened = lake.opened()
    assert_fits(opened, then, as_of=moment)
    assert_fits(opened, lake.rows())
    assert_fits(lake.url, lake.rows(), as_of="2200-01-01")
    assert run_json("ols", FORMULA, lake.url, "--method", "exact", "--as-of", eastern)["nobs"] == 1200


def test_as_of_on_s3(remote, server):
    assert_fits(remote.url, remote.rows(), as_of="2200-01-01", storage_options=server[1])
    with pytest.raises(dsk.SketchError, match="as old as 2001"):
        dsk.sketch(remote.url, as_of="2001-01-01", storage_options=server[1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"version": 77}, r"version 77|id 77"),
        ({"version": -1}, "whole number"),
        ({"as_of": dt.date(2001, 1, 1)}, "as old as 2001"),
        ({"as_of": "03/04/2024"}, "a date or a time"),
        ({"as_of": 20240304}, "a date or a time"),
        ({"as_of": "2024-03-04", "version": 1}, "not both"),
        ({"csv": {"skip": 1}}, "Leave csv= out"),
        ({"filters": [("id", ">", 5000)]}, "rules out every file"),
        ({"filters": [("stat", "==", "CA")]}, "Did you mean 'state'"),
    ],
)
def test_bad_options(lake, options, message):
    with pytest.raises(dsk.SketchError, match=message):
        dsk.sketch(lake.url, FORMULA, **options)


def test_only_tables_have_versions(tmp_path):
    pq.write_table(batch(0), tmp_path / "plain.parquet")
    for data in (batch(0), tmp_path):
        with pytest.raises(dsk.SketchError, match="these data are neither"):
            dsk.sketch(data, version=0)


@pytest.mark.parametrize(
    ("filters", "files"),
    [
        ([("state", "==", "N Y")], 2),
        (pc.field("state") == "T/X", 2),
        ([("id", ">=", 600)], 3),
        ([[("id", "<", 300), ("state", "!=", "CA")], [("id", ">", 900), ("state", "in", ["CA"])]], 3),
    ],
)
def test_filters_prune_files(lake, filters, files):
    kept = {file.url for file in open_source(lake.url, filters=filters).inputs}
    rows = lake.rows().cast(batch(0).schema)
    assert len(kept) == files
    for path in lake.folder.rglob("*.parquet"):
        if str(path) not in kept:
            path.unlink()
    expression = filters if isinstance(filters, pc.Expression) else pq.filters_to_expression(filters)
    assert_fits(lake.url, rows.filter(expression), "y ~ x", filters=filters)


def test_statistics_that_were_cut_short_lose_no_row(kind, tmp_path):
    values = {
        "time": dt.datetime(2024, 1, 2, 3, 4, 5, 678999),
        "text": "a" * 90 + "z",
        "single": np.float32(0.1),
        "money": Decimal("12345678901234567.89"),
        "cents": Decimal("0.07"),
        "day": dt.date(1969, 3, 4),
        "flag": True,
        "long": 2**62 + 1,
    }
    lake = kind(tmp_path, partitioned=False)
    lake.append(pa.table({name: [value, None] for name, value in values.items()}))
    for name, value in values.items():
        for sign in ("==", ">=", "<="):
            assert rows_of(open_source(lake.url, filters=[(name, sign, value)]))[name] == [value]
        assert rows_of(open_source(lake.url, filters=[(name, "in", [None])]))[name] == [None]


def test_swapped_names_and_a_name_that_was_added_again(lake):
    for old, new in [("x", "other"), ("id", "x"), ("other", "id"), ("state", "region")]:
        lake.rename(old, new)
    assert_fits(lake.url, lake.rows(), "y ~ x + id + C(region)")
    assert dsk.sketch(lake.url, "y", method="exact", filters=[("x", ">=", 600)]).nobs == 600
    lake.replace_column("x")
    assert lake.rows()["x"].null_count == 1200
    assert rows_of(open_source(lake.url))["x"] == [None] * 1200


def test_the_saved_sketch_records_the_snapshot(lake, tmp_path):
    path = tmp_path / "saved.parquet"
    assert run_json("sketch", lake.url, FORMULA, "-o", path, "-m", 100)["data"][0]["version"] == lake.version
    assert f" {lake.version}\n" in classical(dsk.load(path)).summary().as_text() + "\n"
    # The first release would update it as if it covered plain files, so it must not open it.
    assert json.loads(pq.read_metadata(path).metadata[b"daskketch"])["version"] == 2
    assert "--as-of applies when data are read" in refusal("ols", FORMULA, path, "--as-of", "2024-01-01")


def test_update_reads_only_what_was_appended(lake, tmp_path):
    lake.delete_positions([1, 2])
    dsk.sketch(lake.url, FORMULA, m=200, seed=3).save(tmp_path / "saved.parquet")
    saved, exact = dsk.load(tmp_path / "saved.parquet"), dsk.sketch(lake.url, FORMULA, method="exact")
    assert dsk.update(saved, lake.url) is saved
    old, first = list(lake.folder.rglob("*.parquet")), lake.version
    if isinstance(lake, Delta):
        lake.commit(*({"add": add} for add in appended_elsewhere(lake, tmp_path)))
    else:
        lake.append(batch(2))
    fresh, rows = dsk.sketch(lake.url, FORMULA, m=200, seed=3), lake.rows()
    for path in old:
        path.write_bytes(bytes(path.stat().st_size))
    assert dsk.update(saved, lake.url, version=first) is saved
    updated = dsk.update(saved, lake.opened())
    assert updated.nobs == 1798
    np.testing.assert_allclose(classical(updated).params, classical(fresh).params, rtol=1e-10)
    assert_same_fit(classical(dsk.update(dsk.update(exact, lake.url), lake.url)), rows)


def appended_elsewhere(lake, tmp_path):
    """A file outside the table's folder, as in a shallow clone."""
    schema = json.loads(lake.latest("metaData")[0]["schemaString"])
    names = [each["metadata"]["delta.columnMapping.physicalName"] for each in schema["fields"]]
    path = tmp_path / "else where.parquet"
    pq.write_table(batch(2).rename_columns(names).select([0, 1, 2]), path)
    add = {"path": path.as_uri(), "size": path.stat().st_size, "partitionValues": {names[3]: "CA"}}
    return [add | {"modificationTime": 0, "dataChange": True}]


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda lake: lake.delete("x > 1"), "deleted or rewritten"),
        (lambda lake: lake.compact(), "deleted or rewritten"),
        (lambda lake: lake.delete_positions([5]), "deleted or restored"),
        (lambda lake: lake.rename("x", "z"), "'x' was renamed, dropped or replaced"),
        (lambda lake: lake.replace_column("x"), "'x' was renamed, dropped or replaced"),
    ],
)
def test_update_refuses_with_the_reason(lake, change, reason):
    sketch = dsk.sketch(lake.url, FORMULA, m=100)
    change(lake)
    with pytest.raises(dsk.SketchError, match=reason):
        dsk.update(sketch, lake.url)


def test_update_keeps_tables_and_plain_files_apart(lake, kind, tmp_path):
    other, plain = kind(tmp_path / "other"), tmp_path / "plain.parquet"
    other.append(batch(2))
    pq.write_table(batch(3), plain)
    for first, second in [(lake.url, other.url), (lake.url, plain), (plain, lake.url)]:
        with pytest.raises(dsk.SketchError, match="cannot tell which rows are new"):
            dsk.update(dsk.sketch(first, FORMULA, m=100), second)


def test_two_snapshots_of_a_table_do_not_merge(lake):
    sketched = partial(dsk.sketch, lake.url, FORMULA, method="exact")
    first, west = sketched(), sketched(filters=[("state", "==", "CA")])
    assert dsk.merge([west, sketched(filters=[("state", "!=", "CA")])]).nobs == 1200
    lake.append(batch(2))
    lake.compact()
    with pytest.raises(dsk.SketchError, match="count twice"):
        dsk.merge([first, sketched()])
    with pytest.warns(dsk.SketchWarning, match="filters of both"):
        dsk.merge([west, sketched(filters=[("id", ">", 5)])])


def test_refine_holds_to_the_snapshot(lake, tmp_path):
    lake.rename("x", "price")
    formula, rows = "y ~ price + C(state)", lake.rows()
    dsk.sketch(lake.url, formula, m=200, seed=1).save(tmp_path / "saved.parquet")
    lake.delete("id < 100")
    lake.rename("price", "cost")
    fit = dsk.load(tmp_path / "saved.parquet").ols(formula, cov="classical")
    for data in (lake.url, lake.opened()):
        assert_same_fit(dsk.refine(fit, data, tol=1e-6), rows, formula)


def test_a_checkpoint_holds_to_the_snapshot(remote, server, tmp_path):
    options, rows = {"storage_options": server[1], "checkpoint": tmp_path / "kept"}, remote.rows()
    assert_fits(remote.url, rows, **options)
    remote.append(batch(2))
    for path in (tmp_path / "kept").rglob("all.npz"):
        path.unlink()
    with pytest.warns(dsk.SketchWarning, match="although the table has changed"):
        assert_fits(remote.url, rows, **options)
    with pytest.raises(dsk.SketchError, match="the table's snapshot"):
        assert_fits(remote.url, rows, version=remote.version, **options)


def test_no_secret_is_shown_or_saved(remote, server, tmp_path):
    options = server[1]
    url = remote.url.replace("://", f"://{options['key']}:{SECRET}@")
    public = {name: options[name] for name in ("endpoint_url", "client_kwargs")}
    sketch = dsk.sketch(url, FORMULA, m=100, storage_options=public)
    sketch.save(tmp_path / "saved.parquet")
    assert SECRET.encode() not in (tmp_path / "saved.parquet").read_bytes()
    assert SECRET not in sketch.summary().as_text()
    for path in [*remote.folder.rglob("*.json")]:
        path.write_text(json.dumps({"add": SECRET}))
    with pytest.raises(dsk.SketchError, match="Could not read") as caught:
        dsk.sketch(url, FORMULA, storage_options=public)
    assert SECRET not in str(caught.value)
    assert caught.value.__context__ is None


def test_a_file_that_was_vacuumed(remote, server, lake):
    for made, options in [(remote, server[1]), (lake, None)]:
        max(made.folder.rglob("*.parquet")).unlink()
        with pytest.raises(dsk.SketchError, match="is gone or was replaced"):
            dsk.sketch(made.url, FORMULA, storage_options=options)


def test_a_part_of_a_table_is_not_plain_data(lake):
    file = max(lake.folder.rglob("*.parquet"))
    for data in (file.parent, f"{lake.url}/**/*.parquet", [lake.url, lake.url]):
        with pytest.raises(dsk.SketchError, match="Give the table's own folder"):
            open_source(data)
    with pytest.warns(dsk.SketchWarning, match="rows that were deleted are counted"):
        open_source(file)


def test_a_large_table_is_recognised_before_it_is_all_listed(remote, server, monkeypatch):
    monkeypatch.setattr("daskketch.sources.catalog.listing._FIRST_PAGE", 1)
    monkeypatch.delattr("daskketch.sources.catalog.listing._check_table_formats")
    assert_fits(remote.url, remote.rows(), storage_options=server[1])


def test_absorbed_effects_and_moments(lake):
    first, rows = lake.version, lake.rows()
    lake.delete_positions([1, 2, 3])
    for truth, options in [(lake.rows(), {}), (rows, {"version": first})]:
        expected = assert_fits(lake.url, truth, **options)
        absorbed = dsk.feols("y ~ x | state", lake.url, **options)
        for fit in (absorbed, dsk.ols(FORMULA, lake.url, method="moments", **options)):
            assert (fit.nobs, fit.params["x"]) == (len(truth), pytest.approx(expected.params["x"], rel=1e-9))


def test_a_missing_extra_gives_the_command(lake, monkeypatch):
    for module in ("deltalake", "pyiceberg.table.deletion_vector"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(dsk.SketchError, match=rf'pip install "\.\[{type(lake).__name__.lower()}\]"'):
        dsk.sketch(lake.url)
