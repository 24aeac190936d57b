"""What the tests of an instrumental-variables model return."""

from dataclasses import dataclass


@dataclass(frozen=True)
class InstrumentTest:
    statistic: float
    pvalue: float
    distribution: str  # "chi2" or "F"
    df: tuple[int, float]  # restrictions, and the denominator's degrees of freedom: infinite for "chi2"
    cov: str  # "classical", "robust" or "cluster"
    warnings: tuple[str, ...]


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
