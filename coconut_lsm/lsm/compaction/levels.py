"""Leveled compaction's policy: what to merge, and into which level. It knows only sizes."""

from collections.abc import Sequence
from dataclasses import dataclass

LEVEL_0_RUNS = 4  # level 0 takes flushes and loads, and its capacity is a count
LEVEL_1_BYTES = 1 << 20
RATIO = 4  # of each deeper level's capacity to that of the one above
MOST_RUN_BYTES = 3 << 30  # with its logs; it bounds a merge's time and spare disk
MOST_WASTE = 0.3
SLOW_RUNS = 24  # in level 0; above this, writes are slowed
SMALL_LOG = 8 << 20
_LOPSIDED = 8


def capacity(level: int) -> int:
    """In bytes, for a level from 1."""
    return int(LEVEL_1_BYTES * RATIO ** (level - 1))


def slowdown(level_0_runs: int) -> float:
    """The time that a write waits, as a multiple of the time that it took.

    It has no step: it rises until the writer goes at the pace of the merges, or each
    write waits as long as the pacer allows.
    """
    return (max(0, level_0_runs - SLOW_RUNS) / 8) ** 2


@dataclass(frozen=True)
class RunSize:
    level: int
    size: int  # the bytes of the run and its logs that are still alive
    waste: float = 0  # the share that is not


@dataclass(frozen=True)
class Merge:
    """Neighbours that become one run in `level`."""

    places: range
    level: int
    rewrites: bool = True  # if not, one run only changes its level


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
        """The oldest runs of the shallowest level that has outgrown its capacity, moved down."""
        for level in sorted({run.level for run in self.runs}):
            places = [place for place, run in enumerate(self.runs) if run.level == level]
            start, stop = places[0], places[-1] + 1
            if level and self._size(start, stop) > capacity(level):
                return self._moved_down(start, self._fitting(start, stop), level + 1)
            if not level and len(places) > LEVEL_0_RUNS:
                # The newest run stays, which keeps a search of the recent past to a small run.
                stop = self._fitting(start, stop - 1)
                # A large load is not written again for the sake of a few small flushes.
                alone = max(LEVEL_1_BYTES, _LOPSIDED * self._size(start + 1, stop))
                return self._moved_down(
                    start, start + 1 if self.runs[start].size > alone else stop, 1
                )
        return None

    def _moved_down(self, start: int, stop: int, level: int) -> Merge:
        """To the first level with room, taking in the runs on the way while the size allows."""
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
        """A run with too many dead rows, rewritten alone."""
        for place, run in enumerate(self.runs):
            if run.waste >= MOST_WASTE:
                return Merge(range(place, place + 1), run.level)
        return None

    def _shrunken(self) -> Merge | None:
        """Two neighbours in one level that deletes have left small."""
        for place, run in enumerate(self.runs[1:]):
            shared = run.level and run.level == self.runs[place].level
            if shared and 2 * self._size(place, place + 2) <= MOST_RUN_BYTES:
                return Merge(range(place, place + 2), run.level)
        return None

    def full_merge(self, start: int, stop: int) -> Merge:
        """For `compact`: as many of these runs as one may hold, from the oldest."""
        stop, level = self._fitting(start, stop), max(1, self.runs[start].level)
        while self._size(start, stop) > capacity(level):
            level += 1
        return Merge(range(start, stop), min(level, self.runs[start - 1].level) if start else level)

    def _size(self, start: int, stop: int) -> int:
        return sum(run.size for run in self.runs[start:stop])

    def _fitting(self, start: int, stop: int) -> int:
        """The end of the longest stretch from `start` that one run may hold; never empty."""
        end = start + 1
        while end < stop and self._size(start, end + 1) <= MOST_RUN_BYTES:
            end += 1
        return end


@dataclass(frozen=True)
class LogUse:
    size: int
    rows: int
    live: int
    tombstones: int


def logs_to_rewrite(logs: Sequence[LogUse], thorough: bool) -> list[bool]:
    """A merge leaves series in place, unless their log is mostly dead or one of many small."""
    small = sum(log.size < SMALL_LOG for log in logs)
    return [
        2 * log.live <= log.rows
        or (log.size < SMALL_LOG and small > 1)
        or (thorough and (log.live < log.rows or log.tombstones > 0))
        for log in logs
    ]
