"""The summary of a fit."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from daskketch.estimators.regression import Regression
from daskketch.inference.results import Banding
from daskketch.report import numbers
from daskketch.report.content import Content, Fact, Table
from daskketch.report.records import effects_fact, method_facts, pass_details, row_facts, some
from daskketch.report.summary import Summary

_FIRST_STAGE: dict[str, tuple[str, Callable[[float], str]]] = {
    "f_stat": ("F", numbers.statistic),
    "p_value": ("P>F", numbers.probability),
    "df_num": ("df num", numbers.degrees),
    "df_denom": ("df denom", numbers.degrees),
    "partial_rsquared": ("partial R2", numbers.significant),
    "effective_f": ("effective F", numbers.statistic),
}
_MANY_DUMMIES = 300
_TARGETS = {
    "population": "Intervals are for the model's true coefficients.",
    "sample": "Intervals are for the fit that all rows would give, and not for the true coefficients.",
}


def fit_summary(fit: Regression, tidy: pd.DataFrame, first_stage: pd.DataFrame, alpha: float) -> Summary:
    estimate, spec, options = fit.estimate, fit.record.spec, fit.estimate.options
    left = [("Dep. Variable", fit.response), ("Model", fit.model), *row_facts(fit.record)]
    left += [("Singletons dropped", f"{fit.n_singletons:,}")] if fit.n_levels else []
    if likelihood := fit.likelihood:
        left += [("Separated rows dropped", f"{likelihood.n_separated:,}")] if fit.absorbed else []
    else:
        left += [("Within R-squared" if fit.record.effects else "R-squared", f"{estimate.rsquared:.4f}")]
    left += [("Covariance Type", fit.covariance)]
    left += [("Target", options.target)]
    right, notes = method_facts(fit.record, fit.method), [_TARGETS[options.target]]
    if fit.passes:
        right.append(("Passes" if fit.record.design.absorbs else "Passes to refine", str(fit.passes)))
    if fit.record.design.absorbs and fit.rsquared_adj is not None:
        right.append(("Adj. R-squared", f"{fit.rsquared_adj:.4f}"))
    if likelihood:
        right += [
            ("Log-Likelihood", f"{likelihood.loglik:,.2f}"),
            ("Deviance", f"{likelihood.deviance:,.2f}"),
        ]
        right += [("Converged", "yes" if likelihood.converged else "no")]
    elif fit.absorbed:
        right.append(("Within R-squared", f"{fit.absorbed.rsquared_within:.4f}"))
    if spec.J > 1:
        right.append(("Fits combined by", options.combine))
    if options.estimator in ("partial", "combined"):
        right.append(("Estimator", options.estimator))
    sketched = not fit.record.compressed.kind.exact
    compressed = sketched or fit.record.compressed.partly_read
    if compressed and fit.weak:
        right.append(("Errors vs. full data", "unknown"))
        notes.append(
            "The first stage is too weak to tell how much wider the errors are than the full data's."
        )
    elif compressed and (widening := _widening(estimate.widening[fit.shown])):
        right.append(("Errors vs. full data", f"{widening} x"))
        notes.append(f"The standard errors are about {widening} times those of a fit on all rows.")
    elif compressed and fit.record.design.clusters:
        right.append(("Errors vs. full data", "unknown"))
        notes.append("The sketch does not show how large the full data's clustered errors are.")
    if spec.method == "countsketch":
        passes = "two passes" if fit.record.effects else "one pass"
        notes.append(f"method='moments' gives the full data's precision, also from {passes}.")
    if estimate.banding is not None:
        notes.append(_banding_note(fit, estimate.banding))
    if (estimate.options.cov == "cluster" or estimate.banding) and np.isfinite(
        df := estimate.df[fit.shown]
    ).any():
        notes.append(f"The t statistics have {_range(df, numbers.degrees)} degrees of freedom.")
    if (dummies := len(fit.problem.hidden)) >= _MANY_DUMMIES:
        notes.append(
            f"The effects took {dummies:,} dummies, which is slow. feols absorbs them instead, with the same "
            "formula and on all rows."
        )
    tables = [coefficient_table(tidy[fit.shown], "z" if np.isinf(estimate.df).all() else "t", alpha)]
    tables = tables if len(tidy) else []  # as in y ~ 1 | a
    tables += [_first_stage_table(first_stage)] if len(first_stage) else []
    details = _model_details(fit) + pass_details(fit.record)
    if (counts := fit.n_clusters) and len(counts) == len(fit.record.design.clusters):
        counted = " and ".join(f"{name} ({count:,})" for name, count in counts.items())
        details = [(label, counted if label == "Clusters" else text) for label, text in details]
    title = f"{'Sketched ' if sketched else ''}{fit.model} Regression Results"
    return Summary(Content(title, left, right, details, tables, notes, estimate.warnings))


def _banding_note(fit: Regression, banding: Banding) -> str:
    rows = "the rows that were read" if fit.record.compressed.partly_read else "all rows"
    if not banding.bands:
        return f"The coefficients and their standard errors are exactly those of {rows}."
    error = _range(
        banding.relative_error[fit.shown] if fit.shown.any() else banding.relative_error, "{:.1%}".format
    )
    return (
        f"The coefficients are exactly those of {rows}. Their standard errors come from {banding.bands:,} bands, "
        f"and typically differ from the exact ones by {error}."
    )


def coefficient_table(tidy: pd.DataFrame, letter: str, alpha: float) -> Table:
    header = ["", "coef", "std err", letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    values = numbers.estimates(tidy[["estimate", "std_error", "conf_low", "conf_high"]].to_numpy().tolist())
    rows = [
        [name, *row[:2], numbers.statistic(t), numbers.probability(p), *row[2:]]
        for name, row, t, p in zip(tidy.index, values, tidy["statistic"], tidy["p_value"], strict=True)
    ]
    return Table(header, rows)


def _model_details(fit: Regression) -> list[Fact]:
    estimate, details = fit.estimate, [("Formula", fit.formula.text)]
    if offset := fit.record.design.offset:
        details.append(("Offset", offset.name))
    if fit.n_levels:
        details.append(effects_fact(fit.record, fit.n_levels))
    elif fit.formula.effects:
        effects = ", ".join(term.name for term in fit.formula.effects)
        details.append(("Fixed effects", f"{effects} ({np.sum(~fit.shown):,} coefficients not shown)"))
    if estimate.instruments:
        terms = some([term.name for term in fit.formula.instruments])
        details.append(("Instruments", f"{len(estimate.instruments):,} excluded, from {terms}"))
    dropped = {"Collinear, dropped": estimate.dropped, "Redundant instruments": estimate.dropped_instruments}
    return details + [
        (label, some([fit.names[at] for at in each])) for label, each in dropped.items() if each
    ]


def _first_stage_table(first_stage: pd.DataFrame) -> Table:
    known = {column: _FIRST_STAGE[column] for column in _FIRST_STAGE if column in first_stage}
    rows = [
        [str(name), *(spell(row[column]) for column, (_, spell) in known.items())]
        for name, row in first_stage.iterrows()
    ]
    return Table(["First stage", *(label for label, _ in known.values())], rows)


def _widening(values: np.ndarray) -> str:
    known = len(values) and np.isfinite(values).all()  # the range of only some would understate it
    return _range(values, lambda value: numbers.significant(value, 2)) if known else ""


def _range(values: np.ndarray, spell: Callable[[float], str]) -> str:
    return " to ".join(dict.fromkeys([spell(values.min()), spell(values.max())]))
