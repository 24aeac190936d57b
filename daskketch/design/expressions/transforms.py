"""Applies formulaic's stateful transforms with a given state, after checking it and the options."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from daskketch.design.syntax import BUILT_IN

States = Mapping[str, Mapping[str, Any]]  # what each stateful call learned, by its code

MAX_DEGREE = 30
_SPLINES = ("bs", "cr", "cs", "cc")


def options_of(function: str, arguments: Sequence[Any], named: Mapping[str, Any]) -> dict[str, Any]:
    """All the options after the first argument, by name, with the defaults filled in."""
    bound = inspect.signature(BUILT_IN[function]).bind(None, *arguments, **named)
    bound.apply_defaults()
    return {name: value for name, value in list(bound.arguments.items())[1:] if name != "_state"}


def whole_number(name: str, value: Any, least: int, most: int) -> int:
    if not isinstance(value, int | np.integer) or not least <= value <= most:
        raise ValueError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
    return int(value)


def width_of(function: str, arguments: Sequence[Any], named: Mapping[str, Any], state: Any) -> int:
    """About how many columns the call computes. It refuses a state that is incomplete or not numbers.

    A state may come from a file, and formulaic would learn whatever it lacks from the one piece at hand.
    """
    if not isinstance(state, Mapping):
        raise ValueError(f"{function} has not learned from the data. Call it directly, as in {function}(x)")
    options = options_of(function, arguments, named)
    degree = whole_number("degree", options.get("degree", 0), 0, MAX_DEGREE)

    def require(valid: bool, name: str) -> None:
        if not valid:
            raise ValueError(f"the saved state of {function}() has no valid {name!r}")

    def length(name: str, value: Any) -> int:
        require(isinstance(value, list | tuple | np.ndarray) and all(map(_is_number, value)), name)
        return len(value)

    if function == "poly":
        for name, least in () if options["raw"] else (("alpha", degree), ("norms2", degree + 1)):
            require(length(name, state.get(name)) >= least, name)
        return degree
    if function not in _SPLINES:
        for name in ("ddof", "center", "scale"):
            require(name in state and (state[name] is None or _is_number(state[name])), name)
        return 1
    for name in ("lower_bound", "upper_bound"):
        require(_is_number(state.get(name)), name)
    width = length("knots", state.get("knots"))
    if function != "bs":
        require("constraints" in state, "constraints")
        if (rows := state["constraints"]) is not None:
            require(isinstance(rows, list | tuple | np.ndarray) and len(rows) <= width, "constraints")
            require(all(length("constraints", row) <= width for row in rows), "constraints")
    return width


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.number) and not isinstance(value, bool)


def apply_transform(
    function: str, data: np.ndarray, arguments: Sequence[Any], named: Mapping[str, Any], learned: Any
) -> Any:
    """`learned` must have passed `width_of`."""
    state, options = dict(learned), options_of(function, arguments, named)
    if function in _SPLINES:
        if function != "bs" and state["constraints"] is not None:
            state["constraints"] = np.array(state["constraints"])
        options["extrapolation"] = state.get("extrapolation", options["extrapolation"])
        low, high = state["lower_bound"], state["upper_bound"]
        if options["extrapolation"] == "raise" and ((data < low) | (data > high)).any():
            raise ValueError(
                f"some values lie outside the spline's bounds, {low:g} to {high:g}. Leave those rows out, or "
                "sketch with a wider lower_bound= and upper_bound=, or with extrapolation='extend'."
            )
    return BUILT_IN[function](data, _state=state, **options)
