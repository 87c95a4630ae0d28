"""Flushes, merges and stalls: counted for `stats()`, and logged to "coconut_lsm" at INFO."""

import logging
import time
from dataclasses import dataclass

_log = logging.getLogger("coconut_lsm")
_STALL_LINE_SECONDS = 1  # A throttled writer stalls at every write, so few are logged.


@dataclass
class Counts:
    """What has happened since the handle was opened."""

    flushes: int = 0
    merges: int = 0
    merged_bytes: int = 0  # the size of the runs that merges wrote
    stalls: int = 0
    stall_seconds: float = 0.0


class Activity:
    """Flushes, merges and stalls each come from one thread at a time, so no count needs a lock."""

    def __init__(self, path: str) -> None:
        self.counts = Counts()
        self._path = path
        self._next_stall_line = 0.0

    def flushed(self, rows: int, seconds: float) -> None:
        self.counts.flushes += 1
        _log.info("%s: flushed %d rows to level 0 in %.3f s", self._path, rows, seconds)

    def merged(self, runs: int, rows: int, size: int, level: int, seconds: float) -> None:
        self.counts.merges += 1
        self.counts.merged_bytes += size
        text = "%s: merged %d runs into %d rows in level %d in %.3f s"
        _log.info(text, self._path, runs, rows, level, seconds)

    def moved(self, rows: int, level: int) -> None:
        _log.info("%s: moved a run of %d rows down to level %d", self._path, rows, level)

    def stalled(self, seconds: float, cause: str) -> None:
        self.counts.stalls += 1
        self.counts.stall_seconds += seconds
        if (now := time.monotonic()) >= self._next_stall_line:
            self._next_stall_line = now + _STALL_LINE_SECONDS
            _log.info("%s: a write stalled for %.3f s, as %s", self._path, seconds, cause)
