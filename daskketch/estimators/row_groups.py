"""Estimates from a random share of the row groups: `fraction=` and `precision=`."""

import math
import sys
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from daskketch.compressed import SketchKind
from daskketch.engine.progress import wanted
from daskketch.errors import SketchError, suggest, warn
from daskketch.estimators.fitting import fit
from daskketch.estimators.job import Job
from daskketch.estimators.regression import Regression
from daskketch.estimators.sketched import operator_for
from daskketch.estimators.transforms import learn
from daskketch.inference.covariances import Setting, choose
from daskketch.inference.hypotheses import intervals
from daskketch.inference.results import FitOptions
from daskketch.kernels.hashing import generator
from daskketch.reductions.fold import Fold, Partial
from daskketch.reductions.grouping import Grouping
from daskketch.reductions.methods import make_operator
from daskketch.storage.record import Reading, Record

_MOST_BANDS = 100  # beyond this, groups share bands; more would barely change a critical value
_FEWEST_GROUPS = 10
_FIRST_ROUND = 30
# Stopping as soon as a noisy error dips under the goal would favour errors that are too small.
# Rounds that overshoot, and grow by half at least, leave little of that bias.
_OVERSHOOT, _LEAST_GROWTH, _MOST_GROWTH = 1.2, 1.5, 4.0


class _Sample:
    """The row groups in a random order, of which ever more are read."""

    def __init__(self, job: Job, option: str, fraction: float = 1.0) -> None:
        if job.design.clusters:
            raise SketchError(
                f"{option} treats row groups as the clusters, so it cannot be used with cluster=."
            )
        if job.options.checkpoint is not None:
            raise SketchError(f"{option} reads little and keeps no checkpoint. Leave checkpoint= out.")
        operator = operator_for(job)
        spec = operator.spec
        if not operator.supports_bands:
            raise SketchError(
                f"{option} works with method='countsketch', 'moments' or 'exact', not {spec.method!r}."
            )
        groups = job.row_groups()
        self.groups = [groups[at] for at in generator(spec.seed, "row groups").permutation(len(groups))]
        self.planned = math.ceil(round(fraction * len(groups), 9))
        fewest = max(_FEWEST_GROUPS, spec.J)
        if self.planned < min(fewest, len(groups)) or self.planned < spec.J:
            remedy = (
                f"fraction={fewest / len(groups):.2g} or more" if len(groups) > fewest else "all of the data"
            )
            raise SketchError(
                f"{option} would read {self.planned} of {len(groups):,} row groups. Standard errors need at "
                f"least {fewest}, and {_FIRST_ROUND} to be reliable. Use {remedy}, or write smaller row groups."
            )
        bands = min(self.planned, max(_MOST_BANDS, spec.J), spec.m or _MOST_BANDS)
        self.job, self.operator = job, make_operator(replace(spec, bands=max(bands, spec.J)))
        self.read = 0
        self._partial: Partial | None = None

    def extend(self, count: int, progress: bool | None) -> None:
        """Read on, until `count` groups have been read."""
        bands = self.operator.spec.bands
        if (
            self.operator.kind is SketchKind.MOMENTS
        ):  # it gives each group a band of its own, as far as it can
            bands = 0
        band_of = {
            group.part.label: at % (bands or count)
            for at, group in enumerate(self.groups[:count])
            if at >= self.read
        }
        # Groups of one file go side by side, so that its footer is read once.
        parts = sorted((group.part for group in self.groups[self.read : count]), key=lambda part: part.label)
        dataset = replace(self.job.dataset, parts=parts, progress=progress)
        # Transforms learn from the first round alone: all rounds must sketch the same columns.
        self.job = replace(self.job, design=learn(self.job.design, dataset))
        fold = Fold(self.job.design, self.operator, row_groups=Grouping(parts=band_of, bands=bands))
        (partial,) = dataset.run(fold, title="sketching")
        self._partial = partial if self._partial is None else fold.combine([self._partial, partial])
        self.read = count

    def fit_options(self, count: int) -> FitOptions:
        """For a fit on so many of the groups."""
        instrumented, share = bool(self.job.design.formula.endogenous), min(count / len(self.groups), 1)
        return choose(Setting.of(self.operator.kind, 0, share, instrumented, True), **self.job.options.of_fit)

    def fit(self, options: FitOptions) -> Regression:
        return fit(self.record(), self.job.design.formula, options, self.job.dataset)

    def record(self) -> Record:
        assert self._partial is not None
        provenance = self.job.provenance(self.operator.spec.seed)
        record = Record.finished(self.operator, self.job.design, self._partial, provenance)
        sizes = [
            (len(groups), sum(group.nrows for group in groups), sum(group.part.nbytes for group in groups))
            for groups in (self.groups[: self.read], self.groups)
        ]
        compressed = replace(record.compressed, share_read=self.read / len(self.groups))
        return replace(record, compressed=compressed, reading=Reading(*sizes[0], *sizes[1]))


def sketch_fraction(job: Job, fraction: float) -> Record:
    sample = _Sample(job, f"fraction={fraction}", fraction)
    sample.extend(sample.planned, job.options.progress)
    return sample.record()


def fit_fraction(job: Job, fraction: float) -> Regression:
    sample = _Sample(job, f"fraction={fraction}", fraction)
    options = sample.fit_options(sample.planned)
    sample.extend(sample.planned, job.options.progress)
    return sample.fit(options)


def fit_to_precision(job: Job, goals: Any) -> Regression:
    _check_goals(job, goals)
    if job.options.method == "exact" and (job.options.m is not None or job.options.J > 1):
        warn("precision= uses method='exact', which ignores m and J. To sketch, pass method='countsketch'.")
    sample = _Sample(job, "precision=")
    total, count = len(sample.groups), max(_FIRST_ROUND, job.options.J)
    sample.fit_options(0)  # refuses now what a round could not give
    while True:
        options = sample.fit_options(count)
        sample.extend(min(count, total), progress=False)
        try:
            result = sample.fit(options)
        except SketchError:
            if sample.read == total:
                raise
            count *= 2  # more groups may hold the rows or levels that were lacking
            continue
        errors = dict(
            zip(result.coefficients, np.nan_to_num(result.estimate.errors, nan=math.inf), strict=True)
        )
        if wanted(job.options.progress):
            _show_round(result, goals, sample.read, total)
        shortfall = max(errors.get(name, math.inf) / goal for name, goal in goals.items())
        if shortfall <= 1 or sample.read == total:
            break
        count = math.ceil(count * min(max(_OVERSHOOT * min(shortfall, 10) ** 2, _LEAST_GROWTH), _MOST_GROWTH))
    for name, goal in goals.items():
        if name not in errors:
            raise _no_coefficient(name, list(errors))
        if errors[name] > goal:
            remedy = (
                ""
                if result.record.compressed.kind.exact
                else " A larger m, or method='exact', would narrow it."
            )
            warn(
                f"All the data were read, and the error of {name!r} is {errors[name]:.3g}, not {goal:g}.{remedy}"
            )
    return result


def _check_goals(job: Job, goals: Any) -> None:
    if job.options.fraction is not None:
        raise SketchError("Give fraction= or precision=, not both: each decides how much is read.")
    if not (
        isinstance(goals, Mapping)
        and goals
        and all(isinstance(g, Real) and float(g) > 0 for g in goals.values())
    ):
        raise SketchError(
            "precision= takes the standard error wanted for some coefficients, as in {'educ': 0.001}."
        )
    formula = job.design.formula
    terms = formula.controls + formula.endogenous
    stems = [factor.name for term in terms for factor in term.factors]
    for name in goals:  # levels are not known yet, but a misspelt name need not cost a full pass
        if name not in (term.name for term in terms) and not any(f"{stem}[" in str(name) for stem in stems):
            raise _no_coefficient(str(name), [term.name for term in terms])


def _no_coefficient(name: str, known: list[str]) -> SketchError:
    return SketchError(
        f"precision= names {name!r}, which is not a coefficient of the fit.{suggest(name, known)}"
    )


def _show_round(result: Regression, goals: Mapping[str, float], read: int, total: int) -> None:
    rows = zip(result.coefficients, intervals(result.estimate), result.estimate.errors, strict=True)
    shown = [
        f"{name!r} [{low:.5g}, {high:.5g}], error {error:.3g}"
        for name, (low, high), error in rows
        if name in goals
    ]
    print(f"{read:,} of {total:,} row groups: {'; '.join(shown) or 'not yet identified'}", file=sys.stderr)
