"""Refuses terms whose value in a row depends on other rows: each partition would give different values."""

import ast
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from daskketch.design.expressions.operands import series
from daskketch.design.syntax import BUILT_IN, called, columns_in, parse
from daskketch.design.terms import Factor
from daskketch.errors import SketchError

_ACROSS_ROWS = {
    *("mean", "median", "std", "var", "quantile", "percentile", "average", "mode", "zscore"),
    *("min", "max", "sum", "prod", "ptp", "nanmin", "nanmax", "nansum"),
    *("nanmean", "nanmedian", "nanstd", "nanvar", "nanquantile", "rank", "qcut", "sort", "sorted", "argsort"),
    *("lag", "shift", "diff", "pct_change", "cumsum", "cumprod", "cummax", "cummin", "roll", "gradient"),
    *("rolling", "expanding", "ewm", "ffill", "bfill", "interpolate", "groupby", "sort_values"),
    *("unique", "nunique", "factorize", "duplicated", "value_counts"),
}
_STATEFUL_MARKS = ("__is_stateful_transform__", "__patsy_stateful_transform__")
_PROBED_ROWS = 64

Outputs = Mapping[Any, Any]


def check_code(factor: Factor) -> None:
    """What can be told before any row is read."""
    scope = factor.trusted_scope(factor.code) or {}
    for node in ast.walk(parse(factor.code)):
        if not isinstance(node, ast.Call):
            continue
        name, own = getattr(node.func, "attr", None) or called(node), _look_up(node.func, scope)
        if called(node) in ("C", "hashed"):
            raise SketchError(
                f"The term {factor.name!r} cannot be sketched: levels come from text, or from C() around a whole "
                "factor, as in C(k):x or C(k % 100)."
            )
        if any(hasattr(own, mark) for mark in _STATEFUL_MARKS):
            raise _refusal(factor, f"{name}() is a stateful transform that cannot be learned in a pass")
        if name == "isin" and node.args and columns_in(node.args[-1], factor.columns):
            raise _refusal(factor, "isin() would look through other rows")
        if name in _ACROSS_ROWS and called(node) not in scope and _takes_a_column(node, factor.columns):
            raise _refusal(factor, f"{name}() looks at other rows")


def _look_up(node: ast.expr, scope: Mapping[str, Any]) -> Any:
    if isinstance(node, ast.Attribute):
        return getattr(_look_up(node.value, scope), node.attr, None)
    return scope.get(node.id) if isinstance(node, ast.Name) and node.id not in BUILT_IN else None


def _takes_a_column(node: ast.Call, columns: Sequence[str]) -> bool:
    """sum([x, z]) and np.mean([x, z], axis=0) work along a row, so they are left to `check_values`."""
    if any(option.arg == "axis" for option in node.keywords):
        return False
    first = [each for each in node.args[:1] if not isinstance(each, ast.List | ast.Tuple)]
    return any(columns_in(each, columns) for each in (node.func, *first))


def check_values(
    factor: Factor,
    run: Callable[[list[Any]], Outputs],
    columns: Sequence[Any],
    outputs: Outputs,
    used: np.ndarray,
) -> None:
    """Runs the code again with other rows around some of those that are `used`, and compares."""
    middle = used[[len(used) // 2]]
    for rows in (middle, used[:: -max(1, len(used) // _PROBED_ROWS)]):
        _compare(factor, outputs, run([each.take(rows) for each in columns]), rows)
    # A column may be constant in each piece, as a partition key is. Only made-up rows expose x - x.min() then.
    for side in (-1, 1):
        try:
            found = run([_with_neighbour(each.take(middle), side) for each in columns])
        except Exception:  # they may lie outside the function's domain
            continue
        if found:
            _compare(factor, outputs, found, middle)


def _with_neighbour(column: pa.Array | np.ndarray, side: int) -> pa.Array:
    column = pa.array(column) if isinstance(column, np.ndarray) else column
    if isinstance(column, pa.DictionaryArray):
        if column.type.ordered and column.null_count == 0:
            codes = (column.indices[0].as_py() + np.array([0, side])) % len(column.dictionary)
            return pa.DictionaryArray.from_arrays(codes, column.dictionary, ordered=True)
        column = column.dictionary_decode()
    if column.null_count:
        return column.take([0, 0])
    row = series(column)
    if row.dtype.kind in "iuf" or pa.types.is_decimal(column.type):
        other = row - 1 if side < 0 else row + 1
    elif row.dtype.kind in "mM":
        other = row + pd.Timedelta(days=400 * side)
    elif row.dtype.kind == "b":
        other = ~row
    else:
        other = row + "~" if side > 0 else row.str[:-1]
    return pa.concat_arrays([column, pa.array(other.tolist()).cast(column.type)])


def _compare(factor: Factor, whole: Outputs, part: Outputs, rows: np.ndarray) -> None:
    def same(full: Any, few: Any) -> bool:
        expected, found = (
            pd.Series(pa.array(each).to_pylist()) for each in (full.take(rows), few[: len(rows)])
        )
        if expected.dtype.kind in "biuf" and found.dtype.kind in "biuf":
            return bool(np.allclose(expected, found, rtol=1e-9, atol=0, equal_nan=True))
        return bool(((expected == found) | (expected.isna() & found.isna())).all())

    if whole.keys() != part.keys() or not all(same(whole[key], part[key]) for key in whole):
        raise _refusal(factor, "its value in a row changes with the other rows")


def _refusal(factor: Factor, reason: str) -> SketchError:
    return SketchError(
        f"The term {factor.name!r} cannot be computed one row at a time: {reason}. Each partition would get its "
        "own answer. Use center(), scale(), poly() or bs(), write the constant in, or store the result as a column."
    )
