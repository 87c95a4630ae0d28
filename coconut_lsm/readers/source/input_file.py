"""The bytes of a file or of standard input, decompressed if it is gzip or a zip of one file."""

import gzip
import os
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
from .quoting import shown

# A callback that takes the number of bytes read so far, and the file's size if that is known.
Progress = Callable[[int, int | None], object]

ZIP_SIGNATURE = b"PK\x03\x04"
_GZIP_SIGNATURE = b"\x1f\x8b\x08"

# A compressed file is refused if it expands past both of these limits.
MAX_EXPANDED_BYTES = 64 << 20
MAX_EXPANSION_RATIO = 200

_HEAD_BYTES = 4096
_COPY_BYTES = 1 << 20
# These are the only methods for which zipfile limits how much one read can produce.
_SAFE_ZIP_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
_ENCRYPTED_OR_PATCH_FLAGS = 0b1100001

_Self = TypeVar("_Self", bound="InputFile")


class InputFile:
    """A file that is read once, from front to back, and that words the messages about itself.

    A `with` block opens and closes it. Its "content" is its bytes after decompression.

    Attributes:
        name: what messages call the file.
        head: the first bytes of the content. Looking at them does not consume them.
        size: the size of the file before decompression, or None for a pipe.
        stem: the name of the decompressed file, without its folder and suffix.
        suffix: the suffix of the decompressed file, in lower case.
        notes: what has been detected so far, such as "gzip" or "a header".
    """

    def __init__(self, path: str, progress: Progress | None = None) -> None:
        self.path = path
        self.name = "standard input" if path == "-" else path
        self.notes: list[str] = []
        self.size: int | None = None
        self.compressed = False
        self._set_stem_and_suffix("stdin" if path == "-" else path)
        self._progress = progress
        self._open_files = ExitStack()
        # A file on disk that holds exactly the content, if there is such a file.
        self._content_file: IO[bytes] | None = None

    def __enter__(self: _Self) -> _Self:
        try:
            self._open()
        except BaseException:
            self._open_files.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._open_files.close()

    def read(self, count: int) -> bytes:
        """Return the next `count` bytes of the content, or fewer if it ends before that."""
        data = self._content.read(count)
        if self.compressed:
            self.check_expansion(self._content.bytes_read)
        self.report_progress(self._raw_stream.bytes_read if self.size is None else self._raw.tell())
        return data

    def check_expansion(self, expanded_size: int, advice: str = "Unpack it first.") -> None:
        """Refuse the file if it has expanded so far that it could fill the memory or the disk."""
        raw_size = self._raw_stream.bytes_read if self.size is None else self.size
        if expanded_size > max(MAX_EXPANDED_BYTES, MAX_EXPANSION_RATIO * raw_size):
            raise self.error(
                f"it expands to over {MAX_EXPANSION_RATIO} times its size and over "
                f"{MAX_EXPANDED_BYTES >> 20} MB, which is the limit. {advice}"
            )

    @contextmanager
    def random_access(self) -> Iterator[IO[bytes]]:
        """Give the content as a seekable file on disk. Afterwards, `read` starts from the front.

        A pipe or a compressed file is first copied to a temporary file, so nothing may have been
        read from it before.
        """
        if self._content_file is None:
            copy = self.temporary_file()
            while data := self.read(_COPY_BYTES):
                copy.write(data)
            self._content_file = copy
        file = self._content_file
        file.seek(0)
        yield file
        file.seek(0)
        self._content = _PeekableStream(file)

    def path_on_disk(self) -> str:
        """Return a path to the content. It is absolute, so that no library takes it for a URL."""
        with self.random_access() as file:
            return os.path.abspath(file.name)

    @contextmanager
    def open_zip(self) -> Iterator[zipfile.ZipFile]:
        """Open the content as a zip file, and check that all its members are safe to read."""
        with self.random_access() as file, _open_zip_file(file) as archive:
            members = archive.infolist()
            if not all(map(_is_safe_to_read, members)):
                raise self.error("it is encrypted, or zipped in an unusual way. Unpack it.")
            self.check_expansion(
                sum(member.file_size for member in members),
                "Unpack it first, or if it is a workbook, save the sheet as CSV.",
            )
            yield archive

    def temporary_file(self) -> IO[bytes]:
        """Create a named file that is deleted when this file is closed."""
        file = tempfile.NamedTemporaryFile()  # noqa: SIM115
        return cast(IO[bytes], self._open_files.enter_context(file))

    def replace_content(self, converted: IO[bytes]) -> None:
        """Read from a converted copy of the content, which was written to a `temporary_file`."""
        converted.seek(0)
        self._read_from(converted)
        self.path = converted.name

    def report_progress(self, bytes_read: int) -> None:
        if self._progress:
            self._progress(bytes_read, self.size)

    def report_fraction(self, done: int, total: int) -> None:
        """Report progress that is counted in another unit than bytes, such as rows."""
        self.report_progress((self.size or 0) * done // max(total, 1))

    def note(self, *parts: str | Option) -> None:
        """Record something that was detected, for the report. Repeats are left out."""
        note = Message(*parts)
        if note not in self.notes:
            self.notes.append(note)

    def report_line(self, first_note: int = 0) -> Message:
        """Return the file's name and its notes as one line."""
        return Message(f"{self.name}: ", joined(", ", self.notes[first_note:]))

    def warn(self, *parts: str | Option) -> None:
        """Warn about a guess. The message should say how to get the other reading."""
        warn(f"{self.name}: ", *parts)

    def error(self, *parts: str | Option, place: str = "") -> InputError:
        """Make an error that names the file, and a `place` in it such as "line 3"."""
        where = f"{self.name}, {place}" if place else self.name
        return input_error(f"{where}: ", *parts)

    def _open(self) -> None:
        if self.path == "-":
            self._raw: IO[bytes] = sys.stdin.buffer
        else:
            self._raw = self._open_files.enter_context(open(self.path, "rb"))  # noqa: SIM115
            status = os.fstat(self._raw.fileno())
            if stat.S_ISREG(status.st_mode):
                self.size = status.st_size
                self._content_file = self._raw
        self._raw_stream = _PeekableStream(self._raw)
        self._content = self._raw_stream
        self.head = self._content.head
        if self.path.lower().endswith(".bin"):
            return  # It has no header, so its first values may look like any signature.
        self._unwrap_gzip()
        if self._unwrap_zip():
            self._unwrap_gzip()

    def _set_stem_and_suffix(self, name: str) -> None:
        file = Path(name)
        if file.suffix.lower() in (".gz", ".gzip"):
            file = Path(file.stem)
        self.stem = os.fsencode(file.stem).decode(errors="replace")
        self.suffix = file.suffix.lower()

    def _unwrap_gzip(self) -> None:
        if self.head.startswith(_GZIP_SIGNATURE):
            self.note("gzip")
            decompressed = gzip.GzipFile(fileobj=cast(IO[bytes], self._content), mode="rb")
            self._read_from(cast(IO[bytes], decompressed))

    def _unwrap_zip(self) -> bool:
        """If the content is a zip of one file, read that file instead, and return True.

        NumPy archives and Excel workbooks are zip files too, but are left to their own readers.
        """
        if not self.head.startswith(ZIP_SIGNATURE):
            return False
        with self.open_zip() as archive:
            files = files_in_zip(archive)
        if len(files) != 1 or files[0].filename.endswith(".npy"):
            return False
        self.note(f"zip of {shown(files[0].filename)}")
        self._set_stem_and_suffix(files[0].filename)
        archive = self._open_files.enter_context(self.open_zip())
        self._read_from(archive.open(files[0]))
        return True

    def _read_from(self, decompressed: IO[bytes]) -> None:
        self.compressed = True
        self._content_file = None
        self._content = _PeekableStream(self._open_files.enter_context(decompressed))
        self.head = self._content.head


class _PeekableStream:
    """A stream whose first bytes can be looked at before they are read, even from a pipe."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream
        self.head = stream.read(_HEAD_BYTES)
        self._unread_head = self.head
        self.bytes_read = 0

    def read(self, count: int) -> bytes:
        data = self._unread_head[:count]
        self._unread_head = self._unread_head[count:]
        data += self._stream.read(count - len(data))
        self.bytes_read += len(data)
        return data


def files_in_zip(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    """List the members of a zip file, except for folders and the metadata that macOS adds."""
    return [
        member
        for member in archive.infolist()
        if not member.filename.endswith(("/", ".DS_Store"))
        and not member.filename.startswith("__MACOSX/")
    ]


def _is_safe_to_read(member: zipfile.ZipInfo) -> bool:
    is_ordinary = not member.flag_bits & _ENCRYPTED_OR_PATCH_FLAGS
    return is_ordinary and member.compress_type in _SAFE_ZIP_METHODS


def _open_zip_file(file: IO[bytes]) -> zipfile.ZipFile:
    """Open a zip file, and raise `BadZipFile` for every kind of damage to its directory."""
    try:
        archive = zipfile.ZipFile(file)
    except (NotImplementedError, ValueError) as error:
        raise zipfile.BadZipFile(error) from error
    if any(member.header_offset < 0 for member in archive.infolist()):
        raise zipfile.BadZipFile("a member lies before the start")
    return archive
