"""Recordings with clocks, gaps and expiry agree with a naive scan of every window."""

import itertools
import math
from collections import Counter

import numpy as np
import pytest
from hypothesis import strategies as st
from hypothesis.stateful import initialize, precondition, rule

import coconut_lsm
from coconut_lsm import InputError, kernels
from coconut_lsm.recordings import matching
from tests import oracle
from tests.handles import alerts
from tests.lsm import machines
from tests.lsm.machines import SEEDS, pick
from tests.recordings import signals
from tests.recordings.signals import (
    NOON,
    SECOND,
    UNKNOWN,
    Refused,
    Signal,
    as_given,
    dates,
    keywords,
)

NAMES = ["bed-1", "bed-2", "é/\0", "ward"]
SIZES = [1, 2, 3, 7, 16, 17, 50, 130]
RATES = [100, 3, 0.1, 44100]
STORED = {
    **machines.STORED,
    "length": st.sampled_from([8, "any", 2, 5, 17, 24]),
    "stride": st.sampled_from([1, 1, 3, 30]),
}
# What a run should come across, with the reasons why the model refuses a chunk.
CASES = {
    *("gap", "nothing new", "gained a rate", "gained times", "name@time", "resent after expiry"),
    *("expired by rate", "expired by times", "since", "channels", "correlations"),
    *("another kind of clock", "another rate", "no rate", "other samples", "before the clock"),
    *("gave way to the scan", "alert", "alert at a gap", "alert put off"),
}


class RecordingsMachine(machines.Machine):
    """The model maps each name to a Signal."""

    opener = staticmethod(coconut_lsm.open_recordings)

    @initialize(
        stored=st.fixed_dictionaries(STORED),
        handle=machines.HANDLE,
        shrunk=st.sampled_from([True, True, False]),
        seed=SEEDS,
    )
    def start(self, stored, handle, shrunk, seed):
        self.stride, self.clocked, self.met = stored["stride"], False, Counter()
        self.create(stored, handle, shrunk)
        self.usual_length = 11 if self.length == "any" else self.length
        self.append(seed, 4)
        self.start_watching(seed)

    def signal(self, name):
        return self.model.get(name) or Signal.empty(self.channels)

    def samples(self, random, size, gaps=True):
        """Walks of several dtypes and scales, with flat stretches, spikes and NaN."""
        dtype = pick(random, ["f4", "f8", "i2"])
        scale = 10 if dtype == "i2" else pick(random, [10, 10, 1e-3])
        values = scale * random.standard_normal((self.channels, size)).cumsum(1)

        def somewhere(longest):
            start = random.integers(size)
            return pick(random, [slice(None), *range(self.channels)]), slice(start, start + longest)

        if random.random() < 0.2:
            values[somewhere(30)] = 4
        if random.random() < 0.15:
            values[somewhere(1)] = 30_000 if dtype == "i2" else pick(random, [1e12, -1e7])
        if gaps and dtype != "i2" and random.random() < 0.3:
            values[somewhere(pick(random, [1, 5, 40]))] = np.nan
        return values.astype(dtype)

    def chunk(self, random, signal):
        """Samples and their clock, which mostly fit the recording."""
        values = self.samples(random, size := pick(random, SIZES))
        kinds = ["rate"] if signal.rate else ["times"] if signal.dated else ["rate", "times"]
        kind = pick(random, [*kinds * 8, "none", "none", "none", "rate", "times"])
        if kind == "none":
            return values, {}
        if kind == "times":
            seconds = random.integers(0, 100, pick(random, [size, size, None]))
            if random.random() < 0.6:
                seconds = seconds // 50 + signal.size // 4
            return values, {"times": NOON + SECOND * seconds}
        if not signal.rate:
            start = pick(random, [NOON, NOON + 7 * SECOND + 1000, -5 * SECOND, None])
            return values, {"start": start, "rate": pick(random, [*RATES, None])}
        at = signal.size + pick(random, [0, 0, 0, 1, 2, 40, 300])
        if random.random() < 0.4:
            values, at = self.resent(random, signal, values)
        jitter = int(pick(random, [0, 0.4, -0.4]) * SECOND / signal.rate)
        start = pick(random, [signal.time_of(at) + jitter] * 9 + [None])
        return values, {"start": start, "rate": pick(random, [signal.rate, None] * 6 + [25])}

    def resent(self, random, signal, new):
        """Samples that were sent before, perhaps with a change or with more, and their offset."""
        first = signal.origin[0]
        at = int(random.integers(max(first, signal.size - pick(random, [5, 60, 999])), signal.size))
        old = signal.sent[:, at:].copy()
        self.met["resent after expiry"] += at < signal.expired
        if random.random() < 0.25:
            old[random.integers(len(old)), random.integers(old.shape[1])] = 0.625
        values = pick(random, [old, old[:, :7], np.hstack([old, new]), np.hstack([old, new])])
        return values, pick(random, [at] * 9 + [first - 2])

    def note(self, changed):
        for name, new in changed.items():
            old = self.signal(name)
            self.met["gap"] += not new.stored[old.size :].all()
            self.met["nothing new"] += new.size == old.size
            self.met["gained a rate"] += bool(old.size and new.rate and not old.rate)
            self.met["gained times"] += bool(old.size and new.dated and not old.dated)
            self.clocked |= bool(new.rate or new.dated)
        self.model |= changed

    def write(self, chunks, call):
        """`call` must store all the chunks, or refuse and store none."""
        try:
            changed = {n: self.signal(n).appended(v, **clock) for n, (v, clock) in chunks.items()}
        except Refused as refusal:
            self.met[str(refusal)] += 1
            with pytest.raises(InputError):
                call()
        else:
            call()
            self.note(changed)

    def append_one(self, name, values, clock):
        given = as_given(values), keywords(**clock)
        self.write({name: (values, clock)}, lambda: self.index.append(name, given[0], **given[1]))

    @rule(seed=SEEDS, count=st.sampled_from([6, 1, 3, 12]))
    def append(self, seed, count):
        random = self.random(seed)
        for _ in range(count):
            name = pick(random, NAMES)
            self.append_one(name, *self.chunk(random, self.signal(name)))

    @rule(seed=SEEDS, shared=st.booleans())
    def append_many(self, seed, shared):
        random = self.random(seed)
        names = [NAMES[place] for place in random.permutation(4)[: random.integers(1, 5)]]
        chunks = {name: self.chunk(random, self.signal(name)) for name in names}
        clocks = {name: keywords(**clock) for name, (_, clock) in chunks.items()}
        parts = {p: {n: c[p] for n, c in clocks.items() if c[p] is not None} for p in keywords()}
        if shared:
            clock = {"times": NOON + SECOND * int(random.integers(100))}
            names = [name for name in names if not self.signal(name).rate]
            chunks, parts = {name: (chunks[name][0], clock) for name in names}, keywords(**clock)
        given = {name: as_given(values) for name, (values, _) in chunks.items()}
        self.write(chunks, lambda: self.index.append_many(given, **parts))

    @rule(name=st.sampled_from(NAMES), levels=st.lists(st.integers(0, 1), min_size=1, max_size=2))
    def append_long_flat_stretches(self, name, levels):
        self.append_one(name, np.tile(np.repeat(levels, 200).astype("f4"), (self.channels, 1)), {})
        for length in (self.usual_length, 6):
            flat = as_given(np.ones((self.channels, length)))
            few, every = (self.index.search(flat, k, exclusion=0) for k in (5, 10**6))
            assert few.ids.tolist() == every.ids[:5].tolist()

    def load(self, pieces, order):
        """The model takes (name, samples, clock) as listed, and the index in the order given."""
        before = signals.stored_samples(self.model)
        for name, values, clock in pieces:
            self.note({name: self.signal(name).appended(values, **clock)})
        batches = [
            coconut_lsm.Batch(as_given(values), recording=name.split("@")[0], **keywords(**clock))
            for name, values, clock in (pieces[place] for place in order)
        ]
        assert self.index.load(batches) == signals.stored_samples(self.model) - before

    @rule(seed=SEEDS, count=st.integers(1, 6))
    def load_without_a_clock(self, seed, count):
        random = self.random(seed)
        names = [pick(random, NAMES) for _ in range(count)]
        self.load([(n, self.samples(random, pick(random, SIZES)), {}) for n in names], range(count))

    @rule(seed=SEEDS, count=st.integers(1, 4))
    def load_pieces_out_of_order_and_again(self, seed, count):
        random, pieces = self.random(seed), []
        signal = self.signal(name := pick(random, NAMES))
        for _ in range(count):
            values = self.samples(random, size := pick(random, SIZES))
            if signal.dated:
                clock = {"times": NOON + SECOND * random.integers(0, 100, size)}
            elif signal.rate:
                at = signal.size + pick(random, [0, 0, 5, -1])
                values = np.hstack([signal.sent[:, at:], values])
                clock = {"start": signal.time_of(at), "rate": signal.rate}
            else:
                clock = {"start": NOON, "rate": 100}
            signal = signal.appended(values, **clock)
            pieces.append((name, values, clock))
        distinct = len({clock.get("start") for *_, clock in pieces}) == count  # only starts sort
        self.load(pieces, random.permutation(count) if distinct else range(count))
        if signal.rate:
            self.load(pieces, range(count))

    @rule(seed=SEEDS, other_rate=st.booleans())
    def load_what_conflicts(self, seed, other_rate):
        random = self.random(seed)
        if not (regular := [name for name in NAMES if self.signal(name).rate]):
            return
        signal = self.model[name := pick(random, regular)]
        start = signal.time_of(signal.size + 3 if other_rate else signal.origin[0] - 2)
        rate, values = 25 if other_rate else signal.rate, self.samples(random, 20).astype("f8")
        values[:, 12] = 0.3125  # a second half that is stored already would be dropped
        title = f"{name}@{np.datetime_as_string(dates(start), 'us')}Z"
        if title not in self.model:
            self.met["name@time"] += 1
            second = Signal.empty(self.channels).appended(values, start, rate).time_of(12)
            halves = [(values[:, :12], start), (values[:, 12:], second)]
            pieces = [(title, half, {"start": time, "rate": rate}) for half, time in halves]
            for order in ([1, 0], [0, 1]):
                self.load(pieces, order)

    def some_time(self, random):
        """That of a sample, or a nanosecond from it."""
        known = [times for s in self.model.values() if len(times := s.times[s.times != UNKNOWN])]
        return int(pick(random, pick(random, known or [[NOON]]))) + pick(random, [0, 0, 1, -1])

    @rule(seed=SEEDS)
    def expire(self, seed):
        random, stored = self.random(seed), signals.stored_samples(self.model)
        before = min(self.some_time(random) for _ in range(2))
        old, self.model = self.model, {n: s.expire(before) for n, s in self.model.items()}
        assert self.index.expire(dates(before)) == stored - signals.stored_samples(self.model)
        for name, signal in self.model.items():
            self.met["expired by rate" if signal.rate else "expired by times"] += (
                signal is not old[name]
            )

    @precondition(lambda self: self.model)
    @rule(place=st.integers(0, 5))
    def delete(self, place):
        name = list(self.model)[place % len(self.model)]
        assert self.index.delete(name) == self.count({name: self.model.pop(name)})
        assert name not in self.index
        for consumer in self.consumers:
            consumer.seen.pop(name, None)

    @precondition(lambda self: self.model)
    @rule(start=st.integers(0, 300), stop=st.integers(0, 600))
    def get(self, start, stop):
        for name, signal in self.model.items():
            values, times = as_given(signal.values[:, start:stop]), signal.times[start:stop]
            np.testing.assert_array_equal(self.index.get(name, start, stop), values)
            assert self.index.times(name, start, stop).view(np.int64).tolist() == times.tolist()

    def question(self, random, narrow):
        """A query, and which windows it asks about. Only if `narrow` may it rule the index out."""
        which, length = {"skip_flat": random.random() < 0.3}, self.usual_length
        if narrow:
            length = pick(random, [length, length, length + 1, 2, 3, 9, 33, 70])
            if random.random() < 0.4:
                some = random.permutation(self.channels)[: random.integers(self.channels) + 1]
                which["channels"] = some.tolist()
            times = zip(
                ("since", "until"), sorted(self.some_time(random) for _ in "ab"), strict=True
            )
            which |= {side: time for side, time in times if random.random() < 0.25}
        stored = [rows for s in self.model.values() if len(rows := s.windows(length)[1])]
        query = self.samples(random, length, gaps=False)
        if stored and random.random() < 0.5:
            query = pick(random, pick(random, stored)) + pick(random, [0, 1e-4]) * query
        return query[which.get("channels", slice(None))], which

    def by_every_way(self, random, other, ask):
        """The answer, which is the same from the index, from the scan, and with other kernels."""
        hits, scanned = ask(self.index), set()
        for budget in (math.inf, 0, pick(random, [300, 3000, 30_000])):
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(matching, "LEAST_BUDGET", budget)
                patch.setattr(matching, "SCAN_COST", 0)
                oracle.assert_same(hits, again := ask(self.index))
                scanned.add(bool(again.stats["samples_scanned"]))
        self.met["gave way to the scan"] += len(scanned) == 2
        oracle.assert_same(hits, ask(other))
        return hits

    @rule(seed=SEEDS, kernel_set=st.sampled_from(kernels.available()))
    def search(self, seed, kernel_set):
        random = self.random(seed)
        self.patch.setenv("COCONUT_KERNELS", kernel_set)
        with self.opener(self.folder, read_only=True, threads=2) as other:
            for narrow in (False, True):
                self.check_question(random, other, *self.question(random, narrow))

    def check_question(self, random, other, query, which):
        k, exclusion = int(random.integers(1, 13)), pick(random, [None, 0, 1, 5, 40, 10**15])
        dtw = pick(random, [0, 0, 0, 2, 99 if query.shape[1] < 30 else 4])
        among = pick(random, [None, None, [name for name in self.model if random.random() < 0.6]])
        model = self.model if among is None else {name: self.model[name] for name in among}
        options = which | {side: dates(which[side]) for side in which.keys() & {"since", "until"}}
        options |= {"exclusion": exclusion, "among": among, "dtw": dtw}
        apart = np.ceil(query.shape[1] / 4) if exclusion is None else exclusion
        which, given = which | {"stride": self.stride}, as_given(query)

        profiles = signals.profiles(model, query, self.normalize, dtw, **which)
        hits = self.by_every_way(random, other, lambda index: index.search(given, k, **options))
        oracle.assert_greedy(hits, profiles, apart, k)
        signals.assert_times(hits, self.model)
        assert (hits.times is not None) == self.clocked
        together = self.index.search(np.stack([query[:, ::-1], query]), k, **options)
        assert together.ids[1].tolist() == hits.ids[: together.ids.shape[1]].tolist()
        self.met.update(name for name in options.keys() & {"since", "channels"} if len(hits.ids))

        radius = pick(random, [0, *hits.distances])
        within = self.by_every_way(
            random, other, lambda index: index.search_within(given, radius, limit=40, **options)
        )
        oracle.assert_greedy(within, profiles, apart, 40, radius)
        assert within.ids[:k].tolist() == hits.ids[hits.distances <= radius].tolist()

        if dtw or not self.normalize:
            assert hits.correlations is None
        elif not oracle.has_flat_channel(query[None])[0]:
            least = pick(random, [-1, 0, 0.35, 0.5, 0.9])
            alike = self.by_every_way(
                random,
                other,
                lambda index: index.search_within(given, correlation=least, limit=40, **options),
            )
            profiles = signals.profiles(model, query, **which | {"skip_flat": True})
            farthest = math.sqrt(2 * query.size * (1 - least)) * (1 + 1e-12)
            oracle.assert_greedy(alike, profiles, apart, 40, farthest)
            assert (alike.correlations >= least).all()
            for found in (hits, alike):
                self.check_correlations(found, query, which.get("channels", slice(None)))

    def check_correlations(self, hits, query, channels):
        places, length = zip(hits.recordings, hits.offsets, strict=True), query.shape[1]
        rows = [self.model[name].sent[channels, at : at + length] for name, at in places]
        truth = oracle.correlations(np.reshape(rows, (-1, *query.shape)), query)
        np.testing.assert_allclose(hits.correlations, truth, atol=1e-9)
        self.met["correlations"] += len(rows)

    def standing_query(self, random):
        """What is seen has, for each name and offset, the patterns that may still report it."""
        length = pick(random, [self.usual_length, 3, 9, 20])
        some = random.permutation(self.channels)[: random.integers(self.channels) + 1].tolist()
        options = {
            "channels": pick(random, [None, None, some]),
            "exclusion": pick(random, [None, None, 0, 1, 5, 40]),
            "among": pick(random, [None, None, NAMES[1:]]),
            "dtw": pick(random, [0, 0, 0, 2]),
        }
        patterns = np.stack([self.samples(random, length, gaps=False) for _ in range(2)])
        seen = {n: dict.fromkeys(range(s.size - length + 1), ()) for n, s in self.model.items()}
        return patterns[:, options["channels"] or slice(None)], options, seen

    def check_alerts(self, consumer, polls):
        reported = {}
        for pattern, hits in ((n, hits) for n, every in enumerate(polls) for hits in every):
            signals.assert_times(hits, self.model)
            places = zip(hits.recordings, hits.offsets.tolist(), hits.distances, strict=True)
            for name, offset, distance in places:
                assert (name, offset, pattern) not in reported
                reported[name, offset, pattern] = distance
        for name in self.model.keys() & (consumer.options["among"] or self.model):
            self.take_what_is_owed(consumer, name, reported)
        assert reported == {}

    def take_what_is_owed(self, consumer, name, reported):
        signal, options, seen = (
            self.model[name],
            consumer.options,
            consumer.seen.setdefault(name, {}),
        )
        length, channels = consumer.patterns.shape[-1], options["channels"]
        apart = math.ceil(length / 4) if options["exclusion"] is None else options["exclusion"]
        offsets, rows = signal.windows(
            length, self.stride, channels, skip_flat=options["skip_flat"]
        )
        truth = [
            oracle.distances(rows, p, self.normalize, options["dtw"]) for p in consumer.patterns
        ]
        stored, sent = (values[channels or slice(None)] for values in (signal.values, signal.sent))
        for place, offset in enumerate(offsets.tolist()):
            if not (patterns := seen.get(offset, (0, 1))):
                continue
            if not alerts.can_be_judged(stored, offset, length, apart, self.stride):
                self.met["alert put off"] += truth[0][place] <= consumer.radius
                continue
            # A gap that only expiry made may be noticed now, or when more samples have come.
            due = offset not in seen and alerts.can_be_judged(
                sent, offset, length, apart, self.stride
            )
            seen[offset] = () if due else [n for n in patterns if (name, offset, n) not in reported]
            for n in patterns:
                verdict = alerts.verdict(place, offsets, rows, truth[n], apart, consumer.radius)
                if (distance := reported.pop((name, offset, n), None)) is None:
                    assert not (due and verdict)
                    continue
                assert verdict is not False
                assert distance == pytest.approx(truth[n][place], 1e-9, 1e-7)
                early = offset + apart // self.stride * self.stride + length > signal.size
                self.met["alert at a gap" if early else "alert"] += 1

    def count(self, model):
        if self.length == "any":
            return signals.stored_samples(model)
        return sum(len(s.windows(self.length, self.stride)[0]) for s in model.values())

    def agrees(self, handle, model):
        assert list(handle.recordings().items()) == [(n, s.size) for n, s in model.items()]
        for name, signal in model.items():
            np.testing.assert_array_equal(handle.get(name), as_given(signal.values))
            np.testing.assert_array_equal(handle.times(name), dates(signal.times))
        assert len(handle) == self.count(model)
        query = np.sin(np.arange(self.channels * self.usual_length)).reshape(self.channels, -1)
        hits = handle.search(as_given(query), 3, exclusion=2)
        profiles = signals.profiles(model, query, self.normalize, stride=self.stride)
        oracle.assert_greedy(hits, profiles, 2, 3)
        signals.assert_times(hits, model)


def test_recordings_agree_with_a_scan_of_every_window():
    machines.run(RecordingsMachine, 10, soak=8, steps=25)


def tour(machine, random):
    """Each kind of step, with a check after it."""
    handle = {"memory": pick(random, ["1B", "64KB", "1GB"]), "threads": 3}
    for step, *arguments in [
        (machine.load_without_a_clock, 0, 2),
        (machine.append, 0, 20),
        (machine.replace_a_watch, int(random.integers(1000))),
        (machine.append_many, 0, False),
        (machine.check_the_last_snapshot_and_take_another,),
        (machine.load_pieces_out_of_order_and_again, 0, 3),
        (machine.tend, "flush"),
        (machine.expire, 0),
        (machine.append, 0, 12),
        (machine.load_what_conflicts, 0, random.random() < 0.5),
        (machine.append_many, 0, True),
        (machine.expire, 0),
        *[(machine.search, 0, kernel_set) for kernel_set in kernels.available()[:2]],
        (machine.reopen, handle | {"kernel_set": kernels.available()[-1]}),
        (machine.delete, 0),
        (machine.delete, 1),
    ]:
        step(*arguments)
        machine.holds_what_the_model_holds()
        machine.a_reader_catches_up_with_one_step_or_several()
        machine.watches_report_each_match_once()
    machine.has_a_sound_structure()


def test_every_case_is_met_in_a_fixed_order_of_steps():
    """Hypothesis leaves some rules out of each run, and does not say which cases it has met."""
    met, random = Counter(), np.random.default_rng(0)
    handle = {"memory": "64KB", "threads": 1, "kernel_set": kernels.available()[-1]}
    settings = [(8, 3, 1, True), ("any", 2, 3, True), (17, 1, 3, False), (24, 2, 1, True)]
    for seed, stored in enumerate(settings):
        machine = RecordingsMachine()
        machine.draws = itertools.count(1000 * seed)
        try:
            names = ("length", "channels", "stride", "normalize")
            machine.start(dict(zip(names, stored, strict=True)), handle, True, seed)
            for _ in range(2):
                tour(machine, random)
        finally:
            machine.teardown()
        met += machine.met
    assert met.keys() == CASES
