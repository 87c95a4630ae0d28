"""Runs the service: it listens, opens the index, answers until a signal comes, and closes."""

import asyncio
import contextlib
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import uvicorn

from .. import Index, RecordingIndex, inputs, open, open_recordings
from ..errors import InputError
from ..internal import Folder, clear_errors, manifest
from ..messages import Message, Option, input_error
from . import app, connections, limits, maintenance
from .access import Access
from .retention import Retention
from .served import Served
from .work import Work


class IndexOptions(NamedTuple):
    """The options with which a new index is created. An existing index must agree with them."""

    length: Any
    channels: int | None
    recordings: bool


def run(path: Any, options: IndexOptions, *, host: str, port: int, keep: Any, backups: Any) -> None:
    access = Access(host)
    path = inputs.path(path)
    retention = None if keep is None else Retention.checked(keep)
    backups = None if backups is None else maintenance.checked_folder(backups, path)
    # The port is opened first, so that no new index is left behind if the port is taken.
    with (
        _listen(host, inputs.whole("port", port, 0, 65535)) as listener,
        _open(path, options) as index,
        retention.expiring(index) if retention else contextlib.nullcontext(),
        contextlib.closing(Work()) as work,
    ):
        config = uvicorn.Config(
            app.build(Served(index, work, retention, backups), access),
            loop="uvloop",
            lifespan="off",
            ws="none",
            log_level="warning",
            access_log=False,
            proxy_headers=False,
            server_header=False,
            timeout_graceful_shutdown=limits.STOP_SECONDS,
            **connections.options(),
        )
        server = _Server(config, work)
        address, port = listener.getsockname()[:2]
        with _stop_on_signals(server):
            address = f"[{address}]" if ":" in address else address
            print(f"Serving {path} at http://{address}:{port}", file=sys.stderr, flush=True)
            server.run([listener])


class _Server(uvicorn.Server):
    def __init__(self, config: uvicorn.Config, work: Work) -> None:
        super().__init__(config)
        self._work = work

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        self._work.stopping = self._stopping = asyncio.get_running_loop().create_future()
        await super().startup(sockets)

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        """End the streams after a short grace period, since one may never end by itself."""
        loop = asyncio.get_running_loop()
        loop.call_later(limits.STREAM_GRACE_SECONDS, self._stopping.set_result, None)
        await super().shutdown(sockets)


def _listen(host: str, port: int) -> socket.socket:
    address = "127.0.0.1" if host.lower() == "localhost" else host
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((address, port), family=family)
    except (OSError, TypeError) as error:  # A name that cannot be encoded raises TypeError.
        cause = (getattr(error, "strerror", None) or str(error)).partition(" (")[0]
        raise input_error(
            f"cannot listen on {inputs.shown(host)}, port {port}: {cause}. Choose another ",
            Option("host"),
            " or ",
            Option("port"),
            ".",
        ) from None
    # Connections inherit this. Without it, each small reply waits 40 ms for an acknowledgement.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _open(path: str, options: IndexOptions) -> Index | RecordingIndex:
    folder = Folder(path)
    length, channels, recordings = options
    with clear_errors(path):
        kind = manifest.stored_settings(folder).kind if folder.holds_index() else None
    if kind is None and length is None:
        how = Message(Option("length"))
        if recordings:
            how = Message(Option("length", "any"), ", or the length of query to speed up")
        raise input_error(
            f"there is no index at {path}. Check the path, or create one with ", how, "."
        )
    if kind in ("tree", "trie"):
        raise InputError(
            f"{path} is a static {kind}. Load its series into an index, and serve that."
        )
    if kind == "series" and recordings:
        raise input_error(
            f"{path} holds series. Leave ", Option("recordings"), " out, or use another path."
        )
    if kind == "recordings" or recordings:
        return open_recordings(path, length, channels=channels)
    if length == "any":
        raise input_error(
            Option("length", "any"),
            " is for recordings. Add ",
            Option("recordings", True),
            ", or give a number.",
        )
    return open(path, length, channels=channels)


@contextlib.contextmanager
def _stop_on_signals(server: uvicorn.Server) -> Iterator[None]:
    """Have SIGTERM and SIGINT stop the server, and not the process.

    uvicorn raises the signal again after it stops, which would kill the process before the index
    is closed.
    """

    def stop(*_: object) -> None:
        server.should_exit = True

    on_main_thread = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGTERM, signal.SIGINT) if on_main_thread else ()
    previous = {number: signal.signal(number, stop) for number in numbers}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
