"""CSV files as a source."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from daskketch.errors import warn
from daskketch.sources.base import Input, Part, Reader, Request, Source
from daskketch.sources.catalog.listing import Listing
from daskketch.sources.csv.blocks import byte_ranges
from daskketch.sources.csv.options import CsvOptions, option
from daskketch.sources.csv.reader import CsvReader, Split
from daskketch.sources.csv.schema import CsvSchema

_COMPRESSED = re.compile(r"\.(gz|gzip|bz2|zst|zstd|xz|zip)$", re.IGNORECASE)
_TYPICAL_COMPRESSION = 4


def open_csv(listing: Listing, options: Mapping[str, Any] | None = None) -> Source:
    """The listed files as one table. `options` is the user's `csv=` dict."""
    return CsvSource(listing, CsvOptions.parse(options))


class CsvSource(Source):
    schema: CsvSchema

    def __init__(self, listing: Listing, options: CsvOptions) -> None:
        self._storage, self._options = listing.storage, options
        self.root, self.inputs = listing.root, listing.files
        self._parts = [part for file in listing.files for part in self._parts_of(file)]
        self.schema = CsvSchema([part.address for part in self._parts], self._storage, options)
        self.hidden = self.schema.layout.hidden
        self._warned: set[str] = set()

    def parts(self, request: Request) -> Sequence[Part]:
        return self._parts

    def reader(self, request: Request) -> Reader:
        types = {name: self.schema.type_of(name) for name in request.columns}
        for name, dtype in types.items():
            if dtype.has_code_na and name not in self._warned:
                self._warned.add(name)
                warn(
                    f"The column {name!r} holds two-letter codes, so its 'NA' is read as a level, like "
                    f"Namibia's. Pass {option(missing={name: ['NA']})} if it means missing, or "
                    f"{option(missing={name: []})} to confirm that it is a level."
                )
        return CsvReader(self._storage, self._options, types, request.coded)

    def _parts_of(self, file: Input) -> list[Part]:
        """No file is opened here. One that proves unfit for splitting is read whole by its first part."""
        compressed = _COMPRESSED.search(file.url) is not None
        ranges = byte_ranges(file.size) if self._options.split and not compressed else [(0, None)]
        growth = _TYPICAL_COMPRESSION if compressed else 1
        return [
            Part(f"{file.key}@{start}", growth * ((end or file.size) - start), Split(file, start, end))
            for start, end in ranges
        ]
