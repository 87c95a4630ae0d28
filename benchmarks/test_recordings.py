"""Long recordings at any query length, template matching, and many recordings in small appends."""

import time

import numpy as np
import pytest

from . import TINY, sized, truth, workloads
from .ours import OurRecordings, folder_bytes
from .peers import Detector, Fft, Mass
from .race import OURS, Entry, ours, race
from .workloads import LENGTH, K

LENGTHS = sized((64, LENGTH, 1000, 4096), (64, LENGTH))
SAMPLES = {"ecg": 5_200_000, "seismic": 4_200_000, "band": 4_200_000, "astro": 340_000}
RATE, TEMPLATE, CORRELATION = 100, 300, 0.5
HOSTS, SHORT = sized(2000, 20), 64
START = np.datetime64("2024-01-01T00:00:00")


@pytest.mark.parametrize("name", sized(SAMPLES, ["band"]))
def test_a_whole_recording(sheet, start, scratch, name):
    samples = workloads.recording(name, sized(SAMPLES[name], 3000))
    us, peer = indexed(start, scratch / name, samples), None
    if sheet.has(Mass):
        peer = Mass.title, start(Mass, env={"NUMBA_DISABLE_JIT": "1"} if TINY else {})
    for length in LENGTHS:
        queries = workloads.templates(name, samples, length, sized(6 + 4 * (length == LENGTH), 2))
        target = 100 if (name, length) == ("ecg", LENGTH) else 8
        race_profiles(sheet, f"{name}, length {length:,}", us, peer, samples, queries, target)
    us.call(OurRecordings.close)
    size = folder_bytes(scratch / name) / (len(samples) - LENGTH + 1)
    sheet.figure(f"{name}, disk, samples included", size, "bytes a window", "at most 64")


def test_a_whole_recording_of_noise(sheet, start, scratch):
    random = np.random.default_rng(0)
    samples = random.standard_normal(sized(2**21, 2**12), np.float32)
    us, peer = indexed(start, scratch / "noise", samples), (Fft.title, start(Fft))
    for length in LENGTHS[1:3]:
        queries = random.standard_normal((sized(5, 2), length))
        race_profiles(sheet, f"noise, length {length:,}", us, peer, samples, queries, 1)


def indexed(start, path, samples):
    us = start(OurRecordings, path)
    us.call(OurRecordings.open)
    us.call(OurRecordings.add, samples)
    us.call(OurRecordings.settle)
    return us


def race_profiles(sheet, group, us, peer, samples, queries, target):
    """`peer` is the title and process of one that computes whole distance profiles, or None."""
    count, length = queries.shape
    windows, exclusion = truth.Windows(samples, length), length // 4
    best = [truth.matches(windows.profile(query), exclusion, K) for query in queries]

    def distances(offsets):
        return np.array([windows.distances(*pair) for pair in zip(queries, offsets, strict=True)])

    def recall(offsets):
        assert np.diff(np.sort(offsets)).min() > exclusion
        return truth.recall(distances(offsets), distances(best))

    entries = [ours(us, queries=count)]
    if peer:
        peer[1].call(prepare, samples, windows.means, windows.deviations)
        entries.append(Entry(*peer, count, slow=True, options={"exclusion": exclusion}))
    race(sheet, group, entries, queries, rounds=sized(3, 2), recall=recall)
    for other in entries[1:]:
        ratio = entries[0].times_as_fast_as(other)
        measure = f"{group}, against {other.title}"
        sheet.figure(measure, ratio, "times as fast", f"at least {target}")


def prepare(peer, *arguments):
    peer.prepare(*arguments)


def test_template_matching(sheet, start, scratch):
    if reason := Detector.missing():
        pytest.skip(reason)
    samples = workloads.ambient_noise(sized(360_000, 3000))
    places = np.linspace(0, samples.shape[1] - TEMPLATE, sized(7, 4)).astype(int)[1:-1]
    templates = [samples[:, at : at + TEMPLATE] for at in places]
    peer = start(Detector)
    peer.call(Detector.add, samples, RATE)
    stores = {n: start(OurRecordings, scratch / str(n), channels=3) for n in (TEMPLATE, "any")}
    for length, us in stores.items():
        us.call(store, samples, length)
        us.call(OurRecordings.settle)
    fresh = start(OurRecordings, channels=3)
    turns = {
        Detector.title: lambda one: peer.call(Detector.detect, one, CORRELATION),
        f"search, length={TEMPLATE}": lambda one: stores[TEMPLATE].call(detect, one),
        'search, length="any"': lambda one: stores["any"].call(detect, one),
        'append and search, length="any"': lambda one: fresh.call(detect_anew, samples, one),
    }
    seconds, detections = {title: [] for title in turns}, []
    for template in [templates[0], *templates * sized(3, 1)]:  # the first turn warms up
        answers = {title: turn(template).result for title, turn in turns.items()}
        correlations = answers[Detector.title][1]
        right = truth.matches(-correlations, TEMPLATE - 1, len(correlations), -CORRELATION)
        detections.append(len(right))
        for title, (taken, found) in answers.items():
            seconds[title].append(taken)
            assert title == Detector.title or found.tolist() == right.tolist()

    group, theirs = "three channels", np.mean(seconds[Detector.title][1:])
    for title, (_, *taken) in seconds.items():
        sheet.line(group, title, taken)
        sheet.figure(title, 1000 * np.mean(taken), "ms")
        if title != Detector.title:
            target = "at least 1" if title.startswith("append") else "at least 8"
            ratio = theirs / np.mean(taken)
            sheet.figure(f"{title}, against {Detector.title}", ratio, "times as fast", target)
    sheet.figure("detections", np.mean(detections[1:]), "a template")
    stores["any"].call(OurRecordings.close)
    size = folder_bytes(scratch / "any") / samples.nbytes
    sheet.figure('disk, length="any"', size, "times the raw size", "at most 1.1")


def store(contender, samples, length):
    contender.open(length)
    contender.index.append("station", samples, start=START, rate=RATE)


def detect(contender, template):
    begun = time.perf_counter()
    hits = contender.index.search_within(template, correlation=CORRELATION, exclusion=TEMPLATE - 1)
    return time.perf_counter() - begun, hits.offsets


def detect_anew(contender, samples, template):
    begun = time.perf_counter()
    store(contender, samples, "any")
    offsets = detect(contender, template)[1]
    seconds = time.perf_counter() - begun
    contender.discard()
    return seconds, offsets


def test_many_recordings_in_small_appends(sheet, start):
    us, group = start(OurRecordings, sync=False), f"{HOSTS:,} recordings"
    us.call(fill, HOSTS)
    for way in ("append_many", "a loop of append"):
        rounds, after, idle = us.call(append_and_search, way == "append_many").result
        sheet.line(f"{group}, a search after a round", way, after)
        sheet.figure(f"{group}, a round by {way}", 1000 * np.median(rounds), "ms")
        sheet.figure(f"the search after a round by {way}", 1000 * np.median(after), "ms")
        sheet.figure(f"the same search again, after {way}", 1000 * np.median(idle), "ms")
        ratio = np.median(after) / np.median(idle)
        sheet.figure(f"the search after {way}, against idle", ratio, "times as long")


def test_many_recordings_refreshed_while_idle(sheet, start):
    writers = {count: start(OurRecordings, sync=False) for count in (HOSTS // 10, HOSTS)}
    seconds = {count: [] for count in writers}
    for count, writer in writers.items():
        writer.call(fill, count)
    for _ in range(sized(5, 2)):
        for count, writer in writers.items():
            seconds[count].append(writer.call(refresh_while_idle, count).result)
    for count, taken in seconds.items():
        sheet.line("an idle refresh", f"{count:,} recordings", taken)
        sheet.figure(f"an idle refresh, {count:,} recordings", 1e6 * np.median(taken), "µs")
    few, many = map(np.median, seconds.values())
    measure = "an idle refresh, ten times the recordings"
    sheet.figure(measure, many / few, "times as long", "at most 1.5")


def by_host(rows):
    return {f"host-{number}": row for number, row in enumerate(rows)}


def fill(contender, count):
    contender.open(SHORT)
    contender.index.append_many(by_host(workloads.walks(count, sized(500, 100))))
    contender.index.flush()
    contender.settle()


def append_and_search(contender, together):
    """The seconds of each round of one sample a recording, of the next search, and of a repeat."""
    index, seconds, random = contender.index, [], np.random.default_rng(0)
    for query in workloads.walks(sized(21, 3), SHORT, seed=1):
        chunks, marks = by_host(random.standard_normal((HOSTS, 1), "f4")), [time.perf_counter()]
        if together:
            index.append_many(chunks)
        else:
            for name, chunk in chunks.items():
                index.append(name, chunk)
        marks.append(time.perf_counter())
        for _ in range(2):
            index.search(query, K)
            marks.append(time.perf_counter())
        seconds.append(np.diff(marks))
    assert index.search(index.get("host-7")[-SHORT:]).recordings.tolist() == ["host-7"]
    return np.transpose(seconds[1:])


def refresh_while_idle(contender, count, calls=100):
    """The mean seconds of a reader's refresh, beside a writer with one round not yet flushed."""
    with contender.library.open_recordings(contender.path, read_only=True) as reader:
        contender.index.append_many(by_host(np.ones((count, 1), "f4")))
        reader.refresh()
        assert len(reader) == len(contender.index)
        begun = time.perf_counter()
        for _ in range(calls):
            reader.refresh()
        return (time.perf_counter() - begun) / calls


def test_many_recordings_that_expire(sheet, start):
    us, rounds = start(OurRecordings, memory=sized("64MB", "1MB"), sync=False), sized(50, 8)
    us.call(OurRecordings.open, SHORT)
    quarters = [us.watch(append_and_expire, range(n * rounds, (n + 1) * rounds)) for n in range(4)]
    sheet.seconds(f"{rounds} rounds of appending and expiring", OURS, [q.seconds for q in quarters])
    peaks = {"disk": [q.result for q in quarters], "memory": [q.peak_bytes for q in quarters]}
    for what, (_, early, _, late) in peaks.items():
        sheet.figure(f"peak {what}, second quarter", early / 1e6, "MB")
        sheet.figure(f"peak {what}, last quarter", late / 1e6, "MB")
        ratio = late / early
        sheet.figure(f"peak {what}, late against early", ratio, "times as much", "at most 1.2")


def append_and_expire(contender, rounds, chunk=32, kept=256):
    """The most bytes on disk after any of the rounds."""
    index, most = contender.index, 0
    for number in rounds:
        rows, end = workloads.walks(HOSTS, chunk, seed=number), (number + 1) * chunk
        index.append_many(by_host(rows), start=START + (end - chunk), rate=1)
        index.expire(before=START + (end - kept))
        if number % 10 == 0:
            assert index.search(rows[7]).offsets.tolist() == [end - chunk]
        most = max(most, index.stats()["disk_bytes"])
    assert len(index) == HOSTS * (kept - SHORT + 1)
    return most
