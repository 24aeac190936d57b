"""Steps shared by every type of column, on the raw cells that the parser returns."""

import re
from collections.abc import Callable, Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskketch.sources.csv.encoding import decode
from daskketch.sources.csv.options import USUAL_MISSING, option

_PADDING = " \t\r\n\0\xa0\u202f\u3000\ufeff"
_QUOTED_AFTER_SPACE = r'^ +"(.*)" *$'


class BadCell(Exception):
    """A cell that cannot be read. The piece that holds it adds the file, line, column and value."""

    def __init__(self, row: int, complaint: str) -> None:
        super().__init__(row, complaint)
        self.row, self.complaint = row, complaint


def first(mask: pa.Array) -> int | None:
    row = pc.index(mask, True).as_py()
    return None if row < 0 else row


def spelled(cells: pa.Array) -> bytes:
    """All the cells' bytes in one string, which is far quicker to search than each cell."""
    _, offsets, data = cells.buffers()
    if data is None or not len(cells):
        return b""
    return data[: np.frombuffer(offsets, np.int32)[cells.offset + len(cells)]].to_pybytes()


def try_cast(cells: pa.Array, dtype: pa.DataType) -> pa.Array | None:
    try:
        cells[:32].cast(dtype)  # a cast that fails still visits every cell, slowly
        return cells.cast(dtype)
    except pa.ArrowInvalid:
        return None


def by_distinct(cells: pa.Array, convert: Callable[[pa.Array], pa.Array]) -> tuple[pa.Array, pa.Array]:
    """Each distinct cell, converted once, and the index of every row into those."""
    coded = cells.dictionary_encode()
    try:
        return convert(coded.dictionary), coded.indices
    except BadCell as bad:
        raise BadCell(pc.index(coded.indices, bad.row).as_py(), bad.complaint) from None


def as_text(cells: pa.Array, encoding: str | None) -> pa.Array:
    """Raw cells decoded and trimmed."""
    everything = spelled(cells)
    if everything.isascii():
        text = cells.view(pa.string())
        if not any(space in everything for space in b" \t\r\n\0"):
            return text
    else:
        values, indices = by_distinct(cells, lambda distinct: _decode(distinct, encoding))
        text = values.take(indices)
    if b' "' in everything:
        text = pc.replace_substring_regex(text, _QUOTED_AFTER_SPACE, r"\1")
    if b"\r" in everything:
        text = pc.replace_substring_regex(text, r"\r\n?", "\n")
    return pc.utf8_trim(text, _PADDING)


def _decode(cells: pa.Array, encoding: str | None) -> pa.Array:
    texts: list[str] = []
    try:
        for raw in cells.to_pylist():
            texts.append(decode(raw, encoding))
    except UnicodeDecodeError:
        raise BadCell(
            len(texts),
            f"is not {encoding or 'UTF-8 or Western European'} text. State the file's encoding, as in "
            f"{option(encoding='cp1251')}.",
        ) from None
    return pa.array(texts, pa.string())


def null_where(text: pa.Array, mask: pa.Array) -> pa.Array:
    return pc.if_else(mask, pa.scalar(None, text.type), text) if mask.true_count else text


def without(text: pa.Array, spellings: Iterable[str]) -> pa.Array:
    return null_where(text, pc.is_in(text, pa.array(["", *spellings])))


def without_usual(text: pa.Array) -> pa.Array:
    return null_where(text, pc.is_in(pc.ascii_lower(text), pa.array(USUAL_MISSING)))


def matches(text: pa.Array, pattern: str | re.Pattern[str]) -> pa.Array:
    """Which cells match as a whole. Null cells give null."""
    return pc.match_substring_regex(text, f"^(?:{getattr(pattern, 'pattern', pattern)})$")
