"""The Python inside a formula: its canonical spelling, the columns it reads, and the syntax that is interpreted."""

import ast
import builtins
import datetime
import inspect
import keyword
import re
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import Contrasts

from daskketch.errors import SketchError, suggest

BUILT_IN: Mapping[str, Any] = {**TRANSFORMS, "exp10": lambda power: 10.0**power, "abs": np.abs}
STATEFUL = frozenset({"center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc"})

SEE_MISSING = frozenset(
    {"isnan", "isnat", "isna", "isnull", "notna", "notnull", "isfinite"}
    | {"fillna", "nan_to_num", "fmax", "fmin", "combine_first"}
)
CONTRASTS: Mapping[str, Any] = {
    **{name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")},
    **{
        f"contr.{name}": getattr(TRANSFORMS["contr"], name)
        for name in ("treatment", "SAS", "sum", "helmert", "diff", "poly", "custom")
    },
}
LOCAL = "_local_"

MAX_CHARACTERS = 4_000_000
MAX_DEPTH = 250
MAX_TOTAL_DEPTH = 10_000_000  # of all the nodes, since some checks visit a node once for each node above it
MAX_SAVED_OPERATIONS = 2000
MAX_SAVED_TRANSFORMS = 20

_MODULES = ("np", "contr")
_NUMBERS = {"np.pi": np.pi, "np.e": np.e, "np.nan": np.nan, "np.inf": np.inf}
_OPERATORS: Mapping[type, str] = {
    **{ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Div: "divide", ast.Pow: "power"},
    **{ast.FloorDiv: "floor_divide", ast.Mod: "remainder", ast.USub: "negative", ast.UAdd: "positive"},
    **{ast.BitAnd: "bitwise_and", ast.BitOr: "bitwise_or", ast.BitXor: "bitwise_xor", ast.Invert: "invert"},
    **{ast.LShift: "left_shift", ast.RShift: "right_shift", ast.Eq: "equal", ast.NotEq: "not_equal"},
    **{ast.Lt: "less", ast.LtE: "less_equal", ast.Gt: "greater", ast.GtE: "greater_equal"},
}
# For each spelling: the operation, its least and most positional arguments, and its keywords.
_Signature = tuple[str, int, int, tuple[str, ...]]
_FUNCTIONS: Mapping[str, _Signature] = {
    **{
        f"np.{name}": (function.__name__, function.nin, function.nin, ())
        for name, function in vars(np).items()
        if isinstance(function, np.ufunc) and function.signature is None and function.nout == 1
    },
    **{name: (name, 1, 1, ()) for name in ("I", "log", "log2", "log10", "exp", "exp2", "exp10")},
    "abs": ("absolute", 1, 1, ()),
    "np.where": ("where", 3, 3, ()),
    "np.select": ("select", 2, 3, ("default",)),
    "np.isin": ("isin", 2, 2, ("invert", "assume_unique")),
    "np.clip": ("clip", 1, 3, ("a_min", "a_max", "min", "max")),
    "np.round": ("round", 1, 2, ("decimals",)),
    "np.nan_to_num": ("nan_to_num", 1, 1, ("nan", "posinf", "neginf", "copy")),
    "np.datetime64": ("datetime64", 1, 2, ()),
    "np.timedelta64": ("timedelta64", 1, 2, ()),
}
_METHODS: Mapping[str, _Signature] = {
    **{
        method: (name, 2, 2, ())
        for method, name in {
            **{"eq": "equal", "ne": "not_equal", "lt": "less", "le": "less_equal", "gt": "greater"},
            **{"ge": "greater_equal", "add": "add", "sub": "subtract", "mul": "multiply", "div": "divide"},
        }.items()
    },
    **dict.fromkeys(("isna", "isnull"), ("isna", 1, 1, ())),
    **dict.fromkeys(("notna", "notnull"), ("notna", 1, 1, ())),
    "isin": ("isin", 2, 2, ()),
    "between": ("between", 3, 4, ("inclusive",)),
    "where": ("keep_where", 2, 3, ("other",)),
    "mask": ("mask", 2, 3, ("other",)),
    "fillna": ("fillna", 1, 2, ("value",)),
}
# What R, Stata and fixest call things.
_OTHER_SPELLINGS: Mapping[str, str] = {
    **dict.fromkeys(("factor", "as.factor", "as_factor", "c"), "Write C(x) for a dummy for each level."),
    **dict.fromkeys(
        ("as.numeric", "as.integer"), "Numbers and booleans enter as they are: write x or I(x > 0)."
    ),
    **dict.fromkeys(("ifelse", "cond"), "Write np.where(condition, a, b)."),
    **dict.fromkeys(
        ("l", "f", "d", "L", "lead"),
        "Define it first. A lead or a lag must be a column, since rows have no order here.",
    ),
    **dict.fromkeys(
        ("sw", "sw0", "csw", "csw0"), "Stepwise formulas are not available. Fit each model in turn."
    ),
    "offset": "Give feglm or fepois the option offset=, as in offset='np.log(exposure)'.",
    "sunab": "Interact the cohorts with time yourself, as in i(time, C(cohort), ref=-1).",
    "relevel": "Write i(x, ref=level), or C(x, contr.treatment(level)).",
    "i": "Write i() as a term of its own, not inside another function.",
    "interaction": "Write C(a):C(b), or a^b after the bar.",
    "ln": "Write np.log().",
    "pmin": "Write np.minimum().",
    "pmax": "Write np.maximum().",
    "ns": "Write cr(x, df=4) for a natural cubic spline.",
}
# The closing quote is optional, so that text without one is scanned once.
_STRING_OR_QUOTED_NAME = re.compile(r"""("(?:\\.|[^"\\])*"?|'(?:\\.|[^'\\])*'?)|`([^`]*)`""")


def reference(column: str) -> str:
    """Code that reads a column. A name that Python would misread goes in a string, where it stays text."""
    plain = column.isidentifier() and not keyword.iskeyword(column)
    if plain and column not in BUILT_IN and unicodedata.normalize("NFKC", column) == column:
        return column
    return f"Q({column!r})"


def parse(code: str) -> ast.expr:
    shown = code if len(code) <= 200 else code[:200] + "..."
    if len(code) > MAX_CHARACTERS:
        raise SketchError(f"The term {shown!r} has more than {MAX_CHARACTERS:,} characters, the limit.")
    if "`" in code:
        code = _STRING_OR_QUOTED_NAME.sub(lambda found: found[1] or f"Q({found[2]!r})", code)
    try:
        tree = ast.parse(code.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise SketchError(f"The term {shown!r} is not a Python expression: {error}.") from None
    level: list[ast.AST] = [tree]
    total = 0
    for depth in range(MAX_DEPTH):
        if (total := total + depth * len(level)) > MAX_TOTAL_DEPTH:
            raise SketchError(f"The term {shown!r} holds lists that are too long for how deep they lie.")
        if not (level := [child for node in level for child in ast.iter_child_nodes(node)]):
            return tree
    raise SketchError(f"The term {shown!r} is nested more than {MAX_DEPTH} deep, the limit.")


@lru_cache(maxsize=4096)
def parsed(code: str) -> ast.expr:
    """A tree that is shared, and so must not be changed."""
    return parse(code)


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


@lru_cache(maxsize=4096)
def columns_asked_about(tree: ast.expr, columns: tuple[str, ...]) -> frozenset[str]:
    """The columns whose missing values the code deals with itself, as in `x.fillna(0)` or `np.isnan(x)`."""
    asked: set[str] = set()

    def visit(node: ast.AST, inside: bool) -> None:
        if inside and (column := column_read(node, columns)) is not None:
            asked.add(column)
        function = getattr(node, "func", None)
        pending = (getattr(function, "id", None) or getattr(function, "attr", None)) in SEE_MISSING
        # A method asks about its own column, and `x.map(lambda v: np.isnan(v))` does so through the lambda.
        through = isinstance(node, ast.Call) and any(
            isinstance(each, ast.Lambda) and _names_called(each) & SEE_MISSING for each in node.args
        )
        on_receiver = getattr(function, "attr", None) == "fillna"
        for child in ast.iter_child_nodes(node):
            visit(child, inside or through or (pending and (child is function or not on_receiver)))

    if _names_called(tree) & SEE_MISSING:
        visit(tree, False)
        if any(hasattr(node, "generators") and _names_called(node) & SEE_MISSING for node in ast.walk(tree)):
            asked.update(columns)
    return frozenset(asked)


@lru_cache(maxsize=4096)
def columns_ranked(code: str, columns: tuple[str, ...]) -> frozenset[str]:
    """The columns that stand on one side of `<` or its kin, where the order of categories matters."""
    ranking = {"less", "less_equal", "greater", "greater_equal", "between", "chain"}
    found = filter(None, map(operation, ast.walk(parsed(code))))
    sides = (side for each in found if each.name in ranking for side in each.arguments)
    return frozenset(filter(None, (column_read(side, columns) for side in sides)))


@dataclass(frozen=True)
class Operation:
    """An operator or a call that the interpreter knows. Where NumPy has a name for it, it has that name."""

    name: str
    arguments: list[ast.expr]  # for a method, its object comes first
    options: Mapping[str, ast.expr] = field(default_factory=dict)
    method: str = ""
    signs: tuple[str, ...] = ()  # the comparisons of a chain such as 0 < x < 1


def _spelling(node: ast.AST) -> str:
    match node:
        case ast.Name(id=name):
            return name
        case ast.Attribute(value=ast.Name(id=module), attr=name) if module in _MODULES:
            return f"{module}.{name}"
    return ""


def named_constant(node: ast.AST) -> Any:
    """The value of `np.pi`, `contr.sum` and their like, or None."""
    return _NUMBERS.get(_spelling(node), CONTRASTS.get(_spelling(node)))


def operation(node: ast.AST) -> Operation | None:
    """The whole of the allowed syntax, apart from columns, constants, lists and dictionaries."""
    match node:
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            return Operation(_OPERATORS[type(op)], [left, right])
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
            return Operation(_OPERATORS[type(op)], [operand])
        case ast.Compare(left=left, ops=ops, comparators=others) if set(map(type, ops)) <= _OPERATORS.keys():
            signs = tuple(_OPERATORS[type(op)] for op in ops)
            return Operation(signs[0] if len(signs) == 1 else "chain", [left, *others], signs=signs)
        case ast.Call():
            return _call(node)
    return None


def _call(node: ast.Call) -> Operation | None:
    options = {option.arg or "_": option.value for option in node.keywords}
    if any(name.startswith("_") for name in options) or any(isinstance(e, ast.Starred) for e in node.args):
        return None
    spelling, arguments, method = _spelling(node.func), node.args, ""
    if spelling in CONTRASTS or (spelling in STATEFUL and arguments):
        return Operation(spelling, arguments, options)
    signature = _FUNCTIONS.get(spelling)
    if not spelling and isinstance(node.func, ast.Attribute):
        method, arguments = node.func.attr, [node.func.value, *arguments]
        signature = _METHODS.get(method)
    if signature is None:
        return None
    name, least, most, keywords = signature
    fits = least <= len(arguments) <= most and options.keys() <= set(keywords)
    return Operation(name, arguments, options, method) if fits else None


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
        if isinstance(node.value, ast.Name) and node.value.id in _MODULES:
            return node
        return self.generic_visit(node)

    def generic_visit(self, node: ast.AST) -> ast.AST:
        """The variables of lambdas and comprehensions are renamed, so that none is taken for a column."""
        outer = self._local
        if isinstance(node, ast.Lambda):
            for argument in ast.walk(node.args):
                if isinstance(argument, ast.arg):
                    self._local |= {argument.arg}
                    argument.arg = LOCAL + argument.arg
        for loop in getattr(node, "generators", ()):
            self._local |= {name.id for name in ast.walk(loop.target) if isinstance(name, ast.Name)}
        node, self._local = super().generic_visit(node), outer
        return node

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self._local:
            return ast.Name(LOCAL + node.id, node.ctx)
        if node.id in self.available:
            return self.column(node.id)
        # Python folds look-alike letters in names, such as the micro sign into mu.
        for name in () if node.id.isascii() else self.available:
            if unicodedata.normalize("NFKC", name) == node.id:
                return self.column(name)
        return self._outside(node.id)

    def _function(self, name: str) -> ast.expr:
        if name not in BUILT_IN:
            if not callable(self.caller.get(name, getattr(builtins, name, None))):
                raise unknown_function(name, self.term)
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
    if isinstance(value, datetime.timedelta):
        value = np.timedelta64(value)
    if isinstance(value, np.timedelta64):
        return f"np.timedelta64({value.astype(np.int64)}, {np.datetime_data(value.dtype)[0]!r})"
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


def unknown_function(name: str, term: str) -> SketchError:
    if name in _OTHER_SPELLINGS:
        remedy = _OTHER_SPELLINGS[name]
    elif isinstance(getattr(np, name, None), np.ufunc) or f"np.{name}" in _FUNCTIONS:
        remedy = f"Write np.{name}()."
    else:
        known = [*sorted(STATEFUL), "C", "I", *_FUNCTIONS]
        remedy = f"Define it before the call, or use a built-in one.{suggest(name, known)}"
    return SketchError(f"There is no function {name}() (in {term!r}). {remedy}")


class UnknownColumn(SketchError):
    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(message)
        self.name = name


@lru_cache(maxsize=4096)
def is_safe(code: str, columns: tuple[str, ...]) -> bool:
    """Whether the code lies within the syntax that is interpreted, and within the limits on a saved term."""
    waiting, operations, transforms = [parsed(code)], 0, 0
    tree = waiting[0]
    if isinstance(tree, ast.Call) and called(tree) == "C" and all(option.arg for option in tree.keywords):
        waiting = [*tree.args, *(option.value for option in tree.keywords)]
    while waiting:
        match node := waiting.pop():
            case ast.Constant(value=value):
                if not isinstance(value, str | int | float | None):
                    return False
            case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float())):
                pass
            case ast.List(elts=items) | ast.Tuple(elts=items):
                waiting += items
            case ast.Dict(keys=keys, values=items) if None not in keys:
                waiting += [*filter(None, keys), *items]
            case _ if column_read(node, columns) in columns or named_constant(node) is not None:
                operations += named_constant(node) is None
            case _:
                if (found := operation(node)) is None:
                    return False
                waiting += [*found.arguments, *found.options.values()]
                operations += 0 if found.name == "datetime64" else max(1, len(found.signs))
                transforms += found.name in STATEFUL
    return operations <= MAX_SAVED_OPERATIONS and transforms <= MAX_SAVED_TRANSFORMS


@lru_cache(maxsize=4096)
def functions_used(code: str) -> frozenset[str]:
    """The names of all functions and methods that the code calls."""
    return _names_called(parsed(code))


def _names_called(tree: ast.AST) -> frozenset[str]:
    calls = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
    return frozenset(getattr(function, "id", None) or getattr(function, "attr", "") for function in calls)
