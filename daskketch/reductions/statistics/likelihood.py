"""The passes of a generalised linear model without absorbed effects: a pilot sample, Newton steps, and averages."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from daskketch.design.design import Design
from daskketch.reductions.base import Reduction
from daskketch.reductions.batch import Batch, Slab
from daskketch.reductions.chunk import Chunk, chunks, runs, tile_rows
from daskketch.reductions.gram.factor import GramFactor
from daskketch.reductions.grouping import Grouping
from daskketch.reductions.statistics.scores import ScorePass

Family = Any  # a record from `inference.families`, which the estimator hands down

PILOT_ROWS = 1 << 17
_PILOT_VALUES, _FEWEST_PILOT_ROWS = 1 << 22, 1 << 13


class Sample(NamedTuple):
    """Rows along the last axis. Each term has one column and one value in each row; the response is term 1."""

    arrival: np.ndarray
    rate: np.ndarray
    weight: np.ndarray
    offset: np.ndarray
    slots: np.ndarray
    values: np.ndarray

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        return np.einsum("tn,tn->n", coefficients[self.slots], self.values)

    def sums(self, amounts: np.ndarray, width: int) -> np.ndarray:
        """Each column times `amounts`, weighted and summed over the rows."""
        return np.bincount(self.slots.ravel(), (self.values * (amounts * self.weight)).ravel(), width)

    def batch(self) -> Batch:
        slabs = [
            Slab(slots[:1].astype(np.int64), values, None)
            if (slots == slots[0]).all()
            else Slab(used.astype(np.int64), None if (values == 1).all() else values, codes.astype(np.int32))
            for slots, values in zip(self.slots, self.values, strict=True)
            for used, codes in [np.unique(slots, return_inverse=True)]
        ]
        return Batch("", 0, len(self.rate), None, self.weight, (), slabs, predictor_offset=self.offset)


@dataclass
class Pilot:
    parts: list[Sample] = field(default_factory=list)
    limit: float = np.inf  # rows that arrive later are left out
    constants: np.ndarray = field(default_factory=lambda: np.zeros(2))
    extremes: tuple[float, float] = (np.inf, -np.inf)  # of the response

    def trim(self) -> None:
        """Join the parts, and keep the earliest rows."""
        rows = Sample._make(np.concatenate(each, axis=-1) for each in zip(*self.parts, strict=True))
        most = min(PILOT_ROWS, max(_PILOT_VALUES // len(rows.slots), _FEWEST_PILOT_ROWS))
        if len(rows.arrival) > most:
            self.limit = min(self.limit, np.partition(rows.arrival, most)[most])
        kept = np.flatnonzero(rows.arrival < self.limit)
        self.parts = [Sample._make(each.take(kept, axis=-1) for each in rows)]

    def sample(self) -> Sample:
        """With weights that make its sums unbiased for those of all rows."""
        (rows,) = self.parts
        return rows._replace(weight=rows.weight / np.minimum(1, self.limit * rows.rate))


class PilotPass(Reduction[Pilot]):
    """A priority sample of all rows, in which rare levels, rare events and large counts have a higher chance.

    A uniform sample would know little of their coefficients, and each Newton step that mends this costs a pass.
    """

    groupings = (Grouping(seed=0),)

    def __init__(self, family: Family, response: str) -> None:
        self.family, self.response = family, response

    def start(self) -> Pilot:
        return Pilot()

    def absorb(self, state: Pilot, batch: Batch) -> None:
        slabs, kept = list(batch.slabs), slice(None) if batch.keep is None else np.flatnonzero(batch.keep)
        if slabs[1].codes is not None:
            return  # a response that is text is refused once its levels are known
        y, weight = slabs[1].values[kept].astype(float), None if batch.weight is None else batch.weight[kept]
        self.family.check(y, self.response)
        state.constants += self.family.constants(y, weight)
        state.extremes = min(state.extremes[0], y.min()), max(state.extremes[1], y.max())

        rate = np.ones(len(y))
        for codes in (slab.codes[kept] for slab in slabs if slab.codes is not None):
            counts = np.bincount(codes)
            np.maximum(rate, (len(y) / np.count_nonzero(counts) / counts.clip(1))[codes], out=rate)
        rate *= 1 + y / (y.mean() or 1)
        rate *= 1 if weight is None else weight
        arrival = (batch.groups[0][kept] >> np.uint64(11)).view(np.int64) * 2.0**-53 / rate
        if state.limit == np.inf and len(y) > PILOT_ROWS:
            state.limit = np.partition(arrival, PILOT_ROWS)[PILOT_ROWS]
        picked = np.flatnonzero(arrival < state.limit)
        rows, ones = picked if isinstance(kept, slice) else kept[picked], np.ones(len(picked))
        slots = [
            slab.slots[np.zeros_like(rows) if slab.codes is None else slab.codes[rows]] for slab in slabs
        ]
        state.parts.append(
            Sample(
                arrival[picked],
                rate[picked],
                ones if weight is None else weight[picked],
                0 * ones if batch.predictor_offset is None else batch.predictor_offset[rows],
                np.array(slots, np.int32),
                np.array([ones if slab.values is None else slab.values[rows] for slab in slabs], float),
            )
        )
        if sum(part.values.size for part in state.parts) > 2 * min(PILOT_ROWS * len(slabs), _PILOT_VALUES):
            state.trim()

    def combine(self, states: Sequence[Pilot], slots: Sequence[np.ndarray], width: int) -> Pilot:
        total = Pilot(
            [
                part._replace(slots=moves.astype(np.int32)[part.slots])
                for state, moves in zip(states, slots, strict=True)
                for part in state.parts
            ],
            min(state.limit for state in states),
            np.sum([state.constants for state in states], axis=0),
            (min(state.extremes[0] for state in states), max(state.extremes[1] for state in states)),
        )
        if total.parts:
            total.trim()
        return total

    def nbytes(self, width: int) -> int:
        return 12 * min(PILOT_ROWS * (width + 3), _PILOT_VALUES)


@dataclass
class NewtonSums:
    loglik: float
    factor: GramFactor  # of the weighted least-squares problem, whose response is the working response
    scores: list[Any]


class NewtonPass(Reduction[NewtonSums]):
    """Evaluates the model where the cells have these `coefficients`, or without any at the family's start."""

    def __init__(
        self, design: Design, family: Family, response: int, coefficients: np.ndarray | None, scored: bool
    ) -> None:
        self.family, self.response, self.coefficients = family, response, coefficients
        self.groupings = Grouping.of_clusters(len(design.clusters)) if scored else ()
        self.scorers = [
            ScorePass(coefficients[:, None], design.frequency, each)
            for each in self.groupings or [None]
            if scored and coefficients is not None
        ]

    def start(self) -> NewtonSums:
        return NewtonSums(0.0, GramFactor(), [scorer.start() for scorer in self.scorers])

    def absorb(self, state: NewtonSums, batch: Batch) -> None:
        for chunk in chunks(batch):
            kept, at = chunk.kept, chunk.slots.tolist().index(self.response) - 1
            y, offset, working = chunk.numeric[at][kept], _offsets(batch, chunk), np.empty(chunk.nrows)
            if self.coefficients is None:
                linear = self.family.start(y) - offset
            else:
                linear = chunk.times(self.coefficients[:, None], kept)[:, 0]
            loglik, weight, residual = self.family.working(y, linear + offset)
            for number, (scorer, sums) in enumerate(zip(self.scorers, state.scores, strict=True)):
                scorer.add(sums, chunk, batch.groups[number : number + 1], (weight * residual)[:, None])
            if chunk.weight is not None:
                loglik, weight = loglik * chunk.weight[kept], weight * chunk.weight[kept]
            state.loglik += loglik.sum()
            working[kept] = linear + residual
            numeric = [*chunk.numeric[:at], working, *chunk.numeric[at + 1 :]]
            state.factor.absorb(replace(chunk, numeric=numeric), kept, np.sqrt(weight))

    def combine(self, states: Sequence[NewtonSums], slots: Sequence[np.ndarray], width: int) -> NewtonSums:
        return NewtonSums(
            sum(state.loglik for state in states),
            GramFactor.joined([state.factor for state in states], slots),
            [
                scorer.combine([state.scores[at] for state in states], slots, width)
                for at, scorer in enumerate(self.scorers)
            ],
        )

    def nbytes(self, width: int) -> int:
        return GramFactor.nbytes(width) + sum(scorer.nbytes(width) for scorer in self.scorers)


class Margins(NamedTuple):
    """Weighted sums. A row of `derivative` or `change` has a column's effect, and then its gradient."""

    weight: np.ndarray
    derivative: np.ndarray
    change: np.ndarray  # from no dummy of its term being 1, to this one
    others: np.ndarray  # for each column, the rows in which its term is not a set of exclusive dummies
    bases: np.ndarray  # and those in which all its term's columns are zero


class MarginsPass(Reduction[Margins]):
    """Sums the effect of each column on the mean. `terms` has the positions of each term's columns."""

    def __init__(
        self, family: Family, coding: np.ndarray, params: np.ndarray, terms: list[list[int]]
    ) -> None:
        self.family, self.coding, self.params, self.terms = family, coding, params, terms

    def start(self) -> Margins:
        p = len(self.params)
        return Margins(np.zeros(1), *np.zeros((2, p, 1 + p)), *np.zeros((2, p)))

    def absorb(self, state: Margins, batch: Batch) -> None:
        family, params = self.family, self.params
        for chunk in chunks(batch):
            offsets, weights = _offsets(batch, chunk), chunk.roots(chunk.kept) ** 2
            for place, rows in runs(chunk.kept, tile_rows(len(params))):
                x, weight = chunk.times(self.coding, rows), weights[place]
                eta = x @ params + (offsets[place] if np.ndim(offsets) else 0)
                slope = weight @ family.slope(eta)
                state.weight[:] += weight.sum()
                state.derivative[:] += np.outer(params, np.r_[slope, weight * family.curvature(eta) @ x])
                state.derivative[:, 1:] += slope * np.eye(len(params))
                for term in self.terms:
                    if not state.others[term[0]]:
                        self._add_changes(state, term, x, eta, weight)

    def _add_changes(
        self, state: Margins, term: list[int], x: np.ndarray, eta: np.ndarray, weight: np.ndarray
    ) -> None:
        own, params = x[:, term], self.params[term]
        ones = own.sum(axis=1)
        state.others[term] += np.count_nonzero((ones > 1) | ((own != 0) & (own != 1)).any(axis=1))
        state.bases[term] += np.count_nonzero(ones == 0)
        if not state.others[term[0]]:
            etas = (eta - own @ params) + np.r_[0, params][:, None]
            slopes = self.family.slope(etas) * weight
            sums = np.column_stack([self.family.mean(etas) @ weight, slopes @ x])
            sums[:, 1 + np.array(term)] = np.diag(slopes.sum(axis=1))[:, 1:]
            state.change[term] += sums[1:] - sums[0]

    def combine(self, states: Sequence[Margins], slots: Sequence[np.ndarray], width: int) -> Margins:
        return Margins._make(np.sum(each, axis=0) for each in zip(*states, strict=True))

    def nbytes(self, width: int) -> int:
        return 16 * width * width


def _offsets(batch: Batch, chunk: Chunk) -> Any:
    return 0.0 if batch.predictor_offset is None else batch.predictor_offset[chunk.start :][chunk.kept]
