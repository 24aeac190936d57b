"""Adds up banded cross-products whose columns, shifts and bands differ."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np

from daskketch.band_moments import BandMoments
from daskketch.kernels import cross_products, pages
from daskketch.kernels.jit import frozen
from daskketch.reductions.moments import banding


class Entries(NamedTuple):
    """`table[band, offsets[i]]` is that band's cross-product of the columns `rows[i]` and `columns[i]`."""

    table: np.ndarray
    offsets: np.ndarray
    rows: np.ndarray
    columns: np.ndarray


@dataclass(frozen=True)
class Share:
    """The sums over some rows, with their columns numbered as in the total. See `BandMoments` for the fields."""

    entries: list[Entries]
    sizes: np.ndarray
    groups: np.ndarray | None
    most: int
    shift: np.ndarray
    terms: np.ndarray
    magnitude: np.ndarray | None  # None if the sums were never shifted again, and so show it themselves

    @classmethod
    def of(cls, moments: BandMoments, moves: np.ndarray, width: int) -> "Share":
        def moved(values: np.ndarray) -> np.ndarray:
            wide = np.zeros(width, values.dtype)
            wide[moves[: len(values)]] = values
            return wide

        entries = Entries(moments.values, np.arange(moments.pairs.shape[1]), *moves[moments.pairs])
        by_column = map(moved, (moments.shift, moments.terms, moments.magnitude))
        return cls([entries], moments.sizes, moments.groups, moments.most, *by_column)

    @property
    def used(self) -> int:
        return self.most if self.groups is None else len(self.groups)

    def sums_and_squares(self) -> tuple[np.ndarray, np.ndarray]:
        """Each band's sum of each shifted column, (bands, d), and each column's sum of squares in all."""
        sums, squares = np.zeros((self.used, len(self.shift))), np.zeros(len(self.shift))
        for table, offsets, rows, columns in self.entries:
            constant, square = np.minimum(rows, columns) == 0, rows == columns
            sums[:, (rows + columns)[constant]] = table[: self.used, offsets[constant]]
            squares[rows[square]] = table[: self.used, offsets[square]].sum(axis=0)
        return sums, squares


def terms_of(shares: Sequence[Share]) -> np.ndarray:
    return np.max([share.terms for share in shares], axis=0)


def joined(shares: Sequence[Share], most: int) -> BandMoments:
    """The total in at most so many bands, shifted by its own means. It does not depend on how the rows were cut."""
    terms = terms_of(shares)
    width, groups = len(terms), _groups(shares, most)
    moments = [share.sums_and_squares() for share in shares]
    shift = _means(shares, [sums.sum(axis=0) for sums, _ in moments]) * (terms == 0)
    shift[0] = 0

    places = [[_place(each.rows, each.columns) for each in share.entries] for share in shares]
    kept = np.zeros(_place(width, 0), bool)
    for place in chain(*places):
        kept[place] = True
    # A new shift moves a numeric column's product with every other column.
    kept[_place(np.flatnonzero(terms == 0)[:, None], np.arange(width))] = True
    order = np.flatnonzero(kept)
    rows = np.searchsorted(_place(np.arange(width), 0), order, side="right") - 1
    pairs = np.stack([rows, order - _place(rows, 0)])

    bands = most if groups is None else len(groups)
    values, sizes, magnitude = pages.zeros((bands, len(order))), np.zeros(bands, np.int64), np.zeros(width)
    for share, found, (sums, squares) in zip(shares, places, moments, strict=True):
        moves, change = banding.moved_bands(share.groups, share.most, groups, most), share.shift - shift
        np.add.at(sizes, moves, share.sizes[: share.used])
        for each, place in zip(share.entries, found, strict=True):
            cross_products.add_entries(
                frozen(each.table), each.offsets, moves, np.searchsorted(order, place), values
            )
        if change.any():
            cross_products.add_shift(sums, change, pairs, moves, values)
        with np.errstate(over="ignore"):  # `factored` reports it
            magnitude += (squares if share.magnitude is None else share.magnitude) + change**2 * sums[
                :, 0
            ].sum()
    return BandMoments(pairs, values, sizes, groups, most, shift, magnitude, terms)


def _place(first: np.ndarray | int, second: np.ndarray | int) -> np.ndarray:
    """The position of an entry in the lower triangle, row after row."""
    row, column = np.maximum(first, second), np.minimum(first, second)
    return row * (row + 1) // 2 + column


def _groups(shares: Sequence[Share], most: int) -> np.ndarray | None:
    listed = [share.groups for share in shares if share.groups is not None]
    if len(listed) < len(shares):
        return None
    groups = np.unique(np.concatenate(listed))
    return groups if len(groups) <= most else None


def _means(shares: Sequence[Share], sums: Sequence[np.ndarray]) -> np.ndarray:
    """Measured from the first shift, so that a column which does not vary keeps its exact value."""
    origin = shares[0].shift
    total = sum(own + (share.shift - origin) * own[0] for share, own in zip(shares, sums, strict=True))
    return origin + total / sum(own[0] for own in sums)
