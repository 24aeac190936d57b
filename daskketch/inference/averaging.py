"""Whether the mean of J fits is biased.

The mean has the bias of a fit on one sketch, which is large where a few rows have high leverage. The stack's
bias is J times smaller, and to first order the two have the same random error, so their gap measures the bias.
"""

import numpy as np
from scipy import special

from daskketch.inference.linalg import ratio
from daskketch.inference.results import Estimate
from daskketch.inference.solution import Solution
from daskketch.inference.variance.base import named, shown

_HARMLESS = 0.3  # standard errors: this much bias takes a 95% interval down to 94%
_FALSE_ALARMS = 0.001


def bias_of_average(solution: Solution, average: Estimate, stacked: np.ndarray) -> str | None:
    """A warning, if the average is further from the `stacked` coefficients than chance explains."""
    problem, fit = solution.problem, solution.fits[0]
    judged = shown(problem, fit)
    if not judged.any():
        return None
    gaps = ratio(np.abs(average.params - stacked), average.errors) * judged
    chance = -special.ndtri(_FALSE_ALARMS / judged.sum()) * np.sqrt(_gap_variance(solution, average))
    biased = gaps > max(_HARMLESS, chance)
    if not biased.any():
        return None
    return (
        f"The average of the {len(solution.fits)} fits is off by up to {gaps.max():.1f} standard errors in "
        f"{named(problem, fit, biased)}, as happens when a few rows have high leverage. So the fits were not "
        "averaged: this is one fit on the stacked sketches. Ask for it with combine='stack'."
    )


def _gap_variance(solution: Solution, average: Estimate) -> float:
    """In squared standard errors, on well-behaved data: about the relative variance of one sketch's X̂'X̂."""
    data, fits = solution.problem.data, solution.fits
    rows, p = np.mean([fit.block.count for fit in fits]), fits[0].p
    variance = (p + 1) / (rows - p)
    if average.first_stage:
        variance += 1 / min(stage.effective_f for stage in average.first_stage)
    if data.band is not None and not data.independent:
        # The sketches hold different clusters. How the bands differ in size tells how few each holds.
        sizes = np.bincount(data.band, data.rows[:, 0] ** 2)
        per_cluster = sizes.var() / sizes.mean() ** 2 * len(fits) / len(sizes) - 2 / rows
        variance += 3 * max(per_cluster, 0)  # the fourth moment of a normal regressor
    return float(variance)
