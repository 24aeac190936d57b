"""However a table was saved as Parquet, the exact fit equals statsmodels' on the clean table."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import statsmodels.api as sm
from formulaic import model_matrix

import daskketch as dsk
from daskketch.sources.parquet import pieces
from tests.support.reading import write
from tests.support.writers import WRITERS

FORMULA = "y ~ x + s + C(k)"
THIRDS = (slice(0, 100), slice(100, 200), slice(200, 300))


@pytest.fixture
def clean():
    random = np.random.default_rng(4)
    frame = pd.DataFrame(
        {
            "x": random.integers(0, 100, 300),
            "s": random.choice(["a/b", "New York", "é"], 300),
            "k": random.integers(1, 4, 300),
        }
    )
    return frame.assign(y=0.1 * frame.x + frame.k + random.normal(size=300))


def assert_fits(data, clean, formula=FORMULA, **options):
    y, design = model_matrix(formula, clean)
    truth = sm.OLS(np.asarray(y)[:, 0], pd.DataFrame(design).astype(float)).fit(cov_type="HC1")
    fit = dsk.ols(formula, data, method="exact", **options)
    assert fit.nobs == truth.nobs
    assert list(fit.params.index) == list(truth.params.index)
    np.testing.assert_allclose(fit.params, truth.params, rtol=1e-8)
    np.testing.assert_allclose(fit.bse, truth.bse, rtol=1e-8)


def save_thirds(folder, frame, *changes, **options):
    """Three files. Each of `changes` maps the columns of one file to the types that it stores them in."""
    for number, rows in enumerate(THIRDS):
        table = pa.Table.from_pandas(frame[rows], preserve_index=False).replace_schema_metadata()
        for name, dtype in (changes[number] if changes else {}).items():
            column = pa.nulls(100, dtype) if table[name].null_count == 100 else table[name].cast(dtype)
            table = table.drop_columns(name).add_column(0, name, column)
        write(folder / f"{number}.parquet", table, row_group_size=40, **options)
    return folder


def test_order_types_and_levels_drift(tmp_path, clean):
    clean = clean.sort_values("s", ascending=False, ignore_index=True)
    floats = {"x": pa.float32(), "k": pa.float64(), "s": pa.dictionary(pa.int8(), pa.large_string())}
    decimals = {"x": pa.decimal128(22, 2), "k": pa.decimal128(21, 1), "s": pa.binary()}
    assert_fits(save_thirds(tmp_path, clean, {}, floats, decimals), clean)


@pytest.mark.parametrize("blank", [0, 2])
@pytest.mark.parametrize("dtype", [pa.null(), pa.int32(), pa.string()])
@pytest.mark.parametrize("name", ["x", "s"])
def test_a_column_is_all_null_in_one_file(tmp_path, clean, blank, dtype, name):
    holed = clean.assign(**{name: clean[name].where(clean.index // 100 != blank)})
    changes = [{name: dtype} if number == blank else {} for number in range(3)]
    assert_fits(save_thirds(tmp_path, holed, *changes), holed.dropna())


def test_empty_files_bookkeeping_and_files_without_an_extension(tmp_path, clean):
    save_thirds(tmp_path, clean)
    (tmp_path / "1.parquet").rename(tmp_path / "000001_0")
    clean[:0].to_parquet(tmp_path / "0-empty.parquet")
    write(tmp_path / "_temporary/0.parquet", clean)
    for name in ("_SUCCESS", "_metadata", ".0.parquet.crc"):
        (tmp_path / name).write_text("words")
    assert_fits(tmp_path, clean)


@pytest.mark.parametrize("odd", range(3))
@pytest.mark.parametrize(
    ("name", "message"), [("other", "has no column 'x'"), ("X", "spells the column 'x' as 'X'")]
)
def test_a_lacking_column_is_an_error(tmp_path, clean, odd, name, message):
    save_thirds(tmp_path, clean)
    write(tmp_path / f"{odd}.parquet", clean[THIRDS[odd]].rename(columns={"x": name}))
    with pytest.raises(dsk.SketchError, match=f"{odd}.parquet {message}"):
        dsk.ols(FORMULA, tmp_path, method="exact")


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("partitioned", [[], ["s", "k"]])
def test_other_writers_partitions_and_filters(tmp_path, clean, writer, partitioned):
    clean.loc[:9, "s"] = None
    writer(clean, tmp_path, partitioned)
    assert_fits(tmp_path, clean.dropna())
    assert_fits(tmp_path, clean.dropna().query("k > 1 and x < 70"), filters=[("k", ">", 1), ("x", "<", 70)])


@pytest.mark.parametrize(
    "dtype",
    [
        *map(pa.type_for_alias, ["i1", "i2", "i4", "u1", "u2", "u4", "u8", "f2", "f4"]),
        pa.decimal32(5, 2),
        pa.decimal64(12, 2),
        pa.decimal256(50, 10),
    ],
    ids=str,
)
def test_every_type_of_number(tmp_path, clean, dtype):
    stored = (
        pa.array(map(Decimal, clean.x.tolist()), dtype)
        if pa.types.is_decimal(dtype)
        else pa.array(clean.x).cast(dtype)
    )
    table = pa.table(clean.drop(columns="x")).append_column("x", stored)
    assert_fits(write(tmp_path / "t.parquet", table), clean)


def test_booleans_an_index_and_unused_nested_columns(tmp_path, clean):
    clean["flag"] = clean.k > 1
    clean.assign(nested=[[1, 2]] * 300, record=[{"a": 1}] * 300).set_index("x").to_parquet(
        tmp_path / "t.parquet"
    )
    assert_fits(tmp_path, clean, "y ~ x + flag")
    assert set(dsk.sketch(tmp_path, method="exact").columns) == {"Intercept", "k", "y", "flag"}


def test_dates_and_timestamps_share_one_unit(tmp_path, clean):
    days = [dt.datetime(1900 + 81 * x + 80, 1, 1) for x in clean.x.tolist()]
    table = pa.table(clean).append_column("t", pa.array(days))
    write(tmp_path / "int96.parquet", table[THIRDS[0]], use_deprecated_int96_timestamps=True)
    write(tmp_path / "ms.parquet", table[THIRDS[1]], coerce_timestamps="ms")
    write(tmp_path / "date.parquet", table.set_column(4, "t", table["t"].cast(pa.date32()))[THIRDS[2]])
    assert max(days).year == 9999
    assert_fits(
        tmp_path,
        clean.assign(t=[(day - dt.datetime(1970, 1, 1)).total_seconds() for day in days]),
        "y ~ t + s",
    )


def test_streamed_row_groups(tmp_path, clean, monkeypatch):
    monkeypatch.setattr(pieces, "LAZY_ROWS", 10)
    monkeypatch.setattr(pieces, "_BATCH_ROWS", (7, 7))
    assert_fits(save_thirds(tmp_path, clean), clean)


def test_a_failed_checksum_and_a_delta_table_are_errors(tmp_path, clean):
    path = save_thirds(tmp_path, clean, compression="none", write_page_checksum=True) / "1.parquet"
    path.write_bytes(path.read_bytes().replace(clean.y.to_numpy()[150].tobytes(), bytes(8)))
    with pytest.raises(dsk.SketchError, match=r"1\.parquet is truncated, corrupt"):
        dsk.ols(FORMULA, tmp_path, method="exact")
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(dsk.SketchError, match="Delta table"):
        dsk.ols(FORMULA, tmp_path, method="exact")


def test_means_of_the_parquet_projects_own_files(test_data):
    compared = 0
    for path in sorted((test_data / "parquet-testing").glob("*.parquet")):
        table = pq.read_table(path)
        for field in table.schema:
            kinds = (pa.types.is_boolean, pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal)
            if not any(is_kind(field.type) for is_kind in kinds):
                continue
            values = np.array([float(value) for value in table[field.name].drop_null().to_pylist()])
            values = values[~np.isnan(values)]
            if not len(values):
                with pytest.raises(dsk.SketchError, match="rows"):
                    dsk.sketch(path, [field.name], method="exact")
                continue
            sketch = dsk.sketch(path, [field.name], method="exact")
            ones, column = np.asarray(sketch.matrices[0]).T
            assert sketch.nobs == len(values), (path.name, field.name)
            assert ones @ column / sketch.nobs == pytest.approx(
                values.mean(), abs=1e-10 * np.abs(values).max()
            )
            compared += 1
    assert compared > 100
