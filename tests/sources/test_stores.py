"""Each URL is read from its own store and version, and a failure names its cause and no secret."""

import base64
import io
import os
import socket
import tarfile
import traceback
import zipfile
from pathlib import Path
from typing import ClassVar

import fsspec
import numpy as np
import pandas as pd
import pytest
from fsspec.utils import infer_storage_options

import daskketch as dsk
from daskketch import SketchError, SketchWarning
from daskketch.sources import open_source, retry
from daskketch.sources.base import Request
from daskketch.sources.stores.secrets import Address, without_secrets
from tests.support.reading import rows_of, values_of
from tests.support.s3 import s3_server
from tests.support.web import web_server

OLD, NEW = "Sun, 09 Sep 2001 01:46:40 GMT", "Fri, 14 Jul 2017 02:40:00 GMT"
HIDDEN = "Zq8hidden"


def csv(slope, nrows=200):
    """Its size does not depend on `slope`, which least squares finds exactly."""
    x = np.arange(nrows) % 4
    return pd.DataFrame({"y": slope * x + np.arange(nrows) // 4 % 2, "x": x}).to_csv(index=False).encode()


def fit(data, **options):
    return dsk.ols("y ~ x", data, method="exact", **options)


def sketch(data, **options):
    return dsk.sketch(data, "y ~ x", method="exact", **options)


def archive(path, members):
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w") as packed:
            for name, data in members.items():
                packed.writestr(name, data)
        return
    with tarfile.open(path, "w") as packed:
        for name, data in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            packed.addfile(member, io.BytesIO(data))


def failure(data, **options):
    with pytest.raises(SketchError) as caught:
        fit(data, **options)
    return "".join(traceback.format_exception(caught.value))


@pytest.fixture
def site(monkeypatch):
    monkeypatch.setattr(retry, "LONGEST_PAUSE", 0.001)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    with web_server() as site:
        yield site


def as_s3(site):
    return {
        "key": "dummy",
        "secret": "dummy",
        "endpoint_url": site.url,
        "client_kwargs": {"region_name": "us-east-1"},
    }


class Hosts(fsspec.AbstractFileSystem):
    """Like FTP, it takes its host from the URL and leaves it out of its paths. Each host is a folder."""

    protocol, cachable = "hosts", False
    folders: ClassVar = {}

    def __init__(self, host, **options):
        super().__init__()
        self.folder = self.folders[host]

    def ls(self, path, detail=True, **options):
        infos = fsspec.filesystem("file").ls(self.folder + self._strip_protocol(path), detail=True)
        infos = [info | {"name": info["name"].removeprefix(self.folder)} for info in infos]
        return infos if detail else [info["name"] for info in infos]

    def _open(self, path, mode="rb", **options):
        return open(self.folder + path, mode)

    @classmethod
    def _strip_protocol(cls, path):
        return infer_storage_options(path)["path"]

    @staticmethod
    def _get_kwargs_from_urls(path):
        return {
            name: value for name, value in infer_storage_options(path).items() if name in ("host", "password")
        }


@pytest.mark.parametrize("kind", ["zip", "tar"])
def test_members_of_one_name_come_from_their_own_archives(tmp_path, kind):
    urls = [f"{kind}://d.csv::{tmp_path}/{year}.{kind}" for year in range(3)]
    for year in range(3):
        archive(tmp_path / f"{year}.{kind}", {"d.csv": csv(1, 200 << year)})
    assert fit(urls).nobs == 1400
    assert dsk.update(sketch(urls[0]), urls).nobs == dsk.update(sketch(urls[:2]), urls).nobs == 1400
    assert dsk.merge([sketch(urls[0], seed=1), sketch(urls[1], seed=2)]).nobs == 600
    with pytest.raises(SketchError, match="count twice"):
        dsk.merge([sketch(urls[0], seed=1), sketch(urls[:2], seed=2)])
    with pytest.raises(SketchError, match="from another archive"):
        dsk.update(sketch(urls[0]), urls[1])


def test_each_host_of_a_list_is_asked(tmp_path):
    fsspec.register_implementation("hosts", Hosts, clobber=True)
    for host, nrows in (("north", 200), ("south", 400)):
        Hosts.folders[host] = str(tmp_path / host)
        (tmp_path / host / "data").mkdir(parents=True)
        (tmp_path / host / "data/d.csv").write_bytes(csv(1, nrows))
    both = sketch([f"hosts://me:{HIDDEN}@north/data", f"hosts://me:a/{HIDDEN}@south/data/d.csv"])
    assert both.nobs == 600
    both.save(tmp_path / "s.parquet")
    assert HIDDEN.encode() not in (tmp_path / "s.parquet").read_bytes()


def test_a_query_selects_rows_and_a_signature_does_not(site, tmp_path):
    site.files = {f"/d.csv?year={n}": (csv(n), {"Last-Modified": OLD}) for n in (1, 2)}
    one, two = (f"{site.url}/d.csv?year={n}" for n in (1, 2))
    assert fit([one, two]).params["x"] == pytest.approx(1.5)
    fit(one, checkpoint=tmp_path / "query")
    assert "differs in the files" in failure(two, checkpoint=tmp_path / "query")
    with pytest.raises(SketchError, match="host or query"):
        dsk.update(sketch(one), two)

    site.files["/d.csv"] = (csv(1), {"Last-Modified": OLD})
    first = fit(f"{site.url}/d.csv?se=1&sig=first", checkpoint=tmp_path / "signed")
    assert fit(f"{site.url}/d.csv?se=2&sig=second", checkpoint=tmp_path / "signed").params.equals(
        first.params
    )


@pytest.mark.parametrize("store", ["web", "zip", "tar", "memory", "disk"])
def test_a_file_replaced_by_one_of_its_size_does_not_resume(site, tmp_path, store):
    def put(slope):
        if store == "web":
            site.files["/d.csv"] = (csv(slope), {"Last-Modified": (OLD, NEW)[slope - 1]})
            return f"{site.url}/d.csv"
        if store == "memory":
            fsspec.filesystem("memory").pipe(f"/{tmp_path.name}/d.csv", csv(slope))
            return f"memory://{tmp_path.name}/d.csv"
        if store == "disk":
            (tmp_path / "d.csv").write_bytes(csv(slope))
            os.utime(tmp_path / "d.csv", (0, 0))
            return tmp_path / "d.csv"
        archive(tmp_path / f"a.{store}", {"d.csv": csv(slope)})
        return f"{store}://d.csv::{tmp_path}/a.{store}"

    url = put(1)
    for _ in range(2):
        assert fit(url, checkpoint=tmp_path / "kept").params["x"] == pytest.approx(1)
    assert "differs in the files" in failure(put(2), checkpoint=tmp_path / "kept")


@pytest.mark.parametrize("headers", [{}, {"Last-Modified": "now"}])
def test_a_file_without_a_version_is_read_again_and_updated_with_a_warning(site, tmp_path, headers):
    site.files["/d.csv"] = (csv(1), headers)
    url = f"{site.url}/d.csv"
    with pytest.warns(SketchWarning, match="no ETag or modification time"):
        first = sketch(url, checkpoint=tmp_path)
    site.files["/d.csv"] = (csv(2), headers)
    with pytest.warns(SketchWarning, match="no ETag or modification time"):
        assert fit(url, checkpoint=tmp_path).params["x"] == pytest.approx(2)
    with pytest.warns(SketchWarning, match="Cannot tell whether"):
        dsk.update(first, url)


def test_a_server_that_compresses_on_request_is_asked_not_to(site):
    data = pd.DataFrame({"x": np.arange(5000.0)})
    site.files["/d.parquet"] = (data.to_parquet(), {"ETag": '"1"'})
    options = {"headers": {"accept-encoding": "gzip", "X-Mine": "kept"}}
    assert values_of(f"{site.url}/d.parquet", "x", storage_options=options) == data["x"].tolist()
    assert {headers["X-Mine"] for _, _, headers in site.requests} == {"kept"}


@pytest.mark.parametrize("further", [{}, {"version_aware": True}])
def test_a_version_of_an_s3_object_is_read(site, further):
    def with_the_query_cut(method, path, headers):  # the direct route adds a signature
        if "versionId=a/b+c" in path:
            site.files[path] = (csv(1), {"ETag": '"old"'})

    site.files["/bucket/d.csv"], site.answer = (csv(2), {"ETag": '"new"'}), with_the_query_cut
    options, url = as_s3(site) | further, "s3://bucket/d.csv"
    old = sketch(f"{url}?versionId=a/b+c", storage_options=options)
    assert old.ols(cov="classical").params["x"] == pytest.approx(1)
    with pytest.raises(SketchError, match="has changed"):
        dsk.update(old, url, storage_options=options)
    with pytest.raises(SketchError, match="files that were sketched"):
        old.save(url, options)


@pytest.mark.parametrize("request_for", ["web", "listing", "object", "save"])
def test_a_busy_store_is_asked_ten_times(site, request_for):
    site.answer = lambda *_: (503, b"<Error><Code>SlowDown</Code><Message>Slow down</Message></Error>")
    calls = {
        "web": lambda: fit(f"{site.url}/d.csv"),
        "listing": lambda: fit("s3://bucket/data", storage_options=as_s3(site)),
        "object": lambda: fit("s3://bucket/d.csv", storage_options=as_s3(site)),
        "save": lambda: sketch(pd.read_csv(io.BytesIO(csv(1)))).save("s3://bucket/s.parquet", as_s3(site)),
    }
    with pytest.raises(SketchError, match="Could not reach"):
        calls[request_for]()
    assert len(site.requests) == 10


def listing_of(keys, token=""):
    objects = "".join(f"<Contents><Key>{key}</Key><Size>{len(csv(1))}</Size></Contents>" for key in keys)
    more = f"<IsTruncated>true</IsTruncated><NextContinuationToken>{token}</NextContinuationToken>"
    return 200, f"<ListBucketResult>{objects}{more if token else ''}</ListBucketResult>".encode()


def test_each_page_of_a_listing_has_its_own_tries(site):
    def answer(method, path, headers):
        if "prefix=data/&" in path + "&":
            page = int(path.partition("continuation-token=")[2].partition("&")[0] or 0)
            if sum(path == seen for _, seen, _ in site.requests) < 5:
                return 503, b""
            return listing_of([f"data/{page}.csv"], str(page + 1) if page < 3 else "")
        return listing_of([]) if "list-type" in path else None

    site.files, site.answer = {f"/bucket/data/{page}.csv": (csv(1), {}) for page in range(4)}, answer
    assert fit("s3://bucket/data", storage_options=as_s3(site)).nobs == 800


@pytest.mark.parametrize(("bucket", "prefix"), [("plain", "data/part"), ("fast--usw2-az1--x-s3", "data/")])
def test_a_directory_bucket_is_listed_by_whole_folders(site, monkeypatch, bucket, prefix):
    asked = []
    monkeypatch.setattr(
        "s3fs.S3FileSystem.call_s3", lambda _, method, **given: asked.append(given) or {}, raising=False
    )
    monkeypatch.setattr("s3fs.S3FileSystem.info", lambda *_: {"type": "directory"})
    monkeypatch.setattr("s3fs.S3FileSystem.ls", lambda *_, **__: [])
    assert "No files found" in failure(f"s3://{bucket}/data/part*.csv", storage_options=as_s3(site))
    assert asked[0]["Prefix"] == prefix


def test_renewed_credentials_are_used_by_a_dataset_that_is_open(site, tmp_path, monkeypatch):
    for name in [name for name in os.environ if name.startswith("AWS_") and "METADATA" not in name]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "credentials"))
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))

    def log_in(key):
        (tmp_path / "credentials").write_text(
            f"[default]\naws_access_key_id={key}\naws_secret_access_key=dummy"
        )
        expired = 400, b"<Error><Code>ExpiredToken</Code></Error>"
        site.answer = lambda _, path, headers: (
            None if key in path + headers.get("Authorization", "") else expired
        )

    site.files["/bucket/d.csv"] = (csv(1), {"ETag": '"1"'})
    options = {name: value for name, value in as_s3(site).items() if name not in ("key", "secret")}
    log_in("firstkey")
    source = open_source("s3://bucket/d.csv", storage_options=options)
    log_in("secondkey")
    assert len(rows_of(source, ["x"])["x"]) == 200
    log_in("thirdkey")
    site.requests.clear()
    assert fit("s3://bucket/d.csv", storage_options=options).nobs == 200
    assert "secondkey" not in str([(path, dict(headers)) for _, path, headers in site.requests])


def test_each_url_of_a_list_is_signed_with_its_own_key(site):
    site.files = {f"/{name}/d.csv": (csv(1), {"ETag": f'"{name}"'}) for name in ("north", "south")}

    def answer(method, path, headers):
        if f"{path[1:6]}key" not in path + headers.get("Authorization", ""):
            return 403, b""
        return None

    site.answer = answer
    urls = [f"s3://{name}key:secret@{name}/d.csv" for name in ("north", "south")]
    assert fit(urls, storage_options=as_s3(site)).nobs == 400


def test_update_looks_up_covered_files_with_the_credentials_of_its_url(tmp_path):
    (tmp_path / "bucket").mkdir()
    for number in (1, 2):
        (tmp_path / f"bucket/{number}.csv").write_bytes(csv(1, 200 * number))
    with s3_server(tmp_path, etags=True) as options:
        signed = f"s3://{options.pop('key')}:{options.pop('secret')}@bucket"
        first = sketch(f"{signed}/1.csv", storage_options=options)
        assert dsk.update(first, f"{signed}/2.csv", storage_options=options).nobs == 600
        (tmp_path / "bucket/1.csv").write_bytes(csv(2))
        with pytest.raises(SketchError, match="has changed"):
            dsk.update(first, f"{signed}/2.csv", storage_options=options)


PASSWORDS = [f"7/{HIDDEN}", f"a b'{HIDDEN}", f"a=b/{HIDDEN}=", f"{HIDDEN}?#", f"a::{HIDDEN}", f"a@{HIDDEN}+"]


@pytest.mark.parametrize("password", PASSWORDS)
def test_any_password_in_an_s3_url_is_found(password):
    address = Address.of(f"s3://key:{password}@bucket/to=a@b.org/d.csv")
    assert (address.credentials, address.public) == (("key", password), "s3://bucket/to=a@b.org/d.csv")


@pytest.mark.parametrize("password", [*PASSWORDS, f"a@bucket/{HIDDEN}", f"a\n{HIDDEN}"])
@pytest.mark.parametrize("status", [403, 404])
def test_no_password_reaches_an_error(site, password, status):
    site.answer = lambda *_: (status, b"")
    assert HIDDEN not in failure(f"s3://key:{password}@bucket/d.csv", storage_options=as_s3(site))
    assert HIDDEN not in failure(Path(f"s3://key:{password}@bucket/d.csv"))
    assert HIDDEN not in failure(f"unknown://key:{password}@host/d.csv")
    with pytest.raises(SketchError) as caught:
        dsk.load(f"s3://key:{password}@bucket/d.parquet", as_s3(site))
    assert HIDDEN not in str(caught.value)


@pytest.mark.parametrize("password", PASSWORDS[1:])
def test_any_password_in_a_web_address_is_sent_and_not_kept(site, password):
    site.files["/d.csv"] = (csv(1), {"ETag": '"1"'})
    source = open_source(site.url.replace("//", f"//me:{password}@") + "/d.csv")
    assert source.inputs[0].url == f"{site.url}/d.csv"
    assert base64.b64decode(site.requests[0][2]["Authorization"].split()[1]).decode() == f"me:{password}"


@pytest.mark.parametrize("name", ["my data.csv", "o'hare.csv", 'a"b.csv'])
@pytest.mark.parametrize("outer", ["", "simplecache::", "zip://d.csv::"])
def test_no_query_reaches_a_file_or_an_error(site, tmp_path, name, outer):
    archive(tmp_path / "a.zip", {"d.csv": csv(1)})
    site.files[f"/{name}"] = (
        (tmp_path / "a.zip").read_bytes() if "zip" in outer else csv(1),
        {"ETag": '"1"'},
    )
    url = f"{outer}{site.url}/{name}?a=b c&pass={HIDDEN}"
    made = sketch(url, checkpoint=tmp_path / "kept")
    made.save(tmp_path / "s.parquet")
    assert HIDDEN not in str(made.summary())
    assert {headers["Accept-Encoding"] for _, _, headers in site.requests} == {"identity"}
    assert not [path for path in tmp_path.rglob("*.*") if HIDDEN.encode() in path.read_bytes()]
    for status in (403, 404, 400):
        site.answer = lambda *_, status=status: (status, b"")
        assert HIDDEN not in failure(url.replace(name, f"no {name}"))


@pytest.mark.parametrize(
    "url",
    ["http://host:8080/a@b.csv", "s3://bucket/to=a@b.org/12:30/x", "abfs://box@account/x", "s3://b/a?.csv"],
)
def test_a_url_without_secrets_is_left_alone(url):
    assert without_secrets(f"Read {url} first.") == f"Read {url} first."


def test_a_refused_connection_is_named(site):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"http://127.0.0.1:{closed.getsockname()[1]}"
        messages = [failure(f"{outer}{address}/d.csv") for outer in ("", "zip://d.csv::")]
        messages.append(failure("s3://bucket/d", storage_options=as_s3(site) | {"endpoint_url": address}))
        with pytest.raises(SketchError, match="connection was refused"):
            dsk.load(f"{address}/s.parquet")
    assert all("connection was refused" in message for message in messages)


def test_a_plain_oserror_for_a_403_is_a_denial(monkeypatch):
    def forbidden(self, path, **options):
        raise OSError(f"Forbidden: b/{path}\nThe caller does not have access.")

    monkeypatch.setattr("fsspec.implementations.memory.MemoryFileSystem.info", forbidden)
    assert "was denied" in failure("memory://bucket/d.csv")


@pytest.mark.parametrize("store", ["disk", "memory", "web"])
@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_a_file_that_changes_during_the_pass_is_not_called_damaged(site, tmp_path, store, suffix):
    def put(nrows):
        table = pd.DataFrame({"x": np.random.default_rng(nrows).normal(size=nrows)})
        data = (
            table.to_parquet(row_group_size=9000)
            if suffix == "parquet"
            else table.to_csv(index=False).encode()
        )
        site.files[f"/d.{suffix}"] = (data, {"ETag": f'"{nrows}"'})
        fsspec.filesystem("memory").pipe(f"/{tmp_path.name}/d.{suffix}", data)
        (tmp_path / f"d.{suffix}").write_bytes(data)

    put(40_000)
    folder = {"disk": tmp_path, "memory": f"memory://{tmp_path.name}", "web": site.url}[store]
    source, request = open_source(f"{folder}/d.{suffix}"), Request(("x",))

    def read():
        for piece in source.reader(request).read(source.parts(request)):
            put(30_000)
            piece.column("x")

    with pytest.raises(SketchError, match="was replaced"):
        read()
