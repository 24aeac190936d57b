"""Draws coefficients, event studies, the J estimates behind one, and errors against the size of a sketch.

Matplotlib is an extra, and its global settings are left alone.
"""

from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

from daskketch.errors import SketchError
from daskketch.report.escape import for_plot

# Okabe and Ito's colours, which the colour-blind can tell apart. Markers do the same in grey.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
MARKERS = "osD^vPX<"
GREY = "#666666"
_LONGEST_LABEL = 44


def draw_coefficients(tables: Mapping[str, pd.DataFrame], terms: Sequence[str], alpha: float, ax: Any) -> Any:
    """`tables` holds the tidy table of each fit, under its label."""
    count = len(tables)
    ax = _axes(ax, len(terms) * max(1, 0.55 * count) + (count > 1))
    ax.axvline(0, color=GREY, linewidth=0.8, linestyle=(0, (4, 3)))
    handles = []
    for k, table in enumerate(tables.values()):
        rows = table.reindex(terms)
        places = np.arange(len(terms)) + (k - (count - 1) / 2) * 0.7 / count
        colour = COLOURS[k % len(COLOURS)]
        ax.hlines(places, rows["conf_low"], rows["conf_high"], colour, linewidth=1.5)
        handles += ax.plot(rows["estimate"], places, MARKERS[k % len(MARKERS)], color=colour, markersize=4.5)
    if count > 1:
        for place in range(0, len(terms), 2):
            ax.axhspan(place - 0.5, place + 0.5, color="#f4f4f4", linewidth=0, zorder=0)
        _legend(ax, handles, [for_plot(label) for label in tables])
    ax.set_yticks(range(len(terms)), [_label(term) for term in terms])
    ax.set_ylim(len(terms) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    ax.grid(axis="x", color="#e4e4e4", linewidth=0.6)
    ax.set_xlabel(f"Estimate and {_level(alpha)} interval")
    return ax


def draw_event_study(
    tables: Mapping[str, pd.DataFrame], ticks: Mapping[Any, str] | None, label: str, alpha: float, ax: Any
) -> Any:
    """Each table has a row for each period: its place on the axis as `time`, and whether it is a `reference`.

    `ticks` names the places, unless they are numbers or times that speak for themselves.
    """
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
    from matplotlib.ticker import MaxNLocator

    ax, count, handles = _axes(ax), len(tables), []
    times = np.unique(np.concatenate([table["time"] for table in tables.values()]))
    gap = np.diff(times).min() if len(times) > 1 else 0 * (times[0] - times[0])
    ax.axhline(0, color=GREY, linewidth=0.8)
    references = {time for table in tables.values() for time in table["time"][table["reference"]]}
    for time in sorted(references):
        ax.axvline(time, color=GREY, linewidth=0.8, linestyle=(0, (4, 3)))
    for k, table in enumerate(tables.values()):
        places = table["time"].to_numpy() + gap * ((k - (count - 1) / 2) * min(0.18, 0.6 / count))
        colour, marker, base = (
            COLOURS[k % len(COLOURS)],
            MARKERS[k % len(MARKERS)],
            table["reference"].to_numpy(),
        )
        ax.vlines(places[~base], table["conf_low"][~base], table["conf_high"][~base], colour, linewidth=1.5)
        handles += ax.plot(places[~base], table["estimate"][~base], marker, color=colour, markersize=4.5)
        ax.plot(
            places[base], np.zeros(base.sum()), marker, color=colour, markersize=5.5, markerfacecolor="white"
        )
    if ticks is not None:
        shown = list(ticks)[:: 1 + len(ticks) // 25]
        crowded = sum(len(ticks[place]) + 2 for place in shown) > 60
        slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
        ax.set_xticks(shown, [_label(ticks[place]) for place in shown], **slant)
    elif times.dtype.kind == "M":
        ax.xaxis.set_major_locator(locator := AutoDateLocator())
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    else:
        ax.xaxis.set_major_locator(MaxNLocator(12, steps=[1, 2, 5, 10], integer=not (times % 1).any()))
        ax.ticklabel_format(axis="x", style="plain", useOffset=False)
    if count > 1:
        _legend(ax, handles, [for_plot(name) for name in tables])
    ax.grid(axis="y", color="#e4e4e4", linewidth=0.6)
    ax.set_xlabel(_label(label))
    ax.set_ylabel(f"Estimate and {_level(alpha)} interval")
    return ax


def draw_sketches(
    each: np.ndarray, reach: np.ndarray, pooled: pd.Series, pooled_label: str, alpha: float, ax: Any
) -> Any:
    """`each` ± `reach` are the sketches' intervals, and `pooled` is the term's row of the tidy table."""
    from matplotlib.ticker import MaxNLocator

    ax, places = _axes(ax), np.arange(len(each))
    band = ax.axhspan(pooled["conf_low"], pooled["conf_high"], color=COLOURS[0], alpha=0.18, linewidth=0)
    line = ax.axhline(pooled["estimate"], color=COLOURS[0], linewidth=1.3)
    points = ax.errorbar(places, each, reach, fmt="o", color="#333333", markersize=4, elinewidth=1)
    ax.set_xlim(-0.6, len(each) - 0.4)
    ax.xaxis.set_major_locator(MaxNLocator(12, integer=True))
    ax.ticklabel_format(axis="y", useOffset=False)
    lost = int(np.isnan(each).sum())
    ax.set_xlabel("Sketch" + (f" ({lost} of {len(each)} do not identify it)" if lost else ""))
    ax.set_ylabel(f"{_label(str(pooled.name))}\nEstimate and {_level(alpha)} interval")
    _legend(ax, [points, (band, line)], ["Each sketch", pooled_label])
    return ax


def draw_errors(
    rows: np.ndarray, errors: np.ndarray, floor: float, marked: tuple[str, float, float], label: str, ax: Any
) -> Any:
    """`floor` is the full data's error, or zero. `marked` is a point on the curve, with its name."""
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    ax = _axes(ax)
    ax.loglog(rows, errors, color=COLOURS[0], linewidth=1.6, label="Expected")
    ax.plot(*marked[1:], "o", color=COLOURS[1], markersize=6, label=marked[0])
    if floor:
        ax.axhline(floor, color=GREY, linewidth=1, linestyle=(0, (4, 3)), label="All rows")
    low, high = ax.get_ylim()
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low < 1000 else (1,)))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.yaxis.set_minor_formatter(NullFormatter())
    if rows[-1] < 2e7:
        ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}"))
    ax.grid(color="#e4e4e4", linewidth=0.6)
    ax.set_xlabel("Rows in all sketches, m × J")
    ax.set_ylabel(_label(label))
    _legend(ax, *ax.get_legend_handles_labels())
    return ax


def _level(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def _label(name: str) -> str:
    """A long name loses its middle: levels differ at the end."""
    half = _LONGEST_LABEL // 2
    return for_plot(name if len(name) <= _LONGEST_LABEL else f"{name[:half]}…{name[-half:]}")


def require_matplotlib() -> None:
    if find_spec("matplotlib") is None:
        raise SketchError("Plots need matplotlib. Install it with: pip install matplotlib")


def figure_options(nrows: float | None = None) -> dict[str, Any]:
    """A text's width, and a height that gives room to each of `nrows` lines."""
    height = 3.6 if nrows is None else min(1.1 + 0.3 * nrows, 40)
    return {"figsize": (6.2, height), "layout": "constrained"}


def _axes(ax: Any, nrows: float | None = None) -> Any:
    if ax is None:
        require_matplotlib()
        from matplotlib import pyplot

        ax = pyplot.figure(**figure_options(nrows)).add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)
    return ax


def _legend(ax: Any, handles: Any, labels: Any) -> None:
    """Above the axes, where it hides nothing."""
    columns = max(1, min(len(labels), 64 // (max(map(len, labels)) + 6)))
    ax.legend(handles, labels, loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False)
