"""A model posed on a sketch, and the fitted regression that every estimator returns."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from daskketch.design.coding import Column, coding_matrix
from daskketch.design.effects import without_effects
from daskketch.design.model import Model, base_columns, columns_by_term, stored_precision
from daskketch.design.terms import Formula, Term
from daskketch.errors import SketchError, listing
from daskketch.estimators.fitted_effects import FittedEffects
from daskketch.inference.families import Likelihood
from daskketch.inference.problem import Problem
from daskketch.inference.results import Estimate
from daskketch.storage.record import Record


@dataclass(frozen=True, repr=False)
class Regression:
    """A fit, with the names and the sketch that its arrays lack."""

    record: Record
    formula: Formula
    problem: Problem
    estimate: Estimate
    method: str  # the record's, unless the fit was refined
    passes: int | None = None
    absorbed: FittedEffects | None = None
    likelihood: Likelihood | None = None  # of a logit, probit or Poisson fit

    @property
    def names(self) -> Sequence[str]:
        """Of the problem's columns."""
        return self.problem.names

    @property
    def coefficients(self) -> list[str]:
        return [self.names[at] for at in self.estimate.columns]

    @property
    def dropped(self) -> list[str]:
        """Collinear regressors and redundant instruments."""
        return [self.names[at] for at in self.estimate.dropped + self.estimate.dropped_instruments]

    @cached_property
    def terms(self) -> dict[Term, list[Column]]:
        """The columns of each regressor, with those that were dropped."""
        return columns_by_term(
            without_effects(self.formula) if self.record.design.effects else self.formula, self.record.basis
        )

    @property
    def term_names(self) -> dict[str, list[str]]:
        """The names of each term's columns. An absorbed effect has none."""
        absorbed = [name for each in self.record.design.effects for name in (each.name, f"C({each.name})")]
        named = {term.name: [column.name for column in columns] for term, columns in self.terms.items()}
        return {name: [] for name in absorbed} | named

    @property
    def model(self) -> str:
        if self.likelihood:
            return self.likelihood.family.name.capitalize()
        if self.estimate.options.estimator == "liml":
            return "LIML"
        return "2SLS" if self.formula.endogenous else "OLS"

    @property
    def response(self) -> str:
        return self.names[self.problem.response]

    @property
    def shown(self) -> np.ndarray:
        """Which coefficients are not fixed effects."""
        return np.array([at not in self.problem.hidden for at in self.estimate.columns], bool)

    @property
    def n_singletons(self) -> int:
        counts = self.absorbed or self.record.effects
        return counts.n_singletons if counts else 0

    @property
    def n_levels(self) -> dict[str, int]:
        """Of each absorbed effect."""
        return self.absorbed.n_levels if self.absorbed else self.record.n_levels

    @property
    def rsquared_within(self) -> float | None:
        """A sketch of demeaned columns has no other R²."""
        if self.likelihood:
            return None
        if self.absorbed:
            return self.absorbed.rsquared_within
        return self.estimate.rsquared if self.record.effects else None

    @property
    def rsquared_adj(self) -> float | None:
        """None where the rows behind the fit's degrees of freedom are not those behind its R²."""
        if self.likelihood:
            return None
        if self.absorbed:
            return self.absorbed.rsquared_adj
        data, estimate = self.record.compressed, self.estimate
        if not data.kind.exact or self.record.design.effects or estimate.df_resid <= 0:
            return None
        return 1 - (1 - estimate.rsquared) * (data.totals.nobs - estimate.centred) / estimate.df_resid

    @property
    def n_clusters(self) -> dict[str, int] | None:
        """The clusters in each column, where a pass counted them."""
        if self.absorbed:
            return dict(self.absorbed.n_clusters)
        if counts := self.record.effects:
            return {f.name: n for f, n in zip(self.record.design.clusters, counts.n_clusters, strict=True)}
        listed = [None if each.hashed else each.count for each in self.record.compressed.band_moments]
        pairs = zip(self.record.design.clusters, self.estimate.n_clusters or listed, strict=False)
        return {factor.name: int(count) for factor, count in pairs if count} or None

    @property
    def weak(self) -> bool:
        return any(stage.weak for stage in self.estimate.first_stage)

    @property
    def covariance(self) -> str:
        cov = self.estimate.options.cov
        return "row groups" if cov == "cluster" and not self.record.design.clusters else cov

    def with_warnings(self, *messages: str) -> "Regression":
        return replace(self, estimate=replace(self.estimate, warnings=(*self.estimate.warnings, *messages)))


def check_model(formula: Formula, *, instrumented: bool) -> Formula:
    if not formula.response:
        raise SketchError("A model needs a formula with a response, such as 'y ~ x'.")
    if instrumented and not formula.endogenous:
        raise SketchError(
            f"{formula.text!r} has no instruments. Write 'y ~ exog + [endog ~ instruments]', or use ols."
        )
    if formula.endogenous and not instrumented:
        raise SketchError(f"{formula.text!r} has instruments. Use iv, or take the bracket out.")
    return formula


def check_response(formula: Formula, model: Model) -> None:
    if len(model.response) != 1 or model.response[0].name != formula.response[0].name:
        raise SketchError(
            f"The response must be one numeric column, but it gives {listing(c.name for c in model.response)}. "
            "For a yes-or-no outcome held as text, write I(column == 'yes')."
        )


def pose(record: Record, formula: Formula) -> tuple[Model, Problem]:
    """The regression on the record's arrays."""
    model = Model.of(formula, record.basis)
    check_response(formula, model)
    columns = model.columns
    data = record.compressed.combined(coding_matrix(columns, len(record.basis.cells)))
    if record.basis.rounding.any():
        rounding, source = stored_precision(formula, record.basis, columns)
        data = replace(data, rounding=rounding, source=source)
    cross, response = data.totals.cross, formula.response[0]
    if cross is not None:
        gathered = [(factor.code, factor.as_levels) for factor in response.factors] == [
            record.design.response
        ]
        data = replace(data, totals=replace(data.totals, cross=cross * response.scale if gathered else None))
    ends = np.cumsum(
        [2, len(model.exogenous) - model.has_constant, len(model.endogenous), len(model.instruments)]
    )
    others, endogenous, instruments = (tuple(range(start, end)) for start, end in itertools.pairwise(ends))
    exogenous, names = (
        (0, *others) if model.has_constant else others,
        tuple(column.name for column in columns),
    )
    return model, Problem(
        data,
        names,
        1,
        exogenous,
        endogenous,
        instruments,
        len(record.design.clusters),
        hidden=frozenset(at for at in exogenous if names[at] in model.effects),
        bases=base_columns(formula, record.basis, columns),
    )
