"""What a pass computes from each row. It is settled on the driver and pickled to the workers."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from daskketch.design.coding import c_options
from daskketch.design.effects import AbsorbedEffect, absorbed_effects, without_effects
from daskketch.design.expressions.row_wise import check_code
from daskketch.design.expressions.transforms import States
from daskketch.design.terms import Factor, Formula, Term
from daskketch.design.values import Level
from daskketch.errors import SketchError
from daskketch.sources.base import Kind, Request

Variable = tuple[str, bool]  # a factor's code, and whether C() wraps it: all that decides its values


@dataclass(frozen=True)
class Design:
    formula: Formula
    weights: Factor | None = None
    clusters: tuple[Factor, ...] = ()
    frequency: bool = False  # the weights count repeated rows
    missing: str = "drop"
    states: States = field(default_factory=dict)
    text: frozenset[str] = frozenset()  # the columns that hold levels in the source at hand
    absorbs: bool = False  # the terms after the bar are absorbed, and get no columns
    offset: Term | None = None  # enters the linear predictor with a coefficient of one, and gets no column
    split: tuple[Factor, Level] | None = None  # only the rows in which this column has this level count
    shares_rows: bool = False  # each response is a model of its own, so all must be missing in the same rows

    @cached_property
    def effects(self) -> tuple[AbsorbedEffect, ...]:
        return absorbed_effects(self.formula) if self.absorbs else ()

    @cached_property
    def identifiers(self) -> list[Factor]:
        """Of the absorbed effects. They are read as clusters are, and are not among `factors`."""
        return list(
            {factor.code: factor for effect in self.effects for factor in effect.identifiers}.values()
        )

    @cached_property
    def slopes(self) -> list[Term]:
        return [slope for effect in self.effects for slope in effect.slopes]

    @cached_property
    def coded(self) -> Formula:
        """The formula of the terms that get columns."""
        return without_effects(self.formula) if self.absorbs else self.formula

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.coded.terms

    @cached_property
    def factors(self) -> Mapping[Variable, Factor]:
        terms = (*self.terms, *self.slopes, *filter(None, [self.offset]))
        return {(f.code, f.as_levels): f for term in terms for f in term.factors}

    @cached_property
    def products(self) -> list[tuple[str, tuple[Variable, ...]]]:
        """The name and the variables of each distinct term but the constant."""
        distinct = {
            tuple(sorted({(factor.code, factor.as_levels) for factor in term.factors})): term.name
            for term in self.terms
        }
        return [(name, variables) for variables, name in distinct.items() if variables]

    @cached_property
    def response(self) -> Variable | None:
        """The variable whose exact cross-products are gathered, if the response is a single one."""
        terms = self.formula.response
        if len(terms) != 1 or len(terms[0].factors) != 1 or terms[0].factors[0].as_levels:
            return None
        return terms[0].factors[0].code, False

    @cached_property
    def columns(self) -> tuple[str, ...]:
        factors = [*self.factors.values(), *self.identifiers, *filter(None, (self.weights, *self.clusters))]
        factors += [self.split[0]] if self.split else []
        return tuple(dict.fromkeys(column for factor in factors for column in factor.columns))

    @property
    def cluster_names(self) -> str | list[str] | None:
        """As `cluster=` takes them."""
        names = [factor.name for factor in self.clusters]
        return names if len(names) > 1 else names[0] if names else None

    def request(self, whole_rows: bool) -> Request:
        return Request(self.columns, self.text, whole_rows)

    def bound(self, schema: Mapping[str, Kind]) -> "Design":
        """The design for a source. Terms that cannot work on this schema are refused here, before any row is."""
        for name in self.columns:
            if name not in schema:
                raise SketchError(f"The data lack the column {name!r}, which the terms need.")
            if schema[name] is Kind.NESTED:
                raise SketchError(
                    f"The column {name!r} holds nested values, which cannot enter a model. Flatten it."
                )
        for factor in (*self.factors.values(), *self.identifiers):
            if not factor.is_column:
                check_code(factor)
        for factor in self.formula.factors():
            if factor.coding:
                c_options(factor)
        if self.weights and schema[self.weights.columns[0]] not in (Kind.NUMBER, Kind.UNKNOWN):
            raise SketchError(f"The weights in {self.weights.name!r} must be numbers.")
        return replace(self, text=frozenset(name for name in self.columns if schema[name] is Kind.LEVELS))
