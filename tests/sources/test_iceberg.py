"""The rules that are Iceberg's own."""

import datetime as dt
import shutil
import uuid

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyiceberg.manifest import DataFileContent, FileFormat
from pyiceberg.transforms import BucketTransform, DayTransform, MonthTransform
from pyiceberg.types import DateType, DoubleType, LongType, StringType

import daskketch as dsk
from daskketch.sources import open_source
from tests.support.lakes import Iceberg, assert_fits, batch, data_file
from tests.support.reading import rows_of
from tests.support.s3 import s3_server


@pytest.fixture
def lake(tmp_path):
    made = Iceberg(tmp_path, partitioned=False)
    made.append(batch(0))
    return made


def test_delete_files_and_vectors_add_up_and_spare_later_files(lake):
    lake.delete_positions([1, 2, 599])
    lake.delete_positions([2, 3], puffin=True)
    lake.append(batch(1))
    assert assert_fits(lake.url, lake.rows()).nobs == 1196


def test_a_table_from_a_catalog_brings_its_credentials(tmp_path, cluster_client):
    (tmp_path / "bucket").mkdir()
    with s3_server(tmp_path, etags=True) as options:
        lake = Iceberg(tmp_path / "bucket", options)
        lake.append(batch(0))
        lake.delete_positions([4, 5])
        assert assert_fits(lake.opened(), lake.rows(), client=cluster_client).nobs == 598


def test_equality_deletes_are_refused_by_name(lake):
    before = lake.version
    lake.delete_positions([1], content=DataFileContent.EQUALITY_DELETES)
    with pytest.raises(dsk.SketchError, match="has equality deletes"):
        dsk.sketch(lake.url)
    assert_fits(lake.url, batch(0), version=before)


@pytest.mark.parametrize(
    ("file", "message"),
    [
        (data_file("/rows.orc", 1, 100, file_format=FileFormat.ORC), "has ORC files"),
        (data_file("memory://rows.parquet", 1, 100), "another kind of store"),
    ],
)
def test_files_that_cannot_be_read(lake, file, message):
    lake.commit(file)
    with pytest.raises(dsk.SketchError, match=message):
        dsk.sketch(lake.url)


def test_added_columns_take_their_initial_defaults(lake):
    with lake.table.update_schema() as update:
        update.add_column("dose", DoubleType(), default_value=2.5)
        update.add_column("wave", StringType(), default_value="first")
        update.add_column("day", DateType(), default_value=dt.date(2020, 1, 2))
        update.add_column("note", StringType())
    added = {
        "dose": batch(2)["x"],
        "wave": ["second"] * 600,
        "day": [dt.date(2021, 1, 1)] * 600,
        "note": ["a"] * 600,
    }
    lake.append(pa.table(batch(1).to_pydict() | added))
    assert assert_fits(lake.url, lake.rows(), "y ~ x + dose + C(wave)").nobs == 1200
    old = rows_of(open_source(lake.url, filters=[("day", "==", "2020-01-02")]))
    assert (old["dose"], old["note"]) == ([2.5] * 600, [None] * 600)


def test_promoted_types(tmp_path):
    lake = Iceberg(tmp_path, partitioned=False)
    narrow = pa.table({"count": pa.array([7], pa.int32()), "share": pa.array([0.1], pa.float32())})
    lake.append(narrow)
    with lake.table.update_schema() as update:
        update.update_column("count", LongType()).update_column("share", DoubleType())
    lake.append(pa.table({"count": [2**40], "share": [0.1]}))
    for row in lake.rows().to_pylist():
        for name, value in row.items():
            assert rows_of(open_source(lake.url, filters=[(name, "==", value)]))[name] == [value]


def test_files_without_ids_go_by_the_name_mapping(lake, tmp_path):
    pq.write_table(batch(1).select(["state", "x", "y", "id"]), tmp_path / "plain.parquet")
    lake.table.add_files([str(tmp_path / "plain.parquet")])
    lake.rename("x", "price")
    assert assert_fits(lake.url, lake.rows(), "y ~ price + C(state)").nobs == 1200
    lake.table.transaction().remove_properties("schema.name-mapping.default").commit_transaction()
    with pytest.raises(dsk.SketchError, match="has no field ids"):
        dsk.sketch(lake.url)


def test_a_partition_value_that_only_the_manifest_holds(tmp_path):
    lake = Iceberg(tmp_path)
    lake.append(batch(0))
    path, rows = tmp_path / "migrated.parquet", batch(1).drop_columns("state")
    schema = pa.schema(
        [field.with_metadata({"PARQUET:field_id": str(n)}) for n, field in enumerate(rows.schema, 1)]
    )
    pq.write_table(rows.cast(schema), path)
    lake.commit(data_file(path, 600, path.stat().st_size, ["WA"]))
    assert "C(state)[T.WA]" in assert_fits(lake.url, lake.rows()).params


@pytest.mark.parametrize(
    ("transform", "column", "sign", "at"),
    [
        (DayTransform(), "time", ">=", 3),
        (MonthTransform(), "day", "<=", 0),
        (BucketTransform(64), "code", "==", 2),
    ],
)
def test_hidden_partitions_prune_without_statistics(tmp_path, transform, column, sign, at):
    lake = Iceberg(tmp_path, partitioned=False)
    days = [dt.date(2024, month, 29) for month in range(1, 5)]
    rows = {
        "day": days,
        "time": [dt.datetime.combine(day, dt.time.max) for day in days],
        "code": list("abcd"),
    }
    lake.create(pa.table(rows).schema)
    with lake.table.update_spec() as update:
        update.add_field(column, transform, "hidden")
    lake.append(pa.table(rows).slice(0, 0))
    kind = lake.table.schema().find_type(column)
    schema = lake.table.schema().as_arrow()
    for number in range(4):
        path = tmp_path / f"{number}.parquet"
        pq.write_table(pa.table(rows).slice(number, 1).cast(schema), path)
        lake.commit(
            data_file(path, 1, path.stat().st_size, [transform.transform(kind)(rows[column][number])])
        )
    source = open_source(lake.url, filters=[(column, sign, rows[column][at])])
    assert len(source.inputs) == 1
    assert rows_of(source)[column] == [rows[column][at]]


def test_uuids_and_nested_columns(tmp_path):
    lake, keys = Iceberg(tmp_path, partitioned=False), [uuid.UUID(int=n % 3).bytes for n in range(600)]
    rows = (
        batch(0).append_column("key", pa.array(keys, pa.uuid())).append_column("tags", pa.array([[1]] * 600))
    )
    lake.append(rows)
    assert len(dsk.ols("y ~ x + C(key)", lake.url, method="exact").params) == 4
    with pytest.raises(dsk.SketchError, match="nested"):
        dsk.sketch(lake.url, "y + tags")


def test_which_metadata_file_is_current(lake):
    first = lake.table.metadata_location
    lake.append(batch(1))
    assert_fits(first, batch(0))
    newest = lake.table.metadata_location
    shutil.copy(first, newest.replace(".metadata", "-failed.metadata"))
    with pytest.raises(dsk.SketchError, match="which metadata file is current"):
        dsk.sketch(lake.url)
    (lake.folder / "metadata" / "version-hint.text").write_text(newest.rpartition("/")[2])
    assert_fits(lake.url, lake.rows())


def test_a_table_that_was_dropped_and_created_again(lake, tmp_path):
    lake.append(batch(1))
    lake.catalog.drop_table("db.t")
    Iceberg(tmp_path, partitioned=False).append(batch(2))
    with pytest.raises(dsk.SketchError, match="which metadata file is current"):
        dsk.sketch(lake.url)


def test_a_link_to_the_folder_is_the_same_table(lake, tmp_path):
    sketch = dsk.sketch(lake.opened(), "y ~ x", m=100)
    lake.append(batch(1))
    (tmp_path / "link").symlink_to(lake.folder)
    assert dsk.update(sketch, tmp_path / "link").nobs == 1200


def test_an_empty_table(tmp_path):
    lake = Iceberg(tmp_path)
    lake.create(batch(0).schema)
    with pytest.raises(dsk.SketchError, match="is empty"):
        dsk.sketch(lake.url)
