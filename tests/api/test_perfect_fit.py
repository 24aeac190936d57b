import numpy as np
import pytest

import daskketch as dsk


@pytest.mark.parametrize("method", ["countsketch", "gaussian", "uniform", "exact"])
@pytest.mark.parametrize("slopes", [[1.0, 0.0], [0.3, -2.0]])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_response_without_noise_gives_its_coefficients_and_a_warning(method, slopes):
    X = np.random.default_rng(0).normal(size=(2000, 2))
    with pytest.warns(dsk.SketchWarning, match="perfect fit"):
        model = dsk.SketchedOLS(m=100, J=2, seed=1, method=method).fit(X, X @ slopes)
    np.testing.assert_allclose(model.coef_, slopes, atol=1e-12)
    assert (model.result_.bse < 1e-12).all()
    assert "perfect fit" in str(model.result_.summary())
