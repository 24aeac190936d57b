"""Which rows belong together: a cluster's, a row group's, or each row alone."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from daskketch.design.rows import Rows
from daskketch.kernels.hashing import bands_of, mixed, row_bits, stream_key
from daskketch.kernels.jit import frozen


@dataclass(frozen=True)
class Grouping:
    """Exactly one of `clusters`, `parts` and `seed` is set."""

    clusters: tuple[int, ...] = ()  # positions among the design's; rows that agree in all of them are a group
    parts: Mapping[str, int] | None = None  # the group of each part of the source, by its label
    seed: int | None = None  # each row is a group, named by a random number
    bands: int = 0  # if set, groups are put into this many bands

    @classmethod
    def of_clusters(cls, count: int) -> tuple["Grouping", ...]:
        """Each cluster column, and for two columns their intersection too."""
        alone = tuple(cls((at,)) for at in range(count))
        return (*alone, cls((0, 1))) if count == 2 else alone

    def of(self, rows: Rows) -> np.ndarray:
        """Each row's band as uint32 if there are bands, and otherwise a well-mixed uint64 hash of its group."""
        piece = rows.piece
        if self.seed is not None:
            return row_bits(stream_key(self.seed, "rows", piece.key), piece.offset, piece.nrows)
        if self.parts is not None:
            group = np.array([self.parts[piece.part]], np.uint64)
            return np.repeat(group.astype(np.uint32) if self.bands else mixed(frozen(group)), piece.nrows)
        hashes = rows.clusters[self.clusters[0]]
        for at in self.clusters[1:]:
            hashes = mixed(frozen(hashes)) ^ rows.clusters[at]
        return bands_of(frozen(hashes), self.bands) if self.bands else mixed(frozen(hashes))
