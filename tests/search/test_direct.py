"""The direct paths take over where the cascade cannot prune, and change no bit of an answer."""

import numpy as np
import pytest

import coconut_lsm
from coconut_lsm import kernels
from tests import oracle
from tests.oracle import assert_exact, assert_same, walks

ROWS = walks(6000, 40)
QUERIES = walks(3, 40, seed=1)
K = 1500


@pytest.fixture(autouse=True, params=[name for name in kernels.available() if name != "numpy"])
def compiled_backend(request, monkeypatch):
    """Run each test on every compiled backend. The NumPy reference has no direct paths."""
    monkeypatch.setenv("COCONUT_KERNELS", request.param)


def noise(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def fill(index, rows):
    """Put the rows in two runs and the memtable. The id and the time of a row are its position."""
    for part, positions in enumerate(np.array_split(np.arange(len(rows)), 3)):
        index.add(rows[positions], times=positions)
        if part < 2:
            index.flush()


def by_cascade(index, queries, k, **options):
    """Search with an epsilon that is too small to have any effect, except to bar direct paths."""
    return index.search(queries, k, epsilon=1e-300, **options)


def assert_large_path(hits, rows):
    """The rows of the queries' own leaves are counted twice, which the cascade never does."""
    assert hits.stats["passed_envelope"] > rows


def assert_dense_path(hits, rows):
    """Rows pass the sketches for every query but the first, and yet few series are read."""
    assert hits.stats["passed_sketch"] >= (len(hits.ids) - 1) * rows
    assert hits.stats["series_read"] <= 3 * rows


@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize("threads", [1, 3])
def test_a_large_k_reads_little_more_than_its_hits(path, normalize, threads):
    with coconut_lsm.open(path, 40, normalize=normalize, threads=threads, sync=False) as index:
        fill(index, ROWS)
        batch = index.search(QUERIES, K)
        assert_large_path(batch, len(QUERIES) * len(ROWS))
        assert_same(batch, by_cascade(index, QUERIES, K))
        for k in (K, len(ROWS) - 1, len(ROWS) + 1):
            hits = index.search(QUERIES[0], k)
            assert_exact(hits, ROWS, QUERIES[0], k, normalize=normalize)
            assert hits.times.tolist() == hits.ids.tolist()
            assert hits.distances[:K].tolist() == batch.distances[0].tolist()
            assert_large_path(hits, len(ROWS))
            assert hits.stats["series_read"] < 1.4 * k


def test_a_large_k_among_many_more_ties_takes_the_lowest_ids():
    with coconut_lsm.open(None, 40) as index:
        fill(index, ROWS)
        hits = index.search(np.ones(40), K)  # Every row is as far from a flat query as any other.
        assert_large_path(hits, len(ROWS))
        assert hits.ids.tolist() == list(range(K))


@pytest.mark.parametrize("normalize", [True, False])
def test_a_large_radius_includes_its_edge(normalize):
    query = QUERIES[0]
    with coconut_lsm.open(None, 40, normalize=normalize) as index:
        fill(index, ROWS)
        every = index.search_within(query, 1e9)
        assert_exact(every, ROWS, query, normalize=normalize)
        assert_large_path(every, len(ROWS))
        for count, limit in [(3000, None), (5900, None), (4000, 2000)]:
            hits = index.search_within(query, every.distances[count - 1], limit=limit)
            assert hits.ids.tolist() == every.ids[: limit or count].tolist()
            assert_large_path(hits, len(ROWS))
        near = index.search_within(query, every.distances[50])
        assert near.stats["passed_summary"] < len(ROWS) / 2


@pytest.mark.parametrize("normalize", [True, False])
def test_large_answers_keep_filters_flat_rows_and_ties(normalize):
    rows = ROWS.reshape(-1, 2, 20).copy()
    rows[::7, 0] = 3
    rows[1::2] = rows[1]
    queries = np.stack([rows[0], rows[1], rows[2], rows[7]])
    ids = np.arange(len(rows))
    live = ids % 11 > 0
    cases = [
        ({}, live),
        ({"skip_flat": True}, live & ~oracle.has_flat_channel(rows)),
        ({"since": 100, "until": 4100}, live & (ids >= 100) & (ids < 4100)),
        ({"among": ids[ids % 5 > 1]}, live & (ids % 5 > 1)),
    ]
    with coconut_lsm.open(None, 20, channels=2, normalize=normalize) as index:
        fill(index, rows)
        index.delete(ids[~live])
        for options, passing in cases:
            for k in (K, len(rows)):
                assert_same(
                    index.search(queries, k, **options),
                    by_cascade(index, queries, k, **options),
                )
            hits = index.search(queries[2], K, **options)
            assert_exact(hits, rows[passing], queries[2], K, ids[passing], normalize=normalize)
            assert_large_path(hits, passing.sum())


def test_many_records_keep_their_queries_and_times():
    """Several threads write them, in ranges that ignore where a query's hits end."""
    queries = np.insert(walks(4, 40, seed=2), 2, QUERIES[0] + 1e6, axis=0)
    with coconut_lsm.open(None, 40, normalize=False, threads=3) as index:
        fill(index, ROWS)
        answers = index.search_within(queries, 1e3)
    assert [len(hits.ids) for hits in answers] == [6000, 6000, 0, 6000, 6000]
    for hits, query in zip(answers, queries, strict=True):
        assert_exact(hits, ROWS, query, radius=1e3, normalize=False)
        assert hits.times.tolist() == hits.ids.tolist()


def test_large_answers_keep_flat_rows_of_one_channel():
    rows = ROWS.copy()
    rows[::7] = 3
    with coconut_lsm.open(None, 40) as index:
        fill(index, rows)
        for skip_flat in (False, True):
            hits = index.search(rows[1:-1:1000], 4000, skip_flat=skip_flat)
            assert_large_path(hits, 6 * len(rows))
            assert_same(hits, by_cascade(index, rows[1:-1:1000], 4000, skip_flat=skip_flat))


def test_a_large_answer_among_copies_reads_few_of_them():
    with coconut_lsm.open(None, 40) as index:
        index.load(np.tile(ROWS[0], (6000, 1)))
        hits = index.search(QUERIES[0], K)
    assert hits.ids.tolist() == list(range(K))
    assert hits.stats["series_read"] < 200


def test_large_answers_span_every_magnitude():
    rows = ROWS * np.logspace(-140, 140, 15).repeat(400)[:, None]
    with coconut_lsm.open(None, 40, normalize=False) as index:
        index.add(rows)
        for k in (1100, 5000):
            hits = index.search(rows[::1300], k)
            assert_large_path(hits, 5 * len(rows))
            assert_same(hits, by_cascade(index, rows[::1300], k))


@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize(("shape", "threads"), [((16_411,), 1), ((67, 250), 3)])
def test_long_rows_of_noise_are_read_once_for_all_queries(path, shape, threads, normalize):
    rows = noise((150, *shape))
    rows[5] = rows[6] = rows[140]
    rows[7, ..., 3] = 1e4
    queries = noise((20, *shape), seed=1)
    queries[1] = rows[5]
    queries[2] = rows[7]
    channels = shape[0] if len(shape) == 2 else 1
    options = {"channels": channels, "normalize": normalize, "threads": threads, "sync": False}
    with coconut_lsm.open(path, shape[-1], **options) as index:
        fill(index, rows)
        hits = index.search(queries, 2)
        assert_dense_path(hits, len(rows))
        assert_same(hits, by_cascade(index, queries, 2))
    assert hits.ids[1].tolist() == [5, 6]
    for q in (2, 19):
        truth = oracle.distances(rows, queries[q], normalize)
        oracle.assert_nearest(hits.ids[q], hits.distances[q], range(len(rows)), truth, 2)


@pytest.mark.parametrize("normalize", [True, False])
def test_the_dense_product_keeps_filters_flat_channels_and_radii(normalize):
    rows = noise((160, 64, 256))
    rows[::9, 5] = 0
    queries = noise((16, 64, 256), seed=1)
    queries[3::4, 5:7] = 1
    cases = [
        ({"skip_flat": True}, 159),
        ({"since": 10, "until": 150}, 139),
        ({"among": range(8, 160)}, 151),
    ]
    with coconut_lsm.open(None, 256, channels=64, normalize=normalize) as index:
        fill(index, rows)
        index.delete([20])
        for options, passing in cases:
            hits = index.search(queries, 4, **options)
            assert_dense_path(hits, passing)
            assert_same(hits, by_cascade(index, queries, 4, **options))
        radius = hits.distances[5, -1]
        nearest = by_cascade(index, queries, len(rows))
        for q, found in enumerate(index.search_within(queries, radius)):
            assert found.ids.tolist() == nearest.ids[q, nearest.distances[q] <= radius].tolist()


def test_many_queries_without_sketches_take_several_passes_and_rounds():
    rows = noise((9000, 72))
    queries = noise((400, 72), seed=1)
    with coconut_lsm.open(None, 72, layout="summary") as index:
        index.load(rows)
        hits = index.search(queries, 3)
    assert hits.stats["series_read"] < 140 * len(rows)  # The first batch has 128 queries.
    for q, (ids, truth) in enumerate(oracle.many_distances(rows, queries, keep=10)):
        oracle.assert_nearest(hits.ids[q], hits.distances[q], ids, truth, 3)


def test_long_rows_that_prune_stay_with_the_cascade():
    rows = walks(500, 4096)
    with coconut_lsm.open(None, 4096) as index:
        index.add(rows)
        assert index.search(walks(16, 4096, seed=1)).stats["series_read"] < len(rows)
