"""Reads a linear hypothesis, given as text or as a matrix, into R·β = q.

formulaic's `LinearConstraints` cannot take this over. In version 1.2 it refuses "x = -1", "x = 1e-3" and
"x == 1", and it silently reads "a = b = c" as the single restriction a - b + c = 0.
"""

import ast
import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from daskketch.design.formula import split_at
from daskketch.errors import SketchError, suggest

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_NAME_ENDS = r"(?![\w.:\[(])"


def restrictions(
    hypothesis: Any,
    value: Any,
    names: Sequence[str],
    dropped: Sequence[str],
    terms: Mapping[str, Sequence[str]] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """`terms` holds the names of each term's columns, so that "C(year)" can stand for all of them."""
    if isinstance(hypothesis, tuple) and len(hypothesis) == 2 and np.ndim(hypothesis[0]) > 0:
        hypothesis, value = hypothesis  # statsmodels' (R, q)
    if (
        isinstance(hypothesis, list | tuple)
        and hypothesis
        and all(isinstance(each, str) for each in hypothesis)
    ):
        hypothesis = ", ".join(hypothesis)
    if isinstance(hypothesis, str):
        if value is not None:
            raise SketchError("Write the value into the hypothesis, as in 'x1 = 2'.")
        return _from_text_with_terms(hypothesis, names, dropped, terms or {})
    if isinstance(hypothesis, pd.Series | pd.DataFrame):
        table = hypothesis.to_frame().T if isinstance(hypothesis, pd.Series) else hypothesis
        if all(isinstance(label, str) for label in table.columns):
            for label in table.columns.difference(names):
                raise _unknown(label, names, dropped)
            hypothesis = table.reindex(columns=names, fill_value=0)
    try:
        R = np.atleast_2d(np.asarray(hypothesis, float))
        q = np.broadcast_to(np.ravel(np.asarray(0 if value is None else value, float)), len(R))
    except (TypeError, ValueError):
        raise SketchError(
            "A hypothesis is text, or a matrix R with one value for each of its rows."
        ) from None
    if R.ndim != 2 or R.shape[1] != len(names):
        raise SketchError(f"R has {R.shape[-1]} columns, but there are {len(names)} coefficients.")
    if not (len(R) and np.isfinite(R).all() and np.isfinite(q).all()):
        raise SketchError("R needs at least one row, and R and its values must be finite.")
    return R, q


def term_columns(text: str, terms: Mapping[str, Sequence[str]]) -> Sequence[str] | None:
    """The columns of the term that the text names, whatever its spacing and the order of its factors."""

    def factors(name: str) -> set[str]:
        return set(split_at("".join(name.split()).replace('"', "'"), ":"))

    if text in terms:
        return terms[text]
    typed = factors(text)
    return next((columns for name, columns in terms.items() if factors(name) == typed), None)


def _from_text_with_terms(
    text: str, names: Sequence[str], dropped: Sequence[str], terms: Mapping[str, Sequence[str]]
) -> tuple[np.ndarray, np.ndarray]:
    """A whole term, alone or as "term = 0", says that each of its coefficients is zero."""
    position = {name: at for at, name in enumerate(names)}
    wide = {name: columns for name, columns in terms.items() if list(columns) != [name]}

    def whole_term(equation: str) -> tuple[str, Sequence[str]] | None:
        name = re.sub(r"==?\s*0\s*$", "", equation).strip()
        columns = None if name in position else term_columns(name, wide)
        return None if columns is None else (name, columns)

    parts = []
    for found, equations in itertools.groupby(split_at(text, ","), whole_term):
        if found is None:
            parts.append(_from_text(",".join(equations), names, dropped))
            continue
        kept = [position[column] for column in found[1] if column in position]
        if not kept:
            raise SketchError(
                f"The term {found[0]!r} was absorbed or dropped, so it has no coefficient to test."
            )
        R = np.zeros((len(kept), len(names)))
        R[np.arange(len(kept)), kept] = 1
        parts.append((R, np.zeros(len(kept))))
    return np.vstack([R for R, _ in parts]), np.concatenate([q for _, q in parts])


def _from_text(text: str, names: Sequence[str], dropped: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    rows = []
    try:
        for equation in _with_stand_ins(text, names, dropped).split(","):
            bracketed = re.fullmatch(r"\s*\(([^=]*)=(.*)\)\s*", equation, re.DOTALL)
            if bracketed and bracketed[1].count("(") == bracketed[1].count(")"):
                equation = f"{bracketed[1]}={bracketed[2]}"
            sides = [
                _linear(ast.parse(side.strip(), mode="eval").body, len(names))
                for side in re.split("==?", equation)
            ]
            sides = sides if len(sides) > 1 else [*sides, np.zeros(len(names) + 1)]
            rows += [left - right for left, right in itertools.pairwise(sides)]
    except (SyntaxError, ValueError, RecursionError):
        raise SketchError(
            f"Cannot read {text!r} as linear restrictions, such as 'x1 - 2*x2 = 0, x3 = 1'."
        ) from None
    table = np.array(rows)
    return table[:, :-1], -table[:, -1]


def _with_stand_ins(text: str, names: Sequence[str], dropped: Sequence[str]) -> str:
    """Names such as C(k)[T.a, b] are not Python, so each becomes _0, _1 and so on.

    A number is always a number: a coefficient named like one needs back quotes.
    """
    squeezed = "".join(text.split())
    present = [name for name in (*names, *dropped) if name.strip() and "".join(name.split()) in squeezed]
    present = sorted(
        (name for name in present if not re.fullmatch(rf"[+-]?{_NUMBER}", name)), key=len, reverse=True
    )
    # I(x**2) is printed as I(x ** 2), and must be found as it was typed.
    loose = {name: _loosely(name) for name in present if "(" in name}
    choices = "|".join([*map(re.escape, present), *loose.values()]) or "(?!)"
    position = {name: at for at, name in enumerate(names)}

    def stand_in(found: re.Match[str]) -> str:
        name = found["name"] or found["quoted"] or found["stray"]
        if name is None:
            return " " if found[0].isspace() else found[0]
        if found["name"] and name not in present:
            name = next(each for each, pattern in loose.items() if re.fullmatch(pattern, name))
        if name not in position:
            raise _unknown(name, names, dropped)
        return f" _{position[name]} "

    tokens = (
        rf"(?P<name>{choices}){_NAME_ENDS}|`(?P<quoted>[^`]+)`|{_NUMBER}|\s|(?P<stray>[^\W\d][^\s,=+*/-]*)"
    )
    return re.sub(tokens, stand_in, text)


def _loosely(name: str) -> str:
    """A pattern for the name, with any spacing inside its call."""
    start, end = name.index("(") + 1, name.rfind(")")
    if end < start:
        return re.escape(name)
    inside = r"\s*".join(map(re.escape, re.findall(r"\w+|\S", name[start:end])))
    return rf"{re.escape(name[:start])}\s*{inside}\s*{re.escape(name[end:])}"


def _linear(node: ast.AST, count: int) -> np.ndarray:
    """The weight of each coefficient in the expression, and last its constant."""
    form = np.zeros(count + 1)
    match node:
        case ast.Name(id=name) if name.startswith("_"):
            form[int(name[1:])] = 1
            return form
        case ast.Constant(value=int(number) | float(number)):
            form[-1] = number
            return form
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return _linear(operand, count) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(left=first, op=operation, right=second):
            left, right = _linear(first, count), _linear(second, count)
            if isinstance(operation, ast.Add | ast.Sub):
                return left + right if isinstance(operation, ast.Add) else left - right
            if isinstance(operation, ast.Mult) and not (left[:-1].any() and right[:-1].any()):
                return left * right[-1] if left[:-1].any() else right * left[-1]
            if isinstance(operation, ast.Div) and not right[:-1].any() and right[-1]:
                return left / right[-1]
    raise ValueError("not linear")


def _unknown(name: str, names: Sequence[str], dropped: Sequence[str]) -> SketchError:
    if name in dropped:
        return SketchError(f"{name!r} was dropped as collinear, so it has no coefficient to test.")
    return SketchError(f"The fit has no coefficient {name!r}.{suggest(name, names)}")
