"""A tie among many rows goes to the lowest ids, and is settled without reading them all."""

import numpy as np
import pytest

import coconut_lsm
from tests import oracle
from tests.conftest import SOAK

LENGTH, K = 16, 5
NOISE = np.random.default_rng(0).standard_normal((2001, LENGTH)).astype("f4")


def flat_among_noise(count, normalize=True):
    """The rows, which of them tie, and queries to which those are the nearest."""
    levels = np.arange(count) % 7 if normalize else np.zeros(count)
    rows = np.concatenate([np.repeat(levels[:, None], LENGTH, 1).astype("f4"), NOISE[1:]])
    return rows, np.arange(len(rows)) < count, [np.zeros(LENGTH)]


def copies(count, normalize=True):
    rows = np.tile(NOISE[0], (count, 1))
    return rows, np.ones(count, bool), [NOISE[0], NOISE[1]]


def check_every_stage(make, count, most_read, dtw=0, **settings):
    normalize = settings.get("normalize", True)
    rows, tied, queries = make(count, normalize)
    ids = np.random.default_rng(1).permutation(len(rows))
    lowest = np.sort(ids[tied])
    with coconut_lsm.open(None, LENGTH, threads=2, **settings) as index:
        for some in np.array_split(np.arange(len(rows)), 4):
            index.add(rows[some], ids[some])
        for stage in ("memtable", "flush", "delete", "compact"):
            if stage == "delete":
                index.delete(lowest[:40:2])
                lowest = np.setdiff1d(lowest, lowest[:40:2])
            elif stage != "memtable":
                getattr(index, stage)()
            for query in queries:
                hits = index.search(query, K, dtw=dtw)
                assert hits.ids.tolist() == lowest[:K].tolist(), stage
                truth = oracle.distances(rows[:1], query, normalize, dtw)[0]
                assert hits.distances.tolist() == pytest.approx([truth] * K, abs=1e-6)
                assert hits.stats["series_read"] <= most_read, stage
        odd = index.search(queries[0], K, dtw=dtw, among=range(1, 10**12, 2))
        assert odd.ids.tolist() == lowest[lowest % 2 == 1][:K].tolist()


@pytest.mark.parametrize(("make", "count"), [(flat_among_noise, 100_000), (copies, 200_000)])
@pytest.mark.parametrize(
    "options", [{}, {"dtw": 2}, {"normalize": False}, {"layout": "full"}], ids=str
)
def test_a_large_tie_is_not_read(make, count, options):
    check_every_stage(make, count if SOAK or not options else 30_000, 1000, **options)


@pytest.mark.parametrize("make", [flat_among_noise, copies])
def test_every_kernel_set_settles_a_tie_by_ids(kernel_set, make):
    check_every_stage(make, 20_000, 1000)


def test_flat_rows_that_are_nearest_to_a_query_with_a_shape_are_not_read():
    rows, query = np.zeros((100_000, 256), "i1"), np.random.default_rng(1).standard_normal(256)
    rows[:2000] = np.random.default_rng(0).integers(-99, 99, (2000, 256))
    with coconut_lsm.open(None, 256) as index:
        index.add(rows)
        hits = index.search(query, K)
    assert hits.ids.tolist() == list(range(2000, 2000 + K)) and set(hits.distances) == {16}
    assert hits.stats["series_read"] <= 1000


def test_a_row_that_is_almost_a_copy_is_not_taken_for_one(kernel_set):
    rows = np.tile(NOISE[0].astype("f8"), (1000, 1))
    rows[700, 3] += 1e-6
    with coconut_lsm.open(None, LENGTH) as index:
        index.add(rows)
        assert index.search(rows[700], 2).ids.tolist() == [700, 0]


def test_a_long_flat_stretch_of_a_recording_is_not_read():
    with coconut_lsm.open_recordings(None, LENGTH) as ward:
        ward.append("bed", np.concatenate([NOISE[:100].ravel(), np.zeros(100_000)]))
        for step in (ward.verify, ward.flush):
            step()
            hits = ward.search(np.ones(LENGTH), K, exclusion=3)
            assert hits.offsets.tolist() == list(range(1600, 1620, 4))
            assert hits.stats["series_read"] <= len(ward) / 20
