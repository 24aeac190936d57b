"""`sketch`, `ols` and `iv`: from data to a sketch or a fit."""

from collections.abc import Sequence
from typing import Any

from daskketch.api.fit import Fit
from daskketch.api.job import Job
from daskketch.api.options import FIT_OPTIONS, PassOptions
from daskketch.api.sketches import Sketch, check_model, fit_record
from daskketch.errors import SketchError


def sketch(data: Any, terms: str | Sequence[str] | None = None, **options: Any) -> Sketch:
    """Read the data once and compress the terms to J sketches of m rows.

    data: a path, folder, glob, fsspec URL or list of them (Parquet or CSV); a NumPy or Dask array; a pandas or
        Dask DataFrame; or anything that offers the Arrow stream protocol.
    terms: a formula, its right-hand side alone, or a list of column names. None means every numeric column.

    Options:
        method="countsketch"; m=None (rows in each sketch); J=1; pooling="disjoint" or "independent";
        seed=None (draws one and records it); names=None (of an array's columns); missing="drop" or "raise";
        weights=None, with weight_kind="analytic" or "frequency"; cluster=None; filters=None; fraction=None;
        csv=None; storage_options=None; client=None; progress=None; checkpoint=None.
    """
    return Sketch(Job.of(data, terms, PassOptions.of(options)).sketch())


def ols(formula: str, data: Any, **options: Any) -> Fit:
    """Sketch the data and fit least squares. Takes the options of `sketch` and of `Sketch.ols`."""
    return _fit(formula, data, options, instrumented=False)


def iv(formula: str, data: Any, **options: Any) -> Fit:
    """Sketch the data and fit `y ~ exog + [endog ~ instruments]`. Takes the options of `sketch` and `Sketch.iv`."""
    return _fit(formula, data, options, instrumented=True)


def _fit(formula: str, data: Any, options: dict[str, Any], *, instrumented: bool) -> Fit:
    if not isinstance(formula, str):
        raise SketchError(
            f"The formula comes first and the data second, but the first is a {type(formula).__name__}."
        )
    choices = {name: options[name] for name in FIT_OPTIONS if name in options}
    if isinstance(data, Sketch):
        return (data.iv if instrumented else data.ols)(formula, **options)
    job = Job.of(data, formula, PassOptions.of(options, FIT_OPTIONS))
    check_model(job.design.formula, instrumented=instrumented)
    return fit_job(job, choices)


def fit_job(job: Job, choices: dict[str, Any]) -> Fit:
    if job.options.method == "exact" and choices.get("cov") != "classical":
        job = job.rereadable()
    return fit_record(job.sketch(), job.design.formula, job, **choices)
