"""`sketch(absorb=)`: a sketch of the demeaned columns, and the models that it fits with no further pass.

By the Frisch-Waugh-Lovell theorem, a regression among the demeaned columns has the coefficients and the residuals
of the one with the effects. Every cell is demeaned, and demeaning is linear, so any coding can be derived later.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from daskketch.absorption.absorber import Settings
from daskketch.compressed import ColumnTotals
from daskketch.design.basis import Basis
from daskketch.design.coding import Column
from daskketch.design.effects import absorbed_effects, without_effects
from daskketch.design.terms import Formula
from daskketch.errors import SketchError, listing, warn
from daskketch.estimators.absorbed import check_variation, demeaning_error, dropped_warnings
from daskketch.estimators.absorbing import Absorption
from daskketch.estimators.job import Job
from daskketch.estimators.regression import Regression, pose
from daskketch.estimators.sketched import operator_for, oversized
from daskketch.inference.covariances import Setting, choose
from daskketch.inference.estimation import estimate
from daskketch.inference.problem import Problem
from daskketch.inference.solution import solve
from daskketch.storage.effect_counts import METHODS_THAT_ABSORB, EffectCounts
from daskketch.storage.record import Record


def sketch_demeaned(job: Job, settings: Settings) -> Record:
    """One pass finds the effects, and a second subtracts them and feeds the job's method."""
    _check_job(job)
    operator = operator_for(job)
    absorption = Absorption.of(job, _cells, settings)
    design, tally, solved = absorption.design, absorption.tally, absorption.solved
    state, nrows, found = absorption.reduce(operator)

    # The effects span the constant, so each demeaned column sums to zero.
    weight, basis = float(found.response_moments[0]), tally.basis
    counts = tally.totals(design.frequency).counts.clip(max=nrows)
    totals = ColumnTotals(nrows, weight, design.frequency, weight * np.eye(1, len(counts))[0], counts, None)
    effects = EffectCounts(
        list(map(int, solved.n_levels)),
        found.n_clusters.tolist(),
        found.nested.tolist(),
        int(solved.n_singletons),
    )
    error = np.r_[0, demeaning_error(solved, basis.rounding[1:])]
    data = effects.applied(design, operator.finish(state, totals), error)
    provenance = job.provenance(operator.spec.seed)
    record = Record(operator.spec, design, basis, data, tally.n_dropped, provenance, effects=effects)
    for message in record.warnings:
        warn(message)
    return record


def _cells(basis: Basis) -> list[Column]:
    return [Column(cell.name, [at], [1.0]) for at, cell in enumerate(basis.cells) if at]


def _check_job(job: Job) -> None:
    options, design = job.options, job.design
    if options.method not in METHODS_THAT_ABSORB:
        raise SketchError(
            f"absorb= cannot be used with method={options.method!r}, whose standard errors do not allow for "
            "absorbed effects. Use method='moments', 'exact' or 'countsketch'."
        )
    if options.fraction is not None:
        raise SketchError(
            "absorb= cannot be used with fraction=, since each effect is estimated from all the rows of its "
            "level. Read all the data, or choose whole levels with filters=."
        )
    if not any(effect.has_intercept for effect in design.effects):
        raise SketchError(
            "absorb= needs an effect with intercepts, such as a or a[x]. For slopes alone, use feols."
        )
    if not design.products:
        raise SketchError("There is no term to demean. Name the columns to sketch beside absorb=.")


def fit_demeaned(record: Record, formula: Formula, **asked: Any) -> Regression:
    """Any model over the sketched terms, with the sketch's effects."""
    design = record.design
    if formula.effects and set(absorbed_effects(formula)) != set(design.effects):
        raise SketchError(
            f"This sketch absorbed {listing(effect.spelling for effect in design.effects)}, and {formula.text!r} has "
            "other effects after its bar. Leave the bar out, and write any further dummies among the regressors."
        )
    if asked["estimator"] in ("partial", "combined"):
        raise SketchError(
            f"estimator={asked['estimator']!r} cannot be used with absorb=. For the full data's precision, sketch "
            "with method='moments'."
        )
    formula = replace(formula, effects=design.formula.effects)
    setting = Setting.of(record.compressed.kind, len(design.clusters), None, bool(formula.endogenous))
    options, problem = choose(setting, **asked), _pose(record, formula)
    result = estimate(solve(problem, options), options)
    dropped = dropped_warnings(problem, result.dropped + result.dropped_instruments)
    regression = Regression(record, formula, problem, result, record.spec.method)
    return regression.with_warnings(*formula.warnings, *record.warnings, *dropped, *oversized(record))


def _pose(record: Record, formula: Formula) -> Problem:
    """The constant is no regressor, and a column in which only the solver's error is left becomes zero."""
    problem = pose(record, without_effects(formula))[1]
    data, exogenous = problem.data, problem.exogenous[1:]
    if not exogenous + problem.endogenous:
        raise SketchError(f"{formula.text!r} has no regressor beside the absorbed effects.")
    assert data.demeaned is not None
    varies = np.linalg.norm(data.rows, axis=0) > data.demeaned.error
    data = replace(
        data.combined(scipy.sparse.diags_array(varies * 1.0, format="csc")), demeaned=data.demeaned
    )
    problem = replace(problem, data=data, exogenous=exogenous)
    check_variation(problem, varies)
    return problem
