"""Logit, probit and Poisson regression on all rows: `feglm` and `fepois`.

Without absorbed effects, the first pass draws a pilot sample. Newton's method starts from the fit on that sample.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from daskketch.absorption.absorber import Settings
from daskketch.absorption.partitions import CHANGED
from daskketch.compressed import Compressed, SketchKind
from daskketch.design.coding import coding_matrix
from daskketch.design.data_warnings import check_padding
from daskketch.design.model import Model
from daskketch.design.terms import Factor, Term
from daskketch.errors import SketchError, listing, warn
from daskketch.estimators.absorbed import dropped_warnings, few_decide, without_coefficients
from daskketch.estimators.absorbed_glm import AbsorbedPasses
from daskketch.estimators.irls import Evaluation, Limits, Point, Result, maximise, params_of, too_few_passes
from daskketch.estimators.job import Job, caller_names
from daskketch.estimators.regression import Regression, check_model, check_response, pose
from daskketch.estimators.sketched import spec_for
from daskketch.estimators.transforms import learn
from daskketch.inference.covariances import Setting, choose
from daskketch.inference.estimation import estimate
from daskketch.inference.families import Family, Likelihood
from daskketch.inference.problem import Problem, Scores, SecondPass
from daskketch.inference.results import Estimate, FitOptions
from daskketch.inference.solution import Solution
from daskketch.reductions.fold import Fold
from daskketch.reductions.statistics.likelihood import NewtonPass, NewtonSums, PilotPass, Sample
from daskketch.reductions.tally import Tally
from daskketch.sources.base import Kind
from daskketch.storage.record import Record, check_rows_left

_SHRINKAGE = 0.02  # of the responses toward their mean, for a pilot sample that has no maximum of its own
_SEPARATED_BY_EFFECTS = (
    "Separation: the absorbed effects together seem to predict some rows perfectly. Those rows do not move the "
    "coefficients, but they count in nobs and in the small-sample factors of the errors, and some effects have no "
    "finite value. Leave out the rows whose predicted mean is next to 0 or 1, or absorb coarser effects."
)


def iteration_limits(tolerance: Any, max_iterations: Any, max_passes: Any) -> Limits:
    if not (isinstance(tolerance, Real) and 0 < float(tolerance) < 1):
        raise SketchError(f"iwls_tol must lie between 0 and 1, as 1e-6 does, not {tolerance!r}.")
    counts = {"iwls_maxiter": (max_iterations, 1), "max_passes": (2 if max_passes is None else max_passes, 2)}
    for name, (value, least) in counts.items():
        if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
            why = " The first pass only finds a starting point." * (name == "max_passes")
            raise SketchError(f"{name} must be a whole number of at least {least}, not {value!r}.{why}")
    return Limits(float(tolerance), int(max_iterations), max_passes and int(max_passes))


def fit_glm(job: Job, family: Family, offset: Any, limits: Limits, settings: Settings) -> Regression:
    formula, dataset = job.design.formula, job.dataset
    if formula.endogenous:
        raise SketchError(f"{formula.text!r} has instruments, which a {family.name} model cannot take.")
    check_model(formula, instrumented=False)
    if len(formula.response) > 1 or formula.response[0].scale != 1:
        raise SketchError(
            f"A {family.name} model takes one response, but the left side of {formula.text!r} is not a single "
            "term. To compute a response, write it inside I()."
        )
    setting = Setting.of(SketchKind.EXACT, len(job.design.clusters), None, False, True)
    options = choose(setting, **job.options.of_fit)
    design = replace(job.design, offset=_offset_term(job, offset)).bound(dataset.source.schema)
    dataset.allow_rereading()
    job = replace(job, design=learn(design, dataset))
    if limits.max_passes and limits.max_passes < dataset.reads.passes + 2:
        raise too_few_passes(limits, f"the formula's transforms took {dataset.reads.passes}")

    effects, n_separated, messages = None, 0, []
    if formula.effects:
        passes = AbsorbedPasses(job, family, limits, settings)
        result = maximise(passes, None, limits, dataset.reads.passes)
        problem, effects = result.solution.problem, passes.fitted(result.solution)
        record = _record(job, passes.absorption.tally, problem.data)
        found, n_separated = _estimate(result, options), passes.n_rows - problem.data.totals.nobs
        found = without_coefficients(found) if problem.exogenous == (0,) else found
        messages = [*dropped_warnings(problem, found.dropped), *passes.incidental_bias(problem)]
        messages += [_SEPARATED_BY_EFFECTS] * result.separated
        messages += few_decide(job.design, result.solution, passes.scores)
    else:
        record, result = _fit_plain(job, family, limits, options)
        problem, found = result.solution.problem, _estimate(result, options)
    here = result.evaluation
    loglik, deviance = here.loglik + result.gain + here.constants[1], here.deviance - 2 * result.gain
    likelihood = Likelihood(
        family, float(loglik), max(float(deviance), 0.0), bool(result.converged), n_separated
    )
    fit = Regression(
        record, formula, problem, found, "exact", dataset.reads.passes, effects, likelihood=likelihood
    )
    return fit.with_warnings(*formula.warnings, *record.warnings, *messages, *_stopped_early(fit, result))


def _record(job: Job, tally: Tally, data: Compressed) -> Record:
    record = Record(spec_for(job), job.design, tally.basis, data, tally.n_dropped, job.provenance(0))
    for message in record.warnings:
        warn(message)
    return record


def _offset_term(job: Job, offset: Any) -> Term | None:
    if offset is None:
        return None
    if not isinstance(offset, str):
        raise SketchError(
            f"offset= takes a column or an expression such as 'np.log(exposure)', not a {type(offset).__name__}."
        )
    schema = job.dataset.source.schema
    named = offset in schema or offset.isidentifier()
    factor = Factor.of_column(offset, schema) if named else Factor.of_code(offset, schema, caller_names())
    if factor.as_levels or (named and schema[offset] not in (Kind.NUMBER, Kind.UNKNOWN)):
        raise SketchError(f"The offset {offset!r} must be numbers.")
    return Term((factor,))


def _estimate(result: Result, options: FitOptions) -> Estimate:
    """The errors of the last least-squares problem, whose dispersion is known to be one."""
    solution = result.solution
    problem, fit = solution.problem, solution.fits[0]
    scores = problem.scores and replace(problem.scores, residuals=fit.residual_weights[:, None])
    found = estimate(replace(solution, problem=replace(problem, scores=scores), warnings=[]), options)
    if options.cov == "classical":
        # With absorbed effects, fixest's small-sample factor applies.
        factor = (fit.block.count - 1) / fit.df if problem.data.absorbed_df else 1.0
        found = replace(found, covariance=factor * fit.bread)
    if options.cov != "cluster":
        found = replace(found, df=np.full(fit.p, np.inf))
    dropped = tuple(at for at in range(2, len(problem.names)) if at not in solution.model.x)
    return replace(found, rsquared=np.nan, dropped=dropped, sketch_errors=found.errors[None])


def _stopped_early(fit: Regression, result: Result) -> list[str]:
    if result.converged:
        return []
    start = f"The fit stopped after {fit.passes} passes, before it converged."
    if result.move >= 1 or not fit.coefficients:
        return [
            f"{start} Its last step was still large, so it may be far from the maximum. Allow more passes."
        ]
    shifts = np.abs(result.step) / fit.estimate.errors
    return [
        f"{start} The last step moved {fit.coefficients[shifts.argmax()]!r} the most, by {shifts.max():.2g} "
        f"standard errors. The coefficients may still be off by about {shifts.max() * result.move:.1g} standard "
        f"errors, and the errors themselves by {100 * result.move:.1g}%."
    ]


def _fit_plain(job: Job, family: Family, limits: Limits, options: FitOptions) -> tuple[Record, Result]:
    design, formula = job.design, job.design.formula
    response = formula.response[0].name
    fold = Fold(design, PilotPass(family, response))
    fold.check_size()
    (partial,) = job.dataset.run(fold, title="sampling")
    check_rows_left(partial)
    tally, pilot = partial.tally, partial.state
    check_padding(design, tally.observed)
    model = Model.of(formula, tally.basis)
    check_response(formula, model)
    low, high = pilot.extremes
    if low == high and (design.offset is None or low == 0 or (family.binary and low == 1)):
        raise SketchError(f"The response {response!r} is {low:g} in every row: there is nothing to explain.")
    _check_levels(job, family, tally)

    width, sample, whole = len(tally.slots), pilot.sample(), pilot.limit == np.inf
    empty = Compressed(
        SketchKind.EXACT, np.zeros((0, width)), np.zeros(2, int), tally.totals(design.frequency)
    )
    record, coding = _record(job, tally, empty), coding_matrix(model.columns, width)
    passes = _Passes(job, family, record, model, coding, pilot.constants, sample, options.cov != "classical")
    in_memory = replace(limits, max_passes=None)  # steps on the sample read nothing
    start = Point(params_of(maximise(_OnSample(passes, sample), None, in_memory).solution)) if whole else None
    result = maximise(
        passes, start or passes.pilot(), limits, job.dataset.reads.passes,
        near=whole, fallback=None if whole else passes.null_model(),
    )  # fmt: skip
    return record, result


def _check_levels(job: Job, family: Family, tally: Tally) -> None:
    """A level whose outcomes are all at one end shows in the exact totals, which saves dozens of passes."""
    totals, formula = tally.totals(False), job.design.formula
    if totals.cross is None:
        return
    recoded = {
        factor.code for factor in formula.factors() if factor.coding
    }  # may give a level no coefficient
    pure = (totals.cross == 0) | (family.binary & (totals.cross == totals.sums))
    levels = [
        " with ".join(f"{code} = {level}" for code, level in cell.levels)
        for cell, at in tally.slots.items()
        if pure[at] and cell.levels and not cell.numbers and recoded.isdisjoint(dict(cell.levels))
    ]
    if levels:
        raise SketchError(
            f"Separation: {formula.response[0].name!r} is always 0{' or always 1' * family.binary} where "
            f"{listing(levels)}, so such a level has no finite coefficient. Merge it with another, leave its rows "
            "out with filters=, or put the term after the bar, where such levels are dropped."
        )


@dataclass(repr=False)
class _Passes:
    """Evaluates the model on all rows."""

    job: Job
    family: Family
    record: Record
    model: Model
    coding: Any  # from the cells to the problem's columns
    constants: np.ndarray
    sample: Sample
    needs_scores: bool
    lookahead: float = 0.3
    settled: bool = True

    def reduction(self, point: Point | None, scored: bool) -> NewtonPass:
        coefficients = None if point is None else self.coding @ point.params
        response = self.model.response[0].positions[0]
        return NewtonPass(self.job.design, self.family, response, coefficients, scored and self.needs_scores)

    def evaluate(self, point: Point | None, scored: bool) -> Evaluation:
        reduction, record = self.reduction(point, scored), self.record
        (partial,) = self.job.dataset.run(Fold(record.design, reduction, record.basis), title="Newton step")
        if partial.tally.nrows != record.compressed.totals.nrows:
            raise SketchError(CHANGED)
        return Evaluation(partial.state.loglik, self.constants, lambda: self.pose(reduction, partial.state))

    def pose(self, reduction: NewtonPass, sums: NewtonSums) -> Problem:
        data = self.record.compressed
        rows, rounding_error = sums.factor.result(len(data.totals.sums))
        totals = replace(data.totals, sums=rows[0, 0] * rows[0], cross=None)
        # Under frequency weights the total weight counts the rows, which the working weights must not change.
        totals = replace(totals, nrows=totals.nobs, weight=float(totals.sums[0]), frequency=False)
        bounds = np.array([0, len(rows)])
        data = replace(data, rows=rows, bounds=bounds, totals=totals, rounding_error=rounding_error)
        problem = pose(replace(self.record, compressed=data), self.record.design.formula)[1]
        results = (scorer.result(state) for scorer, state in zip(reduction.scorers, sums.scores, strict=True))
        scores = tuple(Scores([roots[0] @ self.coding], sizes, folded) for roots, sizes, folded in results)
        return replace(problem, scores=SecondPass(np.zeros(0), scores) if scores else None)

    def advance(self, point: Point | None, solution: Solution, move: float) -> Point:
        """The Newton step, corrected by what the sample shows of the score's curvature. That saves a pass."""
        newton = params = params_of(solution)
        if point is None or move > 1:
            return Point(newton)
        sample, x, y = self.sample, list(solution.model.x), self.sample.values[1]
        eta = sample.times(self.coding @ point.params) + sample.offset
        _, score, weight = self.family.derivatives(y, eta)
        for _ in range(2):
            change = sample.times(self.coding @ (params - point.params))
            remainder = self.family.derivatives(y, eta + change)[1] - score + weight * change
            params, root = newton.copy(), solution.fits[0].root
            params[x] += root @ (root.T @ (sample.sums(remainder, self.coding.shape[0]) @ self.coding)[x])
            correction, step = (
                solution.problem.data.rows @ (each - newton) for each in (params, point.params)
            )
            if not np.linalg.norm(correction) < np.linalg.norm(step) / 4:
                return Point(newton)
        return Point(params)

    def pilot(self) -> Point:
        """A sample may be separated where the data are not. Shrunken responses always have a maximum."""
        shrunken = self.sample.values.copy()
        shrunken[1] += _SHRINKAGE * (np.average(shrunken[1], weights=self.sample.weight) - shrunken[1])
        for sample in (self.sample, self.sample._replace(values=shrunken)):
            with suppress(SketchError):
                return Point(params_of(maximise(_OnSample(self, sample), None, Limits(1e-2, 20)).solution))
        return self.null_model()[0]

    def null_model(self) -> tuple[Point, float]:
        """The constant alone, and twice the deviance that the sample gives it."""
        sample, params = self.sample, np.zeros(self.coding.shape[1])
        y, weight = sample.values[1], sample.weight
        if self.model.has_constant:
            mean, offset = np.average([y, sample.offset], axis=1, weights=weight)
            params[0] = np.nan_to_num(self.family.link(mean) - offset, posinf=0, neginf=0)
        loglik = weight @ self.family.derivatives(y, params[0] + sample.offset)[0]
        return Point(params), 4 * abs(self.family.constants(y, weight)[0] - loglik)


class _OnSample:
    """Evaluates the model on the pilot sample, in memory."""

    lookahead, settled = np.inf, True

    def __init__(self, passes: _Passes, sample: Sample) -> None:
        self.passes, self.batch = passes, sample.batch()
        self.constants = passes.family.constants(sample.values[1], sample.weight)

    def evaluate(self, point: Point | None, scored: bool) -> Evaluation:
        reduction = self.passes.reduction(point, False)
        reduction.absorb(sums := reduction.start(), self.batch)
        return Evaluation(sums.loglik, self.constants, lambda: self.passes.pose(reduction, sums))

    def advance(self, point: Point | None, solution: Solution, move: float) -> Point:
        return Point(params_of(solution))
