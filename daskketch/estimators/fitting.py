"""OLS and 2SLS, from data or from a finished sketch."""

from dataclasses import replace
from typing import Any

from daskketch.design.terms import Formula
from daskketch.engine.dataset import Dataset
from daskketch.errors import listing
from daskketch.estimators.exact import with_nested_effects, with_scores
from daskketch.estimators.job import Job
from daskketch.estimators.regression import Regression, pose
from daskketch.estimators.sketched import operator_for, oversized, sketch_all
from daskketch.inference.covariances import Covariance, Setting, choose, covariance_for
from daskketch.inference.estimation import estimate, residuals_to_score
from daskketch.inference.results import FitOptions
from daskketch.inference.solution import Solution, solve
from daskketch.storage.record import Record


def sketch_for_fit(job: Job, formula: Formula) -> tuple[Record, FitOptions]:
    """The sketch of all rows, and the options of the fit, which are settled before any row is read."""
    operator, design = operator_for(job), job.design
    setting = Setting.of(operator.kind, len(design.clusters), None, bool(formula.endogenous), True)
    options = choose(setting, **job.options.of_fit)
    if covariance_for(setting, options.cov, options.target) is Covariance.SECOND_PASS:
        job.dataset.allow_rereading()
    return sketch_all(job, operator), options


def fit_data(job: Job) -> Regression:
    record, options = sketch_for_fit(job, job.design.formula)
    return fit(record, job.design.formula, options, job.dataset)


def fit_sketch(record: Record, formula: Formula, **asked: Any) -> Regression:
    data = record.compressed
    setting = Setting.of(data.kind, len(record.design.clusters), data.share_read, bool(formula.endogenous))
    return fit(record, formula, choose(setting, **asked))


def fit(record: Record, formula: Formula, options: FitOptions, dataset: Dataset | None = None) -> Regression:
    """The dataset is needed only if the options call for a second pass."""
    model, problem = pose(record, formula)
    problem = with_nested_effects(record, formula, problem)
    solution = solve(problem, options)
    residuals = residuals_to_score(solution, options)
    if residuals is not None:
        assert dataset is not None
        solution = replace(solution, problem=with_scores(dataset, record, formula, model, problem, residuals))
    return finished(record, formula, solution, options)


def finished(record: Record, formula: Formula, solution: Solution, options: FitOptions) -> Regression:
    problem = replace(solution.problem, scores=None)  # the estimate keeps what is needed of them
    regression = Regression(record, formula, problem, estimate(solution, options), record.spec.method)
    return regression.with_warnings(
        *formula.warnings, *record.warnings, *_nothing_left(regression), *oversized(record)
    )


def _nothing_left(regression: Regression) -> list[str]:
    formula = regression.formula
    asked = [term.name for term in formula.exogenous if term.factors and term not in formula.effects]
    if not asked or regression.estimate.columns[regression.shown].any():
        return []
    others = "the fixed effects" if formula.effects else "the constant"
    return [
        f"No regressor is left: {listing(asked)} is collinear with {others}, and was dropped. A regressor "
        f"must vary {'within the levels of the effects' if formula.effects else 'in the rows that are used'}."
    ]
