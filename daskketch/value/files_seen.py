"""Compares the files that a sketch covers with those that are there now."""

import posixpath
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any
from urllib.parse import urlsplit

from daskketch.engine import store
from daskketch.errors import SketchError, listing, warn
from daskketch.sources.base import Input
from daskketch.sources.retry import request_pool
from daskketch.sources.storage import Storage, protocol_of
from daskketch.value.coverage import Coverage
from daskketch.value.overlap import same_content

_AGAIN = "A sketch cannot give rows back, so sketch all the data again."
_IF_COPIED = "If the same data were only copied or restored, pass copied=True."


def relocated(coverage: Sequence[Coverage], listed: Sequence[Input], copied: bool) -> tuple[Coverage, ...]:
    """The coverage under the root where its files now are, if the dataset was moved or copied."""
    covered = {file.url for each in coverage for file in each.inputs}
    urls = {file.url for file in listed}
    strangers = defaultdict(list)
    for file in listed:
        if file.url not in covered:
            strangers[posixpath.basename(file.url), file.size].append(file)

    def new_root(each: Coverage) -> str | None:
        for file in each.inputs:
            twins = () if file.url in urls else strangers.get((posixpath.basename(file.url), file.size), ())
            for twin in twins:
                root = _root_of(twin.url, file.key, each.root or "")
                if root is None or (same := same_content(file, twin)) is False:
                    continue
                if same or copied:
                    return root
                raise SketchError(
                    f"{twin.url} has the name and size of {file.url}, which the sketch covers. {_IF_COPIED} "
                    "If they are other rows, sketch them with another seed and merge."
                )
        return None

    # Passes that shared a root move together.
    moves = {each.root: root for each in coverage if (root := new_root(each))}
    now = {file.url: file for file in listed}

    def moved(file: Input, root: str) -> Input:
        url = _joined(root, file.key)
        twin = now.get(url)
        if twin is None:
            raise SketchError(f"The data seem to have moved to {root}, but {file.key} is gone. {_AGAIN}")
        same = same_content(file, twin)
        if not (same or (same is None and copied)):
            raise _changed(twin, same is None)
        return replace(twin, key=file.key)

    return tuple(
        replace(each, root=root, inputs=tuple(moved(file, root) for file in each.inputs))
        if (root := moves.get(each.root))
        else each
        for each in coverage
    )


def confirmed(
    coverage: Sequence[Coverage],
    listed: Sequence[Input],
    storage_options: Mapping[str, Any] | None,
    copied: bool,
) -> tuple[Coverage, ...]:
    """Make sure that each covered file is as it was. Those that are not among `listed` are looked up."""
    now: dict[str, Input | None] = {file.url: file for file in listed}
    absent = [file.url for each in coverage for file in each.inputs if file.url not in now]
    # A sketch may be a stranger's, so it must not send the user's credentials to a store of its own choice.
    stores = {_store_of(listed[0].url), _store_of("/")}
    reachable = [url for url in absent if _store_of(url) in stores]
    if elsewhere := [url for url in absent if _store_of(url) not in stores]:
        warn(
            f"Did not check that {listing(elsewhere, 3)} are unchanged: they are not where the new data are."
        )
    with request_pool() as pool:
        found = pool.map(lambda url: store.look_up(Storage(url, storage_options), url), reachable)
        now.update(zip(reachable, found, strict=True))

    def checked(file: Input) -> Input:
        present = now.get(file.url, file)
        if present is None:
            raise SketchError(f"{file.url}, which the sketch covers, is gone. {_AGAIN}")
        if present.size != file.size or not (copied or present.version == file.version):
            raise _changed(present, present.size == file.size)
        return replace(present, key=file.key)

    return tuple(replace(each, inputs=tuple(map(checked, each.inputs))) for each in coverage)


def _changed(present: Input, doubt: bool) -> SketchError:
    return SketchError(
        f"{present.url} has changed since it was sketched. {_AGAIN}" + f" {_IF_COPIED}" * doubt
    )


def _store_of(url: str) -> tuple[str, str]:
    protocol = protocol_of(url)
    return protocol, "" if protocol == "file" else urlsplit(url).netloc


def _joined(root: str, key: str) -> str:
    while key.startswith("../"):
        root, key = posixpath.dirname(root), key[3:]
    return posixpath.join(root, key)


def _root_of(url: str, key: str, old_root: str) -> str | None:
    """The root under which `url` would have this key. A key that climbs keeps the folders it climbed from."""
    climbed: list[str] = []
    while key.startswith("../"):
        old_root, name = posixpath.split(old_root)
        climbed, key = [name, *climbed], key[3:]
    return posixpath.join(url[: -len(key) - 1] or "/", *climbed) if url.endswith("/" + key) else None
