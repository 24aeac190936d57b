import datetime as dt
import operator
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

from daskketch import SketchError
from daskketch.sources import open_source
from daskketch.sources.base import Request
from tests.support.reading import rows_of, values_of, write

NAN, INF = float("nan"), float("inf")
DAYS = [dt.date(1969, 12, 31), dt.date(2020, 1, 1), dt.date(2020, 1, 2), dt.date(9999, 12, 31)]
TIMES = [dt.datetime.combine(day, dt.time(12)) for day in DAYS]
ZONED = [time.replace(tzinfo=dt.UTC) for time in TIMES[:3]]
CENTS = [Decimal(text) for text in ("-3.10", "0.00", "0.10", "999.99")]
SIGNS = {
    "=": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
# A type, some of its values, and further values to compare them with.
CASES = [
    (pa.int8(), [-128, 0, 3, 127], [2.5, 3.0, 1000, -INF]),
    (pa.int64(), [-(2**63), 2**53, 2**53 + 1], [float(2**53), 2**70]),
    (pa.uint32(), [0, 5, 2**31 + 1, 2**32 - 1], [-1]),
    (pa.uint64(), [0, 5, 2**63 + 1, 2**64 - 1], [-1, 0.5]),
    (pa.bool_(), [False, True], [1]),
    (pa.float64(), [-INF, -0.0, 0.1, 1.0], [0, 1]),
    (pa.float32(), [-1.5, 0.0, 2.0], [0.1]),
    (pa.float16(), [-1.5, 0.0, 2.0], [0.1]),
    (pa.decimal128(5, 2), CENTS, [Decimal("0.105"), 0, 10**9]),
    (pa.decimal256(50, 2), CENTS, [Decimal("-3.099")]),
    (pa.string(), ["", "a", "z", "é"], ["b"]),
    (pa.dictionary(pa.int32(), pa.string()), ["a", "z", "é"], ["b"]),
    (pa.binary(), [b"a", b"\x7f", b"\xff"], [b"b"]),
    (pa.decimal128(38, 1), [Decimal(f"{10**36 + step}.1") for step in (0, 1)], []),
    (pa.decimal32(5, 2), CENTS, []),
    (pa.date64(), DAYS, []),
    (pa.date32(), DAYS, [dt.date(2000, 1, 1)]),
    (pa.timestamp("s"), TIMES, [TIMES[1] + dt.timedelta(microseconds=1)]),
    (pa.timestamp("ns"), TIMES[:3], [TIMES[3]]),
    (pa.timestamp("us", "America/New_York"), ZONED, []),
    (pa.duration("s"), [dt.timedelta(-1), dt.timedelta(2)], [dt.timedelta(0.5)]),
    (pa.time32("s"), [dt.time(1), dt.time(13)], [dt.time(12)]),
]


@pytest.mark.parametrize(("dtype", "values", "others"), CASES, ids=[str(case[0]) for case in CASES])
def test_pruning_and_selection_agree_with_python(tmp_path, dtype, values, others):
    extras = [None, NAN] if pa.types.is_floating(dtype) else [None]
    column = [value for first in values + extras for second in values + extras for value in (first, second)]
    stored = pa.array(column).cast(dtype) if dtype == pa.float16() else pa.array(column, dtype)
    path = write(tmp_path / "t.parquet", {"v": stored, "row": range(len(column))}, row_group_size=2)
    for value in values + others:
        for sign, holds in SIGNS.items():
            expected = [row for row, held in enumerate(column) if held is not None and holds(held, value)]
            assert values_of(path, "row", filters=[("v", sign, value)]) == expected, (sign, value)
    for members in ([], values[:2], [values[-1], None], others):
        for sign in ("in", "not in"):
            expected = [row for row, held in enumerate(column) if (held in members) == (sign == "in")]
            assert values_of(path, "row", filters=[("v", sign, members)]) == expected, (sign, members)


@pytest.fixture
def sorted_table(tmp_path):
    table = pa.table({"t": range(100), "s": ["a", "b", None, "c"] * 25, "k": np.repeat([1, 2], 50)})
    pq.write_to_dataset(table, tmp_path, partition_cols=["k"], row_group_size=10, preserve_order=True)
    return tmp_path, table


@pytest.mark.parametrize(
    ("filters", "files", "groups"),
    [
        ([("t", ">=", 35), ("t", "<", 50)], 2, 2),
        ([("k", "=", 2), ("s", "not in", ["a"])], 1, 5),
        ([[("k", "=", 1), ("t", "<", 5)], [("t", "in", {77, 99})]], 2, 3),
        (pc.field("k") == 1, 1, 5),
        (pc.utf8_upper(pc.field("s")) == "B", 2, 10),
        ((pc.field("t") * 2 > 150) & pc.field("s").is_null(), 2, 10),
    ],
)
def test_filters_prune_and_agree_with_pyarrow(sorted_table, filters, files, groups):
    folder, table = sorted_table
    expected = table.filter(pq.filters_to_expression(filters))["t"].to_pylist()
    source, request = open_source(folder, filters=filters), Request(("t",))
    assert rows_of(source, ["t"])["at"] == [
        (source.inputs[-1 if t >= 50 else 0].key, t % 50) for t in expected
    ]
    assert len(source.inputs) == files
    assert len(source.surveyor(request)(source.parts(request))) == groups
    for data in (table, table.to_pandas()):
        assert values_of(data, "t", filters=filters) == expected


def test_a_pruned_partition_is_never_opened(sorted_table):
    folder, _ = sorted_table
    (folder / "k=3").mkdir()
    (folder / "k=3/broken.parquet").write_text("not Parquet at all")
    assert values_of(folder, "t", filters=[("k", "<", 3)]) == list(range(100))


def test_one_filter_serves_drifting_types(tmp_path):
    drifting = [
        pa.array([0, 1]),
        pa.array([0.1, 0.5]),
        pa.array([Decimal("0.10"), Decimal("0.09")]),
        pa.nulls(2),
    ]
    for number, column in enumerate(drifting):
        write(tmp_path / f"{number}.parquet", {"v": column})
    assert values_of(tmp_path, "v", filters=[("v", ">=", 0.1)]) == [1, 0.1, 0.5, Decimal("0.10")]


@pytest.mark.parametrize("int96", [False, True])
@pytest.mark.parametrize(
    "value", ["2020-01-02", DAYS[2], pd.Timestamp("2020-01-02"), np.datetime64("2020-01-02")]
)
def test_a_time_may_be_written_in_any_usual_way(tmp_path, value, int96):
    path = write(
        tmp_path / "t.parquet", {"t": TIMES}, row_group_size=1, use_deprecated_int96_timestamps=int96
    )
    assert values_of(path, "t", filters=[("t", ">=", value)]) == TIMES[2:]


def test_a_key_that_the_files_store_as_text_stays_text(tmp_path):
    for code in ("007", "010"):
        write(tmp_path / f"code={code}/part.parquet", {"code": [code]})
    assert values_of(tmp_path, "code", filters=[("code", "!=", "7")]) == ["007", "010"]
    assert values_of(tmp_path, "code", filters=[("code", "=", "010")]) == ["010"]


def test_a_stored_time_is_not_judged_by_the_day_of_its_folder(tmp_path):
    for time in TIMES[1:3]:
        write(tmp_path / f"t={time.date()}/part.parquet", {"t": [time]})
    assert values_of(tmp_path, "t", filters=[("t", ">", "2020-01-01 06:00")]) == TIMES[1:3]


@pytest.mark.parametrize(
    ("filters", "message"),
    [
        ([("tt", ">", 1)], "'tt'.*Did you mean 't'"),
        (pc.field("tt") > 1, "'tt'.*Did you mean 't'"),
        ((pc.utf8_length(pc.field("s")) > 0) & (pc.field("tt") > 1), "'tt'.*Did you mean 't'"),
        ([("t", "~", 1)], "operator '~'"),
        ([("t", "in", 1)], "takes a list"),
        ([("t", "=", [1])], "takes one value"),
        ([("t", "=", None)], r"'in', \[None\]"),
        ([("t", ">")], "not a .column, operator, value"),
        ("t > 1", "must be a list"),
        ([("s", ">", 1)], r"parquet, filters cannot compare the column 's'"),
        ([("t", ">", "many")], "cannot compare the column 't'"),
        ([("k", "=", 9)], "No rows are left"),
        (pc.field("t") + 1, "true or false"),
    ],
)
def test_bad_filters(sorted_table, filters, message):
    with pytest.raises(SketchError, match=message):
        values_of(sorted_table[0], "t", filters=filters)
