"""`daskketch sketch`, `info` and `merge`."""

from collections.abc import Sequence
from typing import Any

import click

import daskketch
from daskketch.cli import flags, outputs
from daskketch.cli.running import connected, paths, tell
from daskketch.cli.saved import check_destination
from daskketch.errors import SketchError

_output = flags.single(
    "-o", "--output", metavar="FILE", required=True, help="A path or a URL for the sketch."
)


@click.command()
@click.argument("arguments", metavar="DATA... [TERMS]", nargs=-1, required=True)
@_output
@click.option("--update", is_flag=True, help="Add to the sketch in FILE, and read only the new files.")
@click.option("--copied", is_flag=True, help="With --update: files of the same name and size are the same.")
@flags.reading
@flags.single("--absorb", metavar="EFFECTS", help="Subtract these fixed effects first: 'worker + firm'.")
@flags.solver
@flags.as_json
def sketch(
    arguments: Sequence[str], output: str, update: bool, copied: bool, as_json: bool, **options: Any
) -> None:
    """Read the data once and save a sketch.

    Of two or more arguments, the last is TERMS: a formula or its right-hand side. Without it, every
    numeric column is sketched.

    \b
    daskketch sketch trips/ "tip + fare + C(zone)" -o trips.sketch.parquet
    """
    if copied and not update:
        raise click.UsageError("--copied needs --update.")
    if options["absorb"] is None and (options["fixef_tol"], options["fixef_maxiter"]) != (None, None):
        raise click.UsageError("--fixef-tol and --fixef-maxiter need --absorb.")
    if options["absorb"] is not None and update:
        raise click.UsageError(
            "--absorb cannot be used with --update, since further rows change the effects."
        )
    data, terms = paths(arguments[:-1] or arguments), arguments[-1] if len(arguments) > 1 else None
    if terms and ("://" in terms or terms.endswith((".parquet", ".csv", ".gz", "/"))):
        raise click.UsageError(
            "The last argument looks like DATA. Put TERMS after it, or '.' for every column."
        )
    storage_options = options["storage_options"]
    exists = check_destination(output, storage_options)
    if update and not exists:
        if terms is None:
            raise SketchError(f"There is no sketch at {output} to update. Give TERMS to start one.")
        tell(f"There is no sketch at {output} yet, so all the data are read.")
    with connected(flags.given(options)) as options:
        if update and exists:
            earlier = daskketch.load(output, storage_options)
            made = daskketch.update(earlier, data, terms, copied=copied, **options)
        else:
            made = daskketch.sketch(data, terms, **options)
    made.save(output, storage_options)
    _describe(made, as_json)


@click.command()
@click.argument("file")
@flags.storage
@flags.as_json
def info(file: str, storage_options: Any, as_json: bool) -> None:
    """Describe a saved sketch."""
    _describe(daskketch.load(file, storage_options), as_json)


@click.command()
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@_output
@flags.storage
@flags.as_json
def merge(files: Sequence[str], output: str, storage_options: Any, as_json: bool) -> None:
    """Join saved sketches of different rows into one."""
    paths(files)
    check_destination(output, storage_options)
    merged = daskketch.merge(daskketch.load(file, storage_options) for file in files)
    merged.save(output, storage_options)
    _describe(merged, as_json)


def _describe(made: Any, as_json: bool) -> None:
    from daskketch.report.tables import sketch_fields

    if as_json:
        outputs.show_json(sketch_fields(made._record, made.columns))
    else:
        click.echo(made.summary().as_text())
