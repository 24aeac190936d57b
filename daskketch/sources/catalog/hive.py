"""Columns that are written in folder names, as in `year=2024/state=New%20York`."""

import re
from collections.abc import Sequence
from functools import lru_cache
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from daskketch.errors import SketchError
from daskketch.sources.base import Input

_NULL = "__HIVE_DEFAULT_PARTITION__"
_SQL_NULL = "NULL"  # as DuckDB once wrote it; among other text it stays text
_INTEGER = r"-?\d+"
_NUMBER = r"[-+]?(\d+\.?\d*(e[-+]\d+)?|\.\d+|inf|nan)"
_DAY = r"\d{4}-\d\d-\d\d"
_TIME = _DAY + r"[ T]\d\d:\d\d(:\d\d(\.\d+)?)?"
_TYPES = (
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


def repeated(value: pa.Scalar, nrows: int) -> pa.Array:
    """The column of a partition's value."""
    if value.is_valid and value.type in (pa.string(), pa.large_string()):
        return pa.DictionaryArray.from_arrays(np.zeros(nrows, np.int32), pa.repeat(value, 1), safe=False)
    return pa.repeat(value, nrows)


def _pairs(folder: str) -> dict[str, str | None]:
    pairs = (name.partition("=") for name in folder.split("/"))
    return {
        unquote(key): None if text == _NULL else unquote(text) for key, sign, text in pairs if key and sign
    }


def _without_zero_decimals(text: str) -> str:
    return re.sub(r"\.0*$", "", text.lower())


def _type_of(texts: set[str]) -> pa.DataType:
    """The first type that holds all the values that `texts` spell, and keeps them apart."""
    if not texts:
        return pa.null()
    whole = all(re.fullmatch(_INTEGER, text) for text in texts)
    for pattern, dtype in [(_INTEGER, pa.int64())] if whole else _TYPES:
        if all(re.fullmatch(pattern, text, re.IGNORECASE) for text in texts):
            try:
                values = pa.array(list(texts)).cast(dtype)
            except pa.ArrowInvalid:
                continue
            if not pa.types.is_integer(dtype) and not pa.types.is_floating(dtype):
                return dtype
            # "1" and "1.0" are one number, but "01" and "1" are two codes, as are "1.1" and "1.10".
            if len(values.unique()) == len({_without_zero_decimals(text) for text in texts}):
                return dtype
    return pa.string()


@lru_cache(maxsize=4096)
def _value(text: str | None, dtype: pa.DataType) -> pa.Scalar:
    if text is None or (text == _SQL_NULL and dtype != pa.string()):
        return pa.scalar(None, dtype)
    return pa.scalar(text).cast(dtype)


class Partitions:
    """The keys of a dataset's folders, and their types. It is small, whatever the number of files."""

    def __init__(self, files: Sequence[Input], root: str) -> None:
        self._top = above_partitions(root).rstrip("/") + "/"
        found = [_pairs(folder) for folder in dict.fromkeys(map(self.folder, files))]
        texts: dict[str, set[str]] = {}
        for pairs in found:
            for key, text in pairs.items():
                texts.setdefault(key, set()).add(_SQL_NULL if text is None else text)
        self.types = {key: _type_of(spelled - {_SQL_NULL}) for key, spelled in texts.items()}
        # Keys in the path that the user gave are the same in every row.
        self.constant = frozenset(_pairs(root[len(self._top) :]))

    def folder(self, file: Input) -> str:
        below = file.url[len(self._top) :] if file.url.startswith(self._top) else file.key
        return below.rpartition("/")[0]

    def values(self, file: Input) -> dict[str, pa.Scalar]:
        return {key: _value(text, self.types[key]) for key, text in _pairs(self.folder(file)).items()}

    def require(self, files: Sequence[Input], keys: Sequence[str]) -> None:
        for folder, file in {self.folder(file): file for file in files}.items():
            present = _pairs(folder)
            for key in keys:
                if key not in present:
                    raise SketchError(
                        f"{file.url} has no column {key!r}: other files lie in folders named {key}=..., and "
                        "this one does not. Move it into such a folder, or leave it out."
                    )
