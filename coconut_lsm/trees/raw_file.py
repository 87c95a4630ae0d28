"""The user's own file of series. A tree that is not materialized points into it, read-only."""

import mmap
import os
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from xxhash import xxh64

from ..errors import CorruptionError, InputError
from ..kernels.layout import DTYPE_CODES, OFFSET_MASK, Array
from ..storage import files
from ..storage.log import Store
from ..storage.record import Record
from ..summary._summarizer import Summarizer

_POINTS_PER_CHECK = 1 << 22


class RawFile(Store):
    """A mapped file of rows, with the facts that show whether it is still the same file.

    `entry` is stored in the manifest. It holds the file's `path`, `size` and `modified` time, and
    the `offset`, `dtype`, `shape` and `digest` of its rows.
    """

    def __init__(self, entry: dict[str, Any]) -> None:
        self.entry = entry
        self.path = entry["path"]
        self.size = entry["size"]
        self._modified = entry["modified"]
        self._stat_and_check_size()
        super().__init__(self.path, self.size, files.system.map(self.path, self.size))

    @classmethod
    def of_memmap(cls, array: Any) -> "RawFile | None":
        """Return the file that an array maps, or None if its rows cannot be read there in place."""
        memmap = array
        while isinstance(memmap, np.ndarray) and not isinstance(memmap.base, mmap.mmap):
            memmap = memmap.base
        if not isinstance(memmap, np.memmap) or not memmap.filename:
            return None
        if memmap.mode == "c":  # A copy-on-write map may differ from its file.
            return None
        if not _has_plain_rows(array) or not os.path.exists(memmap.filename):
            return None
        status = os.stat(memmap.filename)
        offset = memmap.offset + array.ctypes.data - memmap.ctypes.data
        if not offset + array.nbytes <= status.st_size <= OFFSET_MASK:
            return None
        return cls(
            {
                "path": os.path.abspath(memmap.filename),
                "size": status.st_size,
                "modified": status.st_mtime_ns,
                "offset": offset,
                "dtype": array.dtype.str,
                "shape": list(array.shape),
            }
        )

    @property
    def rows(self) -> Array:
        return np.ndarray(self.entry["shape"], self.entry["dtype"], self.data, self.entry["offset"])

    def require_same_rows(self, array: Array, records: Iterable[Record]) -> Iterator[Record]:
        """Yield the records read from this file, after checking each against the user's memmap.

        The two differ if the file was replaced, because a memmap goes on showing the old file.
        """
        done = 0
        for record in records:
            given = array[done : done + len(record.values)]
            if not np.array_equal(record.values, given.reshape(len(given), -1)):
                raise InputError(
                    f"{self.path} was replaced after the source was mapped from it. Map it again, "
                    "or build with materialized=True."
                )
            done += len(record.values)
            yield record

    def damaged(self) -> CorruptionError:
        return CorruptionError(
            f"{self.path} has changed since the tree was built over it. Put the original back, "
            "or build the tree again."
        )

    def confirm(self, summarizer: Summarizer, thorough: bool = False) -> None:
        """Raise CorruptionError if the file has moved or changed.

        The rows are read and compared with the digest if the modification time has changed, or if
        `thorough` is set. A file that was only touched therefore passes.
        """
        modified = self._stat_and_check_size().st_mtime_ns
        if thorough or modified != self._modified:
            # The path is mapped again, because it may now lead to a different file.
            current = RawFile({**self.entry, "modified": modified})
            if _digest(current.rows, summarizer) != self.entry["digest"]:
                raise self.damaged()
            self._modified = modified
            self.entry["modified"] = modified

    def _stat_and_check_size(self) -> os.stat_result:
        try:
            status = os.stat(self.path)
        except FileNotFoundError:
            raise CorruptionError(
                f"{self.path}, which the tree points into, is missing: it was moved or deleted. "
                "Put it back, or give its new place with open(path, source=...)."
            ) from None
        if status.st_size != self.size:
            raise self.damaged()
        return status


def _has_plain_rows(array: Array) -> bool:
    """Return whether an array holds whole series, one after another, in a dtype that runs store."""
    return (
        array.ndim in (2, 3)
        and array.shape[-1] != 1
        and array.flags.c_contiguous
        and array.dtype in DTYPE_CODES
        and not np.ma.isMaskedArray(array)
    )


def _digest(rows: Array, summarizer: Summarizer) -> str:
    """Return a hash of the checksums of all the rows."""
    digest = xxh64()
    step = 1 + _POINTS_PER_CHECK // summarizer.shape.points
    for start in range(0, len(rows), step):
        batch = rows[start : start + step]
        code = DTYPE_CODES[batch.dtype]
        digest.update(summarizer.kernels.check_rows(batch, code, 0, summarizer.threads)[0])
    return digest.hexdigest()
