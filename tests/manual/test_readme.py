"""Runs the README's examples as they stand, against a real S3 server and real workers."""

import re
from pathlib import Path

import fsspec.config
import numpy as np
import pandas as pd
import pytest

from tests.support.cluster import process_cluster
from tests.support.s3 import s3_server

pytestmark = pytest.mark.manual


def test_the_three_examples_find_the_truth(tmp_path, monkeypatch, capsys):
    rng = np.random.default_rng(0)
    folder = tmp_path / "bucket" / "trips"
    folder.mkdir(parents=True)
    for month in range(4):
        fare, miles, noise = rng.lognormal(size=(3, 50_000))
        trips = {
            "tip": 0.2 * fare + noise,
            "fare": fare,
            "miles": miles,
            "zone": rng.integers(60, size=len(fare)),
        }
        pd.DataFrame(trips).to_parquet(folder / f"{month}.parquet")
    worker, year = np.divmod(np.arange(20_000), 5)
    jobs = pd.DataFrame({"worker": worker, "year": year, "firm": rng.integers(200, size=len(worker))})
    jobs["tenure"] = np.sin(worker) + rng.exponential(size=len(jobs))
    jobs["lwage"] = 0.02 * jobs.tenure + np.sin(worker) + np.cos(jobs.firm) + rng.normal(0, 0.3, len(jobs))
    (tmp_path / "bucket" / "jobs").mkdir()
    for each, rows in jobs.groupby("year"):
        rows.to_parquet(tmp_path / "bucket" / "jobs" / f"{each}.parquet")
    readme = (Path(__file__).parents[2] / "README.md").read_text(encoding="utf-8")
    (code,) = re.findall(r"^```python\n(.*?)^```", readme, re.DOTALL | re.MULTILINE)

    def configure(options):  # what a user's own AWS settings would do
        import fsspec.config

        fsspec.config.conf["s3"] = options

    with s3_server(tmp_path) as options, process_cluster() as client:
        monkeypatch.setitem(fsspec.config.conf, "s3", options)
        client.run(configure, options)
        names = {}
        try:
            exec(code.replace("tcp://scheduler:8786", client.scheduler.address), names)
        finally:
            names["client"].close()
    pooled, fit, panel = names["sketch"].ols("tip ~ fare"), names["fit"], names["panel"]
    assert abs(pooled.params["fare"] - 0.2) < 4 * pooled.bse["fare"]
    trips = pd.read_parquet(folder)
    regressors = np.column_stack([np.ones(len(trips)), trips.fare, np.log(trips.miles)])
    np.testing.assert_allclose(fit.params, np.linalg.lstsq(regressors, trips.tip)[0], rtol=1e-8)
    assert abs(panel.params["tenure"] - 0.02) < 4 * panel.bse["tenure"]
    assert "np.log(miles)" in capsys.readouterr().out
    assert (tmp_path / "bucket" / "trips.sketch.parquet").exists()
