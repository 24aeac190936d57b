"""Transforms such as scale() and bs(), whose constants come from the whole data."""

import ast
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from daskketch.design.expressions.interpreter import constant
from daskketch.design.expressions.transforms import options_of
from daskketch.design.syntax import STATEFUL, called, columns_in, functions_used, parse
from daskketch.design.terms import Factor
from daskketch.errors import SketchError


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

    scope = factor.trusted_scope(factor.code)
    try:
        given = options_of(function, *arguments_of(node.args[1:], node.keywords, scope))
    except Exception as error:
        raise SketchError(f"The options of {code!r} are not valid: {error}") from error
    # Inside I(), a bare column is read just as the call itself will read it.
    argument = Factor(code, f"I({ast.unparse(node.args[0])})", columns, scope=factor.scope)
    inner = frozenset(map(ast.unparse, _nodes(node.args[0])))
    return Call(function, Factor(code, code, columns, scope=factor.scope), argument, given, inner)


def arguments_of(
    positional: list[ast.expr], keywords: list[ast.keyword], scope: Mapping[str, Any] | None
) -> tuple[list[Any], dict[str, Any]]:
    """The values of a call's options."""
    names = [None if option.arg is None else ast.Constant(option.arg) for option in keywords]
    named = ast.Dict(list(names), [option.value for option in keywords])
    return constant(ast.List([ast.List(positional, ast.Load()), named], ast.Load()), scope)
