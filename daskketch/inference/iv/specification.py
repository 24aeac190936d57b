"""Tests of overidentifying restrictions, of the first stage's rank, and of exogeneity."""

from dataclasses import replace

import numpy as np
from scipy import special

from daskketch.errors import SketchError
from daskketch.inference.covariances import Covariance, covariance_for, default_cov
from daskketch.inference.hypotheses import f_reference, overrejection
from daskketch.inference.iv.reduced_form import ReducedForm, checked_wald
from daskketch.inference.iv.strength import least_f, stacked_strength
from daskketch.inference.liml import canonical, split
from daskketch.inference.results import InstrumentTest, Variance


def sargan(form: ReducedForm) -> InstrumentTest:
    return _overidentification(form, _classical(form, "Sargan's test", "hansen_j"))


def hansen_j(form: ReducedForm) -> InstrumentTest:
    return _overidentification(form, _robust(form))


def cragg_donald(form: ReducedForm) -> InstrumentTest:
    return _rank(form, _classical(form, "The Cragg-Donald statistic", "kleibergen_paap"))


def kleibergen_paap(form: ReducedForm) -> InstrumentTest:
    return _rank(form, _robust(form))


def wu_hausman(form: ReducedForm) -> InstrumentTest:
    """The F test that the first stage's fitted values add nothing to OLS."""
    fit, cov, added = form.control, form.options.cov, slice(form.fit.p, None)
    if fit.p == form.fit.p:
        raise SketchError("The instruments explain the endogenous regressors entirely, so 2SLS is OLS.")
    spread = form.control_variance(cov)
    statistic = checked_wald(fit.params[added], spread.covariance[added, added], spread)
    # Its warnings would name the stand-ins, and the fit has given those that matter.
    return f_tested(statistic, fit.p - form.fit.p, replace(spread, warnings=[]), cov, added)


def f_tested(statistic: float, count: int, spread: Variance, cov: str, involved: slice) -> InstrumentTest:
    test = f_reference(statistic, count, spread, involved)
    warnings = (*spread.warnings, *overrejection(count, spread))
    return InstrumentTest(test.statistic, test.pvalue, "F", test.df, cov, warnings)


def _overidentification(form: ReducedForm, cov: str) -> InstrumentTest:
    """The least value of the two-step GMM objective."""
    count, residual = form.excluded - form.endogenous, form.fit.combination[-form.endogenous - 1 :]
    if not count:
        raise SketchError(
            "The model has just one instrument for each endogenous regressor, so there is no "
            "overidentifying restriction to test."
        )
    regressors = np.eye(form.endogenous + 1)[:, :-1]
    covariance, data = covariance_for(form.problem.setting, cov), form.problem.data
    estimated = data.share_read is not None or any(each.hashed for each in data.band_moments)
    if covariance is Covariance.BANDS or (covariance is Covariance.MOMENTS and estimated):
        # With so few bands the χ² distribution is far off. Hotelling's holds for the unrestricted residuals.
        spread = form.variance(residual, cov)
        test = f_tested(
            form.distance(residual, spread, regressors), count, spread, cov, slice(-form.excluded, None)
        )
        if covariance is Covariance.MOMENTS:  # on the scale of the full data's J
            test = replace(test, statistic=test.statistic * count, scale=1 / count)
    else:
        spread = form.structural_variance(cov)
        statistic = count * form.distance(residual, spread, regressors)
        pvalue = float(special.chdtrc(count, statistic))
        test = InstrumentTest(statistic, pvalue, "chi2", (count, np.inf), cov, tuple(spread.warnings))
    strength = stacked_strength(form)
    if strength < least_f(form.fit.model, form.options):
        warning = (
            f"The instruments are weak in the rows behind this test (effective F {strength:.3g}), so it can "
            "reject valid instruments too often. An empty anderson_rubin_set() is evidence that holds up."
        )
        return replace(test, warnings=(*test.warnings, warning))
    return test


def _rank(form: ReducedForm, cov: str) -> InstrumentTest:
    """The test that the instruments leave the least explained combination of the regressors unmoved."""
    count = form.excluded - form.endogenous + 1
    combinations = canonical(*(part[:, :-1] for part in split(form.fit)))[1]
    weights = np.vstack([combinations, np.zeros(form.endogenous)])
    spread = form.variance(weights[:, -1], cov)
    statistic = form.distance(weights[:, -1], spread, weights[:, :-1])
    test = f_tested(statistic, count, spread, cov, slice(-form.excluded, None))
    return replace(
        test, statistic=test.statistic * count / form.excluded, scale=form.excluded / count
    )  # Stock and Yogo's scale


def _classical(form: ReducedForm, name: str, other: str) -> str:
    if form.options.cov == "cluster":
        raise SketchError(
            f"{name} needs independent rows, and this fit's errors are clustered. Use {other}()."
        )
    return "classical"


def _robust(form: ReducedForm) -> str:
    """The fit's covariance or, if that is classical, the one that it would have had by default."""
    return default_cov(form.problem.setting) if form.options.cov == "classical" else form.options.cov
