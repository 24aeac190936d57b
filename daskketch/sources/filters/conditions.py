"""One comparison of a column with a value, exact in whatever type each file stores the column."""

import datetime as dt
import math
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskketch.errors import SketchError, listing

_ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_KERNELS = {"<": "less", "<=": "less_equal", ">": "greater", ">=": "greater_equal"}
OPERATORS = ("=", "==", "!=", *_ORDERINGS, "in", "not in")
_LONGEST_NUMBER = 1000  # characters
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


class Bounds(NamedTuple):
    """The range of some values, on the scale that `place` gives."""

    dtype: pa.DataType
    low: Any  # None if every value is null
    high: Any
    may_have_nulls: bool
    may_hold: Callable[[Any], bool] = lambda at: True  # can rule out single values within the range


class Incomparable(SketchError):
    """A column cannot be compared with a value. `detail` says why, to follow the words "a column"."""

    def __init__(self, message: str, detail: str = "") -> None:
        super().__init__(message)
        self.detail = detail


def is_ordered(dtype: pa.DataType) -> bool:
    return pa.types.is_dictionary(dtype) and dtype.ordered


def lost_order_warning(name: str, user: str) -> str:
    return (
        f"The column {name!r} was an ordered pandas categorical, but the files do not keep its order, so {user} "
        "ranks its values as plain numbers or text. If that order is another, list the categories that you "
        "want, with isin() in a term or 'in' in filters=."
    )


def plain_type(dtype: pa.DataType) -> pa.DataType:
    """The type that decides how values compare. Ordered categories compare by rank, so they keep theirs."""
    if isinstance(dtype, pa.BaseExtensionType):
        return plain_type(dtype.storage_type)
    return plain_type(dtype.value_type) if pa.types.is_dictionary(dtype) and not dtype.ordered else dtype


def is_text(dtype: pa.DataType) -> bool:
    return pa.types.is_fixed_size_binary(dtype) or dtype in (
        pa.string(),
        pa.large_string(),
        pa.string_view(),
        pa.binary(),
        pa.large_binary(),
        pa.binary_view(),
    )


def place(value: Any, dtype: pa.DataType) -> Fraction | float | bytes:
    """`value` on the scale that `dtype` stores: bytes, a float, or an exact count of the type's steps."""
    if type(value) is int and pa.types.is_integer(dtype):
        return value
    if is_text(dtype):
        if not isinstance(value, str | bytes):
            raise TypeError("it holds text")
        return value.encode() if isinstance(value, str) else value
    if pa.types.is_temporal(dtype):
        return _seconds(value, dtype) * _steps_per_second(dtype)
    if isinstance(value, str):
        value = {"true": "1", "false": "0"}.get(value.lower(), value)
        if len(value) > _LONGEST_NUMBER or re.search(r"[eE][-+]?[\d_]{5}", value):
            raise ValueError(
                "it is out of the range of numbers"
            )  # and its exact value would take long to build
    elif not isinstance(value, int | float | Decimal | Fraction):
        raise TypeError("it holds numbers")
    if pa.types.is_floating(dtype) and dtype.bit_width < 64:
        # As in pandas, 0.1 means the nearest value that the column can store.
        with np.errstate(over="ignore"):
            nearest = float(np.dtype(f"f{dtype.bit_width // 8}").type(float(value)))
        return nearest if math.isfinite(nearest) else float(value)
    if pa.types.is_floating(dtype) or not math.isfinite(float(value)):
        return float(value)
    if pa.types.is_decimal(dtype):  # the float 0.1 means the decimal 0.1
        return Fraction(repr(value) if isinstance(value, float) else value) * Fraction(10) ** dtype.scale
    return Fraction(value)


def _steps_per_second(dtype: pa.DataType) -> Fraction:
    if pa.types.is_date(dtype):
        return Fraction(1, 86_400) if dtype == pa.date32() else Fraction(1000)
    return Fraction(_PER_SECOND[dtype.unit])


def _seconds(value: Any, dtype: pa.DataType) -> Fraction:
    import pandas as pd

    if isinstance(value, int | float):
        raise TypeError("it holds dates or times")
    if pa.types.is_time(dtype):
        clock = dt.time.fromisoformat(value) if isinstance(value, str) else value
        moment = pd.Timestamp(dt.datetime.combine(dt.date(1970, 1, 1), clock))
    elif pa.types.is_duration(dtype):
        moment = pd.Timedelta(value)
    else:
        moment, zone = pd.Timestamp(value), getattr(dtype, "tz", None)
        if moment.tz is None:
            moment = moment.tz_localize(zone)
        elif zone is None:
            raise TypeError("it has no time zone, so give the value none")
    return Fraction(int(moment.asm8.view("int64")), _PER_SECOND[moment.unit])


class _Steps:
    """A column whose values are whole counts of a step: integers, decimals, dates and times."""

    def __init__(self, values: pa.Array) -> None:
        dtype = values.type
        if pa.types.is_decimal(dtype):
            self.values = values if dtype.bit_width >= 128 else values.cast(pa.decimal128(38, dtype.scale))
            self.least, self.most = 1 - 10**dtype.precision, 10**dtype.precision - 1
            return
        if pa.types.is_temporal(dtype):
            values = values.view(pa.int32() if dtype.bit_width == 32 else pa.int64())
        self.values = values.cast(pa.uint8()) if pa.types.is_boolean(dtype) else values
        limits = np.iinfo(str(self.values.type))
        self.least, self.most = limits.min, limits.max

    def _array(self, counts: list[int]) -> pa.Array:
        dtype = self.values.type
        if pa.types.is_decimal(dtype):
            return pa.array([Decimal(f"{count}e{-dtype.scale}") for count in counts], dtype)
        return pa.array(counts, dtype)

    def among(self, places: list[Any]) -> pa.Array:
        counts = [int(at) for at in places if self.least <= at <= self.most and at == int(at)]
        if len(counts) == 1:  # much faster than a lookup
            return pc.equal(self.values, self._array(counts)[0])
        return pc.is_in(self.values, self._array(counts))

    def compare(self, sign: str, at: Any) -> pa.Array:
        at = min(max(at, self.least - 1), self.most + 1)
        last_below = math.floor(at) if sign in ("<=", ">") else math.ceil(at) - 1
        if last_below < self.least:
            below = pc.less(self.values, self._array([self.least])[0])
        else:
            below = pc.less_equal(self.values, self._array([min(last_below, self.most)])[0])
        return below if sign.startswith("<") else pc.invert(below)


@dataclass(frozen=True)
class Condition:
    """As in pyarrow, a null passes only `in` a list that holds None, and `not in` one that does not."""

    column: str
    sign: str
    values: tuple[Any, ...]  # one, unless the sign is "in" or "not in"

    @property
    def _negated(self) -> bool:
        return self.sign in ("!=", "not in")

    @property
    def _passes_null(self) -> bool:
        return self.sign.endswith("in") and any(value is None for value in self.values) != self._negated

    @property
    def ranks(self) -> bool:
        return self.sign in _ORDERINGS

    @property
    def lacks_zone(self) -> bool:
        """For a condition on timestamps: whether its meaning depends on the column's time zone."""
        import pandas as pd

        return any(value is not None and pd.Timestamp(value).tz is None for value in self.values)

    def _places(self, dtype: pa.DataType) -> list[Any]:
        places = []
        for value in self.values:
            try:
                places += [] if value is None else [place(value, dtype)]
            except (TypeError, ValueError, ArithmeticError) as error:
                raise self._refusal(dtype, value, f"{error}. Give a value of the column's type") from None
        return places

    def _refusal(self, dtype: pa.DataType, value: Any, reason: str) -> Incomparable:
        detail = f"of type {dtype}, with {value!r}: {reason}."
        return Incomparable(f"filters cannot compare the column {self.column!r}, {detail}", detail)

    def _by_rank(self, categories: pa.Array) -> np.ndarray:
        """Which of some ordered categories pass."""
        (ranks,) = np.nonzero(replace(self, sign="==").mask(categories))
        if not len(ranks):
            reason = f"it is not among the ordered categories {listing(categories.to_pylist())}"
            raise self._refusal(categories.type, self.values[0], reason)
        return _ORDERINGS[self.sign](np.arange(len(categories)), ranks[0])

    def mask(self, values: pa.Array | pa.ChunkedArray) -> np.ndarray:
        if isinstance(values, pa.ChunkedArray):
            return np.concatenate([np.empty(0, bool), *map(self.mask, values.chunks)])
        if values.null_count == len(values):
            return np.full(len(values), self._passes_null)
        if isinstance(values, pa.ExtensionArray):
            return self.mask(values.storage)
        if isinstance(values, pa.DictionaryArray):
            test = self._by_rank if values.type.ordered and self.sign in _ORDERINGS else self.mask
            passed = pa.array(test(values.dictionary)).take(values.indices)
        else:
            passed = self._test(values)
        if values.null_count:
            passed = pc.if_else(values.is_valid(), passed, self._passes_null)
        return passed.to_numpy(zero_copy_only=False)

    def _test(self, values: pa.Array) -> pa.Array:
        places = self._places(values.type)
        if is_text(values.type) or pa.types.is_floating(values.type):
            if values.type == pa.float64():
                self._check_digits(values)
            values = values.cast(pa.large_binary() if is_text(values.type) else pa.float64())
            if self.sign in _KERNELS:
                return pc.call_function(_KERNELS[self.sign], [values, pa.scalar(places[0], values.type)])
            if len(places) == 1 and places[0] == places[0]:
                test = pc.not_equal if self._negated else pc.equal
                return test(values, pa.scalar(places[0], values.type))
            zeros = [0.0, -0.0] if 0.0 in places else []
            found = pc.is_in(values, pa.array(places + zeros, values.type))
        elif self.sign in _ORDERINGS:
            return _Steps(values).compare(self.sign, places[0])
        else:
            found = _Steps(values).among(places)
        return pc.invert(found) if self._negated else found

    def _check_digits(self, values: pa.Array) -> None:
        """Long identifiers that were read as floats cannot be told from their neighbours."""
        exact = (Decimal(v) for v in self.values if isinstance(v, int | Decimal) or str(v).isdecimal())
        long = {float(value): value for value in exact if value.is_finite() and abs(value) >= 2**53}
        # A round number such as 10**30 is meant as the float that prints so.
        long = {near: value for near, value in long.items() if value not in (near, Decimal(repr(near)))}
        if long and (ties := values.filter(pc.is_in(values, pa.array(list(long))))):
            reason = "its floating-point values lack the digits to decide. Store it as integers or text"
            raise self._refusal(values.type, int(long[ties[0].as_py()]), reason)

    def may_match(self, bounds: Bounds) -> bool:
        """False only if no value within `bounds` can pass."""
        dtype, low, high, may_have_nulls, may_hold = bounds
        if may_have_nulls and self._passes_null:
            return True
        if low is None:
            return False
        if is_ordered(dtype):
            if self.sign in _ORDERINGS:  # the bounds are alphabetical, and say nothing of ranks
                return True
            dtype = dtype.value_type
        places = self._places(dtype)
        if self.sign in _ORDERINGS:
            return _ORDERINGS[self.sign](low if self.sign.startswith("<") else high, places[0])
        if self._negated:  # the bounds of floats say nothing of NaN, which differs from every number
            return pa.types.is_floating(dtype) or low != high or low not in places
        return any(at != at or (low <= at <= high and may_hold(at)) for at in places)
