"""Keeps credentials out of the URLs and messages that are shown or saved."""

import re
from collections.abc import Iterator, Mapping
from typing import Any
from urllib.parse import unquote

# AWS secrets may hold slashes, and Hive values may hold "@": so a password with a slash has no inner "=".
_USERINFO = re.compile(r"(?<=://)([^/:@\s]*):([^/\s]*|[^@\s=]*=*)@")
_WEB_TOKEN = re.compile(r"(?<=://)[^/:@\s]+@")
_WEB_URL = re.compile(r"https?://[^\s'\"]+")
_HARMLESS = re.compile(r"region|endpoint|profile|style|host|protocol|version|mode|cache", re.IGNORECASE)
_SHORTEST_SECRET = 4


def credentials_in(url: str) -> tuple[str, str] | None:
    """The user and password written into `url`."""
    found = _userinfo(url)
    return (unquote(found[1]), unquote(found[2])) if found else None


def _userinfo(url: str) -> re.Match[str] | None:
    found = _USERINFO.search(url)
    return None if found and re.match(r"\d+/", found[2]) else found  # that is a port and a path


def without_secrets(text: str) -> str:
    """`text` with no password in its URLs, and no query in its web addresses: a query may be a signature."""
    while found := _userinfo(text):
        text = text[: found.start()] + text[found.end() :]
    return _WEB_URL.sub(lambda url: _WEB_TOKEN.sub("", url[0].partition("?")[0]), text)


def scrubbed(message: str, url: str, options: Mapping[str, Any]) -> str:
    """`message` without any text of `options` or of the credentials in `url`."""
    message = without_secrets(message)
    secrets = {*(credentials_in(url) or ()), *_texts(options)}
    for secret in sorted(secrets, key=len, reverse=True):
        if len(secret) >= _SHORTEST_SECRET:
            message = message.replace(secret, "***")
    return message


def _texts(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping):
        for name, inner in value.items():
            if not _HARMLESS.search(str(name)):
                yield from _texts(inner)
    elif isinstance(value, list | tuple):
        for inner in value:
            yield from _texts(inner)
