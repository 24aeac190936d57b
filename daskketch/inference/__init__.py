"""Estimates and tests from the small arrays that a pass leaves. NumPy and SciPy only."""

from daskketch.inference.diagnostics import Diagnostics, Embedding, diagnose
from daskketch.inference.estimation import estimate
from daskketch.inference.hypotheses import f_test, intervals, overrejection, t_test
from daskketch.inference.problem import Problem, Scores
from daskketch.inference.results import Estimate, FTest, Options, TTest

__all__ = [
    "Diagnostics",
    "Embedding",
    "Estimate",
    "FTest",
    "Options",
    "Problem",
    "Scores",
    "TTest",
    "diagnose",
    "estimate",
    "f_test",
    "intervals",
    "overrejection",
    "t_test",
]
