import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import statsmodels.formula.api as smf

import daskketch as dsk
from tests.support.months import parts_read
from tests.support.s3 import s3_proxy, s3_server
from tests.support.trials import assert_calibrated, trials

GROUPS, ROWS = 1000, 200


@pytest.fixture(scope="module")
def drifting(tmp_path_factory):
    """Rows sorted by time, with a slope that climbs from 0 to 2."""
    rng = np.random.default_rng(0)
    time = np.linspace(0, 1, GROUPS * ROWS)
    x = rng.normal(size=len(time))
    table = pd.DataFrame({"y": 2 * time * x + rng.normal(size=len(time)), "x": x, "time": time})
    folder = tmp_path_factory.mktemp("store") / "bucket"
    folder.mkdir()
    for number, rows in enumerate(np.split(table.index, 4)):
        pq.write_table(pa.table(table.loc[rows]), folder / f"{number}.parquet", row_group_size=ROWS)
    return folder, table, smf.ols("y ~ x", table).fit()


@pytest.mark.filterwarnings("ignore::daskketch.SketchWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"fraction": 0.03, "m": 3000},
        {"fraction": 0.03, "method": "exact", "target": "sample"},
        {"precision": {"x": 0.09}},
    ],
    ids=str,
)
def test_intervals_cover_the_full_fit_on_sorted_data(drifting, options):
    folder, _, full = drifting
    count = trials(60, 600)
    fits = (dsk.ols("y ~ x", folder, seed=seed, **options) for seed in range(count))
    pvalues = [fit.t_test(([0, 1], full.params["x"])).pvalue for fit in fits]
    assert_calibrated(pvalues, 0.035, 0.065, label=str(options))


def test_a_fraction_is_the_fit_on_whole_row_groups_with_their_jackknife(drifting):
    folder, table, _ = drifting
    table = table.assign(group=table.index // ROWS)
    pq.write_table(pa.table(table), folder.parent / "grouped.parquet", row_group_size=ROWS)
    options = {"method": "exact", "fraction": 0.04, "seed": 3}
    read = dsk.sketch(folder.parent / "grouped.parquet", "C(group) - 1", **options).columns[1:]
    groups = [int(name[9:-1]) for name in read]
    fit = dsk.ols("y ~ x", folder.parent / "grouped.parquet", **options)

    sample = table[table.group.isin(groups)]
    left_out = [np.polyfit(*sample.loc[sample.group != g, ["x", "y"]].to_numpy().T, 1)[0] for g in groups]
    assert (len(groups), fit.nobs) == (40, 40 * ROWS)
    assert fit.params["x"] == pytest.approx(smf.ols("y ~ x", sample).fit().params["x"], rel=1e-9)
    assert fit.bse["x"] == pytest.approx(np.sqrt(39 * np.var(left_out)), rel=1e-3)


def test_a_fraction_fetches_only_its_row_groups_and_is_the_same_from_s3(drifting):
    folder, *_ = drifting
    with s3_server(folder.parent) as options, s3_proxy(options) as traffic:
        remote = dsk.ols(
            "y ~ x", "s3://bucket/", fraction=0.05, seed=1, storage_options=traffic.storage_options
        )
    footers = [pq.read_metadata(path) for path in folder.iterdir()]
    chunks = [footer.row_group(g).column(c) for footer in footers for g in range(250) for c in (0, 1)]
    stored = sum(chunk.total_compressed_size for chunk in chunks)
    # Footers are read for the schema, the survey and the pass.
    assert (
        traffic.nbytes <= 0.06 * stored + 4 * sum(footer.serialized_size for footer in footers) < stored / 2
    )
    pd.testing.assert_series_equal(remote.params, dsk.ols("y ~ x", folder, fraction=0.05, seed=1).params)


def test_precision_reads_in_rounds_until_the_error_is_small_enough(drifting, capsys):
    folder, *_ = drifting
    fit = dsk.ols("y ~ x", folder, precision={"x": 0.04}, seed=0, progress=True)
    rounds = capsys.readouterr().err.splitlines()
    assert fit.bse["x"] <= 0.04
    assert 30 * ROWS < fit.nobs < GROUPS * ROWS / 2
    assert len(rounds) > 1
    assert rounds[0].startswith("30 of 1,000 row groups: 'x' [")


def test_precision_says_when_the_data_run_out(drifting):
    folder, _, full = drifting
    with pytest.warns(dsk.SketchWarning) as caught:
        fit = dsk.ols("y ~ x", folder, precision={"x": 1e-6}, seed=0)
    assert any("All the data were read" in str(each.message) for each in caught)
    assert fit.params["x"] == pytest.approx(full.params["x"], rel=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fraction": 0.002}, "2 of 1,000 row groups.*fraction=0.01 or more"),
        ({"fraction": 2}, "share above 0"),
        ({"fraction": 0.1, "method": "gaussian"}, "'countsketch', 'moments' or 'exact'"),
        ({"fraction": 0.1, "cluster": "time"}, "cluster="),
        ({"fraction": 0.1, "precision": {"x": 1}}, "not both"),
        ({"precision": {"xx": 1}}, "Did you mean 'x'"),
        ({"precision": 0.1}, "precision= takes"),
    ],
)
def test_refusals(drifting, options, message):
    with pytest.raises(dsk.SketchError, match=message):
        dsk.ols("y ~ x", drifting[0], **options)


def test_a_table_in_memory_has_no_row_groups(drifting):
    with pytest.raises(dsk.SketchError, match="Only Parquet"):
        dsk.ols("y ~ x", drifting[1], fraction=0.1)


def test_what_a_share_of_the_groups_cannot_give_is_refused(drifting):
    with pytest.raises(dsk.SketchError, match="unread row groups"):
        dsk.ols("y ~ x", drifting[0], fraction=0.05, seed=1).diagnostics()
    for options, message in (
        ({"cov": "robust"}, "no robust errors"),
        ({"estimator": "partial"}, "precision="),
    ):
        with parts_read() as labels, pytest.raises(dsk.SketchError, match=message):
            dsk.ols("y ~ x", drifting[0], precision={"x": 0.1}, **options)
        assert not labels
