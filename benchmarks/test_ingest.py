"""Writing: mixed with queries, in bulk, a row at a time, and under a stream of queries."""

import itertools
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from . import sized, truth, workloads
from .ours import Ours
from .peers import Flat, Lance, write_and_sync
from .race import OURS
from .workloads import BATCH, QUERIES, K, pieces

MIXED_BATCHES = QUERIES // 2
MIXED_BATCH = sized(BATCH, 60)
EVERY_QUERY = np.arange(QUERIES)
# One query after batches 3, 8, ... 48: the index is then, on average, as large as for all 100.
SPREAD_QUERIES = EVERY_QUERY[4::10]
MIXED_PEERS = {
    Flat: (EVERY_QUERY, "at least 3"),
    Lance: (SPREAD_QUERIES, "at least 20"),
}


def test_mixed(sheet, start):
    workload, us = workloads.load("walk"), start(Ours)
    stops = (EVERY_QUERY // 2 + 1) * MIXED_BATCH
    right = truth.nearest(workload, stops=stops)

    def run(process, which):
        process.call(mixed, workload, which[:1], batches=3)
        seconds, found = process.call(mixed, workload, which).result
        ids = np.full((QUERIES, K), -1)
        ids[which] = np.where(found < stops[which, None], found, -1)
        return seconds, truth.recall(truth.distances(workload, ids)[which], right[which])

    our_runs, theirs = [], {}
    for peer, (which, _) in MIXED_PEERS.items():
        our_runs.append(run(us, EVERY_QUERY))
        if sheet.has(peer):
            with start(peer) as process:
                theirs[peer] = run(process, which)
    assert all(recall == 1 for _, recall in our_runs)
    total = sheet.seconds("mixed", OURS, [seconds for seconds, _ in our_runs])
    for peer, (seconds, recall) in theirs.items():
        which, target = MIXED_PEERS[peer]
        title = peer.title + (f" (scaled from {len(which)} queries)" * (len(which) < QUERIES))
        sheet.seconds("mixed", title, [seconds])
        sheet.figure(f"mixed: {peer.title}, recall", 100 * recall, "%")
        sheet.figure(f"mixed, against {peer.title}", seconds / total, "times as fast", target)


def mixed(contender, workload, which, batches=MIXED_BATCHES):
    """The seconds for all adds and, scaled up from those in `which`, all queries; and the ids."""
    rows, searching, ids = contender.source(workload, batches * MIXED_BATCH), 0.0, []
    queries = contender.prepared(workload.queries)
    begun = time.perf_counter()
    contender.open()
    for number, batch in enumerate(pieces(rows, MIXED_BATCH)):
        contender.add(batch)
        for query in queries[which[which // 2 == number]]:
            asked = time.perf_counter()
            ids.append(contender.search(query[None], K))
            searching += time.perf_counter() - asked
    seconds = time.perf_counter() - begun + searching * (QUERIES / len(which) - 1)
    if isinstance(contender, Ours):
        contender.discard()
    return seconds, np.concatenate(ids)


def test_bulk_load(sheet, start, scratch):
    workload, rows = workloads.load("walk"), sized(1_000_000, 4000)
    us, writer, loads, writes = start(Ours), start(str, scratch / "plain"), [], []
    right = truth.nearest(workload, stops=np.full(QUERIES, rows))
    for lap in range(sized(2, 1)):
        loads.append(us.call(bulk_load, workload, rows).result)
        if not lap:
            us.call(Ours.open)
            ids = us.call(Ours.search, workload.queries, K).result
            assert truth.recall(truth.distances(workload, ids), right) == 1
        us.call(Ours.discard)
        writes.append(writer.call(write_and_sync, workload, rows).result)
    group = f"bulk load of {rows:,} walks"
    ratio = sheet.seconds(group, OURS, loads) / sheet.seconds(group, "write and fsync", writes)
    sheet.figure("bulk load, against a write and fsync", ratio, "times as long", "at most 3")


def bulk_load(contender, workload, rows):
    source = contender.source(workload, rows)
    begun = time.perf_counter()
    contender.load(source)
    return time.perf_counter() - begun


class Blobs:
    """SQLite, where each insert is its own transaction."""

    def __init__(self, path):
        self.database = sqlite3.connect(path, isolation_level=None)
        assert self.database.execute("PRAGMA journal_mode=WAL").fetchone() == ("wal",)
        self.database.execute("PRAGMA synchronous=OFF")
        self.database.execute("CREATE TABLE series (id INTEGER PRIMARY KEY, value BLOB)")

    def add(self, row):
        self.database.execute("INSERT INTO series (value) VALUES (?)", (row.data,))

    def close(self):
        self.database.close()


def test_one_row_adds(sheet, start):
    laps, count = 5, sized(20_000, 200)
    workload = workloads.load("walk", laps * count)
    processes = {OURS: start(Ours, sync=False), "SQLite": start(Blobs)}
    processes[OURS].call(Ours.open)
    seconds = {title: [] for title in processes}
    for lap in range(laps):
        for title, process in processes.items():
            seconds[title].append(process.call(add_singly, workload, lap * count, count).result)
    first = processes[OURS].call(Ours.search, workload.queries[:1], K)
    assert (
        truth.recall_of(workload, processes[OURS].call(Ours.search, workload.queries, K).result)
        == 1
    )
    for title, taken in seconds.items():
        sheet.line("one-row adds", title, np.divide(taken, count))
        sheet.figure(f"one-row adds: {title}", laps * count / sum(taken), "a second")
    sheet.figure("one-row adds: the first query after them", 1000 * first.seconds, "ms")
    ratio = sum(seconds["SQLite"]) / sum(seconds[OURS])
    sheet.figure("one-row adds, against SQLite", ratio, "times as fast", "at least 1")


def add_singly(contender, workload, first, count):
    rows = list(np.array(workload.rows[first : first + count]))
    begun = time.perf_counter()
    for row in rows:
        contender.add(row)
    return time.perf_counter() - begun


def test_p99_during_ingest(sheet, start):
    workload, us = workloads.load("walk"), start(Ours)
    half, queries = len(workload.rows) // 2, np.tile(workload.queries, (sized(5, 1), 1))

    def idle():
        us.call(Ours.settle)
        us.call(Ours.answer, workload.queries, K)
        return us.call(Ours.answer, queries, K).result

    us.call(Ours.stream, workload, half)
    before, _ = idle()
    busy, busy_ids, ingest_seconds = us.call(search_while_adding, workload, half).result
    after, ids = idle()
    assert truth.recall_of(workload, ids[:QUERIES]) == 1
    # Whatever else had arrived, an answer can be no worse than the first half's.
    at_half = truth.nearest(workload, stops=np.full(QUERIES, half))
    for lap in pieces(busy_ids, QUERIES):
        assert truth.recall(truth.distances(workload, lap), at_half) == 1

    p99 = {}
    for title, seconds in {"idle": np.concatenate([before, after]), "during ingest": busy}.items():
        sheet.line("walk, queries beside ingest", title, seconds)
        median, p99[title] = np.percentile(seconds, [50, 99])
        sheet.figure(f"query p50, {title}", 1000 * median, "ms")
        sheet.figure(f"query p99, {title}", 1000 * p99[title], "ms")
    sheet.figure("queries answered during ingest", len(busy), "")
    sheet.figure("ingest beside those queries", half / ingest_seconds, "series a second")
    ratio = p99["during ingest"] / p99["idle"]
    sheet.figure("query p99 during ingest, against idle", ratio, "times as long", "at most 5")


def search_while_adding(contender, workload, first):
    rows, answers = contender.source(workload)[first:], []

    def add_all():
        begun = time.perf_counter()
        for batch in pieces(rows, BATCH):
            contender.add(batch)
        return time.perf_counter() - begun

    with ThreadPoolExecutor(1) as pool:
        adding = pool.submit(add_all)
        for query in itertools.cycle(workload.queries):
            answers.append(contender.answer(query[None], K))
            if adding.done():
                break
    seconds, ids = map(np.concatenate, zip(*answers, strict=True))
    return seconds, ids, adding.result()
