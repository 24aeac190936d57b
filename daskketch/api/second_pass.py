"""The further pass that an exact fit makes for its robust or clustered errors."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from daskketch.api.job import Job
from daskketch.design.model import Effect
from daskketch.errors import SketchError
from daskketch.inference.problem import Scores
from daskketch.operators.cluster_sums import ClusterSums
from daskketch.operators.fold import Fold
from daskketch.operators.scores import ScorePass
from daskketch.value.record import Record


def gather_scores(
    job: Job, record: Record, recipe: Any, effects: Sequence[Effect], residuals: np.ndarray
) -> Scores:
    """`recipe` turns the sketch's cells into the model's columns, and `residuals` combines those."""
    reduction = ScorePass(recipe @ residuals, job.design.frequency, job.design.cluster is not None)
    partial = job.run(Fold(record.design, reduction, record.basis), "residuals")
    if partial.tally.table[0, 0] != record.compressed.moments.nrows:
        raise SketchError(
            "The data gave other rows in the second pass than in the first. They must not change."
        )
    state = partial.state
    factors, sizes, folded = reduction.result(state)
    nested = tuple(
        isinstance(state, ClusterSums) and all(map(state.in_one_cluster, effect.levels)) for effect in effects
    )
    return Scores([factor @ recipe for factor in factors], sizes, folded, nested)
