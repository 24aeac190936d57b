"""A call's data, terms and options, settled and ready for passes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from daskketch.design.coding import MAX_COLUMNS
from daskketch.design.data_warnings import about_lost_orders
from daskketch.design.design import Design
from daskketch.design.formula import formula_of_columns, parse_effects, parse_formula
from daskketch.design.terms import Factor, Formula
from daskketch.engine.dataset import Dataset
from daskketch.errors import SketchError, user_frame, warn
from daskketch.estimators.options import Options
from daskketch.estimators.resuming import open_checkpoint, snapshot_begun
from daskketch.sources import open_source
from daskketch.sources.base import Kind, RowGroup, Snapshot, Source
from daskketch.sources.catalog.snapshot import Wanted
from daskketch.storage.overlap import with_sample
from daskketch.storage.provenance import Provenance, written_option


def caller_names() -> Mapping[str, Any]:
    """The variables and functions that a formula typed by the user may refer to."""
    frame = user_frame()[0]
    return {**frame.f_globals, **frame.f_locals}


@dataclass(frozen=True, repr=False)
class Job:
    dataset: Dataset
    design: Design
    options: Options

    @classmethod
    def of(
        cls,
        data: Any,
        terms: str | Sequence[str] | None,
        options: Options,
        *,
        absorb: bool = False,
        effects: str | Sequence[str] | None = None,
    ) -> "Job":
        """With `absorb`, the terms after the formula's bar are absorbed. `effects` names them apart from it."""
        absorb = absorb or effects is not None
        if absorb and options.checkpoint is not None:
            raise SketchError(
                "checkpoint= cannot be used with absorbed effects, whose tables stay on the workers. Leave it out."
            )
        source = open_data(data, options)
        if options.csv and not source.inputs:
            warn("csv= is ignored, since the data are a table and not CSV files.")
        weights = None if options.weights is None else Factor.of_column(options.weights, source.schema)
        clusters = tuple(Factor.of_column(name, source.schema) for name in options.clusters)
        apart = () if effects is None else parse_effects(effects, source.schema, caller_names())
        identifiers = (name for term in apart for f in term.factors if f.as_levels for name in f.columns)
        formula = _formula(terms, source, {options.weights, *options.clusters, *identifiers})
        if apart and formula.effects:
            raise SketchError(
                f"{formula.text!r} has effects after a bar. Name them all in absorb=, and drop the bar."
            )
        formula = replace(formula, effects=apart or formula.effects)
        design = Design(
            formula, weights, clusters, options.weight_kind == "frequency", options.missing, absorbs=absorb
        )
        if len(design.products) >= MAX_COLUMNS:
            raise SketchError(
                f"There are {len(design.products):,} terms, and a sketch holds at most {MAX_COLUMNS:,} columns."
            )
        if unranked := tuple(about_lost_orders(design, source.lost_orders)):
            for message in unranked:
                warn(message)
            design = replace(design, formula=replace(formula, warnings=formula.warnings + unranked))
        return cls.on(source, design, options)

    @classmethod
    def on(cls, source: Source, design: Design, options: Options) -> "Job":
        """With a checkpoint, the job takes the seed that is recorded there."""
        design, checkpoint = design.bound(source.schema), None
        if options.checkpoint is not None:
            checkpoint = open_checkpoint(source, design, options)
            options = replace(options, seed=checkpoint.seed)
        return cls(Dataset(source, options.client, options.progress, checkpoint), design, options)

    def row_groups(self) -> list[RowGroup]:
        """Those that hold rows, from the footers alone."""
        groups = [
            group for group in self.dataset.survey(self.design.request(whole_rows=False)) if group.nrows
        ]
        if not groups:
            raise SketchError(
                "No rows are left: the data are empty, or the filters rule out every row group."
            )
        return groups

    def provenance(self, seed: int) -> tuple[Provenance, ...]:
        source, options = self.dataset.source, self.options
        filters, csv = written_option(options.filters), written_option(options.csv)
        inputs = (
            source.inputs if source.snapshot else map(with_sample, source.inputs)
        )  # a table's never change
        return (Provenance(seed, source.root, tuple(inputs), filters, csv, snapshot=source.snapshot),)


def open_data(data: Any, options: Options, root: str | None = None, held: Snapshot | None = None) -> Source:
    """A table is opened at the snapshot `held`, or at that of the checkpoint, unless the options choose one."""
    wanted = Wanted(options.version, options.as_of, held)
    opened = partial(
        open_source,
        data,
        names=options.names,
        storage_options=options.storage_options,
        filters=options.filters,
        csv=options.csv,
        root=root,
    )
    source = opened(wanted=wanted)
    if source.snapshot is None or options.checkpoint is None or wanted.is_explicit:
        return source
    now, begun = source.snapshot, snapshot_begun(options)
    if (
        begun is None
        or begun.table != now.table
        or (begun.version, begun.schema) == (now.version, now.schema)
    ):
        return source
    warn(
        f"The checkpoint is of {begun.label}, so that is read, although the table has changed since. To read "
        "the table as it is now, choose another checkpoint= or delete that folder."
    )
    return opened(wanted=Wanted(held=begun))


def _formula(terms: str | Sequence[str] | None, source: Source, reserved: set[str | None]) -> Formula:
    schema = source.schema
    ordinary = [name for name in schema if name not in source.hidden and name not in reserved]
    if isinstance(terms, str):
        return parse_formula(terms, schema, dict.fromkeys(ordinary), caller_names())
    if terms is None:
        terms = [name for name in ordinary if schema[name] is Kind.NUMBER]
        if not terms:
            raise SketchError("The data have no numeric column. Name the terms to sketch.")
    if not hasattr(terms, "__len__") or not len(terms) or not all(isinstance(name, str) for name in terms):
        raise SketchError("terms must be a formula, or a list of one or more column names.")
    return formula_of_columns(list(terms), schema)
