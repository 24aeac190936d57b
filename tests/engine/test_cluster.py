"""Passes on real worker processes, which are killed, interrupted, wrongly set up or short of memory."""

import _thread
import os
import re
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from distributed import Client

import daskketch as dsk
from daskketch.engine import plan
from tests.support.cluster import watching
from tests.support.months import FORMULA, Gate, assert_same, wait_until, write_months

GATED = "y ~ x + kind + gate(month)"
SIZES = {"m": 200, "J": 2, "seed": 1}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_months(tmp_path_factory.mktemp("months"))


@pytest.fixture
def small_tasks(monkeypatch):
    """A task for each file, however small."""
    for name in ("_TASK_BYTES", "_BYTES_FOR_EACH_OF_STATE", "_LEAST_BYTES_TO_SPLIT"):
        monkeypatch.setattr(plan, name, 1)
    monkeypatch.setattr(plan, "_task_count", lambda work, *_: len(work))


@pytest.fixture
def gate(tmp_path):
    gate = Gate(tmp_path / "gate")
    yield gate
    gate.open()


def disturbed(folder, gate, client, disturb):
    """Sketch, and call `disturb` with the process id of a worker that is in the middle of a task."""

    def act():
        disturb(gate.stalled())

    gate.shut()
    with ThreadPoolExecutor(1) as pool:
        acting = pool.submit(act)
        sketch = dsk.sketch(folder, GATED, client=client, **SIZES)
        acting.result()
    return sketch


def kill(gate, pid):
    os.kill(pid, signal.SIGKILL)
    gate.open()


def test_grouping_and_schedulers_change_nothing(folder, cluster_client, request):
    wanted = dsk.sketch(folder, FORMULA, **SIZES)
    request.getfixturevalue("small_tasks")
    for settings in ({"scheduler": "synchronous"}, {"scheduler": "threads", "num_workers": 5}):
        with dask.config.set(settings):
            assert_same(dsk.sketch(folder, FORMULA, **SIZES), wanted)
    with watching(cluster_client) as watcher:
        sketch = dsk.sketch(folder, FORMULA, client=cluster_client, **SIZES)
        sketch.ols("y ~ x")
    assert watcher.passes == 1
    assert len(watcher.keys) > 12
    assert_same(sketch, wanted)


@pytest.mark.usefixtures("small_tasks")
@pytest.mark.parametrize("formula", ["y ~ x", FORMULA])
def test_the_tree_is_summed_as_it_goes(folder, tmp_path, cluster_client, formula):
    for number in range(128):
        (tmp_path / f"{number}.parquet").symlink_to(folder / "01.parquet")
    with watching(cluster_client) as watcher:
        dsk.sketch(tmp_path, formula, client=cluster_client, **SIZES)
    assert watcher.most_held < 128 / 3


@pytest.mark.usefixtures("small_tasks")
@pytest.mark.parametrize("files", [2, 4, 8])
@pytest.mark.parametrize(("fit", "formula"), [(dsk.ols, "y ~ x"), (dsk.feols, "y ~ x | kind")])
def test_every_worker_is_given_some_of_a_few_tasks(folder, tmp_path, cluster_client, fit, formula, files):
    for number in range(files):
        (tmp_path / f"{number}.parquet").symlink_to(folder / "01.parquet")
    with watching(cluster_client) as watcher:
        fit(formula, tmp_path, client=cluster_client, **(SIZES if fit is dsk.ols else {}))
    readers = [worker for key, worker in watcher.assigned.items() if "daskketch-read" in str(key)]
    assert set(readers[:files]) == set(cluster_client.nthreads())


def test_tiny_blocks_share_an_accumulator(cluster_client, monkeypatch):
    from daskketch.reductions.sketches.countsketch import CountSketch

    array, started, start = np.random.default_rng(0).normal(size=(1000, 3)), [], CountSketch.start
    wanted, blocks = dsk.sketch(array, **SIZES), da.from_array(array, chunks=(10, 3))
    assert_same(dsk.sketch(blocks, client=cluster_client, **SIZES), wanted)
    monkeypatch.setattr(CountSketch, "start", lambda self: started.append(self) or start(self))
    assert_same(dsk.sketch(blocks, **SIZES), wanted)
    assert len(started) < blocks.npartitions / 5


@pytest.mark.usefixtures("small_tasks")
@pytest.mark.parametrize("on_cluster", [False, True])
def test_the_progress_bar_moves_while_the_pass_runs(folder, gate, cluster_client, on_cluster, capsys):
    shown = []

    def open_once_it_has_moved():
        gate.stalled()
        try:
            wait_until(
                lambda: shown.append(capsys.readouterr().err) or re.search(r" [1-9]\d?%", "".join(shown)), 60
            )
        finally:
            gate.open()

    gate.shut()
    with ThreadPoolExecutor(1) as pool, dask.config.set(num_workers=2):
        watcher = pool.submit(open_once_it_has_moved)
        dsk.sketch(folder, GATED, client=cluster_client if on_cluster else None, progress=True, **SIZES)
        watcher.result()
    assert "100%" in capsys.readouterr().err


@pytest.mark.usefixtures("small_tasks")
def test_a_mistake_on_a_worker_is_a_plain_error_that_ends_the_pass(tmp_path, cluster_client):
    folder = write_months(tmp_path)
    pd.read_parquet(folder / "06.parquet").assign(x=np.inf).to_parquet(folder / "06.parquet")
    with pytest.raises(dsk.SketchError, match=r"'x' is infinite in some rows of .*06\.parquet") as caught:
        dsk.sketch(folder, FORMULA, client=cluster_client)
    assert caught.value.__cause__ is None
    wait_until(lambda: not cluster_client.cluster.scheduler.tasks)
    assert "infinite" not in str(cluster_client.get_worker_logs())


def test_ctrl_c_cancels_the_tasks(folder, gate, cluster_client):
    def running():
        return sum(cluster_client.run(lambda dask_worker: dask_worker.state.executing_count).values())

    def cancelled(dask_worker):
        return all(task.state == "cancelled" for task in dask_worker.state.executing)

    with pytest.raises(KeyboardInterrupt):
        disturbed(folder, gate, cluster_client, lambda pid: _thread.interrupt_main())
    wait_until(lambda: not cluster_client.cluster.scheduler.tasks)
    wait_until(lambda: all(cluster_client.run(cancelled).values()))
    gate.open()
    wait_until(lambda: not running())
    assert max(gate.seen()) == 7  # the one task stopped, and did not go on to August


@pytest.mark.parametrize(
    ("version", "message"),
    [(None, "cannot be imported on the worker"), ("0.0.0", r"on the client, but 0\.0\.0 on the worker")],
)
def test_a_worker_without_this_version_is_named_before_the_pass(folder, cluster_client, version, message):
    def spoil(dask_worker):
        import types

        dask_worker.hidden = {
            name: sys.modules.pop(name) for name in list(sys.modules) if "daskketch" in name
        }
        sys.modules["daskketch"] = version and types.SimpleNamespace(__version__=version)
        sys.modules["daskketch.engine.cluster"] = version and types.SimpleNamespace()

    def mend(dask_worker):
        del sys.modules["daskketch"], sys.modules["daskketch.engine.cluster"]
        sys.modules.update(dask_worker.hidden)

    spoilt = [min(cluster_client.nthreads())]
    cluster_client.run(spoil, workers=spoilt)
    with Client(cluster_client.scheduler.address, set_as_default=False) as client:
        try:
            with watching(cluster_client) as watcher, pytest.raises(dsk.SketchError, match=message) as caught:
                dsk.sketch(folder, FORMULA, client=client)
        finally:
            cluster_client.run(mend, workers=spoilt)
        assert spoilt[0] in str(caught.value)
        assert not watcher.keys
        assert dsk.sketch(folder, FORMULA, client=client, **SIZES).nobs
    with pytest.raises(dsk.SketchError, match="client is closed"):
        dsk.sketch(folder, FORMULA, client=client)


def test_accumulators_must_fit_the_workers(folder, cluster_client):
    with watching(cluster_client) as watcher:
        with pytest.raises(dsk.SketchError, match=r"With 3 columns.*Lower m or J"):
            dsk.sketch(folder, "y ~ x", m=50_000_000, client=cluster_client)
        assert not watcher.keys
        # A hundred levels would fit. Only the pass shows that there are four hundred.
        with pytest.raises(dsk.SketchError, match=r"With \d\d\d columns.*Lower m or J"):
            dsk.sketch(folder / "01.parquet", "y ~ C(firm)", m=600_000, client=cluster_client)


@pytest.mark.usefixtures("small_tasks")
def test_a_killed_worker_and_its_successor_change_nothing(folder, gate, cluster_client):
    before = set(cluster_client.nthreads())
    wanted = dsk.sketch(folder, GATED, **SIZES)
    assert_same(disturbed(folder, gate, cluster_client, lambda pid: kill(gate, pid)), wanted)
    wait_until(lambda: len(now := set(cluster_client.nthreads())) == 2 and now != before)
    assert_same(dsk.sketch(folder, GATED, client=cluster_client, **SIZES), wanted)


def test_a_task_that_kills_its_workers_gets_an_explanation(folder, gate, cluster_client, monkeypatch):
    before = set(cluster_client.nthreads())
    monkeypatch.setattr(cluster_client.cluster.scheduler, "allowed_failures", 0)
    with pytest.raises(dsk.SketchError, match=r"died.*memory"):
        disturbed(folder, gate, cluster_client, lambda pid: kill(gate, pid))
    wait_until(lambda: len(now := set(cluster_client.nthreads())) == 2 and now != before)
