"""What inference returns: plain arrays, which the report labels."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

WEAK_F = 10.0  # Staiger and Stock's rule


@dataclass(frozen=True)
class FitOptions:
    """The choices that were used. They differ from those asked for only where a warning says so."""

    cov: str  # "robust", "classical", "cluster" or "jackknife"
    target: str  # "population" or "sample"
    combine: str  # "average" or "stack"
    estimator: str  # "complete", "partial", "combined" or "liml"
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Banding:
    """How closely the standard errors from moments in bands give the full data's."""

    bands: int  # that rows or clusters were hashed into; zero if each has a band of its own
    relative_error: np.ndarray  # (p,) the standard deviation that hashing gives each standard error, over it


@dataclass(frozen=True)
class Variance:
    covariance: np.ndarray  # of the mean of the fits
    each: list[np.ndarray]  # of each fit alone
    full: np.ndarray  # (p,) the variances that all the rows read would give for the population
    df: np.ndarray  # (p,)
    rank: int
    band_shares: np.ndarray | None = None  # (B, p) if it comes from bands: their shares of each variance
    warnings: list[str] = field(default_factory=list)
    row_wise: bool = False  # each of the sketch's rows has its own squared residual for a variance
    # (p,) `full` with clusters; NaN where the sketch's own variance hides it
    full_clustered: np.ndarray | None = None
    factor: float = 1.0  # for moments: the small-sample factor in the covariance
    banding: Banding | None = None


@dataclass(frozen=True)
class TTest:
    """Two-sided tests of R·β = q. Each array has an entry for each row of R."""

    statistic: np.ndarray
    pvalue: np.ndarray
    df: np.ndarray  # infinite for a normal reference
    effect: np.ndarray  # R·β
    error: np.ndarray  # its standard error


@dataclass(frozen=True)
class FTest:
    """A joint test of R·β = q."""

    statistic: float
    pvalue: float
    df: tuple[int, float]  # independent restrictions, and the denominator's degrees of freedom


@dataclass(frozen=True)
class FirstStage(FTest):
    """How strongly the excluded instruments move one endogenous regressor, in one of the fits that were made."""

    partial_rsquared: float  # an estimate of the full data's
    effective_f: float  # Montiel Olea and Pflueger's
    full_gain: float  # how many times smaller the variance would be on all the rows that were read

    @property
    def weak(self) -> bool:
        """Noise then passes for a first stage, and a sketch cannot tell the errors that all rows would give."""
        return not self.statistic >= WEAK_F


@dataclass(frozen=True)
class Estimate:
    """A fit of p kept regressors. Positions refer to the columns of the problem."""

    columns: np.ndarray  # (p,) exogenous, then endogenous
    params: np.ndarray  # (p,)
    covariance: np.ndarray  # (p, p)
    df: np.ndarray  # (p,) of each coefficient's t statistic; infinite for a normal reference
    df_resid: int  # rows that hold data, less the coefficients fitted to them
    rank: int  # the most restrictions that the covariance can test together
    band_shares: np.ndarray | None  # (B, p) if the covariance comes from bands: their shares of each variance
    row_wise: bool  # it is HC1 on the rows of a sketch
    dropped: tuple[int, ...]  # regressors that are collinear with earlier ones
    dropped_instruments: tuple[int, ...]
    instruments: tuple[int, ...]  # the excluded instruments that were kept
    sketch_params: np.ndarray  # (J, p); NaN where a sketch does not identify the coefficient
    sketch_errors: np.ndarray  # (J, p)
    # Of the J fits, if each identifies the model and they were not asked to stack.
    sketch_covariances: tuple[np.ndarray, ...]
    rsquared: float
    first_stage: tuple[FirstStage, ...]  # for each endogenous regressor among `columns`
    widening: np.ndarray  # (p,) each error over the one that the full data would give for the population
    options: FitOptions
    warnings: tuple[str, ...]
    # What an exact fit's second pass gathered for the tests of its instruments.
    auxiliary: Mapping[str, Variance] = field(default_factory=dict)
    n_clusters: tuple[int | None, ...] = ()  # in each grouping of a second pass, where it counted them
    centred: bool = True  # the regressors span the constant, so R² is about the mean
    banding: Banding | None = None

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))


@dataclass(frozen=True)
class InstrumentTest:
    statistic: float
    pvalue: float
    distribution: str  # "chi2" or "F"
    df: tuple[int, float]  # restrictions, and the denominator's degrees of freedom: infinite for "chi2"
    cov: str  # "classical", "robust" or "cluster"
    warnings: tuple[str, ...]
    scale: float = 1.0  # the statistic times this has that distribution


@dataclass(frozen=True)
class ConfidenceSet:
    """The values of a coefficient that a test does not reject."""

    intervals: tuple[tuple[float, float], ...]  # disjoint and in order; perhaps none, or with infinite ends
    alpha: float
    df: tuple[int, float]  # of the F test that was inverted
    cov: str
    warnings: tuple[str, ...]

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.intervals)
