"""No lower bound exceeds the distance, and no upper bound falls short of it.

A row is asked for with its own distance as the radius: a bound above that would lose it.
"""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from coconut_lsm.kernels.layout import FOUND, HIGHEST, LOWEST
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


def assert_no_row_is_lost(kernel_set, rows, query, band, options):
    shape, band = summarizer(kernel_set, len(query), **options), min(band, len(query) - 1)
    columns = {**shape.of_series(rows), "series": rows, "ids": np.arange(len(rows))}
    run = pack_run(sorted_rows(columns, shape), shape, 64)

    def search(k, radius):
        targets = ((run.part, None, LOWEST, HIGHEST, LOWEST),)
        raw, _, _ = shape.kernels.search(
            targets, query[None], np.array([radius]), k, band, 0, 0, 0, 1
        )
        return np.frombuffer(raw, FOUND)

    every = search(len(rows), np.inf)
    truth = oracle.distances(rows, query, options["normalize"], band)
    oracle.assert_nearest(every["id"], every["distance"], range(len(rows)), truth)
    for rank in range(0, len(rows), 1 + len(rows) // (3 if kernel_set == "numpy" else 40)):
        radius = every["distance"][rank]
        assert search(HIGHEST, radius).tolist() == every[every["distance"] <= radius].tolist()
        assert search(rank + 1, np.inf).tolist() == every[: rank + 1].tolist()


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
