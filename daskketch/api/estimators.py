"""Estimators for arrays, in the manner of dask-ml and scikit-learn."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from daskketch.api.fit import Fit
from daskketch.api.job import Job
from daskketch.api.options import FIT_OPTIONS, PassOptions
from daskketch.api.sketches import fit_record
from daskketch.design.basis import Cell
from daskketch.design.design import Design
from daskketch.design.model import Model
from daskketch.design.terms import Factor, Formula, Term
from daskketch.errors import SketchError
from daskketch.sources.tables import side_by_side
from daskketch.value.record import Record

_NOT_FOR_ARRAYS = ("weights", "cluster", "filters", "fraction", "csv", "storage_options")


class _Estimator:
    result_: Fit
    coef_: np.ndarray  # in the order of X's columns; NaN for one that was dropped as collinear
    intercept_: float

    def __init__(
        self, m: int | None = None, J: int = 1, *, fit_intercept: bool = True, **options: Any
    ) -> None:
        """`options` are those of `daskketch.ols`, such as method, seed, cov and client."""
        self.m, self.J, self.fit_intercept, self._options = m, J, fit_intercept, options

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {"m": self.m, "J": self.J, "fit_intercept": self.fit_intercept, **self._options}

    def set_params(self, **params: Any) -> Self:
        _Estimator.__init__(self, **{**self.get_params(), **params})
        return self

    def predict(self, X: Any) -> Any:
        """The fitted value of each row. It is lazy for a Dask collection."""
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
        for name in options.keys() & _NOT_FOR_ARRAYS:
            raise SketchError(f"{name}= is for tables: use daskketch.ols or iv. Weights go in sample_weight.")
        given = {"x": X, "y": y, "z": Z, "weight": sample_weight}
        blocks = [
            (block, options.get("names") if role == "x" else None, role) for role, block in given.items()
        ]
        source = side_by_side([block for block in blocks if block[0] is not None])
        names = dict(
            zip([role for role in given if given[role] is not None], source.block_names, strict=True)
        )
        if len(names.get("y", ())) != 1 or len(names.get("weight", "1")) != 1:
            raise SketchError("y and sample_weight must each be one column.")
        chosen = PassOptions.of({**options, "weights": names.get("weight", [None])[0]}, FIT_OPTIONS)
        x, response, z, weight = (
            tuple(Term((Factor.of_column(name, source.schema),)) for name in names.get(role, ()))
            for role in given
        )
        constant = (Term(),) if self.fit_intercept else ()
        plain = Formula("y ~ X", response, constant + x)
        formula = Formula("y ~ [X ~ Z]", response, constant, (), x, z) if z else plain
        frequency = chosen.weight_kind == "frequency"
        design = Design(formula, weight[0].factors[0] if weight else None, None, frequency, chosen.missing)
        job = Job(source, design.bound(source.schema), chosen).resumable()
        record = job.sketch()
        choices = {name: options[name] for name in FIT_OPTIONS if name in options}
        self.result_ = fit_record(record, _with_roles(formula, record) if z else formula, job, **choices)
        columns = [column.name for column in Model.of(plain, record.basis).exogenous[len(constant) :]]
        self.coef_ = self.result_.params.reindex(columns).to_numpy()
        self.intercept_ = float(self.result_.params.iloc[0]) if constant else 0.0
        self._columns = list(names["x"])
        return self


class SketchedOLS(_Estimator):
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        return self._fit(X, y, None, sample_weight)


class Sketched2SLS(_Estimator):
    def fit(self, X: Any, y: Any, Z: Any, sample_weight: Any = None) -> Self:
        """`Z` holds all instruments, the exogenous columns of `X` included."""
        if Z is None:
            raise SketchError("Sketched2SLS needs the instruments Z. Without any, use SketchedOLS.")
        return self._fit(X, y, Z, sample_weight)


def _with_roles(formula: Formula, record: Record) -> Formula:
    """A column of X that Z repeats is exogenous. Equal columns have equal sketches, so no pass is needed to tell."""
    rows, position = record.compressed.rows, record.basis.position
    numeric = {
        term: position[cell]
        for term in formula.endogenous + formula.instruments
        if (cell := Cell(((term.factors[0].code, None),))) in position
    }
    constant = rows[:, 0] / np.linalg.norm(rows[:, 0])
    probe = np.random.default_rng(0).standard_normal((8, len(rows))) @ rows  # rules most pairs out cheaply
    twins = {}
    for x in filter(numeric.__contains__, formula.endogenous):
        column = rows[:, numeric[x]]
        close = 1e-7 * np.linalg.norm(column - constant * (constant @ column)) + 1e-14 * np.linalg.norm(
            column
        )
        near = np.abs(probe - probe[:, [numeric[x]]]).max(axis=0) <= 10 * close
        for z in formula.instruments:
            if z in numeric and near[numeric[z]] and np.linalg.norm(column - rows[:, numeric[z]]) <= close:
                twins[x] = z
    endogenous = tuple(term for term in formula.endogenous if term not in twins)
    instruments = (
        tuple(term for term in formula.instruments if term not in twins.values()) if endogenous else ()
    )
    return replace(
        formula, exogenous=formula.exogenous + tuple(twins), endogenous=endogenous, instruments=instruments
    )
