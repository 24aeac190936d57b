"""The result does not depend on how the rows were cut, and it saves, merges and grows."""

import json

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import daskketch as dsk
from daskketch.engine import plan
from daskketch.reductions.moments import banding
from tests.support.months import parts_read

TERMS = "y ~ x + x:size + C(firm) + kind"
OPTIONS = [
    {},
    {"weights": "count", "weight_kind": "frequency"},
    {"cluster": "state", "weights": "w"},
    {"cluster": "firm", "m": 100},
    {"cluster": ["state", "year"]},
]
pytestmark = pytest.mark.filterwarnings("ignore:.*clusters:daskketch.SketchWarning")


@pytest.fixture(autouse=True)
def small_budget(monkeypatch):
    """So that bands are halved as levels turn up."""
    monkeypatch.setattr(banding, "BUDGET_BYTES", 2 << 20)


def write(panel, folder, numbers=range(6)):
    """Sorted by firm, so that each file brings new levels and clusters."""
    folder.mkdir(exist_ok=True)
    data = panel.sort_values("firm").assign(y=lambda d: d.y.mask(d.v > 2))
    for at in numbers:
        data[1000 * at :][:1000].to_parquet(folder / f"{at}.parquet", row_group_size=100)
    return folder


def assert_same(one, other):
    assert (one.m, one.nobs, one.columns) == (other.m, other.nobs, other.columns)
    one, other = one.ols("y ~ x + x:size + kind"), other.ols("y ~ x + x:size + kind")
    assert_allclose(one.tidy(), other.tidy(), rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_tasks_updates_merges_and_files_give_one_result(panel, tmp_path, monkeypatch, options):
    options = {"method": "moments", "seed": 2, **options}
    first = dsk.sketch(write(panel, tmp_path / "all", range(1)), TERMS, **options)
    first.save(tmp_path / "first")
    whole = dsk.sketch(write(panel, tmp_path / "all", range(1, 6)), TERMS, **options)
    assert "m" in options or whole.m < first.m
    with parts_read() as labels:
        assert_same(dsk.update(dsk.load(tmp_path / "first"), tmp_path / "all"), whole)
    assert len(labels) == 5
    rest = dsk.sketch(sorted((tmp_path / "all").iterdir())[1:], "y ~ kind + C(firm) + x:size + x", **options)
    assert_same(dsk.merge([first, rest]), whole)
    whole.save(tmp_path / "whole")
    assert_same(dsk.load(tmp_path / "whole"), whole)
    monkeypatch.setattr(plan, "cut", lambda parts, *_: [range(at, at + 1) for at in range(len(parts))])
    assert_same(dsk.sketch(tmp_path / "all", TERMS, **options), whole)


def test_workers_and_checkpoints_give_the_same(panel, tmp_path, cluster_client):
    folder, options = (
        write(panel, tmp_path / "all"),
        {"method": "moments", "seed": 2, "m": 64, "cluster": ["firm", "year"]},
    )
    whole = dsk.sketch(folder, TERMS, **options)
    assert_same(
        dsk.sketch(folder, TERMS, client=cluster_client, checkpoint=tmp_path / "kept", **options), whole
    )
    next((tmp_path / "kept").glob("*/all.npz")).unlink()
    with parts_read() as labels:
        assert_same(dsk.sketch(folder, TERMS, checkpoint=tmp_path / "kept", **options), whole)
    assert not labels


def test_filters_give_the_fit_of_the_rows_that_pass(panel, tmp_path):
    fit = dsk.ols(
        "x ~ v + kind",
        write(panel, tmp_path),
        method="moments",
        cluster="firm",
        filters=[("year", ">", 2014)],
    )
    assert_allclose(
        fit.bse, dsk.ols("x ~ v + kind", panel[panel.year > 2014], method="exact", cluster="firm").bse
    )


@pytest.mark.parametrize("target", ["population", "sample"])
def test_a_share_of_the_row_groups_gives_exacts_jackknife(panel, tmp_path, target):
    options = {"fraction": 0.5, "seed": 3, "weights": "count", "weight_kind": "frequency"}
    dsk.sketch(write(panel, tmp_path / "all"), "y ~ x + kind", method="moments", **options).save(
        tmp_path / "half"
    )
    fit = dsk.load(tmp_path / "half").ols(target=target)
    exact = dsk.ols("y ~ x + kind", tmp_path / "all", method="exact", target=target, **options)
    assert_allclose(fit.tidy(), exact.tidy(), rtol=1e-7)


def test_all_row_groups_give_robust_errors(panel, tmp_path):
    with pytest.warns(dsk.SketchWarning, match="Every row group"):
        fit = dsk.ols("y ~ x", write(panel, tmp_path), method="moments", fraction=1, seed=3)
    assert_allclose(fit.bse, dsk.ols("y ~ x", tmp_path, method="moments", seed=3).bse)


@pytest.mark.parametrize(
    ("options", "version"),
    [
        ({"m": 100}, 1),
        ({"method": "exact", "cluster": "state"}, 1),
        ({"method": "moments"}, 2),
        ({"method": "exact", "cluster": ["state", "year"]}, 2),
    ],
)
def test_only_files_that_need_it_get_the_new_version(panel, tmp_path, options, version):
    dsk.sketch(panel, "y ~ x", **options).save(tmp_path / "sketch")
    assert json.loads(pq.read_metadata(tmp_path / "sketch").metadata[b"daskketch"])["version"] == version
    assert dsk.load(tmp_path / "sketch")._record.options["cluster"] == options.get("cluster")


def test_other_programs_read_the_cross_products(panel, tmp_path):
    dsk.sketch(panel, "y + x", method="moments", m=8).save(tmp_path / "sketch")
    table = pd.read_parquet(tmp_path / "sketch").set_index(["first_cell", "second_cell"]).sum(axis=1)
    assert table[2, 1] == pytest.approx(np.cov(panel.x, panel.y, ddof=0)[0, 1] * len(panel))


@pytest.mark.parametrize(("columns", "bands"), [(20, 1024), (40, 256), (200, 64)])
def test_the_default_bands_fit_the_budget(columns, bands):
    data = np.random.default_rng(0).normal(size=(3000, columns))
    sketch = dsk.sketch(data, method="moments")
    (factor,), rows = sketch.matrices, np.column_stack([np.ones(3000), data])
    assert sketch.m == bands
    assert_allclose(factor.T @ factor, rows.T @ rows, atol=1e-8)
