"""One face for the tables of NumPy, SciPy, pandas, Arrow and Polars. Columns go by position."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from daskketch.errors import SketchError
from daskketch.sources.base import Column, Kind, kind_of
from daskketch.sources.memory.series import (
    as_column,
    as_identifiers,
    holds_objects,
    kind_of_dtype,
    kind_of_objects,
)
from daskketch.sources.numerals import Numerals, long_integers
from daskketch.sources.periods import as_periods, period_frequency


def is_instance(data: object, module: str, *classes: str) -> bool:
    """`isinstance`, without importing a library that the user has not imported."""
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(data, tuple(getattr(loaded, name) for name in classes))


class Frame(ABC):
    """A table in this process. Nothing is copied or converted until a column is asked for."""

    origin = "the array"
    labels: Sequence[str] | None = None  # None if the columns have no names of their own
    hidden: frozenset[int] = frozenset()  # the positions of index columns
    index: pd.Index | None = None

    def __init__(self, data: Any) -> None:
        self.data = data
        self.nrows: int = data.shape[0]

    @abstractmethod
    def kinds(self) -> list[Kind]: ...

    @abstractmethod
    def column(self, position: int, kind: Kind) -> Column: ...

    def identifiers(self, position: int, column: Column) -> Column | Numerals:
        """See `Piece.identifiers`."""
        return as_identifiers(self._values(position), column)

    def is_categorical(self, position: int) -> bool:
        """Whether the column's type says that it holds levels, which plain text does not."""
        dtype = getattr(self._values(position), "dtype", None)
        if isinstance(dtype, pd.ArrowDtype):
            return _declares_levels(pa.field("", dtype.pyarrow_dtype))
        return isinstance(dtype, pd.CategoricalDtype | pd.PeriodDtype | pd.IntervalDtype)

    def _values(self, position: int) -> Any:
        """The column as a NumPy or pandas array, if that is how it is held."""
        return None

    def rows(self, start: int, stop: int) -> "Frame":
        return self if stop - start == self.nrows else type(self)(self._slice(start, stop))

    def _slice(self, start: int, stop: int) -> Any:
        return self.data[start:stop]

    def row_major(self) -> Any:
        """All columns as one C-ordered or CSR matrix, if that is how they lie."""
        return None


class MatrixFrame(Frame):
    def kinds(self) -> list[Kind]:
        if holds_objects(self.data.dtype):
            return [kind_of_objects(values) for values in self.data.T]
        return [kind_of_dtype(self.data.dtype)] * self.data.shape[1]

    def column(self, position: int, kind: Kind) -> Column:
        return as_column(self._values(position), kind)

    def _values(self, position: int) -> Any:
        return self.data[:, position]

    def row_major(self) -> Any:
        matrix = self.data
        by_rows = matrix.flags.c_contiguous and matrix.shape[1] > 1
        usable = by_rows and _is_plain(matrix.dtype) and not np.ma.is_masked(matrix)
        return np.asarray(matrix) if usable else None


class RecordFrame(Frame):
    def __init__(self, data: np.ndarray) -> None:
        super().__init__(data)
        self.labels = data.dtype.names

    def kinds(self) -> list[Kind]:
        fields = [self.data[name] for name in self.data.dtype.names]
        return [_kind_of_values(values) if values.ndim == 1 else Kind.NESTED for values in fields]

    def column(self, position: int, kind: Kind) -> Column:
        return as_column(self._values(position), kind)

    def _values(self, position: int) -> Any:
        return self.data[self.data.dtype.names[position]]


class SparseFrame(Frame):
    origin = "the sparse matrix"

    def kinds(self) -> list[Kind]:
        return [kind_of_dtype(self.data.dtype)] * self.data.shape[1]

    @cached_property
    def _by_column(self) -> Any:
        return self.data.tocsc()

    def column(self, position: int, kind: Kind) -> Column:
        matrix = self._by_column
        stored = slice(*matrix.indptr[position : position + 2])
        values = np.zeros(self.nrows, matrix.dtype)
        values[matrix.indices[stored]] = matrix.data[stored]
        return as_column(values, kind)

    def _slice(self, start: int, stop: int) -> Any:
        # SciPy's own slicing walks and copies every entry.
        matrix = self.data
        bounds = matrix.indptr[start : stop + 1]
        stored = slice(bounds[0], bounds[-1])
        arrays = (matrix.data[stored], matrix.indices[stored], bounds - bounds[0])
        return type(matrix)(arrays, shape=(stop - start, matrix.shape[1]))

    def row_major(self) -> Any:
        return self.data if _is_plain(self.data.dtype) else None


class PandasFrame(Frame):
    """The named levels of the index follow the columns, unless a column has the same name."""

    origin = "the DataFrame"

    def __init__(self, data: pd.DataFrame) -> None:
        super().__init__(data)
        self.index = data.index
        self._keys = data.columns.tolist()
        labels = [_label(key) for key in self._keys]
        self._unique = data.columns.is_unique and data.columns.nlevels == 1
        named = {level: _label(name) for level, name in enumerate(data.index.names) if name is not None}
        self._levels = [level for level, name in named.items() if name not in labels]
        self.labels = labels + [named[level] for level in self._levels]
        self.hidden = frozenset(range(len(labels), len(self.labels)))

    def kinds(self) -> list[Kind]:
        dtypes = self.data.dtypes.tolist() + [self._level_dtype(level) for level in self._levels]
        return [
            kind_of_objects(self._values(position)) if holds_objects(dtype) else kind_of_dtype(dtype)
            for position, dtype in enumerate(dtypes)
        ]

    def column(self, position: int, kind: Kind) -> Column:
        return as_column(self._values(position), kind)

    def _level_dtype(self, level: int) -> Any:
        index = self.data.index
        return index.levels[level].dtype if isinstance(index, pd.MultiIndex) else index.dtype

    def _values(self, position: int) -> Any:
        if position in self.hidden:
            series = self.data.index.get_level_values(self._levels[position - len(self._keys)])
        elif self._unique and isinstance(self._keys[position], str):
            series = self.data[self._keys[position]]  # twice as fast as `iloc`
        else:
            series = self.data.iloc[:, position]
        return series.values if isinstance(series.dtype, np.dtype) else series.array

    def _slice(self, start: int, stop: int) -> Any:
        return self.data.iloc[start:stop]


class ArrowFrame(Frame):
    origin = "the Arrow table"

    def __init__(self, data: pa.Table) -> None:
        super().__init__(data)
        self.labels = data.column_names
        indexes = (data.schema.pandas_metadata or {}).get("index_columns", ())
        self.hidden = frozenset(i for i, name in enumerate(data.column_names) if name in indexes)

    def kinds(self) -> list[Kind]:
        return [Kind.LEVELS if period_frequency(each) else kind_of(each.type) for each in self.data.schema]

    def is_categorical(self, position: int) -> bool:
        return _declares_levels(self.data.field(position))

    def column(self, position: int, kind: Kind) -> Column:
        values = self.data.column(position)
        if kind is not Kind.NUMBER and (frequency := period_frequency(self.data.field(position))):
            return as_periods(values, frequency)
        return values.chunk(0) if values.num_chunks == 1 else values


class PolarsFrame(Frame):
    origin = "the Polars frame"

    def __init__(self, data: Any) -> None:
        super().__init__(data)
        self.labels = data.columns

    def kinds(self) -> list[Kind]:
        columns = self.data.clear().get_columns()
        return [Kind.NESTED if s.dtype.is_object() else kind_of(_from_polars(s).type) for s in columns]

    def column(self, position: int, kind: Kind) -> Column:
        return _from_polars(self.data.to_series(position))

    def is_categorical(self, position: int) -> bool:
        return str(self.data.to_series(position).dtype.base_type()) in ("Categorical", "Enum")


def as_frame(data: Any) -> Frame | None:
    """`data` as a frame, or None if it is no table or column in memory."""
    if isinstance(data, Frame):
        return data
    if isinstance(data, pd.DataFrame):
        return PandasFrame(data)
    if isinstance(data, np.ndarray):
        check_dimensions(data)
        if data.dtype.names:
            return RecordFrame(data)
        data = data if isinstance(data, np.ma.MaskedArray) else np.asarray(data)
        return MatrixFrame(data[:, None] if data.ndim == 1 else data)
    if isinstance(data, pa.Table | pa.RecordBatch):
        return ArrowFrame(pa.table(data) if isinstance(data, pa.RecordBatch) else data)
    if is_instance(data, "polars", "DataFrame"):
        return PolarsFrame(data)
    if is_instance(data, "scipy.sparse", "sparray", "spmatrix") or is_instance(data, "sparse", "SparseArray"):
        return _sparse_frame(data)
    return _single_column(data)


def check_dimensions(array: Any) -> None:
    if array.ndim not in ((1,) if array.dtype.names else (1, 2)):
        raise SketchError(
            f"The array has shape {array.shape}. Reshape it to a row for each observation "
            "and a column for each variable."
        )


def _single_column(data: Any) -> Frame | None:
    frame: Frame
    if isinstance(data, pa.Array | pa.ChunkedArray):
        frame, name = ArrowFrame(pa.table({"": data})), None
    elif is_instance(data, "polars", "Series"):
        frame, name = PolarsFrame(data.to_frame()), data.name or None
    elif isinstance(data, pd.Series):
        frame, name = PandasFrame(data.to_frame().rename_axis([None] * data.index.nlevels)), data.name
    elif isinstance(data, pd.Index | pd.api.extensions.ExtensionArray):
        frame, name = PandasFrame(pd.Series(data).to_frame()), None
        frame.index = None
    else:
        return None
    if name is None:
        frame.labels = None
    return frame


def _sparse_frame(data: Any) -> Frame:
    check_dimensions(data)
    if getattr(data, "fill_value", 0) != 0:
        return MatrixFrame(data.todense().reshape(data.shape[0], -1))
    data = data.reshape((data.shape[0], 1)) if data.ndim == 1 else data
    matrix = (data if hasattr(data, "tocsr") else data.to_scipy_sparse()).tocsr()
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return SparseFrame(matrix)


def _is_plain(dtype: np.dtype) -> bool:
    return dtype.isnative and (dtype.kind in "biu" or dtype.char in "fd")


def _kind_of_values(values: np.ndarray) -> Kind:
    return kind_of_objects(values) if holds_objects(values.dtype) else kind_of_dtype(values.dtype)


def _from_polars(series: Any) -> pa.Array:
    if str(series.dtype) not in ("Int128", "UInt128"):
        return series.to_arrow()
    exact = long_integers(series.cast(str).to_arrow().cast(pa.string()))
    return pa.nulls(len(series), pa.int64()) if exact is None else exact


def _declares_levels(field: pa.Field) -> bool:
    return pa.types.is_dictionary(field.type) or period_frequency(field) is not None


def _label(key: object) -> str:
    return "_".join(str(part) for part in key if part != "") if isinstance(key, tuple) else str(key)
