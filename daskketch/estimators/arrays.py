"""OLS and 2SLS on separate arrays X, y and Z, with no formula."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from daskketch.design.basis import Cell
from daskketch.design.design import Design
from daskketch.design.model import Model
from daskketch.design.terms import Factor, Formula, Term
from daskketch.errors import SketchError
from daskketch.estimators.fitting import fit, sketch_for_fit
from daskketch.estimators.job import Job
from daskketch.estimators.options import Options
from daskketch.estimators.regression import Regression
from daskketch.sources.memory.tables import side_by_side
from daskketch.storage.record import Record


def fit_arrays(
    X: Any, y: Any, Z: Any, sample_weight: Any, fit_intercept: bool, options: Mapping[str, Any]
) -> tuple[Regression, list[str], list[str]]:
    """The fit, the names of X's columns, and those of their coefficients."""
    given = {"x": X, "y": y, "z": Z, "weight": sample_weight}
    blocks = [(block, options.get("names") if role == "x" else None, role) for role, block in given.items()]
    source = side_by_side([block for block in blocks if block[0] is not None])
    names = dict(zip([role for role in given if given[role] is not None], source.block_names, strict=True))
    if len(names.get("y", ())) != 1 or len(names.get("weight", "1")) != 1:
        raise SketchError("y and sample_weight must each be one column.")
    chosen = Options.among({**options, "weights": names.get("weight", [None])[0]})
    x, response, z, weight = (
        tuple(Term((Factor.of_column(name, source.schema),)) for name in names.get(role, ()))
        for role in given
    )
    constant = (Term(),) if fit_intercept else ()
    plain = Formula("y ~ X", response, constant + x)
    formula = Formula("y ~ [X ~ Z]", response, constant, (), x, z) if z else plain
    frequency = chosen.weight_kind == "frequency"
    design = Design(formula, weight[0].factors[0] if weight else None, (), frequency, chosen.missing)
    job = Job.on(source, design, chosen)
    record, fit_options = sketch_for_fit(job, formula)
    regression = fit(record, _with_roles(formula, record) if z else formula, fit_options, job.dataset)
    columns = [column.name for column in Model.of(plain, record.basis).exogenous[len(constant) :]]
    return regression, list(names["x"]), columns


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
