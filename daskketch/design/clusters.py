"""Gives each cluster a 64-bit hash that depends on its value alone, so that no table of clusters is needed."""

from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskketch.design import values
from daskketch.kernels.jit import kernel
from daskketch.sources.base import Kind
from daskketch.sources.numerals import EXACT_IN_FLOAT, WHOLE, Numerals, exact_value, numeral

_DIGITS_IN_FLOAT = 15


def cluster_hashes(column: pa.Array | np.ndarray | Numerals) -> tuple[np.ndarray, np.ndarray | None]:
    """The hashes, equal for 7 and 7.0 and for text however it is stored, and which rows are missing."""
    if isinstance(column, Numerals):
        return _numeral_hashes(column.text), values.nulls(column.text)
    missing = values.nulls(column)
    if isinstance(column, pa.DictionaryArray):
        if not len(column.dictionary):
            return np.zeros(len(column), np.uint64), missing
        hashes, void = cluster_hashes(column.dictionary)
        codes = values.numbers(column.indices.fill_null(0))
        return hashes[codes], values.either(missing, None if void is None else void[codes])
    if isinstance(column, np.ndarray):
        return _number_hashes(column, missing)
    if values.kind_of_values(column) is Kind.LEVELS:
        return _text_hashes(column), missing
    if pa.types.is_decimal(column.type):
        return _decimal_hashes(values.wide_decimals(column)), missing
    if getattr(column.type, "unit", None) in ("us", "ns"):
        return _time_hashes(column), missing
    return _number_hashes(column, missing)


def _number_hashes(
    column: pa.Array | np.ndarray, missing: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray | None]:
    numbers = values.numbers(column)
    if numbers.dtype.kind != "f":
        return numbers.astype(np.int64, copy=False).view(np.uint64), missing
    numbers = numbers.astype(np.float64, copy=False)
    with np.errstate(invalid="ignore"):
        whole = (numbers == np.floor(numbers)) & (np.abs(numbers) <= EXACT_IN_FLOAT)
        hashes = np.where(whole, numbers.astype(np.int64), numbers.view(np.int64))
    return hashes.view(np.uint64), values.either(missing, values.nans(numbers))


def _text_hashes(column: pa.Array) -> np.ndarray:
    text = column.cast(pa.large_binary())
    _, ends, letters = text.buffers()
    bounds = np.frombuffer(ends, np.int64, len(text) + 1, 8 * text.offset)
    return _hash_text(np.frombuffer(letters or b"", np.uint8), bounds)


def _decimal_hashes(column: pa.Array) -> np.ndarray:
    with suppress(pa.ArrowInvalid):
        return _number_hashes(column.cast(pa.int64()))[0]
    if column.type.scale == 0:
        return _numeral_hashes(column.cast(pa.string()))
    if column.type.precision <= _DIGITS_IN_FLOAT and column.type.scale > 0:
        return _number_hashes(column)[0]
    distinct = column.fill_null(column.drop_null()[0]).dictionary_encode()
    spelled = pa.array(map(numeral, distinct.dictionary.to_pylist()), pa.string())
    return _numeral_hashes(spelled, distinct.dictionary)[values.numbers(distinct.indices)]


def _numeral_hashes(text: pa.Array, numbers: pa.Array | None = None) -> np.ndarray:
    """A number that an integer or a float holds gets the hash of that, and any other the hash of its digits."""
    text = text.fill_null("0")
    hashes, whole = _text_hashes(text), pc.match_substring_regex(text, WHOLE)
    short = pc.and_(whole, pc.less_equal(pc.binary_length(text), len(str(2**64))))
    wide = text.filter(short).cast(pa.decimal128(38, 0))
    low, high = np.frombuffer(wide.buffers()[1] or b"", np.int64, 2 * len(wide)).reshape(-1, 2).T
    fits = (high == 0) | ((high == -1) & (low < 0))
    hashes[np.flatnonzero(values.numbers(short))[fits]] = low[fits].view(np.uint64)
    if whole.false_count:
        rows = np.flatnonzero(~values.numbers(whole))
        fractions = text.take(rows).dictionary_encode()
        is_float = np.array(
            [isinstance(exact_value(each), float) for each in fractions.dictionary.to_pylist()]
        )
        rows = rows[is_float[values.numbers(fractions.indices)]]
        floats = text.take(rows).cast(pa.float64()) if numbers is None else numbers.take(rows)
        hashes[rows] = _number_hashes(floats)[0]
    return hashes


def _time_hashes(column: pa.Array) -> np.ndarray:
    """The hash of the seconds as a float, where that tells times apart. It is the same in every unit."""
    ticks, per_second = values.numbers(column.view(pa.int64())), values.TICKS_PER_SECOND[column.type.unit]
    seconds, rest = np.divmod(ticks, per_second)
    nanoseconds = rest * (10**9 // per_second)
    in_microseconds = nanoseconds % 1000 == 0
    floats = np.where(in_microseconds, ticks // (per_second // 10**6) / 1e6, ticks / per_second)
    # Below 2**33 a double resolves microseconds, and below 2**23 nanoseconds.
    resolved = np.abs(seconds) < np.where(in_microseconds, 2**33, 2**23)
    floats = np.where(resolved, floats, seconds + nanoseconds / 1e9)
    resolved |= nanoseconds % 10**6 == 0
    exact = (seconds * 10**9 + nanoseconds).view(np.uint64)
    return np.where(resolved, _number_hashes(floats)[0], exact)


@kernel
def _hash_text(letters: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """64-bit FNV-1a of each string."""
    hashes = np.empty(len(bounds) - 1, np.uint64)
    for row in range(len(hashes)):
        value = np.uint64(0xCBF29CE484222325)
        for at in range(bounds[row], bounds[row + 1]):
            value = (value ^ np.uint64(letters[at])) * np.uint64(0x100000001B3)
        hashes[row] = value
    return hashes
