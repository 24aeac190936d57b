"""Learns the state of each stateful transform, as formulaic would from the whole table.

Each transform has a generator, which yields requests for summary statistics, is sent those statistics, and
returns the transform's state. Transforms that do not depend on each other share their passes.
"""

import itertools
from collections.abc import Generator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
from formulaic.transforms.basis_spline import SplineExtrapolation

from daskketch.design.coding import MAX_COLUMNS
from daskketch.design.design import Design
from daskketch.design.expressions.interpreter import MAX_SAVED_WIDTH
from daskketch.design.expressions.stateful import Call, stateful_calls
from daskketch.design.expressions.transforms import MAX_DEGREE, whole_number
from daskketch.design.syntax import BUILT_IN
from daskketch.design.terms import Formula, Term
from daskketch.engine.dataset import Dataset
from daskketch.errors import SketchError
from daskketch.reductions.fold import Fold
from daskketch.reductions.statistics.distributions import Histogram
from daskketch.reductions.statistics.summaries import Summaries, SummaryRequest

MAX_BINS = 1 << 17

State = dict[str, Any]
Result = TypeVar("Result")


@dataclass(frozen=True)
class _Requests:
    requests: list[SummaryRequest]
    # The state so far, for summaries of the call itself.
    draft: Mapping[str, Any] = field(default_factory=dict)


Learner = Generator[_Requests, list[Any], Result]


def learn(design: Design, dataset: Dataset) -> Design:
    """The design with a state for every call that lacks one."""
    states = dict(design.states)
    calls = {
        code: call
        for code, call in stateful_calls([*design.factors.values(), *design.identifiers]).items()
        if code not in states
    }
    if not calls:
        return design
    learners = {code: _learner(call, dataset.parts is not None) for code, call in calls.items()}
    pending: dict[str, _Requests] = {}
    summaries: dict[str, list[Any]] = {}
    for number in itertools.count(1):
        inner_first = sorted(calls.keys() - states.keys(), key=lambda code: (len(code), code))
        for code in inner_first:
            if calls[code].inner <= states.keys():
                reply: Any = summaries[code] if pending.pop(code, None) else None
                try:
                    pending[code] = learners[code].send(reply)
                except StopIteration as end:
                    states[code] = end.value
        if not pending:
            break
        drafts = {**states, **{code: wanted.draft for code, wanted in pending.items()}}
        folds = [
            _fold(replace(design, states=drafts), calls[code], wanted) for code, wanted in pending.items()
        ]
        title = "learning transforms" if number == 1 else f"learning transforms, pass {number}"
        dataset.allow_rereading()
        summaries = {
            code: each.state for code, each in zip(pending, dataset.run(*folds, title=title), strict=True)
        }
    return replace(design, states=states)


def _fold(design: Design, call: Call, wanted: _Requests) -> Fold:
    """Each call has a design of its own, so that a row which lacks one argument still counts for the others."""
    subject = call.whole if wanted.draft else call.argument
    formula, weights = (
        Formula("", exogenous=(Term((subject,)),)),
        design.weights if design.frequency else None,
    )
    return Fold(
        replace(design, formula=formula, weights=weights, clusters=()),
        Summaries(subject.name, wanted.requests),
    )


def _learner(call: Call, from_sample: bool) -> Learner[State]:
    learner = {"poly": _poly, "bs": _bs, "cr": _cubic, "cs": _cubic, "cc": _cubic}.get(call.function, _scale)
    try:
        state = yield from learner(call)
    except (ValueError, TypeError) as error:
        raise SketchError(f"Cannot use {call.code!r}: {error}") from error
    bounds_given = all(call.options.get(name) is not None for name in ("lower_bound", "upper_bound"))
    if from_sample and call.options.get("extrapolation") == "raise" and not bounds_given:
        state["extrapolation"] = "extend"  # rows that are read later will lie beyond the sample's range
    return state


def _request(call: Call, size: int, windows: Any = None, refusal: str = "") -> Learner[Any]:
    (summary,) = yield _Requests([SummaryRequest(size, windows, None, refusal)])
    if summary is None:
        raise SketchError(
            f"No rows are left for {call.code!r} to learn from: the data are empty, no row passes the filters "
            "or lies within its bounds, or its argument is always missing."
        )
    return summary


def _scale(call: Call) -> Learner[State]:
    options = call.options
    center, scale = options.get("center", True), options.get("scale", options.get("rescale", False))
    state: State = {"ddof": float(options.get("ddof", 1))}
    for name, given in (("center", center), ("scale", scale)):
        state[name] = None if isinstance(given, bool) else float(given)
    if center is True or scale is True:
        rule = yield from _request(call, 2)
        if center is True:
            state["center"] = rule.mean
        if scale is True:
            off_centre = rule.mean - (state["center"] or 0.0)
            spread = np.hypot(rule.jacobi(2)[1].sum(), off_centre)
            if not spread or rule.count <= state["ddof"]:
                raise ValueError("its argument does not vary. Leave the term out.")
            state["scale"] = float(spread * np.sqrt(rule.count / (rule.count - state["ddof"])))
    return state


def _poly(call: Call) -> Learner[State]:
    degree = whole_number("degree", call.options["degree"], 1, MAX_DEGREE)
    if call.options["raw"]:
        return {}
    rule = yield from _request(call, degree + 1)
    diagonal, beside = rule.jacobi(degree + 1)
    if len(beside) < degree:
        raise ValueError(f"its argument has only {len(diagonal)} distinct values. The degree must be less.")
    with np.errstate(all="ignore"):
        norms = rule.count * np.cumprod([1.0, *beside**2])
    if not (np.isfinite(norms) & (norms > 1e-290)).all():
        raise ValueError("its powers are out of a float's range. Put scale() around its argument.")
    return {"alpha": (rule.origin + diagonal[:degree]).tolist(), "norms2": norms.tolist()}


def _bounds(call: Call) -> tuple[float, float]:
    """As given; infinite where they are to be learned."""
    options = call.options
    SplineExtrapolation(options["extrapolation"])
    if options["df"] is not None and options["knots"] is not None:
        raise ValueError("give df= or knots=, not both.")
    if options["knots"] is not None:
        most = MAX_COLUMNS if call.whole.scope is not None else MAX_SAVED_WIDTH
        whole_number("the number of knots", len(options["knots"]), 0, most)
    if options["df"] and call.whole.scope is None:
        whole_number("df", options["df"], 1, MAX_SAVED_WIDTH)
    low, high = options["lower_bound"], options["upper_bound"]
    return -np.inf if low is None else float(low), np.inf if high is None else float(high)


def _filled(low: float, high: float, found: Histogram) -> tuple[float, float]:
    return float(found.lows[0]) if np.isinf(low) else low, float(found.highs[-1]) if np.isinf(high) else high


def _bs(call: Call) -> Learner[State]:
    options, (low, high) = call.options, _bounds(call)
    degree = whole_number("degree", options["degree"], 0, MAX_DEGREE)
    least = degree + bool(options["include_intercept"])
    count = whole_number("df", options["df"], least, MAX_COLUMNS) - least if options["df"] else 0
    knots = [] if options["knots"] is None else sorted(map(float, options["knots"]))
    if count or np.isinf([low, high]).any():
        window = (-np.inf, np.inf) if options["extrapolation"] in ("raise", "extend") else (low, high)
        found = yield from _request(call, MAX_BINS if count else 2, (window,))
        low, high = _filled(low, high, found)
        if count:
            knots = yield from _quantiles(call, found, np.linspace(0, 1, count + 2)[1:-1])
    if not low < high:
        raise ValueError(f"its bounds, {low:g} and {high:g}, leave no room for a curve.")
    if knots and not count and not low <= knots[0] <= knots[-1] <= high:
        raise ValueError(f"some knots lie outside {low:g} to {high:g}. Give lower_bound= and upper_bound=.")
    padded = [low] * (degree + 1) + knots + [high] * (degree + 1)
    return {"lower_bound": low, "upper_bound": high, "knots": padded}


def _quantiles(call: Call, found: Histogram, shares: np.ndarray) -> Learner[list[float]]:
    """NumPy's quantiles, exactly. Each pass looks only into the bins that hold a rank which is still wanted."""
    places = shares * (found.counts.sum() - 1)
    ranks = np.concatenate([np.floor(places), np.ceil(places)])
    values, wanted = np.empty(len(ranks)), np.arange(len(ranks))
    while True:
        ends = np.cumsum(found.counts)
        bins = np.searchsorted(ends, ranks, side="right")
        values[wanted] = found.lows[bins]
        ranks = ranks - (ends - found.counts)[bins]
        unsure = (found.lows[bins] < found.highs[bins]) & (ranks > 0)
        if not unsure.any():
            break
        chosen, which = np.unique(bins[unsure], return_inverse=True)
        sizes = found.counts[chosen]
        wanted, ranks = wanted[unsure], ranks[unsure] + (np.cumsum(sizes) - sizes)[which]
        windows = tuple(zip(found.lows[chosen].tolist(), found.highs[chosen].tolist(), strict=True))
        found = yield from _request(call, MAX_BINS, windows)
        if found.counts.sum() != sizes.sum():
            raise SketchError("The data gave other rows in one pass than in another. They must not change.")
    below, above = np.split(values, 2)
    return (below + (above - below) * (places % 1)).tolist()


def _cubic(call: Call) -> Learner[State]:
    options, (low, high) = call.options, _bounds(call)
    if options["df"] is None and options["knots"] is None:
        raise ValueError("give df= or knots=.")
    distinct = np.empty(0)
    if options["df"] is not None:
        whole_number("df", options["df"], 1, MAX_COLUMNS)
        refusal = (
            f"{call.code!r} puts its knots at quantiles of the distinct values, and there are more than "
            f"{MAX_BINS:,} of those. Give knots= instead of df=, or use bs()."
        )
        found = yield from _request(call, MAX_BINS, ((low, high),), refusal)
        distinct, (low, high) = found.lows, _filled(low, high, found)
    elif np.isinf([low, high]).any():
        low, high = _filled(low, high, (yield from _request(call, 2, ((low, high),))))
    settings = {name: options[name] for name in ("df", "knots", "constraints", "cyclic")}
    state: State = {"lower_bound": low, "upper_bound": high}
    BUILT_IN[call.function](distinct if len(distinct) else np.array([low]), _state=state, **settings)
    if isinstance(options["constraints"], str):
        # The constraint is the mean of each column of the spline without it.
        draft = {**state, "constraints": None}
        if options["extrapolation"] == "zero":
            draft["extrapolation"] = "extend"
        suffixes = range(1, state["constraints"].shape[1] + 1)
        rules = yield _Requests([SummaryRequest(1, None, suffix) for suffix in suffixes], draft)
        if None in rules:
            raise ValueError("no rows are left for it to learn from.")
        state["constraints"] = np.array([[rule.mean for rule in rules]])
    if state["constraints"] is not None:
        state["constraints"] = state["constraints"].tolist()
    return state
