"""What S3 needs beyond fsspec's common interface: many connections, and reads tied to one ETag."""

import os
import threading
from collections.abc import Mapping
from typing import Any

import fsspec
from fsspec.asyn import sync
from fsspec.utils import tokenize

from daskketch.sources.secrets import credentials_in

PROTOCOLS = ("s3", "s3a")
_CONNECTIONS = 128

_clients: dict[tuple[int, str], Any] = {}
_connecting = threading.Lock()


def connect(url: str, options: Mapping[str, Any]) -> Any:
    """One client for all the threads and tasks of a process, since a new one costs many requests' time."""
    tuned = dict(options)
    if credentials := credentials_in(url):
        tuned["key"], tuned["secret"] = credentials
    # botocore's retries are off, since ours would multiply them.
    defaults = {"max_pool_connections": _CONNECTIONS, "retries": {"total_max_attempts": 1}}
    tuned["config_kwargs"] = defaults | dict(tuned.get("config_kwargs") or {})
    environment = sorted(pair for pair in os.environ.items() if pair[0].startswith("AWS_"))
    identity = (os.getpid(), tokenize(tuned, environment))
    with _connecting:
        if identity not in _clients:
            filesystem = fsspec.filesystem("s3", **tuned | {"skip_instance_cache": True})
            filesystem.connect()
            _clients[identity] = filesystem
        return _clients[identity]


def get_range(filesystem: Any, url: str, start: int, end: int, etag: str) -> tuple[bytes, dict[str, Any]]:
    """Bytes `start` to `end` of an object, and a description of the object that they came from."""
    bucket, key, _ = filesystem.split_path(url)
    arguments = {"Bucket": bucket, "Key": key, "Range": f"bytes={start}-{end - 1}", **filesystem.req_kw}
    for name, value in filesystem.s3_additional_kwargs.items():
        if name.startswith("SSECustomer") or name == "ExpectedBucketOwner":
            arguments[name] = value
    if etag:
        arguments["IfMatch"] = f'"{etag}"'

    async def get() -> tuple[bytes, dict[str, Any]]:
        reply = await (await filesystem.get_s3(bucket)).get_object(**arguments)
        try:
            size = reply.get("ContentRange", "").rpartition("/")[2] or reply["ContentLength"]
            return await reply["Body"].read(), reply | {"size": int(size)}
        finally:
            reply["Body"].close()

    return sync(filesystem.loop, get)
