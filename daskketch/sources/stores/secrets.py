"""Keeps credentials out of the URLs and messages that are shown or saved."""

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote, quote_plus, unquote

from daskketch.json_values import digest

WEB_PROTOCOLS = ("http", "https")
_BUCKET_PROTOCOLS = ("s3", "s3a", "gs", "gcs")  # their URLs have no port
_PATH_PROTOCOLS = ("file", "local", "memory", "zip", "tar")  # their URLs have no host

# The outer links of a chained URL, such as "zip://a.csv::" or "simplecache::".
# A password may hold "::" too, so a link that names a server or starts with "user:" is the last.
_LAST_LINK = r"(?:s3a?|gc?s|https?|s?ftp|ssh|smb)://|(?!zip|tar)\w+://[^/:]*:[^:].*@"
_OUTER_LINKS = re.compile(rf"(?is)(?:(?!{_LAST_LINK})\w+(?:://.*?)?::)*")
_USER = re.compile(r"(?!arn:)([^/:?#\[]*):")
_PORT = re.compile(r"\d+[/?#]")
# An "@" ends the password only if a host or a bucket follows it.
_BEFORE_HOST = re.compile(r"@(?=(?:[\w.-]+|\[[\da-fA-F:.]+\])(?::\d+)?(?:[/?#]|\Z))")
_BEFORE_BUCKET = re.compile(r"@(?=arn:|[\w.*?\[\]-]+(?:/|\Z))")
_WEB_TOKEN = re.compile(r"([^/?#]*)@")
_URL_IN_TEXT = re.compile(r"\b\w+://\S+")

_SIGNING = (
    r"x-amz-[\w-]+|x-goog-[\w-]+|sig|signature|expires|policy|key-pair-id|awsaccesskeyid|googleaccessid"
    r"|(?:access_|auth_|private_)?token|api_?key|jwt|password|secret"
)
_SIGNATURE_IN_TEXT = re.compile(rf"(?i)[?&](?:{_SIGNING})=\S*")
_AZURE_SIGNING = r"s(?:[eiprstv]|pr|ip|rt|k\w+)"

_HARMLESS = re.compile(r"region|endpoint|profile|style|host|protocol|version|mode|cache|^fo$", re.IGNORECASE)
_SECRET_VARIABLES = ("AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")
_SHORTEST_SECRET = 4


@dataclass(frozen=True, repr=False)
class Address:
    """A URL taken apart, so that its secrets can be used and not shown."""

    outer: str  # the outer links of a chained URL
    scheme: str  # with its "://", or empty for a local path
    userinfo: str | None
    location: str  # the host or the bucket, and the path
    query: str  # of a web address only
    ambiguous: bool  # part of a password may have been taken for the location

    @classmethod
    def of(cls, url: str) -> "Address":
        outer = found[0] if "://" in url and (found := _OUTER_LINKS.match(url)) else ""
        scheme, separator, rest = url[len(outer) :].partition("://")
        if not separator:
            return cls(outer, "", None, scheme, "", False)
        protocol, userinfo, query, ambiguous = scheme.strip().lower(), None, "", False
        if protocol not in _PATH_PROTOCOLS and (user := _USER.match(rest)):
            has_ports = protocol not in _BUCKET_PROTOCOLS
            if not (has_ports and _PORT.match(rest, user.end())) and "@" in rest[user.end() :]:
                found = (_BEFORE_HOST if has_ports else _BEFORE_BUCKET).search(rest, user.end())
                end = found.start() if found else rest.rindex("@")
                userinfo, rest = rest[:end], rest[end + 1 :]
            ambiguous = "@" in (rest if userinfo else rest[user.end() :])
        if protocol in WEB_PROTOCOLS:
            if userinfo is None and (token := _WEB_TOKEN.match(rest)):
                userinfo, rest = token[1], rest[token.end() :]
            rest, _, query = rest.partition("?")
        return cls(outer, scheme + separator, userinfo, rest, query, ambiguous)

    @property
    def public(self) -> str:
        """The URL with no credentials, and with no query if it is a web address: that may be a signature."""
        return self.outer + self.scheme + self.location

    @property
    def credentials(self) -> tuple[str, str] | None:
        if self.userinfo is None:
            return None
        user, _, password = self.userinfo.partition(":")
        return unquote(user), unquote(password)

    @property
    def innermost(self) -> str:
        """The last link with its secrets, spelled so that any parser reads the password as we do."""
        userinfo = "" if self.userinfo is None else quote(self.userinfo, safe="%:!$&'()*+,;=") + "@"
        return self.scheme + userinfo + self.location + (f"?{self.query}" if self.query else "")

    @property
    def query_digest(self) -> str:
        """Tells queries apart without showing them. It stays the same when a URL is signed again."""
        fields = [field for field in self.query.split("&") if field]
        signing = _SIGNING + (f"|{_AZURE_SIGNING}" if any(each.startswith("sig=") for each in fields) else "")
        selecting = [field for field in fields if not re.match(f"(?i)(?:{signing})=", field)]
        return f"query-{digest(selecting)[:10]}" if selecting else ""


def shown(url: str) -> str:
    """One URL as the user gave it, fit for a message. Where a password might reach, nothing is shown."""
    address = Address.of(url)
    if address.ambiguous:
        tail = "" if "@" in address.query else address.location.rpartition("@")[2]
        return f"{address.outer}{address.scheme}***@{tail}"
    return _SIGNATURE_IN_TEXT.sub("", address.public)


def without_secrets(text: str) -> str:
    """`text` with no password in its URLs, and no query in its web addresses."""
    return _SIGNATURE_IN_TEXT.sub("", _URL_IN_TEXT.sub(lambda url: Address.of(url[0]).public, text))


def scrubbed(message: str, urls: list[str], options: Mapping[str, Any]) -> str:
    """Another library's `message` without any text of `options`, or of the secrets in `urls`."""
    secrets = {*_texts(options), *(os.environ.get(name, "") for name in _SECRET_VARIABLES)}
    for address in map(Address.of, urls):
        message = message.replace(address.innermost, address.scheme + address.location)
        secrets |= {address.userinfo or "", *(address.credentials or ()), address.query}
        secrets |= {field.partition("=")[2] for field in address.query.split("&")}
        # A parser that splits the password at another place may quote a piece of it as a host or a port.
        secrets |= set(re.split(r"[:/?#@\s]", address.userinfo or ""))
    spellings = {
        spelling
        for secret in secrets
        for spelling in (secret, secret.strip(), repr(secret)[1:-1], quote(secret), quote_plus(secret))
        if len(secret) >= _SHORTEST_SECRET and len(spelling) >= _SHORTEST_SECRET
    }
    for spelling in sorted(spellings, key=len, reverse=True):
        message = message.replace(spelling, "***")
    return without_secrets(message)


def _texts(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, bytes):
        yield value.decode(errors="replace")
    elif isinstance(value, Mapping):
        for name, inner in value.items():
            if not (isinstance(inner, str) and _HARMLESS.search(str(name))):
                yield from _texts(inner)
            elif password := (Address.of(inner).credentials or ("", ""))[1]:
                yield password
    elif isinstance(value, list | tuple):
        for inner in value:
            yield from _texts(inner)
