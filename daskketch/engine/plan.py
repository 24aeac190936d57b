"""Cuts a source's parts into tasks."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from daskketch.sources.base import Part

_TASK_BYTES = 256 << 20
_BYTES_FOR_EACH_OF_STATE = 64  # so that making and summing accumulators is a small share of a task
_OPENING_BYTES = 256 << 10  # what a part costs before its first byte
_LEAST_BYTES_TO_SPLIT = 4 << 20
_FEWEST_STEPS = 16  # of a run with a checkpoint, which loses the steps that were under way
_HELD_BY_A_SUM = 32 << 20


def cut(parts: Sequence[Part], threads: int, state_bytes: int) -> list[range]:
    """Runs of parts with about equal work, in a number that keeps all threads busy to the end."""
    work = _work(parts)
    if len(parts) <= 1 or work.sum() < _LEAST_BYTES_TO_SPLIT:
        return [range(len(parts))]
    return _evenly(work, _task_count(work, threads, state_bytes))


def cut_around(parts: Sequence[Part], kept: Sequence[range], threads: int, state_bytes: int) -> list[range]:
    """The runs that a checkpoint has `kept`, and new ones that fill the gaps between them."""
    work = _work(parts)
    edges = [0, *(edge for span in kept for edge in (span.start, span.stop)), len(parts)]
    gaps = [(start, stop) for start, stop in zip(edges[::2], edges[1::2], strict=True) if start < stop]
    spans = list(kept)
    if gaps:
        left = np.concatenate([work[start:stop] for start, stop in gaps])
        share = left.sum() / max(_task_count(left, threads, state_bytes), _FEWEST_STEPS)
        for start, stop in gaps:
            spans += _evenly(work[start:stop], max(1, round(work[start:stop].sum() / share)), start)
    return sorted(spans, key=lambda span: span.start)


def fan_in(state_bytes: int) -> int:
    """How many partial results one task sums. It holds them all, and nearly as many wait at each level."""
    return min(8, max(2, _HELD_BY_A_SUM // max(state_bytes, 1)))


def may_share_input(spans: Sequence[range] | None, threads: int) -> bool:
    """Whether the tasks may take what they have in common from one task, in place of each carrying a copy.

    Up to twice as many tasks as threads, Dask would run them all on the worker that holds that input.
    """
    return spans is None or len(spans) > 2 * threads


def _work(parts: Sequence[Part]) -> np.ndarray:
    return np.array([part.nbytes + _OPENING_BYTES for part in parts], np.int64)


def _task_count(work: np.ndarray, threads: int, state_bytes: int) -> int:
    target = max(_TASK_BYTES, _BYTES_FOR_EACH_OF_STATE * state_bytes)
    rounds = max(1, round(work.sum() / target / threads))
    # Few parts do not cut evenly into many tasks.
    while rounds > 1 and len(work) < 8 * rounds * threads and len(work) % (rounds * threads):
        rounds -= 1
    return min(len(work), rounds * threads)


def _evenly(work: np.ndarray, count: int, first: int = 0) -> list[range]:
    middles = np.cumsum(work) - work / 2
    cuts = first + np.unique(np.searchsorted(middles, np.linspace(0, work.sum(), count + 1)))
    return [range(start, stop) for start, stop in pairwise(cuts.tolist())]
