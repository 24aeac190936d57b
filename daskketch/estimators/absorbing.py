"""Absorbs a job's effects in one pass, and runs later passes over the demeaned rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from daskketch.absorption.absorber import Absorbed, Settings, absorb
from daskketch.absorption.partitions import CHANGED
from daskketch.absorption.scores import Scores, complete
from daskketch.absorption.tables import count_variables
from daskketch.design.basis import Basis
from daskketch.design.coding import Column, coding_matrix
from daskketch.design.data_warnings import check_padding
from daskketch.design.design import Design
from daskketch.engine.progress import Iterations
from daskketch.engine.task_set import TaskSet
from daskketch.errors import SketchError
from daskketch.estimators.job import Job
from daskketch.estimators.transforms import learn
from daskketch.reductions.base import Reduction
from daskketch.reductions.effects import DemeanedReduction, DemeanedScores, Tabulation, effects_of
from daskketch.reductions.fold import Fold, Partial
from daskketch.reductions.tally import Tally
from daskketch.storage.record import check_rows_left


@dataclass(frozen=True, repr=False)
class Absorption:
    """Columns whose regressions on the effects are known."""

    tasks: TaskSet
    design: Design
    tally: Tally  # of the first pass, singletons included
    columns: Sequence[Column]
    recipe: np.ndarray  # from a block of cells to a block of these columns
    solved: Absorbed

    @classmethod
    def of(
        cls, job: Job, columns_of: Callable[[Basis], Sequence[Column]], settings: Settings
    ) -> "Absorption":
        """One pass, and the solver. `columns_of` gives the columns to demean, once the cells are known."""
        design = learn(job.design, job.dataset)
        fold = Fold(design, Tabulation(design))
        fold.check_size()
        tasks = TaskSet(job.dataset, fold.request)
        tallies, tables, heads = tasks.run_with_heads(fold, title="tabulating")
        return cls.of_tables(tasks, fold, tallies, tables, columns_of, settings, heads)

    @classmethod
    def of_tables(
        cls,
        tasks: TaskSet,
        fold: Fold,
        tallies: Sequence[Tally],
        tables: list[Any],
        columns_of: Callable[[Basis], Sequence[Column]],
        settings: Settings,
        heads: Sequence[Any] | None = None,
    ) -> "Absorption":
        """The solver, on the results of a first pass."""
        design, effects = fold.design, effects_of(fold.design)
        tally, moves = Tally.union(tallies, fold.nbytes)
        check_rows_left(Partial(tally, None, 0))
        check_padding(design, tally.observed)

        columns, first = columns_of(tally.basis), count_variables(effects)
        coding = coding_matrix(columns, len(tally.slots)).toarray()
        recipes = [_recipe(coding[move], first) for move in moves]
        with Iterations("absorbing", tasks.dataset.progress) as bar:
            solved = absorb(
                tasks.graph, effects, tables, recipes, settings=settings, heads=heads,
                report=lambda state: bar.step(f"{state.preconditioner}, residual {state.residual:.0e}"),
            )  # fmt: skip
        if not solved.nobs:
            raise SketchError(
                f"No rows are left: all {solved.n_singletons:,} are singletons, which the effects fit exactly. "
                "Absorb fewer or coarser effects."
            )
        return cls(tasks, design, tally, columns, _recipe(coding, first), solved)

    def scores(self, residuals: np.ndarray) -> Scores:
        """One pass for the demeaned cross-products, and the scores of these combinations of the columns."""
        found = complete(
            self.tasks.graph, self._run(DemeanedScores(self.design, self.recipe, residuals, self.solved))
        )
        if found.nobs != self.solved.nobs:
            raise SketchError(CHANGED)
        return found

    def reduce(self, reduction: Reduction[Any]) -> tuple[Any, int, Scores]:
        """One pass that feeds the constant and the demeaned columns to a reduction.

        Returns its state, the rows that it was fed, and their totals, which hold no scores.
        """
        results, graph = self._run(DemeanedReduction(self.design, self.recipe, reduction)), self.tasks.graph
        states, counts, partials = graph.persist(*graph.unzip(results, 3))
        found = complete(graph, partials)
        if found.nobs != self.solved.nobs:
            raise SketchError(CHANGED)
        total = graph.reduce(partial(_combine, reduction, 1 + len(self.columns)), states)
        state, *nrows = graph.compute(total, *counts)
        return state, sum(nrows), found

    def _run(self, reduction: Reduction[Any]) -> list[Any]:
        fold = Fold(self.design, reduction, self.tally.basis)
        tallies, results = self.tasks.run(fold, self.solved.projections(), title="demeaning")
        if sum(tally.nrows for tally in tallies) != self.tally.nrows:
            raise SketchError(CHANGED)
        return results


def _recipe(coding: np.ndarray, first: int) -> np.ndarray:
    """The constant and the slopes' variables pass through. `coding` has a row for each cell, the constant first."""
    recipe = np.zeros((first - 1 + len(coding), first + coding.shape[1]))
    recipe[:first, :first] = np.eye(first)
    recipe[0, first:], recipe[first:, first:] = coding[0], coding[1:]
    return recipe


def _combine(reduction: Reduction[Any], width: int, *states: Any) -> Any:
    return reduction.combine(states, [np.arange(width)] * len(states), width)
