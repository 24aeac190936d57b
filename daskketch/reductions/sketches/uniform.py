"""Samples in which every row has the same chance (Lee and Ng 2020, RS1 to RS3)."""

import numpy as np

from daskketch.compressed import Compressed, SketchKind
from daskketch.reductions.sketches.sampling import Draws, Reservoir, Sampler, ample


class Uniform(Sampler):
    kind = SketchKind.SAMPLED
    whole_rows = False

    def resume(self, compressed: Compressed) -> Reservoir:
        # The first arrivals of all the data are among the first arrivals of its parts.
        arrival, scale, weight = compressed.arrival, compressed.scale, compressed.row_weight
        assert arrival is not None
        assert scale is not None
        assert weight is not None
        stream = np.repeat(np.arange(compressed.J), np.diff(compressed.bounds)) % self.streams
        columns = compressed.rows.T / (scale * np.sqrt(weight))
        state = self.start()
        state.parts = [Draws(arrival, stream, np.ones(len(arrival)), weight, columns)]
        state.held, state.total_rate = len(arrival), compressed.totals.nrows
        return state


class UniformReplace(Uniform):
    kind = SketchKind.RESAMPLED


class Bernoulli(Uniform):
    """Sketch j takes the rows that arrive in its own span of m/n, which is known only at the end."""

    @property
    def capacity(self) -> int:
        return ample(self.wanted)

    def sketch_of(self, arrival: np.ndarray, stream: np.ndarray, nrows: int) -> np.ndarray:
        span = (arrival * nrows / self.spec.m).astype(np.int64)
        return span if self.streams == 1 else np.where(span == 0, stream, self.spec.J)
