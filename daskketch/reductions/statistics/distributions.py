"""Two summaries of a column that merge in flat memory: one keeps its moments, the other its quantiles."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_ROUNDING = 1e-11  # of a column's range: a Lanczos step this short has run out of distinct values


@dataclass(frozen=True)
class Quadrature:
    """Gauss's rule for the rows: k weighted points with the same first 2k - 1 moments.

    Sums of powers would lose every digit to an offset or a high degree. This form loses next to none.
    """

    origin: float  # one of the values, from which the points are measured
    points: np.ndarray
    weights: np.ndarray
    count: float

    @classmethod
    def of(cls, values: np.ndarray, counts: np.ndarray | None, size: int) -> "Quadrature":
        weights = np.ones(len(values)) if counts is None else counts
        return cls(float(values[0]), values - values[0], weights, float(weights.sum()))._reduced(size)

    @classmethod
    def joined(cls, parts: Sequence["Quadrature"], size: int) -> "Quadrature":
        origin = parts[0].origin
        points = np.concatenate([part.points + (part.origin - origin) for part in parts])
        weights = np.concatenate([part.weights for part in parts])
        return cls(origin, points, weights, sum(part.count for part in parts))._reduced(size)

    @property
    def mean(self) -> float:
        return self.origin + float(self.points @ self.weights / self.weights.sum())

    def jacobi(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The diagonal, less `origin`, and the off-diagonal of the orthonormal polynomials' recurrence.

        They are shorter than `size` and `size` - 1 if there are fewer distinct values.
        """
        reach = float(np.abs(self.points).max()) or 1.0
        points, basis = self.points / reach, [np.sqrt(self.weights / self.weights.sum())]
        diagonal, beside = [], []
        while True:
            step = points * basis[-1]
            diagonal.append(step @ basis[-1])
            if len(basis) == size:
                break
            for earlier in basis[-2:] + basis:  # again against all, since outliers undo orthogonality
                step -= (step @ earlier) * earlier
            length = np.linalg.norm(step)
            if length <= _ROUNDING:
                break
            beside.append(length)
            basis.append(step / length)
        return reach * np.array(diagonal), reach * np.array(beside)

    def _reduced(self, size: int) -> "Quadrature":
        diagonal, beside = self.jacobi(size)
        points, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside, -1))
        return Quadrature(self.origin, points, self.count * vectors[0] ** 2, self.count)


@dataclass(frozen=True)
class Histogram:
    """The least and greatest value and the count of each bin, in order.

    A bin holds the floats that agree in all but their last `shift` bits, so the bins of any two histograms
    nest, and the result does not depend on how the rows were cut. With no shift, each value has its own bin.
    """

    lows: np.ndarray
    highs: np.ndarray
    counts: np.ndarray
    shift: int

    @classmethod
    def of(cls, values: np.ndarray, counts: np.ndarray | None, size: int) -> "Histogram":
        if counts is None:
            values, counts = np.sort(values), np.ones(len(values))
        else:
            order = np.argsort(values)
            values, counts = values[order], counts[order]
        values += 0.0  # minus zero has other bits than zero
        return cls(values, values, counts, 0)._reduced(size)

    @classmethod
    def joined(cls, parts: Sequence["Histogram"], size: int) -> "Histogram":
        lows, highs, counts = np.hstack([[part.lows, part.highs, part.counts] for part in parts])
        order = np.argsort(lows, kind="stable")
        return cls(lows[order], highs[order], counts[order], max(part.shift for part in parts))._reduced(size)

    def _reduced(self, size: int) -> "Histogram":
        bits = self.lows.view(np.uint64)
        changes, shift = bits[1:] ^ bits[:-1], self.shift
        if len(changes) >= size:
            shift = max(shift, int(np.partition(changes, -size)[-size]).bit_length())
        starts = np.concatenate([[0], 1 + np.flatnonzero(changes >> np.uint64(shift))])
        highs, counts = np.maximum.reduceat(self.highs, starts), np.add.reduceat(self.counts, starts)
        return Histogram(self.lows[starts], highs, counts, shift)
