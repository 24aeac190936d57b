"""Recognises Delta, Iceberg and Hudi tables, whose folders also hold rows that were deleted."""

import os
import posixpath
import re
from collections.abc import Iterable

from daskketch.errors import SketchError, warn
from daskketch.sources.catalog.hive import above_partitions
from daskketch.sources.retry import request_pool
from daskketch.sources.stores.failures import is_denied
from daskketch.sources.stores.secrets import WEB_PROTOCOLS
from daskketch.sources.stores.storage import Storage

_LOGS = {"_delta_log": "Delta", ".hoodie": "Hudi", "metadata": "Iceberg"}
_MARK = re.compile(
    r"/(?:(_delta_log|\.hoodie)(?:/|$|_partition_metadata)|metadata/v?\d[^/]*\.metadata\.json[^/]*$)"
)
# Where writers put data files: Iceberg's folder and its hashed prefixes, and Delta's random prefixes.
_BELOW_TOP = re.compile(r"(?<=[^/])/(?:data(?:/[01]{4}){0,3}(?:/[01]{8})?|[0-9A-Za-z]{2}|_change_data)$")


def tables_among(urls: Iterable[str]) -> dict[str, str]:
    """The folders that `urls` show to be tables, each with the name of its format."""
    marks = filter(None, map(_MARK.search, urls))
    found = {(mark.string[: mark.start()], _LOGS[mark[1] or "metadata"]) for mark in marks}
    # Outer tables come first. A table may keep the metadata of a second format too, which can lag behind.
    tables: dict[str, str] = {}
    for folder, name in sorted(found):
        tables.setdefault(folder, name)
    return tables


class FoundTable(SketchError):
    """Files that were to be read as plain data belong to a table."""

    def __init__(self, message: str, folder: str = "", name: str = "") -> None:
        super().__init__(message)
        self.folder, self.name = folder, name


def refusal(folder: str, name: str) -> FoundTable:
    remedy = "Give the table's own folder as the only path, and choose rows with filters=."
    if name == "Hudi":
        remedy = (
            "Open it with a Hudi reader and pass its Arrow stream, or export the current rows to Parquet."
        )
    return FoundTable(
        f"{folder} is a table in the {name} format. Its folder keeps deleted and rewritten rows, which would "
        f"be counted if it were read as plain files. {remedy}",
        folder,
        name,
    )


def refuse_table_at(storage: Storage, folder: str) -> None:
    """Spares the listing of a large folder if it is a table."""
    for table, name in _probe(storage, {folder}).items():
        raise refusal(table, name)


def refuse_tables(storage: Storage, bases: set[str], urls: list[str], seen: set[str]) -> None:
    """Fail if the files at `urls`, found by searching `bases`, belong to a table.

    The folders in `seen` were listed in full, and need no second look.
    """
    tables = tables_among(urls)
    if not tables:
        folders = {posixpath.dirname(url) for url in urls} if storage.is_local else set()
        tables = _probe(storage, _candidates(bases, folders) - seen)
    for folder, name in tables.items():
        raise refusal(folder, name)


def warn_of_tables(storage: Storage, folder: str) -> None:
    """A list of files may have come from the table's own reader, or from a shell's wildcard."""
    try:
        tables = _probe(storage, _candidates({folder}, set()))
    except SketchError:  # some stores serve files and cannot list
        return
    for table, name in tables.items():
        warn(
            f"These files lie in {table}, a table in the {name} format. Unless its own reader listed them, "
            "and it has no deletion files, rows that were deleted are counted. Give the table's folder instead."
        )


def _candidates(bases: set[str], folders: set[str]) -> set[str]:
    """The folders that could be the top of a table which holds `bases`, or `folders` below them."""
    found = set(bases)
    for folder in folders:
        while folder not in found:
            found.add(folder)
            folder = posixpath.dirname(folder)
    found = {above_partitions(folder) for folder in found}
    return found | {folder[: below.start()] for folder in found if (below := _BELOW_TOP.search(folder))}


def _probe(storage: Storage, folders: set[str]) -> dict[str, str]:
    if storage.protocol.rpartition("::")[2] in WEB_PROTOCOLS:
        return {}

    def look(log: str) -> list[str]:
        if storage.is_local:
            return [log, *(f"{log}/{name}" for name in os.listdir(log))] if os.path.isdir(log) else []
        names = storage.filesystem.ls(log, detail=False)
        return [storage.filesystem.unstrip_protocol(name) for name in names]

    def contents(log: str) -> list[str]:
        def look_if_allowed() -> list[str]:
            try:
                return look(log)
            except OSError as error:
                if isinstance(error, FileNotFoundError | NotADirectoryError) or is_denied(error):
                    return []
                raise

        return storage.attempt(log, look_if_allowed)

    logs = [f"{folder}/{log}" for folder in sorted(folders) if not folder.endswith("://") for log in _LOGS]
    with request_pool() as pool:
        seen = map(contents, logs) if storage.is_local else pool.map(contents, logs)
        return tables_among(url for urls in seen for url in urls)
