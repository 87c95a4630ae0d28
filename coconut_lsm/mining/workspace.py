"""Keeps a mining job within the `memory` setting, although it stores a few numbers per row."""

import mmap
import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..kernels.layout import Array
from ..storage.folder import clear_errors

_MIN_BATCH_BYTES = 128 << 10
_MAX_BATCH_BYTES = 2 << 20


class Workspace:
    """Gives half of the memory to arrays that last for the whole job, and half to working space."""

    def __init__(self, memory: int) -> None:
        self.working_bytes = memory // 2
        self._free_array_bytes = memory // 2
        # A batch is much smaller than the working space, because processing it makes a few copies.
        self._batch_bytes = min(max(memory // 16, _MIN_BATCH_BYTES), _MAX_BATCH_BYTES)

    def batch_size(self, item_bytes: int) -> int:
        """Return how many items of this size to process at a time."""
        return max(1, self._batch_bytes // item_bytes)

    def batches(self, count: int, item_bytes: int = 8) -> Iterator[slice]:
        """Cut `count` items into slices of `batch_size` items."""
        size = self.batch_size(item_bytes)
        return (slice(start, min(start + size, count)) for start in range(0, count, size))

    def full(self, count: int, value: Any) -> Array:
        """Return an array filled with `value`, like `np.full`.

        If the array does not fit in the remaining memory, it is mapped from a temporary file.
        """
        item = np.array(value)
        if count * item.nbytes <= max(self._free_array_bytes, _MIN_BATCH_BYTES):
            self._free_array_bytes -= count * item.nbytes
            return np.full(count, item)
        with clear_errors("the temporary folder"), tempfile.TemporaryFile() as file:
            # The file is written before it is mapped. A full disk then raises an error here,
            # whereas a write through the map would kill the process.
            for batch in self.batches(count):
                file.write(np.full(batch.stop - batch.start, item).data)
            file.flush()
            return np.frombuffer(mmap.mmap(file.fileno(), 0), item.dtype)
