import json
import random
from dataclasses import replace

import numpy as np
import pytest

import coconut_lsm
from coconut_lsm import CorruptionError, InputError, LockedError
from coconut_lsm.kernels.layout import PAGE
from tests.conftest import SOAK
from tests.durability.damage import SPECIMENS, damaged, flipped, specimen, without
from tests.durability.disk import image_of, lay_out
from tests.durability.file_systems import Watched, no_merges
from tests.durability.workloads import AnyLength, Clocked, Recordings, Series
from tests.oracle import walks
from tests.recordings.signals import NOON, SECOND, Signal, dates, stored_samples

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
        if not isinstance(workload, AnyLength):  # its len tells a gap from a NaN, and get does not
            workload.check_search(index, content)
    return report, content


def less_the_losses(state, report):
    state = {key: value for key, value in state.items() if key not in report["lost_ids"]}
    for id_ in report["lost_labels"]:
        assert state[id_][2] is not None
        state[id_] = (*state[id_][:2], None)
    for name, start, stop in report["lost_samples"]:
        if isinstance(signal := state[name], Signal):
            assert signal.stored[start:stop].all(), "gaps and expired samples are no loss"
            state[name] = signal.without(np.isin(np.arange(signal.size), range(start, stop)))
        else:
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
            assert workload.equal(content, left := less_the_losses(state, report)), (name, how)
            assert not isinstance(workload, Clocked) or report["kept"] == stored_samples(left)
        if name == "MANIFEST" and isinstance(workload, Clocked):
            # Only the manifest may know of the last expiry.
            content = {
                n: replace(content[n], rate=signal.rate).without(~signal.stored)
                for n, signal in state.items()
            }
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


@pytest.mark.parametrize("kind", [Clocked, AnyLength])
def test_a_repaired_index_keeps_its_clocks_and_takes_the_writes_that_follow(kind, root):
    workload = kind(scale=2)
    logged = [
        n + 1 for n, (name, _) in enumerate(workload.steps) if name not in kind.ALWAYS_DURABLE
    ]
    for stop in logged if SOAK else (6, 10, 11):
        lay_out({}, root)
        with Watched(), workload.create(root / "first") as index:
            workload.run(index, 0, stop - 1)
            index.flush()
            with no_merges():  # the last write is only in the log
                workload.apply(index, stop - 1)
                image = image_of(root / "first")
        report, _ = repaired(image, workload, root)
        kept = stored_samples(workload.states[stop])
        assert report == {**NOTHING_LOST, "kept": kept, "exact": True, "problems": []}
        with Watched(), workload.open(root / "new") as index:
            workload.check(index, stop)
            workload.run(index, stop)
            workload.check(index)


@pytest.mark.parametrize("harm", ["none", "page", "run", "manifest"])
def test_repair_neither_reports_nor_fills_gaps_and_expired_samples(harm, root):
    """Offsets 0 to 500 have expired but are still in a run, and 3,000 to 4,000 are a gap."""
    values = walks(2, 7000)
    with Clocked().create(root / "first", memory="10MB") as index:
        for start, stop in [(0, 3000), (4000, 6000)]:
            index.append("a", values[:, start:stop], start=dates(NOON + start * SECOND), rate=1)
        index.flush()
        index.expire(dates(NOON + 500 * SECOND))
        index.append("a", values[:, 6000:])
        state = {"a": Signal.read(index, "a")}
    image = image_of(root / "first")
    run = min(name for name in image if name.endswith(".run"))
    assert values.T[:500].tobytes() in image[run]
    at = image[run].index(values.T[2999].tobytes())
    harmed = {"none": image, "page": image | {run: flipped(image[run], at)}}
    harmed |= {"run": without(image, run), "manifest": without(image, "MANIFEST")}
    report, content = repaired(harmed[harm], Clocked(0), root)
    lost = [(start, stop) for _, start, stop in report["lost_samples"]]
    if harm == "page":
        [(start, gap_start), (gap_end, stop)] = lost
        assert (gap_start, gap_end) == (3000, 4000) and 8 * (stop - start - 1000) == PAGE
    else:
        assert lost == ([(500, 3000), (4000, 6000)] if harm == "run" else [])
    assert report["kept"] == 5500 - sum(stop - start for start, stop in lost)
    assert content["a"].same(less_the_losses({"a": replace(state["a"], rate=1)}, report)["a"])
    with coconut_lsm.open_recordings(root / "new") as index:
        index.append("a", values[:, :400], start=dates(NOON))
        assert index.expire(dates(NOON + 7000 * SECOND)) == report["kept"]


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
