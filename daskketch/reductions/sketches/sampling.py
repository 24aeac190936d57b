"""One pass of sampling when n is not known: every row gets a random arrival time, and the first stay."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from daskketch.compressed import ColumnTotals, Compressed, SketchKind
from daskketch.errors import SketchError
from daskketch.kernels.hashing import draw, stream_key
from daskketch.kernels.jit import kernel
from daskketch.reductions.base import Operator
from daskketch.reductions.batch import Batch, MatrixSlab


class Draws(NamedTuple):
    arrival: np.ndarray
    stream: np.ndarray  # independent sketches are drawn from separate streams
    rate: np.ndarray  # in proportion to the chance of being drawn
    weight: np.ndarray
    columns: np.ndarray  # (d, draws): the rows as they are in the data, transposed


@dataclass
class Reservoir:
    limits: np.ndarray  # for each stream, a time after which no arrival can be among the first
    parts: list[Draws] = field(default_factory=list)
    held: int = 0
    total_rate: float = 0.0  # over all kept rows
    auxiliary_sketch: Any = None  # for a sample that cannot stand for the data


class Sampler(Operator[Reservoir]):
    """Rows arrive once, at uniform times; or, to be drawn with replacement, as Poisson processes."""

    @property
    def streams(self) -> int:
        # Draws with replacement are independent already, so one stream can be cut in J.
        return self.spec.J if self.spec.independent and self.kind is SketchKind.SAMPLED else 1

    @property
    def wanted(self) -> int:
        """The size of the sample from each stream."""
        return self.spec.m * self.spec.J // self.streams

    @property
    def capacity(self) -> int:
        return self.wanted

    def rates(self, batch: Batch) -> np.ndarray | None:
        """How fast each row arrives, with zero for one that is not kept. None means one for all."""
        return None if batch.keep is None else batch.keep.astype(np.float64)

    def arrivals(
        self, batch: Batch, stream: int, rates: np.ndarray | None, limit: float
    ) -> tuple[np.ndarray, ...]:
        """The rows that arrive by `limit`, and when. Only the first `capacity` are sure to be there."""
        key = stream_key(self.spec.seed, "arrival", stream, batch.key)
        repeat = self.kind is SketchKind.RESAMPLED
        total = batch.nrows if rates is None else float(rates.sum())
        horizon = min(ample(self.capacity) / total, limit) if total else 0.0
        room = ample(round(horizon * total))
        while True:
            rows, times = np.empty(room, np.int64), np.empty(room)
            speeds = np.empty(0) if rates is None else rates
            found = _arrive(key, batch.offset, batch.nrows, speeds, horizon, repeat, rows, times)
            if found > room:
                room = found
            elif found >= self.capacity or horizon >= (limit if repeat else min(limit, 1)) or not total:
                return rows[:found], times[:found]
            else:
                horizon = min(2 * horizon, limit)

    def start(self) -> Reservoir:
        return Reservoir(np.full(self.streams, np.inf))

    def absorb(self, state: Reservoir, batch: Batch) -> None:
        rates = self.rates(batch)
        state.total_rate += batch.nrows if rates is None else float(rates.sum())
        found = [self.arrivals(batch, stream, rates, limit) for stream, limit in enumerate(state.limits)]
        rows, times = map(np.concatenate, zip(*found, strict=True))
        columns = _gather(batch.slabs, rows)
        if len(rows):
            stream = np.repeat(np.arange(self.streams), [len(arrived[0]) for arrived in found])
            rate, weight = (
                np.ones(len(rows)) if each is None else each[rows] for each in (rates, batch.weight)
            )
            state.parts.append(Draws(times, stream, rate, weight, columns))
            state.held += len(rows)
        if state.held > 2 * self.capacity * self.streams:
            width = max(len(part.columns) for part in state.parts)
            self._keep_first(state, [(part, np.arange(width)) for part in state.parts], width)

    def _keep_first(self, state: Reservoir, parts: list[tuple[Draws, np.ndarray]], width: int) -> None:
        """Make the earliest draws of these parts, each given with its slots, the only part of `state`."""
        fields = [np.concatenate([part[at] for part, _ in parts] or [np.empty(0)]) for at in range(4)]
        arrival, stream = fields[:2]
        chosen = np.ones(len(arrival), bool)
        for index in range(self.streams):
            members = np.flatnonzero(stream == index)
            if len(members) >= self.capacity:
                order = members[np.argpartition(arrival[members], self.capacity - 1)]
                state.limits[index] = arrival[order[self.capacity - 1]]
                chosen[order[self.capacity :]] = False

        columns = np.zeros((width, chosen.sum()))
        read = written = 0
        for part, slots in parts:
            picks = np.flatnonzero(chosen[read : read + len(part.arrival)])
            shared = min(len(slots), len(part.columns))
            columns[slots[:shared], written : written + len(picks)] = part.columns[:shared].take(
                picks, axis=1
            )
            read, written = read + len(part.arrival), written + len(picks)
        state.parts, state.held = [Draws._make([*(each[chosen] for each in fields), columns])], written

    def combine(self, states: Sequence[Reservoir], slots: Sequence[np.ndarray], width: int) -> Reservoir:
        total = self.start()
        total.total_rate = sum(state.total_rate for state in states)
        pairs = zip(states, slots, strict=True)
        self._keep_first(
            total, [(part, np.asarray(moves)) for state, moves in pairs for part in state.parts], width
        )
        return total

    def nbytes(self, width: int) -> int:
        return 24 * (width + 4) * self.capacity * self.streams

    def sketch_of(self, arrival: np.ndarray, stream: np.ndarray, nrows: int) -> np.ndarray:
        """Which sketch each draw goes to, or J for none. They come in order of stream and arrival."""
        return np.arange(len(arrival)) // self.spec.m

    def scales(self, rate: np.ndarray, total_rate: float) -> np.ndarray:
        return np.sqrt(total_rate / (self.spec.m * self.spec.J * rate))

    def finish(self, state: Reservoir, totals: ColumnTotals) -> Compressed:
        self._check_size(totals.nrows, state.total_rate)
        (draws,) = state.parts
        order = np.lexsort((draws.arrival, draws.stream))
        sketch = self.sketch_of(draws.arrival[order], draws.stream[order], totals.nrows)
        bounds = np.searchsorted(np.sort(sketch), np.arange(self.spec.J + 1))
        order = order[np.argsort(sketch, kind="stable")[: bounds[-1]]]

        scale, weight = self.scales(draws.rate[order], state.total_rate), draws.weight[order]
        columns = draws.columns.take(order, axis=1)
        columns *= scale * np.sqrt(weight)
        return Compressed(
            self.kind,
            columns.T,
            bounds,
            totals,
            independent=self.spec.independent,
            scale=scale,
            row_weight=weight,
            arrival=draws.arrival[order],
        )

    def _check_size(self, nrows: int, total_rate: float) -> None:
        spec = self.spec
        if self.kind is not SketchKind.RESAMPLED and self.wanted > nrows:
            size = f"m={spec.m:,}" if self.wanted == spec.m else f"m·J = {self.wanted:,}"
            raise SketchError(
                f"method={spec.method!r} takes each row at most once, but {size} is more than the "
                f"{nrows:,} rows of the data. Lower m or J, or use method='exact'."
            )
        if self.kind is SketchKind.RESAMPLED and not total_rate > 0:
            raise SketchError(
                f"method={spec.method!r} gives every row a score of zero, so it can draw none. "
                "Use method='countsketch' or method='exact'."
            )


def ample(mean: int) -> int:
    """A count that a Poisson or binomial with this mean passes less than once in 10¹⁴."""
    return mean + int(8 * np.sqrt(mean)) + 32


def _gather(slabs: Iterable[Any], rows: np.ndarray) -> np.ndarray:
    """(slots, rows): those rows of the batch. It runs through the slabs even if there are none to take."""
    pieces: list[tuple[Any, Any, Any]] = []
    for slab in slabs:
        if not len(rows):
            continue
        if isinstance(slab, MatrixSlab):
            block = slab.matrix[rows]
            block = block if isinstance(block, np.ndarray) else block.toarray()
            pieces.append((slab.slots, slice(None), block[:, slab.positions].T))
        else:
            values = 1.0 if slab.values is None else slab.values.take(rows)
            if slab.codes is not None:
                pieces.append((slab.slots[slab.codes.take(rows)], np.arange(len(rows)), values))
            elif slab.slots[0] >= 0:
                pieces.append((slab.slots[:1], slice(None), values))
    columns = np.zeros((1 + max((slots.max(initial=0) for slots, _, _ in pieces), default=0), len(rows)))
    for slots, where, values in pieces:
        columns[slots, where] = values
    return columns


@kernel(inline="always")
def _uniform(bits: np.uint64) -> float:
    return (np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52


@kernel
def _arrive(
    key: np.ndarray,
    offset: int,
    nrows: int,
    rates: np.ndarray,
    horizon: float,
    repeat: bool,
    rows: np.ndarray,
    times: np.ndarray,
) -> int:
    """Count the arrivals by `horizon`, and record as many as there is room for."""
    first, second, found = key[0], key[1], 0
    for i in range(nrows):
        rate = rates[i] if len(rates) else 1.0
        bits = draw(first, second, offset + i)
        time = _uniform(bits)
        if not time <= horizon * rate:  # an exponential wait is longer still, so most rows need no logarithm
            continue
        if repeat:
            time = -np.log1p(-time) / rate
        again = 0
        while time <= horizon:
            if found < len(rows):
                rows[found], times[found] = i, time
            found += 1
            again += 1
            time = time - np.log(_uniform(draw(bits, first, again))) / rate if repeat else np.inf
    return found
