"""Any sequence of writes and questions agrees with a dictionary and a naive scan."""

from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import strategies as st
from hypothesis.stateful import initialize, precondition, rule

import coconut_lsm
from tests import oracle
from tests.lsm import machines
from tests.lsm.machines import SEEDS, pick
from tests.oracle import scanned

LABELS = ["a", "b", "", "é\0", None]
TIMES = st.integers(-5, 105)
SIZES = st.sampled_from([1, 2, 3, 5, 14, 40, 150])
BANDS = st.sampled_from([0, 0, 1, 3, 99])
RANGES = st.builds(
    range,
    st.integers(-30, 30) | st.sampled_from([-(10**12), -(2**70)]),
    st.integers(0, 400) | st.sampled_from([10**12, 2**70]),
    st.integers(1, 3) | st.sampled_from([7, 100, 10**12, 2**70]),
)
FILTERS_OF_IDS = {
    "since": st.integers(-5, 50),
    "until": st.integers(50, 105),
    "last": st.integers(0, 200),
    "label": st.sampled_from(LABELS[:4]) | st.lists(st.sampled_from([*LABELS[:4], "other"])),
}
AMONG = RANGES | RANGES.map(lambda ids: ids[::-1]) | st.lists(st.integers(-20, 200))
FILTERS = st.fixed_dictionaries(
    {"skip_flat": st.booleans()}, optional={**FILTERS_OF_IDS, "among": AMONG}
)


class Row(NamedTuple):
    values: np.ndarray
    time: int
    label: str | None


def passing(model, since=-np.inf, until=np.inf, last=None, among=None, label=None):
    ids = list(model)[::-1][:last]
    labels = [label] if isinstance(label, str) else label
    return [
        id_
        for id_ in ids
        if since <= model[id_].time < until
        and (among is None or id_ in among)
        and (labels is None or model[id_].label in labels)
    ]


def listed(model):
    return sorted([id_, row.values.tolist(), row.time, row.label] for id_, row in model.items())


class SeriesMachine(machines.Machine):
    """The model keeps its rows in order of arrival."""

    opener = staticmethod(coconut_lsm.open)

    @initialize(
        stored=st.fixed_dictionaries(
            {**machines.STORED, "layout": st.sampled_from(["sketch", "summary", "full"])}
        ),
        handle=machines.HANDLE,
        shrunk=st.sampled_from([True, True, False]),
        seed=SEEDS,
    )
    def start(self, stored, handle, shrunk, seed):
        self.next_id = 0
        self.create(stored, handle, shrunk)
        self.shape = (self.channels, self.length)[self.channels == 1 :]
        self.add(0, 40, "automatic", 1)
        self.start_watching(seed)

    def series(self, random, count):
        """Walks of several dtypes, with flat series and channels, spikes, and stored rows."""
        rows = 10 * random.standard_normal((count, *self.shape)).cumsum(-1)
        rows[random.random(rows.shape[:-1]) < 0.05] = 7
        rows[random.random(rows.shape) < 0.002] = 30_000
        rows[random.random(count) < 0.1] = random.integers(3)
        stored = list(self.model.values())
        for row in np.flatnonzero(random.random(count) < 0.2) if stored else ():
            rows[row] = stored[random.integers(len(stored))].values
        return rows.astype(random.choice(["f4", "f8", "i2"]))

    def batch(self, random, count, ids):
        labels = [LABELS[i] for i in random.integers(5, size=count)]
        times = random.integers(0, 80) + random.integers(0, 20, count)
        labelled = random.random() < 0.6
        return coconut_lsm.Batch(
            self.series(random, count), labels=labels if labelled else None, times=times, ids=ids
        )

    def note(self, batch):
        count = len(batch.values)
        ids = list(range(self.next_id, self.next_id + count) if batch.ids is None else batch.ids)
        rows = zip(batch.values, batch.times, batch.labels or [None] * count, strict=True)
        for id_, row in zip(map(int, ids), rows, strict=True):
            self.model.pop(id_, None)
            self.model[id_] = Row(*row)
            self.next_id = max(self.next_id, id_ + 1)
        return ids

    def some_ids(self, random, count):
        return random.permutation(np.arange(-20, self.next_id + count))[:count]

    @rule(
        seed=SEEDS,
        count=SIZES,
        ids=st.sampled_from(["automatic", "given"]),
        times=st.integers(1, 6),
    )
    def add(self, seed, count, ids, times):
        random = np.random.default_rng(seed)
        for _ in range(times if count < 40 else 1):
            new = self.batch(
                random, count, self.some_ids(random, count) if ids == "given" else None
            )
            found = self.index.add(new.values, new.ids, times=new.times, labels=new.labels)
            assert found.tolist() == self.note(new)

    @rule(seed=SEEDS, count=st.sampled_from([1, 4, 30]))
    def add_replace_and_delete_single_rows(self, seed, count):
        random = np.random.default_rng(seed)
        for action in random.choice(["add", "add", "replace", "delete"], count):
            known = list(self.model)[-random.choice([3, 1000]) :] or [0]
            id_ = known[random.integers(len(known))]
            if action == "delete":
                assert self.index.delete(id_) == (self.model.pop(id_, None) is not None)
            else:
                new = self.batch(random, 1, [id_] if action == "replace" else None)
                found = self.index.add(new.values[0], new.ids, times=new.times, labels=new.labels)
                assert found.tolist() == self.note(new)

    @rule(seed=SEEDS, count=st.sampled_from([70, 200]), flat=st.booleans(), k=st.integers(1, 80))
    def add_rows_that_tie(self, seed, count, flat, k):
        random = np.random.default_rng(seed)
        new = self.batch(random, count, self.some_ids(random, count))
        levels = random.integers(2, size=(count, *self.shape[:-1], 1))
        new.values[:] = levels if flat else new.values[0]
        self.index.add(new.values, new.ids, times=new.times, labels=new.labels)
        self.note(new)
        few, every = (self.index.search(new.values[0], most) for most in (k, 10**6))
        assert few.ids.tolist() == every.ids[:k].tolist()

    @rule(seed=SEEDS, count=SIZES, how=st.sampled_from(["load", "ingest"]))
    def add_in_bulk(self, seed, count, how):
        random = np.random.default_rng(seed)
        given = np.array_split(self.some_ids(random, count), 2)
        batches = [self.batch(random, len(ids), ids) for ids in given]
        batches.append(self.batch(random, count, None))
        assert getattr(self.index, how)(iter(batches)) == 2 * count
        for batch in batches:
            self.note(batch)

    @rule(seed=SEEDS, count=SIZES, newest=st.booleans())
    def delete(self, seed, count, newest):
        ids = self.some_ids(np.random.default_rng(seed), count).tolist()
        ids = list(self.model)[-count:] if newest else ids
        gone = [self.model.pop(id_) for id_ in ids if id_ in self.model]
        assert self.index.delete(ids + ids[:1]) == len(gone)
        assert not any(id_ in self.index for id_ in ids[:3])

    @rule(before=TIMES)
    def expire(self, before):
        gone = [self.model.pop(id_) for id_ in passing(self.model, until=before)]
        assert self.index.expire(before) == len(gone)

    @rule(filters=st.fixed_dictionaries({}, optional=FILTERS_OF_IDS))
    def list_and_scan(self, filters):
        ids = passing(self.model, **filters)
        assert self.index.ids(**filters).tolist() == sorted(ids)
        assert scanned(self.index.scan(ids)) == listed({id_: self.model[id_] for id_ in ids})

    def rows(self, model, ids):
        return np.array([model[id_].values for id_ in ids]).reshape(-1, *self.shape)

    def truth(self, model, ids, query, dtw=0):
        return oracle.distances(self.rows(model, ids), query, self.normalize, dtw)

    def candidates(self, skip_flat=False, **filters):
        ids = passing(self.model, **filters)
        flat = oracle.has_flat_channel(self.rows(self.model, ids))
        return [id_ for id_, skip in zip(ids, flat & skip_flat, strict=True) if not skip]

    def check_correlations(self, hits, query, dtw=0):
        if dtw or not self.normalize:
            assert hits.correlations is None
        else:
            truth = oracle.correlations(self.rows(self.model, hits.ids), query)
            truth[:] = np.nan if oracle.has_flat_channel(query[None])[0] else truth
            np.testing.assert_allclose(hits.correlations, truth, atol=1e-9)

    @rule(seed=SEEDS, k=st.integers(1, 30), filters=FILTERS, dtw=BANDS, leaves=st.integers(1, 3))
    def search(self, seed, k, filters, dtw, leaves):
        queries, ids = self.series(np.random.default_rng(seed), 2), self.candidates(**filters)
        together = self.index.search(queries, k, dtw=dtw, **filters)
        for place, query in enumerate(queries):
            truth = self.truth(self.model, ids, query, dtw)
            every = self.index.search(query, 10**6, dtw=dtw, **filters)
            oracle.assert_nearest(every.ids, every.distances, ids, truth)
            self.check_correlations(every, query, dtw)
            assert every.labels.tolist() == [self.model[id_].label for id_ in every.ids]
            assert every.times.tolist() == [self.model[id_].time for id_ in every.ids]
            assert together.ids[place].tolist() == every.ids[:k].tolist()
            assert together.distances[place].tolist() == every.distances[:k].tolist()
        rough = self.index.search(query, k, dtw=dtw, leaves=leaves, **filters)
        measured = dict(zip(every.ids, every.distances, strict=True))
        assert len(set(rough.ids)) == min(k, len(ids))
        assert rough.distances.tolist() == sorted(measured[id_] for id_ in rough.ids)

    @rule(seed=SEEDS, limit=st.none() | st.integers(1, 9), filters=FILTERS, dtw=BANDS)
    def search_within(self, seed, limit, filters, dtw):
        random = np.random.default_rng(seed)
        query, ids = self.series(random, 1)[0], self.candidates(**filters)
        truth = self.truth(self.model, ids, query, dtw)
        radius = random.choice([0, *truth]) + 1e-5
        hits = self.index.search_within(query, radius, limit=limit, dtw=dtw, **filters)
        oracle.assert_nearest(hits.ids, hits.distances, ids, truth, limit or np.inf, radius)

    @precondition(lambda self: self.normalize)
    @rule(seed=SEEDS, least=st.sampled_from([0.5, 0.35, 0.9, 0, -1]), filters=FILTERS)
    def search_by_correlation(self, seed, least, filters):
        query = self.series(self.random(seed), 1)[0]
        if oracle.has_flat_channel(query[None])[0]:
            with pytest.raises(coconut_lsm.InputError, match="flat"):
                self.index.search_within(query, correlation=least, **filters)
            return
        hits = self.index.search_within(query, correlation=least, **filters)
        ids = self.candidates(**filters | {"skip_flat": True})
        truth, radius = self.truth(self.model, ids, query), np.sqrt(2 * query.size * (1 - least))
        oracle.assert_nearest(hits.ids, hits.distances, ids, truth, radius=radius)
        self.check_correlations(hits, query)
        assert (hits.correlations >= least).all()

    def standing_query(self, random):
        options = {
            "dtw": pick(random, [0, 0, 0, 2]),
            "label": pick(random, [None, None, "a", ["b", "", "é\0"]]),
            "among": pick(random, [None, None, range(-5, 10**12, 2), list(range(20, 90))]),
        }
        return self.series(random, 2), options, dict(self.model)

    def check_alerts(self, consumer, polls):
        """A replacement is another Row, even with the same values."""
        options = consumer.options
        ids = self.candidates(**{name: options[name] for name in ("skip_flat", "label", "among")})
        new = [id_ for id_ in ids if self.model[id_] is not consumer.seen.get(id_)]
        for pattern, every in zip(consumer.patterns, polls, strict=True):
            truth = self.truth(self.model, new, pattern, options["dtw"])
            found = np.concatenate([hits.ids for hits in every])
            distances = np.concatenate([hits.distances for hits in every])
            order = np.lexsort((found, distances))
            oracle.assert_nearest(
                found[order], distances[order], new, truth, radius=consumer.radius
            )
            for hits in every:
                assert hits.labels.tolist() == [self.model[id_].label for id_ in hits.ids]
                assert hits.times.tolist() == [self.model[id_].time for id_ in hits.ids]
        consumer.seen = dict(self.model)

    def agrees(self, handle, model):
        ids, query = list(model), np.sin(np.arange(np.prod(self.shape))).reshape(self.shape)
        assert len(handle) == len(ids)
        assert handle.ids().tolist() == sorted(ids)
        assert scanned(handle.scan()) == listed(model)
        assert handle.get(ids).tolist() == [row.values.tolist() for row in model.values()]
        hits = handle.search(query, 3)
        oracle.assert_nearest(hits.ids, hits.distances, ids, self.truth(model, ids, query), 3)


def test_an_index_agrees_with_a_dictionary_and_a_scan():
    machines.run(SeriesMachine, 25, soak=16)
