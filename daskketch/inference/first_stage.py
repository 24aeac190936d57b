"""The F test that the excluded instruments do not move an endogenous regressor."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from daskketch.inference.fits import BlockFit
from daskketch.inference.hypotheses import f_reference, wald
from daskketch.inference.problem import Problem
from daskketch.inference.results import FTest, Options
from daskketch.inference.variance import SharedPass, variance


def first_stage_test(
    problem: Problem, stages: Sequence[BlockFit], excluded: int, options: Options, shared: SharedPass
) -> FTest:
    """The mean F of the sketches' first stages, whose last `excluded` coefficients are tested.

    The bias of an average of 2SLS fits is that of one fit, so the strength to report is that of one sketch.
    With q instruments, the mean of J such statistics has J·q degrees of freedom in its numerator.
    """
    J, tested = len(stages), slice(-excluded, None)
    if not all(stage.block.regular for stage in stages):  # the instruments explain the regressor entirely
        return FTest(np.inf, 0.0, (excluded * J, float(sum(stage.df for stage in stages))))
    spread = variance(problem, stages, replace(options, target="population"), shared)
    # One covariance for all: a single sketch's is noisier, and with bands it may not have full rank.
    covariance = np.mean([V[tested, tested] for V in spread.each], axis=0)
    statistic = np.nan
    if excluded <= spread.rank:
        statistic = float(np.mean([wald(stage.params[tested], covariance) for stage in stages]))
    # Independent sketches share the full data's noise, so in the worst case they are one test.
    return f_reference(statistic, excluded, spread, tested, tests=1 if problem.data.independent else J)
