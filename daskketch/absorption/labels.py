"""The identifiers of levels as they were stored. They stay in Arrow, with a column for each part of a^b."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa


def labels_at(
    identifiers: Sequence[pa.Array], coded_rows: slice | np.ndarray, codes: np.ndarray, first: int, end: int
) -> pa.Table:
    """The identifiers of the codes from `first` to `end`, all of which occur in `codes`."""
    new_rows = np.flatnonzero(codes >= first)
    rows = np.empty(end - first, np.int64)
    rows[codes[new_rows] - first] = new_rows
    rows = coded_rows.start + rows if isinstance(coded_rows, slice) else coded_rows[rows]
    return _table([_take(column, rows) for column in identifiers])


def joined_labels(parts: Sequence[tuple[np.ndarray, pa.Table | None]]) -> pa.Table | None:
    """The labels of several runs of keys, end to end. None stands for keys that are their own labels."""
    if all(labels is None for _, labels in parts):
        return None
    tables = [_table([pa.array(keys)]) if labels is None else labels for keys, labels in parts if len(keys)]
    if not tables:
        return None
    try:
        return pa.concat_tables(tables, promote_options="permissive").combine_chunks()
    except (pa.ArrowInvalid, pa.ArrowTypeError):  # files differ, as when one has dates and another has times
        texts = [_table([column.cast(pa.large_string()) for column in table.columns]) for table in tables]
        return pa.concat_tables(texts).combine_chunks()


def _take(column: pa.Array, rows: np.ndarray) -> pa.Array:
    if isinstance(column, pa.DictionaryArray):
        return _take(column.dictionary, column.indices.take(rows).to_numpy())
    if pa.types.is_string_view(column.type) or pa.types.is_binary_view(column.type):
        column = column.cast(pa.large_string() if pa.types.is_string_view(column.type) else pa.large_binary())
    taken = column.take(rows)
    return taken.cast(pa.large_string()) if pa.types.is_string(taken.type) else taken


def _table(columns: Sequence[pa.Array]) -> pa.Table:
    return pa.table(list(columns), names=[str(at) for at in range(len(columns))])
