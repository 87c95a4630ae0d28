"""One row at a time: beside searches, in place of another, and not yet flushed. Also ties.

Every index has `sync=False`, so that fsync hides nothing.
"""

import itertools
import time
from collections import defaultdict

import numpy as np
import pytest

from . import sized, truth, workloads
from .ours import OurRecordings, Ours
from .peers import Largest, Scan
from .race import Entry, ours, race
from .workloads import BATCH, LENGTH, QUERIES, K, Workload, normalized, pieces

MANY = sized(1_000_000, 3000)
UNFLUSHED = sized(100_000, 300)
APPENDS, APPENDED, RECORDINGS = sized(10_000, 300), 10, sized(10, 2)
LABEL_ROWS, LAST = sized(100, 15), sized(1000, 100)


def in_turns(laps, contenders):
    """Each contender once a lap. Every other lap runs backwards, so that none is always first."""
    for lap in range(laps):
        yield from list(contenders)[:: -1 if lap % 2 else 1]


def microseconds(sheet, group, title, seconds):
    """Record the times of one small job, and return their mean."""
    sheet.line(group, title, seconds)
    mean = float(np.mean(seconds))
    sheet.figure(f"{group}: {title}", 1e6 * mean, "µs")
    return mean


@pytest.mark.parametrize("rows", [sized(10_000, 1000), MANY])
def test_add_and_search_in_turn(sheet, start, rows):
    workload, us = workloads.load("walk"), start(Ours, sync=False)
    us.call(Ours.stream, workload, rows)
    us.call(Ours.answer, workload.queries, K)
    ways, seconds, answers, size = {"in turn": True, "apart": False}, defaultdict(list), {}, rows
    for title in in_turns(sized(12, 2), ways):
        taken, ids = us.call(add_and_search, workload, size, ways[title]).result
        seconds[title].append(taken / QUERIES)
        seen = np.arange(1, QUERIES + 1) if ways[title] else np.full(QUERIES, QUERIES)
        answers[title], size = (ids, size + seen), size + QUERIES
    for ids, stops in answers.values():
        found = truth.distances(workload, np.where(ids < stops[:, None], ids, -1))
        assert truth.recall(found, truth.nearest(workload, stops=stops)) == 1
    group = f"one add and one search, {rows:,} rows"
    in_turn, apart = (microseconds(sheet, group, title, seconds[title]) for title in ways)
    sheet.figure(f"{group}, in turn against apart", in_turn / apart, "times as long", "at most 2")


def add_and_search(contender, workload, first, in_turn):
    """The seconds for as many one-row adds as there are queries and for the queries; the ids."""
    rows, ids = list(np.array(workload.rows[first : first + QUERIES])), []
    queries, step = list(workload.queries[:, None]), 1 if in_turn else QUERIES
    begun = time.perf_counter()
    for some_rows, some_queries in zip(pieces(rows, step), pieces(queries, step), strict=True):
        for row in some_rows:
            contender.add(row)
        for query in some_queries:
            ids.append(contender.search(query, K))
    return time.perf_counter() - begun, np.concatenate(ids)


def test_replacing(sheet, start):
    workload, us = workloads.load("walk"), start(Ours, sync=False)
    us.call(Ours.stream, workload, MANY)
    us.call(flush)
    laps, count, rng = sized(20, 2), sized(500, 50), np.random.default_rng(3)
    old = rng.choice(MANY, (laps, count), replace=False)
    holds, seconds, unused = np.arange(MANY), defaultdict(list), MANY  # the row under each id
    for lap in range(laps):
        new = len(holds) + count + np.arange(count)
        turns = {
            "an automatic id": None,
            "a new id": new,
            "a recent id": rng.permutation(new),
            "a flushed id": old[lap],
        }
        holds = np.append(holds, np.full(2 * count, -1))
        for title, ids in turns.items():
            seconds[title].append(us.call(add_under, workload, unused, count, ids).result / count)
            holds[new - count if ids is None else ids] = unused + np.arange(count)
            unused += count
    written = np.flatnonzero(holds >= MANY)
    assert us.call(Ours.stats).result["series"] == len(holds)
    np.testing.assert_array_equal(us.call(get, written).result, workload.rows[holds[written]])
    replaced = old[:, 0]
    assert (us.call(Ours.search, workload.rows[replaced], 1).result[:, 0] != replaced).all()

    means = {title: microseconds(sheet, "one-row add", title, seconds[title]) for title in seconds}
    bases = {"a new id": "at most 3", "an automatic id": None}
    for title, base in itertools.product(["a recent id", "a flushed id"], bases):
        measure = f"replacing {title}, against adding with {base}"
        sheet.figure(measure, means[title] / means[base], "times as long", bases[base])


def add_under(contender, workload, first, count, ids):
    rows = list(np.array(workload.rows[first : first + count]))
    each = [None] * count if ids is None else ids[:, None].tolist()
    begun = time.perf_counter()
    for row, id_ in zip(rows, each, strict=True):
        contender.index.add(row, id_)
    return time.perf_counter() - begun


def flush(contender):
    contender.index.flush()


def get(contender, ids):
    return contender.index.get(ids)


@pytest.mark.parametrize("labelled", [False, True], ids=["bare", "labelled"])
def test_opening_beside_adds(sheet, start, scratch, labelled):
    workload = workloads.load("walk")
    right = truth.nearest(workload, stops=np.full(QUERIES, UNFLUSHED))

    def check(reader):
        ids = reader.call(Ours.search, workload.queries, K).result
        assert truth.recall(truth.distances(workload, ids), right) == 1

    writer = start(Ours, scratch / "index", sync=False)
    reader = start(Ours, scratch / "index", read_only=True)
    group = f"{UNFLUSHED:,} unflushed adds" + " with labels and times" * labelled
    write, query = (add_unflushed, workload, labelled), workload.queries[:1]
    open_beside(sheet, group, writer, write, reader, query, check, "at most 0.2")


def test_opening_beside_appends(sheet, start, scratch):
    samples = workloads.recording("ecg", APPENDS * APPENDED)[: APPENDS * APPENDED]
    signals, query = samples.reshape(RECORDINGS, -1), workloads.queries("ecg")[:1]
    right = min(truth.Windows(signal, LENGTH).profile(query[0]).min() for signal in signals)

    def check(reader):
        assert reader.call(least_distance, query[0]).result == pytest.approx(right, abs=1e-4)

    writer = start(OurRecordings, scratch / "index", sync=False)
    reader = start(OurRecordings, scratch / "index", read_only=True)
    group = f"{APPENDS:,} unflushed appends of {APPENDED} samples"
    open_beside(sheet, group, writer, (append_unflushed, signals), reader, query, check)


def open_beside(sheet, group, writer, write, reader, query, check, target=None):
    """`writer` calls `write` on a new index, and stays open while `reader` opens it afresh."""
    writer.call(open_new)
    writing, opens = sheet.seconds(group, "writing", [writer.call(*write).result]), []
    for _ in range(sized(5, 2)):
        reader.call(Ours.close)
        opens.append(reader.call(open_and_search, query).seconds)
    check(reader)
    assert not writer.call(Ours.stats).result["runs"]
    ratio = sheet.seconds(group, "opening and one search", opens) / writing
    sheet.figure(f"{group}, opening against writing", ratio, "times as long", target)


def open_new(contender):
    contender.open()


def open_and_search(contender, query):
    contender.open()
    contender.search(query, K)


def least_distance(contender, query):
    return contender.index.search(query).distances[0]


def add_unflushed(contender, workload, labelled):
    rows = list(np.array(workload.rows[:UNFLUSHED]))
    details = [
        {"times": id_, "labels": f"sensor {id_ % 100}"} if labelled else {}
        for id_ in range(UNFLUSHED)
    ]
    begun = time.perf_counter()
    for row, options in zip(rows, details, strict=True):
        contender.index.add(row, **options)
    return time.perf_counter() - begun


def append_unflushed(contender, signals):
    appends = [
        (f"sensor {number}", signal[start : start + APPENDED])
        for start in range(0, signals.shape[1], APPENDED)
        for number, signal in enumerate(signals)
    ]
    begun = time.perf_counter()
    for name, chunk in appends:
        contender.index.append(name, chunk)
    return time.perf_counter() - begun


class Labelled(Ours):
    """Each row's time is its id, and each label has LABEL_ROWS rows, evenly spread.

    Each question returns the seconds that it took, and fails if its answer is wrong.
    """

    def fill(self, workload, rows):
        self.rows, self.queries = workload.rows, itertools.cycle(workload.queries)
        self.filled = self.size = rows
        self.labels, self.expired = rows // LABEL_ROWS, 0
        self.unasked = iter(np.random.default_rng(4).permutation(self.labels).tolist())
        self.open()
        for ids in pieces(np.arange(rows), BATCH):
            labels = [f"sensor {number}" for number in (ids % self.labels).tolist()]
            self.index.add(self.rows[ids[0] : ids[-1] + 1], times=ids, labels=labels)
        self.settle()

    def turn(self, question, count):
        """The mean seconds. Checks come last, or they would empty the CPU's caches in between."""
        self.unchecked = []
        seconds = [question(self) for _ in range(count)]
        for query, found, allowed in self.unchecked:
            gaps = np.linalg.norm(normalized(self.rows[allowed]) - normalized(query), axis=1)
            assert len(set(found) & set(allowed)) == K
            assert truth.recall(gaps[None, np.isin(allowed, found)], np.sort(gaps)[None, :K]) == 1
        return np.mean(seconds)

    def by_label(self):
        number = next(self.unasked)
        return self._search(range(number, self.filled, self.labels), label=f"sensor {number}")

    def last_after_an_add(self):
        self.index.add(self.rows[self.size], times=self.size)
        self.size += 1
        return self._search(range(self.size - LAST, self.size), last=LAST)

    def expire_one(self):
        self.expired += 1
        begun = time.perf_counter()
        gone = self.index.expire(self.expired)
        seconds = time.perf_counter() - begun
        assert gone == 1
        return seconds

    def _search(self, allowed, **options):
        query, begun = next(self.queries), time.perf_counter()
        found = self.index.search(query, K, **options).ids
        seconds = time.perf_counter() - begun
        self.unchecked.append((query, found, allowed))
        return seconds


def test_narrow_questions(sheet, start):
    workload, laps, count = workloads.load("walk"), sized(10, 2), sized(50, 5)
    processes = {rows: start(Labelled, sync=False) for rows in (MANY // 10, MANY)}
    for rows, process in processes.items():
        process.call(Labelled.fill, workload, rows)
    for group, question in {
        f"a label of {LABEL_ROWS} rows": Labelled.by_label,
        f"last={LAST} after an add": Labelled.last_after_an_add,
        "expiring one row": Labelled.expire_one,
    }.items():
        seconds = defaultdict(list)
        for rows in in_turns(1 + laps, processes):  # the first lap only warms up
            seconds[rows].append(processes[rows].call(Labelled.turn, question, count).result)
        few, many = (microseconds(sheet, group, f"{n:,} rows", seconds[n][1:]) for n in processes)
        sheet.figure(f"ten times the rows: {group}", many / few, "times as long", "at most 2")


class ScanWithNorms(Scan):
    """A flat row normalises to zeros, so the largest dot product alone would pass it over."""

    def add(self, rows):
        super().add(rows)
        self.halves = np.einsum("ij,ij->i", self.rows, self.rows) / 2

    def search(self, queries, k, **options):
        best, step = Largest(len(queries), k), 1 << 17
        for start in range(0, len(self.rows), step):
            scores = queries @ self.rows[start : start + step].T
            best.offer(scores - self.halves[start : start + step], start)
        return best.ids


def flat_among_noise():
    """To a query of noise, every flat row is equally near, and nearer than other noise."""
    flat, noisy, rng = sized(100_000, 1000), sized(2000, 20), np.random.default_rng(5)
    rows = rng.standard_normal((flat + noisy, 1), np.float32).repeat(LENGTH, axis=1)
    rows[rng.choice(len(rows), noisy, replace=False)] = rng.standard_normal((noisy, LENGTH))
    queries = rng.standard_normal((QUERIES, LENGTH), np.float32)
    return f"{flat:,} flat rows among {noisy:,} of noise", rows, queries


def copies_of_one_row():
    rows = np.broadcast_to(workloads.walks(1), (sized(200_000, 2000), LENGTH))
    return f"{len(rows):,} copies of one row", rows, workloads.queries("walk")


@pytest.mark.parametrize("make", [flat_among_noise, copies_of_one_row])
def test_ties(sheet, start, scratch, make):
    group, rows, queries = make()
    workload = Workload(group, scratch / "ties.npy", queries, real=False)
    workloads.save(workload.path, rows.shape, pieces(rows))
    us = ours(start(Ours, sync=False), queries=20)
    scan = Entry(Scan.title, start(ScanWithNorms), queries=20, exact=True)
    us.process.call(Ours.stream, workload)
    scan.process.call(Scan.build, workload)
    race(sheet, group, [us, scan], workload)
    sheet.figure(f"{group}, against the NumPy scan", us.times_as_fast_as(scan), "times as fast")
