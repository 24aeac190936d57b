"""Adds new files to a finished sketch."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from daskketch.design.design import Design
from daskketch.design.formula import formula_of_columns, parse_formula
from daskketch.errors import SketchError, listing
from daskketch.estimators.job import Job, caller_names, open_data
from daskketch.estimators.options import DECIDING, Options
from daskketch.reductions.fold import Fold
from daskketch.reductions.methods import make_operator
from daskketch.sources.base import Source
from daskketch.sources.filters.parsing import parse_filters
from daskketch.sources.stores.several import by_store
from daskketch.storage import merging
from daskketch.storage.files_seen import appended, confirmed, matched, relocated
from daskketch.storage.provenance import Provenance, usable_option, written_option
from daskketch.storage.record import Record, with_totals


def update(
    record: Record, data: Any, terms: str | Sequence[str] | None, copied: bool, options: Mapping[str, Any]
) -> Record:
    operator = make_operator(record.spec)
    earlier = merging.resumed(operator, record)
    design, lead = _with_functions(record.design, terms), _leading_pass(record)
    reading = _reading_options(record, lead, options)

    source: Any = open_data(data, reading, lead.root)
    if not source.inputs:
        raise SketchError("update reads files. Sketch a table in memory with another seed, and use merge.")
    if source.snapshot is not None or any(each.snapshot for each in record.provenance):
        provenance, fresh = record.provenance, _appended_to_table(record, source, reading)
    else:
        source, provenance, fresh = _new_files(record, source, data, reading, copied)
    if not fresh:
        return record if provenance == record.provenance else replace(record, provenance=provenance)

    source = source.restricted(fresh)
    job = Job.on(source, design, reading)
    added = job.provenance(record.spec.seed)
    merging.check_random_numbers(record, provenance + added)
    fold = Fold(job.design, operator)
    (partial,) = job.dataset.run(fold, title="updating")
    whole = fold.combine([earlier, partial])
    return Record.finished(operator, job.design, whole, provenance + with_totals(added, partial))


def _new_files(
    record: Record, source: Source, data: Any, reading: Options, copied: bool
) -> tuple[Source, tuple[Provenance, ...], list[str]]:
    """The source and the provenance under the root where the files now are, and the keys of the new files."""
    lead = _leading_pass(record)
    provenance = relocated(matched(record.provenance, source.inputs, copied), source.inputs, copied)
    root = provenance[record.provenance.index(lead)].root
    if root != lead.root:
        source = open_data(data, reading, root)
    paths = [os.fsdecode(path) for path in ([data] if isinstance(data, str | os.PathLike) else data)]
    provenance = confirmed(provenance, source.inputs, by_store(paths, reading.storage_options), copied)
    covered = {each.url for one in provenance for each in one.inputs}
    return source, provenance, [each.key for each in source.inputs if each.url not in covered]


def _appended_to_table(record: Record, source: Source, reading: Options) -> list[str]:
    now, tables = (
        source.snapshot,
        {each.snapshot.table: each.root for each in record.provenance if each.snapshot},
    )
    if now is None or now.table not in tables:
        sketched = f"the table at {listing(tables.values())}" if tables else "plain files"
        given = (
            "plain files" if now is None else f"{'another' if tables else 'a'} table, with the id {now.table}"
        )
        raise SketchError(
            f"The sketch covers {sketched}, and these data are {given}, so update cannot tell which rows are "
            "new. If they are all other rows, sketch them with another seed and merge."
        )
    row_filter = parse_filters(reading.filters)
    columns = [*record.design.columns, *(row_filter.columns(source.schema) if row_filter else ())]
    return appended(record.provenance, now, source.inputs, columns)


def _leading_pass(record: Record) -> Provenance:
    """The pass whose root and reading options new files get."""
    passes = [each for each in record.provenance if each.inputs]
    if not passes:
        raise SketchError(
            "The sketch was not made from files, so update cannot tell which rows are new. "
            "Sketch the new rows with another seed, and use merge."
        )
    if any((each.filters, each.csv) != (passes[0].filters, passes[0].csv) for each in passes):
        raise SketchError(
            "The sketch was merged from passes with different filters= or csv=, so update cannot tell how to "
            "read new files. Sketch them, and use merge."
        )
    return passes[0]


def _reading_options(record: Record, lead: Provenance, given: Mapping[str, Any]) -> Options:
    """An option that decides the sketch may be given again, but only as it was."""
    settled = {**record.options, "fraction": None, "filters": lead.filters, "csv": lead.csv}
    given = {name: value for name, value in given.items() if value is not None}
    if "cluster" in given:
        given["cluster"] = Options(cluster=given["cluster"]).cluster
    for name in sorted(given.keys() & DECIDING):
        if written_option(given[name]) != settled[name]:
            raise SketchError(f"update keeps the sketch's own {name}={settled[name]!r}. Leave {name}= out.")
    kept = {name: usable_option(value) for name, value in settled.items() if name not in given}
    return Options(**{**kept, **given})


def _with_functions(design: Design, terms: str | Sequence[str] | None) -> Design:
    """The design, with the caller's own functions for those of its factors that `terms` spells again."""
    if terms is None:
        return design
    if isinstance(terms, str):
        plain = [factor.columns[0] for factor in design.factors.values() if factor.is_column]
        again = parse_formula(terms, design.columns, dict.fromkeys(plain), caller_names())
    else:
        again = formula_of_columns(list(terms), design.columns)
    if apart := merging.terms_apart(design, Design(again)):
        raise SketchError(f"terms= must be those that were sketched, but they differ in {listing(apart)}.")
    return replace(design, formula=design.formula.with_functions_of(again))
