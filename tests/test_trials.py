"""The checks behind the simulations fail on both sides, and refuse to run when they could not."""

import numpy as np
import pytest
from scipy import stats

from tests.support.trials import WeakCheck, assert_calibrated, assert_mean, assert_rate


def pvalues(shape, error=1.0):
    """Of standard normal estimates whose standard error is reported as `error`."""
    return 2 * stats.norm.sf(abs(np.random.default_rng(0).standard_normal(shape)) / error)


@pytest.mark.parametrize("shape", [40, (100, 3), (20, 2, 5), 2000], ids=str)
def test_right_errors_pass_and_doubled_or_halved_ones_fail(shape):
    assert_calibrated(pvalues(shape))
    for error in (0.5, 2, np.inf):
        with pytest.raises((AssertionError, WeakCheck)):
            assert_calibrated(pvalues(shape, error))


def test_one_wrong_case_is_not_hidden_by_the_others():
    with pytest.raises(AssertionError, match="is allowed"):
        assert_calibrated(pvalues((100, 10), np.append(np.ones(9), 2)))


def test_the_right_variance_does_not_excuse_the_wrong_tail():
    deviates = np.where(np.arange(500) % 5 == 0, 5**0.5, 0)
    with pytest.raises(AssertionError, match="may reject"):
        assert_calibrated(2 * stats.norm.sf(deviates))


def test_missing_pvalues_fail():
    with pytest.raises(AssertionError, match="missing"):
        assert_calibrated(np.append(pvalues(100), np.nan))


@pytest.mark.parametrize(
    "few",
    [[], pvalues(30), pvalues((30, 50)), pvalues((30, 1, 1)).repeat(50, axis=2)],
    ids=lambda few: str(np.shape(few)),
)
def test_too_few_trials_are_refused_however_often_they_are_repeated(few):
    with pytest.raises(WeakCheck):
        assert_calibrated(few)


def test_a_rate_fails_on_both_sides():
    assert_rate(np.arange(400) % 20 > 0, 0.93, 0.97)
    for events in (np.ones(400), np.arange(400) % 8 > 0):
        with pytest.raises(AssertionError):
            assert_rate(events, 0.93, 0.97)


@pytest.mark.parametrize(
    ("count", "low", "high", "nominal"),
    [
        (0, 0.93, 0.97, 0.95),
        (300, 0.93, 0.97, 0.95),
        (100, 0.035, 0.065, 0.05),
        (2000, 0.9, 1, 0.95),
        (2000, 0.97, 0.93, 0.95),
    ],
)
def test_a_rate_with_one_sided_or_empty_limits_is_refused(count, low, high, nominal):
    with pytest.raises(WeakCheck):
        assert_rate(np.arange(count) < nominal * count, low, high, nominal)


def test_a_mean_fails_on_both_sides_and_refuses_wide_limits():
    values = np.random.default_rng(0).normal(5, 0.5, 20)
    assert_mean(values, 5)
    for wrong in (values * 0.8, values * 1.25, values * np.nan):
        with pytest.raises(AssertionError):
            assert_mean(wrong, 5)
    for weak in (values[:3], np.tile([0, 10], 10)):
        with pytest.raises(WeakCheck):
            assert_mean(weak, 5)
