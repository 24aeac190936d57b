"""The tests that a `Fit` with instruments offers."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from daskketch.api.hypotheses import warn_anew
from daskketch.errors import SketchError, listing
from daskketch.inference import results
from daskketch.inference.iv import anderson_rubin, specification
from daskketch.inference.iv.reduced_form import ReducedForm
from daskketch.inference.problem import Problem
from daskketch.inference.results import Estimate
from daskketch.report.hypotheses import ConfidenceSet, InstrumentTest, spelled

_VALID = "The instruments are uncorrelated with the error"
_UNIDENTIFIED = "The instruments do not identify every endogenous regressor"


class InstrumentTests:
    """The part of a `Fit` that tests its instruments. Each test is for the population, on all sketches stacked."""

    _problem: Problem
    _estimate: Estimate

    def sargan(self) -> InstrumentTest:
        """Test the overidentifying restrictions, assuming errors of constant variance.

        Returns
        -------
        InstrumentTest

        Examples
        --------
        >>> import numpy as np, daskketch as dsk
        >>> a, b, u, e = np.random.default_rng(0).normal(size=(4, 100_000))
        >>> data = np.column_stack([a + b + 2 * u + e, a + b + u, a, b])
        >>> fit = dsk.iv("y ~ [x ~ a + b]", data, names=["y", "x", "a", "b"], seed=1)
        >>> print(fit.sargan().pvalue > 0.05)
        True
        """
        return self._shown(specification.sargan(self._reduced_form), "Sargan Test", _VALID)

    def hansen_j(self) -> InstrumentTest:
        """Test the overidentifying restrictions with a robust or clustered covariance.

        Returns
        -------
        InstrumentTest

        Examples
        --------
        >>> import numpy as np, daskketch as dsk
        >>> a, b, u, e = np.random.default_rng(0).normal(size=(4, 100_000))
        >>> data = np.column_stack([a + b + 2 * u + e, a + b + u, a, b])
        >>> fit = dsk.iv("y ~ [x ~ a + b]", data, names=["y", "x", "a", "b"], seed=1)
        >>> print(fit.hansen_j().pvalue > 0.05)
        True
        """
        return self._shown(specification.hansen_j(self._reduced_form), "Hansen's J Test", _VALID)

    def cragg_donald(self) -> InstrumentTest:
        """The joint strength of the instruments for all endogenous regressors, assuming constant variances.

        Returns
        -------
        InstrumentTest

        Examples
        --------
        >>> import numpy as np, daskketch as dsk
        >>> a, b, u, e = np.random.default_rng(0).normal(size=(4, 100_000))
        >>> data = np.column_stack([a + b + 2 * u + e, a + b + u, a, b])
        >>> fit = dsk.iv("y ~ [x ~ a + b]", data, names=["y", "x", "a", "b"], seed=1)
        >>> print(fit.cragg_donald().statistic > 10)
        True
        """
        return self._shown(specification.cragg_donald(self._reduced_form), "Cragg-Donald Test", _UNIDENTIFIED)

    def kleibergen_paap(self) -> InstrumentTest:
        """`cragg_donald` with a robust or clustered covariance.

        Returns
        -------
        InstrumentTest

        Examples
        --------
        >>> import numpy as np, daskketch as dsk
        >>> a, b, u, e = np.random.default_rng(0).normal(size=(4, 100_000))
        >>> data = np.column_stack([a + b + 2 * u + e, a + b + u, a, b])
        >>> fit = dsk.iv("y ~ [x ~ a + b]", data, names=["y", "x", "a", "b"], seed=1)
        >>> print(fit.kleibergen_paap().statistic > 10)
        True
        """
        return self._shown(
            specification.kleibergen_paap(self._reduced_form), "Kleibergen-Paap Test", _UNIDENTIFIED
        )

    def wu_hausman(self) -> InstrumentTest:
        """Test that the endogenous regressors are exogenous after all, with the fit's covariance.

        Returns
        -------
        InstrumentTest

        Examples
        --------
        >>> import numpy as np, daskketch as dsk
        >>> a, b, u, e = np.random.default_rng(0).normal(size=(4, 100_000))
        >>> data = np.column_stack([a + b + 2 * u + e, a + b + u, a, b])
        >>> fit = dsk.iv("y ~ [x ~ a + b]", data, names=["y", "x", "a", "b"], seed=1)
        >>> print(fit.wu_hausman().pvalue < 0.05)
        True
        """
        test = specification.wu_hausman(self._reduced_form)
        return self._shown(test, "Wu-Hausman Test", f"OLS is consistent for {listing(self._endogenous)}")

    def anderson_rubin(self, value: float | Sequence[float] | Mapping[str, float] = 0.0) -> InstrumentTest:
        """Test the endogenous coefficients in a way that holds under weak instruments.

        Parameters
        ----------
        value : float, list or dict, default 0
            A value for every endogenous coefficient, in order or by name.

        Returns
        -------
        InstrumentTest

        Examples
        --------
        >>> import numpy as np, daskketch as dsk
        >>> a, b, u, e = np.random.default_rng(0).normal(size=(4, 100_000))
        >>> data = np.column_stack([a + b + 2 * u + e, a + b + u, a, b])
        >>> fit = dsk.iv("y ~ [x ~ a + b]", data, names=["y", "x", "a", "b"], seed=1)
        >>> print(fit.anderson_rubin({"x": 0}).pvalue < 0.05)
        True
        """
        form, names = self._reduced_form, self._endogenous
        values = _values(value, names)
        null = ", ".join(spelled(np.eye(len(names)), values, names))
        return self._shown(anderson_rubin.anderson_rubin(form, values), "Anderson-Rubin Test", null)

    def anderson_rubin_set(self, alpha: float = 0.05) -> ConfidenceSet:
        """The values that `anderson_rubin` does not reject. The set can be unbounded, in pieces, or empty.

        Parameters
        ----------
        alpha : float, default 0.05
            The set has the level 1 − alpha.

        Returns
        -------
        ConfidenceSet

        Examples
        --------
        >>> import numpy as np, daskketch as dsk
        >>> a, b, u, e = np.random.default_rng(0).normal(size=(4, 100_000))
        >>> data = np.column_stack([a + b + 2 * u + e, a + b + u, a, b])
        >>> fit = dsk.iv("y ~ [x ~ a + b]", data, names=["y", "x", "a", "b"], seed=1)
        >>> np.round(fit.anderson_rubin_set().intervals, 1).tolist()
        [[1.0, 1.0]]
        """
        found = anderson_rubin.anderson_rubin_set(self._reduced_form, alpha)
        warn_anew(self._estimate, found.warnings)
        return ConfidenceSet(**vars(found), term=self._endogenous[0], notes=self._rows_used)

    @cached_property
    def _reduced_form(self) -> ReducedForm:
        if not self._estimate.first_stage:
            raise SketchError(
                "This is an OLS fit, so it has no instruments to test. Fit iv('y ~ exog + [endog ~ instruments]', ...)."
            )
        return ReducedForm.of(self._problem, self._estimate)

    @property
    def _endogenous(self) -> list[str]:
        return [self._problem.names[at] for at in self._reduced_form.fit.model.endogenous]

    @property
    def _rows_used(self) -> tuple[str, ...]:
        J = self._problem.data.J
        return (f"This rests on all {J} sketches stacked, which are stronger than any one.",) if J > 1 else ()

    def _shown(self, test: results.InstrumentTest, name: str, null: str) -> InstrumentTest:
        warn_anew(self._estimate, test.warnings)
        notes = [f"The p-value refers {test.scale:.4g} times the statistic to this distribution."] * (
            test.scale != 1
        )
        return InstrumentTest(**vars(test), name=name, null=null, notes=(*notes, *self._rows_used))


def _values(value: Any, names: list[str]) -> np.ndarray:
    wanted = f"Give one finite number for each of {listing(names)}."
    if isinstance(value, Mapping | pd.Series):
        if set(value.keys()) != set(names):
            raise SketchError(
                f"The test is of all endogenous coefficients, not {listing(value.keys())}. {wanted}"
            )
        value = [value[name] for name in names]
    try:
        values = np.broadcast_to(np.asarray(value, float), len(names))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not np.isfinite(values).all():
        raise SketchError(f"Cannot test the value {value!r}. {wanted}")
    return values
