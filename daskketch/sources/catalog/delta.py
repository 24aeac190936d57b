"""A version of a Delta table, resolved into files by the deltalake library."""

import os
import re
import shutil
import tempfile
import weakref
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import quote, unquote, urlsplit

import pyarrow as pa

from daskketch.errors import SketchError, listing
from daskketch.sources.base import Snapshot
from daskketch.sources.catalog.snapshot import (
    DeletedRows,
    Entry,
    Table,
    TableColumn,
    TableSchema,
    Wanted,
    library,
    located,
    plain_url,
)
from daskketch.sources.filters.conditions import Bounds, place
from daskketch.sources.retry import request_pool
from daskketch.sources.stores import whole_files
from daskketch.sources.stores.secrets import scrubbed
from daskketch.sources.stores.storage import Storage, protocol_of

T = TypeVar("T")

# Those that are carried out here, and those that concern only the log or nested columns.
_READER_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNanos",
    "timestampNtz",
    "typeWidening",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantShredding",
    "variantType",
}
_NEWEST_READER = 3
_AZURE = ("az", "abfs", "abfss")
_REACHABLE = ("s3", "gs", "gcs", *_AZURE)  # by the library's own client
_RANGE_REFUSED = (
    "non-partial response"  # from a server that, like rclone, answers a range with the status 200
)
_AZURE_OPTIONS = ("account_name", "account_key", "sas_token", "tenant_id", "client_id", "client_secret")
_METADATA = re.compile(r"_delta_log/(_sidecars/)?\w[^/]*|(\w+/)?deletion_vector_[^/]+\.bin")
_TIE_BREAKERS = "\x7f\ufffd\U0010ffff"  # Spark ends a maximum that it cut short with one of these
_EXACT_DIGITS = 15  # some writers pass the statistics of decimals through floats


def open_delta(data: Any, storage_options: Mapping[str, Any] | None, wanted: Wanted) -> Table:
    """`data` is a URL, or a `DeltaTable`, which is left at its own version."""
    given = None if isinstance(data, str) else data
    url = data if given is None else unquote(plain_url(given.table_uri))
    log = _Log(Storage(url, storage_options), url)
    if not log.storage.is_local and protocol_of(log.root) not in _REACHABLE:
        log.download(with_times=wanted.as_of is not None)
    try:
        return _resolved(log, log.at(wanted, given))
    except SketchError as error:
        if _RANGE_REFUSED not in str(error):
            raise
    log.download(with_times=wanted.as_of is not None)
    return _resolved(log, log.at(wanted, given))


def _resolved(log: "_Log", table: Any) -> Table:
    metadata, protocol = table.metadata(), table.protocol()
    features = set(protocol.reader_features or ())
    unknown = sorted(name for name in features if name.removesuffix("-preview") not in _READER_FEATURES)
    if unknown or protocol.min_reader_version > _NEWEST_READER:
        needs = f"features {listing(unknown)}" if unknown else f"version {protocol.min_reader_version}"
        raise SketchError(
            f"The Delta table at {log.root} needs the reader {needs}, which daskketch lacks. "
            "Export its rows to Parquet."
        )
    mapped = protocol.min_reader_version == 2 or "columnMapping" in features
    mode = metadata.configuration.get("delta.columnMapping.mode", "none").lower() if mapped else "none"
    schema = log.ask(lambda: _schema(table, mode))
    physical = {name: column.names[0] for name, column in schema.columns.items()}
    for name in metadata.partition_columns:  # the log's value holds, even if a file stores the column too
        schema.columns[name] = TableColumn(schema.columns[name].dtype)  # type: ignore[index]

    actions = log.ask(lambda: pa.table(table.get_add_actions()))
    paths, sizes = _values(actions, "path"), _values(actions, "size_bytes")
    urls = [log.url_of(path) for path in paths]
    partitions = {name: _values(actions, "partition", name) for name in metadata.partition_columns}
    if urls and metadata.partition_columns and "partition" not in actions.column_names:
        raise SketchError(f"deltalake gave no partition values for {log.root}. Upgrade it.")
    # A bound that was written as a float, say, is not exact once it is read as a double.
    widened = {each.name for each in table.schema().fields if "delta.typeChanges" in each.metadata}

    @cache
    def statistics(name: str) -> list[Bounds | None]:
        if name in widened or name not in physical:
            return [None] * len(urls)
        found = (_values(actions, kind, physical[name]) for kind in ("min", "max", "null_count"))
        return list(
            map(partial(_bounds, schema.columns[name].dtype), *found, _values(actions, "num_records"))
        )

    def bounds(at: int, name: str) -> Bounds | None:
        return statistics(name)[at]

    entries = [
        Entry(url, size, {name: values[at] for name, values in partitions.items()}, partial(bounds, at))
        for at, (url, size) in enumerate(zip(urls, sizes, strict=True))
    ]
    counts = dict(zip(urls, _values(actions, "deletion_vector", "cardinality"), strict=True))
    snapshot = Snapshot("Delta", metadata.id, table.version(), None, physical)
    return Table(log.root, log.storage, snapshot, schema, entries, partial(log.deleted_rows, table, counts))


class _Log:
    """The calls that reach the table's log, with errors that hold no secret."""

    def __init__(self, storage: Storage, url: str) -> None:
        self.storage, self.root = storage, storage.locate(url)
        self._url = url
        self._options: dict[str, str] = {}
        self._folder = (
            self.root if storage.is_local else None
        )  # where the log lies on this machine, if it does

    def download(self, *, with_times: bool) -> None:
        """Copy the log and the deletion vectors to a temporary folder, for a store that the library cannot read."""
        library("deltalake", "delta", "a Delta table")
        storage, self._folder = self.storage, tempfile.mkdtemp(prefix="daskketch-")
        weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
        found = storage.attempt(self.root, lambda: list(storage.entries(self.root)))
        urls = (storage.filesystem.unstrip_protocol(each["name"]) for each in found if each["type"] == "file")
        keys = (url.removeprefix(self.root + "/") for url in urls)

        def copy(key: str) -> None:
            url, path = f"{self.root}/{key}", Path(self._folder or "", key)
            if (
                data := whole_files.read(storage, url)
            ) is not None:  # an old commit may just have been removed
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(data)
                if with_times:
                    os.utime(
                        path,
                        (storage.attempt(url, lambda: storage.filesystem.modified(url)).timestamp(),) * 2,
                    )

        with request_pool() as pool:
            list(pool.map(copy, filter(_METADATA.fullmatch, keys)))

    def ask(self, call: Callable[[], T], what: str = "") -> T:
        try:
            return call()
        except (SketchError, MemoryError):
            raise
        except Exception as error:
            detail = " ".join(scrubbed(str(error), [self._url], self._options).split())
        # Out here, the original error and its secrets are not chained to this one.
        raise SketchError(f"Could not read {what}the Delta table at {self.root}: {detail}")

    def _open(self, version: int | None = None) -> Any:
        deltalake = library("deltalake", "delta", "a Delta table")
        self._options = {} if self._folder else self.ask(lambda: _store_options(self.storage, self.root))
        uri = Path(self._folder).as_uri() if self._folder else quote(self.root, safe=":/@=")
        what = "" if version is None else f"version {version} of "
        return self.ask(lambda: deltalake.DeltaTable(uri, version, self._options or None), what)

    def at(self, wanted: Wanted, given: Any) -> Any:
        if wanted.as_of is not None:
            table = self._open()
            self.ask(lambda: self._travel(table, wanted))
            return table
        table, version = given, wanted.version
        if version is None:
            table = table or self._open()
            held = wanted.held_in(table.metadata().id)
            version = held.version if held else table.version()
        if table is None or table.version() != version:
            table = self._open(version)
        if table.version() != version:
            raise SketchError(f"The Delta table at {self.root} has no version {version}.")
        return table

    def _travel(self, table: Any, wanted: Wanted) -> None:
        if table.metadata().configuration.get("delta.enableInCommitTimestamps", "").lower() == "true":
            for commit in table.history():
                if "inCommitTimestamp" not in commit:  # before that, the times of the log's files count
                    break
                if commit["inCommitTimestamp"] <= wanted.milliseconds:
                    table.load_as_version(commit["version"])
                    return
            else:
                raise self._too_early(wanted)
        table.load_as_version(wanted.as_of)
        # For a time before all of its versions, the library gives the first.
        commit = f"{self._folder or self.root}/_delta_log/{table.version():020}.json"
        if self._folder:
            written = os.stat(commit).st_mtime_ns // 10**6
        else:
            written = int(self.storage.filesystem.modified(commit).timestamp() * 1000)
        if written > wanted.milliseconds:
            raise self._too_early(wanted)

    def _too_early(self, wanted: Wanted) -> SketchError:
        return SketchError(
            f"The Delta table at {self.root} has no version as old as {wanted.as_of}. If it was copied, its "
            "log has the times of the copy: use version=."
        )

    def url_of(self, path: str) -> str:
        """The log holds URIs: relative to the table, or absolute, as in a shallow clone."""
        if path.startswith(("/", "file:")) or "://" in path:
            return located(unquote(path), self.storage, self.root)
        return f"{self.root}/{unquote(path)}"

    def deleted_rows(
        self, table: Any, counts: Mapping[str, int | None], urls: Sequence[str]
    ) -> dict[str, DeletedRows | None]:
        expected = {url: counts[url] for url in urls if counts[url]}
        found: dict[str, DeletedRows | None] = {}

        def read() -> None:
            top = unquote(plain_url(table.table_uri)).rstrip("/") + "/"
            for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()):
                for uri, kept in zip(batch["filepath"].to_pylist(), batch["selection_vector"], strict=True):
                    path = unquote(plain_url(uri))
                    url = f"{self.root}/{path[len(top) :]}" if path.startswith(top) else None
                    if (url := url if url in counts else self.url_of(uri)) in expected:
                        found[url] = DeletedRows.of(~kept.values.to_numpy(zero_copy_only=False))

        if expected:
            self.ask(read, "the deletion vectors of ")
        for url, count in expected.items():
            if getattr(found.get(url), "count", 0) != count:
                raise SketchError(
                    f"The log of {self.root} says that {count:,} rows of {url} are deleted, but its deletion "
                    "vector does not agree. The table is damaged."
                )
        return found


def _schema(table: Any, mode: str) -> TableSchema:
    if mode not in ("none", "name", "id"):
        raise ValueError(f"its column mapping mode {mode!r} is not known")
    types, columns = pa.schema(table.schema().to_arrow()), {}
    for each in table.schema().fields:
        name = each.name if mode == "none" else each.metadata["delta.columnMapping.physicalName"]
        field_id = int(each.metadata["delta.columnMapping.id"]) if mode == "id" else None
        columns[each.name] = TableColumn(types.field(each.name).type, field_id, (name,))
    return TableSchema(columns, ignores_case=True, needs_ids=mode == "id")


def _values(actions: pa.Table, column: str, member: str | None = None) -> list[Any]:
    """A column of the add actions, or a member of one. None for each file if it is not there."""
    if column not in actions.column_names:
        return [None] * len(actions)
    values = actions[column]
    if member is not None:
        at = values.type.get_field_index(member)
        if at < 0 and column == "partition":
            raise SketchError(f"deltalake gave no values for the partition column {member!r}. Upgrade it.")
        if at < 0:
            return [None] * len(actions)
        values = values.flatten()[at]
    if pa.types.is_temporal(values.type):  # as counts of days or microseconds, which have no limit of year
        values = values.cast(pa.int32() if values.type.bit_width == 32 else pa.int64())
    return values.to_pylist()


def _bounds(dtype: pa.DataType, low: Any, high: Any, nulls: Any, nrows: int | None) -> Bounds | None:
    if nulls is not None and nulls == nrows:
        return Bounds(dtype, None, None, True)
    if low is None or high is None or not low <= high:
        return None
    if pa.types.is_timestamp(dtype):  # statistics are cut to milliseconds
        step = 10**6 if dtype.unit == "ns" else 10**3
        low, high = low - step, high + step
    elif isinstance(low, str):  # and to a prefix
        low, high = low.encode(), high.rstrip(_TIE_BREAKERS).encode() + b"\xff"
    elif pa.types.is_decimal(dtype) and dtype.precision <= _EXACT_DIGITS:
        low, high = place(low, dtype), place(high, dtype)
    elif not isinstance(low, int | float):
        return None
    return Bounds(dtype, low, high, nulls != 0)


def _store_options(storage: Storage, root: str) -> dict[str, str]:
    """The library reads the log with a client of its own, so it gets fsspec's settings under its names."""
    protocol, given = protocol_of(root), storage.filesystem.storage_options
    if protocol == "s3":
        return _s3_options(storage.filesystem, root)
    if protocol in _AZURE:
        return {f"azure_storage_{name}": given[name] for name in _AZURE_OPTIONS if given.get(name)}
    token = given.get("token")
    return {"google_application_credentials": token} if os.path.isfile(str(token)) else {}


def _s3_options(filesystem: Any, root: str) -> dict[str, str]:
    from botocore.session import Session

    given, client = filesystem.storage_options, filesystem.s3.meta
    inner = given.get("client_kwargs") or {}
    region = client.region_name if client.region_name not in (None, "aws-global") else "us-east-1"
    options = {"aws_region": region}
    on_aws = (urlsplit(client.endpoint_url).hostname or "").endswith(".amazonaws.com")
    if given.get("endpoint_url") or inner.get("endpoint_url") or not on_aws:
        options["aws_endpoint_url"] = client.endpoint_url
        options["aws_allow_http"] = str(client.endpoint_url.startswith("http://")).lower()
    else:  # unlike botocore, the library does not follow a redirection to the bucket's region
        with suppress(OSError, KeyError):
            reply = filesystem.call_s3("head_bucket", Bucket=filesystem.split_path(root)[0])
            options["aws_region"] = reply["ResponseMetadata"]["HTTPHeaders"]["x-amz-bucket-region"]
    if given.get("requester_pays"):
        options["aws_request_payer"] = "true"
    if given.get("anon"):
        return options | {"aws_skip_signature": "true"}
    names = {"key": "aws_access_key_id", "secret": "aws_secret_access_key", "token": "aws_session_token"}
    keys = [given.get(short) or inner.get(long) for short, long in names.items()]
    if not keys[0] and (found := Session(profile=given.get("profile")).get_credentials()):
        keys = list(found.get_frozen_credentials()[:3])
    return options | {name: value for name, value in zip(names.values(), keys, strict=True) if value}
