"""Keeps names and levels as text, wherever they are shown."""

import html
import re
import unicodedata

# Control characters, line separators, lone surrogates, and the marks that reverse the direction of text.
_UNSEEN = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_LATEX = str.maketrans(
    {
        **{mark: "\\" + mark for mark in "&%$#_{}"},
        **{mark: f"{{{mark}}}" for mark in "[]*"},  # after a row's end, these would be read as its options
        "\\": r"\textbackslash{}",
        "~": r"$\sim$",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        "'": r"\textquotesingle{}",
        '"': r'\texttt{"}',
        "-": "-{}",  # two would join to a dash
        "≈": r"$\approx$",
        "≤": r"$\le$",
        "≥": r"$\ge$",
        "−": "$-$",
        "√": r"$\surd$",
    }
)


def for_terminal(text: str) -> str:
    """One line, in which each control character is spelled out."""
    return _UNSEEN.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def for_html(text: str) -> str:
    return html.escape(for_terminal(text))


def for_latex(text: str) -> str:
    return for_terminal(text).translate(_LATEX)


def for_plot(text: str) -> str:
    """Matplotlib reads what lies between two dollars as mathematics."""
    return for_terminal(text).replace("$", r"\$")


def for_spreadsheet(text: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    return "'" + text if text.lstrip().startswith(tuple("=+-@")) or text.startswith(("\t", "\r")) else text


def width(text: str) -> int:
    """The columns that a terminal gives to the text."""
    if text.isascii():
        return len(text)
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)
