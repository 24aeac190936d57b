"""Evaluates a factor's code on the columns of one piece, and makes sure that it works row by row."""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from formulaic import FactorValues

from daskketch.design import values
from daskketch.design.syntax import BUILT_IN, STATEFUL, called, column_read, functions_used, is_safe, parse
from daskketch.design.terms import Factor
from daskketch.errors import SketchError
from daskketch.sources.base import Kind

States = Mapping[str, Mapping[str, Any]]  # what each stateful call learned, by its code
Array = pa.Array | np.ndarray

_ACROSS_ROWS = {
    *("mean", "median", "std", "var", "quantile", "percentile", "average", "mode", "zscore"),
    *("nanmean", "nanmedian", "nanstd", "nanvar", "nanquantile", "rank", "qcut", "sort", "sorted", "argsort"),
    *("lag", "shift", "diff", "pct_change", "cumsum", "cumprod", "cummax", "cummin", "roll", "gradient"),
    *("rolling", "expanding", "ewm", "ffill", "bfill", "interpolate", "groupby", "sort_values"),
    *("unique", "nunique", "factorize", "duplicated"),
}
_SEE_MISSING = {
    *("isnan", "isna", "isnull", "notna", "notnull", "isfinite"),
    *("fillna", "nan_to_num", "fmax", "fmin", "combine_first"),
}


def check_row_wise(factor: Factor) -> None:
    across = sorted(functions_used(factor.code) & _ACROSS_ROWS)
    if across and "axis" not in factor.code:
        raise _not_row_wise(factor, f"{across[0]}() looks at other rows")


def _not_row_wise(factor: Factor, reason: str) -> SketchError:
    return SketchError(
        f"The term {factor.name!r} cannot be computed one row at a time: {reason}. Each partition would get its "
        "own answer. Use center(), scale(), poly() or bs(), write the constant in, or store the result as a column."
    )


@dataclass(frozen=True)
class _Program:
    code: CodeType
    safe: bool  # built from known row-wise parts, which need no pandas
    has_text: bool
    sees_missing: bool


@lru_cache(maxsize=4096)
def _compile(code: str, columns: tuple[str, ...]) -> _Program:
    class Linker(ast.NodeTransformer):
        has_text = False

        def visit(self, node: ast.AST) -> ast.AST:
            column = column_read(node, columns)
            if column is not None:
                return parse(f"_columns[{columns.index(column)}]")
            self.has_text |= isinstance(node, ast.Constant) and isinstance(node.value, str)
            learned = parse(f"dict(_states[{ast.unparse(node)!r}])") if called(node) in STATEFUL else None
            node = self.generic_visit(node)
            if learned is not None and isinstance(node, ast.Call):
                node.keywords.append(ast.keyword("_state", learned))
            return node

    linker = Linker()
    tree = ast.fix_missing_locations(ast.Expression(linker.visit(parse(code))))  # type: ignore[arg-type]
    sees_missing = bool(functions_used(code) & _SEE_MISSING)
    return _Program(compile(tree, "<formula>", "eval"), is_safe(code, columns), linker.has_text, sees_missing)


def evaluate(
    factor: Factor, columns: Sequence[Array], states: States
) -> tuple[dict[int | str | None, Array], np.ndarray | None]:
    """The factor's columns by their suffix (None for a single one), and the rows whose inputs are missing."""
    program, nrows = _compile(factor.code, factor.columns), len(columns[0])
    inputs, missing = [], None
    for column in columns:
        operand, absent = _operand(column, program, keep_integers=factor.as_levels)
        inputs.append(operand)
        # As in R, `x > 0` is missing where x is, unless the code asks about missing values itself.
        missing = None if program.sees_missing else values.either(missing, absent)
    if missing is not None and missing.all():
        return {}, missing
    if not program.safe or any(isinstance(each, pd.Series) for each in inputs):
        inputs = [pd.Series(each, copy=False) for each in inputs]
    names = {**factor.vouched_scope(factor.code), **BUILT_IN, "_states": states}

    def run(operands: list[Any]) -> dict[int | str | None, Array]:
        with np.errstate(all="ignore"):
            return _outputs(eval(program.code, {**names, "_columns": operands}), len(operands[0]))

    try:
        # A user's function may stumble on a missing value, and a transform may refuse one.
        if missing is not None and (not program.safe or functions_used(factor.code) & STATEFUL):
            stand_in = np.where(missing, missing.argmin(), np.arange(nrows))
            inputs = [_take(each, stand_in) for each in inputs]
        outputs = run(inputs)
        if not program.safe and nrows > 1:
            for rows in (np.array([nrows // 2]), np.arange(nrows - 1, 0, -max(1, nrows // 64))):
                if not _agree(outputs, run([_take(each, rows) for each in inputs]), rows):
                    raise _not_row_wise(factor, "its value in a row changes with the other rows")
    except SketchError:
        raise
    except Exception as error:
        raise SketchError(f"The term {factor.name!r} failed: {type(error).__name__}: {error}") from error
    return outputs, missing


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
    elif numbers.dtype.kind != "b":
        # Narrow integers would overflow in x**2 without a word.
        whole = keep_integers and numbers.dtype.kind in "iu" and numbers.dtype != np.uint64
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


def _agree(whole: Mapping[Any, Array], part: Mapping[Any, Array], rows: np.ndarray) -> bool:
    def same(full: Array, few: Array) -> bool:
        expected, found = (pd.Series(pa.array(each).to_pylist()) for each in (full.take(rows), few))
        if expected.dtype.kind in "biuf" and found.dtype.kind in "biuf":
            return bool(np.allclose(expected, found, rtol=1e-9, atol=0, equal_nan=True))
        return bool(((expected == found) | (expected.isna() & found.isna())).all())

    return whole.keys() == part.keys() and all(same(whole[key], part[key]) for key in whole)
