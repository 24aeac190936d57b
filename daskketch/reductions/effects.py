"""The passes of a model with absorbed effects: one tabulates the rows, and later ones subtract the effects."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from daskketch.absorption.absorber import Absorbed
from daskketch.absorption.index import crossed
from daskketch.absorption.projection import Projection
from daskketch.absorption.scores import PartialScores, ScoreGatherer
from daskketch.absorption.tables import Block, Effect, Tables, Tabulator
from daskketch.design.design import Design
from daskketch.reductions.base import Reduction, State
from daskketch.reductions.batch import Batch, Slab
from daskketch.reductions.grouping import Grouping

_BLOCK_VALUES, _FEWEST_BLOCK_ROWS = 1 << 17, 1 << 10


def effects_of(design: Design) -> list[Effect]:
    """The design's effects, with their slopes numbered as the columns of a block are."""
    effects, used = [], 1
    for effect in design.effects:
        slopes = range(used, used := used + len(effect.slopes))
        effects.append(Effect(effect.name, (0, *slopes) if effect.has_intercept else tuple(slopes)))
    return effects


def blocks(
    design: Design, batch: Batch, width: int, places: np.ndarray | None = None
) -> Iterator[tuple[slice | np.ndarray, Block]]:
    """The kept rows in dense blocks that fit in the cache, each with its positions in the batch.

    The columns are the constant, the slopes' variables, and the other cells in the order of their slots. There
    are at least `width` of them. `places` moves each to another position. All blocks share their memory.
    """
    slabs, n_slopes = list(batch.slabs)[1:], len(batch.slopes)
    width = max([width, 1 + n_slopes, *(1 + n_slopes + int(slab.slots.max()) for slab in slabs)])
    complete = width == 1 + n_slopes + len(slabs) and all(slab.codes is None for slab in slabs)
    identifiers = [[batch.identifiers[factor.code] for factor in e.identifiers] for e in design.effects]
    step = max(_BLOCK_VALUES // width, _FEWEST_BLOCK_ROWS)
    places = np.arange(width) if places is None else places
    buffer = np.empty((min(step, batch.nrows), width))
    for start in range(0, batch.nrows, step):
        span = slice(start, min(start + step, batch.nrows))
        rows = span if batch.keep is None else start + np.flatnonzero(batch.keep[span])
        words = [crossed(*(each.words[rows] for each in of_effect)) for of_effect in identifiers]
        values = buffer[: len(words[0])]
        if not complete:
            values.fill(0)
        values[:, 0] = 1
        for at, slope in enumerate(batch.slopes, 1):
            values[:, at] = slope[rows]
        for slab in slabs:
            numbers = 1 if slab.values is None else slab.values[rows]
            if slab.codes is None:
                values[:, places[n_slopes + slab.slots[0]]] = numbers
            else:
                values[np.arange(len(values)), places[n_slopes + slab.slots][slab.codes[rows]]] = numbers
        weights = None if batch.weight is None else batch.weight[rows]
        labels = [
            None if len(of_effect) == 1 and of_effect[0].are_words else [each.column for each in of_effect]
            for of_effect in identifiers
        ]
        yield rows, Block(words, values, weights, weights if design.frequency else None, labels, rows)


class TaskReduction(Reduction[State]):
    """A reduction whose states are too large to sum in a tree. Each task's result stays with its worker."""

    given: Any = None  # what the estimator sent to this task alone

    def __init__(self, design: Design) -> None:
        self.design = design

    def with_given(self, given: Any) -> Self:
        own = copy(self)
        own.given = given
        return own

    @abstractmethod
    def finish(self, state: State) -> Any:
        """The task's result."""

    def combine(self, states: Sequence[State], slots: Sequence[np.ndarray], width: int) -> State:
        raise TypeError(f"{type(self).__name__} runs through TaskSet.run, which does not combine results.")

    def nbytes(self, width: int) -> int:
        return 8 * width * width


class Tabulation(TaskReduction[Tabulator]):
    """The first pass."""

    def start(self) -> Tabulator:
        return Tabulator(effects_of(self.design))

    def absorb(self, state: Tabulator, batch: Batch) -> None:
        for _, block in blocks(self.design, batch, len(state.origin)):
            state.add(block)

    def finish(self, state: Tabulator) -> Tables:
        return state.finish()


class Demeaning(TaskReduction[State]):
    """A later pass, which is given a `Projection`. `recipe` turns a block's columns into the model's."""

    given: Projection

    def __init__(self, design: Design, recipe: np.ndarray) -> None:
        super().__init__(design)
        self.recipe = recipe

    def model_blocks(self, batch: Batch) -> Iterator[tuple[slice | np.ndarray, Block]]:
        recipe, places = self.recipe, self.recipe.argmax(axis=1)
        if (
            len(recipe) == recipe.shape[1] == len(set(places))
            and (recipe == np.eye(len(recipe))[places]).all()
        ):
            yield from blocks(self.design, batch, len(recipe), places)  # the columns only change their order
            return
        for rows, block in blocks(self.design, batch, len(recipe)):
            yield rows, block.with_values(block.values @ recipe)


class DemeanedScores(Demeaning[ScoreGatherer]):
    """The cross-products of the demeaned columns, and the scores of these combinations of them."""

    def __init__(
        self,
        design: Design,
        recipe: np.ndarray,
        residuals: np.ndarray,
        solved: Absorbed,
        n_responses: int = 1,
    ) -> None:
        """The design may name more responses than the `n_responses` that lead the columns."""
        super().__init__(design, recipe)
        self.n_responses = n_responses
        self.partialled = solved.partialled(n_responses) if design.clusters else None
        self.residuals, self.groupings = residuals, Grouping.of_clusters(len(design.clusters))

    def start(self) -> ScoreGatherer:
        return ScoreGatherer(
            self.given,
            self.residuals,
            len(self.groupings),
            _nested_by_name(self.design),
            self.n_responses,
            self.partialled,
        )

    def absorb(self, state: ScoreGatherer, batch: Batch) -> None:
        for rows, block in self.model_blocks(batch):
            state.add(block, [groups[rows].view(np.int64) for groups in batch.groups])

    def finish(self, state: ScoreGatherer) -> PartialScores:
        return state.finish()


@dataclass
class Fed:
    """One task's state of a reduction over demeaned rows, beside the counts that degrees of freedom need."""

    gatherer: ScoreGatherer
    state: Any
    nrows: int = 0


class DemeanedReduction(Demeaning[Fed]):
    """Feeds the demeaned rows to any reduction. Its slot 0 is the constant, and the model's columns follow."""

    def __init__(self, design: Design, recipe: np.ndarray, inner: Reduction[Any]) -> None:
        super().__init__(design, recipe)
        self.inner, self.n_ways = inner, len(design.clusters)
        self.groupings = (*Grouping.of_clusters(self.n_ways)[: self.n_ways], *inner.groupings)
        self.width = recipe.shape[1] - 1 - len(design.slopes)

    def start(self) -> Fed:
        gatherer = ScoreGatherer(
            self.given, np.zeros((self.width, 0)), self.n_ways, _nested_by_name(self.design)
        )
        return Fed(gatherer, self.inner.start())

    def absorb(self, state: Fed, batch: Batch) -> None:
        columns, keep = np.zeros((self.width, batch.nrows)), np.zeros(batch.nrows, bool)
        clusters, groups = batch.groups[: self.n_ways], batch.groups[self.n_ways :]
        for rows, block in self.model_blocks(batch):
            demeaned = state.gatherer.add(block, [each[rows].view(np.int64) for each in clusters])
            kept = rows if demeaned.kept is None else np.r_[rows][demeaned.kept]
            columns[:, kept], keep[kept] = demeaned.values.T, True
            state.nrows += len(demeaned.values)
        if keep.any():
            slabs = [Slab(np.array([at]), values, None) for at, values in enumerate([None, *columns])]
            mask = None if keep.all() else keep
            self.inner.absorb(
                state.state, Batch(batch.key, batch.offset, batch.nrows, mask, batch.weight, groups, slabs)
            )

    def finish(self, state: Fed) -> tuple[Any, int, PartialScores]:
        return state.state, state.nrows, state.gatherer.finish()

    def nbytes(self, width: int) -> int:
        return super().nbytes(width) + self.inner.nbytes(width)


def _nested_by_name(design: Design) -> np.ndarray:
    """For each effect and cluster column, whether the column is among the effect's own identifiers."""
    effects, clusters = design.effects, design.clusters
    return np.array([[c.code in {f.code for f in e.identifiers} for c in clusters] for e in effects], bool)
