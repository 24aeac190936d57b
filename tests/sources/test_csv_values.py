"""Types, missing values, and the errors that keep a doubtful cell from becoming a wrong number."""

import re

import pandas as pd
import pyarrow.csv
import pytest

from daskketch.errors import SketchError, SketchWarning
from daskketch.sources.base import Kind
from tests.support.csv_files import clean_table, pieces_of, read, source_of, write


def with_column(folder, cells, delimiter=";", name="data.csv"):
    rows = [f"r{row}{delimiter}{cell}\n" for row, cell in enumerate(cells)]
    return write(folder, f"row{delimiter}v\n" + "".join(rows), name)


@pytest.mark.parametrize("row", [0, 7, 29_999])
@pytest.mark.parametrize("word", ["oops", "#DIV/0!", "-", "12%", "0x1F", "1 2", "1.2.3"])
def test_a_stray_word_is_an_error_with_its_line(tmp_path, word, row):
    cells = [str(number) for number in range(max(20, row + 1))]
    cells[row] = word
    path = with_column(tmp_path, cells)
    assert source_of(path).schema["v"] is Kind.NUMBER
    message = f"data.csv, line {row + 2}, column 'v': {word!r} is not a number."
    with pytest.raises(SketchError, match=re.escape(message) + ".*'missing'.*'types'"):
        read(path, ["v"])


def test_the_fixes_of_a_stray_word_work(tmp_path):
    path = with_column(tmp_path, ["1", "2", "3+"])
    assert read(path, missing={"v": ["3+"]})["v"] == [1, 2, None]
    assert read(path, types={"v": "text"})["v"] == ["1", "2", "3+"]
    assert read(path, ["row"]) == {"row": ["r0", "r1", "r2"]}


def test_lines_are_counted_past_titles_blank_rows_and_quoted_breaks(tmp_path):
    text = 'Title\r\n\r\ny,s\r\n1,"a\r\n\r\nb"\r\n,\r\n\r\n2,c\r\noops,d\r\n3,e\r\n'
    with pytest.raises(SketchError, match="line 10, column 'y'"):
        read(write(tmp_path, text.encode("utf-16")))


def test_numbers_never_become_levels_through_a_common_word(tmp_path):
    numbers = [f"{number}.5" for number in range(30)]
    assert source_of(with_column(tmp_path, ["unknown"] * 90 + numbers)).schema["v"] is Kind.NUMBER
    with_column(tmp_path, ["unknown"] * 90, name="a.csv")
    with pytest.raises(SketchError, match=r"data\.csv, line 92, column 'v': '0\.5' is one of many numbers"):
        read(tmp_path)
    assert read(tmp_path, missing=["unknown"])["v"] == [None] * 180 + [float(cell) for cell in numbers]


def test_missing_among_numbers(tmp_path):
    spellings = ["", " ", "NA", " na ", "N/A", "#N/A", "NULL", "None", "NaN", "<NA>", ".", "?", "\\N", '""']
    assert read(with_column(tmp_path, [*spellings, "1,5"]))["v"] == [None] * len(spellings) + [1.5]


def test_missing_among_text(tmp_path):
    levels = ["None", "Some", "Na", "?", "-"]
    path = with_column(tmp_path, [*levels, "", " NA", "N/A", "NULL"])
    assert read(path)["v"] == read(path, coded=["v"])["v"] == levels + [None] * 4
    assert read(path, missing="?")["v"] == ["None", "Some", "Na", None, "-", None, "NA", "N/A", "NULL"]


def test_a_sentinel_matches_by_value(tmp_path):
    assert read(with_column(tmp_path, ["1.5", "-999", "-999.00"]), missing=[-999])["v"] == [1.5, None, None]


def test_na_among_country_codes_is_namibia(tmp_path):
    path = with_column(tmp_path, ["ZA", "NA", "BW", ""])
    with pytest.warns(SketchWarning, match="'NA' is read as a level"):
        assert read(path)["v"] == ["ZA", "NA", "BW", None]
    assert read(path, missing={"v": []})["v"] == ["ZA", "NA", "BW", None]
    assert read(path, missing={"v": ["NA"]})["v"] == ["ZA", None, "BW", None]


@pytest.mark.parametrize(
    ("cell", "delimiter"), [("1.234", ";"), ("1,234", ";"), ("1,234", "\t"), ('"1,234"', ",")]
)
def test_an_ambiguous_mark_is_never_guessed(tmp_path, cell, delimiter):
    path = with_column(tmp_path, ["7", cell], delimiter)
    with pytest.raises(SketchError, match=r"line 3, column 'v'.*thousands separator.*'decimal'"):
        read(path)
    mark = cell.strip('"')[1]
    assert read(path, decimal=mark)["v"] == [7, 1.234]
    assert read(path, thousands=mark)["v"] == [7, 1234]


def test_what_settles_a_mark(tmp_path):
    assert read(with_column(tmp_path, ["1.234"], ","))["v"] == [1.234]
    assert read(with_column(tmp_path, ["1.234", "0.123"]))["v"] == [1.234, 0.123]
    assert read(with_column(tmp_path, ["1.234", "1.234.567"]))["v"] == [1234, 1234567]
    assert read(with_column(tmp_path, ["1,234", "12,34,567.5"]))["v"] == [1234, 1234567.5]
    assert read(with_column(tmp_path, ["1"] * 500 + ["1,234", "2,5"]))["v"][-2:] == [1.234, 2.5]
    assert read(write(tmp_path, "a;b\n1.234;0,5\n")) == {"a": [1234], "b": [0.5]}


def test_a_list_in_another_column_does_not_turn_points_into_thousands(tmp_path):
    with pytest.raises(SketchError, match="thousands separator"):
        read(write(tmp_path, 'latitude,answers\n52.123,"1,2"\n'), ["latitude"])


def test_a_first_table_is_not_taken_for_the_title_of_a_second(tmp_path):
    with pytest.raises(SketchError, match="line 4: expected 2 fields but found 3"):
        read(write(tmp_path, "y,x\n1,2\n3,4\ny,x,z\n" + "5,6,7\n" * 20))


def test_two_marks_or_two_currencies_in_one_column_are_refused(tmp_path):
    with pytest.raises(SketchError, match=r"line 4.*does not fit the decimal mark ','"):
        read(with_column(tmp_path, ["1,5", "2,5", "3.5"]))
    with pytest.raises(SketchError, match=r"line 3.*'€2' is not a number"):
        read(with_column(tmp_path, ["$1", "€2"]))


def test_whole_numbers_keep_their_digits(tmp_path):
    files = [[2**62 + 1, ""], ["2.0", "3"], ["2.5"], [2**64 - 1]]
    for number, cells in enumerate(files):
        with_column(tmp_path, cells, name=f"{number}.csv")
    assert read(tmp_path)["v"] == [2**62 + 1, None, 2, 3, 2.5, 2**64 - 1]
    long = [10**25 + 1, -(10**60) - 1]
    assert read(with_column(tmp_path, long))["v"] == long


def test_coded_text_is_a_dictionary_with_one_entry_for_each_level(tmp_path):
    path = with_column(tmp_path, ["é", " é ", "e\u0301", "b", "NA"])
    column = next(pieces_of(source_of(path), coded=["v"])).column("v")
    assert column.dictionary.to_pylist() == ["é", "b"]
    assert column.indices.to_pylist() == [0, 0, 0, 1, None]


@pytest.mark.parametrize(
    ("late", "kind"),
    [("1.5", Kind.NUMBER), ("a", Kind.LEVELS), ("2024-01-31", Kind.TIME), ("", Kind.UNKNOWN)],
)
def test_a_column_that_starts_empty_gets_its_kind(tmp_path, late, kind):
    for number in range(12):
        with_column(tmp_path, ["NA", late if number == 10 else ""], name=f"{number:02}.csv")
    assert source_of(tmp_path).schema["v"] is kind
    assert read(tmp_path)["v"].count(None) == 24 - bool(late)


@pytest.mark.parametrize(
    "cells",
    [
        ["2024-01-31 10:00:00", "2024-02-01T11:30", "2024-02-02", "2024-02-03 01:02:03.25", ""],
        ["2024-01-31T10:00:00Z", "2024-07-01T10:00:00+02:00"],
        ["2024-01-31 10:00:00 UTC", "2024-01-31 10:00:00.123456000+00"],
        ["1/31/2024 12:05 AM", "2/1/2024 1:05:09 PM", "9999-12-31 00:00"],
    ],
)
def test_timestamps(tmp_path, cells):
    expected = [pd.Timestamp(cell).to_pydatetime() if cell else None for cell in cells]
    assert read(with_column(tmp_path, cells))["v"] == expected


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/01/2024", "01/02/2024"], "more than one date.*'date_format'"),
        (["2024-01-31", "1/31/24"], "more than one date"),
        (["31/01/2024", "01/31/2024"], "not a date like the others"),
        (["2024-01-31", "2024-02-30"], "not a date"),
        (["2024-01-31", "soon", "2024-02-01"], "not a date"),
        (["2024-01-31 10:00", "2024-01-31 10:00Z"], "with and without a time zone"),
        (["true", "maybe", *["false"] * 20], "neither true nor false"),
        (["1", "v", "2"], "repeats the header"),
    ],
)
def test_doubtful_cells(tmp_path, cells, message):
    with pytest.raises(SketchError, match=f"line 3, column 'v'.*{message}"):
        read(with_column(tmp_path, cells))


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("y,z", "has no column 'x'"),
        ("y,X", "no column 'x'. Did you mean 'X'"),
        ("x,x", "2 columns named 'x'"),
    ],
)
def test_a_column_that_a_file_lacks_is_an_error(tmp_path, header, message):
    write(tmp_path, "y,x\n1,2\n", "a.csv")
    write(tmp_path, f"{header}\n3,4\n", "b.csv")
    with pytest.raises(SketchError, match=rf"b\.csv.*{message}"):
        read(tmp_path, ["x"])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (b"7,a,8,9\n1,b,2\n", "expected 3 fields but found 4, in '7,a,8,9'. Quote"),
        (b"7,Z\xfcrich\n1,b,2\n", "expected 3 fields but found 2"),
        (b"7,a", "expected 3 fields but found 2, in '7,a'. If the file was cut short"),
        (b"Source: us\n\nSee notes\n", "'footer': 2"),
        (b'7,a,"8', "a quoted value or a row does not end"),
        (b'7,"5 inch,8\n1,b,2\n3,"6 inch,4\n', "a quote opens here and swallows"),
    ],
)
def test_broken_rows_are_errors_with_their_line(tmp_path, rows, message):
    path = write(tmp_path, b"y,s,x\n" + b'1,"a,b",2\n' * 10 + b",,,,\n" + rows)
    with pytest.raises(SketchError, match=rf"data\.csv, line 13: .*{message}"):
        read(path, ["y"])


def test_a_header_shorter_than_its_rows_is_not_taken_for_a_title(tmp_path):
    with pytest.raises(SketchError, match="line 2: expected 2 fields but found 4"):
        read(write(tmp_path, "y,x\n1,5,2,5\n3,5,4,5\n6,5,7,5\n"))


@pytest.mark.parametrize(("label", "notes"), [("Total", ""), ("Grand total:", "\nSource: us,,\n"), ("", "")])
def test_a_row_of_totals_is_not_data(tmp_path, label, notes):
    table = clean_table()[["city", "y", "k"]]
    path = write(tmp_path, f"{table.to_csv(index=False)}{label},{table.y.sum()},{table.k.sum()}\n{notes}")
    footer = 1 + bool(notes)
    with pytest.raises(SketchError, match=f"line 62: this looks like a row of totals.*'footer': {footer}"):
        read(path, ["y", "k"])
    assert read(path, footer=footer) == table.to_dict("list")
    assert len(read(path, footer=0)["y"]) == len(table) + footer


def test_total_as_an_ordinary_level_is_data(tmp_path):
    levels = ["Male", "Female", "Total"] * 2
    assert read(with_column(tmp_path, levels))["v"] == levels


def test_a_wide_file_is_typed_a_batch_of_columns_at_a_time(tmp_path, monkeypatch):
    width, parsed, read_csv = 9000, [], pyarrow.csv.read_csv

    def counting(*arguments):
        table = read_csv(*arguments)
        parsed.append(table.num_columns)
        return table

    monkeypatch.setattr(pyarrow.csv, "read_csv", counting)
    header, ones = ",".join(f"x{at}" for at in range(width)), ",".join(["1"] * (width - 3))
    write(tmp_path, f"{header}\n,{ones},a,\n", "a.csv")
    write(tmp_path, f"{header}\n2024-01-31,{ones},a,b\n", "b.csv")
    schema = source_of(tmp_path).schema
    kinds = [schema[f"x{at}"] for at in (0, 1, width - 2, width - 1)]
    assert kinds == [Kind.TIME, Kind.NUMBER, Kind.LEVELS, Kind.LEVELS]
    assert max(parsed) < width / 2
