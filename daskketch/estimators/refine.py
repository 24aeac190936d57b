"""`refine`: from a sketched fit to the full data's."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from daskketch.errors import SketchError
from daskketch.estimators.fitting import fit as fit_record
from daskketch.estimators.fitting import sketch_for_fit
from daskketch.estimators.job import Job, open_data
from daskketch.estimators.options import Options
from daskketch.estimators.regression import Regression
from daskketch.inference.refinement import one_step
from daskketch.storage.provenance import usable_option

_NEGLIGIBLE = 0.25  # standard errors: a shift this large takes a 95% interval down to 94.3%


def refine(fit: Regression, data: Any, tol: float | None, options: Options) -> Regression:
    if fit.absorbed:
        raise SketchError("feols has already fitted all rows exactly, so there is nothing to refine.")
    if fit.record.effects:
        raise SketchError(
            "refine cannot correct a fit from a sketch made with absorb=. feols gives the full fit, in two passes."
        )
    if tol is not None and not (isinstance(tol, Real) and tol > 0):
        raise SketchError(f"tol is a share of a standard error, above zero, not {tol!r}.")
    job = _exact_job(fit, data, options)
    record, chosen = sketch_for_fit(job, fit.formula)
    full = fit_record(record, fit.formula, chosen, job.dataset)
    if fit.record.reading is None and not _same_data(fit, full):
        rows = f"{_nobs(full):,} rows against its {_nobs(fit):,}"
        raise SketchError(
            "These are not the data that the fit came from: they give "
            f"{rows if _nobs(full) != _nobs(fit) else 'other levels or column totals'}. Pass the same data, or use "
            "ols(..., method='exact') on these."
        )
    full = replace(full, passes=job.dataset.reads.passes)
    if tol is not None:
        return full
    params, notes = _corrected(fit, full)
    method = "exact" if params is full.estimate.params else f"{fit.method}, one step"
    estimate = replace(full.estimate, params=params, sketch_params=params[None])
    return replace(full, estimate=estimate, method=method).with_warnings(*notes)


def _exact_job(fit: Regression, data: Any, options: Options) -> Job:
    record, used, cov = fit.record, fit.estimate.options, options.cov
    if cov is None and record.reading is None and fit.method != "exact" and used.cov != "jackknife":
        cov = used.cov
    kept = {
        name: usable_option(getattr(record.provenance[0], name))
        for name in ("filters", "csv")
        if getattr(options, name) is None
    }
    estimator = "liml" if used.estimator == "liml" else "complete"
    options = replace(options, **kept, method="exact", seed=record.spec.seed, cov=cov, estimator=estimator)
    # If rows were dropped, other sketched terms may have been the cause, and must be read to drop the same ones.
    formula = record.design.formula.with_functions_of(fit.formula) if record.n_dropped else fit.formula
    held = next((each.snapshot for each in reversed(record.provenance) if each.snapshot), None)
    return Job.on(open_data(data, options, held=held), replace(record.design, formula=formula), options)


def _nobs(fit: Regression) -> int:
    return fit.record.compressed.totals.nobs


def _same_data(fit: Regression, full: Regression) -> bool:
    before, now = fit.problem, full.problem
    if _nobs(fit) != _nobs(full) or before.names != now.names:
        return False
    largest = np.linalg.norm(now.data.rows, axis=0) * np.sqrt(now.data.totals.weight)  # that a sum could be
    return bool((np.abs(before.data.totals.sums - now.data.totals.sums) <= 1e-9 * largest).all())


def _corrected(fit: Regression, full: Regression) -> tuple[np.ndarray, tuple[str, ...]]:
    goal = full.estimate

    def distance(params: np.ndarray) -> float:
        gaps = np.abs(params - goal.params) / np.maximum(goal.errors, np.finfo(float).tiny)
        return float(np.max(gaps[full.shown], initial=0))

    if fit.method in ("exact", "moments") and fit.record.reading is None:
        return goal.params, ()
    if fit.coefficients != full.coefficients:
        return goal.params, (
            "The sketch did not identify every coefficient, so this is the full fit instead.",
        )
    problem, share = fit.problem, fit.record.compressed.share_read or 1
    problem = replace(problem, data=replace(problem.data, rows=problem.data.rows / np.sqrt(share)))
    params = one_step(problem, fit.estimate, full.problem, goal)
    if distance(params) > max(distance(fit.estimate.params), _NEGLIGIBLE):
        return goal.params, (
            "The one-step correction moved away from the full fit, as it does when m is close to the number of "
            "coefficients, so this is the full fit instead.",
        )
    if distance(params) > _NEGLIGIBLE:
        return params, (
            f"One step leaves a coefficient {distance(params):.2g} standard errors from the full fit, and the "
            "errors shown do not allow for that. Pass tol=0.01 to close the gap; it takes no further pass.",
        )
    return params, ()
