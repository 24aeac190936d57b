"""Columns that may not mean what the user takes them for.

Workers record facts about the pieces that they read. The driver weighs those of the whole pass, so a warning
reaches the user wherever the rows were read.
"""

import html
import re
import unicodedata
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np
import pyarrow as pa

from daskketch.design import values
from daskketch.design.basis import Basis, Observed
from daskketch.design.design import Design
from daskketch.design.syntax import columns_ranked, is_safe, reference
from daskketch.design.terms import Factor
from daskketch.errors import SketchError, listing
from daskketch.sources.base import PADDED, SHORTEST, Fact, Piece
from daskketch.sources.csv.numbers import LOOKS_NUMERIC
from daskketch.sources.csv.options import USUAL_MISSING, option
from daskketch.sources.csv.times import LOOKS_LIKE_TIME
from daskketch.sources.filters.conditions import lost_order_warning

PLAIN_TEXT, LONG_FLOATS = "plain text", "long floats"
_SERIALS, _NO_SERIALS = "serial numbers", "no serial numbers"
_DATE_NAME = re.compile(
    r"(^| )(date|datetime|timestamp|datum|fecha|dob|birthday)( |$)"
    r"|(birth|start|end|order|ship|sale|trade|hire|due|event)date$|(^| )(day|dt)$|^(week|month|period)$"
)
_SERIAL_1919, _SERIAL_1970, _SERIAL_2080 = 7_000, 25_569, 66_000
_NUMBER = re.compile(LOOKS_NUMERIC)
_DATE = re.compile(rf"{LOOKS_LIKE_TIME}|\d\d?[-.]\d\d?[-.]\d\d")
_ZONE = "times in the zone "
_FILTER_ZONE = "filtered in the zone "
_UTC = {"UTC", "Etc/UTC", "GMT", "Etc/GMT", "Z", "+00:00", "utc"}


@lru_cache(maxsize=1 << 14)
def is_named_like_a_date(name: str) -> bool:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_\d]+", " ", name).lower().strip()
    return bool(_DATE_NAME.search(words))


def note_serials(observed: Observed, code: str, column: pa.Array | np.ndarray, origin: str) -> None:
    """Record whether numbers lie where a spreadsheet's count of days since 1900 does."""
    if observed.has_fact(code, _NO_SERIALS):
        return
    numbers, absent = values.numbers(column), values.nulls(column)
    numbers = numbers if absent is None else numbers[~absent]
    if ((numbers < _SERIAL_1919) | (numbers > _SERIAL_2080)).any():
        observed.note_fact(code, _NO_SERIALS, origin)
    elif (numbers >= _SERIAL_1970).any():
        observed.note_fact(code, _SERIALS, origin)


@lru_cache(maxsize=4096)
def reads_clock(factor: Factor) -> bool:
    """Whether a term may depend on the zone of a time, as `t.dt.hour` and `t > '2024-01-01'` do."""
    if factor.is_column or "tz_convert" in factor.code:
        return False
    return bool(re.search(r"""['"]|\.dt\b""", factor.code)) or not is_safe(factor.code, factor.columns)


def takes_lost_digits(factor: Factor, column: pa.Array | np.ndarray) -> bool:
    """Whether a term such as `id % 10` divides numbers that reach it as floats, without their last digits."""
    if "%" not in factor.code and "//" not in factor.code:
        return False
    if isinstance(column, pa.Array) and pa.types.is_decimal(column.type):
        column = column.cast(pa.float64(), safe=False)
    return values.has_long_floats(column)


def note_zone(observed: Observed, name: str, dtype: pa.DataType, origin: str, *, clock: bool) -> None:
    """Refuse pieces whose times cannot be put on one clock. Times without a zone count as UTC."""
    zone = getattr(dtype, "tz", None)
    if zone not in _UTC:
        style = "times with a time zone" if zone else "times without a time zone"
        observed.note_style(f"The time column {name!r}", style, origin)
    if clock:
        observed.note_style(_clock(name), _ZONE + ("UTC" if zone in _UTC else zone or "UTC"), origin)


def note_filter_zones(observed: Observed, piece: Piece) -> None:
    for name, zone in piece.filter_zones:
        observed.note_fact(name, _FILTER_ZONE + ("UTC" if zone in _UTC else zone), piece.origin)


def _about_filter_zones(observed: Observed) -> Iterator[str]:
    zones: dict[str, list[str]] = {}
    for key in sorted(observed.styles):
        if key.startswith(_FILTER_ZONE):
            zone, _, name = key.removeprefix(_FILTER_ZONE).partition(": ")
            zones.setdefault(name, []).append(zone)
    for name, found in zones.items():
        if len(found) > 1:
            yield (
                f"The column {name!r} has the time zones {listing(found)} in different parts of the data, and "
                "filters= gives a time without one, which each part read on its own clock. To mean one instant, "
                "give the time a zone, as in '2024-01-01 00:00+00:00'."
            )


def about_lost_orders(design: Design, names: frozenset[str]) -> Iterator[str]:
    """A warning for each term that ranks one of these columns."""
    for factor in design.factors.values():
        if names.intersection(factor.columns):
            for name in sorted(names & columns_ranked(factor.code, factor.columns)):
                yield lost_order_warning(name, f"the term {factor.name!r}")


def zone_seen(observed: Observed, name: str) -> str | None:
    """The zone in which the terms read the clock of a column."""
    return next((style.removeprefix(_ZONE) for style in observed.styles.get(_clock(name), ())), None)


def _clock(name: str) -> str:
    return f"The clock of the column {name!r}"


def check_padding(design: Design, observed: Observed) -> None:
    """Refuse CSV codes that were read as numbers, if two of them could differ in leading zeros alone."""
    for name in _identifiers(design):
        padded, lengths = (observed.counts(reference(name), fact) for fact in (PADDED, SHORTEST))
        if padded and (width := max(padded)) > (least := min(lengths)):
            raise SketchError(
                f"The column {name!r} has codes of {width} digits with leading zeros in {padded[width]}, but "
                f"codes of {least} in {lengths[least]}. Pass {option(types={name: 'text'})} if "
                f"'06' and '6' are two codes, or {option(types={name: 'number'})} if they are one."
            )


def _identifiers(design: Design) -> list[str]:
    factors = [f for f in (*design.factors.values(), *design.identifiers) if f.as_levels and f.is_column]
    return list(dict.fromkeys(factor.columns[0] for factor in [*factors, *design.clusters]))


def column_warnings(design: Design, basis: Basis) -> Iterator[str]:
    """The warnings that the columns of a finished pass call for."""
    has = basis.observed.has_fact
    yield from _about_filter_zones(basis.observed)
    for name in _identifiers(design):
        if has(reference(name), LONG_FLOATS):
            yield (
                f"The identifiers in {name!r} are stored as floating-point numbers that are too large for "
                "every digit to be kept, so distinct ones may have become equal. Store them as integers or text."
            )
        if has(reference(name), Fact.RESPELLED):
            yield (
                f"The column {name!r} spells one number in several ways, such as 1.1 and 1.10, which are read "
                f"as one code. Pass {option(types={name: 'text'})} if they differ, or "
                f"{option(types={name: 'number'})} if they do not."
            )
    for factor in design.factors.values():
        name, code = factor.columns[0], factor.code
        if not factor.is_column:
            if has(code, LONG_FLOATS):
                yield (
                    f"The term {factor.name!r} works with floating-point numbers that are too large for every "
                    "digit to be kept, so distinct values may have become equal. Store its values in a column."
                )
            for name in factor.columns:
                if has(reference(name), Fact.OFFSETS) and reads_clock(factor):
                    yield (
                        f"The times in {name!r} have offsets from UTC and were converted to UTC, so the term "
                        f"{factor.name!r} reads the UTC clock. Choose a zone with "
                        f"{reference(name)}.dt.tz_convert('America/New_York'), or 'UTC'."
                    )
        elif factor.as_levels:
            continue
        elif has(code, PLAIN_TEXT) and code in basis.levels:
            yield from _about_text(name, code, [str(level) for level in basis.levels[code]])
        elif has(code, Fact.WAS_CATEGORICAL):
            yield (
                f"The column {name!r} was a pandas categorical, but Parquet stores it as plain numbers, so it "
                f"enters as a number. Write C({code}) for dummies, or I(+{code}) to confirm the number."
            )
        elif has(code, _SERIALS) and not has(code, _NO_SERIALS):
            yield (
                f"The column {name!r} is named like a date, and its numbers look like a spreadsheet's serial "
                "numbers, which count days. It enters as those numbers, whereas a date enters as seconds since "
                f"1970. Write I(({code} - 25569) * 86400) for the date, or I(+{code}) to confirm the number."
            )


def _about_text(name: str, code: str, levels: Sequence[str]) -> Iterator[str]:
    filled = [level.strip() for level in levels if level.strip().lower() not in USUAL_MISSING]
    for what, pattern, convert in (("numbers", _NUMBER, "to_numeric"), ("dates", _DATE, "to_datetime")):
        if filled and all(map(pattern.fullmatch, filled)):
            yield (
                f"The column {name!r} is text, so each of its {len(levels):,} values gets a dummy, but they are "
                f"all {what}: {listing(filled, 3)}. Convert it, as with pd.{convert}, or write C({code}) if "
                "dummies are what you want."
            )
            return
    spellings: dict[str, str] = {}
    for level in levels:
        plain = re.sub(r"\x1b\[[\d;]*m|</?\w[^>]*>", "", unicodedata.normalize("NFKC", html.unescape(level)))
        word = " ".join(plain.casefold().split()).strip(" .*")
        # Short codes, and codes with digits, often differ in case alone.
        if len(word) > 1 and not re.search(r"\d", word) and spellings.setdefault(word, level) != level:
            yield (
                f"The column {name!r} has the levels {spellings[word]!r} and {level!r}, which look like one "
                f"value but get separate dummies. Correct the data, or write C({code}) if they do differ."
            )
            return
