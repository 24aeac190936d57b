"""The coefficients of an `i()` term as a series in time."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from daskketch.design.indicators import as_times, indicator_of
from daskketch.design.restrictions import term_columns
from daskketch.design.terms import Term
from daskketch.errors import SketchError, listing
from daskketch.estimators.regression import Regression


def event_tables(
    fits: Mapping[str, tuple[Regression, pd.DataFrame]], wanted: str | None
) -> tuple[dict[str, pd.DataFrame], dict[Any, str] | None, str]:
    """A table for each series, names for the places on the axis if they need any, and the axis's label.

    `fits` holds each fit with its tidy table. A categorical second variable gives a series for each level.
    """
    tables, labels, orders = {}, [], []
    for label, (fit, tidy) in fits.items():
        term = _chosen_term(fit, wanted)
        indicator = indicator_of(term.factors[0])
        assert indicator is not None
        levels = fit.record.basis.levels[term.factors[0].code]
        series: dict[str, dict[Any, str]] = {}
        for column in fit.terms[term]:
            pairs = zip(term.factors[1:], column.labels[1:], strict=True)
            group = ", ".join(f"{factor.name} = {level}" for factor, level in pairs if level is not None)
            series.setdefault(group, {})[column.labels[0]] = column.name
        estimated = {group: names for group, names in series.items() if tidy.index.isin(names.values()).any()}
        if not estimated:
            raise SketchError(f"Every coefficient of {term.name!r} was dropped, so there is nothing to plot.")
        for group, names in estimated.items():
            # With no reference, the one period that the effects make collinear is the base of the others.
            # Any other period that was dropped has no estimate, and is left blank.
            kept = {level: name for level, name in names.items() if name in tidy.index}
            names = kept if len(kept) + 1 == len(names) == len(levels) else names
            table = tidy.reindex([names.get(level) for level in levels]).reset_index(drop=True)
            name = ", ".join(filter(None, [label if len(fits) > 1 or not group else "", group]))
            tables[name] = table.assign(time=levels, reference=[level not in names for level in levels])
        labels.append(indicator.label)
        orders.append((levels, bool(fit.record.basis.observed.orders.get(term.factors[0].code))))
    places, ticks = _places(orders)
    tables = {name: table.assign(time=table["time"].map(places)) for name, table in tables.items()}
    return tables, ticks, ", ".join(dict.fromkeys(labels))


def _chosen_term(fit: Regression, wanted: str | None) -> Term:
    indicators = {
        term: each for term in fit.terms if term.factors and (each := indicator_of(term.factors[0]))
    }
    if not indicators:
        raise SketchError(
            f"{fit.formula.text!r} has no i() term to plot. Write an event study as "
            "'y ~ i(year, treated, ref=2010) | unit + year'."
        )
    chosen = [
        term
        for term, each in indicators.items()
        if wanted in (None, each.label) or term_columns(str(wanted), {term.name: ()}) is not None
    ]
    if len(chosen) != 1:
        raise SketchError(
            f"Name the term to plot with term=, as one of {listing(term.name for term in indicators)}."
        )
    return chosen[0]


def _places(orders: Sequence[tuple[Sequence[Any], bool]]) -> tuple[dict[Any, Any], dict[Any, str] | None]:
    """Where each level lies. `orders` holds each fit's levels, and whether the data declare their order."""
    levels = list(dict.fromkeys(level for each, _ in orders for level in each))
    if not any(isinstance(level, str) for level in levels):
        return {level: float(level) for level in levels}, None
    if not all(isinstance(level, str) for level in levels):
        raise SketchError("The periods are numbers in one fit and text or dates in another. Plot them apart.")
    if (times := as_times(levels)) is not None:
        return dict(zip(levels, times, strict=True)), None
    numbers = pd.to_numeric(pd.Series(levels), errors="coerce")
    if np.isfinite(numbers).all() and numbers.is_unique:
        return dict(zip(levels, numbers.astype(float), strict=True)), None
    if all(declared for _, declared in orders):
        longest = max((each for each, _ in orders), key=len)
        levels = list(dict.fromkeys([*longest, *levels]))
    else:
        levels.sort(key=_natural)
    return {level: float(at) for at, level in enumerate(levels)}, dict(enumerate(levels))


def _natural(text: str) -> list[Any]:
    """Sorts 't-2' before 't-1', and 'wave 9' before 'wave 10'. In '2010-1' the hyphen is no sign."""
    parts = re.split(r"((?:(?<!\d)(?<![^\W\d]{2})[-+])?\d+)", text)
    return [int(part) if at % 2 else part for at, part in enumerate(parts)]
