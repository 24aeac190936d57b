"""The `filters=` option: which rows pass, and which folders and row groups cannot hold any."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskketch.errors import SketchError, suggest
from daskketch.sources.base import Kind
from daskketch.sources.filters.conditions import OPERATORS, Bounds, Condition, is_ordered, plain_type

_FORM = "[('year', '>=', 2020), ('state', 'in', ['NY', 'NJ'])]"
_STAND_INS = {Kind.NUMBER: pa.int64(), Kind.LEVELS: pa.string(), Kind.TIME: pa.timestamp("us")}


class Filter(ABC):
    @abstractmethod
    def columns(self, known: Mapping[str, Kind]) -> tuple[str, ...]:
        """The columns that the filter names. Some may not be among the `known` ones."""

    @abstractmethod
    def mask(self, columns: Mapping[str, pa.Array | pa.ChunkedArray], nrows: int) -> np.ndarray: ...

    @abstractmethod
    def may_match(
        self, constants: Mapping[str, pa.Scalar], bounds: Callable[[str], Bounds | None] | None = None
    ) -> bool:
        """False only if no row can pass, given the values of some columns and the `bounds` of others."""

    @abstractmethod
    def ranks(self, name: str) -> bool:
        """Whether the column stands on one side of `<` or its kin."""

    def reads_clock(self, name: str) -> bool:
        """Whether a column of timestamps is compared with a time that has no zone."""
        return False

    def checked_columns(self, schema: Mapping[str, Kind]) -> tuple[str, ...]:
        names = self.columns(schema)
        for name in names:
            if name not in schema:
                raise SketchError(
                    f"filters names the column {name!r}, which is not there.{suggest(name, schema)}"
                )
            if schema[name] is Kind.NESTED:
                raise SketchError(f"filters cannot use the column {name!r}, which holds nested values.")
        return names


@dataclass(frozen=True)
class _Alternatives(Filter):
    """A row passes if it meets all the conditions of any one alternative."""

    alternatives: tuple[tuple[Condition, ...], ...]

    def columns(self, known: Mapping[str, Kind]) -> tuple[str, ...]:
        return tuple(dict.fromkeys(test.column for tests in self.alternatives for test in tests))

    def _on(self, name: str) -> Iterator[Condition]:
        return (test for tests in self.alternatives for test in tests if test.column == name)

    def ranks(self, name: str) -> bool:
        return any(test.ranks for test in self._on(name))

    def reads_clock(self, name: str) -> bool:
        return any(test.lacks_zone for test in self._on(name))

    def mask(self, columns: Mapping[str, pa.Array | pa.ChunkedArray], nrows: int) -> np.ndarray:
        passed = np.zeros(nrows, bool)
        for tests in self.alternatives:
            passed |= np.logical_and.reduce([test.mask(columns[test.column]) for test in tests])
        return passed

    def may_match(
        self, constants: Mapping[str, pa.Scalar], bounds: Callable[[str], Bounds | None] | None = None
    ) -> bool:
        def possible(test: Condition) -> bool:
            if test.column in constants:
                return bool(test.mask(pa.repeat(constants[test.column], 1))[0])
            known = bounds(test.column) if bounds else None
            return known is None or test.may_match(known)

        return any(all(map(possible, tests)) for tests in self.alternatives)


@dataclass(frozen=True, eq=False)
class _Expression(Filter):
    """Arrow does not show an expression's parts, so it can rule out folders but not row groups."""

    expression: pc.Expression

    def ranks(self, name: str) -> bool:
        return bool(re.search(rf"\({re.escape(name)} [<>]|[<>]=? {re.escape(name)}\)", str(self.expression)))

    def _evaluate(self, table: pa.Table) -> pa.ChunkedArray:
        import pyarrow.dataset as ds

        return ds.dataset(table).to_table(columns={"passed": self.expression}, use_threads=False)[0]

    def columns(self, known: Mapping[str, Kind]) -> tuple[str, ...]:
        text = re.sub(r'"(?:[^"\\]|\\.)*"', "", str(self.expression))  # without its string literals
        names = tuple(name for name in known if re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.(=])", text))
        try:
            self._evaluate(pa.table({name: pa.nulls(0, _STAND_INS.get(known[name])) for name in names}))
        except pa.ArrowException as error:  # a fault of type may be the stand-ins' own
            if unknown := re.search(r"No match for FieldRef\.Name\((.*?)\) in ", str(error)):
                return (*names, unknown[1])
        return names

    def mask(self, columns: Mapping[str, pa.Array | pa.ChunkedArray], nrows: int) -> np.ndarray:
        plain = {}
        for name, column in columns.items():
            dtype = plain_type(column.type)
            if is_ordered(dtype):
                dtype = dtype.value_type
                if self.ranks(name):
                    raise SketchError(
                        f"filters={self.expression} would rank the ordered categories of {name!r} "
                        f"alphabetically. Write it as a list, such as {_FORM}."
                    )
            plain[name] = column.cast(dtype)  # few of Arrow's functions take dictionaries
        try:
            passed = self._evaluate(pa.table(plain or {"": pa.nulls(nrows)}))
        except pa.ArrowException as error:
            raise SketchError(f"filters={self.expression} cannot be evaluated: {error}") from None
        if passed.type not in (pa.bool_(), pa.null()):
            raise SketchError(f"filters={self.expression} gives {passed.type}. It must give true or false.")
        return passed.cast(pa.bool_()).fill_null(False).to_numpy()

    def may_match(
        self, constants: Mapping[str, pa.Scalar], bounds: Callable[[str], Bounds | None] | None = None
    ) -> bool:
        if bounds is not None or not constants:
            return True
        import pyarrow.dataset as ds

        try:
            table = ds.dataset(pa.table({name: pa.repeat(value, 1) for name, value in constants.items()}))
            return table.count_rows(filter=self.expression, use_threads=False) > 0
        except pa.ArrowException:  # it needs columns from inside the files
            return True


def parse_filters(filters: Any) -> Filter | None:
    if isinstance(filters, pc.Expression):
        return _Expression(filters)
    if filters is None or (_is_list(filters) and not filters):
        return None
    if not _is_list(filters):
        raise SketchError(
            f"filters must be a list such as {_FORM}, or a pyarrow expression, not {filters!r}."
        )
    if _is_condition(filters):
        filters = [filters]
    alternatives = [filters] if _is_condition(filters[0]) else filters
    if not all(_is_list(tests) and tests for tests in alternatives):
        raise SketchError(f"filters={filters!r} is not a list such as {_FORM}, nor a list of such lists.")
    return _Alternatives(tuple(tuple(map(_condition, tests)) for tests in alternatives))


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple)


def _is_condition(value: Any) -> bool:
    return _is_list(value) and len(value) > 0 and isinstance(value[0], str)


def _condition(written: Any) -> Condition:
    if not _is_condition(written) or len(written) != 3:
        raise SketchError(f"{written!r} in filters is not a (column, operator, value), as in {_FORM}.")
    column, sign, value = written
    if sign not in OPERATORS:
        raise SketchError(
            f"The operator {sign!r} in filters is not known. Choose from {', '.join(OPERATORS)}."
        )
    several = isinstance(value, Iterable) and not isinstance(value, str | bytes)
    if several != sign.endswith("in"):
        wanted = "one value; use 'in' for several" if several else "a list of values"
        raise SketchError(f"In the filter on {column!r}, the operator {sign!r} takes {wanted}.")
    if isinstance(value, Iterator):  # it would be empty by the time that the sketch records it
        raise SketchError(
            f"In the filter on {column!r}, the values can be read only once. Put them in a list."
        )
    values = tuple(map(_plain, value if several else [value]))
    if not several and (values[0] is None or values[0] != values[0]):
        raise SketchError(
            f"Nothing compares with {value!r}. To test {column!r} for it, write "
            f"({column!r}, 'in', [{value!r}]) or use 'not in'."
        )
    return Condition(column, sign, values)


def _plain(value: Any) -> Any:
    if isinstance(value, pa.Scalar):
        return value.as_py()
    if type(value).__name__ in ("NAType", "NaTType"):  # pandas' nulls
        return None
    if isinstance(value, np.datetime64 | np.timedelta64):
        return None if np.isnat(value) else value
    return value.item() if isinstance(value, np.generic) else value
