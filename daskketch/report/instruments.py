"""How the tests of instruments print."""

from dataclasses import dataclass

import numpy as np

from daskketch.inference import results
from daskketch.report import numbers
from daskketch.report.content import Content, Fact
from daskketch.report.hypotheses import Printable
from daskketch.report.summary import Summary


@dataclass(frozen=True, repr=False, kw_only=True)
class InstrumentTest(Printable, results.InstrumentTest):
    name: str
    null: str
    notes: tuple[str, ...]

    def summary(self) -> Summary:
        left = [("Statistic", numbers.statistic(self.statistic)), ("P-value", f"{self.pvalue:.3g}")]
        right = _reference(self.distribution, self.df, self.cov)
        return Summary(Content(self.name, left, right, [("Null", self.null)], (), self.notes, self.warnings))


@dataclass(frozen=True, repr=False, kw_only=True)
class ConfidenceSet(Printable, results.ConfidenceSet):
    term: str
    notes: tuple[str, ...]

    def summary(self) -> Summary:
        left = [("Term", self.term), ("Level", f"{100 * (1 - self.alpha):g}%")]
        spans = " or ".join(f"[{low:.6g}, {high:.6g}]" for low, high in self.intervals)
        notes = list(self.notes)
        if not self.intervals:
            notes.append("Every value is rejected, which is evidence against the instruments or the model.")
        elif np.isinf(self.intervals).any():
            notes.append("The instruments are too weak in these rows to bound the coefficient.")
        right, details = _reference("F", self.df, self.cov), [("Values", spans or "none")]
        return Summary(
            Content("Anderson-Rubin Confidence Set", left, right, details, (), notes, self.warnings)
        )


def _reference(distribution: str, df: tuple[int, float], cov: str) -> list[Fact]:
    degrees = " and ".join(numbers.degrees(each) for each in df[: 2 if distribution == "F" else 1])
    return [("Distribution", distribution), ("df", degrees), ("Covariance Type", cov)]
