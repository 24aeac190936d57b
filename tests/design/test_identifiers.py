"""Distinct identifiers stay distinct, as levels and as clusters, in every type and container."""

import uuid
from decimal import Decimal
from functools import cache

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import statsmodels.formula.api as smf

import daskketch as dsk
from daskketch.design.clusters import cluster_hashes
from daskketch.sources.numerals import Numerals
from daskketch.sources.parquet import pieces

GROUPS, N = 60, 360
RNG = np.random.default_rng(0)
GROUP = np.arange(N) % GROUPS
X = GROUP / 4 + RNG.normal(size=N)
PLAIN = pd.DataFrame({"x": X, "y": 2 * X + RNG.normal(size=GROUPS)[GROUP] + RNG.normal(size=N)})
PRESENT = np.arange(N) % 49 != 7


def spread(ids):
    return [ids[group] if present else None for group, present in zip(GROUP, PRESENT, strict=True)]


def count_from(start, step=1):
    return [start + step * group for group in range(GROUPS)]


@cache
def truths():
    truth = PLAIN.assign(g=GROUP)[PRESENT]
    clustered = smf.ols("y ~ x", truth).fit(cov_type="cluster", cov_kwds={"groups": truth.g})
    return smf.ols("y ~ x + C(g)", truth).fit(), clustered


def check(data):
    effects, clustered = truths()
    fit = dsk.ols("y ~ x | id", data, method="exact", cov="classical")
    assert len(fit.params) == GROUPS + 1
    assert fit.params["x"] == pytest.approx(effects.params["x"])
    predicted = np.asarray(fit.predict(data))
    assert np.sort(predicted[~np.isnan(predicted)]) == pytest.approx(np.sort(effects.fittedvalues))
    fit = dsk.ols("y ~ x", data, method="exact", cluster="id")
    assert fit.bse["x"] == pytest.approx(clustered.bse["x"])


ARROW = {
    "uint64": (count_from(2**64 - 70), pa.uint64()),
    "decimal32": (count_from(5), pa.decimal32(7, 0)),
    "decimal128": (count_from(10**30), pa.decimal128(38, 0)),
    "equal low bits": (count_from(5, 2**64), pa.decimal128(38, 0)),
    "negative": (count_from(-(10**19)), pa.decimal128(38, 0)),
    "decimal256": (count_from(10**60, 2**128), pa.decimal256(70, 0)),
    "whole with a scale": (count_from(10**18), pa.decimal128(38, 9)),
    "fractions": ([Decimal(f"{10**17}.{k:02}") for k in range(GROUPS)], pa.decimal128(30, 2)),
    "binary": ([b"\xff", b"\\xff", b"\\\\xff", *(b"a\0%d" % k for k in range(GROUPS - 3))], pa.binary()),
    "uuid": ([uuid.UUID(int=2**127 + k).bytes for k in range(GROUPS)], pa.uuid()),
    "timestamp": (count_from(1_700_000_000 * 10**9), pa.timestamp("ns")),
    "far timestamp": (count_from(2**57), pa.timestamp("us")),
    "duration": (count_from(10**18), pa.duration("ns")),
    "time": (count_from(10**13), pa.time64("ns")),
}


def arrow_table(ids, dtype):
    return pa.table(PLAIN).append_column("id", pa.array(spread(ids), dtype))


@pytest.mark.parametrize("container", ["table", "parquet", "frame"])
@pytest.mark.parametrize("name", ARROW)
def test_arrow_types(name, container, tmp_path):
    table = arrow_table(*ARROW[name])
    pq.write_table(table, tmp_path / "a.parquet", row_group_size=100)
    frame = table.to_pandas(types_mapper=pd.ArrowDtype)
    check({"table": table, "parquet": tmp_path, "frame": frame}[container])


PANDAS = {
    "Int64": (count_from(2**62), "Int64"),
    "UInt64": (count_from(2**63), "UInt64"),
    "past int64": (count_from(2**63 - 5), object),
    "40 digits": (count_from(10**39), object),
    "90 digits": (count_from(10**89), object),
    "mixed integers": ([np.int64(2**62), *count_from(2**62)[1:]], object),
    "beside a float": ([0.5, *count_from(2**62)[1:]], object),
    "Decimal": ([Decimal(k) for k in count_from(10**30)], object),
    "long fractions": ([Decimal(f"1.{k:030}") for k in range(GROUPS)], object),
    "UUID": ([uuid.UUID(int=k) for k in range(GROUPS)], object),
    "Timestamp": ([pd.Timestamp(k) for k in count_from(1_700_000_000 * 10**9)], object),
    "categorical": (count_from(10**30), "category"),
}


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("name", PANDAS)
def test_pandas_types(name, lazy):
    ids, dtype = PANDAS[name]
    frame = PLAIN.assign(id=pd.Series(spread(ids), dtype=object).astype(dtype))
    with dask.config.set({"dataframe.convert-string": False}):
        check(dd.from_pandas(frame, npartitions=3) if lazy else frame)


def test_lists_polars_and_fixed_width_bytes():
    check({**PLAIN, "id": [np.nan if each is None else each for each in spread(count_from(2**62))]})
    check(pl.from_pandas(PLAIN).with_columns(id=pl.Series(spread(count_from(10**38)), dtype=pl.Int128)))
    check({**PLAIN[PRESENT], "id": np.array([b"a\0%d" % group for group in GROUP[PRESENT]])})


TEXT = {
    **{f"{digits} digits": count_from(10 ** (digits - 1)) for digits in (19, 20, 21, 39, 40, 90)},
    "across int64": count_from(2**63 - 5),
    "beside a fraction": [0.5, *count_from(2**62)[1:]],
    "leading zeros": [f"{k:0{width}}" for k in range(1, 21) for width in (2, 3, 4)],
}
CSV_ONLY = {
    "with zero decimals": [f"{k}.0" for k in count_from(2**62)],
    "nanoseconds": [f"2024-01-31 10:00:00.{k:09}" for k in range(GROUPS)],
    "nanoseconds, day first": [f"31/01/2024 10:00:00.{k:09}" for k in range(GROUPS)],
}


@pytest.mark.parametrize("name", TEXT | CSV_ONLY)
def test_csv(name, tmp_path):
    frame = PLAIN.assign(id=pd.Series(spread((TEXT | CSV_ONLY)[name]), dtype=object))
    frame[:-3].to_csv(tmp_path / "a.csv", index=False, na_rep="NaN")
    frame[-3:].to_csv(tmp_path / "b.csv", index=False)
    check(tmp_path)


@pytest.mark.parametrize("name", TEXT)
def test_hive_keys(name, tmp_path):
    for group, key in enumerate(TEXT[name]):
        (tmp_path / f"id={key}").mkdir()
        PLAIN[PRESENT & (group == GROUP)].to_parquet(tmp_path / f"id={key}" / "a.parquet", index=False)
    check(tmp_path)


@pytest.mark.parametrize("streamed", [False, True])
def test_int96_keeps_its_nanoseconds(streamed, tmp_path, monkeypatch):
    if streamed:
        monkeypatch.setattr(pieces, "LAZY_ROWS", 10)
        monkeypatch.setattr(pieces, "_BATCH_ROWS", (50, 50))
    table = arrow_table(*ARROW["timestamp"])
    pq.write_table(table, tmp_path / "a.parquet", use_deprecated_int96_timestamps=True)
    check(tmp_path)


def test_files_may_store_one_identifier_in_different_types(tmp_path):
    types = [pa.int64(), pa.decimal128(38, 0), pa.decimal256(50, 9), pa.uint64()]
    for at, dtype in enumerate(types):
        pq.write_table(
            arrow_table(count_from(2**62), dtype)[90 * at : 90 * at + 90], tmp_path / f"{at}.parquet"
        )
    check(tmp_path)


@pytest.mark.parametrize("name", ["decimal256", "fractions"])
def test_long_levels_survive_saving(name, tmp_path):
    ids, dtype = ARROW[name]
    dsk.sketch(arrow_table(ids, dtype), "y ~ C(id)", method="exact").save(tmp_path / "s")
    assert dsk.load(tmp_path / "s").ols("y ~ C(id)", cov="classical").params.index[2] == f"C(id)[T.{ids[2]}]"


def test_a_cluster_has_one_word_in_every_type():
    ids = [-3, 7, 2**63 + 1]
    words = [2**64 - 3, 7, 2**63 + 1]
    for column in (pa.array(ids, pa.decimal128(25, 0)), pa.array(ids, pa.decimal256(60, 12))):
        assert cluster_hashes(column)[0].tolist() == words
    assert cluster_hashes(Numerals(pa.array(map(str, ids))))[0].tolist() == words
    times = pa.array(1_700_000_000_000 + np.arange(2000), pa.timestamp("ms"))
    for unit in ("us", "ns"):
        assert np.array_equal(cluster_hashes(times.cast(pa.timestamp(unit)))[0], cluster_hashes(times)[0])


def write_codes(folder, *files):
    for at, codes in enumerate(files):
        PLAIN.assign(id=np.resize(codes, N)).to_csv(folder / f"{at}.csv", index=False)


def test_zeros_that_vary_between_files_are_refused_until_the_type_is_stated(tmp_path):
    write_codes(tmp_path, ["06", "12"], ["6", "12"])
    for formula, options in [("y ~ C(id)", {}), ("y ~ x", {"cluster": "id"})]:
        with pytest.raises(dsk.SketchError, match=r"leading zeros in .*0\.csv, but codes of 1 in .*1\.csv"):
            dsk.ols(formula, tmp_path, method="exact", **options)
    for stated, levels in [("text", 3), ("number", 2)]:
        assert (
            len(dsk.ols("y ~ C(id)", tmp_path, method="exact", csv={"types": {"id": stated}}).params)
            == levels
        )


def test_codes_of_one_width_are_numbers(tmp_path):
    write_codes(tmp_path, ["94110", "10001"], ["02139", "00501"])
    assert dsk.ols("y ~ C(id)", tmp_path, method="exact").params.index[1] == "C(id)[T.2139]"


def test_codes_that_differ_in_trailing_zeros_get_a_warning(tmp_path):
    write_codes(tmp_path, ["1.1", "1.10", "2"])
    with pytest.warns(dsk.SketchWarning, match="several ways"):
        dsk.ols("y ~ C(id)", tmp_path, method="exact")
    write_codes(tmp_path, ["1.1", "2.0", "2"])
    assert len(dsk.ols("y ~ C(id)", tmp_path, method="exact").params) == 2


@pytest.mark.parametrize(("start", "dtype"), [(2**24, "f4"), (2**53, "f8")])
def test_identifiers_that_were_stored_rounded_get_a_warning(start, dtype):
    frame = PLAIN.assign(id=(start + np.arange(N) % 100).astype(dtype))
    with pytest.warns(dsk.SketchWarning, match="distinct ones may have become equal"):
        dsk.ols("y ~ x", frame, method="exact", cluster="id")


@pytest.mark.parametrize("term", ["C(id * 1.0)", "C(id % 10)"])
def test_levels_that_a_term_computes_from_long_floats_get_a_warning(term):
    with pytest.warns(dsk.SketchWarning, match="distinct values may have become equal"):
        dsk.sketch(arrow_table(*ARROW["decimal128"]), f"y ~ {term}", method="exact")
