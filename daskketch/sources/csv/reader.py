"""Reads splits of CSV files as pieces."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pyarrow as pa

from daskketch.errors import SketchError
from daskketch.sources.base import Column, Fact, Input, Part, Piece, Reader
from daskketch.sources.csv.cells import BadCell, as_text
from daskketch.sources.csv.columns import ColumnType, Converter
from daskketch.sources.csv.file import Cells, CsvFile, shown
from daskketch.sources.csv.footer import ends_with_sums, last_rows
from daskketch.sources.csv.options import CsvOptions
from daskketch.sources.csv.times import has_offsets
from daskketch.sources.numerals import Numerals
from daskketch.sources.stores.storage import Storage

_SEARCHED_FOR_OFFSETS = 1000


class Split(NamedTuple):
    """The address of a part: the rows that begin in a range of bytes."""

    file: Input
    start: int
    end: int | None


@dataclass(frozen=True)
class CsvReader(Reader):
    storage: Storage
    options: CsvOptions
    types: Mapping[str, ColumnType]
    coded: frozenset[str]

    def read(self, parts: Sequence[Part]) -> Iterator[Piece]:
        keep_na = any(dtype.country_codes for dtype in self.types.values())
        for part in parts:
            split: Split = part.address
            file = CsvFile(split.file, self.storage, self.options)
            converter, offset = None, 0
            for cells in file.read(split.start, split.end, list(self.types), keep_na=keep_na):
                converter = converter or Converter(cells.layout, self.options)
                piece = CsvPiece(self, file, converter, cells, part.label, offset)
                whole_file = cells.block.ends_file and cells.block.start == cells.layout.start
                if whole_file and self.options.footer is None:
                    piece.refuse_unlabelled_totals()
                yield piece
                offset += cells.nrows


class CsvPiece(Piece):
    def __init__(
        self, reader: CsvReader, file: CsvFile, converter: Converter, cells: Cells, label: str, offset: int
    ) -> None:
        self.origin, self.key, self.part, self.offset, self.nrows = (
            file.url,
            label,
            label,
            offset,
            cells.nrows,
        )
        self._reader, self._file, self._converter, self._cells = reader, file, converter, cells
        self._converted: dict[str, pa.Array] = {}
        self._facts: dict[str, list[str]] = {}

    def column(self, name: str) -> pa.Array:
        if name not in self._converted:
            self._converted[name] = self._convert(name)
        return self._converted[name]

    def identifiers(self, name: str, column: Column) -> Column | Numerals:
        dtype = self._reader.types.get(name)
        if dtype is None or dtype.name != "number":
            return column
        cells = self._cells.columns[name]
        exact, self._facts[name] = self._converter.identifiers(cells, name, dtype, self.column(name))
        return exact

    def facts(self, name: str) -> Collection[str]:
        facts = self._facts.get(name, []) + [Fact.DECLARED] * (name in self._reader.options.types)
        if name in self._converted and getattr(self._converted[name].type, "tz", None):
            first_cells = self._cells.columns[name].drop_null()[:_SEARCHED_FOR_OFFSETS]
            facts += [Fact.OFFSETS] * has_offsets(as_text(first_cells, self._cells.layout.encoding))
        return facts

    def has_nulls(self, name: str) -> bool:
        return self.column(name).null_count > 0

    def refuse_unlabelled_totals(self) -> None:
        numbers = (self.column(name) for name, dtype in self._reader.types.items() if dtype.name == "number")
        layout, block = self._cells.layout, self._cells.block
        start, last = next(last_rows(block.data, layout.dialect), (0, []))
        has_gap = any(name and not cell for name, cell in zip(layout.names, last, strict=False))
        if ends_with_sums(numbers, has_gap):
            raise self._file.totals_error(block.start + start, 1, "it holds the sums of the rows above")

    def _convert(self, name: str) -> pa.Array:
        raw = self._cells.columns[name]
        try:
            return self._converter.convert(raw, name, self._reader.types[name], name in self._reader.coded)
        except BadCell as bad:
            value = shown(raw[bad.row].as_py())
            complaint = "repeats the header. Remove that line." if value == repr(name) else bad.complaint
            place = self._file.place(self._cells.row_offset(bad.row))
            raise SketchError(f"{place}, column {name!r}: {value} {complaint}") from None
