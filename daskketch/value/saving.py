"""Writes a sketch to a path or URL, but never over one of its inputs."""

from typing import Any

from daskketch.engine import store
from daskketch.errors import SketchError
from daskketch.value.file import Options, to_bytes
from daskketch.value.record import Record


def save(record: Record, url: Any, storage_options: Options = None) -> None:
    storage, url = store.locate(url, storage_options)
    if any(file.url == url for each in record.coverage for file in each.inputs):
        raise SketchError(
            f"{url} is one of the files that were sketched. Save the sketch under another name."
        )
    store.write(storage, url, to_bytes(record))
