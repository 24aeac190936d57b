"""Comparisons, logic and choices in a term. A comparison with a constant is the one that `filters=` makes."""

import operator
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from daskketch.design import values
from daskketch.design.expressions.operands import (
    TIMES,
    Unsupported,
    Vector,
    decoded,
    floats,
    is_all_missing,
    is_duration,
    is_null,
    is_text,
    is_time,
    kind_code,
    missing_in,
    numbers,
    series,
    timed,
)
from daskketch.sources.filters.conditions import Condition, Incomparable, is_ordered

# Each of NumPy's and Arrow's names, with its sign, its operator, and its name when the sides are swapped.
COMPARISONS: Mapping[str, tuple[str, Callable[[Any, Any], Any], str]] = {
    "equal": ("==", operator.eq, "equal"),
    "not_equal": ("!=", operator.ne, "not_equal"),
    "less": ("<", operator.lt, "greater"),
    "less_equal": ("<=", operator.le, "greater_equal"),
    "greater": (">", operator.gt, "less"),
    "greater_equal": (">=", operator.ge, "less_equal"),
}
_SCALARS = (str, bytes, int, float, Decimal, np.generic, *TIMES)


def compare(name: str, left: Any, right: Any) -> Any:
    """Missing where an operand is. The data in those rows are what pandas gives: true only for `!=`."""
    sign, holds, swapped = COMPARISONS[name]
    if not isinstance(left, Vector):
        if isinstance(right, Vector):
            return compare(swapped, right, left)
        if not (isinstance(left, _SCALARS) and isinstance(right, _SCALARS)):
            raise Unsupported("only single values can be compared")
        return holds(left, right)
    if name == "not_equal":
        equal = compare("equal", left, right)
        return Vector(~equal.data, equal.missing)
    missing = missing_in(left, right)
    if is_all_missing(left) or is_all_missing(right) or is_null(right):
        return Vector(np.zeros(len(left.data if missing is None else missing), bool), missing)
    found = _with_column(name, left, right) if isinstance(right, Vector) else _test(left, sign, [right])
    return Vector(found if missing is None else found & ~missing, missing)


def is_in(vector: Any, members: Any) -> Vector:
    if isinstance(members, _SCALARS):
        members = [members]
    elif isinstance(members, pd.Index | pd.Series | dict | frozenset):
        members = list(members)
    if not isinstance(vector, Vector) or not isinstance(members, list | tuple | set | range | np.ndarray):
        raise Unsupported("isin() takes a column and a list of constants")
    present = [each for each in members if not is_null(each)]
    found = np.zeros(len(vector.data), bool) if is_all_missing(vector) else _test(vector, "in", present)
    if len(present) < len(members):  # the list asks about missing values
        return Vector(found | is_missing(vector).data)
    return Vector(found if vector.missing is None else found & ~vector.missing, vector.missing)


def _test(vector: Vector, sign: str, constants: list[Any]) -> np.ndarray:
    data = vector.data if isinstance(vector.data, pa.DictionaryArray) else decoded(vector)
    if (isinstance(data, np.ndarray) and data.ndim != 1) or not all(
        isinstance(each, _SCALARS) or type(each).__module__ == "datetime" for each in constants
    ):
        raise Unsupported("a comparison takes one column and numbers, text or times")
    plain = [
        each.item() if isinstance(each, np.generic) and not is_time(each) else each for each in constants
    ]
    if is_time(data) and all(isinstance(each, int | float) for each in plain):
        if not (is_duration(data) or pa.types.is_time(data.type)):
            _refuse_calendar_numbers(plain)
        data = numbers(vector)
    elif vector.is_duration and all(map(is_duration, plain)):
        plain = list(map(numbers, plain))
    try:
        return Condition("", sign, tuple(plain)).mask(
            pa.array(data) if isinstance(data, np.ndarray) else data
        )
    except Incomparable as error:
        raise ValueError(f"it cannot compare a column {error.detail}") from None


def _refuse_calendar_numbers(constants: list[Any]) -> None:
    """A time is seconds since 1970, so 1984, 198401 or 19840131 would silently mean a moment in that year."""
    for each in constants:
        if any(1000 * scale <= each < 2300 * scale for scale in (1, 100, 10_000)):
            raise ValueError(
                f"it compares a date with {each}, which would be read as seconds since 1970. For a year, write "
                "t.dt.year >= 1984, and for a day, t >= '1984-01-31'"
            )


def _with_column(name: str, left: Vector, right: Vector) -> np.ndarray:
    holds = COMPARISONS[name][1]
    ordered = [each.data for each in (left, right) if is_ordered(getattr(each.data, "type", pa.null()))]
    if ordered and name != "equal":
        if len(ordered) < 2 or ordered[0].dictionary.to_pylist() != ordered[1].dictionary.to_pylist():
            raise ValueError("ordered categories can be ranked only against the same categories")
        return _arrow_test(name, ordered[0].indices, ordered[1].indices)
    first, second = decoded(left), decoded(right)
    if is_text(first) != is_text(second):
        raise ValueError("it compares a column of text with one of numbers or times. Convert one of them")
    if is_text(first):
        return _arrow_test(name, first.cast(pa.large_binary()), second.cast(pa.large_binary()))
    if is_time(first) and is_time(second):
        # pandas compares instants across zones and units, and refuses a time that has no zone against one that has.
        if _time_kind(first) != _time_kind(second):
            raise ValueError(f"it compares {_time_kind(first)} with {_time_kind(second)}")
        return np.asarray(holds(series(first), series(second)))
    if any(isinstance(each, pa.Array) and not is_time(each) for each in (first, second)):
        return _with_decimals(name, first, second)
    first, second = numbers(left), numbers(right)
    if first.ndim != 1 or second.ndim != 1:
        raise Unsupported("a comparison takes one column on each side")
    return holds(first, second)


def _time_kind(data: Any) -> str:
    if is_duration(data):
        return "durations"
    if isinstance(data, pa.Array) and pa.types.is_time(data.type):
        return "times of day"
    zone = getattr(data.type, "tz", None) if isinstance(data, pa.Array) else getattr(data, "tzinfo", None)
    return "times in a time zone" if zone else "times without a time zone"


def _with_decimals(name: str, first: Any, second: Any) -> np.ndarray:
    sides = [pa.array(each) if isinstance(each, np.ndarray) else each for each in (first, second)]
    if any(pa.types.is_floating(each.type) for each in sides):
        # Through text, since a direct cast does not always give the float that is nearest to the decimal.
        dtype = next(each.type for each in sides if pa.types.is_floating(each.type))
        sides = [each if each.type == dtype else each.cast(pa.string()).cast(dtype) for each in sides]
    else:
        wide = pa.decimal256(76, max(getattr(each.type, "scale", 0) for each in sides))
        sides = [(each.cast(pa.int8()) if each.type == pa.bool_() else each).cast(wide) for each in sides]
    return _arrow_test(name, *sides)


def _arrow_test(name: str, first: pa.Array, second: pa.Array) -> np.ndarray:
    return pc.call_function(name, [first, second]).fill_null(False).to_numpy(zero_copy_only=False)


def is_missing(vector: Any) -> Vector:
    if not isinstance(vector, Vector):
        raise Unsupported("only a column can be missing")
    data = decoded(vector)
    own = values.nulls(data) if isinstance(data, pa.Array) else values.nans(data)
    if isinstance(data, np.ndarray) and data.ndim != 1:
        raise Unsupported("it takes one column")
    found = values.either(vector.missing, own)
    return Vector(np.zeros(len(data), bool) if found is None else found)


def truth(operand: Any) -> Any:
    found = numbers(operand)
    if np.ndim(found) > 1:
        raise Unsupported("a condition must be one column")
    return found if kind_code(found) == "b" else found != 0


def logic(name: str, *operands: Any) -> Vector:
    """Three-valued logic: false and anything is false, and true or anything is true."""
    truths, missing = list(map(truth, operands)), missing_in(*operands)
    if missing is not None and name in ("logical_and", "logical_or"):
        for operand, value in zip(operands, truths, strict=True):
            decides, own = np.equal(value, name == "logical_or"), missing_in(operand)
            missing = missing & ~(decides if own is None else decides & ~own)
    return Vector(getattr(np, name)(*truths), missing)


def choose(condition: Any, yes: Any, no: Any, *, whole: bool, comparing: bool) -> Vector:
    """A row is missing if its condition is, or the value that is chosen for it."""
    vectors = [each for each in (condition, yes, no) if isinstance(each, Vector)]
    if not vectors or any(getattr(decoded(each), "ndim", 1) != 1 for each in vectors):
        raise Unsupported("where() takes single columns")
    nrows = len(vectors[0].data)
    chosen, missing = np.broadcast_to(truth(condition), nrows), missing_in(condition)
    for rows, branch in ((chosen, yes), (~chosen, no)):
        if (own := missing_in(branch)) is not None:
            missing = values.either(missing, rows & own)
    # A branch with no values has no type either, and must not change the type of the other.
    yes, no = (no, no) if is_all_missing(yes) else (yes, yes) if is_all_missing(no) else (yes, no)
    if comparing and (ranked := _choose_category(chosen, yes, no)) is not None:
        return Vector(ranked, missing)
    branches = [
        timed(each) if is_time(decoded(yes)) or is_time(decoded(no)) else decoded(each) for each in (yes, no)
    ]
    present = [each for each in branches if not is_null(each)]
    if any(map(is_time, present)) and all(is_time(each) or isinstance(each, str) for each in present):
        first, second = (_times(each, present, nrows) for each in branches)
        return Vector(pa.array(first.where(chosen, second), from_pandas=True), missing)
    if any(map(is_text, present)):
        return Vector(pc.if_else(pa.array(chosen), *map(_text, branches)), missing)
    if comparing and all(isinstance(each, pa.Array) and each.type == branches[0].type for each in branches):
        return Vector(pc.if_else(pa.array(chosen), *branches), missing)
    sides = [np.nan if is_null(each) else numbers(each) for each in (yes, no)]
    kinds = {kind_code(each) for each in sides}
    from_column = any(isinstance(each, np.ndarray) and kind_code(each) == "i" for each in sides)
    if "f" in kinds or (from_column and not whole):
        sides = floats(sides, comparing)
    elif from_column:
        sides = [_wide_integers(each) for each in sides]
    return Vector(np.where(chosen, *sides), missing)


def _wide_integers(number: Any) -> Any:
    fits = isinstance(number, np.ndarray) and (number.dtype != np.uint64 or number.max() < 2**63)
    return number.astype(np.int64, copy=False) if fits else number


def _choose_category(chosen: np.ndarray, yes: Any, no: Any) -> pa.Array | None:
    """Keeps the order of categories, if both branches have their values among them."""
    arrays = [each.data for each in (yes, no) if isinstance(each, Vector)]
    if not arrays or not all(isinstance(each, pa.DictionaryArray) for each in arrays):
        return None
    categories = arrays[0].dictionary
    labels, codes = categories.to_pylist(), []
    for branch in (yes, no):
        if isinstance(branch, Vector) and branch.data.dictionary.equals(categories):
            codes.append(branch.data.indices.cast(pa.int64()))
        elif is_null(branch) or (isinstance(branch, _SCALARS) and branch in labels):
            codes.append(pa.scalar(None if is_null(branch) else labels.index(branch), pa.int64()))
        else:
            return None
    return pa.DictionaryArray.from_arrays(pc.if_else(pa.array(chosen), *codes), categories, ordered=True)


def _times(data: Any, present: list[Any], nrows: int) -> pd.Series:
    if isinstance(data, pa.Array):
        return series(data)
    column = next((each for each in present if isinstance(each, pa.Array)), None)
    if is_null(data):
        return _times(present[0], present, nrows).mask(np.ones(nrows, bool))
    return pd.Series(time_like(data, column), index=range(nrows))


def time_like(constant: Any, column: pa.Array | None) -> pd.Timestamp | pd.Timedelta:
    """As in a comparison, a time without a zone is read on the clock of the column beside it."""
    if is_duration(constant) or (isinstance(constant, str) and is_duration(column)):
        return pd.Timedelta(constant)
    moment, zone = pd.Timestamp(constant), getattr(getattr(column, "type", None), "tz", None)
    if zone is None:
        return moment
    return moment.tz_localize(zone) if moment.tz is None else moment.tz_convert(zone)


def _text(data: Any) -> Any:
    if isinstance(data, np.ndarray):
        data = pa.array(data, from_pandas=True)
    if isinstance(data, pa.Array):
        return data.cast(pa.large_string())
    if not (is_null(data) or isinstance(data, _SCALARS)):
        raise Unsupported("where() chooses among numbers, text or times")
    return pa.scalar(None if is_null(data) else str(data), pa.large_string())
