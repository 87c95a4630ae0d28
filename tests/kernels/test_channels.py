"""Rows of several channels: none is lost, and every kernel set gives the same bits."""

import numpy as np
import pytest

import coconut_lsm
from coconut_lsm import kernels
from tests import oracle
from tests.kernels.shapes import COMPILED, awkward


def rows_and_queries(channels, length, count):
    """Rows that mix every kind of channel, and near copies, on which the bounds are tight."""
    random, kinds = np.random.default_rng(channels), awkward(length, channels)
    rows = kinds[random.integers(len(kinds), size=(count, channels))]
    rows[::2] = random.standard_normal((count // 2, channels, length)).cumsum(2)
    rows[::4] = rows[0] + random.standard_normal(rows[::4].shape) * random.random(
        (count // 4, 1, 1)
    )
    rows[8, 0], rows[12, -1], rows[5] = 3, 0, 7
    return rows, rows[[0, 1, 8, 5]]


def answers(index, queries, band, ranks):
    """Each is checked against the ranking of all rows, which no bound can have cut short."""
    every = index.search(queries, len(index), dtw=band)
    for k in ranks + 1:
        some = index.search(queries, k, dtw=band)
        assert some.ids.tolist() == every.ids[:, :k].tolist()
    for query, ids, distances in zip(queries, every.ids, every.distances, strict=True):
        for radius in distances[ranks]:
            within = index.search_within(query, radius, dtw=band)
            assert within.ids.tolist() == ids[distances <= radius].tolist()
    return every


@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize("band", [0, 2])
@pytest.mark.parametrize(("channels", "length"), [(2, 2), (3, 37), (17, 11), (256, 5)])
def test_no_row_is_lost_in_any_layout_or_kernel_set(monkeypatch, channels, length, band, normalize):
    (rows, queries), found = rows_and_queries(channels, length, 72), []
    band = min(band, length - 1)
    for layout, summary in [("sketch", "sax"), ("summary", "dft"), ("full", "sax")]:
        for name in kernels.available()[layout != "sketch" and bool(COMPILED) :]:
            monkeypatch.setenv("COCONUT_KERNELS", name)
            ranks = np.array([3] if name == "numpy" else [0, 3, 20])
            options = {"layout": layout, "summary": summary, "normalize": normalize, "sync": False}
            with coconut_lsm.open(None, length, channels=channels, **options) as index:
                index.add(rows[:66])
                index.flush()
                index.add(rows[66:])
                found.append(answers(index, queries, band, ranks))
    for other in found:
        oracle.assert_same(other, found[0])
    for query, ids, distances in zip(queries, found[0].ids, found[0].distances, strict=True):
        truth = oracle.distances(rows, query, normalize, band)
        oracle.assert_nearest(ids, distances, range(len(rows)), truth)


@pytest.mark.parametrize("band", [0, 2])
@pytest.mark.parametrize("channels", [1, 3, 17])
def test_skip_flat_leaves_out_rows_with_any_flat_channel(kernel_set, channels, band):
    rows, queries = rows_and_queries(channels, 19, 200)
    varied = np.flatnonzero(~oracle.has_flat_channel(rows))
    with coconut_lsm.open(None, 19, channels=channels, sync=False) as index:
        index.add(rows)
        for query in queries if channels > 1 else queries[:, 0]:
            for k in (3, len(rows)):
                hits = index.search(query, k, dtw=band, skip_flat=True)
                oracle.assert_exact(hits, rows[varied], query, k, varied, dtw=band)


@pytest.mark.parametrize(("channels", "length"), [(16, 65_536), (256, 4096)])
def test_the_largest_rows_are_exact(channels, length):
    random = np.random.default_rng(0)
    rows = random.standard_normal((1, channels, length), "f4").cumsum(2)
    rows = rows + random.standard_normal((4, channels, length), "f4")
    with coconut_lsm.open(None, length, channels=channels, sync=False) as index:
        index.add(rows[1:])
        index.flush()
        oracle.assert_exact(hits := index.search(rows[0], 3), rows[1:], rows[0])
        oracle.assert_same(index.search_within(rows[0], hits.distances[-1]), hits)
        assert index.search_within(rows[2], 0).ids.tolist() == [1]
