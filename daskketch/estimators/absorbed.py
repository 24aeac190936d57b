"""OLS and 2SLS on all rows with absorbed effects: `feols`.

The first pass gives the demeaned cross-products as a difference, and so the coefficients to many digits. The
second sums the cross-products of the demeaned rows themselves, and the scores of the first pass's residuals.
"""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from daskketch.absorption import scores
from daskketch.absorption.absorber import Absorbed, Settings, count_parameters
from daskketch.absorption.tables import count_variables
from daskketch.compressed import ColumnTotals, Compressed, SketchKind
from daskketch.design.basis import Basis
from daskketch.design.coding import Column
from daskketch.design.design import Design
from daskketch.design.effects import without_effects
from daskketch.design.model import Model, base_columns, stored_precision
from daskketch.errors import SketchError, listing, warn
from daskketch.estimators.absorbing import Absorption
from daskketch.estimators.fitted_effects import FittedEffects, effects_in
from daskketch.estimators.fitting import fit_data
from daskketch.estimators.job import Job
from daskketch.estimators.regression import Regression, check_model, check_response
from daskketch.estimators.sketched import spec_for
from daskketch.inference.blocks import OFFSET_ROUNDING
from daskketch.inference.covariances import Setting, choose
from daskketch.inference.estimation import estimate, residuals_to_score
from daskketch.inference.problem import Problem, Scores, SecondPass
from daskketch.inference.results import Estimate, FitOptions
from daskketch.inference.solution import Solution, solve
from daskketch.inference.variance.bands import FEW_CLUSTER_DF, FEW_CLUSTERS
from daskketch.reductions.gram.triangle import semidefinite_root
from daskketch.storage.record import Record

# A column is collinear if the effects and the earlier columns leave less than this share of its norm.
_COLLINEAR = 1e-6
# The scores are gathered again if the second pass moves a residual by more than this share of its norm.
_RESIDUAL_DRIFT = 1e-6
_MOST_SCORE_PASSES = 4
# A problem needs a regressor. In y ~ 1 | a, the constant stands in: it explains nothing of a demeaned response.
_CONSTANT_ALONE = (0,)


def solver_settings(tolerance: Any, max_iterations: Any) -> Settings:
    if not (isinstance(tolerance, Real) and 0 < float(tolerance) < 1):
        raise SketchError(f"fixef_tol must lie between 0 and 1, as 1e-8 does, not {tolerance!r}.")
    if (
        isinstance(max_iterations, bool)
        or not isinstance(max_iterations, Integral)
        or int(max_iterations) < 1
    ):
        raise SketchError(f"fixef_maxiter must be a whole number of at least 1, not {max_iterations!r}.")
    return Settings(float(tolerance), int(max_iterations))


def fit_panel(job: Job, settings: Settings) -> Regression:
    """Without effects, this is the exact fit."""
    formula = job.design.formula
    check_model(formula, instrumented=bool(formula.endogenous))
    regression = _fit_absorbed(job, settings) if formula.effects else fit_data(job)
    return replace(regression, passes=job.dataset.reads.passes)


def _fit_absorbed(job: Job, settings: Settings) -> Regression:
    formula, n_ways = job.design.formula, len(job.design.clusters)
    setting = Setting.of(SketchKind.EXACT, n_ways, None, bool(formula.endogenous), True)
    options = choose(setting, **job.options.of_fit)
    absorption = Absorption.of(job, lambda basis: roles_of(job, basis)[0], settings)
    return fit_absorption(job, absorption, options)


def first_residuals(job: Job, absorption: Absorption, options: FitOptions) -> np.ndarray:
    """Those whose scores the second pass gathers, as the first pass gives them."""
    roles = roles_of(job, absorption.tally.basis)[1]
    used = replace(options, cov="classical") if roles[0] == _CONSTANT_ALONE else options
    return _residuals(solve(pose_demeaned(absorption, roles, absorption.solved.within), used), used)


def fit_absorption(
    job: Job, absorption: Absorption, options: FitOptions, found: scores.Scores | None = None
) -> Regression:
    """`found` are the scores of `first_residuals`, if a pass that several models share has gathered them."""
    formula, design, tally, solved = (
        job.design.formula,
        absorption.design,
        absorption.tally,
        absorption.solved,
    )
    roles = roles_of(job, tally.basis)[1]
    effects_alone = roles[0] == _CONSTANT_ALONE
    used = replace(options, cov="classical") if effects_alone else options
    solution, found = _solve_with_scores(absorption, roles, used, found)
    problem, fit = solution.problem, solution.fits[0]
    record = Record(spec_for(job), design, tally.basis, problem.data, tally.n_dropped, job.provenance(0))
    for message in record.warnings:
        warn(message)

    weight, total, squares = found.response_moments[:3]
    centred = any(effect.has_intercept for effect in solved.effects) or "Intercept" in problem.names[1:]
    unexplained = fit.rss / (squares - centred * total**2 / weight)
    effects = FittedEffects(
        design.effects,
        effects_in(solved, fit.residual_weights[1:]),
        solved.n_singletons,
        count_clusters(design, found),
        solved.convergence,
        rsquared_within=1 - fit.rss / found.cross[0, 0],
        rsquared_adj=1 - unexplained * (solved.nobs - centred) / fit.df,
        disconnected=solved.disconnected,
    )
    result = replace(estimate(solution, used), rsquared=1 - unexplained)
    if effects_alone:
        result = replace(without_coefficients(result), options=options)
    regression = Regression(record, formula, problem, result, "exact", absorbed=effects)
    dropped = dropped_warnings(problem, result.dropped + result.dropped_instruments)
    return regression.with_warnings(
        *formula.warnings, *record.warnings, *dropped, *few_decide(design, solution, found)
    )


def count_clusters(design: Design, found: scores.Scores | None) -> dict[str, int]:
    counts = found.n_clusters.tolist() if found else []
    return {factor.name: count for factor, count in zip(design.clusters, counts, strict=False)}


def few_decide(design: Design, solution: Solution, found: scores.Scores | None) -> list[str]:
    """Warnings of regressors and instruments whose variation lies in few of many clusters, as if few are treated."""
    if found is None or not found.meats.size:
        return []
    model, names, messages = solution.model, solution.problem.names, []
    for (name, count), effective in zip(
        count_clusters(design, found).items(), found.effective_clusters, strict=True
    ):
        few = {names[at]: effective[at - 1] for at in model.z if at and effective[at - 1] < FEW_CLUSTER_DF}
        if few and count >= FEW_CLUSTERS:  # fewer have their own warning
            messages.append(
                f"A few of the {count:,} clusters of {name!r} decide {listing(few)}, as when few are treated or some "
                f"hold outliers. They amount to as few as {min(few.values()):.1f} equal ones, so the errors there "
                "can be far too small."
            )
    return messages


def without_coefficients(result: Estimate) -> Estimate:
    vectors = {name: getattr(result, name)[:0] for name in ("columns", "params", "df", "widening")}
    tables = {name: getattr(result, name)[:, :0] for name in ("sketch_params", "sketch_errors")}
    return replace(result, **vectors, **tables, covariance=np.zeros((0, 0)), sketch_covariances=(), rank=0)


def roles_of(job: Job, basis: Basis) -> tuple[list[Column], list[tuple[int, ...]]]:
    """The columns to demean, the response first, and the problem's positions for the three other roles."""
    formula = without_effects(job.design.formula)
    model = Model.of(formula, basis)
    check_response(formula, model)
    spanned = any(effect.has_intercept for effect in job.design.effects)
    columns, roles = list(model.response), []
    for role in (model.exogenous[spanned:], model.endogenous, model.instruments):
        roles.append(tuple(range(1 + len(columns), 1 + len(columns) + len(role))))
        columns += role
    if not roles[0] + roles[1]:
        roles[0] = _CONSTANT_ALONE
    return columns, roles


def _solve_with_scores(
    absorption: Absorption,
    roles: Sequence[tuple[int, ...]],
    options: FitOptions,
    shared: scores.Scores | None,
) -> tuple[Solution, scores.Scores]:
    solution = solve(pose_demeaned(absorption, roles, absorption.solved.within), options)
    for _ in range(_MOST_SCORE_PASSES):
        scored = _residuals(solution, options)
        found, shared = shared or absorption.scores(scored[1:]), None
        solution = solve(pose_demeaned(absorption, roles, found.cross), options)
        rows, wanted = solution.problem.data.rows, _residuals(solution, options)
        gaps = np.linalg.norm((rows @ wanted)[:, :, None] - (rows @ scored)[:, None], axis=0)
        allowed = _RESIDUAL_DRIFT * np.linalg.norm(rows @ wanted, axis=0)
        allowed += 1e-12 * np.linalg.norm(rows, axis=0) @ np.abs(wanted)  # for a perfect fit
        if (gaps.min(axis=1, initial=np.inf) <= allowed).all():
            break
    else:
        raise SketchError(
            f"The residuals still moved after {_MOST_SCORE_PASSES} passes, so the standard errors cannot be trusted. "
            "The regressors are too nearly collinear, or the data changed between the passes."
        )
    gathered = second_pass(absorption.solved, found, wanted, gaps.argmin(axis=1)) if gaps.size else None
    return replace(solution, problem=replace(solution.problem, scores=gathered)), found


def second_pass(solved: Absorbed, found: scores.Scores, residuals: np.ndarray, nearest: Any) -> SecondPass:
    """`nearest` gives each of the residuals its position among those that were scored."""
    groupings = tuple(
        Scores([_root(meats[k]) for k in nearest], count=count)
        for meats, count in zip(found.meats, found.n_clusters.tolist() or [None], strict=True)
    )
    absorbed_df = count_parameters(solved.effects, solved.n_levels, list(map(any, found.nested)))
    return SecondPass(residuals, groupings, absorbed_df)


def _residuals(solution: Solution, options: FitOptions) -> np.ndarray:
    residuals = residuals_to_score(solution, options)
    return np.zeros((len(solution.problem.names), 0)) if residuals is None else residuals


def _root(meat: np.ndarray) -> np.ndarray:
    """F with F'F = meat, and a first column of zeros for the constant."""
    return np.pad(semidefinite_root(meat.copy(), np.sqrt(meat.diagonal()), 1e-15), ((0, 0), (1, 0)))


def pose_demeaned(absorption: Absorption, roles: Sequence[tuple[int, ...]], cross: np.ndarray) -> Problem:
    """The regression among the demeaned columns. The constant leads them, but is no regressor."""
    solved, design, columns = absorption.solved, absorption.design, absorption.columns
    first, basis, formula = (
        count_variables(solved.effects),
        absorption.tally.basis,
        without_effects(design.formula),
    )
    norms, weight = np.sqrt(solved.cross.diagonal()[first:].clip(0)), float(solved.cross[0, 0])
    rounding = demeaning_error(solved, stored_precision(formula, basis, list(columns))[0])
    varies = cross.diagonal() > rounding**2
    root = semidefinite_root(cross * np.outer(varies, varies), norms, (_COLLINEAR / 10) ** 2)
    rows = np.zeros((1 + len(columns),) * 2)
    rows[0, 0], rows[1 : 1 + len(root), 1:] = np.sqrt(weight), root

    nobs, names = solved.nobs, ("Intercept", *(column.name for column in columns))
    weight = nobs if design.frequency else weight
    totals = ColumnTotals(
        nobs, weight, design.frequency, weight * np.eye(len(rows))[0], np.full(len(rows), nobs), None
    )
    absorbed_df = count_parameters(solved.effects, solved.n_levels, [False] * len(solved.effects))
    absorbed_df -= roles[0] == _CONSTANT_ALONE
    data = Compressed(
        SketchKind.EXACT, rows, np.array([0, len(rows)]), totals,
        rounding_error=np.r_[0, rounding], absorbed_df=absorbed_df,
    )  # fmt: skip
    exogenous, endogenous, instruments = roles
    bases = frozenset(1 + at for at in base_columns(formula, basis, list(columns)))
    problem = Problem(data, names, 1, exogenous, endogenous, instruments, len(design.clusters), bases=bases)
    check_variation(problem, np.r_[True, varies])
    return problem


def demeaning_error(solved: Absorbed, stored: np.ndarray) -> np.ndarray:
    """The norm under which each demeaned column counts as zero. `stored` is the relative error of its values."""
    first = count_variables(solved.effects)
    norms = np.sqrt(solved.cross.diagonal()[first:].clip(0))
    offsets = np.abs(solved.origin[first:]) * np.sqrt(solved.cross[0, 0])
    return _COLLINEAR * norms + (OFFSET_ROUNDING + stored) * (norms + offsets)


def check_variation(problem: Problem, varies: np.ndarray) -> None:
    names, data = problem.names, problem.data
    if not varies[problem.response]:
        raise SketchError(
            f"The effects absorb the response {names[problem.response]!r}: there is nothing left to explain."
        )
    regressors = problem.endogenous or problem.exogenous
    if not varies[list(regressors)].any():
        raise SketchError(
            f"No {'endogenous ' * bool(problem.endogenous)}regressor is left: the effects absorb "
            f"{listing(names[at] for at in regressors)}. A regressor must vary within their levels."
        )
    width = np.count_nonzero(varies[list(problem.exogenous + problem.instruments)])
    if data.totals.nobs <= data.absorbed_df + width:
        raise SketchError(
            f"The data have {data.totals.nobs:,} rows after singletons: too few for {data.absorbed_df:,} effects "
            f"and {width:,} other columns. Absorb fewer or coarser effects."
        )


def dropped_warnings(problem: Problem, dropped: Sequence[int]) -> list[str]:
    absorbed = [at for at in dropped if not problem.data.rows[:, at].any()]
    reasons = (
        (absorbed, ("does", "do"), "not vary within the levels of the effects"),
        (
            [at for at in dropped if at not in absorbed],
            ("is", "are"),
            "collinear with the effects and the other terms",
        ),
    )
    return [
        f"{listing(problem.names[at] for at in columns)} {verbs[len(columns) > 1]} {reason}, "
        f"and {'were' if len(columns) > 1 else 'was'} dropped."
        for columns, verbs, reason in reasons
        if columns
    ]
