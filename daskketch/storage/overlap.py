"""Finds rows that would count twice, and inputs that would share their random numbers."""

import hashlib
import math
import os
import posixpath
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, combinations
from typing import Any, NamedTuple

from daskketch.errors import SketchError, warn
from daskketch.sources.base import Input
from daskketch.sources.stores.storage import protocol_of
from daskketch.sources.stores.versions import (
    identity,
    local_version,
    place_of,
    same_version,
    sample_of,
    stamp_of,
    with_notes,
)
from daskketch.storage.provenance import Provenance

_SAMPLE_BYTES = 16 << 10
_TWICE = "so its rows would count twice"


class _Covered(NamedTuple):
    sketch: int
    filters: Any
    file: Input


def content_mark(file: Input) -> bytes | None:
    """A hash of the start, middle and end of a file, if it is on this machine as it was when listed."""
    if protocol_of(file.url) != "file":
        return None
    try:
        status = os.stat(file.url)
        if (status.st_size, local_version(status)) != (file.size, stamp_of(file)) or not file.size:
            return None
        with open(file.url, "rb") as stream:
            digest = hashlib.sha256(str(file.size).encode())
            for start in (0, file.size // 2, max(0, file.size - _SAMPLE_BYTES)):
                stream.seek(start)
                digest.update(stream.read(_SAMPLE_BYTES))
            return digest.digest()
    except OSError:
        return None


def _sample(file: Input) -> str:
    return (content_mark(file) or b"")[:8].hex()


def with_sample(file: Input) -> Input:
    """A copy can keep the size and the time of the file that it replaces, so a sketch notes a hash too."""
    return replace(file, version=with_notes(file.version, {"sample": _sample(file)}))


def was_rewritten(covered: Input, present: Input) -> bool:
    """Whether the bytes on disk are known to differ from those that were sketched."""
    return bool(sample_of(covered)) and _sample(present) not in ("", sample_of(covered))


def same_content(first: Input, second: Input) -> bool | None:
    """Whether two files of one name are copies of each other. None if that cannot be told."""
    if first.size != second.size or was_rewritten(first, second):
        return False
    marks = content_mark(first), content_mark(second)
    if None not in marks:
        return marks[0] == marks[1]
    return same_version(first.version, second.version) or None


def check_apart(sketches: Sequence[Sequence[Provenance]], one_response: bool) -> None:
    """Refuse rows that lie in more than one sketch. Each is given as the passes that it holds."""
    _check_snapshots(sketches)
    files = [
        _Covered(number, each.filters, file)
        for number, provenance in enumerate(sketches)
        for each in provenance
        for file in each.inputs
    ]
    for first, second in chain(_sharing(files, identity), _of_unknown_place(files)):
        remedy = "Leave one out, or use update() to add only the new files."
        if first.filters != second.filters:
            remedy = "Their filters differ but may overlap: sketch once, with filters=[[first], [second]]."
        raise SketchError(f"Two of the sketches cover {first.file.url}, {_TWICE}. {remedy}")

    for first, _ in _sharing(files, lambda file: file.url if place_of(file).startswith("query-") else None):
        warn(
            f"Two of the sketches cover {first.file.url}, with different queries. If those select the same rows, "
            "the rows now count twice."
        )
        break

    sizes = {first.file.size for first, _ in _sharing(files, lambda file: file.size)}
    files = [each for each in files if each.file.size in sizes]
    named_alike = _sharing(files, lambda file: (file.size, posixpath.basename(file.url)))
    comparisons = [(pair, same_content(pair[0].file, pair[1].file)) for pair in named_alike]
    for first, second in chain((pair for pair, same in comparisons if same), _sharing(files, content_mark)):
        raise SketchError(f"{second.file.url} is a copy of {first.file.url}, {_TWICE}. Leave one out.")

    _check_totals(sketches, one_response)
    if undecided := next((pair for pair, same in comparisons if same is None), None):
        warn(
            f"{undecided[0].file.url} and {undecided[1].file.url} have the same name and size, and could not be "
            "compared. If one is a copy of the other, its rows now count twice."
        )


def _check_snapshots(sketches: Sequence[Sequence[Provenance]]) -> None:
    """A compaction moves rows to new files, so two snapshots of a table can share rows and no file."""
    latest = [{each.snapshot.table: each for each in passes if each.snapshot} for passes in sketches]
    for first, second in combinations(latest, 2):
        for one, other in ((first[table], second[table]) for table in first.keys() & second.keys()):
            assert one.snapshot
            assert other.snapshot
            if one.snapshot.version == other.snapshot.version:
                continue
            both = f"The sketches cover {one.snapshot.label} and {other.snapshot.label} of {one.root}."
            if None in (one.filters, other.filters) or one.filters == other.filters:
                raise SketchError(
                    f"{both} The rows that these share would count twice. Use update() instead."
                )
            if not {file.key for file in one.inputs} & {file.key for file in other.inputs}:
                warn(f"{both} If any row passes the filters of both, it now counts twice.")


def _of_unknown_place(files: Sequence[_Covered]) -> Iterator[tuple[_Covered, _Covered]]:
    """Files at one URL, unless both name their archive, host or query."""
    pairs = _sharing(files, lambda file: file.url)
    return (pair for pair in pairs if not (place_of(pair[0].file) and place_of(pair[1].file)))


def _check_totals(sketches: Sequence[Sequence[Provenance]], one_response: bool) -> None:
    seen: dict[float, list[tuple[int, tuple[float, ...]]]] = defaultdict(list)
    for number, provenance in enumerate(sketches):
        for totals in (each.totals for each in provenance if each.totals):
            for other, known in seen[totals[0]]:
                # After the count and the sums come as many products with the response, if there was one.
                shared = None if one_response else max(len(totals), len(known)) // 2 + 1
                pairs = zip(totals[:shared], known, strict=False)
                if other != number and all(math.isclose(a, b, rel_tol=1e-11) for a, b in pairs):
                    raise SketchError(
                        f"Two of the sketches have the same totals over {totals[0]:,.0f} rows. They hold one "
                        f"table, {_TWICE}. Leave one out; for more precision, sketch again with a larger m."
                    )
            seen[totals[0]].append((number, totals))


def check_keys(provenance: Sequence[Provenance]) -> None:
    """Rows with one seed and key get the same buckets and signs, and their cross terms would not cancel."""
    remedy = "so they would share their random numbers, which biases the sketch. Sketch one with another seed"
    for one, other in combinations([each for each in provenance if not each.inputs], 2):
        if one.seed == other.seed:
            raise SketchError(
                f"Two tables that were not files were both sketched with seed={one.seed}, {remedy}."
            )
    seen: dict[tuple[int, str], Input] = {}
    for each in provenance:
        for file in each.inputs:
            first = seen.setdefault((each.seed, file.key), file)
            if first is not file:
                raise SketchError(
                    f"{first.url} and {file.url} were both sketched with seed={each.seed} under the key "
                    f"{file.key!r}, {remedy}."
                )


def _sharing(
    files: Sequence[_Covered], trait: Callable[[Input], Hashable]
) -> Iterator[tuple[_Covered, _Covered]]:
    """Files that share a trait with the first to have it, if that is in another sketch. None is no trait."""
    holders: dict[Hashable, _Covered] = {}
    for each in files:
        found = trait(each.file)
        if found is not None and holders.setdefault(found, each).sketch != each.sketch:
            yield holders[found], each
