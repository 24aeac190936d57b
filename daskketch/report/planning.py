"""A plan for a pass, and how it is shown."""

from typing import Any

import numpy as np

from daskketch.estimators.plan import Plan
from daskketch.report import numbers
from daskketch.report.content import Content, Table
from daskketch.report.plots import draw_errors
from daskketch.report.records import some
from daskketch.report.summary import Summary


def plan_summary(plan: Plan) -> Summary:
    about = "about " if plan.assumed_levels else ""
    left = [
        ("Rows", f"{'at most ' * plan.filtered}{plan.nobs:,}"),
        ("Files", f"{plan.files:,}"),
        ("Row groups", f"{plan.row_groups:,}"),
        ("Bytes to read", f"{numbers.size(plan.bytes_to_read)} of {numbers.size(plan.bytes_stored)}"),
        ("Columns of the sketch", f"{about}{plan.columns:,}"),
    ]
    right = [
        ("Rows in each sketch (m)", f"{plan.m:,}"),
        ("Sketches (J)", f"{plan.J:,}"),
        ("Errors vs. full data", _widening(plan.widening)),
        ("Threads in all, per worker", f"{plan.threads:,}, {plan.threads_per_worker:,}"),
        ("Memory for each worker", numbers.size(plan.bytes_per_worker)),
    ]
    rows = [
        [
            ("* " if (each.m, each.J) == (plan.m, plan.J) else "  ") + each.method,
            f"{each.m * each.J:,}" if each.m else "",
            _widening(each.widening),
            str(each.passes),
            numbers.size(each.bytes_per_thread),
            numbers.duration(each.seconds),
        ]
        for each in plan.choices
    ]
    table = Table(["", "m x J", "errors", "passes", "per thread", "time"], rows)
    notes = [
        "Footers do not tell which rows have missing values or fail a filter, so all are counted. Errors are "
        "for the true coefficients under homoskedasticity. To size a test, fit a pilot and use sizing.m2.",
        "Times run from the files to the fit, and are rough. They scale rates measured on one machine, for local "
        "files in the page cache, and leave out start-up and the network.",
    ]
    if plan.instruments:
        notes.append(
            "A sketch weakens the first stage, which footers cannot show. Check its F in a pilot fit."
        )
    warnings = []
    if names := list(plan.assumed_levels):
        warnings.append(
            f"Footers do not count levels, so {plan.assumed_levels[names[0]]} are assumed for {some(names)}. "
            "The columns, the memory and the least m follow from that. Give each count with --levels COLUMN=COUNT."
        )
    details = [("Formula", plan.formula), ("Advice", plan.advice)]
    return Summary(Content("Plan for One Pass", left, right, details, [table], notes, warnings))


def draw_plan(plan: Plan, ax: Any) -> Any:
    total, p = plan.m * plan.J, plan.coefficients
    rows = np.geomspace(max(min(total / 10, 1000), 4 * p), max(plan.nobs, total, 8 * p), 200)
    errors = np.sqrt(1 + max(plan.nobs - p, 0) / (rows - p - 1))
    marked = ("Planned", total, plan.widening or np.nan)
    return draw_errors(rows, errors, 1, marked, "Standard error over the full data's", ax)


def _widening(value: float | None) -> str:
    return "m too small" if value is None else f"{numbers.significant(value, 2)} x"
