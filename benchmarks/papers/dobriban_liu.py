"""Dobriban and Liu (2019): a sketch's squared errors over the full fit's, against `sizing.efficiency`."""

from collections.abc import Sequence
from dataclasses import asdict
from itertools import product

import numpy as np
import pandas as pd

import daskketch as dsk
from benchmarks.papers.experiment import (
    Experiment,
    Outcome,
    Size,
    markdown,
    ratio,
    regression,
    seed,
    shown,
    titled,
)

GAMMA = 0.05  # p/n
SHARES = (0.2, 0.4, 0.6, 0.8)  # m/n
MEASURES = ("variance", "prediction", "out_of_sample")
SCALES = {"gaussian": (1,), "elliptical": (1, 3)}
METHODS = {
    "gaussian": ("gaussian", "countsketch", "srht", "haar", "uniform"),
    "elliptical": ("haar", "uniform", "leverage", "greedy_leverage"),
}


def trial(random: np.random.Generator, n: int, shares: Sequence[float] = SHARES) -> Outcome:
    outcome, p = {}, round(GAMMA * n)
    for design, scales in SCALES.items():
        x = random.standard_normal((p, n)) * np.resize(scales, n)
        # The true coefficients are zero, so each estimate is its own error.
        formula, data = regression(x, random.standard_normal(n))
        for method, share in [("exact", 1), *product(METHODS[design], shares)]:
            fit = dsk.ols(
                formula, data, method=method, m=round(share * n), cov="classical", seed=seed(random)
            )
            error = fit.params.to_numpy()
            losses = error @ error, np.sum((error @ x) ** 2), 1 + np.mean(np.square(scales)) * (error @ error)
            for measure, loss in zip(MEASURES, losses, strict=True):
                outcome[design, method, str(share), measure] = loss
    return outcome


def measured(
    trials: pd.DataFrame, design: str, method: str, share: float, measure: str
) -> tuple[float, float]:
    return ratio(trials[design, method, str(share), measure], trials[design, "exact", "1", measure])


def predicted(n: int, design: str, method: str, share: float, measure: str) -> float:
    efficiency = dsk.sizing.efficiency(method, n, round(GAMMA * n), round(share * n), scales=SCALES[design])
    return asdict(efficiency)[measure]


def report(trials: pd.DataFrame, n: int) -> str:
    def cell(*point: object) -> str:
        return shown(measured(trials, *point), 3, f"{predicted(n, *point):.3f}")

    header = ["Rows", "Method", *(f"m/n = {share}" for share in SHARES)]
    return titled(
        {
            f"`{measure}` (by `sizing.efficiency`)": markdown(
                header,
                (
                    [design, f"`{method}`", *(cell(design, method, share, measure) for share in SHARES)]
                    for design, methods in METHODS.items()
                    for method in methods
                ),
            )
            for measure in MEASURES
        }
    )


EFFICIENCY = Experiment("efficiency", trial, report, Size(100, 1000), Size(50, 20_000))
