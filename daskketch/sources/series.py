"""One NumPy or pandas column: what kind it is, and its values as a NumPy view or an Arrow array."""

import datetime
import decimal
import numbers
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from daskketch.sources.base import Column, Kind, kind_of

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
        return kind_of(dtype.pyarrow_dtype)
    if isinstance(dtype, pd.SparseDtype):
        return kind_of_dtype(dtype.subtype)
    return _NUMPY_KINDS.get(dtype.kind, Kind.NESTED)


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
        return pa.DictionaryArray.from_arrays(codes, _levels(values.categories), ordered=bool(values.ordered))
    if isinstance(values, pd.arrays.SparseArray):
        return _from_numpy(np.asarray(values), kind)
    if isinstance(values.dtype, pd.PeriodDtype | pd.IntervalDtype):
        return as_column(pd.Categorical(values), kind)
    return pa.array(values, from_pandas=True)


def _from_numpy(values: np.ndarray, kind: Kind) -> Column:
    mask = None
    if isinstance(values, np.ma.MaskedArray):
        values, mask = values.data, np.ma.getmaskarray(values) if np.ma.is_masked(values) else None
    dtype = values.dtype
    if dtype.kind in "OT":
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


def _from_objects(values: np.ndarray, mask: np.ndarray | None, kind: Kind) -> Column:
    missing = pd.isna(values) if mask is None else pd.isna(values) | mask
    present = values[~missing]
    if not len(present):
        return pa.nulls(len(values))
    types = set(map(type, present))
    if any(_kind_of_type(found) is not kind for found in types):
        stray = next(value for value in present if _kind_of_type(type(value)) is not kind)
        raise ValueError(f"it was taken to hold {kind.value}, but holds {stray!r}")
    if kind is Kind.NUMBER and types != {int} and types != {bool}:
        return pa.array(np.where(missing, 0.0, values).astype(np.float64), mask=missing)
    try:
        return pa.array(np.where(missing, np.array(None), values))
    except (pa.ArrowException, OverflowError):
        if kind is not Kind.LEVELS:
            raise
        return pa.array([str(value) for value in values], mask=missing)


def _kind_of_type(cls: type) -> Kind:
    return next((kind for classes, kind in _OBJECT_KINDS if issubclass(cls, classes)), Kind.LEVELS)


def _levels(categories: pd.Index) -> pa.Array:
    """Categories as Arrow values. Intervals, periods and mixtures are named as they print."""
    try:
        levels = pa.array(categories)
        if not (isinstance(levels.type, pa.BaseExtensionType) or pa.types.is_nested(levels.type)):
            return levels.combine_chunks() if isinstance(levels, pa.ChunkedArray) else levels
    except pa.ArrowException:
        pass
    printed = [str(category) for category in categories]
    if len(set(printed)) < len(printed):
        raise ValueError("two of its categories print alike")
    return pa.array(printed, pa.string())
