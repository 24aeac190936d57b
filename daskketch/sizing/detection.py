"""Lee and Ng's inference-conscious sizes: the total rows m·J that give a t test its power.

All rest on a variance that falls as 1/(mJ). Tests are one-sided, in the direction of the effect, as in the
papers. The p-values of a `Fit` are two-sided: plan for those with `two_sided=True`.
"""

import math
from collections.abc import Mapping
from statistics import NormalDist
from typing import Any, Protocol

import numpy as np

from daskketch.errors import SketchError, suggest, warn
from daskketch.sizing import checks

_NORMAL = NormalDist()
_TOLERATED_EXCESS_VARIANCE = 0.1

Contrast = str | Mapping[str, float]


class Pilot(Protocol):
    """What planning reads from a `Fit`."""

    @property
    def params(self) -> Any: ...
    @property
    def m(self) -> int | None: ...
    @property
    def J(self) -> int: ...
    @property
    def nobs(self) -> int: ...
    def cov_params(self) -> Any: ...


def required_t(alpha: float = 0.05, power: float = 0.8, *, two_sided: bool = False) -> float:
    """The expected t statistic at which a test of size α has power γ.

    S(α, γ) = Φ⁻¹(γ) + Φ⁻¹(1 − α)  (Lee and Ng 2020, section 6.2). A two-sided test puts α/2 for α.

    Parameters
    ----------
    alpha : float, default 0.05
        The size of the test.
    power : float, default 0.8
        The chance that the test detects the effect.
    two_sided : bool, default False
        Plan for a two-sided test, as the p-values of a `Fit` are.

    Returns
    -------
    float

    Examples
    --------
    >>> import daskketch as dsk
    >>> round(dsk.sizing.required_t(), 2)
    2.49
    """
    critical = _critical_value(alpha, two_sided)
    if checks.fraction("power", power) <= alpha:
        raise SketchError(f"power={power!r} must be above alpha={alpha!r}, which a test has with no data.")
    return _NORMAL.inv_cdf(power) + critical


def m2(
    pilot: Pilot,
    term: Contrast,
    effect: float | None = None,
    *,
    alpha: float = 0.05,
    power: float = 0.8,
    two_sided: bool = False,
) -> int:
    """Total rows m·J at which a test on `term` detects `effect`, judged from a pilot fit.

    m2 = m1 · S²(α, γ) · [se(c'β) / effect]², rounded up  (Lee and Ng 2020, eq. 14), where m1 is the pilot's
    own m·J.

    Divide by J for `m=`, and keep that at or above an m1 rule. A size past n is returned with a warning.

    Parameters
    ----------
    pilot : Fit
        A fit of the same model on a small sketch.
    term : str or dict
        A coefficient's name, or the contrast c as weights: ``{"x1": 1, "x2": -1}``.
    effect : float, optional
        The distance of the truth from the null. By default the pilot's estimate against a null of zero,
        which is as noisy as that estimate.
    alpha : float, default 0.05
        The size of the test.
    power : float, default 0.8
        The chance that the test detects the effect.
    two_sided : bool, default False
        Plan for a two-sided test, as the p-values of a `Fit` are.

    Returns
    -------
    int

    Examples
    --------
    >>> import numpy as np, daskketch as dsk
    >>> x, e = np.random.default_rng(0).normal(size=(2, 100_000))
    >>> fit = dsk.ols("y ~ x", np.column_stack([2 * x + e, x]), names=["y", "x"], m=1000, seed=1)
    >>> round(dsk.sizing.m2(fit, "x", effect=0.05), -2)
    2500
    """
    pilot_rows, pilot_t = _pilot_rows(pilot), _pilot_t(pilot, term, effect)
    rows = math.ceil(pilot_rows * (required_t(alpha, power, two_sided=two_sided) / pilot_t) ** 2)
    _warn_if_optimistic(rows, pilot)
    return rows


def m3(n: float, full_t: float, *, alpha: float = 0.05, power: float = 0.8, two_sided: bool = False) -> int:
    """Total rows m·J that detect an effect whose t statistic on all n rows would be τ = `full_t`.

    m3 = the integer part of n · S²(α, γ) / τ²  (Lee and Ng 2020, eq. 15; 2022, eq. 2). It needs no pilot.

    Divide by J for `m=`, and keep that at or above an m1 rule. A size past n is returned with a warning.

    Parameters
    ----------
    n : int
        The rows of the data.
    full_t : float
        The t statistic that all rows would give.
    alpha : float, default 0.05
        The size of the test.
    power : float, default 0.8
        The chance that the test detects the effect.
    two_sided : bool, default False
        Plan for a two-sided test, as the p-values of a `Fit` are.

    Returns
    -------
    int

    Examples
    --------
    >>> import daskketch as dsk
    >>> dsk.sizing.m3(1_000_000, full_t=10)
    61825
    """
    n = checks.count("n", n)
    share = (required_t(alpha, power, two_sided=two_sided) / checks.magnitude("full_t", full_t)) ** 2
    rows = max(int(n * share), 1)
    checks.warn_past_n(rows, n, "even the full fit falls short of this power")
    return rows


def power(
    pilot: Pilot,
    term: Contrast,
    effect: float | None = None,
    *,
    rows: float | None = None,
    alpha: float = 0.05,
    two_sided: bool = False,
) -> float:
    """The chance that a test on a sketch with `rows` = m·J in total detects `effect`.

    γ = Φ(τ − Φ⁻¹(1 − α)), with τ = effect / se · √(rows / the pilot's m·J)  (Lee and Ng 2020, section 6.2).
    A two-sided test adds the far tail.

    Parameters
    ----------
    pilot : Fit
        A fit of the same model on a small sketch.
    term : str or dict
        A coefficient's name, or the contrast c as weights: ``{"x1": 1, "x2": -1}``.
    effect : float, optional
        The distance of the truth from the null. By default the pilot's estimate against a null of zero,
        which is as noisy as that estimate.
    rows : int, optional
        The total m·J. By default the pilot's.
    alpha : float, default 0.05
        The size of the test.
    two_sided : bool, default False
        Plan for a two-sided test, as the p-values of a `Fit` are.

    Returns
    -------
    float

    Examples
    --------
    >>> import numpy as np, daskketch as dsk
    >>> x, e = np.random.default_rng(0).normal(size=(2, 100_000))
    >>> fit = dsk.ols("y ~ x", np.column_stack([2 * x + e, x]), names=["y", "x"], m=1000, seed=1)
    >>> round(dsk.sizing.power(fit, "x", effect=0.05, rows=2500), 1)
    0.8
    """
    pilot_rows, critical = _pilot_rows(pilot), _critical_value(alpha, two_sided)
    rows = pilot_rows if rows is None else checks.count("rows", rows)
    expected_t = _pilot_t(pilot, term, effect) * math.sqrt(rows / pilot_rows)
    _warn_if_optimistic(rows, pilot)
    far_tail = _NORMAL.cdf(-expected_t - critical) if two_sided else 0.0
    return _NORMAL.cdf(expected_t - critical) + far_tail


def _critical_value(alpha: float, two_sided: bool) -> float:
    return -_NORMAL.inv_cdf(checks.fraction("alpha", alpha) / (2 if two_sided else 1))


def _pilot_rows(pilot: Pilot) -> int:
    if not hasattr(pilot, "cov_params"):
        raise SketchError(f"The pilot must be a Fit from ols() or iv(), not a {type(pilot).__name__}.")
    if not pilot.m:  # An exact fit has no sketch size: it used every row.
        return pilot.nobs
    rows = pilot.m * pilot.J
    if rows > pilot.nobs:
        raise SketchError(
            f"The pilot has m·J = {rows:,} rows for {pilot.nobs:,} rows of data, so its variance no longer "
            "falls as 1/(m·J). Fit a smaller pilot."
        )
    return rows


def _pilot_t(pilot: Pilot, term: Contrast, effect: float | None) -> float:
    """τ₂(m1): the effect in units of the pilot's standard error."""
    weights = {term: 1.0} if isinstance(term, str) else term
    if not isinstance(weights, Mapping) or not weights:
        raise SketchError(f"term={term!r} must be a coefficient's name, or weights such as {{'x': 1}}.")
    names = list(weights)
    for name in names:
        if name not in pilot.params.index:
            raise SketchError(
                f"The pilot has no coefficient {name!r}.{suggest(str(name), pilot.params.index)}"
            )
    contrast = np.array([checks.finite(f"term[{name!r}]", weights[name]) for name in names])
    variance = float(contrast @ pilot.cov_params().loc[names, names].to_numpy() @ contrast)
    if not 0 < variance < math.inf:
        raise SketchError(f"The pilot gives {term!r} a variance of {variance}, so it cannot size a test.")
    if effect is None:
        effect = float(contrast @ pilot.params[names].to_numpy())
    return checks.magnitude("effect", effect) / math.sqrt(variance)


def _warn_if_optimistic(rows: int, pilot: Pilot) -> None:
    """A projection's variance goes as 1/(mJ) + 1/n, and eq. 14 leaves out the second term."""
    n = pilot.nobs
    checks.warn_past_n(rows, n, "no sketch is more precise than the full fit")
    excess = (n + rows) / (n + _pilot_rows(pilot)) - 1
    if rows <= n and excess > _TOLERATED_EXCESS_VARIANCE:
        warn(
            f"{rows:,} rows are {rows / n:.0%} of the data. The plan holds for method='uniform', but a "
            f"countsketch or other projection will have about {excess:.0%} more variance than planned, and "
            "so less power. Use more rows, or method='exact'."
        )
