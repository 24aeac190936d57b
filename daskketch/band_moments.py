"""Exact cross-products within bands of rows: what `method="moments"` gathers, and its errors are made from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

# Of a sum of squares. Long sums are made in short runs, which keeps even a systematic error under this.
ROUNDING = 1e-13
_CACHED_VALUES = 1 << 17


@dataclass(frozen=True)
class BandMoments:
    """G_b = Σ w·(a - shift)(a - shift)' over the rows a of each band b. Column 0 of a is the constant.

    A group of rows, such as a cluster, lies wholly in one band. Each group has a band of its own while there are
    at most `most` groups. Past that, groups are hashed into `most` bands, some of which may be empty.
    """

    pairs: np.ndarray  # (2, P) the row and column of each entry that is kept; the lower triangle, in order
    values: np.ndarray  # (B, P)
    sizes: np.ndarray  # (B,) the rows in each band
    groups: np.ndarray | None  # (B,) the hash of each band's only group, in order; None once they share bands
    most: int
    shift: np.ndarray  # (d,) zero for the constant and for categorical terms
    magnitude: (
        np.ndarray
    )  # (d,) the sums of squares that were added up, to which rounding error is proportional
    terms: np.ndarray  # (d,) equal for the levels of one categorical term, and zero for other columns
    coding: Any = None  # the sparse matrix from these d columns to those of a model, if they differ

    @property
    def count(self) -> int:
        """The bands that hold rows."""
        return int(np.count_nonzero(self.sizes))

    @property
    def hashed(self) -> bool:
        return self.groups is None

    def combined(self, coding: Any) -> "BandMoments":
        return replace(self, coding=coding if self.coding is None else self.coding @ coding)

    def total(self) -> np.ndarray:
        """(d, d) the sum of G_b."""
        gram = np.zeros((len(self.shift),) * 2)
        gram[tuple(self.pairs)] = gram[tuple(self.pairs[::-1])] = self.values.sum(axis=0)
        return gram

    def products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """(B, q) each band's Σ w·(a'left)(a'right), for q combinations of the columns and for one."""
        (rows, columns), vector = self.pairs, self._shifted(right)
        entries = np.column_stack([vector[columns], vector[rows] * (rows != columns)]).ravel()
        starts = np.arange(0, len(entries) + 1, 2)
        times = scipy.sparse.csc_array((entries, self.pairs.T.ravel(), starts), (len(vector), len(rows)))
        step = max(1, _CACHED_VALUES // len(rows))
        sums = [times @ self.values[low : low + step].T for low in range(0, len(self.values), step)]
        return np.hstack(sums).T @ self._shifted(left)

    def squares(self, combinations: np.ndarray) -> np.ndarray:
        """(B, q) each band's Σ w·(a'h)², for each of q combinations h. It takes memory for P·q numbers."""
        (rows, columns), shifted = self.pairs, self._shifted(combinations)
        return self.values @ (shifted[rows] * shifted[columns] * (1 + (rows != columns))[:, None])

    def spreads(self) -> np.ndarray:
        """(B, columns) about each band's sum of squares of each of the model's columns, around its mean."""
        rows, columns = self.pairs
        squares, sums = np.zeros((2, len(self.values), len(self.shift)))
        squares[:, rows[rows == columns]] = self.values[:, rows == columns]
        sums[:, rows[columns == 0]] = self.values[:, columns == 0]
        means = sums.sum(axis=0) / sums[:, 0].sum()
        means[0] = 0
        spreads = (squares - 2 * means * sums + means**2 * sums[:, :1]).clip(0)
        return spreads if self.coding is None else spreads @ self.coding.power(2)

    def blocks(self, combinations: np.ndarray) -> Iterator[np.ndarray]:
        """(q, q) the cross-products of q combinations of the columns, in each band that holds rows."""
        shifted, (rows, columns) = self._shifted(combinations), self.pairs
        starts, shape = np.searchsorted(rows, np.arange(len(shifted) + 1)), (len(shifted),) * 2
        for band in np.flatnonzero(self.sizes):
            lower = scipy.sparse.csr_array(
                (self.values[band] / (1 + (rows == columns)), columns, starts), shape
            )
            half = shifted.T @ (lower @ shifted)
            yield half + half.T

    def nests(self, levels: Sequence[Sequence[int]]) -> bool:
        """Whether each level, which is given by the columns of its dummies, lies within one band."""
        present = self.values[:, self.pairs[1] == 0] != 0
        return all(np.count_nonzero(present[:, columns].any(axis=1)) <= 1 for columns in levels)

    def _shifted(self, combinations: np.ndarray) -> np.ndarray:
        """Combinations of a model's columns, as combinations of the shifted columns that are stored."""
        shifted = np.array(combinations if self.coding is None else self.coding @ combinations, np.float64)
        shifted[0] += self.shift @ shifted
        return shifted
