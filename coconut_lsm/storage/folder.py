"""The folder of an index. Only this module knows the names of its files and holds its lock."""

import contextlib
import itertools
import os
import re
from collections.abc import Iterable, Iterator

from ..errors import CoconutError, InputError, LockedError, StorageError
from ..kernels.layout import Array
from . import files, framing

MANIFEST = "MANIFEST"
NEXT_MANIFEST = "MANIFEST.next"
LOCK = "LOCK"
_LOCK_MAGIC = b"COCONUTK"
_MAGIC_PREFIX = b"COCONUT"  # Every file of an index begins with this.
_NUMBERED = re.compile(r"(0\d{7,})\.(log|run|spill)")


def storage_error(path: str, error: OSError, advice: str = "") -> StorageError:
    """Wrap an error of the operating system. `path` is named if the error names no file."""
    cause = error.strerror or str(error)
    wrapped = StorageError(f"could not use {error.filename or path}: {cause}. {advice}".strip())
    wrapped.errno = error.errno
    return wrapped


class SourceFailed(Exception):
    """Wraps an OSError from the caller's own data source, which must not become a StorageError."""


@contextlib.contextmanager
def clear_errors(path: str) -> Iterator[None]:
    """Raise any OSError from the block as a StorageError, and unwrap a `SourceFailed`."""
    try:
        yield
    except CoconutError:
        raise
    except SourceFailed as failed:
        raise failed.args[0] from None
    except OSError as error:
        raise storage_error(path, error, "Remove the cause and try again.") from error


def map_stored(path: str, size: int, exact: bool = False) -> Array:
    """Map the first `size` bytes of a file that the manifest names.

    The size is checked first, because reading a map past the end of its file kills the process.
    With `exact`, a longer file also counts as damaged.
    """
    try:
        found = files.system.size(path)
        if found < size or (exact and found != size):
            raise framing.damaged(path, f"has {found:,} bytes, and should have {size:,}")
        return files.system.map(path, size)
    except FileNotFoundError:
        raise framing.damaged(path, "is missing") from None


def write_file(path: str, chunks: Iterable[bytes | Array]) -> None:
    """Write and sync a whole file."""
    file = files.system.create(path)
    try:
        offset = 0
        for chunk in chunks:
            files.system.write(file, offset, chunk)
            offset += len(chunk)
        files.system.sync(file)
    finally:
        files.system.close(file)


class Folder:
    """Names, lists and removes the files of one index, and holds the writer's lock on it."""

    def __init__(self, path: str) -> None:
        self.path = path
        self._lock: int | None = None
        self._numbers = itertools.count(1)

    def file(self, name: str) -> str:
        return os.path.join(self.path, name)

    def new_file(self, extension: str) -> str:
        """Return the path for the next numbered file, without creating the file."""
        return self.file(f"0{self.new_number():07d}.{extension}")

    def new_number(self) -> int:
        """Return the next file number.

        Every new file and manifest needs one, so a writer that has lost its lock is stopped here.
        """
        self.require_lock()
        return next(self._numbers)

    def require_lock(self) -> None:
        if self.lost():
            raise StorageError(
                f"{self.file(LOCK)} was removed or replaced while this handle had the index open, "
                "so it writes no more. Open the index again."
            )

    def lost(self) -> bool:
        """Tell whether the file that this object locked has been removed or replaced.

        Files are written by path, and by then the path may belong to another index.
        """
        lock = self._lock
        return lock is not None and not files.system.is_at(lock, self.file(LOCK))

    def number_from(self, lowest: int) -> None:
        """Number new files from `lowest`, or from above the highest number in the folder.

        No name may be reused. A reader may still map a removed file, and identifies files by name.
        """
        taken = [int(name.partition(".")[0]) + 1 for name in self.numbered()]
        self._numbers = itertools.count(max([lowest, *taken]))

    def names(self) -> list[str]:
        try:
            return sorted(files.system.list(self.path))
        except FileNotFoundError:
            return []
        except NotADirectoryError:
            raise InputError(f"{self.path} is not a folder, so it is not an index.") from None

    def numbered(self) -> list[str]:
        """Return the names of the logs, runs and spills."""
        return [name for name in self.names() if _NUMBERED.fullmatch(name)]

    def holds_index(self) -> bool:
        """Return True if there is an index here, and False if one may be created here.

        It raises if the folder holds other files, or an index that has lost its manifest.
        """
        names = self.names()
        if MANIFEST in names:
            return True
        stamped = LOCK in names and self._has_magic(LOCK)
        if stamped or any(_NUMBERED.fullmatch(name) and self._has_magic(name) for name in names):
            if os.path.exists(self.file(MANIFEST)):  # Another process created it after the listing.
                return True
            raise framing.damaged(self.file(MANIFEST), "is missing")
        if "SHARDS" in names:
            raise InputError(f"{self.path} is a sharded index. Open it with cluster.ShardedIndex.")
        others = [name for name in names if name not in (LOCK, NEXT_MANIFEST, "lost+found")]
        if others:
            raise InputError(
                f"{self.path} is not an index: it holds other files, such as {others[0]!r}. "
                "Choose a new or empty folder."
            )
        return False

    def _has_magic(self, name: str, magic: bytes = _MAGIC_PREFIX) -> bool:
        return files.system.read(self.file(name), len(magic)) == magic

    def make(self) -> None:
        """Create the folder and any missing parents, durably."""
        parent = os.path.dirname(self.path)
        if not os.path.isdir(parent):
            Folder(parent).make()
        with contextlib.suppress(FileExistsError):
            files.system.make_directory(self.path)
        files.system.sync_directory(parent)

    def sync(self) -> None:
        files.system.sync_directory(self.path)

    def lock(self, advice: str = "Try again when that write has ended.") -> None:
        self._lock = files.system.lock(self.file(LOCK))
        if self._lock is None:
            raise LockedError(f"{self.path} is open for writing elsewhere. {advice}")

    def stamp(self) -> None:
        """Record in the lock file that there is an index here. Its manifest must be durable."""
        if self._lock is not None and not self._has_magic(LOCK, _LOCK_MAGIC):
            files.system.write(self._lock, 0, framing.stamp(_LOCK_MAGIC))
            files.system.sync(self._lock)

    def unlock(self) -> None:
        if self._lock is not None:
            with contextlib.suppress(OSError):
                files.system.unlock(self._lock)  # A forked child may share the descriptor.
        self.leave_lock()

    def leave_lock(self) -> None:
        """Close this process's descriptor. In a forked child, the lock stays with the parent."""
        lock, self._lock = self._lock, None
        if lock is not None:
            with contextlib.suppress(OSError):
                files.system.close(lock)

    def discard(self, paths: Iterable[str]) -> None:
        """Remove files that no manifest names. If that fails, the next writer removes them."""
        if self.lost():
            return
        for path in paths:
            with contextlib.suppress(OSError):
                files.system.remove(path)

    def discard_all_but(self, kept: Iterable[str]) -> None:
        ours = [name for name in self.names() if _NUMBERED.fullmatch(name) or name == NEXT_MANIFEST]
        self.discard(sorted(set(map(self.file, ours)) - set(kept)))


@contextlib.contextmanager
def staged(path: str) -> Iterator[Folder]:
    """Yield a locked temporary folder. It is renamed to `path` on success, and otherwise removed.

    The block must commit a manifest, which makes the folder's entries durable. If the process is
    killed, the next attempt on the same path clears what it left behind.
    """
    if Folder(path).names():
        raise InputError(f"{path} already holds files. Choose a new or empty folder.")
    path = os.path.realpath(path)
    parent, name = os.path.split(path)
    folder = Folder(os.path.join(parent, f".{name}.partial"))
    folder.make()
    folder.lock()
    try:
        folder.discard([folder.file(MANIFEST)])
        folder.discard_all_but([])
        yield folder
        folder.stamp()
        files.system.rename(folder.path, path)
        files.system.sync_directory(parent)
    except BaseException:
        with contextlib.suppress(OSError):
            folder.discard_all_but([])
            folder.discard(map(folder.file, (MANIFEST, LOCK)))
            files.system.remove_directory(folder.path)
        raise
    finally:
        folder.unlock()
