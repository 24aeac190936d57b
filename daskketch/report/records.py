"""What a summary says of the pass behind it, and the summary of a sketch."""

from collections.abc import Mapping, Sequence
from typing import Any

from daskketch.report import numbers
from daskketch.report.content import Content, Fact
from daskketch.report.summary import Summary
from daskketch.storage.record import Record


def sketch_summary(record: Record, columns: Sequence[str]) -> Summary:
    details = [("Terms", record.design.formula.text), ("Columns", some(columns, 20))]
    details += [effects_fact(record, record.n_levels)] if record.effects else []
    for covered in record.provenance:
        if covered.inputs:
            count, nbytes = len(covered.inputs), sum(file.size for file in covered.inputs)
            files = f"{count:,} file{'s' * (count > 1)}, {numbers.size(nbytes)}"
            details.append(("Data", f"{covered.root} ({files})"))
    left = row_facts(record)
    left += [("Singletons dropped", f"{record.effects.n_singletons:,}")] if record.effects else []
    left.append(("No. Columns", f"{len(columns):,}"))
    left.append(("Size in memory", numbers.size(record.compressed.nbytes)))
    return Summary(Content("Sketch", left, method_facts(record), details + pass_details(record)))


def effects_fact(record: Record, n_levels: Mapping[str, int]) -> Fact:
    pairs = zip(record.design.effects, n_levels.values(), strict=True)
    return "Fixed effects", ", ".join(f"{each.spelling} ({n:,} levels)" for each, n in pairs)


def row_facts(record: Record) -> list[Fact]:
    return [
        ("No. Observations", f"{record.compressed.totals.nobs:,}"),
        ("Rows dropped (missing)", f"{record.n_dropped:,}"),
    ]


def method_facts(record: Record, method: str | None = None) -> list[Fact]:
    spec = record.spec
    facts = [("Method", method or spec.method)]
    if moments := record.compressed.band_moments:
        facts.append(("Most bands (m)", f"{moments[0].most:,}"))
    elif spec.m:
        facts += [("Rows in each sketch (m)", f"{spec.m:,}"), ("Sketches (J)", f"{spec.J:,}")]
        facts += [("Pooling", spec.pooling)] if spec.J > 1 else []
    if record.m or record.reading:
        facts.append(("Seed", str(spec.seed)))
    return facts


def pass_details(record: Record) -> list[Fact]:
    design, read, details = record.design, record.reading, []
    if design.weights:
        kind = "frequency" if design.frequency else "analytic"
        details.append(("Weights", f"{design.weights.name} ({kind})"))
    if design.clusters:
        details.append(("Clusters", " and ".join(factor.name for factor in design.clusters)))
    filters = (_conditions(covered.filters) for covered in record.provenance if covered.filters is not None)
    read_last = {each.snapshot.table: each.snapshot.label for each in record.provenance if each.snapshot}
    details += [("Table", label) for label in read_last.values()]
    details += [("Filters", text) for text in dict.fromkeys(filters)]
    if read:
        details += [
            ("Row groups read", f"{read.groups:,} of {read.total_groups:,}"),
            ("Rows read", f"{read.rows:,} of {read.total_rows:,}"),
            ("Bytes read", f"{numbers.size(read.nbytes)} of {numbers.size(read.total_nbytes)}"),
        ]
    return details


def _conditions(filters: Any) -> str:
    """A condition, a list of conditions that must all hold, or a list of such lists."""
    if isinstance(filters, dict):  # a value that JSON has no type for, under its tag
        return _value(filters)
    if not isinstance(filters, list | tuple) or not filters:
        return str(filters)
    if isinstance(filters[0], str):
        name, sign, value = filters
        return f"{name} {sign} {_value(value)}"
    nested = any(not isinstance(each[0], str) for each in filters)
    return (" or " if nested else " and ").join(map(_conditions, filters))


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return _value(value.get("value"))
    return f"({some([_value(each) for each in value])})" if isinstance(value, list) else str(value)


def some(names: Sequence[str], most: int = 12) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")
