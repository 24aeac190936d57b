"""What the full data's robust or clustered errors need: the scores of a further pass, and the nested effects."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from daskketch.design.coding import coding_matrix
from daskketch.design.model import Effect, Model, fixed_effects
from daskketch.design.terms import Formula
from daskketch.engine.dataset import Dataset
from daskketch.errors import SketchError
from daskketch.inference.problem import FixedEffect, Problem, Scores, SecondPass
from daskketch.reductions.fold import Fold, Partial
from daskketch.reductions.grouping import Grouping
from daskketch.reductions.statistics.cluster_sums import ClusterSums
from daskketch.reductions.statistics.scores import ScorePass
from daskketch.storage.record import Record


def with_scores(
    dataset: Dataset, record: Record, formula: Formula, model: Model, problem: Problem, residuals: np.ndarray
) -> Problem:
    """The problem with the scores of these residuals, which are combinations of its columns."""
    folds = score_folds(record, [model], coding_matrix(model.columns, len(record.basis.cells)) @ residuals)
    results = list(zip(folds, dataset.run(*folds, title="residuals"), strict=True))
    return with_gathered(record, formula, model, problem, residuals, results)


def score_folds(record: Record, models: Sequence[Model], residuals: np.ndarray) -> list[Fold]:
    """A fold for each grouping of the rows. These residuals are combinations of the record's cells."""
    design, groupings = record.design, Grouping.of_clusters(len(record.design.clusters))
    responses = {cell for model in models for cell in model.response[0].positions}
    # A response's cell may be part of a regressor too, as in y ~ y:C(g).
    responses -= {cell for model in models for column in model.columns[2:] for cell in column.positions}
    return [
        Fold(design, ScorePass(residuals, design.frequency, each, responses=sorted(responses)), record.basis)
        for each in groupings or [None]
    ]


def with_gathered(
    record: Record,
    formula: Formula,
    model: Model,
    problem: Problem,
    residuals: np.ndarray,
    results: Sequence[tuple[Fold, Partial]],
    span: slice = slice(None),
) -> Problem:
    """`span` finds the problem's residuals among those that the folds scored."""
    design, coding = record.design, coding_matrix(model.columns, len(record.basis.cells))
    partials = [partial for _, partial in results]
    if partials[0].tally.nrows != record.compressed.totals.nrows:
        raise SketchError(
            "The data gave other rows in the second pass than in the first. They must not change."
        )
    gathered = []
    for fold, partial in results:
        assert isinstance(fold.reduction, ScorePass)
        factors, sizes, folded = fold.reduction.result(partial.state)
        gathered.append(Scores([factor @ coding for factor in factors[span]], sizes, folded))
    tables = [partial.state for partial in partials if isinstance(partial.state, ClusterSums)]
    effects = tuple(
        counted_effect(
            problem, effect, any(all(map(table.in_one_cluster, effect.levels)) for table in tables)
        )
        for effect in (fixed_effects(formula, record.basis) if tables else ())
    )
    absorbed_df = 0 if design.absorbs else None  # feols keeps fixest's rules when it has no effects, too
    return replace(problem, scores=SecondPass(residuals, tuple(gathered), absorbed_df), effects=effects)


def with_nested_effects(record: Record, formula: Formula, problem: Problem) -> Problem:
    """Moments show which effects are nested in the clusters, with no pass."""
    by_clusters = record.compressed.band_moments[: problem.clusters]
    effects = [
        counted_effect(problem, effect, any(each.nests(effect.levels) for each in by_clusters))
        for effect in (fixed_effects(formula, record.basis) if by_clusters else ())
    ]
    return replace(problem, effects=tuple(effects))


def counted_effect(problem: Problem, effect: Effect, nested: bool) -> FixedEffect:
    columns = frozenset(at for at in problem.exogenous if problem.names[at] in effect.names)
    return FixedEffect(columns, len(effect.levels), nested)
