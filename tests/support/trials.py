"""Seeded simulations: how many trials to run, and how near to theory their results must be.

Each check refuses to run on so few trials that it could fail on one side only.
"""

import os

import numpy as np
from scipy import stats

FULL = os.environ.get("DASKKETCH_FULL_TRIALS") == "1"
ERRORS = 4  # Monte Carlo errors on each side
LEVEL = 0.05
# Doubling or halving the standard errors moves a variance by a factor of 4, which must lie well outside the limits.
WIDEST_VARIANCE_FACTOR = 3
# Halving the errors behind half of a variance takes 3/8 from it.
WIDEST_TOLERANCE = 0.3


class WeakCheck(ValueError):
    """The limits of a check would let a wrong result pass. Run more trials, or pool more of them."""


def trials(quick, full=2000):
    return full if FULL else quick


def assert_rate(events, low, high, nominal=0.95, label=""):
    """Each column's share of true values lies from `low` to `high`, limits meant for 2,000 trials.

    With fewer trials, their distance from the nominal rate grows as the Monte Carlo error does. A rate near 0 or 1
    then needs hundreds of trials. `assert_calibrated` needs 40.
    """
    if not np.size(events):
        raise WeakCheck("There are no trials.")
    least, most = _rate_limits(low, high, nominal, len(events))
    if not 0 < least < nominal < most < 1:
        raise WeakCheck(f"{len(events)} trials would accept any rate from {least:.3f} to {most:.3f}.")
    rate = np.mean(events, axis=0)
    print(f"{label} {len(events)} trials: {np.round(100 * rate, 2)}%")
    assert np.all((least <= rate) & (rate <= most)), f"{label}: {rate} is not in [{least:.3f}, {most:.3f}]"


def assert_calibrated(pvalues, low=0.03, high=0.07, label=""):
    """The p-values of true hypotheses are neither too small nor too large.

    Axis 0 holds independent trials, and axis 1 cases that are checked one by one. Further axes, such as the
    coefficients of a fit, are pooled, with allowance for their correlation.

    Each p-value is turned into the squared normal deviate that has it. For a t test, the mean of those is the
    estimate's actual variance over the reported one, and it must be 1 within the Monte Carlo error. The tail is checked
    too: 5% tests reject at a rate from `low` to `high`, limits that widen as in `assert_rate`. A 95% interval misses
    the truth exactly when that test rejects it.
    """
    pvalues = np.asarray(pvalues, dtype=float)
    if pvalues.size < 2 or len(pvalues) < 2:
        raise WeakCheck("There are no trials.")
    assert np.all((pvalues >= 0) & (pvalues <= 1)), f"{label}: some p-values are missing or impossible"
    pvalues = pvalues.reshape(len(pvalues), pvalues.shape[1] if pvalues.ndim > 1 else 1, -1)
    squares = _squared_deviate(pvalues.clip(1e-300))
    count = _effective_trials(squares)

    least, most = _variance_limits(low, high, count)
    if not 1 / WIDEST_VARIANCE_FACTOR < least < 1 < most < WIDEST_VARIANCE_FACTOR:
        raise WeakCheck(
            f"{count:.0f} trials would accept a variance {least:.2f} to {most:.2f} times the reported."
        )
    ratio, rate = squares.mean(axis=(0, 2)), (pvalues < LEVEL).mean(axis=(0, 2))
    found = (
        f"{label}: {len(pvalues)} trials, worth {count:.0f}, reject {np.round(100 * rate, 2)}%, "
        f"and the variance is {np.round(ratio, 2)} times the reported"
    )
    print(found)
    assert np.all((least <= ratio) & (ratio <= most)), f"{found}, where {least:.2f} to {most:.2f} is allowed"
    least, most = _rate_limits(low, high, LEVEL, count)
    assert np.all((least <= rate) & (rate <= most)), (
        f"{found}, where {max(least, 0):.1%} to {most:.1%} may reject"
    )


def assert_mean(values, expected, bias=0.03, label=""):
    """The mean of positive values, such as reported variances, is `expected` within its Monte Carlo error.

    Axis 0 holds independent trials, and the others are pooled. `bias` is the relative size of the terms that the
    theory leaves out, such as p/m.
    """
    if len(values) < 10:
        raise WeakCheck(f"{len(values)} trials are too few to estimate a Monte Carlo error.")
    ratios = np.reshape(np.divide(values, expected), (len(values), -1)).mean(axis=1)
    ratio = ratios.mean()
    tolerance = ERRORS * stats.sem(ratios) + bias
    assert abs(ratio - 1) <= tolerance, f"{label}: {ratio:.3f} times the expected, not 1 ± {tolerance:.3f}"
    if tolerance > WIDEST_TOLERANCE:
        raise WeakCheck(f"{len(values)} trials would accept 1 ± {tolerance:.2f} times the expected.")


def _squared_deviate(pvalue):
    return stats.norm.isf(np.divide(pvalue, 2)) ** 2


def _effective_trials(squares):
    """The number of independent values that each case's pooled values are worth, by Kish's design effect."""
    count, _, pooled = squares.shape
    together, apart = squares.sum(axis=2).var(axis=0), squares.var(axis=0).sum(axis=1)
    effects = np.divide(together, apart, out=np.full(len(apart), float(pooled)), where=apart > 0)
    return count * pooled / max(effects.mean(), 1)


def _rate_limits(low, high, nominal, count):
    stretch = max(1, 2000 / count) ** 0.5
    return nominal - (nominal - low) * stretch, nominal + (high - nominal) * stretch


def _variance_limits(low, high, count):
    """Those of χ²/count. The theory is asymptotic, so they never exclude a variance that gives an accepted rate."""
    chance = stats.chi2.ppf(stats.norm.cdf([-ERRORS, ERRORS]), count) / count
    accepted = _squared_deviate(LEVEL) / _squared_deviate([low, high])
    return min(chance[0], accepted[0]), max(chance[1], accepted[1])
