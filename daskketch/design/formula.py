"""From the text of a formula, in formulaic's or fixest's spelling, to its terms."""

import itertools
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser

from daskketch.design.terms import Factor, Formula, Term
from daskketch.errors import SketchError, listing

_QUOTED = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`""")
_DOT = re.compile(r"(?<![\w.)\]])\.(?![\w.])")
_BARE_NAME = re.compile(r"([^\W\d]\w*)|`([^`]+)`")
_STAND_IN = re.compile(r"_quoted_name_(\d+)_")
_LONGEST_SUM = 50
_SPELLING = "Write 'y ~ x + [endog ~ z]', or 'y ~ x | effects | endog ~ z'."

# A term's factors as (text, whether that is a bare name), and the number before them.
_Parsed = tuple[tuple[tuple[str, bool], ...], float]


def parse_formula(
    text: str, available: Collection[str], dot: "Mapping[str, Factor | None]", caller: Mapping[str, Any]
) -> Formula:
    """`dot` holds what "." may stand for: names of columns, or of ready factors."""
    left, right, fixed, endogenous, instruments = _sections(text)

    def terms(section: str, constant: bool = False, others: Sequence[str] = ()) -> tuple[Term, ...]:
        try:
            parsed = _parse_side(section, constant, tuple(others))
        except (FormulaicError, SyntaxError, ValueError, RecursionError) as error:
            reason = str(error).partition("\n")[0]
            raise SketchError(f"Cannot read {section.strip()!r} in the formula {text!r}: {reason}") from None
        return tuple(
            Term(tuple(factor(*each, others) for each in factors), scale) for factors, scale in parsed
        )

    def factor(name: str, is_name: bool, others: Sequence[str]) -> Factor:
        if not is_name:
            return Factor.of_code(name, available, caller)
        return (dot[name] if others and name in dot else None) or Factor.of_column(name, available)

    effects = tuple(
        Term(tuple(map(_as_levels, term.factors))) for term in terms(":".join(_split(fixed, "^")))
    )
    formula = Formula(text, terms(left), (), effects, terms(endogenous), terms(instruments))
    others: list[str] = []
    if _DOT.search(_outline(right, depth=99)):
        used = {column for each in formula.factors() for column in each.columns}
        others = [name for name, ready in dot.items() if used.isdisjoint(ready.columns if ready else [name])]
    exogenous = terms(right, True, others)
    effects = tuple(term for term in effects if term.factors)
    formula = replace(
        formula, exogenous=tuple(term for term in exogenous if term not in effects), effects=effects
    )
    _check_roles(formula)
    return formula


def formula_of_columns(names: Sequence[str], available: Collection[str]) -> Formula:
    """The names are taken as they are, never as code."""
    terms = [Term((Factor.of_column(name, available),)) for name in dict.fromkeys(names)]
    return Formula(" + ".join(names), exogenous=(Term(), *terms))


def _as_levels(factor: Factor) -> Factor:
    return factor if factor.as_levels else replace(factor, name=f"C({factor.name})", as_levels=True)


def _check_roles(formula: Formula) -> None:
    roles = {
        "the response": formula.response,
        "an exogenous regressor": formula.controls,
        "an endogenous regressor": formula.endogenous,
    }
    seen: dict[frozenset[Factor], str] = {}
    for role, terms in [*roles.items(), ("an instrument", formula.instruments)]:
        for term in terms:
            if not term.factors and role != "an exogenous regressor":
                if role == "an instrument":
                    continue
                raise SketchError(f"The constant cannot be {role}, as it is in {formula.text!r}.")
            if len({(factor.code, factor.as_levels) for factor in term.factors}) < len(term.factors):
                raise SketchError(
                    f"The term {term.name!r} has one factor twice. For a square, write I(x**2)."
                )
            earlier = seen.setdefault(frozenset(term.factors), role)
            # An exogenous regressor is its own instrument, so naming it again does no harm.
            if earlier != role and (earlier, role) != ("an exogenous regressor", "an instrument"):
                raise SketchError(
                    f"{term.name!r} is both {earlier} and {role} in {formula.text!r}. Keep one."
                )


@lru_cache(maxsize=256)
def _parse_side(text: str, constant: bool, others: tuple[str, ...]) -> tuple[_Parsed, ...]:
    """A long sum is read piece by piece, since formulaic takes quadratic time over it."""
    start: tuple[_Parsed, ...] = (((), 1.0),) if constant else ()
    summands = [each.strip() for each in _split(text, "+")]
    if not text.strip():
        return start
    if len(summands) <= _LONGEST_SUM:
        return _parse_sum(text, constant, others)
    terms = {frozenset(factors): (factors, scale) for factors, scale in start}
    for summand in summands:
        for at, piece in enumerate(_split(summand, "-")):
            name = _BARE_NAME.fullmatch(piece.strip())
            found = [(((name[1] or name[2], True),), 1.0)] if name else None
            if piece.strip() == "0" and not at:
                terms.pop(frozenset(), None)
            elif piece.strip():
                for term in found or _parse_sum(piece, False, others):
                    if at:
                        terms.pop(frozenset(term[0]), None)
                    else:
                        terms.setdefault(frozenset(term[0]), term)
    return tuple(sorted(terms.values(), key=lambda term: len(term[0])))


def _parse_sum(text: str, constant: bool, others: tuple[str, ...]) -> tuple[_Parsed, ...]:
    parser = DefaultFormulaParser(include_intercept=constant, feature_flags=set())
    context = {"__formulaic_variables_available__": others, "__formulaic_variables_used_lhs__": ()}
    hidden, quoted = _hide_quoted(text)
    terms = []
    parsed: Any = formulaic.Formula(hidden, _parser=parser, _context=context)
    for term in parsed:
        factors, scale = [], 1.0
        for factor in term.factors:
            if factor.eval_method.value == "literal":
                scale *= float(factor.expr)
            elif factor.eval_method.value == "lookup":
                factors.append((factor.expr, True))
            else:
                factors.append((_STAND_IN.sub(lambda found: quoted[int(found[1])], factor.expr), False))
        terms.append((tuple(factors), scale))
    return tuple(terms)


def _hide_quoted(text: str) -> tuple[str, list[str]]:
    """Swaps back-quoted names inside Python for stand-ins. formulaic would garble scale(`a`) as it tidies it."""
    quoted: dict[str, int] = {}
    depth = 0

    def swap(found: re.Match[str]) -> str:
        nonlocal depth
        token, before = found[0], text[found.start() - 1 : found.start()]
        if token in "([{":
            depth += bool(depth or token == "{" or re.match(r"[\w)\]]", before))
        elif token in ")]}":
            depth -= bool(depth)
        elif depth and token.startswith("`"):
            return f"_quoted_name_{quoted.setdefault(token, len(quoted))}_"
        return token

    return re.sub(rf"{_QUOTED.pattern}|[][(){{}}]", swap, text), list(quoted)


def _outline(text: str, depth: int = 0) -> str:
    """The text with quotes, and whatever lies in more than `depth` brackets, blanked out."""
    level, kept = 0, []
    for character in _QUOTED.sub(lambda found: "_" * len(found[0]), text):
        level -= character in ")]}"
        kept.append(character if level <= depth else "_")
        level += character in "([{"
    return "".join(kept)


def _split(text: str, mark: str) -> list[str]:
    cuts = [-1, *(at for at, character in enumerate(_outline(text)) if character == mark), len(text)]
    return [text[start + 1 : end] for start, end in itertools.pairwise(cuts)]


@lru_cache(maxsize=256)
def _sections(text: str) -> tuple[str, str, str, str, str]:
    """The response, regressors, fixed effects, endogenous regressors and instruments, each as text."""
    main, *later = _split(text, "|")
    *left, right = _split(main, "~")
    stages = [later.pop()] if later and len(_split(later[-1], "~")) > 1 else []
    for found in reversed(list(re.finditer(r"(^|\+)\s*\[(_*)\]\s*(?=$|[+-])", _outline(right)))):
        stages.append(right[found.start(2) : found.end(2)])
        right = right[: found.start()] + right[found.end() :]
    sides = _split(stages[0], "~") if stages else ["", ""]
    if len(stages) > 1:
        raise SketchError(
            f"Put all endogenous regressors in one bracket, not in {listing(stages)}. {_SPELLING}"
        )
    misplaced = "[" in _outline(right) and "~" in _outline(right, depth=1)
    if len(left) > 1 or len(later) > 1 or len(sides) != 2 or misplaced:
        raise SketchError(f"Cannot read the formula {text!r}. {_SPELLING}")
    if stages and not all(side.strip() for side in sides):
        raise SketchError(f"{stages[0].strip()!r} needs endogenous regressors and instruments. {_SPELLING}")
    if not (right.strip() or stages):
        raise SketchError(f"The formula {text!r} has no regressors. Write 'y ~ 1' for a constant alone.")
    return "".join(left), right, "".join(later), sides[0], sides[1]
