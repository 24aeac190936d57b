"""The flags that commands share. Each bears the name of its option, and is left out unless it is given."""

from collections.abc import Callable
from typing import Any

import click

from daskketch.cli import values
from daskketch.errors import warn
from daskketch.estimators.options import OPTIONS

Decorator = Callable[[Any], Any]


def _together(*flags: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for flag in reversed(flags):
            command = flag(command)
        return command

    return decorate


def single(*names: str, default: Any = None, **settings: Any) -> Decorator:
    """A flag with one value. All its uses are collected, since click would keep the last without a word."""
    defaults: dict[str, Any] = {} if default is None else {"default": [default]}
    return click.option(*names, multiple=True, callback=values.last, **defaults, **settings)


def _choice(name: str, text: str) -> Decorator:
    return single(name, type=click.Choice(OPTIONS[name[2:].replace("-", "_")].choices), help=text)


def repeated(*names: str, metavar: str, read: Any, text: str) -> Decorator:
    return click.option(
        *names, metavar=metavar, multiple=True, callback=read, help=f"{text} May be repeated."
    )


def given(flags: dict[str, Any]) -> dict[str, Any]:
    options = {name: value for name, value in flags.items() if value is not None}
    if options.get("method") == "exact" and "precision" not in options:
        for name in (name for name in ("m", "J", "pooling") if name in options):
            warn(f"--method exact makes no sketch, so it ignores {'-' if len(name) == 1 else '--'}{name}.")
    return options


data = click.argument("data", nargs=-1, required=True)

as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object, not a table.")

storage = repeated(
    "--storage-option",
    "storage_options",
    metavar="KEY=VALUE",
    read=values.storage_options,
    text="An option of the file system, such as endpoint_url=URL or anon=true.",
)

size = _together(
    single(
        "-m",
        "--m",
        "m",
        type=click.IntRange(1),
        metavar="ROWS",
        help="Rows in each sketch, or the most bands.",
    ),
    single("-J", "--J", "J", type=click.IntRange(1), metavar="COUNT", help="Sketches to pool (1)."),
    single(
        "--method",
        metavar="NAME",
        help=f"One of {', '.join(OPTIONS['method'].choices)}. The first is the default.",
    ),
    _choice("--pooling", "Each row feeds one sketch (default), or all J."),
)

rows = _together(
    single("--weights", metavar="COLUMN", help="Weight each row by this column."),
    _choice("--weight-kind", "What the weights mean (analytic)."),
    click.option(
        "--cluster",
        metavar="COLUMN",
        multiple=True,
        callback=values.clusters,
        help="Cluster the errors by this column. Give it twice for two-way clusters.",
    ),
    repeated(
        "--filter",
        "filters",
        metavar="CONDITION",
        read=values.filters,
        text="Keep only such rows: 'year >= 2020', 'state in NY,NJ'.",
    ),
    single(
        "--version", type=click.IntRange(0), metavar="N", help="A Delta version or an Iceberg snapshot id."
    ),
    single("--as-of", metavar="TIME", help="Read the table as it was then: 2024-03-31, or with a time."),
)

access = _together(
    storage,
    single("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster, not on local threads."),
)

_missing = _choice("--missing", "Drop and count rows with a missing value (default), or stop.")
_csv = repeated(
    "--csv",
    metavar="KEY=VALUE",
    read=values.csv_options,
    text="How CSV input was saved, such as delimiter=';' or skip=2.",
)
_progress = click.option("--progress/--no-progress", default=None, help="Show a bar (default on a terminal).")
_cov = single(
    "--cov",
    metavar=f"[{'|'.join(OPTIONS['cov'].choices)}]",
    help="The covariance (robust, or cluster with --cluster). HC1 and iid work too.",
)

reading = _together(
    size,
    single("--seed", type=click.IntRange(0), metavar="N", help="Without it, one is drawn and shown."),
    _missing,
    rows,
    single("--fraction", type=float, metavar="SHARE", help="Read only this share of the row groups."),
    _csv,
    access,
    single("--checkpoint", metavar="URL", help="Keep finished work here, to resume after a fault."),
    _progress,
)

fitting = _together(
    repeated(
        "--precision",
        metavar="TERM=SE",
        read=values.precision,
        text="Read row groups until this standard error is reached.",
    ),
    _cov,
    _choice("--target", "Cover the true coefficients (default), or the full fit."),
    _choice("--combine", "Average the J fits (default), or fit all their rows at once."),
    single("--estimator", metavar="NAME", help="complete (default), partial or combined; for iv, liml."),
)

solver = _together(
    single("--fixef-tol", type=float, metavar="SHARE", help="The solver's tolerance (1e-8)."),
    single("--fixef-maxiter", type=click.IntRange(1), metavar="COUNT", help="Its most iterations (10000)."),
)

absorbing = _together(
    _missing,
    rows,
    _cov,
    solver,
    _csv,
    access,
    _progress,
)

iterating = _together(
    single("--offset", metavar="TERM", help="A column or expression whose coefficient is one."),
    single("--max-passes", type=click.IntRange(2), metavar="COUNT", help="Stop early, after so many passes."),
    single("--iwls-tol", type=float, metavar="CHANGE", help="Stop when a step is this small (1e-6)."),
    single("--iwls-maxiter", type=click.IntRange(1), metavar="COUNT", help="The most steps (100)."),
)

showing = _together(
    single(
        "--alpha",
        type=click.FloatRange(0, 1, min_open=True, max_open=True),
        default=0.05,
        metavar="LEVEL",
        help="0.05 gives 95% intervals (default).",
    ),
    as_json,
    single("--tidy", metavar="FILE", help="Write the coefficients to a CSV file."),
    single("--summary", metavar="FILE", help="Write the summary to a .txt, .html or .tex file."),
    single("--plot", metavar="FILE", help="Draw the coefficients to a .png, .pdf or .svg file."),
    click.option("--plot-term", "plot_terms", metavar="TERM", multiple=True, help="Draw only these terms."),
)
