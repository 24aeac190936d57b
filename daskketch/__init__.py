"""Read a huge table once, keep a small random sketch, and run regressions on it."""

from daskketch._version import __version__
from daskketch.errors import SketchError, SketchWarning

__all__ = ["SketchError", "SketchWarning", "__version__"]
