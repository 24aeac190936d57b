"""`daskketch plan` and `daskketch demo`."""

import signal
from collections.abc import Sequence
from functools import partial
from typing import Any

import click

from daskketch.cli import flags, outputs, values
from daskketch.cli.running import connected, paths


@click.command()
@flags.data
@click.argument("formula")
@flags.single("-m", "--m", "m", type=click.IntRange(1), metavar="ROWS", help="Plan for this m.")
@flags.single("-J", "--J", "J", type=click.IntRange(1), metavar="COUNT", help="Plan for this J.")
@flags.repeated(
    "--levels", metavar="COLUMN=COUNT", read=values.levels, text="How many levels a categorical column has."
)
@flags.rows
@flags.access
@flags.as_json
@flags.single("--plot", metavar="FILE", help="Draw the errors against the size of the sketch.")
def plan(
    data: Sequence[str], formula: str, as_json: bool, plot: str | None, levels: Any, **options: Any
) -> None:
    """Say what a pass would cost, and suggest m and J.

    Only the footers of the Parquet files are read.

    \b
    daskketch plan s3://bucket/trips/ "tip ~ fare + C(zone)" --levels zone=260
    """
    from dataclasses import asdict

    from daskketch.estimators.plan import make_plan
    from daskketch.report.planning import draw_plan, plan_summary

    if "~" in data[0][1:] and "~" not in formula:
        raise click.UsageError("The data come first here, and the formula after them.")
    plot_path, source = outputs.checked_plot(plot, data), paths(data)
    with connected(flags.given(options)) as options:
        made = make_plan(source, formula, levels or {}, options)
    if as_json:
        outputs.show_json(asdict(made))
    else:
        click.echo(plan_summary(made).as_text())
    if plot_path:
        outputs.write_plot(plot_path, partial(draw_plan, made))


@click.command()
@flags.single("--rows", type=click.IntRange(100_000), default=3_000_000, metavar="N", help="(3,000,000)")
@flags.single(
    "--seed", type=click.IntRange(0), default=0, metavar="N", help="Of the data and the sketch (0)."
)
@flags.as_json
def demo(rows: int, seed: int, as_json: bool) -> None:
    """Fit made-up data on a local cluster, beside the truth."""
    from daskketch.cli.demo import TRUTH, demo_summary, run_demo

    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that `kill` cleans up too
    fits = run_demo(rows, seed, partial(click.echo, err=True))
    if as_json:
        outputs.show_json(
            {"nobs": rows, "truth": TRUTH, "fits": {k: fit.to_dict() for k, fit in fits.items()}}
        )
    else:
        click.echo(demo_summary(fits).as_text())
