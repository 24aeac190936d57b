"""What surrounds each command: one-line errors and warnings, and the connection to a cluster."""

import logging
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import click

from daskketch.cli.values import CREDENTIAL
from daskketch.errors import SketchError, SketchWarning

_INTERRUPTED = 130
_URL, _URLS = re.compile(r"\w+://.*", re.DOTALL), "daskketch.urls"


class Commands(click.Group):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta[_URLS] = [found[0] for each in args if (found := _URL.search(each))]
        with _hiding_secrets(ctx):
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        for stream in (sys.stdout, sys.stderr):
            if hasattr(stream, "reconfigure"):  # a name must not end a long run by being unprintable
                stream.reconfigure(errors="backslashreplace")
        with warnings.catch_warnings(), _insisting_on_interrupts(), _hiding_secrets(ctx):
            warnings.simplefilter("default", SketchWarning)
            warnings.showwarning = lambda message, *_, **__: tell(f"Warning: {message}")
            try:
                return super().invoke(ctx)
            except SketchError as error:
                raise click.ClickException(_safe(_with_urls_shown(str(error), ctx.meta[_URLS]))) from None
            except MemoryError:
                raise click.ClickException("Out of memory. Use a smaller -m or -J, or fewer terms.") from None
            except KeyboardInterrupt:
                click.echo("\nInterrupted.", err=True)
                ctx.exit(_INTERRUPTED)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@contextmanager
def _hiding_secrets(ctx: click.Context) -> Iterator[None]:
    """Click's usage errors quote the arguments that they are about."""
    try:
        yield
    except click.UsageError as error:
        if urls := ctx.meta[_URLS]:
            from daskketch.sources.stores.secrets import scrubbed

            message = scrubbed(_with_urls_shown(error.format_message(), urls), urls, {})
            raise click.UsageError(message, error.ctx) from None
        raise


def _with_urls_shown(message: str, urls: list[str]) -> str:
    """A password may hold any character, so only the arguments tell where a URL in a message ends."""
    from daskketch.sources.stores.secrets import shown

    for url in sorted(urls, key=len, reverse=True):
        message = message.replace(url, shown(url)).replace(repr(url)[1:-1], shown(url))
    return message


@contextmanager
def _insisting_on_interrupts() -> Iterator[None]:
    """Python drops a Ctrl-C that lands in a finaliser or a callback from C, so it is sent again."""
    earlier = sys.unraisablehook

    def hook(dropped: Any) -> None:
        if issubclass(dropped.exc_type, KeyboardInterrupt):
            threading.Timer(0.05, signal.raise_signal, [signal.SIGINT]).start()
        else:
            earlier(dropped)

    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = earlier


def tell(message: str) -> None:
    click.echo(_safe(message), err=True)


def _safe(message: object) -> str:
    from daskketch.report.escape import for_terminal
    from daskketch.sources.stores.secrets import without_secrets

    return "\n".join(map(for_terminal, without_secrets(str(message)).split("\n")))


def paths(data: Sequence[str]) -> str | list[str]:
    """The DATA arguments as `data`. A stray KEY=SECRET is refused here, before an error could quote it."""
    for path in data:
        key, mark, _ = path.partition("=")
        if mark and key.isidentifier() and CREDENTIAL.search(key):
            import glob

            if not glob.glob(path):
                raise click.UsageError(
                    f"{key}=... is not a file. Each KEY=VALUE needs its own --storage-option."
                )
    return data[0] if len(data) == 1 else list(data)


@contextmanager
def connected(options: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The options, with a client in place of the scheduler's address."""
    options = dict(options)
    address = options.pop("scheduler", None)
    if address is None:
        yield options
        return
    from distributed import Client
    from distributed.comm import resolve_address

    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # it logs what it then raises
    try:
        resolve_address(address)  # a client that fails on a malformed one hangs when the process ends
        client = Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise SketchError(
            f"Cannot reach a Dask scheduler at {address}: {error}. Check the address, which looks like "
            "tcp://host:8786, and that the scheduler is running."
        ) from None
    with client:
        if not client.nthreads():
            tell(f"The scheduler at {address} has no workers. The pass will wait for one.")
        yield {**options, "client": client}
