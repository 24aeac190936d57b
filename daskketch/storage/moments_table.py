"""The columns of a saved moments sketch: a row for each pair of cells, and a column for each band."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from daskketch.band_moments import BandMoments

_BY_CELL = {"shift": np.float64, "magnitude": np.float64, "terms": np.int64}


def _band_name(grouping: int, band: int) -> str:
    return f"band_{grouping}_{band}"


def to_columns(groupings: Sequence[BandMoments]) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """The columns by name, and what the description says of each grouping."""
    width = len(groupings[0].shift)
    keys = [each.pairs[0] * width + each.pairs[1] for each in groupings]
    every = np.unique(np.concatenate(keys)).astype("<i8")
    columns, described = {"first_cell": every // width, "second_cell": every % width}, []
    for at, (moments, own) in enumerate(zip(groupings, keys, strict=True)):
        values = moments.values
        if len(own) < len(every):
            values = np.zeros((len(values), len(every)))
            values[:, np.searchsorted(every, own)] = moments.values
        columns |= {_band_name(at, band): np.ascontiguousarray(row, "<f8") for band, row in enumerate(values)}
        groups = None if moments.groups is None else [f"{group:016x}" for group in moments.groups.tolist()]
        by_cell = {name: getattr(moments, name).tolist() for name in _BY_CELL}
        described.append({"most": moments.most, "sizes": moments.sizes.tolist(), "groups": groups, **by_cell})
    return columns, {"moments": described}


def from_columns(
    columns: Mapping[str, np.ndarray], description: Mapping[str, Any]
) -> tuple[BandMoments, ...]:
    """Raises a ValueError for tables that no pass could have made."""
    pairs, width = np.stack([columns["first_cell"], columns["second_cell"]]), len(description["cells"])
    within = pairs.dtype.kind == "i" and ((pairs[1] >= 0) & (pairs[1] <= pairs[0]) & (pairs[0] < width)).all()
    if not (within and (np.diff(pairs[0] * width + pairs[1]) > 0).all() and np.sum(pairs[1] == 0) == width):
        raise ValueError("its pairs of cells are not in order")
    return tuple(_grouping(columns, pairs, at, description) for at in range(len(description["moments"])))


def _grouping(
    columns: Mapping[str, np.ndarray], pairs: np.ndarray, at: int, description: Mapping[str, Any]
) -> BandMoments:
    told, width = description["moments"][at], len(description["cells"])
    sizes, most = np.array(told["sizes"], np.int64), told["most"]
    values = np.array([columns[_band_name(at, band)] for band in range(len(sizes))], np.float64)
    shift, magnitude, terms = (np.array(told[name], dtype).reshape(width) for name, dtype in _BY_CELL.items())
    groups, listed = None, len(sizes) == most
    if told["groups"] is not None:
        groups = np.array([int(each, 16) for each in told["groups"]], np.uint64)
        listed = len(groups) == len(sizes) <= most and bool((groups[1:] > groups[:-1]).all() and sizes.all())
    if not (listed and sum(told["sizes"]) == description["nrows"] > 0):
        raise ValueError("its bands do not hold its rows")
    weighed = np.isfinite(values).all() and (values[sizes > 0, 0] > 0).all() and not values[sizes == 0].any()
    if not weighed or shift[0] or terms[0] or shift[terms != 0].any() or (magnitude < 0).any():
        raise ValueError("its cross-products are not valid")
    return BandMoments(pairs, values, sizes, groups, most, shift, magnitude, terms)
