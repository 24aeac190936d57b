"""From messy CSV files to a fit, against statsmodels on the clean table."""

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf

import daskketch as dsk
from daskketch.sources.csv import blocks
from tests.support.csv_files import clean_table, write

FORMULA = "y ~ x + city + C(rooms)"
TABLE = clean_table(400).assign(rooms=lambda table: table.k % 3 + 1)


def assert_fits_like(table, data, formula=FORMULA, **options):
    fit = dsk.ols(formula, str(data), method="exact", cov="classical", **options)
    truth = smf.ols(formula, table).fit()
    assert fit.nobs == truth.nobs
    assert sorted(fit.params.index) == sorted(truth.params.index)
    np.testing.assert_allclose(fit.params[truth.params.index], truth.params, rtol=1e-8)
    np.testing.assert_allclose(fit.bse[truth.bse.index], truth.bse, rtol=1e-8)


def test_files_saved_in_four_ways_are_one_table(tmp_path):
    one, two, three, four = (TABLE[start : start + 100] for start in range(0, 400, 100))
    one.to_csv(tmp_path / "1.csv.gz")
    german = two.iloc[:, ::-1].to_csv(index=False, sep=";", decimal=",", lineterminator="\r\n")
    write(tmp_path, f"Bericht;;;;;;\r\n\r\n{german};;;;;;\r\n".encode("cp1252"), "2.csv")
    three.astype({"rooms": float}).to_csv(tmp_path / "3.tsv", index=False, sep="\t", encoding="utf-16")
    write(tmp_path, four.to_csv(index=False).replace(",", " | ").encode("utf-8-sig"), "4.CSV")
    assert_fits_like(TABLE, tmp_path)


@pytest.mark.parametrize("writer", ["pandas", "polars", "duckdb"])
def test_rows_with_missing_values_are_dropped(tmp_path, writer):
    table = TABLE.assign(x=TABLE.x.mask(TABLE.k % 7 == 0), city=TABLE.city.mask(TABLE.k % 11 == 0))
    path = tmp_path / "data.csv"
    if writer == "pandas":
        table.to_csv(path, na_rep="NA")
    elif writer == "polars":
        pl.from_pandas(table).write_csv(path)
    else:
        duckdb.from_df(table).write_csv(str(path))
    assert_fits_like(table, path)


def test_a_split_file_with_quoted_line_breaks(tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "SPLIT_BYTES", 4000)
    path = write(tmp_path, TABLE.assign(note='a\n1,2,3,"b",5,6,7,c').to_csv(index=False))
    assert_fits_like(TABLE, path)


def test_hive_folders_and_filters(tmp_path):
    for rooms, rows in TABLE.groupby("rooms"):
        (folder := tmp_path / f"rooms={rooms}").mkdir()
        rows.drop(columns="rooms").to_csv(folder / "part.csv", index=False)
    kept = TABLE[(TABLE.rooms > 1) & (TABLE.k < 4000)]
    assert_fits_like(kept, tmp_path, filters=[("rooms", ">", 1), ("k", "<", 4000)])


def test_options_reach_the_reader_and_its_errors_reach_the_user(tmp_path):
    table = pd.concat([TABLE, TABLE[:1].assign(x="k.A.")])
    path = write(tmp_path, table.to_csv(index=False))
    with pytest.raises(dsk.SketchError, match=r"data\.csv, line 402, column 'x': 'k\.A\.' is not a number"):
        dsk.ols(FORMULA, str(path), method="exact")
    assert_fits_like(TABLE, path, csv={"missing": ["k.A."]})
