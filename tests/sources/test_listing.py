import datetime as dt
import gzip
import pickle

import fsspec
import pytest

from daskketch import SketchError, SketchWarning
from daskketch.sources import open_source
from daskketch.sources.base import Kind, Request
from tests.support.reading import rows_of, values_of, write


def keys(data, **options):
    return [file.key for file in open_source(data, **options).inputs]


@pytest.fixture
def years(tmp_path):
    for number, name in enumerate(["year=2020/a", "year=2020/b", "year=2021/a"]):
        write(tmp_path / "data" / f"{name}.parquet", {"x": [number]})
    return tmp_path / "data"


def test_every_spelling_of_a_dataset_gives_the_same_keys(years, monkeypatch):
    monkeypatch.chdir(years.parent)
    files = sorted(years.rglob("*.parquet"))
    spellings = [years, "data", "./data/", f"file://{years}", "data/*/*.parquet", "data/**", "data/year=*"]
    for data in [*spellings, "data/**/*.parquet", files, files[::-1], sorted(years.iterdir())]:
        source = open_source(data)
        assert source.root == str(years)
        assert [years / file.key for file in source.inputs] == files
        assert rows_of(source)["year"] == [2020, 2020, 2021]


def test_keys_of_one_file_and_of_one_partition(years):
    assert keys(years / "year=2020/a.parquet") == ["a.parquet"]
    assert keys(sorted(years.glob("year=2020/*"))) == ["year=2020/a.parquet", "year=2020/b.parquet"]
    source = open_source(years / "year=2020")
    assert rows_of(source)["year"] == [2020, 2020]
    assert source.hidden == {"year"}


def test_a_glob_below_a_folder_with_brackets(tmp_path):
    write(tmp_path / "run [1]/a.parquet", {"x": [1]})
    assert keys(tmp_path / "run [1]/*.parquet") == ["a.parquet"]


def test_root_fixes_the_keys(years):
    assert keys(years / "year=2021/a.parquet", root=str(years)) == ["year=2021/a.parquet"]
    assert keys(years, root=str(years / "year=2020")) == ["../year=2021/a.parquet", "a.parquet", "b.parquet"]


def test_restricted_keeps_keys_and_filters(years):
    source = open_source(years, filters=[("x", ">", 0)]).restricted(
        {"year=2020/a.parquet", "year=2021/a.parquet"}
    )
    assert source.root == str(years)
    assert rows_of(source) == {"x": [2], "year": [2021], "at": [("year=2021/a.parquet", 0)]}


def test_a_file_listed_twice_is_refused_but_a_link_is_another_file(years):
    with pytest.raises(SketchError, match=r"a\.parquet is listed twice"):
        open_source([years, years / "year=2020/../year=2020/a.parquet"])
    (years / "year=2021/link.parquet").symlink_to(years / "year=2021/a.parquet")
    assert values_of(years, "x") == [0, 1, 2, 2]


@pytest.mark.parametrize(
    ("target", "message"), [("..", "links to a folder above"), ("nowhere", "broken link")]
)
def test_bad_links_are_named(years, target, message):
    (years / "year=2021/link").symlink_to(target)
    with pytest.raises(SketchError, match=message):
        open_source(years)


def test_bookkeeping_is_skipped_and_files_without_an_extension_are_read(tmp_path):
    for name in ("000000_0", "part.snappy.parquet", "odd [1].pq"):
        write(tmp_path / name, {"x": [1]})
    for name in ("_metadata", "_temporary/0/part.parquet", ".hidden.parquet", ".trash/old.parquet"):
        write(tmp_path / name, {"x": [99]})
    for name in ("_SUCCESS", ".part.crc", "part.crc", "README", "README.md", "schema.json"):
        (tmp_path / name).write_text("words")
    assert values_of(tmp_path, "x") == values_of(f"{tmp_path}/*", "x") == [1, 1, 1]
    assert values_of(tmp_path / "odd [1].pq", "x") == [1]


@pytest.mark.parametrize("name", ["more.feather", "notes.txt", "_2021.parquet", "part.parquet.tmp"])
def test_a_skipped_file_that_might_be_data_is_named(tmp_path, name):
    write(tmp_path / "a.parquet", {"x": [1]})
    (tmp_path / name).write_text("x\n2\n")
    with pytest.warns(SketchWarning, match=name):
        assert values_of(tmp_path, "x") == [1]


def test_a_damaged_file_without_an_extension_is_not_skipped(tmp_path):
    write(tmp_path / "000000_0", {"x": [1]})
    (tmp_path / "000001_0").write_bytes(bytes(500))
    with pytest.raises(SketchError, match="000001_0"):
        values_of(tmp_path, "x")


def test_mixed_formats_are_refused(tmp_path):
    write(tmp_path / "a.parquet", {"x": [1]})
    (tmp_path / "a.csv").write_text("x\n1\n")
    with pytest.raises(SketchError, match=r"mix Parquet .*a\.parquet.*a\.csv"):
        open_source(tmp_path)


def test_csv_has_partitions_and_filters_too(tmp_path):
    for state, name, pack in [("NJ", "part.csv.gz", gzip.compress), ("NY", "000000_0", bytes)]:
        (tmp_path / f"state={state}").mkdir()
        (tmp_path / f"state={state}" / name).write_bytes(pack(b"x,y\n1,2\n3,4\n"))
    (tmp_path / "README.txt").write_text("words")
    assert values_of(tmp_path, "state", filters=[("x", ">", 1)]) == ["NJ", "NY"]
    with pytest.raises(SketchError, match="Only Parquet"):
        open_source(tmp_path).surveyor(Request(("x",)))


@pytest.mark.parametrize("name", ["", "missing.parquet", "*.parquet"])
def test_no_files(tmp_path, name):
    with pytest.raises(SketchError, match="No files found"):
        open_source(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "log", "data"),
    [
        ("Delta", "_delta_log/00000.json", "k=1"),
        ("Iceberg", "metadata/v1.metadata.json", "data/k=1"),
        ("Hudi", ".hoodie/hoodie.properties", "k=1"),
    ],
)
@pytest.mark.parametrize("remote", [False, True])
def test_the_files_of_a_table_never_pass_for_plain_data(tmp_path, name, log, data, remote):
    for part in "ab":
        write(tmp_path / "table" / data / f"{part}.parquet", {"x": [1]})
    (tmp_path / "table" / log).parent.mkdir()
    (tmp_path / "table" / log).write_text("{}")
    top = f"memory://{tmp_path.name}" if remote else str(tmp_path)
    if remote:
        fsspec.filesystem("memory").put(f"{tmp_path}/", top, recursive=True)
    for path in ["", f"table/{data}", f"table/{data}/*.parquet", "**/*.parquet", f"t*/{data}/*"]:
        with pytest.raises(SketchError, match=f"table is a table in the {name} format"):
            open_source(f"{top}/{path}")
    with pytest.raises(SketchError, match=name):  # its log is not valid
        open_source(f"{top}/table")
    for parts in ("ab", "a"):
        with pytest.warns(SketchWarning, match=name):
            open_source([f"{top}/table/{data}/{part}.parquet" for part in parts])


@pytest.mark.parametrize(
    ("folders", "values", "kind"),
    [
        (["New%20York", "__HIVE_DEFAULT_PARTITION__", "a%2Fb%3D"], ["New York", None, "a/b="], Kind.LEVELS),
        (["-1", "02", "__HIVE_DEFAULT_PARTITION__"], [-1, 2, None], Kind.NUMBER),
        (["1", "NULL"], [1, None], Kind.NUMBER),
        (["01", "1"], ["01", "1"], Kind.LEVELS),
        (["1", "1.0", "2.5"], [1.0, 1.0, 2.5], Kind.NUMBER),
        (["1", "x"], ["1", "x"], Kind.LEVELS),
        (["False", "true"], [False, True], Kind.NUMBER),
        (["2024-02-29"], [dt.date(2024, 2, 29)], Kind.TIME),
        (["2024-02-29%2001%3A00%3A00"], [dt.datetime(2024, 2, 29, 1)], Kind.TIME),
        (["2024-02-31"], ["2024-02-31"], Kind.LEVELS),
        (["99999999999999999999"], ["99999999999999999999"], Kind.LEVELS),
    ],
)
def test_partition_values(tmp_path, folders, values, kind):
    for number, folder in enumerate(folders):
        write(tmp_path / f"k={folder}" / "part.parquet", {"x": [number]})
    source = open_source(tmp_path)
    rows = rows_of(source)
    assert dict(zip(rows["x"], rows["k"], strict=True)) == dict(enumerate(values))
    assert source.schema["k"] is kind


def test_a_file_outside_the_partitions_lacks_their_key(years):
    write(years / "loose.parquet", {"x": [3]})
    assert values_of(years, "x") == [3, 0, 1, 2]
    with pytest.raises(SketchError, match=r"loose\.parquet has no column 'year'"):
        values_of(years, "year")


def test_parts_and_readers_stay_small_whatever_the_number_of_files(tmp_path):
    first = write(tmp_path / "k=0" / "part.parquet", {"x": [1]})
    for number in range(1, 500):
        (tmp_path / f"k={number}").mkdir()
        (tmp_path / f"k={number}" / "part.parquet").hardlink_to(first)
    source, request = open_source(tmp_path), Request(("x", "k"))
    assert len(pickle.dumps(source.reader(request))) < 2000
    pickled = pickle.dumps(source.parts(request))
    assert len(pickled) < 500 * 100
    assert pickle.loads(pickled) == source.parts(request)


def test_bookkeeping_that_a_shell_wildcard_listed_is_skipped(tmp_path):
    for name in ("a.parquet", "b.parquet", "_temporary/0/a.parquet", "_metadata", "_committed_17"):
        write(tmp_path / name, {"x": [1]})
    (tmp_path / "_SUCCESS").touch()
    assert keys(sorted(tmp_path.iterdir())) == ["a.parquet", "b.parquet"]
    assert keys(tmp_path / "_temporary") == ["0/a.parquet"]
