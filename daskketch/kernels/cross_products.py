"""Kernels that add rows to the cross-products of their bands.

A block of rows is sorted by band and copied into panels of eight columns: `tile[panel, row, column]`. Each band's
rows are then consecutive and already in the layout that a matrix product wants, so one small kernel serves narrow
and wide designs alike. Indices are unsigned, which spares Numba a check for negative ones.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import extending

from daskketch.kernels.addresses import floats
from daskketch.kernels.jit import kernel
from daskketch.kernels.prefetch import prefetch_to_write

intrinsic: Any = extending.intrinsic  # its stubs count the typing context among the arguments

PANEL = 8
_HALF = PANEL // 2
_AHEAD = 24  # rows
_LANES = ir.VectorType(ir.DoubleType(), PANEL)


def _vector_at(builder: Any, pointer: Any) -> Any:
    return builder.bitcast(pointer, _LANES.as_pointer())


def _plus_product(builder: Any, total: Any, vector: Any, scalar: Any) -> Any:
    single = builder.insert_element(ir.Constant(_LANES, None), scalar, ir.IntType(32)(0))
    spread = builder.shuffle_vector(single, single, ir.Constant(ir.VectorType(ir.IntType(32), PANEL), None))
    return builder.fadd(total, builder.fmul(vector, spread, flags=["contract"]), flags=["contract"])


@intrinsic
def _add_outer_products(typing_context: Any, out: Any, left: Any, right: Any, count: Any) -> Any:
    """out[a, b] += Σ left[i, a]·right[i, b] for four values of a and eight of b, over `count` > 0 rows of a panel.

    The arguments are addresses. Numba's own vectoriser does not keep the 32 sums in registers.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        out, left, right = (builder.inttoptr(each, ir.DoubleType().as_pointer()) for each in arguments[:3])
        index, entry = ir.IntType(64), builder.block
        loop, done = builder.append_basic_block("row"), builder.append_basic_block("done")
        builder.branch(loop)
        builder.position_at_end(loop)
        row, sums = builder.phi(index), [builder.phi(_LANES) for _ in range(_HALF)]
        start = builder.mul(row, index(PANEL))
        values = builder.load(_vector_at(builder, builder.gep(right, [start])), align=8)
        factors = [builder.load(builder.gep(left, [builder.add(start, index(a))])) for a in range(_HALF)]
        added = [
            _plus_product(builder, total, values, each) for total, each in zip(sums, factors, strict=True)
        ]
        following = builder.add(row, index(1))
        for phi, later in zip([row, *sums], [following, *added], strict=True):
            phi.add_incoming(ir.Constant(phi.type, None), entry)
            phi.add_incoming(later, loop)
        builder.cbranch(builder.icmp_unsigned("<", following, arguments[3]), loop, done)
        builder.position_at_end(done)
        for a, total in enumerate(added):
            target = _vector_at(builder, builder.gep(out, [index(a * PANEL)]))
            builder.store(builder.fadd(builder.load(target, align=8), total), target, align=8)

    return numba.void(numba.int64, numba.int64, numba.int64, numba.int64), generate


@intrinsic
def _add_scaled_row(typing_context: Any, out: Any, row: Any, scale: Any) -> Any:
    """out[:8] += scale·row[:8], for two addresses."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        out, row = (builder.inttoptr(each, _LANES.as_pointer()) for each in arguments[:2])
        total = _plus_product(builder, builder.load(out, align=8), builder.load(row, align=8), arguments[2])
        builder.store(total, out, align=8)

    return numba.void(numba.int64, numba.int64, numba.float64), generate


@kernel
def sort_by_band(band: np.ndarray, bands: int, place: np.ndarray) -> np.ndarray:
    """Fill in each row's place in a stable sort, and return where each band starts.

    Rows that do not count have the band `bands`, and so come last.
    """
    starts = np.zeros(bands + 2, np.int64)
    for i in range(len(band)):
        starts[np.uint64(band[i]) + np.uint64(1)] += 1
    starts = np.cumsum(starts)
    free = starts.astype(np.uint32)
    for i in range(len(band)):
        place[i] = free[band[i]]
        free[band[i]] += 1
    return starts[:-1]


@kernel
def pack(
    addresses: np.ndarray, shift: np.ndarray, scale: np.ndarray, place: np.ndarray, tile: np.ndarray
) -> None:
    """Copy (column - shift)·scale to each row's place. Eight columns at a time fill whole lines of the cache."""
    count = len(place)
    for panel in range(len(tile)):
        at, by, out = addresses[PANEL * panel :], shift[PANEL * panel :], tile[panel]
        a, b, c, d = floats(at[0], count), floats(at[1], count), floats(at[2], count), floats(at[3], count)
        e, f, g, h = floats(at[4], count), floats(at[5], count), floats(at[6], count), floats(at[7], count)
        sa, sb, sc, sd, se, sf, sg, sh = by[0], by[1], by[2], by[3], by[4], by[5], by[6], by[7]
        origin = np.int64(out.ctypes.data)
        for i in range(count):
            prefetch_to_write(origin + 8 * PANEL * np.int64(place[np.uint64(min(i + _AHEAD, count - 1))]))
            row, root = place[i], scale[i]
            va, vb, vc, vd = (a[i] - sa) * root, (b[i] - sb) * root, (c[i] - sc) * root, (d[i] - sd) * root
            ve, vf, vg, vh = (e[i] - se) * root, (f[i] - sf) * root, (g[i] - sg) * root, (h[i] - sh) * root
            out[row, 0], out[row, 1], out[row, 2], out[row, 3] = va, vb, vc, vd
            out[row, 4], out[row, 5], out[row, 6], out[row, 7] = ve, vf, vg, vh


@kernel
def add_dense(tile: np.ndarray, starts: np.ndarray, out: np.ndarray) -> None:
    """Add each band's cross-products to `out[band]`: 8×8 blocks of the lower triangle, row after row."""
    origin, stride, row_bytes = np.int64(tile.ctypes.data), tile.strides[0], 8 * PANEL
    for band in range(len(starts) - 1):
        # Runs this short keep a panel in the first cache and a wide band in the second.
        for low in range(starts[band], starts[band + 1], 128):
            count, rows = min(128, starts[band + 1] - low), origin + low * row_bytes
            target = np.int64(out.ctypes.data) + band * out.strides[0]
            for a in range(len(tile)):
                for b in range(a + 1):
                    left, right = rows + a * stride, rows + b * stride
                    _add_outer_products(target, left, right, count)
                    _add_outer_products(target + _HALF * row_bytes, left + 8 * _HALF, right, count)
                    target += PANEL * row_bytes


@kernel
def place_levels(levels: np.ndarray, codes: np.ndarray, place: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(place)):
        out[place[i]] = levels[np.uint32(codes[i])]


@kernel
def add_levels(
    tile: np.ndarray, starts: np.ndarray, level: np.ndarray, values: np.ndarray | None, out: np.ndarray
) -> None:
    """Add each row of the tile, times its value, to `out[band, level]`."""
    row_bytes, level_bytes, run = 8 * PANEL, out.strides[1], np.zeros(out.shape[1:])
    for band in range(len(starts) - 1):
        # Rounding error grows with the length of a sum, so long runs are summed apart.
        apart = starts[band + 1] - starts[band] > 8 * len(run)
        table = run if apart else out[band]
        for panel in range(len(tile)):
            rows = np.int64(tile.ctypes.data) + panel * tile.strides[0]
            target = np.int64(table.ctypes.data) + panel * row_bytes
            for i in range(np.uint64(starts[band]), np.uint64(starts[band + 1])):
                scale = 1.0 if values is None else values[i]
                _add_scaled_row(
                    target + np.int64(level[i]) * level_bytes, rows + np.int64(i) * row_bytes, scale
                )
        if apart:
            _empty_into(run.reshape(-1), out[band].reshape(-1))


@kernel
def add_pairs(
    starts: np.ndarray, first: np.ndarray, second: np.ndarray, values: np.ndarray | None, out: np.ndarray
) -> None:
    """Add each row's value, or one, to `out[band, first, second]`."""
    run = np.zeros((0, 0) if values is None else out.shape[1:], out.dtype)
    for band in range(len(starts) - 1):
        apart = values is not None and starts[band + 1] - starts[band] > 8 * run.size
        table = run if apart else out[band]
        for i in range(np.uint64(starts[band]), np.uint64(starts[band + 1])):
            if values is None:
                table[first[i], second[i]] += 1
            else:
                table[first[i], second[i]] += values[i]
        if apart:
            _empty_into(run.reshape(-1), out[band].reshape(-1))


@kernel(inline="always")
def _empty_into(run: np.ndarray, total: np.ndarray) -> None:
    for i in range(len(run)):
        total[i] += run[i]
        run[i] = 0


@kernel
def add_bands(table: np.ndarray, moves: np.ndarray, out: np.ndarray) -> None:
    for band in range(len(moves)):
        source, target = table[band], out[moves[band]]
        for i in range(len(source)):
            target[i] += source[i]


@kernel
def add_entries(
    table: np.ndarray, offsets: np.ndarray, moves: np.ndarray, places: np.ndarray, out: np.ndarray
) -> None:
    """Add `table[band, offsets]` to `out[moves[band], places]`."""
    for band in range(len(moves)):
        source, target = table[band], out[moves[band]]
        for i in range(len(offsets)):
            target[np.uint64(places[i])] += source[np.uint64(offsets[i])]


@kernel
def add_shift(
    sums: np.ndarray, change: np.ndarray, pairs: np.ndarray, moves: np.ndarray, out: np.ndarray
) -> None:
    """Add what each band's cross-products gain when `change` is added to columns that had these sums."""
    for band in range(len(moves)):
        before, target = sums[band], out[moves[band]]
        after = before + change * before[0]
        for i in range(len(target)):
            row, column = np.uint64(pairs[0, i]), np.uint64(pairs[1, i])
            target[i] += change[row] * after[column] + change[column] * before[row]
