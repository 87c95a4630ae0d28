"""`verify` finds what no checksum can: files that were written wrongly."""

import dataclasses

import numpy as np
import pytest

import coconut_lsm
from coconut_lsm import CorruptionError
from coconut_lsm.lsm import buffer
from coconut_lsm.storage import manifest
from coconut_lsm.storage.folder import Folder
from tests.oracle import walks


@pytest.fixture
def content(path):
    """The manifest of two runs. The first has every column, and no two orders alike."""
    random, rows = np.random.default_rng(0), walks(600, 16)
    rows[:200] = rows[0]
    with coconut_lsm.open(path, 16, sync=False) as index:
        ids, times, labels = (random.permutation(600) for _ in range(3))
        index.add(rows, ids, times=times, labels=labels.astype(str).tolist())
        index.compact()
        index.add(rows[:10], times=0)
        index.delete([3])
        index.flush()
        index.verify()
    return manifest.read(Folder(str(path)))


def forge(path, content, name, change):
    """Change a column of the first run in place, and mend the page checksums."""
    file, description = path / content.runs[0].name, content.runs[0].description
    data, (offset, dtype, shape) = np.fromfile(file, "u1"), description.columns[name]
    change(np.ndarray(shape, dtype, data, offset))
    body = description.body
    sums = content.settings.summarizer(1).kernels.hash_pages(data[:body], description.salt)
    data[body : body + len(sums)] = np.frombuffer(sums, "u1")
    data.tofile(file)


def swap_ends(column):
    column[[0, -1]] = column[[-1, 0]]


def add_one(place):
    return lambda column: np.add.at(column, place, 1)


def assert_reported(path, fault):
    with (
        coconut_lsm.open(path, read_only=True) as index,
        pytest.raises(CorruptionError, match=fault),
    ):
        index.verify()


@pytest.mark.parametrize(
    ("name", "change", "fault"),
    [
        ("codes", swap_ends, "out of key order"),
        ("fences", lambda column: column.fill(0), "wrong fence for leaf 0"),
        ("fences", add_one(9), "wrong fence for leaf 9"),
        ("leaf_starts", add_one(2), "not of 64 rows"),
        ("leaf_starts", add_one(-1), "do not cover its rows"),
        ("envelopes", add_one((0, 0, 15, 9)), "wrong envelope for block 9"),
        ("envelopes", add_one((0, 1, 0, 4)), "wrong envelope for block 4"),
        ("times", add_one(slice(None)), "times outside the range"),
        ("id_order", swap_ends, "does not sort its ids"),
        ("id_order", lambda column: column.fill(0), "does not sort its ids"),
        ("time_order", swap_ends, "does not sort its times"),
        ("sequence_order", swap_ends, "does not sort its sequences"),
        ("label_order", swap_ends, "does not sort its labels"),
        ("copies", lambda column: column[:, 0].fill(0), "as copies wrongly"),
        ("copies", lambda column: np.add.at(column[:, 1], column[:, 0] >= 0, 1), "as copies"),
    ],
)
def test_a_wrong_run_with_valid_checksums_is_reported(path, content, name, change, fault):
    forge(path, content, name, change)
    assert_reported(path, f"{content.runs[0].name} .*{fault}")


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (lambda old, new: [old, dataclasses.replace(new, level=2)], "deeper level than an older"),
        (lambda old, new: [dataclasses.replace(new, level=2), old], "spans of arrival overlap"),
        (lambda old, new: [old, new, new], "spans of arrival overlap"),
        (lambda old, new: [dataclasses.replace(old, dead_rows=2), new], "miscounts the dead rows"),
    ],
)
def test_a_wrong_manifest_with_a_valid_checksum_is_reported(path, content, change, fault):
    manifest.commit(Folder(str(path)), dataclasses.replace(content, runs=change(*content.runs)))
    assert_reported(path, f"MANIFEST .*{fault}")


def test_a_memtable_out_of_key_order_is_reported(path, monkeypatch):
    monkeypatch.setattr(buffer, "sorted_rows", lambda columns, _: columns)
    with coconut_lsm.open(path, 16, sync=False) as index:
        index.add(walks(2000, 16))
        with pytest.raises(CorruptionError, match=r"the memtable of .* is out of key order"):
            index.verify()
