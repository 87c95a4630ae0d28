"""The user's own file, which a plain tree points into and never changes."""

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


class RawFile(Store):
    """`entry` has the path, size and modification time, and the offset, dtype and count of rows."""

    def __init__(self, entry: dict[str, Any]) -> None:
        self.entry, self.path, self.size = entry, entry["path"], entry["size"]
        self._modified = entry["modified"]
        self._stat()
        super().__init__(self.path, self.size, files.system.map(self.path, self.size))

    @classmethod
    def behind(cls, array: Any) -> "RawFile | None":
        """The file that a memmap shows, if its rows can be read there as they are."""
        root = array
        while isinstance(root, np.ndarray) and not isinstance(root.base, mmap.mmap):
            root = root.base
        if not isinstance(root, np.memmap) or root.mode == "c" or not root.filename:
            return None
        if (
            array.ndim not in (2, 3)
            or array.shape[-1] == 1
            or not array.flags.c_contiguous
            or array.dtype not in DTYPE_CODES
        ):
            return None
        if np.ma.isMaskedArray(array) or not os.path.exists(root.filename):
            return None
        status, offset = os.stat(root.filename), root.offset + array.ctypes.data - root.ctypes.data
        if not offset + array.nbytes <= status.st_size <= OFFSET_MASK:
            return None
        place = {"offset": offset, "dtype": array.dtype.str, "shape": list(array.shape)}
        path = os.path.abspath(root.filename)
        return cls({"path": path, "size": status.st_size, "modified": status.st_mtime_ns, **place})

    @property
    def rows(self) -> Array:
        return np.ndarray(self.entry["shape"], self.entry["dtype"], self.data, self.entry["offset"])

    def same_as(self, array: Array, records: Iterable[Record]) -> Iterator[Record]:
        """Pass on this file's records. A memmap still shows a file that another has replaced."""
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
        """Raise if the file has moved or changed. One that was only touched is read through."""
        modified = self._stat().st_mtime_ns
        if thorough or modified != self._modified:
            current = RawFile({**self.entry, "modified": modified})  # the path may be a new file's
            rows, digest, step = current.rows, xxh64(), 1 + (1 << 22) // summarizer.shape.points
            for start in range(0, len(rows), step):
                piece = rows[start : start + step]
                code = DTYPE_CODES[piece.dtype]
                digest.update(summarizer.kernels.check_rows(piece, code, 0, summarizer.threads)[0])
            if digest.hexdigest() != self.entry["digest"]:
                raise self.damaged()
            self._modified = self.entry["modified"] = modified

    def _stat(self) -> os.stat_result:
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
