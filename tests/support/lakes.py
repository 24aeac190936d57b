"""Delta and Iceberg tables written by their libraries, and the commits that those can read but not make."""

import json
import struct
import uuid
import zlib
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import statsmodels.formula.api as smf
from deltalake import DeltaTable, write_deltalake
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.manifest import (
    DataFile,
    DataFileContent,
    FileFormat,
    ManifestContent,
    ManifestEntry,
    ManifestEntryStatus,
    ManifestWriterV2,
    write_manifest_list,
)
from pyiceberg.table.snapshots import Snapshot, Summary
from pyiceberg.table.update import AddSnapshotUpdate, SetSnapshotRefUpdate
from pyiceberg.typedef import Record
from pyroaring import BitMap

import daskketch as dsk

FORMULA = "y ~ x + C(state)"


def batch(number, nrows=600):
    """Each batch has its own slope and its own range of ids, so a row too many or too few shows."""
    random = np.random.default_rng(number)
    x, state = random.normal(size=nrows), random.choice(["CA", "N Y", "T/X"], nrows)
    y = (1 + number) * x + (state == "CA") + random.normal(size=nrows)
    return pa.table({"id": number * nrows + np.arange(nrows), "y": y, "x": x, "state": state})


def assert_fits(data, rows, formula=FORMULA, **options):
    """`data` give the fit that statsmodels gives on `rows`."""
    fit = dsk.ols(formula, data, method="exact", cov="classical", **options)
    assert_same_fit(fit, rows, formula)
    return fit


def assert_same_fit(fit, rows, formula=FORMULA):
    truth = smf.ols(formula, rows.to_pandas()).fit()
    assert fit.nobs == truth.nobs
    np.testing.assert_allclose(fit.params[truth.params.index], truth.params, rtol=1e-9, atol=1e-11)
    np.testing.assert_allclose(fit.bse[truth.params.index], truth.bse, rtol=1e-9)


def _bitmap(positions):
    """A 64-bit roaring bitmap with its magic number, its length and its checksum, as both formats store it."""
    data = struct.pack("<IQI", 1681511377, 1, 0) + BitMap(positions).serialize()
    return struct.pack(">I", len(data)) + data + struct.pack(">I", zlib.crc32(data))


class Delta:
    """`url` is the folder, or its address on the S3 server of `s3`."""

    def __init__(self, folder, s3=None, *, partitioned=True, **settings):
        self.folder = Path(folder) / "delta"
        self.url = f"s3://{Path(folder).name}/delta" if s3 else str(self.folder)
        self._s3 = s3
        self._settings = {"partition_by": ["state"] if partitioned else None, **settings}

    def append(self, rows, **options):
        write_deltalake(self.folder, rows, mode="append", **self._settings, **options)
        self._settings.pop("configuration", None)

    def delete(self, condition):
        DeltaTable(self.folder).delete(condition)

    def compact(self):
        table = DeltaTable(self.folder)
        if "delta.columnMapping.mode" in table.metadata().configuration:  # which the library cannot optimize
            write_deltalake(self.folder, self.rows(), mode="overwrite")
        else:
            table.optimize.compact()

    @property
    def version(self):
        return DeltaTable(self.folder).version()

    def opened(self):
        if not self._s3:
            return DeltaTable(self.folder)
        names = {"key": "access_key_id", "secret": "secret_access_key", "endpoint_url": "endpoint_url"}
        options = {f"aws_{theirs}": self._s3[ours] for ours, theirs in names.items()}
        return DeltaTable(
            self.url, storage_options=options | {"aws_region": "us-east-1", "allow_http": "true"}
        )

    def rows(self, version=None):
        table = DeltaTable(self.folder, version)
        return pa.table(table.scan()).cast(pa.schema(table.schema().to_arrow()))

    def latest(self, kind):
        """The actions of a kind, newest first."""
        commits = sorted((self.folder / "_delta_log").glob("*.json"), reverse=True)
        actions = (json.loads(line) for path in commits for line in path.read_text().splitlines())
        return [action[kind] for action in actions if kind in action]

    def commit(self, *actions):
        text = "\n".join(map(json.dumps, [{"commitInfo": {"operation": "TEST"}}, *actions]))
        (self.folder / "_delta_log" / f"{self.version + 1:020}.json").write_text(text)

    def require(self, *features):
        sets = dict.fromkeys(("readerFeatures", "writerFeatures"), features)
        self.commit({"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **sets}})

    def change_column(self, name, change):
        metadata = self.latest("metaData")[0]
        schema = json.loads(metadata["schemaString"])
        field = next(each for each in schema["fields"] if each["name"] == name)
        change(field)
        partitions = [field["name"] if each == name else each for each in metadata["partitionColumns"]]
        self.commit(
            {"metaData": metadata | {"schemaString": json.dumps(schema), "partitionColumns": partitions}}
        )

    def rename(self, old, new):
        self.change_column(old, lambda field: field.update(name=new))

    def replace_column(self, name):
        mapping = {"delta.columnMapping.id": 99, "delta.columnMapping.physicalName": "col-99"}
        self.change_column(name, lambda field: field.update(metadata=mapping))

    def delete_positions(self, positions):
        """Gives the newest file a deletion vector."""
        add, path = self.latest("add")[0], self.folder / f"{uuid.uuid4()}.bin"
        path.write_bytes(b"\1" + _bitmap(positions))
        vector = {"storageType": "p", "pathOrInlineDv": path.as_uri(), "offset": 1}
        vector |= {"sizeInBytes": path.stat().st_size - 9, "cardinality": len(positions)}
        self.require("deletionVectors", "columnMapping")
        removal = {name: add[name] for name in ("path", "dataChange", "deletionVector") if name in add}
        self.commit({"remove": removal}, {"add": add | {"deletionVector": vector}})


class _DeleteManifest(ManifestWriterV2):
    def content(self):
        return ManifestContent.DELETES


class Iceberg:
    def __init__(self, folder, s3=None, *, partitioned=True, **properties):
        Path(folder).mkdir(exist_ok=True)
        settings = {"uri": f"sqlite:///{folder}/catalog.db"}
        if s3:
            settings |= {"s3.endpoint": s3["endpoint_url"], "s3.region": "us-east-1"}
            settings |= {"s3.access-key-id": s3["key"], "s3.secret-access-key": s3["secret"]}
            settings |= {"py-io-impl": "pyiceberg.io.fsspec.FsspecFileIO"}
        self.catalog = SqlCatalog("tests", **settings)
        self.catalog.create_namespace_if_not_exists("db")
        self.folder = Path(folder) / "iceberg"
        self.url = f"s3://{Path(folder).name}/iceberg" if s3 else str(self.folder)
        self._partitioned, self._properties, self.table = partitioned, properties, None

    def create(self, schema):
        self.table = self.catalog.create_table("db.t", schema, self.url, properties=self._properties)
        if self._partitioned:
            with self.table.update_spec() as update:
                update.add_identity("state")

    def append(self, rows):
        if self.table is None:
            self.create(rows.schema)
        self.table.append(rows)

    def delete(self, condition):
        self.table.delete(condition)

    def compact(self):
        self.table.overwrite(self.rows())

    @property
    def version(self):
        return self.table.current_snapshot().snapshot_id

    def opened(self):
        return self.catalog.load_table("db.t")

    def rows(self, version=None):
        return self.table.scan(snapshot_id=version).to_arrow()

    def rename(self, old, new):
        with self.table.update_schema() as update:
            update.rename_column(old, new)

    def replace_column(self, name):
        kind = self.table.schema().find_type(name)
        with self.table.update_schema() as update:
            update.delete_column(name)
        with self.table.update_schema() as update:
            update.add_column(name, kind)

    def delete_positions(self, positions, *, puffin=False, content=DataFileContent.POSITION_DELETES):
        """Adds a delete file for the newest data file."""
        target = self.table.scan().plan_files()[0].file
        if puffin:
            blob = _bitmap(positions)
            described = {"type": "deletion-vector-v1", "fields": [], "snapshot-id": -1, "sequence-number": -1}
            described |= {
                "offset": 4,
                "length": len(blob),
                "properties": {"referenced-data-file": target.file_path},
            }
            footer = json.dumps({"blobs": [described]}).encode()
            data = b"PFA1" + blob + b"PFA1" + footer + struct.pack("<II", len(footer), 0) + b"PFA1"
        else:
            sink = pa.BufferOutputStream()
            names = [target.file_path] * len(positions) + ["some/other/file.parquet"]
            pq.write_table(pa.table({"file_path": names, "pos": [*positions, 1]}), sink)
            data = sink.getvalue().to_pybytes()
        path = f"{self.url}/data/{uuid.uuid4()}-deletes"
        with self.table.io.new_output(path).create() as stream:
            stream.write(data)
        file_format = FileFormat.PUFFIN if puffin else FileFormat.PARQUET
        self.commit(data_file(path, len(positions), len(data), target.partition, content, file_format))

    def commit(self, file):
        table, parent = self.table, self.table.current_snapshot()
        number, identity = parent.sequence_number + 1, parent.snapshot_id // 2
        manifest, listed = (table.io.new_output(f"{self.url}/metadata/{uuid.uuid4()}.avro") for _ in "ab")
        kind = ManifestWriterV2 if file.content == DataFileContent.DATA else _DeleteManifest
        with kind(table.spec(), table.schema(), manifest, identity, "null") as writer:
            writer.add(ManifestEntry.from_args(status=ManifestEntryStatus.ADDED, data_file=file))
        with write_manifest_list(2, listed, identity, parent.snapshot_id, number, "null") as manifests:
            manifests.add_manifests([writer.to_manifest_file(), *parent.manifests(table.io)])
        snapshot = Snapshot(
            snapshot_id=identity,
            parent_snapshot_id=parent.snapshot_id,
            sequence_number=number,
            manifest_list=listed.location,
            summary=Summary("overwrite"),
            schema_id=table.schema().schema_id,
        )
        head = SetSnapshotRefUpdate(ref_name="main", type="branch", snapshot_id=identity)
        self.catalog.commit_table(table, (), (AddSnapshotUpdate(snapshot=snapshot), head))
        table.refresh()


def data_file(path, nrows, size, partition=(), content=DataFileContent.DATA, file_format=FileFormat.PARQUET):
    return DataFile.from_args(
        content=content,
        file_path=str(path),
        file_format=file_format,
        partition=Record(*(partition[at] for at in range(len(partition)))),
        record_count=nrows,
        file_size_in_bytes=size,
    )
