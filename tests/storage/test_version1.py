"""Files that were written in version 1 of the format. They are never written again, and must always load."""

import hashlib
from pathlib import Path

import formulaic
import fsspec
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import daskketch as dsk
from daskketch.kernels.hashing import row_bits, stream_key
from tests.support.months import assert_same

HERE = Path(__file__).parent / "version1"
FORMULA = "y ~ x + kind"
KEPT = {
    "countsketch": (FORMULA, {"J": 2, "weights": "w"}),
    "independent": (FORMULA, {"J": 2, "pooling": "independent", "weights": "w", "weight_kind": "frequency"}),
    "clustered": (FORMULA, {"cluster": "firm"}),
    "transforms": ("y ~ poly(x, 2) + scale(firm) + bs(z, df=4) + C(kind, contr.sum)", {}),
    "fraction": (FORMULA, {"fraction": 0.8}),
    "srht": (FORMULA, {"method": "srht"}),
    "gaussian": (FORMULA, {"method": "gaussian"}),
    "haar": (FORMULA, {"method": "haar"}),
    "uniform": (FORMULA, {"method": "uniform", "J": 2, "weights": "w"}),
    "leverage": (FORMULA, {"method": "leverage"}),
    "greedy_leverage": (FORMULA, {"method": "greedy_leverage"}),
    "exact": (FORMULA, {"method": "exact", "weights": "w"}),
}

pytestmark = pytest.mark.filterwarnings("ignore::daskketch.SketchWarning")


def sketch_anew(name, url="memory://survey/data.parquet"):
    fsspec.filesystem("memory").pipe_file(url, (HERE / "data.parquet").read_bytes())
    formula, options = KEPT[name]
    return dsk.sketch(url, formula, m=60, seed=7, **options)


@pytest.fixture(scope="module")
def data():
    return pd.read_parquet(HERE / "data.parquet").dropna()


@pytest.mark.parametrize("name", KEPT)
def test_the_fit_is_that_of_the_stored_rows_and_near_that_of_the_data(data, name):
    (formula, options), table = KEPT[name], pd.read_parquet(HERE / f"{name}.parquet")
    sketch = dsk.load(HERE / f"{name}.parquet")
    fit = sketch.ols(combine="stack", cov="classical" if name == "exact" else None)
    assert_allclose(fit.params, sm.OLS(table["y"], table[fit.params.index]).fit().params, rtol=1e-8)

    y, X = formulaic.model_matrix(formula, pd.read_parquet(HERE / "data.parquet"))
    full = sm.WLS(y, X, data["w"] if "weights" in options else 1.0).fit()
    assert list(fit.params.index) == list(X.columns)
    noise = full.bse * np.sqrt(len(data) / len(table))  # in theory; so few rows estimate it poorly
    assert (abs(fit.params - full.params) < 4 * noise).all()
    assert_allclose(fit.predict(data), X @ fit.params, rtol=1e-8, atol=1e-8)
    if name == "exact":
        assert_allclose([fit.params, fit.bse], [full.params, full.bse], rtol=1e-9)
    if name != "fraction":
        assert sketch.nobs == (data["w"].sum() if "weight_kind" in options else len(data))


@pytest.mark.parametrize("name", ["uniform", "leverage", "greedy_leverage"])
def test_a_sample_holds_rows_of_the_data(data, name):
    table = pd.read_parquet(HERE / f"{name}.parquet")
    rows = table[["y", "x"]].div(table["Intercept"], axis=0).to_numpy()
    assert np.isclose(rows[:, None], data[["y", "x"]].to_numpy()).all(axis=2).any(axis=1).all()


@pytest.mark.parametrize("name", ["countsketch", "independent", "clustered", "srht", "uniform", "exact"])
def test_new_sketches_still_agree_with_old_ones(name):
    """Were it otherwise, updating an old sketch would not equal sketching everything."""
    old, new = dsk.load(HERE / f"{name}.parquet"), sketch_anew(name)
    assert_same(new, old)
    cov = "classical" if name == "exact" else None
    assert_allclose(old.ols(cov=cov).bse, new.ols(cov=cov).bse, rtol=1e-8)
    before, now = old._record.basis, new._record.basis
    assert (before.cells, before.observed.orders) == (now.cells, now.observed.orders)
    assert (
        before.observed.styles.items() <= now.observed.styles.items()
    )  # a pass may note more of its columns


def test_what_a_seed_and_a_key_hash_to():
    def mix(word):
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            word = (word ^ word >> shift) * factor % 2**64
        return word ^ word >> 31

    name = hashlib.blake2b(b"(7, 'countsketch', '0', 'year=2024/a.parquet')", digest_size=16).digest()
    first, second = int.from_bytes(name[:8], "little"), int.from_bytes(name[8:], "little")
    wanted = [mix(mix((first + row * 0x9E3779B97F4A7C15) % 2**64) ^ second) for row in range(1000, 1005)]
    assert row_bits(stream_key(7, "countsketch", 0, "year=2024/a.parquet"), 1000, 5).tolist() == wanted
