"""Several models from the same passes: one for each response, and for each level of `split`.

Responses that are missing in the same rows also share their sums and the solver. That is tried first. At the
first rows that tell them apart, the pass starts again with a fold for each.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from daskketch.absorption.absorber import Settings
from daskketch.absorption.partitions import CHANGED
from daskketch.absorption.scores import Scores, complete
from daskketch.absorption.tables import count_variables
from daskketch.compressed import SketchKind
from daskketch.design.basis import Basis
from daskketch.design.coding import Column, coding_matrix
from daskketch.design.design import Design
from daskketch.design.formula import split_at
from daskketch.design.subsets import OTHER_ROWS, of_one_term
from daskketch.design.terms import Factor, Term
from daskketch.engine.task_set import TaskSet
from daskketch.errors import SketchError
from daskketch.estimators.absorbed import first_residuals, fit_absorption, roles_of
from daskketch.estimators.absorbing import Absorption
from daskketch.estimators.exact import score_folds, with_gathered, with_nested_effects
from daskketch.estimators.fitting import finished
from daskketch.estimators.job import Job
from daskketch.estimators.regression import Regression, check_model, pose
from daskketch.estimators.sketched import operator_for
from daskketch.estimators.transforms import learn
from daskketch.inference.covariances import Setting, choose
from daskketch.inference.estimation import residuals_to_score
from daskketch.inference.results import FitOptions
from daskketch.inference.solution import solve
from daskketch.reductions.base import Reduction
from daskketch.reductions.batch import Batch
from daskketch.reductions.effects import DemeanedScores, Tabulation
from daskketch.reductions.fold import Fold, request_of
from daskketch.storage.record import Record, check_rows_left

_MOST_LEVELS = 500


@dataclass(frozen=True, repr=False)
class _Group:
    """Models on the same rows."""

    design: Design  # with all their responses
    jobs: dict[Any, Job]  # by label, each with one response


def fit_several(job: Job, split: Any, settings: Settings) -> dict[Any, Regression]:
    """Each fit under its label: the response's name, the level, or with both a pair of the two."""
    formula = job.design.formula
    check_model(formula, instrumented=bool(formula.endogenous))
    setting = Setting.of(SketchKind.EXACT, len(job.design.clusters), None, bool(formula.endogenous), True)
    options = choose(setting, **job.options.of_fit)
    job.dataset.allow_rereading()
    designs = _subsets(job, learn(job.design, job.dataset), split)
    fit = partial(_fit_absorbed, settings=settings) if formula.effects else _fit_plain
    try:
        fits = fit(job, [_group(job, design, formula.response) for design in designs], options)
    except SketchError as error:
        if str(error) != OTHER_ROWS:
            raise
        fits = fit(
            job, [_group(job, each, (term,)) for each in designs for term in formula.response], options
        )
    return {label: replace(each, passes=job.dataset.reads.passes) for label, each in fits.items()}


class _Levels(Reduction[None]):
    """Gathers nothing beyond the levels that every pass tallies."""

    def start(self) -> None:
        return None

    def absorb(self, state: None, batch: Batch) -> None:
        return None

    def combine(self, states: Sequence[None], slots: Sequence[np.ndarray], width: int) -> None:
        return None

    def nbytes(self, width: int) -> int:
        return 0


def _subsets(job: Job, design: Design, split: Any) -> list[Design]:
    """A pass over the one column finds its levels."""
    if split is None:
        return [design]
    if not isinstance(split, str):
        raise SketchError(f"split= takes the name of one column, not a {type(split).__name__}.")
    schema = job.dataset.source.schema
    factor = replace(Factor.of_column(split, schema), as_levels=True)
    (found,) = job.dataset.run(
        Fold(of_one_term(design, Term((factor,))).bound(schema), _Levels()), title="levels"
    )
    if not found.tally.nrows and found.tally.n_dropped:
        raise SketchError(
            f"split={split!r} has no levels: it is missing in all {found.tally.n_dropped:,} rows."
        )
    check_rows_left(found)
    levels = found.tally.basis.levels[factor.code]
    if len(levels) > _MOST_LEVELS:
        raise SketchError(
            f"split={split!r} has {len(levels):,} levels, and the limit is {_MOST_LEVELS}. For a slope at each "
            f"level, write {split}[x] after the bar."
        )
    return [replace(design, split=(factor, level)).bound(schema) for level in levels]


def _group(job: Job, design: Design, responses: tuple[Term, ...]) -> _Group:
    formula, jobs = design.formula, {}
    for term in responses:
        text = "~".join([f"{term.name} ", *split_at(formula.text, "~")[1:]])
        label: Any = term.name
        if design.split:
            label = (label, design.split[1]) if len(formula.response) > 1 else design.split[1]
        jobs[label] = replace(
            job, design=replace(design, formula=replace(formula, text=text, response=(term,)))
        )
    return _Group(
        replace(design, formula=replace(formula, response=responses), shares_rows=len(jobs) > 1), jobs
    )


@contextmanager
def _naming(*jobs: Job) -> Iterator[None]:
    """Says which of the models an error is about."""
    try:
        yield
    except SketchError as error:
        design = jobs[0].design
        where = f" where {design.split[0].name} is {design.split[1]!r}" if design.split else ""
        responses = " and ".join(repr(job.design.formula.response[0].name) for job in jobs)
        remedy = " To fit the other levels, leave this one out with filters=." if design.split else ""
        raise SketchError(f"In the model of {responses}{where}: {error}{remedy}") from None


def _fit_plain(job: Job, groups: list[_Group], options: FitOptions) -> dict[Any, Regression]:
    scored: list[np.ndarray]
    operator, posed, folds = operator_for(job), [], []
    partials = job.dataset.run(*(Fold(group.design, operator) for group in groups), title="sketching")
    for number, (group, result) in enumerate(zip(groups, partials, strict=True)):
        with _naming(*group.jobs.values()):
            record, scored = Record.finished(operator, group.design, result, job.provenance(0)), []
        models = []
        for label, own in group.jobs.items():
            with _naming(own):
                model, problem = pose(record, own.design.formula)
                solution = solve(with_nested_effects(record, own.design.formula, problem), options)
            models.append(model)
            residuals, start = residuals_to_score(solution, options), len(scored)
            if residuals is not None:
                scored += list((coding_matrix(model.columns, len(record.basis.cells)) @ residuals).T)
            posed.append((number, label, own, record, model, solution, residuals, slice(start, len(scored))))
        folds.append(score_folds(record, models, np.transpose(scored)) if scored else [])

    results = iter(
        job.dataset.run(*(f for each in folds for f in each), title="residuals") if any(folds) else ()
    )
    gathered, fits = [[(fold, next(results)) for fold in each] for each in folds], {}
    for number, label, own, record, model, solution, residuals, span in posed:
        formula = own.design.formula
        with _naming(own):
            if residuals is not None:
                problem = with_gathered(
                    record, formula, model, solution.problem, residuals, gathered[number], span
                )
                solution = replace(solution, problem=problem)
            fits[label] = finished(record, formula, solution, options)
    return fits


def _fit_absorbed(
    job: Job, groups: list[_Group], options: FitOptions, settings: Settings
) -> dict[Any, Regression]:
    folds = [Fold(group.design, Tabulation(group.design)) for group in groups]
    folds[0].check_size()
    scored: list[np.ndarray]
    tasks, wholes, posed = TaskSet(job.dataset, request_of(folds)), [], []
    tabulated = tasks.run_several(folds, [None] * len(folds), title="tabulating")
    for at, group in enumerate(groups):
        (tallies, tables, heads), jobs = tabulated.pop(0), list(group.jobs.values())
        with _naming(*jobs):
            whole = Absorption.of_tables(
                tasks, folds[at], tallies, tables, partial(_columns, jobs), settings, heads
            )
        width, scored, models = len(whole.columns), [], []
        for k, (label, own) in enumerate(group.jobs.items()):
            columns = [k, *range(len(jobs), width)]
            with _naming(own):
                residuals = first_residuals(own, alone := _selected(whole, columns), options)
            models.append((label, own, alone, columns, slice(len(scored), len(scored) + residuals.shape[1])))
            scored += list(residuals[1:].T @ np.eye(width)[columns])
        reduction = DemeanedScores(
            group.design, whole.recipe, np.reshape(scored, (-1, width)).T, whole.solved, len(jobs)
        )
        folds[at] = Fold(group.design, reduction, whole.tally.basis)
        wholes.append(whole)
        posed.append(models)

    results, fits = (
        tasks.run_several(folds, [each.solved.projections() for each in wholes], title="demeaning"),
        {},
    )
    for whole, models, (tallies, partials, _) in zip(wholes, posed, results, strict=True):
        found = complete(tasks.graph, partials)
        if (found.nobs, sum(tally.nrows for tally in tallies)) != (whole.solved.nobs, whole.tally.nrows):
            raise SketchError(CHANGED)
        for label, own, alone, columns, span in models:
            with _naming(own):
                fits[label] = fit_absorption(own, alone, options, _scores_of(found, columns, span))
    return fits


def _columns(jobs: Sequence[Job], basis: Basis) -> list[Column]:
    """All responses, and then the columns that the models share."""
    each = [roles_of(job, basis)[0] for job in jobs]
    return [columns[0] for columns in each] + each[0][1:]


def _selected(whole: Absorption, columns: list[int]) -> Absorption:
    """As if only these columns had been absorbed. Its design keeps all responses, as the recipe's cells do."""
    first = count_variables(whole.solved.effects)
    recipe = whole.recipe[:, [*range(first), *(first + at for at in columns)]]
    return replace(
        whole,
        columns=[whole.columns[at] for at in columns],
        recipe=recipe,
        solved=whole.solved.select(columns),
    )


def _scores_of(found: Scores, columns: list[int], residuals: slice) -> Scores:
    return replace(
        found,
        cross=found.cross[np.ix_(columns, columns)],
        response_moments=found.response_moments[[0, 1 + 2 * columns[0], 2 + 2 * columns[0]]],
        meats=found.meats[:, residuals][:, :, columns][..., columns],
        leverage=found.leverage[..., columns],
    )
