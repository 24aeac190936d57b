"""A design applied to one piece: which rows count, and each term's values in them."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any, NoReturn

import numpy as np
import pyarrow as pa

from daskketch.design import data_warnings, values
from daskketch.design.basis import Cell, Observed, Suffix
from daskketch.design.clusters import cluster_hashes
from daskketch.design.design import Design, Variable
from daskketch.design.effects import Identifiers, plain_name
from daskketch.design.expressions.evaluation import Array, evaluate
from daskketch.design.syntax import columns_ranked, reference
from daskketch.design.terms import Factor, Term
from daskketch.design.values import Coded
from daskketch.errors import SketchError, listing
from daskketch.sources.base import Fact, Kind, Piece
from daskketch.sources.filters.conditions import is_ordered
from daskketch.sources.filters.source import with_all_digits
from daskketch.sources.numerals import Numerals

_HELD_BYTES = 256 << 20  # past this, a column is decoded a second time rather than kept
_SMALL_PIECE = 1 << 18  # values: so few stay in cache, and settling them first is free
_SAMPLED_ROWS = 128

Values = Coded | dict[Suffix, np.ndarray]


class LateMissing(Exception):
    """A missing value turned up after other columns of its row were used. Start again with `careful=True`."""


@dataclass(frozen=True, slots=True)
class Product:
    """One column of a term, or one for each of its levels."""

    term: str
    numbers: tuple[tuple[str, Suffix], ...]
    values: np.ndarray | None  # None means ones
    factors: tuple[str, ...] = ()  # the code of its categorical factors
    coded: Coded | None = None

    def cells(self, used: np.ndarray) -> list[Cell]:
        if self.coded is None:
            return [Cell(self.numbers)]
        return [
            Cell(self.numbers, tuple(zip(self.factors, row, strict=True))) for row in self.coded.labels(used)
        ]


@dataclass(frozen=True, slots=True)
class Matrix:
    """Plain columns that lie side by side in memory."""

    cells: list[Cell]
    matrix: Any
    positions: np.ndarray


class Rows:
    """Listwise deletion needs every column of a row, but holding them all is slow.

    So a plain numeric column with no known nulls is presumed complete, and decoded only when its turn comes.
    Whoever sums a product must call `explain` if the sum is not finite.
    """

    def __init__(
        self, design: Design, piece: Piece, observed: Observed, *, careful: bool, hold: bool
    ) -> None:
        self.design, self.piece, self.observed = design, piece, observed
        self.careful = careful or piece.nrows * len(design.factors) <= _SMALL_PIECE
        self._held: dict[Variable, Values] = {}
        self._hold = hold
        self._room = np.inf if hold else _HELD_BYTES
        self._missing: np.ndarray | None = None
        data_warnings.note_filter_zones(observed, piece)
        self._settled = {design.response, *(v for _, term in design.products if len(term) > 1 for v in term)}
        self.weight = self._read_weights(design.weights) if design.weights else None
        self._counted = piece.selected  # the rows that transforms learn from
        if self.weight is not None and design.frequency:
            self._counted = (self.weight > 0) & (True if self._missing is None else ~self._missing)
            self._counted &= True if piece.selected is None else piece.selected

        for variable, factor in design.factors.items():
            presumed = factor.is_column and not (factor.as_levels or variable in self._settled)
            if (
                self.careful
                or not presumed
                or factor.columns[0] in design.text
                or piece.has_nulls(factor.columns[0])
            ):
                self._settle(variable, factor)
        self.clusters = [self._read_clusters(factor) for factor in design.clusters]
        self.identifiers = {factor.code: self._read_identifiers(factor) for factor in design.identifiers}

        self.keep: np.ndarray | None = piece.selected
        n_selected = self._count_kept()
        if self._missing is not None:
            self.keep = ~self._missing if self.keep is None else self.keep & ~self._missing
        self.n_dropped = n_selected - self._count_kept()
        if self.weight is not None:
            self._check_weights(self.weight)
        self.n_kept = self._count_kept()

    def _count_kept(self) -> int:
        return self.piece.nrows if self.keep is None else int(np.count_nonzero(self.keep))

    @property
    def response(self) -> np.ndarray | None:
        found = self._held.get(self.design.response) if self.design.response else None
        return found.get(None) if isinstance(found, dict) else None

    def products(self) -> Iterator[Product | Matrix]:
        yield Product("Intercept", (), None)
        matrix = self._matrix()
        done: set[Any] = set()
        if matrix:
            yield matrix
        for name, variables in self.design.products:
            if len(variables) == 1 and variables[0] not in self._settled:
                if matrix is None:
                    yield self._presumed(name, variables[0])
                continue
            found = [(variable[0], self._values(variable)) for variable in variables]
            numeric = {code: each for code, each in found if isinstance(each, dict)}
            levels = {code: each for code, each in found if isinstance(each, Coded)}
            # `s` and `C(s)` are one term if s is text, and must not be added twice.
            if (tuple(numeric), tuple(levels)) in done:
                continue
            done.add((tuple(numeric), tuple(levels)))
            coded = reduce(Coded.crossed, levels.values()) if levels else None
            for suffixes in itertools.product(*numeric.values()):
                numbers = tuple(zip(numeric, suffixes, strict=True))
                parts = [numeric[code][suffix] for code, suffix in numbers]
                yield Product(
                    name, numbers, reduce(_multiply, parts) if parts else None, tuple(levels), coded
                )

    def _presumed(self, name: str, variable: Variable) -> Product:
        """The short way for a plain column. A wide table takes it thousands of times a second."""
        column = self._column(self.design.factors[variable].columns[0])
        if isinstance(column, pa.Array) and (
            values.kind_of_values(column) in _NOT_NUMBERS
            or (column.null_count and self._among_kept(column.is_null().to_numpy(zero_copy_only=False)).any())
        ):
            raise LateMissing
        self._note_rounding(variable[0], column)
        self._note_meaning(self.design.factors[variable], column)
        return Product(name, ((variable[0], None),), values.numbers(column))

    def explain(self, product: Product | Matrix) -> NoReturn:
        """Raise for a product that is not finite in some kept row."""
        if not self.careful or isinstance(product, Matrix):
            raise LateMissing
        for code, suffix in product.numbers:
            found = self._values((code, False))
            if isinstance(found, dict):
                self._refuse(
                    np.isinf(found[suffix]), self.design.factors[code, False], "is infinite", _NO_INFINITY
                )
        raise SketchError(f"The term {product.term!r} overflows in {self.piece.origin}. Scale it down.")

    def _matrix(self) -> Matrix | None:
        if self.careful or self._hold:
            return None
        plain = {v: factor for v, factor in self.design.factors.items() if v not in self._settled}
        found = self.piece.row_major([factor.columns[0] for factor in plain.values()]) if plain else None
        if not found:
            return None
        matrix, positions = found
        if matrix.dtype == np.float32:
            # Columns are costly to scan in a row-major matrix, so evenly spaced rows decide.
            sample = matrix[:: max(1, self.piece.nrows // _SAMPLED_ROWS)][:, positions]
            sample = sample if isinstance(sample, np.ndarray) else sample.toarray()
            rounded = values.inexact(sample, "float32").any(axis=0) | ~sample.any(axis=0)
            for code, _ in itertools.compress(plain, np.ravel(rounded)):
                self.observed.note_fact(code, "float32", self.piece.origin)
        return Matrix([Cell(((code, None),)) for code, _ in plain], matrix, positions)

    def _note_rounding(self, code: str, column: Array) -> None:
        stored = values.short_float(column)
        if stored and not self.observed.has_fact(code, stored) and values.is_rounded(column, stored):
            self.observed.note_fact(code, stored, self.piece.origin)

    def _note_meaning(self, factor: Factor, column: Array) -> None:
        """Record what `data_warnings` needs to know of a column that enters as it is."""
        name, origin, kind = factor.columns[0], self.piece.origin, values.kind_of_values(column)
        if kind is Kind.LEVELS:
            if Fact.DECLARED not in self.piece.facts(name):
                self.observed.note_fact(factor.code, data_warnings.PLAIN_TEXT, origin)
        elif kind is Kind.NUMBER and (
            name not in self.observed.examined or data_warnings.is_named_like_a_date(name)
        ):
            self.observed.examined.add(name)
            facts = self.piece.facts(name)
            if Fact.WAS_CATEGORICAL in facts:
                self.observed.note_fact(factor.code, Fact.WAS_CATEGORICAL.value, origin)
            if Fact.DECLARED not in facts and data_warnings.is_named_like_a_date(name):
                data_warnings.note_serials(self.observed, factor.code, column, origin)

    def _note_ranks(self, factor: Factor, columns: list[Array]) -> None:
        """Text ranks alphabetically, so it cannot stand in for ordered categories."""
        for name in columns_ranked(factor.code, factor.columns):
            column = columns[factor.columns.index(name)]
            if values.kind_of_values(column) is Kind.LEVELS and isinstance(column, pa.Array):
                style = "unordered values"
                if is_ordered(column.type):
                    style = f"the ordered categories {listing(column.dictionary.to_pylist())}"
                self.observed.note_style(f"The ranked column {name!r}", style, self.piece.origin)

    def _note_inputs(self, factor: Factor, columns: list[Array]) -> None:
        for name, column in zip(factor.columns, columns, strict=True):
            if data_warnings.takes_lost_digits(factor, column):
                self.observed.note_fact(factor.code, data_warnings.LONG_FLOATS, self.piece.origin)
            if isinstance(column, pa.TimestampArray) and data_warnings.reads_clock(factor):
                data_warnings.note_zone(self.observed, name, column.type, self.piece.origin, clock=True)
                if Fact.OFFSETS in self.piece.facts(name):
                    self.observed.note_fact(reference(name), Fact.OFFSETS.value, self.piece.origin)

    def _identifiers(self, factor: Factor, column: Array) -> Array | Numerals:
        name = factor.columns[0]
        if values.kind_of_values(column) is Kind.LEVELS and not values.is_categorical_of_values(column):
            return column
        exact = self.piece.identifiers(name, column)
        facts = [str(fact) for fact in self.piece.facts(name) if fact is not Fact.DECLARED]
        if not isinstance(exact, Numerals):
            exact = values.plain(exact)
            facts += [data_warnings.LONG_FLOATS] * values.has_long_floats(exact)
        for fact in facts:
            self.observed.note_fact(factor.code, fact, self.piece.origin)
        return exact

    def _settle(self, variable: Variable, factor: Factor) -> None:
        found, missing = self._compute(factor)
        for column in found.values() if isinstance(found, dict) else ():
            missing = values.either(missing, values.nans(column))
        self._note_missing(missing, factor)
        self._settled.add(variable)
        self._room -= (
            found.codes.nbytes if isinstance(found, Coded) else sum(c.nbytes for c in found.values())
        )
        if self._room >= 0 or variable == self.design.response:
            self._held[variable] = found

    def _values(self, variable: Variable) -> Values:
        return self._held.get(variable) or self._compute(self.design.factors[variable])[0]

    def _compute(self, factor: Factor) -> tuple[Values, np.ndarray | None]:
        columns = [self._column(name) for name in factor.columns]
        outputs: dict[Suffix, Array] = {None: columns[0]}
        missing = None
        if factor.is_column and not factor.as_levels:
            self._note_meaning(factor, columns[0])
        if not factor.is_column:
            outputs, missing = self._evaluate(factor, columns)
        single = outputs.get(None)
        if single is not None and (factor.as_levels or values.kind_of_values(single) is Kind.LEVELS):
            return self._levels(factor, single, missing)
        if outputs and (
            factor.as_levels or any(values.kind_of_values(c) in _NOT_NUMBERS for c in outputs.values())
        ):
            raise SketchError(f"The term {factor.name!r} must give numbers, or one column of levels.")
        for column in outputs.values():
            missing = values.either(missing, values.nulls(column))
        found = {suffix: values.numbers(column) for suffix, column in outputs.items()}
        if any(each.dtype.kind == "f" for each in found.values()):  # a comparison is exact
            for column in columns:
                self._note_rounding(factor.code, column)
        return found, missing

    def _evaluate(
        self, factor: Factor, columns: list[Array]
    ) -> tuple[dict[Suffix, Array], np.ndarray | None]:
        self._note_inputs(factor, columns)
        self._note_ranks(factor, columns)
        named = zip(factor.columns, columns, strict=True)
        columns = [values.plain(with_all_digits(self.piece, name, column)) for name, column in named]
        return evaluate(factor, columns, self.design.states, self._counted)

    def _levels(
        self, factor: Factor, column: Array, missing: np.ndarray | None
    ) -> tuple[Coded, np.ndarray | None]:
        coded, absent, dtype = values.coded(self._identifiers(factor, column) if factor.is_column else column)
        missing = values.either(missing, absent)
        if not factor.is_column and values.has_long_floats(column):
            self.observed.note_fact(factor.code, data_warnings.LONG_FLOATS, self.piece.origin)
        if missing is None or not missing.all():
            if not (factor.as_levels and values.is_categorical_of_values(column)):
                self.observed.note_style(factor.code, values.kind_of_values(column).value, self.piece.origin)
            self.observed.note_style(f"C({factor.code})", _level_style(dtype), self.piece.origin)
            order = None
            if isinstance(column, pa.DictionaryArray) and column.type.ordered and coded.size < 1 << 16:
                order = tuple(values.levels_of(column.dictionary))
            self.observed.note_order(factor.code, order)
        return coded, missing

    def _column(self, name: str, *, spell_uuids: bool = True) -> Array:
        column = values.plain(self.piece.column(name), spell_uuids=spell_uuids)
        # A column of nothing but nulls may have been given any type.
        if isinstance(column, np.ndarray) or column.null_count < len(column):
            kind = values.kind_of_values(column)
            if kind is not Kind.LEVELS or not values.is_categorical_of_values(column):
                self.observed.note_style(f"The column {name!r}", kind.value, self.piece.origin)
            if isinstance(column, pa.TimestampArray):
                data_warnings.note_zone(self.observed, name, column.type, self.piece.origin, clock=False)
            return column
        return pa.nulls(len(column))

    def _note_missing(self, missing: np.ndarray | None, factor: Factor) -> None:
        if missing is not None and self.design.missing == "raise":
            selected = missing if self.piece.selected is None else missing & self.piece.selected
            if selected.any():
                raise self._at(selected, factor, "is missing", "Use missing='drop' to leave such rows out.")
        self._missing = values.either(self._missing, missing)

    def _read_weights(self, factor: Factor) -> np.ndarray:
        column = self._column(factor.columns[0])
        weight = values.numbers(column).astype(np.float64, copy=False)
        self._note_missing(values.either(values.nulls(column), values.nans(weight)), factor)
        return weight

    def _check_weights(self, weight: np.ndarray) -> None:
        factor = self.design.weights
        if factor and self.design.frequency:
            self._refuse(weight != np.floor(weight), factor, "is not whole", "Frequency weights count rows.")
        if factor and not (weight.min() > 0 and weight.max() < np.inf):
            self._refuse(weight < 0, factor, "is negative", "Weights must be zero or more.")
            self._refuse(np.isinf(weight), factor, "is infinite", "Weights must be finite.")
            self.keep = self._among_kept(weight > 0)  # a row of weight zero is no observation

    def _read_clusters(self, factor: Factor) -> np.ndarray:
        column = self._identifiers(factor, self._column(factor.columns[0], spell_uuids=False))
        if not isinstance(column, Numerals) and (style := _cluster_style(column)):
            self.observed.note_style(f"The cluster column {factor.name!r}", style, self.piece.origin)
        hashes, missing = cluster_hashes(column)
        self._note_missing(missing, factor)
        return hashes

    def _read_identifiers(self, factor: Factor) -> Identifiers:
        column: Array | Numerals
        if factor.is_column:
            column, absent = (
                self._identifiers(factor, self._column(factor.columns[0], spell_uuids=False)),
                None,
            )
        else:
            outputs, absent = self._evaluate(factor, [self._column(name) for name in factor.columns])
            if list(outputs) != [None]:
                raise SketchError(f"The effect {plain_name(factor)!r} must give one column of identifiers.")
            column = outputs[None]
        if not isinstance(column, Numerals) and (style := _cluster_style(column)):
            self.observed.note_style(f"The effect {plain_name(factor)!r}", style, self.piece.origin)
        hashes, missing = cluster_hashes(column)
        self._note_missing(values.either(missing, absent), factor)
        return Identifiers.of(hashes, column)

    def slope(self, term: Term) -> np.ndarray:
        """The variable of a varying slope."""
        parts: list[np.ndarray] = []
        for factor in term.factors:
            found = self._values((factor.code, False))
            if not isinstance(found, dict) or len(found) != 1:
                raise SketchError(
                    f"A varying slope needs one numeric column, which {factor.name!r} is not. For an effect of "
                    "each combination of levels, write a^b."
                )
            parts += found.values()
            self._refuse(np.isinf(parts[-1]), factor, "is infinite", _NO_INFINITY)
        return reduce(_multiply, parts)

    def _among_kept(self, rows: np.ndarray) -> np.ndarray:
        return rows if self.keep is None else rows & self.keep

    def _refuse(self, rows: np.ndarray, factor: Factor, fault: str, remedy: str) -> None:
        if self._among_kept(rows).any():
            raise self._at(self._among_kept(rows), factor, fault, remedy)

    def _at(self, rows: np.ndarray, factor: Factor, fault: str, remedy: str) -> SketchError:
        what = "column" if factor.is_column else "term"
        return SketchError(
            f"The {what} {factor.name!r} {fault} in some rows of {self.piece.origin}. {remedy}"
        )


_NOT_NUMBERS = (Kind.LEVELS, Kind.NESTED)
_NO_INFINITY = "Correct the values, or leave those rows out with filters=."


def _multiply(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.multiply(first, second, dtype=np.float64)


def _cluster_style(column: Array) -> str | None:
    """One cluster would get different hashes in pieces whose styles differ."""
    column = column.dictionary if isinstance(column, pa.DictionaryArray) else column
    kind = values.kind_of_values(column)
    if kind is Kind.UNKNOWN or not len(column):
        return None
    is_uuid = isinstance(column, pa.Array) and column.type == pa.binary(16)
    return "UUIDs or other values of 16 bytes" if is_uuid else kind.value


def _level_style(dtype: pa.DataType) -> str:
    if pa.types.is_boolean(dtype):
        return "true or false"
    if pa.types.is_integer(dtype):
        return "integer levels"
    numeric = pa.types.is_floating(dtype) or pa.types.is_decimal(dtype) or pa.types.is_duration(dtype)
    return "decimal levels" if numeric else "text"
