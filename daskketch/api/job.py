"""Turns data, terms and options into passes over the data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from daskketch.api.learning import learn
from daskketch.api.options import PassOptions
from daskketch.api.resuming import open_checkpoint
from daskketch.design.basis import Basis
from daskketch.design.coding import MAX_COLUMNS, recipe_of
from daskketch.design.design import Design
from daskketch.design.formula import formula_of_columns, parse_formula
from daskketch.design.model import Model
from daskketch.design.terms import Factor, Formula
from daskketch.engine.checkpoint import Checkpoint
from daskketch.engine.runner import Runner
from daskketch.errors import SketchError, user_frame, warn
from daskketch.inference.problem import Scores
from daskketch.operators import make_operator
from daskketch.operators.base import Operator, Recipe
from daskketch.operators.fold import Fold, Partial
from daskketch.operators.tally import check_size
from daskketch.sources import open_source
from daskketch.sources.base import Kind, Part, RowGroup, Source
from daskketch.value.coverage import Coverage, written_option
from daskketch.value.record import Record

_DEFAULT_TOTAL_ROWS = 20_000
_SLOW_SECONDS = 60
_BYTES_FOR_EACH_VALUE = 4  # of stored data, roughly


def caller_names() -> Mapping[str, Any]:
    """The variables and functions that a formula typed by the user may refer to."""
    frame = user_frame()[0]
    return {**frame.f_globals, **frame.f_locals}


@dataclass(frozen=True, repr=False)
class Job:
    source: Source
    design: Design
    options: PassOptions
    parts: Sequence[Part] | None = None  # None means all of the source
    checkpoint: Checkpoint | None = None

    @classmethod
    def of(cls, data: Any, terms: str | Sequence[str] | None, options: PassOptions) -> "Job":
        source = open_data(data, options)
        if options.csv and not source.inputs:
            warn("csv= is ignored, since the data are a table and not CSV files.")
        weights, cluster = (
            None if name is None else Factor.of_column(name, source.schema)
            for name in (options.weights, options.cluster)
        )
        formula = _formula(terms, source, {options.weights, options.cluster})
        design = Design(formula, weights, cluster, options.weight_kind == "frequency", options.missing)
        if len(design.products) >= MAX_COLUMNS:
            raise SketchError(
                f"There are {MAX_COLUMNS:,} terms or more, and a sketch holds at most {MAX_COLUMNS:,} columns, "
                "the constant included."
            )
        return cls(source, design.bound(source.schema), options).resumable()

    def resumable(self) -> "Job":
        """The job with its checkpoint opened, if it was given one, and with the seed that is recorded there."""
        if self.options.checkpoint is None:
            return self
        checkpoint = open_checkpoint(self.source, self.design, self.options)
        return replace(self, checkpoint=checkpoint, options=replace(self.options, seed=checkpoint.seed))

    @property
    def runner(self) -> Runner:
        return Runner(self.source, self.options.client, self.options.progress, self.checkpoint)

    def run(self, fold: Fold, title: str) -> Partial:
        return self.runner.run(fold, self.parts, title)

    def row_groups(self) -> list[RowGroup]:
        """Those that hold rows, from the footers alone."""
        groups = [group for group in self.runner.survey(self.design.request(whole_rows=False)) if group.nrows]
        if not groups:
            raise SketchError(
                "No rows are left: the data are empty, or the filters rule out every row group."
            )
        return groups

    def rereadable(self) -> "Job":
        return replace(self, source=self.source.rereadable())

    def learned(self) -> "Job":
        """The job with the state of its transforms, which may take passes over its parts."""
        job = self

        def run(fold: Fold, title: str) -> Partial:
            nonlocal job
            job = job.rereadable()
            return job.run(fold, title)

        design = learn(self.design, run, from_sample=self.parts is not None)
        return self if design is self.design else replace(job, design=design)

    def recipe(self) -> Recipe:
        """The options that decide the sketch. One that is past the limits is refused here, before any pass."""
        recipe = self.unchecked_recipe()
        # Every method needs this much. It is checked first, since m and J may be too large for a float.
        check_size(1 + len(self.design.products), lambda width: 8 * recipe.m * recipe.J * width)
        Fold(self.design, make_operator(recipe)).check_size()
        return recipe

    def unchecked_recipe(self) -> Recipe:
        options = self.options
        if options.method == "exact":
            return Recipe("exact", 0, 1, "disjoint", options.drawn_seed(), 0, self.design.frequency)
        m = options.m or default_m(options.J, len(self.design.products))
        recipe = Recipe(
            options.method, m, options.J, options.pooling, options.drawn_seed(), 0, self.design.frequency
        )
        return replace(recipe, bands=_cluster_bands(recipe)) if self.design.cluster else recipe

    def sketch(self, recipe: Recipe | None = None) -> Record:
        recipe = recipe or self.recipe()
        operator: Any = make_operator(recipe)
        if self.design.cluster and not operator.supports_bands:
            raise SketchError(
                f"method={recipe.method!r} cannot give clustered errors. Use 'countsketch' or 'exact'."
            )
        job, basis = self.learned(), None
        if getattr(operator, "needs_factor", False):
            job = job.rereadable()
            first = job._pass(make_operator(replace(recipe, method="exact")), None, "scoring")
            operator, basis = operator.scored(first.compressed, _scored_columns(first)), first.basis
        return job._pass(operator, basis, "sketching")

    def scores(self, record: Record, recipe: Any, residuals: np.ndarray) -> Scores:
        """The further pass that exact robust errors need. `recipe` turns cells into the model's columns."""
        from daskketch.operators.scores import ScorePass

        reduction = ScorePass(recipe @ residuals, self.design.frequency, self.design.cluster is not None)
        partial = self.run(Fold(record.design, reduction, record.basis), "residuals")
        if partial.tally.table[0, 0] != record.compressed.moments.nrows:
            raise SketchError(
                "The data gave other rows in the second pass than in the first. They must not change."
            )
        factors, sizes, folded = reduction.result(partial.state)
        return Scores([factor @ recipe for factor in factors], sizes, folded)

    def coverage(self, seed: int) -> tuple[Coverage, ...]:
        filters, csv = written_option(self.options.filters), written_option(self.options.csv)
        return (Coverage(seed, self.source.root, tuple(self.source.inputs), filters, csv),)

    def _pass(self, operator: Operator[Any], basis: Basis | None, title: str) -> Record:
        fold = Fold(self.design, operator, basis, operator.recipe.bands)
        parts = self.source.parts(fold.request)
        nrows = sum(part.nbytes for part in parts) // (
            _BYTES_FOR_EACH_VALUE * max(1, len(self.design.columns))
        )
        seconds = operator.slow_seconds(nrows, fold.expected_width)
        if seconds > _SLOW_SECONDS:
            warn(
                f"method={operator.recipe.method!r} will take about {seconds / 60:,.0f} core-minutes on these data, "
                "since each value is touched many times. 'countsketch' and 'gaussian' are as precise, and faster."
            )
        partial = self.runner.run(fold, parts, title)
        return Record.finished(operator, self.design, partial, self.coverage(operator.recipe.seed))


def open_data(data: Any, options: PassOptions, root: str | None = None) -> Source:
    return open_source(
        data,
        names=options.names,
        storage_options=options.storage_options,
        filters=options.filters,
        csv=options.csv,
        root=root,
    )


def default_m(J: int, nterms: int) -> int:
    return max(-(-_DEFAULT_TOTAL_ROWS // J), 2_000, 20 * nterms)


def _cluster_bands(recipe: Recipe) -> int:
    """More bands give more degrees of freedom, but leave buckets idle where clusters are few."""
    shares = 1 if recipe.independent else recipe.J
    wanted = max(100, recipe.m * shares // 100)
    return shares * min(recipe.m, max(10, -(-wanted // shares)))


def _formula(terms: str | Sequence[str] | None, source: Source, reserved: set[str | None]) -> Formula:
    schema = source.schema
    ordinary = [name for name in schema if name not in source.hidden and name not in reserved]
    if isinstance(terms, str):
        return parse_formula(terms, schema, dict.fromkeys(ordinary), caller_names())
    if terms is None:
        # A CSV column's type takes time to find, so no more are asked for than it takes to pass the limit.
        terms = list(islice((name for name in ordinary if schema[name] is Kind.NUMBER), MAX_COLUMNS))
        if not terms:
            raise SketchError("The data have no numeric column. Name the terms to sketch.")
    if not hasattr(terms, "__len__") or not len(terms) or not all(isinstance(name, str) for name in terms):
        raise SketchError("terms must be a formula, or a list of one or more column names.")
    return formula_of_columns(list(terms), schema)


def _scored_columns(record: Record) -> Any:
    """Rows are scored by their regressors, or for 2SLS by their instruments."""
    model = Model.of(record.design.formula, record.basis)
    return recipe_of(model.exogenous + model.instruments, len(record.basis.cells))
