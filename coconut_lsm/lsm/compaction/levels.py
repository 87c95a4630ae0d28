"""When to merge and what to rewrite, as pure functions of sizes."""

from collections.abc import Sequence
from dataclasses import dataclass

GROWTH = 2  # a level's run is at least this many times all newer runs together
LEVEL_0_RUNS = 4
MOST_RUNS = 32  # a writer waits above this
MOST_WASTE = 0.3
SMALL_LOG = 8 << 20


def level_0_start(sizes: Sequence[int]) -> int:
    """Where level 0 starts, counting from the oldest run: at the first that lacks the growth."""
    newer = sum(sizes)
    for place, size in enumerate(sizes):
        newer -= size
        if size < GROWTH * newer:
            return place
    return max(0, len(sizes) - 1)


def levels(sizes: Sequence[int]) -> list[int]:
    start = level_0_start(sizes)
    return [max(0, start - place) for place in range(len(sizes))]


def next_merge(sizes: Sequence[int], wastes: Sequence[float]) -> range | None:
    """The runs to rewrite as one: a crowded level 0, or else the run with too many dead rows.

    Only neighbours merge, so each run covers one unbroken span of arrival order. The newest run
    stays out, which keeps a search of the recent past to a small run.
    """
    start = level_0_start(sizes)
    if len(sizes) - start > LEVEL_0_RUNS:
        return range(start, len(sizes) - 1)
    for place, waste in enumerate(wastes):
        if waste >= MOST_WASTE:
            return range(place, place + 1)
    return None


@dataclass(frozen=True)
class LogUse:
    size: int
    rows: int
    live: int
    kills: int


def logs_to_rewrite(logs: Sequence[LogUse], thorough: bool) -> list[bool]:
    """A merge leaves series in place, unless their log is mostly dead or one of many small."""
    small = sum(log.size < SMALL_LOG for log in logs)
    return [
        2 * log.live <= log.rows
        or (log.size < SMALL_LOG and small > 1)
        or (thorough and (log.live < log.rows or log.kills > 0))
        for log in logs
    ]
