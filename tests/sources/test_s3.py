import functools
import http.server
import logging
import pickle
import subprocess
import sys
import threading
import traceback

import fsspec
import numpy as np
import pyarrow.parquet as pq
import pytest

from daskketch import SketchError
from daskketch.sources import open_source, retry
from daskketch.sources.base import Request
from daskketch.sources.parquet import pieces, prefetch, spans
from tests.support.reading import rows_of, values_of, write
from tests.support.s3 import FAULTS, KEY, SECRET, s3_proxy, s3_server

URL = "s3://bucket/data"
THREE = ("x2", "x3", "x17")


@pytest.fixture(scope="module")
def bucket(tmp_path_factory):
    folder, random = tmp_path_factory.mktemp("s3") / "bucket", np.random.default_rng(0)
    for name in ("k=a%20b/0", "k=a%20b/1 +é", "k=c/0", "k=c/1"):
        columns = {f"x{column}": random.normal(size=3000) for column in range(21)}
        write(folder / "data" / f"{name}.parquet", columns, row_group_size=1000)
    (folder / "data/_SUCCESS").touch()
    return folder


@pytest.fixture(scope="module")
def options(bucket):
    with s3_server(bucket.parent, etags=True) as options:
        yield options


@pytest.fixture(scope="module")
def proxy(options):
    with s3_proxy(options) as traffic:
        yield traffic


@pytest.fixture
def traffic(proxy, monkeypatch):
    monkeypatch.setattr(retry, "FIRST_PAUSE", 0.001)
    proxy.failing, proxy.faults = 0.0, FAULTS
    proxy.reset()
    return proxy


@pytest.fixture(params=["signed URLs", "botocore"])
def route(request):
    """Further options that decide how the bytes are fetched."""
    return {"config_kwargs": {"read_timeout": 20}} if request.param == "botocore" else {}


def stored_bytes(bucket, names):
    footers = [pq.read_metadata(path) for path in (bucket / "data").rglob("*.parquet")]
    groups = [footer.row_group(group) for footer in footers for group in range(footer.num_row_groups)]
    return sum(group.column(int(name[1:])).total_compressed_size for group in groups for name in names)


@pytest.mark.parametrize(
    "paths", ["data", "data/", "data/*/*.parquet", "da*/k=c", "data/k=c/0.parquet", "**"]
)
def test_s3_gives_the_rows_and_keys_of_a_local_copy(bucket, options, paths):
    remote = open_source(f"s3://bucket/{paths}", storage_options=options)
    assert rows_of(remote, ["x0", "k"]) == rows_of(open_source(f"{bucket}/{paths}"), ["x0", "k"])


@pytest.mark.parametrize("path", ["", "/", "/*.parquet", "/t*", "/t.parquet"])
def test_files_at_the_top_of_a_bucket(bucket, options, path):
    write(bucket.parent / "data/t.parquet", {"x": [1]})
    assert rows_of(open_source(f"s3://data{path}", storage_options=options)) == {
        "x": [1],
        "at": [("t.parquet", 0)],
    }


def test_a_long_list_of_files_is_listed_at_once(bucket, traffic):
    for number in range(40):
        write(bucket / "tiny" / f"{number:02}.parquet", {"x": [number]})
    urls = [f"s3://bucket/tiny/{number:02}.parquet" for number in range(40)]
    source = open_source(urls, storage_options=traffic.storage_options)
    assert traffic.requests < 15
    traffic.reset()
    assert rows_of(source)["x"] == list(range(40))
    assert traffic.requests <= 40


def test_only_the_needed_chunks_are_fetched_and_neighbours_share_a_request(bucket, traffic, route):
    source = open_source(URL, storage_options=traffic.storage_options | route)
    traffic.reset()
    assert rows_of(source, THREE) == rows_of(open_source(bucket / "data"), THREE)
    assert stored_bytes(bucket, THREE) <= traffic.nbytes <= 1.2 * stored_bytes(bucket, THREE)
    assert traffic.requests <= 4 * (1 + 3 * 2)
    assert {"X-Amz-Signature" in path for path, _, _ in traffic.ranges} == {not route}


def test_a_sampled_group_costs_only_its_own_bytes(bucket, traffic):
    source, request = open_source(URL, storage_options=traffic.storage_options), Request(THREE)
    groups = pickle.loads(pickle.dumps(source.surveyor(request)))(source.parts(request))
    assert sum(group.part.nbytes for group in groups) == stored_bytes(bucket, THREE)
    traffic.reset()
    rows = rows_of(source, THREE, parts=[groups[4].part])
    assert traffic.nbytes == groups[4].part.nbytes
    assert rows == {
        name: all_[4000:5000] for name, all_ in rows_of(open_source(bucket / "data"), THREE).items()
    }


@pytest.mark.parametrize("streamed", [False, True])
def test_tight_memory_changes_no_value(bucket, options, monkeypatch, streamed):
    for module, name in [(prefetch, "AHEAD_BYTES"), (prefetch, "HELD_BYTES"), (spans, "SPAN_BYTES")]:
        monkeypatch.setattr(module, name, 4000)
    if streamed:
        monkeypatch.setattr(pieces, "LAZY_ROWS", 100)
    source = open_source(f"{URL}/k=c/0.parquet", storage_options=options)
    truth, request = pq.read_table(bucket / "data/k=c/0.parquet"), Request(THREE)
    done = 0
    for piece in source.reader(request).read(source.parts(request)):
        for name in THREE[::-1] + THREE:
            assert piece.column(name).equals(truth[name].slice(done, piece.nrows).combine_chunks())
        done += piece.nrows
    assert done == truth.num_rows


@pytest.mark.parametrize("fault", FAULTS)
def test_faults_change_nothing(bucket, traffic, route, fault):
    traffic.failing, traffic.faults = 0.2, (fault,)
    source = open_source(URL, storage_options=traffic.storage_options | route)
    assert rows_of(source, THREE) == rows_of(open_source(bucket / "data"), THREE)
    assert traffic.failures > 0


def test_endless_throttling_ends_in_an_error(traffic):
    source = open_source(f"{URL}/k=c/0.parquet", storage_options=traffic.storage_options)
    traffic.failing, traffic.faults = 1.0, ("slow down",)
    with pytest.raises(SketchError, match=r"0\.parquet.*503"):
        rows_of(source, ["x0"])


def test_a_replaced_or_removed_file_fails_without_retries(bucket, traffic, route):
    path = write(bucket / "moving/t.parquet", {"x": np.arange(5000.0)}, compression="none")
    source = open_source("s3://bucket/moving", storage_options=traffic.storage_options | route)
    write(path, {"x": np.arange(5000.0) + 1}, compression="none")
    for change in (lambda: None, path.unlink):
        change()
        traffic.reset()
        with pytest.raises(SketchError, match=r"moving/t\.parquet was replaced or removed"):
            rows_of(source)
        assert traffic.requests <= 2


@pytest.mark.parametrize(
    ("url", "changes", "message"),
    [
        (URL, {"secret": SECRET + "-wrong"}, "Access to s3://bucket/data was denied"),
        (f"s3://{KEY}:{SECRET}/wrong@bucket/data", {}, "Access to s3://bucket/data was denied"),
        (f"s3://{KEY}:a=b@{SECRET}@bucket/data", {}, "Access to s3://bucket/data was denied"),
        ("s3://no-such-bucket/data", {}, "bucket of s3://no-such-bucket/data does not exist"),
        ("s3://no-such-bucket/*.parquet", {}, "bucket of .* does not exist"),
        ("s3://bucket/nothing", {}, "No files found"),
        ("s3://bucket/nothing/*.parquet", {}, "No files found"),
        (URL, {"secrte": SECRET}, "secrte"),
    ],
)
def test_refusals_are_quick_plain_and_free_of_secrets(traffic, caplog, url, changes, message):
    with caplog.at_level(logging.INFO), pytest.raises(SketchError, match=message) as caught:
        open_source(url, storage_options=traffic.storage_options | changes)
    assert caught.value.__context__ is None
    assert SECRET not in "".join(traceback.format_exception(caught.value)) + caplog.text
    assert traffic.requests < 10


def test_credentials_in_a_url_work_and_are_never_shown(options):
    public = {name: value for name, value in options.items() if name not in ("key", "secret")}
    source = open_source(f"s3://{KEY}:{SECRET}@bucket/data", storage_options=public, filters=[("x0", ">", 0)])
    request = Request(("x1", "k"))
    assert source.root == URL
    assert min(rows_of(source, ["x0"])["x0"]) > 0
    assert SECRET not in repr([source, source.inputs, source.reader(request), source.surveyor(request)])
    assert SECRET.encode() not in pickle.dumps(source.parts(request))


def test_credentials_of_the_environment_are_not_sent_to_workers(options, monkeypatch):
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", KEY)
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)
    public = {name: value for name, value in options.items() if name not in ("key", "secret")}
    source = open_source(URL, storage_options=public)
    assert len(rows_of(source, ["x0"])["x0"]) == 12_000
    assert SECRET.encode() not in pickle.dumps(source.reader(Request(("x0",))))


def test_missing_s3fs_says_how_to_install_it(options):
    program = (
        "import sys; sys.modules['s3fs'] = None; from daskketch.sources import open_source; "
        f"open_source({URL!r}, storage_options={options!r})"
    )
    assert (
        "pip install s3fs"
        in subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr
    )


def test_another_filesystem_reads_and_notices_a_change(bucket, tmp_path):
    memory, url = fsspec.filesystem("memory"), f"memory://{tmp_path.name}"
    memory.put(f"{bucket}/data/", url, recursive=True)
    source = open_source(url)
    assert rows_of(source, THREE) == rows_of(open_source(bucket / "data"), THREE)
    memory.pipe(f"{url}/k=c/0.parquet", memory.cat(f"{url}/k=c/0.parquet") + b"more")
    with pytest.raises(SketchError, match=r"0\.parquet was replaced"):
        rows_of(source, THREE)
    memory.rm(url, recursive=True)


def test_a_signed_web_address_is_read_and_its_signature_hidden(bucket):
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=bucket / "data/k=c")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        source = open_source(f"http://127.0.0.1:{server.server_port}/0.parquet?signature={SECRET}")
        rows = rows_of(source, ["x0"])
        server.shutdown()
    assert rows["x0"] == values_of(bucket / "data/k=c/0.parquet", "x0")
    assert SECRET not in repr(source.inputs)
