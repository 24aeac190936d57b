"""From the text of a formula, in formulaic's or fixest's spelling, to its terms."""

import ast
import itertools
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, lru_cache
from typing import Any

from daskketch.design.expansion import QUOTED, Atom, Expansion, expand
from daskketch.design.indicators import indicator_factors, is_indicator_call
from daskketch.design.syntax import unknown_function
from daskketch.design.terms import Factor, Formula, Term
from daskketch.errors import SketchError, listing, warn

_DOT = re.compile(r"(?<![\w.)\]])\.(?![\w.])")
_BARE_NUMBER = re.compile(r"(?:^|(?<!\*)\*|[-+:~|/])\s*(\d+)(?![\w.])")
_R_CONVERSION = re.compile(r"(?<![\w.])(as\.\w+)\(")  # not Python, so it never reaches the resolver
_SPELLING = "Write 'y ~ x + [endog ~ z]', or 'y ~ x | effects | endog ~ z'."


def parse_formula(
    text: str, available: Collection[str], dot: "Mapping[str, Factor | None]", caller: Mapping[str, Any]
) -> Formula:
    """`dot` holds what "." may stand for: names of columns, or of ready factors."""
    left, right, fixed, endogenous, instruments = _sections(text)
    if found := _R_CONVERSION.search(_outline(text, depth=99)):
        raise unknown_function(found[1], text)
    sides: dict[str, Expansion] = {}

    def terms(role: str, section: str, others: Sequence[str] = ()) -> tuple[Term, ...]:
        try:
            sides[role] = expand(section, role == "exogenous", tuple(others))
        except ValueError as error:
            raise SketchError(f"Cannot read {section.strip()!r} in the formula {text!r}: {error}") from None
        return tuple(
            Term(tuple(each for atom in atoms for each in factors(atom, role, bool(others))), scale)
            for atoms, scale in sides[role].terms
        )

    @cache
    def factors(atom: Atom, role: str, dotted: bool) -> tuple[Factor, ...]:
        if atom.kind != "python":
            return ((dot.get(atom.text) if dotted else None) or Factor.of_column(atom.text, available),)
        if not is_indicator_call(atom.text, caller):
            return (Factor.of_code(atom.text, available, caller),)
        if role in ("effects", "slopes"):
            raise SketchError(
                f"{atom.text!r} cannot stand among the effects. Write a for an effect, a^b for one of each "
                "pair of levels, or a[x] for a slope at each level."
            )
        return indicator_factors(atom.text, available, caller)

    def identifiers(section: str) -> list[Term]:
        crossed = terms("effects", ":".join(split_at(section, "^")))
        return [Term(tuple(map(_as_levels, term.factors))) for term in crossed if term.factors]

    plain, varying = _varying_slopes(fixed, available)
    sloped = [
        Term(group.factors + slope.factors)
        for groups, slopes in varying
        for group in identifiers(groups)
        for slope in terms("slopes", slopes)
    ]
    if any(
        factor.as_levels
        for _, slopes in varying
        for term in terms("slopes", slopes)
        for factor in term.factors
    ):
        raise SketchError(
            f"A varying slope in {text!r} is on levels, not a number. To cross effects, write a^b."
        )
    effects = tuple(dict.fromkeys([*identifiers(plain), *sloped]))
    formula = Formula(
        text,
        terms("response", left),
        (),
        effects,
        terms("endogenous", endogenous),
        terms("instruments", instruments),
    )
    others: list[str] = []
    if _DOT.search(_outline(right, depth=99)):
        used = {column for each in formula.factors() for column in each.columns}
        others = [name for name, ready in dot.items() if used.isdisjoint(ready.columns if ready else [name])]
    exogenous = terms("exogenous", right, others)
    formula = replace(formula, exogenous=tuple(term for term in exogenous if term not in effects))
    _check_sides(text, sides)
    _check_roles(formula)
    messages = [*_without_effect(text, sides, available), *_carets(formula)]
    if absorbed := [term.name for term in exogenous if term in effects]:
        messages.append(
            f"{listing(absorbed)} is both before and after the bar, so the printed table leaves it out. Keep one."
        )
    for message in messages:
        warn(message)
    return replace(formula, warnings=tuple(messages))


def parse_effects(given: Any, available: Collection[str], caller: Mapping[str, Any]) -> tuple[Term, ...]:
    """What `absorb=` names: the text that would follow a bar, or a list of columns."""
    effects: tuple[Term, ...] = ()
    if isinstance(given, str) and given.strip() and not set("|~").intersection(_outline(given, depth=99)):
        effects = parse_formula(f"1 | {given}", available, {}, caller).effects
    elif isinstance(given, list | tuple) and all(isinstance(name, str) for name in given):
        effects = tuple(
            Term((_as_levels(Factor.of_column(name, available)),)) for name in dict.fromkeys(given)
        )
    if not effects:
        raise SketchError(
            f"absorb= takes effects such as 'worker + firm^year', or a list of column names, not {given!r}."
        )
    return effects


def formula_of_columns(names: Sequence[str], available: Collection[str]) -> Formula:
    """The names are taken as they are, never as code."""
    terms = [Term((Factor.of_column(name, available),)) for name in dict.fromkeys(names)]
    return Formula(" + ".join(names), exogenous=(Term(), *terms))


def _as_levels(factor: Factor) -> Factor:
    return factor if factor.as_levels else replace(factor, name=f"C({factor.name})", as_levels=True)


def _varying_slopes(text: str, available: Collection[str]) -> tuple[str, list[tuple[str, str]]]:
    """The effects without their slopes, and the identifiers and slopes of each `a[x, z]` and `a[[x, z]]`.

    As in fixest, single brackets also give each level an intercept, and double brackets do not.
    """
    plain, varying = [], []
    for part in map(str.strip, split_at(text, "+")):
        found = re.fullmatch(r"(.+?)\s*\[(_*)\]", _outline(part), re.DOTALL)
        groups, slopes = (part[: found.end(1)], part[found.start(2) : -1].strip()) if found else ("", "")
        names = {name.strip("`") for name in re.findall(r"`[^`]*`|[^\W\d]\w*", slopes)}
        # Python's own indexing, as in code.str[0], names no column between the brackets.
        if not found or not (groups.strip("`") in available or any(name in available for name in names)):
            plain.append(part)
            continue
        if re.fullmatch(r"\[_*\]", _outline(slopes)):
            slopes = slopes[1:-1]
        else:
            plain.append(groups)
        listed = split_at(slopes, ",")
        if "[" in _outline(groups) or not all(re.search(r"[^\W\d]|`", each) for each in listed):
            raise SketchError(
                f"Cannot read the effect {part!r}. Write a[x] for an intercept and a slope on x at each level "
                "of a, a[x, z] for several slopes, or a[[x]] for the slope alone."
            )
        varying.append((groups, " + ".join(listed)))
    return " + ".join(plain) if varying else text, varying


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


def _check_sides(text: str, sides: Mapping[str, Expansion]) -> None:
    """Refuses arithmetic that the formula language would drop, and so fit another model than was meant."""
    left = sides["response"]
    if left.absent or left.repeated or left.squares or left.overlaps or left.absent_constant == "1":
        typed = _sections(text)[0].strip()
        raise SketchError(
            f"The left side of {text!r} is read as a list of terms, not as arithmetic. To compute the response, "
            f"write I({typed.replace('^', '**').replace(':', '*')})."
        )
    for role, side in sides.items():
        if side.squares and role != "effects":
            raise SketchError(
                f"{text!r} multiplies {side.squares[0]!r} by itself, which in a formula gives the same term "
                "again. For a square, write I(x**2)."
            )
    if sides["instruments"].terms and not sides["endogenous"].terms:
        raise SketchError(f"{text!r} has instruments, but no endogenous regressor. {_SPELLING}")


def _without_effect(text: str, sides: Mapping[str, Expansion], available: Collection[str]) -> Iterator[str]:
    """A warning for each part of the formula that is valid but changes nothing."""
    has_constant = any(not atoms for atoms, _ in sides["exogenous"].terms)
    for role, side in sides.items():
        if absent := side.absent + [name for name in side.absent_from_dot if name not in available]:
            yield (
                f"{text!r} subtracts {listing(absent)}, which is not among the terms before it, so nothing is "
                "removed. Check the name, or for a difference write I(a - b)."
            )
        if squared := side.overlaps + side.squares:
            yield (
                f"{text!r} multiplies {listing(dict.fromkeys(squared))} by itself, which adds no term. "
                "For a square, write I(x**2)."
            )
        if side.empty_dot:
            yield f"A '.' in {text!r} stands for no column. Among the regressors, it means all that are unused."
        # fixest and lfe write "| 0" for no effects.
        placeholder = role == "response" or (role == "effects" and not side.terms)
        if side.absent_constant and has_constant and not placeholder:
            yield (
                f"{text!r} keeps its constant. To remove it, write '- 1' among the regressors, before any bar "
                "and outside all brackets."
            )
    if any(atoms and scale != 1 for atoms, scale in sides["effects"].terms):
        yield f"A number after the bar in {text!r} has no effect: each term there is a set of dummies."
    for number in dict.fromkeys(_BARE_NUMBER.findall(_outline(text))):
        if number in available and f"`{number}`" not in text:
            yield f"{number} in {text!r} is read as a number. For the column of that name, write `{number}`."


def _carets(formula: Formula) -> Iterator[str]:
    """In R and Stata ^ is a power, and in fixest a crossing. Inside a term it is Python's exclusive or."""
    for factor in dict.fromkeys(formula.factors()):
        if "^" not in factor.code or factor.is_column:
            continue
        for node in ast.walk(ast.parse(factor.code)):
            if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)):
                continue
            if any(isinstance(each, ast.Compare) for each in ast.walk(node)):
                continue
            message = (
                f"In {factor.name!r}, ^ is Python's exclusive or. Write ** for a power, C(a):C(b) to cross two "
                "categoricals, or np.bitwise_xor(a, b) if that is meant."
            )
            if factor.as_levels:  # integers stay integers there, so it would run
                yield message
            elif any(
                isinstance(each, ast.Constant) and each.value not in (0, 1)
                for each in (node.left, node.right)
            ):
                raise SketchError(message)


def _outline(text: str, depth: int = 0) -> str:
    """The text with quotes, and whatever lies in more than `depth` brackets, blanked out."""
    level, kept = 0, []
    for character in QUOTED.sub(lambda found: "_" * len(found[0]), text):
        level -= character in ")]}"
        kept.append(character if level <= depth else "_")
        level += character in "([{"
    return "".join(kept)


def split_at(text: str, mark: str) -> list[str]:
    """The parts between the marks that lie outside all brackets and quotes."""
    cuts = [-1, *(at for at, character in enumerate(_outline(text)) if character == mark), len(text)]
    return [text[start + 1 : end] for start, end in itertools.pairwise(cuts)]


@lru_cache(maxsize=256)
def _sections(text: str) -> tuple[str, str, str, str, str]:
    """The response, regressors, fixed effects, endogenous regressors and instruments, each as text."""
    main, *later = split_at(text, "|")
    *left, right = split_at(main, "~")
    stages = [later.pop()] if later and len(split_at(later[-1], "~")) > 1 else []
    for found in reversed(list(re.finditer(r"(^|\+)\s*\[(_*)\]\s*(?=$|[+-])", _outline(right)))):
        stages.append(right[found.start(2) : found.end(2)])
        right = right[: found.start()] + right[found.end() :]
    sides = split_at(stages[0], "~") if stages else ["", ""]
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
