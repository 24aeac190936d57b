"""Regressions on huge tables from one pass on Dask, with standard errors that can be trusted."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from daskketch._version import __version__
from daskketch.errors import SketchError, SketchWarning

if TYPE_CHECKING:
    from daskketch import sizing
    from daskketch.api.array_estimators import Sketched2SLS, SketchedOLS
    from daskketch.api.entry import iv, ols, refine, sketch
    from daskketch.api.fit import Fit
    from daskketch.api.fits import Fits, table
    from daskketch.api.glm import feglm, fepois
    from daskketch.api.panels import feols
    from daskketch.api.plots import plot_coefficients, plot_errors, plot_event_study, plot_sketches
    from daskketch.api.saved import load, merge, update
    from daskketch.api.sketches import Sketch

# Names are imported on first use, so that `daskketch --help` need not wait for NumPy, Numba and pandas.
_HOMES = {
    "Fit": "api.fit",
    "Fits": "api.fits",
    "Sketch": "api.sketches",
    "Sketched2SLS": "api.array_estimators",
    "SketchedOLS": "api.array_estimators",
    "refine": "api.entry",
    "feglm": "api.glm",
    "fepois": "api.glm",
    "feols": "api.panels",
    "iv": "api.entry",
    "load": "api.saved",
    "merge": "api.saved",
    "ols": "api.entry",
    "plot_coefficients": "api.plots",
    "plot_errors": "api.plots",
    "plot_event_study": "api.plots",
    "plot_sketches": "api.plots",
    "sketch": "api.entry",
    "table": "api.fits",
    "update": "api.saved",
}

__all__ = [
    "Fit",
    "Fits",
    "Sketch",
    "SketchError",
    "SketchWarning",
    "Sketched2SLS",
    "SketchedOLS",
    "__version__",
    "feglm",
    "feols",
    "fepois",
    "iv",
    "load",
    "merge",
    "ols",
    "plot_coefficients",
    "plot_errors",
    "plot_event_study",
    "plot_sketches",
    "refine",
    "sizing",
    "sketch",
    "table",
    "update",
]


def __getattr__(name: str) -> Any:
    if name == "sizing":
        return import_module("daskketch.sizing")
    if name not in _HOMES:
        raise AttributeError(f"module 'daskketch' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"daskketch.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)
