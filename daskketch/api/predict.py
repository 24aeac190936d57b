"""Fitted values for new rows, from the terms, levels and transforms of a fit."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from daskketch.api.job import open_data
from daskketch.api.options import PassOptions
from daskketch.design.basis import Basis, Observed
from daskketch.design.coding import recipe_of
from daskketch.design.design import Design
from daskketch.design.model import Model
from daskketch.design.rows import Product, Rows
from daskketch.design.terms import Formula
from daskketch.errors import SketchError, suggest
from daskketch.sources.base import Piece
from daskketch.value.record import Record

_OPTIONS = ("names", "missing", "filters", "csv", "storage_options")


def predict(
    record: Record, formula: Formula, params: Mapping[str, float], data: Any, options: Mapping[str, Any]
) -> Any:
    for name in sorted(options.keys() - set(_OPTIONS)):
        raise SketchError(f"predict has no option {name!r}.{suggest(name, _OPTIONS)}")
    chosen = PassOptions.of(options)
    design = Design(
        replace(formula, response=(), instruments=()), missing=chosen.missing, states=record.design.states
    )
    predictor = _Predictor(design, record.basis, params, chosen)
    if "dask" in sys.modules and hasattr(data, "__dask_graph__"):
        if chosen.filters is not None:
            raise SketchError(
                "predict gives a value for every row of a Dask collection. Filter the collection first."
            )
        if hasattr(data, "map_partitions"):
            if (
                design.columns
                and chosen.names is None
                and set(design.columns) <= set(getattr(data, "columns", ()))
            ):
                data = data[list(design.columns)]  # so that no other column is read
            return data.map_partitions(predictor.of_table, meta=(None, float))
        if getattr(data, "ndim", None) != 2:
            raise SketchError("predict takes a Dask DataFrame, or a Dask array of two dimensions.")
        whole_rows = data.rechunk({1: -1})
        return whole_rows.map_blocks(predictor.of_table, drop_axis=1, dtype=float, meta=np.empty(0))
    return predictor.of_table(data)


@dataclass(frozen=True, repr=False)
class _Predictor:
    design: Design
    fitted: Basis
    params: Mapping[str, float]
    options: PassOptions

    def of_table(self, data: Any) -> Any:
        source = open_data(data, self.options)
        design = self.design.bound(source.schema)
        request = design.request(whole_rows=True)
        pieces = source.reader(request).read(source.parts(request))
        values = np.concatenate([np.empty(0), *(self._of_piece(design, piece) for piece in pieces)])
        labelled = isinstance(data, pd.DataFrame | pd.Series) and self.options.filters is None
        return pd.Series(values, index=data.index) if labelled else values

    def _of_piece(self, design: Design, piece: Piece) -> np.ndarray:
        # Starting from what the fit saw catches a column that was numbers then and is text now.
        rows = Rows(design, piece, Observed.union([self.fitted.observed]), careful=True, hold=True)
        kept = np.arange(piece.nrows) if rows.keep is None else np.flatnonzero(rows.keep)
        fitted = np.full(piece.nrows, np.nan)
        if len(kept):
            fitted[kept] = self._of_rows(rows, kept)
        return fitted if piece.selected is None else fitted[piece.selected]

    def _of_rows(self, rows: Rows, kept: np.ndarray) -> np.ndarray:
        cells: dict[Any, int] = {}
        terms = []
        for product in rows.products():
            assert isinstance(product, Product)
            values = 1.0 if product.values is None else product.values[kept]
            if not np.isfinite(values).all():
                rows.explain(product)
            used, codes = (
                np.unique(product.coded.codes[kept], return_inverse=True) if product.coded else (kept[:1], 0)
            )
            slots = np.array([cells.setdefault(cell, len(cells)) for cell in product.cells(used)])
            terms.append((slots[codes], values))
        self._check_seen(cells)
        model = Model.of(self.design.formula, Basis(tuple(cells), rows.observed), self.fitted)
        columns = model.exogenous + model.endogenous
        slopes = recipe_of(columns, len(cells)) @ np.array(
            [self.params.get(column.name, 0.0) for column in columns]
        )
        return sum((slopes[slots] * values for slots, values in terms), np.zeros(len(kept)))

    def _check_seen(self, cells: Mapping[Any, int]) -> None:
        seen: dict[tuple[str, ...], set[Any]] = {}
        for levels in dict.fromkeys(cell.levels for cell in cells if cell not in self.fitted.position):
            codes = tuple(code for code, _ in levels)
            if codes not in seen:  # a sketch of a:b has seen the levels of a alone, too
                seen[codes] = {
                    tuple(pair for pair in cell.levels if pair[0] in codes) for cell in self.fitted.cells
                }
            if levels not in seen[codes]:
                named = " with ".join(f"{code} = {level!r}" for code, level in levels)
                raise SketchError(
                    f"The fit saw no row with {named}, so it cannot predict one. Leave such rows out."
                )
