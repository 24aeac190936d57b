"""Numbers with more digits than a double holds, which must stay exact if they are identifiers."""

from dataclasses import dataclass
from decimal import Decimal
from numbers import Integral
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

EXACT_IN_FLOAT = 2**53
WHOLE = r"^-?[0-9]+$"
_DECIMAL_DIGITS = 76


@dataclass(frozen=True)
class Numerals:
    """A column of numbers of any length, written out. Each number has one spelling: that of `numeral`."""

    text: pa.Array


def numeral(number: Any) -> str:
    """A whole number as plain digits, and any other without trailing zeros."""
    if isinstance(number, Integral):
        return str(int(number))
    if not isinstance(number, Decimal):
        number = float(number)
        return str(int(number)) if number.is_integer() else repr(number)
    if not number.is_finite():
        return repr(float(number))
    return str(int(number)) if number == int(number) else f"{number:f}".rstrip("0")


def exact_value(text: str) -> int | float | Decimal:
    """The number that a numeral spells. It is a Decimal only if no float prints as that number."""
    if text.lstrip("-").isdigit():
        return int(text)
    nearest = float(text)
    return nearest if Decimal(repr(nearest)) == Decimal(text) else Decimal(text)


def long_integers(text: pa.Array) -> pa.Array | None:
    """Whole numbers past int64, in the narrowest type that keeps their digits. None if there is none."""
    if not pc.all(pc.match_substring_regex(text, WHOLE)).as_py():
        return None
    try:
        return text.cast(pa.uint64())
    except pa.ArrowInvalid:
        digits = pc.max(pc.binary_length(pc.ascii_ltrim(text, "-"))).as_py()
    if digits > _DECIMAL_DIGITS:
        return None
    return text.cast(pa.decimal128(38, 0) if digits <= 38 else pa.decimal256(_DECIMAL_DIGITS, 0))
