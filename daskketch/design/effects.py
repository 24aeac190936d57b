"""The terms after the bar, grouped into the effects that `feols` absorbs."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from daskketch.design.terms import Factor, Formula, Term
from daskketch.sources.numerals import Numerals


@dataclass(frozen=True, slots=True)
class Identifiers:
    """One identifier column in some rows: a 64-bit word for each value, and the values as they were stored."""

    words: np.ndarray  # int64
    column: pa.Array

    @classmethod
    def of(cls, hashes: np.ndarray, column: pa.Array | np.ndarray | Numerals) -> "Identifiers":
        stored = column.text if isinstance(column, Numerals) else column
        return cls(hashes.view(np.int64), stored if isinstance(stored, pa.Array) else pa.array(stored))

    @property
    def are_words(self) -> bool:
        return pa.types.is_integer(self.column.type) and self.column.type != pa.uint64()


@dataclass(frozen=True)
class AbsorbedEffect:
    """Each combination of its identifiers is a level, with an intercept, slopes or both."""

    identifiers: tuple[Factor, ...]
    has_intercept: bool = False
    slopes: tuple[Term, ...] = ()

    @property
    def name(self) -> str:
        return "^".join(map(plain_name, self.identifiers))

    @property
    def spelling(self) -> str:
        """As it is written after the bar: `firm`, `firm[x]` or `firm[[x]]`."""
        slopes = ", ".join(slope.name for slope in self.slopes)
        return self.name + (f"[{slopes}]" if self.has_intercept else f"[[{slopes}]]") * bool(slopes)

    @property
    def coefficient_names(self) -> list[str]:
        """As fixest names them: `firm` for the intercepts, and `firm[[x]]` for the slopes on x."""
        return [self.name] * self.has_intercept + [f"{self.name}[[{slope.name}]]" for slope in self.slopes]


def plain_name(identifier: Factor) -> str:
    """The name without the C() that the parser gave it."""
    return identifier.name[2:-1] if identifier.name.startswith("C(") else identifier.name


def absorbed_effects(formula: Formula) -> tuple[AbsorbedEffect, ...]:
    effects: dict[frozenset[str], AbsorbedEffect] = {}
    for term in formula.effects:
        identifiers = tuple(factor for factor in term.factors if factor.as_levels)
        slope = Term(tuple(factor for factor in term.factors if not factor.as_levels))
        key = frozenset(factor.code for factor in identifiers)
        effect = effects.get(key, AbsorbedEffect(identifiers))
        if slope.factors:
            effects[key] = replace(effect, slopes=(*effect.slopes, slope))
        else:
            effects[key] = replace(effect, has_intercept=True)
    return tuple(effects.values())


def without_effects(formula: Formula) -> Formula:
    """The other terms. If the effects span a constant it is among them, so that dummies lose their base level."""
    exogenous = formula.exogenous
    if any(effect.has_intercept for effect in absorbed_effects(formula)):
        exogenous = (Term(), *(term for term in exogenous if term.factors))
    return replace(formula, exogenous=exogenous, effects=())
