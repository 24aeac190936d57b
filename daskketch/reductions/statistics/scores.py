"""The second pass, which gathers the scores behind the full fit's robust or clustered errors."""

from collections.abc import Collection, Sequence

import numpy as np

from daskketch.reductions.base import Reduction
from daskketch.reductions.batch import Batch
from daskketch.reductions.chunk import Chunk, chunks
from daskketch.reductions.gram.factor import GramFactor
from daskketch.reductions.grouping import Grouping
from daskketch.reductions.statistics.cluster_sums import ClusterSums

_TABLE_BYTES = 2**28
_FEWEST_ROWS = 1024


State = list[GramFactor] | ClusterSums


class ScorePass(Reduction[State]):
    """For each of K residuals, a factor of the scores' cross-products.

    `residuals` is (d, K): a row of the data times it gives that row's residuals. Every state has those d
    columns in that order, since the levels are known from the first pass. No sandwich needs the scores of
    the `responses`' columns, so those slots are left at zero.
    """

    def __init__(
        self,
        residuals: np.ndarray,
        frequency: bool,
        clusters: Grouping | None,
        cap: int | None = None,
        responses: Collection[int] = (),
    ) -> None:
        self.residuals = np.asarray(residuals, np.float64)
        self.frequency, self.responses = frequency, tuple(responses)
        self.groupings, self.clustered = (clusters,) if clusters else (), clusters is not None
        self.cap = cap or max(_TABLE_BYTES // max(self.residuals.nbytes, 1), _FEWEST_ROWS)

    def start(self) -> State:
        width, residuals = self.residuals.shape
        return (
            ClusterSums(self.cap, residuals, width)
            if self.clustered
            else [GramFactor() for _ in range(residuals)]
        )

    def absorb(self, state: State, batch: Batch) -> None:
        for chunk in chunks(batch):
            residuals = chunk.times(self.residuals, chunk.kept)
            self.add(state, chunk.without(self.responses), batch.groups, residuals)

    def add(self, state: State, chunk: Chunk, groups: Sequence[np.ndarray], scores: np.ndarray) -> None:
        """Add the kept rows, given their K unweighted residuals in `scores`, which is overwritten."""
        if chunk.weight is not None:
            weight = chunk.weight[chunk.kept, None]
            scores *= np.sqrt(weight) if self.frequency and not self.clustered else weight
        if isinstance(state, ClusterSums):
            state.absorb(chunk, groups[0][chunk.start :][chunk.kept], scores)
        else:
            for factor, score in zip(state, scores.T, strict=True):
                factor.absorb(chunk, chunk.kept, np.abs(score, out=score))

    def combine(self, states: Sequence[State], slots: Sequence[np.ndarray], width: int) -> State:
        total = self.start()
        if isinstance(total, ClusterSums):
            for table in states:
                assert isinstance(table, ClusterSums)
                total.add(table)
            return total
        return [GramFactor.joined(factors, slots) for factors in zip(*states, strict=True)] or total

    def nbytes(self, width: int) -> int:
        if self.clustered:
            return self.cap * self.residuals.nbytes
        return self.residuals.shape[1] * GramFactor.nbytes(width)

    def result(self, state: State) -> tuple[list[np.ndarray], np.ndarray | None, bool]:
        """The fields of `inference.problem.Scores`: factors, sizes and folded."""
        if isinstance(state, ClusterSums):
            return state.result()
        return [factor.result(len(self.residuals))[0] for factor in state], None, False
