"""Arrow streams as a source, read in bounded memory on the driver."""

import os
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import pyarrow as pa

from daskketch.errors import SketchError
from daskketch.sources.base import Kind, Part, Piece, Reader, Request, Source
from daskketch.sources.memory.frames import ArrowFrame, Frame, PolarsFrame, is_instance
from daskketch.sources.memory.source import PART_BYTES, PIECE_ROWS, ROWS_KEY, NamedSource, Selection

# Starts a pass over the columns at these ascending positions.
Scan: TypeAlias = Callable[[list[int]], Iterable[pa.RecordBatch]]

_READ_ONCE = "A stream can be read only once: make a new one, or pass a table or files."


def open_stream(data: Any) -> "StreamSource | None":
    """`data` as a stream, or None if it is not one. Where it can, the producer skips unused columns."""
    if is_instance(data, "polars", "LazyFrame"):
        return _open_lazy_frame(data)
    if is_instance(data, "duckdb", "DuckDBPyRelation"):
        return StreamSource(
            _head(pa.table(data.limit(0)).schema),
            lambda at: pa.RecordBatchReader.from_stream(data.project(", ".join(f"#{i + 1}" for i in at))),
        )
    if is_instance(data, "pyarrow.dataset", "Dataset"):
        names = data.schema.names
        return StreamSource(
            _head(data.schema),
            lambda at: data.to_batches([names[i] for i in at], batch_readahead=2, fragment_readahead=1),
        )
    if is_instance(data, "pyarrow.dataset", "Scanner"):
        return _SingleUseSource(data.projected_schema, data.to_batches)
    if hasattr(data, "__arrow_c_stream__"):
        try:
            reader = (
                data if isinstance(data, pa.RecordBatchReader) else pa.RecordBatchReader.from_stream(data)
            )
        except pa.ArrowInvalid as error:
            raise SketchError(f"The {type(data).__name__} gave no stream of rows ({error}).") from error
        return _SingleUseSource(reader.schema, lambda: reader)
    return None


def _head(schema: pa.Schema) -> Frame:
    return ArrowFrame(pa.Table.from_batches([], schema))


def _open_lazy_frame(query: Any) -> "StreamSource":
    import polars

    names = query.collect_schema().names()

    def scan(positions: list[int]) -> Iterator[pa.RecordBatch]:
        chosen = query.select(polars.nth(positions))
        frames = chosen.collect_batches() if hasattr(chosen, "collect_batches") else [chosen.collect()]
        for frame in frames:
            columns = [PolarsFrame(frame).column(i, Kind.UNKNOWN) for i in range(frame.width)]
            yield pa.record_batch(columns, names=[names[i] for i in positions])

    return StreamSource(PolarsFrame(polars.DataFrame(schema=query.collect_schema())), scan)


class StreamSource(NamedSource):
    on_driver = True

    def __init__(self, head: Frame, scan: Scan) -> None:
        super().__init__([head], [head.labels or ()])
        self._scan = scan
        self._nrows: int | None = None

    def parts(self, request: Request) -> Sequence[Part]:
        return [Part("stream", PART_BYTES, None)]

    def reader(self, request: Request) -> Reader:
        places = self.places(request)
        # Rows cannot be counted without a column.
        positions = sorted(place.position for place in places.values()) or [0]
        moved = {position: i for i, position in enumerate(positions)}
        places = {name: place._replace(position=moved[place.position]) for name, place in places.items()}
        return _StreamReader(lambda: self._batches(positions), Selection.of(request, places))

    def _batches(self, positions: list[int]) -> Iterator[pa.RecordBatch]:
        nrows = 0
        for batch in self._scan(positions):
            nrows += batch.num_rows
            yield batch
        if self._nrows not in (None, nrows):
            raise SketchError(
                f"The query gave {self._nrows:,} rows on one pass and {nrows:,} on the next. "
                "Store its result in a table or in files, and pass those."
            )
        self._nrows = nrows


class _SingleUseSource(StreamSource):
    single_use = True

    def __init__(self, schema: pa.Schema, start: Callable[[], Iterable[pa.RecordBatch]]) -> None:
        stream = _Once(start)
        super().__init__(_head(schema), lambda at: (batch.select(at) for batch in stream))
        self._schema, self._stream = schema, stream
        self._copy: Source | None = None

    def rereadable(self) -> Source:
        if self._copy is None:
            self._copy = _spool(self._schema, self._stream)
        return self._copy


class _Once:
    """Batches that refuse a second reading, which would otherwise look like an empty table."""

    def __init__(self, start: Callable[[], Iterable[pa.RecordBatch]]) -> None:
        self._start, self._used = start, False

    def __iter__(self) -> Iterator[pa.RecordBatch]:
        if self._used:
            raise SketchError(f"The Arrow stream has been read already. {_READ_ONCE}")
        self._used, nrows = True, 0
        try:
            for batch in self._start():
                nrows += batch.num_rows
                yield batch
        except pa.ArrowInvalid as error:
            if nrows:
                raise
            raise SketchError(f"The Arrow stream cannot be read ({error}). {_READ_ONCE}") from error
        if not nrows:
            raise SketchError(f"The Arrow stream has no rows, or has been read already. {_READ_ONCE}")


def _spool(schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> Source:
    """Copy a stream to a temporary file that lasts as long as the source that reads it."""
    handle, path = tempfile.mkstemp(prefix="daskketch-", suffix=".arrows")
    os.close(handle)

    def scan(positions: list[int]) -> Iterator[pa.RecordBatch]:
        with pa.OSFile(path) as file:
            yield from pa.ipc.open_stream(file, options=pa.ipc.IpcReadOptions(included_fields=positions))

    source = StreamSource(_head(schema), scan)
    remove = weakref.finalize(source, os.remove, path)
    try:
        # The stream format, unlike the file format, lets dictionaries change between batches.
        with pa.OSFile(path, "wb") as file, pa.ipc.new_stream(file, schema) as writer:
            for batch in batches:
                writer.write_batch(batch)
    except BaseException:
        remove()
        raise
    return source


class _StreamReader(Reader):
    def __init__(self, start: Callable[[], Iterable[pa.RecordBatch]], selection: Selection) -> None:
        self._start, self._selection = start, selection

    def read(self, parts: Sequence[Part]) -> Iterator[Piece]:
        for part in parts:
            offset = 0
            for table in _coalesce(self._start()):
                frame = ArrowFrame(table.replace_schema_metadata())
                yield from self._selection.pieces([frame], part, ROWS_KEY, offset)
                offset += table.num_rows


def _coalesce(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    """Join small batches, since each piece has a fixed cost. Large ones pass without a copy."""
    held: list[pa.RecordBatch] = []
    nrows = nbytes = 0
    for batch in batches:
        held.append(batch)
        nrows, nbytes = nrows + batch.num_rows, nbytes + batch.get_total_buffer_size()
        if nrows >= PIECE_ROWS // 8 or nbytes >= PART_BYTES or len(held) >= 4096:
            yield pa.Table.from_batches(held).combine_chunks()
            held, nrows, nbytes = [], 0, 0
    if nrows:
        yield pa.Table.from_batches(held).combine_chunks()
