"""Collinear columns, levels that a sketch loses, and models that cannot be fitted."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from daskketch.errors import SketchError
from tests.support import compress as c
from tests.support.compress import estimate

N = 4000


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def with_noise(rng, *columns):
    return c.table(sum(columns) + rng.standard_normal(N), *columns)


def level(*rows):
    return np.isin(np.arange(N), rows) * 1.0


SKETCHES = {
    "hashed": lambda A: c.countsketch(np.random.default_rng(2), A, 200, 3),
    "witnessed": lambda A: c.countsketch(np.random.default_rng(2), A, 200, 3, independent=True),
    "sampled": lambda A: c.sample(np.random.default_rng(2), A, 200, 3),
    "exact": c.exact,
}


@pytest.mark.parametrize("sketch", SKETCHES.values(), ids=SKETCHES)
@pytest.mark.parametrize(("shift", "scale"), [(1.7e9, 1), (0, 1e12), (0, 1e-12), (1.7e9, 1e-12)])
def test_units_and_offsets_change_nothing(rng, sketch, shift, scale):
    A = with_noise(rng, *rng.standard_normal((2, N)))
    B = A.copy()
    B[:, 1] = (B[:, 1] + shift) * scale
    plain, moved = (estimate(c.ols(sketch(D), second_pass=c.second_pass(D))) for D in (A, B))
    assert moved.dropped == ()
    assert_allclose(moved.params[1:] * [scale, 1], plain.params[1:], rtol=1e-5)
    assert_allclose(moved.errors[1:] * [scale, 1], plain.errors[1:], rtol=1e-3)


@pytest.mark.parametrize("sketch", SKETCHES.values(), ids=SKETCHES)
@pytest.mark.parametrize("shift", [0, 1.7e9])
def test_later_collinear_columns_are_dropped_without_a_warning(rng, sketch, shift):
    a, b, d = rng.standard_normal((3, N))
    start, end = a + shift, a + shift + b
    A = c.table(a + b + rng.standard_normal(N), start, end, end - start, np.zeros(N), d, np.full(N, 0.1))
    found = estimate(c.ols(sketch(A)), cov="classical")
    assert found.dropped == (3, 4, 6)
    assert found.warnings == ()
    without = estimate(c.ols(sketch(A), exogenous=(0, 1, 2, 5)), cov="classical")
    assert_allclose(found.params, without.params, rtol=1e-6)


def test_nearly_collinear_columns_are_kept_and_solved_accurately(rng):
    a, b = rng.standard_normal((2, N))
    data = c.countsketch(rng, with_noise(rng, a, a + 1e-7 * b), 300)
    reference = sm.OLS(data.rows[:, -1], data.rows[:, :-1]).fit(method="qr")
    assert_allclose(estimate(c.ols(data)).params, reference.params, rtol=1e-6)


def test_redundant_instruments_are_dropped(rng):
    w, z, u = rng.standard_normal((3, N))
    data = c.countsketch(rng, c.table(z + 2 * u, w, z + u, z, z - w, 2 * w), 300, 2)
    found, without = (estimate(c.iv(data, (2,), z, exogenous=(0, 1))) for z in [(3, 4, 5, 1), (3,)])
    assert (found.instruments, found.dropped_instruments) == ((3,), (4, 5, 1))
    assert_allclose(found.covariance, without.covariance, rtol=1e-8)
    assert found.first_stage[0].statistic == pytest.approx(without.first_stage[0].statistic)
    with pytest.raises(SketchError, match="Too few instruments: 0 excluded once the redundant 'x5'"):
        estimate(c.iv(data, (2,), (5,), exogenous=(0, 1)))


def test_a_regressor_that_its_instruments_explain_entirely_gives_ols(rng):
    z = rng.standard_normal(N)
    data = c.countsketch(rng, with_noise(rng, 2 * z, z), 300, 2)
    found = estimate(c.iv(data, (1,), (2,)))
    assert_allclose(found.covariance, estimate(c.ols(data, exogenous=(0, 1))).covariance, rtol=1e-8)
    assert found.first_stage[0].statistic == np.inf


@pytest.mark.parametrize("base", [False, True], ids=["rare level", "rare base level"])
def test_what_only_some_sketches_identify_is_not_averaged(rng, base):
    rare = level(0, 1, 2)
    A = with_noise(rng, rng.standard_normal(N), 1 - rare if base else rare)
    problem = c.ols(c.countsketch(rng, A, 100, 10))
    found, stacked = estimate(problem), estimate(problem, combine="stack")
    assert found.options.combine == "stack"
    assert_allclose(found.params, stacked.params, rtol=1e-8)
    assert_allclose(found.covariance, stacked.covariance, rtol=1e-6)
    (warning,) = found.warnings
    assert all(words in warning for words in ["'x2'", "combine='stack'", "pooling='independent'"])
    lost = np.isnan(found.sketch_params).sum(axis=0)
    assert lost[2] >= 7
    assert list(lost[:2]) == [lost[2] if base else 0, 0]  # without the base, the intercept is another level's


def test_a_sample_reports_a_lost_level_and_a_lost_base(rng):
    half = np.arange(N) % 2.0
    for columns, words in [
        ((half, level(0)), "cannot identify 'x2', which was dropped. A sample"),
        ((half, 1 - half - level(0)), "changes the meaning of 'Intercept', 'x1'"),
    ]:
        found = estimate(c.ols(c.sample(rng, with_noise(rng, *columns), 50)))
        assert found.dropped == (2,)
        assert words in found.warnings[0]
        assert "countsketch" in found.warnings[0]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("cross", [True, False])
def test_levels_that_collide_in_a_bucket_are_reported(rng, sign, cross):
    data = c.countsketch(rng, with_noise(rng, level(0), level(1)), 100)
    data.rows[:, 2] = sign * data.rows[:, 1]
    if not cross:
        data = replace(data, totals=replace(data.totals, cross=None))
    assert "Rare levels can collide" in estimate(c.ols(data)).warnings[0]


def test_one_sampled_row_does_not_give_an_error_of_zero(rng):
    A = with_noise(rng, level(0))
    found = estimate(c.ols(c.sample(rng, A, N)))
    assert found.errors[1] == pytest.approx(1, rel=0.1)
    assert "few sampled rows decide 'x1'" in found.warnings[0]


@pytest.mark.parametrize(
    ("fields", "options", "words"),
    [
        ({"exogenous": ()}, {}, "no regressors"),
        ({"exogenous": (4,)}, {}, "No regressors are left: 'x4'"),
        ({"response": 4, "exogenous": (0, 1, 2)}, {}, "'x4' is constant"),
        ({"exogenous": (0, 5)}, {}, "response 'y' is on the right"),
        ({"exogenous": (0,), "endogenous": (1, 2), "instruments": (3,)}, {}, "Too few instruments"),
        ({"exogenous": (0,), "endogenous": (1,), "instruments": (1,)}, {}, "one role"),
        (
            {"exogenous": (0, 1, 2), "endogenous": (3,), "instruments": (4,)},
            {},
            "nothing is left to instrument",
        ),
        ({}, {"cov": "cluster"}, "needs clusters"),
        ({"exogenous": (0,), "endogenous": (1,), "instruments": (3,)}, {"estimator": "partial"}, "OLS only"),
    ],
)
def test_a_refusal_names_its_cause(rng, fields, options, words):
    a, b = rng.standard_normal((2, N))
    data = c.countsketch(rng, with_noise(rng, a, b, a - b, np.zeros(N)), 100, 2)
    with pytest.raises(SketchError, match=words):
        estimate(c.ols(data, **fields), **options)


def test_instruments_orthogonal_to_the_regressor_are_refused(rng):
    index = np.arange(N)
    problem = c.iv(c.exact(with_noise(rng, index % 2, index // 2 % 2)), (1,), (2,))
    with pytest.raises(SketchError, match="do not identify 'x1'"):
        estimate(problem)


def test_too_few_rows_are_refused(rng):
    A = with_noise(rng, *rng.standard_normal((10, N)))
    problem = c.ols(c.countsketch(rng, A, 11, 20))
    with pytest.raises(SketchError, match=r"m is too small.* 11 columns.*combine='stack'"):
        estimate(problem)
    assert estimate(problem, combine="stack").df_resid == 209
    with pytest.raises(SketchError, match="The data have 8 rows"):
        estimate(c.ols(c.countsketch(rng, A[:8], 100)))
    assert estimate(c.ols(c.countsketch(rng, A[:60], 100, 10))).options.combine == "stack"


def test_an_exact_sketch_says_when_it_cannot_be_robust(rng):
    problem = c.ols(c.exact(with_noise(rng, rng.standard_normal(N))))
    found = estimate(problem)
    assert found.options.cov == "classical"
    assert "these errors are classical" in found.warnings[0]
    for refused, options in [(problem, {"cov": "robust"}), (replace(problem, clusters=1), {})]:
        with pytest.raises(SketchError, match="second pass"):
            estimate(refused, **options)
    with pytest.raises(SketchError, match="needs a projection"):
        estimate(problem, estimator="combined")


@pytest.mark.parametrize("base", [False, True], ids=["rare level", "rare base level"])
def test_a_rare_level_does_not_pass_for_precise(rng, base):
    dummy = 1 - level(0) if base else level(0)
    A = with_noise(rng, dummy)
    assert "few rows identify 'x1'" in estimate(c.ols(c.exact(A), second_pass=c.second_pass(A))).warnings[0]
    # Leverage sampling draws the level's one row over and over.
    chances = np.where(level(0), 0.5, 0.5 / (N - 1))
    found = estimate(c.ols(c.sample(rng, A, 500, 2, replacing=True, chances=chances)))
    assert found.errors[1] == pytest.approx(1, rel=0.15)
    assert "few sampled rows decide" in found.warnings[0]
