"""The indexes that each earlier release wrote are read as they are, and migrate when written to."""

import numpy as np
import pytest

import coconut_lsm
from coconut_lsm.storage.framing import FORMAT_VERSION
from tests.durability.disk import image_of
from tests.durability.file_systems import Recorder, Watched
from tests.durability.recovering import assert_no_litter
from tests.fixtures.released import (
    copied,
    format_of,
    manifest_version,
    of_each_release,
    workload_on,
)
from tests.oracle import assert_exact, walks

LSM = [*of_each_release("series", "recordings"), "0.1/series-large"]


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
    assert recorder.trace == [] and image_of(path) == before
    assert manifest_version(path) == format_of(name)
    for copy in ("backup", "repaired"):
        assert manifest_version(tmp_path / copy) == FORMAT_VERSION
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


@pytest.mark.parametrize("name", LSM)
def test_writing_migrates_and_a_reader_follows(name, path):
    copied(name, path)
    workload = workload_on(name)
    with Watched(), workload.open(path, read_only=True) as reader, workload.open(path) as index:
        for number in range(len(workload.steps)):
            workload.apply(index, number)
            assert manifest_version(path) == FORMAT_VERSION
            reader.refresh()
            workload.check(reader, number + 1)
            index.verify()
    assert_no_litter(path)


@pytest.mark.parametrize("name", of_each_release("tree"))
def test_a_tree_is_read_as_it_is_and_migrates_when_added_to(name, path):
    rows, before = np.array(copied(name, path)["rows"]), image_of(path)
    new = walks(30, 16)
    with coconut_lsm.CoconutTree.open(path) as tree:
        assert_exact(tree.search(new[0], 1000), rows, new[0])
        assert image_of(path) == before
        assert tree.add(new).tolist() == list(range(100, 130))
    with coconut_lsm.CoconutTree.open(path) as tree:
        assert_exact(tree.search(new[0], 1000), np.concatenate([rows, new]), new[0])
        tree.verify()
    assert manifest_version(path) == FORMAT_VERSION
