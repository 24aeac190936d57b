import json
import socket

import dask
import pyarrow.parquet as pq
import pytest

from tests.support.cluster import process_cluster
from tests.support.commands import refusal, run, run_json
from tests.support.s3 import SECRET, s3_server


@pytest.fixture(scope="module")
def bucket(tmp_path_factory):
    path = tmp_path_factory.mktemp("store") / "bucket"
    path.mkdir()
    return path


@pytest.fixture(scope="module")
def storage(bucket):
    with s3_server(bucket.parent) as options:
        pairs = [f"{key}={options[key]}" for key in ("key", "secret", "endpoint_url")]
        yield [f"--storage-option={pair}" for pair in (*pairs, "client_kwargs.region_name=us-east-1")]


@pytest.fixture(scope="module")
def client():
    with process_cluster() as client:
        yield client


def tasks_run(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_angrist_krueger_from_s3_on_two_workers(test_data, bucket, storage, client):
    table = pq.read_table(test_data / "angrist_krueger.parquet")
    (bucket / "census").mkdir()
    for start in range(0, len(table), 50_000):
        pq.write_table(table.slice(start, 50_000), bucket / "census" / f"part-{start}.parquet")
    flags = ["s3://bucket/census/", *storage, "--scheduler", client.scheduler.address, "--seed", 1]

    before = tasks_run(client)
    ols = run_json("ols", "lwage ~ educ + C(yob)", *flags, "-m", 15_283)
    assert tasks_run(client) > before
    assert ols["nobs"] == 247_199
    assert abs(ols["params"]["educ"] - 0.0802) < 4 * ols["bse"]["educ"]
    assert ols["bse"]["educ"] == pytest.approx(0.00143, rel=0.1)

    iv = run_json("iv", "lwage ~ C(yob) + [educ ~ C(qob):C(yob)]", *flags, "-m", 5000, "-J", 10)
    assert len(iv["instruments"]) == 30


def test_a_sketch_goes_from_s3_to_s3_and_shows_no_secret(frame, folder, bucket, storage, client):
    (bucket / "wages").symlink_to(folder)
    cluster, saved = ["--scheduler", client.scheduler.address], "s3://bucket/wages.sketch.parquet"
    before = tasks_run(client)
    results = [
        run("sketch", "s3://bucket/wages/", "y + x", "-o", saved, "--seed", 1, "-m", 900, *storage, *cluster),
        run("plan", "s3://bucket/wages/", "y ~ x", "--json", *storage, *cluster),
        run("info", saved, *storage),
        run("ols", "y ~ x", saved, "--json", *storage),
    ]
    assert [result.exit_code for result in results] == [0] * 4, [result.stderr for result in results]
    assert tasks_run(client) > before
    assert json.loads(results[1].stdout)["threads"] == 2
    local = run_json("ols", "y ~ x", folder, "--seed", 1, "-m", 900)
    assert json.loads(results[3].stdout)["params"] == pytest.approx(local["params"], rel=1e-9)
    assert not list(bucket.glob(".*"))

    denied = refusal("ols", "y ~ x", "s3://bucket/wages/", *storage, f"--storage-option=secret={SECRET}x")
    assert SECRET not in "".join([denied, *(result.output for result in results)])


def test_an_absent_scheduler_is_one_message(folder):
    with socket.socket() as unheard, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        unheard.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unheard.getsockname()[1]}"
        assert f"scheduler at {address}" in refusal("ols", "y ~ x", folder, "--scheduler", address)
    assert run_json("ols", "y ~ x", folder, "-m", 500)["nobs"] == 12_000  # no broken client is left active
