"""Saved sketches as the input or the output of a command."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import daskketch
from daskketch.errors import SketchError

_HARMLESS = ("storage_options", "scheduler", "progress")


def fit_saved(model: str, formula: str, data: Sequence[str], options: dict[str, Any]) -> Any:
    """The fit on a saved sketch, or None if DATA is not one."""
    from daskketch.estimators.options import FIT_OPTIONS
    from daskketch.storage.file import is_saved_sketch

    storage_options = options.get("storage_options")
    if not is_saved_sketch(data[0], storage_options):
        return None
    if len(data) > 1:
        raise SketchError(f"{data[0]} is a saved sketch, and must be the only DATA. Join several with merge.")
    for name in sorted(options.keys() - {*FIT_OPTIONS, *_HARMLESS}):
        flag = f"-{name}" if len(name) == 1 else "--" + name.replace("_", "-").replace("filters", "filter")
        raise SketchError(
            f"{flag} applies when data are read, and {data[0]} is a saved sketch. Leave it out."
        )
    choices = {name: options[name] for name in FIT_OPTIONS if name in options}
    return getattr(daskketch.load(data[0], storage_options), model)(formula, **choices)


def check_destination(output: str, storage_options: Any) -> bool:
    """Fails now if a sketch could not be saved there after the pass. True if one is there already."""
    from daskketch.sources.stores import whole_files
    from daskketch.storage.file import is_saved_sketch

    storage, url = whole_files.locate(output, storage_options)
    if output.endswith("/") or storage.attempt(url, lambda: storage.filesystem.isdir(url)):
        raise SketchError(f"{url} is a folder. Name the sketch's file, such as trips.sketch.parquet.")
    found = whole_files.look_up(storage, url)
    exists = found is not None and found.size > 0
    if exists and not is_saved_sketch(output, storage_options):
        raise SketchError(f"{url} exists and is not a sketch, so it is not replaced. Choose another name.")
    probe = whole_files.draft_of(url)
    try:
        whole_files.write(storage, probe, b"")
    except SketchError as error:
        raise SketchError(str(error).replace(probe, url)) from None
    with suppress(OSError):  # one may be allowed to write but not to delete
        storage.filesystem.rm_file(storage.path(probe))
    return exists
