"""What a pass would cost and give, from the footers alone."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskketch import sizing
from daskketch.design.design import Design
from daskketch.design.terms import Factor, Term
from daskketch.errors import SketchError, suggest
from daskketch.estimators.job import Job
from daskketch.estimators.options import Options
from daskketch.estimators.sketched import operator_for, spec_for
from daskketch.reductions.fold import ASSUMED_LEVELS
from daskketch.reductions.methods import make_operator
from daskketch.sources.base import WHOLE_ROWS_BYTES, RowGroup

# A sketch costs little more than a small one while a column of it fits the cache, and all of it a task.
_CHEAP_ROWS, _CHEAP_BYTES = 100_000, 128 << 20
_POOLED = 10
_ABOUT_THE_SAME = 1.5

_IDLE_WORKER_BYTES = 350 << 20
_STATES_IN_A_THREAD = 3  # two that are summed, and their sum

# Nanoseconds of one core for each row and term, decoding included, measured on Snappy Parquet.
_SKETCH_ROWS, _SKETCH_NS = (20_000, 100_000, 1_000_000), (9.0, 10.0, 24.0)
_EXACT_NS, _EXACT_NS_FOR_EACH_PAIR, _SECOND_PASS = 9.0, 0.03, 1.0


@dataclass(frozen=True)
class Choice:
    """One way to fit the model. An exact fit has no m."""

    method: str
    m: int | None
    J: int
    passes: int
    widening: float | None  # of the standard errors; None if the sketch is too small to fit the model
    bytes_per_thread: int
    core_seconds: float


@dataclass(frozen=True)
class Plan:
    formula: str
    files: int
    row_groups: int
    nobs: int  # before missing values and filters take any
    bytes_to_read: int
    bytes_stored: int
    columns: int
    coefficients: int
    instruments: int  # with the exogenous regressors; zero for OLS
    assumed_levels: dict[str, int]
    filtered: bool
    m: int
    J: int
    widening: float | None
    threads: int
    threads_per_worker: int
    bytes_per_worker: int
    exact_costs_about_the_same: bool
    advice: str
    choices: list[Choice]


@dataclass(frozen=True)
class _Shape:
    job: Job
    groups: Sequence[RowGroup]
    nrows: int
    width: int  # of the sketch
    regressors: int
    instruments: int  # with the exogenous regressors; zero for OLS
    dense: int  # terms without levels


def make_plan(data: Any, formula: str, levels: Mapping[str, int], options: Mapping[str, Any]) -> Plan:
    job = Job.of(data, formula, Options(**options))
    counts, assumed = _level_counts(job.design, levels)
    shape = _shape(job, counts)
    m, J = _size(shape, options.get("m"), options.get("J"))
    operator_for(replace(job, options=replace(job.options, m=m, J=J)))  # refuses what the pass would refuse
    planned, exact = _sketch(shape, m, J), _exact(shape)
    others = [rows for rows in (10**4, 10**5, 10**6) if _least_m(shape) <= rows < shape.nrows]
    sketches = [planned, *(_sketch(shape, rows, 1) for rows in others if rows != m * J)]
    client, threads = job.dataset.active_client(), job.dataset.threads()
    per_worker = max(client.nthreads().values(), default=1) if client else threads
    return Plan(
        formula=formula,
        files=len(job.dataset.source.inputs),
        row_groups=len(shape.groups),
        nobs=shape.nrows,
        bytes_to_read=sum(group.part.nbytes for group in shape.groups),
        bytes_stored=sum(file.size for file in job.dataset.source.inputs),
        columns=shape.width,
        coefficients=shape.regressors,
        instruments=shape.instruments,
        assumed_levels=dict.fromkeys(assumed, ASSUMED_LEVELS),
        filtered=job.options.filters is not None,
        m=m,
        J=J,
        widening=planned.widening,
        threads=threads,
        threads_per_worker=per_worker,
        bytes_per_worker=_IDLE_WORKER_BYTES + per_worker * planned.bytes_per_thread,
        exact_costs_about_the_same=exact[0].core_seconds <= _ABOUT_THE_SAME * planned.core_seconds,
        advice=_advice(planned, *exact),
        choices=[*sorted(sketches, key=lambda each: (each.m or 0) * each.J), *exact],
    )


def _level_counts(design: Design, given: Mapping[str, int]) -> tuple[dict[str, int], list[str]]:
    """The levels of each categorical factor, by its code, and the names of those that were not given."""
    coded = [f for f in design.factors.values() if f.as_levels or design.text.intersection(f.columns)]
    names = {factor.code: _plain_name(factor) for factor in coded}
    for name in given.keys() - names.values():
        raise SketchError(
            f"--levels names {name!r}, which is no categorical here.{suggest(name, names.values())}"
        )
    counts = {code: given.get(name, ASSUMED_LEVELS) for code, name in names.items()}
    return counts, [name for name in names.values() if name not in given]


def _plain_name(factor: Factor) -> str:
    return factor.columns[0] if factor.is_column else factor.name


def _shape(job: Job, levels: Mapping[str, int]) -> _Shape:
    design, formula = job.design, job.design.formula
    groups = job.row_groups()
    cells = [math.prod(levels.get(code, 1) for code, _ in variables) for _, variables in design.products]

    def coefficients(terms: Sequence[Term]) -> int:
        """At most: an interaction loses further levels to the terms beside it."""
        return sum(max(math.prod(levels.get(f.code, 1) for f in term.factors) - 1, 1) for term in terms)

    regressors = coefficients(formula.controls + formula.endogenous)
    instruments = coefficients(formula.controls + formula.instruments) if formula.endogenous else 0
    nrows = sum(group.nrows for group in groups)
    return _Shape(job, groups, nrows, 1 + sum(cells), regressors, instruments, cells.count(1))


def _least_m(shape: _Shape) -> int:
    return 20 * max(shape.regressors, shape.instruments, 100)


def _size(shape: _Shape, m: int | None, J: int | None) -> tuple[int, int]:
    """The largest sketch that is still cheap. 2SLS is not pooled: an average keeps each small fit's bias."""
    least = _least_m(shape)
    wanted = max(shape.nrows // 10, sizing.m1_iv(shape.instruments, 1) if shape.instruments else 0)
    total = min(wanted, _CHEAP_ROWS, _CHEAP_BYTES // (8 * shape.width))
    if J is None:
        J = _POOLED if m is None and not shape.instruments and total >= _POOLED * least else 1
    return m or max(least, int(float(f"{total / J:.2g}"))), J


def _sketch(shape: _Shape, m: int, J: int) -> Choice:
    n, p, widening = shape.nrows, shape.regressors, None
    if m > max(p, shape.instruments) + 1 and n > p:
        # Each of the J fits spends p of its rows.
        widening = math.sqrt(1 + (n - p) / (J * (m - p - 1)))
    rate = float(np.interp(math.log(m * J), np.log(_SKETCH_ROWS), _SKETCH_NS))
    seconds = 1e-9 * n * len(shape.job.design.products) * rate
    return Choice("countsketch", m, J, 1, widening, _memory(shape, "countsketch", m, J), seconds)


def _exact(shape: _Shape) -> tuple[Choice, Choice]:
    """With classical errors, and with robust or clustered ones."""
    rate = len(shape.job.design.products) * _EXACT_NS + shape.dense**2 * _EXACT_NS_FOR_EACH_PAIR
    seconds = 1e-9 * shape.nrows * rate
    classical = Choice("exact, classical", None, 1, 1, 1.0, _memory(shape, "exact", None, 1), seconds)
    name = "exact, clustered" if shape.job.design.clusters else "exact, robust"
    return classical, replace(classical, method=name, passes=2, core_seconds=seconds * (1 + _SECOND_PASS))


def _memory(shape: _Shape, method: str, m: int | None, J: int) -> int:
    """Accumulators, one row group as stored, and the columns of it that are decoded at once."""
    job = replace(shape.job, options=replace(shape.job.options, method=method, m=m, J=J))
    operator, largest = (
        make_operator(spec_for(job)),
        max(shape.groups, key=lambda group: group.nrows),
    )
    column = 8 * largest.nrows
    decoded = 4 * column + operator.whole_rows * min(column * len(job.design.columns), WHOLE_ROWS_BYTES)
    return _STATES_IN_A_THREAD * operator.nbytes(shape.width) + largest.part.nbytes + decoded


def _advice(planned: Choice, classical: Choice, robust: Choice) -> str:
    one, two = (each.core_seconds / planned.core_seconds for each in (classical, robust))
    use = f"-m {planned.m} -J {planned.J}"
    if robust.core_seconds < 10:
        return "These data are small. Use --method exact, which gives up no precision."
    if one <= _ABOUT_THE_SAME:
        return (
            f"--method exact costs about the same: {one:.1f} times as much with classical errors, and {two:.1f} with "
            f"robust ones. For one model, prefer it. For many models with robust errors, sketch with {use}."
        )
    return (
        f"Sketch with {use}. --method exact costs {one:.1f} times as much with classical errors, and "
        f"{two:.1f} times with robust ones."
    )
