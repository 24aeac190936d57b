"""Newton's method for a generalised linear model, as iteratively reweighted least squares.

Each evaluation is a pass. It gives the deviance at a point, and the least-squares problem whose solution is the next.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from daskketch.errors import SketchError, listing
from daskketch.inference.problem import Problem
from daskketch.inference.results import FitOptions
from daskketch.inference.solution import Solution, solve

_OPTIONS = FitOptions("classical", "population", "average", "complete")
# Along a direction that separates the outcomes, steps keep their length while the information falls to nothing.
_VANISHED = 1e-8
_ROUNDING = 1e-11  # of a log-likelihood


class NoMaximum(SketchError):
    """The likelihood has no maximum, or none was found."""


@dataclass(frozen=True)
class Limits:
    tolerance: float = 1e-6
    max_iterations: int = 100
    max_passes: int | None = None


@dataclass(frozen=True, repr=False)
class Point:
    params: np.ndarray  # for each of the problem's columns
    effects: tuple[tuple[float, Any], ...] = ()  # the absorbed effects are this mixture of earlier solutions

    def halfway_to(self, other: "Point") -> "Point":
        shares: dict[int, tuple[float, Any]] = {}
        for share, each in self.effects + other.effects:
            shares[id(each)] = shares.get(id(each), (0.0,))[0] + share / 2, each
        return Point((self.params + other.params) / 2, tuple(shares.values()))


@dataclass(frozen=True, repr=False)
class Evaluation:
    loglik: float  # without its constant
    constants: np.ndarray  # as `Family.constants` gives them
    pose: Callable[[], Problem]  # it may be costly, and is not called for a step that is halved

    @property
    def deviance(self) -> float:
        return 2 * (self.constants[0] - self.loglik)


class Passes(Protocol):
    # The scores are gathered once a step has moved less than this. Zero if that pass can give no further step.
    lookahead: float
    settled: bool  # the rows that count will not change any more

    def evaluate(self, point: Point | None, scored: bool) -> Evaluation:
        """Without a point, the linear predictor is guessed from the response."""

    def advance(self, point: Point | None, solution: Solution, move: float) -> Point:
        """The next point."""


@dataclass(frozen=True, repr=False)
class Result:
    solution: Solution
    evaluation: Evaluation
    step: np.ndarray  # the last whole one, for each coefficient
    move: float  # what it did to the linear predictor
    gain: float  # what the solution adds to the evaluation's log-likelihood, to second order
    converged: bool
    separated: bool = False  # some absorbed effects were still on their way to infinity


def params_of(solution: Solution) -> np.ndarray:
    """A coefficient for each of the problem's columns."""
    params = np.zeros(len(solution.problem.names))
    params[list(solution.model.x)] = solution.fits[0].params
    return params


def maximise(
    passes: Passes,
    point: Point | None,
    limits: Limits,
    passes_made: int = 0,
    *,
    near: bool = False,
    fallback: tuple[Point, float] | None = None,
) -> Result:
    """`near` expects `point` to be the maximum. `fallback` is a safe point, with a rough bound on its deviance."""
    first: Solution | None = None
    best, bound = fallback or (None, np.inf)
    move, step, scored, same_rows = np.inf, np.zeros(0), near, False
    drifts: list[float] = []
    for iteration in range(1, limits.max_iterations + 1):
        last = limits.max_passes is not None and passes_made + iteration >= limits.max_passes
        here = passes.evaluate(point, scored or last)
        if point and best and not here.deviance <= bound + _ROUNDING * (abs(here.constants[0]) + bound):
            if last:
                raise too_few_passes(limits, "the last step raised the deviance")
            point, scored, bound = best.halfway_to(point), False, bound if first else 4 * bound
            continue

        problem = here.pose()
        first = first if same_rows else None  # a column can become collinear as rows are dropped
        solution = solve(replace(problem, exogenous=first.model.x) if first else problem, _OPTIONS)
        first, same_rows = first or solution, passes.settled
        if solution.model.x != first.model.x:
            raise _separation(first, step, [at for at in first.model.x if at not in solution.model.x])
        x, rows = list(first.model.x), problem.data.rows
        earlier, earlier_step, weight = move, step, float(rows[:, 0] @ rows[:, 0])
        step = (params_of(solution) - (point.params if point else 0))[x]
        decrement = float(np.sum((rows[:, x] @ step) ** 2))
        move = max(np.sqrt(decrement / weight), _moves(first, step).max()) if point else np.inf
        if max(earlier / 2, limits.tolerance) < move < np.inf and _has_vanished(first, step, decrement):
            raise _separation(first, step)
        # At the floor that rounding sets, steps stop shrinking.
        converged = move < limits.tolerance or (earlier <= move < 1e-4 and decrement < 1e-16 * weight)
        if not passes.lookahead:
            if scored or last:
                return Result(solution, here, earlier_step, earlier, decrement / 2, scored, _creeps(drifts))
            # The effects' next step is about half the square of their last, which the deviance shows.
            drift = abs(bound - here.deviance) / 2 / weight if passes.settled else np.inf
            drifts.append(drift)
            move, converged = max(move, drift), converged and drift < max(limits.tolerance, 1e-10)
        elif last or (scored and converged):
            return Result(solution, here, step, move, decrement / 2, converged)
        best, bound = point, here.deviance if point else np.inf
        point, scored = passes.advance(point, solution, move), converged or move < passes.lookahead

    moving = f" The last step was largest for {_moving(first, step)}." if first else ""
    raise NoMaximum(
        f"The fit did not converge in {limits.max_iterations:,} iterations.{moving} Raise iwls_maxiter, or look "
        "for outliers and for terms that almost predict the response perfectly."
    )


def too_few_passes(limits: Limits, reason: str) -> SketchError:
    return SketchError(
        f"max_passes={limits.max_passes} is too few for these data: {reason}. Allow more passes."
    )


def _moves(first: Solution, step: np.ndarray) -> np.ndarray:
    """Each coefficient's step times its column's standard deviation, or times one for a dummy, however rare."""
    rows, x = first.problem.data.rows, np.array(first.model.x)
    spread = np.linalg.norm(rows[1:, x], axis=0) / abs(rows[0, 0])  # the constant lies in the first row alone
    dummy = np.isclose(np.sum(rows[:, x] ** 2, axis=0), rows[0, 0] * rows[0, x], rtol=1e-9, atol=0)
    return np.abs(step) * np.where(dummy & (x != 0), 1, spread)


def _creeps(drifts: Sequence[float]) -> bool:
    """Near a maximum the gains shrink quadratically. Under separation each is about 1/e of the last."""
    last = drifts[-3:]
    return len(last) == 3 and all(0.25 * before < after < 0.5 * before for before, after in pairwise(last))


def _has_vanished(first: Solution, step: np.ndarray, decrement: float) -> bool:
    data = first.problem.data
    before = np.sum((data.rows[:, list(first.model.x)] @ step) ** 2)
    return bool(decrement < _VANISHED * min(before, data.rows[0, 0] ** 2 / data.totals.nobs))


def _moving(first: Solution, step: np.ndarray, lost: Sequence[int] = ()) -> str:
    moves = _moves(first, step)
    columns = [first.model.x[at] for at in np.argsort(-moves) if moves[at] >= moves.max() / 10]
    return listing(first.problem.names[at] for at in dict.fromkeys([*columns, *lost]))


def _separation(first: Solution, step: np.ndarray, lost: Sequence[int] = ()) -> NoMaximum:
    return NoMaximum(
        f"Separation: {_moving(first, step, lost)} predicts {first.problem.names[1]!r} perfectly in some or all "
        "rows, so the coefficients grow without end. Remove the term, or leave those rows out with filters=."
    )
