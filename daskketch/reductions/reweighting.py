"""The passes of a generalised linear model with absorbed effects. Each reweights the rows at the current fit."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from daskketch.absorption.index import Index
from daskketch.absorption.projection import Projection
from daskketch.absorption.tables import Block, Tabulator
from daskketch.design.design import Design
from daskketch.reductions.batch import Batch
from daskketch.reductions.effects import DemeanedScores, TaskReduction, blocks, effects_of


class Outcomes:
    """For each level of an effect, whether some outcome is above zero, and whether some is below one."""

    def __init__(self) -> None:
        self.index, self._flags = Index(), np.zeros((2, 0), bool)

    def add(self, words: np.ndarray, above_zero: np.ndarray, below_one: np.ndarray) -> None:
        codes = self.index.add(words)
        if self.index.size > self._flags.shape[1]:
            self._flags = np.pad(self._flags, ((0, 0), (0, self.index.size)))
        self._flags[0, codes[above_zero]] = self._flags[1, codes[below_one]] = True

    def result(self) -> tuple[np.ndarray, ...]:
        return self.index.keys, *self._flags[:, : self.index.size]


@dataclass
class Totals:
    loglik: float = 0.0
    constants: np.ndarray = field(default_factory=lambda: np.zeros(2))
    outcomes: list[Any] = field(default_factory=list)  # for each effect, what `Outcomes` gives

    @staticmethod
    def joined(*parts: "Totals") -> "Totals":
        total = Totals(sum(part.loglik for part in parts), np.sum([part.constants for part in parts], axis=0))
        for of_effect in zip(*(part.outcomes for part in parts), strict=True):
            outcomes = Outcomes()
            for each in of_effect:
                outcomes.add(*each)
            total.outcomes.append(outcomes.result())
        return total


@dataclass
class Reweighted:
    gatherer: Any
    totals: Totals


class Reweighting(TaskReduction[Reweighted]):
    """Tabulates the working response and the regressors, under the working weights.

    A task is given the effects as pairs of a share and a `Projection` of one column. Rows whose levels those lack
    are left out. The first pass has no `recipe` and no `params`, and guesses the linear predictor. With `survey`,
    a pass also gathers what depends only on which rows count.
    """

    given: Sequence[tuple[float, Projection]]

    def __init__(
        self,
        design: Design,
        family: Any,
        survey: bool,
        recipe: np.ndarray | None = None,
        params: np.ndarray | None = None,
    ) -> None:
        super().__init__(design)
        self.family, self.survey, self.recipe, self.params = family, survey, recipe, params

    def start(self) -> Reweighted:
        outcomes = [Outcomes() for _ in self.design.effects if self.survey]
        return Reweighted(Tabulator(effects_of(self.design)), Totals(outcomes=outcomes))

    def absorb(self, state: Reweighted, batch: Batch) -> None:
        if list(batch.slabs)[1].codes is None:  # a response that is text is refused once its levels are known
            for block in self.working_blocks(state.totals, batch, len(state.gatherer.origin)):
                state.gatherer.add(block)

    def finish(self, state: Reweighted) -> tuple[Any, Totals]:
        outcomes = [each.result() for each in state.totals.outcomes]
        return state.gatherer.finish(), replace(state.totals, outcomes=outcomes)

    def working_blocks(self, totals: Totals, batch: Batch, width: int = 0) -> Iterator[Block]:
        family, first = self.family, 1 + len(batch.slopes)
        for _, block in blocks(self.design, batch, width if self.recipe is None else len(self.recipe)):
            if self.recipe is not None:
                block, linear = self._predicted(block.with_values(block.values @ self.recipe), first)
            if not len(y := block.values[:, first].copy()):
                continue
            offset = 0.0 if batch.predictor_offset is None else batch.predictor_offset[block.rows]
            if self.recipe is None:
                family.check(y, self.design.formula.response[0].name)
                linear = family.start(y) - offset
            if self.survey:
                totals.constants += family.constants(y, block.weights)
                for outcomes, words in zip(totals.outcomes, block.words, strict=True):
                    outcomes.add(words, y > 0, y < 1)
            loglik, weight, residual = family.working(y, linear + offset)
            totals.loglik += loglik.sum() if block.weights is None else loglik @ block.weights
            np.add(linear, residual, out=block.values[:, first])
            yield replace(block, weights=weight if block.weights is None else weight * block.weights)

    def _predicted(self, block: Block, first: int) -> tuple[Block, np.ndarray]:
        """The rows that count, and their linear predictor without the offset."""
        assert self.params is not None
        linear, zeros = block.values @ self.params, block.values[:, : first + 1].copy()
        zeros[:, first] = 0
        for share, projection in self.given:
            found = projection.demean(block.with_values(zeros))
            if found.kept is not None:
                kept = np.flatnonzero(found.kept)
                block, linear, zeros = _taken(block, kept), linear[kept], zeros.take(kept, axis=0)
            linear -= share * found.values[:, 0]
        return block, linear


class ReweightedScores(Reweighting):
    """The last pass. A task is also given the `Projection` of all columns, and gathers their scores."""

    def scoring(self, scores: DemeanedScores) -> "ReweightedScores":
        self.scores, self.groupings = scores, scores.groupings
        return self

    def with_given(self, given: Any) -> "ReweightedScores":
        own = super().with_given(given[0])
        own.scores = self.scores.with_given(given[1])
        return own

    def start(self) -> Reweighted:
        return Reweighted(self.scores.start(), Totals())

    def absorb(self, state: Reweighted, batch: Batch) -> None:
        for block in self.working_blocks(state.totals, batch):
            state.gatherer.add(block, [groups[block.rows].view(np.int64) for groups in batch.groups])


def _taken(block: Block, kept: np.ndarray) -> Block:
    weights, repeats = (None if each is None else each[kept] for each in (block.weights, block.repeats))
    rows = block.rows.start + kept if isinstance(block.rows, slice) else block.rows[kept]
    values = block.values.take(kept, axis=0)
    return Block([words[kept] for words in block.words], values, weights, repeats, block.identifiers, rows)
