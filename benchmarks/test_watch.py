"""Standing queries over many hosts: the cost of a tick as history grows, and an alert's delay."""

import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from . import sized, workloads
from .ours import OurRecordings
from .test_small_writes import in_turns
from .workloads import normalized

HOSTS, PATTERNS, LENGTH, EXCLUSION = sized(200, 20), sized(100, 5), 64, 16
TICKS, LAPS = sized(60, EXCLUSION + 4), sized(5, 2)
HISTORY = {"any": sized(8640, 200), LENGTH: sized(1000, 200)}  # samples of each host
TIGHT, LOOSE = 0.95, 0.5
PAUSE = sized(0.06, 0.005)  # between ticks, so that the consumer is waiting when each comes
NOON = np.datetime64("2024-03-01T12:00:00")


def patterns():
    return workloads.walks(PATTERNS, LENGTH, seed=1)


def signals(history):
    """The ticks are the same after any history. Tick n settles a pattern planted in host n."""
    recent = workloads.walks(HOSTS, LENGTH + 2 * EXCLUSION + TICKS, seed=2)
    for tick, pattern in zip(range(TICKS), np.resize(patterns(), (TICKS, LENGTH)), strict=True):
        recent[tick, EXCLUSION + tick + 1 :][:LENGTH] = pattern
    return np.hstack([workloads.walks(HOSTS, history + TICKS - recent.shape[1]), recent])


def append(index, rows, second):
    chunks = {str(host): row for host, row in enumerate(rows)}
    index.append_many(chunks, start=NOON + second, rate=1)


def fill(contender, length, history):
    contender.open(length)
    contender.history, contender.signals = history, signals(history)
    for start in range(0, history, 1000):
        append(contender.index, contender.signals[:, start : min(history, start + 1000)], start)
    contender.settle()


def tick(contender, number):
    at = contender.history + number
    append(contender.index, contender.signals[:, at : at + 1], at)


def start_watching(contender):
    contender.watches = [contender.index.watch(patterns(), correlation=r) for r in (TIGHT, LOOSE)]


def places(found):
    return [
        (pattern, int(host), offset)
        for pattern, hits in enumerate(found)
        for host, offset in zip(hits.recordings, hits.offsets.tolist(), strict=True)
    ]


def run_ticks(contender, numbers):
    """For each tick, the seconds of the append and of each watch's poll; and what each found."""
    seconds, found = [], ([], [])
    for number in numbers:
        marks = [time.perf_counter()]
        tick(contender, number)
        marks.append(time.perf_counter())
        polls = []
        for watch in contender.watches:
            polls.append(watch.poll())
            marks.append(time.perf_counter())
        seconds.append(np.diff(marks))
        for so_far, poll in zip(found, polls, strict=True):
            so_far += places(poll)
    return seconds, found


def right_alerts(history, least):
    """By brute force in float64, for the windows that the ticks complete and settle."""
    slide, first = np.lib.stride_tricks.sliding_window_view, history - LENGTH + 1
    windows = slide(signals(history)[:, first - EXCLUSION :], LENGTH, axis=1)
    correlations = normalized(windows) @ normalized(patterns()).T / LENGTH
    around = slide(correlations, 2 * EXCLUSION + 1, axis=1)
    best = (around.argmax(-1) == EXCLUSION) & (around[..., EXCLUSION] >= least)
    return sorted((pattern, host, first + at) for host, at, pattern in np.argwhere(best).tolist())


@pytest.mark.parametrize("length", HISTORY)
def test_a_tick_after_ten_times_the_history(sheet, start, length):
    sides = {n * HISTORY[length]: start(OurRecordings) for n in (1, 10)}
    laps = {history: iter(np.array_split(np.arange(TICKS), LAPS)) for history in sides}
    seconds, found = defaultdict(list), defaultdict(list)
    for history, side in sides.items():
        side.call(fill, length, history)
        side.call(start_watching)
    for history in in_turns(LAPS, sides):
        taken, (tight, loose) = sides[history].call(run_ticks, next(laps[history])).result
        seconds[history] += taken
        found[history, TIGHT] += tight
        found[history, LOOSE] += loose
    for (history, least), alerts in found.items():
        assert sorted(alerts) == right_alerts(history, least) != []

    group = f"length={length!r}".replace("'", '"')
    few, many = (np.transpose(seconds[history]) for history in sides)
    for history, (appends, tight, _) in zip(sides, (few, many), strict=True):
        case = f"{group}, {history:,} samples a host"
        sheet.line(f"a poll, {group}", f"{history:,} samples a host", tight)
        sheet.figure(f"{case}: the append", 1000 * np.median(appends), "ms")
        sheet.figure(f"{case}: the poll", 1000 * np.median(tight), "ms")
    ratio = np.median(many[1]) / np.median(few[1])
    sheet.figure(f"{group}: the poll, at ten times", ratio, "times as long", "at most 1.5")
    sheet.figure(f"{group}: the poll at correlation {LOOSE}", 1000 * np.median(many[2]), "ms")


def consume(contender, cursor):
    """When each planted pattern was reported, by a clock that processes share."""
    reported = {}
    with contender.index.watch(patterns(), correlation=0.9999, cursor=cursor) as watch:
        while TICKS - 1 not in reported:
            found, now = watch.poll(30), time.monotonic()
            assert places(found)
            reported |= {host: now for _, host, _ in places(found)}
    assert list(reported) == list(range(EXCLUSION, TICKS))  # the others began before the watch
    return list(reported.values())


def cursor_of(contender):
    return contender.index.watch(patterns(), 0).cursor


def paced_ticks(contender):
    """When each append was called, and when it returned."""
    marks = []
    for number in range(TICKS):
        time.sleep(PAUSE)
        begun = time.monotonic()
        tick(contender, number)
        marks.append((begun, time.monotonic()))
    return marks[EXCLUSION:]


def tick_beside_a_thread(contender, cursor):
    with ThreadPoolExecutor() as pool:
        reported = pool.submit(consume, contender, cursor)
        return paced_ticks(contender), reported.result()


@pytest.mark.parametrize("consumer", ["thread", "process"])
def test_from_append_to_alert(sheet, start, scratch, consumer):
    writer = start(OurRecordings, scratch / "hosts")
    writer.call(fill, "any", 10 * HISTORY["any"])
    cursor = writer.call(cursor_of).result
    if consumer == "thread":
        marks, reported = writer.call(tick_beside_a_thread, cursor).result
    else:
        reader = start(OurRecordings, scratch / "hosts", read_only=True)
        reader.call(OurRecordings.open, "any")
        with ThreadPoolExecutor() as pool:
            consuming = pool.submit(reader.call, consume, cursor)
            marks, reported = writer.call(paced_ticks).result, consuming.result().result
    called, returned = np.array(reported) - np.transpose(marks)
    sheet.line("from append to alert", consumer, called)
    for title, delays in {"call": called, "return": returned}.items():
        measure = f"from the append's {title} to the alert in another {consumer}"
        sheet.figure(f"{measure}: median", 1000 * np.median(delays), "ms")
    sheet.figure(
        f"the slowest alert in another {consumer}, from the call", 1000 * max(called), "ms"
    )
