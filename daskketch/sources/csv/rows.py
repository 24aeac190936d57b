"""Where rows begin and end in raw bytes, by the quoting rules of Arrow's parser.

A quote opens a value only at the start of a field, and a doubled quote changes nothing. So only runs of
quotes of odd length matter. Such a run at the start of a field flips between inside and outside. One
anywhere else either closes a value or is plain text: after it we are outside, whatever came before.
That lets a reader find its state by looking back a little, instead of reading from the top of the file.

Every function takes bytes that begin outside quotes.
"""

import re
from dataclasses import dataclass

import numpy as np

LF, CR = 10, 13
_LINE_END = re.compile(rb"\r\n?|\n")


def count_lines(data: bytes) -> int:
    """How many line ends `data` holds."""
    return data.count(b"\n") + (data.count(b"\r") - data.count(b"\r\n") if b"\r" in data else 0)


@dataclass(frozen=True)
class Dialect:
    delimiter: bytes
    quote: bytes  # empty if no value is quoted

    def last_row_end(self, data: bytes) -> int:
        """Where the last complete row ends; 0 if there is none."""
        limit: int | None = len(data)
        while limit is not None:
            end = data.rfind(b"\n", 0, limit) + 1
            end = max(end, data.rfind(b"\r", end, limit) + 1)
            limit = self.open_quote(data, end)
        return end

    def next_row_start(self, data: bytes, position: int) -> int | None:
        """Where the first row after `position` begins, if one does."""
        starts = self._outside(data, _line_starts(data))
        later = starts[starts > position]
        return int(later[0]) if len(later) else None

    def open_quote(self, data: bytes, end: int) -> int | None:
        """The position of the quote whose value is still open at `end`."""
        if not self.quote or (last := data.rfind(self.quote, 0, end)) < 0:
            return None
        reach = 1024
        while True:
            start = max(0, last - reach)
            while start and data[start] == self.quote[0]:
                start -= 1
            runs, _, flips = self._odd_runs(data[start : last + 1])
            if start == 0 or not flips.all():
                return start + int(runs[-1]) if len(runs) and _inside_after(flips)[-1] else None
            reach *= 16

    def can_resume(self, data: bytes) -> bool:
        """False if the quotes in `data` are of a kind that would not tell a reader its state."""
        flips = self._odd_runs(data)[2]
        return not len(flips) or not flips.all()

    def row_starts(self, data: bytes) -> np.ndarray:
        """Where each row begins, blank ones left out."""
        starts = self._outside(data, _line_starts(data))
        return starts[~np.isin(starts, [start for start, _ in self._blank_lines(data, starts)])]

    def field_counts(self, data: bytes, row_starts: np.ndarray) -> np.ndarray:
        data = self._erase(data, self._blank_lines(data, _line_starts(data)), b" ")
        delimiters = self._outside(data, np.flatnonzero(_octets(data) == self.delimiter[0]))
        return np.diff(np.searchsorted(delimiters, np.append(row_starts, len(data)))) + 1

    def without_blank_rows(self, data: bytes) -> tuple[bytes, int]:
        """`data` with rows of only spaces and delimiters emptied, and the count of lines that are left."""
        starts = _line_starts(data)
        blank = self._blank_lines(data, starts)
        return self._erase(data, blank, b"\n"), len(starts) - len(blank)

    def stray_quote(self, data: bytes) -> int | None:
        """A quote whose value spans lines and closes in mid-field: the sign that it swallowed rows."""
        opens, closes = self._quoted_spans(data)
        suspect = ~np.isin(_octets(data + b"\n")[closes], [self.delimiter[0], LF, CR])
        field_end = re.compile(rb" *(?![^\r\n%b])" % re.escape(self.delimiter))
        for start, end in zip(opens[suspect].tolist(), closes[suspect].tolist(), strict=True):
            if _LINE_END.search(data, start, end) and not field_end.match(data, end):
                return start
        return None

    def _odd_runs(self, data: bytes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The starts and ends of odd runs of quotes, and which of them stand at the start of a field."""
        octets = _octets(data)
        quotes = np.flatnonzero(octets == self.quote[0]) if self.quote else np.empty(0, np.intp)
        firsts = np.flatnonzero(np.diff(quotes, prepend=-2) > 1)
        lengths = np.diff(firsts, append=len(quotes))
        odd = lengths & 1 == 1
        starts = quotes[firsts[odd]]
        before = octets[starts - 1]
        flips = (before == self.delimiter[0]) | (before == LF) | (before == CR) | (starts == 0)
        return starts, starts + lengths[odd], flips

    def _quoted_spans(self, data: bytes) -> tuple[np.ndarray, np.ndarray]:
        starts, ends, flips = self._odd_runs(data)
        opening = np.flatnonzero(_inside_after(flips))
        return starts[opening], np.append(ends, len(data))[opening + 1]

    def _outside(self, data: bytes, positions: np.ndarray) -> np.ndarray:
        if not len(positions) or not self.quote or self.quote not in data:
            return positions
        opens, closes = self._quoted_spans(data)
        return positions[np.searchsorted(opens, positions) == np.searchsorted(closes, positions, "right")]

    def _blank_lines(self, data: bytes, starts: np.ndarray) -> list[tuple[int, int]]:
        octets = _octets(data)
        filler = np.zeros(256, bool)
        filler[list(b" \t\x1a" + self.delimiter + self.quote)] = True
        ended = np.zeros(len(starts), bool)
        # A few steps over all lines at once leave few for the regular expression.
        for step in range(8):
            here = octets.take(starts + step, mode="clip")
            ended |= (here == LF) | (here == CR)
            alive = ended | filler[here]
            starts, ended = starts[alive], ended[alive]
        delimiter, empty = re.escape(self.delimiter), re.escape(self.quote * 2)
        blank = re.compile(rb"(?:%b)?+(?:%b(?:%b)?+|[ \t\x1a])*+(?![^\r\n])" % (empty, delimiter, empty))
        found = {start: match.end() for start in starts.tolist() if (match := blank.match(data, start))}
        return [(start, found[start]) for start in self._outside(data, np.array(list(found))).tolist()]

    @staticmethod
    def _erase(data: bytes, spans: list[tuple[int, int]], filler: bytes) -> bytes:
        if not spans:
            return data
        erased = bytearray(data)
        for start, end in spans:
            erased[start:end] = filler * (end - start)
        return bytes(erased)


def _octets(data: bytes) -> np.ndarray:
    return np.frombuffer(data, np.uint8)


def _line_starts(data: bytes) -> np.ndarray:
    """Where each line that is not empty begins."""
    octets = _octets(data)
    ends = np.flatnonzero(octets == LF if b"\r" not in data else (octets == LF) | (octets == CR))
    starts = np.append(0, ends + 1)
    return starts[np.append(ends, len(data)) > starts]


def _inside_after(flips: np.ndarray) -> np.ndarray:
    """For each odd run of quotes, whether a value is open after it."""
    order = np.arange(len(flips))
    last_reset = np.maximum.accumulate(np.where(flips, -1, order))
    return (order - last_reset) & 1 == 1
