"""The `Sketch`: what a pass leaves, and the models that it can fit."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from daskketch.api.fit import Fit
from daskketch.api.job import Job, caller_names
from daskketch.api.options import FIT_OPTIONS, PassOptions
from daskketch.api.second_pass import gather_scores
from daskketch.compressed import Law
from daskketch.design.coding import not_sketched, recipe_of
from daskketch.design.formula import parse_formula
from daskketch.design.model import Model, all_columns, base_columns, fixed_effects, stored_precision
from daskketch.design.syntax import UnknownColumn
from daskketch.design.terms import Formula
from daskketch.errors import SketchError, listing, suggest, warn
from daskketch.inference import Estimate, estimate
from daskketch.inference.problem import FixedEffect, Problem
from daskketch.jit import frozen
from daskketch.report.records import sketch_summary
from daskketch.report.summary import Summary
from daskketch.value.record import Record


class Sketch:
    """J sketches of some terms. It is immutable, and fits any model over those terms with no further pass."""

    def __init__(self, record: Record) -> None:
        self._record = record

    @property
    def nobs(self) -> int:
        return self._record.compressed.moments.nobs

    @property
    def n_dropped(self) -> int:
        """Rows that were left out because some sketched term was missing in them."""
        return self._record.n_dropped

    @property
    def m(self) -> int | None:
        """Rows in each sketch; None for `method="exact"`."""
        return self._record.recipe.m or None

    @property
    def J(self) -> int:
        return self._record.recipe.J

    @property
    def method(self) -> str:
        return self._record.recipe.method

    @property
    def seed(self) -> int:
        return self._record.recipe.seed

    @property
    def columns(self) -> list[str]:
        return [column.name for column in all_columns(self._record.design.formula, self._record.basis)]

    @cached_property
    def matrices(self) -> tuple[np.ndarray, ...]:
        """J read-only arrays with a column for each of `columns`, each scaled so that E[S'S] = A'A."""
        record = self._record
        columns = all_columns(record.design.formula, record.basis)
        coded = record.compressed.combined(recipe_of(columns, len(record.basis.cells)))
        rows = coded.rows * coded.law.stretch(coded.J)
        return tuple(frozen(block) for block in np.split(rows, coded.bounds[1:-1]))

    def to_pandas(self) -> pd.DataFrame:
        """The J matrices one below the other, indexed by sketch and row."""
        frames = [pd.DataFrame(matrix, columns=self.columns) for matrix in self.matrices]
        return pd.concat(frames, keys=range(len(frames)), names=["sketch", "row"])

    def save(self, url: Any, storage_options: Mapping[str, Any] | None = None) -> None:
        """Write one Parquet file to a path or an fsspec URL. `load` reads it, and so can R, DuckDB or pandas."""
        from daskketch.value import saving

        saving.save(self._record, url, storage_options)

    def ols(
        self,
        formula: str | None = None,
        *,
        cov: str | None = None,
        target: str = "population",
        combine: str = "average",
        estimator: str = "complete",
        **others: Any,
    ) -> Fit:
        """Least squares over the sketched terms. None means the formula that was sketched."""
        _refuse_options(others)
        parsed = check_model(self._parse(formula), instrumented=False)
        return fit_record(
            self._record, parsed, None, cov=cov, target=target, combine=combine, estimator=estimator
        )

    def iv(
        self,
        formula: str | None = None,
        *,
        cov: str | None = None,
        target: str = "population",
        combine: str = "average",
        estimator: str = "complete",
        **others: Any,
    ) -> Fit:
        """Two-stage least squares, written `y ~ exog + [endog ~ instruments]`."""
        _refuse_options(others)
        parsed = check_model(self._parse(formula), instrumented=True)
        return fit_record(
            self._record, parsed, None, cov=cov, target=target, combine=combine, estimator=estimator
        )

    def summary(self) -> Summary:
        """What was sketched, and how."""
        return sketch_summary(self._record, self.columns)

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __repr__(self) -> str:
        size = f"m={self.m}, J={self.J}, seed={self.seed}, " if self.m else ""
        terms = listing(name for name, _ in self._record.design.products)
        return f"<Sketch of {self.nobs:,} rows: method={self.method!r}, {size}terms {terms}>"

    def _parse(self, text: str | None) -> Formula:
        design = self._record.design
        if text is None:
            return design.formula
        if not isinstance(text, str):
            raise SketchError(f"The formula must be text, such as 'y ~ x', not a {type(text).__name__}.")
        alone = {term.name: term.factors[0] for term in design.formula.terms if len(term.factors) == 1}
        try:
            return parse_formula(text, dict.fromkeys(design.columns), alone, caller_names())
        except UnknownColumn as error:
            raise not_sketched(error.name, design.columns) from None


def _refuse_options(options: Mapping[str, Any]) -> None:
    for name in options:
        if name == "precision":
            remedy = "Pass it with the data, as in ols(formula, data, precision=...)."
        elif name in (field.name for field in fields(PassOptions)):
            remedy = f"Sketch the data with it, as in sketch(data, terms, {name}=...), and fit that sketch."
        else:
            raise SketchError(f"A fit on a Sketch has no option {name!r}.{suggest(name, FIT_OPTIONS)}")
        raise SketchError(
            f"A Sketch is already made, so {name}= cannot apply. {remedy} A fit takes {listing(FIT_OPTIONS)}."
        )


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


def pose(record: Record, formula: Formula, job: Job | None) -> tuple[Model, Problem]:
    """The regression on the record's arrays. With `job`, the data are at hand for a further pass."""
    model = Model.of(formula, record.basis)
    if len(model.response) != 1 or model.response[0].name != formula.response[0].name:
        raise SketchError(
            f"The response must be one numeric column, but it gives {listing(c.name for c in model.response)}. "
            "For a yes-or-no outcome held as text, write I(column == 'yes')."
        )
    columns = model.columns
    recipe = recipe_of(columns, len(record.basis.cells))
    data, factors = record.compressed.combined(recipe), formula.response[0].factors
    if record.basis.rounding.any():
        rounding, source = stored_precision(formula, record.basis, columns)
        data = replace(data, rounding=rounding, source=source)
    cross = data.moments.cross
    if cross is not None:
        gathered = [(factor.code, factor.as_levels) for factor in factors] == [record.design.response]
        data = replace(
            data, moments=replace(data.moments, cross=cross * formula.response[0].scale if gathered else None)
        )
    ends = np.cumsum(
        [2, len(model.exogenous) - model.has_constant, len(model.endogenous), len(model.instruments)]
    )
    others, endogenous, instruments = (tuple(range(start, end)) for start, end in itertools.pairwise(ends))
    second_pass: Callable[..., Any] | None = None
    effects = []
    if job is not None and data.law is Law.EXACT:
        effects = fixed_effects(formula, record.basis) if record.design.cluster else []
        second_pass = partial(gather_scores, job, record, recipe, effects)
    exogenous = (0, *others) if model.has_constant else others
    names, clustered = tuple(column.name for column in columns), record.design.cluster is not None

    def controls_named(wanted: frozenset[str]) -> frozenset[int]:
        return frozenset(at for at in exogenous if names[at] in wanted)

    return model, Problem(
        data,
        names,
        1,
        exogenous,
        endogenous,
        instruments,
        clustered,
        second_pass,
        effects=tuple(FixedEffect(controls_named(effect.names), len(effect.levels)) for effect in effects),
        hidden=controls_named(model.effects),
        bases=base_columns(formula, record.basis, columns),
    )


def fit_record(record: Record, formula: Formula, job: Job | None, **choices: Any) -> Fit:
    return announced(fit_quietly(record, formula, job, **choices))


def fit_quietly(record: Record, formula: Formula, job: Job | None, **choices: Any) -> Fit:
    model, problem = pose(record, formula, job)
    if record.compressed.partly_read and choices.get("combine", "average") == "average":
        choices["combine"] = "stack"  # each sketch alone holds too few row groups
    result = estimate(problem, **choices)
    warnings = (*result.warnings, *_nothing_left(formula, problem, result), *oversized(record))
    return Fit(record, formula, model, replace(problem, second_pass=None), replace(result, warnings=warnings))


def oversized(record: Record) -> list[str]:
    """A warning, if the sketch is no smaller than the data."""
    rows, nrows = record.recipe.m * record.recipe.J, record.compressed.moments.nrows
    if rows < nrows:
        return []
    return [
        f"The sketch has at least as many rows as the data, {rows:,} against {nrows:,}, so it saves nothing "
        'and can only add noise. Use method="exact".'
    ]


def _nothing_left(formula: Formula, problem: Problem, result: Estimate) -> list[str]:
    asked = [term.name for term in formula.exogenous if term.factors and term not in formula.effects]
    if not asked or set(result.columns.tolist()) - problem.hidden - {0}:
        return []
    others = "the fixed effects" if formula.effects else "the constant"
    return [
        f"No regressor is left: {listing(asked)} is collinear with {others}, and was dropped. A regressor "
        f"must vary {'within the levels of the effects' if formula.effects else 'in the rows that are used'}."
    ]


def announced(fit: Fit) -> Fit:
    for message in fit.warnings:
        warn(message)
    return fit
