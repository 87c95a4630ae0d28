"""The measurements. Each part runs by itself, and checks its answers against brute force."""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .. import sized
from ..builds import WORKING
from ..generated import LARGE, NOISE, Generated
from ..page_cache import read_in_order
from ..process import Process
from ..workloads import LENGTH, K
from .searcher import WRITE_RATE, Answers, Searcher
from .setup import Setup, Version

CACHED_ROUNDS = sized(7, 1)
_WARM_UP_ROUNDS = sized(2, 1)
_IDLE_SHARE = 1 / 12  # of the duration of the ingest, for which idle queries are timed


class Figure(NamedTuple):
    version: Version | None  # None for a ratio between two versions
    measure: str
    value: float
    unit: str
    target: str | None = None


Figures = Iterator[Figure]


def first(setup: Setup) -> Figures:
    """Open the index and ask one query, with nothing cached."""
    for version in setup.versions:
        with setup.cold(LARGE, version) as cold:
            stats = cold.process.call(Searcher.stats).result
        yield Figure(version, "memory available", cold.available_bytes / 1e9, "GB")
        yield Figure(version, "opening and the first query", 1000 * cold.seconds, "ms")
        yield Figure(version, "opening and the first query, read", cold.read_bytes / 1e6, "MB")
        yield Figure(version, "runs", len(stats["runs"]), "")
        ratio = setup.disk_ratio(LARGE, version)
        yield Figure(version, "disk", ratio, "times the float32 size", "at most 1.45")
        if "resident_bytes" in stats:
            per_row = stats["resident_bytes"] / setup.sizes.rows
            yield Figure(version, "resident tier", stats["resident_bytes"] / 1e6, "MB")
            yield Figure(version, "resident tier, per row", per_row, "bytes", "at most 64")


def fresh(setup: Setup) -> Figures:
    """Ask queries that were never asked before, one at a time."""
    seconds = []
    for version in setup.versions:
        answers = _ask_cold(setup, LARGE, version, "single", setup.query_count(version))
        seconds.append(answers.seconds)
        setup.fresh_seconds[version] = answers.seconds.mean()
        yield from _times(version, "fresh query", answers.seconds)
        megabytes = answers.read_bytes / 1e6
        yield Figure(version, "fresh query, mean read", megabytes.mean(), "MB", "at most 8")
        yield Figure(version, "fresh query, largest read", megabytes.max(), "MB")
    yield from _against_base("fresh query", seconds, "at least 10")


def batch(setup: Setup) -> Figures:
    """Ask fresh queries in one call."""
    seconds = []
    for version in setup.versions:
        answers = _ask_cold(setup, LARGE, version, "batch", setup.query_count(version))
        seconds.append(answers.seconds)
        measure = f"batch of {len(answers.ids)}"
        yield Figure(version, measure, 1000 * answers.seconds.mean(), "ms per query")
        yield Figure(version, f"{measure}, read", answers.read_bytes.mean() / 1e6, "MB per query")
        if version in setup.fresh_seconds:
            ratio = answers.seconds.mean() / setup.fresh_seconds[version]
            measure += ", against single queries"
            yield Figure(version, measure, ratio, "times as long", "at most 1")
    yield from _against_base("batch", seconds)


def writer(setup: Setup) -> Figures:
    """Ask fresh queries while a thread adds 50,000 rows per second."""
    checked = setup.questions(LARGE, "ingest")
    duration = setup.sizes.writer_seconds
    for version in setup.versions:
        with setup.cold(LARGE, version, writable=True) as cold:
            call = cold.process.call
            idle = call(Searcher.ask_while_idle, LARGE, _IDLE_SHARE * duration).result
            ingest = call(Searcher.ask_during_ingest, LARGE, checked.queries, duration).result
        added = LARGE.scan(checked.queries, setup.sizes.rows, ingest.checked_stops)
        right = np.sort(np.hstack([checked.right, added]))[:, :K]
        LARGE.confirm(checked.queries, ingest.checked_ids, right)

        busy = np.array(ingest.query_seconds)
        yield from _times(version, "query before the ingest", idle)
        yield from _times(version, "query during the ingest", busy)
        yield Figure(version, "query during the ingest, p99", 1000 * np.percentile(busy, 99), "ms")
        ratio = busy.mean() / idle.mean()
        measure = "query during the ingest, against idle"
        yield Figure(version, measure, ratio, "times as long", "at most 3")
        target = f"at least {0.99 * WRITE_RATE:,.0f}"
        yield Figure(version, "ingest rate", ingest.rows_per_second, "rows per second", target)
        yield Figure(version, "ingest duration", ingest.seconds, "s")
        yield Figure(version, "flushes during the ingest", ingest.stats["flushes"], "")
        yield Figure(version, "merges during the ingest", ingest.stats["merges"], "", "at least 1")
        yield Figure(version, "merged during the ingest", ingest.stats["merged_bytes"] / 1e6, "MB")


def cached(setup: Setup) -> Figures:
    """Repeat the queries of "fresh" with no memory limit. The versions take turns."""
    questions = setup.questions(LARGE, "single")
    queries = questions.queries[: setup.sizes.queries]
    setup.limit.release()
    rounds: list[list[Answers]] = []
    with contextlib.ExitStack() as stack:
        processes = []
        for version in setup.versions:
            process = Process(Searcher, setup.path(LARGE, version), version.package, read_only=True)
            stack.enter_context(process).call(Searcher.open)
            processes.append(process)
        for _ in range(_WARM_UP_ROUNDS + CACHED_ROUNDS):
            rounds.append([process.call(Searcher.ask, queries).result for process in processes])
    seconds = []
    for version, *turns in zip(setup.versions, *rounds[_WARM_UP_ROUNDS:], strict=True):
        LARGE.confirm(queries, turns[-1].ids, questions.right)
        seconds.append(np.median([turn.seconds for turn in turns], axis=0))
        yield from _times(version, "cached query", seconds[-1])
        read_bytes = np.mean([turn.read_bytes for turn in turns])
        yield Figure(version, "cached query, mean read", read_bytes / 1e6, "MB", "at most 0.1")
    yield from _against_base("cached query", seconds, "at least 1.4")


def noise(setup: Setup) -> Figures:
    """Search white noise, on which nothing prunes, against reading its series in order."""
    series_bytes = 4 * LENGTH * setup.sizes.noise_rows
    for version in setup.versions:
        answers = _ask_cold(setup, NOISE, version, "single", setup.sizes.noise_queries)
        files = list(setup.path(NOISE, version).iterdir())
        reading = min(read_in_order(files, series_bytes) for _ in range(2))
        yield from _times(version, "noise query", answers.seconds)
        yield Figure(version, "noise query, mean read", answers.read_bytes.mean() / 1e6, "MB")
        measure = f"reading {series_bytes / 1e6:,.0f} MB in order"
        yield Figure(version, measure, 1000 * reading, "ms")
        ratio = answers.seconds.mean() / reading
        yield Figure(version, "noise query, against reading", ratio, "times as long", "at most 1")
        with setup.cold(NOISE, version) as cold:
            measure = "opening and the first noise query, against reading"
            yield Figure(version, measure, cold.seconds / reading, "times as long")


PARTS: dict[str, Callable[[Setup], Figures]] = {
    part.__name__: part for part in (first, fresh, batch, writer, cached, noise)
}


def measure(setup: Setup, part: str) -> Figures:
    """Run one part, after building the indexes and the right answers that it lacks."""
    source = NOISE if part == "noise" else LARGE
    for version in setup.versions:
        if (seconds := setup.build(source, version)) is not None:
            yield Figure(version, f"streaming in {setup.rows(source):,} rows", seconds, "s")
    if part != "first":
        setup.questions(source, "single")
    for figure in PARTS[part](setup):
        is_of_base = figure.version is not None and figure.version.name != WORKING
        yield figure._replace(target=None) if is_of_base else figure


def _ask_cold(setup: Setup, source: Generated, version: Version, use: str, count: int) -> Answers:
    questions = setup.questions(source, use)
    queries = questions.queries[:count]
    with setup.cold(source, version) as cold:
        answers = cold.process.call(Searcher.ask, queries, together=use == "batch").result
    source.confirm(queries, answers.ids, questions.right)
    return answers


def _times(version: Version, measure: str, seconds: np.ndarray) -> Figures:
    yield Figure(version, f"{measure}, mean of {len(seconds):,}", 1000 * seconds.mean(), "ms")
    yield Figure(version, f"{measure}, median", 1000 * np.median(seconds), "ms")
    yield Figure(version, f"{measure}, worst", 1000 * seconds.max(), "ms")


def _against_base(measure: str, seconds: list[np.ndarray], target: str | None = None) -> Figures:
    """If two versions ran, compare them over the queries that both answered."""
    if len(seconds) == 2:
        base, working = seconds
        ratio = base.sum() / working[: len(base)].sum()
        yield Figure(None, f"{measure}, against the base", ratio, "times as fast", target)
