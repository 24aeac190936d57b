"""Compares the files that a sketch covers with those that are there now."""

import posixpath
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace

from daskketch.errors import SketchError, listing, warn
from daskketch.sources.base import Input, Snapshot
from daskketch.sources.retry import request_pool
from daskketch.sources.stores import whole_files
from daskketch.sources.stores.secrets import WEB_PROTOCOLS
from daskketch.sources.stores.storage import ARCHIVE_PROTOCOLS, Storage, protocol_of
from daskketch.sources.stores.versions import identity, place_of, qualified, respelled, same_version, tag_of
from daskketch.storage.overlap import same_content, was_rewritten, with_sample
from daskketch.storage.provenance import Provenance

_AGAIN = "A sketch cannot give rows back, so sketch all the data again."
_IF_COPIED = "If the same data were only copied or restored, pass copied=True."


def matched(
    provenance: Sequence[Provenance], listed: Sequence[Input], copied: bool
) -> tuple[Provenance, ...]:
    """The provenance with each file that is among `listed` spelled as it is there, so that URLs can be compared."""
    by_url, by_identity = {file.url: file for file in listed}, {identity(file): file for file in listed}
    covered = {identity(file) for each in provenance for file in each.inputs}

    def match(file: Input) -> Input:
        twin = by_url.get(file.url)
        if twin is None or identity(twin) != identity(file):
            twin = by_identity.get(identity(file), twin)
        if twin is None:
            return file
        if identity(twin) != identity(file) and not _is_same_elsewhere(file, twin, copied):
            if identity(twin) in covered:  # the sketch was merged from both
                return qualified(file)
            raise SketchError(
                f"The sketch covers {file.url} from another archive, host or query. If these are other rows, "
                "list both, or sketch them with another seed and merge."
                + f" {_IF_COPIED}"
                * (file.size == twin.size)
            )
        if "?" in file.url and protocol_of(file.url) in WEB_PROTOCOLS:  # an older sketch file kept the query
            file = replace(file, key=file.key.partition("?")[0])
        return respelled(file, twin)

    return tuple(replace(each, inputs=tuple(map(match, each.inputs))) for each in provenance)


def _is_same_elsewhere(file: Input, twin: Input, copied: bool) -> bool:
    """Whether a file at the same URL but in another place is to be compared with the covered one."""
    if not place_of(file):  # older sketch files do not name the place
        return True
    same_tag = bool(tag_of(file)) and same_version(file.version, twin.version) is True
    return file.size == twin.size and (copied or same_tag)


def relocated(
    provenance: Sequence[Provenance], listed: Sequence[Input], copied: bool
) -> tuple[Provenance, ...]:
    """The provenance under the root where its files now are, if the dataset was moved or copied."""
    covered = {file.url for each in provenance for file in each.inputs}
    urls = {file.url for file in listed}
    uncovered = defaultdict(list)
    for file in listed:
        if file.url not in covered:
            uncovered[posixpath.basename(file.url), file.size].append(file)

    def new_root(each: Provenance) -> str | None:
        for file in each.inputs:
            twins = () if file.url in urls else uncovered.get((posixpath.basename(file.url), file.size), ())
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
    moves = {each.root: root for each in provenance if (root := new_root(each))}
    now = {file.url: file for file in listed}

    def moved(file: Input, root: str) -> Input:
        url = _joined(root, file.key)
        twin = now.get(url)
        if twin is None:
            raise SketchError(f"The data seem to have moved to {root}, but {file.key} is gone. {_AGAIN}")
        same = same_content(file, twin)
        if not (same or (same is None and copied)):
            raise _changed(twin, same is None)
        return with_sample(replace(twin, key=file.key))

    return tuple(
        replace(each, root=root, inputs=tuple(moved(file, root) for file in each.inputs))
        if (root := moves.get(each.root))
        else each
        for each in provenance
    )


def confirmed(
    provenance: Sequence[Provenance],
    listed: Sequence[Input],
    stores: Sequence[tuple[Storage, list[str]]],
    copied: bool,
) -> tuple[Provenance, ...]:
    """Make sure that each covered file is as it was.

    Those that are not among `listed` are looked up in `stores`, which are those of the new data.
    """
    now: dict[str, Input | None] = {file.url: file for file in listed}
    absent = [file for each in provenance for file in each.inputs if file.url not in now]
    # A sketch may be someone else's, so it must not send the user's credentials to a store of its own choice.
    known = {_store_of(url, storage.place(url)): storage for storage, urls in stores for url in urls}
    known[_store_of("/", "")] = Storage("/")

    def look_up(file: Input) -> Input | None:
        """`file` itself if it is out of reach."""
        on_web = protocol_of(file.url) in WEB_PROTOCOLS
        storage = known.get(_store_of(file.url, place_of(file)))
        if storage is None or (on_web and place_of(file)):  # its query was not kept
            return file
        try:
            return whole_files.look_up(storage, file.url)
        except SketchError as error:
            if on_web and str(error).startswith("Access to"):  # nor was its signature
                return file
            raise

    with request_pool() as pool:
        now.update(zip((file.url for file in absent), pool.map(look_up, absent), strict=True))
    if elsewhere := [file.url for file in absent if now[file.url] is file]:
        warn(
            f"Did not check that {listing(elsewhere, 3)} are unchanged: they are not where the new data are, "
            "or need a query that a sketch does not keep."
        )
    unversioned = []

    def checked(file: Input) -> Input:
        present = now[file.url]
        if present is None:
            raise SketchError(f"{file.url}, which the sketch covers, is gone. {_AGAIN}")
        if present is not file and was_rewritten(file, present):
            raise _changed(present, False)
        same = present is file or same_version(present.version, file.version)
        if present.size != file.size or (same is False and not copied):
            raise _changed(present, present.size == file.size)
        if same is None and not copied:
            unversioned.append(file.url)
        return file if same else with_sample(replace(present, key=file.key))

    result = tuple(replace(each, inputs=tuple(map(checked, each.inputs))) for each in provenance)
    if unversioned:
        warn(
            f"Cannot tell whether {listing(unversioned, 3)} changed since they were sketched: the sizes are the "
            "same, but no ETag or modification time shows it. If they did, sketch all the data again. "
            "If not, copied=True ends this warning."
        )
    return result


def appended(
    provenance: Sequence[Provenance], now: Snapshot, listed: Sequence[Input], columns: Collection[str]
) -> list[str]:
    """The keys of the files that a table has gained. Fails if a covered row may no longer be as it was."""
    by_key, covered, urls = {file.key: file for file in listed}, set(), {file.url for file in listed}
    for each in provenance:
        then = each.snapshot
        if then is None or then.table != now.table:
            for url in (file.url for file in each.inputs if file.url in urls):
                raise SketchError(f"The sketch covers {url}, but not as a file of this table. {_AGAIN}")
            continue
        between = f"Between {then.label}, which the sketch covers, and {now.label},"
        for name in columns:
            if name not in now.columns or now.columns[name] != then.columns.get(name):
                raise SketchError(
                    f"{between} the column {name!r} was renamed, dropped or replaced. Sketch the table again."
                )
        for file in each.inputs:
            if file.key not in by_key or by_key[file.key].size != file.size:
                raise SketchError(
                    f"{between} the rows of {file.key} were deleted or rewritten, as by a delete, an update, "
                    f"an overwrite or a compaction. {_AGAIN}"
                )
            if now.deleted.get(file.key) != then.deleted.get(file.key):
                raise SketchError(f"{between} rows of {file.key} were deleted or restored. {_AGAIN}")
            covered.add(file.key)
    return [key for key in by_key if key not in covered]


def _changed(present: Input, may_be_copy: bool) -> SketchError:
    return SketchError(
        f"{present.url} has changed since it was sketched. {_AGAIN}" + f" {_IF_COPIED}" * may_be_copy
    )


def _store_of(url: str, place: str) -> tuple[str, str]:
    protocol = protocol_of(url)
    if protocol in ARCHIVE_PROTOCOLS or (place and protocol not in WEB_PROTOCOLS):
        return protocol, place
    return protocol, "" if protocol == "file" else url.split("/")[2]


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
