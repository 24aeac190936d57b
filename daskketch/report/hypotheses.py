"""How the results of tests print: those of restrictions, and those of instruments."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daskketch.errors import SketchError
from daskketch.inference import hypotheses, results
from daskketch.inference.bootstrap import Bootstrap
from daskketch.report import numbers
from daskketch.report.content import Content, Fact, Table
from daskketch.report.records import some
from daskketch.report.summary import Summary


class Printable(ABC):
    """Shows its summary at a prompt and in a notebook."""

    @abstractmethod
    def summary(self) -> Summary: ...

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


@dataclass(frozen=True, repr=False, kw_only=True)
class TTest(Printable, results.TTest):
    hypotheses: tuple[str, ...]
    is_wald: bool = True  # the statistic is the effect over its error

    def conf_int(self, alpha: float = 0.05) -> np.ndarray:
        """The lower and upper limit of each combination R·β, in a row of its own, as in statsmodels."""
        if not self.is_wald:
            raise SketchError(
                "T2 pools t statistics, and gives no interval. Leave statistic= out, or use 'T1'."
            )
        return hypotheses.interval_of(self, alpha)

    def summary(self) -> Summary:
        effect, error, t, p, df = np.atleast_1d(self.effect, self.error, self.statistic, self.pvalue, self.df)
        values = numbers.estimates(np.column_stack([effect, error]).tolist())
        rows = [
            [name, *values[i], numbers.statistic(t[i]), numbers.probability(p[i]), numbers.degrees(df[i])]
            for i, name in enumerate(self.hypotheses)
        ]
        return Summary(Content("t Test", tables=[Table(["", "coef", "std err", "t", "P>|t|", "df"], rows)]))


@dataclass(frozen=True, repr=False, kw_only=True)
class FTest(Printable, results.FTest):
    hypotheses: tuple[str, ...]

    def summary(self) -> Summary:
        left = [("F", numbers.statistic(self.statistic)), ("P>F", f"{self.pvalue:.3g}")]
        right = [("df num", numbers.degrees(self.df[0])), ("df denom", numbers.degrees(self.df[1]))]
        return Summary(Content("F Test", left, right, [("Hypothesis", some(self.hypotheses))]))


@dataclass(frozen=True, repr=False, kw_only=True)
class BootstrapTest(Printable, Bootstrap):
    hypotheses: tuple[str, ...]

    def summary(self) -> Summary:
        left = [("Statistic", numbers.statistic(self.statistic)), ("P-value", f"{self.pvalue:.3g}")]
        draws = f"{'all ' * self.enumerated}{self.reps:,}"
        right = [("Clusters", f"{self.clusters:,}"), ("Draws", draws), ("Weights", self.weights)]
        details = [("Hypothesis", some(self.hypotheses))]
        return Summary(Content("Wild Cluster Bootstrap", left, right, details, (), (), self.warnings))


def spelled(R: np.ndarray, q: np.ndarray | None, names: Sequence[str]) -> tuple[str, ...]:
    """Each row of R·β = q as an equation."""
    equations = []
    for row, value in zip(R, np.broadcast_to(0.0 if q is None else q, len(R)), strict=True):
        terms = [
            f"{'-' if row[at] < 0 else '+'} {'' if abs(row[at]) == 1 else f'{abs(row[at]):g}*'}{names[at]}"
            for at in np.flatnonzero(row).tolist()
        ]
        left = " ".join(terms)
        left = left[2:] if left.startswith("+") else left.replace("- ", "-", 1)
        equations.append(f"{left} = {value:zg}")
    return tuple(equations)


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
