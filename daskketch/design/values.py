"""A stored column of any type, as numbers or as coded levels, without a copy where possible."""

import datetime
import re
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from daskketch.sources.base import Column, Kind, kind_of
from daskketch.sources.numerals import Numerals, exact_value, numeral

Level: TypeAlias = str | int | float | bool | Decimal

TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
# The commonest arrays, which kernels read as they are.
_NATIVE: dict[type, np.dtype] = {
    pa.DoubleArray: np.dtype("f8"),
    pa.FloatArray: np.dtype("f4"),
    pa.Int64Array: np.dtype("i8"),
    pa.Int32Array: np.dtype("i4"),
}
_SHORT_FLOATS: dict[object, str] = {
    "f": "float32",
    "e": "float16",
    pa.FloatArray: "float32",
    pa.HalfFloatArray: "float16",
}
_DIRECT_CODES = 1 << 16  # integers within this range are their own codes


@dataclass(frozen=True, slots=True)
class Coded:
    """Row i has the levels `labels([codes[i]])[0]`, one for each factor that was crossed."""

    codes: np.ndarray  # int32, valid even where the row is missing
    size: int
    labels: Callable[[np.ndarray], list[tuple[Level, ...]]]  # asked only for the codes in use

    def crossed(self, other: "Coded") -> "Coded":
        size = self.size * other.size
        if size <= _DIRECT_CODES:
            codes, pairs = self.codes * np.int32(other.size) + other.codes, np.arange(size)
        else:
            codes, pairs = pd.factorize(self.codes.astype(np.int64) * other.size + other.codes)

        def labels(used: np.ndarray) -> list[tuple[Level, ...]]:
            mine, theirs = np.divmod(pairs[used], other.size)
            return [a + b for a, b in zip(self.labels(mine), other.labels(theirs), strict=True)]

        return Coded(codes.astype(np.int32, copy=False), len(pairs), labels)


def plain(column: Column, *, spell_uuids: bool = True) -> pa.Array | np.ndarray:
    """One array, without extension types or run-length encoding. UUIDs become their usual text."""
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if isinstance(column, pa.UuidArray) and spell_uuids:
        distinct = column.storage.dictionary_encode()
        spelled = [str(uuid.UUID(bytes=value)) for value in distinct.dictionary.to_pylist()]
        return pa.DictionaryArray.from_arrays(distinct.indices, pa.array(spelled, pa.string()))
    if isinstance(column, pa.ExtensionArray):
        column = column.storage.cast(pa.bool_()) if isinstance(column.type, pa.Bool8Type) else column.storage
    if isinstance(column, pa.RunEndEncodedArray):
        column = pc.run_end_decode(column)
    return column


def kind_of_values(column: pa.Array | np.ndarray) -> Kind:
    return Kind.NUMBER if isinstance(column, np.ndarray) or type(column) in _NATIVE else kind_of(column.type)


def is_categorical_of_values(column: pa.Array | np.ndarray) -> bool:
    """Whether the column is a categorical of numbers or times, which plain numbers or times can stand for."""
    return isinstance(column, pa.DictionaryArray) and kind_of(column.type.value_type) is not Kind.LEVELS


def has_long_floats(column: pa.Array | np.ndarray) -> bool:
    """Whether the column holds floats so large that neighbouring whole numbers round to the same one."""
    if isinstance(column, pa.DictionaryArray):
        column = column.dictionary
    if not (
        column.dtype.kind == "f" if isinstance(column, np.ndarray) else pa.types.is_floating(column.type)
    ):
        return False
    sizes, absent = np.abs(numbers(column)), nulls(column)
    long = (sizes >= 2.0 ** (np.finfo(short_float(column) or "float64").nmant + 1)) & (sizes < np.inf)
    return bool((long if absent is None else long & ~absent).any())


def nulls(column: pa.Array | np.ndarray) -> np.ndarray | None:
    """Which rows are null, or None if none is. NaN does not count."""
    if isinstance(column, np.ndarray) or not column.null_count:
        return None
    if pa.types.is_null(column.type):
        return np.ones(len(column), bool)
    bits = np.frombuffer(column.buffers()[0], np.uint8)
    end = column.offset + len(column)
    return np.unpackbits(~bits[: (end + 7) // 8], count=end, bitorder="little")[column.offset :].view(bool)


def either(first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray | None:
    return first if second is None else second if first is None else first | second


def nans(values: np.ndarray) -> np.ndarray | None:
    if values.dtype.kind != "f":
        return None
    found = np.isnan(values)
    return found if found.any() else None


def numbers(column: pa.Array | np.ndarray) -> np.ndarray:
    """Contiguous numbers, with anything at all in the null rows. Times are seconds since 1970, UTC."""
    if isinstance(column, np.ndarray):
        usable = column.dtype.isnative and (column.dtype.kind != "f" or column.dtype.itemsize in (4, 8))
        return np.ascontiguousarray(column, None if usable else np.float64)
    native = _NATIVE.get(type(column))
    if native is not None:
        return np.frombuffer(column.buffers()[1], native, len(column), column.offset * native.itemsize)
    dtype, types = column.type, pa.types
    if types.is_integer(dtype) or types.is_floating(dtype):
        stored = np.dtype(dtype.to_pandas_dtype())
        return numbers(
            np.frombuffer(column.buffers()[1], stored, len(column), column.offset * stored.itemsize)
        )
    if types.is_boolean(dtype):
        return column.fill_null(False).to_numpy(zero_copy_only=False)
    if types.is_temporal(dtype):
        ticks = numbers(column.view(pa.int32() if dtype.bit_width == 32 else pa.int64()))
        if types.is_date(dtype):
            return ticks * 86400.0 if dtype.bit_width == 32 else ticks / 1000
        return ticks / TICKS_PER_SECOND[dtype.unit]
    return numbers(column.cast(pa.float64(), safe=False))


def short_float(column: pa.Array | np.ndarray) -> str | None:
    """The name of the column's type, if that is float32 or float16."""
    if isinstance(column, np.ndarray):
        return _SHORT_FLOATS.get(column.dtype.char)
    if isinstance(column, pa.DictionaryArray):
        return short_float(column.dictionary)
    return _SHORT_FLOATS.get(type(column))


def is_rounded(column: pa.Array | np.ndarray, stored: str) -> bool:
    """Whether a column of short floats holds anything but the whole numbers that its type stores exactly."""
    if isinstance(column, pa.DictionaryArray):
        column = column.dictionary
    for part in (column[:64], column):  # the first few values nearly always decide
        found = inexact(numbers(part), stored)
        absent = nulls(part)
        if (found if absent is None else found & ~absent).any():
            return True
    return False


def inexact(values: np.ndarray, stored: str) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return (np.floor(values) < values) | (np.abs(values) > 2.0 ** (np.finfo(stored).nmant + 1))


def coded(column: pa.Array | np.ndarray | Numerals) -> tuple[Coded, np.ndarray | None, pa.DataType]:
    """The column as levels, which rows are missing, and the type of the levels."""
    if isinstance(column, Numerals):
        spelled, missing, _ = coded(column.text)

        def exact(used: np.ndarray) -> list[tuple[Level, ...]]:
            return [(exact_value(str(text)),) for (text,) in spelled.labels(used)]

        return Coded(spelled.codes, spelled.size, exact), missing, pa.int64()
    array = pa.array(numbers(column)) if isinstance(column, np.ndarray) else column
    if pa.types.is_decimal(array.type):
        fits = array.type.scale <= 0 and array.type.precision - array.type.scale <= 18
        array = wide_decimals(array).cast(pa.int64()) if fits else wide_decimals(array)
    if pa.types.is_float16(array.type) or pa.types.is_null(array.type):
        array = array.cast(pa.float64(), safe=False)
    if pa.types.is_integer(array.type) and array.null_count < len(array):
        direct = _own_codes(array)
        if direct is not None:
            return direct, nulls(array), array.type
    if not isinstance(array, pa.DictionaryArray):
        if pa.types.is_string_view(array.type) or pa.types.is_binary_view(array.type):
            array = array.cast(
                pa.large_string() if pa.types.is_string_view(array.type) else pa.large_binary()
            )
        array = array.dictionary_encode()
    dictionary, missing = array.dictionary, nulls(array.indices)
    codes = numbers(array.indices.fill_null(0) if missing is not None else array.indices).astype(
        np.int32, copy=False
    )
    if len(dictionary):
        void = pc.is_null(dictionary, nan_is_null=True)
        if void.true_count:
            missing = either(missing, numbers(void)[codes])

    def labels(used: np.ndarray) -> list[tuple[Level, ...]]:
        return [(level,) for level in levels_of(dictionary.take(used))]

    return Coded(codes, max(len(dictionary), 1), labels), missing, dictionary.type


def wide_decimals(array: pa.Array) -> pa.Array:
    """Decimals in a type that all of Arrow's kernels take."""
    dtype = array.type
    return array if dtype.bit_width >= 128 else array.cast(pa.decimal128(dtype.precision, dtype.scale))


def _own_codes(array: pa.Array) -> Coded | None:
    values = numbers(array.fill_null(pc.min(array)) if array.null_count else array)
    low, high = int(values.min()), int(values.max())
    if high - low >= _DIRECT_CODES:
        return None
    wide = values.astype(np.int32) if values.dtype.itemsize < 4 else values
    codes = (wide - wide.dtype.type(low)).astype(np.int32, copy=False)
    return Coded(codes, high - low + 1, lambda used: [(low + code,) for code in used.tolist()])


def levels_of(dictionary: pa.Array) -> list[Level]:
    """Python values that are equal whenever the stored ones mean the same."""
    dtype = dictionary.type
    if pa.types.is_string(dtype):
        return dictionary.to_numpy(zero_copy_only=False).tolist()
    if pa.types.is_timestamp(dtype):
        ticks = np.array(dictionary.view(pa.int64()).to_pylist(), f"datetime64[{dtype.unit}]")
        return np.datetime_as_string(ticks, unit="auto").tolist()
    if pa.types.is_decimal(dtype):
        return [exact_value(numeral(value)) for value in dictionary.to_pylist()]
    if pa.types.is_duration(dtype):
        places = len(str(TICKS_PER_SECOND[dtype.unit])) - 1
        counts = dictionary.view(pa.int64()).to_pylist()
        return [exact_value(numeral(Decimal(f"{count}e-{places}"))) for count in counts]
    if dtype == pa.time64("ns"):
        return [_time_of_day(count) for count in dictionary.view(pa.int64()).to_pylist()]
    return [_level(value) for value in dictionary.to_pylist()]


def _time_of_day(nanoseconds: int) -> str:
    clock = (datetime.datetime.min + datetime.timedelta(microseconds=nanoseconds // 1000)).time()
    rest = nanoseconds % 1000
    return f"{clock.isoformat('microseconds')}{rest:03}" if rest else clock.isoformat()


def _level(value: Any) -> Level:
    if isinstance(value, uuid.UUID):
        return str(value)
    if isinstance(value, bytes):
        text = value.decode(errors="backslashreplace")
        if b"\\" in value and re.search(r"\\x[89a-f]", text):  # it must not pass for an escaped byte
            return value.replace(b"\\", b"\\\\").decode(errors="backslashreplace")
        return text
    return value.isoformat() if isinstance(value, datetime.date | datetime.time) else value
