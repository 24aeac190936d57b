"""fixest's `i(year, treated, ref=2010)`: a dummy for each level, alone or times a second variable.

It is a term of one or two ordinary factors, so a pass and a saved sketch treat it as `C(year):treated`. Only
its coding differs, and that is written in each factor's `coding`.
"""

import ast
import inspect
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from daskketch.design.expressions.interpreter import constant
from daskketch.design.syntax import Resolver, called, column_read, parse
from daskketch.design.terms import INDICATOR, INDICATOR_PARTNER, Factor
from daskketch.design.values import Level
from daskketch.errors import SketchError, listing

_SPELLING = "Write i(year), i(year, ref=2010) or i(year, treated, ref=2010)."


@dataclass(frozen=True)
class Indicator:
    """How one of the two variables of `i()` is coded."""

    label: str  # the variable's name in the names of coefficients
    references: tuple[Level, ...]  # the levels that get no column
    paired: bool  # the call has a second variable

    def reference_levels(self, levels: Sequence[Level], term: str) -> list[Level]:
        """The references, as the data spell them."""
        found = []
        for reference in self.references:
            matches = [level for level in levels if level == reference] or _same_time(reference, levels)
            if not matches:
                raise SketchError(
                    f"The reference {reference!r} in {term!r} is not a level of {self.label!r} in the rows "
                    f"that are used. Its levels are {listing(levels, 12)}."
                )
            found += matches
        return found


def is_indicator_call(text: str, caller: Mapping[str, Any]) -> bool:
    """Whether the code is a call of `i`, and the caller has no function of that name."""
    own = caller.get("i")
    if callable(own) and not str(getattr(own, "__module__", "")).startswith("pyfixest"):
        return False
    return text.startswith("i") and called(parse(text)) == "i"


def indicator_factors(text: str, available: Collection[str], caller: Mapping[str, Any]) -> tuple[Factor, ...]:
    call = parse(text)
    assert isinstance(call, ast.Call)

    def arguments(data: Any, var2: Any = None, ref: Any = None, *, ref2: Any = None) -> Any:
        return data, None if _is_none(var2) else var2, ref, ref2

    named = {str(option.arg): option.value for option in call.keywords}
    if unknown := named.keys() - inspect.signature(arguments).parameters.keys():
        raise SketchError(
            f"i() takes ref= and ref2=, but not {listing(sorted(unknown))} as in {text!r}. To bin levels, give "
            "it an expression, as in i(np.clip(time, -5, 5), ref=-1)."
        )
    try:
        first, second, ref, ref2 = arguments(*call.args, **named)
    except TypeError:
        raise SketchError(f"Cannot read the term {text!r}. {_SPELLING}") from None
    if second is None and ref2 is not None:
        raise SketchError(f"ref2= in {text!r} needs a second variable. {_SPELLING}")

    def factor(node: ast.expr, left_out: ast.expr | None, mark: str) -> Factor:
        plain = Factor.of_code(ast.unparse(node), available, caller)
        if plain.coding:
            raise SketchError(f"C() takes no options inside {text!r}. Choose levels with ref= and ref2=.")
        inner = node.args[0] if isinstance(node, ast.Call) and plain.as_levels else node
        label = column_read(inner, ()) or ast.unparse(inner)
        references = _references(left_out, text, caller)
        return replace(
            plain,
            name=text if mark == INDICATOR else label,
            as_levels=plain.as_levels or mark == INDICATOR or bool(references),
            coding=mark + repr((label, references, second is not None)),
        )

    main = factor(first, ref, INDICATOR)
    return (main,) if second is None else (main, factor(second, ref2, INDICATOR_PARTNER))


@lru_cache(maxsize=256)
def indicator_of(factor: Factor) -> Indicator | None:
    """None if the factor does not come from `i()`."""
    if not factor.coding.startswith((INDICATOR, INDICATOR_PARTNER)):
        return None
    with suppress(ValueError, TypeError, SketchError):
        match ast.literal_eval(parse(factor.coding.partition(":")[2])):
            case str(label), tuple(references), bool(paired) if all(map(_is_level, references)):
                return Indicator(label, references, paired)
    raise SketchError(f"The options of {factor.name!r} are not valid.")


def _references(node: ast.expr | None, text: str, caller: Mapping[str, Any]) -> tuple[Level, ...]:
    if node is None or _is_none(node):
        return ()
    resolver = Resolver((), caller, text)  # a column must not hide the caller's variable of the same name
    try:
        value = constant(resolver.visit(node), resolver.scope)
    except Exception as error:
        raise SketchError(
            f"The reference in {text!r} must be a level or a list of levels, with text in quotes: {error}"
        ) from error
    listed = value if isinstance(value, list | tuple | range | np.ndarray) else [value]
    references = tuple(map(_plain, listed))
    if not all(map(_is_level, references)):
        raise SketchError(f"The reference in {text!r} must be a level or a list of levels, not {value!r}.")
    return references


def _plain(value: Any) -> Any:
    if isinstance(value, np.datetime64) or hasattr(value, "isoformat"):
        return str(value)
    return value.item() if isinstance(value, np.generic) else value


def _is_level(value: Any) -> bool:
    return isinstance(value, str | int) or (isinstance(value, float) and bool(np.isfinite(value)))


def _is_none(node: ast.expr | None) -> bool:
    return isinstance(node, ast.Constant) and node.value is None


def as_times(levels: Sequence[Level]) -> pd.DatetimeIndex | None:
    """The levels as times, if each is a date or a time in ISO 8601, as those of a column of times are."""
    if all(isinstance(level, str) and level[4:5] == "-" for level in levels):
        with suppress(ValueError):
            return pd.to_datetime(list(levels), format="ISO8601", utc=True).tz_localize(None)
    return None


def _same_time(reference: Level, levels: Sequence[Level]) -> list[Level]:
    """'2020-01-01 00:00:00' names the level '2020-01-01'."""
    times = as_times([reference, *levels])
    return (
        []
        if times is None
        else [level for level, time in zip(levels, times[1:], strict=True) if time == times[0]]
    )
