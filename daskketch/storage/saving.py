"""Writes a sketch to a path or URL, but never over one of its inputs."""

import os
import posixpath
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any
from urllib.parse import unquote

from daskketch.errors import SketchError, listing
from daskketch.sources import open_source
from daskketch.sources.base import Input
from daskketch.sources.stores import whole_files
from daskketch.sources.stores.storage import ARCHIVE_PROTOCOLS, Storage, protocol_of
from daskketch.sources.stores.versions import identity, place_of, same_version
from daskketch.storage.file import Options, is_saved_sketch, to_bytes
from daskketch.storage.record import Record


def save(record: Record, url: Any, storage_options: Options = None) -> None:
    storage, located = whole_files.locate(url, storage_options)
    inputs = [file for each in record.provenance for file in each.inputs]
    named = any(file.url == located for file in inputs)
    if named or (_may_be_input(storage, located, inputs) and not is_saved_sketch(url, storage_options)):
        raise SketchError(
            f"{located} is one of the files that were sketched, or holds one. Save the sketch under another name."
        )
    if shared := _columns_shared(record, storage, located, url, storage_options):
        raise SketchError(
            f"{storage.shown(located)} holds data with the sketched columns {listing(shared)}, so the table that "
            "was sketched may have been read from it. Save the sketch under another name, or remove that file."
        )
    whole_files.write(storage, located, to_bytes(record))


def _columns_shared(record: Record, storage: Storage, located: str, url: Any, options: Options) -> list[str]:
    """No public interface names the files behind a Dask or pandas frame, but their columns give them away."""
    if all(each.inputs for each in record.provenance):
        return []
    try:
        if whole_files.look_up(storage, located) is None or is_saved_sketch(url, options):
            return []
        schema = open_source(url, storage_options=options).schema
    except SketchError as error:
        if str(error).startswith(
            "Could not reach"
        ):  # it has had all its tries, and a write would fare no better
            raise
        return []  # it is not a table, or may not be read
    return [name for name in record.design.columns if name in schema]


def _may_be_input(storage: Storage, url: str, inputs: Sequence[Input]) -> bool:
    """Whether the file at `url` is one of `inputs` under another name, or an archive that holds one."""
    if not inputs:
        return False
    try:
        target = whole_files.look_up(storage, url)
    except SketchError:  # one may be allowed to write but not to read
        target = Input(url, url, -1, "")
    if target is None:
        return False
    names = {_normal(name) for file in inputs for name in _holders(file)}
    path = _normal(identity(target))
    if path in names or (protocol_of(path) == "file" and any(_same_file(path, name) for name in names)):
        return True
    return any(_looks_alike(file, target) for file in inputs)


def _holders(file: Input) -> Iterator[str]:
    """The URLs whose replacement would replace `file`."""
    yield identity(file)
    if (
        protocol_of(file.url) in ARCHIVE_PROTOCOLS
    ):  # the archive is one of the folders in the member's full URL
        url = identity(file).partition("://")[2]
        while (above := posixpath.dirname(url)) != url:
            yield (url := above)


def _normal(url: str) -> str:
    """One spelling of a URL, without any cache before it. A path if it is on this machine."""
    protocol, separator, path = url.rpartition("://")
    protocol = protocol.rpartition("://")[2]
    if not separator or (
        protocol in ("file", "local", "dir", "simplecache", "filecache") and path[:1] == "/"
    ):
        return path
    return f"{protocol}:/{posixpath.normpath('/' + path.lstrip('/'))}"


def _same_file(first: str, second: str) -> bool:
    with suppress(OSError, ValueError):
        return protocol_of(second) == "file" and os.path.samefile(first, second)
    return False


def _looks_alike(file: Input, target: Input) -> bool:
    """No name shows that a server serves a folder of this machine, or that the data have moved."""
    if protocol_of(file.url) == protocol_of(target.url) == "file" and os.path.exists(file.url):
        return False
    if protocol_of(file.url) in ARCHIVE_PROTOCOLS and not place_of(file):  # an older file names no archive
        return target.url.lower().endswith((".zip", ".tar", ".tgz", ".gz", ".bz2", ".xz"))
    same_name = posixpath.basename(unquote(identity(file))) == posixpath.basename(unquote(target.url))
    return file.size == target.size and (same_name or same_version(file.version, target.version) is True)
