"""A fit's numbers for other programs: JSON and CSV."""

import csv
import io
import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from daskketch.estimators.regression import Regression
from daskketch.inference import hypotheses
from daskketch.inference.results import Estimate
from daskketch.report.escape import for_spreadsheet
from daskketch.storage.record import Record


def as_csv(tidy: pd.DataFrame) -> str:
    """Every digit is kept. Names are quoted, and none can start a spreadsheet formula."""
    text = io.StringIO()
    text.write(",".join([*map(str, tidy.index.names), *tidy.columns]) + "\n")
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    for name, row in zip(tidy.index, tidy.to_numpy().tolist(), strict=True):
        labels = [for_spreadsheet(str(each)) for each in (name if isinstance(name, tuple) else [name])]
        writer.writerow([*labels, *("" if math.isnan(value) else value for value in row)])
    return text.getvalue()


def record_fields(record: Record) -> dict[str, Any]:
    spec, design = record.spec, record.design
    return {
        "nobs": record.compressed.totals.nobs,
        "n_dropped": record.n_dropped,
        "method": spec.method,
        "m": record.m,
        "J": spec.J,
        "pooling": spec.pooling,
        "seed": spec.seed,
        "weights": design.weights and design.weights.name,
        "weight_kind": design.weights and ("frequency" if design.frequency else "analytic"),
        "cluster": design.cluster_names,
        "reading": record.reading and asdict(record.reading),
    }


def fit_fields(
    fit: Regression, tidy: pd.DataFrame, first_stage: pd.DataFrame, alpha: float
) -> dict[str, Any]:
    estimate = fit.estimate

    def by_term(values: Any) -> dict[str, Any]:
        return dict(zip(tidy.index, np.asarray(values).tolist(), strict=True))

    return {
        "model": fit.model,
        "formula": fit.formula.text,
        **record_fields(fit.record),
        "method": fit.method,
        **asdict(estimate.options),
        "rsquared": float(estimate.rsquared),
        **_panel_fields(fit),
        **_likelihood_fields(fit),
        "params": by_term(tidy["estimate"]),
        "bse": by_term(tidy["std_error"]),
        "tvalues": by_term(tidy["statistic"]),
        "pvalues": by_term(tidy["p_value"]),
        "alpha": alpha,
        "conf_int": by_term(tidy[["conf_low", "conf_high"]]),
        "widening": by_term(estimate.widening),
        "dropped": [fit.names[at] for at in estimate.dropped + estimate.dropped_instruments],
        "instruments": [fit.names[at] for at in estimate.instruments],
        "first_stage": first_stage.to_dict("index"),
        "warnings": list(estimate.warnings),
    }


def _panel_fields(fit: Regression) -> dict[str, Any]:
    if not fit.record.design.absorbs:
        return {}
    within, adjusted = fit.rsquared_within, fit.rsquared_adj
    return {
        "rsquared_adj": None if adjusted is None else float(adjusted),
        "rsquared_within": None if within is None else float(within),
        "n_singletons": int(fit.n_singletons),
        "n_levels": fit.n_levels,
        "n_clusters": fit.n_clusters,
        "passes": fit.passes,
    }


def _likelihood_fields(fit: Regression) -> dict[str, Any]:
    if not (found := fit.likelihood):
        return {}
    return {
        "rsquared": None,
        "offset": fit.record.design.offset and fit.record.design.offset.name,
        "llf": found.loglik,
        "deviance": found.deviance,
        "converged": found.converged,
        "n_separated": found.n_separated,
    }


def sketch_fields(record: Record, columns: Sequence[str]) -> dict[str, Any]:
    passes = [
        {"root": each.root, "files": len(each.inputs), "seed": each.seed, "filters": each.filters}
        | ({"format": each.snapshot.format, "version": each.snapshot.version} if each.snapshot else {})
        for each in record.provenance
    ]
    fields = {
        **record_fields(record),
        "terms": record.design.formula.text,
        "columns": columns,
        "data": passes,
    }
    if record.effects:
        fields |= {"n_singletons": record.effects.n_singletons, "n_levels": record.n_levels}
    return fields


def tidy(estimate: Estimate, names: pd.Index, alpha: float) -> pd.DataFrame:
    """A row for each coefficient, with its test and interval."""
    test, (low, high) = hypotheses.t_test(estimate), hypotheses.intervals(estimate, alpha).T
    columns = {
        "estimate": test.effect,
        "std_error": test.error,
        "statistic": test.statistic,
        "p_value": test.pvalue,
    }
    return pd.DataFrame({**columns, "conf_low": low, "conf_high": high}, index=names.rename("term"))
