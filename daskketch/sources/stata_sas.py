"""Stata and SAS files, each read from start to end in chunks.

pandas decodes .dta and .sas7bdat files, since it can go on where it stopped. pyreadstat decodes transport
files, and counts the rows of a .sas7bdat file, of which pandas would also read the deleted ones.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import count
from typing import Any, BinaryIO, NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from daskketch.errors import SketchError
from daskketch.sources.base import Column, Input, Kind, Part, Piece, Reader, Request, Source, kind_of
from daskketch.sources.catalog.listing import Listing
from daskketch.sources.catalog.snapshot import library
from daskketch.sources.stores.storage import Storage

_CHUNK_VALUES = 1 << 21
_TEXT_VALUES = 16  # text is stored at its full width, so it weighs as much as several numbers


class WholeFile(NamedTuple):
    file: Input


class StataSasSource(Source):
    """The columns are those of the first file."""

    def __init__(self, listing: Listing) -> None:
        self.root, self.inputs, self._storage = listing.root, listing.files, listing.storage
        for file in self.inputs:
            with closing(_chunks(self._storage, file, None, 1)) as chunks:
                first = next(chunks, None)
            if first is not None:
                self.schema = {name: kind_of(_arrow(first[name]).type) for name in first.columns}
                self._typed_by = file.url
                return
        raise SketchError(f"No rows are left: {self.inputs[0].url} is empty.")

    def parts(self, request: Request) -> Sequence[Part]:
        return [Part(file.key, file.size, WholeFile(file)) for file in self.inputs]

    def reader(self, request: Request) -> Reader:
        # All columns are fetched, and so they all decide the size of a chunk.
        width = sum(_TEXT_VALUES if kind is Kind.LEVELS else 1 for kind in self.schema.values())
        kinds = {name: self.schema[name] for name in request.columns}
        return _Reader(self._storage, kinds, request.coded, max(_CHUNK_VALUES // width, 1), self._typed_by)


@dataclass(frozen=True)
class _Reader(Reader):
    storage: Storage
    kinds: Mapping[str, Kind]
    coded: frozenset[str]
    chunk_rows: int
    typed_by: str

    def read(self, parts: Sequence[Part]) -> Iterator[Piece]:
        for part in parts:
            file, offset = part.address.file, 0
            for frame in _chunks(self.storage, file, list(self.kinds) or None, self.chunk_rows):
                columns = {name: self._column(frame, name, file) for name in self.kinds}
                yield _Chunk(part, offset, len(frame), columns)
                offset += len(frame)
            self.storage.confirm(file)

    def _column(self, frame: pd.DataFrame, name: str, file: Input) -> pa.Array:
        if name not in frame:
            raise SketchError(f"{file.url} has no column {name!r}, which {self.typed_by} has.")
        column, expected = _arrow(frame[name]), self.kinds[name]
        if column.null_count == len(column):
            return pa.nulls(len(column))
        if (kind := kind_of(column.type)) is not expected and expected is not Kind.UNKNOWN:
            raise SketchError(
                f"The column {name!r} holds {kind.value} in {file.url}, but {expected.value} in "
                f"{self.typed_by}. Rewrite one of them so that the types agree."
            )
        return column.dictionary_encode() if kind is Kind.LEVELS and name in self.coded else column


class _Chunk(Piece):
    def __init__(self, part: Part, offset: int, nrows: int, columns: Mapping[str, pa.Array]) -> None:
        self.origin, self.key, self.part = part.address.file.url, part.address.file.key, part.label
        self.offset, self.nrows, self._columns = offset, nrows, columns

    def column(self, name: str) -> Column:
        return self._columns[name]

    def has_nulls(self, name: str) -> bool:
        return self._columns[name].null_count > 0


def _arrow(series: pd.Series) -> pa.Array:
    """Stata and SAS have no other way to write missing text than the empty string."""
    values = pa.array(series, from_pandas=True)
    if isinstance(values, pa.ChunkedArray):
        values = values.combine_chunks()
    if values.type not in (pa.string(), pa.large_string()):
        return values
    return pc.if_else(pc.equal(values, ""), None, values)


def _chunks(storage: Storage, file: Input, names: list[str] | None, nrows: int) -> Any:
    """A generator of data frames that hold at least `names`."""
    decode = {"dta": _stata, "sas7bdat": _sas, "xpt": _transport}[file.url.rpartition(".")[2].lower()]
    with storage.open(file) as stream, _decoding(file.url):
        yield from (frame for frame in decode(stream, file.url, names, nrows) if len(frame))


@contextmanager
def _decoding(url: str) -> Iterator[None]:
    try:
        yield
    except (SketchError, MemoryError, Warning):
        raise
    except Exception as error:  # the readers have no common class of errors
        raise SketchError(
            f"{url} is truncated, corrupt or not what its name says ({str(error).strip()}). "
            "Save or copy it again, or leave it out."
        ) from None


def _stata(stream: BinaryIO, url: str, names: list[str] | None, nrows: int) -> Iterator[pd.DataFrame]:
    with pd.read_stata(stream, iterator=True, convert_categoricals=False, compression=None) as reader:
        known = reader.variable_labels()
        columns = [name for name in names or () if name in known] or None
        for number in count():
            try:
                yield reader.read(nrows, columns=columns)
            except StopIteration:
                return
            if not number:
                reader.value_labels()  # until it has read these, pandas loads all strLs anew for each chunk


def _sas(stream: BinaryIO, url: str, names: list[str] | None, nrows: int) -> Iterator[pd.DataFrame]:
    described = library("pyreadstat", "sas", "a SAS file").read_sas7bdat(stream, metadataonly=True)[1]
    stream.seek(0)
    found, encoding = 0, described.file_encoding or "infer"
    with pd.read_sas(
        stream, format="sas7bdat", chunksize=nrows, encoding=encoding, compression=None
    ) as reader:
        for frame in reader:
            found += len(frame)
            yield frame
    if found != described.number_rows:
        raise SketchError(
            f"{url} says that it has {described.number_rows:,} rows, but {found:,} were found. It is damaged, or "
            "it keeps rows that were deleted in place. Copy it in SAS with a DATA step, which leaves those out."
        )


def _transport(stream: BinaryIO, url: str, names: list[str] | None, nrows: int) -> Iterator[pd.DataFrame]:
    read = library("pyreadstat", "sas", "a SAS file").read_xport
    if stream.seek(0, 2) % 80:
        raise ValueError("it does not end with a whole record")
    if names:  # each chunk is found by passing over the rows before it, so there should be few
        nrows = max(nrows, _CHUNK_VALUES // len(names))
    for start in count(0, nrows):
        stream.seek(0)
        frame = read(stream, usecols=names, row_offset=start, row_limit=nrows, dates_as_pandas_datetime=True)[
            0
        ]
        if not len(frame.columns) and names:
            raise SketchError(f"{url} has no column {names[0]!r}.")
        yield frame
        if len(frame) < nrows:
            return
