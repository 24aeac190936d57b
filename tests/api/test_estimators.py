import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm
from linearmodels import IV2SLS

import daskketch as dsk

HOLDERS = {
    "numpy": lambda array: array,
    "dask": lambda array: da.from_array(array, chunks=(700, 2)[: array.ndim]),
    "unknown lengths": lambda array: da.from_array(array, chunks=700)[da.ones(len(array), chunks=700) > 0],
    "pandas": lambda array: pd.DataFrame(array) if array.ndim == 2 else pd.Series(array),
    "sparse": lambda array: scipy.sparse.csr_array(array) if array.ndim == 2 else array,
}


@pytest.fixture(scope="module")
def arrays():
    rng = np.random.default_rng(0)
    Z, confounder = rng.normal(size=(3000, 4)), rng.normal(size=3000)
    X = np.column_stack([Z[:, 1:].sum(axis=1) + confounder, Z[:, 0]])
    return X, 1 + X @ [2, -1] + confounder, Z


@pytest.mark.parametrize("held", HOLDERS.values(), ids=HOLDERS)
def test_ols_equals_statsmodels(arrays, held):
    X, y, _ = arrays
    model = dsk.SketchedOLS(method="exact").fit(held(X), held(y))
    truth = sm.OLS(y, sm.add_constant(X)).fit(cov_type="HC1")
    np.testing.assert_allclose([model.intercept_, *model.coef_], truth.params, rtol=1e-9)
    np.testing.assert_allclose(model.result_.bse, truth.bse, rtol=1e-9)
    predicted = model.predict(held(X))
    assert isinstance(predicted, da.Array) == isinstance(held(X), da.Array)
    np.testing.assert_allclose(np.asarray(predicted), truth.fittedvalues, atol=1e-9)


def test_2sls_finds_the_exogenous_columns_and_keeps_the_order_of_x(arrays):
    X, y, Z = arrays
    model = dsk.Sketched2SLS(method="exact").fit(X, y, Z)
    truth = IV2SLS(y, sm.add_constant(X[:, 1]), X[:, 0], Z[:, 1:]).fit(debiased=True)
    np.testing.assert_allclose([model.intercept_, *model.coef_], truth.params.iloc[[0, 2, 1]], rtol=1e-9)
    sketched = dsk.Sketched2SLS(m=500, J=2, seed=1).fit(X, y, Z)
    assert list(sketched.result_.first_stage.index) == ["x0"]
    assert sketched.coef_ == pytest.approx([2, -1], abs=4 * sketched.result_.bse.max())


def test_weights_without_an_intercept(arrays):
    X, y, Z = arrays
    model = dsk.SketchedOLS(method="exact", fit_intercept=False).fit(X, y, sample_weight=Z[:, 2] ** 2)
    np.testing.assert_allclose(model.coef_, sm.WLS(y, X, weights=Z[:, 2] ** 2).fit().params, rtol=1e-9)
    assert model.intercept_ == 0


def test_parameters_round_trip():
    model = dsk.SketchedOLS(m=100, seed=1).set_params(J=3, seed=2)
    assert dsk.SketchedOLS(**model.get_params()).get_params() == {
        "m": 100,
        "J": 3,
        "fit_intercept": True,
        "seed": 2,
    }


def test_refusals(arrays):
    X, y, Z = arrays
    with pytest.raises(dsk.SketchError, match="before predict"):
        dsk.SketchedOLS().predict(X)
    with pytest.raises(dsk.SketchError, match="one column"):
        dsk.SketchedOLS().fit(X, Z)
    with pytest.raises(dsk.SketchError, match="instruments"):
        dsk.Sketched2SLS().fit(X, y, Z[:, :1])
