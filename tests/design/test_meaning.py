"""A column means the same in every container and in predict, or the user is told."""

import subprocess
import sys
from decimal import Decimal

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import daskketch as dsk

N = 240
RNG = np.random.default_rng(0)
STEP = np.arange(N) % 12
Y = STEP + RNG.normal(size=N)
DAYS = pd.Timestamp("2023-01-03") + pd.to_timedelta(9 * STEP, "D")
HOURS = pd.date_range("2023-03-10", periods=N, freq="h", tz="America/New_York")


def fit(formula, data, **options):
    return dsk.ols(formula, data, method="exact", **options)


def held(frame, container, folder):
    if container == "parquet":
        frame.to_parquet(folder / "a.parquet", row_group_size=100)
    elif container == "csv":
        frame.to_csv(folder / "a.csv", index=False)
    elif container == "dask":
        with dask.config.set({"dataframe.convert-string": False}):
            return dd.from_pandas(frame, npartitions=3)
    else:
        return pa.table(frame) if container == "arrow" else frame
    return folder


COLUMNS = {
    "months": pd.period_range("2023-01", periods=12, freq="M")[STEP],
    "quarters": pd.period_range("2023Q1", periods=12, freq="Q")[STEP],
    "dates": DAYS.date,
    "decimals": [Decimal(int(step)) / 100 for step in STEP],
    "booleans": pd.Series(STEP > 5, dtype=object),
}


@pytest.mark.parametrize("container", ["dask", "arrow", "parquet", "csv"])
@pytest.mark.parametrize("formula", ["y ~ v", "y ~ C(v)"])
@pytest.mark.parametrize("name", COLUMNS)
def test_every_container_gives_the_fit_of_the_frame(name, formula, container, tmp_path):
    frame = pd.DataFrame({"y": Y, "v": COLUMNS[name]})
    frame["v"] = frame.v.where(np.arange(N) != 5)
    data, truth = held(frame, container, tmp_path), fit(formula, frame)
    pd.testing.assert_series_equal(fit(formula, data).params, truth.params)
    np.testing.assert_allclose(np.asarray(truth.predict(data)), truth.predict(frame))


def test_periods_in_parquet_are_filtered_by_name_and_need_no_registered_type(tmp_path):
    held(pd.DataFrame({"y": Y, "v": COLUMNS["months"]}), "parquet", tmp_path)
    code = (
        "import sys, daskketch as dsk; "
        "print(*dsk.ols('y ~ v', sys.argv[1], method='exact', filters=[('v', '>=', '2023-11')]).params.index)"
    )
    printed = subprocess.run(
        [sys.executable, "-c", code, tmp_path], capture_output=True, text=True, check=True
    )
    assert printed.stdout.split() == ["Intercept", "v[T.2023-12]"]


@pytest.mark.parametrize(
    ("form", "stated"),
    [
        ("%d%b%Y", False),
        ("%d%b%Y %H:%M:%S", False),
        ("%d%b%Y:%H:%M:%S", False),
        ("%d%b%y", True),
        ("%A, %d %B %Y", True),
        ("%Y%m%d", True),
    ],
)
def test_dates_of_stata_and_sas_and_in_a_stated_format(form, stated, tmp_path):
    frame = pd.DataFrame({"y": Y, "v": DAYS, "n": 20_000_000 + STEP**2})
    held(frame.assign(v=DAYS.strftime(form).str.lower()), "csv", tmp_path)
    found = fit("y ~ v + n", tmp_path, csv={"date_format": form} if stated else None)
    pd.testing.assert_series_equal(found.params, fit("y ~ v + n", frame).params)
    np.testing.assert_allclose(found.predict(tmp_path), found.predict(frame))


@pytest.mark.parametrize("formula", ["y ~ v", "y ~ C(v)"])
@pytest.mark.parametrize("fitted", ["int64", "category"])
def test_predict_takes_integers_and_their_categorical_alike(formula, fitted):
    frame = pd.DataFrame({"y": Y, "v": STEP})
    found = fit(formula, frame.astype({"v": fitted}))
    slope = formula == "y ~ v" and fitted == "int64"
    truth = np.polyval(np.polyfit(STEP, Y, 1), STEP) if slope else frame.groupby("v").y.transform("mean")
    for dtype in ("int64", "category", "float64"):
        np.testing.assert_allclose(found.predict(frame.astype({"v": dtype})), truth)
    with pytest.raises(dsk.SketchError, match="text"):
        found.predict(frame.astype({"v": str}))


def test_predict_reads_csv_as_the_fit_did(tmp_path):
    frame = pd.DataFrame({"y": Y, "v": [f"{step:02}" for step in STEP], "x": RNG.normal(size=N)})
    frame.loc[3, "x"] = np.nan
    held(frame.fillna(-999), "csv", tmp_path)
    truth = fit("y ~ C(v) + x", frame)
    found = fit("y ~ C(v) + x", tmp_path, csv={"missing": [-999]})
    np.testing.assert_allclose(found.predict(tmp_path), truth.predict(frame))
    np.testing.assert_allclose(truth.predict(tmp_path, csv={"missing": [-999]}), truth.predict(frame))


def in_zone(frame, zone):
    return frame.assign(t=frame.t.dt.tz_convert(zone))


def test_files_in_different_zones_are_read_on_the_clock_of_the_first(tmp_path):
    frame = pd.DataFrame({"y": Y, "t": HOURS})
    frame[:100].to_parquet(tmp_path / "a.parquet")
    in_zone(frame[100:], "Asia/Tokyo").to_parquet(tmp_path / "b.parquet", row_group_size=5)
    found = fit("y ~ I(t.dt.hour)", tmp_path)
    assert found.params.iloc[1] == pytest.approx(np.polyfit(HOURS.hour, Y, 1)[0])
    assert fit("y ~ t", tmp_path, filters=[("t", "<", "2023-03-17")]).nobs == (HOURS < "2023-03-17").sum()
    np.testing.assert_allclose(found.predict(in_zone(frame, "UTC")), found.predict(frame))


def test_clocks_that_cannot_be_reconciled_are_refused(tmp_path):
    frame = pd.DataFrame({"y": Y, "t": HOURS})
    halves = [frame[:100], in_zone(frame[100:], "UTC")]
    with pytest.raises(dsk.SketchError, match=r"zone America/New_York .* zone UTC"):
        dsk.merge([dsk.sketch(half, "y ~ I(t.dt.hour)", method="exact") for half in halves])
    assert dsk.merge([dsk.sketch(half, "y ~ t", method="exact") for half in halves]).nobs == N
    frame.to_parquet(tmp_path / "a.parquet")
    frame.assign(t=HOURS.tz_localize(None)).to_parquet(tmp_path / "b.parquet")
    with pytest.raises(dsk.SketchError, match="without a time zone"):
        fit("y ~ t", tmp_path)


def test_the_clock_of_csv_times_with_offsets_gets_a_warning(tmp_path):
    held(pd.DataFrame({"y": Y, "t": HOURS}), "csv", tmp_path)
    with pytest.warns(dsk.SketchWarning, match="reads the UTC clock"):
        fit("y ~ I(t.dt.hour)", tmp_path)
    found = fit("y ~ I(t.dt.tz_convert('America/New_York').dt.hour)", tmp_path)
    assert found.params.iloc[1] == pytest.approx(np.polyfit(HOURS.hour, Y, 1)[0])


@pytest.mark.parametrize("container", ["frame", "dask", "arrow", "parquet"])
@pytest.mark.parametrize(
    ("text", "message"),
    [
        (["1.5", "2", "n/a"], "all numbers"),
        (["2023-01-01", "2023-01-02"], "all dates"),
        (["Bonn", "BONN", "Rome"], "look like one value"),
        (["Bonn", "<b>Bonn</b>&nbsp;", "Rome"], "look like one value"),
        (["Bonn", "Bonn.", "Rome"], "look like one value"),
    ],
)
def test_doubtful_text_gets_a_warning_unless_dummies_were_asked_for(text, message, container, tmp_path):
    frame = pd.DataFrame({"y": Y, "v": np.resize(text, N)})
    with pytest.warns(dsk.SketchWarning, match=message):
        fit("y ~ v", held(frame, container, tmp_path))
    assert len(fit("y ~ C(v)", held(frame, container, tmp_path)).params) == len(text)
    assert len(fit("y ~ v", held(frame.astype({"v": "category"}), container, tmp_path)).params) == len(text)


@pytest.mark.parametrize("container", ["frame", "dask", "parquet", "csv"])
def test_serial_numbers_get_a_warning(container, tmp_path):
    serials = (DAYS - pd.Timestamp("1899-12-30")).days
    frame = pd.DataFrame({"y": Y, "OrderDate": serials, "income": serials, "day": STEP})
    data = held(frame, container, tmp_path)
    with pytest.warns(dsk.SketchWarning, match="'OrderDate'.*serial"):
        fit("y ~ OrderDate", data)
    as_dates = fit("y ~ t", frame.assign(t=DAYS)).params.to_numpy()
    assert fit("y ~ I((OrderDate - 25569) * 86400)", data).params.to_numpy() == pytest.approx(as_dates)
    for term in ("income", "day", "I(+OrderDate)"):
        assert len(fit(f"y ~ {term}", data).params) == 2


def test_a_categorical_that_parquet_stores_as_numbers_gets_a_warning(tmp_path):
    held(pd.DataFrame({"y": Y, "v": pd.Categorical(STEP)}), "parquet", tmp_path)
    with pytest.warns(dsk.SketchWarning, match="was a pandas categorical"):
        fit("y ~ v", tmp_path)
    assert len(fit("y ~ C(v)", tmp_path).params) == 12


def test_warnings_reach_the_driver_from_a_worker_process(cluster_client, tmp_path):
    held(pd.DataFrame({"y": Y, "v": STEP.astype(str), "date": 45_000 + np.arange(N)}), "parquet", tmp_path)
    with pytest.warns(dsk.SketchWarning) as caught:
        fit("y ~ v + date", tmp_path, client=cluster_client)
    messages = " ".join(str(each.message) for each in caught)
    assert "all numbers" in messages
    assert "serial" in messages


def test_a_few_levels_of_a_huge_categorical_of_intervals_are_named():
    bins = pd.Categorical.from_codes(STEP % 2 * 99_999, pd.interval_range(0, 100_000))
    assert list(fit("y ~ v", pd.DataFrame({"y": Y, "v": bins})).params.index) == [
        "Intercept",
        "v[T.(99999, 100000]]",
    ]
