"""The file-system abstraction. Tests replace `system` to inject faults and simulate power cuts.

Every write, sync, rename, removal and lock of an index's logs, runs and manifest goes through it.
These operations bypass it:

- reading the maps that `map` returns, and calling madvise on them;
- inspecting paths with os.path and os.stat;
- creating and removing the folder of a temporary index;
- staging the rows of a sharded index;
- using the user's own files, in the readers and the command line.
"""

import ctypes
import errno
import functools
import mmap
import operator
import os
import sys
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from ..kernels.layout import Array

try:
    import fcntl
except ImportError:
    raise ImportError(
        "coconut_lsm needs a POSIX system, such as Linux or macOS. Windows is not supported: "
        "run it there under WSL 2."
    ) from None

_libc = ctypes.CDLL(None, use_errno=True)
_libc.mmap.restype = ctypes.c_void_p
_libc.mmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_int64]
_libc.munmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t]
_libc.madvise.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]
_MAP_FAILED = ctypes.c_void_p(-1).value
# On macOS, these errors mean that a file system lacks F_FULLFSYNC. SMB, WebDAV and ZFS each differ.
_UNSUPPORTED = {errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL, errno.ENOTTY}

# This holds every live map by its address. The references are to the arrays. A reference to a
# _Mapping could still resolve during the unmapping, when the heap may already own the addresses.
_maps: dict[int, "weakref.ref[Array]"] = {}

# A process whose resident set is limited, such as a Dask worker, sets the next two variables.
# `gather` calls this function after each region of a file. It may call `drop_resident_pages`.
after_each_region: Callable[[], object] | None = None
_REGION_BYTES = 16 << 20
# This limits the size of one write call. Linux caches the bytes of a call in one folio of up to
# 2 MB, and a page fault on any byte of a folio may map all of it.
max_write_bytes = sys.maxsize


class _Mapping:
    """A read-only map. Unlike mmap.mmap, it holds no descriptor and may be longer than its file."""

    def __init__(self, address: int, size: int) -> None:
        self._unmap = functools.partial(_libc.munmap, address, size)
        self.__array_interface__ = {
            "version": 3,
            "shape": (size,),
            "typestr": "|u1",
            "data": (address, True),
        }

    # Python ignores an exception in __del__. This one runs no Python code, so it cannot lose a
    # KeyboardInterrupt.
    __del__ = property(operator.attrgetter("_unmap"))


def prefetch(part: Array) -> None:
    """Start reading only this part of a map from disk. A page fault would read megabytes more."""
    before = part.ctypes.data % mmap.PAGESIZE
    _libc.madvise(part.ctypes.data - before, before + part.nbytes, mmap.MADV_WILLNEED)


def drop_resident_pages() -> None:
    """Take every map's pages out of this process's resident set. They stay in the page cache."""
    for address, reference in _maps.copy().items():
        if (mapped := reference()) is not None:
            _libc.madvise(address, mapped.nbytes, mmap.MADV_DONTNEED)


def mapped_bytes() -> int:
    """Return the total size of all maps, which is the most that they add to the resident set."""
    maps = (reference() for reference in _maps.copy().values())
    return sum(mapped.nbytes for mapped in maps if mapped is not None)


def gather(rows: Array, offsets: Array) -> Array:
    """Return `rows[offsets]`, where `rows` is a view with a row starting at every byte of a map.

    One page fault may map 2 MB, so a few hundred rows can make a whole log resident within a
    millisecond. If the resident set is limited, the rows are read one region of the file at a time.
    """
    after_region = after_each_region
    if after_region is None:
        return np.asarray(rows[offsets])
    gathered = np.empty((len(offsets), rows.shape[1]), rows.dtype)
    regions = offsets // _REGION_BYTES
    for region in np.unique(regions):
        places = np.flatnonzero(regions == region)
        gathered[places] = rows[offsets[places]]
        after_region()
    return gathered


def _sync(file: int, plain: Callable[[int], None]) -> None:
    """Sync with F_FULLFSYNC if there is one. On macOS, a plain sync stops at the drive's cache."""
    if full := getattr(fcntl, "F_FULLFSYNC", None):
        try:
            fcntl.fcntl(file, full)
            return
        except OSError as error:
            # After a real failure, a second sync may report success for bytes that were lost.
            if error.errno not in _UNSUPPORTED:
                raise
    plain(file)


class FileSystem:
    """The real file system. Each `file` is a descriptor."""

    # This says whether a map that is longer than its file shows the bytes appended later. POSIX and
    # Linux's mmap(2) leave that unspecified. Linux does show them, because maps and writes share
    # one page cache and each page fault checks the file's current size. LMDB relies on this too.
    maps_see_growth = sys.platform == "linux"

    def create(self, path: str) -> int:
        return os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o666)

    def reopen(self, path: str) -> int:
        return os.open(path, os.O_WRONLY)

    def write(self, file: int, offset: int, data: Any) -> None:
        """Write all of a bytes object or a contiguous array."""
        size = len(data) if type(data) is bytes else memoryview(data).nbytes
        limit = max_write_bytes
        done = os.pwrite(file, data, offset) if size <= limit else 0
        while done < size:
            end = done + limit - (offset + done) % limit  # Folios are aligned in the file.
            done += os.pwrite(file, np.frombuffer(data, np.uint8)[done:end].data, offset + done)

    def sync(self, file: int) -> None:
        _sync(file, getattr(os, "fdatasync", os.fsync))

    def close(self, file: int) -> None:
        os.close(file)

    def read(self, path: str, size: int = -1) -> bytes:
        with open(path, "rb") as file:
            return file.read(size)

    def size(self, path: str) -> int:
        return os.stat(path).st_size

    def map(self, path: str, size: int) -> Array:
        """Map `size` bytes. They may reach past the file's end only if `maps_see_growth`."""
        file = os.open(path, os.O_RDONLY)
        try:
            if not size:
                return np.empty(0, np.uint8)
            address = _libc.mmap(None, size, mmap.PROT_READ, mmap.MAP_SHARED, file, 0)
            if address == _MAP_FAILED:
                raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()), path)
            mapped = np.asarray(_Mapping(address, size))
            _maps[address] = weakref.ref(mapped, functools.partial(_maps.pop, address))
            return mapped
        finally:
            os.close(file)

    def rename(self, old: str, new: str) -> None:
        os.replace(old, new)

    def remove(self, path: str) -> None:
        os.unlink(path)

    def list(self, path: str) -> list[str]:
        return os.listdir(path)

    def make_directory(self, path: str) -> None:
        os.mkdir(path)

    def remove_directory(self, path: str) -> None:
        os.rmdir(path)

    def sync_directory(self, path: str) -> None:
        folder = os.open(path, os.O_RDONLY)
        try:
            _sync(folder, os.fsync)
        finally:
            os.close(folder)

    def lock(self, path: str) -> int | None:
        """Create and lock a file. Return its descriptor, or None if it is already locked.

        Closing the descriptor releases the lock, and so does the end of the process.
        """
        file = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            os.close(file)
            if error.errno in (errno.EAGAIN, errno.EACCES):
                return None
            raise
        return file

    def is_at(self, file: int, path: str) -> bool:
        """Tell whether `path` still names the open file."""
        try:
            return os.path.samestat(os.fstat(file), os.stat(path))
        except (FileNotFoundError, NotADirectoryError):
            return False

    def unlock(self, file: int) -> None:
        """Release a lock. Closing would not, while a newly forked child has the descriptor too."""
        fcntl.flock(file, fcntl.LOCK_UN)


system = FileSystem()
