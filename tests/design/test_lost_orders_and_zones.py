"""Comparisons and codings that the data cannot support are never silent."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow.compute as pc
import pytest

import daskketch as dsk

EXACT = {"method": "exact", "cov": "classical"}


def frame(**columns):
    return pd.DataFrame(np.random.default_rng(0).normal(size=(96, 2)), columns=["y", "x"]).assign(**columns)


def graded(categories, folder, *, ordered=True, **options):
    frame(grade=pd.Categorical(categories * 32, categories, ordered)).to_parquet(folder / "data", **options)
    return folder / "data"


@pytest.mark.parametrize(
    ("categories", "partition_cols"),
    [(["low", "mid", "high"], ["grade"]), ([30, 10, 20], ["grade"]), ([30, 10, 20], None)],
)
def test_ranking_a_category_that_lost_its_order_warns(categories, partition_cols, tmp_path):
    path, first = graded(categories, tmp_path, partition_cols=partition_cols), categories[0]
    with pytest.warns(dsk.SketchWarning, match="'grade' was an ordered pandas categorical.*the term"):
        assert dsk.ols(f"y ~ I(grade < {first!r})", path, **EXACT).warnings
    for filters in ([("grade", "<", first)], pc.field("grade") < first):
        with pytest.warns(dsk.SketchWarning, match="do not keep its order, so filters="):
            dsk.ols("y ~ x", path, filters=filters, **EXACT)
    listed = dsk.ols(f"y ~ I(grade == {first!r})", path, filters=[("grade", "in", categories[:2])], **EXACT)
    assert (listed.nobs, listed.warnings) == (64, ())


@pytest.mark.parametrize(("categories", "ordered"), [(["low", "mid", "high"], True), ([1, 2, 3], False)])
def test_an_order_that_was_kept_or_never_stated_needs_no_warning(categories, ordered, tmp_path):
    path = graded(categories, tmp_path, ordered=ordered)
    assert dsk.ols("y ~ x", path, filters=[("grade", "<", categories[2])], **EXACT).nobs == 64


def hours(zone):
    return frame(t=pd.date_range("2024-01-01", periods=96, freq="h", tz="UTC").tz_convert(zone))


ZONES = ["Asia/Tokyo", "America/New_York"]
LOCAL, INSTANT = [("t", ">=", "2024-01-03")], [("t", ">=", "2024-01-03 00:00+00:00")]


def test_a_filter_reads_all_files_on_the_clock_of_the_first(tmp_path):
    for number, zone in enumerate(ZONES):
        hours(zone).to_parquet(tmp_path / f"{number}.parquet", row_group_size=4)
    expected = 2 * (hours(ZONES[0]).t >= "2024-01-03").sum()
    assert dsk.ols("y ~ x", tmp_path, filters=LOCAL, **EXACT).nobs == expected


def test_a_filter_on_partitions_in_different_zones_warns():
    data = dd.from_map(hours, ZONES, enforce_metadata=False)
    with pytest.warns(dsk.SketchWarning, match="'America/New_York', 'Asia/Tokyo' in different parts"):
        dsk.ols("y ~ x", data, filters=LOCAL, **EXACT)
    assert dsk.ols("y ~ x", data, filters=INSTANT, **EXACT).nobs == 96


def test_a_filter_on_a_new_file_in_another_zone_warns(tmp_path):
    for number, zone in enumerate(ZONES):
        hours(zone).to_parquet(tmp_path / f"{number}.parquet")
    dsk.sketch(tmp_path / "0.parquet", "y ~ x", method="exact", filters=LOCAL).save(tmp_path / "saved")
    with pytest.warns(dsk.SketchWarning, match="on its own clock"):
        dsk.update(dsk.load(tmp_path / "saved"), tmp_path / "1.parquet")


@pytest.mark.parametrize("terms", ["{}:x", "0 + {}", "{}", "{}:x | year"])
def test_a_base_level_that_the_data_lack_is_refused_in_every_coding(terms):
    data = frame(year=[2019, 2020, 2021] * 32)
    with pytest.raises(dsk.SketchError, match="2019, 2020, 2021: the base 2030 is not among them"):
        dsk.ols("y ~ " + terms.format("C(year, Treatment(2030))"), data, **EXACT)
    assert dsk.ols("y ~ " + terms.format("C(year, Treatment(2020))"), data, **EXACT).nobs == 96
