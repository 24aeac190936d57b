"""Expresses terms as combinations of a sketch's cells, with formulaic's names and contrasts."""

import ast
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import formulaic
import numpy as np
import pandas as pd
import scipy.sparse
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

from daskketch.design.basis import Basis, Cell
from daskketch.design.expressions.interpreter import MAX_SAVED_WIDTH, check_matrix
from daskketch.design.expressions.stateful import arguments_of
from daskketch.design.indicators import Indicator, indicator_of
from daskketch.design.syntax import called, parsed
from daskketch.design.terms import Factor, Term
from daskketch.errors import SketchError, listing, suggest

MAX_COLUMNS = 10_000

# A factor's labels, the name and the label of each of its columns, and the sparse matrix from one to the other.
_Coding = tuple[Sequence[Any], list[tuple[str, Any]], Any]


@dataclass(frozen=True)
class Column:
    """One column of a model: the sum of `weights` times the cells at `positions`."""

    name: str
    positions: Sequence[int]
    weights: Sequence[float]
    labels: tuple[Any, ...] = ()  # for each factor, the level or the field that the name shows


def coding_matrix(columns: Sequence[Column], width: int) -> Any:
    """The sparse matrix that turns cells into these columns."""
    starts = np.cumsum([0, *(len(column.positions) for column in columns)])
    positions = np.array([at for column in columns for at in column.positions], np.int64)
    weights = np.array([weight for column in columns for weight in column.weights], float)
    return scipy.sparse.csc_array((weights, positions, starts), shape=(width, len(columns)))


class Coder:
    """Codes terms over `basis`. The levels come from `fitted`, which differs from it only when predicting."""

    def __init__(self, basis: Basis, fitted: Basis | None = None) -> None:
        self.basis, self.fitted = basis, fitted or basis

    def is_categorical(self, factor: Factor) -> bool:
        return factor.as_levels or self.fitted.holds_levels(factor.code)

    def columns(self, terms: Sequence[Term]) -> list[list[Column]]:
        """The columns of each term. Later terms leave out what earlier ones already span."""
        factors = list(dict.fromkeys(factor for term in terms for factor in term.factors))
        number = {factor: at for at, factor in enumerate(factors)}
        shape = tuple(tuple(number[factor] for factor in term.factors) for term in terms)
        spanning = frozenset(at for at, factor in enumerate(factors) if self._spans_constant(factor))
        coded = [
            [
                column
                for part in parts
                for column in self._product([(factors[at], reduced) for at, reduced in part], term)
            ]
            for term, parts in zip(terms, _full_rank_parts(shape, spanning), strict=True)
        ]
        if any(not term.factors for term in terms):
            return [each[self._is_full_crossing(term) :] for term, each in zip(terms, coded, strict=True)]
        return coded

    def _is_full_crossing(self, term: Term) -> bool:
        """Whether the term is i(a, b) of two categoricals with no reference, whose first cell is the base."""
        indicators = [indicator_of(factor) for factor in term.factors if self.is_categorical(factor)]
        return (
            len(term.factors) == len(indicators) == 2
            and all(each and not each.references for each in indicators)
            and any(factor.is_partner for factor in term.factors)
        )

    def _spans_constant(self, factor: Factor) -> bool:
        if indicator := indicator_of(factor):
            return not (indicator.references or indicator.paired)
        if self.is_categorical(factor):
            return c_options(factor)[2]
        return factor.code.startswith("bs(") and 0 in self.fitted.suffixes.get(factor.code, ())

    def _product(self, factors: Sequence[tuple[Factor, bool]], term: Term) -> list[Column]:
        if not any(self.is_categorical(factor) for factor, _ in factors):
            at = self.basis.position.get(Cell(tuple(sorted((factor.code, None) for factor, _ in factors))))
            if at is not None:
                return [
                    Column(":".join(factor.name for factor, _ in factors) or "Intercept", [at], [term.scale])
                ]
        positions = np.array(self._family([factor for factor, _ in factors], term))
        columns, weights = np.zeros_like(positions), np.full(len(positions), term.scale)
        codings = [self._coding(factor, reduced, term) for factor, reduced in factors]
        if math.prod(len(coding[1]) for coding in codings) > MAX_COLUMNS:
            raise SketchError(
                f"The term {term.name!r} expands to more than {MAX_COLUMNS:,} columns, the limit."
            )
        # The first factor varies fastest, as in formulaic. In i(a, b) the second does, as in fixest.
        fastest_first = sorted(range(len(factors)), key=lambda at: not factors[at][0].is_partner)
        fields: list[dict[int, tuple[str, Any]]] = [{}]
        for k in fastest_first:
            factor, (labels, own_fields, matrix) = factors[k][0], codings[k]
            row_of, side = {label: row for row, label in enumerate(labels)}, int(self.is_categorical(factor))
            found = [dict(self.basis.cells[at][side])[factor.code] for at in positions]
            entries = matrix[np.array([row_of[label] for label in found], np.int64)].tocoo()
            columns = columns[entries.row] + entries.col * len(fields)
            positions, weights = positions[entries.row], weights[entries.row] * entries.data
            fields = [{**earlier, k: own} for own in own_fields for earlier in fields]
        order = np.argsort(columns, kind="stable")
        cuts = np.searchsorted(columns[order], np.arange(len(fields) + 1)).tolist()
        cells, values = positions[order].tolist(), weights[order].tolist()
        typed = range(len(factors))
        return [
            Column(
                ":".join(each[k][0] for k in typed), cells[a:b], values[a:b], tuple(each[k][1] for k in typed)
            )
            for each, a, b in zip(fields, cuts, cuts[1:], strict=False)
        ]

    def _family(self, factors: Sequence[Factor], term: Term) -> list[int]:
        """The cells of the smallest sketched term that gives this one when summed over its other levels."""
        levels = {factor.code for factor in factors if self.is_categorical(factor)}
        numbers = {factor.code for factor in factors if not self.is_categorical(factor)}
        fitting = [cells for (n, c), cells in self.basis.families.items() if n == numbers and c >= levels]
        if not fitting:
            sketched = [
                ":".join([*sorted(n), *(f"C({code})" for code in sorted(c))]) for n, c in self.basis.families
            ]
            raise not_sketched(term.name, [name for name in sketched if name])
        return min(fitting, key=len)

    def _coding(self, factor: Factor, reduced: bool, term: Term) -> _Coding:
        if not self.is_categorical(factor):
            suffixes, skipped = self.fitted.suffixes[factor.code], int(reduced)
            names = [factor.name if suffix is None else f"{factor.name}[{suffix}]" for suffix in suffixes]
            identity = scipy.sparse.eye_array(len(names), format="csr")
            return suffixes, list(zip(names, suffixes, strict=True))[skipped:], identity[:, skipped:]
        if indicator := indicator_of(factor):
            return _indicator_coding(indicator, self.fitted.levels[factor.code], reduced, term)
        contrasts, listed, _ = c_options(factor)
        levels = self.fitted.levels[factor.code] if listed is None else listed
        unlisted = set(self.basis.levels[factor.code]).difference(levels)
        if unlisted:
            raise SketchError(
                f"The data hold {listing(sorted(unlisted))}, which levels= in {factor.name!r} leaves out. "
                "List every level, or leave those rows out with filters=."
            )
        _check_base(factor, contrasts, levels)
        if reduced and len(levels) == 1:
            return levels, [], scipy.sparse.csr_array((1, 0))
        try:
            matrix = scipy.sparse.csr_array(contrasts.get_coding_matrix(levels, reduced, sparse=True))
            fields, layout = (
                contrasts.get_coding_column_names(levels, reduced),
                contrasts.get_factor_format(levels, reduced),
            )
        except (ValueError, TypeError, IndexError) as error:
            raise SketchError(
                f"Cannot code {factor.name!r}, whose levels are {listing(levels)}: {error}"
            ) from None
        if matrix.shape[0] != len(levels):
            raise SketchError(
                f"The contrasts of {factor.name!r} need a row for each of its {len(levels)} levels."
            )
        return levels, [(layout.format(name=factor.name, field=field), field) for field in fields], matrix


def _indicator_coding(indicator: Indicator, levels: Sequence[Any], reduced: bool, term: Term) -> _Coding:
    left_out = set(levels[:1] if reduced else indicator.reference_levels(levels, term.name))
    kept = [at for at, level in enumerate(levels) if level not in left_out]
    fields = [(f"{indicator.label}::{levels[at]}", levels[at]) for at in kept]
    return levels, fields, scipy.sparse.eye_array(len(levels), format="csr")[:, kept]


def _check_base(factor: Factor, contrasts: Contrasts, levels: Sequence[Any]) -> None:
    """formulaic looks for the base only where it leaves that level out, and not in a fully coded term."""
    if not isinstance(contrasts, TreatmentContrasts) or contrasts.base is TreatmentContrasts().base:
        return
    if contrasts.base not in list(levels):
        raise SketchError(
            f"Cannot code {factor.name!r}, whose levels are {listing(levels)}: the base {contrasts.base!r} "
            "is not among them."
        )


def not_sketched(term: str, sketched: Sequence[str]) -> SketchError:
    return SketchError(
        f"The term {term!r} was not sketched, and cannot be derived from those that were: a sketch of x does "
        f"not give log(x) or x:z. Add it to the terms and sketch again.{suggest(term, sketched)}"
    )


def c_options(factor: Factor) -> tuple[Contrasts, Any, bool]:
    """The contrasts, the listed levels and `spans_intercept` that C() was given."""

    def collect(contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True) -> Any:
        levels = None if levels is None else list(levels)
        if levels and len(set(levels)) < len(levels):
            raise ValueError("a level is listed twice")
        if isinstance(contrasts, str | int | float):
            raise ValueError(f"write contr.treatment({contrasts!r}) to choose the base level")
        contrasts = TreatmentContrasts if contrasts is None else contrasts
        contrasts = contrasts() if isinstance(contrasts, type) else contrasts
        if levels and len(levels) > MAX_COLUMNS + 1:
            raise ValueError(f"it lists more than {MAX_COLUMNS:,} levels, the limit")
        if factor.scope is None and not isinstance(contrasts, Contrasts):
            check_matrix(contrasts)
        if (
            factor.scope is None
            and len(levels or ()) > MAX_SAVED_WIDTH
            and not isinstance(contrasts, TreatmentContrasts)
        ):  # the others take memory for each pair of levels
            raise ValueError(f"saved contrasts may list {MAX_SAVED_WIDTH:,} levels. Give the formula again")
        return (
            contrasts if isinstance(contrasts, Contrasts) else CustomContrasts(contrasts),
            levels,
            spans_intercept,
        )

    if not factor.coding or indicator_of(factor):
        return collect()
    code = f"C({factor.coding})"
    # No name in the options is a column, whatever a saved factor says that its columns are.
    scope, call = replace(factor, columns=()).trusted_scope(code), parsed(code)
    try:
        if not isinstance(call, ast.Call) or called(call) != "C":
            raise ValueError("they are not a list of arguments")
        positional, named = arguments_of(call.args, call.keywords, scope)
        return collect(*positional, **named)
    except Exception as error:
        raise SketchError(f"The options of {factor.name!r} are not valid: {error}") from error


@lru_cache(maxsize=256)
def _full_rank_parts(
    terms: tuple[tuple[int, ...], ...], spanning: frozenset[int]
) -> list[list[list[tuple[int, bool]]]]:
    """For each term, the products that formulaic would build: (factor, whether it loses its base level).

    That depends only on which factors span the constant, so formulaic is asked about two rows of stand-ins.
    """
    parts = {frozenset(term): [[(at, False) for at in term]] for term in terms}
    mixed = {frozenset(term) - spanning for term in terms if spanning.intersection(term)}
    asked = {frozenset(term): term for term in terms if frozenset(term) - spanning in mixed}
    if asked:
        stand_ins = {f"v{at}": ["a", "b"] if at in spanning else [0.0, 1.0] for term in asked for at in term}
        spelled = [":".join(f"v{at}" for at in term) or "1" for term in asked.values()]
        matrix = formulaic.Formula(spelled, _ordering="none").get_model_matrix(
            pd.DataFrame(stand_ins), output="numpy"
        )
        for key, entry in zip(asked, matrix.model_spec.structure, strict=True):
            parts[key] = [
                [(int(each.factor.expr[1:]), each.reduced) for each in product.factors]
                for product in entry.scoped_terms
            ]
    # A term that comes twice adds nothing the second time.
    return [parts.pop(frozenset(term), []) for term in terms]
