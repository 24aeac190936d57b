"""The `Fit`: a regression's results under statsmodels' names."""

import os
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from daskketch import inference
from daskketch.api.instruments import InstrumentTests
from daskketch.api.predict import predict
from daskketch.api.restrictions import restrictions
from daskketch.design.model import Model
from daskketch.design.terms import Formula
from daskketch.inference.problem import Problem
from daskketch.inference.results import Estimate
from daskketch.report import maketables, tables
from daskketch.report.hypotheses import FTest, TTest, spelled
from daskketch.report.regression import Regression, fit_summary
from daskketch.report.summary import Summary
from daskketch.value.record import Record


class Fit(InstrumentTests, maketables.Plugin):
    """The result of `ols` or `iv`."""

    def __init__(
        self, record: Record, formula: Formula, model: Model, problem: Problem, estimate: Estimate
    ) -> None:
        self._record, self._formula, self._model = record, formula, model
        self._problem, self._estimate = problem, estimate
        self._names = [problem.names[at] for at in estimate.columns]
        self.formula: str = formula.text
        self.nobs: int = record.compressed.moments.nobs
        self.n_dropped: int = record.n_dropped
        self.method: str = record.recipe.method
        self.m: int | None = record.recipe.m or None
        self.J: int = record.recipe.J
        self.seed: int = record.recipe.seed
        self.rsquared: float = estimate.rsquared
        self.df_resid: int = estimate.df_resid
        self.endog_names: str = formula.response[0].name
        self.cov_type: str = estimate.options.cov
        self.warnings: tuple[str, ...] = estimate.warnings
        self.passes: int | None = None  # over the data, if this is the result of `refine`

    @property
    def params(self) -> pd.Series:
        return self._series(self._estimate.params)

    @property
    def bse(self) -> pd.Series:
        return self._series(self._estimate.errors)

    @property
    def tvalues(self) -> pd.Series:
        return self._series(inference.t_test(self._estimate).statistic)

    @property
    def pvalues(self) -> pd.Series:
        return self._series(inference.t_test(self._estimate).pvalue)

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

    def diagnostics(self) -> pd.DataFrame:
        """For each sketch and their stack: rank, distortion, and the worst-case bound on ‖β − the full fit‖."""
        found = inference.diagnose(self._problem)
        index = pd.Index([*range(len(found.sketches)), "stack"], name="sketch")
        return pd.DataFrame([vars(each) for each in (*found.sketches, found.stack)], index=index)

    def cov_params(self) -> pd.DataFrame:
        return pd.DataFrame(self._estimate.covariance, index=self._index, columns=self._index, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The lower and upper limits, in columns 0 and 1."""
        return pd.DataFrame(inference.intervals(self._estimate, alpha), index=self._index)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each coefficient."""
        test, (low, high) = inference.t_test(self._estimate), inference.intervals(self._estimate, alpha).T
        columns = {
            "estimate": test.effect,
            "std_error": test.error,
            "statistic": test.statistic,
            "p_value": test.pvalue,
        }
        return pd.DataFrame({**columns, "conf_low": low, "conf_high": high}, index=self._index.rename("term"))

    def summary(self, alpha: float = 0.05) -> Summary:
        """The table and the facts behind it. It has `as_text()`, `as_html()` and `as_latex()`."""
        return fit_summary(self._regression, self.tidy(alpha), self.first_stage, alpha)

    def to_dict(self, alpha: float = 0.05) -> dict[str, Any]:
        """The results as plain values: what the command line prints with --json."""
        return tables.fit_fields(self._regression, self.tidy(alpha), self.first_stage, alpha)

    def to_csv(self, path: str | os.PathLike[str] | None = None, *, alpha: float = 0.05) -> str:
        """`tidy()` as CSV that is safe to open in a spreadsheet. It is also written to `path`, if given."""
        text = tables.as_csv(self.tidy(alpha))
        if path is not None:
            Path(path).expanduser().write_text(text, encoding="utf-8", newline="")
        return text

    def for_maketables(self, *, latex: bool = False) -> Any:
        """A column for `maketables.ETable`, with the method, sizes and fixed effects. `latex` escapes the names."""
        return maketables.Column(self._regression, self.tidy(), latex)

    def t_test(self, hypothesis: Any, value: Any = None, *, statistic: str | None = None) -> TTest:
        """Test each restriction alone: text such as "x1 - x2 = 0", or R·β = value. One restriction gives scalars.

        `statistic="T1"` or `"T2"` chooses one of Lee and Ng's pooled statistics.
        """
        R, q = restrictions(hypothesis, value, self._names, self.dropped)
        test = inference.t_test(self._estimate, R, q, statistic=statistic)
        if statistic is not None and self._estimate.options.combine == "stack":
            self._announce(
                [f"{statistic} rests on the average of the fits, which is biased here. Leave statistic= out."]
            )
        fields = {name: each if len(R) > 1 else each[0] for name, each in vars(test).items()}
        return TTest(**fields, hypotheses=spelled(R, q, self._names))

    def f_test(self, hypothesis: Any, value: Any = None) -> FTest:
        """Test restrictions jointly: text such as "x1 = 0, x2 = 0", or R·β = value."""
        R, q = restrictions(hypothesis, value, self._names, self.dropped)
        test = inference.f_test(self._estimate, R, q)
        self._announce(inference.overrejection(test.df[0], self._estimate))
        return FTest(**vars(test), hypotheses=spelled(R, q, self._names))

    def predict(self, data: Any, **options: Any) -> Any:
        """The fitted value of each row, NaN where a regressor is missing. It is lazy for a Dask collection."""
        return predict(
            self._record,
            self._formula,
            dict(zip(self._names, self._estimate.params, strict=True)),
            data,
            options,
        )

    def __repr__(self) -> str:
        size = f", m={self.m}, J={self.J}, seed={self.seed}" if self.m else ""
        model = f"{self._regression.model} of {self.formula!r} on {self.nobs:,} rows"
        return f"<Fit: {model}, method={self.method!r}{size}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def _regression(self) -> Regression:
        return Regression(
            self._record,
            self._formula,
            self._estimate,
            self._problem.names,
            self._model.effects,
            self.method,
            self.passes,
        )

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self._names)

    def _series(self, values: np.ndarray) -> pd.Series:
        return pd.Series(values, index=self._index, copy=True)
