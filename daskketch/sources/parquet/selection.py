"""Which row groups of a file a part stands for."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

from daskketch.errors import SketchError
from daskketch.sources.base import Input, Kind, Part
from daskketch.sources.catalog.hive import Partitions
from daskketch.sources.filters.parsing import Filter
from daskketch.sources.parquet.footer import Footer

SHARE_BYTES = 128 << 20


class Share(NamedTuple):
    """The row groups whose midpoints lie in one of several equal byte ranges of a file."""

    file: Input
    number: int
    of: int

    def __reduce__(self) -> tuple[Any, ...]:
        # A graph may hold 100,000 of these, so the folder that they share is pickled once.
        file = self.file
        if type(file) is not Input or not file.url.endswith(file.key):
            return Share, tuple(self)
        folder = sys.intern(file.url.removesuffix(file.key))
        return _unpickle_share, (folder, file.key, file.size, file.version, self.number, self.of)


def _unpickle_share(folder: str, key: str, size: int, version: str, number: int, of: int) -> Share:
    return Share(Input(folder + key, key, size, version), number, of)


class OneGroup(NamedTuple):
    file: Input
    group: int


def parts_of(file: Input, read: float) -> list[Part]:
    """`read` is the share of the columns that a pass reads. It weighs the parts, and does not change them."""
    count, nbytes = -(-file.size // SHARE_BYTES), round(file.size * read)
    if count <= 1:
        return [Part(file.key, nbytes, Share(file, 0, 1))]
    return [Part(f"{file.key}#{at}", nbytes // count, Share(file, at, count)) for at in range(count)]


def by_file(parts: Sequence[Part]) -> list[tuple[Input, list[Part]]]:
    """Neighbouring parts of one file together, so that they share its footer."""
    return [(file, list(run)) for file, run in groupby(parts, lambda part: part.address.file)]


@dataclass(frozen=True)
class Selection:
    """The columns that a pass needs, and the filter that may spare it some row groups."""

    columns: Mapping[str, tuple[Kind, str]]  # each with its kind, and a file where it has that kind
    row_filter: Filter | None
    partitions: Partitions
    folder_keys: frozenset[str]  # the partition keys that the files do not store
    zones: Mapping[str, str]  # the time zone in which a column is read from every file

    def groups(self, footer: Footer, parts: Sequence[Part]) -> list[tuple[str, int]]:
        """The row groups to read, each with its part's label. Fails if the file lacks a column."""
        groups = [pair for pair in _addressed(footer, parts) if footer.count_live(pair[1])]
        if groups:
            for name, (kind, typed_by) in self.columns.items():
                footer.check(name, kind, typed_by)
        if self.row_filter is None:
            return groups
        values = self.partitions.values(footer.file) if self.folder_keys else {}
        constants = {key: value for key, value in values.items() if key in self.folder_keys}
        constants |= footer.constants
        try:
            may_match = partial(self.row_filter.may_match, constants)
            bounds = partial(footer.bounds, zones=self.zones)
            return [(label, group) for label, group in groups if may_match(partial(bounds, group))]
        except SketchError as error:
            raise SketchError(f"In {footer.file.url}, {error}") from None


def _addressed(footer: Footer, parts: Sequence[Part]) -> Iterator[tuple[str, int]]:
    shares: dict[int, list[int]] = {}
    for part in parts:
        address = part.address
        if isinstance(address, OneGroup):
            yield part.label, address.group
            continue
        if not shares:
            for group in range(len(footer.groups)):
                number = footer.midpoint(group) * address.of // footer.file.size if address.of > 1 else 0
                shares.setdefault(number, []).append(group)
        yield from ((part.label, group) for group in shares.get(address.number, ()))
