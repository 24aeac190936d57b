"""Everything that a sketch knows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from daskketch.compressed import Compressed
from daskketch.design.basis import Basis
from daskketch.design.data_warnings import check_padding, column_warnings
from daskketch.design.design import Design
from daskketch.errors import SketchError, warn
from daskketch.reductions.base import Operator, SketchSpec
from daskketch.reductions.fold import Partial
from daskketch.storage.effect_counts import EffectCounts
from daskketch.storage.provenance import Provenance, totals_of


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
    spec: SketchSpec
    design: Design
    basis: Basis
    compressed: Compressed  # one column for each cell of `basis`
    n_dropped: int
    provenance: tuple[Provenance, ...]
    reading: Reading | None = None
    effects: EffectCounts | None = None  # if the columns were demeaned with `absorb=`

    @property
    def n_levels(self) -> dict[str, int]:
        """Of each effect that was subtracted from the columns."""
        pairs = zip(self.design.effects, self.effects.n_levels, strict=True) if self.effects else ()
        return {effect.name: count for effect, count in pairs}

    @property
    def m(self) -> int | None:
        """The rows of each sketch, or for moments the most bands."""
        moments = self.compressed.band_moments
        return moments[0].most if moments else self.spec.m or None

    @property
    def options(self) -> dict[str, Any]:
        """The options that would make this sketch again, apart from those that say how to read the data."""
        spec, design = self.spec, self.design
        return {
            "method": spec.method,
            "m": spec.m or None,
            "J": spec.J,
            "pooling": spec.pooling,
            "seed": spec.seed,
            "missing": design.missing,
            "weights": design.weights and design.weights.name,
            "weight_kind": "frequency" if design.frequency else "analytic",
            "cluster": design.cluster_names,
        }

    @classmethod
    def finished(
        cls, operator: Operator[Any], design: Design, partial: Partial, provenance: tuple[Provenance, ...]
    ) -> "Record":
        check_rows_left(partial)
        tally = partial.tally
        check_padding(design, tally.observed)
        compressed = operator.finish(partial.state, tally.totals(design.frequency))
        provenance = with_totals(provenance, partial)
        record = cls(operator.spec, design, tally.basis, compressed, tally.n_dropped, provenance)
        for message in record.warnings:
            warn(message)
        return record

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """About columns that may not mean what the user takes them for."""
        return tuple(column_warnings(self.design, self.basis))


def with_totals(provenance: tuple[Provenance, ...], partial: Partial) -> tuple[Provenance, ...]:
    """Adds the column totals of a single pass to its provenance."""
    if len(provenance) > 1 or not partial.tally.nrows:
        return provenance
    return tuple(replace(each, totals=totals_of(partial.tally.totals(False))) for each in provenance)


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
