"""The errors and warnings that a user can act on."""

import difflib
import sys
import warnings
from collections.abc import Iterable
from types import FrameType


class SketchError(Exception):
    """A problem that the user can fix. The message names the cause and the fix."""


class SketchWarning(UserWarning):
    """A result came back, but it needs the care that the message describes."""


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or lists a few. It starts with a space."""
    names = list(known)
    folded = {candidate.casefold(): candidate for candidate in names}
    nearest = difflib.get_close_matches(name.casefold(), folded, n=1, cutoff=0.5)
    if nearest:
        return f" Did you mean {folded[nearest[0]]!r}?"
    return f" Choose from {listing(names)}." if names else ""


def listing(names: Iterable[object], most: int = 8) -> str:
    """Names for a message, quoted and cut short."""
    quoted = [repr(name) for name in names]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def check_choice(option: str, value: object, choices: Iterable[str]) -> None:
    allowed = list(choices)
    if value not in allowed:
        raise SketchError(f"{option}={value!r} is not known.{suggest(str(value), allowed)}")


def user_frame() -> tuple[FrameType, int]:
    """The innermost frame outside this package, and its distance from the caller."""
    frame, depth = sys._getframe(1), 0
    while frame.f_back is not None and frame.f_globals.get("__name__", "").split(".")[0] == "daskketch":
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str) -> None:
    """Raise a `SketchWarning` that points at the user's own line."""
    warnings.warn(message, SketchWarning, stacklevel=user_frame()[1] + 1)
