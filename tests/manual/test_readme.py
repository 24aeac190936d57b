"""Runs the README's example as it stands, against a real S3 server and real workers."""

import re
from pathlib import Path

import fsspec.config
import numpy as np
import pandas as pd
import pytest

from tests.support.cluster import process_cluster
from tests.support.s3 import s3_server

pytestmark = pytest.mark.manual


def test_from_s3_to_a_table(tmp_path, monkeypatch, capsys):
    rng = np.random.default_rng(0)
    folder = tmp_path / "bucket" / "trips"
    folder.mkdir(parents=True)
    for month in range(4):
        fare, miles, noise = rng.lognormal(size=(3, 50_000))
        trips = {
            "tip": 0.2 * fare + noise,
            "fare": fare,
            "miles": miles,
            "zone": rng.integers(5, size=len(fare)),
        }
        pd.DataFrame(trips).to_parquet(folder / f"{month}.parquet")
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
    fit = names["fit"]
    assert abs(fit.params["fare"] - 0.2) < 4 * fit.bse["fare"]
    assert "np.log(miles)" in capsys.readouterr().out
    assert (tmp_path / "bucket" / "trips.sketch.parquet").exists()
