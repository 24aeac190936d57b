"""The Parquet files of a table's snapshot, read under the table's own columns and without its deleted rows."""

import os
from collections.abc import Collection, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from daskketch.errors import SketchError
from daskketch.sources.base import Input, Kind, Part, Request, Source, kind_of
from daskketch.sources.catalog.hive import Partitions
from daskketch.sources.catalog.snapshot import Entry, Table, TableFile, TableSchema
from daskketch.sources.filters.conditions import Bounds
from daskketch.sources.filters.parsing import Filter
from daskketch.sources.parquet.footer import Footer
from daskketch.sources.parquet.footers import Footers
from daskketch.sources.parquet.selection import Selection, parts_of
from daskketch.sources.parquet.source import ParquetSource
from daskketch.sources.stores.failures import changed
from daskketch.sources.stores.versions import local_version, remote_version

_STRINGS = (pa.string(), pa.large_string(), pa.string_view())
_BYTES = (pa.binary(), pa.large_binary(), pa.binary_view())


class TableSource(ParquetSource):
    """The schema and the list of files come from the table's metadata, so no folder is listed."""

    def __init__(self, table: Table, row_filter: Filter | None) -> None:
        self.root, self._filter = table.root, row_filter
        self.schema = {name: kind_of(column.dtype) for name, column in table.schema.columns.items()}  # type: ignore[assignment]
        self._name = f"{table.snapshot.label} of the table at {table.root}"
        if not table.entries:
            raise SketchError(f"No rows are left: {self._name} is empty.")
        entries = table.entries if row_filter is None else _matching(table, row_filter, self.schema)
        if not entries:
            raise SketchError(f"No rows are left: filters rules out every file in {self._name}.")
        deleted, inside = table.deleted_rows([entry.url for entry in entries]), table.root + "/"
        files = [
            TableFile(url, url.removeprefix(inside), *self._state(table, url, size), values, deleted.get(url))
            for url, size, values, _ in entries
        ]
        files.sort(key=lambda file: file.key)
        for file, following in pairwise(files):
            if file.url == following.url:
                raise SketchError(
                    f"{file.url} is listed twice in {self._name}, so its rows would count twice."
                )
        self._snapshot, self._footers = (
            table.snapshot,
            _TableFooters(table.storage, schema=table.schema, name=self._name),
        )
        self._cover(files)
        if not table.storage.is_local:  # learns how much to fetch for a footer, and tries the credentials
            self._footers.expect(self._footers.each(files[:1]))

    def _state(self, table: Table, url: str, size: int) -> tuple[int, str]:
        """A file's size and version. A table never changes a file, so a store is not asked about each."""
        if not table.storage.is_local:
            return size, remote_version({})
        if not os.path.isfile(url):
            raise _gone(url, self._name)
        status = os.stat(url)
        return status.st_size, local_version(status)

    def _cover(self, files: Sequence[TableFile]) -> None:
        self._files = files
        self.inputs = tuple(Input(file.url, file.key, file.size, file.version) for file in files)
        deleted = {file.key: file.deleted.digest for file in files if file.deleted}
        self.snapshot = replace(self._snapshot, deleted=deleted)

    def _selection(self, request: Request) -> Selection:
        columns = {name: (self.schema[name], self._name) for name in request.columns}
        return Selection(columns, self._filter, Partitions((), ""), frozenset(), {})

    def parts(self, request: Request) -> Sequence[Part]:
        read = max(len(request.columns), 1) / max(len(self.schema), 1)
        return [part for file in self._files for part in parts_of(file, read)]

    def restricted(self, keys: Collection[str]) -> Source:
        narrowed, wanted = copy(self), set(keys)
        narrowed._cover([file for file in self._files if file.key in wanted])
        return narrowed


def _matching(table: Table, row_filter: Filter, schema: Mapping[str, Kind]) -> list[Entry]:
    """The files that may hold rows that pass, by their partition values and their statistics."""
    types = {name: table.schema.columns[name].dtype for name in row_filter.checked_columns(schema)}
    verdicts: dict[Any, bool] = {}

    def may_match(entry: Entry) -> bool:
        values = tuple((name, value) for name, value in entry.partition.items() if name in types)
        constants = {name: _scalar(value, types[name]) for name, value in values}
        if values not in verdicts:
            verdicts[values] = row_filter.may_match(constants)
        return verdicts[values] and (
            len(values) == len(types) or row_filter.may_match(constants, entry.bounds)
        )

    return list(filter(may_match, table.entries))


def _scalar(value: Any, dtype: pa.DataType) -> pa.Scalar:
    return pa.scalar(value, dtype.storage_type if isinstance(dtype, pa.BaseExtensionType) else dtype)


def _gone(url: str, table: str) -> SketchError:
    return SketchError(
        f"{url}, a file in {table}, is gone or was replaced. A vacuum, or the expiry of snapshots, removes "
        "the files of old versions. Read a later one."
    )


@dataclass(kw_only=True)
class _TableFooters(Footers):
    schema: TableSchema
    name: str

    def read(self, file: Input, *, keep: bool = False, with_data: bool = False) -> tuple[Footer, bytes]:
        try:
            return super().read(file, keep=keep, with_data=with_data)
        except SketchError as error:
            if str(error) != str(changed(file.url)):
                raise
        raise _gone(file.url, self.name)

    def parsed(self, file: Any, metadata: pq.FileMetaData) -> Footer:
        return _TableFooter(file, metadata, self.schema)


class _TableFooter(Footer):
    """Presents a data file's columns under the table's present names and types."""

    file: TableFile

    def __init__(self, file: TableFile, metadata: pq.FileMetaData, table: TableSchema) -> None:
        super().__init__(file, metadata)
        self.periods, self.categoricals = {}, {}  # what pandas noted in a file is no part of the table
        self._fields = _resolved(self.schema, table, file)
        self.types = {name: column.dtype for name, column in table.columns.items()}
        self.constants = {
            name: _scalar(file.partition.get(name, column.default), column.dtype)
            for name, column in table.columns.items()
            if name not in self._fields and kind_of(column.dtype) is not Kind.NESTED
        }
        if file.deleted and file.deleted.end > self.nrows:
            raise SketchError(
                f"The table deletes rows that {file.url} does not have. One of them is damaged."
            )

    @cached_property
    def leaves(self) -> dict[str, int]:
        flat = self.flat_columns()
        return {name: flat[field.name] for name, field in self._fields.items() if field.name in flat}

    def stored_name(self, name: str) -> str:
        return self._fields[name].name

    def is_int96(self, name: str) -> bool:
        return False  # the table's type says how fine its times are

    def check(self, name: str, expected: Kind, typed_by: str) -> None:
        if name in self.constants:
            return
        if expected is Kind.NESTED or name not in self.leaves:
            raise SketchError(f"The column {name!r} of {typed_by} holds nested values. Leave it out.")
        stored = self._fields[name].type
        kind = kind_of(stored.value_type if pa.types.is_dictionary(stored) else stored)
        if kind not in (expected, Kind.UNKNOWN) and not self.is_blank(name):
            raise SketchError(
                f"The column {name!r} holds {kind.value} in {self.file.url}, but {expected.value} in {typed_by}."
            )

    def _is_as_declared(self, name: str) -> bool:
        types = self._fields[name].type, self.types[name]
        return types[0] == types[1] or any(all(each in kin for each in types) for kin in (_STRINGS, _BYTES))

    def conformed(self, name: str, column: Any) -> Any:
        if self._is_as_declared(name):
            return column
        if column.null_count == len(column):
            return pa.nulls(len(column), self.types[name])
        try:
            return pc.cast(column, options=pc.CastOptions(self.types[name], allow_time_truncate=True))
        except pa.ArrowException as error:
            raise SketchError(
                f"The column {name!r} of {self.file.url} cannot be read as the table's {self.types[name]}: {error}"
            ) from None

    def bounds(self, group: int, name: str, zones: Mapping[str, str] | None = None) -> Bounds | None:
        if name not in self.leaves:
            return None
        whole = all(map(pa.types.is_signed_integer, (self._fields[name].type, self.types[name])))
        return super().bounds(group, name) if whole or self._is_as_declared(name) else None

    @cached_property
    def _deleted_bits(self) -> np.ndarray:
        assert self.file.deleted is not None
        return self.file.deleted.bits()

    def live(self, offset: int, nrows: int) -> np.ndarray | None:
        if self.file.deleted is None:
            return None
        bits = self._deleted_bits[offset // 8 : (offset + nrows + 7) // 8]
        if not bits.any():
            return None
        # Past the last deleted row the bitmap ends, and NumPy pads it with zeros.
        live = np.unpackbits(bits, count=offset % 8 + nrows)[offset % 8 :] == 0
        return None if live.all() else live


def _resolved(stored: pa.Schema, table: TableSchema, file: TableFile) -> dict[str, pa.Field]:
    """The field of a file that holds each of the table's columns. The other columns are constants there."""
    ids = [(field.metadata or {}).get(b"PARQUET:field_id") for field in stored]
    by_id = {int(number): field for number, field in zip(ids, stored, strict=True) if number is not None}
    if table.needs_ids and not by_id:
        raise SketchError(
            f"{file.url} has no field ids, and its table finds columns by id and has no name mapping. "
            "Rewrite the file with the table's own writer."
        )
    by_name = {field.name: field for field in stored}
    unnumbered = {field.name: field for number, field in zip(ids, stored, strict=True) if number is None}
    folded = {field.name.lower(): field for field in stored} if table.ignores_case else {}
    found = {}
    for name, column in table.columns.items():
        field = by_id.get(column.field_id)  # type: ignore[arg-type]
        for alias in () if name in file.partition else column.names:
            if field is None and column.field_id is None:
                field = by_name.get(alias, folded.get(alias.lower()))
            elif field is None and not table.needs_ids:
                field = unnumbered.get(alias)
        if field is not None:
            found[name] = field
    return found
