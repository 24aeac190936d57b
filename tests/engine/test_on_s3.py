"""The whole path: a real S3 server, worker processes, a failing network, and a secret that must not leak."""

import logging
import shutil
import traceback
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest

import daskketch as dsk
from daskketch.engine.tasks import Work
from tests.support.cluster import watching
from tests.support.months import FORMULA, assert_same, write_months
from tests.support.s3 import KEY, SECRET, s3_proxy, s3_server

SIZES = {"m": 200, "J": 2, "seed": 1}


@pytest.fixture(scope="module")
def bucket(tmp_path_factory):
    return write_months(tmp_path_factory.mktemp("store") / "bucket" / "months").parent


@pytest.fixture(scope="module")
def options(bucket):
    with s3_server(bucket.parent) as storage_options:
        yield storage_options


def test_angrist_and_krueger_from_s3_on_two_workers(test_data, bucket, options, cluster_client):
    data = pd.read_parquet(test_data / "angrist_krueger.parquet")
    (bucket / "census").mkdir()
    for number, rows in enumerate(np.array_split(np.arange(len(data)), 16)):
        data.iloc[rows].to_parquet(bucket / "census" / f"{number}.parquet")
    common = {"storage_options": options, "client": cluster_client, "m": 15_283, "seed": 1}
    with watching(cluster_client) as watcher:
        ols = dsk.ols("lwage ~ educ + C(yob)", "s3://bucket/census/", **common)
        with pytest.warns(dsk.SketchWarning, match="weak"):
            iv = dsk.iv("lwage ~ C(yob) + [educ ~ C(qob):C(yob)]", "s3://bucket/census/", **common)
    assert watcher.passes == 2
    assert ols.nobs == iv.nobs == len(data)
    assert abs(ols.params["educ"] - 0.0802) < 4 * ols.bse["educ"]
    assert ols.bse["educ"] == pytest.approx(0.00143, rel=0.1)
    assert len(iv.instruments) == 30


def test_s3_gives_the_local_sketch_even_when_a_tenth_of_requests_fail(bucket, options, cluster_client):
    wanted = dsk.sketch(bucket / "months", FORMULA, **SIZES)
    with s3_proxy(options, failing=0.1) as traffic:
        common = {"storage_options": traffic.storage_options, "client": cluster_client, **SIZES}
        for _ in range(2):
            sketch = dsk.sketch("s3://bucket/months", FORMULA, checkpoint="s3://bucket/shaky", **common)
            assert_same(sketch, wanted)
        assert_same(dsk.sketch("s3://bucket/months", FORMULA, **common), wanted)
        sketch.save("s3://bucket/shaky.parquet", traffic.storage_options)
        assert_same(dsk.load("s3://bucket/shaky.parquet", traffic.storage_options), wanted)
    assert traffic.failures > 5


def test_a_dataset_that_was_copied_to_s3_can_be_updated_there(bucket, options, tmp_path):
    local = write_months(tmp_path, range(1, 12))
    before = dsk.sketch(local, FORMULA, **SIZES)
    with pytest.raises(dsk.SketchError, match="copied=True"):
        dsk.update(before, "s3://bucket/months", storage_options=options)
    updated = dsk.update(before, "s3://bucket/months", storage_options=options, copied=True)
    assert_same(updated, dsk.sketch(bucket / "months", FORMULA, **SIZES))
    shutil.rmtree(local)
    assert dsk.update(updated, "s3://bucket/months/12.parquet", storage_options=options) is updated

    march = dsk.sketch("s3://bucket/months/03.parquet", FORMULA, storage_options=options, m=200, J=2, seed=2)
    with pytest.warns(dsk.SketchWarning, match="same name and size"):
        dsk.merge([before, march])


@pytest.mark.parametrize("prefix", ["s3://", f"s3://{KEY}:{SECRET}@"], ids=["in options", "in the URL"])
def test_the_secret_is_in_no_log_key_repr_error_or_file(
    bucket, options, cluster_client, caplog, capfd, prefix
):
    def crash(*arguments):
        raise RuntimeError("a bug, for which Dask logs the task in full")

    place, seen = f"{prefix}bucket/out{len(prefix)}", []
    common = {"storage_options": options, "client": cluster_client, **SIZES}
    caplog.set_level(logging.INFO)
    with watching(cluster_client) as watcher:
        sketch = dsk.sketch(f"{prefix}bucket/months", FORMULA, checkpoint=f"{place}/checkpoint", **common)
        sketch.save(f"{place}/sketch.parquet", options)
        seen += [repr(sketch), repr(vars(sketch._record)), str(sketch.ols().summary())]
        with patch.object(Work, "take_or_read", crash), pytest.raises(RuntimeError) as caught:
            dsk.sketch(f"{prefix}bucket/months", "y ~ x", **common)
        seen += traceback.format_exception(caught.value)
        for fault in (
            lambda: dsk.sketch(f"{prefix}bucket/months", "y ~ I(x / 0)", **common),
            lambda: dsk.sketch(f"{prefix}bucket/months", "y ~ x", checkpoint=f"{place}/checkpoint", **common),
            lambda: dsk.load(f"{prefix}bucket/months/01.parquet", options),
            lambda: sketch.save(f"{prefix}bucket/months/01.parquet", options),
            lambda: dsk.load("s3://bucket/months/01.parquet", {**options, "key": "stranger"}),
        ):
            with pytest.raises(dsk.SketchError) as caught:
                fault()
            seen += traceback.format_exception(caught.value)
    files = [path.read_bytes() for path in (bucket / f"out{len(prefix)}").rglob("*") if path.is_file()]
    assert len(files) > 12
    logs = [
        cluster_client.get_worker_logs(),
        cluster_client.get_scheduler_logs(),
        cluster_client.get_events(),
    ]
    assert "Compute Failed" in str(logs)
    assert SECRET not in str([seen, files, logs, watcher.keys, caplog.text, capfd.readouterr()])
