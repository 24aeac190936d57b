"""However a table is saved, the source gives back its values."""

import bz2
import csv
import gzip
import io
import lzma
import unicodedata
import zipfile

import pyarrow as pa
import pytest

from daskketch.errors import SketchError
from daskketch.sources.base import Kind
from tests.support.csv_files import clean_table, read, source_of, write

TABLE = clean_table()
VALUES = TABLE.to_dict("list")


def saved(table=TABLE, **settings):
    return table.to_csv(**{"index": False, "lineterminator": "\n", **settings})


def grouped(thousands, decimal, **settings):
    marks = str.maketrans({",": thousands, ".": decimal})
    return saved(
        TABLE.assign(**{c: [f"{v:,}".translate(marks) for v in TABLE[c]] for c in ("y", "x", "k")}),
        **settings,
    )


def dated(spelling):
    return saved(TABLE.assign(day=[day.strftime(spelling) for day in TABLE.day]))


def zipped(data, names=("data.csv",)):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, data)
    return buffer.getvalue()


TEXT = saved()
HEADER, _, BODY = TEXT.partition("\n")
FORMS = {
    "plain": TEXT,
    "semicolons": saved(sep=";"),
    "tabs": saved(sep="\t"),
    "bars": saved(sep="|"),
    "sep line": "sep=:\n" + saved(sep=":"),
    "decimal commas": saved(sep=";", decimal=","),
    "decimal commas between tabs": saved(sep="\t", decimal=","),
    "decimal commas between commas": saved(decimal=","),
    "thousands commas": grouped(",", "."),
    "thousands points": grouped(".", ",", sep=";"),
    "thousands spaces": grouped("\xa0", ",", sep=";").encode("cp1252"),
    "thousands apostrophes": grouped("'", ".", sep=";"),
    "brackets": saved(TABLE.assign(x=[f"(${-v:,})" if v < 0 else f"${v:,}" for v in TABLE.x])),
    "trailing minus": saved(TABLE.assign(x=[f"{-v}-" if v < 0 else f"+{v}" for v in TABLE.x])),
    "typographic minus": saved(TABLE.assign(y=[str(v).replace("-", "−") for v in TABLE.y])),
    "utf-8 with a mark": TEXT.encode("utf-8-sig"),
    "utf-8 with a mark, all quoted": saved(quoting=csv.QUOTE_ALL).encode("utf-8-sig"),
    "utf-16": saved(sep="\t", lineterminator="\r\n").encode("utf-16"),
    "utf-16-le unmarked": TEXT.encode("utf-16-le"),
    "utf-16-be unmarked": TEXT.encode("utf-16-be"),
    "utf-32": TEXT.encode("utf-32"),
    "cp1252": TEXT.encode("cp1252"),
    "one cp1252 byte": TEXT.encode().replace("ü".encode(), b"\xfc", 1),
    "separate accents": unicodedata.normalize("NFD", TEXT),
    "crlf": saved(lineterminator="\r\n"),
    "cr": saved(lineterminator="\r"),
    "mixed line ends": TEXT.replace("\n", "\r\n", 9),
    "no last line end": TEXT.rstrip(),
    "dos end of file": TEXT + "\x1a",
    "title": "Sales, by city; draft\n\n" + TEXT,
    "padded title": "Sales,,,,,\nExported,2024-01-01,,,,\nRows,60,,,,\n,,,,,\n" + TEXT,
    "comments": "# made by a logger\n# fields: 6\n" * 9 + TEXT,
    "group names": "outcome,inputs,inputs,place,time,time\n" + TEXT,
    "blank rows": "\n\n" + TEXT.replace("\n", '\n\n  \n,,,,,\n,,\n"","","","","",""\n', 5) + ",,,,,\n\n",
    "trailing delimiters": TEXT.replace("\n", ",\n"),
    "trailing delimiters in rows": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "trailing delimiter in the header": HEADER + ",\n" + BODY,
    "padding": TEXT.replace(",", " , ").replace("\n", " \n"),
    "spaces before quotes": saved(quoting=csv.QUOTE_NONNUMERIC).replace(",", ", "),
    "upper-case booleans": TEXT.replace("True", "TRUE").replace("False", "FALSE"),
    **{
        form: dated(form)
        for form in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%d %b %Y", "%B %d, %Y")
    },
}
PACKERS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zst": lambda data: pa.compress(data, "zstd", asbytes=True),
    "zip": lambda data: zipped(data, ["data.csv", "__MACOSX/._data.csv"]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_table(tmp_path, form):
    path = write(tmp_path, FORMS[form])
    assert read(path) == VALUES
    kinds = [Kind.NUMBER] * 3 + [Kind.LEVELS, Kind.TIME, Kind.NUMBER]
    assert list(source_of(path).schema.values()) == kinds


def test_files_of_one_dataset_may_differ_in_everything_but_names(tmp_path):
    forms = [*FORMS.values(), saved(TABLE.iloc[:, ::-1].assign(extra="e"))]
    for number, content in enumerate([HEADER, "", *forms]):
        write(tmp_path, content, f"{number:02}.csv")
    assert read(tmp_path) == {name: values * len(forms) for name, values in VALUES.items()}


@pytest.mark.parametrize("suffix", PACKERS)
def test_compressed(tmp_path, suffix):
    packed = PACKERS[suffix](TEXT.encode("utf-16"))
    assert read(write(tmp_path, packed, f"data.csv.{suffix}")) == VALUES
    assert read(write(tmp_path, packed, "misnamed.csv")) == VALUES
    with pytest.raises(SketchError, match=rf"cut\.csv\.{suffix} is cut short"):
        read(write(tmp_path, packed[:-30], f"cut.csv.{suffix}"))


@pytest.mark.parametrize("suffix", ["gz", "bz2", "xz", "zst"])
def test_every_member_of_a_concatenated_stream_is_read(tmp_path, suffix):
    packed = PACKERS[suffix](TEXT.encode()) + PACKERS[suffix](BODY.encode())
    assert read(write(tmp_path, packed, f"data.csv.{suffix}"))["y"] == VALUES["y"] * 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (zipped(TEXT, ["a.csv", "b.csv"]), "holds 'a.csv', 'b.csv', but a zip archive must hold exactly one"),
        (zipped("", ["[Content_Types].xml", "xl/workbook.xml"]), "spreadsheet"),
        (bytes(range(256)), "is not delimited text"),
        ("", "is empty"),
        (BODY, "seems to have no header: line 1"),
        (TEXT.encode("utf-16")[:-1], "is not valid utf-16"),
    ],
    ids=range(6),
)
def test_what_is_not_a_table_is_refused(tmp_path, content, message):
    with pytest.raises(SketchError, match=message):
        read(write(tmp_path, content))


@pytest.mark.parametrize(
    ("encoding", "word"), [("cp1251", "Москва"), ("cp1250", "Białystok"), ("shift_jis", "東京都表")]
)
def test_other_code_pages_must_be_stated(tmp_path, encoding, word):
    path = write(tmp_path, f"y,city\n1,Leeds\n2,{word}\n".encode(encoding))
    with pytest.raises(SketchError, match=r"line 3, column 'city'.*'encoding'"):
        read(path)
    assert read(path, ["y"]) == {"y": [1, 2]}
    assert read(path, encoding=encoding)["city"] == ["Leeds", word]


def test_the_first_accent_may_come_late(tmp_path):
    path = write(tmp_path, ("y,city\n" + "1,Leeds\n" * 20_000 + "2,Orléans\n").encode("cp1252"))
    assert read(path)["city"][-1] == "Orléans"


def test_a_pandas_index_is_hidden(tmp_path):
    path = write(tmp_path, saved(index=True))
    assert source_of(path).hidden == {"Unnamed: 0"}
    assert read(path) == {"Unnamed: 0": list(TABLE.index), **VALUES}


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("y\n1.5\n2\n", {"y": [1.5, 2]}),
        ("y\n1,5\n2\n3,25\n", {"y": [1.5, 2, 3.25]}),
        ("y;x\n1,5;2,5\n3,5;4,5\n", {"y": [1.5, 3.5], "x": [2.5, 4.5]}),
        ("price, net;x\n1,5;2\n3,5;4\n", {"price, net": [1.5, 3.5], "x": [2, 4]}),
        ("y,a|b\n1,c|d\n2,e|f\n", {"y": [1, 2], "a|b": ["c|d", "e|f"]}),
        ("0,1\n5.5,6\n7,8\n", {"0": [5.5, 7], "1": [6, 8]}),
        ("Title\nland,2019,2020\na,5,6\nb,7,8\n", {"land": ["a", "b"], "2019": [5, 7], "2020": [6, 8]}),
        ("source,census\n\ny,x\n1,2\n3,4\n", {"y": [1, 3], "x": [2, 4]}),
        ("y,s\n,a\n\nNA,b\n3,c\n4,d\n", {"y": [None, None, 3, 4], "s": ["a", "b", "c", "d"]}),
        ("y,na,none\n1,2,3\n4,5,6\n", {"y": [1, 4], "na": [2, 5], "none": [3, 6]}),
        ("a,b\nu,v\nw,z\n", {"a": ["u", "w"], "b": ["v", "z"]}),
        ('"two\nlines",x\n1,2\n', {"two\nlines": [1], "x": [2]}),
        ("y,x\n", {"y": [], "x": []}),
    ],
)
def test_headers_and_delimiters_that_invite_mistakes(tmp_path, text, values):
    assert read(write(tmp_path, text)) == values


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (saved(sep="^"), {"delimiter": "^"}),
        (saved(sep="\t"), {"delimiter": "\\t"}),
        (saved(quotechar="'", quoting=csv.QUOTE_ALL), {"quote": "'"}),
        ("a,b,c,d,e,f\n" + TEXT, {"skip": 1}),
        (BODY.encode("utf-8-sig"), {"names": list(TABLE)}),
        (HEADER + "\nkg,m,-,-,-,-\n" + BODY, {"names": list(TABLE), "skip": 2}),
        (TEXT + "Total,1\n\nSource: us\n", {"footer": 2}),
        (TEXT.encode("mac_roman"), {"encoding": "mac_roman"}),
        (TEXT.encode("utf-8-sig"), {"encoding": "utf-8-sig"}),
        (gzip.compress(TEXT.encode()), {"compression": "gzip"}),
        (grouped(".", ",", sep=";"), {"thousands": "."}),
        (dated("%y%m%d"), {"date_format": "%y%m%d", "types": {"day": "date"}}),
        (TEXT.replace("True", "Yes").replace("False", "No"), {"types": {"flag": "boolean"}}),
    ],
    ids=lambda value: "+".join(value) if isinstance(value, dict) else "",
)
def test_each_guess_can_be_overridden(tmp_path, content, options):
    assert read(write(tmp_path, content), **options) == VALUES


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delimeter": ";"}, "Did you mean 'delimiter'"),
        ({"delimiter": ";;"}, "one ASCII character"),
        ({"delimiter": '"'}, "must differ"),
        ({"decimal": ",", "thousands": ","}, "must differ"),
        ({"encoding": "base64"}, "the name of an encoding"),
        ({"skip": -1}, "a count of lines"),
        ({"names": "y"}, "a list of distinct column names"),
        ({"types": {"y": "float"}}, "one of 'number'"),
        ({"types": {"City": "text"}}, "Did you mean 'city'"),
    ],
)
def test_bad_options_are_refused(tmp_path, options, message):
    with pytest.raises(SketchError, match=message):
        source_of(write(tmp_path, TEXT), **options)
