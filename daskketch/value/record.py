"""Everything that a sketch knows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from daskketch.compressed import Compressed
from daskketch.design.basis import Basis
from daskketch.design.design import Design
from daskketch.design.doubts import check_padding, doubts
from daskketch.errors import SketchError, warn
from daskketch.operators.base import Operator, Recipe
from daskketch.operators.fold import Partial
from daskketch.value.coverage import Coverage, totals_of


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

    @property
    def options(self) -> dict[str, Any]:
        """The options that would make this sketch again, apart from those that say how to read the data."""
        recipe, design = self.recipe, self.design
        return {
            "method": recipe.method,
            "m": recipe.m or None,
            "J": recipe.J,
            "pooling": recipe.pooling,
            "seed": recipe.seed,
            "missing": design.missing,
            "weights": design.weights and design.weights.name,
            "weight_kind": "frequency" if design.frequency else "analytic",
            "cluster": design.cluster_names,
        }

    @classmethod
    def finished(
        cls, operator: Operator[Any], design: Design, partial: Partial, coverage: tuple[Coverage, ...]
    ) -> "Record":
        check_rows_left(partial)
        tally = partial.tally
        check_padding(design, tally.observed)
        compressed = operator.finish(partial.state, tally.moments(design.frequency))
        coverage = with_totals(coverage, partial)
        record = cls(operator.recipe, design, tally.basis, compressed, tally.n_dropped, coverage)
        for message in record.warnings:
            warn(message)
        return record

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """About columns that may not mean what the user takes them for."""
        return tuple(doubts(self.design, self.basis))


def with_totals(coverage: tuple[Coverage, ...], partial: Partial) -> tuple[Coverage, ...]:
    """Notes on the coverage of a single pass what its rows came to."""
    if len(coverage) > 1 or not partial.tally.nrows:
        return coverage
    return tuple(replace(each, totals=totals_of(partial.tally.moments(False))) for each in coverage)


def check_rows_left(partial: Partial) -> None:
    tally = partial.tally
    if tally.nrows:
        return
    if tally.n_dropped:
        raise SketchError(
            f"No rows are left: each of the {tally.n_dropped:,} has a missing value in some term. "
            "Leave out the terms whose columns are empty or mostly missing."
        )
    raise SketchError(
        "No rows are left: the data are empty, or no row passes the filters with a weight above zero."
    )
