"""Numbers as people write them: decimal commas, grouped thousands, accountants' negatives."""

import re
from collections.abc import Callable, Iterable

import pyarrow as pa
import pyarrow.compute as pc

from daskketch.sources.csv.cells import BadCell, first, matches, null_where, spelled, try_cast
from daskketch.sources.csv.options import OTHER_MARK, option
from daskketch.sources.numerals import EXACT_IN_FLOAT, Numerals, long_integers, numeral

_SPACES = " \xa0\u202f\u2009"
_APOSTROPHES = "'’"
_CURRENCIES = "$€£¥₹"
_WHOLE = r"(?:\+|(-))?0*(\d+)(?:[.,]0*)?"
# Wider than what can be read: a column of "12%" must be refused, not taken for levels.
LOOKS_NUMERIC = (
    rf"[-+−–(]?[{_CURRENCIES}]?[{_SPACES}]?[-−]?"
    rf"(\d*[.,]?\d+\.?([eE][-+]?\d+)?|\d{{1,3}}([.,{_SPACES}{_APOSTROPHES}]\d{{2,3}})*"
    rf"[.,{_SPACES}{_APOSTROPHES}]\d{{3}}([.,]\d+)?)"
    rf"[{_SPACES}]?[%{_CURRENCIES}]?[-)]?|(?i:[-+]?inf(inity)?)"
)


def _proof_of(mark: str) -> re.Pattern[str]:
    """Lines that are numbers only if `mark` is the decimal mark."""
    point, group = re.escape(mark), re.escape(OTHER_MARK[mark])
    return re.compile(
        rf"^[^\w\n.,]{{0,3}}(?:(?![1-9]\d{{0,2}}{point}\d{{3}}(?![\deE]))\d*{point}\d+(?:[eE][-+]?\d+)?"
        rf"|[1-9]\d{{0,2}}(?:[^\w\n{point}:/-]{{1,3}}\d{{2,3}})+{point}\d+"
        rf"|[1-9]\d{{0,2}}(?:{group}\d{{3}}){{2}})[^\w\n.,]{{0,4}}$",
        re.MULTILINE | re.ASCII,
    )


_PROOFS = {mark: _proof_of(mark) for mark in OTHER_MARK}


def proven_marks(cells: Iterable[str]) -> list[str]:
    """The decimal marks that cells prove, the commoner first. 1.5 proves a point, and 1.234 nothing."""
    lines = "\n".join(cells)
    counts = {mark: len(proof.findall(lines)) for mark, proof in _PROOFS.items()}
    return sorted((mark for mark in counts if counts[mark]), key=lambda mark: -counts[mark])


def to_numbers(text: pa.Array, decimal: Callable[[], str | None]) -> pa.Array | None:
    """The quick way, for plain digits. `decimal` is asked only if there is a mark to interpret."""
    everything = spelled(text)
    point, comma = b"." in everything, b"," in everything
    if not point and not comma:
        # Arrow would read 0x1F as an integer.
        hexadecimal = b"x" in everything or b"X" in everything
        whole = None if hexadecimal else try_cast(text, pa.int64())
        if whole is not None or (floats := try_cast(text, pa.float64())) is None:
            return whole
        return floats if (long := long_integers(text)) is None else long
    if (point and comma) or decimal() != ("." if point else ","):
        return None
    if comma:
        validity, offsets, _ = text.buffers()
        swapped = [validity, offsets, pa.py_buffer(everything.replace(b",", b"."))]
        text = pa.Array.from_buffers(pa.string(), len(text), swapped, offset=text.offset)
    return try_cast(text, pa.float64())


def plain_digits(text: pa.Array, decimal: str | None, thousands: str | None, remedy: str) -> pa.Array:
    """Numbers respelled for Arrow, with a decimal point and no grouping. Anything else is refused."""
    text = _plain_signs(text)
    if decimal is None and (row := first(matches(text, r"-?[1-9]\d{0,2}[.,]\d{3}"))) is not None:
        raise BadCell(
            row,
            "could have a decimal mark or a thousands separator, and no number near it tells which. "
            f"Pass {option(decimal='.')} or {option(decimal=',')}.",
        )
    decimal = decimal or "."
    groups = {None: OTHER_MARK[decimal] + _SPACES + _APOSTROPHES, " ": _SPACES, "'": _APOSTROPHES}.get(
        thousands, thousands
    )
    # Pairs of digits are the Indian grouping: 12,34,567.
    grouped = (
        rf"|[1-9]\d{{0,2}}([{groups}]\d{{3}})+|[1-9]\d?([{groups}]\d\d)+[{groups}]\d{{3}}" if groups else ""
    )
    number = rf"-?(((\d+{grouped})([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?|(?i:inf|infinity|nan))"
    if (row := first(pc.invert(matches(text, number)))) is not None:
        if OTHER_MARK[decimal] in proven_marks([text[row].as_py()]):
            raise BadCell(
                row,
                f"does not fit the decimal mark {decimal!r} of this column. Correct the file, or pass "
                f"{option(decimal=OTHER_MARK[decimal])} if that is the mark.",
            )
        raise BadCell(row, f"is not a number. {remedy}")
    if groups:
        text = pc.replace_substring_regex(text, f"[{groups}]", "")
    return pc.replace_substring(text, ",", ".")


def _plain_signs(text: pa.Array) -> pa.Array:
    everything = spelled(text)
    rules = [("−–", "^[−–]", "-"), ("+", r"^\+([\d.,iI])", r"\1")]
    # One currency only: amounts in two must not pass for one variable.
    currencies = [symbol for symbol in _CURRENCIES if symbol.encode() in everything]
    for symbol in sorted(currencies, key=lambda symbol: everything.index(symbol.encode()))[:1]:
        rules.append((symbol, rf"^([-(]?)[{symbol}][{_SPACES}]*(.)", r"\1\2"))
        rules.append((symbol, rf"(\d)[{_SPACES}]*[{symbol}]([-)]?)$", r"\1\2"))
    rules += [("(", r"^\(([\d.,].*)\)$", r"-\1"), ("-", r"^([\d.,].*)-$", r"-\1")]
    for signs, pattern, plain in rules:
        if any(sign.encode() in everything for sign in signs):
            text = pc.replace_substring_regex(text, pattern, plain)
    return text


def in_full(numbers: pa.Array, text: pa.Array) -> pa.Array | Numerals:
    """`numbers` as identifiers, with the digits of `text` wherever a float has rounded a whole number."""
    if not pa.types.is_floating(numbers.type):
        return numbers
    long = pc.greater_equal(pc.abs(numbers), float(EXACT_IN_FLOAT))
    if not long.true_count or pc.and_(long, pc.invert(matches(text, _WHOLE))).true_count:
        return numbers
    digits = pc.replace_substring_regex(text, f"^{_WHOLE}$", r"\1\2")
    short = null_where(numbers, pc.or_(long, pc.is_nan(numbers))).dictionary_encode()
    others = pa.array(map(numeral, short.dictionary.to_pylist()), pa.string()).take(short.indices)
    return Numerals(pc.if_else(long, digits, others))


def padding(text: pa.Array) -> tuple[list[int], int | None]:
    """The lengths of the codes that have leading zeros, and the length of the shortest code."""
    codes = text.filter(pc.ascii_is_decimal(text))
    lengths = pc.binary_length(codes)
    padded = lengths.filter(pc.and_(pc.starts_with(codes, "0"), pc.greater(lengths, 1)))
    return padded.unique().to_pylist(), pc.min(lengths).as_py()


def is_respelled(numbers: pa.Array, text: pa.Array) -> bool:
    """Whether one float has several spellings, apart from leading zeros and from decimals that are all zero."""
    if not pa.types.is_floating(numbers.type):
        return False
    present = pc.is_finite(numbers)
    spellings = pc.replace_substring_regex(text.filter(present).unique(), r"^\+?0*|[.,]0*$", "")
    return len(spellings.unique()) > len(numbers.filter(present).unique())
