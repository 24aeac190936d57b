"""A formula's columns over a sketch, by their role in the regression."""

from dataclasses import dataclass
from itertools import chain

from daskketch.design.basis import Basis
from daskketch.design.coding import Coder, Column
from daskketch.design.terms import Formula, Term
from daskketch.errors import SketchError, listing


@dataclass(frozen=True)
class Model:
    response: list[Column]
    exogenous: list[Column]
    endogenous: list[Column]
    instruments: list[Column]
    effects: frozenset[str]  # names of the columns that the printed table leaves out

    @classmethod
    def of(cls, formula: Formula, basis: Basis, fitted: Basis | None = None) -> "Model":
        coder, controls = Coder(basis, fitted), formula.controls

        def beside_controls(terms: tuple[Term, ...]) -> list[Column]:
            return list(chain(*coder.columns(controls + terms)[len(controls) :])) if terms else []

        exogenous = coder.columns(controls)
        hidden = {*formula.effects, Term()} if formula.effects else set()
        effects = [columns for term, columns in zip(controls, exogenous, strict=True) if term in hidden]
        model = cls(
            list(chain(*coder.columns(formula.response))),
            list(chain(*exogenous)),
            beside_controls(formula.endogenous),
            beside_controls(formula.instruments),
            frozenset(column.name for column in chain(*effects)),
        )
        names = [column.name for column in model.exogenous + model.endogenous]
        if len(set(names)) < len(names):
            twice = sorted({name for name in names if names.count(name) > 1})
            raise SketchError(f"Two regressors would both be called {listing(twice)}. Rename the column.")
        return model

    @property
    def columns(self) -> list[Column]:
        """The constant, whether or not it is a regressor, and then all others."""
        rest = self.exogenous[1:] if self.has_constant else self.exogenous
        return [Column("Intercept", [0], [1.0]), *self.response, *rest, *self.endogenous, *self.instruments]

    @property
    def has_constant(self) -> bool:
        return bool(self.exogenous) and list(self.exogenous[0].positions) == [0]


def all_columns(formula: Formula, basis: Basis) -> list[Column]:
    """Each of a formula's columns once, after the constant."""
    distinct: dict[tuple[object, ...], Column] = {}
    for column in Model.of(formula, basis).columns:
        distinct.setdefault((column.name, *column.positions), column)
    return list(distinct.values())
