"""The life of the service: listen, open the index, answer until a signal, and close."""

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
from . import app, connections, limits, maintenance
from .access import Access
from .retention import Keep
from .served import Served
from .work import Work


class Wanted(NamedTuple):
    """What a new index is to be, and an existing one must be."""

    length: Any
    channels: int | None
    recordings: bool


def run(path: Any, wanted: Wanted, host: str, port: int, keep: Any, backups: Any) -> None:
    access, path = Access(host), inputs.path(path)
    keep = None if keep is None else Keep.checked(keep)
    backups = None if backups is None else maintenance.checked_folder(backups, path)
    # The port comes first, so that finding it taken leaves no new index behind.
    with (
        _listen(host, inputs.whole("port", port, 0, 65535)) as listener,
        _open(path, wanted) as index,
        keep.expiring(index) if keep else contextlib.nullcontext(),
        contextlib.closing(Work()) as work,
    ):
        config = uvicorn.Config(
            app.build(Served(index, work, keep, backups), access),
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
        server, (address, port) = _Server(config, work), listener.getsockname()[:2]
        with _signals_stop(server):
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
        """A stream may never end by itself, so it gets a moment and is then told what was kept."""
        loop = asyncio.get_running_loop()
        loop.call_later(limits.STREAM_GRACE_SECONDS, self._stopping.set_result, None)
        await super().shutdown(sockets)


def _listen(host: str, port: int) -> socket.socket:
    address = "127.0.0.1" if host.lower() == "localhost" else host
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((address, port), family=family)
    except (OSError, TypeError) as error:  # TypeError is for a name that cannot be encoded
        cause = (getattr(error, "strerror", None) or str(error)).partition(" (")[0]
        raise InputError(
            f"cannot listen on {inputs.shown(host)}, port {port}: {cause}. "
            "Choose another --host or --port."
        ) from None
    # Connections inherit this. Without it, each small reply waits 40 ms for an acknowledgement.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _open(path: str, wanted: Wanted) -> Index | RecordingIndex:
    folder, (length, channels, recordings) = Folder(path), wanted
    with clear_errors(path):
        kind = manifest.stored_settings(folder).kind if folder.holds_index() else None
    if kind is None and length is None:
        how = "--length any, or the length of query to speed up" if recordings else "--length"
        raise InputError(f"there is no index at {path}. Check the path, or create one with {how}.")
    if kind in ("tree", "trie"):
        raise InputError(
            f"{path} is a static {kind}. Load its series into an index, and serve that."
        )
    if kind == "series" and recordings:
        raise InputError(f"{path} holds series. Leave --recordings out, or use another path.")
    if kind == "recordings" or recordings:
        return open_recordings(path, length, channels=channels)
    if length == "any":
        raise InputError("--length any is for recordings. Add --recordings, or give a number.")
    return open(path, length, channels=channels)


@contextlib.contextmanager
def _signals_stop(server: uvicorn.Server) -> Iterator[None]:
    """uvicorn raises a signal again once it has stopped, which would kill us before the close."""

    def stop(*_: object) -> None:
        server.should_exit = True

    main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGTERM, signal.SIGINT) if main else ()
    before = {number: signal.signal(number, stop) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
