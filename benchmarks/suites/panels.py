"""`feols` beside other tools that absorb fixed effects, from Parquet files to clustered errors."""

import numpy as np

from benchmarks import panels
from benchmarks.harness import Contender, Result
from benchmarks.session import Session, duration, figure, gigabytes

ROWS, SAMPLE_ROWS = 10_000_000, 200_000
PEERS = {"fereg": "fereg", "hdfe-stream": "hdfe_stream", "pyfixest": "pyfixest"}


def run(session: Session) -> None:
    settings = session.settings
    for design in panels.DESIGNS:
        data = panels.generate(design, round(ROWS * settings.scale), settings.cache)
        data.warm()
        inputs = {"data": data, "sample": panels.generate(design, SAMPLE_ROWS, settings.cache)}
        contenders = {"daskketch": Contender("benchmarks.panels:warmed", {"tool": "daskketch", **inputs})}
        for name, tool in PEERS.items():
            arguments = {"tool": tool, **inputs}
            contenders[name] = Contender(
                "benchmarks.panels:warmed", arguments, settings.peers_python, time_cap=settings.time_cap
            )
        results = session.race(design, contenders)
        ours, rows = results["daskketch"], []
        for name, result in results.items():
            gaps = [_gap(result, ours, field) for field in ("params", "errors")]
            session.failed |= gaps[0] > 1e-6 or gaps[1] > 1e-4
            shown = ["" if result is ours or np.isnan(gap) else f"{gap:.0e}" for gap in gaps]
            ratio = figure(result.seconds / ours.seconds)
            rows.append([name, duration(result), ratio, gigabytes(result.peak_bytes), *shown])
        session.table(
            design,
            ["", "Time", "Over daskketch", "Peak memory", "Gap in coefficients", "Gap in errors"],
            rows,
            f"`{panels.FORMULA}`, clustered by firm. A gap is the largest relative difference from daskketch.",
        )
        session.goal(f"{design}: time over fereg's", ours.seconds / results["fereg"].seconds, most=1.25)
        session.goal(f"{design}: peak memory, GB", ours.peak_bytes / 1e9, most=1.5)


def _gap(result: Result, ours: Result, field: str) -> float:
    if not (result.answer and ours.answer):
        return np.nan
    return float(np.abs(np.divide(result.answer[field], ours.answer[field]) - 1).max())
