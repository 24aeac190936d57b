"""The Python inside a formula: its canonical spelling, the columns it reads, and whether it is safe."""

import ast
import builtins
import datetime
import inspect
import keyword
import re
import unicodedata
from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import Contrasts

from daskketch.errors import SketchError, suggest

BUILT_IN: Mapping[str, Any] = {**TRANSFORMS, "exp10": lambda power: 10.0**power, "abs": np.abs}
STATEFUL = frozenset({"center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc"})

_LOCAL = "_local_"
_CONTRASTS = {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
_SAFE_NAMES = STATEFUL | _CONTRASTS | {"I", "C", "abs", "log", "log2", "log10", "exp", "exp2", "exp10"}
_SAFE_ATTRIBUTES = {
    "np": {"datetime64", "where", "clip", "round", "nan_to_num", "isin", "pi", "e", "nan", "inf"}
    | {name for name, value in vars(np).items() if isinstance(value, np.ufunc) and value.signature is None},
    "contr": {"treatment", "SAS", "sum", "helmert", "diff", "poly", "custom"},
}
_SAFE_NODES = (
    *(
        ast.Constant,
        ast.BinOp,
        ast.UnaryOp,
        ast.Compare,
        ast.Call,
        ast.keyword,
        ast.List,
        ast.Tuple,
        ast.Dict,
    ),
    *(ast.operator, ast.unaryop, ast.cmpop, ast.Load),
)
_STRING_OR_QUOTED_NAME = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")


def reference(column: str) -> str:
    """Code that reads a column. A name that Python would misread goes in a string, where it stays text."""
    plain = column.isidentifier() and not keyword.iskeyword(column)
    if plain and column not in BUILT_IN and unicodedata.normalize("NFKC", column) == column:
        return column
    return f"Q({column!r})"


def parse(code: str) -> ast.expr:
    unquoted = _STRING_OR_QUOTED_NAME.sub(lambda found: found[1] or f"Q({found[2]!r})", code)
    try:
        return ast.parse(unquoted.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError) as error:
        raise SketchError(f"The term {code!r} is not a Python expression: {error}.") from None


def called(node: ast.AST) -> str | None:
    """The name of the function, if `node` is a call of a bare name."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def column_read(node: ast.AST, columns: Collection[str]) -> str | None:
    """The column that a node of canonical code stands for, if any."""
    if isinstance(node, ast.Name):
        return node.id if node.id in columns and node.id not in BUILT_IN else None
    if called(node) == "Q":
        match node:
            case ast.Call(args=[ast.Constant(value=str(name))], keywords=[]):
                return name
    return None


def columns_in(node: ast.AST, columns: Collection[str]) -> tuple[str, ...]:
    """The columns that a part of some canonical code reads."""
    found = (column_read(each, columns) for each in ast.walk(node))
    return tuple(dict.fromkeys(column for column in found if column is not None))


def value_of(node: ast.expr, names: Mapping[str, Any]) -> Any:
    """Evaluates constants. It takes the tree, so that what runs is what `is_safe` looked at."""
    code = compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")
    return eval(code, {**BUILT_IN, **names})


class Resolver(ast.NodeTransformer):
    """Settles what each name means, so that equal terms get equal code.

    The caller's numbers and lists are written in: a term must not change when a variable does.
    """

    def __init__(self, available: Collection[str], caller: Mapping[str, Any], term: str) -> None:
        self.available, self.caller, self.term = available, caller, term
        self.columns: dict[str, None] = {}
        self.scope: dict[str, Any] = {}
        self._local: frozenset[str] = frozenset()

    def column(self, name: str) -> ast.expr:
        if name not in self.available:
            raise unknown_column(name, self.available, self.term)
        self.columns[name] = None
        return ast.parse(reference(name), mode="eval").body

    def visit_Call(self, node: ast.Call) -> ast.AST:
        quoted = column_read(node, ())
        if quoted is not None:
            return self.column(quoted)
        node.func = self._function(node.func.id) if isinstance(node.func, ast.Name) else self.visit(node.func)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(option) for option in node.keywords]
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if isinstance(node.value, ast.Name) and node.value.id in _SAFE_ATTRIBUTES:
            return node
        return self.generic_visit(node)

    def generic_visit(self, node: ast.AST) -> ast.AST:
        """The variables of lambdas and comprehensions are renamed, so that none is taken for a column."""
        outer = self._local
        if isinstance(node, ast.Lambda):
            for argument in ast.walk(node.args):
                if isinstance(argument, ast.arg):
                    self._local |= {argument.arg}
                    argument.arg = _LOCAL + argument.arg
        for loop in getattr(node, "generators", ()):
            self._local |= {name.id for name in ast.walk(loop.target) if isinstance(name, ast.Name)}
        node, self._local = super().generic_visit(node), outer
        return node

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self._local:
            return ast.Name(_LOCAL + node.id, node.ctx)
        if node.id in self.available:
            return self.column(node.id)
        # Python folds look-alike letters in names, such as the micro sign into mu.
        for name in () if node.id.isascii() else self.available:
            if unicodedata.normalize("NFKC", name) == node.id:
                return self.column(name)
        return self._outside(node.id)

    def _function(self, name: str) -> ast.expr:
        if name not in BUILT_IN:
            return self._outside(name)
        own = self.caller.get(name)
        if inspect.isfunction(own) and not str(own.__module__).startswith(("formulaic", "patsy")):
            raise SketchError(
                f"In {self.term!r}, {name}() could be the built-in transform or your own function. Rename yours."
            )
        return ast.Name(name, ast.Load())

    def _outside(self, name: str) -> ast.expr:
        value = self.caller.get(name)
        literal = _literal(value)
        if literal is not None:
            return ast.parse(literal, mode="eval").body
        if name in BUILT_IN or (name not in self.caller and hasattr(builtins, name)):
            return ast.Name(name, ast.Load())
        if callable(value) or isinstance(value, type(np) | Contrasts):
            self.scope[name] = value
            return ast.Name(name, ast.Load())
        error = unknown_column(name, self.available, self.term)
        if value is None:
            raise error
        raise UnknownColumn(
            f"{error} Your variable of that name is a {type(value).__name__}, and a term can use only numbers, "
            "text, dates, short lists, functions and modules.",
            name,
        )


def _literal(value: Any) -> str | None:
    if isinstance(value, datetime.datetime) and value.tzinfo is not None:
        return repr(value.isoformat())
    if isinstance(value, datetime.date | np.datetime64):
        return f"np.datetime64({str(value)!r})"
    if isinstance(value, set | frozenset):
        value = sorted(value, key=repr)
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.size <= 1000):
        value = value.tolist()
    if isinstance(value, float) and not np.isfinite(value):
        return repr(float(value)).replace("inf", "np.inf").replace("nan", "np.nan")
    if isinstance(value, bool | int | float | str):
        return repr(value)
    if isinstance(value, list | tuple | range) and len(value) <= 100_000:
        items = [_literal(item) for item in value]
        return None if None in items else f"[{', '.join(map(str, items))}]"
    if isinstance(value, dict):
        pairs = [(_literal(key), _literal(item)) for key, item in value.items()]
        return (
            None if any(None in pair for pair in pairs) else f"{{{', '.join(f'{k}: {v}' for k, v in pairs)}}}"
        )
    return None


def unknown_column(name: str, available: Collection[str], term: str) -> "UnknownColumn":
    where = "" if term == name else f" (in the term {term!r})"
    return UnknownColumn(f"There is no column {name!r}{where}.{suggest(name, available)}", name)


class UnknownColumn(SketchError):
    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(message)
        self.name = name


@lru_cache(maxsize=4096)
def is_safe(code: str, columns: tuple[str, ...]) -> bool:
    """Whether the code is only columns, constants, arithmetic and the built-in transforms."""

    def safe(node: ast.AST) -> bool:
        match node:
            case _ if column_read(node, columns) is not None:
                return True
            case ast.Name(id=name):
                return name in _SAFE_NAMES
            case ast.Attribute(value=ast.Name(id=module), attr=name):
                return name in _SAFE_ATTRIBUTES.get(module, ())
            case ast.MatMult():
                return False
            case ast.keyword(arg=name) if name is None or name == "out" or name.startswith("_"):
                return False
        return isinstance(node, _SAFE_NODES) and all(map(safe, ast.iter_child_nodes(node)))

    return safe(parse(code))


@lru_cache(maxsize=4096)
def functions_used(code: str) -> frozenset[str]:
    """The names of all functions and methods that the code calls."""
    calls = [node.func for node in ast.walk(parse(code)) if isinstance(node, ast.Call)]
    return frozenset(getattr(function, "id", None) or getattr(function, "attr", "") for function in calls)
