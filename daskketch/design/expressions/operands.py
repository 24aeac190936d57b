"""The values that the parts of a term have: constants, and vectors with one value for each row."""

import datetime
from dataclasses import dataclass
from decimal import Decimal
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from daskketch.design import values
from daskketch.sources.base import Kind, kind_of

DURATIONS = (datetime.timedelta, np.timedelta64)
TIMES = (datetime.date, np.datetime64, *DURATIONS)


class Unsupported(TypeError):
    """The interpreter has no rule for these operands. Typed code may still leave them to Python."""


@dataclass(frozen=True)
class Vector:
    """Numbers and booleans are NumPy arrays. Text, categories, decimals and times are Arrow arrays."""

    data: Any  # the caller's own code may also give any other object
    missing: np.ndarray | None = None  # the rows that a missing input has reached, where `data` is arbitrary
    original: Any = None  # what the caller's own code returned, if `data` was converted from it
    is_duration: bool = False  # the numbers are the seconds of a scaled duration

    @classmethod
    def of_column(cls, column: pa.Array | np.ndarray) -> "Vector":
        if isinstance(column, pa.DictionaryArray) and not column.type.ordered:
            column = column.dictionary_decode()
        missing = values.nulls(column)
        if isinstance(column, pa.Array):
            if column.null_count == len(column):
                return cls.all_missing(len(column))
            if values.kind_of_values(column) is not Kind.NUMBER or pa.types.is_decimal(column.type):
                return cls(column, missing)
            half = pa.types.is_float16(column.type)
        else:
            half = column.dtype == np.float16
        data = values.numbers(column).astype(np.float16) if half else values.numbers(column)
        if missing is not None:
            data = np.where(missing, data.dtype.type(np.nan if data.dtype.kind == "f" else 0), data)
        data = data.view()
        data.flags.writeable = False
        return cls(data, values.either(missing, values.nans(data)))

    @classmethod
    def of_result(cls, result: Any, missing: np.ndarray | None) -> "Vector":
        """What the caller's own code returned, in the interpreter's types if it has such."""
        if not isinstance(result, pd.Series | pd.Categorical | np.ndarray) or result.ndim != 1:
            return cls(result, missing, result)
        if isinstance(result.dtype, np.dtype) and result.dtype.kind in "biuf":
            return cls(np.asarray(result), missing, result)
        try:
            array = pa.array(result, from_pandas=True)
        except (pa.ArrowException, TypeError, OverflowError):
            return cls(result, missing, result)
        inner = array.type.value_type if pa.types.is_dictionary(array.type) else array.type
        if isinstance(inner, pa.BaseExtensionType) or kind_of(inner) is Kind.NESTED:
            return cls(result, missing, result)
        vector = cls.of_column(values.plain(array))
        if isinstance(vector.data, np.ndarray):
            missing = values.either(missing, vector.missing)
        return cls(vector.data, missing, result)

    @classmethod
    def all_missing(cls, nrows: int) -> "Vector":
        return cls(np.full(nrows, np.nan), np.ones(nrows, bool))


def is_all_missing(operand: Any) -> bool:
    """Such a vector may be of any type: a piece whose values are all null does not show its type."""
    return isinstance(operand, Vector) and operand.missing is not None and bool(operand.missing.all())


def missing_in(*operands: Any) -> np.ndarray | None:
    masks = (each.missing for each in operands if isinstance(each, Vector))
    return reduce(values.either, masks, None)


def decoded(operand: Any) -> Any:
    """A constant as it is, or a vector's array without the order of its categories."""
    if not isinstance(operand, Vector):
        return operand
    if isinstance(operand.data, pa.DictionaryArray):
        return Vector.of_column(operand.data.dictionary_decode()).data
    if not isinstance(operand.data, pa.Array | np.ndarray):
        raise Unsupported("it needs one column of numbers, text or times")
    return operand.data


def is_text(data: Any) -> bool:
    return isinstance(data, str) or (isinstance(data, pa.Array) and kind_of(data.type) is Kind.LEVELS)


def is_time(data: Any) -> bool:
    return isinstance(data, TIMES) or (isinstance(data, pa.Array) and kind_of(data.type) is Kind.TIME)


def is_duration(data: Any) -> bool:
    return isinstance(data, DURATIONS) or (isinstance(data, pa.Array) and pa.types.is_duration(data.type))


def is_null(constant: Any) -> bool:
    return pd.api.types.is_scalar(constant) and bool(pd.isna(constant))


def numbers(operand: Any) -> Any:
    """An array or a Python number. Times are seconds, as they are in a column of their own."""
    data = decoded(operand)
    if is_text(data):
        raise Unsupported("it needs numbers, not text")
    if isinstance(data, pa.Array):
        found = values.numbers(data)
        return np.where(values.nulls(data), np.nan, found) if data.null_count else found  # type: ignore[arg-type]
    if isinstance(data, DURATIONS):
        return pd.Timedelta(data) / pd.Timedelta(seconds=1)
    if isinstance(data, TIMES):
        return pd.Timestamp(data).timestamp()
    if isinstance(data, np.number | np.bool_):
        return data.item()
    if isinstance(data, int | float):
        return data
    if isinstance(data, Decimal):
        return float(data)
    if isinstance(operand, Vector) and data.dtype.kind in "biuf":
        return data
    raise Unsupported(f"it needs numbers, not a {type(data).__name__}")


def kind_code(number: Any) -> str:
    """NumPy's letter for the type of a result of `numbers`, with "i" for all integers."""
    if isinstance(number, np.ndarray):
        return number.dtype.kind.replace("u", "i")
    return "b" if isinstance(number, bool) else "i" if isinstance(number, int) else "f"


def floats(operands: list[Any], stored_precision: bool) -> list[Any]:
    """Results of `numbers` in double precision, or else in the precision that pandas would compute in."""
    arrays = [each for each in operands if isinstance(each, np.ndarray)]
    common = np.result_type(*arrays) if stored_precision and arrays else np.dtype(float)
    dtype = common if common.kind == "f" else np.dtype(float)
    return [
        each.astype(dtype, copy=False) if isinstance(each, np.ndarray) else float(each) for each in operands
    ]


def timed(operand: Any) -> Any:
    """Like `decoded`, but a scaled duration is a duration again."""
    if isinstance(operand, Vector) and operand.is_duration:
        return pa.array(pd.to_timedelta(operand.data, unit="s"))
    return decoded(operand)


def series(data: pa.Array | np.ndarray) -> pd.Series:
    if isinstance(data, np.ndarray):
        return pd.Series(data, copy=False)
    if is_text(data) and not isinstance(data, pa.DictionaryArray):
        data = data.cast(pa.large_string())
    return data.to_pandas(date_as_object=False)
