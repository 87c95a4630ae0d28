"""Leveled compaction's policy: what to merge, and into which level. It knows only sizes."""

from collections.abc import Sequence
from dataclasses import dataclass

LEVEL_0_RUNS = 4  # Level 0 takes flushes and loads. Its capacity is a number of runs.
LEVEL_1_BYTES = 1 << 20
RATIO = 4  # Each deeper level holds this many times as much as the level above it.
MOST_RUN_BYTES = 3 << 30  # This includes a run's logs. It bounds the time and disk of one merge.
MOST_WASTE = 0.3  # A run is rewritten once this share of it is dead.
SLOW_RUNS = 24  # Writes are throttled while level 0 has more runs than this.
SMALL_LOG = 8 << 20  # A merge combines logs that are smaller than this.
_LOPSIDED = 8  # A run this many times as large as the rest of level 0 moves down by itself.
_SLOWDOWN_RUNS = 8  # With this many runs over SLOW_RUNS, a write waits as long as it took.


def capacity(level: int) -> int:
    """Give the capacity in bytes of level 1 or a deeper level."""
    return int(LEVEL_1_BYTES * RATIO ** (level - 1))


def slowdown(level_0_runs: int) -> float:
    """Give the time that a write waits, as a multiple of the time that it took.

    It rises smoothly, until the writer is as slow as the merges or each wait is at its limit.
    """
    return (max(0, level_0_runs - SLOW_RUNS) / _SLOWDOWN_RUNS) ** 2


@dataclass(frozen=True)
class RunSize:
    level: int
    size: int  # the bytes of the run and its logs that are still alive
    waste: float = 0  # the share of its bytes that is dead


@dataclass(frozen=True)
class Merge:
    """Neighbouring runs, by their places in `Levels.runs`, that become one run in `level`."""

    places: range
    level: int
    rewrites: bool = True  # If False, a single run only changes its level.


@dataclass(frozen=True)
class Levels:
    """The runs from oldest to newest, and so from the deepest level to level 0.

    Only neighbours merge, so each run covers one unbroken span of arrival order. A level holds
    one run, until that would pass MOST_RUN_BYTES.
    """

    runs: Sequence[RunSize]

    def next_merge(self) -> Merge | None:
        return self._overflow() or self._wasteful() or self._shrunken()

    def _overflow(self) -> Merge | None:
        """Move down the oldest runs of the shallowest level that has outgrown its capacity."""
        for level in sorted({run.level for run in self.runs}):
            places = [place for place, run in enumerate(self.runs) if run.level == level]
            start, stop = places[0], places[-1] + 1
            if level and self._size(start, stop) > capacity(level):
                return self._moved_down(start, self._fitting(start, stop), level + 1)
            if not level and len(places) > LEVEL_0_RUNS:
                # The newest run stays, which keeps a search of the recent past to a small run.
                stop = self._fitting(start, stop - 1)
                # A large load is not written again for the sake of a few small flushes.
                large = max(LEVEL_1_BYTES, _LOPSIDED * self._size(start + 1, stop))
                if self.runs[start].size > large:
                    stop = start + 1
                return self._moved_down(start, stop, 1)
        return None

    def _moved_down(self, start: int, stop: int, level: int) -> Merge:
        """Move runs to the first level with room, merging with the runs on the way if they fit."""
        while True:
            if start and self.runs[start - 1].level == level:
                if self._size(start - 1, stop) > MOST_RUN_BYTES:
                    break
                start -= 1
            elif self._size(start, stop) > capacity(level):
                level += 1
            else:
                break
        return Merge(range(start, stop), level, stop - start > 1)

    def _wasteful(self) -> Merge | None:
        """Rewrite a run that has too many dead rows."""
        for place, run in enumerate(self.runs):
            if run.waste >= MOST_WASTE:
                return Merge(range(place, place + 1), run.level)
        return None

    def _shrunken(self) -> Merge | None:
        """Merge two neighbours in one level that deletes have left small."""
        for place, run in enumerate(self.runs[1:]):
            shared = run.level and run.level == self.runs[place].level
            if shared and 2 * self._size(place, place + 2) <= MOST_RUN_BYTES:
                return Merge(range(place, place + 2), run.level)
        return None

    def full_merge(self, start: int, stop: int) -> Merge:
        """Merge as many of these runs as fit into one, from the oldest. `compact` uses this."""
        stop = self._fitting(start, stop)
        level = max(1, self.runs[start].level)
        while self._size(start, stop) > capacity(level):
            level += 1
        if start:  # A run must not lie deeper than an older one.
            level = min(level, self.runs[start - 1].level)
        return Merge(range(start, stop), level)

    def _size(self, start: int, stop: int) -> int:
        return sum(run.size for run in self.runs[start:stop])

    def _fitting(self, start: int, stop: int) -> int:
        """Give the end of the most runs from `start` that fit into one. It takes at least one."""
        end = start + 1
        while end < stop and self._size(start, end + 1) <= MOST_RUN_BYTES:
            end += 1
        return end


@dataclass(frozen=True)
class LogUse:
    """The bytes and rows of a log, how many of the rows are alive, and its number of tombstones."""

    size: int
    rows: int
    live: int
    tombstones: int


def logs_to_rewrite(logs: Sequence[LogUse], thorough: bool) -> list[bool]:
    """Say for each log whether a merge copies its series to a new log, and removes it.

    Series stay in place, unless their log is mostly dead or is one of several small logs.
    """
    small = sum(log.size < SMALL_LOG for log in logs)
    return [
        2 * log.live <= log.rows
        or (log.size < SMALL_LOG and small > 1)
        or (thorough and (log.live < log.rows or log.tombstones > 0))
        for log in logs
    ]
