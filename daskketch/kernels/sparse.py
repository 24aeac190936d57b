"""Loops over sparse tables in compressed rows: row r holds the entries from starts[r] to starts[r + 1].

Unlike SciPy's, these tables may leave their values out, which means that all are one. That is the usual case
in a panel, and takes a third of the memory. Indices are unsigned, which spares Numba a test for each.
"""

import numpy as np

from daskketch.kernels.jit import kernel
from daskketch.kernels.prefetch import AHEAD, prefetch

LANES = 4  # dense operands have a multiple of this many columns, which the loops keep in registers


@kernel
def add_entries(rows: np.ndarray, columns: np.ndarray, values: np.ndarray | None, dense: np.ndarray) -> None:
    for entry in range(len(rows)):
        dense[np.uint32(rows[entry]), np.uint32(columns[entry])] += 1.0 if values is None else values[entry]


@kernel
def count_entries(rows: np.ndarray, row_codes: np.ndarray, lengths: np.ndarray) -> None:
    for row in rows:
        lengths[np.uint32(row_codes[np.uint32(row)])] += 1


@kernel
def place_entries(
    rows: np.ndarray,
    row_codes: np.ndarray,
    columns: np.ndarray,
    column_codes: np.ndarray | None,
    cursors: np.ndarray,
    placed: np.ndarray,
    positions: np.ndarray | None,
) -> None:
    """One step of a counting sort by row. It recodes rows and columns, and notes where each entry went."""
    for entry in range(len(rows)):
        if entry + 3 * AHEAD < len(rows):  # each lookup leads to the next
            prefetch(row_codes, rows[entry + 3 * AHEAD])
            prefetch(cursors, row_codes[np.uint32(rows[entry + 2 * AHEAD])])
            prefetch(placed, cursors[np.uint32(row_codes[np.uint32(rows[entry + AHEAD])])])
        row, column = np.uint32(row_codes[np.uint32(rows[entry])]), np.uint32(columns[entry])
        at = cursors[row]
        cursors[row] = at + 1
        placed[np.uint64(at)] = column if column_codes is None else column_codes[column]
        if positions is not None:
            positions[entry] = at


@kernel
def count_distinct(starts: np.ndarray, columns: np.ndarray, width: int, stride: int) -> tuple[int, int]:
    """The entries and the distinct entries in every `stride`-th row."""
    last_row = np.full(width, -1, np.int32)
    entries = distinct = 0
    for row in range(0, len(starts) - 1, stride):
        entries += starts[row + 1] - starts[row]
        for column in columns[starts[row] : starts[row + 1]]:
            distinct += last_row[np.uint32(column)] != row
            last_row[np.uint32(column)] = row
    return entries, distinct


@kernel
def merge_duplicates(starts: np.ndarray, columns: np.ndarray, width: int) -> np.ndarray:
    """Keep the first of each row's equal entries, in place. Returns the new position of every old entry."""
    position = np.full(width, -1, np.int64)
    targets = np.empty(len(columns), np.int64)
    size = 0
    for row in range(len(starts) - 1):
        begin, starts[row] = starts[row], size
        for entry in range(begin, starts[row + 1]):
            column = np.uint32(columns[entry])
            if position[column] < starts[row]:
                position[column], columns[size] = size, column
                size += 1
            targets[entry] = position[column]
    starts[-1] = size
    return targets


@kernel(fastmath={"contract"})
def multiply(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray | None, dense: np.ndarray, out: np.ndarray
) -> None:
    """out += table @ dense"""
    last, width = np.uint64(len(columns) - 1), dense.shape[1]
    for row in range(len(starts) - 1):
        for group in range(width // LANES):
            j = group * LANES
            a = b = c = d = 0.0
            for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                column, value = np.uint32(columns[entry]), 1.0 if values is None else values[entry]
                prefetch(dense, columns[min(entry + np.uint64(AHEAD), last)] * width + j)
                a += value * dense[column, j]
                b += value * dense[column, j + 1]
                c += value * dense[column, j + 2]
                d += value * dense[column, j + 3]
            out[row, j] += a
            out[row, j + 1] += b
            out[row, j + 2] += c
            out[row, j + 3] += d


@kernel(fastmath={"contract"})
def multiply_transposed(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray | None, dense: np.ndarray, out: np.ndarray
) -> None:
    """out += table.T @ dense"""
    last, width = np.uint64(len(columns) - 1), dense.shape[1]
    for row in range(len(starts) - 1):
        for group in range(width // LANES):
            j = group * LANES
            a, b, c, d = dense[row, j], dense[row, j + 1], dense[row, j + 2], dense[row, j + 3]
            for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                column, value = np.uint32(columns[entry]), 1.0 if values is None else values[entry]
                prefetch(out, columns[min(entry + np.uint64(AHEAD), last)] * width + j)
                out[column, j] += value * a
                out[column, j + 1] += value * b
                out[column, j + 2] += value * c
                out[column, j + 3] += value * d


@kernel
def add_partners(
    starts: np.ndarray,
    columns: np.ndarray,
    counts: np.ndarray | None,
    first_row: int,
    of_rows: np.ndarray,
    of_columns: np.ndarray,
) -> None:
    """Add to each row the codes of its columns, and to each column the codes of its rows, modulo 2³²."""
    for row in range(len(starts) - 1):
        for entry in range(starts[row], starts[row + 1]):
            count = 1 if counts is None else np.int64(counts[entry])
            of_rows[row] += np.uint32(count * columns[entry])
            of_columns[columns[entry]] += np.uint32(count * (first_row + row))


@kernel(inline="always")
def _root(parents: np.ndarray, code: np.uint32) -> np.uint32:
    while parents[code] != code:
        parents[code] = parents[parents[code]]
        code = parents[code]
    return code


@kernel
def link_columns(starts: np.ndarray, columns: np.ndarray, width: int) -> np.ndarray:
    """For each column, the least one that a chain of shared rows leads to. This is union-find."""
    parents, groups = np.arange(width).astype(np.uint32), width
    for row in range(len(starts) - 1):
        if groups == 1:
            break
        for entry in range(starts[row] + 1, starts[row + 1]):
            one, other = (
                _root(parents, np.uint32(columns[entry - 1])),
                _root(parents, np.uint32(columns[entry])),
            )
            if one != other:
                parents[max(one, other)], groups = min(one, other), groups - 1
    for code in range(width):
        parents[code] = parents[parents[code]]  # a parent is never after its child
    return parents.astype(np.int32)


@kernel(fastmath={"contract"})
def multiply_tables(
    left_starts: np.ndarray,
    left_columns: np.ndarray,
    left_values: np.ndarray | None,
    scale: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray | None,
    width: int,
    upper: bool,
    room: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """left @ diag(scale) @ table by Gustavson's method, or its upper triangle.

    If the result has more than `room` entries, its starts come back empty.
    """
    n_rows = len(left_starts) - 1
    out_starts = np.zeros(n_rows + 1, np.int64)
    # Pages that are never written cost nothing.
    out_columns, out_values = np.empty(room, np.int32), np.empty(room)
    sums, last_row, touched = np.zeros(width), np.full(width, -1, np.int32), np.empty(width, np.uint32)
    size = 0
    for row in range(n_rows):
        n_touched = 0
        for link in range(np.uint64(left_starts[row]), np.uint64(left_starts[row + 1])):
            middle = np.uint64(left_columns[link])
            factor = scale[middle] if left_values is None else scale[middle] * left_values[link]
            for entry in range(np.uint64(starts[middle]), np.uint64(starts[middle + np.uint64(1)])):
                column = np.uint32(columns[entry])
                if last_row[column] != row:
                    last_row[column], touched[n_touched] = row, column
                    n_touched += 1
                sums[column] += factor if values is None else factor * values[entry]
        for column in touched[:n_touched]:
            if not upper or column >= row:
                if size == room:
                    return out_starts[:0], out_columns[:0].copy(), out_values[:0].copy()
                out_columns[size], out_values[size] = column, sums[column]
                size += 1
            sums[column] = 0.0
        out_starts[row + 1] = size
    return out_starts, out_columns[:size].copy(), out_values[:size].copy()
