"""Arithmetic in a term. Booleans count as 0 and 1, and times as seconds."""

import operator
from collections.abc import Callable, Mapping
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskketch.design.expressions.comparisons import choose, compare, logic, time_like
from daskketch.design.expressions.operands import (
    Unsupported,
    Vector,
    decoded,
    floats,
    is_all_missing,
    is_duration,
    is_text,
    is_time,
    kind_code,
    missing_in,
    numbers,
    series,
    timed,
)

# Python's operators, under the names of NumPy's functions.
OPERATORS: Mapping[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "floor_divide": operator.floordiv,
    "remainder": operator.mod,
    "power": operator.pow,
    "negative": operator.neg,
    "positive": operator.pos,
    "left_shift": operator.lshift,
    "right_shift": operator.rshift,
    "bitwise_and": operator.and_,
    "bitwise_or": operator.or_,
    "bitwise_xor": operator.xor,
    "invert": operator.invert,
}
_LOGIC = {
    "bitwise_and": "logical_and",
    "bitwise_or": "logical_or",
    "bitwise_xor": "logical_xor",
    "invert": "logical_not",
}
# These look at the last digits of an integer, which a float would round away.
ON_DIGITS = frozenset(
    {*_LOGIC, "floor_divide", "remainder", "fmod", "left_shift", "right_shift", "gcd", "lcm"}
)
_GROWING = {"add", "subtract", "multiply", "power", "negative", "square", "absolute"}
_KEEP_TYPE = {"maximum", "minimum", "fmax", "fmin", "clip", "positive", "sign", "floor", "ceil", "trunc"}
_LARGEST_INTEGER = 2.0**63 - 2.0**13  # leaves room for the rounding of the float that estimates a result


def calculate(name: str, operands: list[Any], *, whole: bool, comparing: bool, levels: bool) -> Vector:
    """One of NumPy's element-wise functions, of operands among which is a vector.

    With `whole`, integers stay integers. With `comparing`, floats and decimals keep their stored precision.
    """
    if name in _LOGIC and all(is_all_missing(each) or kind_code(numbers(each)) == "b" for each in operands):
        return logic(_LOGIC[name], *operands)
    missing, data = missing_in(*operands), list(map(decoded, operands))
    if missing is not None and any(map(is_all_missing, operands)):
        return Vector.all_missing(len(missing))
    if any(map(is_time, data)) and (typed := _on_times(name, operands)) is not None:
        return Vector(typed, missing)
    if name == "add" and all(map(is_text, data)):
        first, second = (
            (pa.scalar(each) if isinstance(each, str) else each).cast(pa.large_string()) for each in data
        )
        return Vector(pc.binary_join_element_wise(first, second, pa.scalar("", pa.large_string())), missing)
    if comparing and (exact := _on_decimals(name, data)) is not None:
        return Vector(exact, missing)

    found = [_integers(each) if whole else numbers(each) for each in operands]
    kinds = {kind_code(each) for each in found}
    if len({each.ndim for each in found if isinstance(each, np.ndarray)}) > 1:
        raise Unsupported("it combines several columns with a single one")
    function = OPERATORS.get(name) or getattr(np, name)
    if kinds == {"b"} and name in ("multiply", "maximum", "minimum", "absolute"):
        return Vector(function(*found), missing)
    if name in _LOGIC:
        _check_bits(name, found, missing, levels)
    # Subtracting a long constant is how the last digits of a long identifier are brought out.
    offset = name in ("add", "subtract") and any(
        isinstance(each, int) and abs(each) > 2**53 for each in found
    )
    if "f" not in kinds and (whole or offset or name in ON_DIGITS):
        result = _on_integers(name, found, missing, levels)
        if result is not None:
            return Vector(result, missing)
    durations = sum(
        is_duration(d) or getattr(o, "is_duration", False) for d, o in zip(data, operands, strict=True)
    )
    scaled = name in ("multiply", "divide", "negative", "absolute") and durations == 1
    return Vector(
        function(*floats(found, comparing)),
        missing,
        is_duration=scaled or (name in ("add", "subtract") and durations == 2),
    )


def _integers(operand: Any) -> Any:
    data = decoded(operand)
    if isinstance(data, pa.Array) and pa.types.is_decimal(data.type) and data.type.scale == 0:
        with suppress(pa.ArrowInvalid):
            return Vector.of_column(data.cast(pa.int64())).data
    return numbers(operand)


def _check_bits(name: str, found: list[Any], missing: np.ndarray | None, levels: bool) -> None:
    """The bits of a number are rarely what was meant beside a condition: 2 & True is 0, and ~1 is -2."""
    kinds = set(map(kind_code, found))
    beyond = "b" in kinds and any(
        np.any(((each < 0) | (each > 1)) & (True if missing is None else ~missing)) for each in found
    )
    if "f" in kinds or beyond or (name == "invert" and not levels):
        raise TypeError("&, | and ~ take conditions. Compare a number first, as in (x != 0)")


def _on_integers(name: str, found: list[Any], missing: np.ndarray | None, levels: bool) -> np.ndarray | None:
    """The exact result, or None if it is not an integer of 64 bits."""
    function, counted = OPERATORS.get(name) or getattr(np, name), True if missing is None else ~missing
    if name in _GROWING:
        if name == "power" and np.any((found[1] < 0) & counted):
            return None
        estimate = function(*floats(found, False))
        low, high = (extreme(estimate, initial=0, where=counted) for extreme in (np.min, np.max))
        signed = max(-low, high) < _LARGEST_INTEGER
        if not signed and not (low >= 0 and high < 2 * _LARGEST_INTEGER):
            if levels:
                raise OverflowError("its integers pass 64 bits, so distinct levels would run together")
            return None
        if name == "absolute":
            return function(found[0] if found[0].dtype == np.uint64 else found[0].astype(np.int64))
        # Arithmetic modulo 2**64 is exact for any mix of signed and unsigned operands, if the result fits.
        wrapped = [e.astype(np.uint64) if isinstance(e, np.ndarray) else np.uint64(e % 2**64) for e in found]
        return function(*wrapped).view(np.int64 if signed else np.uint64)
    if name not in ON_DIGITS and name not in _KEEP_TYPE:
        return None
    if name in ("floor_divide", "remainder", "fmod") and np.any((found[1] == 0) & counted):
        return None
    unsigned = any(np.max(each) >= 2**63 for each in found if kind_code(each) == "i")
    if unsigned and any(np.any((each < 0) | (each >= 2**64)) for each in found if kind_code(each) == "i"):
        return None
    return function(*(np.asarray(each, np.uint64 if unsigned else np.int64) for each in found))


def _on_decimals(name: str, data: list[Any]) -> pa.Array | None:
    """Exact sums and products, so that 0.10 + 0.20 equals 0.30."""
    kernel = {"negative": "negate", "absolute": "abs"}.get(name, name)
    if kernel not in ("add", "subtract", "multiply", "negate", "abs") or not any(
        isinstance(each, pa.Array) and pa.types.is_decimal(each.type) for each in data
    ):
        return None
    sides = []
    with suppress(pa.ArrowException):  # the result may need more digits than a decimal has
        for each in data:
            if isinstance(each, np.ndarray) and each.dtype.kind in "biu" and each.ndim == 1:
                each = pa.array(each * 1).cast(pa.decimal128(20, 0))
            elif type(each) in (int, float, Decimal) and Decimal(str(each)).is_finite():
                each = pa.scalar(Decimal(str(each)))
            if not pa.types.is_decimal(getattr(each, "type", pa.null())):
                return None
            sides.append(each.cast(pa.decimal256(each.type.precision, each.type.scale)))
        return pc.call_function(kernel, sides)
    return None


def _on_times(name: str, operands: list[Any]) -> pa.Array | None:
    """Sums, differences and extremes of times stay times, so they can still be compared with a date."""
    if name not in ("add", "subtract", "maximum", "minimum"):
        return None
    data = list(map(timed, operands))
    if not all(is_time(each) or isinstance(each, str) for each in data):
        return None
    if name in ("maximum", "minimum"):
        first = compare("greater" if name == "maximum" else "less", *operands)
        return choose(first, *operands, whole=False, comparing=False).data
    column = next((each for each in data if isinstance(each, pa.Array)), None)
    sides = [series(each) if isinstance(each, pa.Array) else time_like(each, column) for each in data]
    try:
        return pa.array(OPERATORS[name](*sides), from_pandas=True)
    except (TypeError, OverflowError, ValueError):  # such as the sum of two dates, which is one of seconds
        return None


def rounded(vector: Any, decimals: Any, *, whole: bool, comparing: bool) -> Vector:
    if not isinstance(decimals, int) or abs(decimals) > 308:
        raise Unsupported("the number of decimals must be a whole number from -308 to 308")
    found = numbers(vector)
    exact = whole and kind_code(found) == "i"
    found = found.astype(found.dtype.kind + "8") if exact else floats([found], comparing)[0]
    return Vector(np.round(found, decimals), missing_in(vector))
