"""The key that sorts an index, against the public `invsax(sax(x))`.

It is the first 64 bits of invSAX, of the SAX symbols of the segment means, each taken at the middle
of its cell in a grid of 1/32. With uneven segments, a mean of n points is first scaled by
sqrt(n * segments / length).
"""

from statistics import NormalDist

import numpy as np
import pytest

import coconut_lsm
from coconut_lsm.summary import invsax, paa, sax, sax_from_invsax
from tests.oracle import walks

BREAKPOINTS = np.array([NormalDist().inv_cdf(cut / 256) for cut in range(1, 256)])


def keys_in_an_index(rows, segments):
    """The 8 bytes of each row's key, once a stored run is seen to be sorted by them."""
    with coconut_lsm.open(None, rows.shape[1], segments=segments) as index:
        index.add(rows)
        index.flush()
        [run] = [live.run for live in index._view().runs]
        keys = run.summarizer.key.of(run.codes(0, run.rows))
        assert (keys[1:] >= keys[:-1]).all()
        return keys[np.argsort(run.read("ids"))].astype(">u8").view("u1").reshape(-1, 8)


def head(words):
    return np.pad(invsax(words), [(0, 0), (0, 8)])[:, :8]


@pytest.mark.parametrize(
    ("length", "segments"), [(256, 16), (64, 8), (64, 64), (100, 16), (251, 3), (5, 16), (50, 24)]
)
def test_the_key_is_invsax_of_the_middles_of_the_cells_of_the_means(kernel_set, length, segments):
    rows = np.concatenate([walks(2000, length), np.eye(length), -np.eye(length)])
    means = paa(rows, segments)
    count = means.shape[1]
    points = np.diff(np.arange(count + 1) * length // count)
    cells = 32 * means * np.sqrt(points * count / length)
    clear = (np.abs(cells - np.rint(cells)) > 1e-4).all(axis=1)  # of where rounding decides
    words = np.searchsorted(BREAKPOINTS, (np.floor(cells) + 0.5) / 32)
    assert clear[:2000].mean() > 0.95
    assert np.array_equal(keys_in_an_index(rows, segments)[clear], head(words)[clear])


@pytest.mark.parametrize(
    ("segments", "furthest", "share"), [(64, 0, 0), (32, 1, 0.24), (16, 1, 0.41), (8, 2, 1)]
)
def test_a_symbol_differs_from_sax_only_across_a_breakpoint_in_its_cell(segments, furthest, share):
    rows, bits = walks(10_000, 256), 64 // segments
    keys, means = keys_in_an_index(rows, segments), paa(rows, segments)
    ours = sax_from_invsax(keys, segments, bits=bits).astype(int)
    public = sax(rows, segments, bits=bits)
    assert np.abs(ours - public).max() == furthest
    assert np.array_equal(ours >> bits - 1, public >> bits - 1)
    cuts = BREAKPOINTS[2 ** (8 - bits) - 1 :: 2 ** (8 - bits)]
    assert np.isin(np.floor(32 * means[ours != public]), np.floor(32 * cuts)).all()
    assert (keys != head(sax(rows, segments))).any(axis=1).mean() == pytest.approx(share, abs=0.015)
