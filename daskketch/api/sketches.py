"""The `Sketch`: what a pass leaves, and the models that it can fit."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from daskketch.api.fit import Fit, announced
from daskketch.api.signatures import takes_options
from daskketch.design.coding import coding_matrix, not_sketched
from daskketch.design.formula import parse_formula
from daskketch.design.model import all_columns
from daskketch.design.syntax import UnknownColumn
from daskketch.design.terms import Formula
from daskketch.errors import SketchError, listing
from daskketch.estimators.demeaned import fit_demeaned
from daskketch.estimators.fitting import fit_sketch
from daskketch.estimators.job import caller_names
from daskketch.estimators.options import FIT_OPTIONS, Options
from daskketch.estimators.regression import check_model
from daskketch.kernels.jit import frozen
from daskketch.report.records import sketch_summary
from daskketch.report.summary import Summary
from daskketch.storage.record import Record


def already_sketched(name: str) -> str:
    remedy = f"Sketch the data with it, as in sketch(data, terms, {name}=...), and fit that sketch."
    if name == "precision":
        remedy = "Pass it with the data, as in ols(formula, data, precision=...)."
    return f"A Sketch is already made, so {name}= cannot apply. {remedy} A fit takes {listing(FIT_OPTIONS)}."


class Sketch:
    """J sketches of some terms. It is immutable, and fits any model over those terms with no further pass.

    Examples
    --------
    >>> import numpy as np, daskketch as dsk
    >>> sketch = dsk.sketch(np.random.default_rng(0).normal(size=(10_000, 2)), m=500, J=2, seed=1)
    >>> sketch.nobs, sketch.m, sketch.J, sketch.columns
    (10000, 500, 2, ['Intercept', 'x0', 'x1'])
    """

    def __init__(self, record: Record) -> None:
        self._record = record

    @property
    def nobs(self) -> int:
        """The rows of the data that were sketched."""
        return self._record.compressed.totals.nobs

    @property
    def n_dropped(self) -> int:
        """Rows that were left out because some sketched term was missing in them."""
        return self._record.n_dropped

    @property
    def m(self) -> int | None:
        """Rows in each sketch, or the most bands of `method="moments"`; None for `method="exact"`."""
        return self._record.m

    @property
    def J(self) -> int:
        """The number of sketches."""
        return self._record.spec.J

    @property
    def method(self) -> str:
        """How the rows were compressed."""
        return self._record.spec.method

    @property
    def seed(self) -> int:
        """The seed that was given or drawn."""
        return self._record.spec.seed

    @property
    def columns(self) -> list[str]:
        """The names of the columns of `matrices`."""
        return [column.name for column in all_columns(self._record.design.coded, self._record.basis)]

    @cached_property
    def matrices(self) -> tuple[np.ndarray, ...]:
        """J read-only arrays with a column for each of `columns`, each scaled so that E[S'S] = A'A."""
        record = self._record
        columns = all_columns(record.design.coded, record.basis)
        coded = record.compressed.combined(coding_matrix(columns, len(record.basis.cells)))
        rows = coded.rows * coded.kind.stretch(coded.J)
        return tuple(frozen(block) for block in np.split(rows, coded.bounds[1:-1]))

    def to_pandas(self) -> pd.DataFrame:
        """The J matrices one below the other, indexed by sketch and row.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> import numpy as np, daskketch as dsk
        >>> sketch = dsk.sketch(np.random.default_rng(0).normal(size=(10_000, 2)), m=500, J=2, seed=1)
        >>> sketch.to_pandas().shape
        (1000, 3)
        """
        frames = [pd.DataFrame(matrix, columns=self.columns) for matrix in self.matrices]
        return pd.concat(frames, keys=range(len(frames)), names=["sketch", "row"])

    def save(self, url: Any, storage_options: Mapping[str, Any] | None = None) -> None:
        """Write one Parquet file. `load` reads it, and so can R, DuckDB or pandas.

        Parameters
        ----------
        url : path or fsspec URL
            A file that is there is replaced, unless it is one of the files that were sketched.
        storage_options : dict, optional
            Passed to fsspec.

        Examples
        --------
        >>> import numpy as np, daskketch as dsk
        >>> sketch = dsk.sketch(np.random.default_rng(0).normal(size=(10_000, 2)), m=500, J=2, seed=1)
        >>> sketch.save("example.sketch.parquet")
        >>> dsk.load("example.sketch.parquet").nobs
        10000
        """
        from daskketch.storage import saving

        saving.save(self._record, url, storage_options)

    @takes_options(already_sketched)
    def ols(
        self,
        formula: str | None = None,
        *,
        cov: str | None = None,
        target: str = "population",
        combine: str = "average",
        estimator: str = "complete",
        **others: Any,
    ) -> Fit:
        """Least squares over the sketched terms, with no further pass.

        Parameters
        ----------
        formula : str, optional
            Such as ``"y ~ x + C(state)"``. By default the formula that was sketched.
        {options}

        Returns
        -------
        Fit

        Examples
        --------
        >>> import numpy as np, daskketch as dsk
        >>> z, u, e = np.random.default_rng(0).normal(size=(3, 100_000))
        >>> sketch = dsk.sketch(np.column_stack([z + u + e, z + u, z]), names=["y", "x", "z"], seed=1)
        >>> print(sketch.ols("y ~ x").params["x"].round(1))
        1.0
        """
        parsed = check_model(self._parse(formula), instrumented=False)
        return self._fit(parsed, Options.among(locals()))

    @takes_options(already_sketched)
    def iv(
        self,
        formula: str | None = None,
        *,
        cov: str | None = None,
        target: str = "population",
        combine: str = "average",
        estimator: str = "complete",
        **others: Any,
    ) -> Fit:
        """Two-stage least squares over the sketched terms, with no further pass.

        Parameters
        ----------
        formula : str, optional
            ``"y ~ exog + [endog ~ instruments]"``. By default the formula that was sketched.
        {options}

        Returns
        -------
        Fit

        Examples
        --------
        >>> import numpy as np, daskketch as dsk
        >>> z, u, e = np.random.default_rng(0).normal(size=(3, 100_000))
        >>> sketch = dsk.sketch(np.column_stack([z + u + e, z + u, z]), names=["y", "x", "z"], seed=1)
        >>> print(sketch.iv("y ~ [x ~ z]").params["x"].round(1))
        1.0
        """
        parsed = check_model(self._parse(formula), instrumented=True)
        return self._fit(parsed, Options.among(locals()))

    def summary(self) -> Summary:
        """What was sketched, and how.

        Returns
        -------
        Summary

        Examples
        --------
        >>> import numpy as np, daskketch as dsk
        >>> sketch = dsk.sketch(np.random.default_rng(0).normal(size=(10_000, 2)), m=500, J=2, seed=1)
        >>> "countsketch" in sketch.summary().as_text()
        True
        """
        return sketch_summary(self._record, self.columns)

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __repr__(self) -> str:
        size = f"m={self.m}, J={self.J}, seed={self.seed}, " if self.m else ""
        terms = listing(name for name, _ in self._record.design.products)
        return f"<Sketch of {self.nobs:,} rows: method={self.method!r}, {size}terms {terms}>"

    def _fit(self, formula: Formula, options: Options) -> Fit:
        estimator = fit_demeaned if self._record.effects else fit_sketch
        return announced(estimator(self._record, formula, **options.of_fit))

    def _parse(self, text: str | None) -> Formula:
        design = self._record.design
        if text is None:
            return design.formula
        if not isinstance(text, str):
            raise SketchError(f"The formula must be text, such as 'y ~ x', not a {type(text).__name__}.")
        alone = {term.name: term.factors[0] for term in design.formula.terms if len(term.factors) == 1}
        try:
            return parse_formula(text, dict.fromkeys(design.columns), alone, caller_names())
        except UnknownColumn as error:
            raise not_sketched(error.name, design.columns) from None
