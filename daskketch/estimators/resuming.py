"""What a run must share with an earlier one to go on from its checkpoint."""

import inspect
import os
import uuid
from functools import partial
from numbers import Number
from typing import Any

from daskketch.design.design import Design
from daskketch.engine.checkpoint import Checkpoint, recorded_notes
from daskketch.errors import SketchError, listing, warn
from daskketch.estimators.options import DECIDING, Options
from daskketch.sources.base import Snapshot, Source
from daskketch.sources.stores.versions import has_version
from daskketch.storage.description import describe_design
from daskketch.storage.overlap import content_mark
from daskketch.storage.provenance import written_option


def open_checkpoint(source: Source, design: Design, options: Options) -> Checkpoint:
    if not source.inputs:
        raise SketchError(
            "checkpoint= needs data in files, since nothing shows whether a table or a Dask collection is the "
            "one of an earlier run. Give the path of the data, or leave checkpoint= out."
        )
    described = describe_design(design)
    functions = {
        name: _spelling(value)
        for factor in design.factors.values()
        for name, value in (factor.scope or {}).items()
    }
    run = {
        "the files": [
            # A copy can keep the time of the file that it replaces, so a sample of the bytes is compared too.
            (file.url, file.key, file.size, file.version, (content_mark(file) or b"").hex())
            for file in source.inputs
        ],
        "the terms": [{**described["formula"], "text": None}, described["states"], functions],
        **{name: written_option(getattr(options, name)) for name in DECIDING if name != "seed"},
    }
    url, notes = options.checkpoint, {}
    if snapshot := source.snapshot:  # its files never change
        notes["snapshot"] = [snapshot.format, snapshot.table, snapshot.version, snapshot.schema]
        run["the table's snapshot"] = notes["snapshot"]
    elif unversioned := [file.url for file in source.inputs if not has_version(file)]:
        warn(
            f"The store gives no ETag or modification time for {listing(unversioned, 3)}, so nothing shows whether "
            "the data are those of an earlier run. All are read, and a later run cannot resume from this one. "
            "To use a checkpoint, download the data first."
        )
        if isinstance(url, str | os.PathLike) and os.fspath(url):
            url = f"{os.fsdecode(url).rstrip('/')}/daskketch-run-{uuid.uuid4().hex}"
    return Checkpoint.open(
        url, options.storage_options, run, options.drawn_seed(), any_seed=options.seed is None, notes=notes
    )


def snapshot_begun(options: Options) -> Snapshot | None:
    """The snapshot of a table that the checkpoint's first run read."""
    match recorded_notes(options.checkpoint, options.storage_options):
        case {"snapshot": [str(name), str(table), int(version), int() | None as schema]}:
            return Snapshot(name, table, version, schema, {})
    return None


def _spelling(value: Any) -> Any:
    """Shows that a user's function was edited, though not that something it calls or refers to was."""
    if isinstance(value, partial):
        return _spelling([value.func, value.args, value.keywords])
    if inspect.isfunction(value):
        return _spelling([value.__code__, value.__defaults__, value.__kwdefaults__])
    if inspect.iscode(value):
        return _spelling([value.co_code, value.co_names, value.co_consts])
    if isinstance(value, dict):
        return _spelling(list(value.items()))
    if isinstance(value, list | tuple):
        return [_spelling(each) for each in value]
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if isinstance(value, Number | str | bytes | None):
        return repr(value)
    return getattr(value, "__name__", type(value).__name__)
