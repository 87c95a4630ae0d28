"""One trace of a workload gives the disk's state at every operation, and so every power cut."""

import copy
import functools
import random
import tempfile
from pathlib import Path

import pytest

from coconut_lsm import CoconutError, CorruptionError
from coconut_lsm.storage.framing import FORMAT_VERSION
from tests.conftest import SOAK
from tests.durability.disk import EXTREMES, FORGET, Disk, Tear, image_of, lay_out
from tests.durability.file_systems import Recorder, Watched
from tests.durability.recovering import ABSENT, check_recovery, record_steps, reopened
from tests.durability.workloads import CASES, LSM_CASES
from tests.fixtures import released


@functools.cache
def recorded(case):
    make, sync = CASES[case]
    workload = make()
    with tempfile.TemporaryDirectory() as name:
        root = Path(name).resolve()
        with Recorder(root) as recorder, workload.create(root / "index", sync=sync) as index:
            list(record_steps(workload, index, recorder, sync))
        recorder.progress(len(workload.steps), len(workload.steps))
        *_, (_, disk, _) = moments(recorder.trace, Disk())
        assert disk.image() == image_of(root), "some I/O went around the seam"
    return workload, recorder


def moments(trace, disk, allowed=(ABSENT, 0)):
    """After each event: its place, the disk, and the lowest and highest state it may hold."""
    for place, event in enumerate(trace):
        disk.follow(event)
        allowed = event[1:] if event[0] == "progress" else allowed
        yield place, disk, allowed


def check_image(workload, image, allowed, root):
    with Watched():
        if allowed[0] != ABSENT and set(image.get("index", ())) == {"LOCK", "MANIFEST"}:
            lay_out({"index": {"LOCK": image["index"]["LOCK"]}}, root)
            try:
                workload.create(root / "index").close()
            except CorruptionError:
                pass
            else:
                raise AssertionError("without its manifest, the index would look new")
        lay_out(image, root)
        check_recovery(workload, root / "index", *allowed)


def record_recovery(workload, image, allowed, root):
    lay_out(image, root)
    with Recorder(root) as recorder, reopened(workload, root / "index", allowed[0]) as index:
        number = workload.check(index, max(0, allowed[0]), allowed[1])
        recorder.progress(number, number)  # what a writer has shown, it keeps
    return recorder.trace


def some(generator, trace, count):
    return set(generator.sample(range(len(trace)), min(count, len(trace))))


@pytest.mark.parametrize("case", LSM_CASES)
def test_the_workload_flushes_merges_spills_and_rewrites_logs(case):
    _, recorder = recorded(case)
    paths = {kind: [e[1] for e in recorder.trace if e[0] == kind] for kind in ("create", "remove")}
    assert any(path.endswith(".spill") for path in paths["create"])
    assert sum(path.endswith(".run") for path in recorder.made_in_background) >= 6
    assert sum(path.endswith(".run") for path in paths["remove"]) >= 4
    if case.startswith("series"):
        assert any(path.endswith(".log") for path in recorder.made_in_background)


@pytest.mark.parametrize("case", CASES)
def test_a_cut_at_any_operation_keeps_every_acknowledged_write(case, root):
    workload, recorder = recorded(case)
    generator, trace, seen = random.Random(1), recorder.trace, set()
    chosen = some(generator, trace, len(trace) if SOAK else 16 if case in LSM_CASES else 8)
    for place, disk, allowed in moments(trace, Disk()):
        if place in chosen:
            thorough = SOAK and trace[place][0] != "write"
            extremes = EXTREMES if thorough else [] if SOAK else [generator.choice(EXTREMES)]
            for fate in [Tear(generator), *extremes]:
                image = disk.image(fate)
                if (key := hash(repr((image, allowed)))) not in seen:
                    seen.add(key)
                    check_image(workload, image, allowed, root)


@pytest.mark.parametrize("first", ["cut", "kill"])
@pytest.mark.parametrize("case", LSM_CASES)
def test_a_cut_during_recovery_loses_nothing_more(case, first, root):
    """After a kill, recovery starts from files that it can read but that are not yet durable."""
    workload, recorder = recorded(case)
    generator = random.Random(2)
    chosen = some(generator, recorder.trace, 6 if SOAK else 2)
    for place, disk, allowed in moments(recorder.trace, Disk()):
        if place in chosen:
            left = Disk(disk.image(Tear(generator))) if first == "cut" else copy.deepcopy(disk)
            trace = record_recovery(workload, left.image(), allowed, root)
            again = some(generator, trace, len(trace) if SOAK else 5)
            for inner, _, still_allowed in moments(trace, left, allowed):
                if inner in again:
                    fate = generator.choice([*EXTREMES, *[Tear(generator)] * 3])
                    check_image(workload, left.image(fate), still_allowed, root)


@pytest.mark.parametrize("name", released.of_each_release("series", "recordings"))
def test_a_cut_at_any_operation_of_a_migration_loses_nothing(name, root):
    plan = "replace" if name.endswith("series") else "append"
    workload, path = released.workload_on(name, plan=plan + " compact" * SOAK), root / "index"
    released.copied(name, path)
    start, generator, seen, versions = Disk(image_of(root)), random.Random(3), set(), set()
    with Recorder(root) as recorder, workload.open(path) as index:
        list(record_steps(workload, index, recorder, True))
    for _, disk, allowed in moments(recorder.trace, start, (0, 0)):
        migrated = FORMAT_VERSION in versions
        for fate in [Tear(generator), *EXTREMES] if SOAK or not migrated else [FORGET]:
            image = disk.image(fate)
            if (key := hash(repr((image, allowed)))) not in seen:
                seen.add(key)
                check_image(workload, image, allowed, root)
        versions.add(disk.image(FORGET)["index"]["MANIFEST"][8])
    assert versions == {released.format_of(name), FORMAT_VERSION}


def sites(trace):
    return {event[2] for event in trace if event[0] == "sync"}


def is_missed(site, workload, trace, start, allowed, root):
    """Whether some cut fails the check once the syncs at `site` do nothing."""
    whole, lacking = copy.deepcopy(start), copy.deepcopy(start)
    lacking.without, seen = site, set()
    for place, _, now_allowed in moments(trace, lacking, allowed):
        whole.follow(trace[place])
        if trace[place][0] == "write" and len(trace[place][3]) != 16:  # all but a log's mark
            continue
        for fate in EXTREMES:
            image = lacking.image(fate)
            if image != whole.image(fate) and (key := repr((image, now_allowed))) not in seen:
                seen.add(key)
                try:
                    check_image(workload, image, now_allowed, root)
                except (AssertionError, CoconutError):
                    check_image(workload, whole.image(fate), now_allowed, root)
                    return True
    return False


def histories(root):
    """Traces to cut, each with the disk that it starts from: whole workloads, then recoveries."""
    for case in ("backup", "tree", "series-no-sync", "series", "recordings", "repair"):
        workload, recorder = recorded(case)
        yield workload, recorder.trace, Disk(), (ABSENT, 0)
    workload, recorder = recorded("series-no-sync")
    kinds = [event[0] for event in recorder.trace]
    unsynced = [place for place, kind in enumerate(kinds) if kind == "progress"][2]
    retiring = [p for p, kind in enumerate(kinds) if kind == "rename" and "remove" in kinds[p:][:9]]
    for place, disk, allowed in moments(recorder.trace, Disk()):
        if place == unsynced or place in retiring:
            trace = record_recovery(workload, disk.image(), allowed, root)
            yield workload, trace, disk, allowed


def test_the_check_fails_without_any_one_sync(root):
    """The sites come from the traces, so a new sync must show here that it is needed."""
    every, needed = set(), set()
    for workload, trace, start, allowed in histories(root):
        every |= sites(trace)
        for site in sites(trace) - needed:
            if is_missed(site, workload, trace, start, allowed, root):
                needed.add(site)
    assert len(needed) >= 15
    assert every - needed == set()


def test_the_model_forgets_what_was_not_synced():
    disk = Disk()
    for event in [("create", "a", 3), ("write", 3, 0, b"kept"), ("sync", 3, "here")]:
        disk.follow(event)
    assert disk.image(FORGET) == {}
    for event in [("sync", ".", "here"), ("write", 3, 4, b" lost"), ("rename", "a", "b")]:
        disk.follow(event)
    assert (disk.image(FORGET), disk.image()) == ({"a": b"kept"}, {"b": b"kept lost"})
