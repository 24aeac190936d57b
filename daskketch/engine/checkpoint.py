"""Keeps the results of finished tasks at a URL, so that a run which was cut short can go on.

URL/daskketch-checkpoint.json          the seed, digests of the data and the options, and a random id
URL/daskketch-PASS/START-STOP.npz      the sum over those parts of that pass
    URL/daskketch-PASS/all.npz             the result of that pass
"""

import json
import re
import time
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from daskketch._version import __version__
from daskketch.engine.packing import fingerprint, layout_of_states, pack, unpack
from daskketch.errors import SketchError
from daskketch.json_values import as_text, digest
from daskketch.reductions.fold import Fold, Partial
from daskketch.sources.base import Part
from daskketch.sources.stores import whole_files
from daskketch.sources.stores.storage import Storage

_MANIFEST = "daskketch-checkpoint.json"
_SECONDS_BEFORE_EACH_LOOK = (0, 0.5, 2)  # a network disk may show a new file a little late
_SPAN = re.compile(r"(\d+)-(\d+)\.npz")


@dataclass(frozen=True, repr=False)
class SavedPass:
    """The kept results of one pass. It travels to the workers."""

    storage: Storage
    folder: str
    manifest: Mapping[str, Any] | None  # as the driver sees it

    def check_shared(self) -> None:
        """Refuse a URL that leads to another place here than on the driver."""
        url = self.folder.rpartition("/")[0]
        for seconds in _SECONDS_BEFORE_EACH_LOOK:
            time.sleep(seconds)
            if _manifest(self.storage, url) == self.manifest:
                return
            whole_files.names_in(self.storage, url)  # a listing renews what a network disk has cached
        raise SketchError(
            f"The checkpoint folder {url} is not shared: a worker does not see what the driver wrote there, so "
            "a rerun would find none of its results. Use an object store, or a disk that every machine mounts."
        )

    def spans(self, nparts: int) -> list[range]:
        """Runs of parts that are kept, in order. Runs on clusters of other sizes may overlap; these do not."""
        names = map(_SPAN.fullmatch, whole_files.names_in(self.storage, self.folder))
        found = [range(int(name[1]), int(name[2])) for name in names if name]
        chosen: list[range] = []
        for span in sorted(found, key=lambda span: (span.start, -span.stop)):
            if (chosen[-1].stop if chosen else 0) <= span.start < span.stop <= nparts:
                chosen.append(span)
        return chosen

    def take(self, span: range | None = None) -> list[Partial] | None:
        """The sum over a run of parts, or with no `span` the result of the whole pass."""
        data = whole_files.read(self.storage, self._url(span))
        match unpack(data) if data else None:
            case [label, list(results)] if label == self._label(span):
                return results if results and all(isinstance(each, Partial) for each in results) else None
        return None

    def put(self, span: range | None, results: Sequence[Partial]) -> None:
        whole_files.write(self.storage, self._url(span), pack([self._label(span), list(results)]))

    def _url(self, span: range | None) -> str:
        return f"{self.folder}/{'all' if span is None else f'{span.start}-{span.stop}'}.npz"

    def _label(self, span: range | None) -> list[str]:
        """Stored inside, so that a file which was renamed is not believed."""
        return self._url(span).split("/")[-2:]


@dataclass(frozen=True, repr=False)
class Checkpoint:
    storage: Storage
    url: str
    seed: int
    digests: Mapping[str, str]
    notes: Mapping[str, Any]  # what a rerun must know before it opens the data

    @classmethod
    def open(
        cls,
        url: Any,
        storage_options: Mapping[str, Any] | None,
        run: Mapping[str, Any],
        seed: int,
        *,
        any_seed: bool,
        notes: Mapping[str, Any] | None = None,
    ) -> "Checkpoint":
        """`run` holds, as JSON, all but the seed that decides the result. With `any_seed`, a recorded one wins."""
        storage, url = whole_files.locate(url, storage_options)
        if whole_files.look_up(storage, url):
            raise SketchError(f"checkpoint= needs a folder, but {url} is a file. Choose another URL.")
        digests = {
            name: digest(value)
            for name, value in {**run, "version of daskketch": [__version__, layout_of_states()]}.items()
        }
        recorded = _manifest(storage, url)
        if recorded is None:
            return cls(storage, url, seed, digests, notes or {})
        apart = [name for name in digests if recorded["digests"].get(name) != digests[name]]
        if not any_seed and seed != recorded["seed"]:
            apart.append("seed")
        if apart:
            raise SketchError(
                f"The checkpoint at {url} is from a run with other data or options: it differs in "
                f"{', '.join(apart)}. Run as before, or choose another URL, or delete that folder to start anew."
            )
        return cls(storage, url, recorded["seed"], digests, notes or {})

    def saved_pass(self, folds: Sequence[Fold], parts: Sequence[Part]) -> SavedPass:
        """A later pass is known by what it took from earlier ones, so a result is never put to another use."""
        if _manifest(self.storage, self.url) is None:
            manifest = as_text(
                {"seed": self.seed, "digests": self.digests, "notes": self.notes, "id": uuid.uuid4().hex}
            )
            whole_files.write(self.storage, f"{self.url}/{_MANIFEST}", manifest.encode())
        settings = [[f.reduction, f.design.states, f.basis and f.basis.cells, f.row_groups] for f in folds]
        name = fingerprint([self.digests, settings, digest([part.label for part in parts])])[:32]
        return SavedPass(self.storage, f"{self.url}/daskketch-{name}", _manifest(self.storage, self.url))


def recorded_notes(url: Any, storage_options: Mapping[str, Any] | None) -> Any:
    storage, url = whole_files.locate(url, storage_options)
    return None if whole_files.look_up(storage, url) else (_manifest(storage, url) or {}).get("notes")


def _manifest(storage: Storage, url: str) -> dict[str, Any] | None:
    """A torn one counts as none. That is safe, since the name of each pass's folder depends on all of it."""
    try:
        found = json.loads(whole_files.read(storage, f"{url}/{_MANIFEST}") or b"")
    except ValueError:
        return None
    match found:
        case {"seed": int(), "digests": dict()}:
            return found
    return None
