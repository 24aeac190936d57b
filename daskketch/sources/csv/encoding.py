"""Which encoding a file has, and how one cell's bytes become text.

In UTF-8 and in single-byte code pages, delimiters and digits are the same bytes. Such files are parsed
as they are, and only the text cells that a model uses are decoded. So it does not matter how far into
the file the first accent lies. Other encodings are turned into UTF-8 as they are read.
"""

import codecs
import re
import unicodedata

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BYTEWISE = re.compile(r"utf-8|ascii|cp125\d|cp437|cp85\d|cp866|iso8859|koi8|mac-(roman|latin2|cyrillic)")
_UTF8_ACCENT = re.compile(rb"\xc3[\x80-\xbf]")
# What other code pages look like when read as cp1252: words without ASCII letters, or signs inside words.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f\xa0]{4}|[^\W\d_][¹³¿±¶¼¾¥£¯¡¦¬ˆ‡†‰÷]+[a-z]|^[À-ÿ]{3}$")


def wide_encoding(head: bytes, stated: str | None) -> str | None:
    """The encoding of a file that must be turned into UTF-8 before parsing, else None."""
    if stated is not None:
        return None if _BYTEWISE.match(stated) else stated
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def decode(raw: bytes, encoding: str | None) -> str:
    """A cell as text in composed form. With no encoding stated: UTF-8, or failing that Western cp1252."""
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding is not None:
            raise
        text = _UTF8_ACCENT.sub(lambda pair: pair[0].decode().encode("latin-1"), raw).decode("cp1252")
        if _NOT_WESTERN.search(text):
            raise
    return unicodedata.normalize("NFC", text)
