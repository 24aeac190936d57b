"""What tells one file from another at the same URL: its version, and the place that it was read from.

A version is an ETag, a checksum or a time. Tab-separated notes may follow it. The note `in` is the place:
the archive, host or query, which the file's URL does not show. The note `sample` is a hash of some of the bytes
of a file on disk, taken when it was sketched.
"""

import os
import posixpath
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from typing import Any

from daskketch.sources.base import Input

_TIME = "at "  # starts a version that is a time. Alone, it says that the store gave no version.
_TAG_NAMES = ("ETag", "etag", "CRC", "Content-MD5", "Digest", "blob_id", "sha")
_TIME_NAMES = (
    "LastModified",
    "Last-Modified",
    "last_modified",
    "mtime",
    "updated",
    "modify",
    "modificationTime",
    "created",
)


def local_version(status: os.stat_result) -> str:
    return str(status.st_mtime_ns)


def remote_version(info: Mapping[str, Any]) -> str:
    for name in _TAG_NAMES:
        if tag := str(info.get(name) or "").strip('"'):
            return tag
    time = next((info[name] for name in _TIME_NAMES if info.get(name)), "")
    if isinstance(time, datetime):
        time = time.timestamp()
    if isinstance(time, float):
        time = f"{time:.6f}".removesuffix(".000000")
    return f"{_TIME}{time}"


def with_notes(version: str, notes: Mapping[str, str]) -> str:
    return "\t".join([version, *(f"{name}={text}" for name, text in notes.items() if text)])


def _parsed(version: str) -> tuple[str, dict[str, str]]:
    stamp, *notes = version.split("\t")
    return stamp, {name: text for name, _, text in (note.partition("=") for note in notes)}


def tag_of(file: Input) -> str:
    """The ETag or checksum of a remote file. Empty if its version is only a time."""
    return "" if file.version.startswith(_TIME) else _parsed(file.version)[0]


def place_of(file: Input) -> str:
    return _parsed(file.version)[1].get("in", "")


def stamp_of(file: Input) -> str:
    return _parsed(file.version)[0]


def sample_of(file: Input) -> str:
    return _parsed(file.version)[1].get("sample", "")


def has_version(file: Input) -> bool:
    stamp, notes = _parsed(file.version)
    return stamp != _TIME or "archive" in notes


def same_version(first: str, second: str) -> bool | None:
    """Whether two versions are the same, wherever they were read. None if they give no way to tell."""
    (one, notes), (other, other_notes) = _parsed(first), _parsed(second)
    archives = {notes.get("archive"), other_notes.get("archive")}
    if _TIME in (one, other):
        return True if len(archives) == 1 and None not in archives else None
    if one.startswith(_TIME) and not ("." in one and "." in other):
        # A listing gives fractions of a second, and a header does not.
        one, other = one.partition(".")[0], other.partition(".")[0]
    if one != other:
        return False
    # In an archive that was written again, a member's time may have been kept although its rows were not.
    return True if len(archives - {None}) < 2 else None


def differs(size: int | None, version: str, file: Input) -> bool:
    """Whether a store shows another file than was listed. An ETag is not compared with a time."""
    comparable = version.startswith(_TIME) == file.version.startswith(_TIME)
    return size not in (None, file.size) or (comparable and same_version(version, file.version) is False)


def qualified(file: Input) -> Input:
    """The file with its place moved into its URL, which then differs from that of any other file."""
    stamp, notes = _parsed(file.version)
    if not (place := notes.pop("in", "")):
        return file
    return replace(file, url=qualified_url(file.url, place), version=with_notes(stamp, notes))


def qualified_url(url: str, place: str) -> str:
    """The file's name stays last, since it tells the format."""
    if not place:
        return url
    if place.startswith("query-"):
        return posixpath.join(posixpath.dirname(url), place, posixpath.basename(url))
    protocol, _, path = url.partition(":")
    return f"{protocol}://{place}/{path.lstrip('/')}".rstrip("/")


def respelled(file: Input, like: Input) -> Input:
    """`file` under the URL and the place of `like`, which names the same file."""
    stamp, notes = _parsed(file.version)
    return replace(file, url=like.url, version=with_notes(stamp, {**notes, "in": place_of(like)}))


def identity(file: Input) -> str:
    """The same for two inputs just if they are one file, in whatever version."""
    # An older sketch file may have kept the query of a web address.
    return qualified(file).url.partition(
        "?" if file.url.startswith(("http://", "https://")) else "?versionId="
    )[0]
