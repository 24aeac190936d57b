"""`sketch`, `ols`, `iv` and `refine`: from data to a sketch or a fit."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from daskketch.api.fit import Fit, announced
from daskketch.api.signatures import Arguments, takes_options
from daskketch.api.sketches import Sketch, already_sketched
from daskketch.errors import SketchError, warn
from daskketch.estimators import refine as refining
from daskketch.estimators.absorbed import solver_settings
from daskketch.estimators.demeaned import sketch_demeaned
from daskketch.estimators.fitting import fit_data
from daskketch.estimators.job import Job
from daskketch.estimators.options import FIT_OPTIONS, OPTIONS, Options
from daskketch.estimators.regression import check_model
from daskketch.estimators.row_groups import fit_fraction, fit_to_precision, sketch_fraction
from daskketch.estimators.sketched import operator_for, oversized, sketch_all


def _may_take_a_sketch(function: Callable[Arguments, Fit]) -> Callable[Arguments, Fit]:
    """With a Sketch for data, an option of the pass is refused, even if it is given its default value."""

    @functools.wraps(function)
    def checked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Fit:
        if isinstance(arguments[1] if len(arguments) > 1 else keywords.get("data"), Sketch):
            for name in keywords:
                if name in OPTIONS and name not in FIT_OPTIONS:
                    raise SketchError(already_sketched(name))
        return function(*arguments, **keywords)

    return checked


@takes_options()
def sketch(
    data: Any,
    terms: str | Sequence[str] | None = None,
    *,
    method: str = "countsketch",
    m: int | None = None,
    J: int = 1,
    pooling: str = "disjoint",
    seed: int | None = None,
    missing: str = "drop",
    weights: str | None = None,
    weight_kind: str = "analytic",
    cluster: str | Sequence[str] | None = None,
    fraction: float | None = None,
    absorb: str | Sequence[str] | None = None,
    fixef_tol: float = 1e-8,
    fixef_maxiter: int = 10_000,
    filters: Any = None,
    version: int | None = None,
    as_of: Any = None,
    csv: Mapping[str, Any] | None = None,
    names: Sequence[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    client: Any = None,
    progress: bool | None = None,
    checkpoint: Any = None,
) -> Sketch:
    """Read the data once and compress the terms to J sketches of m rows.

    Parameters
    ----------
    data : path, URL, table or array
        A Parquet, CSV, Stata or SAS file, folder, glob or fsspec URL, or a list of them; a Delta or Iceberg
        table; a NumPy or Dask array; a pandas, Polars or Dask DataFrame; or anything that offers the Arrow
        stream protocol.
    terms : str or list of str, optional
        A formula, its right-hand side alone, or a list of column names. By default every numeric column.
    absorb : str or list of str, optional
        Fixed effects to subtract from every term, such as ``"worker + firm"``. That takes two passes. Every model
        of the sketch then has these effects, and the sketch cannot be merged or updated.
    fixef_tol : float, default 1e-8
        With `absorb`, the solver's tolerance, as in `feols`.
    fixef_maxiter : int, default 10000
        With `absorb`, the solver's most iterations.
    {options}

    Returns
    -------
    Sketch
        It fits any model over those terms with no further pass, and can be saved, merged and updated.

    Examples
    --------
    >>> import numpy as np, pandas as pd, daskketch as dsk
    >>> random = np.random.default_rng(0)
    >>> data = pd.DataFrame(random.normal(size=(100_000, 3)), columns=["x", "z", "e"])
    >>> data["y"] = 2 * data.x + data.e
    >>> sketch = dsk.sketch(data, "y + x + z", m=2000, J=5, seed=1)
    >>> print(sketch.ols("y ~ x").params["x"].round(1))
    2.0
    """
    job = Job.of(data, terms, Options.among(locals()), effects=absorb)
    if absorb is not None:
        record = sketch_demeaned(job, solver_settings(fixef_tol, fixef_maxiter))
    else:
        record = sketch_all(job, operator_for(job)) if fraction is None else sketch_fraction(job, fraction)
    for message in oversized(record):
        warn(message)
    return Sketch(record)


@takes_options()
@_may_take_a_sketch
def ols(
    formula: str,
    data: Any,
    *,
    method: str | None = None,
    m: int | None = None,
    J: int = 1,
    pooling: str = "disjoint",
    seed: int | None = None,
    missing: str = "drop",
    weights: str | None = None,
    weight_kind: str = "analytic",
    cluster: str | Sequence[str] | None = None,
    fraction: float | None = None,
    precision: Mapping[str, float] | None = None,
    filters: Any = None,
    version: int | None = None,
    as_of: Any = None,
    csv: Mapping[str, Any] | None = None,
    names: Sequence[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    client: Any = None,
    progress: bool | None = None,
    checkpoint: Any = None,
    cov: str | None = None,
    target: str = "population",
    combine: str = "average",
    estimator: str = "complete",
) -> Fit:
    """Sketch the data and fit least squares.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x + np.log(z) + C(state)"``. Terms after a bar are dummies that the table leaves out.
    data : path, URL, table or array
        A Parquet, CSV, Stata or SAS file, folder, glob or fsspec URL, or a list of them; a Delta or Iceberg
        table; a NumPy or Dask array; a pandas, Polars or Dask DataFrame; or anything that offers the Arrow
        stream protocol. Or a `Sketch`.
    {options}

    Returns
    -------
    Fit

    Examples
    --------
    >>> import numpy as np, pandas as pd, daskketch as dsk
    >>> random = np.random.default_rng(0)
    >>> data = pd.DataFrame(random.normal(size=(100_000, 3)), columns=["x", "z", "e"])
    >>> data["y"] = 2 * data.x + data.e
    >>> fit = dsk.ols("y ~ x + z", data, seed=1)
    >>> print(fit.params["x"].round(1), fit.nobs)
    2.0 100000
    """
    return _fit(locals(), instrumented=False)


@takes_options()
@_may_take_a_sketch
def iv(
    formula: str,
    data: Any,
    *,
    method: str | None = None,
    m: int | None = None,
    J: int = 1,
    pooling: str = "disjoint",
    seed: int | None = None,
    missing: str = "drop",
    weights: str | None = None,
    weight_kind: str = "analytic",
    cluster: str | Sequence[str] | None = None,
    fraction: float | None = None,
    precision: Mapping[str, float] | None = None,
    filters: Any = None,
    version: int | None = None,
    as_of: Any = None,
    csv: Mapping[str, Any] | None = None,
    names: Sequence[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    client: Any = None,
    progress: bool | None = None,
    checkpoint: Any = None,
    cov: str | None = None,
    target: str = "population",
    combine: str = "average",
    estimator: str = "complete",
) -> Fit:
    """Sketch the data and fit two-stage least squares, or LIML.

    Parameters
    ----------
    formula : str
        ``"y ~ exog + [endog ~ instruments]"``, or ``"y ~ exog | effects | endog ~ instruments"``.
    data : path, URL, table or array
        A Parquet, CSV, Stata or SAS file, folder, glob or fsspec URL, or a list of them; a Delta or Iceberg
        table; a NumPy or Dask array; a pandas, Polars or Dask DataFrame; or anything that offers the Arrow
        stream protocol. Or a `Sketch`.
    {options}

    Returns
    -------
    Fit

    Examples
    --------
    >>> import numpy as np, pandas as pd, daskketch as dsk
    >>> random = np.random.default_rng(0)
    >>> data = pd.DataFrame(random.normal(size=(100_000, 3)), columns=["x", "z", "e"])
    >>> data["y"] = 2 * data.x + data.e
    >>> data["price"] = data.z + data.e
    >>> data["sales"] = data.e - data.price
    >>> print(dsk.iv("sales ~ x + [price ~ z]", data, seed=1).params["price"].round(1))
    -1.0
    """
    return _fit(locals(), instrumented=True)


def _fit(arguments: Mapping[str, Any], *, instrumented: bool) -> Fit:
    formula, data = arguments["formula"], arguments["data"]
    if not isinstance(formula, str):
        raise SketchError(
            f"The formula comes first and the data second, but the first is a {type(formula).__name__}."
        )
    if isinstance(data, Sketch):
        return (data.iv if instrumented else data.ols)(
            formula, **{name: arguments[name] for name in FIT_OPTIONS}
        )
    options = Options.among(arguments)
    job = Job.of(data, formula, options)
    check_model(job.design.formula, instrumented=instrumented)
    if options.precision is not None:
        return announced(fit_to_precision(job, options.precision))
    return announced(fit_data(job) if options.fraction is None else fit_fraction(job, options.fraction))


@takes_options(lambda name: f"refine keeps the fit's own {name!r}. Leave {name}= out.")
def refine(
    fit: Fit,
    data: Any,
    *,
    tol: float | None = None,
    cov: str | None = None,
    filters: Any = None,
    version: int | None = None,
    as_of: Any = None,
    csv: Mapping[str, Any] | None = None,
    names: Sequence[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    client: Any = None,
    progress: bool | None = None,
) -> Fit:
    """Correct a sketched fit with the data that it came from, and give it the full data's standard errors.

    Classical errors take one pass and others two, as `passes` on the result reports.

    Parameters
    ----------
    fit : Fit
        The result of `ols` or `iv`.
    data : path, URL, table or array
        The data that were sketched.
    tol : float, optional
        The result is within this many standard errors of the full fit. That needs no further pass. By default
        it is the one-step correction.
    cov : {"robust", "classical", "cluster"}, optional
        By default the fit's own.
    {options}

    Returns
    -------
    Fit

    Examples
    --------
    >>> import numpy as np, pandas as pd, daskketch as dsk
    >>> random = np.random.default_rng(0)
    >>> data = pd.DataFrame(random.normal(size=(100_000, 3)), columns=["x", "z", "e"])
    >>> data["y"] = 2 * data.x + data.e
    >>> refined = dsk.refine(dsk.ols("y ~ x", data, seed=1), data)
    >>> print(refined.bse["x"].round(3), refined.passes)
    0.003 2
    """
    if not isinstance(fit, Fit):
        raise SketchError(f"refine takes the result of ols or iv first, not a {type(fit).__name__}.")
    return announced(refining.refine(fit._regression, data, tol, Options.among(locals())))
