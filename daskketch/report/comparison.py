"""Several fits side by side, as a paper shows them."""

from collections.abc import Callable, Sequence

import pandas as pd

from daskketch.design.effects import absorbed_effects
from daskketch.errors import listing
from daskketch.estimators.regression import Regression
from daskketch.report import numbers
from daskketch.report.content import Content, Table
from daskketch.report.summary import Summary

_STARS = (0.05, 0.01, 0.001)
_SHOWN = ["estimate", "std_error", "p_value"]


def comparison(
    labels: Sequence[str], fits: Sequence[Regression], tidies: Sequence[pd.DataFrame], stars: bool
) -> Summary:
    cells = _cells([tidy[fit.shown] for fit, tidy in zip(fits, tidies, strict=True)], stars)
    rows = [
        [name * (1 - line), *(each.get(name, ("", ""))[line] for each in cells)]
        for name in dict.fromkeys(name for each in cells for name in each)
        for line in (0, 1)
    ]
    facts = [_facts(fit) for fit in fits]
    effects = [_effects(fit) for fit in fits]
    footer = [
        [f"Effects: {name}", *("yes" if name in each else "no" for each in effects)]
        for name in dict.fromkeys(name for each in effects for name in each)
    ]
    if all(fit.method == "exact" for fit in fits):
        facts = [each | {"Method": ""} for each in facts]
    footer += [
        [name, *(each[name] for each in facts)] for name in facts[0] if any(each[name] for each in facts)
    ]
    notes = ["Standard errors are in parentheses." + " * p < 0.05, ** p < 0.01, *** p < 0.001." * stars]
    notes += [
        f"{label}: collinear, and dropped: {listing(fit.names[at] for at in fit.estimate.dropped)}."
        for label, fit in zip(labels, fits, strict=True)
        if fit.estimate.dropped and not fit.absorbed  # with absorbed effects, a warning says so
    ]
    warnings = [
        f"{', '.join(label for label, fit in zip(labels, fits, strict=True) if message in fit.estimate.warnings)}: "
        + message
        for message in dict.fromkeys(message for fit in fits for message in fit.estimate.warnings)
    ]
    table = Table(["", *labels], rows, footer)
    return Summary(Content("Regression Results", tables=[table], notes=notes, warnings=warnings))


def _cells(tidies: Sequence[pd.DataFrame], stars: bool) -> list[dict[str, tuple[str, str]]]:
    """Each fit's estimates and standard errors by name, all with the same number of decimals."""
    rows = [(column, *row) for column, tidy in enumerate(tidies) for row in tidy[_SHOWN].itertuples()]
    spelled = numbers.estimates((estimate, error) for _, _, estimate, error, _ in rows)
    cells: list[dict[str, tuple[str, str]]] = [{} for _ in tidies]
    for (column, name, _, _, p), (estimate, error) in zip(rows, spelled, strict=True):
        cells[column][str(name)] = (estimate + "*" * stars * sum(p < level for level in _STARS), f"({error})")
    return cells


def _effects(fit: Regression) -> list[str]:
    return [each.spelling for each in fit.record.design.effects or absorbed_effects(fit.formula)]


def _facts(fit: Regression) -> dict[str, str]:
    def spelled(value: float | None, spell: Callable[[float], str] = "{:.4f}".format) -> str:
        return "" if value is None else spell(value)

    clusters = " and ".join(factor.name for factor in fit.record.design.clusters)
    stages = fit.estimate.first_stage
    return {
        "Dep. Variable": fit.response,
        "Model": fit.model,
        "Method": fit.method,
        "Errors": f"by {clusters}" if fit.covariance == "cluster" else fit.covariance,
        "Observations": f"{fit.record.compressed.totals.nobs:,}",
        "R-squared": spelled(None if fit.likelihood or fit.record.effects else fit.estimate.rsquared),
        "Within R-squared": spelled(fit.rsquared_within),
        "Log-Likelihood": spelled(fit.likelihood.loglik if fit.likelihood else None, "{:,.2f}".format),
        "First-stage F": spelled(stages[0].statistic if len(stages) == 1 else None, numbers.statistic),
    }
