"""The base class of the remote handles of series and of recordings."""

import contextlib
import weakref
from collections.abc import Callable, Iterator, Mapping
from types import MappingProxyType
from typing import Any, TypeVar

from .. import inputs
from ..errors import CoconutError, InputError
from ..storage.settings import ANY_LENGTH, Settings
from .fields import time_field
from .link import Link
from .search import RemoteSearch
from .watch import RemoteWatch

_Handle = TypeVar("_Handle")
_LOCAL_ONLY = ("snapshot", "neighbors", "motifs", "discords")
_SPARE_BYTES = 2048  # The part of a body that is kept free for its headers and brackets.


class RemoteHandle:
    """The methods are those of a local handle, whose docstrings describe them."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self._limits = link.limits
        options = link.description["settings"]
        # Input is checked here as the index checks it, so that no part of a bad write is sent.
        length = ANY_LENGTH if options["length"] == "any" else options["length"]
        self._settings = Settings(
            link.description["kind"], length, options["normalize"], channels=options["channels"]
        )
        self._summarizer = self._settings.summarizer(1)
        self._body_budget = self._limits.npy_bytes - _SPARE_BYTES
        self._watches = weakref.WeakSet[RemoteWatch]()
        weakref.finalize(self, link.close)

    @property
    def length(self) -> Any:
        return self.settings["length"]

    @property
    def settings(self) -> Mapping[str, Any]:
        return MappingProxyType(self._link.description["settings"])

    def stats(self) -> dict[str, Any]:
        return self._link.get("/stats")

    def expire(self, before: Any) -> int:
        fields = {"before": time_field(before, "before")}
        return int(self._link.post("/expire", fields, repeatable=False)["deleted"])

    def flush(self) -> None:
        self._link.post("/flush", {}, repeatable=True, timeout=None)

    def compact(self) -> None:
        self._link.post("/compact", {}, repeatable=True, timeout=None)

    def verify(self) -> None:
        self._link.post("/verify", {}, repeatable=True, timeout=None)

    def backup(self, name: str | None = None) -> str:
        """Have the service copy the index into its folder of backups. Returns the copy's name."""
        if name is not None and (not isinstance(name, str) or "/" in name):
            raise InputError(
                f"name is {inputs.shown(name)}, but the service takes no path. Pass a name such as "
                '"monday", for a copy in its folder of backups.'
            )
        return str(
            self._link.post("/backup", {"name": name}, repeatable=False, timeout=None)["name"]
        )

    def refresh(self) -> None:
        """Do nothing. The service is the writer, so it is always up to date."""
        self._link.require_open()

    def close(self) -> None:
        """Close the connections. The service keeps running."""
        self._link.closed = True  # This comes first, or the watches would connect again.
        for watch in list(self._watches):
            watch._interrupt_reads()
        self._link.close()

    def __enter__(self: _Handle) -> _Handle:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._link.url!r}, length {self.length}>"

    def __reduce__(self) -> Any:
        raise TypeError("a connection cannot be pickled. Connect in each process.")

    def __getattr__(self, name: str) -> Any:
        message = f"{type(self).__name__!r} object has no attribute {name!r}"
        if name in _LOCAL_ONLY:
            message += ". The service has no route for it: open its folder with read_only=True"
        raise AttributeError(message)

    def _watch(self, search: RemoteSearch, cursor: Any) -> RemoteWatch:
        watch = RemoteWatch(self, search, cursor)
        self._watches.add(watch)
        return watch

    def _body_cost(self, array_bytes: int, json_bytes: int) -> int:
        """Return how much of `_body_budget` something uses.

        JSON has a lower limit of its own. Its bytes are weighted, so that the one budget keeps a
        body within both limits.
        """
        json_weight = -(-self._limits.npy_bytes // self._limits.json_bytes)
        return int(array_bytes + json_bytes * json_weight)

    def _require_short(self, text: str, what: str) -> None:
        if len(text) > self._limits.text:
            raise InputError(
                f"{what} has {len(text):,} characters, and the service takes {self._limits.text}. "
                "Shorten it."
            )


@contextlib.contextmanager
def reporting_earlier_parts(done: Callable[[], int], what: str) -> Iterator[None]:
    """If a part of a write fails, add to its error how much the earlier parts did.

    `done` counts that, and `what` describes the count, such as "series were stored".
    """
    try:
        yield
    except CoconutError as error:
        count = done()
        if count:
            error.args = (f"{error} Earlier parts of this call went through: {count:,} {what}.",)
        raise
