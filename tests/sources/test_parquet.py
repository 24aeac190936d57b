import datetime as dt
import os
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from daskketch import SketchError
from daskketch.sources import open_source
from daskketch.sources.base import Kind, Request
from daskketch.sources.parquet import pieces, selection
from tests.support.reading import flat_columns, rows_of, values_of, write
from tests.support.writers import WRITERS


def pieces_of(source, request):
    return source.reader(request).read(source.parts(request))


def test_the_parquet_projects_own_files_equal_pyarrow(test_data):
    paths = sorted((test_data / "parquet-testing").glob("*.parquet"))
    assert paths
    for path in paths:
        source, truth = open_source(path), pq.read_table(path, coerce_int96_timestamp_unit="us")
        columns = flat_columns(source)
        for coded in (frozenset(), frozenset(columns)):
            done = 0
            for piece in pieces_of(source, Request(columns, coded)):
                for name in columns:
                    expected = truth[name].slice(done, piece.nrows).combine_chunks()
                    got = piece.column(name).cast(expected.type)
                    if pa.types.is_floating(got.type):
                        np.testing.assert_array_equal(np.asarray(got), np.asarray(expected))
                    else:
                        assert got.equals(expected), (path.name, name)
                    assert expected.null_count or not piece.has_nulls(name)
                done += piece.nrows
            assert done == truth.num_rows


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("partitioned", [[], ["year", "city"]])
def test_other_writers_agree(tmp_path, writer, partitioned):
    truth = {
        "row": list(range(12)),
        "x": [0.5, None, -2.0] * 4,
        "year": [2020] * 6 + [2021] * 6,
        "city": ["São Paulo", "a/b=c", "x y"] * 4,
        "size": ["small", "large"] * 6,
    }
    frame = pd.DataFrame(truth).astype({"size": pd.CategoricalDtype(["small", "large"], ordered=True)})
    writer(frame, tmp_path, partitioned)
    source = open_source(tmp_path)
    rows = rows_of(source, truth, coded=["city", "size"])
    assert {name: [rows[name][at] for at in np.argsort(rows["row"])] for name in truth} == truth
    assert [source.schema[name] for name in truth] == [Kind.NUMBER] * 3 + [Kind.LEVELS] * 2
    assert values_of(tmp_path, "row", filters=[("city", "=", "a/b=c"), ("year", ">", 2020)]) == [7, 10]


def test_types_and_column_order_may_drift(tmp_path):
    write(tmp_path / "a.parquet", {"x": [1], "s": ["u"]})
    write(tmp_path / "b.parquet", {"s": pa.array(["v"]).dictionary_encode(), "x": [2.5]})
    write(
        tmp_path / "c.parquet",
        {"x": [Decimal("3.25")], "extra": [0], "s": pa.array(["w"], pa.large_string())},
    )
    rows = rows_of(open_source(tmp_path), ["x", "s"], coded=["s"])
    assert (rows["x"], rows["s"]) == ([1, 2.5, 3.25], ["u", "v", "w"])


@pytest.mark.parametrize(
    "dtype", [pa.string(), pa.large_string(), pa.string_view(), pa.binary(), pa.binary(1)]
)
@pytest.mark.parametrize("encoding", [None, "PLAIN", "DELTA_BYTE_ARRAY"])
def test_coded_text_comes_as_a_dictionary(tmp_path, dtype, encoding):
    text = pa.array(["a", None, "b"], dtype)
    options = {"use_dictionary": False, "column_encoding": {"s": encoding}} if encoding else {}
    source = open_source(write(tmp_path / "t.parquet", {"s": text, "k": [1, 2, 3]}, **options))
    piece = next(reading := pieces_of(source, Request(("s", "k"), frozenset("sk"))))
    assert pa.types.is_dictionary(piece.column("s").type)
    assert piece.column("s").to_pylist() == text.to_pylist()
    assert piece.column("k").type == pa.int64()
    assert (piece.has_nulls("s"), piece.has_nulls("k")) == (True, False)
    reading.close()


@pytest.mark.parametrize("blank", [pa.null(), pa.float64(), pa.int32(), pa.string()])
def test_a_column_of_nulls_takes_its_kind_from_other_files(tmp_path, blank):
    write(tmp_path / "a.parquet", {"s": pa.nulls(1, blank)})
    write(tmp_path / "b.parquet", {"s": ["u"]})
    write(tmp_path / "c.parquet", {"s": pa.nulls(1, blank)})
    source = open_source(tmp_path)
    assert source.schema["s"] is Kind.LEVELS
    assert rows_of(source, coded=["s"])["s"] == [None, "u", None]


def test_one_file_in_many_may_give_the_kind(tmp_path):
    for number in range(130):
        write(
            tmp_path / f"{number:03}.parquet",
            {"s": [1.5] if number == 1 else pa.nulls(1), "never": pa.nulls(1)},
        )
    assert dict(open_source(tmp_path).schema) == {"s": Kind.NUMBER, "never": Kind.UNKNOWN}


def test_empty_files_and_groups(tmp_path):
    write(tmp_path / "a.parquet", {})
    write(tmp_path / "c.parquet", {"x": pa.array([], pa.string())})
    with pq.ParquetWriter(tmp_path / "b.parquet", pa.schema({"x": pa.int64()})) as writer:
        for values in ([], [1], [], [2]):
            writer.write_table(pa.table({"x": pa.array(values, pa.int64())}))
    assert rows_of(open_source(tmp_path)) == {"x": [1, 2], "at": [("b.parquet", 0), ("b.parquet", 1)]}


@pytest.mark.parametrize("odd", "abc")
@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"y": [1]}, "{odd}.parquet has no column 'price', which .* Add the column"),
        ({"y": [1], "Price": [1]}, "{odd}.parquet spells the column 'price' as 'Price'.* Rename"),
        ({"y": [1], "price": ["1"]}, "'price' holds .*{odd}.parquet.* types agree"),
        ({"y": [1], "price": [[1]]}, "'price' of .*{odd}.parquet holds nested"),
        (
            pa.table([[1], [1], [2]], ["y", "price", "price"]),
            "{odd}.parquet has more than one column named 'price'",
        ),
    ],
)
def test_a_file_that_disagrees_is_named(tmp_path, odd, columns, message):
    for name in "abc":
        write(tmp_path / f"{name}.parquet", columns if name == odd else {"y": [1], "price": [1]})
    assert values_of(tmp_path, "y") == [1, 1, 1]
    with pytest.raises(SketchError, match=message.format(odd=odd)):
        values_of(tmp_path, "price")


def test_dots_in_names_beside_nested_columns(tmp_path):
    source = open_source(write(tmp_path / "t.parquet", {"a": [{"b": "inner"}], "l": [[1]], "a.b": ["flat"]}))
    assert rows_of(source, coded=["a.b"]) == {"a.b": ["flat"], "at": [("t.parquet", 0)]}


def test_pandas_indexes_are_hidden_and_numbered_categories_are_numbers(tmp_path):
    frame = pd.DataFrame(
        {"k": pd.Categorical([3, 1])}, index=pd.MultiIndex.from_arrays([[5, 6], [7, 8]], names=["id", None])
    )
    frame.to_parquet(tmp_path / "t.parquet")
    source = open_source(tmp_path)
    assert source.hidden == {"id", "__index_level_1__"}
    assert source.schema["k"] is Kind.NUMBER
    assert rows_of(source)["id"] == [5, 6]


def test_int96_reaches_the_year_9999(tmp_path):
    times = [dt.datetime(1, 1, 1), dt.datetime(2020, 5, 1, 1, 2, 3, 4), dt.datetime(9999, 12, 31)]
    assert (
        values_of(write(tmp_path / "t.parquet", {"t": times}, use_deprecated_int96_timestamps=True), "t")
        == times
    )


def test_shares_and_single_groups_cover_each_row_once(tmp_path, monkeypatch):
    monkeypatch.setattr(selection, "SHARE_BYTES", 3000)
    source = open_source(
        write(tmp_path / "t.parquet", {"x": range(2000), "y": range(2000)}, row_group_size=130)
    )
    request, whole = (
        Request(("x",)),
        {"x": list(range(2000)), "at": [("t.parquet", row) for row in range(2000)]},
    )
    parts = source.parts(request)
    assert len({part.label for part in parts}) == len(parts) > 5
    assert rows_of(source, ["x"]) == whole
    assert [x for part in parts for x in rows_of(source, ["x"], parts=[part])["x"]] == whole["x"]

    groups, metadata = source.surveyor(request)(parts), pq.read_metadata(tmp_path / "t.parquet")
    assert rows_of(source, ["x"], parts=[group.part for group in groups]) == whole
    for number, group in enumerate(groups):
        described = metadata.row_group(number)
        assert (group.nrows, group.part.nbytes) == (
            described.num_rows,
            described.column(0).total_compressed_size,
        )
        [piece] = source.reader(request).read([group.part])
        assert (piece.part, piece.offset) == (group.part.label, 130 * number)


def test_stored_bytes_of_most_columns(tmp_path):
    names = [f"x{number}" for number in range(9)]
    path = write(
        tmp_path / "t.parquet",
        {name: np.arange(50) // (1 + int(name[1])) for name in names},
        row_group_size=20,
    )
    source, request, metadata = open_source(path), Request(tuple(names[1:])), pq.read_metadata(path)
    assert [group.part.nbytes for group in source.surveyor(request)(source.parts(request))] == [
        sum(metadata.row_group(group).column(leaf).total_compressed_size for leaf in range(1, 9))
        for group in range(3)
    ]


@pytest.mark.parametrize("columns", [(), ("x",), ("s", "x")])
def test_a_huge_row_group_comes_in_batches(tmp_path, columns):
    nrows = pieces.LAZY_ROWS + 5
    levels = pa.array(["a", "b"]).take(np.arange(nrows) % 2)
    path = write(
        tmp_path / "t.parquet",
        {"x": np.arange(nrows), "s": levels},
        row_group_size=nrows,
        use_dictionary=["s"],
    )
    done = 0
    for piece in pieces_of(open_source(path), Request(columns, frozenset("s"))):
        assert piece.offset == done
        assert piece.nrows == min(1 << 18, nrows - done)
        if "x" in columns:
            np.testing.assert_array_equal(piece.column("x"), np.arange(done, done + piece.nrows))
        if "s" in columns:
            assert piece.column("s").dictionary_decode().equals(levels.slice(done, piece.nrows))
        done += piece.nrows
    assert done == nrows


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[:-100],
        lambda data: data[:2000] + data[4000:],
        lambda data: data[:-60] + bytes(52) + data[-8:],
        lambda data: data[:4000] + bytes([data[4000] ^ 1]) + data[4001:],  # only its checksum shows this one
    ],
)
def test_a_damaged_file_is_named(tmp_path, damage):
    for name in "abc":
        options = {"compression": "none", "use_dictionary": False, "write_page_checksum": True}
        write(tmp_path / f"{name}.parquet", {"x": np.arange(1000.0)}, **options)
    (tmp_path / "b.parquet").write_bytes(damage((tmp_path / "b.parquet").read_bytes()))
    with pytest.raises(SketchError, match=r"b\.parquet is truncated, corrupt"):
        values_of(tmp_path, "x")


def test_codes_outside_the_dictionary_are_caught(tmp_path):
    path = write(tmp_path / "t.parquet", {"s": ["a", "b", "c", "a"] * 4}, compression="none")
    packed = bytes([0b00_10_01_00] * 4)  # the codes 0, 1, 2, 0 in two bits each
    path.write_bytes(path.read_bytes().replace(packed, bytes([0b11_10_01_00] * 4)))
    with pytest.raises(SketchError, match=r"t\.parquet .*outside its dictionary"):
        rows_of(open_source(path), coded=["s"])


def test_a_file_that_changes_during_the_run_is_named(tmp_path):
    path = write(tmp_path / "t.parquet", {"x": [1, 2]}, row_group_size=1)
    os.utime(path, (0, 0))
    source = open_source(path)
    next(reading := pieces_of(source, Request(("x",))))
    write(path, {"x": [3, 4]}, row_group_size=1)
    for remaining in (reading, pieces_of(source, Request(("x",)))):
        with pytest.raises(SketchError, match=r"t\.parquet was replaced"):
            list(remaining)
    path.unlink()
    with pytest.raises(SketchError, match=r"t\.parquet is gone"):
        rows_of(source)
