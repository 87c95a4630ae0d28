"""The programs and the indexes of release 0.1 go on working."""

from pathlib import Path

import numpy as np
import pytest

import coconut_lsm
from coconut_lsm.search.conditions import SCANNED_ROWS
from tests.durability.disk import image_of
from tests.durability.file_systems import Recorder, Watched
from tests.durability.recovering import assert_no_litter
from tests.fixtures.released import copied, manifest_version, workload_on
from tests.oracle import assert_exact, scanned, walks

MANUAL = Path(__file__).parent / "fixtures" / "manual-0.1"
SERIES = ["series", "series-large"]
LSM = [*SERIES, "recordings"]


@pytest.mark.parametrize("page", ["README", "guide", "recipes", "files", "durability"])
def test_the_python_examples_of_its_manual_run_unchanged(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    file = MANUAL / f"{page}.txt"
    exec(compile(file.read_text(), file, "exec"), {"__name__": "example"})


@pytest.mark.parametrize("name", LSM)
def test_reading_backing_up_and_repairing_change_no_file_and_lose_nothing(name, path, tmp_path):
    copied(name, path)
    workload, before = workload_on(name, count=0), image_of(path)
    with Recorder(path) as recorder, workload.open(path, read_only=True) as index:
        index.refresh()
        workload.check(index)
        index.verify()
        index.backup(tmp_path / "backup")
    report = coconut_lsm.repair(path, tmp_path / "repaired")
    assert report["exact"] and report["problems"] == []
    assert recorder.trace == [] and image_of(path) == before and manifest_version(path) == 1
    for copy in ("backup", "repaired"):
        with workload.open(tmp_path / copy) as index:
            workload.check(index)
            index.verify()


@pytest.mark.parametrize("name", LSM)
def test_repair_needs_no_manifest(name, path, tmp_path):
    copied(name, path)
    (path / "MANIFEST").unlink()
    coconut_lsm.repair(path, tmp_path / "repaired")
    workload = workload_on(name, count=0)
    with workload.open(tmp_path / "repaired") as index:
        workload.check(index)


def check_filters(index, rows):
    """`rows` are [id, values, time, label], in order of arrival."""
    assert scanned(index.scan()) == sorted(rows)
    for only, passing in [
        ({"label": "label 3"}, [row for row in rows if row[3] == "label 3"]),
        ({"since": 40, "until": 50}, [row for row in rows if 40 <= row[2] < 50]),
        ({"last": 5}, rows[-5:]),
        ({"last": len(rows) - 9}, rows[9:]),
    ]:
        ids, values, _, _ = zip(*passing, strict=True)
        assert index.ids(**only).tolist() == sorted(ids)
        assert_exact(index.search(rows[0][1], 3, **only), np.array(values), rows[0][1], 3, ids)


@pytest.mark.parametrize("name", SERIES)
def test_runs_that_have_no_orders_are_listed_filtered_and_expired(name, path, kernel_set):
    rows = copied(name, path)["rows"]
    with coconut_lsm.open(path, read_only=True) as reader:
        check_filters(reader, rows)
    with coconut_lsm.open(path, sync=False) as index:
        left = [row for row in rows if row[2] >= 8]
        assert index.expire(8) == len(rows) - len(left)
        oldest = index._view().runs[0].run
        assert name == "series" or (
            oldest.rows > SCANNED_ROWS and not oldest.has_secondary_index("times")
        )
        check_filters(index, left)
        index.compact()
        assert index._view().runs[0].run.has_secondary_index("times")
        check_filters(index, left)


@pytest.mark.parametrize("name", LSM)
def test_writing_migrates_and_a_reader_follows(name, path):
    copied(name, path)
    workload = workload_on(name)
    with Watched(), workload.open(path, read_only=True) as reader, workload.open(path) as index:
        for number in range(len(workload.steps)):
            workload.apply(index, number)
            assert manifest_version(path) == 2
            reader.refresh()
            workload.check(reader, number + 1)
            index.verify()
    assert_no_litter(path)


def test_a_tree_is_read_as_it_is_and_migrates_when_added_to(path):
    rows, before = np.array(copied("tree", path)["rows"]), image_of(path)
    new = walks(30, 16)
    with coconut_lsm.CoconutTree.open(path) as tree:
        assert_exact(tree.search(new[0], 1000), rows, new[0])
        assert image_of(path) == before
        assert tree.add(new).tolist() == list(range(100, 130))
    with coconut_lsm.CoconutTree.open(path) as tree:
        assert_exact(tree.search(new[0], 1000), np.concatenate([rows, new]), new[0])
        tree.verify()
    assert manifest_version(path) == 2
