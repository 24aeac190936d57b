"""Cuts a source's parts into tasks."""

import math
from collections.abc import Sequence

import numpy as np

from daskketch.sources.base import Part

_TASK_BYTES = 256 << 20
_BYTES_FOR_EACH_OF_STATE = 64  # so that making and summing accumulators is a small share of a task
_OPENING_BYTES = 256 << 10  # what a part costs before its first byte
_WORTH_A_THREAD = 4 << 20


def group_parts(
    parts: Sequence[Part], threads: int, state_bytes: int, lazy: bool = False
) -> list[Sequence[Part]]:
    """Runs of parts with about equal work, in a number that keeps all threads busy to the end."""
    ends = np.cumsum([part.nbytes + _OPENING_BYTES for part in parts])
    if len(parts) <= 1 or (not lazy and ends[-1] < _WORTH_A_THREAD):
        return [parts]
    if lazy:  # a task would hold all its blocks at once, and pull them from other workers
        return [[part] for part in parts]
    target = max(_TASK_BYTES, _BYTES_FOR_EACH_OF_STATE * state_bytes)
    rounds = max(1, round(ends[-1] / target / threads))
    while rounds > 1 and len(parts) < 8 * rounds * threads and len(parts) % (rounds * threads):
        rounds -= 1  # few parts do not cut evenly into many tasks
    count = min(len(parts), rounds * threads)
    middles = ends - np.diff(ends, prepend=0) / 2
    cuts = np.unique(np.searchsorted(middles, np.linspace(0, ends[-1], count + 1)))
    return [parts[start:end] for start, end in zip(cuts, cuts[1:], strict=False)]


def fan_in(state_bytes: int) -> int:
    """How many partial results one task sums: it holds them all at once."""
    return min(8, max(2, math.floor(_TASK_BYTES / max(state_bytes, 1))))
