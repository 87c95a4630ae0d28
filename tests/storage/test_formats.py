"""Indexes that an earlier release wrote must open, and give the answers that they gave then."""

import json
import shutil

import numpy as np
import pytest

import coconut_lsm
from coconut_lsm import FormatVersionError
from coconut_lsm.storage import framing
from tests.durability.disk import image_of
from tests.fixtures.write import HERE, INDEXES

FIXTURES = sorted(f"{file.parent.name}/{file.stem}" for file in HERE.glob("v*/*.json"))
CURRENT = f"v{framing.FORMAT_VERSION}"
OPENERS = {
    "series": coconut_lsm.open,
    "recordings": coconut_lsm.open_recordings,
    "tree": coconut_lsm.CoconutTree.open,
    "trie": coconut_lsm.CoconutTrie.open,
}


def check_answers(index, expected):
    assert len(index) == expected["len"]
    for question in expected["questions"]:
        hits = index.search(question["query"], k=5, **question["options"])
        for name, values in question["hits"].items():
            assert getattr(hits, name).tolist() == values
        np.testing.assert_allclose(hits.distances, question["distances"], rtol=1e-7)
    for key, values in expected["values"]:
        np.testing.assert_array_equal(index.get(key), np.array(values, float))
    index.verify()


def test_the_current_format_has_its_fixtures():
    assert {f"{CURRENT}/{name}" for name in INDEXES} <= set(FIXTURES)


@pytest.mark.parametrize("fixture", FIXTURES)
def test_a_stored_index_gives_its_expected_answers(fixture, path, kernel_set):
    expected = json.loads((HERE / f"{fixture}.json").read_text())
    shutil.copytree(HERE / fixture, path)
    with OPENERS[expected["kind"]](path) as index:
        check_answers(index, expected)
        if hasattr(index, "compact"):
            index.compact()
            check_answers(index, expected)


@pytest.mark.parametrize("name", INDEXES)
def test_a_newer_format_is_refused_and_left_alone(name, path):
    shutil.copytree(HERE / CURRENT / name, path)
    data = (path / "MANIFEST").read_bytes()
    newer = framing.stamp(data[:8], framing.FORMAT_VERSION + 1)
    (path / "MANIFEST").write_bytes(newer + data[len(newer) :])
    before = image_of(path)
    with pytest.raises(FormatVersionError, match=r"MANIFEST.*Upgrade"):
        OPENERS[name.split("-")[0]](path)
    with pytest.raises(FormatVersionError):
        coconut_lsm.repair(path, path.parent / "new")
    assert image_of(path.parent) == {path.name: before}
