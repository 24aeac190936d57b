"""Evaluates a factor's code on the columns of one piece."""

import ast
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from types import CodeType
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
from formulaic import FactorValues

from daskketch.design import values
from daskketch.design.row_wise import check_values
from daskketch.design.stateful import WITH_STATE, States
from daskketch.design.syntax import BUILT_IN, STATEFUL, called, column_read, functions_used, is_safe, parse
from daskketch.design.terms import Factor
from daskketch.errors import SketchError
from daskketch.sources.base import Kind

Array: TypeAlias = pa.Array | np.ndarray

_SEE_MISSING = {
    *("isnan", "isna", "isnull", "notna", "notnull", "isfinite"),
    *("fillna", "nan_to_num", "fmax", "fmin", "combine_first"),
}


@dataclass(frozen=True)
class _Program:
    code: CodeType
    safe: bool  # built from known row-wise parts, which need no pandas
    has_text: bool
    sees_missing: bool
    exact_on_integers: bool
    has_logic: bool  # &, |, ^ or ~, which floats do not take


@lru_cache(maxsize=4096)
def _compile(code: str, columns: tuple[str, ...]) -> _Program:
    class Linker(ast.NodeTransformer):
        has_text = False

        def visit(self, node: ast.AST) -> Any:
            column = column_read(node, columns)
            if column is not None:
                return parse(f"_columns[{columns.index(column)}]")
            if isinstance(node, ast.Call) and called(node) in STATEFUL:
                node.keywords.append(ast.keyword("_state", parse(f"_states.get({ast.unparse(node)!r})")))
                node.args[:1] = map(self.visit, node.args[:1])  # its options are constants, and never dates
                return node
            self.has_text |= isinstance(node, ast.Constant) and isinstance(node.value, str)
            return self.generic_visit(node)

    linker = Linker()
    tree = ast.fix_missing_locations(ast.Expression(linker.visit(parse(code))))
    sees_missing = bool(functions_used(code) & _SEE_MISSING)
    exact = _exact_on_integers(parse(code), columns)
    compiled = compile(tree, "<formula>", "eval")
    logic = any(isinstance(node, ast.BitAnd | ast.BitOr | ast.BitXor | ast.Invert) for node in ast.walk(tree))
    return _Program(compiled, is_safe(code, columns), linker.has_text, sees_missing, exact, logic)


def _exact_on_integers(node: ast.AST, columns: tuple[str, ...]) -> bool:
    """Code such as `id % 10 == 3` cannot overflow, while a float would round a long identifier."""
    match node:
        case ast.Compare(left=left, comparators=others):
            return all(_exact_on_integers(each, columns) for each in (left, *others))
        case ast.BinOp(op=ast.Mod() | ast.FloorDiv() | ast.RShift(), right=ast.Constant(value=int(right))):
            return right != 0 and _exact_on_integers(node.left, columns)
        case ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
            return _exact_on_integers(node.left, columns) and _exact_on_integers(node.right, columns)
    return isinstance(node, ast.Constant) or column_read(node, columns) is not None


def evaluate(
    factor: Factor, columns: Sequence[Array], states: States, counted: np.ndarray | None = None
) -> tuple[dict[int | str | None, Array], np.ndarray | None]:
    """The factor's columns by their suffix (None for a single one), and the rows whose inputs are missing.

    Rows outside `counted` may get any value.
    """
    program, nrows = _compile(factor.code, factor.columns), len(columns[0])
    inputs, missing = [], None
    for column in columns:
        operand, absent = _operand(column, program, keep_integers=factor.as_levels)
        inputs.append(operand)
        # As in R, `x > 0` is missing where x is, unless the code asks about missing values itself.
        missing = None if program.sees_missing else values.either(missing, absent)
    idle = values.either(missing, None if counted is None else ~counted)
    if idle is not None and idle.all():
        return {}, missing
    if not program.safe or any(isinstance(each, pd.Series) for each in inputs):
        inputs = [pd.Series(each, copy=False) for each in inputs]
    names = {**factor.vouched_scope(factor.code), **BUILT_IN, **WITH_STATE, "_states": states}

    def run(operands: list[Any]) -> dict[int | str | None, Array]:
        with np.errstate(all="ignore"):
            return _outputs(eval(program.code, {**names, "_columns": operands}), len(operands[0]))

    try:
        # A user's function may stumble on a missing value, and a spline may refuse one that was filtered out.
        if idle is not None and (not program.safe or functions_used(factor.code) & STATEFUL):
            stand_in = np.where(idle, idle.argmin(), np.arange(nrows))
            inputs = [_take(each, stand_in) for each in inputs]
        outputs = run(inputs)
        if not program.safe:
            check_values(factor, run, inputs, outputs)
    except SketchError:
        raise
    except Exception as error:
        raise SketchError(f"The term {factor.name!r} failed: {type(error).__name__}: {error}") from error
    return _keep_infinity(inputs, outputs), missing


def _keep_infinity(inputs: list[Any], outputs: dict[Any, Array]) -> dict[Any, Array]:
    """inf - inf is NaN, which would drop the row as missing where it should be an error."""
    for operand in map(np.asarray, (each for each in inputs if each.dtype.kind == "f")):
        if (infinite := np.isinf(operand)).any():
            for suffix, column in outputs.items():
                if isinstance(column, np.ndarray) and column.dtype.kind == "f":
                    outputs[suffix] = np.where(infinite & np.isnan(column), np.inf, column)
    return outputs


def _take(operand: Any, rows: np.ndarray) -> Any:
    return operand.iloc[rows].reset_index(drop=True) if isinstance(operand, pd.Series) else operand[rows]


def _operand(column: Array, program: _Program, keep_integers: bool) -> tuple[Any, np.ndarray | None]:
    if isinstance(column, pa.DictionaryArray):
        column = column.dictionary_decode()
    kind, absent = values.kind_of_values(column), values.nulls(column)
    if isinstance(column, pa.Array) and kind is Kind.LEVELS:
        return column.cast(pa.large_string()).to_pandas(), absent
    if isinstance(column, pa.Array) and kind is Kind.TIME and (program.has_text or not program.safe):
        return column.to_pandas(date_as_object=False), absent
    numbers = values.numbers(column)
    if absent is not None and (program.sees_missing or numbers.dtype.kind == "f"):
        numbers = np.where(absent, np.nan, numbers)
    elif numbers.dtype.kind == "b":
        # A piece with nulls has floats here, and a sum must not turn into "or" in a piece without.
        numbers = numbers.astype(np.float64) if program.sees_missing and not program.has_logic else numbers
    elif not (program.exact_on_integers and numbers.dtype == np.uint64):
        # Narrow integers would overflow in x**2 without a word.
        whole = (keep_integers or program.exact_on_integers) and np.can_cast(numbers.dtype, np.int64)
        numbers = numbers.astype(np.int64 if whole else np.float64, copy=False)
    numbers = numbers.view()
    numbers.flags.writeable = False
    return numbers, values.either(absent, values.nans(numbers))


def _outputs(result: Any, nrows: int) -> dict[int | str | None, Array]:
    suffixes = None
    if isinstance(result, FactorValues):
        suffixes, result = result.__formulaic_metadata__.column_names, result.__wrapped__
    if isinstance(result, np.ndarray) and result.ndim == 2:
        result = dict(zip(suffixes or range(result.shape[1]), result.T, strict=True))
    if isinstance(result, dict | pd.DataFrame):
        parts = {key: part for key, part in result.items() if not str(key).startswith("__")}
        return {
            int(key) if str(key).isdigit() else str(key): _array(part, nrows) for key, part in parts.items()
        }
    return {None: _array(result, nrows)}


def _array(result: Any, nrows: int) -> Array:
    if isinstance(result, FactorValues):
        result = result.__wrapped__
    if np.ndim(result) != 1 or len(result) != nrows:
        raise ValueError("it does not give one value for each row")
    if isinstance(getattr(result, "dtype", None), pd.CategoricalDtype):
        labelled = pd.Categorical(result)
        if isinstance(labelled.categories, pd.IntervalIndex):
            labelled = labelled.rename_categories(str)
        return pa.array(labelled)
    if isinstance(getattr(result, "dtype", None), np.dtype) and result.dtype.kind in "biuf":
        return np.asarray(result)
    return values.plain(pa.array(result, from_pandas=True))
