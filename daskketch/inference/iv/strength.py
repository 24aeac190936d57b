"""The warning that instruments are weak, and what would fix it.

The effective F of q instruments is about 1 + μ²/q. The concentration μ² grows as the first stage's variance
falls, so a sketch has only a share of the full data's, and an average of J fits has the bias of one.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from daskketch.compressed import SketchKind
from daskketch.errors import listing
from daskketch.inference.blocks import Block, Model
from daskketch.inference.fits import BlockFit, fit_block
from daskketch.inference.iv.first_stage import first_stage_test
from daskketch.inference.iv.reduced_form import ReducedForm
from daskketch.inference.liml import canonical, split
from daskketch.inference.linalg import column_squares, ratio
from daskketch.inference.problem import Problem
from daskketch.inference.results import WEAK_F, Estimate, FirstStage, FitOptions
from daskketch.inference.solution import Solution

MOST_BIAS = 0.5  # standard errors: this much takes a 95% interval down to 92%
_TAIL = 0.05  # on each side of an extrapolation


def least_f(model: Model, options: FitOptions) -> float:
    """For LIML this follows Stock and Yogo's critical values for size, which fall to about 4."""
    if options.estimator == "liml":
        return float(np.clip(1 + 16 / len(model.instruments), 4, WEAK_F))
    return WEAK_F


def weak_instruments(solution: Solution, estimate: Estimate) -> list[str]:
    problem, model, fits, options = solution.problem, solution.model, solution.fits, estimate.options
    strength, least = _strength(fits, estimate.first_stage), least_f(model, options)
    bias = 0.0 if options.estimator == "liml" else _bias(fits, estimate)
    if strength >= least and bias <= MOST_BIAS:
        return []

    whole = problem.data.kind.exact and not problem.data.partly_read
    rows = (
        "all the data" if whole else "the rows that were read" if problem.data.partly_read else "this sketch"
    )
    rows = rows if len(fits) == 1 else f"each of the {len(fits)} sketches"
    names = listing(problem.names[c] for c in model.endogenous)
    measure = "effective F" if len(model.endogenous) == 1 else "effective F of their weakest combination"
    message = f"The instruments for {names} are weak in {rows}: the {measure} is {strength:.3g}"
    if strength < least:
        message += f", under {least:.3g}."
    else:
        message += f", which leaves a bias of about {bias:.1f} standard errors."
        # The bias of a single fit, in its own standard errors, falls as the root of the concentration.
        least = max(least, 1 + (strength - 1) * (bias / MOST_BIAS) ** 2 / len(fits))
    if options.estimator == "liml":
        message += " LIML's errors and intervals are then unreliable."
    elif whole:
        message += " That pulls 2SLS toward OLS, and its intervals are unreliable."
    else:
        cause = "Reading less" if problem.data.kind.exact else "Sketching"
        message += f" {cause} weakens instruments and pulls 2SLS toward OLS"
        message += ", and averaging does not undo that." if len(fits) > 1 else "."
    remedies = f"anderson_rubin{'_set' if len(model.endogenous) == 1 else ''}() holds however weak they are"
    if options.estimator != "liml" and len(model.instruments) > len(model.endogenous):
        remedies += ", and estimator='liml' is less biased"
    return [" ".join([message, *([] if whole else [_remedy(solution, estimate, least)]), f"{remedies}."])]


def stacked_strength(form: ReducedForm) -> float:
    """The effective F of the weakest combination of regressors, on all J sketches stacked."""
    stages = form.stages or _first_stages(form.problem, form.fit, form.options)
    return _strength([form.fit], stages)


def _first_stages(problem: Problem, fit: BlockFit, options: FitOptions) -> list[FirstStage]:
    count = len(fit.model.instruments)
    return [first_stage_test(problem, [fit.first_stage(c)], count, options) for c in fit.model.endogenous]


def _strength(fits: Sequence[BlockFit], stages: Sequence[FirstStage]) -> float:
    """The effective F. Several regressors can each be strong while a combination of them is not."""
    least, model = min(stage.effective_f for stage in stages), fits[0].model
    if len(stages) == 1:
        return least
    ratios = [canonical(*(part[:, :-1] for part in split(fit)))[0] * _spare(fit) for fit in fits]
    weakest = np.mean(ratios) / (len(model.instruments) - len(stages) + 1)
    return min(least, float(weakest / _design_effect(fits, stages)))


def _design_effect(fits: Sequence[BlockFit], stages: Sequence[FirstStage]) -> float:
    """How much noisier the first stage is, at worst, than the classical formula has it."""
    classical = []
    for fit in fits:
        explained, left = (column_squares(part[:, :-1]) for part in split(fit))
        classical.append(ratio(explained * _spare(fit), left) / len(fit.model.instruments))
    return float(
        ratio(np.mean(classical, axis=0), np.array([stage.effective_f for stage in stages])).max() or 1
    )


def _spare(fit: BlockFit) -> int:
    return max(fit.block.count - len(fit.model.z) - fit.block.data.absorbed_in_rows, 1)


def _bias(fits: Sequence[BlockFit], estimate: Estimate) -> float:
    """Nagar's (q - K - 1)·(X̂'X̂)⁻¹·cov(v, u), in standard errors of the coefficient that it moves most."""
    count, each = len(estimate.first_stage), []
    for fit in fits:
        left = split(fit)[1]
        shared = left[:, :-1].T @ left @ fit.combination[-count - 1 :] / _spare(fit)
        each.append(fit.root[-count:] @ (shared @ fit.root[-count:]))
    bias = (len(estimate.instruments) - count - 1) * np.mean(each, axis=0)
    return float(ratio(np.abs(bias), estimate.errors[-count:]).max()) * _design_effect(
        fits, estimate.first_stage
    )


def _remedy(solution: Solution, estimate: Estimate, least: float) -> str:
    problem, model, fits = solution.problem, solution.model, solution.fits
    data, stack = problem.data, fits[0]
    stages: Sequence[FirstStage] = estimate.first_stage
    if len(fits) > 1:
        stack = fit_block(Block.stack([fit.block for fit in fits]), model)
        stages = _first_stages(problem, stack, replace(estimate.options, combine="stack"))
    strength = _strength([stack], stages)
    if len(fits) > 1 and strength >= least:
        return f"combine='stack' fixes it with no new pass: its effective F is {strength:.3g}."

    count = len(model.instruments) - len(model.endogenous) + 1
    gain = min(stage.full_gain for stage in stages)
    gain = max(gain, 1.0) if np.isfinite(gain) else data.totals.nrows / len(data.rows)
    gain /= data.share_read or 1
    low, high = (gain * _concentration(strength, count, chance) for chance in (1 - _TAIL, _TAIL))
    stacking = f"combine='stack' gives only {strength:.3g}. " if len(fits) > 1 else ""
    reach = f"an effective F of roughly {_rough(1 + low)} to {_rough(1 + high)}"
    exact = "method='exact' on all row groups" if problem.data.partly_read else "method='exact'"
    more = "a larger fraction" if problem.data.partly_read else "a larger m"
    if 1 + high < least:
        return f"{stacking}Even all rows would be weak, with {reach}, so no m fixes it."
    if 1 + low < least:
        caveat = f"All rows would give {reach}, so even they may be weak."
        return f"{stacking}{caveat} A fit on more will tell: use {more}, or {exact}."

    aim = (np.sqrt(least - 1) - special.ndtri(_TAIL) / np.sqrt(count)) ** 2  # which leaves room for chance
    remedy = exact
    if low > aim and data.kind is not SketchKind.GREEDY and not problem.data.partly_read:
        # The variance is the full fit's own, plus a sketching variance that falls as 1/m.
        rows = _rough(len(data.rows) * (gain - 1) / (low / aim - 1))
        remedy = f"m={rows} with J=1, or {exact}" if len(data.rows) < rows < data.totals.nrows else exact
    return f"{stacking}All rows would give {reach}. To fix it, use {remedy}."


def _concentration(strength: float, count: int, chance: float) -> float:
    """The μ²/q under which an F up to `strength` has this chance.

    A sketch whose F is low by luck bounds nothing, so the upper limit is at least that for an F of 1.
    """
    total = count * (strength if chance > 0.5 else max(strength, 1.0))
    if special.chdtr(count, total) <= chance:
        return 0.0
    return float(special.chndtrinc(total, count, chance)) / count


def _rough(value: float) -> int:
    return round(float(f"{value:.2g}"))
