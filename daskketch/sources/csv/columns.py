"""The type of a column, and how one file's raw cells become values of that type."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskketch.sources.base import PADDED, SHORTEST, Fact, Kind
from daskketch.sources.csv import numbers, times
from daskketch.sources.csv.cells import (
    BadCell,
    as_text,
    by_distinct,
    first,
    matches,
    null_where,
    spelled,
    without,
    without_usual,
)
from daskketch.sources.csv.layout import Layout
from daskketch.sources.csv.options import MISSING_AMONG_TEXT, CsvOptions, option
from daskketch.sources.numerals import Numerals

KINDS = {
    "number": Kind.NUMBER,
    "boolean": Kind.NUMBER,
    "text": Kind.LEVELS,
    "date": Kind.TIME,
    "timestamp": Kind.TIME,
}
_GUESS_FROM = 1000
_NA = pa.scalar(b"NA")
_BOOLEAN = "(?i:true|false)"
_TRUE, _FALSE = ("true", "t", "yes", "y", "1"), ("false", "f", "no", "n", "0")


@dataclass(frozen=True)
class ColumnType:
    """What the driver settled about a column, for every file."""

    name: str
    country_codes: bool = False  # nearly all of two capital letters, so that NA is one of them
    has_code_na: bool = False  # and NA was seen, with no word from the user on what it means
    tentative: bool = False  # text on the strength of so few words that they may be stray ones
    codes: bool = False  # numbers whose leading zeros vary, as in 06 and 6, and so are part of an identifier


def guess_type(
    cells: pa.Array, missing: list[str] | None, date_format: str | None = None
) -> ColumnType | None:
    """The type of most cells, or None if all are missing. A minority of words never makes it text."""
    is_na = pc.equal(cells, _NA)
    cells = cells.filter(pc.invert(is_na)) if missing is None else cells.drop_null()
    every_cell = cells
    if len(cells) > _GUESS_FROM:
        cells = cells.take(np.arange(0, len(cells), len(cells) // _GUESS_FROM))
    try:
        text = as_text(cells, None)
    except BadCell:
        text = as_text(cells, "latin-1")  # enough to tell the type; reading will ask for the encoding
    text = (without_usual(text) if missing is None else without(text, missing)).drop_null()
    if not len(text):
        return None
    distinct = text.unique()
    values = numbers.to_numbers(text, lambda: ".")
    if date_format is not None and (name := times.type_in_format(distinct, date_format, values is not None)):
        return ColumnType(name)
    if values is not None:
        return ColumnType("number", codes=_zeros_vary(every_cell))

    def mostly(pattern: str) -> bool:
        by_row, by_value = matches(text, pattern).true_count, matches(distinct, pattern).true_count
        return 2 * by_row >= len(text) or 2 * by_value > len(distinct)

    if mostly(times.LOOKS_LIKE_TIME):
        timed = (
            matches(text, times.LOOKS_LIKE_TIME).true_count > matches(text, times.LOOKS_LIKE_DATE).true_count
        )
        return ColumnType("timestamp" if timed else "date")
    if mostly(numbers.LOOKS_NUMERIC):
        return ColumnType("number")
    if matches(text, _BOOLEAN).true_count > 0.9 * len(text):
        return ColumnType("boolean")
    codes = missing is None and matches(distinct, "[A-Z]{2}").true_count > 0.8 * len(distinct)
    return ColumnType("text", codes, codes and is_na.true_count > 0, tentative=len(distinct) <= 3)


def _zeros_vary(cells: pa.Array) -> bool:
    if not pc.starts_with(cells, "0").true_count or b"." in spelled(cells) or not spelled(cells).isascii():
        return False
    padded, shortest = numbers.padding(as_text(cells, None))
    return any(width != shortest for width in padded)


class Converter:
    """Converts the columns of one file, whose first rows show how it spells numbers and dates."""

    def __init__(self, layout: Layout, options: CsvOptions) -> None:
        self._layout, self._options = layout, options
        self._column_marks: dict[str, list[str]] = {}

    def convert(self, cells: pa.Array, name: str, dtype: ColumnType, coded: bool) -> pa.Array:
        if dtype.name == "text":
            return self._levels(cells, name, dtype, coded)
        text = as_text(cells, self._layout.encoding)
        if (stated := self._options.missing_in(name)) is not None:
            text = without(text, stated)
        if dtype.name == "number":
            return self._numbers(text, name)
        if dtype.name == "boolean":
            return self._booleans(text, name)
        stamps = self._timestamps(text, name)
        if dtype.name == "date":
            return times.to_dates(stamps, f"Pass {option(types={name: 'timestamp'})}.")
        return stamps

    def identifiers(
        self, cells: pa.Array, name: str, dtype: ColumnType, values: pa.Array
    ) -> tuple[pa.Array | Numerals, list[str]]:
        """A column of numbers as identifiers, and facts about the spellings that it no longer shows."""
        text = null_where(as_text(cells, self._layout.encoding), pc.is_null(values, nan_is_null=True))
        if dtype.codes:
            return text, []
        exact = numbers.in_full(values, text)
        if name in self._options.types:
            return exact, []
        padded, shortest = numbers.padding(text)
        facts = [f"{PADDED} {width}" for width in padded] + [f"{SHORTEST} {shortest}"] * bool(shortest)
        if exact is values and numbers.is_respelled(values, text):
            facts.append(Fact.RESPELLED)
        return exact, facts

    def _levels(self, cells: pa.Array, name: str, dtype: ColumnType, coded: bool) -> pa.Array:
        stated = self._options.missing_in(name)
        usual = MISSING_AMONG_TEXT - {"NA"} if dtype.country_codes else MISSING_AMONG_TEXT

        def clean(distinct: pa.Array) -> pa.Array:
            text = without(as_text(distinct, self._layout.encoding), usual if stated is None else stated)
            if dtype.tentative and len(text) > 10:
                numeric = matches(text, numbers.LOOKS_NUMERIC)
                if numeric.true_count > 2 * numeric.false_count:
                    raise BadCell(
                        first(numeric) or 0,
                        "is one of many numbers in a column that began with words. If those words mean "
                        f"missing, list them, as in {option(missing=['unknown'])}; if the column is text, "
                        f"pass {option(types={name: 'text'})}.",
                    )
            return text

        values, indices = by_distinct(cells, clean)
        # Trimming and decoding can make two spellings one level.
        return (values.dictionary_encode() if coded else values).take(indices)

    def _numbers(self, text: pa.Array, name: str) -> pa.Array:
        decimal = cache(lambda: self._decimal_mark(text, name))
        values = numbers.to_numbers(text, decimal)
        if values is None:
            text = self._present(text, name)
            values = numbers.to_numbers(text, decimal)
        if values is None:
            text = numbers.plain_digits(text, decimal(), self._options.thousands, _stray_remedy(name))
            values = numbers.to_numbers(text, lambda: ".")
        assert values is not None  # plain_digits lets through only what Arrow can read
        for spelling in self._options.missing_in(name) or ():
            with suppress(ValueError):  # -999 also stands for -999.0
                values = null_where(values, pc.equal(values.cast("float64", safe=False), float(spelling)))
        return values

    def _decimal_mark(self, text: pa.Array, name: str) -> str | None:
        """The mark that the column proves, else the one that the rest of the file agrees on."""
        if self._options.decimal:
            return self._options.decimal
        if name not in self._column_marks:
            self._column_marks[name] = numbers.proven_marks(self._sampled(name))
        if marks := self._column_marks[name]:
            return marks[0]
        marked = text.filter(pc.match_substring_regex(text, "[.,]"))
        if marks := numbers.proven_marks(marked[:_GUESS_FROM].to_pylist()):
            return marks[0]
        # Between commas, 1.234 has one meaning, unless the file has shown decimal commas.
        if self._layout.dialect.delimiter == b"," and not pc.match_substring(marked, ",").true_count:
            if "," not in self._file_marks:
                return "."
        elif len(self._file_marks) == 1:
            return self._file_marks[0]
        return next(iter(numbers.proven_marks(marked.to_pylist())), None)

    @cached_property
    def _file_marks(self) -> list[str]:
        return numbers.proven_marks(chain.from_iterable(self._layout.sample))

    def _booleans(self, text: pa.Array, name: str) -> pa.Array:
        text = pc.ascii_lower(self._present(text, name))
        place = pc.index_in(text, pa.array(_TRUE + _FALSE))
        if (row := first(pc.and_(text.is_valid(), place.is_null()))) is not None:
            raise BadCell(row, f"is neither true nor false. {_stray_remedy(name)}")
        return pc.less(place, len(_TRUE))

    def _timestamps(self, text: pa.Array, name: str) -> pa.Array:
        text = self._present(text, name)
        date_format = self._options.date_format
        if date_format is None and (stamps := times.to_timestamps(text)) is not None:
            return stamps

        def parse(distinct: pa.Array) -> pa.Array:
            day_first = cache(lambda: times.day_comes_first(self._sampled(name) + distinct.to_pylist()))
            return times.parse_times(distinct, date_format, day_first, _stray_remedy(name))

        values, indices = by_distinct(text, parse)
        return values.take(indices)

    def _present(self, text: pa.Array, name: str) -> pa.Array:
        return without_usual(text) if self._options.missing_in(name) is None else text

    def _sampled(self, name: str) -> list[str]:
        return self._layout.sampled(self._layout.positions[name][0])


def _stray_remedy(name: str) -> str:
    return (
        f"Correct the file. Or, if it means missing, list it in {option(missing={name: ['...']})}; "
        f"if the column is text, pass {option(types={name: 'text'})}."
    )
