"""The `Fit`: a regression's results under statsmodels' names."""

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from daskketch.api.instruments import InstrumentTests
from daskketch.api.signatures import takes_options
from daskketch.design.restrictions import restrictions
from daskketch.errors import SketchError, check_choice, warn
from daskketch.estimators.margins import average_effects
from daskketch.estimators.options import Options
from daskketch.estimators.predict import predict
from daskketch.estimators.regression import Regression
from daskketch.inference import hypotheses
from daskketch.inference.bootstrap import wild_bootstrap
from daskketch.inference.diagnostics import diagnose
from daskketch.inference.results import Estimate
from daskketch.report import maketables, tables
from daskketch.report.hypotheses import BootstrapTest, FTest, TTest, spelled
from daskketch.report.regression import fit_summary
from daskketch.report.summary import Summary


class Fit(InstrumentTests, maketables.Plugin):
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
        The R² of the demeaned regression, with absorbed effects; and the whole R² adjusted for all parameters.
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
        self.passes: int | None = (
            regression.passes
        )  # over the data, if this is the result of `refine` or `feols`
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
        return [self._problem.names[at] for at in self._estimate.dropped + self._estimate.dropped_instruments]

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

    def fixed_effects(self) -> dict[str, pd.Series]:
        """The effects that `feols` absorbed, for the levels that remain after singletons.

        The first effect holds the constant, and each later one has a mean of zero over its levels. Where the
        levels fall into groups that no row connects, only differences within a group are identified.

        Returns
        -------
        dict of Series
            One for each effect, indexed by its identifiers. The slopes of ``a[x]`` are under ``"a[[x]]"``.

        Examples
        --------
        >>> import pandas as pd, daskketch as dsk
        >>> data = pd.DataFrame({"firm": list("aaabbb"), "x": [0, 1, 2, 0, 1, 2], "y": [1, 3, 2, 5, 5, 8]})
        >>> dsk.feols("y ~ x | firm", data).fixed_effects()["firm"].round(1).to_dict()
        {'a': 1.0, 'b': 5.0}
        """
        if self._regression.record.effects:
            raise SketchError(
                "A sketch made with absorb= keeps the demeaned columns, not the effects. Use feols."
            )
        if self._regression.absorbed is None:
            raise SketchError("This fit absorbed no effects. Use feols, with the effects after a bar.")
        return self._regression.absorbed.labelled()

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
        return _tidy(self._estimate, self._index, alpha)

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
        R, q = restrictions(hypothesis, value, self._names, self.dropped, self._regression.term_names)
        test = hypotheses.t_test(self._estimate, R, q, statistic=statistic)
        if statistic is not None and self._estimate.options.combine == "stack":
            self._announce(
                [f"{statistic} rests on the average of the fits, which is biased here. Leave statistic= out."]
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
        R, q = restrictions(hypothesis, value, self._names, self.dropped, self._regression.term_names)
        test = hypotheses.f_test(self._estimate, R, q)
        self._announce(hypotheses.overrejection(test.df[0], self._estimate))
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
        R, q = restrictions(hypothesis, value, self._names, self.dropped)
        seed = Options(seed=self.seed if seed is None else seed).drawn_seed()
        test = wild_bootstrap(self._problem, self._estimate, R, q, reps, weights, seed)
        self._announce(test.warnings)
        return BootstrapTest(**vars(test), hypotheses=spelled(R, q, self._names))

    @takes_options(lambda name: f"predict has no option {name!r}.")
    def predict(
        self,
        data: Any = None,
        *,
        type: str = "response",
        missing: str = "drop",
        filters: Any = None,
        version: int | None = None,
        as_of: Any = None,
        csv: Mapping[str, Any] | None = None,
        names: Sequence[str] | None = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> Any:
        """The fitted value of each row, NaN where a regressor is missing.

        Absorbed effects are included. A level that the fit never saw, or saw only in singletons, has no estimate
        and counts as missing.

        Parameters
        ----------
        data : path, URL, table or array
            The new rows.
        type : {"response", "link"}, default "response"
            For a logit, probit or Poisson fit: the mean, or the linear predictor. Both include any offset.
        {options}

        Returns
        -------
        Series or array
            It is lazy for a Dask collection.

        Examples
        --------
        >>> import pandas as pd, daskketch as dsk
        >>> data = pd.DataFrame({"x": [0, 1, 2, 3], "y": [0, 2, 2, 4]})
        >>> dsk.ols("y ~ x", data, method="exact").predict(pd.DataFrame({"x": [4]})).round(1).tolist()
        [5.0]
        """
        check_choice("type", type, ("response", "link"))
        return predict(self._regression, data, Options.among(locals()), scale=type)

    @takes_options(lambda name: f"resid has no option {name!r}.")
    def resid(
        self,
        data: Any = None,
        *,
        missing: str = "drop",
        filters: Any = None,
        version: int | None = None,
        as_of: Any = None,
        csv: Mapping[str, Any] | None = None,
        names: Sequence[str] | None = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> Any:
        """The response less the fitted value of each row, unweighted, and NaN where either is missing.

        Parameters
        ----------
        data : path, URL, table or array
            The rows that were fitted, or new ones. A fit keeps none.
        {options}

        Returns
        -------
        Series or array
            It is lazy for a Dask collection.

        Examples
        --------
        >>> import pandas as pd, daskketch as dsk
        >>> data = pd.DataFrame({"x": [0, 1, 2, 3], "y": [0, 2, 2, 4]})
        >>> dsk.ols("y ~ x", data, method="exact").resid(data).round(1).tolist()
        [-0.2, 0.6, -0.6, 0.2]
        """
        return predict(self._regression, data, Options.among(locals()), residuals=True)

    @takes_options(lambda name: f"marginal_effects has no option {name!r}.")
    def marginal_effects(
        self,
        data: Any = None,
        *,
        alpha: float = 0.05,
        filters: Any = None,
        version: int | None = None,
        as_of: Any = None,
        csv: Mapping[str, Any] | None = None,
        names: Sequence[str] | None = None,
        storage_options: Mapping[str, Any] | None = None,
        client: Any = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The average effect of each regressor on the mean of a logit, probit or Poisson fit. It takes one pass.

        A dummy's effect is the change from its base level. The errors come from the delta method.

        Parameters
        ----------
        data : path, URL, table or array
            The rows to average over, with all columns that the fit used. Its weights apply.
        alpha : float, default 0.05
            The intervals have the level 1 − alpha.
        {options}

        Returns
        -------
        DataFrame
            The columns of `tidy`, and `discrete`, which tells a change from a derivative.

        Examples
        --------
        >>> import pandas as pd, daskketch as dsk
        >>> data = pd.DataFrame({"treated": [0] * 40 + [1] * 40, "y": [0, 0, 0, 1] * 10 + [0, 1, 1, 1] * 10})
        >>> dsk.feglm("y ~ treated", data).marginal_effects(data)["estimate"].round(3).to_dict()
        {'treated': 0.5}
        """
        terms, discrete, effects = average_effects(self._regression, data, Options.among(locals()))
        return _tidy(effects, pd.Index(terms), alpha).assign(discrete=discrete)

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


def _tidy(estimate: Estimate, names: pd.Index, alpha: float) -> pd.DataFrame:
    test, (low, high) = hypotheses.t_test(estimate), hypotheses.intervals(estimate, alpha).T
    columns = {
        "estimate": test.effect,
        "std_error": test.error,
        "statistic": test.statistic,
        "p_value": test.pvalue,
    }
    return pd.DataFrame({**columns, "conf_low": low, "conf_high": high}, index=names.rename("term"))


def announced(regression: Regression) -> Fit:
    earlier = {*regression.formula.warnings, *regression.record.warnings}  # raised before or by the pass
    for message in regression.estimate.warnings:
        if message not in earlier:
            warn(message)
    return Fit(regression)
