"""Anderson and Rubin's test, whose size does not depend on the strength of the instruments, and its inverse."""

from functools import cache
from itertools import pairwise

import numpy as np
from scipy import linalg, optimize, special

from daskketch.errors import SketchError
from daskketch.inference.hypotheses import f_reference
from daskketch.inference.iv.reduced_form import ReducedForm
from daskketch.inference.iv.specification import f_tested
from daskketch.inference.results import ConfidenceSet, InstrumentTest, Variance


def anderson_rubin(form: ReducedForm, values: np.ndarray) -> InstrumentTest:
    """The F test that the excluded instruments explain nothing of y - X·values."""
    weights = np.append(-values, 1.0)
    return _test(form, weights / np.abs(np.linalg.solve(form.basis, weights)).max())


def anderson_rubin_set(form: ReducedForm, alpha: float) -> ConfidenceSet:
    """All values that the test does not reject.

    An angle from -π/2 to π/2 stands for each value, so that the infinite ends are tested like any other point.
    """
    if not 0 < alpha < 1:
        raise SketchError(f"alpha={alpha!r} must lie between 0 and 1. Use 0.05 for a 95% set.")
    if form.endogenous > 1:
        raise SketchError(
            f"With {form.endogenous} endogenous regressors the set is a region, and not a list of intervals. "
            "Test any point of it with anderson_rubin(values)."
        )

    def weights(angle: float) -> np.ndarray:
        return form.basis @ [-np.sin(angle), np.cos(angle)] * np.sign(form.basis[1, 1])

    @cache
    def test(angle: float) -> InstrumentTest:
        return _test(form, weights(angle))

    def margin(angle: float) -> float:
        return test(angle).pvalue - alpha

    def value(angle: float) -> float:
        return float(-np.divide(*weights(angle)))

    guesses = np.unique([-np.pi / 2, *_near_ends(form, alpha), np.pi / 2])
    probes = [-np.pi / 2, *(guesses[:-1] + guesses[1:]) / 2, np.pi / 2]
    ends = [
        value(optimize.brentq(margin, low, high, xtol=1e-14))
        for low, high in pairwise(probes)
        if (margin(low) > 0) != (margin(high) > 0)
    ]
    ends = sorted(ends + [-np.inf, np.inf] * (margin(np.pi / 2) > 0))
    intervals = tuple(zip(ends[::2], ends[1::2], strict=True))
    central = test(0.0)
    return ConfidenceSet(intervals, alpha, central.df, central.cov, central.warnings)


def _test(form: ReducedForm, weights: np.ndarray) -> InstrumentTest:
    spread, count = _variance(form, weights), form.excluded
    return f_tested(form.distance(weights, spread), count, spread, form.options.cov, slice(-count, None))


def _variance(form: ReducedForm, weights: np.ndarray) -> Variance:
    # With many instruments for its rows, a sketch's robust Wald test rejects too often. The score test does not.
    restricted = form.options.cov == "robust" and not form.problem.data.kind.exact
    return form.variance(weights, form.options.cov, restricted=restricted)


def _near_ends(form: ReducedForm, alpha: float) -> np.ndarray:
    """Angles near every one at which the test's decision changes.

    Along t = tan(angle), the coefficients g are linear and their covariance V is quadratic, or nearly so.
    Then g'V⁻¹g = c where c·V - g·g' is singular, which is a quadratic eigenvalue problem.
    """
    count, slope, start = form.excluded, -form.basis[:, 0], form.basis[:, 1]
    spreads = [_variance(form, weights) for weights in (start, slope, start + slope)]
    unit = f_reference(1.0, count, spreads[0], slice(-count, None))
    critical = count * special.fdtri(*unit.df, 1 - alpha) / unit.statistic
    gaps = [form.explained @ weights for weights in (start, slope, start + slope)]
    constant, square, both = (
        critical * form.white(spread) - np.outer(gap, gap) for spread, gap in zip(spreads, gaps, strict=True)
    )
    zero, one = np.zeros((count, count)), np.eye(count) * np.abs(constant).max()
    roots = linalg.eigvals(
        np.block([[zero, one], [-constant, constant + square - both]]),
        np.block([[one, zero], [zero, square]]),
    )
    roots = roots[np.isfinite(roots)]
    # A pair that is only just complex marks a narrow interval or gap, which the test itself may have.
    roots = roots[np.abs(roots.imag) < 0.05 * (1 + np.abs(roots) ** 2)]
    return np.arctan(roots.real + roots.imag)
