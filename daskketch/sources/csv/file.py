"""One CSV file: its blocks parsed into raw cells, and errors that point at a line of it."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.csv

from daskketch.errors import SketchError, suggest
from daskketch.sources.base import Input
from daskketch.sources.csv.blocks import BLOCK_BYTES, Block, UnendedRow, read_blocks
from daskketch.sources.csv.footer import find_totals
from daskketch.sources.csv.layout import Layout, read_layout
from daskketch.sources.csv.options import MISSING_AMONG_TEXT, CsvOptions, option
from daskketch.sources.csv.rows import count_lines
from daskketch.sources.csv.streams import Stream
from daskketch.sources.stores.storage import Storage

# Beyond this, reading a file from its top only to number a line would hold an error back too long.
_COUNTED_BYTES = 1 << 31
_SHOWN_CHARACTERS = 80


@dataclass(frozen=True)
class Cells:
    """The raw cells of a block, by column."""

    layout: Layout
    block: Block
    columns: dict[str, pa.Array]
    nrows: int

    def row_offset(self, row: int) -> int:
        return self.block.start + int(self.layout.dialect.row_starts(self.block.data)[row])


def shown(raw: bytes) -> str:
    """Text from a file, fit for a message."""
    text = raw[: 4 * _SHOWN_CHARACTERS].decode(errors="replace").strip()
    return repr(text if len(text) <= _SHOWN_CHARACTERS else text[:_SHOWN_CHARACTERS] + "...")


class CsvFile:
    def __init__(self, file: Input, storage: Storage, options: CsvOptions) -> None:
        self._file, self._storage, self._options = file, storage, options
        self.url = file.url

    def layout(self) -> Layout | None:
        with self._stream() as stream:
            return read_layout(stream, self._options)

    def read(
        self,
        start: int,
        end: int | None,
        names: Sequence[str],
        *,
        keep_na: bool = True,
        known: Layout | None = None,
    ) -> Iterator[Cells]:
        """The named columns of one split, a block at a time. `keep_na` if NA may be a level in any.

        `known` is the file's layout, if that has been worked out: in a very wide file it takes seconds.
        """
        # The parser drops the spellings that mean missing in every column; each column sees to the rest.
        usual = MISSING_AMONG_TEXT - {"NA"} if keep_na else MISSING_AMONG_TEXT
        nulls = list(usual) if self._options.missing is None else [""]
        with self._stream() as stream:
            if start and not stream.plain:
                return
            if (layout := known or read_layout(stream, self._options)) is None:
                return
            if known:
                stream.read(known.start)
            positions = {name: self._position(name, layout) for name in names}
            try:
                for block in read_blocks(stream, layout, start, end):
                    cells = self._parse(self._without_footer(block, layout), layout, positions, nulls)
                    if cells is not None:
                        yield cells
            except UnendedRow as row:
                whole = f" If a value truly is that long, pass {option(split=False)}." if row.at_split else ""
                raise self._quote_error(row.start, f"a quoted value or a row does not end.{whole}") from None
        self._storage.confirm(self._file)

    def place(self, offset: int) -> str:
        """The file and the line at an offset of its stream, for a message."""
        if offset > _COUNTED_BYTES:
            return f"{self.url}, the line at byte {offset:,}"
        line, last = 1, b""
        with self._stream() as stream:
            while data := stream.read(min(offset, BLOCK_BYTES)):
                line += count_lines(data) - (last + data[:1] == b"\r\n")
                offset, last = offset - len(data), data[-1:]
        return f"{self.url}, line {line}"

    def totals_error(self, offset: int, from_end: int, sign: str) -> SketchError:
        return SketchError(
            f"{self.place(offset)}: this looks like a row of totals ({sign}). Pass "
            f"{option(footer=from_end)} to leave it out, or {option(footer=0)} if it is data."
        )

    @contextmanager
    def _stream(self) -> Iterator[Stream]:
        with ExitStack() as stack:
            yield Stream(stack.enter_context(self._storage.open(self._file)), self.url, self._options, stack)

    def _position(self, name: str, layout: Layout) -> int:
        positions = layout.positions.get(name, [])
        if not positions:
            raise SketchError(
                f"{self.url} has no column {name!r}.{suggest(name, layout.positions)} Every file must have "
                "it, spelled alike: correct the header, or leave the file out."
            )
        if len(positions) > 1:
            raise SketchError(f"{self.url} has {len(positions)} columns named {name!r}. Rename all but one.")
        return positions[0]

    def _without_footer(self, block: Block, layout: Layout) -> Block:
        footer = self._options.footer
        if not block.ends_file or footer == 0:
            return block
        if footer is None:
            if totals := find_totals(block.data, layout.dialect):
                offset, from_end, label = totals
                raise self.totals_error(block.start + offset, from_end, f"it says {label!r}")
            return block
        starts = layout.dialect.row_starts(block.data)
        if footer > len(starts) and block.start > layout.start:
            raise SketchError(f"{option(footer=footer)} is too long a footer. Cut it from {self.url}.")
        return replace(block, data=block.data[: starts[-footer] if footer <= len(starts) else 0])

    def _parse(
        self, block: Block, layout: Layout, positions: dict[str, int], nulls: list[str]
    ) -> Cells | None:
        dialect = layout.dialect
        data, lines = dialect.without_blank_rows(block.data)
        if not lines:
            return None
        fields = [str(position) for position in positions.values()] or ["0"]
        try:
            table = pyarrow.csv.read_csv(
                pa.py_buffer(data),
                pyarrow.csv.ReadOptions(
                    use_threads=False,
                    block_size=len(data) + 1,
                    column_names=[str(position) for position in range(len(layout.names))],
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=dialect.delimiter.decode(),
                    quote_char=dialect.quote.decode() or False,
                    newlines_in_values=bool(dialect.quote) and dialect.quote in data,
                ),
                pyarrow.csv.ConvertOptions(
                    include_columns=fields,
                    column_types=dict.fromkeys(fields, pa.binary()),
                    null_values=nulls,
                    strings_can_be_null=True,
                ),
            )
        except pa.ArrowInvalid as error:
            self._check_quotes(block, layout)
            raise self._ragged_error(block, layout, error) from None
        if table.num_rows != lines:
            self._check_quotes(block, layout)
        arrays = (column.chunk(0) if column.num_chunks == 1 else column.combine_chunks() for column in table)
        return Cells(layout, block, dict(zip(positions, arrays, strict=False)), table.num_rows)

    def _check_quotes(self, block: Block, layout: Layout) -> None:
        if (quote := layout.dialect.stray_quote(block.data)) is not None:
            raise self._quote_error(block.start + quote, "a quote opens here and swallows the next lines.")

    def _quote_error(self, offset: int, fault: str) -> SketchError:
        return SketchError(
            f"{self.place(offset)}: {fault} If the file was cut short, fetch it again; otherwise close the "
            f"quote, or pass {option(quote='')} if quotes are ordinary text in this file."
        )

    def _ragged_error(self, block: Block, layout: Layout, error: Exception) -> SketchError:
        starts = layout.dialect.row_starts(block.data)
        counts = layout.dialect.field_counts(block.data, starts)
        width = len(layout.names)
        ragged = np.flatnonzero(counts != width)
        if not len(ragged):
            return SketchError(f"{self.place(block.start)}: the rows from here cannot be parsed ({error}).")
        row = int(ragged[0])
        delimiter = layout.dialect.delimiter.decode()
        if block.ends_file and row > 0 and len(ragged) == len(starts) - row:
            remedy = (
                "If the file was cut short, fetch it again; if notes follow the table, pass "
                f"{option(footer=len(ragged))}."
            )
        else:
            remedy = (
                f"Quote any value that holds {delimiter!r}, and give every row all its fields. If the "
                f"delimiter or the header was misjudged, state them, as in {option(delimiter=';', skip=0)}."
            )
        if row == 0 and layout.splittable and block.start > layout.start:
            remedy += f" If this line lies inside a very long quoted value, pass {option(split=False)}."
        line = block.data[starts[row] : starts[row] + 4 * _SHOWN_CHARACTERS].splitlines()[0]
        return SketchError(
            f"{self.place(block.start + int(starts[row]))}: expected {width} fields but found {counts[row]}, "
            f"in {shown(line)}. {remedy}"
        )
