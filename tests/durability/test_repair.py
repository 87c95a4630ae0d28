import json
import random

import numpy as np
import pytest

import coconut_lsm
from coconut_lsm import CorruptionError, InputError, LockedError
from coconut_lsm.kernels.layout import PAGE
from tests.conftest import SOAK
from tests.durability.damage import SPECIMENS, damaged, flipped, specimen, without
from tests.durability.disk import image_of, lay_out
from tests.durability.seams import Watched
from tests.durability.workloads import Recordings, Series
from tests.oracle import walks

ROWS = walks(30, 16)
SAMPLES = walks(1, 6000)[0]
NOTHING_LOST = {"lost_ids": [], "lost_labels": [], "lost_samples": []}


def repaired(image, workload, root):
    """The report, and the new index's content. The original must stay as it was."""
    lay_out({"index": image}, root)
    with Watched():
        report = coconut_lsm.repair(root / "index", root / "new", threads=1)
    assert image_of(root / "index") == image
    assert json.loads(json.dumps(report)) == report
    with workload.open(root / "new", read_only=True) as index:
        index.verify()
        content = workload.content(index)
        workload.check_search(index, content)
    return report, content


def less_the_losses(state, report):
    state = {key: value for key, value in state.items() if key not in report["lost_ids"]}
    for id_ in report["lost_labels"]:
        assert state[id_][2] is not None
        state[id_] = (*state[id_][:2], None)
    for name, start, stop in report["lost_samples"]:
        state[name] = state[name].copy()
        state[name][start:stop] = np.nan
    return state


@pytest.mark.parametrize("which", [name for name in SPECIMENS if "tree" not in name])
def test_a_report_that_says_exact_lists_all_that_differs(which, root):
    workload, whole = specimen(which)
    generator, state, exact = random.Random(which), workload.states[-1], 0
    for _ in range(60 if SOAK else 12):
        image, name, how = damaged(whole, generator)
        report, content = repaired(image, workload, root)
        assert all(name in problem for problem in report["problems"])
        assert report["problems"] or workload.equal(content, state)
        if report["exact"]:
            exact += 1
            assert set(report["lost_ids"]) <= state.keys()
            assert workload.equal(content, less_the_losses(state, report)), (name, how)
        if name == "MANIFEST" or (name.endswith(".run") and isinstance(workload, Series)):
            assert workload.equal(content, state), (name, how)
    assert exact


@pytest.mark.parametrize("seed", range(10 if SOAK else 2))
def test_the_logs_alone_give_the_live_series_after_any_history(seed, root):
    """Rewriting a log must keep each delete for as long as its victim lies in another log."""
    workload = Series(30 + 3 * seed, seed)
    with Watched(), workload.create(root / "first") as index:
        workload.run(index)
    image = {n: data for n, data in image_of(root / "first").items() if not n.endswith(".run")}
    report, content = repaired(image, workload, root)
    assert content == workload.states[-1]
    assert report["exact"] and report["kept"] == len(content)


@pytest.fixture(params=["closed", "killed"])
def small(request, root):
    """Three batches of ten in one log, and a delete: the image, the log's name, and its state."""
    with Series().create(root / "first", memory="1MB") as index:
        for start in (0, 10, 20):
            index.add(ROWS[start : start + 10], labels=f"batch at {start}", times=start)
        index.delete([29])
        image = image_of(root / "first")
    image = image_of(root / "first") if request.param == "closed" else image
    return image, next(name for name in image if name.endswith(".log")), request.param


def test_an_intact_index_is_copied_whole_and_reuses_no_id(small, root):
    report, content = repaired(small[0], Series(0), root)
    assert report == {**NOTHING_LOST, "kept": 29, "exact": True, "problems": []}
    assert content[12] == (tuple(ROWS[12].tolist()), 10, "batch at 10")
    with coconut_lsm.open(root / "new") as index:
        assert index.add(ROWS[0], times=0).tolist() == [30]


def test_a_flipped_value_loses_that_series_alone(small, root):
    image, log, _ = small
    harmed = flipped(image[log], image[log].index(ROWS[12].tobytes()) + 5)
    report, content = repaired(image | {log: harmed}, Series(0), root)
    [problem] = report.pop("problems")
    assert problem.startswith(f"{log} has damaged values")
    assert report == {**NOTHING_LOST, "lost_ids": [12], "kept": 28, "exact": True}
    assert content.keys() == set(range(29)) - {12}


def test_a_damaged_record_head_loses_labels_if_a_run_has_the_rows_and_else_the_batch(small, root):
    image, log, left = small
    harmed = flipped(image[log], image[log].index(b"batch at 10"))
    report, content = repaired(image | {log: harmed}, Series(0), root)
    [problem] = report.pop("problems")
    assert problem.startswith(f"{log} cannot be read from byte")
    if left == "closed":
        lost = {"lost_labels": list(range(10, 20))}
        assert report == {**NOTHING_LOST, **lost, "kept": 29, "exact": True}
    else:
        assert report == {**NOTHING_LOST, "kept": 19, "exact": False}
        assert content.keys() == {*range(10), *range(20, 29)}


@pytest.mark.parametrize("kept", [0, 20])
def test_a_cut_or_missing_log_loses_what_was_in_the_lost_part(kept, small, root):
    image, log, left = small
    end = image[log].index(ROWS[19].tobytes()) + ROWS[19].nbytes
    harmed = image | {log: image[log][:end]} if kept else without(image, log)
    report, content = repaired(harmed, Series(0), root)
    assert content.keys() == set(range(kept))
    [problem] = report.pop("problems")
    assert problem.startswith(f"{log} is cut short" if kept else f"{log} is missing")
    lost = list(range(kept, 29)) if left == "closed" else []
    assert report == {**NOTHING_LOST, "lost_ids": lost, "kept": kept, "exact": left == "closed"}


def test_without_the_manifest_all_is_kept_but_not_called_exact(small, root):
    report, content = repaired(without(small[0], "MANIFEST"), Series(0), root)
    [problem] = report.pop("problems")
    assert problem.startswith("MANIFEST is missing or damaged")
    assert report == {**NOTHING_LOST, "kept": 29, "exact": False}
    assert content.keys() == set(range(29))


def test_a_damaged_page_of_samples_becomes_a_gap_of_that_page(root):
    with Recordings().create(root / "first", memory="10MB") as index:
        index.append("bed", SAMPLES)
    image = image_of(root / "first")
    [run] = [name for name in image if name.endswith(".run")]
    harmed = flipped(image[run], image[run].index(SAMPLES[3000:3004].tobytes()))
    report, content = repaired(image | {run: harmed}, Recordings(0), root)
    [[name, start, stop]] = report["lost_samples"]
    assert name == "bed" and start <= 3000 < stop and 4 * (stop - start) == PAGE
    assert report["exact"] and report["kept"] == 6000 - (stop - start)
    assert np.flatnonzero(content["bed"] != SAMPLES).tolist() == list(range(start, stop))

    report, content = repaired(without(image, run), Recordings(0), root)
    assert (report["lost_samples"], report["kept"]) == ([["bed", 0, 6000]], 0)


def test_repair_refuses_what_it_cannot_do_and_leaves_nothing(root):
    workload = Series(1)
    with workload.create(root / "index") as index:
        workload.run(index)
        with pytest.raises(LockedError, match="Close that handle"):
            coconut_lsm.repair(root / "index", root / "new")
    lay_out(specimen("tree")[1], root / "tree")
    lay_out({"MANIFEST": b"nothing else is left"}, root / "gone")
    before = image_of(root)
    for source, target, error, words in [
        ("index", "index/new", InputError, "inside the damaged index"),
        ("index", "tree", InputError, "already holds files"),
        ("absent", "new", InputError, "no index at"),
        ("tree", "new", InputError, "Build it again"),
        ("gone", "new", CorruptionError, "Restore a backup"),
    ]:
        with pytest.raises(error, match=words):
            coconut_lsm.repair(root / source, root / target)
    assert image_of(root) == before
