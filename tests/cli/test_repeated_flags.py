"""A flag or a key that would have no effect is refused or named."""

import click
import pytest

from daskketch.cli import main
from tests.support.commands import refusal, run, run_json


@pytest.mark.parametrize(
    "flags",
    [
        "--weights w --weights x",
        "--csv missing=-99 --csv missing=-98",
    ],
)
def test_values_that_were_meant_to_add_up_are_refused(folder, flags):
    assert flags.split()[0] in refusal("ols", "y ~ x", folder, *flags.split())


@pytest.mark.parametrize(
    ("flags", "last", "named"),
    [
        ("-m 500 --m 600", "-m 600", "--m"),
        ("--alpha 0.1 -m 500 --alpha 0.2", "-m 500 --alpha 0.2", "--alpha"),
        ("--precision x=0.01 --precision x=0.5", "--precision x=0.5", "'x'"),
        ("-m 500 --storage-option secret=HIDDEN1 --storage-option secret=HIDDEN2", "-m 500", "'secret'"),
        ("-m 500 --storage-option a.b=HIDDEN --storage-option a=1", "-m 500", "'a'"),
        ("--method exact -m 500", "--method exact", "ignores -m"),
        ("--precision x=0.5 -m 500", "--precision x=0.5", "ignores m and J"),
    ],
)
def test_a_value_that_is_not_used_is_named(folder, flags, last, named):
    command = ("ols", "y ~ x", folder, "--seed", 0)
    result = run(*command, *flags.split())
    assert result.exit_code == 0
    assert named in result.stderr
    assert "HIDDEN" not in result.output
    assert result.stdout == run(*command, *last.split()).stdout


def test_the_same_value_twice_is_no_mistake(folder):
    found = run_json("ols", "y ~ x", folder, "--method", "exact", "--cluster", "firm", "--cluster", "firm")
    assert found["cluster"] == "firm"


def test_every_flag_with_a_value_sees_all_its_uses():
    flags = [each for command in main.commands.values() for each in command.params]
    valued = [each for each in flags if isinstance(each, click.Option) and not each.is_flag]
    assert valued
    assert [each.name for each in valued if not each.multiple] == []
