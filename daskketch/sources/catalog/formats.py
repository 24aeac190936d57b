"""Tells the data files of a listing from whatever else lies beside them."""

import re
from collections.abc import Sequence
from dataclasses import replace
from enum import Enum
from typing import TypeVar

from daskketch.errors import SketchError, listing, warn
from daskketch.sources.base import Input
from daskketch.sources.catalog.listing import Listing
from daskketch.sources.retry import request_pool

T = TypeVar("T")

_PACKED = r"(\.(gz|gzip|bz2|xz|zst|zstd|lz4|zip|snappy|br))?$"
_PARQUET = re.compile(r"\.(parquet|parq|pq|pqt)(\.(gzip|snappy|zstd|gz|zst))?$")
_CSV = re.compile(r"\.(csv|tsv|tab|psv)" + _PACKED)
_STATA_SAS = re.compile(r"\.(dta|sas7bdat|xpt)$")
_OTHER_DATA = re.compile(
    r"\.(orc|avro|feather|arrow|ipc|jsonl|ndjson|xlsx?|dta|sav|sas7bdat|xpt|rds|h5|npy|npz|pkl|db|tar|tgz"
    r"|tmp|part|partial|crdownload|bak)" + _PACKED
)
_NOT_DATA = re.compile(
    r"^(readme|licen[cs]e|notice|changelog|manifest|makefile|codebook|(md5|sha\d+)sums)(\.(txt|\w{2}))?$"
    r"|^thumbs\.db$|\.(md|rst|html?|pdf|docx?|json|ya?ml|toml|ini|xml|log|crc|md5|sha\d+|py|ipynb|r|do|sql|sh"
    r"|png|jpe?g|svg|metadata)$"
)
_NUMBERED = re.compile(r"[^.]*\d[^.]*")
_LONGEST_DESCRIPTION = 64 << 10  # a longer JSON file may be rows
_SNIFFED = 32


class Format(Enum):
    PARQUET = "Parquet"
    CSV = "CSV"
    STATA_SAS = "Stata or SAS"


def spread(items: Sequence[T], count: int) -> list[T]:
    """At most `count` of `items`, evenly spaced from the first to the last."""
    if len(items) <= count:
        return list(items)
    return [items[step * (len(items) - 1) // (count - 1)] for step in range(count)]


def data_files(found: Listing) -> tuple[Format, Listing]:
    """The format of a dataset and its data files. Anything left out that might be data gets a warning."""
    parquet, text, packaged, unknown, skipped = [], [], [], [], []
    for file in found.files:
        name, named = file.url.rpartition("/")[2].lower(), file.url in found.named
        if _PARQUET.search(name):
            parquet.append(file)
        elif _CSV.search(name):
            text.append(file)
        elif _STATA_SAS.search(name):
            packaged.append(file)
        elif not named and name.endswith(".json") and file.size > _LONGEST_DESCRIPTION:
            skipped.append(file)
        elif not named and (file.size == 0 or _NOT_DATA.search(name)):
            continue
        elif not named and _OTHER_DATA.search(name):
            skipped.append(file)
        else:
            unknown.append(file)

    by_magic = _parquet_by_magic(found, unknown)
    parquet += [file for file in unknown if file.url in by_magic]
    has_csv = bool(text)
    for file in unknown:
        if file.url in by_magic:
            continue
        name = file.url.rpartition("/")[2].lower()
        if file.url in found.named and (_OTHER_DATA.search(name) or name.endswith(".json")):
            raise SketchError(
                f"{file.url} is not Parquet, CSV, Stata or SAS. Convert it, or load it and pass the table."
            )
        if file.url in found.named:
            text.append(file)
        elif parquet:  # a numbered file with no extension is a damaged part, which must fail when it is read
            (parquet if _NUMBERED.fullmatch(name) else skipped).append(file)
        else:
            (skipped if has_csv and "." in name else text).append(file)

    if parquet and text:
        raise SketchError(
            f"The data mix Parquet ({parquet[0].url}) and text ({text[0].url}), which may hold the "
            f"same rows. Choose one with a pattern such as '{found.root}/**/*.parquet'."
        )
    if parquet or text:
        for url in (file.url for file in packaged if file.url in found.named):
            raise SketchError(
                f"The data mix {url} with {(parquet or text)[0].url}, which has another format. Sketch each "
                "format apart, and merge."
            )
        skipped += packaged
    elif not packaged:
        others = listing(file.key for file in found.files)
        raise SketchError(
            f"No files found in {found.root} are Parquet, CSV, Stata or SAS. It holds {others}."
        )
    chosen = Format.PARQUET if parquet else Format.CSV if text else Format.STATA_SAS
    if skipped:
        warn(
            f"Skipped {listing(file.url for file in skipped)}: not {chosen.value} like the other files. "
            "If rows are there, convert them; if not, a pattern that leaves them out ends this warning."
        )
    return chosen, replace(found, files=tuple(sorted(parquet or text or packaged, key=lambda file: file.key)))


def _parquet_by_magic(found: Listing, files: Sequence[Input]) -> set[str]:
    """Which `files` are Parquet. If a sample of many agrees, the rest follow; a wrong one fails when read."""

    def sniff(some: Sequence[Input]) -> set[str]:
        with request_pool() as pool:
            starts = pool.map(lambda file: found.storage.read(file, 0, 4), some)
            return {file.url for file, start in zip(some, starts, strict=True) if start in (b"PAR1", b"PARE")}

    sample = spread(files, _SNIFFED)
    parquet = sniff(sample)
    if len(parquet) == len(sample):
        return {file.url for file in files}
    return sniff(files) if parquet and len(sample) < len(files) else parquet
