"""A rerun with a checkpoint reads only what is left, and gives the undisturbed result."""

import io
import json
import pickle
import subprocess
import sys
from functools import partial
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest

import daskketch as dsk
from daskketch.engine.packing import unpack
from tests.support.months import FORMULA, Gate, assert_same, month, parts_read, write_months

GATED = "y ~ x + kind + gate(month)"
DRIVER = f"""
import sys, dask, daskketch
from tests.support.months import Gate
gate = Gate(sys.argv[2])
with dask.config.set(scheduler="synchronous"):
    daskketch.sketch(sys.argv[1], {GATED!r}, m=100, J=2, checkpoint=sys.argv[3])
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_months(tmp_path_factory.mktemp("months"))


def forget_results(checkpoint):
    for path in checkpoint.glob("*/all.npz"):
        path.unlink()


def test_a_run_whose_driver_was_killed_resumes_on_a_cluster(folder, tmp_path, cluster_client):
    gate, checkpoint = Gate(tmp_path / "gate"), tmp_path / "checkpoint"
    gate.shut()
    command = [sys.executable, "-c", DRIVER, folder, gate.folder, checkpoint]
    with subprocess.Popen(command, cwd=Path(__file__).parents[2]) as driver:
        try:
            assert gate.stalled() == driver.pid
        finally:
            driver.kill()
    gate.open()
    finished = set(gate.seen())
    assert len(finished) == 6

    resumed = dsk.sketch(folder, GATED, m=100, J=2, checkpoint=checkpoint, client=cluster_client)
    assert set(gate.seen()) == set(range(1, 13)) - finished
    assert_same(resumed, dsk.sketch(folder, GATED, m=100, J=2, seed=resumed.seed))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, {"method": "countsketch", "cluster": "firm"}),
        (FORMULA, {"method": "gaussian"}),
        (FORMULA, {"method": "srht"}),
        (FORMULA, {"method": "uniform"}),
        (FORMULA, {"method": "leverage"}),
        (FORMULA, {"method": "greedy_leverage"}),
        (FORMULA, {"method": "exact"}),
        (FORMULA, {"method": "exact", "cluster": "firm"}),
        ("y ~ bs(x, df=4) + poly(w, 2)", {}),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::daskketch.SketchWarning")
def test_every_pass_of_a_fit_resumes(folder, tmp_path, formula, options):
    def fit(**more):
        with parts_read() as labels:
            return dsk.ols(formula, folder, m=1000, seed=1, **options, **more).tidy(), labels

    wanted, every = fit()
    fit(checkpoint=tmp_path)
    again, labels = fit(checkpoint=tmp_path)
    assert not labels
    forget_results(tmp_path)
    for path in tmp_path.glob("*/2-3.npz"):
        path.unlink()
    mended, labels = fit(checkpoint=tmp_path)
    assert labels == ["03.parquet"] * (len(every) // 12)
    for got in (again, mended):
        pd.testing.assert_frame_equal(got, wanted, rtol=1e-9)


def test_runs_that_cut_the_work_differently_share_a_checkpoint(tmp_path):
    folder, checkpoint = write_months(tmp_path / "data", range(1, 51), nrows=30), tmp_path / "checkpoint"

    def sketch(threads, url=checkpoint):
        with dask.config.set(num_workers=threads), parts_read() as labels:
            return dsk.sketch(folder, FORMULA, m=100, seed=1, checkpoint=url), labels

    wanted, _ = sketch(1)
    forget_results(checkpoint)
    sketch(23, tmp_path / "other")
    (shelf,) = checkpoint.glob("daskketch-*/")
    for path in sorted(shelf.iterdir())[::2]:
        path.unlink()
    for path in sorted((tmp_path / "other" / shelf.name).glob("*-*.npz"))[::3]:  # these overlap the others
        path.rename(shelf / path.name)
    resumed, labels = sketch(3)
    assert 0 < len(labels) == len(set(labels)) < 50
    assert_same(resumed, wanted)


def test_torn_and_foreign_files_do_no_harm_and_take_none(folder, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    wanted = dsk.sketch(folder, FORMULA, m=100, seed=1, checkpoint=tmp_path)
    (shelf,) = tmp_path.glob("daskketch-*/")
    whole = (shelf / "1-2.npz").read_bytes()
    (shelf / "all.npz").write_bytes(b"")
    (shelf / "0-1.npz").write_bytes(whole)
    (shelf / "1-2.npz").write_bytes(whole[: len(whole) // 2])
    flipped = bytearray((shelf / "2-3.npz").read_bytes())
    flipped[len(flipped) // 2] ^= 1
    (shelf / "2-3.npz").write_bytes(flipped)
    (shelf / "5-99.npz").write_bytes(whole)
    (tmp_path / "daskketch-checkpoint.json").write_text('{"seed": 1, "dig')
    with parts_read() as labels:
        assert_same(dsk.sketch(folder, FORMULA, m=100, seed=1, checkpoint=tmp_path), wanted)
    assert sorted(labels) == ["01.parquet", "02.parquet", "03.parquet"]
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_a_planted_result_runs_nothing(tmp_path):
    class Planted:
        def __reduce__(self):
            return open, (str(tmp_path / "proof"), "w")

    def archive(node, **arrays):
        stream = io.BytesIO()
        np.savez(stream, json=np.frombuffer(json.dumps(node).encode(), np.uint8), **arrays)
        return stream.getvalue()

    assert unpack(archive([1, {"$": "tuple", "value": [2]}])) == [1, (2,)]
    for planted in (
        pickle.dumps(Planted()),
        archive({"$": "stored", "value": "a0"}, a0=np.array([Planted()], object)),
        archive({"$": "object", "value": ["subprocess", "Popen", {}]}),
        archive({"$": "object", "value": ["daskketch.reductions.fold", "Design", {}]}),
    ):
        assert unpack(planted) is None
    assert not (tmp_path / "proof").exists()


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"m": 51}, "m"),
        ({"seed": 2}, "seed"),
        ({"method": "sparse"}, "method"),
        ({"terms": "y ~ x"}, "the terms"),
        ({"filters": [("x", ">", 0)]}, "filters"),
        ({"weights": "w"}, "weights"),
    ],
)
def test_other_options_are_refused(folder, tmp_path, change, named):
    options = {"terms": FORMULA, "m": 50, "seed": 1, "checkpoint": tmp_path}
    dsk.sketch(folder / "01.parquet", **options)
    with pytest.raises(dsk.SketchError, match=f"differs in {named}\\."):
        dsk.sketch(folder / "01.parquet", **options | change)


def test_other_data_and_edited_functions_are_refused(tmp_path):
    def sketch(data, shifted=lambda x: x + 1):
        return dsk.sketch(data, "y ~ shifted(x)", m=50, checkpoint=tmp_path / "checkpoint")

    folder = write_months(tmp_path / "data", [1, 2])
    assert sketch(folder).seed == sketch(folder).seed
    with pytest.raises(dsk.SketchError, match="differs in the terms"):
        sketch(folder, lambda x: x + 2)
    with pytest.raises(dsk.SketchError, match="differs in the files"):
        sketch(write_months(folder, [2], nrows=200))
    with pytest.raises(dsk.SketchError, match="needs data in files"):
        sketch(month(1))


@pytest.mark.parametrize(
    "versions",
    [
        (lambda x, by=1: x + by, lambda x, by=2: x + by),
        (lambda x: x.map(lambda each: each + 1), lambda x: x.map(lambda each: each + 2)),
        (partial(np.add, 1), partial(np.add, 2)),
    ],
    ids=["default", "nested", "partial"],
)
def test_a_function_that_differs_outside_its_own_body_is_refused(tmp_path, versions):
    def sketch(shifted):
        return dsk.sketch(folder, "y ~ shifted(x)", m=50, checkpoint=tmp_path / "checkpoint")

    folder = write_months(tmp_path / "data", [1])
    sketch(versions[0])
    with pytest.raises(dsk.SketchError, match="differs in the terms"):
        sketch(versions[1])
