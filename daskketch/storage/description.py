"""The JSON that describes a saved sketch. Each field is named here, since it may never change."""

from typing import Any

import numpy as np

from daskketch.compressed import ColumnTotals, Compressed, SketchKind
from daskketch.design.basis import Basis, Cell, Observed
from daskketch.design.design import Design
from daskketch.design.terms import ROLES, Factor, Formula, Term
from daskketch.json_values import decode, encode
from daskketch.reductions.base import SketchSpec
from daskketch.reductions.moments.method import factored
from daskketch.sources.base import Input, Snapshot
from daskketch.storage.effect_counts import EffectCounts
from daskketch.storage.provenance import Provenance
from daskketch.storage.record import Reading, Record

_SPEC = ("method", "m", "J", "pooling", "seed", "bands", "frequency")
_READING = ("groups", "rows", "nbytes", "total_groups", "total_rows", "total_nbytes")
_SNAPSHOT = ("format", "table", "version", "schema", "columns", "deleted")
_EFFECTS = ("n_levels", "n_clusters", "nested", "n_singletons")
_FACTOR = ("name", "code", "columns", "as_levels", "coding")


def _fields(value: Any, names: tuple[str, ...]) -> dict[str, Any] | None:
    return None if value is None else {name: getattr(value, name) for name in names}


def describe_design(design: Design) -> dict[str, Any]:
    roles = {
        role: [
            {"factors": [_fields(factor, _FACTOR) for factor in term.factors], "scale": term.scale}
            for term in getattr(design.formula, role)
        ]
        for role in ROLES
    }
    return encode(
        {
            "formula": {"text": design.formula.text, **roles},
            "weights": _fields(design.weights, _FACTOR),
            "cluster": _fields(design.clusters[0] if design.clusters else None, _FACTOR),
            **({"second_cluster": _fields(design.clusters[1], _FACTOR)} if design.clusters[1:] else {}),
            "missing": design.missing,
            "states": design.states,
        }
    )


def describe_record(record: Record) -> dict[str, Any]:
    """All but the arrays that have an entry for each row of the sketch."""
    compressed, totals, observed = record.compressed, record.compressed.totals, record.basis.observed
    vectors = {
        "sums": totals.sums,
        "counts": totals.counts,
        "cross": totals.cross,
        "noise": compressed.rounding_error,
    }
    rest = {
        "recipe": _fields(record.spec, _SPEC),
        "law": compressed.kind.value,
        "independent": compressed.independent,
        "nobs": totals.nobs,
        "nrows": totals.nrows,
        "weight": totals.weight,
        "n_dropped": record.n_dropped,
        "share_read": compressed.share_read,
        "reading": _fields(record.reading, _READING),
        "cells": [{"numbers": cell.numbers, "levels": cell.levels} for cell in record.basis.cells],
        **{name: None if vector is None else vector.tolist() for name, vector in vectors.items()},
        "styles": observed.styles,
        "orders": observed.orders,
    }
    if compressed.demeaned is not None:
        rest["absorbed"] = {
            **(_fields(record.effects, _EFFECTS) or {}),
            "error": compressed.demeaned.error.tolist(),
        }
    provenance = [
        {
            "seed": each.seed,
            "root": each.root,
            "inputs": [[file.url, file.key, file.size, file.version] for file in each.inputs],
            "filters": each.filters,
            "csv": each.csv,
            "totals": encode(each.totals),
            **({"snapshot": _fields(each.snapshot, _SNAPSHOT)} if each.snapshot else {}),
        }
        for each in record.provenance
    ]
    return {**describe_design(record.design), **encode(rest), "coverage": provenance}


def decoded(description: dict[str, Any]) -> dict[str, Any]:
    """The options in `provenance` stay as they were written, since they are compared in that form."""
    told = {name: decode(value) for name, value in description.items() if name != "coverage"}
    told["coverage"] = [{**each, "totals": decode(each["totals"])} for each in description["coverage"]]
    return told


def record_of(told: dict[str, Any], arrays: dict[str, Any]) -> Record:
    """`told` is the decoded description, and `arrays` holds the fields of `Compressed` that it lacks."""
    clusters = tuple(_factor(told[key]) for key in ("cluster", "second_cluster") if told.get(key))
    spec = SketchSpec(**{name: told["recipe"][name] for name in _SPEC}, clusters=len(clusters))
    roles: dict[str, Any] = {
        role: tuple(
            Term(tuple(map(_factor, term["factors"])), term["scale"]) for term in told["formula"][role]
        )
        for role in ROLES
    }
    design = Design(
        Formula(told["formula"]["text"], **roles),
        told["weights"] and _factor(told["weights"]),
        clusters,
        spec.frequency,
        told["missing"],
        told["states"],
        absorbs="absorbed" in told,
    )
    cells = tuple(Cell(_pairs(cell["numbers"]), _pairs(cell["levels"])) for cell in told["cells"])
    orders = {code: None if order is None else tuple(order) for code, order in told["orders"].items()}

    def vector(name: str, dtype: type = np.float64) -> Any:
        return None if told[name] is None else np.array(told[name], dtype).reshape(len(cells))

    totals = ColumnTotals(
        told["nrows"],
        told["weight"],
        spec.frequency,
        vector("sums"),
        vector("counts", np.int64),
        vector("cross"),
    )
    if "band_moments" in arrays:
        arrays = factored(arrays["band_moments"])
    compressed = Compressed(
        kind=SketchKind(told["law"]),
        totals=totals,
        independent=told["independent"],
        share_read=told["share_read"],
        **{"rounding_error": vector("noise"), **arrays},
    )
    provenance = tuple(
        Provenance(
            each["seed"],
            each["root"],
            tuple(Input(*file) for file in each["inputs"]),
            each["filters"],
            each["csv"],
            tuple(each["totals"]),
            Snapshot(*(each["snapshot"][name] for name in _SNAPSHOT)) if "snapshot" in each else None,
        )
        for each in told["coverage"]
    )
    reading = told["reading"] and Reading(**{name: told["reading"][name] for name in _READING})
    basis = Basis(cells, Observed(told["styles"], orders))
    effects = None
    if "absorbed" in told:
        effects = EffectCounts(**{name: told["absorbed"][name] for name in _EFFECTS})
        compressed = effects.applied(design, compressed, np.array(told["absorbed"]["error"], np.float64))
    return Record(spec, design, basis, compressed, told["n_dropped"], provenance, reading, effects)


def _factor(told: dict[str, Any]) -> Factor:
    """Code from a file is not trusted, so it gets no scope."""
    return Factor(told["name"], told["code"], tuple(told["columns"]), told["as_levels"], told["coding"], None)


def _pairs(pairs: list[list[Any]]) -> tuple[tuple[str, Any], ...]:
    return tuple((code, label) for code, label in pairs)
