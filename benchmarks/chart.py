"""The peers' times as one chart."""

from collections.abc import Mapping
from pathlib import Path

from matplotlib import rc_context
from matplotlib.figure import Figure

from benchmarks.harness import Result
from benchmarks.session import figure

_OURS, _OTHERS = "#1f6fb2", "#a9b0b8"
_STYLE = {"font.size": 9, "svg.fonttype": "none", "svg.hashsalt": "daskketch"}


def draw(races: Mapping[str, Mapping[str, Result]], path: Path) -> None:
    tools = list(max(races.values(), key=len))
    with rc_context(_STYLE):
        chart = Figure(figsize=(2 + 2.2 * len(races), 3.3), layout="constrained")
        panels = chart.subplots(1, len(races), sharey=True, squeeze=False)[0]
        for panel, (name, results) in zip(panels, races.items(), strict=True):
            shown = [results.get(tool, Result(failure="not run")) for tool in tools]
            lengths = [result.outlasted or min(result.times, default=0) for result in shown]
            colours = [_OURS if tool.startswith("daskketch") else _OTHERS for tool in tools]
            bars = panel.barh(tools, lengths, color=colours, height=0.68)
            labels = [_label(result) for result in shown]
            panel.bar_label(bars, labels, padding=3, fontsize=8)
            panel.set_title(name, loc="left", fontweight="bold")
            panel.set(xticks=[], xlim=(0, 1.4 * max(lengths) or 1))
            panel.tick_params(length=0)
            panel.spines[["top", "right", "bottom"]].set_visible(False)
        panels[0].invert_yaxis()
        chart.supxlabel("Seconds from Parquet files to the full data's fit with robust errors", fontsize=9)
        chart.savefig(path, metadata={"Date": None})


def _label(result: Result) -> str:
    if result.outlasted:
        return f"over {result.outlasted:g} s"
    if result.failure:
        return result.failure.partition(":")[0]
    return f"{figure(result.seconds)} s"
