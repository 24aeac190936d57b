"""The rows of highest leverage (Dobriban and Liu 2019, A.11)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from daskketch.compressed import Compressed, Law, Moments
from daskketch.errors import SketchError
from daskketch.operators.base import Recipe
from daskketch.operators.batch import Batch
from daskketch.operators.countsketch import Witness
from daskketch.operators.hashing import row_bits, stream_key
from daskketch.operators.reservoir import Reservoir
from daskketch.operators.scored import Scored


class Greedy(Scored):
    """The rows are not scaled, and go to the sketches in turn. A witness stands for the rest of the data."""

    law = Law.GREEDY

    def __init__(self, recipe: Recipe) -> None:
        if recipe.independent:
            raise SketchError(
                "method='greedy_leverage' is not random, so independent sketches would all be the same. "
                "Use J=1 or pooling='disjoint'."
            )
        super().__init__(recipe)
        self._witness = Witness(recipe)

    def start(self) -> Reservoir:
        return replace(super().start(), witness=self._witness.start())

    def absorb(self, state: Reservoir, batch: Batch) -> None:
        super().absorb(state, batch)
        self._witness.absorb(state.witness, batch)

    def combine(self, states: Sequence[Reservoir], slots: Sequence[np.ndarray], width: int) -> Reservoir:
        witness = self._witness.combine([state.witness for state in states], slots, width)
        return replace(super().combine(states, slots, width), witness=witness)

    def nbytes(self, width: int) -> int:
        return super().nbytes(width) + self._witness.nbytes(width)

    def finish(self, state: Reservoir, moments: Moments) -> Compressed:
        return replace(super().finish(state, moments), witness=self._witness.rows(state.witness))

    def arrivals(
        self, batch: Batch, stream: int, rates: np.ndarray | None, limit: float
    ) -> tuple[np.ndarray, ...]:
        assert rates is not None
        # Leverages that agree to six digits are ties, which random low bits break. Otherwise rounding
        # error, or the order of the files, would choose among the rows of one cell.
        low = np.uint64(2**32 - 1)
        rounded = (rates.view(np.uint64) + np.uint64(2**31)) & ~low
        bits = row_bits(stream_key(self.recipe.seed, "ties", batch.key), batch.offset, batch.nrows)
        times = -(rounded | (bits & low)).view(np.float64)
        rows = np.flatnonzero(times <= limit if batch.keep is None else (times <= limit) & batch.keep)
        if len(rows) > self.capacity:
            rows = rows[np.argpartition(times[rows], self.capacity)[: self.capacity]]
        return rows, times[rows]

    def sketch_of(self, arrival: np.ndarray, stream: np.ndarray, nrows: int) -> np.ndarray:
        return np.arange(len(arrival)) % self.recipe.J

    def scales(self, rate: np.ndarray, total_rate: float) -> np.ndarray:
        return np.ones(len(rate))
