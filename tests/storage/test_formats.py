"""Indexes that an earlier release wrote must open, and give the answers that they gave then."""

import json
import shutil

import numpy as np
import pytest
from distributed import Client

import coconut_lsm
from coconut_lsm import FormatVersionError
from coconut_lsm.cluster import ShardedIndex
from coconut_lsm.storage import framing, manifest
from coconut_lsm.storage.folder import Folder
from coconut_lsm.storage.run import DERIVED
from tests.cluster.conftest import local_cluster
from tests.durability.disk import image_of
from tests.fixtures.released import manifest_version
from tests.fixtures.write import HERE, INDEXES, RELEASED, digest
from tests.oracle import assert_greedy, walks
from tests.recordings import signals
from tests.recordings.signals import NOON, SECOND, Signal, dates, keywords

FIXTURES = sorted(f"{file.parent.name}/{file.stem}" for file in HERE.glob("v*/*.json"))
CURRENT = f"v{framing.FORMAT_VERSION}"
OLD_LSM_FIXTURES = [
    name for name in FIXTURES if CURRENT not in name and ("series" in name or "recordings" in name)
]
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
    for name, times in expected.get("times", {}).items():
        assert index.times(name).tolist() == times
    if watched := expected.get("watch"):
        with index.watch(**watched["asked"]) as watch:
            hits = watch.poll()
        for name, values in watched["hits"].items():
            assert sorted(getattr(hits, name)) == values
    index.verify()


def test_the_fixtures_of_released_formats_are_unchanged():
    assert {f"v{version}" for version in range(1, framing.FORMAT_VERSION)} <= RELEASED.keys()
    assert {name: digest(HERE / name) for name in RELEASED} == RELEASED


def test_the_current_format_has_its_fixtures():
    assert {f"{CURRENT}/{name}" for name in INDEXES} <= set(FIXTURES)


def test_the_current_fixtures_hold_every_column_and_key():
    manifests = [manifest.read(Folder(str(f.parent))) for f in HERE.glob(f"{CURRENT}/*/MANIFEST")]
    stored = {name for each in manifests for run in each.runs for name in run.description.columns}
    assert stored >= {*DERIVED, "labels", "moments", "series", "locations", "coarse"}
    assert max(len(each.catalog.epochs) for each in manifests) > 1


@pytest.mark.parametrize("fixture", [name for name in FIXTURES if "sharded" in name])
def test_stored_shards_give_their_expected_answers(fixture, path):
    expected = json.loads((HERE / f"{fixture}.json").read_text())
    shutil.copytree(HERE / fixture, path)
    with (
        local_cluster(1) as cluster,
        Client(cluster, set_as_default=False) as client,
        ShardedIndex(client, path) as index,
    ):
        check_answers(index, expected)


@pytest.mark.parametrize("fixture", [name for name in FIXTURES if "sharded" not in name])
def test_a_stored_index_gives_its_expected_answers(fixture, path, kernel_set):
    expected = json.loads((HERE / f"{fixture}.json").read_text())
    shutil.copytree(HERE / fixture, path)
    with OPENERS[expected["kind"]](path) as index:
        check_answers(index, expected)
        if hasattr(index, "compact"):
            index.compact()
            check_answers(index, expected)


@pytest.mark.parametrize("fixture", OLD_LSM_FIXTURES)
def test_an_old_index_is_read_and_copied_unchanged_and_migrates_when_written_to(fixture, path):
    expected = json.loads((HERE / f"{fixture}.json").read_text())
    opener = OPENERS[expected["kind"]]
    backup = path.parent / "backup"
    repaired = path.parent / "repaired"
    shutil.copytree(HERE / fixture, path)
    with opener(path, read_only=True) as reader:
        check_answers(reader, expected)
        reader.backup(backup)
    report = coconut_lsm.repair(path, repaired)
    assert report["exact"] and report["problems"] == []
    assert image_of(path) == image_of(HERE / fixture)

    with opener(path) as index:
        values = walks(index.settings["channels"], 200)
        if expected["kind"] == "series":
            index.delete(index.add(values[:, : index.length], times=0))
        else:
            index.append("spare", values)
            index.delete("spare")
    # A copy is another index, which refuses the cursors of the original.
    of_copy = expected | {"watch": None}
    for folder, answers in [(path, expected), (backup, of_copy), (repaired, of_copy)]:
        assert manifest_version(folder) == framing.FORMAT_VERSION
        with opener(folder) as index:
            check_answers(index, answers)


@pytest.mark.parametrize(
    "fixture", ["v1/recordings", "v1/recordings-unflushed", "written-by-0.1/recordings"]
)
def test_recordings_of_format_1_gain_a_clock_expire_and_answer_any_length(fixture, path):
    expected = json.loads((HERE / f"{fixture}.json").read_text())
    stored = dict(expected.get("values") or expected["recordings"])
    model = {n: Signal.empty(1).appended(np.array([v], float)) for n, v in stored.items()}
    shutil.copytree(HERE / fixture, path)

    def check(index):
        assert all(Signal.read(index, name).same(signal) for name, signal in model.items())
        assert len(index) == sum(len(s.windows(index.length)[0]) for s in model.values())
        for length in (3, index.length, 13, 30):
            hits = index.search((query := walks(1, length))[0], 1000, exclusion=0)
            assert_greedy(hits, signals.profiles(model, query), 0, 1000)
            signals.assert_times(hits, model)
        index.verify()

    with coconut_lsm.open_recordings(path, read_only=True) as reader:
        check(reader)
    with coconut_lsm.open_recordings(path) as index:
        clocks = [{"start": NOON, "rate": 1}, {"times": NOON + SECOND * np.arange(40)}]
        for seed, (name, clock) in enumerate(zip(list(model), clocks, strict=False)):
            index.append(name, (values := walks(1, 40, seed))[0], **keywords(**clock))
            model[name] = model[name].appended(values, **clock)
        check(index)
        before = NOON + 3 * SECOND
        assert index.expire(dates(before)) == 6
        model = {name: signal.expire(before) for name, signal in model.items()}
        check(index)
    with coconut_lsm.open_recordings(path) as index:
        check(index)
        index.compact()
        check(index)


@pytest.mark.parametrize("name", [name for name in INDEXES if name != "sharded"])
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
