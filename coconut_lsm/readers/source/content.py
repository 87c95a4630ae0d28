"""The bytes of a file or of standard input, unpacked if it is gzip or a zip of one file."""

import gzip
import os
import re
import stat
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, TypeVar, cast

from ...errors import InputError
from ...messages import Message, Option, input_error, joined, warn
from ..advice import worded

Progress = Callable[[int, int | None], object]

ZIP = b"PK\x03\x04"
# A file may expand to the greater of these: a number of bytes, and a multiple of its own size.
ANY_EXPANSION = 64 << 20
MAX_RATIO = 200

_HEAD_BYTES = 4096
_ZIP_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)  # zipfile bounds no other's output
_SPECIAL = 0b1100001  # the flags of a member that is encrypted or is a patch

_Content = TypeVar("_Content", bound="Content")


class Content:
    """Read once from front to back. `head` holds its first bytes, which `read` has yet to return.

    `size` is that of the file as it was given, or None for a pipe. `stem` and `suffix` are those
    of what it unpacks to.
    """

    def __init__(self, path: str, progress: Progress | None = None) -> None:
        self.path = path
        self.name = "standard input" if path == "-" else path
        self.notes: list[str] = []
        self.size: int | None = None
        self.compressed = False
        self._call_it("stdin" if path == "-" else path)
        self._progress = progress
        self._stack = ExitStack()
        self._whole: IO[bytes] | None = None  # the content, where a named file holds just that

    def __enter__(self: _Content) -> _Content:
        try:
            self._open()
        except BaseException:
            self._stack.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _open(self) -> None:
        if self.path == "-":
            self._raw: IO[bytes] = sys.stdin.buffer
        else:
            self._raw = self._stack.enter_context(open(self.path, "rb"))  # noqa: SIM115
            if stat.S_ISREG((status := os.fstat(self._raw.fileno())).st_mode):
                self.size, self._whole = status.st_size, self._raw
        self._given = self._stream = _Rewound(self._raw)
        self.head = self._stream.head
        if not self.path.lower().endswith(".bin"):  # which may begin with any bytes at all
            self._gunzip()
            if self.head.startswith(ZIP) and self._unzip():
                self._gunzip()

    def _call_it(self, name: str) -> None:
        file = Path(name)
        if file.suffix.lower() in (".gz", ".gzip"):
            file = Path(file.stem)
        self.stem = os.fsencode(file.stem).decode(errors="replace")
        self.suffix = file.suffix.lower()

    def _gunzip(self) -> None:
        if self.head.startswith(b"\x1f\x8b\x08"):
            self.note("gzip")
            unpacked = gzip.GzipFile(fileobj=cast(IO[bytes], self._stream), mode="rb")
            self._go_on_with(cast(IO[bytes], unpacked))

    def _unzip(self) -> bool:
        """NumPy's archives and workbooks are zip files too, and are left to their readers."""
        with self.archive() as archive:
            files = members(archive)
        if len(files) != 1 or files[0].filename.endswith(".npy"):
            return False
        self.note(f"zip of {shown(files[0].filename)}")
        self._call_it(files[0].filename)
        self._go_on_with(self._stack.enter_context(self.archive()).open(files[0]))
        return True

    def _go_on_with(self, unpacked: IO[bytes]) -> None:
        self.compressed, self._whole = True, None
        self._stream = _Rewound(self._stack.enter_context(unpacked))
        self.head = self._stream.head

    def read(self, count: int) -> bytes:
        """Return `count` bytes; fewer only at the end."""
        data = self._stream.read(count)
        if self.compressed:
            self.expands_to(self._stream.count)
        self.advance(self._given.count if self.size is None else self._raw.tell())
        return data

    def expands_to(self, size: int, advice: str = "Unpack it first.") -> None:
        packed = self._given.count if self.size is None else self.size
        if size > max(ANY_EXPANSION, MAX_RATIO * packed):
            raise self.error(
                f"it expands to over {MAX_RATIO} times its size and over {ANY_EXPANSION >> 20} MB, "
                f"which is the limit. {advice}"
            )

    @contextmanager
    def seekable(self) -> Iterator[IO[bytes]]:
        """Give the whole content as a named file, to a format that needs random access."""
        if self._whole is None:
            copy = self.temporary()
            while data := self.read(1 << 20):
                copy.write(data)
            self._whole = copy
        (file := self._whole).seek(0)
        yield file
        file.seek(0)
        self._stream = _Rewound(file)

    def on_disk(self) -> str:
        """Give the content's path. It is absolute, so that no library can take it for a URL."""
        with self.seekable() as file:
            return os.path.abspath(file.name)

    @contextmanager
    def archive(self) -> Iterator[zipfile.ZipFile]:
        """Open the content as a zip file whose members can all be read, within the limit."""
        with self.seekable() as file, _opened(file) as archive:
            for member in archive.infolist():
                if member.flag_bits & _SPECIAL or member.compress_type not in _ZIP_METHODS:
                    raise self.error("it is encrypted, or zipped in an unusual way. Unpack it.")
            advice = "Unpack it first, or if it is a workbook, save the sheet as CSV."
            self.expands_to(sum(member.file_size for member in archive.infolist()), advice)
            yield archive

    def temporary(self) -> IO[bytes]:
        """Make a file that lasts until the content is closed."""
        file = tempfile.NamedTemporaryFile()  # noqa: SIM115
        return cast(IO[bytes], self._stack.enter_context(file))

    def become(self, file: IO[bytes]) -> None:
        """Take a file from `temporary`, into which the content has been converted, in its place."""
        file.seek(0)
        self._go_on_with(file)
        self.path = file.name

    def advance(self, done: int) -> None:
        if self._progress:
            self._progress(done, self.size)

    def advance_share(self, done: int, total: int) -> None:
        self.advance((self.size or 0) * done // max(total, 1))

    def note(self, *parts: str | Option) -> None:
        """Record something that was detected, for the report. Repeats are left out."""
        note = worded(*parts)
        if note not in self.notes:
            self.notes.append(note)

    def report_line(self, first_note: int = 0) -> Message:
        """Return the file's name and its notes as one line."""
        return Message(f"{self.name}: ", joined(", ", self.notes[first_note:]))

    def warn(self, *parts: str | Option) -> None:
        """Warn about a guess. The message should say how to get the other reading."""
        warn(f"{self.name}: ", worded(*parts))

    def error(self, *parts: str | Option, place: str = "") -> InputError:
        """Make an error that names the file, and a `place` in it such as "line 3"."""
        where = f"{self.name}, {place}" if place else self.name
        return input_error(f"{where}: ", worded(*parts))


class _Rewound:
    """A stream whose first bytes can be looked at before they are read, even from a pipe."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream
        self.head = self._unread = stream.read(_HEAD_BYTES)
        self.count = 0

    def read(self, count: int) -> bytes:
        data, self._unread = self._unread[:count], self._unread[count:]
        data += self._stream.read(count - len(data))
        self.count += len(data)
        return data


def _opened(file: IO[bytes]) -> zipfile.ZipFile:
    """zipfile has several ways to fail on a damaged directory."""
    try:
        archive = zipfile.ZipFile(file)
    except (NotImplementedError, ValueError) as error:
        raise zipfile.BadZipFile(error) from error
    if any(member.header_offset < 0 for member in archive.infolist()):
        raise zipfile.BadZipFile("a member lies before the start")
    return archive


def members(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    """List the files, without those that macOS adds of itself."""
    return [
        member
        for member in archive.infolist()
        if not member.filename.endswith(("/", ".DS_Store"))
        and not member.filename.startswith("__MACOSX/")
    ]


def plain_text(head: bytes) -> bytes:
    """Keep the ASCII, in lower case. Marks of byte order go, as do the zeros of UTF-16."""
    return re.sub(rb"[^\t-~]", b"", head).lower().replace(b"\r", b"\n")


def shown(text: str) -> str:
    """Quote the user's text for a message: short, and with no control characters."""
    return repr(text if len(text) <= 40 else text[:37] + "...")
