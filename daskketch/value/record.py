"""Everything that a sketch knows."""

from dataclasses import dataclass
from typing import Any

from daskketch.compressed import Compressed
from daskketch.design.basis import Basis
from daskketch.design.design import Design
from daskketch.errors import SketchError
from daskketch.operators.base import Operator, Recipe
from daskketch.operators.fold import Partial
from daskketch.sources.base import Input


@dataclass(frozen=True)
class Coverage:
    """The data that one pass read."""

    seed: int
    root: str | None = None
    inputs: tuple[Input, ...] = ()  # empty for data that were not files
    filters: Any = None
    csv: Any = None


@dataclass(frozen=True)
class Reading:
    """How much was read, beside the totals, where only some row groups were."""

    groups: int
    rows: int
    nbytes: int
    total_groups: int
    total_rows: int
    total_nbytes: int


@dataclass(frozen=True, repr=False)
class Record:
    recipe: Recipe
    design: Design
    basis: Basis
    compressed: Compressed  # one column for each cell of `basis`
    n_dropped: int
    coverage: tuple[Coverage, ...]
    reading: Reading | None = None

    @classmethod
    def finished(
        cls, operator: Operator[Any], design: Design, partial: Partial, coverage: tuple[Coverage, ...]
    ) -> "Record":
        check_rows_left(partial)
        tally = partial.tally
        compressed = operator.finish(partial.state, tally.moments(design.frequency))
        return cls(operator.recipe, design, tally.basis, compressed, tally.n_dropped, coverage)


def check_rows_left(partial: Partial) -> None:
    tally = partial.tally
    if tally.table[0, 0]:
        return
    if tally.n_dropped:
        raise SketchError(
            f"No rows are left: each of the {tally.n_dropped:,} has a missing value in some term. "
            "Leave out the terms whose columns are empty or mostly missing."
        )
    raise SketchError(
        "No rows are left: the data are empty, or no row passes the filters with a weight above zero."
    )
