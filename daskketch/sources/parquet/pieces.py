"""Decodes the row groups of one open file into pieces."""

from abc import abstractmethod
from collections.abc import Callable, Collection, Iterator
from functools import partial
from itertools import count, islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from daskketch.sources.base import Column, Fact, Piece, Request, kind_of
from daskketch.sources.catalog.hive import repeated
from daskketch.sources.filters.conditions import is_text
from daskketch.sources.parquet.footer import Footer, damaged, decoding, in_zone
from daskketch.sources.parquet.selection import Selection
from daskketch.sources.periods import as_periods

LAZY_ROWS = 1 << 20  # pyarrow's default row group
_BATCH_VALUES = 1 << 24  # 128 MB of doubles
_BATCH_ROWS = (1 << 10, 1 << 18)
_PAGE_BUFFER, _STREAM_BUFFER = 64 << 10, 256 << 10


def is_streamed(footer: Footer, group: int, request: Request) -> bool:
    """Whether a row group is too big to be one piece."""
    nrows = footer.groups[group].num_rows
    # Streaming holds about 3 MB of pages for each column, so a short group takes less if it is held whole.
    too_large = nrows > _BATCH_ROWS[1] and nrows * len(request.columns) > 2 * _BATCH_VALUES
    return nrows > LAZY_ROWS or (request.whole_rows and too_large)


def _codes_in_range(column: pa.DictionaryArray | pa.ChunkedArray) -> bool:
    """Arrow passes on a page's codes unchecked, and the kernels index with them."""
    if isinstance(column, pa.ChunkedArray):
        return all(map(_codes_in_range, column.chunks))
    if column.null_count == len(column):
        return True
    codes = (column.indices.fill_null(0) if column.null_count else column.indices).to_numpy()
    return codes.view(f"u{codes.itemsize}").max() < len(column.dictionary)


class OpenFile:
    def __init__(self, source: Any, footer: Footer, request: Request, selection: Selection) -> None:
        self.footer = footer
        self._source, self._request, self._zones = source, request, selection.zones
        self._stored = [name for name in request.columns if name not in footer.constants]
        self._coded = [name for name in self._stored if name in request.coded and is_text(footer.types[name])]
        self._decoders: dict[tuple[tuple[str, ...], int, str], pq.ParquetFile] = {}
        # A writer may give any type to a column that has only nulls.
        self.mistyped = {
            name
            for name, (kind, _) in selection.columns.items()
            if kind_of(footer.types[name]) is not kind and footer.is_blank(name)
        }

    def _decoder(self, group: int, buffer_size: int, unit: str = "us") -> pq.ParquetFile:
        # Arrow cannot decode delta-encoded text straight to a dictionary.
        coded = tuple(name for name in self._coded if not self.footer.is_delta_encoded(group, name))
        if (coded, buffer_size, unit) not in self._decoders:
            with decoding(self.footer.file.url):
                self._decoders[coded, buffer_size, unit] = pq.ParquetFile(
                    self._source,
                    metadata=self.footer.metadata,
                    read_dictionary=[self.footer.leaves[name] for name in coded],
                    buffer_size=buffer_size,
                    pre_buffer=False,
                    coerce_int96_timestamp_unit=unit,  # nanoseconds end in 2262
                    page_checksum_verification=True,
                )
        return self._decoders[coded, buffer_size, unit]

    def decode(self, decoder: pq.ParquetFile, group: int, name: str) -> Column:
        stored = self.footer.stored_name(name)
        with decoding(self.footer.file.url):
            table = decoder.read_row_group(group, columns=[stored], use_threads=False)
        self._check_count(group, table.num_rows)
        column = table.column(stored)
        return self.as_requested(name, column.chunk(0) if column.num_chunks == 1 else column)

    def in_nanoseconds(self, group: int, name: str) -> Column:
        return self.decode(self._decoder(group, 0, "ns"), group, name)

    def as_requested(self, name: str, column: pa.Array | pa.ChunkedArray) -> Column:
        if name in self.mistyped:
            return pa.nulls(len(column))
        column = self.footer.conformed(name, column)
        if name in self.footer.periods:
            return as_periods(column, self.footer.periods[name])
        if name in self._zones:
            return column.cast(in_zone(column.type, self._zones[name]))
        if pa.types.is_dictionary(column.type) and not _codes_in_range(column):
            raise damaged(self.footer.file.url, f"the column {name!r} has codes outside its dictionary")
        return column.dictionary_encode() if name in self._coded and is_text(column.type) else column

    def _check_count(self, group: int, nrows: int) -> None:
        expected = self.footer.groups[group].num_rows
        if nrows != expected:
            raise damaged(self.footer.file.url, f"row group {group} has {nrows:,} rows, not {expected:,}")

    def pieces(self, label: str, group: int) -> Iterator[Piece]:
        offset, nrows = self.footer.offsets[group], self.footer.groups[group].num_rows
        if not is_streamed(self.footer, group, self._request):
            # From a disk, a page at a time stays in cache. Bytes that were fetched are already whole.
            buffer_size = _PAGE_BUFFER if isinstance(self._source, pa.OSFile) else 0
            packed = self._request.whole_rows and nrows * len(self._stored) > _BATCH_VALUES
            decoder = self._decoder(group, buffer_size)
            yield _GroupPiece(self, label, offset, nrows, group, decoder, self._stored if packed else [])
            return
        # The batch is sized by the file's columns, so that every model sees the same pieces.
        fewest, most = _BATCH_ROWS
        size = min(max(_BATCH_VALUES // max(self.footer.metadata.num_columns, 1), fewest), most)
        names = [self.footer.stored_name(name) for name in self._stored]
        batches = self._decoder(group, _STREAM_BUFFER).iter_batches(size, [group], names, use_threads=False)
        precise: dict[str, tuple[int, Iterator[pa.RecordBatch]]] = {}

        def in_nanoseconds(number: int, name: str) -> Column:
            """Few passes ask for this, so a second reader starts only then, and catches up."""
            at, again = precise.get(name, (number + 1, iter(())))
            if at > number:
                decoder = self._decoder(group, _STREAM_BUFFER, "ns")
                at, again = 0, decoder.iter_batches(size, [group], [name], use_threads=False)
            precise[name] = number + 1, again
            return next(islice(again, number - at, None)).column(0)

        done = 0
        for number in count():
            with decoding(self.footer.file.url):
                batch = next(batches, None)
            if batch is None:
                break
            piece = _BatchPiece(self, label, offset + done, batch, partial(in_nanoseconds, number))
            if piece.selected is None or piece.selected.any():
                yield piece
            done += batch.num_rows
        self._check_count(group, done)


class _FilePiece(Piece):
    def __init__(self, file: OpenFile, label: str, offset: int, nrows: int) -> None:
        self._file = file
        self.origin, self.key = file.footer.file.url, file.footer.file.key
        self.part, self.offset, self.nrows = label, offset, nrows
        self.selected = file.footer.live(offset, nrows)

    def column(self, name: str) -> Column:
        constants = self._file.footer.constants
        return repeated(constants[name], self.nrows) if name in constants else self._stored(name)

    def has_nulls(self, name: str) -> bool:
        constants = self._file.footer.constants
        return not constants[name].is_valid if name in constants else self._stores_nulls(name)

    @abstractmethod
    def _stored(self, name: str) -> Column: ...

    @abstractmethod
    def _stores_nulls(self, name: str) -> bool: ...

    @abstractmethod
    def _in_nanoseconds(self, name: str) -> Column: ...

    def identifiers(self, name: str, column: Column) -> Column:
        footer = self._file.footer
        if (
            name not in footer.leaves
            or not isinstance(column, pa.TimestampArray)
            or not footer.is_int96(name)
        ):
            return column
        with decoding(self.origin):
            precise = self._in_nanoseconds(name)
        # Nanoseconds wrap around outside the years 1677 to 2262, where microseconds have to do.
        coarse, fine = (np.asarray(pc.cast(each, pa.int64()).fill_null(0)) for each in (column, precise))
        return precise if np.array_equal(fine // 1000, coarse) else column

    def facts(self, name: str) -> Collection[str]:
        footer = self._file.footer
        if name in footer.types and pa.types.is_dictionary(footer.types[name]):
            return [Fact.DECLARED]
        return [Fact.WAS_CATEGORICAL] if name in footer.categoricals else []


class _GroupPiece(_FilePiece):
    def __init__(
        self,
        file: OpenFile,
        label: str,
        offset: int,
        nrows: int,
        group: int,
        decoder: pq.ParquetFile,
        packed: list[str],
    ) -> None:
        """Doubles among the `packed` columns share one buffer. Held apart, they take half as much memory again."""
        super().__init__(file, label, offset, nrows)
        self._group, self._decoder = group, decoder
        doubles = [name for name in packed if file.footer.types[name] == pa.float64()]
        self._places = {name: 8 * nrows * at for at, name in enumerate(doubles)}
        self._buffer: pa.Buffer | None = None

    def _stored(self, name: str) -> Column:
        column = self._file.decode(self._decoder, self._group, name)
        if name not in self._places or not isinstance(column, pa.DoubleArray) or column.offset:
            return column
        if self._buffer is None:  # Arrow's own pool may keep the last row group's while it makes this one
            self._buffer = pa.py_buffer(np.empty(self.nrows * len(self._places)))
        (validity, values), own = column.buffers(), self._buffer.slice(self._places[name], 8 * self.nrows)
        target = np.frombuffer(self._buffer, np.float64, self.nrows, self._places[name])
        target[:] = np.frombuffer(values, np.float64, self.nrows)
        return pa.Array.from_buffers(column.type, self.nrows, [validity, own], column.null_count)

    def _in_nanoseconds(self, name: str) -> Column:
        return self._file.in_nanoseconds(self._group, name)

    def _stores_nulls(self, name: str) -> bool:
        return name in self._file.mistyped or bool(self._file.footer.null_count(self._group, name))


class _BatchPiece(_FilePiece):
    def __init__(
        self, file: OpenFile, label: str, offset: int, batch: pa.RecordBatch, precise: Callable[[str], Column]
    ) -> None:
        super().__init__(file, label, offset, batch.num_rows)
        self._batch, self._precise = batch, precise

    def _in_nanoseconds(self, name: str) -> Column:
        return self._precise(name)

    def _stored(self, name: str) -> Column:
        return self._file.as_requested(name, self._batch.column(self._file.footer.stored_name(name)))

    def _stores_nulls(self, name: str) -> bool:
        return self._batch.column(self._file.footer.stored_name(name)).null_count > 0
