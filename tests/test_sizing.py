from dataclasses import astuple
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scipy.fft
import scipy.linalg
from scipy.stats import norm

from daskketch import SketchError, SketchWarning, sizing


def pilot_fit(m=100, J=10, nobs=10**7, se=0.0165):
    names = ["x1", "x2"]
    cov = pd.DataFrame(se**2 * np.array([[1, 0.5], [0.5, 4]]), index=names, columns=names)
    params = pd.Series([0.02, -0.01], index=names)
    return SimpleNamespace(params=params, cov_params=lambda: cov, m=m, J=J, nobs=nobs)


def test_sizes_printed_in_the_papers():
    assert sizing.m1_moments(1e7, 10, 6) == 10_687
    # The paper's text gives this example 562,160 rows, and its Table 5 gives 562,170.
    assert sizing.m1_moments(562_170, 423, 8) == 317_657
    assert sizing.m1_moments(562_170, 423, 15) == 33_476
    assert sizing.m1_thin_tails(562_160, 423) == 8_158
    assert sizing.m3(247_199, 10) == 15_283
    assert sizing.m3(247_199, -5) == 61_132


@pytest.mark.parametrize(
    ("alpha", "power", "printed"), [(0.05, 0.8, 2.486), (0.01, 0.5, 2.326), (0.1, 0.9, 2.563)]
)
def test_required_t_matches_the_papers_table(alpha, power, printed):
    assert sizing.required_t(alpha, power) == pytest.approx(printed, abs=5e-4)
    assert sizing.required_t(2 * alpha, power, two_sided=True) == pytest.approx(printed, abs=5e-4)


def test_rules_that_need_no_row_count():
    assert sizing.m1_countsketch(10, distortion=0.1, failure=0.05) == 10 * 11 * 100 * 20
    assert sizing.m1_iv(40, 10) == 10 * 40 * 40
    assert sizing.m1_iv(40, 10, "q log q") == int(400 * np.log(40))


def test_rules_leave_room_for_a_fit_where_the_logarithm_vanishes():
    assert sizing.m1_moments(1e6, 1, 6) == sizing.m1_iv(1, 10, "q log q") == 2


def test_narrow_integers_do_not_overflow():
    assert sizing.m1_thin_tails(np.int32(2e9), np.int32(500)) == sizing.m1_thin_tails(2e9, 500)


def test_m2_gives_lee_and_ngs_table_4_from_its_first_cell():
    pilot = pilot_fit(se=0.005 * np.sqrt(29_686 / 1_000) / norm.ppf(0.95))
    for power, effect, printed in [(0.8, 0.005, 67_837), (0.9, 0.01, 23_491), (0.9, 0.025, 3_759)]:
        assert sizing.m2(pilot, "x1", effect, power=power) == pytest.approx(printed, abs=2)


def test_m2_takes_contrasts_and_defaults_to_the_pilots_estimate():
    # The difference is 0.03, with variance (1 + 4 - 2·0.5)·se².
    assert sizing.m2(pilot_fit(), {"x2": -1, "x1": 1}) == sizing.m2(pilot_fit(se=0.033), "x1", 0.03)


def test_m2_from_a_full_fit_is_m3():
    pilot = pilot_fit(m=None, J=1, nobs=247_199, se=0.002)
    assert sizing.m2(pilot, "x1") == pytest.approx(sizing.m3(247_199, 10), abs=1)


@pytest.mark.parametrize("two_sided", [False, True])
def test_a_sample_of_m2_rows_has_the_planned_power(two_sided):
    effect, trials = 0.15, 2_000
    pilot = pilot_fit(se=1_000**-0.5)
    rows = sizing.m2(pilot, "x1", effect, two_sided=two_sided)
    x, noise = np.random.default_rng(0).standard_normal((2, trials, rows))
    t = (effect + (x * noise).sum(1) / (x * x).sum(1)) * np.sqrt((x * x).sum(1))
    rejected = np.abs(t) > norm.ppf(0.975) if two_sided else t > norm.ppf(0.95)
    assert rejected.mean() == pytest.approx(0.8, abs=4 * np.sqrt(0.8 * 0.2 / trials))
    assert 0.8 <= sizing.power(pilot, "x1", effect, rows=rows, two_sided=two_sided) < 0.802


@pytest.mark.parametrize("two_sided", [False, True])
def test_power_against_a_vanishing_effect_is_the_size(two_sided):
    assert sizing.power(pilot_fit(), "x1", 1e-12, two_sided=two_sided) == pytest.approx(0.05)


@pytest.mark.parametrize(
    "size",
    [
        lambda: sizing.m1_moments(562_160, 423, 6),
        lambda: sizing.m3(562_160, 2),
        lambda: sizing.m2(pilot_fit(nobs=562_160), "x1", 0.001),
    ],
)
def test_a_size_past_n_comes_with_a_warning(size):
    with pytest.warns(SketchWarning, match="more than the 562,160 in the data"):
        assert size() > 562_160


def test_a_plan_near_n_warns_that_projections_fall_short():
    with pytest.warns(SketchWarning, match="50% more variance"):
        sizing.power(pilot_fit(), "x1", rows=5e6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sizing.m1_thin_tails(10, 1_000), "rows first"),
        (lambda: sizing.m1_thin_tails("1000", 10), "whole number"),
        (lambda: sizing.m1_moments(1e6, 10, 2), "moments=2"),
        (lambda: sizing.m1_countsketch(10, 0.1, 5), "failure=5"),
        (lambda: sizing.m1_iv(10, 1, "q2"), "Did you mean"),
        (lambda: sizing.required_t(0.8, 0.05), "above alpha"),
        (lambda: sizing.m3(1e6, float("nan")), "full_t=nan"),
        (lambda: sizing.m2(pilot_fit(), "X1"), "Did you mean 'x1'"),
        (lambda: sizing.m2(pilot_fit(), [1, -1]), "weights"),
        (lambda: sizing.m2(pilot_fit(), "x1", 0), "effect=0"),
        (lambda: sizing.m2(pilot_fit(se=np.nan), "x1"), "variance of nan"),
        (lambda: sizing.m2(pilot_fit(nobs=500), "x1"), "smaller pilot"),
        (lambda: sizing.power(0.01, "x1"), "must be a Fit"),
        (lambda: sizing.efficiency("icnlev", 1e6, 10, 100), "No efficiency formula"),
        (lambda: sizing.efficiency("gaussian", 1e6, 10, 11), "at least 12"),
        (lambda: sizing.efficiency("uniform", 100, 10, 200), "more than the n=100"),
        (lambda: sizing.efficiency("uniform_replace", 100, 50, 55), "distinct rows"),
        (lambda: sizing.efficiency("uniform", 1e6, 10, 100, scales=[0, 1]), "scales"),
        (lambda: sizing.efficiency("uniform", 1e6, 10, 100, scales="wide"), "scales"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(SketchError, match=message):
        call()


@pytest.mark.parametrize(("n", "p", "m"), [(4_000, 40, 800), (10**12, 10, 10**4)])
def test_closed_forms(n, p, m):
    gamma, xi = p / n, m / n
    iid, orthogonal = 1 + (n - p) / (m - p - 1), (n - p) / (m - p)
    expected = (iid, iid, (xi - gamma**2) / (xi - gamma))
    assert astuple(sizing.efficiency("gaussian", n, p, m)) == pytest.approx(expected, rel=1e-9)
    expected = (orthogonal, orthogonal, (1 - gamma) / (1 - gamma / xi))
    for method in ["haar", "uniform", "bernoulli", "unweighted_leverage", "greedy_leverage"]:
        assert astuple(sizing.efficiency(method, n, p, m)) == pytest.approx(expected, rel=1e-9)
    assert astuple(sizing.efficiency("exact", n, p, m)) == (1, 1, 1)


def test_greedy_sampling_matches_the_papers_two_point_example():
    gamma, xi, low, high = 0.05, 0.2, 1, 9
    b = low + high - (low + high) / (2 * (1 - gamma))
    full = (-b + np.sqrt(b**2 + 4 * low * high * gamma / (1 - gamma))) / (2 * low * high)
    found = sizing.efficiency("greedy_leverage", 20_000, 1_000, 4_000, scales=[-1, 1, -3, 3])
    assert found.variance == pytest.approx(gamma / (high * (xi - gamma)) / full)


N, P, M = 1_024, 48, 256


def projected(matrix):
    def apply(rng, X):
        S = matrix(rng)
        return S.T @ (S @ X)

    return apply


def transformed(transform):
    return projected(lambda rng: transform[rng.integers(N, size=M)] * rng.choice([-1, 1], N))


def weighted(weights):
    return lambda rng, X: X * weights(rng, (np.linalg.qr(X)[0] ** 2).sum(1))[:, None]


# Each gives S'SX.
SKETCHES = {
    "gaussian": projected(lambda rng: rng.standard_normal((M, N))),
    "rademacher": projected(lambda rng: rng.choice([-1.0, 1.0], (M, N))),
    "sparse": projected(lambda rng: rng.choice([-1.0, 0, 0, 0, 0, 1.0], (M, N))),
    "countsketch": projected(lambda rng: np.eye(M)[:, rng.integers(M, size=N)] * rng.choice([-1, 1], N)),
    "srht": transformed(scipy.linalg.hadamard(N, dtype=float)),
    "srft": transformed(scipy.fft.dct(np.eye(N), norm="ortho", axis=0)),
    "haar": projected(lambda rng: np.linalg.qr(rng.standard_normal((N, M)))[0].T),
    "uniform": weighted(lambda rng, h: rng.permutation(N) < M),
    "bernoulli": weighted(lambda rng, h: rng.random(N) < M / N),
    "uniform_replace": weighted(lambda rng, h: rng.multinomial(M, np.full(N, 1 / N))),
    "leverage": weighted(lambda rng, h: rng.multinomial(M, h / h.sum()) / h),
    "unweighted_leverage": weighted(lambda rng, h: rng.random(N) < M * h / P),
    "greedy_leverage": weighted(lambda rng, h: h >= np.sort(h)[-M]),
}


@pytest.mark.parametrize("method", SKETCHES)
def test_efficiencies_match_simulation(method):
    rng, w, trials = np.random.default_rng(0), np.geomspace(1, 5, N), []
    for _ in range(20):
        X = w[:, None] * rng.standard_normal((N, P))
        weighted_X = SKETCHES[method](rng, X)
        # The fit is this matrix times y, so its squares sum to the expected error over the noise.
        solver = np.linalg.solve(weighted_X.T @ X, weighted_X.T)
        error, full_error = np.sum(solver**2), np.trace(np.linalg.inv(X.T @ X))
        forecast = (1 + np.mean(w**2) * error) / (1 + np.mean(w**2) * full_error)
        trials.append([error / full_error, np.sum(X.T @ X * (solver @ solver.T)) / P, forecast])
    theory = np.array(astuple(sizing.efficiency(method, N, P, M, scales=w)))
    monte_carlo_error = np.std(trials, axis=0, ddof=1) / np.sqrt(len(trials))
    # The formulas are limits, and leave out terms of relative order 1/p.
    np.testing.assert_array_less(np.abs(np.mean(trials, axis=0) - theory), 4 * monte_carlo_error + theory / P)
