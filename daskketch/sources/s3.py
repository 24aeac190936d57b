"""What S3 needs beyond fsspec's common interface: many connections, and reads tied to one ETag."""

from collections.abc import Mapping
from typing import Any

from daskketch.sources.secrets import credentials_in

PROTOCOLS = ("s3", "s3a")
_CONNECTIONS = 128


def tuned_options(url: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """The user's options over our defaults. botocore's retries are off, since ours would multiply them."""
    tuned = dict(options)
    if credentials := credentials_in(url):
        tuned["key"], tuned["secret"] = credentials
    defaults = {"max_pool_connections": _CONNECTIONS, "retries": {"total_max_attempts": 1}}
    tuned["config_kwargs"] = defaults | dict(tuned.get("config_kwargs") or {})
    return tuned


async def get_range(filesystem: Any, url: str, start: int, end: int, etag: str) -> tuple[bytes, str]:
    """Bytes `start` to `end` of an object, and the ETag that they came from."""
    bucket, key, _ = filesystem.split_path(url)
    extra = {
        name: value
        for name, value in filesystem.s3_additional_kwargs.items()
        if name.startswith("SSECustomer") or name == "ExpectedBucketOwner"
    }
    if etag:
        extra["IfMatch"] = f'"{etag}"'
    await filesystem.set_session()
    client = await filesystem.get_s3(bucket)
    reply = await client.get_object(
        Bucket=bucket, Key=key, Range=f"bytes={start}-{end - 1}", **filesystem.req_kw, **extra
    )
    try:
        return await reply["Body"].read(), reply.get("ETag", "").strip('"')
    finally:
        reply["Body"].close()
