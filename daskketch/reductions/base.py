"""What a method must provide: start, absorb, combine and finish."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Generic, TypeVar

import numpy as np

from daskketch.compressed import ColumnTotals, Compressed, SketchKind
from daskketch.errors import SketchError
from daskketch.reductions.batch import Batch
from daskketch.reductions.grouping import Grouping

State = TypeVar("State")


@dataclass(frozen=True)
class SketchSpec:
    """The options that decide a sketch, given its data."""

    method: str
    m: int
    J: int
    pooling: str
    seed: int
    bands: int = 0  # over all sketches; if they are disjoint, band b lies in sketch b % J
    frequency: bool = False  # the weights count repeated rows
    clusters: int = 0  # how many columns identify clusters

    @property
    def independent(self) -> bool:
        return self.pooling == "independent" and self.J > 1


class Reduction(ABC, Generic[State]):
    """Folds batches of rows into a small state. It is pickled to the workers.

    Columns are known by position. Levels are found during the pass, so a state must be able to widen,
    and two states may order their columns differently.
    """

    whole_rows: ClassVar[bool] = True  # False if it can take a batch's columns one at a time
    groupings: tuple[Grouping, ...] = ()  # for which it needs each row's group

    @abstractmethod
    def start(self) -> State: ...

    @abstractmethod
    def absorb(self, state: State, batch: Batch) -> None:
        """Add the batch to `state`, in place."""

    @abstractmethod
    def combine(self, states: Sequence[State], slots: Sequence[np.ndarray], width: int) -> State:
        """A new state of `width` columns, in which column c of `states[i]` is `slots[i][c]`.

        Dask may still hold the inputs, so they must not change. Some may have absorbed nothing.
        The result is only combined again or finished: it never absorbs.
        """

    @abstractmethod
    def nbytes(self, width: int) -> int:
        """About how much memory a state of that many columns takes."""


class Operator(Reduction[State]):
    """A reduction whose result is a sketch."""

    kind: ClassVar[SketchKind]
    supports_bands: ClassVar[bool] = False  # whether `cluster=` and `fraction=` can use it

    def __init__(self, spec: SketchSpec) -> None:
        self.spec = spec
        if spec.clusters and spec.bands:
            self.groupings = (Grouping((0,), bands=spec.bands),)

    @abstractmethod
    def finish(self, state: State, totals: ColumnTotals) -> Compressed:
        """The sketch, from a state that `combine` made. Its columns are in their final order."""

    def resume(self, compressed: Compressed) -> State:
        """Undo `finish`, so that finished sketches of different data can be combined."""
        raise SketchError(
            f"Sketches made with method={self.spec.method!r} cannot be merged or updated. "
            "Sketch all the data at once, or use method='countsketch'."
        )

    def slow_seconds(self, nrows: int, width: int) -> float:
        """Rough core-seconds beyond decoding, for a method that costs O(ndm). Otherwise zero."""
        return 0.0
