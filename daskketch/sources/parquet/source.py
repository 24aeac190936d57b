"""A Parquet dataset on the driver, and the reader and surveyor that it sends to the workers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pyarrow as pa

from daskketch.errors import SketchError, suggest
from daskketch.sources.base import Part, Piece, Reader, Request, RowGroup, Source
from daskketch.sources.catalog.hive import Partitions
from daskketch.sources.catalog.listing import Listing
from daskketch.sources.filters.parsing import Filter
from daskketch.sources.parquet.footers import Footers, open_local
from daskketch.sources.parquet.pieces import OpenFile
from daskketch.sources.parquet.prefetch import Prefetcher
from daskketch.sources.parquet.schema import DatasetSchema
from daskketch.sources.parquet.selection import OneGroup, Selection, by_file, parts_of
from daskketch.sources.retry import request_pool


class ParquetSource(Source):
    """`row_filter` only rules out row groups here; `FilteredSource` picks the rows."""

    schema: DatasetSchema

    def __init__(self, listing: Listing, partitions: Partitions, row_filter: Filter | None) -> None:
        self.root, self.inputs = listing.root, listing.files
        self._footers = Footers(listing.storage)
        self._partitions, self._filter = partitions, row_filter
        self.schema = DatasetSchema(listing.files, self._footers)
        self.hidden = frozenset(self.schema.index_columns & self.schema.keys())
        self.lost_orders = frozenset(self.schema.lost_orders)

    def _selection(self, request: Request) -> Selection:
        for name in request.columns:
            if name not in self.schema:
                raise SketchError(f"{self.inputs[0].url} has no column {name!r}.{suggest(name, self.schema)}")
        columns = {name: (self.schema[name], self.schema.typed_by[name]) for name in request.columns}
        folder_keys = frozenset(key for key in self._partitions.types if key not in self.schema)
        zones = {name: zone for name, zone in self.schema.zones.items() if name in columns}
        return Selection(columns, self._filter, self._partitions, folder_keys, zones)

    def parts(self, request: Request) -> Sequence[Part]:
        read = max(len(request.columns), 1) / max(len(self.schema), 1)
        return [part for file in self.inputs for part in parts_of(file, read)]

    def reader(self, request: Request) -> Reader:
        kind = _LocalReader if self._footers.storage.is_local else _RemoteReader
        return kind(self._footers, self._selection(request), request)

    def surveyor(self, request: Request) -> "_Surveyor":
        """A callable for the workers that turns parts into their row groups, from footers alone."""
        return _Surveyor(self._footers, self._selection(request))


@dataclass(frozen=True)
class _Surveyor:
    footers: Footers
    selection: Selection

    def __call__(self, parts: Sequence[Part]) -> list[RowGroup]:
        runs, found = by_file(parts), []
        for (file, run), footer in zip(runs, self.footers.each(file for file, _ in runs), strict=True):
            groups = self.selection.groups(footer, run)
            numbers = [group for _, group in groups]
            for group, nbytes in zip(
                numbers, footer.stored_bytes(numbers, self.selection.columns), strict=True
            ):
                part = Part(f"{file.key}#group{group}", nbytes, OneGroup(file, group))
                found.append(RowGroup(part, footer.count_live(group)))
        return found


@dataclass(frozen=True)
class _FileReader(Reader):
    footers: Footers
    selection: Selection
    request: Request


class _LocalReader(_FileReader):
    def read(self, parts: Sequence[Part]) -> Iterator[Piece]:
        storage = self.footers.storage
        for file, run in by_file(parts):
            footer, _ = self.footers.read(file)
            if groups := self.selection.groups(footer, run):
                with open_local(storage, file) as source:
                    opened = OpenFile(source, footer, self.request, self.selection)
                    for label, group in groups:
                        yield from opened.pieces(label, group)
            storage.confirm(file)


class _RemoteReader(_FileReader):
    def read(self, parts: Sequence[Part]) -> Iterator[Piece]:
        with request_pool() as pool:
            confirmations = []
            for remote in Prefetcher(pool, self.footers, self.selection, self.request, parts).files():
                if not remote.groups:
                    continue
                opened = OpenFile(pa.PythonFile(remote, "r"), remote.footer, self.request, self.selection)
                for turn, (label, group) in enumerate(remote.groups):
                    yield from opened.pieces(label, group)
                    remote.end_turn(turn)
                confirmations.append(pool.submit(self.footers.storage.confirm, remote.footer.file))
            for confirmation in confirmations:
                confirmation.result()
