"""The variance that fits how a sketch was made."""

from collections.abc import Sequence

from daskketch.compressed import Law
from daskketch.inference.fits import BlockFit
from daskketch.inference.options import uses_bands
from daskketch.inference.problem import Problem
from daskketch.inference.results import Options
from daskketch.inference.variance.bands import band_variance
from daskketch.inference.variance.base import Variance
from daskketch.inference.variance.exact import SharedPass, exact_variance
from daskketch.inference.variance.projections import projection_variance
from daskketch.inference.variance.samples import sample_variance

__all__ = ["SharedPass", "Variance", "variance"]


def variance(problem: Problem, fits: Sequence[BlockFit], options: Options, shared: SharedPass) -> Variance:
    """The variance of the mean of `fits`, which are one model on each sketch, or on the stack."""
    law = problem.data.law
    if uses_bands(problem, options):
        return band_variance(problem, fits, options)
    if law is Law.EXACT:
        return exact_variance(problem, fits[0], options, shared)
    if law in (Law.SAMPLED, Law.RESAMPLED, Law.GREEDY):
        return sample_variance(problem, fits, options)
    return projection_variance(problem, fits, options)
