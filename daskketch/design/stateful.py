"""Transforms such as scale() and bs(), whose constants come from the whole data."""

import ast
import inspect
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from daskketch.design import values
from daskketch.design.syntax import BUILT_IN, STATEFUL, called, columns_in, functions_used, parse, value_of
from daskketch.design.terms import Factor
from daskketch.errors import SketchError
from daskketch.sources.base import Kind

States = Mapping[str, Mapping[str, Any]]  # what each stateful call learned, by its code


@dataclass(frozen=True)
class Call:
    """One use of a stateful transform."""

    function: str
    whole: Factor
    argument: Factor
    options: Mapping[str, Any]  # by name, with the defaults filled in
    inner: frozenset[str]  # the code of the calls inside its argument, which must learn first

    @property
    def code(self) -> str:
        return self.whole.code


def stateful_calls(factors: Iterable[Factor]) -> dict[str, Call]:
    """Each distinct call in the factors, by its code."""
    return {
        ast.unparse(node): _call(node, factor)
        for factor in factors
        if not factor.is_column and functions_used(factor.code) & STATEFUL
        for node in _nodes(parse(factor.code))
    }


def _nodes(tree: ast.AST) -> list[ast.Call]:
    return [node for node in ast.walk(tree) if isinstance(node, ast.Call) and called(node) in STATEFUL]


def _call(node: ast.Call, factor: Factor) -> Call:
    code, function = ast.unparse(node), str(called(node))
    columns = columns_in(node, factor.columns)
    if not (node.args and columns) or any(
        columns_in(each, columns) for each in node.args[1:] + node.keywords
    ):
        raise SketchError(
            f"In {code!r}, the first argument must use columns, and the others must be constants."
        )

    def collect(*arguments: Any, **named: Any) -> dict[str, Any]:
        bound = inspect.signature(BUILT_IN[function]).bind(None, *arguments, **named)
        bound.apply_defaults()
        return dict(bound.arguments)

    options = ast.Call(ast.Name("_collect", ast.Load()), node.args[1:], node.keywords)
    names = {**factor.vouched_scope(factor.code), "_collect": collect}
    try:
        given = value_of(options, names)
    except Exception as error:
        raise SketchError(f"The options of {code!r} are not valid: {error}") from error
    # Inside I(), a bare column is read just as the call itself will read it.
    argument = Factor(code, f"I({ast.unparse(node.args[0])})", columns, scope=factor.scope)
    inner = frozenset(map(ast.unparse, _nodes(node.args[0])))
    return Call(function, Factor(code, code, columns, scope=factor.scope), argument, given, inner)


def _apply(function: str, data: Any, *arguments: Any, _state: Any = None, **named: Any) -> Any:
    """formulaic's transform, held to a state so that it can never fit itself to one piece."""
    if _state is None:
        raise ValueError(f"{function} has not learned from the data. Call it directly, as in {function}(x)")
    state = dict(_state)
    if state.get("constraints") is not None:
        state["constraints"] = np.array(state["constraints"])
    if isinstance(data, pd.Series):
        column = values.plain(pa.array(data, from_pandas=True))
        if values.kind_of_values(column) is Kind.LEVELS:
            raise ValueError(f"{function}() takes numbers, not text")
        data = np.where(data.isna(), np.nan, values.numbers(column))
    data = np.asarray(data, np.float64)
    transform = BUILT_IN[function]
    if "knots" in state:
        bound = inspect.signature(transform).bind(data, *arguments, **named)
        bound.apply_defaults()
        named = {name: value for name, value in list(bound.arguments.items())[1:] if name != "_state"}
        arguments, named["extrapolation"] = (), state.get("extrapolation", named["extrapolation"])
        low, high = state["lower_bound"], state["upper_bound"]
        if named["extrapolation"] == "raise" and ((data < low) | (data > high)).any():
            raise ValueError(
                f"some values lie outside the spline's bounds, {low:g} to {high:g}. Leave those rows out, or "
                "sketch with a wider lower_bound= and upper_bound=, or with extrapolation='extend'."
            )
    return transform(data, *arguments, _state=state, **named)


WITH_STATE: Mapping[str, Any] = {function: partial(_apply, function) for function in STATEFUL}
