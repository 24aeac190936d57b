"""Absorbed effects in many partitions on real worker processes, some of which are killed."""

import os
import signal

import dask
import dask.dataframe as dd
import numpy as np
import pytest

import daskketch as dsk
from daskketch.absorption import solver
from daskketch.engine import graph, plan
from daskketch.engine.progress import Iterations
from tests.support.cluster import watching
from tests.support.months import wait_until
from tests.support.panels import worker_panel, write_files

FORMULA, OPTIONS = "y ~ x + fragile(z) | worker + firm + year", {"cluster": ["region", "worker"]}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_files(worker_panel(), tmp_path_factory.mktemp("panel"))


@pytest.fixture
def trigger(tmp_path):
    """While this file exists, the next worker to read rows removes it and dies."""
    return tmp_path / "trigger"


@pytest.fixture
def fit(folder, trigger, monkeypatch):
    """Fits in three partitions, and checks the result against that of one partition in this process."""

    def fragile(values):
        try:
            os.unlink(trigger)
        except FileNotFoundError:
            return values
        os.kill(os.getpid(), signal.SIGKILL)

    wanted = dsk.feols(FORMULA, folder, **OPTIONS)
    monkeypatch.setattr(plan, "cut", lambda parts, *_: [range(at, at + 1) for at in range(len(parts))])
    monkeypatch.setattr(graph.Graph, "count_partitions", lambda *_: 3)

    def run(client, data=folder, fragile=fragile):
        found = dsk.feols(FORMULA, data, client=client, **OPTIONS)
        np.testing.assert_allclose(found.tidy(), wanted.tidy(), rtol=1e-7, atol=1e-12)
        assert (found.nobs, found.n_clusters, found.passes) == (wanted.nobs, wanted.n_clusters, 2)
        for name, effects in wanted.fixed_effects().items():
            assert found.fixed_effects()[name].to_dict() == pytest.approx(effects.to_dict(), abs=1e-5)

    return run


@pytest.fixture(params=["tasks", "peer to peer"])
def peer_to_peer(request, monkeypatch):
    if request.param == "peer to peer":
        monkeypatch.setattr(graph, "_MOST_ITEM_TASKS", 0)
    return request.param == "peer to peer"


def test_partitions_change_nothing_and_are_released(fit, cluster_client, peer_to_peer, monkeypatch):
    monkeypatch.setattr(solver, "_DIAGONAL_PATIENCE", -1e9)  # so that the workers assemble the matrix too
    with watching(cluster_client) as watcher:
        fit(cluster_client)
    assert any("shuffle" in str(key) for key in watcher.keys) == peer_to_peer
    wait_until(lambda: not any(cluster_client.has_what().values()))


def test_a_task_that_is_wished_on_a_worker_is_sent_there(cluster_client):
    tasks = graph.Graph(cluster_client, threads=2)
    for worker in cluster_client.nthreads():
        with watching(cluster_client) as watcher:
            cluster_client.compute([tasks.call(abs, at, worker=worker) for at in range(4)], sync=True)
        assert {where for key, where in watcher.assigned.items() if "daskketch-abs" in key} == {worker}


def test_small_workers_get_small_partitions(folder, cluster_client, monkeypatch):
    counts, count = [], graph.Graph.count_partitions

    def spy(self, nbytes):
        counts.append(count(self, 10 << 30))
        return count(self, nbytes)

    monkeypatch.setattr(graph.Graph, "count_partitions", spy)
    for client, wanted in (None, 40), (cluster_client, 58):  # of 256 MiB, and of 180 on workers of 2 GiB
        counts.clear()
        with dask.config.set(num_workers=2):
            dsk.feols("y ~ x | worker + firm", folder, client=client)
        assert set(counts) == {wanted}


def test_a_dask_frame_is_read_where_it_lies(fit, folder, cluster_client):
    fit(cluster_client, dd.read_parquet(folder))


@pytest.mark.parametrize("moment", ["first pass", "solver", "second pass"])
def test_a_killed_worker_changes_nothing(fit, trigger, cluster_client, peer_to_peer, moment, monkeypatch):
    before, steps = set(cluster_client.nthreads()), []

    def disturb(*_):
        steps.append(None)
        if len(steps) == 3 and moment == "solver":
            held = cluster_client.has_what()
            busiest = max(held, key=lambda worker: len(held[worker]))
            os.kill(cluster_client.run(os.getpid)[busiest], signal.SIGKILL)
        elif len(steps) == 3 and moment == "second pass":
            trigger.touch()

    monkeypatch.setattr(Iterations, "step", disturb)
    if moment == "first pass":
        trigger.touch()
    fit(cluster_client)
    wait_until(lambda: len(now := set(cluster_client.nthreads())) == 2 and now != before)


def test_a_mistake_on_a_worker_reaches_the_user(folder, cluster_client):
    with pytest.raises(dsk.SketchError, match="'x' is missing"):
        dsk.feols("y ~ x | firm", folder, missing="raise", client=cluster_client)
