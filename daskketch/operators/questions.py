"""The pass in which stateful transforms learn: each asks for a summary of its argument."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from daskketch.design.basis import Suffix
from daskketch.design.rows import Product, Rows
from daskketch.design.terms import Formula, Term
from daskketch.errors import SketchError
from daskketch.operators.base import Reduction
from daskketch.operators.batch import Batch, Slab
from daskketch.operators.distributions import Histogram, Quadrature
from daskketch.operators.fold import Fold, Partial
from daskketch.operators.tally import Tally
from daskketch.sources.base import Piece, Request

Answers = list[Any]  # a summary for each question; None until it meets a row
_SLICE = 1 << 16  # rows: a quadrature sweeps them many times, so they should stay in cache


@dataclass(frozen=True)
class Question:
    code: str  # of the factor that it is about
    size: int  # the points of a quadrature, or the most bins of a histogram
    windows: tuple[tuple[float, float], ...] | None = None  # asks for a histogram of these ordered ranges
    suffix: Suffix = None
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

    def joined(self, answers: Sequence[Any]) -> Any:
        found = [answer for answer in answers if answer is not None]
        if len(found) > 1:
            found = [type(found[0]).joined(found, self.size)]
        if found and self.refusal and found[0].shift:
            raise SketchError(self.refusal)
        return found[0] if found else None


class Questions(Reduction[Answers]):
    """The slots of a slab are the questions that it answers."""

    def __init__(self, asked: Sequence[Question]) -> None:
        self.asked = list(asked)

    def start(self) -> Answers:
        return [None] * len(self.asked)

    def absorb(self, state: Answers, batch: Batch) -> None:
        kept = slice(None) if batch.keep is None else batch.keep
        counts = None if batch.weight is None else batch.weight[kept]
        for slab in batch.slabs:
            values = slab.values[kept].astype(np.float64, copy=False)
            for at in slab.slots:
                state[at] = self.asked[at].joined([state[at], self.asked[at].about(values, counts)])

    def combine(self, states: Sequence[Answers], slots: Sequence[np.ndarray], width: int) -> Answers:
        return [question.joined([state[at] for state in states]) for at, question in enumerate(self.asked)]

    def nbytes(self, width: int) -> int:
        return sum(24 * question.size for question in self.asked)


class QuestionFold(Fold):
    """Takes each factor of its design alone, so that a row which lacks one still counts for the others."""

    reduction: Questions

    @property
    def request(self) -> Request:
        return self.design.request(whole_rows=False)

    def _absorb(self, pieces: Iterable[Piece], careful: bool) -> Partial:
        tally, state = Tally(), self.reduction.start()
        designs = {
            factor: replace(self.design, formula=Formula("", exogenous=(Term((factor,)),)))
            for factor in self.design.factors.values()
        }
        for piece in pieces:
            for factor, design in designs.items() if piece.nrows else ():
                rows = Rows(design, piece, tally.observed, careful=True, hold=True)
                if rows.n_kept:
                    slabs = self._slabs(rows, factor.name)
                    self.reduction.absorb(state, self._batch(rows, slabs))
        return self._partial(tally, state)

    def _slabs(self, rows: Rows, name: str) -> Iterable[Slab]:
        for product in list(rows.products())[1:]:
            assert isinstance(product, Product)
            asked = enumerate(self.reduction.asked)
            slots = [at for at, each in asked if product.numbers == ((each.code, each.suffix),)]
            if product.values is None or not slots:
                raise SketchError(f"The first argument of {name!r} must be one column of numbers.")
            if not np.isfinite(product.values if rows.keep is None else product.values[rows.keep]).all():
                rows.explain(product)
            yield Slab(np.array(slots), product.values, None)
