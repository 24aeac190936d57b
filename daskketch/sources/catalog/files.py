"""A dataset of files in any one format, with the columns that its folder names hold."""

import copy
from collections import ChainMap
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

from daskketch.errors import SketchError
from daskketch.sources.base import Column, Input, Kind, Part, Piece, Reader, Request, Source, kind_of
from daskketch.sources.catalog.hive import Partitions, repeated
from daskketch.sources.catalog.listing import Listing
from daskketch.sources.filters.parsing import Filter
from daskketch.sources.overlay import Overlay, Surveyor, View
from daskketch.sources.stores.failures import changed
from daskketch.sources.stores.storage import Storage


class FileSource(View):
    """Each part of the source that `open_format` makes must have its `Input` in `address.file`."""

    def __init__(
        self,
        listing: Listing,
        partitions: Partitions,
        row_filter: Filter | None,
        open_format: Callable[[Listing], Source],
    ) -> None:
        files = _matching(listing.files, partitions, row_filter)
        inner = open_format(replace(listing, files=files or listing.files))
        kinds = {key: kind_of(dtype) for key, dtype in partitions.types.items()}
        # Some writers store a key inside the files too. That copy has the true type, so it is the one used.
        stored = {key for key in kinds if key in inner.schema}
        # It may also say more than the folder does, as a timestamp in a folder of one day.
        doubtful = {
            key
            for key in (stored if len(files) < len(listing.files) else ())
            if key in partitions.constant or kinds[key] is Kind.TIME or inner.schema[key] is not kinds[key]
        }
        if doubtful:
            files = _matching(listing.files, partitions, row_filter, ignored=doubtful)
            inner = open_format(replace(listing, files=files or listing.files))
        if not files:
            raise SketchError(f"No rows are left: filters rules out every folder of {listing.root}.")
        super().__init__(inner)
        self._partitions, self._storage = partitions, listing.storage
        self._keys = {key: kind for key, kind in kinds.items() if key not in stored}
        self.schema = ChainMap(self._keys, cast(Any, inner.schema))
        self.hidden = inner.hidden | (partitions.constant - stored)
        self.root, self.inputs = listing.root, files

    def _stored(self, request: Request) -> Request:
        columns = tuple(name for name in request.columns if name not in self._keys)
        return replace(request, columns=columns, coded=request.coded - set(self._keys))

    def _wanted_keys(self, request: Request) -> tuple[str, ...]:
        return tuple(name for name in request.columns if name in self._keys)

    def parts(self, request: Request) -> Sequence[Part]:
        self._partitions.require(self.inputs, self._wanted_keys(request))
        keys = {file.key for file in self.inputs}
        return [part for part in self._inner.parts(self._stored(request)) if part.address.file.key in keys]

    def reader(self, request: Request) -> Reader:
        reader, keys = self._inner.reader(self._stored(request)), self._wanted_keys(request)
        return _FileReader(reader, self._storage, self._partitions, keys)

    def surveyor(self, request: Request) -> Surveyor:
        return self._inner_surveyor(self._stored(request))

    def restricted(self, keys: Collection[str]) -> Source:
        """Only the inputs with these keys. Their keys, the root and the schema stay as they are."""
        narrowed, wanted = copy.copy(self), set(keys)
        narrowed.inputs = tuple(file for file in self.inputs if file.key in wanted)
        return narrowed


def _matching(
    files: tuple[Input, ...], partitions: Partitions, row_filter: Filter | None, ignored: Collection[str] = ()
) -> tuple[Input, ...]:
    if row_filter is None or not partitions.types:
        return files

    def may_match(file: Input) -> bool:
        constants = {key: value for key, value in partitions.values(file).items() if key not in ignored}
        try:
            return row_filter.may_match(constants)
        except SketchError:  # the files may store this key in another type; if not, reading reports it
            return True

    folders = {partitions.folder(file): file for file in files}
    kept = {folder for folder, file in folders.items() if may_match(file)}
    return tuple(file for file in files if partitions.folder(file) in kept)


@dataclass(frozen=True)
class _FileReader(Reader):
    """Adds the folders' keys to each piece, and reports a file that changed as such, not as a damaged one."""

    inner: Reader
    storage: Storage
    partitions: Partitions
    keys: tuple[str, ...]

    def read(self, parts: Sequence[Part]) -> Iterator[Piece]:
        files = {part.label: part.address.file for part in parts}
        try:
            for piece in self.inner.read(parts):
                file = files[piece.part]
                values = self.partitions.values(file) if self.keys else {}
                constants = {key: repeated(values[key], piece.nrows) for key in self.keys}
                yield _FilePiece(piece, constants, self.storage, file)
        except SketchError as error:
            if not str(error).startswith(("Could not reach", "Access to")):  # those have had all their tries
                _fail_if_changed(self.storage, {file for file in files.values() if file.url in str(error)})
            raise


class _FilePiece(Overlay):
    def __init__(self, piece: Piece, columns: Mapping[str, Column], storage: Storage, file: Input) -> None:
        super().__init__(piece, columns)
        self._storage, self._file = storage, file

    def column(self, name: str) -> Column:
        try:
            return super().column(name)
        except SketchError:
            _fail_if_changed(self._storage, [self._file])
            raise


def _fail_if_changed(storage: Storage, files: Iterable[Input]) -> None:
    for file in files:
        if storage.has_changed(file):
            raise changed(file.url) from None
