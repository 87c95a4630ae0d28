"""Control what the page cache can hold, without privileges and without changing any setting."""

import ctypes
import mmap
import os
import time
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

import numpy as np

from . import TINY

_BLOCK_BYTES = 256 << 20
_READ_BYTES = 8 << 20
_EVICTION_TRIES = 50


class MemoryLimit:
    """Holds anonymous memory, so that only `available` bytes remain for every other use.

    The processes under test and the page cache share what remains. A tiny run holds one page.
    """

    def __init__(self, available: float) -> None:
        self.available = available
        self._blocks: list[mmap.mmap] = []

    def hold(self) -> None:
        """Take memory until the limit is reached. A later call takes what was freed meanwhile."""
        if TINY:
            self._take(mmap.PAGESIZE)
            return
        if memory_info("SwapTotal"):
            raise RuntimeError("this machine has swap, so holding memory would not limit it.")
        while (excess := memory_info("MemAvailable") - int(self.available)) > _BLOCK_BYTES // 16:
            self._take(min(excess, _BLOCK_BYTES))

    def release(self) -> None:
        while self._blocks:
            self._blocks.pop().close()

    def _take(self, size: int) -> None:
        block = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
        self._blocks.append(block)
        if Path("/sys/kernel/mm/transparent_hugepage").exists():
            block.madvise(mmap.MADV_HUGEPAGE)  # Huge pages are much faster to touch.
        np.frombuffer(block, np.uint8)[:: mmap.PAGESIZE] = 1

    def __enter__(self) -> "MemoryLimit":
        self.hold()
        return self

    def __exit__(self, *error: object) -> None:
        self.release()


def memory_info(field: str) -> int:
    """Return a field of /proc/meminfo, in bytes."""
    lines = Path("/proc/meminfo").read_text().splitlines()
    return 1024 * int(dict(line.split()[:2] for line in lines)[f"{field}:"])


def drop_from_cache(files: Iterable[Path]) -> None:
    """Evict the files from the page cache. No process may have them mapped."""
    for path in files:
        with open(path, "rb") as file:
            os.fsync(file.fileno())
            for _ in range(_EVICTION_TRIES):  # A page that is still being read cannot be evicted.
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
                if TINY or not _cached_pages(file):
                    break
                time.sleep(0.1)
            else:
                raise RuntimeError(f"{path} is still mapped, so it is not cold.")


def read_in_order(files: Iterable[Path], size: int) -> float:
    """Return the seconds to read `size` bytes from the disk, taking the largest files first."""
    files = sorted(files, key=lambda path: -path.stat().st_size)
    drop_from_cache(files)
    buffer = np.ones(_READ_BYTES, np.uint8)
    begun = time.perf_counter()
    for path in files:
        with open(path, "rb", buffering=0) as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_SEQUENTIAL)
            while count := file.readinto(buffer[:size]):
                size -= count
    seconds = time.perf_counter() - begun
    assert size == 0, f"the files are {size:,} bytes too short"
    return seconds


def _cached_pages(file: BinaryIO) -> int:
    if not os.fstat(file.fileno()).st_size:
        return 0
    pages = np.memmap(file, np.uint8, "r")
    flags = np.zeros(-(-len(pages) // mmap.PAGESIZE), np.uint8)
    start, size, out = map(ctypes.c_void_p, (pages.ctypes.data, len(pages), flags.ctypes.data))
    assert ctypes.CDLL(None).mincore(start, size, out) == 0
    return int((flags & 1).sum())
