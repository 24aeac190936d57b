"""From a problem to the fits that are averaged, or to one fit on the stacked sketches."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from daskketch.compressed import SketchKind
from daskketch.errors import SketchError, listing
from daskketch.inference.blocks import Block, Model
from daskketch.inference.conditioning import check_conditioning
from daskketch.inference.fits import BlockFit, fit_block
from daskketch.inference.identification import (
    Identification,
    identify,
    lost_columns,
    lost_to_rounding,
    spelled,
)
from daskketch.inference.liml import liml
from daskketch.inference.problem import Problem
from daskketch.inference.results import FitOptions
from daskketch.threads import map_threads

FEWEST_BANDS_IN_A_SKETCH = 4


@dataclass(frozen=True)
class Solution:
    problem: Problem
    model: Model  # the columns that were kept
    fits: list[BlockFit]  # the estimate is their mean
    # Only where the average had to give way to the stack: each sketch, and what it identifies.
    unpooled: list[tuple[Block, Identification]]
    warnings: list[str]


def solve(problem: Problem, options: FitOptions) -> Solution:
    """Fit OLS, or 2SLS or LIML if the problem has endogenous regressors."""
    if options.estimator in ("partial", "combined") and problem.data.totals.cross is None:
        raise SketchError(
            f"estimator={options.estimator!r} needs X'y, so the data must be sketched with "
            f"{problem.names[problem.response]!r} left of ~. Use estimator='complete'."
        )
    solution = _least_squares(problem, options)
    if options.estimator != "liml":
        return solution
    return replace(solution, fits=[liml(fit, options.cov) for fit in solution.fits])


def _least_squares(problem: Problem, options: FitOptions) -> Solution:
    data, model = problem.data, model_of(problem)
    spans = [slice(int(lo), int(hi)) for lo, hi in pairwise(data.bounds)]
    if options.combine == "stack":
        spans = [slice(None)]

    def block_of(span: slice) -> tuple[Block, bool]:
        block = Block.of(data, model, span, len(spans))
        return block, block.regular

    blocks, regular = map(list, zip(*map_threads(block_of, spans, data.rows.size // len(spans)), strict=True))
    _check_size(problem, model, blocks)

    warnings: list[str] = []
    whole = None
    if len(blocks) == 1 or not all(regular):
        whole = Block.stack(blocks)
        found = _identify_or_refuse(problem, whole, model)
        if data.kind is SketchKind.MOMENTS:
            check_conditioning(problem, whole, found, options)
        warnings += lost_columns(problem, whole, found) + lost_to_rounding(problem, whole, found)
        model = found.model
        if found.perfect:
            warnings.append(
                f"A perfect fit: in the sketch, {problem.names[model.response]!r} is an exact combination of "
                "the regressors. The errors and tests are rounding noise. Does a term repeat the response?"
            )
        if len(blocks) == 1 or found.perfect:
            return Solution(problem, model, [fit_block(whole, model)], [], warnings)
        blocks = [block.select(model) for block in blocks]

    each = [identify(problem, block, model) for block in blocks]
    reason = _why_not_average(problem, options, blocks, each)
    if reason is None:
        return Solution(problem, model, [fit_block(block, model) for block in blocks], [], warnings)
    if whole is None:
        whole = Block.stack(blocks)
        _identify_or_refuse(problem, whole, model)
    remedy = "" if data.independent or data.band is not None else ", or sketch with pooling='independent'"
    warnings.append(
        f"{reason}, so the {data.J} fits were not averaged: this is one fit on the stacked sketches. "
        f"Ask for it with combine='stack'{remedy}."
    )
    return Solution(problem, model, [fit_block(whole, model)], list(zip(blocks, each, strict=True)), warnings)


def model_of(problem: Problem) -> Model:
    """The problem's model, once it is seen to be well posed."""
    names = problem.names
    exogenous, endogenous = tuple(dict.fromkeys(problem.exogenous)), tuple(dict.fromkeys(problem.endogenous))
    instruments = tuple(c for c in dict.fromkeys(problem.instruments) if c not in exogenous)
    model = Model(problem.response, exogenous, endogenous, instruments if endogenous else ())
    if not model.x:
        raise SketchError("The model has no regressors. Put at least one term, or 1, on its right-hand side.")
    if model.response in model.x + instruments:
        raise SketchError(f"The response {names[model.response]!r} is on the right-hand side too. Remove it.")
    if both := [names[c] for c in endogenous if c in model.z]:
        raise SketchError(
            f"{listing(both)} is both endogenous and an instrument or exogenous regressor. Give it one role."
        )
    _check_instruments(problem, model)
    return model


def _check_instruments(problem: Problem, model: Model) -> None:
    if len(model.instruments) >= len(model.endogenous):
        return
    dropped = [problem.names[c] for c in problem.instruments if c not in model.instruments]
    after = f" once the redundant {listing(dropped)} is dropped" if dropped else ""
    raise SketchError(
        f"Too few instruments: {len(model.instruments)} excluded{after}, for the {len(model.endogenous)} "
        f"endogenous {listing(problem.names[c] for c in model.endogenous)}. Each needs one of its own."
    )


def _check_size(problem: Problem, model: Model, blocks: list[Block]) -> None:
    data, width = problem.data, len(model.z)
    nobs = data.source_rows
    if nobs <= width:
        raise SketchError(f"The data have {nobs:,} rows: too few for {width:,} columns. Use fewer terms.")
    if data.kind.exact:
        return
    m, filled = max(len(block.values) for block in blocks), sum(block.count for block in blocks)
    if min(m, filled) <= width:
        stack = ", or fit with combine='stack'" if filled > width else ""
        raise SketchError(
            f"m is too small: a sketch has {min(m, filled):,} rows for the model's {width:,} columns. "
            f"Sketch again with m={10 * width} or more{stack}."
        )


def _identify_or_refuse(problem: Problem, whole: Block, model: Model) -> Identification:
    names, found = problem.names, identify(problem, whole, model)
    sampled = whole.data.kind in (SketchKind.SAMPLED, SketchKind.RESAMPLED, SketchKind.GREEDY)
    remedy = " If that is so only in the rows that were drawn, use method='countsketch'." if sampled else ""
    if not found.model.x:
        raise SketchError(
            f"No regressors are left: {listing(names[c] for c in model.x)} is all zero.{remedy}"
        )
    constant, response = whole.data.rows[:, 0], whole.data.rows[:, model.response]
    if (
        found.perfect
        and np.linalg.norm(response - constant * (constant @ response / (constant @ constant)))
        <= whole.tolerance[-1]
    ):
        raise SketchError(
            f"The response {names[model.response]!r} is constant: there is nothing to explain.{remedy}"
        )
    _check_instruments(problem, found.model)
    if not found.instrumented:
        raise SketchError(
            f"The instruments do not identify {listing(names[c] for c in found.model.endogenous)}: "
            "their first-stage fits are collinear with the other regressors. Add an instrument."
        )
    if model.endogenous and not found.model.endogenous:
        raise SketchError(
            f"The endogenous {listing(names[c] for c in model.endogenous)} is collinear with the "
            f"exogenous regressors, so nothing is left to instrument. Remove the term that repeats it.{remedy}"
        )
    return found


def _why_not_average(
    problem: Problem, options: FitOptions, blocks: list[Block], each: list[Identification]
) -> str | None:
    data = problem.data
    failed = [found for found in each if found.relations or not found.solvable]
    if failed:
        lost = sorted({column for found in failed for column in found.relations})
        what = spelled(problem, lost) if lost else "the model"
        return f"{len(failed)} of the {data.J} sketches cannot identify {what}"
    if data.band is None or data.independent:
        return None
    # A fit on some of the groups or clusters is not centred on the fit that all of them give.
    if data.share_read is not None:
        return "Each sketch holds only some of the row groups"
    if options.target == "sample":
        return "Each sketch holds only some of the clusters"
    fewest = min(_effective_bands(data.band[block.span], data.rows[block.span, 0]) for block in blocks)
    return "A sketch holds very few or very unequal clusters" if fewest < FEWEST_BANDS_IN_A_SKETCH else None


def _effective_bands(band: np.ndarray, constant: np.ndarray) -> float:
    sizes = np.bincount(band, constant**2)  # estimates how many rows of the data each band holds
    return float(sizes.sum() ** 2 / (sizes @ sizes)) if sizes.any() else 0.0
