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
from daskketch.reductions.moments import banding
from daskketch.reductions.tally import MAX_STATE_BYTES
from daskketch.sources.base import WHOLE_ROWS_BYTES, RowGroup

# A sketch costs little more than a small one while a column of it fits the cache, and all of it a task.
_CHEAP_ROWS, _CHEAP_BYTES = 100_000, 128 << 20
_POOLED = 10
_ABOUT_THE_SAME, _WORTH_FULL_PRECISION = 1.5, 2.0  # times as long as the sketch
_SMALL_CORE_SECONDS = 1.0

_IDLE_WORKER_BYTES = 350 << 20
_STATES_IN_A_THREAD = 3  # two that are summed, and their sum

# Nanoseconds of one core for each row, measured on the benchmark's four workloads.
_DECODE_NS = 5.0  # for each column that is read
_SKETCH_ROWS, _SKETCH_SLOWING = (
    (20_000, 100_000, 1_000_000),
    (1.0, 1.4, 6.0),
)  # as the buckets leave the cache
_SKETCH_NS, _SKETCH_LEVELS_NS = 3.0, 9.0  # for each numeric term, and for each with levels
_EXACT_NS, _EXACT_LEVELS_NS = 3.5, 16.0
_MOMENTS_NS, _MOMENTS_LEVELS_NS = 3.5, 16.0
_PAIR_NS = 0.028  # for each ordered pair of numeric terms
_SECOND_PASS = 1.2  # over the first

# Seconds on the driver: for each multiplication and addition, and for each number of the sketch.
_PRODUCT_SECONDS, _NUMBER_SECONDS, _LEAST_FIT_SECONDS = 3e-11, 1e-8, 0.03


@dataclass(frozen=True)
class Choice:
    """One way to fit the model. A fit on all rows has no m."""

    method: str
    m: int | None
    J: int
    passes: int
    widening: float | None  # of the standard errors; None if the sketch is too small to fit the model
    bytes_per_thread: int
    core_seconds: float  # of the passes
    fit_seconds: float  # on the driver, which further workers do not shorten
    seconds: float  # from the files to the fit, on the threads at hand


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
    cells: Sequence[int]  # the columns of each term
    threads: int

    @property
    def dense(self) -> int:
        """The terms without levels."""
        return self.cells.count(1)

    @property
    def coded(self) -> int:
        return len(self.cells) - self.dense


def make_plan(data: Any, formula: str, levels: Mapping[str, int], options: Mapping[str, Any]) -> Plan:
    job = Job.of(data, formula, Options(**options))
    counts, assumed = _level_counts(job.design, levels)
    shape = _shape(job, counts)
    m, J = _size(shape, options.get("m"), options.get("J"))
    operator_for(replace(job, options=replace(job.options, m=m, J=J)))  # refuses what the pass would refuse
    planned, exact, moments = _sketch(shape, m, J), _exact(shape), _moments(shape)
    others = [rows for rows in (10**4, 10**5, 10**6) if _least_m(shape) <= rows < shape.nrows]
    sketches = [planned, *(_sketch(shape, rows, 1) for rows in others if rows != m * J)]
    client, threads = job.dataset.active_client(), shape.threads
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
        advice=_advice(planned, exact[1], moments),
        choices=[
            *sorted(sketches, key=lambda each: (each.m or 0) * each.J),
            *exact,
            *filter(None, [moments]),
        ],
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
    return _Shape(job, groups, nrows, 1 + sum(cells), regressors, instruments, cells, job.dataset.threads())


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
    slowing = float(np.interp(math.log(m * J), np.log(_SKETCH_ROWS), _SKETCH_SLOWING))
    rate = slowing * (shape.dense * _SKETCH_NS + shape.coded * _SKETCH_LEVELS_NS)
    fit = _fit_seconds(J * (2 * m + 2 * shape.width) * shape.width**2, m * J * shape.width)
    memory = _memory(shape, "countsketch", m, J)
    return Choice("countsketch", m, J, 1, widening, memory, *_times(shape, rate, fit))


def _exact(shape: _Shape) -> tuple[Choice, Choice]:
    """With classical errors, and with robust or clustered ones."""
    rate = shape.dense * _EXACT_NS + shape.coded * _EXACT_LEVELS_NS + shape.dense**2 * _PAIR_NS
    fit, memory = _fit_seconds(10 * shape.width**3, 4 * shape.width**2), _memory(shape, "exact", None, 1)
    name = "exact, clustered" if shape.job.design.clusters else "exact, robust"
    return (
        Choice("exact, classical", None, 1, 1, 1.0, memory, *_times(shape, rate, fit)),
        Choice(name, None, 1, 2, 1.0, memory, *_times(shape, rate, 2 * fit, 1 + _SECOND_PASS)),
    )


def _moments(shape: _Shape) -> Choice | None:
    """None if the tables would pass the limit of a sketch."""
    design, entries = shape.job.design, banding.entries_of(shape.width, shape.cells)
    groupings = 2 if design.frequency and not design.clusters else 1
    numbers = groupings * entries * banding.default_bands(entries)
    if 8 * numbers > MAX_STATE_BYTES:
        return None
    rate = shape.dense * _MOMENTS_NS + shape.coded * _MOMENTS_LEVELS_NS + shape.dense**2 * _PAIR_NS
    times = _times(shape, groupings * rate, _fit_seconds(10 * shape.width**3, 2 * numbers))
    return Choice("moments", None, 1, 1, 1.0, _memory(shape, "moments", None, 1, 8 * numbers), *times)


def _fit_seconds(products: float, numbers: float) -> float:
    return _LEAST_FIT_SECONDS + _PRODUCT_SECONDS * products + _NUMBER_SECONDS * numbers


def _times(shape: _Shape, rate: float, fit: float, passes: float = 1) -> tuple[float, float, float]:
    """The last three fields of a choice, for a method that takes `rate` nanoseconds a row beyond decoding."""
    core_seconds = 1e-9 * passes * shape.nrows * (len(shape.job.design.columns) * _DECODE_NS + rate)
    return core_seconds, fit, fit + core_seconds / min(shape.threads, len(shape.groups))


def _memory(shape: _Shape, method: str, m: int | None, J: int, state_bytes: int | None = None) -> int:
    """Accumulators, one row group as stored, and the columns of it that are decoded at once."""
    job = replace(shape.job, options=replace(shape.job.options, method=method, m=m, J=J))
    operator, largest = (
        make_operator(spec_for(job)),
        max(shape.groups, key=lambda group: group.nrows),
    )
    column = 8 * largest.nrows
    decoded = 4 * column + operator.whole_rows * min(column * len(job.design.columns), WHOLE_ROWS_BYTES)
    return _STATES_IN_A_THREAD * (state_bytes or operator.nbytes(shape.width)) + largest.part.nbytes + decoded


def _advice(planned: Choice, exact: Choice, moments: Choice | None) -> str:
    if exact.core_seconds < _SMALL_CORE_SECONDS:
        return "These data are small. Use --method exact, which gives up no precision."
    sketch = f"-m {planned.m} -J {planned.J}"
    best = moments if moments and moments.seconds < exact.seconds else exact
    full = "--method moments" if best is moments else "--method exact"
    passes = "one pass" if best is moments else "two passes"
    over = best.seconds / planned.seconds
    if over <= _WORTH_FULL_PRECISION or planned.widening is None:
        return (
            f"Use {full}. It gives the full data's precision from {passes}, in {over:.1f} times the time of a "
            f"sketch with {sketch}."
        )
    return (
        f"Sketch with {sketch}, if errors {planned.widening:.1f} times as wide will do. {full} gives the full "
        f"data's precision from {passes}, in {over:.1f} times the time."
    )
