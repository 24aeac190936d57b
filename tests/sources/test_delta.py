"""The rules that are Delta's own."""

import datetime as dt
import json
import shutil
from decimal import Decimal

import fsspec
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable

import daskketch as dsk
from daskketch.sources import open_source
from daskketch.sources.catalog.snapshot import Wanted
from tests.support.lakes import FORMULA, Delta, assert_fits, batch
from tests.support.reading import rows_of
from tests.support.s3 import s3_server

SPARK = {
    "dv-partitioned-with-checkpoint": "col1 ~ part",
    "dv-with-columnmapping": "col1 ~ part",
    "table-with-columnmapping-mode-id": "I(IntegerType**2) ~ DoubleType",
    "table-with-columnmapping-mode-name": "I(IntegerType**2) ~ DoubleType",
    "table-with-dv-small": "value ~ 1",
    "with-short-dv": "rand ~ id",
}


def assert_same_rows(data, truth, **options):
    ours = rows_of(open_source(data, **options))
    del ours["at"]
    theirs = truth.select(list(ours)).to_pydict().values()
    assert sorted(zip(*ours.values(), strict=True), key=str) == sorted(zip(*theirs, strict=True), key=str)


@pytest.fixture(scope="module")
def spark_server(test_data):
    with s3_server(test_data) as options:
        yield options


@pytest.mark.filterwarnings("ignore::daskketch.SketchWarning")  # of so few rows
@pytest.mark.parametrize(("name", "formula"), SPARK.items())
def test_tables_that_spark_wrote(name, formula, test_data, spark_server, cluster_client):
    path = test_data / "delta-testing" / name
    rows = pa.table(DeltaTable(path).scan())
    assert_same_rows(path, rows)
    fits = [
        dsk.ols(
            formula, rows.select([each for each in rows.column_names if each in formula]), method="exact"
        ),
        dsk.ols(formula, path, method="exact"),
        dsk.ols(
            formula,
            f"s3://delta-testing/{name}",
            method="exact",
            storage_options=spark_server,
            client=cluster_client,
        ),
    ]
    for fit in fits[1:]:
        assert fit.nobs == fits[0].nobs
        assert fit.params.tolist() == pytest.approx(fits[0].params.tolist(), rel=1e-9)
    for version in range(DeltaTable(path).version()):
        assert_same_rows(path, pa.table(DeltaTable(path, version).scan()), wanted=Wanted(version))


@pytest.mark.parametrize(
    "value",
    [
        "a b/%c=é",
        "",
        None,
        -3,
        0.5,
        True,
        Decimal("1.20"),
        dt.date(1969, 1, 2),
        dt.datetime(2020, 1, 2, 3, 4, 5, 6, dt.UTC),
    ],
)
def test_partition_values_come_from_the_log(tmp_path, value):
    lake = Delta(tmp_path)
    lake.append(
        pa.table({"x": [1, 2], "state": pa.array([value] * 2, pa.string() if value is None else None)})
    )
    assert rows_of(open_source(lake.url))["state"] == [value or None] * 2


def test_a_store_that_the_library_cannot_reach(tmp_path, test_data, monkeypatch):
    path, url = test_data / "delta-testing" / "dv-with-columnmapping", f"memory://{tmp_path.name}"
    fsspec.filesystem("memory").put(f"{path}/", url, recursive=True)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    assert_same_rows(url, pa.table(DeltaTable(path).scan()))
    assert dsk.sketch(url, "col1", method="exact", as_of="2200-01-01").nobs == 35
    assert not list(tmp_path.iterdir())
    with pytest.raises(dsk.SketchError, match="as old as"):
        dsk.sketch(url, as_of="2001-01-01")


def test_an_added_column_is_null_in_older_files(tmp_path):
    lake = Delta(tmp_path)
    lake.append(batch(0).drop_columns("x"))
    lake.append(batch(1), schema_mode="merge")
    assert assert_fits(lake.url, lake.rows()).n_dropped == 600
    assert_fits(lake.url, batch(1), filters=[("x", "<", 99)])


def test_widened_types(tmp_path):
    lake = Delta(tmp_path, partitioned=False)
    old = {
        "count": pa.array([7], pa.int32()),
        "share": pa.array([0.1], pa.float32()),
        "day": [dt.date(2024, 1, 2)],
    }
    lake.append(pa.table(old | {"price": pa.array([Decimal("1.25")], pa.decimal128(5, 2))}))
    lake.require("typeWidening", "timestampNtz")
    wide = {
        "count": ("long", 7),
        "share": ("double", old["share"][0].as_py()),
        "day": ("timestamp_ntz", dt.datetime(2024, 1, 2)),
        "price": ("decimal(10,4)", Decimal("1.25")),
    }
    for name, (wider, _) in wide.items():

        def widen(field, wider=wider):
            field.update(
                type=wider, metadata={"delta.typeChanges": [{"fromType": field["type"], "toType": wider}]}
            )

        lake.change_column(name, widen)
    for name, (_, value) in wide.items():
        assert rows_of(open_source(lake.url, filters=[(name, "==", value)]))[name] == [value]


def rewrite(lake, change):
    (path,) = lake.folder.rglob("*.parquet")
    pq.write_table(change(pq.read_table(path)), path)


def test_names_in_files_may_differ_in_case(tmp_path):
    lake = Delta(tmp_path, partitioned=False)
    lake.append(batch(0))
    rewrite(lake, lambda rows: rows.rename_columns([name.upper() for name in rows.column_names]))
    assert_fits(lake.url, batch(0))


def test_the_id_mode_goes_by_ids_alone(tmp_path):
    lake = Delta(tmp_path, partitioned=False, configuration={"delta.columnMapping.mode": "id"})
    lake.append(batch(0))

    def reverse_names(rows):
        fields = zip(rows.schema, reversed(rows.column_names), strict=True)
        return pa.table(rows.columns, pa.schema([field.with_name(name) for field, name in fields]))

    rewrite(lake, reverse_names)
    assert_fits(lake.url, batch(0))
    rewrite(lake, lambda rows: pa.table(rows.to_pydict()))
    with pytest.raises(dsk.SketchError, match="has no field ids"):
        dsk.sketch(lake.url)


def test_a_file_of_another_type_than_the_table_is_an_error(tmp_path):
    lake = Delta(tmp_path, partitioned=False)
    lake.append(batch(0))
    rewrite(lake, lambda rows: rows.set_column(2, "x", rows["x"].cast(pa.string())))
    with pytest.raises(dsk.SketchError, match=r"'x' holds text in .*, but numbers in Delta version 0"):
        dsk.sketch(lake.url)


def test_an_unknown_reader_feature_is_named(tmp_path):
    lake = Delta(tmp_path)
    lake.append(batch(0))
    lake.require("rowShuffling")
    with pytest.raises(dsk.SketchError, match="rowShuffling"):
        dsk.sketch(lake.url)
    assert_fits(lake.url, batch(0), version=0)


def test_a_lost_deletion_vector_is_an_error(tmp_path):
    lake = Delta(tmp_path)
    lake.append(batch(0))
    lake.delete_positions([1])
    next(lake.folder.glob("*.bin")).unlink()
    with pytest.raises(dsk.SketchError, match="deletion vector"):
        dsk.sketch(lake.url)


def test_times_inside_commits_come_before_those_of_files(tmp_path):
    lake = Delta(tmp_path)
    for number in range(3):
        lake.append(batch(number))
    for year, path in enumerate(sorted(lake.folder.glob("_delta_log/*.json")), 2020):
        actions = [json.loads(line) for line in path.read_text().splitlines()]
        for action in actions:
            if "commitInfo" in action:
                action["commitInfo"]["inCommitTimestamp"] = int(
                    dt.datetime(year, 1, 1, tzinfo=dt.UTC).timestamp() * 1000
                )
            elif "metaData" in action:
                action["metaData"]["configuration"]["delta.enableInCommitTimestamps"] = "true"
            elif "protocol" in action:
                action["protocol"] |= {"minWriterVersion": 7, "writerFeatures": ["inCommitTimestamp"]}
        path.write_text("\n".join(map(json.dumps, actions)))
    assert_fits(lake.url, lake.rows(1), as_of="2021-06-01")
    with pytest.raises(dsk.SketchError, match="as old as"):
        dsk.sketch(lake.url, as_of="2019-06-01")


@pytest.mark.parametrize("name", ["a copy", "100% [of] it#?"])
def test_a_copy_gives_the_same_sketch_and_can_be_updated(tmp_path, name):
    lake = Delta(tmp_path)
    lake.append(batch(0))
    sketch = dsk.sketch(lake.url, FORMULA, m=100, seed=1)
    lake.append(batch(1))
    copy = shutil.copytree(lake.folder, tmp_path / name)
    expected = dsk.ols(FORMULA, lake.url, m=100, seed=1).params.tolist()
    assert dsk.update(sketch, copy).ols(FORMULA).params.tolist() == pytest.approx(expected, rel=1e-10)
