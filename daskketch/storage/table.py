"""The columns of a saved sketch: first those to regress on, and then whatever else is needed to restore it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from daskketch.compressed import SketchKind
from daskketch.design.coding import Column, coding_matrix
from daskketch.design.model import all_columns
from daskketch.errors import SketchError
from daskketch.storage.record import Record

_PER_ROW = ("band", "scale", "row_weight", "arrival")


def _coded(record: Record) -> list[Column]:
    try:
        return all_columns(record.design.coded, record.basis)
    except SketchError:  # a coding that does not suit the levels must not cost the user the pass
        return []


def to_columns(record: Record) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """The columns by name, and the part of the description that says what each one is."""
    compressed, cells, coded = record.compressed, record.basis.cells, _coded(record)
    stretch = compressed.kind.stretch(compressed.J)
    columns: dict[str, np.ndarray] = {}

    def add(name: str, values: np.ndarray) -> str:
        # Parquet's names are UTF-8, which a file name in a folder key need not be.
        name = name.encode(errors="backslashreplace").decode()
        while name in columns:
            name = "_" + name
        columns[name] = np.ascontiguousarray(values, "<f8" if values.dtype.kind == "f" else "<i8")
        return name

    rows = compressed.combined(coding_matrix(coded, len(cells))).rows
    names = [add(column.name, stretch * rows[:, at]) for at, column in enumerate(coded)]
    shown = {
        column.positions[0]: name
        for column, name in zip(coded, names, strict=True)
        if list(column.weights) == [1.0]
    }
    layout: dict[str, Any] = {
        "sketch": add("_sketch", np.repeat(np.arange(compressed.J), np.diff(compressed.bounds))),
        "cells": [
            shown[at] if at in shown else add(f"_cell_{at}", stretch * compressed.rows[:, at])
            for at in range(len(cells))
        ],
        "witness": None,
    }
    if compressed.auxiliary_sketch is not None:
        layout["witness"] = [
            add(f"_witness_{at}", each) for at, each in enumerate(compressed.auxiliary_sketch.T)
        ]
    for name in _PER_ROW:
        values = getattr(compressed, name)
        layout[name] = None if values is None else add(f"_{name}", values)
    return columns, {"columns": names, "layout": layout}


def from_columns(columns: Mapping[str, np.ndarray], description: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of `Compressed` that have an entry for each row."""
    layout, J = description["layout"], description["recipe"]["J"]

    def matrix(names: list[str]) -> np.ndarray:
        return np.array([columns[name] for name in names], np.float64).T

    rows = matrix(layout["cells"])
    rows /= SketchKind(description["law"]).stretch(J)
    return {
        "rows": rows,
        "bounds": np.searchsorted(columns[layout["sketch"]], np.arange(J + 1)),
        "auxiliary_sketch": layout["witness"] and matrix(layout["witness"]),
        **{name: layout[name] and columns[layout[name]].copy() for name in _PER_ROW},
    }
