import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

from daskketch import SketchError
from daskketch.sources.base import Kind, Request
from daskketch.sources.memory.tables import open_table, side_by_side
from tests.support.tables import identities, pieces, read

MATRIX = np.arange(60.0).reshape(12, 5)
FRAME = pd.DataFrame(MATRIX).add_prefix("x").assign(s=list("aaaabbbbccab")).rename_axis("id")


@pytest.mark.parametrize("chunks", [(12, 5), (5, 2), ((3, 0, 9), (1, 4))])
@pytest.mark.parametrize("block", [np.asarray, sp.csr_array, np.ma.masked_array])
def test_an_array_reads_as_its_numpy_twin(chunks, block):
    source = open_table(da.from_array(MATRIX, chunks).map_blocks(block, dtype=float))
    twin = open_table(MATRIX)
    assert source.schema == twin.schema
    assert read(source, ["x4", "x0", "x3"]) == read(twin, ["x4", "x0", "x3"])
    assert identities(source) == identities(twin)


def test_unknown_lengths_give_each_block_its_own_key():
    array = da.from_array(MATRIX, (4, 2))
    source = open_table(array[array[:, 0] % 2 == 0])
    assert read(source) == read(open_table(MATRIX[::2]))
    assert len(set(identities(source))) == 6


def test_only_the_needed_chunks_are_computed_and_only_when_read():
    computed = []

    def note(block, block_id=None):
        computed.append(block_id)
        return block

    source = open_table(da.from_array(MATRIX, (6, 2)).map_blocks(note, meta=MATRIX[:0]))
    source.parts(Request(("x2",)))
    assert not computed
    read(source, ["x2", "x3"])
    assert sorted(computed) == [(0, 1), (1, 1)]


def test_blocks_longer_than_declared_are_refused():
    array = da.from_array(MATRIX, (6, 5)).map_blocks(lambda block: np.vstack([block, block]))
    with pytest.raises(SketchError, match="12 rows, but its chunks say 6"):
        read(open_table(array))


def test_a_frame_with_unknown_categories_and_a_named_index():
    frame = dd.from_pandas(FRAME, 3).astype({"s": "category"})
    source = open_table(frame)
    assert source.schema["s"] is Kind.LEVELS
    assert source.hidden == {"id"}
    for columns in (["s", "id", "x1"], ["id"]):
        assert read(source, columns) == FRAME.reset_index()[columns].to_dict("list")


@pytest.mark.parametrize("filesystem", ["fsspec", "arrow"])
def test_projection_does_not_move_rows_between_blocks(tmp_path, filesystem):
    dd.from_pandas(FRAME, 6).to_parquet(tmp_path, compute_kwargs={"scheduler": "sync"})
    with dask.config.set(scheduler="sync"):
        frame = dd.read_parquet(str(tmp_path), filesystem=filesystem)
        source = open_table(frame)
        assert identities(source, ["x1"]) == identities(source)
        assert read(source, ["x1", "id"]) == frame.compute().reset_index()[["x1", "id"]].to_dict("list")


def test_unused_columns_of_a_frame_are_not_computed():
    frame = dd.from_pandas(FRAME, 2)
    frame["broken"] = frame["x0"].map(lambda _: 1 / 0, meta=("broken", float))
    assert read(open_table(frame), ["x1"]) == {"x1": FRAME["x1"].tolist()}


def test_numbers_held_as_objects_never_become_levels():
    with dask.config.set({"dataframe.convert-string": False}):
        source = open_table(dd.from_pandas(FRAME.astype({"x0": object}), 2))
        assert read(source, ["x0"]) == {"x0": FRAME["x0"].tolist()}


@pytest.mark.parametrize("y", [da.from_array(MATRIX[:, 0], 7), MATRIX[:, 0], pd.Series(MATRIX[:, 0])])
def test_side_by_side_aligns_different_chunks(y):
    source = side_by_side([(y, None, "y"), (da.from_array(MATRIX, (5, 3)), None, "x")])
    assert read(source) == {"y": MATRIX[:, 0].tolist(), **read(open_table(MATRIX))}
    assert [(piece.key, piece.offset) for piece in pieces(source)] == [("rows", 0), ("rows", 5), ("rows", 10)]


def test_side_by_side_pairs_blocks_of_unknown_length():
    frame = dd.from_pandas(FRAME, 3).query("x0 > 7")
    source = side_by_side([(frame[["x1", "x2"]], None, "x"), (frame["x0"], None, "y")])
    assert source.block_names == (("x1", "x2"), ("x0",))
    assert read(source) == FRAME.query("x0 > 7")[["x1", "x2", "x0"]].to_dict("list")


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda frame: frame["x0"].repartition(npartitions=2), "3 and 2 blocks"),
        (lambda frame: frame["x0"][frame["x0"] > 7], "4 and 2 rows"),
        (lambda frame: frame["x0"].map_partitions(lambda part: part[::-1]), "different pandas indexes"),
    ],
)
def test_side_by_side_refuses_rows_that_do_not_pair(other, message):
    frame = dd.from_pandas(FRAME, 3)
    with pytest.raises(SketchError, match=message):
        read(side_by_side([(frame[["x1"]], None, "x"), (other(frame), None, "y")]))


def test_partitions_may_hold_their_columns_in_another_order():
    def table(*parts):
        return open_table(
            dd.from_map(parts.__getitem__, range(len(parts)), meta=parts[0], enforce_metadata=False)
        )

    plain = FRAME[["x0", "x1"]]
    assert read(table(plain[:6], plain[6:][["x1", "x0"]]), ["x0", "x1"]) == read(
        open_table(plain), ["x0", "x1"]
    )
    with pytest.raises(SketchError, match="lacks 'x1'"):
        read(table(plain[:6], plain[6:].rename(columns={"x1": "other"})), ["x0", "x1"])
