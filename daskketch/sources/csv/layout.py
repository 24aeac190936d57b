"""What the top of a file says about it: the delimiter, where the header is, and the column names."""

import codecs
import csv
import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, islice, pairwise
from typing import NamedTuple

from daskketch.errors import SketchError
from daskketch.sources.csv.encoding import decode
from daskketch.sources.csv.options import USUAL_MISSING, CsvOptions, option
from daskketch.sources.csv.rows import Dialect
from daskketch.sources.csv.streams import HEAD_BYTES, Stream

LONGEST_HEAD = 1 << 24
SAMPLE_ROWS = 200
_SAMPLE_CELLS, _FEWEST_ROWS = 500_000, 6  # a very wide file is judged by fewer rows
# In a tie the earlier wins, because commas also stand inside numbers and text.
DELIMITERS = "\t;|,"

_NUMERIC = re.compile(r"[-+(]?[.,]?\d[\d.,]*([eE][-+]?\d+)?[-)]?|\d+[-/]\d+[-/]\d+([ T]\d.*)?")
_SEP_LINE = re.compile(r'"?sep=([^\w\r\n])"?[,;\t]*\s*', re.IGNORECASE | re.ASCII)
# Parquet, an old Office file, a tar archive, or control characters in the first line.
_BINARY = re.compile(rb"PAR1\x15|\xd0\xcf\x11\xe0|(?s:.{257})ustar[\0 ]|[^\r\n]{0,256}[\x01-\x08\x0e-\x19]")
_UNNAMED = "Unnamed: {}"


class Row(NamedTuple):
    cells: list[str]  # a character for each byte, since the encoding may not be known
    first_line: int
    end_line: int


@dataclass(frozen=True)
class Layout:
    dialect: Dialect
    encoding: str | None
    names: list[str]  # one for each field; empty for a field that a trailing delimiter made
    start: int  # the offset of the first row
    sample: list[list[str]]
    splittable: bool

    @cached_property
    def positions(self) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for position, name in enumerate(self.names):
            if name:
                found.setdefault(name, []).append(position)
        return found

    @property
    def hidden(self) -> frozenset[str]:
        """The index that pandas and R write without a name."""
        return frozenset(self.names[:1]) & {_UNNAMED.format(0)}

    def sampled(self, position: int) -> list[str]:
        return [cells[position] for cells in self.sample if position < len(cells)]


def read_layout(stream: Stream, options: CsvOptions) -> Layout | None:
    """The layout of a file, or None if it is blank. The stream is left at the first row."""
    head, raw_lines = _read_head(stream, (options.skip or 0) + 30)
    if options.delimiter is None and _BINARY.match(head):
        raise SketchError(f"{stream.origin} is not delimited text. Save it as CSV, or leave it out.")
    lines = [line.decode("latin-1") for line in raw_lines]
    encoding = stream.encoding
    if head.startswith(codecs.BOM_UTF8):
        lines[0], encoding = lines[0][len(codecs.BOM_UTF8) :], encoding and "utf-8"
    top, delimiter = options.skip or 0, options.delimiter
    if lines and (declared := _SEP_LINE.fullmatch(lines[0])):
        top, delimiter = max(top, 1), delimiter or declared[1]
    delimiter = delimiter or _guess_delimiter(lines, top, options.quote)
    rows = parse_rows(lines, top, delimiter, options.quote, SAMPLE_ROWS)
    if not rows:
        if any(line.strip(' \t\r\n\x1a"' + delimiter) for line in lines[top:]):
            raise SketchError(f"{stream.origin} has no header that can be read. Check its first lines.")
        return None

    if options.names is not None:
        header, body, first_line = options.names, rows, top
    else:
        at = 0 if options.skip is not None else _find_header(rows, stream.origin)
        header = _decode_names(rows[at], encoding, stream.origin)
        body, first_line = rows[at + 1 :], rows[at].end_line
    start = [0, *accumulate(map(len, raw_lines))][min(first_line, len(lines))]
    if start == 0 and head.startswith(codecs.BOM_UTF8):
        start = len(codecs.BOM_UTF8)
    stream.unread(head[start:])
    dialect = Dialect(delimiter.encode(), options.quote.encode())
    sample = [row.cells for row in body]
    splittable = stream.plain and dialect.can_resume(head[start:])
    return Layout(dialect, encoding, _fit_names(header, sample), start, sample, splittable)


def _read_head(stream: Stream, least_lines: int) -> tuple[bytes, list[bytes]]:
    head, size = b"", HEAD_BYTES
    while True:
        head += stream.read(size - len(head))
        lines = head.splitlines(keepends=True)
        if len(head) < size:
            return head, lines
        filled = sum(not line.isspace() for line in lines)
        if filled > least_lines or (size >= LONGEST_HEAD and filled > 1):
            return head, lines[:-1]
        if size >= LONGEST_HEAD:
            raise SketchError(f"{stream.origin} has no row in its first {size >> 20} MiB. Is it a CSV file?")
        size *= 4


def parse_rows(lines: list[str], top: int, delimiter: str, quote: str, most: int) -> list[Row]:
    """The first rows that are not blank."""
    reader = csv.reader(
        islice(lines, top, None),
        delimiter=delimiter,
        quotechar=quote or None,
        quoting=csv.QUOTE_MINIMAL if quote else csv.QUOTE_NONE,
    )
    rows: list[Row] = []
    first_line, ncells = top, 0
    try:
        for cells in reader:
            cells = [cell.strip(" \t\0") for cell in cells]
            if any(cells):
                rows.append(Row(cells, first_line, top + reader.line_num))
            ncells += len(cells)
            if len(rows) == most or (ncells > _SAMPLE_CELLS and len(rows) >= _FEWEST_ROWS):
                break
            first_line = top + reader.line_num
    except csv.Error:
        pass  # a cell too long for the csv module ends the sample; Arrow can still read it
    return rows


def _usual_width(widths: list[int]) -> int:
    """The commonest width, counting later rows for more, since titles come first."""
    votes: Counter[int] = Counter()
    for order, width in enumerate(widths):
        votes[width] += len(widths) + order
    return votes.most_common(1)[0][0]


def _guess_delimiter(lines: list[str], top: int, quote: str) -> str:
    """The delimiter that gives rows of one width, a header among them, and cells that look like numbers."""

    def merit(delimiter: str) -> tuple[bool, float, float]:
        rows = [row.cells for row in parse_rows(lines, top, delimiter, quote, 60)]
        width = _usual_width([len(cells) for cells in rows]) if rows else 1
        if width == 1:
            return False, 0, 0
        regular = [cells for cells in rows if len(cells) == width]
        numeric = sum(bool(_NUMERIC.fullmatch(cell)) for cells in regular[-3:] for cell in cells)
        return True, round(len(regular) / len(rows), 2), numeric / width

    text = "".join(lines[top : top + SAMPLE_ROWS])
    present = [delimiter for delimiter in DELIMITERS if delimiter in text]
    if len(present) > 1:
        return max(present, key=merit)
    if present == [","] and _is_one_column_of_decimal_commas(lines[top:]):
        return ";"
    return present[0] if present else ","


def _is_one_column_of_decimal_commas(lines: list[str]) -> bool:
    return "," not in lines[0] and all(re.fullmatch(r"(-?\d+(,\d+)?)?\s*", line) for line in lines[1:])


def _find_header(rows: list[Row], origin: str) -> int:
    """The fullest row above the first row of numbers. Titles, notes and group names are less full."""
    width = _usual_width([len(row.cells) for row in rows])
    later = [row.cells for row in rows[len(rows) // 2 :] if len(row.cells) == width][-20:]
    columns = [[cell for cell in column if _is_filled(cell)] for column in zip(*later, strict=True)]
    used = sum(map(bool, columns))
    numeric = [
        position
        for position, cells in enumerate(columns)
        if 2 * sum(bool(_NUMERIC.fullmatch(cell)) for cell in cells) > len(cells)
    ]

    best, best_fullness = None, 0
    for at, row in enumerate(rows):
        cells = row.cells
        filled = [cell for cell in cells if _is_filled(cell)]
        unnamed_index = not cells[0]
        if 2 * (len(filled) + unnamed_index) <= used:
            continue
        if not numeric:
            return at
        under_numbers = [cells[position] for position in numeric if position < len(cells)]
        if len(cells) == width and any(_NUMERIC.fullmatch(cell) for cell in under_numbers):
            if best is not None and not (best_fullness < used and _names_are_numbers(under_numbers)):
                break
            if _names_are_numbers(under_numbers):
                return at
            if at > 0 and len(rows[at - 1].cells) > 1:
                return at - 1  # a header with too few names: reading the rows will say so
            raise SketchError(
                f"{origin} seems to have no header: line {row.first_line + 1} holds numbers like the rows "
                f"below it. Name the columns with {option(names=['y', 'x'])}, or pass "
                f"{option(skip=row.first_line)} if that line is the header."
            )
        if best is not None and len(earlier := set(rows[best].cells) - {""}) > 1 and earlier <= set(cells):
            break  # a second header, of another table: the rows above it are no title
        fullness = min(len(set(filled)) + unnamed_index, width)
        after_gap = at > 0 and row.first_line > rows[at - 1].end_line
        if fullness > best_fullness or (fullness == best_fullness and after_gap):
            best, best_fullness = at, fullness
    return best or 0


def _is_filled(cell: str) -> bool:
    return cell.lower() not in USUAL_MISSING


def _names_are_numbers(cells: list[str]) -> bool:
    """Whether cells above numbers are names all the same: years, positions, or words for the most part."""
    numbers = [cell for cell in cells if _NUMERIC.fullmatch(cell)]
    if 2 * sum(map(_is_filled, cells)) >= 3 * len(numbers):
        return True
    if len(numbers) < 2 or not all(cell.isdecimal() for cell in numbers):
        return False
    values = [int(cell) for cell in numbers]
    years = all(1800 <= earlier < later <= 2100 for earlier, later in pairwise(values))
    return years or values == list(range(len(values)))


def _decode_names(header: Row, encoding: str | None, origin: str) -> list[str]:
    try:
        names = [decode(cell.encode("latin-1"), encoding).strip() for cell in header.cells]
    except UnicodeDecodeError:
        raise SketchError(
            f"{origin}, line {header.first_line + 1}: the header is not {encoding or 'UTF-8 or Western'} "
            f"text. State the file's encoding, as in {option(encoding='cp1251')}."
        ) from None
    # After a space, the parser leaves quotes in place.
    return [re.sub(r'^"(.*)"$', r"\1", name).lstrip("\ufeff") for name in names]


def _fit_names(header: list[str], sample: list[list[str]]) -> list[str]:
    """A name for each field of the rows, which may have trailing delimiters that the header lacks."""
    named = max((position + 1 for position, name in enumerate(header) if name), default=0)
    width = _usual_width([len(cells) for cells in sample]) if sample else len(header)
    overflow = sum(any(cells[len(header) :]) for cells in sample)
    if width < named or 2 * overflow > len(sample):
        width = len(header)  # the rows are ragged, and reading them will say so
    return [
        name or (_UNNAMED.format(at) if at < named or any(any(row[at : at + 1]) for row in sample) else "")
        for at, name in enumerate((header + [""] * width)[:width])
    ]
