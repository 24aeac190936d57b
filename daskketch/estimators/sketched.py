"""The passes that make a sketch of all the rows."""

from dataclasses import replace
from typing import Any

from daskketch.design.basis import Basis
from daskketch.design.coding import coding_matrix
from daskketch.design.model import Model
from daskketch.errors import SketchError, listing, warn
from daskketch.estimators.job import Job
from daskketch.estimators.transforms import learn
from daskketch.reductions.base import Operator, SketchSpec
from daskketch.reductions.fold import Fold
from daskketch.reductions.methods import make_operator
from daskketch.reductions.tally import check_size
from daskketch.storage.record import Record

_DEFAULT_TOTAL_ROWS = 20_000
_SLOW_SECONDS = 60
_BYTES_FOR_EACH_VALUE = 4  # of stored data, roughly


def spec_for(job: Job) -> SketchSpec:
    """The options that decide the sketch, with their defaults filled in."""
    options, design = job.options, job.design
    spec = SketchSpec(
        options.method, 0, 1, "disjoint", options.drawn_seed(), 0, design.frequency, len(design.clusters)
    )
    if options.method == "exact":
        return spec
    if options.method == "moments":
        return replace(spec, m=options.m or 0)
    m = options.m or max(-(-_DEFAULT_TOTAL_ROWS // options.J), 2_000, 20 * len(design.products))
    spec = replace(spec, m=m, J=options.J, pooling=options.pooling)
    return replace(spec, bands=_cluster_bands(spec)) if design.clusters else spec


def _cluster_bands(spec: SketchSpec) -> int:
    """More bands give more degrees of freedom, but leave buckets idle where clusters are few."""
    shares = 1 if spec.independent else spec.J
    wanted = max(100, spec.m * shares // 100)
    return shares * min(spec.m, max(10, -(-wanted // shares)))


def operator_for(job: Job) -> Operator[Any]:
    """The job's method. A sketch that is past the limits is refused here, before any pass."""
    spec = spec_for(job)
    if spec.method == "moments" and spec.m == 1:
        raise SketchError("method='moments' needs at least m=2 bands for its standard errors. Leave m out.")
    if spec.method == "moments" and job.options.J > 1:
        warn("method='moments' gives the full data's fit, so it makes one sketch and ignores J.")
    # Every method needs this much. It is checked first, since m and J may be too large for a float.
    check_size(1 + len(job.design.products), lambda width: 8 * spec.m * spec.J * width)
    operator = make_operator(spec)
    Fold(job.design, operator).check_size()
    if job.design.clusters and not operator.supports_bands:
        raise SketchError(
            f"method={spec.method!r} cannot give clustered errors. Use 'moments', 'countsketch' or 'exact'."
        )
    if spec.clusters > 1 and not operator.kind.exact:
        raise SketchError(
            f"method={spec.method!r} cannot cluster by both {listing(job.options.clusters)}. "
            "Use method='moments' or 'exact'."
        )
    return operator


def sketch_all(job: Job, operator: Any) -> Record:
    """One pass, after any that the transforms need, and one that a sampler by leverage needs for its scores."""
    job, basis = replace(job, design=learn(job.design, job.dataset)), None
    if getattr(operator, "needs_factor", False):
        job.dataset.allow_rereading()
        first = _one_pass(job, make_operator(replace(operator.spec, method="exact")), None, "scoring")
        # Rows are scored by their regressors, or for 2SLS by their instruments.
        model = Model.of(first.design.formula, first.basis)
        scored = coding_matrix(model.exogenous + model.instruments, len(first.basis.cells))
        operator, basis = operator.scored(first.compressed, scored), first.basis
    return _one_pass(job, operator, basis, "sketching")


def _one_pass(job: Job, operator: Operator[Any], basis: Basis | None, title: str) -> Record:
    fold = Fold(job.design, operator, basis)
    nbytes = sum(part.nbytes for part in job.dataset.parts_for(fold.request))
    nrows = nbytes // (_BYTES_FOR_EACH_VALUE * max(1, len(job.design.columns)))
    seconds = operator.slow_seconds(nrows, fold.expected_width)
    if seconds > _SLOW_SECONDS:
        warn(
            f"method={operator.spec.method!r} will take about {seconds / 60:,.0f} core-minutes on these data, "
            "since each value is touched many times. 'countsketch' and 'gaussian' are as precise, and faster."
        )
    (partial,) = job.dataset.run(fold, title=title)
    return Record.finished(operator, job.design, partial, job.provenance(operator.spec.seed))


def oversized(record: Record) -> list[str]:
    """A warning, if the sketch is no smaller than the data."""
    rows, nrows = record.spec.m * record.spec.J, record.compressed.totals.nrows
    if rows < nrows or record.compressed.kind.exact:
        return []
    return [
        f"The sketch has at least as many rows as the data, {rows:,} against {nrows:,}, so it saves nothing "
        'and can only add error. Use method="exact".'
    ]
