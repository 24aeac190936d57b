import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp

from daskketch import SketchError
from daskketch.sources.base import Kind
from daskketch.sources.memory.tables import open_table, side_by_side
from tests.support.tables import identities, pieces, read

MATRIX = np.array([[1.0, 0, 3], [0, 5, 6], [7, 8, 0], [0, 0, 2]])
COLUMNS = {f"x{i}": MATRIX[:, i].tolist() for i in range(3)}
HOLDERS = {
    "row-major": MATRIX,
    "column-major": np.asfortranarray(MATRIX),
    "strided": np.repeat(MATRIX, 2, axis=1)[:, ::2],
    **{dtype: MATRIX.astype(dtype) for dtype in ("f2", "f4", ">f8", "g", "u1", "i8", "O")},
    "np.matrix": sp.csr_matrix(MATRIX).todense(),
    "masked": np.ma.masked_array(MATRIX),
    "records": np.rec.fromarrays(MATRIX.T, names=list(COLUMNS)),
    **{form: sp.coo_array(MATRIX).asformat(form) for form in ("csr", "csc", "coo", "lil", "dok")},
    "csr_matrix": sp.csr_matrix(MATRIX),
    "dict": COLUMNS,
    "pandas": pd.DataFrame(COLUMNS),
    "pandas sparse": pd.DataFrame(COLUMNS).astype(pd.SparseDtype(float, 0)),
    "arrow": pa.concat_tables([pa.table(COLUMNS)[:1], pa.table(COLUMNS)[1:]]),
    "batch": pa.record_batch(COLUMNS),
    "polars": pl.DataFrame(COLUMNS),
}


@pytest.mark.parametrize("piece_rows", [3, 100])
@pytest.mark.parametrize("holder", HOLDERS)
def test_a_table_reads_alike_however_it_is_held(holder, piece_rows, monkeypatch):
    monkeypatch.setattr("daskketch.sources.memory.source.PIECE_ROWS", piece_rows)
    source = open_table(HOLDERS[holder])
    assert source.schema == dict.fromkeys(COLUMNS, Kind.NUMBER)
    assert read(source) == COLUMNS
    assert identities(source) == [("rows", i) for i in range(4)]


def test_a_long_column_is_covered_by_bounded_views():
    values = np.zeros(9_000_000, np.int8)
    offset = 0
    for piece in pieces(open_table(values)):
        assert piece.offset == offset
        assert piece.nrows <= 2**19
        assert np.shares_memory(piece.column("x0"), values[offset : offset + 1])
        offset += piece.nrows
    assert offset == len(values)


def test_whole_rows_bound_a_wide_piece():
    source = open_table(np.broadcast_to(1.0, (100_000, 2000)))
    sizes = [piece.nrows for piece in pieces(source, whole_rows=True)]
    assert sum(sizes) == 100_000
    assert max(sizes) * 2000 * 8 <= 256 << 20


def test_pandas_numbers_are_not_copied():
    frame = pd.DataFrame(COLUMNS)
    assert np.shares_memory(next(pieces(open_table(frame))).column("x1"), frame["x1"].to_numpy())


@pytest.mark.parametrize("holder", ["row-major", "csr", "csc"])
def test_row_major_gives_the_rows_of_the_piece(holder, monkeypatch):
    monkeypatch.setattr("daskketch.sources.memory.source.PIECE_ROWS", 3)
    found = [piece.row_major(["x2", "x0"]) for piece in pieces(open_table(HOLDERS[holder]))]
    rows = np.vstack([sp.csr_array(matrix).toarray()[:, at] for matrix, at in found])
    np.testing.assert_array_equal(rows, MATRIX[:, [2, 0]])


def test_masked_entries_are_nulls_and_rule_out_the_matrix_path():
    source = open_table(np.ma.masked_equal(MATRIX, 5))
    assert read(source)["x1"] == [0, None, 8, 0]
    assert next(pieces(source)).row_major(["x1"]) is None


def test_repeated_sparse_entries_add_up():
    matrix = sp.csr_array(([1.0, 2.0], [0, 0], [0, 2, 2]), shape=(2, 1))
    assert read(open_table(matrix)) == {"x0": [3, 0]}
    assert matrix.nnz == 2


DAY = datetime.datetime(2020, 1, 2)


@pytest.mark.parametrize(
    ("values", "dtype", "kind", "expected"),
    [
        ([1, None], "Int16", Kind.NUMBER, [1, None]),
        ([True, None], "boolean", Kind.NUMBER, [True, None]),
        ([1.5, None], "double[pyarrow]", Kind.NUMBER, [1.5, None]),
        ([None, Decimal("1.5"), 2, pd.NA], object, Kind.NUMBER, [None, 1.5, 2, None]),
        ([2**60 + 1, np.nan], object, Kind.NUMBER, [2**60 + 1, None]),
        ([np.nan, "a", None, pd.NA, pd.NaT], object, Kind.LEVELS, [None, "a", None, None, None]),
        (["a", None], "string[python]", Kind.LEVELS, ["a", None]),
        (["a", None], "string[pyarrow]", Kind.LEVELS, ["a", None]),
        ([2, None, 1], "category", Kind.LEVELS, [2, None, 1]),
        ([1, "b"], "category", Kind.LEVELS, ["1", "b"]),
        (pd.cut([1, 9], [0, 5]), None, Kind.LEVELS, ["(0, 5]", None]),
        (["2020Q1", None], "period[Q]", Kind.LEVELS, ["2020Q1", None]),
        ([DAY, None], "datetime64[us]", Kind.TIME, [DAY, None]),
        ([DAY, None], "datetime64[us, UTC]", Kind.TIME, [DAY.replace(tzinfo=datetime.UTC), None]),
        ([DAY.date(), None], object, Kind.TIME, [DAY.date(), None]),
        ([None, None], object, Kind.UNKNOWN, [None, None]),
    ],
)
def test_pandas_types(values, dtype, kind, expected):
    source = open_table(pd.DataFrame({"v": pd.Series(values, dtype=dtype)}))
    assert source.schema == {"v": kind}
    assert read(source) == {"v": expected}


def test_a_categorical_keeps_its_order():
    frame = pd.DataFrame({"v": pd.Categorical(["hi", "lo"], ["lo", "hi"], ordered=True)})
    column = next(pieces(open_table(frame))).column("v")
    assert column.type.ordered
    assert column.dictionary.to_pylist() == ["lo", "hi"]


def test_awkward_columns_matter_only_when_read():
    frame = pd.DataFrame([[1.0, 1, [1], 1j, 0, 0], [2.0, "n/a", {}, 2j, 0, 0]])
    frame.columns = [7, "mixed", "nested", "complex", "twice", "twice"]
    source = open_table(frame)
    assert read(source, ["7"]) == {"7": [1, 2]}
    assert source.schema["nested"] is source.schema["complex"] is Kind.NESTED
    with pytest.raises(SketchError, match=r"'mixed' of the DataFrame.*'n/a'"):
        read(source, ["mixed"])
    with pytest.raises(SketchError, match="More than one column is named 'twice'"):
        read(source, ["twice"])


@pytest.mark.parametrize("convert", [lambda frame: frame, pa.table])
def test_named_index_levels_are_hidden_columns(convert):
    columns = {"y": [1.0, 2.0], "firm": ["a", "b"], "year": [2001, 2002]}
    source = open_table(convert(pd.DataFrame(columns).set_index(["firm", "year"])))
    assert source.hidden == {"firm", "year"}
    assert read(source) == columns


def test_polars_types():
    frame = pl.DataFrame(
        [
            pl.Series("level", ["b", None], pl.Enum(["b", "a"])),
            pl.Series("text", ["u", None]),
            pl.Series("huge", [1, 2], pl.Int128),
            pl.Series("thing", [object(), object()], pl.Object),
        ]
    )
    source = open_table(frame)
    assert list(source.schema.values()) == [Kind.LEVELS, Kind.LEVELS, Kind.NUMBER, Kind.NESTED]
    assert read(source, frame.columns[:3]) == frame.drop("thing").to_dict(as_series=False)


def test_nan_in_a_list_of_text_is_missing():
    assert read(open_table({"s": ["a", float("nan")]})) == {"s": ["a", None]}


@pytest.mark.parametrize(
    ("data", "names", "message"),
    [
        (MATRIX, ["a", "b"], "2 names for 3 columns"),
        (MATRIX, ["a", "b", "a"], "repeats 'a'"),
        (MATRIX, "abc", "list of strings"),
        (pd.DataFrame(COLUMNS), ["a", "b", "c"], "names of its own"),
        (np.zeros((2, 2, 2)), None, r"shape \(2, 2, 2\)"),
        ({"a": [1], "b": [1, 2]}, None, "1 and 2 rows"),
        ({"a": MATRIX}, None, "'a' holds 3 columns"),
        ({"a": 1}, None, "'a' is of type int"),
        (3.5, None, "float cannot be read.*DataFrame"),
    ],
)
def test_bad_input(data, names, message):
    with pytest.raises(SketchError, match=message):
        open_table(data, names=names)


def test_side_by_side_names_each_block():
    frame = pd.DataFrame(COLUMNS).rename_axis("id")
    blocks = [(frame, None, "x"), (MATRIX[:, 0], None, "y"), (frame["x1"], None, "z"), (MATRIX, None, "w")]
    source = side_by_side(blocks)
    assert source.block_names == (("x0", "x1", "x2"), ("y",), ("z_x1",), ("w0", "w1", "w2"))
    assert read(source, ["z_x1", "y"]) == {"z_x1": COLUMNS["x1"], "y": COLUMNS["x0"]}
    assert open_table(source) is source
    piece = next(pieces(source))
    assert np.shares_memory(piece.row_major(["w0", "w2"])[0], MATRIX)
    assert piece.row_major(["w0", "y"]) is None


def test_side_by_side_refuses_misaligned_indexes():
    frame = pd.DataFrame(COLUMNS)
    with pytest.raises(SketchError, match="different pandas indexes"):
        side_by_side([(frame, None, "x"), (frame["x0"][::-1], None, "y")])
