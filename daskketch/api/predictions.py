"""What a `Fit` says of rows and levels: fitted values, residuals, fixed effects and marginal effects."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from daskketch.api.signatures import takes_options
from daskketch.errors import SketchError, check_choice
from daskketch.estimators.margins import average_effects
from daskketch.estimators.options import Options
from daskketch.estimators.predict import predict
from daskketch.estimators.regression import Regression
from daskketch.report import tables


class Predictions:
    """The part of a `Fit` that applies its coefficients."""

    _regression: Regression

    def fixed_effects(self) -> dict[str, pd.Series]:
        """The effects that `feols` absorbed, for the levels that remain after singletons.

        The first effect holds the constant, and each later one has a mean of zero over its levels. Where the
        levels fall into groups that no row connects, it warns: only differences within a group are identified.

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
        and counts as missing. So does a pairing of levels from two groups that no row of the fit connects. Among the
        regressors, a level that the fit never saw is an error.

        Parameters
        ----------
        data : path, URL, table or array
            The new rows.
        type : {"response", "link"}, default "response"
            For a logit, probit or Poisson fit: the mean, or the linear predictor. Both include any offset.
        missing : {"drop", "raise"}, default "drop"
            Give NaN for a row that has no fitted value, or stop and say why.
        {options}

        Returns
        -------
        Series or array
            A Series with a DataFrame's own index, a lazy result for a Dask collection, and otherwise an array.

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
        missing : {"drop", "raise"}, default "drop"
            Give NaN for a row that has no residual, or stop and say why.
        {options}

        Returns
        -------
        Series or array
            A Series with a DataFrame's own index, a lazy result for a Dask collection, and otherwise an array.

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
        return tables.tidy(effects, pd.Index(terms), alpha).assign(discrete=discrete)
