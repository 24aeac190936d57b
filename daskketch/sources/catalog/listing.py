"""Turns paths, folders, globs and URLs into a sorted list of files, each with its key."""

import glob
import os
import posixpath
import re
import stat
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice, pairwise
from typing import Any, NamedTuple

from fsspec.utils import glob_translate

from daskketch.errors import SketchError, listing, warn
from daskketch.sources.base import Input
from daskketch.sources.catalog import lakehouse
from daskketch.sources.catalog.hive import above_partitions
from daskketch.sources.retry import request_pool, retrying
from daskketch.sources.stores import s3
from daskketch.sources.stores.failures import is_denied
from daskketch.sources.stores.secrets import WEB_PROTOCOLS, shown
from daskketch.sources.stores.several import SeveralStores, by_store
from daskketch.sources.stores.storage import Storage, protocol_of
from daskketch.sources.stores.versions import local_version, qualified, qualified_url

_MAGIC = re.compile(r"[*?\[]")
_BOOKKEEPING = re.compile(r"/_(SUCCESS|(common_)?metadata|temporary|(started|committed)_\w+)(/|$)|\.crc$")
_MANY_IN_ONE_FOLDER = 16
_FIRST_PAGE = 1000  # of a listing


@dataclass(frozen=True)
class Listing:
    """The files of a dataset, sorted by key. Those in `named` were given one by one, not found."""

    files: tuple[Input, ...]
    root: str
    storage: Storage
    named: frozenset[str] = frozenset()


class _Entry(NamedTuple):
    url: str
    size: int
    version: str


class _Found(NamedTuple):
    base: str  # the folder that keys would be relative to, were this the only path
    entries: list[_Entry]
    named: bool = False
    complete: bool = False  # all that lies below `base` was seen


def list_files(
    paths: Sequence[str], storage_options: Mapping[str, Any] | None = None, root: str | None = None
) -> Listing:
    if not paths or not all(paths):
        raise SketchError("No files found: the path, or the list of paths, is empty.")
    searches = [(storage, _search(storage, urls)) for storage, urls in by_store(paths, storage_options)]
    storage, found = searches[0] if len(searches) == 1 else _joined(searches)
    entries = [entry for one in found for entry in one.entries]

    if root is not None:
        root = Storage(root).locate(root) if protocol_of(root) == "file" else root
    elif len(found) == 1:
        root = found[0].base
    else:
        root = above_partitions(_common_folder({one.base for one in found}))
    files = sorted(
        (Input(url, _key(url, root), size, version) for url, size, version in entries),
        key=lambda file: file.key,
    )
    _refuse_repeats(files)
    return Listing(tuple(files), root, storage, frozenset(one.entries[0].url for one in found if one.named))


def _search(storage: Storage, urls: list[str]) -> list[_Found]:
    urls = _without_bookkeeping(urls)
    found = [_find_local(storage, url) for url in urls] if storage.is_local else _find_remote(storage, urls)
    _check_table_formats(storage, found)
    return [one._replace(entries=_visible(url, one)) for url, one in zip(urls, found, strict=True)]


def _joined(searches: Sequence[tuple[Storage, list[_Found]]]) -> tuple[Storage, list[_Found]]:
    """The files of several stores. If their places differ, each URL gets its place, since paths may coincide."""
    pairs = [(storage, one) for storage, found in searches for one in found]
    places = [storage.place(one.entries[0].url) for storage, one in pairs]
    apart = len(set(places)) > 1
    homes, joined = {}, []
    for (storage, one), place in zip(pairs, places, strict=True):
        entries = []
        for url, size, version in one.entries:
            known = Input(url, url, size, version)
            file = qualified(known) if apart else known
            homes[file.url] = storage, known
            entries.append(_Entry(file.url, size, file.version))
        base = qualified_url(one.base, place) if apart else one.base
        joined.append(
            one._replace(base=posixpath.dirname(entries[0].url) if one.named else base, entries=entries)
        )
    return SeveralStores(homes), joined


def _without_bookkeeping(urls: list[str]) -> list[str]:
    """A shell's wildcard lists what a writer left beside the data, such as the rows of a failed attempt."""
    start = len(_common_folder({posixpath.dirname(url) for url in urls}))
    return [url for url in urls if not _BOOKKEEPING.search(url[start:])] or urls


def _inside(folder: str) -> str:
    return folder if folder.endswith("/") else folder + "/"


def _common_folder(folders: set[str]) -> str:
    first, last = min(map(_inside, folders)), max(map(_inside, folders))
    shared = first
    while not last.startswith(shared):
        shared = shared[: shared.rfind("/", 0, -1) + 1]
    return shared if shared == "/" or shared.endswith("://") else shared[:-1]


def _key(url: str, root: str) -> str:
    inside = _inside(root)
    if url.startswith(inside):
        return url[len(inside) :]
    if protocol_of(url) != protocol_of(root):
        return url
    return posixpath.relpath("/" + url.split("://")[-1], "/" + root.split("://")[-1])


def _refuse_repeats(files: Sequence[Input]) -> None:
    for file, following in pairwise(files):
        if file.url == following.url:
            raise SketchError(f"{file.url} is listed twice, so its rows would count twice. List it once.")


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or (name.startswith("_") and "=" not in name) or name.endswith("_$folder$")


def _visible(url: str, found: _Found) -> list[_Entry]:
    """The entries that are not a writer's bookkeeping."""
    if found.named:
        return found.entries
    start = len(_inside(found.base))
    kept, doubtful = [], []
    for entry in found.entries:
        *folders, name = entry.url[start:].split("/")
        if any(map(_is_hidden, folders)):
            continue
        if not _is_hidden(name):
            kept.append(entry)
        elif name.startswith("_") and name.endswith((".parquet", ".csv")):
            doubtful.append(entry.url)
    if doubtful:
        warn(f"Skipped {listing(doubtful)}: a leading '_' hides a file. Rename it or list it to read it.")
    if not kept:
        raise SketchError(f"No files found at {shown(url)}. Check the path.")
    return kept


def _check_table_formats(storage: Storage, found: Sequence[_Found]) -> None:
    searched = [one for one in found if not one.named]
    urls = [entry.url for one in searched for entry in one.entries]
    seen = {one.base for one in searched if one.complete}
    lakehouse.refuse_tables(storage, {one.base for one in searched}, urls, seen)
    if not searched and (len(found) > 1 or found[0].entries[0].url.endswith(".parquet")):
        lakehouse.warn_of_tables(storage, _common_folder({one.base for one in found}))


def _find_local(storage: Storage, url: str) -> _Found:
    def find() -> _Found:
        if _MAGIC.search(url) and not os.path.lexists(url):
            base = url
            while not os.path.isdir(base):  # a folder's own name may hold brackets
                base = posixpath.dirname(base)
            matches = glob.iglob(url[len(_inside(base)) :], root_dir=base, recursive=True)
            paths = (_inside(base) + match.replace(os.sep, "/").rstrip("/") for match in matches)
            # "**" matches a folder and also what is in it.
            return _Found(base, list({entry for path in paths for entry in _walk(path)}))
        if os.path.isdir(url):
            lakehouse.refuse_table_at(storage, url)
            return _Found(url, list(_walk(url)))
        if not stat.S_ISREG(os.stat(url).st_mode):
            raise SketchError(f"{url} is a pipe or a device, not a file. Save its data to a file first.")
        return _Found(posixpath.dirname(url), list(_walk(url)), named=True)

    return storage.attempt(url, find)


def _walk(path: str, parents: frozenset[tuple[int, int]] = frozenset()) -> Iterator[_Entry]:
    """The files at or below `path`. A hidden name in a folder is reported, but not entered."""
    try:
        status = os.stat(path)
    except FileNotFoundError:
        raise SketchError(f"{path} is a broken link, or was just removed. Mend or delete it.") from None
    if stat.S_ISREG(status.st_mode):
        yield _Entry(path, status.st_size, local_version(status))
    elif stat.S_ISDIR(status.st_mode):
        identity = (status.st_dev, status.st_ino)
        if identity in parents:
            raise SketchError(f"{path} links to a folder above it, so rows would repeat. Remove the link.")
        inside, parents = _inside(path), parents | {identity}
        for name in os.listdir(path):
            if _is_hidden(name):
                yield _Entry(inside + name, 0, "")
            else:
                yield from _walk(inside + name, parents)


def _find_remote(storage: Storage, urls: Sequence[str]) -> list[_Found]:
    storage.filesystem.invalidate_cache()
    by_folder = Counter(map(posixpath.dirname, urls))
    crowded = [folder for folder, count in by_folder.items() if count >= _MANY_IN_ONE_FOLDER]
    with request_pool() as pool:
        known = {
            entry.url: entry for some in pool.map(lambda f: _peek(storage, f), crowded) for entry in some
        }

        def find(url: str) -> _Found:
            if url in known:
                return _Found(posixpath.dirname(url), [known[url]], named=True)
            return storage.attempt(url, lambda: _find_one_remote(storage, url))

        found = list(pool.map(find, urls))
    storage.filesystem.invalidate_cache()
    return found


def _peek(storage: Storage, folder: str) -> list[_Entry]:
    """The files right in `folder`: one listing saves a request for each. Nothing if that is not allowed."""
    if _is_on_web(storage):
        return []
    try:
        return storage.attempt(folder, lambda: _entries(storage, storage.entries(folder, deep=False)))
    except SketchError:
        return []


def _is_on_web(storage: Storage) -> bool:
    return storage.protocol.rpartition("::")[2] in WEB_PROTOCOLS


def _entries(storage: Storage, infos: Iterable[Mapping[str, Any]]) -> list[_Entry]:
    files = (info for info in infos if info["type"] == "file" and not info["name"].endswith("/"))
    named = ((storage.filesystem.unstrip_protocol(info["name"]), info) for info in files)
    return [_Entry(url, info["size"], storage.version(url, info)) for url, info in named]


def _find_one_remote(storage: Storage, url: str) -> _Found:
    on_s3 = storage.protocol in s3.PROTOCOLS
    path = url.partition(s3.VERSION_QUERY)[0] if on_s3 else url
    only_file = _is_on_web(storage) or path != url
    if _MAGIC.search(url) and not only_file and (matches := _glob_remote(storage, url)).entries:
        return matches
    # Whichever is likelier is tried first, since each try is a round trip.
    seems_folder = not only_file and "." not in url.rpartition("/")[2]
    if seems_folder and (below := _list_folder(storage, url)).entries:
        return below
    try:
        info = storage.info(url)
    except FileNotFoundError:
        if on_s3:  # its error tells a missing bucket from a missing key
            bucket = storage.filesystem.split_path(url)[0]
            retrying(lambda: storage.filesystem.call_s3("list_objects_v2", Bucket=bucket, MaxKeys=1))
        raise
    is_file = info["type"] == "file"
    if is_file and info["size"] is None:
        raise SketchError(f"The server does not give the size of {url}. Download the file first.")
    # An empty object may only mark a folder of the same name.
    may_be_folder = not only_file and not (is_file and info["size"])
    if may_be_folder and ((below := _list_folder(storage, url)).entries or not is_file):
        return below
    return _Found(
        posixpath.dirname(path), [_Entry(url, info["size"], storage.version(url, info))], named=True
    )


def _list_folder(storage: Storage, url: str) -> _Found:
    try:
        infos = iter(storage.entries(url))
        first = list(islice(infos, _FIRST_PAGE))
        if len(first) == _FIRST_PAGE:
            lakehouse.refuse_table_at(storage, url)
        entries = _entries(storage, chain(first, infos))
    except OSError as error:
        if not is_denied(error) or storage.info(url)["type"] != "file":  # one may read and yet not list
            raise
        entries = []
    return _Found(url, [entry for entry in entries if entry.url.startswith(_inside(url))], complete=True)


def _glob_remote(storage: Storage, pattern: str) -> _Found:
    """One listing below the pattern's fixed start. A folder that matches brings all that is in it."""
    base = _MAGIC.split(pattern, maxsplit=1)[0].rpartition("/")[0]
    if base.endswith(":/"):
        raise SketchError(f"{shown(pattern)} has a wildcard in its bucket. Name each bucket in full.")
    rest = pattern[len(_inside(base)) :]
    # A directory bucket lists only by a prefix that ends in a slash.
    narrows = storage.protocol in s3.PROTOCOLS and not s3.is_directory_bucket(base)
    prefix = _MAGIC.split(rest)[0] if narrows else ""
    matcher, start = re.compile(glob_translate(rest)), len(_inside(base))

    def matches(url: str) -> bool:
        below = url[start:]
        while below and not matcher.match(below):
            below = below.rpartition("/")[0]
        return bool(below)

    entries = _entries(storage, storage.entries(base, prefix))
    kept = [entry for entry in entries if matches(entry.url)]
    tables = lakehouse.tables_among([entry.url for entry in entries])
    for folder, name in tables.items():
        if any(entry.url.startswith(_inside(folder)) for entry in kept):
            raise lakehouse.refusal(folder, name)
    return _Found(base, kept, complete=not prefix)
