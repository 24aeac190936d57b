"""The command line. Each command imports what it needs when it runs, so that `--help` answers at once."""

import click

from daskketch._version import __version__
from daskketch.cli.advising import demo, plan
from daskketch.cli.fitting import feglm, feols, fepois, iv, ols
from daskketch.cli.running import Commands
from daskketch.cli.sketching import info, merge, sketch

__all__ = ["main"]


@click.group(
    cls=Commands,
    commands=[ols, iv, feols, feglm, fepois, sketch, info, merge, plan, demo],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="daskketch")
def main() -> None:
    """Regressions on huge tables from one pass, with standard errors that can be trusted."""
