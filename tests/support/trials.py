"""Seeded simulations: how many trials to run, and how near to its target a rate must be."""

import os

import numpy as np

FULL = os.environ.get("DASKKETCH_FULL_TRIALS") == "1"


def trials(quick, full=2000):
    return full if FULL else quick


def assert_rate(events, low, high, nominal=0.95, label=""):
    """Each column's share of true values lies from `low` to `high`, limits meant for 2,000 trials.

    With fewer trials, their distance from the nominal rate grows as the Monte Carlo error does.
    """
    rate, stretch = np.mean(events, axis=0), max(1, 2000 / len(events)) ** 0.5
    print(f"{label} {len(events)} trials: {np.round(100 * rate, 2)}%")
    assert np.all(rate >= nominal - (nominal - low) * stretch), rate
    assert np.all(rate <= nominal + (high - nominal) * stretch), rate
