"""Whole files on any filesystem, written so that a reader sees all of one or none of it."""

import os
import posixpath
import shutil
import stat
import uuid
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from daskketch.errors import SketchError
from daskketch.sources.base import Input
from daskketch.sources.stores.failures import is_missing
from daskketch.sources.stores.s3 import VERSION_QUERY
from daskketch.sources.stores.secrets import WEB_PROTOCOLS
from daskketch.sources.stores.storage import ARCHIVE_PROTOCOLS, Storage
from daskketch.sources.stores.versions import local_version


def locate(url: Any, storage_options: Mapping[str, Any] | None) -> tuple[Storage, str]:
    """The filesystem of a URL that a user gave, and the URL without its credentials."""
    if not isinstance(url, str | os.PathLike) or not os.fspath(url):
        raise SketchError(f"A path or a URL is needed here, not {type(url).__name__ if url else repr(url)}.")
    storage = Storage(os.fsdecode(url), storage_options)
    return storage, storage.locate(os.fsdecode(url))


def look_up(storage: Storage, url: str) -> Input | None:
    """The file as it is now. None if there is none, or only a folder."""

    def remote() -> Input | None:
        storage.filesystem.invalidate_cache(url)
        try:
            info = storage.info(url)
        except OSError as error:
            if is_missing(error):
                return None
            raise
        return (
            Input(url, url, info["size"] or 0, storage.version(url, info)) if info["type"] == "file" else None
        )

    def local() -> Input | None:
        status = os.stat(url) if os.path.isfile(url) else None
        return status and Input(url, url, status.st_size, local_version(status))

    return storage.attempt(url, local if storage.is_local else remote)


def read(storage: Storage, url: str) -> bytes | None:
    def call() -> bytes | None:
        try:
            return storage.filesystem.cat_file(storage.path(url))
        except FileNotFoundError:
            return None

    return storage.attempt(url, call)


def names_in(storage: Storage, folder: str) -> list[str]:
    def call() -> list[str]:
        storage.filesystem.invalidate_cache(folder)
        try:
            return [posixpath.basename(path) for path in storage.filesystem.ls(folder, detail=False)]
        except FileNotFoundError:
            return []

    return storage.attempt(folder, call)


def write(storage: Storage, url: str, data: bytes | memoryview) -> None:
    """Make or replace the file, and any folders above it."""
    if {*storage.protocol.split("::")} & {*WEB_PROTOCOLS, *ARCHIVE_PROTOCOLS}:
        raise SketchError(f"Cannot write to {storage.shown(url)}. Choose a disk or an object store.")
    if not storage.is_local and VERSION_QUERY in url:
        raise SketchError(
            f"Cannot write to {storage.shown(url)}: a version cannot be changed. Leave out the versionId."
        )
    if storage.is_local:
        try:
            _write_locally(os.path.realpath(url), data)
        except OSError as error:
            raise SketchError(f"Cannot write {url}: {error.strerror}. Choose another path.") from None
    else:
        storage.attempt(url, lambda: _write_remotely(storage.filesystem, url, bytes(data)))


def draft_of(path: str) -> str:
    """Hidden, so that one left by a crash is never taken for data."""
    return posixpath.join(posixpath.dirname(path), f".daskketch-{uuid.uuid4().hex}.tmp")


def _write_locally(path: str, data: bytes | memoryview) -> None:
    draft = draft_of(path)
    os.makedirs(os.path.dirname(path), exist_ok=True)
    old = os.stat(path) if os.path.exists(path) else None
    if old and not (stat.S_ISREG(old.st_mode) or stat.S_ISDIR(old.st_mode)):
        raise SketchError(f"Cannot write {path}: it is a pipe or a device. Choose another path.")
    try:
        # The draft is private until it has the old file's permissions.
        with open(draft, "wb", opener=partial(os.open, mode=0o600 if old else 0o666)) as stream:
            if old:
                _copy_permissions(path, old, draft)
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, path)
    finally:
        with suppress(OSError):
            os.unlink(draft)


def _copy_permissions(path: str, old: os.stat_result, draft: str) -> None:
    """Give `draft` the owner, the group, the mode and the access control list of `path`, as far as allowed."""
    if hasattr(os, "chown"):
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with suppress(OSError):
                os.chown(draft, owner, group)
    with suppress(OSError):  # some filesystems have no permissions
        shutil.copystat(path, draft)
        os.utime(draft)
    with suppress(OSError):
        # What the old group was allowed must not pass to another group.
        withheld = 0 if os.stat(draft).st_gid == old.st_gid else stat.S_IRWXG
        os.chmod(draft, stat.S_IMODE(old.st_mode) & ~withheld)


def _write_remotely(filesystem: Any, url: str, data: bytes) -> None:
    if filesystem.async_impl:  # an object store, where an object appears only once it is complete
        filesystem.pipe_file(url, data)
        return
    draft = draft_of(url)
    filesystem.makedirs(posixpath.dirname(url), exist_ok=True)
    try:
        filesystem.pipe_file(draft, data)
        filesystem.mv(draft, url)
    finally:
        with suppress(OSError):
            filesystem.rm_file(draft)
