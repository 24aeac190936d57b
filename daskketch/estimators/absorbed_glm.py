"""Newton steps for a generalised linear model with absorbed effects.

Each step is a pass that tabulates the reweighted rows, and a solve that starts from the last one.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from daskketch.absorption.absorber import Settings, absorb
from daskketch.absorption.index import Index
from daskketch.absorption.partitions import CHANGED
from daskketch.absorption.projection import Coefficients, Projection
from daskketch.absorption.scores import Scores, complete
from daskketch.absorption.tables import count_variables
from daskketch.engine.task_set import TaskSet
from daskketch.errors import SketchError
from daskketch.estimators.absorbed import count_clusters, pose_demeaned, roles_of, second_pass
from daskketch.estimators.absorbing import Absorption
from daskketch.estimators.fitted_effects import FittedEffects, effects_in
from daskketch.estimators.irls import Evaluation, Limits, Point, params_of, too_few_passes
from daskketch.estimators.job import Job
from daskketch.inference.families import Family
from daskketch.inference.problem import Problem
from daskketch.inference.solution import Solution
from daskketch.reductions.effects import DemeanedScores
from daskketch.reductions.fold import Fold
from daskketch.reductions.reweighting import ReweightedScores, Reweighting, Totals

_SHORT_PANEL = 50  # rows for each effect. The bias of a logit or probit is of the order of its inverse


class AbsorbedPasses:
    """Singletons are dropped first. Then, until none is left, levels whose outcomes are all at one end."""

    lookahead = 0.0
    absorption: Absorption
    scores: Scores | None = None  # of the last pass, if it gathered any

    def __init__(self, job: Job, family: Family, limits: Limits, settings: Settings) -> None:
        self.job, self.family, self.limits, self.settings = job, family, limits, settings
        self.tasks, self.settled = TaskSet(job.dataset, job.design.request(whole_rows=True)), False

    def evaluate(self, point: Point | None, scored: bool) -> Evaluation:
        if point is None:
            return self._first()
        if scored and (not self.settled or len(point.effects) > 1):
            raise too_few_passes(self.limits, "levels were still being dropped, or a step was being halved")
        absorption, graph, design = self.absorption, self.tasks.graph, self.job.design
        params = np.r_[np.zeros(count_variables(absorption.solved.effects)), point.params[1:]]
        shares, solutions = zip(*point.effects, strict=True)
        given = [graph.call(_paired, shares, *each) for each in zip(*solutions, strict=True)]
        reduction = Reweighting(design, self.family, not self.settled, absorption.recipe, params)
        if scored:
            residual = np.r_[1, -point.params[2:]][:, None]
            reduction = ReweightedScores(design, self.family, False, absorption.recipe, params).scoring(
                DemeanedScores(design, absorption.recipe, residual, absorption.solved)
            )
            given = [
                graph.call(_both, *each) for each in zip(given, absorption.solved.projections(), strict=True)
            ]
        tallies, results, loglik = self._run(Fold(design, reduction, absorption.tally.basis), given)
        if sum(tally.nrows for tally in tallies) != absorption.tally.nrows:
            raise SketchError(CHANGED)
        return Evaluation(loglik, self.constants, lambda: (self._scored if scored else self._solved)(results))

    def _first(self) -> Evaluation:
        job, fold = self.job, Fold(self.job.design, Reweighting(self.job.design, self.family, True))
        fold.check_size()
        tallies, tables, loglik = self._run(fold, None)
        self.absorption = absorption = Absorption.of_tables(
            self.tasks, fold, tallies, tables, lambda basis: roles_of(job, basis)[0], self.settings
        )
        self.roles, solved = roles_of(job, absorption.tally.basis)[1], absorption.solved
        self.n_singletons, self.n_rows = solved.n_singletons, solved.nobs
        self.settled &= not solved.n_singletons
        self._check_left()
        return Evaluation(
            loglik, self.constants, lambda: pose_demeaned(absorption, self.roles, solved.within)
        )

    def _run(self, fold: Fold, given: Any) -> tuple[Any, list[Any], float]:
        graph = self.tasks.graph
        tallies, results = self.tasks.run(fold, given, title="Newton step")
        results, parts = graph.persist(*graph.unzip(results, 2))
        (totals,) = graph.compute(graph.reduce(Totals.joined, parts))
        if not self.settled:
            self.constants, self.n_levels = totals.constants, [len(keys) for keys, *_ in totals.outcomes]
            self.unidentified = [
                keys[effect.has_intercept & ~(above_zero & (below_one | (not self.family.binary)))]
                for effect, (keys, above_zero, below_one) in zip(
                    fold.design.effects, totals.outcomes, strict=True
                )
            ]
            self.settled = not any(map(len, self.unidentified))
        return tallies, results, totals.loglik

    def _check_left(self) -> None:
        design = self.job.design
        for effect, dropped, count in zip(design.effects, self.unidentified, self.n_levels, strict=True):
            if len(dropped) == count:
                raise SketchError(
                    f"No rows are left: within each level of {effect.name!r}, {design.formula.response[0].name!r} "
                    f"is always 0{' or always 1' * self.family.binary}. Absorb fewer or coarser effects."
                )

    def _solved(self, tables: list[Any]) -> Problem:
        self._check_left()
        earlier, settings = self.absorption.solved, replace(self.settings, drop_singletons=False)
        solved = absorb(self.tasks.graph, earlier.effects, tables, settings=settings, start=earlier)
        self.absorption = replace(self.absorption, solved=solved)
        return pose_demeaned(self.absorption, self.roles, solved.within)

    def _scored(self, partials: list[Any]) -> Problem:
        found = complete(self.tasks.graph, partials)
        self.scores = found
        problem = pose_demeaned(self.absorption, self.roles, found.cross)
        return replace(problem, scores=second_pass(self.absorption.solved, found, np.zeros(0), [0]))

    def advance(self, point: Point | None, solution: Solution, move: float) -> Point:
        graph, params = self.tasks.graph, params_of(solution)
        shared = graph.share((np.r_[1, -params[2:]], self.unidentified))
        effects = [graph.call(_of_residual, each, shared) for each in self.absorption.solved.projections()]
        return Point(params, ((1.0, graph.persist(effects)[0]),))

    def fitted(self, solution: Solution) -> FittedEffects:
        design, solved = self.job.design, self.absorption.solved
        return FittedEffects(
            design.effects,
            effects_in(solved, solution.fits[0].residual_weights[1:]),
            self.n_singletons,
            count_clusters(design, self.scores),
            solved.convergence,
            rsquared_within=np.nan,
            rsquared_adj=np.nan,
            disconnected=solved.disconnected,
        )

    def incidental_bias(self, problem: Problem) -> list[str]:
        length = problem.data.totals.nobs / max(problem.data.absorbed_df, 1)
        if not self.family.binary or length >= _SHORT_PANEL:
            return []
        return [
            f"There are only {length:.1f} rows for each absorbed effect, so this {self.family.name} has an "
            f"incidental-parameter bias: its coefficients tend to be too large, by roughly {1 / (length - 1):.0%}, "
            "however many levels there are. The errors do not allow for that. A linear model by feols is free of it."
        ]


def _of_residual(projection: Projection, shared: tuple[np.ndarray, Sequence[np.ndarray]]) -> Projection:
    """The effects of one combination of the columns, without some levels."""
    (combination, dropped), first, found = shared, count_variables(projection.effects), []
    for each, keys in zip(projection.coefficients, dropped, strict=True):
        combined = Coefficients(each.keys, each.values @ combination[:, None])
        found.append(
            combined.take(np.flatnonzero(Index.of(keys).find(each.keys) < 0)) if len(keys) else combined
        )
    origin = projection.origin
    return Projection(projection.effects, np.r_[origin[:first], origin[first:] @ combination], found)


def _paired(shares: Sequence[float], *projections: Projection) -> list[tuple[float, Projection]]:
    return list(zip(shares, projections, strict=True))


def _both(*given: Any) -> tuple[Any, ...]:
    return given
