"""A snapshot of an Iceberg table, resolved into files by the pyiceberg library. Import it only when needed."""

import io
import re
import struct
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NoReturn, TypeVar
from uuid import UUID

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyiceberg.catalog.noop import NoopCatalog
from pyiceberg.conversions import from_bytes
from pyiceberg.io import FileIO, InputFile
from pyiceberg.io.pyarrow import schema_to_pyarrow
from pyiceberg.manifest import DataFile, FileFormat
from pyiceberg.serializers import FromInputFile
from pyiceberg.table import StaticTable
from pyiceberg.table.deletion_vector import deletion_vectors_from_puffin_file
from pyiceberg.table.puffin import PuffinFile
from pyiceberg.transforms import BucketTransform, IdentityTransform

from daskketch.errors import SketchError, listing
from daskketch.sources.base import Snapshot
from daskketch.sources.catalog.snapshot import (
    DeletedRows,
    Entry,
    Table,
    TableColumn,
    TableSchema,
    Wanted,
    located,
    plain_url,
)
from daskketch.sources.filters.conditions import Bounds, place
from daskketch.sources.retry import request_pool
from daskketch.sources.stores import whole_files
from daskketch.sources.stores.secrets import scrubbed, shown
from daskketch.sources.stores.storage import Storage, protocol_of

T = TypeVar("T")

_METADATA = re.compile(r"(v?)(\d+)([-.].*)?\.metadata\.json(\.gz)?")
_TIME_UNITS = {"year": "Y", "month": "M", "day": "D", "hour": "h"}
_DELETE_FILES_AT_ONCE = 16
# fsspec's name for each of pyiceberg's properties, by protocol.
_AZURE = {
    name.replace("-", "_"): (f"adls.{name}",)
    for name in ("account-name", "account-key", "sas-token", "tenant-id", "client-id", "client-secret")
}
_PROPERTIES: dict[str, Mapping[str, Sequence[str]]] = {
    "s3": {
        "endpoint_url": ("s3.endpoint",),
        "key": ("s3.access-key-id", "client.access-key-id"),
        "secret": ("s3.secret-access-key", "client.secret-access-key"),
        "token": ("s3.session-token", "client.session-token"),
        "profile": ("s3.profile-name", "client.profile-name"),
        "region_name": ("s3.region", "client.region"),
    },
    "gs": {"token": ("gcs.oauth2.token",), "project": ("gcs.project-id",)},
    "abfs": _AZURE,
    "abfss": _AZURE,
}


def open_iceberg(data: Any, storage_options: Mapping[str, Any] | None, wanted: Wanted) -> Table:
    """`data` is the URL of a table's folder or of a metadata file, or a table from any catalog."""
    if isinstance(data, str):
        url, secrets = data, dict(storage_options or {})
    else:
        url, secrets = plain_url(data.location()), {"given": storage_options, **data.io.properties}
        storage_options = storage_options or _store_options(data.io.properties, protocol_of(url))
    storage = Storage(url, storage_options)
    root = storage.locate(url)

    def ask(call: Callable[[], T]) -> T:
        try:
            return call()
        except (SketchError, MemoryError):
            raise
        except Exception as error:
            detail = " ".join(scrubbed(str(error) or type(error).__name__, [url], secrets).split())
        if "equality deletes" in detail:
            raise SketchError(
                f"The Iceberg table at {root} has equality deletes, which pyiceberg cannot apply. Compact it "
                "with the engine that writes it (Spark's rewrite_data_files), or read an earlier snapshot."
            )
        # Out here, the original error and its secrets are not chained to this one.
        raise SketchError(f"Could not read the Iceberg table at {root}: {detail}")

    table = ask(lambda: _static_table(storage, root)) if isinstance(data, str) else data
    # The metadata's own paths start with this, so the keys of the files are the same however the table was reached.
    root = located(table.location(), storage, root)
    return ask(lambda: _resolved(table, storage, root, wanted, ask))


def _resolved(table: Any, storage: Storage, root: str, wanted: Wanted, ask: Callable[..., Any]) -> Table:
    identity = str(table.metadata.table_uuid)
    held = wanted.held_in(identity)
    version = _snapshot_id(table, root, wanted, held)
    scan = table.scan(snapshot_id=version)
    schema = scan.projection() if wanted.is_explicit else table.schema()
    if held:  # a column can be renamed without a new snapshot
        schema = table.schemas()[held.schema]

    mapping = table.name_mapping()
    aliases = {each.field_id: tuple(each.names) for each in (mapping.root if mapping else ())}
    types = schema_to_pyarrow(schema)
    columns = {
        each.name: TableColumn(
            types.field(each.name).type,
            each.field_id,
            aliases.get(each.field_id, ()),
            _plain(each.initial_default),
        )
        for each in schema.fields
    }
    names, specs = {each.field_id: each.name for each in schema.fields}, table.specs()
    kinds = {each.name: each.field_type for each in schema.fields}
    transforms = {
        number: [
            (at, names[f.source_id], f.transform) for at, f in enumerate(spec.fields) if f.source_id in names
        ]
        for number, spec in specs.items()
    }

    def bounds(file: DataFile, name: str) -> Bounds | None:
        if name not in columns:
            return None
        known, dtype = _bounds(file, columns[name], kinds[name]), columns[name].dtype
        for at, source, transform in transforms[file.spec_id]:
            value = file.partition[at]
            if source == name and isinstance(value, int):
                if str(transform) in _TIME_UNITS:
                    known = known or _period(dtype, _TIME_UNITS[str(transform)], value)
                elif isinstance(transform, BucketTransform):
                    known = _in_bucket(known, dtype, transform.transform(kinds[name]), value)
        return known

    entries, tasks = [], {}
    for task in scan.plan_files():
        file, url = task.file, located(task.file.file_path, storage, root)
        _check_format(file, root, [FileFormat.PARQUET])
        partition = {
            name: _plain(file.partition[at])
            for at, name, transform in transforms[file.spec_id]
            if isinstance(transform, IdentityTransform)
        }
        entries.append(Entry(url, file.file_size_in_bytes, partition, partial(bounds, file)))
        tasks[url] = task

    def deleted_rows(urls: Sequence[str]) -> Mapping[str, DeletedRows | None]:
        return ask(lambda: _deleted_rows({url: tasks[url] for url in urls}, storage, root))

    ids = {name: str(column.field_id) for name, column in columns.items()}
    snapshot = Snapshot("Iceberg", identity, version, schema.schema_id, ids)
    return Table(root, storage, snapshot, TableSchema(columns, needs_ids=not mapping), entries, deleted_rows)


def _snapshot_id(table: Any, root: str, wanted: Wanted, held: Snapshot | None) -> int:
    version = held.version if held else wanted.version
    if wanted.as_of is not None:
        found = table.snapshot_as_of_timestamp(wanted.milliseconds)
        fault = f"The Iceberg table at {root} keeps no snapshot as old as {wanted.as_of}."
    elif version is not None:
        found = table.snapshot_by_id(version)
        known = listing([each.snapshot_id for each in reversed(table.snapshots())], 5)
        fault = (
            f"The Iceberg table at {root} has no snapshot with the id {version}: it never had, or it has "
            f"expired. The latest ids are {known or 'none'}."
        )
    else:
        found, fault = table.current_snapshot(), f"No rows are left: the Iceberg table at {root} is empty."
    if found is None:
        raise SketchError(fault)
    return found.snapshot_id


def _check_format(file: DataFile, root: str, readable: Sequence[FileFormat]) -> None:
    if file.file_format not in readable or file.key_metadata:
        what = "encrypted" if file.key_metadata else FileFormat(file.file_format).name
        raise SketchError(
            f"The Iceberg table at {root} has {what} files, such as {shown(file.file_path)}. "
            "Rewrite them as plain Parquet."
        )


def _plain(value: Any) -> Any:
    return value.bytes if isinstance(value, UUID) else value


def _bounds(file: DataFile, column: TableColumn, kind: Any) -> Bounds | None:
    dtype = column.dtype
    if not kind.is_primitive or isinstance(dtype, pa.BaseExtensionType):
        return None
    low: Any
    high: Any
    low, high, nulls = (
        (found or {}).get(column.field_id)  # type: ignore[arg-type]
        for found in (file.lower_bounds, file.upper_bounds, file.null_value_counts)
    )
    if nulls == file.record_count:
        return Bounds(dtype, None, None, True)
    if low is None or high is None:
        return None
    try:
        ends: list[Any] = [from_bytes(kind, end) for end in (low, high)]
    except (struct.error, ValueError):  # the file is from before the column's type was promoted
        return None
    low, high = ends if pa.types.is_temporal(dtype) else (place(end, dtype) for end in ends)
    return Bounds(dtype, low, high, nulls != 0) if low <= high else None


def _period(dtype: pa.DataType, unit: Any, count: int) -> Bounds | None:
    """The bounds of the year, month, day or hour that a file is partitioned by."""
    if count <= 0:  # old writers rounded times before 1970 the wrong way
        return None
    step = "D" if pa.types.is_date(dtype) else dtype.unit
    start, end = np.array([count, count + 1], f"M8[{unit}]").astype(f"M8[{step}]").view(np.int64).tolist()
    return Bounds(dtype, start, end - 1, False)


def _in_bucket(
    known: Bounds | None, dtype: pa.DataType, hashed: Callable[[Any], Any], bucket: int
) -> Bounds | None:
    """The bounds of a file whose values all hash to `bucket`."""
    if dtype in (pa.string(), pa.large_string()):
        known = known or Bounds(dtype, b"", b"\xff", False)
        return known._replace(may_hold=lambda at: hashed(at.decode(errors="replace")) == bucket)
    if pa.types.is_integer(dtype):
        known = known or Bounds(dtype, -(2**63), 2**63 - 1, False)
        return known._replace(may_hold=lambda at: hashed(int(at)) == bucket)
    return known


def _deleted_rows(tasks: Mapping[str, Any], storage: Storage, root: str) -> dict[str, DeletedRows | None]:
    """Each delete file is read once, and applied only to the data files for which the library chose it."""
    targets: dict[str, dict[str, str]] = defaultdict(dict)
    files = {}
    for url, task in tasks.items():
        for file in task.delete_files:
            _check_format(file, root, [FileFormat.PARQUET, FileFormat.PUFFIN])
            targets[file.file_path][task.file.file_path], files[file.file_path] = url, file

    def read(path: str) -> dict[str, np.ndarray]:
        data = _contents(storage, located(path, storage, root))
        if files[path].file_format == FileFormat.PUFFIN:
            vectors = deletion_vectors_from_puffin_file(PuffinFile(data))
            chosen = (each for each in vectors if each.referenced_data_file in targets[path])
            return {each.referenced_data_file: each.to_vector().to_numpy() for each in chosen}
        rows = pq.ParquetFile(pa.BufferReader(data), read_dictionary=["file_path"]).read(["file_path", "pos"])
        rows = rows.unify_dictionaries().group_by("file_path", use_threads=False).aggregate([("pos", "list")])
        rows = rows.filter(pc.is_in(rows["file_path"], pa.array(list(targets[path]))))
        return {
            name.as_py(): at.values.to_numpy()
            for name, at in zip(rows["file_path"], rows["pos_list"], strict=True)
        }

    found: dict[str, DeletedRows | None] = {}
    paths = sorted(files)
    with request_pool() as pool:
        for start in range(0, len(paths), _DELETE_FILES_AT_ONCE):
            some = paths[start : start + _DELETE_FILES_AT_ONCE]
            for path, listed in zip(some, pool.map(read, some), strict=True):
                for name, positions in listed.items():
                    url = targets[path][name]
                    nrows, earlier = tasks[url].file.record_count, found.get(url)
                    if len(positions) and not 0 <= positions.min() <= positions.max() < nrows:
                        raise ValueError(f"{path} deletes rows that {name} does not have")
                    mask = (
                        np.unpackbits(earlier.bits(), count=nrows) if earlier else np.zeros(nrows, np.uint8)
                    )
                    mask[positions.astype(np.int64)] = 1
                    found[url] = DeletedRows.of(mask.view(bool))
    return found


def _static_table(storage: Storage, url: str) -> StaticTable:
    files = _StorageIO(storage, url)

    def load(location: str) -> Any:
        return FromInputFile.table_metadata(files.new_input(location))

    location = url if url.endswith(".metadata.json") else _newest(storage, url, load)
    return StaticTable(("static", location), load(location), location, files, NoopCatalog("static"))


def _newest(storage: Storage, root: str, load: Callable[[str], Any]) -> str:
    """Only a catalog knows for sure which metadata file is current, so any sign of doubt is an error."""
    folder, numbered = f"{root}/metadata", defaultdict(list)
    names = sorted(whole_files.names_in(storage, folder))
    for found in filter(None, map(_METADATA.fullmatch, names)):
        numbered[int(found[2])].append(f"{folder}/{found[0]}")
    if "version-hint.text" in names:
        hint = _contents(storage, f"{folder}/version-hint.text").decode().strip()
        # A bare number may lag behind: in such a table, a file named v<number> is a commit once it exists.
        for name in () if hint.isdecimal() else (hint, f"{hint}.metadata.json"):
            if name in names:
                return f"{folder}/{name}"
    if not numbered:
        raise ValueError("it has no metadata file")
    repeated = [numbered[number] for number in sorted(numbered) if len(numbered[number]) > 1]
    newest = numbered[max(numbered)]
    # A table that was dropped and created again starts its numbers anew.
    tables = {load(url).table_uuid for urls in repeated[:1] + repeated[-1:] for url in urls}
    if len(newest) > 1 or len(tables) > 1:
        raise SketchError(
            f"{folder} does not show which metadata file is current: it holds a failed commit or an earlier "
            "table. Pass the table from its catalog, or the path of its current .metadata.json file."
        )
    return newest[0]


def _contents(storage: Storage, url: str) -> bytes:
    data = whole_files.read(storage, url)
    if data is None:
        raise SketchError(f"{url}, a file of an Iceberg table, is gone. Its snapshot may have expired.")
    return data


class _StorageIO(FileIO):
    """Lets the library read metadata with the same client, options and retries as the data."""

    def __init__(self, storage: Storage, root: str) -> None:
        super().__init__()
        self._storage, self._root = storage, root

    def new_input(self, location: str) -> InputFile:
        return _StoredFile(location, self._storage, located(location, self._storage, self._root))

    def new_output(self, location: Any) -> NoReturn:
        raise io.UnsupportedOperation("daskketch only reads tables")

    delete = new_output


class _StoredFile(InputFile):
    def __init__(self, location: str, storage: Storage, url: str) -> None:
        super().__init__(location)
        self._storage, self._url = storage, url

    def __len__(self) -> int:
        return len(_contents(self._storage, self._url))

    def exists(self) -> bool:
        return whole_files.look_up(self._storage, self._url) is not None

    def open(self, seekable: bool = True) -> Any:
        return io.BytesIO(_contents(self._storage, self._url))


def _store_options(properties: Mapping[str, Any], protocol: str) -> dict[str, Any]:
    """The endpoint and the credentials that a catalog gave to a table, under fsspec's names."""
    options = {
        option: value
        for option, names in _PROPERTIES.get(protocol, {}).items()
        if (value := next(filter(None, map(properties.get, names)), None))
    }
    if region := options.pop("region_name", None):
        options["client_kwargs"] = {"region_name": region}
    if protocol == "s3" and str(properties.get("s3.anonymous")).lower() == "true":
        options["anon"] = True
    return options
