"""The one-step correction of a sketched fit (Ahfock §3.5)."""

import numpy as np
from scipy.linalg import solve_triangular

from daskketch.inference.problem import Problem
from daskketch.inference.results import Estimate


def one_step(sketch: Problem, start: Estimate, full: Problem, goal: Estimate) -> np.ndarray:
    """β_H = β_S + (X̃'X̃)⁻¹·X'(y − X·β_S), where X'(y − X·β_S) = X'X·(β_F − β_S).

    For 2SLS, X and X̃ are the regressors' fitted values from the first stage. Both fits keep the same columns.
    """
    sketched, exact = _factor(sketch, start), _factor(full, goal)
    # Each factor may be ill-conditioned, but their quotient is near the identity.
    quotient = solve_triangular(sketched, exact.T, trans="T")
    return start.params + solve_triangular(sketched, quotient @ (exact @ (goal.params - start.params)))


def _factor(problem: Problem, estimate: Estimate) -> np.ndarray:
    """The triangular R with R'R = X'X."""
    rows = problem.data.rows
    regressors = rows[:, estimate.columns]
    if estimate.instruments:
        exogenous = [at for at in estimate.columns if at in problem.exogenous]
        regressors = np.linalg.qr(rows[:, [*exogenous, *estimate.instruments]])[0].T @ regressors
    return np.asarray(np.linalg.qr(regressors, mode="r"))
