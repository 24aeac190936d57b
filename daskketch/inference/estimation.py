"""From a problem to its estimate."""

from dataclasses import replace

import numpy as np

from daskketch.compressed import SketchKind
from daskketch.errors import SketchError, listing
from daskketch.inference.averaging import bias_of_average
from daskketch.inference.blocks import Block
from daskketch.inference.covariances import Covariance, for_instrument_tests
from daskketch.inference.fits import BlockFit, fit_block
from daskketch.inference.hypotheses import untestable
from daskketch.inference.iv.first_stage import first_stage_test
from daskketch.inference.iv.reduced_form import ReducedForm
from daskketch.inference.iv.score import with_whole_score
from daskketch.inference.iv.strength import weak_instruments
from daskketch.inference.linalg import ratio
from daskketch.inference.partial import partial_estimates
from daskketch.inference.problem import Problem
from daskketch.inference.results import Estimate, FitOptions, Variance
from daskketch.inference.solution import Solution
from daskketch.inference.variance import variance


def residuals_to_score(solution: Solution, options: FitOptions) -> np.ndarray | None:
    """(d, K) the residuals whose scores a second pass must gather before `estimate`. None if it needs no pass.

    Those of the first stages and of the instruments' tests are among them, since no other pass will follow.
    """
    problem = solution.problem
    if problem.covariance(options) is not Covariance.SECOND_PASS:
        return None
    fits = [solution.fits[0], *map(solution.fits[0].first_stage, solution.model.endogenous)]
    if problem.endogenous:
        fits += ReducedForm(problem, solution.fits[0], options).plan().values()
    return np.column_stack(
        list({fit.residual_weights.tobytes(): fit.residual_weights for fit in fits}.values())
    )


def estimate(solution: Solution, options: FitOptions) -> Estimate:
    """Add errors and tests to a solution. Its problem holds the scores that `residuals_to_score` asked for."""
    problem = solution.problem
    result, weak = _finish(solution, options)
    # Weak instruments and rows chosen by leverage bias a fit in ways that have their own warnings.
    if len(solution.fits) == 1 or weak or problem.data.kind is SketchKind.GREEDY:
        return result

    stack = fit_block(Block.stack([fit.block for fit in solution.fits]), solution.model)
    params = stack.params
    if options.estimator != "complete":
        params = partial_estimates(problem, [stack], replace(options, target="sample"))[0][0]
    bias = bias_of_average(solution, result, params)
    if bias is None:
        return result
    solution = replace(solution, fits=[stack], warnings=[*solution.warnings, bias])
    return replace(
        _finish(solution, replace(options, combine="stack"))[0],
        sketch_params=result.sketch_params,
        sketch_errors=result.sketch_errors,
        sketch_covariances=result.sketch_covariances,
    )


def _finish(solution: Solution, options: FitOptions) -> tuple[Estimate, bool]:
    """The estimate, and whether its instruments are weak."""
    problem, result = solution.problem, _conclude(solution, options)
    if not problem.endogenous:
        return result, False
    # Tests of the instruments wait until they are asked for, unless they need the second pass.
    auxiliary = ReducedForm(problem, solution.fits[0], options).gather() if problem.scores else {}
    weak = weak_instruments(solution, result)
    return replace(result, auxiliary=auxiliary, warnings=(*result.warnings, *weak)), bool(weak)


def _conclude(solution: Solution, options: FitOptions) -> Estimate:
    problem, model, fits = solution.problem, solution.model, solution.fits
    stages = [[fit.first_stage(regressor) for fit in fits] for regressor in model.endogenous]
    each, spread = _estimates(problem, fits, options)
    params, covariances = each.mean(axis=0), tuple(spread.each)
    errors = np.sqrt([V.diagonal() for V in covariances])
    if solution.unpooled:
        options, covariances = replace(options, combine="stack"), ()
        each, errors = _unpooled(solution, options)

    first_options = for_instrument_tests(problem.setting, options)
    if problem.covariance(options) is Covariance.ZERO:
        first_options = replace(options, cov="classical")  # the fit itself needed no second pass
    first = [first_stage_test(problem, s, len(model.instruments), first_options) for s in stages]
    warnings = [*options.warnings, *solution.warnings, *spread.warnings]
    untested = [
        problem.names[c] for c, test in zip(model.endogenous, first, strict=True) if np.isnan(test.statistic)
    ]
    if untested and spread.banding is not None and spread.banding.bands:
        reason = untestable(len(model.instruments), spread)
        warnings.append(f"The first stage of {listing(untested)} has no F statistic. {reason}")
    elif untested:
        warnings.append(
            f"The first stage of {listing(untested)} has no F statistic: too few clusters or rows lie "
            f"behind its {len(model.instruments)} instruments. Use fewer instruments."
        )

    full = spread.full
    if problem.clusters and not problem.data.kind.exact:
        full = np.full_like(full, np.nan) if spread.full_clustered is None else spread.full_clustered
    widening = np.sqrt(ratio(spread.covariance.diagonal(), full * (problem.data.share_read or 1), np.nan))
    if not problem.data.kind.exact and any(test.weak for test in first):
        widening[:] = np.nan
    groupings = solution.problem.scores.groupings if solution.problem.scores else ()
    centred = 0 in solution.model.x or _spans_constant(solution.fits[0])
    return Estimate(
        columns=np.array(model.x),
        params=params,
        covariance=spread.covariance,
        df=spread.df,
        df_resid=sum(fit.df for fit in fits),
        rank=spread.rank,
        band_shares=spread.band_shares,
        row_wise=spread.row_wise,
        dropped=_missing(problem.exogenous + problem.endogenous, model.x),
        dropped_instruments=_missing(problem.instruments, model.instruments),
        instruments=model.instruments,
        sketch_params=each,
        sketch_errors=errors,
        sketch_covariances=covariances,
        rsquared=_rsquared(solution, centred),
        centred=centred,
        n_clusters=tuple(None if each.folded else each.n_clusters for each in groupings),
        first_stage=tuple(first),
        widening=np.maximum(widening, 1) if options.target == "population" else widening,
        options=options,
        banding=spread.banding,
        warnings=tuple(warnings),
    )


def _estimates(problem: Problem, fits: list[BlockFit], options: FitOptions) -> tuple[np.ndarray, Variance]:
    if options.estimator in ("partial", "combined"):
        return partial_estimates(problem, fits, options)
    fits = [with_whole_score(fit, options) for fit in fits]
    return np.array([fit.params for fit in fits]), variance(problem, fits, options)


def _missing(asked: tuple[int, ...], kept: tuple[int, ...]) -> tuple[int, ...]:
    present = set(kept)
    return tuple(column for column in asked if column not in present)


def _unpooled(solution: Solution, options: FitOptions) -> tuple[np.ndarray, np.ndarray]:
    """Each sketch's estimates and errors, with NaN for a coefficient that it lost or gave another meaning."""
    place = {column: k for k, column in enumerate(solution.model.x)}
    params, errors = np.full((2, len(solution.unpooled), len(place)), np.nan)
    for j, (block, found) in enumerate(solution.unpooled):
        if not found.solvable or (options.estimator != "complete" and found.relations):
            continue
        fit = fit_block(block, found.model)
        sound = [k for k, column in enumerate(found.model.x) if column not in found.tangled]
        places = [place[found.model.x[k]] for k in sound]
        try:
            each, spread = _estimates(solution.problem, [fit], options)
        except SketchError:  # too few clusters or row groups for errors of its own
            params[j, places] = fit.params[sound]
        else:
            params[j, places], errors[j, places] = each[0, sound], np.sqrt(spread.each[0].diagonal()[sound])
    return params, errors


def _rsquared(solution: Solution, centred: bool) -> float:
    """An estimate of the full fit's R². Each sum of squares is freed of the sketch's overfitting."""
    data, model, fits = solution.problem.data, solution.model, solution.fits
    n, p = data.source_rows, fits[0].p
    if data.kind is not SketchKind.GREEDY:
        parts = [(data.rows[fit.block.span], fit.block.count, fit.rss) for fit in fits]
    elif (
        data.auxiliary_sketch is not None and not data.totals.frequency
    ):  # greedy rows spread far more than the data
        residuals = data.auxiliary_sketch @ np.mean([fit.residual_weights for fit in fits], axis=0)
        parts = [(data.auxiliary_sketch, len(residuals), residuals @ residuals * (1 - p / len(residuals)))]
    else:
        return np.nan
    unexplained = total = 0.0
    for rows, count, rss in parts:
        response, constant = rows[:, model.response], rows[:, 0]
        if centred and constant.any():
            response = response - constant * (constant @ response / (constant @ constant))
        unexplained += rss * count * (n - p) / (count - p)
        total += response @ response * count * (n - centred) / (count - centred)
    rsquared = float(1 - unexplained / total)
    return rsquared if model.endogenous else max(rsquared, 0.0)


def _spans_constant(fit: BlockFit) -> bool:
    """Whether the regressors add up to the constant, as a full set of dummies does."""
    constant = fit.block.data.rows[fit.block.span, 0]
    fitted = fit.block.values[:, fit.block.places(fit.model.x)] @ (constant @ fit.z @ fit.loadings)
    return bool(np.linalg.norm(constant - fitted) < 1e-7 * np.linalg.norm(constant))
