"""Recognises a row of totals at the foot of a table."""

import re
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from daskketch.sources.csv.layout import parse_rows
from daskketch.sources.csv.rows import Dialect

_TOTAL = re.compile(
    r"((grand|sub|overall)[ -]?)?(total(s|e|es|en|t)?|totaal|sum|summe|suma|somme|gesamt(summe|ergebnis)?"
    r"|insgesamt)( g.{1,2}n.{1,2}ral| \(.*\))? ?:?",
    re.IGNORECASE,
)
_AVERAGE = re.compile(r"(average|mean):?", re.IGNORECASE)
_LONGEST_FOOTER = 8
_FEWEST_ADDENDS = 4


def last_rows(data: bytes, dialect: Dialect) -> Iterator[tuple[int, list[str]]]:
    """The offset and cells of the last few rows, from the last upwards."""
    end = len(data)
    for start in dialect.row_starts(data)[::-1][:_LONGEST_FOOTER].tolist():
        lines = [line.decode("latin-1") for line in data[start:end].splitlines(keepends=True)]
        for row in parse_rows(lines, 0, dialect.delimiter.decode(), dialect.quote.decode(), 1):
            yield start, row.cells
        end = start


def find_totals(data: bytes, dialect: Dialect) -> tuple[int, int, str] | None:
    """The offset of a row labelled as totals, how many rows it is from the end, and its label."""
    found = None
    for from_end, (start, cells) in enumerate(last_rows(data, dialect), 1):
        labels = [
            cell
            for cell in cells
            if (_TOTAL.fullmatch(cell) or (_AVERAGE.fullmatch(cell) and "" in cells))
            and not _is_level(cell, data[:start], dialect)
        ]
        if labels:
            found = start, from_end, labels[0].encode("latin-1").decode(errors="replace")
        elif sum(map(bool, cells)) > 1:  # a lone cell is a note, and totals may stand above it
            break
    return found


def _is_level(label: str, rows_above: bytes, dialect: Dialect) -> bool:
    edge = re.escape(dialect.delimiter + dialect.quote) + b"\r\n"
    cell = rb"(?<![^%b]) *%b *[%b]" % (edge, re.escape(label.encode("latin-1")), edge)
    return re.search(cell, rows_above) is not None


def ends_with_sums(columns: Iterable[pa.Array], has_gap: bool) -> bool:
    """Whether the last value is the sum of the others in two columns, or in one beside an empty cell."""
    sums = 0
    for column in columns:
        values = np.nan_to_num(column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
        addends, last = values[:-1], values[-1]
        # Small sums of mixed sign, such as of dummies or residuals, match by chance.
        if np.count_nonzero(addends) >= _FEWEST_ADDENDS and abs(last) > np.abs(addends).max():
            with np.errstate(over="ignore"):
                sums += bool(np.isclose(addends.sum(), last, rtol=1e-6, atol=0))
    return sums >= 2 - has_gap
