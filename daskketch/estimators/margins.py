"""Average marginal effects of a logit, probit or Poisson fit, with standard errors by the delta method."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from daskketch.design.coding import coding_matrix
from daskketch.errors import SketchError, listing, warn
from daskketch.estimators.job import Job, open_data
from daskketch.estimators.options import Options
from daskketch.estimators.regression import Regression
from daskketch.inference.results import Estimate
from daskketch.reductions.fold import Fold
from daskketch.reductions.statistics.likelihood import MarginsPass
from daskketch.storage.record import check_rows_left


def average_effects(fit: Regression, data: Any, options: Options) -> tuple[list[str], list[bool], Estimate]:
    """One pass. Returns the regressors, whether each effect is a discrete change, and the effects as an estimate."""
    if fit.likelihood is None:
        raise SketchError("Marginal effects are for feglm and fepois. A linear model's are its coefficients.")
    if fit.absorbed:
        raise SketchError(
            "Marginal effects depend on the absorbed effects, whose errors are not known. Write the effects as "
            "dummies, such as C(year), if they have few levels."
        )
    if data is None:
        raise SketchError("A fit keeps none of its rows. Pass the data, as in fit.marginal_effects(data).")
    names, basis, found = fit.coefficients, fit.record.basis, fit.estimate
    columns = {column.name: column for each in fit.terms.values() for column in each}
    places = {
        term: [names.index(column.name) for column in each if column.name in names]
        for term, each in fit.terms.items()
        if term.factors
    }
    places = {term: each for term, each in places.items() if each}
    coding = coding_matrix([columns[name] for name in names], len(basis.cells)).toarray()
    job = Job.on(open_data(data, options), fit.record.design, options)
    reduction = MarginsPass(fit.likelihood.family, coding, found.params, list(places.values()))
    (partial,) = job.dataset.run(Fold(job.design, reduction, basis), title="marginal effects")
    check_rows_left(partial)

    sums, shown, recoded = partial.state, [], []
    discrete = (sums.others == 0) & _were_dummies(fit)
    table = np.where(discrete[:, None], sums.change, sums.derivative) / sums.weight
    for term, at in places.items():
        levels = any(basis.cells[cell].levels for cell in columns[names[at[0]]].positions)
        if levels and not discrete[at[0]]:
            recoded.append(term.name)
        if levels and discrete[at[0]] and not sums.bases[at[0]] and len(at) == len(fit.terms[term]):
            first = basis.cells[columns[names[at[0]]].positions[0]]
            if len(at) == len(
                basis.families[first.signature]
            ):  # a dummy for every level: the first is the base
                table[at] -= table[at[0]].copy()
                at = at[1:]
        shown += at
    used = {term.name: {name for factor in term.factors for name in factor.columns} for term in places}
    uses = Counter(name for each in used.values() for name in each)
    if tied := [name for name, each in used.items() if name in recoded or any(uses[c] > 1 for c in each)]:
        warn(
            f"The columns of {listing(tied)} cannot change one at a time, since they come from the same "
            "variables. Each effect holds the other columns fixed, so it is not the whole effect of its variable."
        )
    effects, gradient = table[shown, 0], table[shown, 1:]
    covariance = gradient @ found.covariance @ gradient.T
    estimate = replace(found, params=effects, covariance=covariance, df=found.df[shown])
    return [names[at] for at in shown], discrete[shown].tolist(), estimate


def _were_dummies(fit: Regression) -> np.ndarray:
    """Which regressors equalled their squares in the fit. A count may happen to be 0 or 1 in the rows averaged."""
    rows = fit.problem.data.rows
    columns = rows[:, [fit.problem.names.index(name) for name in fit.coefficients]]
    return np.isclose(np.sum(columns**2, axis=0), rows[:, 0] @ columns, rtol=1e-9, atol=0)
