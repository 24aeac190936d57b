"""Splits and blocks give every row once, whatever the quotes do. Their sizes are shrunk to bytes here."""

import csv
import gzip
import io
import pickle

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from daskketch.errors import SketchError
from daskketch.sources.base import Kind, Request
from daskketch.sources.csv import blocks
from daskketch.sources.csv.rows import Dialect
from tests.support.csv_files import clean_table, pieces_of, read, source_of, write


def shrink(patch, split=1000, block=300, look_back=200):
    patch.setattr(blocks, "SPLIT_BYTES", split)
    patch.setattr(blocks, "BLOCK_BYTES", block)
    patch.setattr(blocks, "BLOCK_BYTES_PER_COLUMN", 0)
    patch.setattr(blocks, "LOOK_BACK", look_back)


@settings(derandomize=True, max_examples=300, deadline=None, database=None)
@given(st.text('a,""\n\r', max_size=40))
def test_quote_state_agrees_with_the_csv_module(text):
    rows = list(csv.reader(io.StringIO(text + "\nend", newline="")))
    assert (Dialect(b",", b'"').open_quote(text.encode(), len(text)) is None) == (rows[-1] == ["end"])


@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(
    st.lists(st.text('a1,"\n', max_size=12), min_size=10, max_size=30),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.integers(40, 90),
    st.integers(8, 40),
)
def test_any_cut_gives_every_row_once(tmp_path_factory, notes, line_end, split, block):
    quoted = ['"' + note.replace('"', '""') + '"' for note in notes]
    text = line_end.join(["n,note", *(f"{row},{note}" for row, note in enumerate(quoted))])
    path = write(tmp_path_factory.getbasetemp(), text, "cut.csv")
    with pytest.MonkeyPatch.context() as patch:
        shrink(patch, split, block, look_back=len(text))
        values = read(path, types={"note": "text"})
    assert values == {"n": list(range(len(notes))), "note": [note.strip() or None for note in notes]}


@pytest.mark.parametrize(
    "pack", [str.encode, lambda text: text.encode("utf-16"), lambda text: gzip.compress(text.encode())]
)
def test_rows_keep_their_identity_however_parts_are_grouped(tmp_path, monkeypatch, pack):
    shrink(monkeypatch)
    table = clean_table(150).assign(note='two\n"lines", 1,2,3,4,5,6\nand more')
    path = write(tmp_path, pack("Title\n" + table.to_csv(index=False)))
    assert read(path) == table.to_dict("list")

    source, request = source_of(path), Request(())
    parts, reader = source.parts(request), pickle.loads(pickle.dumps(source.reader(request)))
    assert [part.label for part in parts[:2]] == ["data.csv@0", "data.csv@1000"]

    def identities(some):
        return [(piece.key, piece.offset + row) for piece in reader.read(some) for row in range(piece.nrows)]

    together = identities(parts)
    assert len(set(together)) == len(together) == len(table)
    assert together == [row for part in parts for row in identities([part])]


def test_a_plain_file_is_shared_among_its_parts(tmp_path, monkeypatch):
    shrink(monkeypatch)
    source = source_of(write(tmp_path, clean_table(200).to_csv(index=False, quoting=csv.QUOTE_ALL)))
    labels = {part.label for part in source.parts(Request(()))}
    assert len(labels) > 5
    assert {piece.part for piece in pieces_of(source)} == labels


def test_a_value_longer_than_the_look_back_fails_and_is_not_misread(tmp_path, monkeypatch):
    shrink(monkeypatch)
    rows_within = "7,8\n" * 600 + "7,8"
    path = write(tmp_path, "y,note\n" + "1,a\n" * 50 + f'2,"{rows_within}"\n' + "3,b\n" * 50)
    with pytest.raises(SketchError, match=r"line 52: .*'split': False"):
        read(path, ["y"])
    assert read(path, ["y"], split=False)["y"] == [1] * 50 + [2] + [3] * 50


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_errors_in_a_later_split_name_the_line_of_the_file(tmp_path, monkeypatch, line_end):
    shrink(monkeypatch)
    rows = ["y,x", *["1,2"] * 900]
    with pytest.raises(SketchError, match="line 902, column 'x': 'oops'"):
        read(write(tmp_path, line_end.join([*rows, "1,oops", *rows[1:]])))
    with pytest.raises(SketchError, match="line 902: this looks like a row of totals"):
        read(write(tmp_path, line_end.join([*rows, "Total,1800"])))


def test_a_column_that_is_empty_in_the_first_splits_gets_its_kind(tmp_path, monkeypatch):
    shrink(monkeypatch)
    path = write(tmp_path, "y,s\n" + "1,\n" * 2000 + "2,a\n" + "1,\n" * 2000)
    assert source_of(path).schema["s"] is Kind.LEVELS
