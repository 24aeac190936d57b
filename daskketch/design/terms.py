"""Factors, terms and formulas as plain values, after their names are settled."""

import ast
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from daskketch.design.syntax import Resolver, called, is_safe, parse, reference, unknown_column
from daskketch.errors import SketchError

ROLES = ("response", "exogenous", "effects", "endogenous", "instruments")
# How the `coding` of the first and of the second variable of i() begins.
INDICATOR, INDICATOR_PARTNER = "i:", "i2:"


@dataclass(frozen=True)
class Factor:
    """A column, or a row-wise expression of columns."""

    name: str  # as it is printed
    code: str  # canonical Python for its values; for C(...), that of the first argument
    columns: tuple[str, ...]
    as_levels: bool = False  # wrapped in C()
    coding: str = ""  # the further arguments of C(), as a list in canonical Python, or those of i()
    # The caller's functions and modules that it uses. None if it came from a file and was not typed again.
    scope: Mapping[str, Any] | None = field(default_factory=dict, compare=False, repr=False)

    @classmethod
    def of_column(cls, name: str, available: Collection[str]) -> "Factor":
        if name not in available:
            raise unknown_column(name, available, name)
        return cls(name, reference(name), (name,))

    @classmethod
    def of_code(cls, text: str, available: Collection[str], caller: Mapping[str, Any]) -> "Factor":
        resolver = Resolver(available, caller, text)
        node, as_levels, coding = parse(text), False, ""
        if isinstance(node, ast.Call) and called(node) == "C" and node.args:
            as_levels, options, node = True, node, node.args.pop(0)
            if options.args or options.keywords:
                # Its options hold no columns, so a column must not hide a variable called `levels`.
                outside = Resolver((), caller, text)
                outside.scope = resolver.scope
                coding = ast.unparse(outside.visit(options))[2:-1]
        while isinstance(node, ast.Call) and called(node) == "I" and len(node.args) == 1:
            node = node.args[0]
        code = ast.unparse(resolver.visit(node))
        if not resolver.columns:
            raise SketchError(f"The term {text!r} uses no column of the data.")
        return cls(text, code, tuple(resolver.columns), as_levels, coding, resolver.scope)

    @cached_property
    def is_column(self) -> bool:
        return len(self.columns) == 1 and self.code == reference(self.columns[0])

    @property
    def is_partner(self) -> bool:
        """Whether it is the second variable of i(), which the name of the first already spells."""
        return self.coding.startswith(INDICATOR_PARTNER)

    def trusted_scope(self, code: str) -> Mapping[str, Any] | None:
        """The names that `code`, a part of this factor, may use. Code from a file gets None."""
        if self.scope is None and not is_safe(code, self.columns):
            raise SketchError(
                f"The saved term {self.name!r} is more than columns, arithmetic and built-in transforms, so it "
                "is not run from a file. Give it again: pass the formula to ols() or iv(), or terms= to update()."
            )
        return self.scope


@dataclass(frozen=True)
class Term:
    """A product of factors. With none, it is the constant."""

    factors: tuple[Factor, ...] = ()
    scale: float = 1.0

    @property
    def name(self) -> str:
        return ":".join(factor.name for factor in self.factors if not factor.is_partner) or "Intercept"


@dataclass(frozen=True)
class Formula:
    text: str
    response: tuple[Term, ...] = ()
    exogenous: tuple[Term, ...] = ()  # the constant, if there is one, comes first
    effects: tuple[Term, ...] = ()  # fitted, but left out of the printed table
    endogenous: tuple[Term, ...] = ()
    instruments: tuple[Term, ...] = ()
    warnings: tuple[str, ...] = field(default=(), compare=False)  # raised when the text was read

    @property
    def controls(self) -> tuple[Term, ...]:
        """Effects go before the other regressors, so that a regressor which they absorb is the one dropped."""
        constant = tuple(term for term in self.exogenous if not term.factors)
        return constant + self.effects + self.exogenous[len(constant) :]

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.response + self.controls + self.endogenous + self.instruments

    def factors(self) -> Iterator[Factor]:
        return (factor for term in self.terms for factor in term.factors)

    def with_functions_of(self, typed: "Formula") -> "Formula":
        """This formula, with the caller's own functions for the factors that `typed` spells again."""
        scopes = {(factor.code, factor.coding): factor.scope for factor in typed.factors()}

        def rebound(term: Term) -> Term:
            factors = (replace(f, scope=scopes.get((f.code, f.coding), f.scope)) for f in term.factors)
            return replace(term, factors=tuple(factors))

        roles: dict[str, Any] = {role: tuple(map(rebound, getattr(self, role))) for role in ROLES}
        return replace(self, **roles)
