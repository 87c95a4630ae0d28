"""Seeded sequences of writes, each with a plain model of what the index then holds.

`states[n]` is the content after `steps[:n]`. With the least memory, a memtable holds 16 rows, so
a few steps are enough to flush, merge, spill and rewrite logs.
"""

import itertools
import tempfile

import numpy as np

import coconut_lsm
from tests.oracle import assert_exact, assert_greedy, assert_nearest, distances, walks
from tests.recordings import signals
from tests.recordings.signals import NOON, SECOND, UNKNOWN, Signal, dates, keywords

EVERYTHING = 10**6


class Workload:
    ALWAYS_DURABLE = ("load", "flush", "compact")  # with sync=False too

    def __init__(self, count=None, seed=0, scale=1, plan=None, owner=0, **settings):
        """Workloads of different owners use different ids and names, and can share an index."""
        self.owner, self._next_id = owner, owner * EVERYTHING
        self._random, self._scale, self._settings = np.random.default_rng(seed), scale, settings
        self.query = walks(1, self.LENGTH, seed)[0]
        self.steps, self.states = [], [self._start()]
        names = (plan or self.PLAN).split()
        self._plan = itertools.cycle(names)
        self.extend(len(names) if count is None else count)

    def extend(self, count):
        while len(self.steps) < count:
            name, state = next(self._plan), self.states[-1].copy()
            step = (name, {}) if name in ("flush", "compact") else getattr(self, "_" + name)(state)
            self.steps.append(step)
            self.states.append(state)

    def _start(self):
        return {}

    def _size(self, low, high):
        return int(self._random.integers(low * self._scale, high * self._scale))

    def _values(self, *shape):
        dtype = self._random.choice(["f4", "f8", "i2"])
        return (100 * self._random.standard_normal(shape).cumsum(-1)).astype(dtype)

    def open(self, path, **options):
        memory = "1B" if self._scale == 1 else f"{8000 * self._scale}B"
        return self.opener(path, **{"memory": memory, "threads": 1, **options})

    def create(self, path, **options):
        """Opens the index if it is there."""
        return self.open(path, **{"length": self.LENGTH, "segments": 4} | self._settings, **options)

    def apply(self, index, number):
        name, arguments = self.steps[number]
        getattr(index, name)(**arguments)

    def run(self, index, start=0, stop=None):
        for number in range(start, len(self.steps) if stop is None else stop):
            self.apply(index, number)

    def check(self, index, low=None, high=None):
        """Which of the states `low` to `high` the index holds. By default it must be the last."""
        low = len(self.steps) if low is None else low
        high, found = low if high is None else high, self.content(index)
        same = [n for n in range(low, high + 1) if self.equal(found, self.states[n])]
        assert same, f"the index holds none of the states {low} to {high}"
        self.check_search(index, self.states[same[0]])
        return same[0]

    def equal(self, found, state):
        return found == state


class Series(Workload):
    """A state maps each id to (values, time, label)."""

    LENGTH = 16
    PLAN = "add add replace add delete add add load add expire add flush replace compact add delete"
    opener = staticmethod(coconut_lsm.open)

    def _batch(self, state, ids):
        values, time = self._values(len(ids), self.LENGTH), len(self.steps)
        labels = [f"label {id_ % 3}" if id_ % 4 else None for id_ in ids]
        for id_, row, label in zip(ids, values.tolist(), labels, strict=True):
            state[id_] = (tuple(row), time, label)
        return values, {"times": np.full(len(ids), time), "labels": labels}

    def owns(self, id_):
        return id_ // EVERYTHING == self.owner

    def _new(self, count):
        self._next_id += count
        return list(range(self._next_id - count, self._next_id))

    def _some(self, state):
        return self._random.permutation(sorted(state))[: self._size(2, 6)].tolist()

    def _add(self, state):
        values, rest = self._batch(state, self._new(self._size(5, 12)))
        return "add", {"series": values, **rest}

    def _replace(self, state):
        ids = self._some(state) + self._new(1)
        values, rest = self._batch(state, ids)
        return "add", {"series": values, "ids": ids, **rest}

    def _load(self, state):
        ids = self._some(state) + self._new(self._size(34, 40))
        values, rest = self._batch(state, ids)
        return "load", {"source": [coconut_lsm.Batch(values, ids=np.array(ids), **rest)]}

    def _delete(self, state):
        ids = self._some(state)
        for id_ in ids:
            del state[id_]
        return "delete", {"ids": ids}

    def _expire(self, state):
        before = len(self.steps) - 5
        for id_ in [id_ for id_, (_, time, _) in state.items() if time < before]:
            del state[id_]
        return "expire", {"before": before}

    def content(self, index):
        hits = index.search(self.query, k=EVERYTHING)
        assert len(index) == len(set(hits.ids.tolist())) == len(hits.ids)
        rows = map(tuple, index.get(hits.ids).tolist())
        stored = zip(rows, hits.times.tolist(), hits.labels.tolist(), strict=True)
        return dict(zip(hits.ids.tolist(), stored, strict=True))

    def check_search(self, index, state, **metric):
        rows = np.array([values for values, _, _ in state.values()]).reshape(-1, self.LENGTH)
        hits = index.search(self.query, k=3, **metric)
        assert_exact(hits, rows, self.query, 3, list(state), **metric)

    def check_writable(self, index, number):
        """It takes a write, under an id that no state up to `number` has used."""
        [id_] = index.add(self.query, times=0)
        assert id_ > max(max(state, default=-1) for state in self.states[: number + 1])
        assert index.delete([id_]) == 1


class Recordings(Workload):
    """A state maps each recording's name to its samples."""

    LENGTH = 8
    PLAN = "append append append gap append load append delete append append flush append compact "
    PLAN += "append delete append"
    opener = staticmethod(coconut_lsm.open_recordings)

    def owns(self, name):
        return name.startswith(f"{self.owner}:")

    def _chunk(self, state, samples):
        name = f"{self.owner}: bed {self._random.integers(3)}"
        state[name] = np.concatenate([state.get(name, []), samples])
        return name

    def _append(self, state):
        samples = self._values(self._size(5, 12))
        return "append", {"name": self._chunk(state, samples), "samples": samples}

    def _gap(self, state):
        samples = np.array([1.5, np.nan, len(self.steps)])
        return "append", {"name": self._chunk(state, samples), "samples": samples}

    def _load(self, state):
        chunks = [self._values(self._size(18, 24)) for _ in range(2)]
        batches = [coconut_lsm.Batch(c, recording=self._chunk(state, c)) for c in chunks]
        return "load", {"source": batches}

    def _delete(self, state):
        name = next(iter(state))
        del state[name]
        return "delete", {"name": name}

    def content(self, index):
        return {name: index.get(name) for name in index.recordings()}

    def equal(self, found, state):
        return found.keys() == state.keys() and all(
            np.array_equal(found[name], state[name], equal_nan=True) for name in state
        )

    def windows(self, state):
        return {
            (name, at): window
            for name, samples in state.items()
            for at in range(len(samples) - self.LENGTH + 1)
            if not np.isnan(window := samples[at : at + self.LENGTH]).any()
        }

    def check_search(self, index, state, **metric):
        windows = self.windows(state)
        assert len(index) == len(windows)
        rows = np.array(list(windows.values())).reshape(-1, self.LENGTH)
        truth, numbers = (
            distances(rows, self.query, **metric),
            {w: n for n, w in enumerate(windows)},
        )
        for k in (3, EVERYTHING):
            hits = index.search(self.query, k=k, exclusion=0, **metric)
            places = zip(hits.recordings.tolist(), hits.offsets.tolist(), strict=True)
            found = np.array([numbers.get(place, -1) for place in places], int)
            order = np.lexsort((found, hits.distances))
            assert_nearest(found[order], hits.distances[order], range(len(rows)), truth, k)

    def check_writable(self, index, number):
        index.append("spare", self.query)
        assert index.delete("spare") == 1


class Clocked(Workload):
    """A state maps each name to a Signal of two channels: stations have a rate, and hosts times."""

    LENGTH, RATE = 8, 3
    PLAN = "plain append gap dated many expire load resend dated expire delete flush gap many "
    PLAN += "compact append load expire many"
    opener = staticmethod(coconut_lsm.open_recordings)

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, channels=2, **options)
        self.query = walks(2, self.LENGTH, 7)

    def _note(self, state, name, values, **clock):
        state[name] = state.get(name, Signal.empty(2)).appended(values, **clock)
        return {"name": name, "samples": values, **keywords(**clock)}

    def _samples(self, low=5, high=12):
        return self._values(2, self._size(low, high))

    def _station(self, state, number, values, gap=0):
        """A station that has no clock yet gains one, at the time that the others have reached."""
        signal = state.get(name := f"station {number}")
        start = signal.time_of(signal.size + gap) if signal and signal.rate else self._now(state)
        return self._note(state, name, values, start=start, rate=self.RATE)

    def _now(self, state):
        return max((s.time_of(s.size) for s in state.values() if s.rate), default=NOON)

    def _plain(self, state):
        return "append", self._note(state, "station 0", self._samples(8, 10))

    def _append(self, state):
        return "append", self._station(state, 0, self._samples(8, 12))

    def _gap(self, state):
        values = self._samples(10, 14).astype("f4")
        values[1, 0] = np.nan
        return "append", self._station(state, 0, values, gap=self._size(1, 9))

    def _resend(self, state):
        signal = state["station 0"]
        values = np.hstack([signal.sent[:, -4:], self._samples()])
        return "append", self._station(state, 0, values, gap=-4)

    def _dated(self, state):
        count = (values := self._samples(10, 14)).shape[1]
        ages = np.arange(count)[::-1] + self._random.integers(0, 3, count)  # not quite in order
        return "append", self._note(state, "host", values, times=self._now(state) - ages * SECOND)

    def _many(self, state):
        chunks = [self._station(state, number, self._samples(2, 6)) for number in (1, 0)]
        chunks.append(self._note(state, "host", self._samples(1, 4), times=self._now(state)))
        parts = {part: {c["name"]: c[part] for c in chunks} for part in ("samples", *keywords())}
        return "append_many", {"chunks": parts.pop("samples"), **parts}

    def _load(self, state):
        chunks = [self._station(state, n, self._samples(14, 20), gap=3) for n in (0, 1, 1)]
        batches = [
            coconut_lsm.Batch(chunk.pop("samples"), recording=chunk.pop("name"), **chunk)
            for chunk in chunks
        ]
        return "load", {"source": batches[::-1]}

    def _expire(self, state):
        """The oldest fifth, which is mostly too little to have its run rewritten at once."""
        times = np.concatenate([signal.times[signal.stored] for signal in state.values()])
        times = np.sort(times[times != UNKNOWN])
        before = times[len(times) // 5]
        state |= {name: signal.expire(before) for name, signal in state.items()}
        return "expire", {"before": dates(before)}

    def _delete(self, state):
        del state["station 1"]
        return "delete", {"name": "station 1"}

    def content(self, index):
        return {name: Signal.read(index, name) for name in index.recordings()}

    def equal(self, found, state):
        return found.keys() == state.keys() and all(found[n].same(state[n]) for n in state)

    def count(self, state):
        return sum(len(signal.windows(self.LENGTH)[0]) for signal in state.values())

    def check_search(self, index, state, **metric):
        """At the index's length; then at another, in one channel, and by time."""
        assert len(index) == self.count(state)
        for query, which, options in [
            (self.query, {}, {}),
            (self.query[1:, :5], {"channels": [1], "since": NOON}, {"since": dates(NOON)}),
        ]:
            hits = index.search(query, 4, exclusion=1, **which | options | metric)
            assert_greedy(hits, signals.profiles(state, query, **which, **metric), 1, 4)
            signals.assert_times(hits, state)

    def check_writable(self, index, number):
        index.append("spare", self.query)
        assert index.delete("spare") == self.count({"": Signal.empty(2).appended(self.query)})


class AnyLength(Clocked):
    """The same, in a store with no index of windows."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, length="any", segments=None, **options)

    def count(self, state):
        return signals.stored_samples(state)


class Tree(Workload):
    """A state lists the rows. Building it gives state 0."""

    LENGTH = 16
    PLAN = "add add"
    ALWAYS_DURABLE = ("add",)

    def _start(self):
        return self._values(self._size(34, 40), self.LENGTH).tolist()

    def _add(self, state):
        batch = self._values(self._size(5, 12), self.LENGTH)
        state += batch.tolist()
        return "add", {"batch": batch}

    def opener(self, path, sync=True, read_only=False, **options):
        return coconut_lsm.CoconutTree.open(path, **options)

    def create(self, path, **options):
        if path.exists():
            return self.open(path)
        rows, settings = np.array(self.states[0]), {"leaf_size": 8, **self._settings}
        return coconut_lsm.CoconutTree.build(rows, path, memory="1B", threads=1, **settings)

    def content(self, index):
        return len(index)

    def equal(self, found, state):
        return found == len(state)

    def check_search(self, index, state, **metric):
        for k in (3, EVERYTHING):
            hits = index.search(self.query, k, **metric)
            assert_exact(hits, np.array(state), self.query, k, **metric)

    def check_writable(self, index, number):
        assert index.add(self.query).tolist() == [len(self.states[number])]


class Backup(Series):
    """Creating it backs up another index, which has runs and an unflushed log."""

    def __init__(self):
        super().__init__(0)
        self._source = Series(5)
        self.states = self._source.states[-1:]

    def create(self, path, **options):
        if not path.exists():
            with tempfile.TemporaryDirectory() as folder:
                self._copy(folder, path)
        return self.open(path, **options)

    def _copy(self, folder, path):
        with self._source.create(folder) as index:
            self._source.run(index)
            index.backup(path)


class Repair(Backup):
    """Creating it repairs another index."""

    def _copy(self, folder, path):
        with self._source.create(folder) as index:
            self._source.run(index)
        coconut_lsm.repair(folder, path, threads=1)


KINDS = {"series": Series, "recordings": Recordings, "clocked": Clocked}

# By name: a way to make the workload, and whether it is written with sync.
CASES = {
    "series": (Series, True),
    "series-no-sync": (Series, False),
    "recordings": (Recordings, True),
    "recordings-no-sync": (Recordings, False),
    "clocked": (Clocked, True),
    "any-length-no-sync": (AnyLength, False),
    "tree": (Tree, True),
    "full-tree": (lambda: Tree(materialized=True), True),
    "backup": (Backup, True),
    "repair": (Repair, True),
}
LSM_CASES = [case for case, (make, _) in CASES.items() if make in (*KINDS.values(), AnyLength)]
