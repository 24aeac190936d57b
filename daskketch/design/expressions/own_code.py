"""Runs the parts of a typed term that lie outside the interpreter's syntax, such as the caller's own functions.

This is the only place where a term's code is compiled. Code from a file never reaches it.
"""

import ast
import copy
import operator
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from daskketch.design import values
from daskketch.design.expressions.arithmetic import OPERATORS
from daskketch.design.expressions.comparisons import COMPARISONS
from daskketch.design.expressions.operands import (
    Vector,
    decoded,
    is_all_missing,
    is_text,
    is_time,
    missing_in,
    numbers,
    series,
    timed,
)
from daskketch.design.syntax import BUILT_IN, LOCAL, STATEFUL, Operation, column_read, columns_in

Function = Callable[[list[Any]], Any]

# These only hold or arrange the operands of the node above them.
_CONTAINERS = (ast.List, ast.Tuple, ast.Set, ast.Dict, ast.Starred, ast.Slice, ast.FormattedValue)
_ACCESSOR_TYPES = {"str": pa.large_string(), "dt": pa.timestamp("us")}
_BINDERS = (ast.Lambda, ast.GeneratorExp, ast.ListComp, ast.SetComp, ast.DictComp)


@dataclass(frozen=True)
class Passing:
    """How vectors are handed to the caller's code. By default, numbers are doubles and categories are text."""

    integers: bool
    stored: bool  # floats keep their precision
    categories: bool  # ordered categories keep their order
    accessor: str  # "dt", "str" or "cat", if the code reads one
    missing: bool  # the code deals with missing values itself


def _not_learned(*arguments: Any, **named: Any) -> None:
    raise ValueError("a transform has not learned from the data. Call it directly, as in scale(x)")


def compiled(
    node: ast.expr, columns: tuple[str, ...], scope: Mapping[str, Any]
) -> tuple[Function, tuple[ast.expr, ...]]:
    """The node as a function of its parts that read columns, which the interpreter evaluates."""
    code, parts = _compile(node, columns)
    names = {**scope, **BUILT_IN, **dict.fromkeys(STATEFUL, _not_learned)}
    return lambda operands: eval(code, {**names, "_operands": operands}), parts


@lru_cache(maxsize=4096)
def _compile(root: ast.expr, columns: tuple[str, ...]) -> tuple[CodeType, tuple[ast.expr, ...]]:
    parts: list[ast.expr] = []

    def rebuilt(node: ast.AST, bound: bool) -> Any:
        bound, twin = bound or isinstance(node, _BINDERS), copy.copy(node)
        for field, child in ast.iter_fields(node):
            # In `t.dt.floor("D")`, only `t` is a value.
            chained = field == "func" or (
                field == "value" and isinstance(node, ast.Attribute | ast.Subscript)
            )
            if isinstance(child, list):
                setattr(twin, field, [operand(each, bound, False) for each in child])
            else:
                setattr(twin, field, operand(child, bound, chained))
        return twin

    def operand(node: Any, bound: bool, chained: bool) -> Any:
        if not isinstance(node, ast.AST) or not columns_in(node, columns):
            return node
        if (
            not isinstance(node, ast.expr)
            or isinstance(node, _CONTAINERS + _BINDERS)
            or (chained and isinstance(node, ast.Attribute))
            or (bound and any(getattr(each, "id", "").startswith(LOCAL) for each in ast.walk(node)))
        ):
            return rebuilt(node, bound)
        parts.append(node)
        return ast.parse(f"_operands[{len(parts) - 1}]", mode="eval").body

    tree = ast.fix_missing_locations(ast.Expression(rebuilt(root, False)))
    return compile(tree, "<formula>", "eval"), tuple(parts)


def native(found: Operation) -> Callable[..., Any]:
    """What Python, NumPy or pandas would call for an operation."""
    if found.method:
        return lambda first, *others, **named: getattr(first, found.method)(*others, **named)
    if found.name in COMPARISONS:
        return COMPARISONS[found.name][1]
    if found.name == "chain":
        return lambda *sides: np.logical_and.reduce(
            [COMPARISONS[sign][1](*pair) for sign, *pair in zip(found.signs, sides, sides[1:], strict=False)]
        )
    return OPERATORS.get(found.name) or BUILT_IN.get(found.name) or operator.attrgetter(found.name)(np)


def _chain(node: ast.expr) -> tuple[ast.expr, list[str]]:
    """For `t.dt.floor("D")`, the node of `t` and the names after it."""
    node, names = node.func if isinstance(node, ast.Call) else node, []
    while isinstance(node, ast.Attribute):
        names.append(node.attr)
        node = node.value
    return node, names


def is_method(node: ast.expr, columns: tuple[str, ...]) -> bool:
    """Whether the node is one of pandas' methods, other than those that hand the column to a function."""
    receiver, names = _chain(node)
    reads = column_read(receiver, columns) is not None or bool(columns_in(receiver, columns))
    return bool(names) and reads and names != ["pipe"]


def spells_values(node: ast.expr) -> bool:
    """As in `code.astype(str)` or `code.map("{:05}".format)`, where 311 must not have become 311.0."""
    if not isinstance(node, ast.Call) or _chain(node)[1][:1] not in (["astype"], ["map"], ["apply"]):
        return False
    return any(
        isinstance(each, ast.JoinedStr)
        or getattr(each, "id", None) == "str"
        or getattr(each, "attr", None) in ("format", "str_")
        or getattr(each, "value", None) in ("str", "string", "U")
        for argument in (*node.args, *node.keywords)
        for each in ast.walk(argument)
    )


def accessor_of(node: ast.expr) -> str:
    return next((name for name in _chain(node)[1] if name in ("dt", "str", "cat")), "")


def passes_missing_value(node: ast.expr) -> bool:
    """As in `s.str.contains("a", na=False)`."""
    return any(option.arg in ("na", "fill_value") for option in getattr(node, "keywords", ()))


def vectors_in(value: Any) -> list[Vector]:
    if isinstance(value, list | tuple | dict):
        return [
            v for each in (value.values() if isinstance(value, dict) else value) for v in vectors_in(each)
        ]
    return [value] if isinstance(value, Vector) else []


def call(function: Function, operands: list[Any], passing: Passing, uncounted: np.ndarray | None) -> Any:
    vectors = vectors_in(operands)
    if not vectors:
        return function(operands)
    missing = None if passing.missing else missing_in(*vectors)
    idle = values.either(missing, uncounted)
    if idle is not None and idle.all():
        return Vector.all_missing(len(idle))
    # The code may stumble on a missing value, or on one that was filtered out, so another row stands in.
    rows = None if idle is None or not idle.any() else np.where(idle, idle.argmin(), np.arange(len(idle)))

    def run(how: Passing) -> Any:
        def passed(value: Any) -> Any:
            if isinstance(value, dict):
                return {key: passed(each) for key, each in value.items()}
            if type(value) in (list, tuple):
                return type(value)(map(passed, value))
            return _take(_for_pandas(value, how), rows) if isinstance(value, Vector) else value

        return function(passed(operands))

    # Code that ranks categories needs their order. Any other code gets text, which takes more operations.
    if passing.categories and any(isinstance(each.data, pa.DictionaryArray) for each in vectors):
        with suppress(TypeError, AttributeError):
            result = run(passing)
            if not isinstance(getattr(result, "dtype", None), pd.CategoricalDtype):
                return Vector.of_result(result, missing)
    passing = replace(passing, categories=False)
    result = run(passing)
    # A result that is not a float comes from a comparison, which pandas makes in the stored precision.
    narrow = any(getattr(each.data, "dtype", None) in (np.float32, np.float16) for each in vectors)
    if narrow and not passing.stored and getattr(getattr(result, "dtype", None), "kind", "f") != "f":
        result = run(replace(passing, stored=True))
    return Vector.of_result(result, missing)


def _for_pandas(vector: Vector, passing: Passing) -> Any:
    gaps = vector.missing if passing.missing and vector.missing is not None and vector.missing.any() else None
    if vector.original is not None:
        found = vector.original
    elif passing.accessor in _ACCESSOR_TYPES and is_all_missing(vector):
        found = series(pa.nulls(len(vector.data), _ACCESSOR_TYPES[passing.accessor]))
    elif passing.categories and isinstance(vector.data, pa.DictionaryArray) and is_text(decoded(vector)):
        found = series(vector.data)
    else:
        data = timed(vector) if passing.accessor == "dt" else decoded(vector)
        if not (is_text(data) or is_time(data)):
            data = numbers(vector)
            if data.dtype.kind in "iu" and passing.integers:
                data = data if data.dtype == np.uint64 and data.max() >= 2**63 else data.astype(np.int64)
            elif data.dtype.kind in "iu" or (data.dtype.kind == "f" and not passing.stored):
                data = data.astype(np.float64, copy=False)
        found = series(data) if getattr(data, "ndim", 1) == 1 else data
    if gaps is None or not isinstance(found, pd.Series):
        return found
    return (found.astype(float) if found.dtype == bool else found).mask(gaps)


def _take(operand: Any, rows: np.ndarray | None) -> Any:
    if rows is None or getattr(operand, "shape", ())[:1] != rows.shape:
        return operand
    if isinstance(operand, pd.Series | pd.DataFrame):
        return operand.iloc[rows].reset_index(drop=True)
    return operand[rows]
