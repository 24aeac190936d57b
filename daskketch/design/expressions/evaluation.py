"""Evaluates a factor's code on the columns of one piece."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
from formulaic import FactorValues

from daskketch.design import values
from daskketch.design.expressions.interpreter import Interpreter
from daskketch.design.expressions.operands import Vector, decoded, is_text, is_time, numbers
from daskketch.design.expressions.row_wise import check_values
from daskketch.design.expressions.transforms import States
from daskketch.design.syntax import is_safe, parsed
from daskketch.design.terms import Factor
from daskketch.errors import SketchError

Array: TypeAlias = pa.Array | np.ndarray
Outputs: TypeAlias = dict[int | str | None, Array]


def evaluate(
    factor: Factor, columns: Sequence[Array], states: States, counted: np.ndarray | None = None
) -> tuple[Outputs, np.ndarray | None]:
    """The factor's columns by their suffix (None for a single one), and the rows that a missing input reaches.

    Rows outside `counted` may get any value.
    """
    scope, tree = factor.trusted_scope(factor.code), parsed(factor.code)

    def run(arrays: Sequence[Array], counted: np.ndarray | None = None) -> tuple[Outputs, np.ndarray | None]:
        inputs = dict(zip(factor.columns, map(Vector.of_column, arrays), strict=True))
        with np.errstate(all="ignore"):
            result = Interpreter(inputs, scope, states, counted, factor.as_levels).run(tree)
            if not isinstance(result, Vector):
                raise ValueError("it does not give one value for each row")
            idle = values.either(result.missing, None if counted is None else ~counted)
            if idle is not None and idle.all():
                return {}, result.missing
            outputs = _outputs(_final(result, factor.as_levels), len(arrays[0]))
        return _keep_infinity([each.data for each in inputs.values()], outputs), result.missing

    try:
        outputs, missing = run(columns, counted)
        if outputs and not is_safe(factor.code, factor.columns):
            idle = values.either(missing, None if counted is None else ~counted)
            used = np.arange(len(columns[0])) if idle is None else np.flatnonzero(~idle)
            check_values(factor, lambda arrays: run(arrays)[0], columns, outputs, used)
    except SketchError:
        raise
    except Exception as error:
        raise SketchError(f"The term {factor.name!r} failed: {type(error).__name__}: {error}") from error
    return outputs, missing


def _final(result: Vector, as_levels: bool) -> Any:
    if result.original is not None:
        return result.original
    data = decoded(result)
    if is_text(data):
        return data.cast(pa.large_string())
    if is_time(data) or (as_levels and isinstance(data, pa.Array)):
        return data
    data = numbers(result)
    keep = data.dtype.kind == "b" or (as_levels and data.dtype.kind in "iu")
    return data if keep else data.astype(np.float64, copy=False)


def _keep_infinity(inputs: list[Any], outputs: Outputs) -> Outputs:
    """inf - inf is NaN, which would drop the row as missing where it should be an error."""
    for operand in (each for each in inputs if isinstance(each, np.ndarray) and each.dtype.kind == "f"):
        if (infinite := np.isinf(operand)).any():
            for suffix, column in outputs.items():
                if isinstance(column, np.ndarray) and column.dtype.kind == "f":
                    outputs[suffix] = np.where(infinite & np.isnan(column), np.inf, column)
    return outputs


def _outputs(result: Any, nrows: int) -> Outputs:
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
    if isinstance(result, pa.Array) and len(result) == nrows:
        return result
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
