"""How many bands there are, and which band a group of rows goes to."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from daskketch.errors import SketchError
from daskketch.kernels.jit import frozen, kernel

FEWEST_BANDS, MOST_BANDS = 64, 1024
BUDGET_BYTES = 16 << 20  # of one grouping's tables, which then stay in a server's last cache


def entries(terms: np.ndarray) -> int:
    """The distinct cross-products of columns that belong to these terms. Levels of one term never meet."""
    return entries_of(len(terms), Counter(terms[terms != 0].tolist()).values())


def entries_of(width: int, levels: Iterable[int]) -> int:
    """The same for so many columns, among which are terms with these numbers of levels."""
    return width * (width + 1) // 2 - sum(count * (count - 1) // 2 for count in levels)


def default_bands(count: int) -> int:
    """The bands for so many entries in each. Powers of two nest, so bands can be halved as levels turn up."""
    fitting = max(BUDGET_BYTES // (8 * count), 1)
    return min(max(1 << (fitting.bit_length() - 1), FEWEST_BANDS), MOST_BANDS)


def check_size(bands: int, count: int, groupings: int, limit: int) -> None:
    nbytes = 8 * bands * count * groupings
    if nbytes > limit:
        raise SketchError(
            f"method='moments' needs {nbytes / 2**30:,.1f} GiB for {count:,} cross-products in each of "
            f"{bands * groupings:,} bands, and the limit for a sketch is {limit >> 30} GiB. Use a smaller m, "
            "fewer terms or levels, or method='exact'."
        )


def hashed_bands(groups: np.ndarray, bands: int) -> np.ndarray:
    return ((groups >> np.uint64(32)) * np.uint64(bands) >> np.uint64(32)).astype(np.int64)


def moved_bands(
    groups: np.ndarray | None, most: int, new_groups: np.ndarray | None, new_most: int
) -> np.ndarray:
    """Where each band in use goes, when its groups are listed among more, or hashed into as many bands or fewer."""
    if groups is None:
        return np.arange(most) * new_most // most
    return hashed_bands(groups, new_most) if new_groups is None else np.searchsorted(new_groups, groups)


def own_bands(
    listed: np.ndarray, most: int, groups: np.ndarray, keep: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray] | None:
    """Each row's band, and the list with its new groups. None if they pass `most`. Dropped rows get `most`."""
    band, room = np.empty(len(groups), np.uint32), min(most, len(listed) + len(groups))
    longer = np.concatenate([listed, np.empty(room - len(listed), np.uint64)])
    count = _list_groups(frozen(groups), frozen(keep), longer, len(listed), most, band)
    return None if count < 0 else (band, longer[:count])


@kernel
def _list_groups(
    groups: np.ndarray, keep: np.ndarray | None, listed: np.ndarray, count: int, most: int, band: np.ndarray
) -> int:
    size = 1024
    while size < 8 * len(listed):
        size *= 2
    mask, table = np.uint64(size - 1), np.full(size, -1, np.int32)
    for at in range(count):
        table[_probe(table, mask, listed, listed[at])] = at
    for i in range(len(groups)):
        if keep is not None and not keep[i]:
            band[i] = most
            continue
        place = _probe(table, mask, listed, groups[i])
        if table[place] < 0:
            if count == len(listed):
                return -1
            table[place], listed[count] = count, groups[i]
            count += 1
        band[i] = table[place]
    return count


@kernel(inline="always")
def _probe(table: np.ndarray, mask: np.uint64, listed: np.ndarray, group: np.uint64) -> np.uint64:
    place = group & mask
    while table[place] >= 0 and listed[table[place]] != group:
        place = (place + np.uint64(1)) & mask
    return place


@kernel
def shared_bands(groups: np.ndarray, keep: np.ndarray | None, most: int) -> np.ndarray:
    """`hashed_bands` for each row, and `most` for one that is dropped."""
    band = np.empty(len(groups), np.uint32)
    for i in range(len(groups)):
        band[i] = (groups[i] >> np.uint64(32)) * np.uint64(most) >> np.uint64(32)
        if keep is not None:
            band[i] = band[i] if keep[i] else np.uint32(most)
    return band
