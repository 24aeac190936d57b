"""Opens everything that is not files: arrays, data frames, Arrow streams and Dask collections."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from daskketch.errors import SketchError, listing
from daskketch.sources.base import Source
from daskketch.sources.memory.collections import Collection, CollectionSource, as_collection
from daskketch.sources.memory.frames import Frame, as_frame
from daskketch.sources.memory.source import MemorySource, NamedSource
from daskketch.sources.memory.stream import open_stream
from daskketch.sources.numerals import EXACT_IN_FLOAT

_ACCEPTED = (
    "a path, folder, glob or URL of data files, or a list of them; a Delta or Iceberg table; a NumPy, SciPy "
    "sparse or Dask array; a pandas, Polars or Dask DataFrame; a dict of columns; or an Arrow table, "
    "dataset or stream"
)


def open_table(data: Any, *, names: Iterable[str] | None = None) -> Source:
    """`data` as a source. `names` are for the columns of an array, and default to x0, x1, ..."""
    block = as_frame(data) or as_collection(data)
    if block is not None and block.labels is None:
        return _join([block], [_numbered("x", block) if names is None else _checked(names, block)])
    source: Source | None
    if block is not None:
        source = _join([block], [block.labels or ()])
    elif isinstance(data, Mapping):
        source = _open_columns(data)
    else:
        source = data if isinstance(data, Source) else open_stream(data)
    if source is None:
        raise SketchError(f"Data of type {type(data).__name__} cannot be read. Pass {_ACCEPTED}.")
    if names is not None and list(names) != [name for name in source.schema if name not in source.hidden]:
        raise SketchError(
            f"names= is for arrays, and this {type(data).__name__} has column names of its own. "
            "Leave names= out, or rename the columns."
        )
    return source


def side_by_side(blocks: Sequence[tuple[Any, Iterable[str] | None, str]]) -> NamedSource:
    """Blocks of (array, names or None, prefix), whose rows align, as one source. Nothing is copied.

    A block without names takes its own labels, else its prefix if it is 1-D, else the prefix numbered
    from 0. A name that an earlier block has taken gets the prefix and "_" before it. The source's
    `block_names` holds the resulting names, a tuple for each block.
    """
    opened, all_names, taken = [], [], set[str]()
    for data, given, prefix in blocks:
        data = _from_list(data)
        block = _open_block(data, prefix)
        if given is not None:
            names = _checked(given, block)
        elif block.labels is not None:
            names = [label for i, label in enumerate(block.labels) if i not in block.hidden]
        else:
            names = [prefix] if len(getattr(data, "shape", [0])) == 1 else _numbered(prefix, block)
        own = set(names)
        for i, name in enumerate(names):
            while names[i] in taken or (names[i] != name and names[i] in own):
                names[i] = f"{prefix}_{names[i]}"
        taken.update(names)
        opened.append(block)
        all_names.append(names)
    return _join(opened, all_names)


def _open_columns(columns: Mapping[Any, Any]) -> Source:
    if not columns:
        raise SketchError("The dict has no columns. Give it an array for each column name.")
    blocks = [_open_block(_from_list(values), f"Column {name!r}") for name, values in columns.items()]
    for name, block in zip(columns, blocks, strict=True):
        if _width(block) != 1:
            raise SketchError(f"Column {name!r} holds {_width(block)} columns. Give each its own name.")
    return _join(blocks, [[str(name)] for name in columns])


def _from_list(data: Any) -> Any:
    if not isinstance(data, list | tuple | range):
        return data
    try:
        array = np.asarray(data)
    except ValueError:
        return np.fromiter(data, object)
    # Beside text, NumPy would turn numbers and NaN into text too. Beside NaN, it would round long integers.
    rounded = array.dtype.kind == "f" and (np.abs(array) >= np.float64(EXACT_IN_FLOAT)).any()
    return np.asarray(data, dtype=object) if rounded or array.dtype.kind in "SU" else array


def _open_block(data: Any, role: str) -> Frame | Collection:
    block = as_frame(data) or as_collection(data)
    if block is None:
        raise SketchError(
            f"{role} is of type {type(data).__name__}. Pass a list, or an array, series or data frame "
            "of NumPy, SciPy, pandas, Polars, Arrow or Dask."
        )
    return block


def _join(blocks: Sequence[Frame | Collection], names: Sequence[Sequence[str]]) -> NamedSource:
    frames = [block for block in blocks if isinstance(block, Frame)]
    return MemorySource(frames, names) if len(frames) == len(blocks) else CollectionSource(blocks, names)


def _width(block: Frame | Collection) -> int:
    return len(block.kinds()) - len(block.hidden)


def _numbered(prefix: str, block: Frame | Collection) -> list[str]:
    return [f"{prefix}{i}" for i in range(_width(block))]


def _checked(names: Iterable[str], block: Frame | Collection) -> list[str]:
    given = list(names) if isinstance(names, Iterable) and not isinstance(names, str | set) else None
    if given is None or not all(isinstance(name, str) for name in given):
        raise SketchError(f"names= takes a list of strings, one for each column, not {names!r}.")
    if len(given) != _width(block):
        raise SketchError(f"names= has {len(given)} names for {_width(block)} columns. Give one for each.")
    repeated = [name for name, count in Counter(given).items() if count > 1]
    if repeated:
        raise SketchError(f"names= repeats {listing(repeated)}. Give each column its own name.")
    return [str(name) for name in given]
