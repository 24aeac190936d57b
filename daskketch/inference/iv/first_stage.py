"""The F test that the excluded instruments do not move an endogenous regressor."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from daskketch.compressed import SketchKind
from daskketch.inference.fits import BlockFit
from daskketch.inference.hypotheses import f_reference, wald
from daskketch.inference.linalg import ratio
from daskketch.inference.problem import Problem
from daskketch.inference.results import FirstStage, FitOptions
from daskketch.inference.variance import variance


def first_stage_test(
    problem: Problem, stages: Sequence[BlockFit], excluded: int, options: FitOptions
) -> FirstStage:
    """The mean F of the sketches' first stages, whose last `excluded` coefficients are tested.

    The bias of an average of 2SLS fits is that of one fit, so the strength to report is that of one sketch.
    With q instruments, the mean of J such statistics has J·q degrees of freedom in its numerator.
    """
    J, tested = len(stages), slice(-excluded, None)
    if not all(stage.block.regular for stage in stages):  # the instruments explain the regressor entirely
        return FirstStage(np.inf, 0.0, (excluded * J, float(sum(s.df for s in stages))), 1.0, np.inf, 1.0)
    spread = variance(problem, stages, replace(options, target="population"))
    # One covariance for all: a single sketch's is noisier, and with bands it may not have full rank.
    covariance = np.mean([V[tested, tested] for V in spread.each], axis=0)
    statistic = np.nan
    if excluded <= spread.rank:
        statistic = float(np.mean([wald(stage.params[tested], covariance) for stage in stages]))
    # Independent sketches share the full data's sampling error, so in the worst case they are one test.
    test = f_reference(statistic, excluded, spread, tested, tests=1 if problem.data.independent else J)

    # The last column of each corner is what the instruments explain; the others are their partialled factor.
    corners = np.array([stage.block.factor[-excluded - 1 : -1, -excluded - 1 :] for stage in stages])
    explained, metrics = np.sum(corners[..., -1] ** 2, axis=1), corners[..., :-1]
    effective = float(ratio(explained.sum(), np.sum(metrics @ covariance * metrics), np.inf))
    gain = float(np.mean(ratio(covariance.diagonal(), spread.full[tested], np.nan)))
    rsquared = _partial_rsquared(problem, stages, explained, excluded)
    return FirstStage(test.statistic, test.pvalue, test.df, rsquared, effective, gain)


def _partial_rsquared(
    problem: Problem, stages: Sequence[BlockFit], explained: np.ndarray, excluded: int
) -> float:
    """Each sum of squares is freed of the sketch's overfitting, which can dwarf a weak first stage."""
    if problem.data.kind is SketchKind.GREEDY:  # its rows spread far more than the data's
        return np.nan
    rss, df, count = np.array([(stage.rss, stage.df, stage.block.count) for stage in stages]).T
    spare = problem.data.source_rows - stages[0].p - problem.data.absorbed_df
    left, total = (
        count @ (rss / df) * spare,
        count @ ((rss + explained) / (df + excluded)) * (spare + excluded),
    )
    return max(float(1 - left / total), 0.0)
