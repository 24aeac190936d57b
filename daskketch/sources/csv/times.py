"""Dates and timestamps: ISO 8601 through Arrow, and other common spellings by way of ISO."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import datetime

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from daskketch.sources.csv.cells import BadCell, first, matches, try_cast
from daskketch.sources.csv.options import option

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_MONTH_NUMBERS = {name[:size]: at + 1 for at, name in enumerate(_MONTHS) for size in (3, 4, len(name))}
_MONTH = f"(?i:{'|'.join(_MONTH_NUMBERS)})"
_YEAR_LAST = r"\d\d?[-/.]\d\d?[-/.]\d{4}"
_DAY = (
    rf"\d{{4}}[-/.]\d\d?[-/.]\d\d?|{_YEAR_LAST}|\d\d?[- ]{_MONTH}[- ]\d{{4}}|{_MONTH} \d\d?,? \d{{4}}"
    rf"|\d\d?{_MONTH}\d{{4}}"  # as Stata and SAS write them
    # Known for dates so that they do not become levels, though their century must be stated.
    rf"|\d\d?/\d\d?/\d\d|\d\d?-{_MONTH}-\d\d|\d\d{_MONTH}\d\d"
)
_CLOCK = r"(\d\d?)(:\d\d(?::\d\d(?:[.,]\d+)?)?) ?([AaPp][Mm])? ?(Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?"
LOOKS_LIKE_DATE = _DAY
LOOKS_LIKE_TIME = rf"({_DAY})(?:[ T:]{_CLOCK})?"
_TIME = re.compile(LOOKS_LIKE_TIME, re.ASCII)
_TRIED_IN_FORMAT = 100
_ZONED = r".*:\d\d(\.\d+)?(Z|[-+]\d\d(:?\d\d)?)"


def to_timestamps(text: pa.Array) -> pa.Array | None:
    """The quick way, for ISO 8601. Times with an offset are given in UTC."""
    for unit, zone in (("us", None), ("us", "UTC"), ("ns", None), ("ns", "UTC")):
        if (stamps := try_cast(text, pa.timestamp(unit, zone))) is not None:
            coarse = try_cast(stamps, pa.timestamp("us", zone))
            return stamps if coarse is None else coarse
    return None


def has_offsets(text: pa.Array) -> bool:
    """Whether some times are written on a clock other than UTC."""
    return bool(matches(text, r".*:\d\d([.,]\d+)? ?[-+](\d?[1-9]\d?(:?\d\d)?|00:?[1-9]\d)").true_count)


def type_in_format(distinct: pa.Array, date_format: str, numeric: bool) -> str | None:
    """The type of a column whose values mostly have the stated format, or None for any other column."""
    # Plain numbers are dates only if they spell out a whole one, as 20240131 does.
    if numeric and not all(code in date_format.lower() for code in ("%y", "%m", "%d")):
        return None
    cells, fitting = distinct[:_TRIED_IN_FORMAT].to_pylist(), 0
    for cell in cells:
        with suppress(ValueError, re.error):
            moment = datetime.strptime(cell, date_format)
            fitting += not numeric or moment.strftime(date_format) == cell
    if fitting <= (0.9 if numeric else 0.5) * len(cells):
        return None
    return "timestamp" if re.search("%[HIMSfXcTRz]", date_format) else "date"


def to_dates(stamps: pa.Array, remedy: str) -> pa.Array:
    if (row := first(pc.not_equal(stamps, pc.floor_temporal(stamps, unit="day")))) is not None:
        raise BadCell(row, f"has a time of day, in a column of dates. {remedy}")
    return stamps.cast(pa.date32())


def day_comes_first(cells: Iterable[str]) -> bool | None:
    """The order that dates such as 31/01/2024 prove. Dotted ones have the day first in every country."""
    dotted = False
    for cell in cells:
        if found := re.match(_YEAR_LAST, cell):
            one, two, _ = map(int, re.split(r"\D", found[0]))
            if (one > 12) != (two > 12):
                return one > 12
            dotted |= "." in found[0]
    return True if dotted else None


def parse_times(
    distinct: pa.Array, date_format: str | None, day_first: Callable[[], bool | None], remedy: str
) -> pa.Array:
    """The slow way, a cell at a time."""
    spellings = []
    for row, cell in enumerate(distinct.to_pylist()):
        try:
            spellings.append(_parse(cell, date_format, day_first).isoformat())
        except _Ambiguous:
            raise BadCell(
                row,
                "could be more than one date. State the format, as in "
                f"{option(date_format='%d/%m/%Y')} or {option(date_format='%m/%d/%y')}.",
            ) from None
        except ValueError:
            raise BadCell(row, f"is not a date like the others. {remedy}") from None
    text = pa.array(spellings, pa.string())
    if (stamps := to_timestamps(text)) is None:
        zoned = matches(text, _ZONED)
        raise BadCell(
            first(pc.not_equal(zoned, zoned[0])) or 0,
            "mixes times with and without a time zone in one column. Write them all one way.",
        )
    return stamps


class _Ambiguous(Exception):
    pass


def _parse(cell: str, date_format: str | None, day_first: Callable[[], bool | None]) -> datetime:
    found = _TIME.fullmatch(cell)
    if date_format is not None:
        try:
            return datetime.strptime(cell, date_format)
        except ValueError:
            if not re.match(r"\d{4}-", cell):  # another column may well be ISO
                raise
    if found is None:
        raise ValueError(cell)
    date, hour, rest, half, zone = found.groups()
    year, month, day = _year_month_day(date, day_first)
    hours = int(hour or 0) % 12 + 12 * (half.lower() == "pm") if half else int(hour or 0)
    offset = "Z" if zone in ("UTC", "GMT") else zone or ""
    moment = datetime.fromisoformat(f"{year:04}-{month:02}-{day:02}T{hours:02}{rest or ':00'}{offset}")
    beyond = re.search(r"[.,]\d{6}(\d{1,3})", rest or "")
    nanoseconds = int(beyond[1].ljust(3, "0")) if beyond else 0
    return pd.Timestamp(moment) + pd.Timedelta(nanoseconds, "ns") if nanoseconds else moment


def _year_month_day(date: str, day_first: Callable[[], bool | None]) -> tuple[int, int, int]:
    one, two, three = re.findall(r"\d+|[A-Za-z]+", date)
    if one.isdigit() and len(one) == 4:
        return int(one), int(two), int(three)
    if len(three) < 4:
        raise _Ambiguous
    if one.isalpha():
        return int(three), _MONTH_NUMBERS[one.lower()], int(two)
    if two.isalpha():
        return int(three), _MONTH_NUMBERS[two.lower()], int(one)
    if day_first() is None and int(one) != int(two):
        raise _Ambiguous
    return (int(three), int(two), int(one)) if day_first() else (int(three), int(one), int(two))
