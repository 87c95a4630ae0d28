"""A stream that outgrows memory: how long the slowest `add` waits, and what merges cost."""

import os
import shutil
import time

import numpy as np
import pytest

from . import sized, workloads
from .ours import Ours
from .race import OURS
from .workloads import BATCH

ROWS = sized(25_000_000, 10_000)
FREE_GB = sized(45, 0)
PLAIN = "write and fsync"


def test_25_million_walks(sheet, start, scratch):
    """`scratch` removes whatever a failure leaves."""
    if (free := shutil.disk_usage(scratch).free / 1e9) < FREE_GB:
        pytest.skip(f"the long stream needs {FREE_GB} GB of disk, and {free:.0f} GB are free")
    next(workloads.summed_walks(1))  # fills the cache outside the measured processes
    with start(str, scratch / "plain") as writer:
        writes = writer.call(write_and_sync_batches).result
    us = start(Ours)
    adds, planted, stats, closing = us.call(stream_and_close).result
    us.call(Ours.open)
    assert us.call(Ours.stats).result["series"] == ROWS
    ids = us.call(Ours.search, np.array(list(planted.values())), 1).result
    assert ids[:, 0].tolist() == list(planted)
    us.call(Ours.discard)

    group = f"stream of {ROWS:,} walks"
    for title, seconds in {OURS: adds, PLAIN: writes}.items():
        sheet.line(f"{group}, one batch", title, seconds)
        sheet.figure(f"{group}: {title}", sum(seconds), "s")
    ratio = sum(adds) / sum(writes)
    sheet.figure(f"the stream, against a {PLAIN}", ratio, "times as long", "at most 2.2")
    median, p99, slowest = np.percentile(adds, [50, 99, 100])
    for title, seconds in {"median": median, "p99": p99, "slowest": slowest}.items():
        sheet.figure(f"{title} add", 1000 * seconds, "ms")
    sheet.figure("slowest add, against the median", slowest / median, "times as long", "at most 20")
    sheet.figure(f"slowest batch of the {PLAIN}", 1000 * max(writes), "ms")
    sheet.figure("closing after the last add", closing, "s")
    for count in ("flushes", "merges", "stalls"):
        sheet.figure(count, stats[count], "")
    sheet.figure("time in stalls", stats["stall_seconds"], "s")
    sheet.figure("runs after the last add", len(stats["runs"]), "")
    sheet.figure("levels after the last add", stats["levels"], "")


def write_and_sync_batches(path):
    """The seconds that the disk alone needs for each batch."""
    seconds = []
    with open(path, "wb") as file:
        for batch in workloads.summed_walks(ROWS):
            begun = time.perf_counter()
            file.write(batch.data)
            file.flush()
            os.fsync(file.fileno())
            seconds.append(time.perf_counter() - begun)
    os.unlink(path)
    os.sync()  # or freeing its blocks would run beside our stream
    return seconds


def stream_and_close(contender):
    """The seconds of each add, some rows by id, the last `stats()`, and the seconds to close."""
    seconds, planted = [], {}
    sampled = set(np.linspace(0, ROWS // BATCH - 1, 10).astype(int).tolist())
    contender.open()
    for number, batch in enumerate(workloads.summed_walks(ROWS)):
        begun = time.perf_counter()
        contender.add(batch)
        seconds.append(time.perf_counter() - begun)
        if number in sampled:
            planted[number * BATCH + number] = batch[number].copy()
    stats, begun = contender.stats(), time.perf_counter()
    contender.close()
    return seconds, planted, stats, time.perf_counter() - begun
