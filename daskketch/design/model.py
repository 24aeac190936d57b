"""A formula's columns over a sketch, by their role in the regression."""

from dataclasses import dataclass
from itertools import chain

import numpy as np
from formulaic.transforms.contrasts import TreatmentContrasts

from daskketch.design.basis import Basis
from daskketch.design.coding import Coder, Column, c_options
from daskketch.design.terms import Formula, Term
from daskketch.errors import SketchError, listing


@dataclass(frozen=True)
class Effect:
    """A categorical term after the bar."""

    names: frozenset[str]  # of its columns
    levels: list[list[int]]  # the cells that make up each of its levels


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
        slopes = {factor for term in formula.effects for factor in term.factors if not factor.as_levels}
        # In y ~ x | a[x] the slopes span x. It keeps its column, so that it is listed as dropped.
        exogenous = [
            coder.columns([term])[0] if not columns and slopes.issuperset(term.factors) else columns
            for term, columns in zip(controls, exogenous, strict=True)
        ]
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


def columns_by_term(formula: Formula, basis: Basis) -> dict[Term, list[Column]]:
    """The columns of each regressor."""
    terms = formula.controls + formula.endogenous
    return dict(zip(terms, Coder(basis).columns(terms), strict=True))


def fixed_effects(formula: Formula, basis: Basis) -> list[Effect]:
    """The terms after the bar that hold only levels. A slope for each level is not among them."""
    coder, effects = Coder(basis), []
    coded = coder.columns(formula.controls) if formula.effects else []
    for term, columns in zip(formula.controls, coded, strict=False):
        if (
            term not in formula.effects
            or not term.factors
            or not all(map(coder.is_categorical, term.factors))
        ):
            continue
        codes = {factor.code for factor in term.factors}
        families = (
            cells for (numbers, held), cells in basis.families.items() if not numbers and held >= codes
        )
        levels: dict[tuple[object, ...], list[int]] = {}
        for at in min(families, key=len):
            levels.setdefault(tuple(pair for pair in basis.cells[at].levels if pair[0] in codes), []).append(
                at
            )
        effects.append(Effect(frozenset(column.name for column in columns), list(levels.values())))
    return effects


def base_columns(formula: Formula, basis: Basis, columns: list[Column]) -> frozenset[int]:
    """Which columns belong to a level that the formula names as a base. Some codings keep all levels."""
    found = set()
    for factor in {factor for factor in formula.factors() if factor.coding}:
        contrasts = c_options(factor)[0]
        if not isinstance(contrasts, TreatmentContrasts):
            continue
        cells = {at for at, cell in enumerate(basis.cells) if (factor.code, contrasts.base) in cell.levels}
        found |= {
            at
            for at, column in enumerate(columns)
            if f"{factor.name}[" in column.name
            and len(column.positions)
            and cells.issuperset(column.positions)
        }
    return frozenset(found)


def stored_precision(formula: Formula, basis: Basis, columns: list[Column]) -> tuple[np.ndarray, np.ndarray]:
    """Each column's relative rounding error, and a number for the set of stored columns behind its values."""
    inputs = {factor.code: factor.columns for factor in formula.factors()}
    seen: dict[frozenset[str], int] = {}
    rounding, source = [], []
    for column in columns:
        codes = {code for at in column.positions for code, _ in basis.cells[at].numbers}
        rounding.append(basis.rounding[list(column.positions)].max(initial=0))
        source.append(seen.setdefault(frozenset(chain(*(inputs[code] for code in codes))), len(seen)))
    return np.array(rounding), np.array(source)


def all_columns(formula: Formula, basis: Basis) -> list[Column]:
    """Each of a formula's columns once, after the constant."""
    distinct: dict[tuple[object, ...], Column] = {}
    for column in Model.of(formula, basis).columns:
        distinct.setdefault((column.name, *column.positions), column)
    return list(distinct.values())
