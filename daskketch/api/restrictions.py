"""Reads a linear hypothesis, given as text or as a matrix, into R·β = q."""

import ast
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from daskketch.errors import SketchError, suggest


def restrictions(
    hypothesis: Any, value: Any, names: Sequence[str], dropped: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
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
        return _from_text(hypothesis, names, dropped)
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
    return R, q


def _from_text(text: str, names: Sequence[str], dropped: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    # Names such as C(k)[T.a, b] are not Python, so each is swapped for a stand-in before parsing.
    present = sorted((name for name in [*names, *dropped] if name in text), key=len, reverse=True)
    choices = "|".join(map(re.escape, present)) or "(?!)"

    def stand_in(found: re.Match[str]) -> str:
        name = found[1] or found[2]
        if name not in names:
            raise _unknown(name, names, dropped)
        return f" _{names.index(name)} "

    code = re.sub(
        rf"(?<![\w.:(])({choices})(?![\w.:\[(])|`([^`]*)`", stand_in, re.sub(r"(?<![\w])\(", "( ", text)
    )
    for stray in re.findall(r"(?<![\w.])(?!_\d+ )[^\W\d][^\s,=+*/-]*", code):
        raise _unknown(stray, names, dropped)
    rows = []
    try:
        for equation in code.split(","):
            sides = [
                _linear(ast.parse(side.strip(), mode="eval").body, len(names))
                for side in re.split("==?", equation)
            ]
            sides = sides if len(sides) > 1 else [*sides, np.zeros(len(names) + 1)]
            rows += [left - right for left, right in zip(sides, sides[1:], strict=False)]
    except (SyntaxError, ValueError):
        raise SketchError(
            f"Cannot read {text!r} as linear restrictions, such as 'x1 - 2*x2 = 0, x3 = 1'."
        ) from None
    table = np.array(rows)
    return table[:, :-1], -table[:, -1]


def _linear(node: ast.AST, count: int) -> np.ndarray:
    """The weight of each coefficient in the expression, and last its constant."""
    form = np.zeros(count + 1)
    match node:
        case ast.Name(id=name):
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
