"""The `memory` setting, for a job that keeps a few numbers for every series or window."""

import mmap
import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..kernels.layout import Array
from ..storage.folder import clear_errors

_LEAST_STEP_BYTES, _MOST_STEP_BYTES = 128 << 10, 2 << 20


class Workspace:
    """Half of the memory is for arrays that last, and the rest for one step's work."""

    def __init__(self, memory: int) -> None:
        self.half = self._left = memory // 2
        self._step_bytes = min(max(memory // 16, _LEAST_STEP_BYTES), _MOST_STEP_BYTES)

    def step(self, item_bytes: int) -> int:
        """How many items to take at a time. A step makes a few copies of them."""
        return max(1, self._step_bytes // item_bytes)

    def slices(self, count: int, item_bytes: int = 8) -> Iterator[slice]:
        step = self.step(item_bytes)
        return (slice(start, min(start + step, count)) for start in range(0, count, step))

    def full(self, count: int, value: Any) -> Array:
        """As `np.full`. Beyond the memory, it lies in a temporary file that has no name."""
        item = np.array(value)
        if count * item.nbytes <= max(self._left, _LEAST_STEP_BYTES):
            self._left -= count * item.nbytes
            return np.full(count, item)
        with clear_errors("the temporary folder"), tempfile.TemporaryFile() as file:
            for piece in self.slices(count):  # a full disk raises here, and would kill a map's user
                file.write(np.full(piece.stop - piece.start, item).data)
            file.flush()
            return np.frombuffer(mmap.mmap(file.fileno(), 0), item.dtype)
