"""The tests of linear restrictions that every `Fit` offers."""

from collections.abc import Sequence
from typing import Any

from daskketch.design.restrictions import restrictions
from daskketch.errors import warn
from daskketch.estimators.options import Options
from daskketch.estimators.regression import Regression
from daskketch.inference import hypotheses
from daskketch.inference.bootstrap import wild_bootstrap
from daskketch.inference.results import Estimate
from daskketch.report.hypotheses import BootstrapTest, FTest, TTest, spelled


class HypothesisTests:
    """The part of a `Fit` that tests its coefficients."""

    _regression: Regression
    _estimate: Estimate
    _names: list[str]

    def t_test(self, hypothesis: Any, value: Any = None, *, statistic: str | None = None) -> TTest:
        """Test each linear restriction alone.

        Parameters
        ----------
        hypothesis : str or array
            Text such as ``"x1 - x2 = 0"``, or the matrix R of R·β = value.
        value : float or array, optional
            The right-hand side for a matrix. By default zero.
        statistic : {"T1", "T2"}, optional
            One of Lee and Ng's pooled statistics, for J > 1.

        Returns
        -------
        TTest
            Its fields are scalars for one restriction, and otherwise arrays. ``conf_int(alpha)`` gives intervals.

        Examples
        --------
        >>> import numpy as np, daskketch as dsk
        >>> x, e = np.random.default_rng(0).normal(size=(2, 100_000))
        >>> fit = dsk.ols("y ~ x", np.column_stack([2 * x + e, x]), names=["y", "x"], seed=1)
        >>> print(fit.t_test("x = 1").effect.round(1), fit.t_test("x = 1").pvalue < 0.05)
        2.0 True
        """
        R, q = restrictions(
            hypothesis, value, self._names, self._regression.dropped, self._regression.term_names
        )
        test = hypotheses.t_test(self._estimate, R, q, statistic=statistic)
        if statistic is not None and self._estimate.options.combine == "stack":
            warn_anew(
                self._estimate,
                [
                    f"{statistic} rests on the average of the fits, which is biased here. Leave statistic= out."
                ],
            )
        fields = {name: each if len(R) > 1 else each[0] for name, each in vars(test).items()}
        return TTest(**fields, hypotheses=spelled(R, q, self._names), is_wald=statistic != "T2")

    def f_test(self, hypothesis: Any, value: Any = None) -> FTest:
        """Test linear restrictions jointly.

        Parameters
        ----------
        hypothesis : str or array
            Text such as ``"x1 = 0, x2 = 0"``, a term such as ``"C(year)"`` for all its coefficients, or the
            matrix R of R·β = value.
        value : float or array, optional
            The right-hand side for a matrix. By default zero.

        Returns
        -------
        FTest

        Examples
        --------
        >>> import numpy as np, daskketch as dsk
        >>> x, e = np.random.default_rng(0).normal(size=(2, 100_000))
        >>> fit = dsk.ols("y ~ x", np.column_stack([2 * x + e, x]), names=["y", "x"], seed=1)
        >>> print(fit.f_test("Intercept = 0, x = 2").pvalue > 0.05)
        True
        """
        R, q = restrictions(
            hypothesis, value, self._names, self._regression.dropped, self._regression.term_names
        )
        test = hypotheses.f_test(self._estimate, R, q)
        warn_anew(self._estimate, hypotheses.overrejection(test.df[0], self._estimate))
        return FTest(**vars(test), hypotheses=spelled(R, q, self._names))

    def wild_bootstrap(
        self,
        hypothesis: Any,
        value: Any = None,
        *,
        reps: int = 9999,
        weights: str = "rademacher",
        seed: int | None = None,
    ) -> BootstrapTest:
        """Test restrictions by the wild cluster bootstrap, with the null imposed and with no pass.

        It holds its size with few or unequal clusters. It needs OLS with ``method="moments"`` and one cluster column.

        Parameters
        ----------
        hypothesis, value
            As for `f_test`.
        reps : int, default 9999
            The number of draws. If the clusters allow no more different ones, each is made once.
        weights : {"rademacher", "webb"}, default "rademacher"
            Webb's six values suit fewer than about twelve clusters.
        seed : int, optional
            By default the sketch's own.

        Returns
        -------
        BootstrapTest
            It has `pvalue`, and `statistic`: t for one restriction, and F for several.

        Examples
        --------
        >>> import numpy as np, pandas as pd, daskketch as dsk
        >>> x, e = np.random.default_rng(0).normal(size=(2, 4000))
        >>> data = pd.DataFrame({"y": x + e, "x": x, "state": np.arange(4000) % 40})
        >>> fit = dsk.ols("y ~ x", data, method="moments", cluster="state", seed=1)
        >>> fit.wild_bootstrap("x = 0", reps=999).pvalue
        0.001
        """
        R, q = restrictions(hypothesis, value, self._names, self._regression.dropped)
        seed = Options(seed=self._regression.record.spec.seed if seed is None else seed).drawn_seed()
        test = wild_bootstrap(self._regression.problem, self._estimate, R, q, reps, weights, seed)
        warn_anew(self._estimate, test.warnings)
        return BootstrapTest(**vars(test), hypotheses=spelled(R, q, self._names))


def warn_anew(estimate: Estimate, messages: Sequence[str]) -> None:
    """Raise the warnings that the fit itself has not."""
    for message in messages:
        if message not in estimate.warnings:
            warn(message)
