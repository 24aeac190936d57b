"""What a fit with absorbed effects must not pass over in silence: disconnected groups, and few treated clusters."""

import re

import numpy as np
import pandas as pd
import pytest
import scipy.sparse.csgraph

import daskketch as dsk
from daskketch.engine import graph
from tests.support.panels import write_files
from tests.support.trials import assert_calibrated, trials


def islands(seed):
    """Workers move only among the firms of their own island, and on some islands too rarely to link them all."""
    rng = np.random.default_rng(seed)
    worker = np.arange(600) // 4
    firm = worker % 5 * 8 + np.where(rng.random(600) < 0.1, rng.integers(8, size=600), worker // 5 % 8)
    data = pd.DataFrame({"worker": worker, "firm": firm, "year": np.arange(600) % 4})
    data["x"] = rng.normal(size=600)
    return data.assign(y=rng.poisson(np.exp(2 + data.x / 4 + np.sin(worker) / 2 + np.cos(firm) / 2)))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("effects", ["worker + firm", "firm + year + worker"])
@pytest.mark.parametrize(("estimator", "partitions"), [(dsk.feols, 1), (dsk.feols, 3), (dsk.fepois, 2)])
def test_only_connected_levels_are_predicted(seed, effects, estimator, partitions, tmp_path, monkeypatch):
    monkeypatch.setattr(graph.Graph, "count_partitions", lambda *_: partitions)
    data = islands(seed)
    links = scipy.sparse.coo_array((np.ones(600), (data.worker, 150 + data.firm)), shape=(190, 190))
    count, group = scipy.sparse.csgraph.connected_components(links, directed=False)
    pairs = pd.MultiIndex.from_product([range(150), range(40)], names=["worker", "firm"]).to_frame(
        index=False
    )
    pairs = pairs.assign(x=0.0, year=1)
    apart = group[pairs.worker] != group[150 + pairs.firm]

    fit = estimator(f"y ~ x | {effects}", write_files(data, tmp_path))
    assert count > 5
    np.testing.assert_array_equal(fit.predict(pairs).isna(), apart)
    assert fit.resid(data).notna().all()
    with pytest.raises(dsk.SketchError, match=r"No rows of the fit connect \w+ = \d+ to \w+ = \d+"):
        fit.predict(pairs, missing="raise")
    with pytest.warns(dsk.SketchWarning, match=f"fall into {count} groups that no row connects"):
        fit.fixed_effects()


@pytest.mark.filterwarnings("error::daskketch.SketchWarning")
def test_connected_levels_give_no_warning():
    data = islands(0).assign(firm=np.random.default_rng(0).integers(10, size=600))
    fit = dsk.feols("y ~ x | worker + firm", data)
    assert len(fit.fixed_effects()["firm"]) == 10
    assert fit.predict(data.assign(firm=data.firm.to_numpy()[::-1])).notna().all()


def states(treated, seed):
    """A placebo policy in some of 50 states, whose shocks persist."""
    rng = np.random.default_rng(seed)
    state, year = np.divmod(np.arange(500), 10)
    data = pd.DataFrame({"state": state, "year": year, "policy": (state < treated) & (year >= 5)}).astype(int)
    data[["x", "other"]] = rng.normal(size=(500, 2))
    data["y"] = rng.normal(size=(50, 10)).cumsum(axis=1).ravel()
    return data.assign(w=rng.uniform(1, 2, 500), count=rng.poisson(5, 500))


def few(fit):
    return [message for message in fit.warnings if "as when few are treated" in message]


@pytest.mark.filterwarnings("ignore::daskketch.SketchWarning")
@pytest.mark.parametrize("treated", [2, 5, 46])
@pytest.mark.parametrize("left", ["y", "y + other"])
def test_the_warning_gives_the_clusters_that_partial_leverage_amounts_to(treated, left, tmp_path):
    data = states(treated, 0)
    roots = np.sqrt(data.w.to_numpy())
    others = pd.get_dummies(data[["x", "state", "year"]], columns=["state", "year"]).to_numpy(float)
    others, policy = others * roots[:, None], data.policy * roots
    leverage = ((policy - others @ np.linalg.lstsq(others, policy)[0]) ** 2).groupby(data.state).sum()

    folder = write_files(data.sample(frac=1, random_state=0), tmp_path)
    found = dsk.feols(
        f"{left} ~ x + policy + I(state % 3) | state + year", folder, cluster="state", weights="w"
    )
    for fit in [found] if left == "y" else found.values():
        (message,) = few(fit)
        assert "of the 50 clusters of 'state' decide 'policy', as" in message
        assert (
            re.search(r"as few as ([\d.]+)", message)[1] == f"{leverage.sum() ** 2 / (leverage**2).sum():.1f}"
        )


@pytest.mark.filterwarnings("ignore::daskketch.SketchWarning")
@pytest.mark.parametrize(
    ("estimator", "formula", "cluster"),
    [
        (dsk.feols, "y ~ x + policy | state + year", ["year", "state"]),
        (dsk.feols, "y ~ x | state + year | other ~ policy", "state"),
        (dsk.fepois, "count ~ x + policy | state + year", "state"),
    ],
)
def test_every_model_warns_of_few_treated_clusters_alone(estimator, formula, cluster):
    assert "'policy'" in few(estimator(formula, states(3, 1), cluster=cluster))[0]
    assert not few(estimator(formula, states(20, 1), cluster=cluster))


def test_placebo_tests_hold_their_size_where_there_is_no_warning():
    fits = [
        dsk.feols("y ~ policy | state + year", states(15, seed), cluster="state")
        for seed in range(trials(150))
    ]
    assert not any(fit.warnings for fit in fits)
    assert_calibrated([fit.pvalues["policy"] for fit in fits])
