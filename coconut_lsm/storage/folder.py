"""An index's folder: the one module that knows the file names, and the writer's lock."""

import contextlib
import itertools
import os
import re
from collections.abc import Iterable, Iterator

from ..errors import CoconutError, InputError, LockedError, StorageError
from ..kernels.layout import Array
from . import files, framing

MANIFEST, NEXT_MANIFEST, LOCK = "MANIFEST", "MANIFEST.next", "LOCK"
_NUMBERED = re.compile(r"(0\d{7,})\.(log|run|spill)")


def storage_error(path: str, error: OSError, advice: str = "") -> StorageError:
    cause = error.strerror or str(error)
    wrapped = StorageError(f"could not use {error.filename or path}: {cause}. {advice}".strip())
    wrapped.errno = error.errno
    return wrapped


class SourceFailed(Exception):
    """Carries an OSError of the caller's own source past `clear_errors`: it is not the index's."""


@contextlib.contextmanager
def clear_errors(path: str) -> Iterator[None]:
    """Turn the system's errors into StorageError."""
    try:
        yield
    except CoconutError:
        raise
    except SourceFailed as failed:
        raise failed.args[0] from None
    except OSError as error:
        raise storage_error(path, error, "Remove the cause and try again.") from error


def map_stored(path: str, size: int, exact: bool = False) -> Array:
    """Map a file that the manifest names. Reading past a file's end would kill the process."""
    try:
        if (found := files.system.size(path)) < size or (exact and found != size):
            raise framing.damaged(path, f"has {found:,} bytes, and should have {size:,}")
        return files.system.map(path, size)
    except FileNotFoundError:
        raise framing.damaged(path, "is missing") from None


def write_file(path: str, pieces: Iterable[bytes | Array]) -> None:
    """Write and sync a whole file."""
    file, offset = files.system.create(path), 0
    try:
        for piece in pieces:
            files.system.write(file, offset, piece)
            offset += len(piece)
        files.system.sync(file)
    finally:
        files.system.close(file)


class Folder:
    def __init__(self, path: str) -> None:
        self.path = path
        self._lock: int | None = None
        self._numbers = itertools.count(1)

    def file(self, name: str) -> str:
        return os.path.join(self.path, name)

    def new_file(self, extension: str) -> str:
        return self.file(f"0{self.new_number():07d}.{extension}")

    def new_number(self) -> int:
        """Comes before every new file and manifest, so a writer that lost its folder stops here."""
        self.confirm()
        return next(self._numbers)

    def confirm(self) -> None:
        if self.lost():
            raise StorageError(
                f"{self.file(LOCK)} was removed or replaced while this handle had the index open, "
                "so it writes no more. Open the index again."
            )

    def lost(self) -> bool:
        """The lock is on a file, and writes go by path: another index may be at the path by now."""
        lock = self._lock
        return lock is not None and not files.system.is_at(lock, self.file(LOCK))

    def number_from(self, least: int) -> None:
        """A reader may still map a removed file, and tells files apart by name: none is reused."""
        taken = [int(name.partition(".")[0]) + 1 for name in self.numbered()]
        self._numbers = itertools.count(max([least, *taken]))

    def names(self) -> list[str]:
        try:
            return sorted(files.system.list(self.path))
        except FileNotFoundError:
            return []
        except NotADirectoryError:
            raise InputError(f"{self.path} is not a folder, so it is not an index.") from None

    def numbered(self) -> list[str]:
        return [name for name in self.names() if _NUMBERED.fullmatch(name)]

    def holds_index(self) -> bool:
        """False if an index may be created here. Raises if the folder is in any other state."""
        names = self.names()
        if MANIFEST in names:
            return True
        stamped = LOCK in names and files.system.read(self.file(LOCK), 7) == b"COCONUT"
        if stamped or any(self._is_ours(name) for name in names):
            if os.path.exists(self.file(MANIFEST)):  # it was created just now
                return True
            raise framing.damaged(self.file(MANIFEST), "is missing")
        if "SHARDS" in names:
            raise InputError(f"{self.path} is a sharded index. Open it with cluster.ShardedIndex.")
        if others := [name for name in names if name not in (LOCK, NEXT_MANIFEST, "lost+found")]:
            raise InputError(
                f"{self.path} is not an index: it holds other files, such as {others[0]!r}. "
                "Choose a new or empty folder."
            )
        return False

    def _is_ours(self, name: str) -> bool:
        return (
            bool(_NUMBERED.fullmatch(name)) and files.system.read(self.file(name), 7) == b"COCONUT"
        )

    def make(self) -> None:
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
        """Record in the lock file that an index lives here, once its manifest is durable."""
        magic = b"COCONUTK"
        if self._lock is not None and files.system.read(self.file(LOCK), len(magic)) != magic:
            files.system.write(self._lock, 0, framing.stamp(magic))
            files.system.sync(self._lock)

    def unlock(self) -> None:
        if self._lock is not None:
            with contextlib.suppress(OSError):
                files.system.unlock(self._lock)  # a forked child may share the descriptor
        self.leave_lock()

    def leave_lock(self) -> None:
        """Close this process's descriptor. In a forked child, the lock stays with the parent."""
        lock, self._lock = self._lock, None
        if lock is not None:
            with contextlib.suppress(OSError):
                files.system.close(lock)

    def discard(self, paths: Iterable[str]) -> None:
        """Remove files that no manifest names. One that stays goes when a writer next opens."""
        for path in [] if self.lost() else paths:
            with contextlib.suppress(OSError):
                files.system.remove(path)

    def discard_all_but(self, kept: Iterable[str]) -> None:
        ours = [name for name in self.names() if _NUMBERED.fullmatch(name) or name == NEXT_MANIFEST]
        self.discard(sorted(set(map(self.file, ours)) - set(kept)))


@contextlib.contextmanager
def staged(path: str) -> Iterator[Folder]:
    """A locked folder that becomes `path` if the block succeeds, and vanishes otherwise.

    The block must commit a manifest, which makes the folder's entries durable. What a killed
    process left of it is cleared by the next attempt on the same path.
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
