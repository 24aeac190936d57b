"""Evaluates terms and their options by walking the syntax tree, with a bound on the work.

Nothing here compiles code or looks up a name that `syntax.operation` does not list. A part outside that syntax
goes to `own_code`, and only if the term was typed in this process.
"""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa

from daskketch.design import values
from daskketch.design.expressions import arithmetic, comparisons, own_code
from daskketch.design.expressions.arithmetic import ON_DIGITS, OPERATORS
from daskketch.design.expressions.comparisons import COMPARISONS
from daskketch.design.expressions.operands import (
    Unsupported,
    Vector,
    decoded,
    is_all_missing,
    is_text,
    kind_code,
    missing_in,
    numbers,
)
from daskketch.design.expressions.transforms import States, apply_transform, width_of
from daskketch.design.syntax import (
    CONTRASTS,
    MAX_SAVED_OPERATIONS,
    STATEFUL,
    Operation,
    column_read,
    columns_asked_about,
    columns_in,
    named_constant,
    operation,
)

MAX_INTEGER_BITS = 1024
MAX_ITEMS = 2_000_000  # the items and characters of all the lists and text that a saved term computes
MAX_SAVED_TEXT = 1000  # characters that a saved term may write into each row
MAX_SAVED_WIDTH = 1000  # columns that the transforms of a saved term may compute, all told

_TIME_UNITS = ("Y", "M", "W", "D", "h", "m", "s", "ms", "us", "ns")
_COMPARING = {*COMPARISONS, "isin", "between", "chain"}
_CLOSED_SIDES = {
    "both": (True, True),
    "left": (True, False),
    "right": (False, True),
    "neither": (False, False),
}


@dataclass(frozen=True)
class _Context:
    """What the enclosing parts of a term need from an inner one."""

    whole: bool = False  # integers stay integers
    comparing: bool = False  # floats, decimals and categories stay as they are stored


def constant(node: ast.expr, scope: Mapping[str, Any] | None) -> Any:
    """The value of an option, which reads no column. Without a `scope` it came from a file."""
    with np.errstate(all="ignore"):
        return Interpreter({}, scope).run(node)


class Interpreter:
    """Evaluates one term on one piece. Rows outside `counted` may get any value."""

    def __init__(
        self,
        columns: Mapping[str, Vector],
        scope: Mapping[str, Any] | None,
        states: States | None = None,
        counted: np.ndarray | None = None,
        levels: bool = False,
    ) -> None:
        self.columns, self.scope, self.states, self.levels = columns, scope, states or {}, levels
        self._names = tuple(columns)
        self._uncounted = None if counted is None else ~counted
        self._asked: frozenset[str] = frozenset()
        self._items = self._width = 0

    def run(self, tree: ast.expr) -> Any:
        self._asked = columns_asked_about(tree, self._names)
        result = self._value(tree, _Context(whole=self.levels))
        fills = getattr(operation(tree), "name", "") in ("fillna", "nan_to_num")
        if self.levels and fills and getattr(getattr(result, "data", None), "dtype", None) == np.bool_:
            return Vector(
                result.data.astype(np.float64), result.missing
            )  # levels named as for filled integers
        return result

    def _value(self, node: ast.expr, context: _Context) -> Any:
        if isinstance(node, ast.Constant):
            return _bounded(node.value)
        if (column := column_read(node, self._names)) is not None and column in self.columns:
            return self.columns[column]
        if isinstance(node, ast.List | ast.Tuple) and not any(isinstance(e, ast.Starred) for e in node.elts):
            items = [self._value(each, context) for each in node.elts]
            return items if isinstance(node, ast.List) else tuple(items)
        if isinstance(node, ast.Dict) and None not in node.keys:
            keys = [self._value(each, context) for each in node.keys if each]
            return dict(zip(keys, [self._value(each, context) for each in node.values], strict=True))
        if (named := named_constant(node)) is not None:
            return named
        found = operation(node)
        if found is None or (found.method and not _reads(found.arguments[0], self._names)):
            return self._own_code(node, context)

        inner = context
        if found.name in _COMPARING:
            inner = _Context(whole=True, comparing=True)
        elif found.name in STATEFUL:
            inner = _Context()  # as when the transform learned
        elif found.name in ON_DIGITS:
            inner = replace(context, whole=True)
        operands = [self._value(each, inner) for each in found.arguments]
        options = {name: self._value(each, inner) for name, each in found.options.items()}
        try:
            if found.name in STATEFUL:
                return self._transform(node, found.name, operands, options)
            if found.name in _COMPARING:
                return self._comparison(node, found, operands, options)
            return self._apply(found.name, operands, options, context)
        except Unsupported:
            if self.scope is None:
                raise
        # Objects from the caller's own code, such as periods or offsets, bring their own operators.
        function = own_code.native(found)
        return self._call(node, lambda each: function(*each[0], **each[1]), [operands, options], inner, False)

    def _own_code(self, node: ast.expr, context: _Context) -> Any:
        if self.scope is None:
            raise Unsupported("it is more than columns, arithmetic and built-in transforms")
        if own_code.spells_values(node):
            context = replace(context, whole=True, comparing=True)
        function, parts = own_code.compiled(node, self._names, self.scope)
        operands = [self._value(each, context) for each in parts]
        return self._call(node, function, operands, context, own_code.is_method(node, self._names))

    def _call(
        self, node: ast.expr, function: Any, operands: list[Any], context: _Context, method: bool
    ) -> Any:
        accessor = own_code.accessor_of(node)
        handles_missing = self._handles_missing(node) or own_code.passes_missing_value(node)
        return own_code.call(
            function,
            operands,
            own_code.Passing(
                integers=self.levels or (context.whole and method),
                stored=context.comparing,
                categories=not method or accessor == "cat",
                accessor=accessor,
                missing=handles_missing,
            ),
            self._uncounted,
        )

    def _handles_missing(self, node: ast.expr) -> bool:
        """Whether the term itself asks where all of this part's columns are missing."""
        return bool(self._asked) and self._asked.issuperset(_reads(node, self._names))

    def _transform(self, node: ast.expr, name: str, operands: list[Any], options: dict[str, Any]) -> Vector:
        vector, state = operands[0], self.states.get(_code(node))
        if not isinstance(vector, Vector) or own_code.vectors_in([operands[1:], options]):
            raise ValueError(f"the first argument of {name}() must use columns, and the others must not")
        self._width += width_of(name, operands[1:], options, state)
        if self.scope is None and self._width > MAX_SAVED_WIDTH:
            raise ValueError(f"a saved term may compute {MAX_SAVED_WIDTH:,} columns. Give the formula again")
        idle = values.either(vector.missing, self._uncounted)
        if idle is not None and idle.all():
            return Vector.all_missing(len(idle))
        try:
            data = np.asarray(numbers(vector), np.float64)
        except Unsupported:
            data = None
        if data is None or data.ndim != 1:
            raise ValueError(f"{name}() takes one column of numbers")
        # A spline may refuse a value that was filtered out.
        data = data if idle is None else np.where(idle, data[idle.argmin()], data)
        result = apply_transform(name, data, operands[1:], options, state)
        plain = getattr(result, "__wrapped__", result)
        return Vector(plain, vector.missing, None if np.ndim(plain) == 1 else result)

    def _comparison(
        self, node: ast.expr, found: Operation, operands: list[Any], options: dict[str, Any]
    ) -> Any:
        result: Any
        if found.name == "isin":
            result = comparisons.is_in(*operands)
            if options.get("invert"):
                result = Vector(~result.data, result.missing)
        elif found.name in COMPARISONS:
            result = comparisons.compare(found.name, *operands)
        else:
            signs: Sequence[str] = found.signs
            if found.name == "between":
                inclusive = operands[3] if len(operands) > 3 else options.get("inclusive", "both")
                if not isinstance(inclusive, str) or inclusive not in _CLOSED_SIDES:
                    raise ValueError(f"inclusive must be one of {', '.join(_CLOSED_SIDES)}")
                signs = ["less_equal" if closed else "less" for closed in _CLOSED_SIDES[inclusive]]
                operands = [operands[1], operands[0], operands[2]]
            result = True
            for sign, left, right in zip(signs, operands, operands[1:], strict=False):
                step = comparisons.compare(sign, left, right)
                both = isinstance(result, Vector) or isinstance(step, Vector)
                result = comparisons.logic("logical_and", result, step) if both else result and step
        return Vector(result.data) if isinstance(result, Vector) and self._handles_missing(node) else result

    def _apply(self, name: str, operands: list[Any], options: dict[str, Any], context: _Context) -> Any:
        if name == "I":
            return operands[0]
        if not own_code.vectors_in([operands, options]):
            return self._on_constants(name, operands, options)

        def choose(condition: Any, yes: Any, no: Any) -> Vector:
            self._check_text(yes, no)
            return comparisons.choose(condition, yes, no, whole=context.whole, comparing=context.comparing)

        def calculate(function: str, *arguments: Any) -> Vector:
            if function == "add":
                self._check_text(*arguments)
            return arithmetic.calculate(
                function,
                list(arguments),
                whole=context.whole,
                comparing=context.comparing,
                levels=self.levels,
            )

        def argument(position: int, keyword: str, default: Any) -> Any:
            return operands[position] if len(operands) > position else options.get(keyword, default)

        first = operands[0]
        match name:
            case "where":
                return choose(*operands)
            case "keep_where":
                return choose(operands[1], first, argument(2, "other", np.nan))
            case "mask":
                return choose(operands[1], argument(2, "other", np.nan), first)
            case "select":
                if not all(isinstance(each, list | tuple) for each in operands[:2]):
                    raise Unsupported("select() takes a list of conditions and a list of values")
                self._spend(len(first) * (MAX_ITEMS // MAX_SAVED_OPERATIONS if self.scope is None else 1))
                result = argument(2, "default", 0)
                for condition, choice in reversed(list(zip(first, operands[1], strict=True))):
                    result = choose(condition, choice, result)
                return result
            case "isna" | "isnan" | "isnat":
                return comparisons.is_missing(first)
            case "notna":
                return Vector(~comparisons.is_missing(first).data)
            case "isfinite":
                return Vector(~comparisons.is_missing(first).data & np.isfinite(numbers(first)))
            case "fillna":
                value = argument(1, "value", None)
                if (
                    getattr(decoded(first), "dtype", None) == np.bool_
                    and type(value) is int
                    and value in (0, 1)
                ):
                    value = bool(value)
                return _as_pandas_fills(choose(comparisons.is_missing(first), value, first), first)
            case "nan_to_num":
                result = choose(comparisons.is_missing(first), options.get("nan", False), first)
                if kind_code(numbers(result)) == "f":
                    bounds = {
                        key: options[key] for key in ("posinf", "neginf") if options.get(key) is not None
                    }
                    bounds = {key: float(numbers(bound)) for key, bound in bounds.items()}
                    result = Vector(np.nan_to_num(numbers(result), **bounds), result.missing)
                return _as_pandas_fills(result, first)
            case "fmax" | "fmin":
                result = calculate("maximum" if name == "fmax" else "minimum", *operands)
                for one, other in (operands, operands[::-1]):
                    if isinstance(one, Vector):
                        result = choose(comparisons.is_missing(one), other, result)
                    elif one != one:
                        result = other
                return result
            case "clip":
                bounds = {"maximum": argument(1, "a_min", options.get("min"))}
                bounds["minimum"] = argument(2, "a_max", options.get("max"))
                for function, bound in bounds.items():
                    first = first if bound is None else calculate(function, first, bound)
                return first
            case "round":
                decimals = argument(1, "decimals", 0)
                return arithmetic.rounded(first, decimals, whole=context.whole, comparing=context.comparing)
            case "ldexp":
                return calculate("multiply", first, self._apply("power", [2.0, operands[1]], {}, context))
            case "exp10":
                return calculate("power", 10.0, first)
            case "logical_and" | "logical_or" | "logical_xor" | "logical_not":
                return comparisons.logic(name, *operands)
        if not isinstance(getattr(np, name, None), np.ufunc):
            raise Unsupported(f"{name}() takes constants")
        return calculate(name, *operands)

    def _check_text(self, *operands: Any) -> None:
        """Text that is repeated in every row could otherwise fill the memory."""
        if self.scope is not None:
            return
        texts = [each for each in map(decoded, operands) if is_text(each)]
        size = sum(len(each) if isinstance(each, str) else each.nbytes / len(each) for each in texts)
        if size > MAX_SAVED_TEXT:
            raise ValueError(
                f"a saved term may make text of {MAX_SAVED_TEXT:,} characters. Give the formula again"
            )

    def _on_constants(self, name: str, operands: list[Any], options: dict[str, Any]) -> Any:
        if name in CONTRASTS:
            if name == "contr.custom" and self.scope is None:
                check_matrix(operands[0] if operands else options.get("contrasts"))
            return CONTRASTS[name](*operands, **options)
        if name in ("datetime64", "timedelta64") and all(isinstance(each, str | int) for each in operands):
            if operands[1:] and operands[1] not in _TIME_UNITS:
                raise Unsupported(f"the unit of a time must be one of {', '.join(_TIME_UNITS)}")
            return getattr(np, name)(*operands)
        if name in OPERATORS and all(isinstance(each, int | float) for each in operands):
            return _on_numbers(name, operands)
        if name in ("add", "multiply") and all(isinstance(e, str | list | tuple | int) for e in operands):
            sizes = [max(each, 0) if isinstance(each, int) else _size(each) for each in operands]
            self._spend(OPERATORS[name](*sizes))
            return OPERATORS[name](*operands)
        if name in OPERATORS and all(isinstance(e, np.generic | int | float) for e in operands):
            return OPERATORS[name](*operands)
        if not all(map(_is_numeric, [*operands, *options.values()])):
            raise Unsupported(f"{name} takes numbers here")
        self._spend(sum(map(np.size, operands)))
        if name == "round" and np.any(np.abs([*operands[1:], *options.values(), 0]) > 308):
            raise Unsupported("the number of decimals must be from -308 to 308")
        if name == "exp10":
            return np.power(10.0, operands[0])
        if name in ("round", "clip", "where", "nan_to_num") or isinstance(getattr(np, name, None), np.ufunc):
            return getattr(np, name)(*operands, **options)
        raise Unsupported(f"{name}() takes a column")

    def _spend(self, items: int) -> None:
        self._items += items
        if self._items > MAX_ITEMS:
            raise ValueError(f"its lists and text have more than {MAX_ITEMS:,} items, the limit")


def _as_pandas_fills(filled: Vector, source: Vector) -> Vector:
    """pandas reads integers with gaps as floats, and so their levels are named 1.0 and 2.0."""
    data, has_gaps = filled.data, missing_in(source) is not None and not is_all_missing(source)
    if has_gaps and isinstance(data, np.ndarray) and kind_code(data) == "i" and np.abs(data).max() < 2**53:
        return Vector(data.astype(np.float64), filled.missing)
    return filled


def _on_numbers(name: str, operands: list[Any]) -> Any:
    if all(isinstance(each, int) for each in operands) and name in ("power", "left_shift"):
        base, count = operands
        least_bits = (base.bit_length() - 1) * count if name == "power" else count
        if least_bits > MAX_INTEGER_BITS:
            raise OverflowError("a number in it is too large")
    return _bounded(OPERATORS[name](*operands))


def _bounded(value: Any) -> Any:
    if isinstance(value, int) and value.bit_length() > MAX_INTEGER_BITS:
        raise OverflowError("a number in it is too large")
    return value


def _is_numeric(value: Any) -> bool:
    """A number or a flat list of numbers, which broadcasting cannot blow up."""
    if isinstance(value, np.ndarray):
        return value.ndim <= 1 and value.dtype.kind in "biuf"
    items = value if isinstance(value, list | tuple) else [value]
    return all(
        isinstance(each, float | np.number | np.bool_) or (isinstance(each, int) and abs(each) < 2**63)
        for each in items
    )


def check_matrix(matrix: Any) -> None:
    """NumPy would pad every entry of a matrix to the length of the longest text in it."""
    rows = list(matrix.values()) if isinstance(matrix, dict) else matrix
    if not isinstance(rows, list | tuple) or not all(map(_is_numeric, rows)):
        raise ValueError("contrasts must be a matrix of numbers")


def _size(value: Any) -> int:
    if isinstance(value, dict):
        return _size(list(value.items()))
    if isinstance(value, list | tuple):
        return 1 + sum(map(_size, value))
    return max(len(value), 1) if isinstance(value, str | np.ndarray | pa.Array) else 1


@lru_cache(maxsize=4096)
def _code(node: ast.expr) -> str:
    return ast.unparse(node)


_reads = lru_cache(maxsize=4096)(columns_in)
