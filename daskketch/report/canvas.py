"""The look that all plots share. Matplotlib is an extra, and its global settings are left alone."""

from importlib.util import find_spec
from typing import Any

from daskketch.errors import SketchError

# Okabe and Ito's colours, which the colour-blind can tell apart. Markers do the same in grey.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
MARKERS = "osD^vPX<"
GREY = "#666666"


def require_matplotlib() -> None:
    if find_spec("matplotlib") is None:
        raise SketchError("Plots need matplotlib. Install it with: pip install matplotlib")


def figure_options(nrows: float | None = None) -> dict[str, Any]:
    """A text's width, and a height that gives room to each of `nrows` lines."""
    height = 3.6 if nrows is None else min(1.1 + 0.3 * nrows, 40)
    return {"figsize": (6.2, height), "layout": "constrained"}


def axes(ax: Any, nrows: float | None = None) -> Any:
    if ax is None:
        require_matplotlib()
        from matplotlib import pyplot

        ax = pyplot.figure(**figure_options(nrows)).add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)
    return ax


def legend(ax: Any, handles: Any, labels: Any) -> None:
    """Above the axes, where it hides nothing."""
    columns = max(1, min(len(labels), 64 // (max(map(len, labels)) + 6)))
    ax.legend(handles, labels, loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False)
