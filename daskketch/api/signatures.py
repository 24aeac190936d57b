"""Gives a public function the declared description of each option that it takes, and explains a wrong keyword."""

import functools
import inspect
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import ParamSpec, TypeVar

from daskketch.errors import SketchError, suggest
from daskketch.estimators.options import OPTIONS

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_PLACE = "{options}"
_PYFIXEST_OPTIONS = {
    "weights_type": "For counts of repeated rows, write weight_kind='frequency'. Weights are otherwise analytic.",
    "fixef_rm": "Singletons are always dropped, and n_singletons counts them.",
    "split": "Only feols splits. Fit each level in turn, with filters=.",
    "ssc": "The small-sample corrections are always fixest's defaults.",
    "drop_intercept": "Write '- 1' in the formula.",
    **dict.fromkeys(("lean", "copy_data", "store_data"), "A fit keeps none of its rows. Leave it out."),
    **dict.fromkeys(
        ("demeaner", "demeaner_backend", "solver"), "The solver is chosen as it runs. Leave it out."
    ),
}


def takes_options(
    elsewhere: Callable[[str], str] | None = None,
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """`{options}` in the docstring is filled in. `elsewhere` gives the message for another function's option."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        parameters = inspect.signature(function).parameters
        known = [name for name in parameters if name != "self"]

        @functools.wraps(function)
        def checked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
            check_keywords(list(keywords), known, elsewhere)
            return function(*arguments, **keywords)

        checked.__doc__ = described(function.__doc__, parameters)
        return checked

    return decorate


def check_keywords(
    given: Sequence[str], known: Sequence[str], elsewhere: Callable[[str], str] | None = None
) -> None:
    for name in given:
        if name not in known:
            if elsewhere is not None and name in OPTIONS:
                raise SketchError(elsewhere(name))
            hint = _PYFIXEST_OPTIONS.get(name) if "vcov" in known else None
            raise SketchError(
                f"There is no option {name!r} here.{f' {hint}' if hint else suggest(name, known)}"
            )


def described(docstring: str | None, parameters: Mapping[str, inspect.Parameter]) -> str | None:
    """The docstring with an entry for each option that it does not describe itself."""
    if docstring is None:  # under python -OO
        return None
    text = inspect.cleandoc(docstring)
    entries = [
        _entry(each) for name, each in parameters.items() if name in OPTIONS and f"\n{name} : " not in text
    ]
    return text.replace(_PLACE, "\n".join(entries))


def _entry(parameter: inspect.Parameter) -> str:
    option = OPTIONS[parameter.name]
    kind = (
        inspect.formatannotation(parameter.annotation).replace("collections.abc.", "").removesuffix(" | None")
    )
    if 0 < len(option.choices) <= 4:
        kind = "{" + ", ".join(map(repr, option.choices)) + "}"
    default = "optional" if parameter.default is None else f"default {parameter.default!r}"
    meaning = textwrap.fill(option.meaning, 100, initial_indent="    ", subsequent_indent="    ")
    return f"{parameter.name} : {kind.replace('Any', 'object')}, {default}\n{meaning}"
