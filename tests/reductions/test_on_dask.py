"""Every method through the public interface, on Parquet files whose levels differ."""

import dask
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import daskketch as dsk
from daskketch.reductions.methods import METHODS

FORMULA = "y ~ x + kind"
SIZES = [7, 3000, 40, 900, 53]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    random, n = np.random.default_rng(0), sum(SIZES)
    data = pd.DataFrame({"x": np.sort(random.normal(size=n)), "w": random.uniform(1, 2, n)})
    data["kind"] = np.sort(random.choice(list("abc"), n))[::-1]
    data["y"] = (data["x"] + random.normal(size=n)).mask(random.random(n) < 0.1)
    path = tmp_path_factory.mktemp("unequal")
    for stop, size in zip(np.cumsum(SIZES), SIZES, strict=True):
        data[stop - size : stop].to_parquet(path / f"{stop}.parquet", row_group_size=1000)
    return path


@pytest.mark.filterwarnings("ignore:.*ignores J:daskketch.SketchWarning")
@pytest.mark.parametrize("method", METHODS)
def test_the_scheduler_and_the_workers_change_nothing(folder, cluster_client, method):
    def rows(**options):
        sketch = dsk.sketch(folder, FORMULA, method=method, m=100, J=2, seed=3, weights="w", **options)
        stacked = np.vstack(sketch.matrices)
        return stacked.T @ stacked if method in ("exact", "moments") else stacked

    with dask.config.set(scheduler="synchronous"):
        serial = rows()
    with dask.config.set(scheduler="threads", num_workers=5):
        assert_allclose(rows(), serial, rtol=1e-9, atol=1e-9)
    assert_allclose(rows(client=cluster_client), serial, rtol=1e-9, atol=1e-9)
