"""Recordings in any chunks, with gaps, agree with a naive scan of every window."""

import numpy as np
from hypothesis import strategies as st
from hypothesis.stateful import initialize, precondition, rule

import coconut_lsm
from tests import oracle
from tests.lsm import machines
from tests.lsm.machines import SEEDS

NAMES = st.sampled_from(["bed-1", "bed-2", "é/\0"])
SIZES = st.lists(st.sampled_from([1, 2, 3, 7, 16, 17, 50, 130]), min_size=1, max_size=5)


def chunk(random, size):
    samples = 10 * random.standard_normal(size).cumsum()
    dtype, start = random.choice(["f4", "f8", "i2"]), random.integers(size)
    if random.random() < 0.2:
        samples[start : start + 30] = 4
    if dtype != "i2" and random.random() < 0.3:
        samples[start : start + random.choice([1, 5, 40])] = np.nan
    return samples.astype(dtype)


class RecordingsMachine(machines.Machine):
    opener = staticmethod(coconut_lsm.open_recordings)

    @initialize(
        stored=st.fixed_dictionaries({**machines.STORED, "stride": st.sampled_from([1, 1, 3, 30])}),
        handle=machines.HANDLE,
        shrunk=st.sampled_from([True, True, False]),
    )
    def start(self, stored, handle, shrunk):
        self.stride = stored["stride"]
        self.create(stored, handle, shrunk)

    def note(self, name, samples):
        self.model[name] = np.concatenate([self.model.get(name, samples[:0]), samples])

    @rule(seed=SEEDS, names=st.lists(NAMES, min_size=1, max_size=2), sizes=SIZES)
    def append(self, seed, names, sizes):
        random = np.random.default_rng(seed)
        for size in sizes:
            for name in names:
                self.index.append(name, samples := chunk(random, size))
                self.note(name, samples)

    @rule(name=NAMES, levels=st.lists(st.integers(0, 1), min_size=1, max_size=2))
    def append_long_flat_stretches(self, name, levels):
        self.index.append(name, samples := np.repeat(levels, 200).astype("f4"))
        self.note(name, samples)
        few, every = (self.index.search(np.ones(self.length), k, exclusion=0) for k in (5, 10**6))
        assert few.ids.tolist() == every.ids[:5].tolist()

    @rule(seed=SEEDS, names=st.lists(NAMES, min_size=1, max_size=2), sizes=SIZES)
    def load(self, seed, names, sizes):
        random = np.random.default_rng(seed)
        batches = [coconut_lsm.Batch(chunk(random, n), recording=to) for n in sizes for to in names]
        assert self.index.load(batches) == sum(sizes) * len(names)
        for batch in batches:
            self.note(batch.recording, batch.values)

    @precondition(lambda self: self.model)
    @rule(place=st.integers(0, 5))
    def delete(self, place):
        name = list(self.model)[place % len(self.model)]
        offsets, _ = oracle.windows(self.model.pop(name), self.length, self.stride)
        assert self.index.delete(name) == len(offsets)
        assert name not in self.index

    @precondition(lambda self: self.model)
    @rule(start=st.integers(0, 300), stop=st.integers(0, 600))
    def get(self, start, stop):
        for name, samples in self.model.items():
            np.testing.assert_array_equal(self.index.get(name, start, stop), samples[start:stop])

    def profiles(self, model, query, dtw=0):
        cut = {name: oracle.windows(v, self.length, self.stride) for name, v in model.items()}
        return {
            name: (offsets, oracle.distances(rows, query, self.normalize, dtw))
            for name, (offsets, rows) in cut.items()
        }

    @rule(
        seed=SEEDS,
        k=st.integers(1, 12),
        exclusion=st.sampled_from([None, 0, 1, 5, 40, 10**15]),
        among=st.none() | st.lists(NAMES),
        dtw=st.sampled_from([0, 0, 2, 99]),
    )
    def search(self, seed, k, exclusion, among, dtw):
        random = np.random.default_rng(seed)
        query = np.nan_to_num(chunk(random, self.length))
        among = among and [name for name in among if name in self.model]
        model = self.model if among is None else {name: self.model[name] for name in among}
        profiles = self.profiles(model, query, dtw)
        options = {"exclusion": exclusion, "among": among, "dtw": dtw}
        apart = np.ceil(self.length / 4) if exclusion is None else exclusion
        hits = self.index.search(query, k, **options)
        oracle.assert_greedy(hits, profiles, apart, k)

        radius = random.choice([0, *hits.distances])
        within = self.index.search_within(query, radius, limit=40, **options)
        oracle.assert_greedy(within, profiles, apart, 40, radius)
        assert within.ids[:k].tolist() == hits.ids[hits.distances <= radius].tolist()

    def agrees(self, handle, model):
        assert list(handle.recordings().items()) == [(n, len(v)) for n, v in model.items()]
        for name, samples in model.items():
            np.testing.assert_array_equal(handle.get(name), samples)
        query = np.sin(np.arange(self.length))
        profiles = self.profiles(model, query)
        assert len(handle) == sum(len(offsets) for offsets, _ in profiles.values())
        oracle.assert_greedy(handle.search(query, 3, exclusion=2), profiles, 2, 3)


def test_recordings_agree_with_a_scan_of_every_window():
    machines.run(RecordingsMachine, 20)
