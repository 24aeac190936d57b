"""Clusters that are wrongly set up, or busy with the fits themselves, give a result or an error."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import dask.dataframe as dd
import pytest
from distributed import worker_client

import daskketch as dsk
from tests.support.cluster import process_cluster
from tests.support.months import wait_until, write_months

SECRET = {"storage_options": {"secret": "NOT-FOR-LOGS"}}
PATIENCE = 60


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_months(tmp_path_factory.mktemp("months"))


@pytest.mark.parametrize("kind", ["files", "row groups", "collection"])
def test_a_late_worker_without_the_package_ends_the_pass(folder, tmp_path, kind):
    (tmp_path / "daskketch.py").write_text("raise ImportError('not installed')")
    data = dd.read_parquet(folder, columns=["y", "x"]) if kind == "collection" else folder
    options = {"fraction": 1} if kind == "row groups" else {}
    with ThreadPoolExecutor(1) as pool, process_cluster(0) as client, open(tmp_path / "log", "w") as log:
        fit = pool.submit(dsk.ols, "y ~ x", data, m=100, client=client, **SECRET, **options)
        wait_until(lambda: client.cluster.scheduler.tasks, PATIENCE)
        flags = ["--host", "127.0.0.1", "--no-nanny", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        worker = subprocess.Popen(
            [sys.executable, "-m", "dask", "worker", client.scheduler.address, *flags],
            cwd=tmp_path,
            stderr=log,
        )
        try:
            with pytest.raises(dsk.SketchError, match=r"joined later.*not installed"):
                fit.result(PATIENCE)
        finally:
            worker.kill()
            worker.wait()
    assert "NOT-FOR-LOGS" not in (tmp_path / "log").read_text()


def test_a_function_from_a_module_that_the_workers_lack(folder, tmp_path, cluster_client, monkeypatch, capfd):
    cluster_client.wait_for_workers(2)
    (tmp_path / "only_here.py").write_text("def double(x):\n    return 2 * x")
    monkeypatch.syspath_prepend(tmp_path)
    from only_here import double  # noqa: F401

    with pytest.raises(dsk.SketchError, match=r"cannot load the pass.*only_here"):
        dsk.ols("y ~ double(x)", folder, m=100, client=cluster_client, **SECRET)
    assert "NOT-FOR-LOGS" not in capfd.readouterr().err


@pytest.mark.parametrize("with_worker_client", [False, True])
def test_fits_inside_tasks_finish_on_a_busy_cluster(folder, cluster_client, with_worker_client):
    def slope(seed):
        if not with_worker_client:
            return dsk.ols("y ~ x", folder, m=200, seed=seed).params["x"]
        with worker_client() as client:
            return dsk.ols("y ~ x", folder, m=200, seed=seed, client=client).params["x"]

    slopes = [each.result(PATIENCE) for each in cluster_client.map(slope, range(4), pure=False)]
    assert slopes == pytest.approx(
        [dsk.ols("y ~ x", folder, m=200, seed=seed).params["x"] for seed in range(4)]
    )


def test_a_checkpoint_in_the_driver_s_memory_is_refused(folder, tmp_path, cluster_client):
    with pytest.raises(dsk.SketchError, match="is not shared"):
        dsk.sketch(folder, "y ~ x", m=100, client=cluster_client, checkpoint=f"memory://{tmp_path.name}")


@pytest.mark.skipif(
    not os.path.exists("/proc/self/cwd"), reason="needs a path that differs between processes"
)
def test_a_checkpoint_is_refused_even_if_the_worker_has_one_of_its_own(
    folder, tmp_path, cluster_client, monkeypatch
):
    options = {"m": 100, "seed": 1, "checkpoint": "/proc/self/cwd/kept"}
    for machine in ("worker", "driver"):
        (tmp_path / machine).mkdir()
    monkeypatch.chdir(tmp_path / "worker")
    dsk.sketch(folder, "y ~ x", **options)
    monkeypatch.chdir(tmp_path / "driver")
    home = next(iter(cluster_client.run(os.getcwd).values()))
    cluster_client.run(os.chdir, tmp_path / "worker")
    try:
        with pytest.raises(dsk.SketchError, match="is not shared"):
            dsk.sketch(folder, "y ~ x", client=cluster_client, **options)
    finally:
        cluster_client.run(os.chdir, home)
