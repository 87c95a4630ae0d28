"""Naive answers. Nothing here comes from the package under test.

Rows are (n, length), or (n, channels, length); a query is one such row.
"""

import math

import numpy as np


def znorm(rows):
    rows = np.asarray(rows, np.float64)
    flat = rows.max(-1, keepdims=True) == rows.min(-1, keepdims=True)
    centred = rows - rows[..., :1]
    # Scaled before the mean is taken, which would round a subnormal series' own away.
    centred = centred / np.where(flat, 1, np.abs(centred).max(-1, keepdims=True))
    centred = centred - centred.mean(-1, keepdims=True)
    return np.where(flat, 0, centred / np.where(flat, 1, centred.std(-1, keepdims=True)))


def warped(rows, query, band):
    """The textbook cost matrix, for all rows at once. One path serves every channel."""
    length = query.shape[-1]
    query = query.reshape(-1, length)
    rows = rows.reshape(len(rows), *query.shape)
    above = np.full((length + 1, len(rows)), np.inf)
    above[0] = 0
    for i in range(1, length + 1):
        cells = np.full_like(above, np.inf)
        for j in range(max(1, i - band), min(length, i + band) + 1):
            best = np.minimum(np.minimum(above[j], above[j - 1]), cells[j - 1])
            cells[j] = ((rows[:, :, j - 1] - query[:, i - 1]) ** 2).sum(1) + best
        above = cells
    return np.sqrt(above[length])


def distances(rows, query, normalize=True, dtw=0):
    prepare = znorm if normalize else lambda values: np.asarray(values, np.float64)
    query, found = prepare(query), [np.empty(0)]
    for start in range(0, len(rows), 2048):
        some = prepare(rows[start : start + 2048])
        if dtw:
            found.append(warped(some, query, dtw))
        else:
            found.append(np.linalg.norm((some - query).reshape(len(some), -1), axis=1))
    return np.concatenate(found)


def has_flat_channel(rows):
    rows = np.asarray(rows)
    flat = rows.max(-1) == rows.min(-1)
    return flat.any(1) if rows.ndim == 3 else flat


def correlations(rows, query):
    """Pearson's, averaged over the channels. NaN where the row has a flat channel."""
    products = (znorm(rows) * znorm(query)).mean(-1)
    found = products.mean(1) if products.ndim == 2 else products
    return np.where(has_flat_channel(rows), np.nan, found)


def many_distances(rows, queries, keep=200):
    """For large data: a float64 matrix product picks each query's `keep` nearest, then
    `distances` measures those. Returns (row numbers, distances) for each query."""
    normal, squares = znorm(queries), []
    for start in range(0, len(rows), 4096):
        some = znorm(rows[start : start + 4096])
        squares.append((some * some).sum(1) - 2 * normal @ some.T)
    nearest = np.argpartition(np.hstack(squares), min(keep, len(rows) - 1), axis=1)[:, :keep]
    return [(near, distances(rows[near], q)) for near, q in zip(nearest, queries, strict=True)]


def assert_nearest(found_ids, found_distances, ids, truth, k=math.inf, radius=math.inf):
    """The hits are the k nearest within the radius, up to rounding among near ties."""
    found = list(zip(found_distances.tolist(), found_ids.tolist(), strict=True))
    assert found == sorted(set(found)), "hits must be distinct, by distance and then id"
    true = dict(zip(np.asarray(ids).tolist(), truth.tolist(), strict=True))
    assert {id_ for _, id_ in found} <= true.keys()
    close = {"rtol": 1e-9, "atol": 1e-7}
    np.testing.assert_allclose(found_distances, [true[id_] for _, id_ in found], **close)
    np.testing.assert_allclose(found_distances, np.sort(truth)[: len(found)], **close)
    slack = 0 if math.isinf(radius) else 1e-7 + 1e-9 * radius
    fewest, most = ((truth <= radius + side * slack).sum() for side in (-1, 1))
    assert min(k, fewest) <= len(found) <= min(k, most)


def assert_exact(hits, rows, query, k=math.inf, ids=None, radius=math.inf, **metric):
    ids = np.arange(len(rows)) if ids is None else ids
    assert_nearest(hits.ids, hits.distances, ids, distances(rows, query, **metric), k, radius)


def walks(rows, length, seed=0, dtype=np.float32):
    return np.random.default_rng(seed).standard_normal((rows, length)).cumsum(1).astype(dtype)


def assert_same(hits, other):
    """Two answers agree to the last bit."""
    assert hits.ids.tolist() == other.ids.tolist()
    assert hits.distances.tolist() == other.distances.tolist()


def scanned(batches):
    """Each row as [id, values, time, label], in Python's own types, which round nothing."""
    columns = ((b.ids.tolist(), b.values.tolist(), b.times.tolist(), b.labels) for b in batches)
    return [list(row) for some in columns for row in zip(*some, strict=True)]


def windows(samples, length, stride=1):
    """The offsets and rows of the windows that touch no gap, of (n,) or (channels, n) samples."""
    samples = np.asarray(samples)
    offsets = np.arange(0, samples.shape[-1] - length + 1, stride)
    values = np.moveaxis(samples[..., offsets[:, None] + np.arange(length)], -2, 0)
    whole = ~np.isnan(values).any(axis=tuple(range(1, values.ndim)))
    return offsets[whole], values[whole]


def assert_greedy(hits, profiles, exclusion, k=math.inf, radius=math.inf):
    """Each hit is the best window that those before it leave, and none is missing at the end.

    `profiles` has (offsets, distances) for each recording's name.
    """
    left = dict(profiles)

    def best():
        return min((truth.min(initial=np.inf) for _, truth in left.values()), default=np.inf)

    for name, offset, found in zip(hits.recordings, hits.offsets, hits.distances, strict=True):
        offsets, truth = left[name]
        assert offset in offsets
        np.testing.assert_allclose([truth[offsets == offset][0], best()], found, 1e-9, 1e-7)
        clear = np.abs(offsets - offset) > exclusion
        left[name] = offsets[clear], truth[clear]
    assert len(hits.ids) <= k and (hits.distances <= radius).all()
    assert len(hits.ids) == k or best() >= radius * (1 - 1e-9) - 1e-7


def band_passed(size, low, high, seed=0):
    """Noise between two frequencies, in cycles a sample."""
    spectrum = np.fft.rfft(np.random.default_rng(seed).standard_normal(size), axis=-1)
    length = np.atleast_1d(size)[-1]
    frequencies = np.fft.rfftfreq(length)
    return np.fft.irfft(spectrum * ((low <= frequencies) & (frequencies <= high)), length)


def banded(rows, length, low=0.02, high=0.08, seed=0):
    """Rows cut from such noise."""
    return band_passed(rows * length, low, high, seed).reshape(rows, length).astype(np.float32)
