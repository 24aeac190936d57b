"""The partial and combined estimators of Ahfock, Astle and Richardson, sections 3.2 and 3.4."""

from collections.abc import Sequence

import numpy as np

from daskketch.errors import SketchError
from daskketch.inference.fits import BlockFit
from daskketch.inference.problem import Problem
from daskketch.inference.results import FitOptions, Variance
from daskketch.inference.variance.base import named, of_mean, residual_df, shown
from daskketch.inference.variance.projections import homoskedastic_full, sketch_variance, with_full_variance

FEWEST_ROWS_IN_A_SKETCH = 100


def partial_estimates(
    problem: Problem, fits: Sequence[BlockFit], options: FitOptions
) -> tuple[np.ndarray, Variance]:
    """Each sketch's estimate, (J, p), and the variance of their mean."""
    data, df = problem.data, residual_df(fits)
    sketch_variances = [sketch_variance(fit) for fit in fits]
    full = homoskedastic_full(fits, sketch_variances)
    partial = [_partial(fit) for fit in fits]
    params, each = np.array([beta for beta, _ in partial]), [V for _, V in partial]
    if options.estimator == "combined":
        # The two estimators are uncorrelated, and this weight gives the least mean squared error.
        phi = np.trace(of_mean(each)) / np.trace(of_mean(each) + of_mean(sketch_variances))
        params = phi * np.array([fit.params for fit in fits]) + (1 - phi) * params
        each = [phi**2 * V_S + (1 - phi) ** 2 * V_P for V_S, V_P in zip(sketch_variances, each, strict=True)]

    spread = Variance(of_mean(each), each, full.diagonal(), df, len(df))
    if options.target == "population":
        spread = with_full_variance(problem, fits, options, each, full, parts=1)
    parts = 1 if data.independent else fits[0].block.parts
    rare = data.totals.counts[list(fits[0].model.x)] < FEWEST_ROWS_IN_A_SKETCH * parts
    rare &= shown(problem, fits[0])
    if parts > 1 and rare.any():
        spread.warnings.append(
            f"Each sketch holds few rows of {named(problem, fits[0], rare)}, which biases the average of "
            "partial estimates. Use combine='stack'."
        )
    return params, spread


def _partial(fit: BlockFit) -> tuple[np.ndarray, np.ndarray]:
    """β* = (k - p - 1)/k·(X̃'X̃)⁻¹X'y, and its variance about the full fit by eq. 10.

    With an intercept, X and y are centred at their exact means. The variance then grows with the centred
    model sum of squares, and the fitted plane passes through the means.
    """
    block, k, p = fit.block, len(fit.residuals), fit.p
    if k <= p + 3:
        raise SketchError(f"m is too small: a partial estimate of {p} coefficients needs m above {p + 3}.")
    means, cross = block.means[:-1], _centred_cross(fit)
    inverse = (k - p - 1) / k * (fit.rotation @ fit.rotation.T) / block.parts  # unbiased for (X'X)⁻¹
    params = inverse @ cross
    mss = params @ cross
    variance = (k - p - 1) / ((k - p) * (k - p - 3)) * (mss * inverse + np.outer(params, params))
    if fit.model.centred:
        params[0] = block.means[-1] - means @ params
        variance[0] = -means @ variance
        variance[:, 0] = -variance @ means
    return params, variance


def _centred_cross(fit: BlockFit) -> np.ndarray:
    block, totals = fit.block, fit.block.data.totals
    assert totals.cross is not None
    cross = totals.cross[list(fit.model.x)]
    if not fit.model.centred:
        return cross
    offsets = block.means[:-1] * totals.sums[fit.model.response]
    # Centring cancels digits, and the full fit's own error in X'y is about this large.
    norms = np.linalg.norm(block.factor, axis=0)
    if (1e-14 * np.abs(offsets) > 0.1 * norms[:-1] * norms[-1] / np.sqrt(totals.nrows)).any():
        raise SketchError(
            "The means of the response and a regressor are too large beside their spread for a partial "
            "estimate. Subtract a constant from them in the formula, or use estimator='complete'."
        )
    return np.concatenate([[0], (cross - offsets)[1:]])
