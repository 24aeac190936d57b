"""A usage error quotes the argument at fault, but never the secret in it."""

import pytest

from tests.support.commands import run

URLS = [
    "s3://key:hunter2@bucket/data",
    "s3://key:hun@ter/hunter2@bucket/data",
    "s3://key:it's hunter2\\@bucket/data",
    "https://127.0.0.1/data.csv?token=hunter2",
]


@pytest.mark.parametrize("url", URLS)
@pytest.mark.parametrize(
    "arguments",
    [
        ["{}"],
        ["ols", "y ~ x", "data", "-m", "{}"],
        ["ols", "y ~ x", "data", "--method={}"],
        ["demo", "{}", "{}"],
    ],
    ids=str,
)
def test_no_secret_is_echoed(arguments, url):
    result = run(*(each.format(url) for each in arguments))
    assert result.exit_code in (1, 2)
    assert "/data" in result.output
    assert "hunter2" not in result.output
