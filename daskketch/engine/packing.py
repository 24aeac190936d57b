"""Partial results as bytes, without pickle: arrays in a NumPy archive, and the rest as JSON.

Unpacking calls nothing. It only fills in the fields of the few classes that states are made of.
"""

import hashlib
import io
import json
import zipfile
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from daskketch.json_values import Encoder, as_text, digest, tagged

_HOMES = ("daskketch.reductions.", "daskketch.design.basis")


class _Packer(Encoder):
    """Keeps what plain JSON would blur: tuples, classes, and the types and layout of arrays."""

    def __init__(self, arrays: Any) -> None:
        self.arrays = arrays

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return self.encode_array(value)
        if type(value).__module__.startswith("daskketch."):
            fields = list(value) if isinstance(value, tuple) else value.__getstate__() or {}
            return tagged("object", [type(value).__module__, type(value).__name__, self.encode(fields)])
        if isinstance(value, tuple):
            return tagged("tuple", super().encode(value))
        return super().encode(value)

    def encode_array(self, array: np.ndarray) -> Any:
        name = f"a{len(self.arrays)}"
        self.arrays[name] = array
        return tagged("stored", name)

    def decode_other(self, kind: str, value: Any) -> Any:
        if kind == "stored":
            return self.arrays[value]
        if kind == "tuple":
            return tuple(self.decode(value))
        module, name, fields = value
        cls = getattr(import_module(module), name) if module.startswith(_HOMES) else None
        if not isinstance(cls, type) or cls.__module__ != module:
            raise ValueError(f"{module}.{name} is no part of a state")
        if issubclass(cls, tuple):
            return tuple.__new__(cls, self.decode(fields))
        made: Any = object.__new__(cls)
        vars(made).update(self.decode(fields))
        return made


class _Hasher(_Packer):
    def encode_array(self, array: np.ndarray) -> Any:
        return [str(array.dtype), array.shape, hashlib.sha256(array.tobytes()).hexdigest()]


def fingerprint(value: Any) -> str:
    """The same in every process for values that are the same to the last bit."""
    return digest(_Hasher(None).encode(value))


@cache
def layout_of_states() -> str:
    """A digest of the code that defines states. If a class moves or changes, a checkpoint says that it is too old."""
    package, sources = Path(__file__).parent.parent, hashlib.sha256()
    for home in (package.joinpath(*name.split(".")[1:]) for name in _HOMES):
        for path in sorted(home.rglob("*.py")) or [home.with_suffix(".py")]:
            if path.is_file():
                sources.update(path.relative_to(package).as_posix().encode() + path.read_bytes())
    return sources.hexdigest()


def pack(value: Any) -> memoryview:
    packer, stream = _Packer({}), io.BytesIO()
    text = as_text(packer.encode(value)).encode()
    np.savez(stream, json=np.frombuffer(text, np.uint8), **packer.arrays)
    return stream.getbuffer()


def unpack(data: bytes) -> Any:
    """None if the bytes are torn, damaged or not ours. The archive has a checksum for each array."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            arrays = {
                name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
                for name in archive.namelist()
            }
        return _Packer(arrays).decode(json.loads(arrays["json"].tobytes()))
    except MemoryError:
        raise
    except Exception:
        return None
