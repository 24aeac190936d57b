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
        return f_reference(np.inf, excluded, sum(stage.df for stage in stages), tests=J)
    options = replace(options, target="population")
    spread = variance(problem, stages, options, shared)
    covariances = [V[tested, tested] for V in spread.each]
    if spread.hotelling and not problem.data.independent:
        # One sketch has too few bands to estimate a covariance of its own.
        covariances = [J * spread.covariance[tested, tested]] * J
    statistic = np.nan
    if excluded <= spread.rank:
        statistic = float(
            np.mean([wald(s.params[tested], V) for s, V in zip(stages, covariances, strict=True)])
        )
    # Independent sketches share the full data's noise, so in the worst case they are one test.
    tests = 1 if problem.data.independent else J
    return f_reference(statistic, excluded, float(spread.df[tested].min()), spread.hotelling, tests)
