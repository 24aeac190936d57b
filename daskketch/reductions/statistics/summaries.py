"""The pass in which stateful transforms learn: each asks for a summary of its argument."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from daskketch.errors import SketchError
from daskketch.reductions.base import Reduction
from daskketch.reductions.batch import Batch
from daskketch.reductions.statistics.distributions import Histogram, Quadrature

SummaryList = list[Any]  # a summary for each request; None until it meets a row
_SLICE = 1 << 16  # rows: a quadrature sweeps them many times, so they should stay in cache


@dataclass(frozen=True)
class SummaryRequest:
    size: int  # the points of a quadrature, or the most bins of a histogram
    windows: tuple[tuple[float, float], ...] | None = None  # asks for a histogram of these ordered ranges
    column: int | None = None  # which of the factor's columns, from 1 on, if it has several
    refusal: str = ""  # if given, the error for more distinct values than bins

    def about(self, values: np.ndarray, counts: np.ndarray | None) -> Any:
        if self.windows is None:
            cuts = [slice(at, at + _SLICE) for at in range(0, len(values), _SLICE)]
            return self.joined(
                [
                    Quadrature.of(values[cut], None if counts is None else counts[cut], self.size)
                    for cut in cuts
                ]
            )
        inside = reduce(np.logical_or, ((values >= low) & (values <= high) for low, high in self.windows))
        if not inside.any():
            return None
        return Histogram.of(values[inside], None if counts is None else counts[inside], self.size)

    def joined(self, summaries: Sequence[Any]) -> Any:
        found = [summary for summary in summaries if summary is not None]
        if len(found) > 1:
            found = [type(found[0]).joined(found, self.size)]
        if found and self.refusal and found[0].shift:
            raise SketchError(self.refusal)
        return found[0] if found else None


class Summaries(Reduction[SummaryList]):
    """Summaries of one factor, which is the only term of its design."""

    whole_rows = False

    def __init__(self, name: str, asked: Sequence[SummaryRequest]) -> None:
        self.name, self.asked = name, list(asked)

    def start(self) -> SummaryList:
        return [None] * len(self.asked)

    def absorb(self, state: SummaryList, batch: Batch) -> None:
        kept = slice(None) if batch.keep is None else batch.keep
        counts = None if batch.weight is None else batch.weight[kept]
        slabs = list(batch.slabs)
        for at, asked in enumerate(self.asked):
            slab = slabs[asked.column or 1]
            if slab.codes is not None or (asked.column is None and len(slabs) > 2):
                raise SketchError(f"The first argument of {self.name!r} must be one column of numbers.")
            values = slab.values[kept].astype(np.float64, copy=False)
            state[at] = asked.joined([state[at], asked.about(values, counts)])

    def combine(self, states: Sequence[SummaryList], slots: Sequence[np.ndarray], width: int) -> SummaryList:
        return [request.joined([state[at] for state in states]) for at, request in enumerate(self.asked)]

    def nbytes(self, width: int) -> int:
        return sum(24 * request.size for request in self.asked)
