"""Tests from moments behave as the full sandwich's do, on the same draws."""

import numpy as np
import pytest

from benchmarks.moments_size import DESIGNS, simulate
from tests.support.trials import assert_calibrated, trials


@pytest.mark.parametrize("name", DESIGNS)
def test_size_and_width(name):
    ours, full, widths = np.array(list(simulate(DESIGNS[name], trials(100)))).T
    assert_calibrated(ours, label=name)
    assert 0.99 < widths.mean() < 1.03
    disagreements = (ours < 0.05).astype(int) - (full < 0.05)
    assert abs(disagreements.mean()) <= 0.01 * max(1, 2000 / len(ours)) ** 0.5
