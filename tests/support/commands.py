"""Runs the command line in this process."""

import json

from click.testing import CliRunner

from daskketch.cli import main


def run(*arguments):
    return CliRunner().invoke(main, [str(each) for each in arguments], catch_exceptions=False)


def run_json(*arguments):
    result = run(*arguments, "--json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout, parse_constant=_not_json)


def refusal(*arguments):
    """The one message of a command that must fail."""
    result = run(*arguments)
    assert result.exit_code in (1, 2)
    assert result.stdout == ""
    assert result.stderr.count("Error:") == 1
    return result.stderr


def _not_json(constant):
    raise ValueError(f"{constant} is not JSON")
