"""Slowing a writer that is ahead of the merges, a little at each write."""

import time

from ..version import Version
from . import levels
from .worker import Compactor

_LEAST_WAIT, _LONGEST_WAIT = 0.001, 1.0  # seconds


class Pacer:
    """A write runs up a debt of time, which the next pays. Both hold the writer's lock."""

    def __init__(self, version: Version, compactor: Compactor) -> None:
        self._version, self._compactor = version, compactor
        self._owed = self._begun = 0.0

    def before_write(self) -> None:
        if self._owed >= _LEAST_WAIT:
            version, begun = self._version, time.monotonic()
            owed, self._owed, runs = self._owed, 0.0, version.level_0_runs
            self._compactor.wait_until(lambda: version.level_0_runs <= levels.SLOW_RUNS, owed)
            cause = f"level 0 has {runs} runs to merge"
            self._compactor.activity.stalled(time.monotonic() - begun, cause)
        self._begun = time.monotonic()

    def after_write(self) -> None:
        slowdown = levels.slowdown(self._version.level_0_runs)
        self._owed = min(_LONGEST_WAIT, self._owed + slowdown * (time.monotonic() - self._begun))

    def wait_for_flush(self) -> None:
        """Memory holds one frozen memtable beside the active one."""
        if not self._compactor.has_room():
            begun = time.monotonic()
            self._compactor.wait_until(self._compactor.has_room)
            waited = time.monotonic() - begun
            self._begun += waited  # it is no part of the write's own time
            self._compactor.activity.stalled(waited, "the last memtable was still being flushed")
