"""Joins the sketches of different rows into the sketch of them all."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from daskketch.design.design import Design
from daskketch.errors import SketchError, listing
from daskketch.json_values import digest, encode
from daskketch.reductions.base import Operator
from daskketch.reductions.fold import Fold, Partial
from daskketch.reductions.methods import make_operator
from daskketch.reductions.tally import Tally
from daskketch.storage.overlap import check_apart, check_keys
from daskketch.storage.provenance import Provenance
from daskketch.storage.record import Record


def merge(records: Sequence[Record]) -> Record:
    """The result has the first one's formula and seed."""
    first = records[0]
    for record in records:
        _check_whole(record)
        _check_alike(first, record)
    operator = make_operator(first.spec)
    total = resumed(operator, first)
    one_response = all(record.design.response == first.design.response for record in records)
    check_apart([record.provenance for record in records], one_response)
    provenance = tuple(each for record in records for each in record.provenance)
    check_random_numbers(first, provenance)
    for record in records[1:]:
        partial = resumed(operator, record)
        if record.design.response != first.design.response:
            partial = replace(partial, tally=replace(partial.tally, has_cross=False))
        total = Fold(first.design, operator).combine([total, partial])
    return Record.finished(operator, first.design, total, provenance) if records[1:] else first


def resumed(operator: Operator[Any], record: Record) -> Partial:
    """The record as a partial result that can be combined with others, if its method allows that."""
    _check_whole(record)
    tally = Tally.of_finished(record.basis, record.compressed.totals, record.n_dropped)
    return Partial(tally, operator.resume(record.compressed), operator.nbytes(len(record.basis.cells)))


def check_random_numbers(record: Record, provenance: Sequence[Provenance]) -> None:
    if not (record.spec.method == "exact" or (record.compressed.kind.exact and record.spec.clusters)):
        check_keys(provenance)


def terms_apart(one: Design, other: Design) -> list[str]:
    """The terms that only one of the designs has."""
    names = [{variables: name for name, variables in design.products} for design in (one, other)]
    return sorted((names[0] | names[1])[variables] for variables in names[0].keys() ^ names[1].keys())


def _check_whole(record: Record) -> None:
    if record.effects:
        raise SketchError(
            "A sketch made with absorb= cannot be merged or updated: further rows change the effects, and so "
            "every row that was demeaned with them. Sketch all the data at once."
        )
    if record.reading is not None or record.compressed.share_read is not None:
        raise SketchError(
            "A sketch made with fraction= cannot be merged or updated, since it stands for rows that it did "
            "not read. Sketch all the data at once."
        )


def _to_share(record: Record) -> dict[str, Any]:
    """The options in which sketches must agree. With one sketch, the two poolings are the same."""
    shared = {name: value for name, value in record.options.items() if name not in ("seed", "missing")}
    pooling = "independent" if record.spec.independent else "disjoint"
    return {**shared, "pooling": pooling, "bands": record.spec.bands}


def _check_alike(first: Record, other: Record) -> None:
    for (option, one), another in zip(_to_share(first).items(), _to_share(other).values(), strict=True):
        if one != another:
            raise SketchError(
                f"The sketches differ in {option}: {one!r} against {another!r}. "
                "Make them with the same options to merge them."
            )
    if apart := terms_apart(first.design, other.design):
        raise SketchError(
            f"The sketches differ in their terms: not all have {listing(apart)}. Use the same terms."
        )
    states = first.design.states, other.design.states
    for code in states[0].keys() | states[1].keys():
        if digest(encode(states[0].get(code))) != digest(encode(states[1].get(code))):
            raise SketchError(
                f"The sketches differ in transform state: {code} learned other values from each one's data. "
                "Use update(), which keeps the first state, or write the constants into the term."
            )
