"""Write throttling: a writer that is ahead of the merges waits a little at each write."""

import time

from ..version import Version
from . import levels
from .compactor import Compactor

_SHORTEST_WAIT_SECONDS = 0.001
_LONGEST_WAIT_SECONDS = 1.0


class WriteThrottle:
    """Each write adds to a delay, which a later write serves. Callers hold the write lock."""

    def __init__(self, version: Version, compactor: Compactor) -> None:
        self._version = version
        self._compactor = compactor
        self._delay = 0.0
        self._write_started = 0.0

    def before_write(self) -> None:
        if self._delay >= _SHORTEST_WAIT_SECONDS:
            started = time.monotonic()
            cause = f"level 0 has {self._version.level_0_runs} runs to merge"
            delay = self._delay
            self._delay = 0.0
            self._compactor.wait_until(self._merges_have_caught_up, delay)
            self._compactor.activity.stalled(time.monotonic() - started, cause)
        self._write_started = time.monotonic()

    def after_write(self) -> None:
        seconds = time.monotonic() - self._write_started
        self._delay += levels.slowdown(self._version.level_0_runs) * seconds
        self._delay = min(self._delay, _LONGEST_WAIT_SECONDS)

    def wait_for_room_to_freeze(self) -> None:
        """Wait for the previous flush. Memory holds one frozen memtable beside the active one."""
        if self._version.oldest_frozen():
            started = time.monotonic()
            self._compactor.wait_until(lambda: not self._version.oldest_frozen())
            waited = time.monotonic() - started
            self._write_started += waited  # The wait does not count as the write's own time.
            self._compactor.activity.stalled(waited, "the last memtable was still being flushed")

    def _merges_have_caught_up(self) -> bool:
        return self._version.level_0_runs <= levels.SLOW_RUNS
