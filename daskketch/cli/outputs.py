"""What commands print and write. Each file is checked before the pass, which may be long."""

import json
import math
import os
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from daskketch.errors import SketchError, listing

_DPI = 200


def show_json(fields: dict[str, Any]) -> None:
    click.echo(json.dumps(_plain(fields), indent=2, allow_nan=False, default=str))


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, dict):
        return {str(key): _plain(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(inner) for inner in value]
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def checked(flag: str, name: str | None, inputs: Sequence[str], endings: Collection[str] = ()) -> Path | None:
    if name is None:
        return None
    path = Path(name).expanduser()
    if "://" in name:
        from daskketch.sources.stores.secrets import shown

        name, fault = shown(name), "it takes a local path"
    elif endings and path.suffix.lower() not in endings:
        fault = f"its name must end in one of {listing(endings)}"
    elif os.path.isdir(path):
        fault = "that is a folder"
    elif not os.path.isdir(path.parent):
        fault = f"there is no folder {path.parent}"
    elif not os.access(path if os.path.exists(path) else path.parent, os.W_OK):
        fault = "writing there is not permitted"
    elif os.path.exists(path) and any(os.path.samefile(path, file) for file in _local_files(inputs)):
        fault = "that would overwrite the data"
    else:
        return path
    raise SketchError(f"{flag} cannot write {name}: {fault}.")


def _local_files(inputs: Sequence[str]) -> Iterator[str]:
    """The files of this machine that reading `inputs` would open: in folders, by patterns, and as archives."""
    from daskketch.sources.catalog.formats import data_files
    from daskketch.sources.catalog.listing import list_files
    from daskketch.sources.stores.secrets import Address
    from daskketch.sources.stores.storage import local_path, protocol_of

    for address in map(Address.of, inputs):
        url = address.scheme + address.location
        if protocol_of(url) != "file":
            continue
        if os.path.isfile(local_path(url)):
            yield local_path(url)
            continue
        files: Sequence[Any] = ()
        with suppress(SketchError), warnings.catch_warnings(action="ignore"):  # the pass reports both
            files = data_files(list_files([url]))[1].files
        yield from (file.url for file in files)


def checked_plot(name: str | None, inputs: Sequence[str]) -> Path | None:
    path = checked("--plot", name, inputs, (".png", ".pdf", ".svg", ".eps", ".jpg"))
    if path:
        from daskketch.report.plots import require_matplotlib

        require_matplotlib()
    return path


def write_text(path: Path, text: str) -> None:
    _write(path, lambda: path.write_text(text, encoding="utf-8", newline=""))


def write_plot(path: Path, draw: Callable[[Any], object], nrows: int | None = None) -> None:
    """The figure is made without pyplot, which would look for a screen."""
    from matplotlib.figure import Figure

    from daskketch.report.plots import figure_options

    figure = Figure(**figure_options(nrows))
    draw(figure.add_subplot())
    _write(path, lambda: figure.savefig(path, dpi=_DPI))


def _write(path: Path, write: Callable[[], object]) -> None:
    try:
        write()
    except OSError as error:
        raise SketchError(f"Cannot write {path}: {error.strerror or error}.") from None
