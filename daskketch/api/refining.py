"""`refine`: from a sketched fit to the full data's."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from daskketch.api.fit import Fit
from daskketch.api.job import Job, open_data
from daskketch.api.options import PassOptions
from daskketch.api.sketches import announced, fit_quietly
from daskketch.errors import SketchError
from daskketch.inference.refinement import one_step
from daskketch.value.coverage import usable_option

_READING = ("names", "filters", "csv", "storage_options", "client", "progress")
_NEGLIGIBLE = 0.25  # standard errors: a shift this large takes a 95% interval down to 94.3%


def refine(fit: Fit, data: Any, *, tol: float | None = None, cov: str | None = None, **options: Any) -> Fit:
    """Correct a sketched fit with the data that it came from, and give it the full data's standard errors.

    Without `tol`, this is the one-step correction. With it, the result is within `tol` standard errors of the
    full fit. Those errors need X'X, and once a pass has gathered that, iterating needs no further pass.
    So classical errors take one pass and others two, as `passes` on the result reports.

    Options: names, filters, csv, storage_options, client and progress, as for `sketch`.
    """
    if not isinstance(fit, Fit):
        raise SketchError(f"refine takes the result of ols or iv first, not a {type(fit).__name__}.")
    if tol is not None and not (isinstance(tol, Real) and tol > 0):
        raise SketchError(f"tol is a share of a standard error, above zero, not {tol!r}.")
    for name in options.keys() - _READING:
        raise SketchError(
            f"refine keeps the fit's own {name!r}. It takes only tol, cov, {', '.join(_READING)}."
        )
    record = fit._record
    if cov is None and record.reading is None and fit.method != "exact":
        cov = fit._estimate.options.cov
    job = _exact_job(fit, data, options)
    job = job if cov == "classical" else job.rereadable()
    estimator = "liml" if fit._estimate.options.estimator == "liml" else "complete"
    full = fit_quietly(job.sketch(), fit._formula, job, cov=cov, estimator=estimator)
    if record.reading is None and not _same_data(fit, full):
        raise SketchError(
            f"These are not the data that the fit came from: they give {full.nobs:,} rows against its {fit.nobs:,}, "
            "or other column totals. Pass the same data, or use ols(..., method='exact') on these."
        )
    estimate = full._estimate
    if tol is None:
        params, notes = _corrected(fit, full)
        estimate = replace(
            estimate, params=params, sketch_params=params[None], warnings=estimate.warnings + notes
        )
    refined = Fit(full._record, full._formula, full._model, full._problem, estimate)
    refined.passes = 1 if estimate.options.cov == "classical" else 2
    refined.method = "exact" if estimate.params is full._estimate.params else f"{fit.method}, one step"
    return announced(refined)


def _exact_job(fit: Fit, data: Any, options: dict[str, Any]) -> Job:
    record = fit._record
    covered = record.coverage[0]
    kept = {name: usable_option(getattr(covered, name)) for name in ("filters", "csv") if name not in options}
    chosen = PassOptions(**kept, **options, method="exact", seed=fit.seed)
    # If rows were dropped, other sketched terms may have been the cause, and must be read to drop the same ones.
    formula = record.design.formula.vouched_by(fit._formula) if record.n_dropped else fit._formula
    source = open_data(data, chosen)
    return Job(source, replace(record.design, formula=formula).bound(source.schema), chosen)


def _same_data(fit: Fit, full: Fit) -> bool:
    before, now = fit._problem, full._problem
    if fit.nobs != full.nobs or before.names != now.names:
        return False
    largest = np.linalg.norm(now.data.rows, axis=0) * np.sqrt(now.data.moments.weight)  # that a sum could be
    return bool((np.abs(before.data.moments.sums - now.data.moments.sums) <= 1e-9 * largest).all())


def _corrected(fit: Fit, full: Fit) -> tuple[np.ndarray, tuple[str, ...]]:
    goal = full._estimate

    def distance(params: np.ndarray) -> float:
        gaps = np.abs(params - goal.params) / np.maximum(goal.errors, np.finfo(float).tiny)
        return float(np.max(gaps[full._regression.shown], initial=0))

    if fit.method == "exact" and fit._record.reading is None:
        return goal.params, ()
    if not fit.params.index.equals(full.params.index):
        return goal.params, (
            "The sketch did not identify every coefficient, so this is the full fit instead.",
        )
    problem, share = fit._problem, fit._record.compressed.share_read or 1
    problem = replace(problem, data=replace(problem.data, rows=problem.data.rows / np.sqrt(share)))
    params = one_step(problem, fit._estimate, full._problem, goal)
    if distance(params) > max(distance(fit._estimate.params), _NEGLIGIBLE):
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
