"""Fitted values and residuals for new rows, from the terms, levels and transforms of a fit."""

import sys
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from daskketch.absorption.index import Index, crossed
from daskketch.design import values
from daskketch.design.basis import Basis, Observed
from daskketch.design.coding import coding_matrix
from daskketch.design.data_warnings import zone_seen
from daskketch.design.design import Design
from daskketch.design.effects import AbsorbedEffect, plain_name, without_effects
from daskketch.design.model import Model
from daskketch.design.rows import Product, Rows
from daskketch.design.terms import Factor
from daskketch.errors import SketchError
from daskketch.estimators.job import open_data
from daskketch.estimators.options import Options
from daskketch.estimators.regression import Regression
from daskketch.sources.base import Column, Kind, Piece, Source
from daskketch.sources.overlay import Overlay
from daskketch.storage.provenance import usable_option


def predict(
    fit: Regression, data: Any, chosen: Options, *, residuals: bool = False, scale: str = "response"
) -> Any:
    """The fitted value of each row, or with `residuals` the response less that value."""
    name, record = "resid" if residuals else "predict", fit.record
    if data is None:
        raise SketchError(f"A fit keeps none of its rows. Pass the data, as in fit.{name}(data).")
    formula = replace(fit.formula, response=fit.formula.response if residuals else (), instruments=())
    design = Design(
        formula, missing=chosen.missing, states=record.design.states, absorbs=bool(record.design.effects)
    )
    design = replace(design, offset=record.design.offset)
    mean = fit.likelihood.family.mean if fit.likelihood and scale == "response" else None
    sign = -1 if residuals and mean is None else 1
    params = dict(zip(fit.coefficients, sign * fit.estimate.params, strict=True))
    effects = [
        _Effect(effect, Index.of(each.keys), each.values if sign > 0 else -each.values)
        for effect, each in (
            zip(design.effects, fit.absorbed.coefficients, strict=True) if fit.absorbed else ()
        )
    ]
    if len(effects) < len(design.effects):
        raise SketchError(
            f"This fit does not hold the effects that were absorbed, which {name} needs. Use feols."
        )
    csv = usable_option(record.provenance[0].csv) or {}
    groups = fit.absorbed.groups() if fit.absorbed else []
    predictor = _Predictor(design, record.basis, params, effects, groups, chosen, csv, mean)
    if "dask" in sys.modules and hasattr(data, "__dask_graph__"):
        if chosen.filters is not None:
            raise SketchError(
                f"{name} gives a value for every row of a Dask collection. Filter the collection first."
            )
        # The effects may have millions of levels, so the graph holds them once and not in every task.
        shared = sys.modules["dask"].delayed(predictor, name=f"fit-{uuid.uuid4().hex}", traverse=False)
        if hasattr(data, "map_partitions"):
            if (
                design.columns
                and chosen.names is None
                and set(design.columns) <= set(getattr(data, "columns", ()))
            ):
                data = data[list(design.columns)]  # so that no other column is read
            return data.map_partitions(_predict_block, shared, meta=(None, float))
        if getattr(data, "ndim", None) != 2:
            raise SketchError(f"{name} takes a Dask DataFrame, or a Dask array of two dimensions.")
        whole_rows = data.rechunk({1: -1})
        return whole_rows.map_blocks(_predict_block, shared, drop_axis=1, dtype=float, meta=np.empty(0))
    return predictor.of_table(data)


def _predict_block(block: Any, predictor: "_Predictor") -> Any:
    return predictor.of_table(block)


@dataclass(frozen=True, repr=False)
class _Effect:
    """The estimates of one absorbed effect."""

    effect: AbsorbedEffect
    index: Index
    values: np.ndarray  # (intercept and slopes, levels)

    def locate(self, rows: Rows, kept: np.ndarray) -> np.ndarray:
        """The position of each row's level among the estimates, or -1."""
        identifiers = [rows.identifiers[factor.code] for factor in self.effect.identifiers]
        codes = self.index.find(crossed(*(each.words[kept] for each in identifiers)))
        unseen = codes < 0
        if rows.design.missing == "raise" and unseen.any():
            raise SketchError(
                f"The fit has no effect for {self.level(rows, kept[unseen.argmax()])}: it saw no such row, or only "
                "singletons. Use missing='drop' to get NaN there."
            )
        return codes

    def level(self, rows: Rows, row: int) -> str:
        return " with ".join(
            f"{plain_name(f)} = {rows.identifiers[f.code].column[row].as_py()!r}"
            for f in self.effect.identifiers
        )

    def of_rows(self, rows: Rows, kept: np.ndarray, codes: np.ndarray) -> np.ndarray:
        """NaN for a level that has no estimate."""
        variables = [1.0] * self.effect.has_intercept + [
            rows.slope(term)[kept] for term in self.effect.slopes
        ]
        total = sum(values[codes] * each for values, each in zip(self.values, variables, strict=True))
        return np.where(codes < 0, np.nan, total)


@dataclass(frozen=True, repr=False)
class _Predictor:
    design: Design
    fitted: Basis
    # Both are negated if the design has a response, from which they are subtracted, and there is no `mean`.
    params: Mapping[str, float]
    effects: Sequence[_Effect]
    groups: Sequence[Mapping[int, np.ndarray]]  # see `FittedEffects.groups`
    options: Options
    fitted_csv: Mapping[str, Any]
    mean: Callable[[np.ndarray], np.ndarray] | None  # of the response, given the linear predictor

    def of_table(self, data: Any) -> Any:
        source = self._open(data)
        design = self.design.bound(source.schema)
        request = design.request(whole_rows=True)
        pieces = source.reader(request).read(source.parts(request))
        fitted = np.concatenate([np.empty(0), *(self._of_piece(design, piece) for piece in pieces)])
        labelled = isinstance(data, pd.DataFrame | pd.Series) and self.options.filters is None
        return pd.Series(fitted, index=data.index) if labelled else fitted

    def _open(self, data: Any) -> Source:
        """CSV files have no types of their own, so their cells are read as those of the fit were."""
        source = open_data(data, self.options)
        if not source.inputs:
            return source
        used = [name for name in self.design.columns if name in source.schema]
        csv: dict[str, Any] = {key: self.fitted_csv.get(key) for key in ("missing", "date_format")}
        if isinstance(csv["missing"], Mapping):
            csv["missing"] = {name: words for name, words in csv["missing"].items() if name in used}
        stated = self.fitted_csv.get("types") or {}
        csv["types"] = {name: stated[name] for name in used if name in stated}
        for factor in self.design.factors.values():
            name = factor.columns[0]
            if factor.is_column and name in used and self._saw_text(factor.code, name):
                csv["types"][name] = "text"
        for factor in self.design.identifiers:
            styles = self.fitted.observed.styles.get(f"The effect {plain_name(factor)!r}", ())
            if factor.is_column and factor.columns[0] in used and Kind.LEVELS.value in styles:
                csv["types"][factor.columns[0]] = "text"
        given = self.options.csv or {}
        csv = (
            {key: value for key, value in csv.items() if value not in (None, {})}
            | dict(given)
            | {"types": csv["types"] | (given.get("types") or {})}
        )
        if any(csv.values()):
            with suppress(SketchError):  # Parquet takes no such options, nor does a key in a folder's name
                return open_data(data, replace(self.options, csv=csv))
        return source

    def _saw_text(self, code: str, name: str) -> bool:
        styles = self.fitted.observed.styles
        was_time = Kind.TIME.value in styles.get(f"The column {name!r}", ())
        return "text" in styles.get(f"C({code})", ()) and not was_time

    def _as_fitted(self, design: Design, piece: Piece, observed: Observed) -> Piece:
        """The piece, with each column in the form that the fit saw, where the values mean the same."""
        columns: dict[str, Column] = {}
        for factor in design.identifiers:
            if factor.is_column:  # the effect's own style tells numbers from text, however they are stored
                observed.styles.pop(f"The column {factor.columns[0]!r}", None)
        for factor in (*design.factors.values(), *(f for f in design.identifiers if not f.is_column)):
            for name in factor.columns:
                column = values.plain(columns[name] if name in columns else piece.column(name))
                if getattr(getattr(column, "type", None), "tz", None) and (zone := zone_seen(observed, name)):
                    column = column.cast(pa.timestamp(column.type.unit, zone))  # type: ignore[union-attr]
                columns[name] = self._levels_or_numbers(factor, column, observed)
        return Overlay(piece, columns)

    def _levels_or_numbers(
        self, factor: Factor, column: pa.Array | np.ndarray, observed: Observed
    ) -> pa.Array | np.ndarray:
        if not factor.is_column:
            return column
        code = factor.code
        if factor.as_levels or self.fitted.holds_levels(code):
            # How the levels are stored does not matter. Their own style still tells numbers from text.
            if factor.as_levels:
                observed.styles.pop(code, None)
            observed.styles.pop(f"The column {factor.columns[0]!r}", None)
        if factor.as_levels:
            return column
        if code in self.fitted.suffixes and values.is_categorical_of_values(column):
            return column.dictionary_decode()  # type: ignore[union-attr]
        if self.fitted.holds_levels(code) and values.kind_of_values(column) in (Kind.NUMBER, Kind.TIME):
            return pa.array(column, from_pandas=True).dictionary_encode()
        return column

    def _of_piece(self, design: Design, piece: Piece) -> np.ndarray:
        # Starting from what the fit saw catches a column that was numbers then and is text now.
        observed = Observed.union([self.fitted.observed])
        rows = Rows(design, self._as_fitted(design, piece, observed), observed, careful=True, hold=True)
        kept = np.arange(piece.nrows) if rows.keep is None else np.flatnonzero(rows.keep)
        fitted = np.full(piece.nrows, np.nan)
        fitted[kept] = self._absorbed(rows, kept)
        if len(kept := kept[~np.isnan(fitted[kept])]):
            fitted[kept] += self._of_rows(rows, kept)
            if design.offset:
                fitted[kept] += rows.slope(design.offset)[kept]
            if self.mean is not None:
                fitted = self.mean(fitted)
                for response in design.formula.response:
                    fitted = rows.slope(response) - fitted
        return fitted if piece.selected is None else fitted[piece.selected]

    def _absorbed(self, rows: Rows, kept: np.ndarray) -> np.ndarray:
        """The sum of each row's effects, or NaN where the fit does not identify it."""
        codes, total = [effect.locate(rows, kept) for effect in self.effects], np.zeros(len(kept))
        for effect, own in zip(self.effects, codes, strict=True):
            total += effect.of_rows(rows, kept, own)
        for groups in self.groups:
            apart = np.not_equal(*(of_levels[codes[at]] for at, of_levels in groups.items()))
            if rows.design.missing == "raise" and apart.any():
                first, second = (self.effects[at].level(rows, kept[apart.argmax()]) for at in groups)
                raise SketchError(
                    f"No rows of the fit connect {first} to {second}, so the sum of their effects is not "
                    "identified. Use missing='drop' to get NaN there."
                )
            total[apart] = np.nan
        return total

    def _of_rows(self, rows: Rows, kept: np.ndarray) -> np.ndarray:
        cells: dict[Any, int] = {}
        terms = []
        for product in rows.products():
            assert isinstance(product, Product)
            numbers = 1.0 if product.values is None else product.values[kept]
            if not np.isfinite(numbers).all():
                rows.explain(product)
            used, codes = (
                np.unique(product.coded.codes[kept], return_inverse=True) if product.coded else (kept[:1], 0)
            )
            slots = np.array([cells.setdefault(cell, len(cells)) for cell in product.cells(used)])
            terms.append((slots[codes], numbers))
        self._check_seen(cells)
        formula = without_effects(self.design.formula) if self.effects else self.design.formula
        model = Model.of(formula, Basis(tuple(cells), rows.observed), self.fitted)
        columns = model.exogenous + model.endogenous
        weights = [float(self.mean is None)] * len(model.response) + [
            self.params.get(column.name, 0.0) for column in columns
        ]
        slopes = coding_matrix(model.response + columns, len(cells)) @ np.array(weights)
        return sum((slopes[slots] * numbers for slots, numbers in terms), np.zeros(len(kept)))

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
