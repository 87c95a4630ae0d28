"""Standing queries: when a match is reported, how a poll waits, and what a watch costs."""

import pickle
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import coconut_lsm
from coconut_lsm import InputError, internal
from coconut_lsm.handles import arrivals
from coconut_lsm.lsm import engine
from tests import oracle
from tests.handles import alerts
from tests.oracle import walks

PATTERN = walks(1, 16, seed=7)[0]


@pytest.fixture
def index(path, monkeypatch):
    monkeypatch.setattr(engine, "_WRITER_POLL_SECONDS", 600)  # so that only being woken ends a wait
    with coconut_lsm.open(path, 16, sync=False) as index:
        yield index


def until_waiting(index):
    while not index._engine.writer.watches.callbacks:
        time.sleep(0.001)
    time.sleep(0.02)


@pytest.mark.parametrize(("length", "exclusion"), [("any", 4), (16, 0), (8, 40)])
def test_a_window_is_reported_with_the_sample_that_settles_it(length, exclusion):
    samples = walks(1, 130)[0]
    samples[[40, 100, 101]] = np.nan
    with coconut_lsm.open_recordings(None, length) as index:
        watch, reported = index.watch(PATTERN, 4.5, exclusion=exclusion), []
        for size in range(1, len(samples) + 1):
            index.append("a", samples[size - 1 : size])
            reported += sorted(watch.poll().offsets.tolist())
            assert reported == alerts.expected(samples[:size], PATTERN, 4.5, exclusion)
    assert reported


def test_the_earlier_window_wins_a_tie_however_the_samples_are_cut(kernel_set):
    samples = np.concatenate([[0, 1, 5, 2] * 6, [7] * 30, [0, 1, 5, 2] * 2, [9, 8, 6, 3] * 3])
    for cuts in (1, 2, 9, len(samples)):
        with coconut_lsm.open_recordings(None, "any") as index:
            watch, found = index.watch([[0, 1, 5, 2], [3, 3, 3, 3]], 0.1, exclusion=4), [[], []]
            for chunk in np.array_split(samples, cuts):
                index.append("a", chunk)
                for offsets, hits in zip(found, watch.poll(), strict=True):
                    offsets += hits.offsets.tolist()
        assert found == [[0, 54], [24]]


@pytest.mark.parametrize(("exclusion", "offsets"), [(16, [0]), (17, [])])
def test_a_gap_settles_a_window_only_if_every_rival_would_touch_it(exclusion, offsets):
    with coconut_lsm.open_recordings(None, "any") as index:
        watch = index.watch(PATTERN, 0.1, exclusion=exclusion)
        index.append("a", np.append(PATTERN, np.nan))
        assert watch.poll().offsets.tolist() == offsets


def test_a_gap_in_the_clock_settles_a_window_and_samples_sent_again_are_no_arrival():
    with coconut_lsm.open_recordings(None, "any") as index:
        watch = index.watch(PATTERN, correlation=0.99)
        index.append("a", PATTERN, start="2024-03-01T12:00:00", rate=1)
        assert len(watch.poll()) == 0
        index.append("a", [1], start="2024-03-01T12:00:17")
        assert watch.poll().times.tolist() == [np.datetime64("2024-03-01T12:00", "ns").item()]
        index.append("a", PATTERN, start="2024-03-01T12:00:00")
        index.append("a", np.append(PATTERN, np.nan), start="2124-03-01")
        assert watch.poll().times.tolist() == [np.datetime64("2124-03-01", "ns").item()]


def test_a_backlog_comes_in_bounded_polls_that_can_each_be_resumed(index):
    rows, cursor, sizes, ids = walks(3000, 16), index.watch(PATTERN, 5.0).cursor, [], []
    index.load(rows[:2000])
    index.add(rows[2000:])
    index.compact()
    while not sizes or sizes[-1]:
        with index.watch(PATTERN, 5.0, cursor=cursor) as watch:
            internal.bound_polls(watch, 100)
            ids += (found := watch.poll()).ids.tolist()
        cursor, sizes = watch.cursor, [*sizes, len(found)]
    assert sorted(ids) == np.flatnonzero(oracle.distances(rows, PATTERN) <= 5).tolist()
    assert len(sizes) > 5 and max(sizes) < 200


def test_a_backlog_of_samples_is_judged_in_steps_with_no_seam(monkeypatch):
    monkeypatch.setattr(arrivals, "_FIRST_STEP", 7)
    signals = dict(zip("abc", walks(3, 1500), strict=True))
    with coconut_lsm.open_recordings(None, "any") as index:
        watch = index.watch([PATTERN, -PATTERN], 4.5)
        internal.bound_polls(watch, 20)
        index.load(coconut_lsm.Batch(values, recording=name) for name, values in signals.items())
        polls = alerts.drained(watch)[0]
    found = sorted(place for h in polls for place in zip(h.recordings, h.offsets, strict=True))
    assert found == [
        (n, at) for n in signals for at in alerts.expected(signals[n], PATTERN, 4.5, 4)
    ]
    assert len(polls) > 5


def test_a_backlog_in_which_every_window_passes_measures_each_about_once():
    samples = walks(1, 20_000)[0]
    with coconut_lsm.open_recordings(None, "any") as index:
        watch = index.watch(PATTERN, 100)
        index.append("a", samples)
        hits = watch.poll()
    distances = oracle.distances(oracle.windows(samples, 16)[1], PATTERN)
    around = np.lib.stride_tricks.sliding_window_view(np.append([np.inf] * 4, distances), 9)
    assert sorted(hits.offsets) == np.flatnonzero(around.argmin(axis=1) == 4).tolist()
    assert hits.stats["series_read"] < 1.1 * len(samples)


def test_a_small_memory_makes_a_poll_hold_fewer_matches():
    with coconut_lsm.open(None, 16, memory="2MB") as index:
        watch = index.watch([PATTERN], np.inf)
        index.add(walks(5000, 16))
        sizes = list(map(len, alerts.drained(watch)[0]))
    assert sum(sizes) == 5000 and max(sizes) <= 2048


@pytest.mark.parametrize(("expired", "later"), [(0, []), (1, [1])])
def test_a_window_that_has_expired_is_no_rival_even_if_it_was_reported(expired, later):
    wave = np.sin(np.arange(30) / 5)
    with coconut_lsm.open_recordings(None, "any") as index:
        watch = index.watch(wave[:16], correlation=0.9)
        index.append("a", wave[:20], rate=1)
        assert watch.poll().offsets.tolist() == [0]
        index.expire(np.datetime64(expired, "s"))
        index.append("a", wave[20:])
        assert watch.poll().offsets.tolist() == later


def test_work_goes_to_new_data_only(index):
    with coconut_lsm.open_recordings(None, 16) as hosts:
        watches = index.watch(PATTERN, np.inf), hosts.watch(PATTERN, np.inf)
        for history in walks(500, 16), walks(5000, 16):
            index.add(history)
            hosts.append_many(dict(zip("ab", history.T[:2], strict=True)))
            for watch in watches:
                watch.poll()
            index.add(walks(3, 16))
            hosts.append("a", [1, 2, 4])
            index.compact()
            hosts.compact()
            assert watches[0].poll().stats["passed_summary"] == 3
            assert 3 + 15 <= watches[1].poll().stats["samples_scanned"] <= 2 * (3 + 2 * 4 + 15)


def test_a_watch_that_is_not_polled_holds_nothing(index, path):
    watch = index.watch(PATTERN, np.inf)
    index.add(walks(100, 16))
    index.flush()
    kept = watch.poll()
    index.delete(index.ids())
    index.add(walks(5, 16))
    index.compact()
    with open("/proc/self/maps") as maps:
        assert [line for line in maps if str(path) in line and "deleted" in line] == []
    assert not index._engine.writer.watches.callbacks
    assert (len(kept), len(watch.poll())) == (100, 5)


@pytest.mark.parametrize("read_only", [False, True])
def test_a_poll_waits_through_other_writes_for_a_match(index, path, read_only):
    handle = coconut_lsm.open(path, read_only=True) if read_only else index
    with ThreadPoolExecutor() as pool, handle.watch(PATTERN, 0.1) as watch:
        waiting = pool.submit(watch.poll, None)
        for row in (-PATTERN, PATTERN):
            time.sleep(0.03)
            assert not waiting.done()
            index.add(row)
        assert waiting.result(20).ids.tolist() == [1]
    assert handle.get(1).tolist() == PATTERN.tolist()


def test_a_poll_that_runs_out_of_time_is_empty_and_moves_the_cursor(index):
    watch = index.watch([PATTERN] * 2, 0.1)
    before, begun = watch.cursor, time.monotonic()
    index.add(-PATTERN)
    assert [len(hits) for hits in watch.poll(0.05)] == [0, 0]
    assert time.monotonic() - begun >= 0.05 and watch.cursor != before


def test_closing_from_another_thread_ends_a_poll_and_a_loop(index):
    with ThreadPoolExecutor() as pool, index.watch(PATTERN, 0.1) as watch:
        poll, loop = pool.submit(watch.poll, None), pool.submit(list, watch)
        while len(index._engine.writer.watches.callbacks) < 2:
            time.sleep(0.001)
        watch.close()
        assert (len(poll.result(20)), loop.result(20)) == (0, [])
    with pytest.raises(InputError, match="watch is closed"):
        watch.poll()


def test_a_signal_handler_can_close_a_watch(index):
    watch, main = index.watch(PATTERN, 0.1), threading.get_ident()
    before = signal.signal(signal.SIGUSR1, lambda *_: watch.close())
    try:
        threading.Timer(0.05, signal.pthread_kill, [main, signal.SIGUSR1]).start()
        assert list(watch) == []
    finally:
        signal.signal(signal.SIGUSR1, before)


def test_closing_the_index_ends_a_wait_with_an_error(index):
    with ThreadPoolExecutor() as pool, index.watch(PATTERN, 0.1) as watch:
        loop = pool.submit(list, watch)
        until_waiting(index)
        index.close()
        with pytest.raises(InputError, match="Open it again"):
            loop.result(20)


def test_threads_that_share_a_watch_get_each_match_once(index):
    ids = []

    def consume():
        for hits in watch:
            ids.extend(hits.ids.tolist())
            if len(ids) >= 300:
                watch.close()

    with ThreadPoolExecutor(5) as pool, index.watch(PATTERN, np.inf) as watch:
        consumers = [pool.submit(consume) for _ in range(3)]
        list(pool.map(index.add, walks(300, 16)))
        for consumer in consumers:
            consumer.result(20)
    assert sorted(ids) == list(range(300))


def test_an_interrupted_poll_loses_no_match(index, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    watch = index.watch(PATTERN, 0.1)
    index.add(PATTERN)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(coconut_lsm.Index, "_hits", interrupt)
        watch.poll()
    assert watch.poll().ids.tolist() == [0]


def test_the_callers_patterns_and_filters_are_not_kept(index):
    pattern, labels = PATTERN.astype(float), ["a"]
    watch = index.watch(pattern, 0.1, label=labels, among=iter([1, 2]))
    pattern[:], labels[0] = 0, "b"
    for _ in range(2):
        index.add([PATTERN] * 3, ids=[0, 1, 2], labels=["a", "a", "b"])
        assert watch.poll().ids.tolist() == [1]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda index: index.watch(PATTERN), "either radius or correlation"),
        (lambda index: index.watch(np.empty((0, 16)), 1), "no patterns"),
        (lambda index: index.watch(PATTERN * np.nan, 1), "NaN"),
        (lambda index: index.watch(np.ones(16), correlation=0.9), "flat"),
        (lambda index: index.watch(PATTERN, 1, among=[1.5]), "among"),
        (lambda index: index.watch(PATTERN, 1).poll(-1), "timeout"),
        (lambda index: index.watch(PATTERN, 1).poll(np.nan), "timeout"),
    ],
)
@pytest.mark.parametrize("opener", [coconut_lsm.open, coconut_lsm.open_recordings])
def test_a_mistake_is_refused_with_its_cause(opener, call, cause):
    with opener(None, 16) as index, pytest.raises(InputError, match=cause):
        call(index)


def test_a_watch_comes_only_from_an_index(index):
    with pytest.raises(TypeError, match=r"watch\(\)"):
        coconut_lsm.Watch(index, PATTERN)
    with pytest.raises(TypeError, match="cursor"):
        pickle.dumps(index.watch(PATTERN, 1))
