"""Checks that a saved sketch is one that a pass could have made. A checksum shows only that it is unchanged.

Each check raises a ValueError that says what is wrong. They run before any work is sized by what the file says.
"""

import math
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow.parquet as pq

from daskketch.compressed import SketchKind
from daskketch.design.basis import Basis, Cell
from daskketch.design.coding import MAX_COLUMNS
from daskketch.design.terms import ROLES
from daskketch.reductions.methods import METHODS, make_operator
from daskketch.storage.effect_counts import METHODS_THAT_ABSORB
from daskketch.storage.record import Record

# Snappy, which `save` uses, shrinks data about 21 times at most. The rest is room for other writers.
_MOST_COMPRESSION, _ALWAYS_READ = 100, 64 << 20
_MOST_EXACT_BANDS = 10_000
_LARGEST_COUNT = 2**62


def _count(value: Any) -> bool:
    return type(value) is int and 0 <= value <= _LARGEST_COUNT


def _seed(value: Any) -> bool:
    return type(value) is int and value >= 0


def _number(value: Any) -> bool:
    return type(value) is float or (type(value) is int and abs(value) < 2**1000)


def _finite(value: Any) -> bool:
    return _number(value) and math.isfinite(value)


def _level(value: Any) -> bool:
    if isinstance(value, Decimal):
        return value.is_finite()
    return isinstance(value, str | bool) or (_number(value) and not math.isnan(value))


def _filters(value: Any) -> bool:
    """A condition, a list of conditions or of such lists, or the text of an expression."""
    if not isinstance(value, list):
        return value is None or isinstance(value, dict)
    if value and isinstance(value[0], str):
        return len(value) == 3
    return all(isinstance(each, list) and each and _filters(each) for each in value)


class _Either:
    def __init__(self, *shapes: Any) -> None:
        self.shapes = shapes


# A shape is a type, a predicate, a constant, [the shape of each item], (the shapes of a list's items in turn),
# {str: the shape of each value}, or {field: shape}. Fields that are not named here are ignored.
_FACTOR = {"name": str, "code": str, "columns": [str], "as_levels": bool, "coding": str}
_READING = ("groups", "rows", "nbytes", "total_groups", "total_rows", "total_nbytes")
_LAYOUT = {
    "sketch": str,
    "cells": [str],
    "witness": _Either(None, [str]),
    **dict.fromkeys(("band", "scale", "row_weight", "arrival"), _Either(None, str)),
}
_BANDS = {
    "most": _count,
    "sizes": [_count],
    "groups": _Either(None, [str]),
    "shift": [_finite],
    "magnitude": [_finite],
    "terms": [_count],
}
_SNAPSHOT = {
    "format": _Either("Delta", "Iceberg"),
    "table": str,
    "version": int,
    "schema": _Either(None, _count),
    "columns": {str: str},
    "deleted": {str: str},
}
_ABSORBED = {
    "n_levels": [_count],
    "n_clusters": [_count],
    "nested": [[bool]],
    "n_singletons": _count,
    "error": [_finite],
}
_DESCRIPTION = {
    "formula": {"text": str, **{role: [{"factors": [_FACTOR], "scale": _finite}] for role in ROLES}},
    "weights": _Either(None, _FACTOR),
    "cluster": _Either(None, _FACTOR),
    "missing": _Either("drop", "raise"),
    "states": {str: dict},
    "recipe": {
        "method": _Either(*METHODS),
        "pooling": _Either("disjoint", "independent"),
        "seed": _seed,
        "frequency": bool,
        **dict.fromkeys(("m", "J", "bands"), _count),
    },
    "independent": bool,
    "nrows": _count,
    "weight": _finite,
    "n_dropped": _count,
    "share_read": _Either(None, _finite),
    "reading": _Either(None, dict.fromkeys(_READING, _count)),
    "cells": [{"numbers": [(str, _Either(None, int, str))], "levels": [(str, _level)]}],
    "sums": [_number],
    "counts": [_count],
    "cross": _Either(None, [_number]),
    "noise": _Either(None, [_number]),
    "styles": {str: {str: str}},
    "orders": {str: _Either(None, [_level])},
    "coverage": [
        {
            "seed": _seed,
            "root": _Either(None, str),
            "inputs": [(str, str, _count, str)],
            "filters": _filters,
            "csv": _Either(None, dict),
            "totals": [_number],
        }
    ],
}


def _fits(value: Any, shape: Any) -> bool:
    match shape:
        case _Either():
            return any(_fits(value, each) for each in shape.shapes)
        case type():
            return type(value) is shape
        case list():
            return isinstance(value, list) and all(_fits(each, shape[0]) for each in value)
        case tuple():
            return isinstance(value, list) and len(value) == len(shape) and all(map(_fits, value, shape))
        case dict() if str in shape:
            return isinstance(value, dict) and all(
                _fits(list(item), (str, shape[str])) for item in value.items()
            )
        case dict():
            return isinstance(value, dict) and all(_fits(value[name], each) for name, each in shape.items())
    return shape(value) if callable(shape) else type(value) is type(shape) and value == shape


def _require(holds: Any, fault: str) -> None:
    if not holds:
        raise ValueError(fault)


def check_table(file: pq.ParquetFile, nbytes: int) -> None:
    """A small file can claim any number of rows, so this is asked of the footer before they are read."""
    schema, footer = file.schema_arrow, file.metadata
    _require(
        all(str(each) in ("double", "int64") for each in schema.types), "a column is not of 8-byte numbers"
    )
    _require(len(set(schema.names)) == len(schema), "two columns have one name")
    # The columns' own entries are not consulted, since Arrow aborts the process on a damaged one.
    nrows = sum(abs(footer.row_group(at).num_rows) for at in range(footer.num_row_groups))
    claimed = 8 * len(schema) * max(footer.num_rows, nrows)
    _require(claimed <= _ALWAYS_READ + _MOST_COMPRESSION * nbytes, "it claims far more values than it holds")


def check_description(told: Mapping[str, Any], columns: Mapping[str, np.ndarray]) -> None:
    """`told` is the decoded description."""
    moments = "moments" in told
    shapes: dict[str, Any] = {**_DESCRIPTION, **({"moments": [_BANDS]} if moments else {"layout": _LAYOUT})}
    for name, shape in (shapes | ({"second_cluster": _FACTOR} if "second_cluster" in told else {})).items():
        _require(_fits(told[name], shape), f"its field {name!r} is not valid")
    if "absorbed" in told:
        _check_absorbed(told)
    snapshots = [each["snapshot"] for each in told["coverage"] if "snapshot" in each]
    _require(_fits(snapshots, [_SNAPSHOT]), "its field 'snapshot' is not valid")
    spec, width = told["recipe"], len(told["cells"])
    _require(0 < width <= MAX_COLUMNS, f"it has {width:,} cells")
    _require(moments == (spec["method"] == "moments"), "its columns do not suit its method")
    if moments:
        _require(1 <= len(told["moments"]) <= 3, "its groupings do not suit its options")
        return
    layout = told["layout"]
    for names in (layout["cells"], layout["witness"]):
        _require(
            names is None or len(set(names)) == len(names) == width,
            "its cells and its columns differ in number",
        )
    sketch = columns[layout["sketch"]]
    # A Bernoulli sample has about m·J rows.
    _require(0 < spec["J"] * max(spec["m"], 1) <= 2 * len(sketch) + 100, "its rows do not match m and J")
    in_order = sketch.dtype.kind == "i" and (sketch[:-1] <= sketch[1:]).all()
    _require(
        in_order and ((sketch >= 0) & (sketch < spec["J"])).all(), "its sketches are not numbered in order"
    )


def _check_absorbed(told: Mapping[str, Any]) -> None:
    absorbed, n_ways = told["absorbed"], bool(told["cluster"]) + ("second_cluster" in told)
    _require(_fits(absorbed, _ABSORBED), "its field 'absorbed' is not valid")
    levels, clusters, nested, error = (
        absorbed[name] for name in ("n_levels", "n_clusters", "nested", "error")
    )
    suits = (
        told["recipe"]["method"] in METHODS_THAT_ABSORB and told["reading"] is None and told["cross"] is None
    )
    _require(suits, "its absorbed effects do not suit its options")
    _require(
        len(error) == len(told["cells"]) and min(error, default=0) >= 0, "an error of demeaning is not valid"
    )
    terms = [term["factors"] for term in told["formula"]["effects"]]
    identifiers = {frozenset(each["code"] for each in factors if each["as_levels"]) for factors in terms}
    has_intercepts = any(all(each["as_levels"] for each in factors) for factors in terms)
    listed = has_intercepts and all(identifiers) and len(identifiers) == len(levels) == len(nested)
    counted = all(len(each) == n_ways for each in (clusters, *nested))
    _require(
        listed and counted and all(0 < count <= told["nrows"] for count in levels + clusters),
        "its counts of levels do not suit its effects",
    )


def check_record(record: Record) -> None:
    (_check_moments if record.compressed.band_moments else _check_rows)(record)
    _require(record.spec.clusters < 2 or record.compressed.kind.exact, "its clusters do not suit its method")
    _check_totals(record)
    _check_cells(record.basis)
    for factor in record.design.formula.factors():
        _require(_is_unicode(factor.name + factor.coding), "a name or a level is not valid text")
    formula = record.design.formula
    _require(
        all(term.factors for term in formula.response + formula.effects + formula.endogenous),
        "a term is empty",
    )
    _require(all(factor.columns for factor in formula.factors()), "a term has no column")
    _require(len(record.design.products) < MAX_COLUMNS, "it has too many terms")


def _check_moments(record: Record) -> None:
    spec, data = record.spec, record.compressed
    sampled = record.reading is not None
    wanted = 2 * spec.clusters - 1 if spec.clusters else 1 + (sampled or spec.frequency)
    _require(data.kind is SketchKind.MOMENTS and not data.independent, "its method and its kind disagree")
    _require(len(data.band_moments) == wanted and spec.J == 1, "its groupings do not suit its options")
    _require(
        sampled == (spec.bands > 0) and not (sampled and spec.clusters), "its bands do not suit its options"
    )
    allowed = [spec.m] if spec.m else [2**power for power in range(6, 11)]
    _require(
        all(each.most in allowed and each.most > 1 for each in data.band_moments), "its bands do not match m"
    )
    weight = data.band_moments[0].values[:, 0].sum()
    _require(math.isclose(weight, data.totals.weight, rel_tol=1e-6), "its counts of rows disagree")


def _check_rows(record: Record) -> None:
    spec, data = record.spec, record.compressed
    exact, hashed = spec.method == "exact", spec.method == "countsketch"
    kind = make_operator(spec).kind
    _require(data.kind is kind and data.independent == spec.independent, "its method and its law disagree")
    sampled = kind in (SketchKind.SAMPLED, SketchKind.RESAMPLED, SketchKind.GREEDY)
    if exact:
        sized = (spec.m, spec.J) == (0, 1) and len(data.rows) and data.rows[0, 0]
    else:
        sized = spec.m and (spec.method == "bernoulli" or (np.diff(data.bounds) == spec.m).all())
    _require(sized, "its rows do not match m and J")
    has_auxiliary = kind in (SketchKind.DENSE, SketchKind.ORTHOGONAL, SketchKind.GREEDY) or (
        hashed and (spec.independent or spec.frequency)
    )
    wanted = {
        "auxiliary_sketch": has_auxiliary,
        "band": spec.bands > 0,
        "rounding_error": exact,
        **dict.fromkeys(("scale", "row_weight", "arrival"), sampled),
    }
    for name, present in wanted.items():
        _require((getattr(data, name) is not None) == present, f"its {name} does not suit its method")
    for values in (data.rows, data.auxiliary_sketch, data.scale, data.row_weight):
        _require(values is None or np.isfinite(values).all(), "some of its values are not finite")
    if data.auxiliary_sketch is not None:
        # Two sketches of the same data cannot differ so much that only one has squares that overflow.
        overflows = np.abs(data.auxiliary_sketch).max(axis=0) > 1e150
        _require((np.abs(data.rows[:, overflows]).max(axis=0) > 1e100).all(), "its two sketches disagree")
    for values in (data.scale, data.row_weight):
        _require(values is None or (values > 0).all(), "a row's weight is not positive")
    _require(data.arrival is None or not np.isnan(data.arrival).any(), "a row's random key is missing")
    _require(
        data.arrival is None or kind is SketchKind.GREEDY or (data.arrival >= 0).all(),
        "a row's random key is negative",
    )

    grouped = record.reading is not None or (bool(record.design.clusters) and not exact)
    most = _MOST_EXACT_BANDS if exact else len(data.rows) * hashed
    _require(grouped == (spec.bands > 0) and spec.bands <= most, "its bands do not suit its options")
    if data.band is not None:
        valid = data.band.dtype.kind == "i" and ((data.band >= 0) & (data.band < spec.bands)).all()
        _require(valid, "a row lies in no band")


def _check_totals(record: Record) -> None:
    data, reading = record.compressed, record.reading
    totals = data.totals
    counted = 0 < totals.nrows == totals.counts[0] == totals.counts.max()
    weighed = totals.weight > 0 and totals.weight == totals.sums[0]
    if record.design.weights is None:
        weighed = weighed and not totals.frequency and math.isclose(totals.weight, totals.nrows)
    _require(counted and weighed and totals.nobs > 0, "its counts of rows disagree")
    _require(not np.isnan(totals.sums).any(), "a total is missing")
    _require(
        data.rounding_error is None or not (data.rounding_error < 0).any(), "a rounding error is negative"
    )
    _require(record.provenance, "it does not say what was read")
    if reading is None:
        _require(data.share_read is None, "it does not say which share was read")
    else:
        valid = 0 < reading.groups <= reading.total_groups
        _require(
            valid and data.share_read == reading.groups / reading.total_groups,
            "its share of row groups is wrong",
        )


def _is_unicode(text: str) -> bool:
    """JSON can spell half of a surrogate pair, which no data hold and pandas cannot store."""
    return text.encode(errors="replace").decode() == text


def _check_cells(basis: Basis) -> None:
    _require(
        basis.cells[0] == Cell() and len(basis.position) == len(basis.cells), "its cells are not distinct"
    )
    for cell in basis.cells:
        for parts in cell:
            codes = [code for code, _ in parts]
            _require(codes == sorted(codes), "a cell's factors are out of order")
        _require(2 ** len(cell.levels) <= MAX_COLUMNS, "a term has too many categoricals")
        _require(_is_unicode(cell.name), "a name or a level is not valid text")
    orders = {code: set(order) for code, order in basis.observed.orders.items() if order}
    for code, levels in orders.items():
        _require(len(levels) == len(basis.observed.orders[code] or ()), "an order lists a level twice")
    for code, level in (pair for cell in basis.cells for pair in cell.levels):
        _require(code not in orders or level in orders[code], "an order lacks a level that the data have")
    # Arranging the levels raises if they cannot be compared, or are not of their recorded type.
    _require(all(basis.levels.values()), "a categorical has no level")
