"""One NumPy or pandas column: what kind it is, and its values as a NumPy view or an Arrow array."""

import datetime
import decimal
import numbers
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from daskketch.sources.base import Column, Kind, kind_of
from daskketch.sources.numerals import EXACT_IN_FLOAT, Numerals, long_integers, numeral
from daskketch.sources.periods import as_periods, period_frequency

_PRINTED_CATEGORIES = 1 << 16
_NUMPY_KINDS = {
    **dict.fromkeys("biuf", Kind.NUMBER),
    **dict.fromkeys("OSUT", Kind.LEVELS),
    **dict.fromkeys("Mm", Kind.TIME),
}
_OBJECT_KINDS = (
    ((str, bytes), Kind.LEVELS),
    ((datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64), Kind.TIME),
    ((numbers.Real, decimal.Decimal, np.bool_), Kind.NUMBER),
    ((list, tuple, dict, set, np.ndarray, numbers.Complex), Kind.NESTED),
)


def kind_of_dtype(dtype: Any) -> Kind:
    """The kind of a NumPy or pandas type. Python objects count as text until their values are seen."""
    if isinstance(dtype, np.dtype):
        return _NUMPY_KINDS.get(dtype.kind, Kind.NESTED)
    if isinstance(dtype, pd.ArrowDtype):
        return Kind.LEVELS if _frequency(dtype) else kind_of(dtype.pyarrow_dtype)
    if isinstance(dtype, pd.SparseDtype):
        return kind_of_dtype(dtype.subtype)
    return _NUMPY_KINDS.get(dtype.kind, Kind.NESTED)


def _frequency(dtype: Any) -> str | None:
    return period_frequency(pa.field("", dtype.pyarrow_dtype)) if isinstance(dtype, pd.ArrowDtype) else None


def holds_objects(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind == "O"


def kind_of_objects(values: np.ndarray) -> Kind:
    """The kind of the first value that is not missing. `as_column` checks the others, if they are read."""
    start, step = 0, 64
    while start < len(values):
        block = values[start : start + step]
        present = np.ma.compressed(block[~pd.isna(block)])
        if len(present):
            return _kind_of_type(type(present[0]))
        start, step = start + step, step * 4
    return Kind.UNKNOWN


def as_column(values: Any, kind: Kind) -> Column:
    """A NumPy or pandas array as a column. A `ValueError` says why it cannot be one."""
    if isinstance(values, np.ndarray):
        return _from_numpy(values, kind)
    if isinstance(values, pd.Categorical):
        codes = pa.array(values.codes, mask=values.codes < 0)
        return pa.DictionaryArray.from_arrays(codes, _levels(values), ordered=bool(values.ordered))
    if isinstance(values, pd.arrays.SparseArray):
        return _from_numpy(np.asarray(values), kind)
    if isinstance(values.dtype, pd.PeriodDtype | pd.IntervalDtype):
        return as_column(pd.Categorical(values), kind)
    if frequency := _frequency(values.dtype):
        return as_periods(pa.array(values), frequency)
    return pa.array(values, from_pandas=True)


def as_identifiers(values: Any, column: Column) -> Column | Numerals:
    """`column`, or if it holds Python numbers that were rounded to floats, those numbers in full."""
    if not (isinstance(values, np.ndarray) and holds_objects(values.dtype)):
        return column
    if not isinstance(column, pa.DoubleArray):
        return column
    objects, floats = np.ma.getdata(values), column.to_numpy(zero_copy_only=False)
    missing = np.isnan(floats)
    long = objects[np.abs(floats) >= EXACT_IN_FLOAT]
    lost = any(not isinstance(value, float) for value in long) or any(
        isinstance(value, decimal.Decimal) and decimal.Decimal(repr(float(value))) != value
        for value in pd.unique(objects[~missing])
    )
    return Numerals(_spelled(objects, missing)) if lost else column


def _spelled(values: np.ndarray, missing: np.ndarray) -> pa.Array:
    spellings = [None if absent else numeral(value) for value, absent in zip(values, missing, strict=True)]
    return pa.array(spellings, pa.string())


def _from_numpy(values: np.ndarray, kind: Kind) -> Column:
    mask = None
    if isinstance(values, np.ma.MaskedArray):
        values, mask = values.data, np.ma.getmaskarray(values) if np.ma.is_masked(values) else None
    dtype = values.dtype
    if dtype.kind in "OT" or (dtype.kind in "SU" and _has_inner_nul(values)):
        return _from_objects(values.astype(object, copy=False), mask, kind)
    if dtype.kind == "f" and dtype.itemsize > 8:
        values = values.astype(np.float64)
    elif not dtype.isnative:
        values = values.astype(dtype.newbyteorder("="))
    if dtype.kind in "biuf" and mask is None and dtype.char != "e":
        return values
    if dtype.kind in "Mm" and np.datetime_data(dtype)[0] not in ("s", "ms", "us", "ns"):
        values = values.astype(f"{dtype.kind}8[s]")
    return pa.array(np.ascontiguousarray(values), mask=mask, from_pandas=True)


def _has_inner_nul(values: np.ndarray) -> bool:
    """Arrow would cut such a string short, and binary identifiers often have one."""
    letters = np.ascontiguousarray(values).view(np.uint8 if values.dtype.kind == "S" else np.uint32)
    return np.count_nonzero(letters) < np.strings.str_len(values).sum()


def _from_objects(values: np.ndarray, mask: np.ndarray | None, kind: Kind) -> Column:
    missing = pd.isna(values) if mask is None else pd.isna(values) | mask
    present = values[~missing]
    if not len(present):
        return pa.nulls(len(values))
    types = set(map(type, present))
    kind = _kind_of_type(type(present[0])) if kind is Kind.UNKNOWN else kind
    if any(_kind_of_type(found) is not kind for found in types):
        stray = next(value for value in present if _kind_of_type(type(value)) is not kind)
        raise ValueError(f"it was taken to hold {kind.value}, but holds {stray!r}")
    if kind is Kind.NUMBER and types != {int} and types != {bool}:
        return _as_floats(values, missing)
    try:
        if kind is Kind.TIME and (precise := _in_nanoseconds(values, missing, types)) is not None:
            return precise
        return pa.array(np.where(missing, np.array(None), values))
    except (pa.ArrowException, OverflowError):
        if kind is Kind.NUMBER:
            exact = long_integers(_spelled(values, missing))
            return _as_floats(values, missing) if exact is None else exact
        if kind is not Kind.LEVELS:
            raise
        return pa.array([str(value) for value in values], mask=missing)


def _as_floats(values: np.ndarray, missing: np.ndarray) -> pa.Array:
    return pa.array(np.where(missing, 0.0, values).astype(np.float64), mask=missing)


def _in_nanoseconds(values: np.ndarray, missing: np.ndarray, types: set[type]) -> pa.Array | None:
    """Arrow reads pandas' time objects to the microsecond unless it is told otherwise."""
    present = values[~missing]
    if pd.Timestamp in types and any(getattr(value, "nanosecond", 0) for value in present):
        dtype = pa.timestamp("ns", pa.array(present[:1]).type.tz)
    elif pd.Timedelta in types and any(getattr(value, "nanoseconds", 0) for value in present):
        dtype = pa.duration("ns")
    else:
        return None
    return pa.array(np.where(missing, np.array(None), values), dtype)


def _kind_of_type(cls: type) -> Kind:
    return next((kind for classes, kind in _OBJECT_KINDS if issubclass(cls, classes)), Kind.LEVELS)


def _levels(values: pd.Categorical) -> pa.Array:
    """Categories as Arrow values. Intervals, periods and mixtures are named as they print."""
    categories = values.categories
    try:
        levels = pa.array(categories)
        if not (isinstance(levels.type, pa.BaseExtensionType) or pa.types.is_nested(levels.type)):
            return levels.combine_chunks() if isinstance(levels, pa.ChunkedArray) else levels
    except (pa.ArrowException, OverflowError):
        if categories.inferred_type == "integer":
            exact = long_integers(pa.array(map(numeral, categories), pa.string()))
            if exact is not None:
                return exact
    wanted = np.arange(len(categories))
    if len(categories) > _PRINTED_CATEGORIES:  # printing is slow, so those that no row has are left null
        wanted = np.unique(values.codes[values.codes >= 0])
    printed = [str(category) for category in categories[wanted]]
    if len(set(printed)) < len(printed):
        raise ValueError("two of its categories print alike")
    places = np.full(len(categories), -1)
    places[wanted] = np.arange(len(wanted))
    return pa.array(printed, pa.string()).take(pa.array(places, mask=places < 0))
