"""Searches stay exact, and read little, when their files are evicted from the page cache."""

import os
import time
from pathlib import Path

import numpy as np
import pytest

import coconut_lsm
from coconut_lsm.storage import files
from tests import oracle
from tests.kernels.shapes import COMPILED

ROWS = 40_000
WALKS = oracle.walks(ROWS, 256)
QUERIES = oracle.walks(6, 256, seed=1)

pytestmark = [
    pytest.mark.skipif(not os.path.exists("/proc/self/io"), reason="needs Linux's counts of I/O"),
    pytest.mark.skipif(not COMPILED, reason="only the compiled kernels plan their reads"),
]


def bytes_read():
    lines = Path("/proc/self/io").read_text().splitlines()
    return int(dict(line.split(": ") for line in lines)["read_bytes"])


def after_eviction(folder, search):
    """Evict every file under the folder, and return the search's result and its bytes read."""
    files.drop_resident_pages()
    for path in filter(Path.is_file, folder.rglob("*")):
        with path.open("rb") as file:
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    time.sleep(0.02)  # Searches look at the page cache at most every 10 ms.
    before = bytes_read()
    result = search()
    if bytes_read() == before:
        pytest.skip("the temporary folder is not on a disk")
    return result, bytes_read() - before


@pytest.mark.parametrize("kernel_set", COMPILED, indirect=True)
@pytest.mark.parametrize("options", [{}, {"normalize": False}, {"layout": "full"}], ids=str)
def test_every_kind_of_search_gives_the_same_hits_after_an_eviction(kernel_set, path, options):
    rows = WALKS.copy()
    rows[100:140] = QUERIES[0]  # More rows tie than are wanted, so their ids decide.
    rows[::1000] = 1
    with coconut_lsm.open(path, 256, sync=False, **options) as index:
        index.add(rows, times=np.arange(ROWS))
        index.flush()
        index.delete(range(0, ROWS, 7))
        ids = np.flatnonzero(np.arange(ROWS) % 7)
        normalize = "normalize" not in options
        hits, _ = after_eviction(path, lambda: index.search(QUERIES[1], 10))
        oracle.assert_exact(hits, rows[ids], QUERIES[1], 10, ids, normalize=normalize)
        searches = [
            lambda: index.search(QUERIES, 10),
            lambda: index.search(QUERIES[1], 3000),
            lambda: index.search(QUERIES[2], 5, since=5000, skip_flat=True),
            lambda: index.search(QUERIES[3], 5, dtw=2),
            lambda: index.search(QUERIES[4], 5, leaves=20),
            lambda: index.search_within(QUERIES[1], hits.distances[-1]),
        ]
        for search in searches:
            cold, _ = after_eviction(path, search)
            index.verify()  # This reads every file back into the cache.
            time.sleep(0.02)
            warm = search()
            for name in ("ids", "distances", "times"):
                assert np.array_equal(getattr(cold, name), getattr(warm, name))


@pytest.mark.parametrize("layout", ["sketch", "summary"])
def test_a_query_reads_about_one_page_per_series_after_each_eviction(path, layout):
    with coconut_lsm.open(path, 256, sync=False, layout=layout) as index:
        index.add(WALKS)
    with coconut_lsm.open(path, read_only=True, threads=1) as index:
        run_bytes = index.stats()["run_bytes"]
        for query in QUERIES:
            hits, read = after_eviction(path, lambda query=query: index.search(query, 1))
            oracle.assert_exact(hits, WALKS, query, 1)
            if layout == "sketch":
                assert hits.stats["passed_summary"] < 400
            # A fault would read its neighbours too, and so all of the logs within a few queries.
            assert read < run_bytes + 4 * 4096 * hits.stats["passed_sketch"]


@pytest.mark.parametrize("kind", ["noise", "tree", "materialized tree", "recordings"])
def test_other_data_and_indexes_stay_exact_after_an_eviction(tmp_path, kind):
    rows = np.diff(WALKS, prepend=0) if kind == "noise" else WALKS
    if kind == "recordings":
        index = coconut_lsm.open_recordings(tmp_path / "index", 256, sync=False)
        index.append("a", np.diff(WALKS[:1200].ravel().astype("f8")).clip(-3, 3).cumsum())
    elif kind == "noise":
        index = coconut_lsm.open(tmp_path / "index", 256, sync=False)
        index.add(rows)
    else:
        np.save(tmp_path / "rows.npy", rows)
        index = coconut_lsm.CoconutTree.build(
            tmp_path / "rows.npy", tmp_path / "index", materialized=kind != "tree"
        )
    with index:
        if "tree" not in kind:
            index.flush()
        for queries in (rows[7] + QUERIES[0] / 4, rows[:6] + QUERIES / 4):
            warm = index.search(queries, 5)
            cold, _ = after_eviction(tmp_path, lambda queries=queries: index.search(queries, 5))
            assert np.array_equal(cold.ids, warm.ids)
            assert np.array_equal(cold.distances, warm.distances)
        if kind != "recordings":
            cold, _ = after_eviction(tmp_path, lambda: index.search(queries[0], 5))
            oracle.assert_exact(cold, rows, queries[0], 5)
