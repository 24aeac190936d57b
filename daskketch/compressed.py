"""The small arrays that a pass leaves: what operators produce and inference consumes."""

from dataclasses import dataclass, replace
from enum import Enum
from typing import Any

import numpy as np

from daskketch.band_moments import BandMoments


class SketchKind(Enum):
    """How the rows were made. It decides which variance is right."""

    HASHED = "hashed"  # each row of the data was added, with a sign, to one row
    DENSE = "dense"  # each row mixes all rows of the data, as a Gaussian projection does
    ORTHOGONAL = "orthogonal"  # the same, with mixtures that are orthogonal to each other
    SAMPLED = "sampled"  # rows of the data, drawn without replacement
    RESAMPLED = "resampled"  # rows of the data, drawn with replacement
    GREEDY = "greedy"  # rows of the data, chosen by leverage and not scaled
    EXACT = "exact"  # a factor whose cross-products are exactly the data's
    MOMENTS = "moments"  # the same, made from cross-products that are also kept for each band of rows

    @property
    def exact(self) -> bool:
        return self in (SketchKind.EXACT, SketchKind.MOMENTS)

    def stretch(self, J: int) -> float:
        """From the scale of J stacked sketches to that of each."""
        return 1.0 if self is SketchKind.GREEDY else float(np.sqrt(J))


@dataclass(frozen=True)
class ColumnTotals:
    """Exact totals over the rows that were kept. Sums are weighted; counts are not."""

    nrows: int
    weight: float  # the sum of the weights, or `nrows` without any
    frequency: bool  # the weights count repeated rows
    sums: np.ndarray  # (d,) of each column
    counts: np.ndarray  # (d,) rows that can be non-zero in each column: all, or those of a level
    cross: np.ndarray | None  # (d,) each column times the response, if the pass had one

    @property
    def nobs(self) -> int:
        return round(self.weight) if self.frequency else self.nrows


@dataclass(frozen=True)
class EffectsRemoved:
    """What inference must know of the fixed effects that were subtracted from a sketch's columns."""

    error: np.ndarray  # (d,) a column with a norm under this is one that the effects absorb
    unnested_df: int  # their parameters, less those nested in the clusters
    within_clusters: bool  # all are nested, so that each cluster was demeaned apart from the others


@dataclass(frozen=True)
class Compressed:
    """J sketches of d columns, stacked and scaled so that E[rows'rows] = A'A.

    A is the data with each row multiplied by the root of its weight. Column 0 is the constant.
    """

    kind: SketchKind
    rows: np.ndarray  # (R, d); hashed rows that no data reached are zero
    bounds: np.ndarray  # (J + 1,) sketch j is rows[bounds[j]:bounds[j + 1]] times √J (greedy: times 1)
    totals: ColumnTotals
    independent: bool = False  # every row of the data fed all J sketches

    # (R,) the band of each row. A cluster, or a row group, lies wholly within one band.
    band: np.ndarray | None = None
    # Set if the bands are a random sample of row groups: the share of all groups that was read.
    share_read: float | None = None

    # A countsketch of the same data with R rows, kept where `rows` cannot show the full fit's own
    # variance. Under frequency weights its rows were multiplied by the fourth root of the weight.
    auxiliary_sketch: np.ndarray | None = None

    # Samples only, each (R,).
    scale: np.ndarray | None = None  # the factor on each row: 1/√(expected draws in all J sketches)
    row_weight: np.ndarray | None = None  # the weight that the row had in the data
    arrival: np.ndarray | None = None  # the random key that selected it, which a merge needs

    # Exact only, (d,): a combination of columns with a norm under this much of each is rounding error.
    rounding_error: np.ndarray | None = None

    # Only for a model with columns in less than double precision, each (d,): their relative rounding error,
    # and a number that is equal for columns that were computed from the same stored ones.
    rounding: np.ndarray | None = None
    source: np.ndarray | None = None

    # Moments only. By rows; by clusters; by two kinds of clusters and then by both; or by row groups and then by
    # rows. Under frequency weights, the rows' own are weighted for their scores, and are never the first.
    band_moments: tuple[BandMoments, ...] = ()

    # The parameters of the fixed effects that were subtracted from every column but the constant.
    absorbed_df: int = 0
    demeaned: EffectsRemoved | None = None  # for a sketch made with `absorb=`

    @property
    def J(self) -> int:
        return len(self.bounds) - 1

    @property
    def nbytes(self) -> int:
        return self.rows.nbytes + sum(each.values.nbytes for each in self.band_moments)

    @property
    def partly_read(self) -> bool:
        return self.share_read is not None and self.share_read < 1

    @property
    def source_rows(self) -> int:
        """The rows that were compressed. A row with a frequency weight is drawn or hashed as one."""
        return self.totals.nobs if self.kind.exact else self.totals.nrows

    @property
    def absorbed_in_rows(self) -> int:
        """The degrees of freedom that the effects take from `rows`. A random sketch mixes demeaned rows anew."""
        return self.absorbed_df if self.kind.exact else 0

    def combined(self, coding: Any) -> "Compressed":
        """The sketch of A @ coding, for a SciPy sparse matrix with one row for each column of A."""

        def mix(array: np.ndarray | None, weights: Any = coding) -> Any:
            return None if array is None else _times_sparse(array, weights)

        totals = replace(
            self.totals,
            sums=mix(self.totals.sums),
            counts=mix(self.totals.counts, coding.astype(bool)),
            cross=mix(self.totals.cross),
        )
        rounding_error = mix(self.rounding_error, abs(coding))
        demeaned = self.demeaned and replace(self.demeaned, error=mix(self.demeaned.error, abs(coding)))
        return replace(
            self,
            demeaned=demeaned,
            rows=mix(self.rows),
            auxiliary_sketch=mix(self.auxiliary_sketch),
            rounding_error=rounding_error,
            totals=totals,
            band_moments=tuple(each.combined(coding) for each in self.band_moments),
        )


def _times_sparse(array: np.ndarray, coding: Any) -> np.ndarray:
    # In this order SciPy walks whole columns of a column-major array, and touches only those it needs.
    return (coding.T @ array.T).T
