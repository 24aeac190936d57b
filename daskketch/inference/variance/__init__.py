"""The variance that fits how a sketch was made."""

from collections.abc import Callable, Sequence

from daskketch.inference.covariances import Covariance
from daskketch.inference.fits import BlockFit
from daskketch.inference.problem import Problem
from daskketch.inference.results import FitOptions, Variance
from daskketch.inference.variance.bands import band_variance
from daskketch.inference.variance.exact import classical_variance, second_pass_variance, zero_variance
from daskketch.inference.variance.moments import moments_variance
from daskketch.inference.variance.projections import projection_variance
from daskketch.inference.variance.samples import sample_variance

_FORMULAS: dict[Covariance, Callable[[Problem, Sequence[BlockFit], FitOptions], Variance]] = {
    Covariance.CLASSICAL: classical_variance,
    Covariance.SECOND_PASS: second_pass_variance,
    Covariance.MOMENTS: moments_variance,
    Covariance.ZERO: zero_variance,
    Covariance.BANDS: band_variance,
    Covariance.PROJECTION: projection_variance,
    Covariance.SAMPLE: sample_variance,
}


def variance(problem: Problem, fits: Sequence[BlockFit], options: FitOptions) -> Variance:
    """The variance of the mean of `fits`, which are one model on each sketch, or on the stack."""
    return _FORMULAS[problem.covariance(options)](problem, fits, options)
