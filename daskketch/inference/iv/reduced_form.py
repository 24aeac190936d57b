"""The auxiliary regressions behind every test, on all J sketches stacked.

Each is an OLS fit on the sketch's rows, so `variance` gives it the covariance that their kind calls for.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from daskketch.compressed import SketchKind
from daskketch.errors import SketchError
from daskketch.inference.blocks import Block, Model
from daskketch.inference.covariances import Covariance, for_instrument_tests
from daskketch.inference.fits import BlockFit, fit_block
from daskketch.inference.hypotheses import untestable, wald
from daskketch.inference.liml import liml, split
from daskketch.inference.linalg import collinear, invert, triangle
from daskketch.inference.problem import Problem
from daskketch.inference.results import Estimate, FirstStage, FitOptions, Variance
from daskketch.inference.variance import variance
from daskketch.inference.variance.exact import counted_parameters
from daskketch.inference.variance.projections import (
    homoskedastic_full,
    shows_full_variance,
    sketch_variance,
    with_full_variance,
)
from daskketch.inference.variance.sandwich import small_sample_factor

# The second pass needs a residual for each pair of endogenous columns.
MOST_ENDOGENOUS_IN_A_PASS = 3


@dataclass(frozen=True)
class ReducedForm:
    """Vectors of weights refer to the K endogenous regressors and, last, the response."""

    problem: Problem
    fit: BlockFit  # 2SLS or LIML
    options: FitOptions
    gathered: Mapping[str, Variance] = field(default_factory=dict)  # by an exact fit's second pass
    stages: tuple[FirstStage, ...] = ()  # known already, unless the estimate was an average

    @classmethod
    def of(cls, problem: Problem, estimate: Estimate) -> "ReducedForm":
        if problem.data.kind is SketchKind.GREEDY:  # its auxiliary sketch gives no population variance
            problem = replace(problem, data=replace(problem.data, auxiliary_sketch=None))
        columns, count = tuple(estimate.columns.tolist()), len(estimate.first_stage)
        model = Model(problem.response, columns[:-count], columns[-count:], estimate.instruments)
        fit, options = fit_block(Block.of(problem.data, model, slice(None), 1), model), estimate.options
        if options.estimator == "liml":
            fit = liml(fit, options.cov)
        options = for_instrument_tests(problem.setting, options)
        averaged = options.combine == "average" and problem.data.J > 1
        return cls(problem, fit, options, estimate.auxiliary, () if averaged else estimate.first_stage)

    @property
    def excluded(self) -> int:
        return len(self.fit.model.instruments)

    @property
    def endogenous(self) -> int:
        return len(self.fit.model.endogenous)

    @property
    def explained(self) -> np.ndarray:
        """(q, K + 1) the coefficients of the excluded instruments, once those are made orthonormal."""
        return split(self.fit)[0]

    @cached_property
    def basis(self) -> np.ndarray:
        """Weights, as columns, for each endogenous regressor and the OLS residual, scaled to equal lengths."""
        partialled = np.vstack(split(self.fit))
        basis = np.eye(self.endogenous + 1)
        basis[:, -1] = invert(triangle(partialled))[:, -1]
        return basis / np.linalg.norm(partialled @ basis, axis=0)

    def needs_pass(self, cov: str) -> bool:
        return self.problem.covariance(self._options(cov)) is Covariance.SECOND_PASS

    def variance(self, weights: np.ndarray, cov: str, *, restricted: bool = False) -> Variance:
        """For the regression of a weighted sum on Z. `restricted` takes residuals that ignore the instruments."""
        if self.needs_pass(cov):
            return self._polarised(weights)
        fit = self._regression(weights, restricted)
        spread = self._direct(fit, cov)
        if not restricted:
            return spread
        spare = fit.df + self.excluded  # no coefficient of an instrument was fitted
        # A score test does not reject too often as a Wald test does, so it needs no warning of that.
        return replace(spread, covariance=spread.covariance * (fit.df / spare), row_wise=False)

    def structural_variance(self, cov: str) -> Variance:
        """For the regression of the fit's residual on Z, from that residual itself."""
        if self.needs_pass(cov):
            return self._gathered("structural")
        fit = self._on_instruments(self.fit.combination)
        spread = self._direct(fit, cov)
        if spread.banding is not None:
            return replace(spread, covariance=spread.covariance / spread.factor)
        spare = fit.block.count if self.problem.data.kind.exact else self.fit.df
        return replace(spread, covariance=spread.covariance * (fit.df / spare))

    def control_variance(self, cov: str) -> Variance:
        return self._gathered("control") if self.needs_pass(cov) else self._direct(self.control, cov)

    def white(self, spread: Variance) -> np.ndarray:
        """The covariance of the excluded instruments' coefficients, in the units of `explained`."""
        end = len(self.fit.model.z)
        tested = slice(end - self.excluded, end)
        metric = self.fit.block.factor[tested, tested]
        return metric @ spread.covariance[tested, tested] @ metric.T

    def distance(self, weights: np.ndarray, spread: Variance, free: np.ndarray | None = None) -> float:
        """The Wald statistic, for each restriction, that the instruments explain nothing of a weighted sum.

        Any multiple of the sums whose weights are the columns of `free` may first be taken from it.
        """
        across = np.eye(self.excluded)
        if free is not None:
            across = np.linalg.qr(self.explained @ free, mode="complete")[0][:, free.shape[1] :]
        return checked_wald(
            across.T @ self.explained @ weights, across.T @ self.white(spread) @ across, spread
        )

    @cached_property
    def control(self) -> BlockFit:
        """OLS on the regressors and, last, those first-stage fitted values that add anything to them."""
        block, model = self.fit.block, self.fit.model
        end, p = len(model.z), self.fit.p
        fitted = np.zeros((len(block.columns), self.endogenous))
        fitted[:end] = self._inverse @ block.factor[:end, end:-1]
        terms = np.hstack([np.eye(len(fitted))[:, block.places(model.x)], fitted])
        repeated = [k for k in collinear(block.factor @ terms, block.tolerance @ np.abs(terms)) if k >= p]
        terms = np.delete(terms, repeated, axis=1)

        turn, factor = np.linalg.qr(block.factor @ terms)
        root = invert(factor)
        params = root @ (block.factor[:, -1] @ turn)
        combination = -terms @ params
        combination[-1] = 1
        # Fitted values are no columns of the problem, so instruments stand in for them.
        stand_in = Model(model.response, model.x + model.instruments[: len(params) - p])
        return BlockFit(stand_in, block, params, combination, terms[:-1] @ root, root)

    def plan(self) -> dict[str, BlockFit]:
        """The regressions whose residuals must join the second pass, since no other will follow."""
        fits = {"structural": self._on_instruments(self.fit.combination), "control": self.control}
        if self.endogenous <= MOST_ENDOGENOUS_IN_A_PASS:
            for i, j in combinations_with_replacement(range(self.endogenous + 1), 2):
                if i == j < self.endogenous:  # the pass has this residual anyway
                    fits[f"{i} {j}"] = self.fit.first_stage(self.fit.model.endogenous[i])
                else:
                    fits[f"{i} {j}"] = self._regression(self.basis[:, list({i, j})].sum(axis=1))
        return fits

    def gather(self) -> dict[str, Variance]:
        """The variances of those regressions, which are far smaller than the scores behind them."""
        assert self.problem.scores is not None
        plan, options = self.plan(), self._options(self.options.cov)
        found = {name: variance(self.problem, [fit], options) for name, fit in plan.items()}
        # Hansen's statistic has none of the small-sample factors of HC1 and CR1.
        fit, clusters = (
            plan["structural"],
            min(each.n_clusters or 0 for each in self.problem.scores.groupings),
        )
        factor = small_sample_factor(fit.block.count, counted_parameters(self.problem, fit), clusters or None)
        found["structural"] = replace(found["structural"], covariance=found["structural"].covariance / factor)
        return found

    def _polarised(self, weights: np.ndarray) -> Variance:
        """A sandwich is quadratic in the weights, so those of the basis and of its pairs give all others."""
        count = self.endogenous
        if self.gathered and count > MOST_ENDOGENOUS_IN_A_PASS:
            raise SketchError(
                f"An exact fit gathers what this test needs for at most {MOST_ENDOGENOUS_IN_A_PASS} endogenous "
                "regressors. Fit with cov='classical', or with method='countsketch' and a large m."
            )
        alone = [self._gathered(f"{i} {i}").covariance for i in range(count + 1)]
        alone[:count] = [V * self.basis[i, i] ** 2 for i, V in enumerate(alone[:count])]
        shares, total = np.linalg.solve(self.basis, weights), np.zeros_like(alone[0])
        for i, j in combinations_with_replacement(range(count + 1), 2):
            part = alone[i] if i == j else self._gathered(f"{i} {j}").covariance - alone[i] - alone[j]
            total += shares[i] * shares[j] * part
        return replace(self._gathered(f"{count} {count}"), covariance=total)

    def _gathered(self, name: str) -> Variance:
        if name not in self.gathered:
            raise SketchError(
                "This test needs robust or clustered scores from a second pass, and this exact fit made none. "
                "Fit with iv(formula, data, method='exact') and leave cov and target unset, or sketch with "
                "method='countsketch'."
            )
        return self.gathered[name]

    def _options(self, cov: str) -> FitOptions:
        # Every hypothesis is about the population: the full data's own statistic is never zero.
        return FitOptions(cov, "population", "stack", "complete")

    def _direct(self, fit: BlockFit, cov: str) -> Variance:
        options = self._options(cov)
        if cov == "classical" and shows_full_variance(self.problem.data):
            # The textbook formula on a countsketch omits the full fit's variance, which matters as mJ nears n.
            sketch_variances = [sketch_variance(fit)]
            return with_full_variance(
                self.problem, [fit], options, sketch_variances, homoskedastic_full([fit], sketch_variances), 1
            )
        return variance(self.problem, [fit], options)

    @cached_property
    def _inverse(self) -> np.ndarray:
        end = len(self.fit.model.z)
        return invert(self.fit.block.factor[:end, :end])

    def _regression(self, weights: np.ndarray, restricted: bool = False) -> BlockFit:
        block, end = self.fit.block, len(self.fit.model.z)
        used = end - self.excluded if restricted else end
        combination = np.concatenate([np.zeros(end), weights])
        combination[:used] = -self._inverse[:used, :used] @ block.factor[:used, end:] @ weights
        return self._on_instruments(combination)

    def _on_instruments(self, residual: np.ndarray) -> BlockFit:
        """A regression on Z as far as its variance goes: that needs the residual, and not the coefficients."""
        model, root = self.fit.model, self._inverse
        return BlockFit(
            Model(model.response, model.z), self.fit.block, np.zeros(len(root)), residual, root, root
        )


def checked_wald(gap: np.ndarray, covariance: np.ndarray, spread: Variance) -> float:
    statistic = wald(gap, covariance) if len(gap) <= spread.rank else np.nan
    if np.isnan(statistic):
        raise SketchError(untestable(len(gap), spread))
    return statistic
