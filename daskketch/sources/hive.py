"""Columns that are written in folder names, as in `year=2024/state=New%20York`."""

import re
from collections.abc import Sequence
from urllib.parse import unquote

import pyarrow as pa

from daskketch.errors import SketchError
from daskketch.sources.base import Input

_NULL = "__HIVE_DEFAULT_PARTITION__"
_NUMBER = r"[-+]?(\d+\.?\d*(e[-+]\d+)?|\.\d+|inf|nan)"
_DAY = r"\d{4}-\d\d-\d\d"
_TIME = _DAY + r"[ T]\d\d:\d\d(:\d\d(\.\d+)?)?"
_TYPES = (
    (r"-?\d+", pa.int64()),
    (_NUMBER, pa.float64()),
    (r"true|false", pa.bool_()),
    (_DAY, pa.date32()),
    (_TIME, pa.timestamp("us")),
    (_TIME, pa.timestamp("ns")),
    (_TIME + r"(Z|[-+]\d\d(:?\d\d)?)", pa.timestamp("us", "UTC")),
)


def above_partitions(folder: str) -> str:
    """The nearest folder at or above `folder` that is not named key=value."""
    while "=" in folder.rpartition("/")[2][1:]:
        folder = folder.rpartition("/")[0] or "/"
    return folder


def _pairs(folder: str) -> dict[str, str | None]:
    pairs = (name.partition("=") for name in folder.split("/"))
    return {
        unquote(key): None if text == _NULL else unquote(text) for key, sign, text in pairs if key and sign
    }


def _typed(texts: set[str]) -> dict[str, pa.Scalar]:
    """The values that `texts` spell, in the first type that holds them all and keeps them apart."""
    ordered = sorted(texts)
    values = pa.array(ordered, pa.string())
    whole = all(re.fullmatch(r"-?\d+", text) for text in ordered)
    for pattern, dtype in _TYPES[:1] if whole else _TYPES[1:]:
        if all(re.fullmatch(pattern, text, re.IGNORECASE) for text in ordered):
            try:
                cast = values.cast(dtype)
            except pa.ArrowInvalid:
                continue
            # "1" and "1.0" are one number, but "01" and "1" are two codes.
            if not whole or len(cast.unique()) == len(cast):
                return dict(zip(ordered, cast, strict=True))
    return dict(zip(ordered, values, strict=True))


class Partitions:
    """The keys of a dataset's folders, and their types. It is small, whatever the number of files."""

    def __init__(self, files: Sequence[Input], root: str) -> None:
        self._top = above_partitions(root).rstrip("/") + "/"
        found = [_pairs(folder) for folder in {self.folder(file) for file in files}]
        self.types: dict[str, pa.DataType] = {}
        for key in dict.fromkeys(key for pairs in [_pairs(self.folder(files[0])), *found] for key in pairs):
            values = _typed({text for pairs in found if (text := pairs.get(key)) is not None})
            self.types[key] = next(iter(values.values())).type if values else pa.null()
        # Keys in the path that the user gave are the same in every row.
        self.constant = frozenset(_pairs(root[len(self._top) :]))

    def folder(self, file: Input) -> str:
        below = file.url[len(self._top) :] if file.url.startswith(self._top) else file.key
        return below.rpartition("/")[0]

    def values(self, file: Input) -> dict[str, pa.Scalar]:
        return {
            key: pa.scalar(None, self.types[key]) if text is None else pa.scalar(text).cast(self.types[key])
            for key, text in _pairs(self.folder(file)).items()
        }

    def require(self, files: Sequence[Input], keys: Sequence[str]) -> None:
        for folder, file in {self.folder(file): file for file in files}.items():
            present = _pairs(folder)
            for key in keys:
                if key not in present:
                    raise SketchError(
                        f"{file.url} has no column {key!r}: other files lie in folders named {key}=..., and "
                        "this one does not. Move it into such a folder, or leave it out."
                    )
