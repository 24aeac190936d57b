"""`sketch`, `ols` and `iv`: from data to a sketch or a fit."""

from collections.abc import Sequence
from typing import Any

from daskketch.api.fit import Fit
from daskketch.api.job import Job
from daskketch.api.options import FIT_OPTIONS, PassOptions
from daskketch.api.row_groups import fit_to_precision, sketch_fraction
from daskketch.api.sketches import Sketch, check_model, fit_record, oversized
from daskketch.errors import SketchError, warn
from daskketch.inference.options import check_choices
from daskketch.value.record import Record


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
    record = _record(Job.of(data, terms, PassOptions.of(options)))
    for message in oversized(record):
        warn(message)
    return Sketch(record)


def ols(formula: str, data: Any, **options: Any) -> Fit:
    """Sketch the data and fit least squares. Takes the options of `sketch` and of `Sketch.ols`.

    With `precision={"term": error}`, random row groups are read until each named error is that small.
    """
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
    precision = options.get("precision")
    if precision is not None:
        options = {"method": "exact", **options}  # a sketch's own noise would not shrink from round to round
    job = Job.of(data, formula, PassOptions.of(options, (*FIT_OPTIONS, "precision")))
    check_model(job.design.formula, instrumented=instrumented)
    check_choices(instrumented, bool(job.design.cluster or job.options.fraction or precision), **choices)
    if precision is not None:
        return fit_to_precision(job, precision, choices)
    if job.options.method == "exact" and choices.get("cov") != "classical":
        job = job.rereadable()
    return fit_record(_record(job), job.design.formula, job, **choices)


def _record(job: Job) -> Record:
    return job.sketch() if job.options.fraction is None else sketch_fraction(job, job.options.fraction)
