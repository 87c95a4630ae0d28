"""Rows visited and bytes written do not depend on the machine, so they are pinned here.

A change that moves one has changed the method. If it is for the better, pin the new figure.
"""

import numpy as np
import pytest

import coconut_lsm
from coconut_lsm.storage import files
from tests.oracle import banded, walks

ROWS, QUERIES = walks(60_000, 256), walks(20, 256, seed=1)


@pytest.fixture(scope="module")
def streamed(tmp_path_factory):
    """The index, and the bytes that streaming it wrote. Each flush waits for its merges."""
    written, write = [], files.system.write

    def counted(file, offset, data):
        written.append(memoryview(data).nbytes)
        write(file, offset, data)

    with coconut_lsm.open(tmp_path_factory.mktemp("work") / "index", 256, threads=1) as index:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(files.system, "write", counted)
            for start in range(0, len(ROWS), 10_000):
                index.add(ROWS[start : start + 10_000])
                index.flush()
        yield index, sum(written)


def test_the_bytes_written_and_kept_for_each_row(streamed):
    index, written = streamed
    assert [run["rows"] for run in index.stats()["runs"]] == [40_000, 10_000, 10_000]
    assert written / len(ROWS) == pytest.approx(1643, rel=0.005)
    assert index.stats()["disk_bytes"] / len(ROWS) == pytest.approx(1412, rel=0.005)


@pytest.mark.skipif(not coconut_lsm.kernel_info()["compiled"], reason="the reference reads more")
def test_the_rows_that_reach_each_stage(streamed):
    found = [streamed[0].search(query, k=10).stats for query in QUERIES]
    mean = {name: sum(stats[name] for stats in found) / len(found) for name in found[0]}
    pinned = {
        "runs_visited": 3,
        "leaves_visited": 465,
        "passed_envelope": 29706,
        "passed_summary": 1168,
        "passed_sketch": 79,
        "series_read": 26,
    }
    assert mean == pytest.approx(pinned, rel=0.03)


def test_few_rows_of_a_band_reach_the_sketches(kernel_set):
    """Summaries alone pass nine in ten of these."""
    with coconut_lsm.open(None, 256, threads=1) as index:
        index.load(banded(40_000, 256))
        found = [index.search(query, k=10).stats for query in banded(10, 256, seed=1)]
    passed = sum(stats["passed_summary"] for stats in found) / len(found)
    assert passed == pytest.approx({"numpy": 665, "baseline": 1055}.get(kernel_set, 1160), rel=0.05)


@pytest.mark.skipif(not coconut_lsm.kernel_info()["compiled"], reason="the reference reads more")
def test_older_runs_of_another_band_cost_little_though_the_matches_come_last():
    with coconut_lsm.open(None, 128, threads=1) as index:
        for seed, band in enumerate([(0.2, 0.3), (0.2, 0.3), (0.29, 0.4)]):
            index.load(banded(33_000, 128, *band, seed))
        stats = index.search(banded(10, 128, 0.29, 0.4, 9), k=10).stats
    assert stats["passed_summary"] / 10 < 1500  # 2,600 if the runs are swept one after another


@pytest.fixture(scope="module")
def small_and_large(tmp_path_factory):
    """The folders of two runs, the second of ten times the rows. Each label has 100."""
    paths = [tmp_path_factory.mktemp("narrow") / "index" for _ in range(2)]
    for path, count in zip(paths, (20_000, 200_000), strict=True):
        labels = [str(row % (count // 100)) for row in range(count)]
        with coconut_lsm.open(path, 16, sync=False) as index:
            index.add(walks(count, 16), times=np.arange(count), labels=labels)
            index.delete([count - 5])  # so that `last` cannot be had by subtraction
            index.compact()
    return paths


def pages_checked(index):
    return sum(int(live.run._pages[2].sum()) for live in index._view().runs)


@pytest.mark.skipif(not coconut_lsm.kernel_info()["compiled"], reason="the reference reads more")
@pytest.mark.parametrize(
    "only",
    [
        {"label": "7"},
        {"last": 100},
        {"among": range(100)},
        {"among": [*range(100)]},
        {"until": 100},
    ],
    ids=lambda only: str(only)[:18],
)
def test_a_narrow_question_visits_its_own_rows_at_any_size(small_and_large, only):
    for path in small_and_large:
        with coconut_lsm.open(path, read_only=True, threads=1) as index:
            stats = index.search(walks(1, 16, 1), k=10, **only).stats
            assert stats["passed_envelope"] == 100 >= stats["leaves_visited"]
            assert stats["series_read"] <= 40


@pytest.mark.skipif(not coconut_lsm.kernel_info()["compiled"], reason="the reference reads more")
@pytest.mark.parametrize("only", [{"last": 3}, {"until": 3}, {"label": "absent"}], ids=str)
def test_finding_a_few_rows_reads_about_as_many_pages_at_ten_times_the_size(small_and_large, only):
    pages = []
    for path in small_and_large:
        with coconut_lsm.open(path, read_only=True) as index:
            index.ids(**only)
            pages.append(pages_checked(index))
    assert 0 < pages[1] <= 2 * pages[0]
