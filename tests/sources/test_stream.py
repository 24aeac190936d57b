import gc

import duckdb
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pytest

from daskketch import SketchError
from daskketch.sources.base import Kind
from daskketch.sources.memory.tables import open_table
from tests.support.tables import identities, pieces, read

TABLE = pa.table({"a": range(100), 'odd "name"': [f"s{i % 3}" for i in range(100)], "^c$": [0.5, None] * 50})


def stream():
    return TABLE.to_reader(max_chunksize=7)


class Foreign:
    def __arrow_c_stream__(self, requested_schema=None):
        return stream().__arrow_c_stream__(requested_schema)


SINGLE_USE = {"reader": stream, "protocol": Foreign, "scanner": lambda: ds.Scanner.from_batches(stream())}
REREADABLE = {
    "dataset": lambda: ds.dataset(TABLE.to_batches(7)),
    "duckdb": lambda: duckdb.connect().from_arrow(TABLE),
    "lazy polars": lambda: pl.from_arrow(TABLE).lazy(),
    "spooled": lambda: open_table(stream()).rereadable(),
}


@pytest.mark.parametrize("producer", SINGLE_USE)
def test_a_single_use_stream_is_read_once(producer):
    source = open_table(SINGLE_USE[producer]())
    assert source.single_use
    assert read(source) == TABLE.to_pydict()
    with pytest.raises(SketchError, match="read already"):
        read(source)


@pytest.mark.parametrize("producer", REREADABLE)
def test_other_streams_give_any_columns_again(producer):
    source = open_table(REREADABLE[producer]())
    assert not source.single_use
    assert list(source.schema.values()) == [Kind.NUMBER, Kind.LEVELS, Kind.NUMBER]
    assert read(source) == TABLE.to_pydict()
    assert read(source, ["^c$", "a"]) == TABLE.select(["^c$", "a"]).to_pydict()
    assert identities(source, []) == identities(open_table(TABLE))


@pytest.mark.parametrize("wrap", [lambda reader: reader, ds.Scanner.from_batches])
def test_a_stream_consumed_earlier_is_an_error(wrap):
    data = wrap(stream())
    read(open_table(data))
    with pytest.raises(SketchError, match="only once"):
        read(open_table(data))


def test_a_query_that_changes_between_passes_is_an_error():
    connection = duckdb.connect()
    connection.sql("create table t as select range as a from range(5)")
    source = open_table(connection.table("t"))
    read(source)
    connection.sql("insert into t values (9)")
    with pytest.raises(SketchError, match="5 rows on one pass and 6"):
        read(source)


def test_small_batches_are_joined_without_reading_far_ahead():
    batch, made = pa.record_batch({"a": range(1000)}), []

    def batches():
        for i in range(300):
            made.append(i)
            yield batch

    offset = count = 0
    for piece in pieces(open_table(pa.RecordBatchReader.from_batches(batch.schema, batches()))):
        assert piece.offset == offset
        offset, count = offset + piece.nrows, count + 1
        assert len(made) * 1000 == offset
    assert offset == 300_000
    assert 1 < count < 10


def test_the_spool_keeps_changing_dictionaries_and_is_removed(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    batches = [pa.record_batch({"s": pa.array(list(text)).dictionary_encode()}) for text in ("ab", "cba")]
    source = open_table(pa.RecordBatchReader.from_batches(batches[0].schema, batches)).rereadable()
    assert read(source) == {"s": list("abcba")}
    assert len(list(tmp_path.iterdir())) == 1
    del source
    gc.collect()
    assert not list(tmp_path.iterdir())
