"""The rows that an operator absorbs, as columns with positions."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from daskketch.design.effects import Identifiers


@dataclass(slots=True)
class MatrixTotals:
    """A matrix's column sums, and its sums times `response`, which the pass needs beside the sketch.

    An operator that reads every value anyway may fill them in, which saves fetching the values twice.
    """

    response: np.ndarray | None
    found: tuple[Any, Any] | None = None


@dataclass(frozen=True, slots=True)
class Slab:
    """One term over the rows of a batch. Row i holds `values[i]` in column `slots[codes[i]]`.

    Rows that the batch does not keep have a valid code, but may hold any value, NaN included.
    """

    slots: np.ndarray  # int64; -1 for a code that no kept row has
    values: np.ndarray | None  # contiguous, of any real type but float16, perhaps read-only; None means ones
    codes: np.ndarray | None  # int32; None if there is one column
    term: int = 0  # for a categorical term: a number that names it, the same in every pass and every process


@dataclass(frozen=True, slots=True)
class MatrixSlab:
    """Columns that lie in a C-ordered or CSR matrix, offered only to operators that stream columns."""

    slots: np.ndarray
    matrix: Any
    positions: np.ndarray  # of the matrix's columns that go to `slots`
    totals: MatrixTotals | None = None


@dataclass(frozen=True, slots=True)
class Batch:
    """Consecutive rows of the source. Row i draws its randomness from (`key`, `offset` + i)."""

    key: str
    offset: int
    nrows: int
    keep: np.ndarray | None  # bool; None if every row counts
    weight: np.ndarray | None  # float64 and positive in kept rows; a row enters as √weight times itself
    groups: tuple[np.ndarray, ...]  # what `Grouping.of` gives, for each of the reduction's groupings
    # A list of `Slab` if the operator takes whole rows. Otherwise it decodes as it goes, and runs once.
    # The constant comes first, in slot 0.
    slabs: Iterable[Any]
    # Where effects are absorbed: their identifiers by the code of each factor, and their slopes' variables.
    identifiers: Mapping[str, Identifiers] = field(default_factory=dict)
    slopes: Sequence[np.ndarray] = ()
    predictor_offset: np.ndarray | None = None  # the values of the design's `offset`
