"""A list of URLs that lie in several stores: on different hosts, in different archives, or with other keys."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from daskketch.errors import SketchError
from daskketch.sources.base import Input
from daskketch.sources.stores import s3
from daskketch.sources.stores.secrets import WEB_PROTOCOLS, Address
from daskketch.sources.stores.storage import Storage, protocol_of


def by_store(paths: Sequence[str], options: Mapping[str, Any] | None) -> list[tuple[Storage, list[str]]]:
    """Each store that `paths` name, with the located URLs that it is to read."""
    if len({protocol_of(path) for path in paths}) > 1:
        raise SketchError(
            "The paths are on different filesystems. Sketch each apart, and merge the sketches."
        )
    first = Storage(paths[0], options)
    if first.is_local:
        return [(first, [first.locate(path) for path in paths])]
    on_web = first.protocol.rpartition("::")[2] in WEB_PROTOCOLS
    addresses = [Address.of(path) for path in paths]
    if on_web and len({address.public for address in addresses}) == len(paths):
        return [(first, [first.locate(path) for path in paths])]  # it keeps each address with its query

    stores: dict[Hashable, tuple[Storage, list[str]]] = {}
    key: Hashable
    has_own_keys = bool(options and options.keys() & {"key", "profile", "anon"})
    for path, address in zip(paths, addresses, strict=True):
        storage = Storage(path, options)
        if on_web:
            key = address.query_digest
        elif first.protocol in s3.PROTOCOLS:
            if first.credentials and not (storage.credentials or has_own_keys):
                storage = Storage(f"s3://{addresses[0].userinfo}@{address.location}", options)
            key = storage.credentials, s3.is_directory_bucket(address.public), address.location[:4] == "arn:"
        else:
            aware = storage.filesystem.storage_options.get("version_aware")
            key = storage.place(""), storage.credentials, aware
        storage, urls = stores.setdefault(key, (storage, []))
        urls.append(storage.locate(path))
    return list(stores.values())


class SeveralStores(Storage):
    """Reads each file from the store that listed it. `homes` gives that store, and the file as it knows it."""

    def __init__(self, homes: Mapping[str, tuple[Storage, Input]]) -> None:
        self._homes = homes
        self.protocol, self.is_local = next(iter(homes.values()))[0].protocol, False

    def view(self, file: Input, start: int, end: int) -> memoryview:
        storage, known = self._homes[file.url]
        return storage.view(known, start, end)

    def confirm(self, file: Input) -> None:
        storage, known = self._homes[file.url]
        storage.confirm(known)

    def has_changed(self, file: Input) -> bool:
        storage, known = self._homes[file.url]
        return storage.has_changed(known)
