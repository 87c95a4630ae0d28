"""No lower bound exceeds the distance, and no upper bound falls short of it.

A row is asked for with its own distance as the radius: a bound above that would lose it.
"""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from coconut_lsm.kernels.layout import HIGHEST, HIT_DTYPE
from coconut_lsm.kernels.requests import Request, SearchSource
from coconut_lsm.storage.run_writer import pack_run, sorted_rows
from tests import oracle
from tests.conftest import SOAK
from tests.kernels.shapes import awkward, summarizer

SETTINGS = st.fixed_dictionaries(
    {
        "normalize": st.booleans(),
        "layout": st.sampled_from(["sketch", "summary"]),
        "summary": st.sampled_from(["sax", "dft"]),
        "segments": st.sampled_from([16, 1, 5, 64]),
    }
)
BANDS = st.sampled_from([0, 0, 1, 4])


def searcher(kernel_set, rows, band, options):
    """A function that gives a batch's hits, one query after another, from a run of the rows."""
    shape = summarizer(kernel_set, rows.shape[1], **options)
    columns = {**shape.of_series(rows), "series": rows, "ids": np.arange(len(rows))}
    run = pack_run(sorted_rows(columns, shape), shape, 64)

    def search(queries, k, radii):
        sources = (SearchSource(run.for_kernel),)
        raw, _, _ = shape.kernels.search(Request(sources, queries, np.array(radii), k, band))
        return np.frombuffer(raw, HIT_DTYPE)

    return search


def assert_no_row_is_lost(kernel_set, rows, query, band, options):
    band = min(band, len(query) - 1)
    search = searcher(kernel_set, rows, band, options)
    every = search(query[None], len(rows), [np.inf])
    truth = oracle.distances(rows, query, options["normalize"], band)
    oracle.assert_nearest(every["id"], every["distance"], range(len(rows)), truth)
    step = 1 + len(rows) // (3 if kernel_set == "numpy" else 40)
    for rank in range(0, len(rows), step):
        assert search(query[None], rank + 1, [np.inf]).tolist() == every[: rank + 1].tolist()
    for radius in every["distance"][::step]:
        within = every[every["distance"] <= radius].tolist()
        assert search(query[None], HIGHEST, [radius]).tolist() == within
        # Queries that crowd one block take other loops.
        assert search(np.tile(query, (5, 1)), HIGHEST, [radius] * 5).tolist() == within * 5


@settings(max_examples=600 if SOAK else 20)
@given(
    length=st.sampled_from([2, 5, 17, 64, 100, 251]),
    seed=st.integers(0, 2**32),
    scale=st.sampled_from([1, 1e-30, 1e-6, 1e9, 1e100]),
    band=BANDS,
    options=SETTINGS,
)
def test_no_awkward_series_is_pruned(kernel_set, length, seed, scale, band, options):
    rows = awkward(length, seed, each=1 + seed % 7) * scale
    query = awkward(length, seed + seed % 2, each=1)[seed % 11] * scale
    assert_no_row_is_lost(kernel_set, rows, query, band, options)


@settings(max_examples=2000 if SOAK else 30)
@given(
    values=arrays(
        "f8", st.tuples(st.integers(2, 4), st.integers(2, 20)), elements=st.floats(-1e150, 1e150)
    ),
    band=BANDS,
    options=SETTINGS,
)
def test_no_series_of_any_floats_is_pruned(kernel_set, values, band, options):
    assert_no_row_is_lost(kernel_set, values[1:], values[0], band, options)


@pytest.mark.parametrize("segments", [16, 7])
@pytest.mark.parametrize("length", [40, 128, 256, 300, 1100])
def test_a_batch_of_unlike_queries_loses_no_row(kernel_set, length, segments):
    """Noise crowds every block and walks a few, and the last block is not full."""
    random = np.random.default_rng(length)
    count = 5 if kernel_set == "numpy" else 140  # more than are searched together
    rows, queries = (random.standard_normal((n, length)) for n in (1500, count))
    for series in (rows, queries):
        series[::3] = series[::3].cumsum(1)
    search = searcher(kernel_set, rows, 0, {"segments": segments})
    nearest = search(queries, 4, [np.inf] * count).reshape(count, 4)
    for query, found in list(zip(queries, nearest, strict=True))[:: 1 + count // 10]:
        truth = oracle.distances(rows, query, True, 0)
        oracle.assert_nearest(found["id"], found["distance"], range(len(rows)), truth, 4)
    assert search(queries, HIGHEST, nearest["distance"][:, -1]).tolist() == nearest.ravel().tolist()
    alone = [search(query[None], 4, [np.inf]).tolist() for query in queries]
    assert nearest.tolist() == alone
