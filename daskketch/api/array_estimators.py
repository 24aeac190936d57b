"""Estimators for arrays, in the manner of dask-ml and scikit-learn."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, Concatenate, Self

import numpy as np

from daskketch.api.fit import Fit, announced
from daskketch.api.signatures import Arguments, check_keywords, described
from daskketch.errors import SketchError
from daskketch.estimators.arrays import fit_arrays


def _keeps_keywords(
    init: Callable[Concatenate[Any, Arguments], None],
) -> Callable[Concatenate[Any, Arguments], None]:
    """`get_params` reports the options that were given, and not every default."""
    known = list(inspect.signature(init).parameters)[1:]

    @functools.wraps(init)
    def keeping(self: Any, /, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> None:
        check_keywords(list(keywords), known, _for_tables)
        init(self, *arguments, **keywords)
        self._options = {
            name: value for name, value in keywords.items() if name not in ("m", "J", "fit_intercept")
        }

    return keeping


def _for_tables(name: str) -> str:
    return f"{name}= is for tables: use daskketch.ols or iv. Weights go in sample_weight."


class _Estimator:
    result_: Fit
    coef_: np.ndarray
    intercept_: float

    _options: dict[str, Any]

    @_keeps_keywords
    def __init__(
        self,
        m: int | None = None,
        J: int = 1,
        *,
        fit_intercept: bool = True,
        method: str = "countsketch",
        pooling: str = "disjoint",
        seed: int | None = None,
        missing: str = "drop",
        weight_kind: str = "analytic",
        names: Sequence[str] | None = None,
        client: Any = None,
        progress: bool | None = None,
        checkpoint: Any = None,
        cov: str | None = None,
        target: str = "population",
        combine: str = "average",
        estimator: str = "complete",
    ) -> None:
        self.m, self.J, self.fit_intercept = m, J, fit_intercept

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The sizes, `fit_intercept`, and the other options that were given.

        Parameters
        ----------
        deep : bool, default True
            Ignored. It is part of scikit-learn's protocol.

        Returns
        -------
        dict
        """
        return {"m": self.m, "J": self.J, "fit_intercept": self.fit_intercept, **self._options}

    def set_params(self, **params: Any) -> Self:
        """Change some options, for the next call of `fit`.

        Parameters
        ----------
        **params
            Any keywords of the constructor.

        Returns
        -------
        self
        """
        _Estimator.__init__(self, **{**self.get_params(), **params})
        return self

    def predict(self, X: Any) -> Any:
        """The fitted value of each row.

        Parameters
        ----------
        X : array or DataFrame
            The regressors, with a row for each observation. It may be a Dask collection.

        Returns
        -------
        Series or array
            It is lazy for a Dask collection.
        """
        if not hasattr(self, "result_"):
            raise SketchError("Call fit before predict.")
        if getattr(X, "ndim", 2) == 1:
            X = X.to_frame(self._columns[0]) if hasattr(X, "to_frame") else X[:, None]
        by_label = set(self._columns) <= set(getattr(X, "columns", ()))
        return self.result_.predict(X) if by_label else self.result_.predict(X, names=self._columns)

    def __repr__(self) -> str:
        shown = {
            name: value for name, value in self.get_params().items() if name not in ("client", "checkpoint")
        }
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in shown.items())})"

    def _fit(self, X: Any, y: Any, Z: Any, sample_weight: Any) -> Self:
        options = {"m": self.m, "J": self.J, **self._options}
        regression, self._columns, coefficients = fit_arrays(
            X, y, Z, sample_weight, self.fit_intercept, options
        )
        self.result_ = announced(regression)
        self.coef_ = self.result_.params.reindex(coefficients).to_numpy()
        self.intercept_ = float(self.result_.params.iloc[0]) if self.fit_intercept else 0.0
        return self


class SketchedOLS(_Estimator):
    __doc__ = described(
        """Least squares on arrays, in the manner of scikit-learn.

        Parameters
        ----------
        fit_intercept : bool, default True
        {options}

        Attributes
        ----------
        coef_ : ndarray
            In the order of X's columns; NaN for one that was dropped as collinear.
        intercept_ : float
        result_ : Fit
            The standard errors and tests.

        Examples
        --------
        >>> import numpy as np, daskketch as dsk
        >>> Z = np.random.default_rng(0).normal(size=(100_000, 2))
        >>> X, y = Z[:, :1] + Z[:, 1:], 3 * Z.sum(axis=1) + np.random.default_rng(1).normal(size=100_000)
        >>> print(dsk.SketchedOLS(seed=1).fit(X, y).coef_.round(1))
        [3.]
        """,
        inspect.signature(_Estimator).parameters,
    )

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Sketch the rows and fit least squares.

        Parameters
        ----------
        X : array or DataFrame
            The regressors, with a row for each observation. It may be a Dask collection.
        y : array or Series
            The response.
        sample_weight : array or Series, optional
            A weight for each row.

        Returns
        -------
        self
        """
        return self._fit(X, y, None, sample_weight)


class Sketched2SLS(_Estimator):
    __doc__ = described(
        """Two-stage least squares on arrays, in the manner of scikit-learn.

        Parameters
        ----------
        fit_intercept : bool, default True
        {options}

        Attributes
        ----------
        coef_ : ndarray
            In the order of X's columns; NaN for one that was dropped as collinear.
        intercept_ : float
        result_ : Fit
            The standard errors and tests.

        Examples
        --------
        >>> import numpy as np, daskketch as dsk
        >>> Z = np.random.default_rng(0).normal(size=(100_000, 2))
        >>> X, y = Z[:, :1] + Z[:, 1:], 3 * Z.sum(axis=1) + np.random.default_rng(1).normal(size=100_000)
        >>> print(dsk.Sketched2SLS(seed=1).fit(X, y, Z[:, :1]).coef_.round(1))
        [3.]
        """,
        inspect.signature(_Estimator).parameters,
    )

    def fit(self, X: Any, y: Any, Z: Any, sample_weight: Any = None) -> Self:
        """Sketch the rows and fit two-stage least squares.

        Parameters
        ----------
        X : array or DataFrame
            The regressors, with a row for each observation. It may be a Dask collection.
        y : array or Series
            The response.
        Z : array or DataFrame
            All instruments, the exogenous columns of `X` included.
        sample_weight : array or Series, optional
            A weight for each row.

        Returns
        -------
        self
        """
        if Z is None:
            raise SketchError("Sketched2SLS needs the instruments Z. Without any, use SketchedOLS.")
        return self._fit(X, y, Z, sample_weight)
