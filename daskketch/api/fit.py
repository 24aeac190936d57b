"""The `Fit`: a regression's results under statsmodels' names."""

import os
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from daskketch.api.hypotheses import HypothesisTests
from daskketch.api.instruments import InstrumentTests
from daskketch.api.predictions import Predictions
from daskketch.errors import warn
from daskketch.estimators.regression import Regression
from daskketch.inference import hypotheses
from daskketch.inference.diagnostics import diagnose
from daskketch.report import maketables, tables
from daskketch.report.regression import fit_summary
from daskketch.report.summary import Summary


class Fit(HypothesisTests, InstrumentTests, Predictions, maketables.Plugin):
    """The result of `ols`, `iv`, `feols`, `feglm` or `fepois`, under statsmodels' names.

    Attributes
    ----------
    formula : str
        The model, as it was typed.
    nobs, n_dropped : int
        The rows that were used, and those left out for a missing value.
    method, m, J, seed
        How the rows were compressed. `m` is None for an exact fit.
    rsquared : float
        An estimate of the full fit's R².
    cov_type : str
        The covariance behind the standard errors.
    warnings : tuple of str
        Every warning that applies to this fit.
    rsquared_within, rsquared_adj : float or None
        The R² of the demeaned regression, with absorbed effects; and the whole R² adjusted for all parameters,
        which a random sketch and one made with `absorb` lack.
    passes : int or None
        How often `refine`, `feols`, `feglm` or `fepois` read the data. None for other fits.
    n_singletons : int
        The rows that `feols` dropped because the effects fit them exactly. They are not in `nobs`.
    llf, deviance : float or None
        The log-likelihood and the deviance of a logit, probit or Poisson fit, whose `rsquared` is NaN.
    n_separated : int
        The rows of such a fit in absorbed levels whose outcomes cannot identify them. They are not in `nobs`.
    converged : bool
        False only if `max_passes` stopped the fit. Any other failure raises an error.
    n_levels, n_clusters : dict
        The levels of each absorbed effect, and the clusters in each column where the fit counted them.

    Examples
    --------
    >>> import numpy as np, daskketch as dsk
    >>> x, e = np.random.default_rng(0).normal(size=(2, 100_000))
    >>> fit = dsk.ols("y ~ x", np.column_stack([2 * x + e, x]), names=["y", "x"], seed=1)
    >>> print(fit.params["x"].round(1), fit.nobs)
    2.0 100000
    """

    def __init__(self, regression: Regression) -> None:
        record, formula, estimate = regression.record, regression.formula, regression.estimate
        self._regression, self._problem, self._estimate = regression, regression.problem, estimate
        self._names = regression.coefficients
        self.formula: str = formula.text
        self.nobs: int = record.compressed.totals.nobs
        self.n_dropped: int = record.n_dropped
        self.method: str = regression.method
        self.m: int | None = record.m
        self.J: int = record.spec.J
        self.seed: int = record.spec.seed
        self.rsquared: float = estimate.rsquared
        self.df_resid: int = estimate.df_resid
        self.endog_names: str = formula.response[0].name
        self.cov_type: str = estimate.options.cov
        self.warnings: tuple[str, ...] = estimate.warnings
        self.passes: int | None = regression.passes
        self.rsquared_within: float | None = regression.rsquared_within
        self.rsquared_adj: float | None = regression.rsquared_adj
        self.n_singletons: int = regression.n_singletons
        self.n_levels: dict[str, int] = regression.n_levels
        self.n_clusters: dict[str, int] | None = regression.n_clusters
        likelihood = regression.likelihood
        self.converged: bool = likelihood.converged if likelihood else True
        self.llf: float | None = likelihood.loglik if likelihood else None
        self.deviance: float | None = likelihood.deviance if likelihood else None
        self.n_separated: int = likelihood.n_separated if likelihood else 0

    @property
    def params(self) -> pd.Series:
        """The coefficients."""
        return self._series(self._estimate.params)

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._series(self._estimate.errors)

    @property
    def tvalues(self) -> pd.Series:
        """Each coefficient over its standard error."""
        return self._series(hypotheses.t_test(self._estimate).statistic)

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values against zero."""
        return self._series(hypotheses.t_test(self._estimate).pvalue)

    @property
    def widening(self) -> pd.Series:
        """How many times wider each error is than the one that all rows would give; NaN if that is unknown."""
        return self._series(self._estimate.widening)

    @property
    def dropped(self) -> list[str]:
        """Collinear regressors and redundant instruments. They are absent from `params`."""
        return self._regression.dropped

    @property
    def instruments(self) -> list[str]:
        """The excluded instruments that were used."""
        return [self._problem.names[at] for at in self._estimate.instruments]

    @property
    def per_sketch(self) -> pd.DataFrame:
        """A row for each of the J fits, NaN where it cannot identify a coefficient. A stacked fit is one row."""
        return pd.DataFrame(self._estimate.sketch_params, columns=self._index, copy=True).rename_axis(
            "sketch"
        )

    @property
    def first_stage(self) -> pd.DataFrame:
        """For each endogenous regressor, the test that its excluded instruments explain nothing."""
        tests = self._estimate.first_stage
        rows = [
            (test.statistic, test.pvalue, *test.df, test.partial_rsquared, test.effective_f) for test in tests
        ]
        names = self._names[len(self._names) - len(tests) :]
        columns = ["f_stat", "p_value", "df_num", "df_denom", "partial_rsquared", "effective_f"]
        return pd.DataFrame(rows, index=names, columns=columns)

    def diagnostics(self) -> pd.DataFrame:
        """For each sketch and their stack: rank, distortion, and the worst-case bound on ‖β − the full fit‖.

        Returns
        -------
        DataFrame
            A row for each sketch, and the last for their stack.

        Examples
        --------
        >>> import numpy as np, daskketch as dsk
        >>> x, e = np.random.default_rng(0).normal(size=(2, 100_000))
        >>> fit = dsk.ols("y ~ x", np.column_stack([2 * x + e, x]), names=["y", "x"], m=1000, J=5, seed=1)
        >>> fit.diagnostics()["rank"].tolist()
        [2, 2, 2, 2, 2, 2]
        """
        found = diagnose(self._problem)
        index = pd.Index([*range(len(found.sketches)), "stack"], name="sketch")
        return pd.DataFrame([vars(each) for each in (*found.sketches, found.stack)], index=index)

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the coefficients.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> import numpy as np, daskketch as dsk
        >>> x, e = np.random.default_rng(0).normal(size=(2, 100_000))
        >>> fit = dsk.ols("y ~ x", np.column_stack([2 * x + e, x]), names=["y", "x"], seed=1)
        >>> fit.cov_params().columns.tolist()
        ['Intercept', 'x']
        """
        return pd.DataFrame(self._estimate.covariance, index=self._index, columns=self._index, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals for the coefficients.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the level 1 − alpha.

        Returns
        -------
        DataFrame
            The lower and upper limits, in columns 0 and 1.

        Examples
        --------
        >>> import numpy as np, daskketch as dsk
        >>> x, e = np.random.default_rng(0).normal(size=(2, 100_000))
        >>> fit = dsk.ols("y ~ x", np.column_stack([2 * x + e, x]), names=["y", "x"], seed=1)
        >>> fit.conf_int().loc["x"].round(1).tolist()
        [2.0, 2.0]
        """
        return pd.DataFrame(hypotheses.intervals(self._estimate, alpha), index=self._index)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """A table with a row for each coefficient.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the level 1 − alpha.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> import numpy as np, daskketch as dsk
        >>> x, e = np.random.default_rng(0).normal(size=(2, 100_000))
        >>> fit = dsk.ols("y ~ x", np.column_stack([2 * x + e, x]), names=["y", "x"], seed=1)
        >>> fit.tidy().columns.tolist()
        ['estimate', 'std_error', 'statistic', 'p_value', 'conf_low', 'conf_high']
        """
        return tables.tidy(self._estimate, self._index, alpha)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The table of coefficients, and the facts behind it.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the level 1 − alpha.

        Returns
        -------
        Summary
            It prints as text, and has `as_text()`, `as_html()` and `as_latex()`.

        Examples
        --------
        >>> import numpy as np, daskketch as dsk
        >>> x, e = np.random.default_rng(0).normal(size=(2, 100_000))
        >>> fit = dsk.ols("y ~ x", np.column_stack([2 * x + e, x]), names=["y", "x"], seed=1)
        >>> "Intercept" in fit.summary().as_latex()
        True
        """
        return fit_summary(self._regression, self.tidy(alpha), self.first_stage, alpha)

    def to_dict(self, alpha: float = 0.05) -> dict[str, Any]:
        """The results as plain values: what the command line prints with --json.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the level 1 − alpha.

        Returns
        -------
        dict

        Examples
        --------
        >>> import numpy as np, daskketch as dsk
        >>> x, e = np.random.default_rng(0).normal(size=(2, 100_000))
        >>> fit = dsk.ols("y ~ x", np.column_stack([2 * x + e, x]), names=["y", "x"], seed=1)
        >>> fit.to_dict()["nobs"]
        100000
        """
        return tables.fit_fields(self._regression, self.tidy(alpha), self.first_stage, alpha)

    def to_csv(self, path: str | os.PathLike[str] | None = None, *, alpha: float = 0.05) -> str:
        """`tidy()` as CSV that is safe to open in a spreadsheet.

        Parameters
        ----------
        path : path, optional
            A file to write as well.
        alpha : float, default 0.05
            The intervals have the level 1 − alpha.

        Returns
        -------
        str

        Examples
        --------
        >>> import numpy as np, daskketch as dsk
        >>> x, e = np.random.default_rng(0).normal(size=(2, 100_000))
        >>> fit = dsk.ols("y ~ x", np.column_stack([2 * x + e, x]), names=["y", "x"], seed=1)
        >>> fit.to_csv().splitlines()[0]
        'term,estimate,std_error,statistic,p_value,conf_low,conf_high'
        """
        text = tables.as_csv(self.tidy(alpha))
        if path is not None:
            Path(path).expanduser().write_text(text, encoding="utf-8", newline="")
        return text

    def for_maketables(self, *, latex: bool = False) -> Any:
        """A column for `maketables.ETable`, with the method, sizes and fixed effects.

        Parameters
        ----------
        latex : bool, default False
            Escape the names for LaTeX.

        Returns
        -------
        object

        Examples
        --------
        >>> import numpy as np, daskketch as dsk
        >>> x, e = np.random.default_rng(0).normal(size=(2, 100_000))
        >>> fit = dsk.ols("y ~ x", np.column_stack([2 * x + e, x]), names=["y", "x"], seed=1)
        >>> from maketables import ETable
        >>> "Intercept" in ETable([fit.for_maketables(latex=True)]).make("tex")
        True
        """
        return maketables.Column(self._regression, self.tidy(), latex)

    def __repr__(self) -> str:
        size = f", m={self.m}, J={self.J}, seed={self.seed}" if self.m else ""
        model = f"{self._regression.model} of {self.formula!r} on {self.nobs:,} rows"
        return f"<Fit: {model}, method={self.method!r}{size}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self._names)

    def _series(self, values: np.ndarray) -> pd.Series:
        return pd.Series(values, index=self._index, copy=True)


def announced(regression: Regression) -> Fit:
    earlier = {*regression.formula.warnings, *regression.record.warnings}  # raised before or by the pass
    for message in regression.estimate.warnings:
        if message not in earlier:
            warn(message)
    return Fit(regression)
