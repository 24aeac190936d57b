"""Version 1 of the JSON that describes a saved sketch. Each field is named here, since it may never change."""

from typing import Any

import numpy as np

from daskketch.compressed import Compressed, Law, Moments
from daskketch.design.basis import Basis, Cell, Observed
from daskketch.design.design import Design
from daskketch.design.terms import ROLES, Factor, Formula, Term
from daskketch.operators.base import Recipe
from daskketch.plain import decode, encode
from daskketch.sources.base import Input
from daskketch.value.coverage import Coverage
from daskketch.value.record import Reading, Record

_RECIPE = ("method", "m", "J", "pooling", "seed", "bands", "frequency")
_READING = ("groups", "rows", "nbytes", "total_groups", "total_rows", "total_nbytes")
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
            "missing": design.missing,
            "states": design.states,
        }
    )


def describe_record(record: Record) -> dict[str, Any]:
    """All but the arrays that have an entry for each row of the sketch."""
    compressed, moments, observed = record.compressed, record.compressed.moments, record.basis.observed
    vectors = {
        "sums": moments.sums,
        "counts": moments.counts,
        "cross": moments.cross,
        "noise": compressed.noise,
    }
    rest = {
        "recipe": _fields(record.recipe, _RECIPE),
        "law": compressed.law.value,
        "independent": compressed.independent,
        "nobs": moments.nobs,
        "nrows": moments.nrows,
        "weight": moments.weight,
        "n_dropped": record.n_dropped,
        "share_read": compressed.share_read,
        "reading": _fields(record.reading, _READING),
        "cells": [{"numbers": cell.numbers, "levels": cell.levels} for cell in record.basis.cells],
        **{name: None if vector is None else vector.tolist() for name, vector in vectors.items()},
        "styles": observed.styles,
        "orders": observed.orders,
    }
    coverage = [
        {
            "seed": each.seed,
            "root": each.root,
            "inputs": [[file.url, file.key, file.size, file.version] for file in each.inputs],
            "filters": each.filters,
            "csv": each.csv,
            "totals": encode(each.totals),
        }
        for each in record.coverage
    ]
    return {**describe_design(record.design), **encode(rest), "coverage": coverage}


def decoded(description: dict[str, Any]) -> dict[str, Any]:
    """The options in `coverage` stay as they were written, since they are compared in that form."""
    told = {name: decode(value) for name, value in description.items() if name != "coverage"}
    told["coverage"] = [{**each, "totals": decode(each["totals"])} for each in description["coverage"]]
    return told


def record_of(told: dict[str, Any], arrays: dict[str, Any]) -> Record:
    """`told` is the decoded description, and `arrays` holds the fields of `Compressed` that it lacks."""
    clusters = (_factor(told["cluster"]),) if told["cluster"] else ()
    recipe = Recipe(**{name: told["recipe"][name] for name in _RECIPE}, clusters=len(clusters))
    roles = {
        role: tuple(
            Term(tuple(map(_factor, term["factors"])), term["scale"]) for term in told["formula"][role]
        )
        for role in ROLES
    }
    design = Design(
        Formula(told["formula"]["text"], **roles),
        told["weights"] and _factor(told["weights"]),
        clusters,
        recipe.frequency,
        told["missing"],
        told["states"],
    )
    cells = tuple(Cell(_pairs(cell["numbers"]), _pairs(cell["levels"])) for cell in told["cells"])
    orders = {code: None if order is None else tuple(order) for code, order in told["orders"].items()}

    def vector(name: str, dtype: type = np.float64) -> Any:
        return None if told[name] is None else np.array(told[name], dtype).reshape(len(cells))

    moments = Moments(
        told["nrows"],
        told["weight"],
        recipe.frequency,
        vector("sums"),
        vector("counts", np.int64),
        vector("cross"),
    )
    compressed = Compressed(
        law=Law(told["law"]),
        moments=moments,
        independent=told["independent"],
        share_read=told["share_read"],
        noise=vector("noise"),
        **arrays,
    )
    coverage = tuple(
        Coverage(
            each["seed"],
            each["root"],
            tuple(Input(*file) for file in each["inputs"]),
            each["filters"],
            each["csv"],
            tuple(each["totals"]),
        )
        for each in told["coverage"]
    )
    reading = told["reading"] and Reading(**{name: told["reading"][name] for name in _READING})
    basis = Basis(cells, Observed(told["styles"], orders))
    return Record(recipe, design, basis, compressed, told["n_dropped"], coverage, reading)


def _factor(told: dict[str, Any]) -> Factor:
    """Nobody vouches for code from a file, so it gets no scope."""
    return Factor(told["name"], told["code"], tuple(told["columns"]), told["as_levels"], told["coding"], None)


def _pairs(pairs: list[list[Any]]) -> tuple[tuple[str, Any], ...]:
    return tuple((code, label) for code, label in pairs)
