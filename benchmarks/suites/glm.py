"""`feglm` and `fepois` beside other tools, memory at ten times the rows, and five responses against one."""

from typing import Any

import numpy as np

from benchmarks import glm, panels
from benchmarks.harness import Contender, Result
from benchmarks.session import Session, duration, figure, gigabytes
from benchmarks.suites.panels import ROWS, SAMPLE_ROWS
from benchmarks.workloads import TRIPS, Dataset, linked

LOGIT_PEERS = {"glum": "logit_glum", "dask-glm": "logit_dask_glm", "statsmodels": "logit_statsmodels"}


def run(session: Session) -> None:
    _logit(session)
    _panel(session)


def _logit(session: Session) -> None:
    data = session.dataset(TRIPS)
    inputs = {"data": data, "sample": linked(data, 1)}
    ours = session.race("logit", {"daskketch": _ours("logit_daskketch", inputs)})["daskketch"]
    # The peers warm up on fewer rows, since they are slow to fit even one file.
    warm_up = {"data": data, "sample": session.sample(TRIPS)}
    peers = session.race("logit, peers", {n: _peer(session, f, warm_up) for n, f in LOGIT_PEERS.items()}, 1)
    _compare(session, "Logit on trips", {"daskketch": ours, **peers}, glm.LOGIT)
    session.goal("logit: passes", ours.answer["passes"] if ours.answer else np.nan, most=4)
    for name, result in peers.items():
        session.goal(
            f"logit: time over {name}'s", ours.seconds / (result.outlasted or result.seconds), most=1
        )

    larger = _ours("logit_daskketch", inputs | {"data": linked(data, 10 * len(data.files))})
    tenfold = session.race("logit, ten times the rows", {"daskketch": larger}, 1)["daskketch"]
    session.timings("Ten times the rows", {"trips": ours, "ten times": tenfold})
    session.goal("logit: memory at ten times the rows", tenfold.peak_bytes / ours.peak_bytes, most=1.25)


def _panel(session: Session) -> None:
    sizes = {"data": round(ROWS * session.settings.scale), "sample": SAMPLE_ROWS}
    inputs = {
        name: glm.with_more_responses(panels.generate("simple", nrows, session.settings.cache))
        for name, nrows in sizes.items()
    }
    inputs["data"].warm()
    contenders = {
        "daskketch": _ours("poisson_daskketch", inputs),
        "fereg": _peer(session, "poisson_fereg", inputs),
    }
    results = session.race("poisson", contenders)
    _compare(session, "Poisson with two effects", results, glm.POISSON)
    session.goal(
        "Poisson: time over fereg's", results["daskketch"].seconds / results["fereg"].seconds, most=2
    )

    for title, absorb in (("with effects", True), ("without effects", False)):
        counts = {"daskketch, one response": 1, "daskketch, five": 5}
        results = session.race(
            title,
            {name: _ours("responses", inputs | {"count": n, "absorb": absorb}) for name, n in counts.items()},
        )
        session.timings(f"Several responses, {title}", results)
        one, five = results.values()
        session.goal(f"five responses over one, {title}", five.seconds / one.seconds, most=2)

    decodes = {
        name: Contender(
            "benchmarks.decoding:local",
            {"data": Dataset(inputs["data"].folder, (*panels.REGRESSORS, *glm.RESPONSES[1:count]))},
        )
        for name, count in (("one response", 1), ("five", 5))
    }
    session.timings("The bare decode of the columns, without effects", session.race("decode", decodes))


def _ours(fit: str, inputs: dict[str, Any]) -> Contender:
    return Contender("benchmarks.glm:warmed", {"fit": fit, **inputs})


def _peer(session: Session, fit: str, inputs: dict[str, Any]) -> Contender:
    settings = session.settings
    return Contender(
        "benchmarks.glm:warmed", {"fit": fit, **inputs}, settings.peers_python, time_cap=settings.time_cap
    )


def _compare(session: Session, title: str, results: dict[str, Result], formula: str) -> None:
    ours, rows = results["daskketch"], []
    for name, result in results.items():
        gap = ""
        if result is not ours and result.answer and ours.answer:
            gap = f"{np.abs(np.divide(result.answer['params'], ours.answer['params']) - 1).max():.0e}"
        passes = (result.answer or {}).get("passes", "")
        rows.append(
            [
                name,
                duration(result),
                figure(result.seconds / ours.seconds),
                gigabytes(result.peak_bytes),
                passes,
                gap,
            ]
        )
    header = ["", "Time", "Over daskketch", "Peak memory", "Passes", "Gap in coefficients"]
    session.table(title, header, rows, f"`{formula}`")
