"""The efficiency curves of `sizing.efficiency`, with the simulated points on them."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.figure import Figure

from benchmarks.papers.dobriban_liu import METHODS, SHARES, measured, predicted

_STYLE = {"font.size": 9, "svg.fonttype": "none", "svg.hashsalt": "daskketch"}
_TITLES = {"gaussian": "Gaussian rows", "elliptical": "Rows scaled by 1 or 3"}
_AXES = {"variance": "Variance over the full fit's", "out_of_sample": "Forecast error over the full fit's"}
_ORDER = list(dict.fromkeys(method for methods in METHODS.values() for method in methods))


def draw(trials: pd.DataFrame, n: int, path: Path) -> None:
    shares, handles = np.linspace(0.17, 0.9, 30), {}
    with rc_context(_STYLE):
        chart = Figure(figsize=(8, 5.2), layout="constrained")
        panels = chart.subplots(len(_AXES), len(METHODS), sharex=True, sharey="row")
        for row, (measure, label) in zip(panels, _AXES.items(), strict=True):
            row[0].set_ylabel(label)
            for panel, (design, methods) in zip(row, METHODS.items(), strict=True):
                for at, method in enumerate(methods):
                    index = _ORDER.index(method)
                    curve = [predicted(n, design, method, share, measure) for share in shares]
                    panel.plot(shares, curve, color=f"C{index}", linewidth=0.8)
                    points, errors = np.transpose(
                        [measured(trials, design, method, s, measure) for s in SHARES]
                    )
                    apart = np.add(SHARES, 0.003 * (at - len(methods) / 2))  # or equal points would hide
                    handles[method] = panel.errorbar(
                        apart, points, 2 * errors, fmt="os^vDPX"[index], color=f"C{index}", markersize=3.5
                    )
                panel.spines[["top", "right"]].set_visible(False)
        for top, bottom, title in zip(*panels, _TITLES.values(), strict=True):
            top.set_title(title, loc="left", fontweight="bold")
            bottom.set_xlabel("m/n")
        chart.legend(handles.values(), handles.keys(), loc="outside right center", frameon=False)
        chart.savefig(path, metadata={"Date": None})
