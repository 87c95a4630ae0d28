"""Rows visited and bytes written do not depend on the machine, so they are pinned here.

A change that moves one has changed the method. If it is for the better, pin the new figure.
"""

import pytest

import coconut_lsm
from coconut_lsm.storage import files
from tests.oracle import walks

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
    assert written / len(ROWS) == pytest.approx(1621, rel=0.005)
    assert index.stats()["disk_bytes"] / len(ROWS) == pytest.approx(1390, rel=0.005)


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
