"""Samples that favour influential rows. A first pass gives X'X, and a second scores the rows and draws."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from daskketch.compressed import ColumnTotals, Compressed, SketchKind
from daskketch.errors import SketchError
from daskketch.kernels.hashing import row_bits, stream_key
from daskketch.reductions.base import SketchSpec
from daskketch.reductions.batch import Batch
from daskketch.reductions.chunk import Chunk, Rows, chunks, runs
from daskketch.reductions.sketches.countsketch import AuxiliarySketch
from daskketch.reductions.sketches.sampling import Reservoir, Sampler

_SHRINKAGE = 0.9
_RANK_TOLERANCE = 1e-12  # on the singular values of columns of unit length


class _Rows:
    """Some rows x of the regressors, each times the root of its weight, and what scores are made of."""

    def __init__(self, sampler: "Scored", chunk: Chunk, rows: Rows) -> None:
        self._sampler, self._chunk, self._rows = sampler, chunk, rows

    def _squared_length(self, matrix: np.ndarray) -> np.ndarray:
        product = self._chunk.times(matrix, self._rows)
        squares = np.einsum("ij,ij->i", product, product)
        return squares if self._chunk.weight is None else squares * self._chunk.weight[self._rows]

    def leverage(self) -> np.ndarray:
        return self._squared_length(self._sampler.whitener)

    def shrunk_leverage(self) -> np.ndarray:
        rank = max(self._sampler.whitener.shape[1], 1)
        return _SHRINKAGE * self.leverage() / rank + (1 - _SHRINKAGE) / self._sampler.nrows

    def influence(self) -> np.ndarray:
        """‖(X'X)⁻¹x‖."""
        return np.sqrt(self._squared_length(self._sampler.inverse))

    def length(self) -> np.ndarray:
        return np.sqrt(self._squared_length(self._sampler.design))


def _residual_spread(leverage: np.ndarray) -> np.ndarray:
    # A leverage of one must score zero, whichever way it was rounded.
    return np.sqrt(np.where(leverage < 1 - 1e-6, 1 - leverage, 0))


# Ma, Zhang, Xing, Ma and Mahoney 2020, Table 1.
_SCORES: dict[str, Callable[[_Rows], np.ndarray]] = {
    "leverage": _Rows.leverage,
    "shrunk_leverage": _Rows.shrunk_leverage,
    "root_leverage": lambda x: np.sqrt(x.leverage()),
    "inverse_covariance": _Rows.influence,
    "predictor_length": _Rows.length,
    "icnlev": lambda x: _residual_spread(x.leverage()) * x.influence(),
    "rlnlev": lambda x: _residual_spread(h := x.leverage()) * np.sqrt(h),
    "plnlev": lambda x: _residual_spread(x.leverage()) * x.length(),
    "greedy_leverage": _Rows.leverage,
}


class Scored(Sampler):
    """Draws with replacement, in proportion to a score. Only the result of `scored` can absorb rows."""

    kind = SketchKind.RESAMPLED
    needs_factor: ClassVar[bool] = True

    # Each has a row for each column of the data.
    design: np.ndarray  # gives x
    whitener: np.ndarray  # gives x in an orthonormal basis of X
    inverse: np.ndarray  # gives (X'X)⁻¹x, by a generalised inverse if X is collinear
    nrows: int

    def scored(self, factor: Compressed, design: Any) -> Self:
        """The sampler for regressors A @ design, given the exact sketch of A and a SciPy sparse `design`."""
        regressors = (design.T @ factor.rows.T).T
        norms = np.linalg.norm(regressors, axis=0)
        norms[norms == 0] = 1
        _, singular, directions = np.linalg.svd(regressors / norms, full_matrices=False)
        live = singular > _RANK_TOLERANCE * singular.max(initial=0)
        root = directions[live].T / singular[live] / norms[:, None]

        # Only what the score needs is kept, since it travels to every task.
        ready, method = copy.copy(self), self.spec.method
        ready.nrows = factor.totals.nrows
        ready.whitener = np.ascontiguousarray(design @ root)
        if method in ("inverse_covariance", "icnlev"):
            ready.inverse = ready.whitener @ root.T
        if method in ("predictor_length", "plnlev"):
            ready.design = design.toarray().astype(np.float64, order="C")
        return ready

    def rates(self, batch: Batch) -> np.ndarray:
        rates = np.zeros(batch.nrows)
        step = max(2**17 // len(self.whitener), 512)
        for chunk in chunks(batch):
            for _, rows in runs(chunk.kept, step):
                rates[chunk.start :][rows] = _SCORES[self.spec.method](_Rows(self, chunk, rows))
        return rates


class Greedy(Scored):
    """Unscaled rows go to the sketches in turn. An auxiliary sketch stands for the rest of the data."""

    kind = SketchKind.GREEDY

    def __init__(self, spec: SketchSpec) -> None:
        if spec.independent:
            raise SketchError(
                "method='greedy_leverage' is not random, so independent sketches would all be the same. "
                "Use J=1 or pooling='disjoint'."
            )
        super().__init__(spec)
        self._auxiliary = AuxiliarySketch(spec)

    def start(self) -> Reservoir:
        return replace(super().start(), auxiliary_sketch=self._auxiliary.start())

    def absorb(self, state: Reservoir, batch: Batch) -> None:
        super().absorb(state, batch)
        self._auxiliary.absorb(state.auxiliary_sketch, batch)

    def combine(self, states: Sequence[Reservoir], slots: Sequence[np.ndarray], width: int) -> Reservoir:
        auxiliary_sketch = self._auxiliary.combine([state.auxiliary_sketch for state in states], slots, width)
        return replace(super().combine(states, slots, width), auxiliary_sketch=auxiliary_sketch)

    def nbytes(self, width: int) -> int:
        return super().nbytes(width) + self._auxiliary.nbytes(width)

    def finish(self, state: Reservoir, totals: ColumnTotals) -> Compressed:
        return replace(
            super().finish(state, totals), auxiliary_sketch=self._auxiliary.rows(state.auxiliary_sketch)
        )

    def arrivals(
        self, batch: Batch, stream: int, rates: np.ndarray | None, limit: float
    ) -> tuple[np.ndarray, ...]:
        assert rates is not None
        # Leverages that agree to six digits are ties, which random low bits break. Otherwise rounding
        # error, or the order of the files, would choose among the rows of one cell.
        low = np.uint64(2**32 - 1)
        rounded = (rates.view(np.uint64) + np.uint64(2**31)) & ~low
        bits = row_bits(stream_key(self.spec.seed, "ties", batch.key), batch.offset, batch.nrows)
        times = -(rounded | (bits & low)).view(np.float64)
        rows = np.flatnonzero(times <= limit if batch.keep is None else (times <= limit) & batch.keep)
        if len(rows) > self.capacity:
            rows = rows[np.argpartition(times[rows], self.capacity)[: self.capacity]]
        return rows, times[rows]

    def sketch_of(self, arrival: np.ndarray, stream: np.ndarray, nrows: int) -> np.ndarray:
        return np.arange(len(arrival)) % self.spec.J

    def scales(self, rate: np.ndarray, total_rate: float) -> np.ndarray:
        return np.ones(len(rate))
