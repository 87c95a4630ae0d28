"""One file being read: its bytes, the caller's options, and what has been detected so far."""

import gzip
import importlib
import os
import stat
import sys
import tempfile
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, cast

from .. import inputs
from ..errors import InputError
from .advice import flag, refusal
from .options import Options

Progress = Callable[[int, int | None], object]

_HEAD_BYTES = 4096
_SELECTING = {  # and the value of each that asks for nothing
    "form": "wide",
    "channel": None,
    "channels": "all",
    "array": None,
    "first_column": "value",
    "label_column": "none",
    "time_column": "none",
    "columns": None,
    "skip": 0,
    "header_line": None,
    "missing_value": (),
}


class Source:
    """A file or standard input, unzipped if it is gzip, and read once from front to back.

    `head` holds its first bytes, which `read` has yet to return. `index_channels` is set when an
    index of recordings is reading, which orders and joins the traces of all its files itself.
    """

    index_channels: int | None = None

    def __init__(self, path: str, options: Options, progress: Progress | None = None) -> None:
        self.path = path
        self.options = options
        self.notes: list[str] = []
        self.roles: list[tuple[str, str]] = []  # each column's name and what it is for
        self.name = "standard input" if path == "-" else path
        file_name = Path("stdin" if path == "-" else path)
        if file_name.suffix.lower() in (".gz", ".gzip"):
            file_name = Path(file_name.stem)
        self.stem = os.fsencode(file_name.stem).decode(errors="replace")
        self.suffix = file_name.suffix.lower()
        self.size: int | None = None
        self.compressed = False
        self._progress = progress
        self._stack = ExitStack()
        self._consumed = 0

    def __enter__(self) -> "Source":
        with ExitStack() as stack:
            if self.path == "-":
                self._raw: IO[bytes] = sys.stdin.buffer
            else:
                self._raw = stack.enter_context(open(self.path, "rb"))
                status = os.fstat(self._raw.fileno())
                self.size = status.st_size if stat.S_ISREG(status.st_mode) else None
            self._stream = _Rewound(self._raw)
            if self._stream.head.startswith(b"\x1f\x8b\x08") and not self._raw_floats():
                self.compressed = True
                self.note("gzip")
                unzipped = gzip.GzipFile(fileobj=cast(IO[bytes], self._stream), mode="rb")
                self._stream = _Rewound(cast(IO[bytes], stack.enter_context(unzipped)))
            self.head = self._stream.head
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _raw_floats(self) -> bool:
        return self.path.lower().endswith(".bin")  # may begin with any bytes at all

    def read(self, count: int) -> bytes:
        """Return `count` bytes; fewer only at the end."""
        data = self._stream.read(count)
        self._consumed += len(data)
        self.advance(self._raw.tell() if self.size is not None else self._consumed)
        return data

    def advance(self, done: int) -> None:
        if self._progress:
            self._progress(done, self.size)

    def advance_share(self, done: int, total: int) -> None:
        self.advance((self.size or 0) * done // max(total, 1))

    @contextmanager
    def seekable(self) -> Iterator[IO[bytes]]:
        """Give the whole content, in place of `read`, to a format that needs random access."""
        if self.size is not None and not self.compressed:
            self._raw.seek(0)
            yield self._raw
        else:
            with spooled(self) as copy:
                yield copy

    def note(self, detected: str) -> None:
        if detected not in self.notes:
            self.notes.append(detected)

    def error(self, message: str, place: str = "") -> InputError:
        return refusal(message, f"{self.name}{', ' if place else ''}{place}: ")

    def channels(self, names: Sequence[str]) -> list[int]:
        """Return what `--channel` or `--channels` picks; one of them must, if there are several."""
        wanted = self.options.channels
        if wanted == "all" or (len(names) == 1 and not self.options.picks_channels):
            return list(range(len(names)))
        if wanted is None:
            return [self._channel(names, self.options.channel, "--channel")]
        picked = [self._channel(names, word, "--channels") for word in wanted]
        if len(set(picked)) < len(picked):
            raise self.error(f"--channels picks a channel twice: {listed(wanted)}.")
        return picked

    def numbered_channels(self, count: int) -> list[int]:
        return self.channels([str(number) for number in range(count)])

    def _channel(self, names: Sequence[str], wanted: int | str | None, option: str) -> int:
        folded = [name.casefold() for name in names]
        if option == "--channels" and wanted in names:  # leads may differ only in case
            return names.index(wanted)
        if isinstance(wanted, str) and wanted.casefold() in folded:
            return folded.index(wanted.casefold())
        if str(wanted).isdecimal() and int(str(wanted)) < len(names):
            return int(str(wanted))
        unnamed = all(name.isdecimal() for name in names)
        ways = f"a number from 0 to {len(names) - 1}" + ("" if unnamed else f" or {listed(names)}")
        if wanted is None:
            raise self.error(
                f"there are {len(names)} channels. Pick one with --channel: {ways}. "
                "Or read them together with --channels all."
            )
        raise self.error(f"there is no channel {wanted!r}. {option} takes {ways}.")

    def column(self, option: str, names: Sequence[str]) -> int | None:
        """Return the column that `label_column` or `time_column` names or numbers, if it does."""
        given = getattr(self.options, option)
        if given in (None, "none"):
            return None
        given = given[0] if isinstance(given, tuple) and len(given) == 1 else given
        wanted, folded = str(given), [name.casefold() for name in names]
        if wanted in names:
            return names.index(wanted)
        if wanted.casefold() in folded:
            return folded.index(wanted.casefold())
        if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
            return int(wanted) - 1
        named = f", or one of {listed(names)}" if any(names) else ""
        raise self.error(
            f"there is no column {shown(wanted)}. "
            f"{flag(option)} takes a number from 1 to {len(names)}{named}."
        )

    def takes_only(self, options: Collection[str], kind: str) -> None:
        """Refuse the other options that say what the values are, as ignoring one would misread."""
        for name, idle in _SELECTING.items():
            if name not in options and getattr(self.options, name) not in (None, idle):
                raise self.error(
                    f"{flag(name)} does not apply to this file ({kind}). Leave it out."
                )

    def library(self, module: str, extra: str) -> Any:
        try:
            return importlib.import_module(module)
        except ImportError as error:
            raise self.error(
                f"this format needs {module.partition('.')[0]}, which did not load ({error}). "
                f'Run pip install ".[{extra}]" in the coconut-lsm folder.'
            ) from error


class _Rewound:
    """A stream whose first bytes can be looked at before they are read, even from a pipe."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream
        self.head = self._unread = stream.read(_HEAD_BYTES)

    def read(self, count: int) -> bytes:
        data, self._unread = self._unread[:count], self._unread[count:]
        return data + self._stream.read(count - len(data))


def as_given(path: str | os.PathLike[str]) -> str:
    """Check a path as an index's is checked, but leave it relative, for messages."""
    inputs.path(path)
    return os.path.expanduser(os.fsdecode(path))


@contextmanager
def spooled(stream: Source | IO[bytes]) -> Iterator[IO[bytes]]:
    """Copy the rest of a stream to a temporary file."""
    with tempfile.TemporaryFile() as copy:
        while data := stream.read(1 << 20):
            copy.write(data)
        copy.seek(0)
        yield copy


def shown(text: str) -> str:
    """Quote the user's text for a message: short, and with no control characters."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listed(names: Sequence[str]) -> str:
    return ", ".join(map(shown, names[:8])) + (", ..." if len(names) > 8 else "")
