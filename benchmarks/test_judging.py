"""The suite's own verdicts: a wrong answer, a missed target and a slowdown must each show."""

import shutil

import numpy as np
import pytest

from tests import oracle

from . import ROOT, compare, report, results, truth, workloads
from .generated import LARGE, NOISE
from .process import Process


def test_a_compared_build_is_imported_in_place_of_the_installed_one(tmp_path):
    native = pytest.importorskip("coconut_lsm.kernels._native")
    package = tmp_path / "package"
    shutil.copytree(ROOT / "coconut_lsm", package / "coconut_lsm")
    shutil.copy(native.__file__, package / "coconut_lsm" / "kernels")
    with Process(compare.Build, package, tmp_path) as process:
        assert process.call(kernels_file).result.startswith(str(package))


def kernels_file(_):
    from coconut_lsm.kernels import _native

    return _native.__file__


def test_recall_counts_wrong_repeated_and_unknown_ids_as_misses():
    workload = workloads.load("walk", 1000)
    gaps = workloads.normalized(workload.rows) - workloads.normalized(workload.queries[0])
    order = np.linalg.norm(gaps, axis=1).argsort()
    assert truth.recall_of(workload, order[None, :10]) == 1
    assert truth.recall_of(workload, np.array([[*order[:7], order[0], order[10], -1]])) == 0.7


@pytest.mark.parametrize("source", [LARGE, NOISE], ids=["large", "noise"])
def test_the_shortlist_agrees_with_the_naive_oracle_and_rejects_wrong_answers(source):
    rows = np.concatenate(list(source.batches(1250)))
    queries = source.queries(3, seed=1)
    naive = np.array([oracle.distances(rows, query) for query in queries])
    stops = np.array([1250, 777, 40])
    right = source.scan(queries, 30, stops)
    for found, distances, stop in zip(right, naive, stops, strict=True):
        assert found == pytest.approx(np.sort(distances[30:stop])[:10])
    order = naive.argsort()
    right = source.nearest(queries, 1250)
    source.confirm(queries, order[:, :10], right)
    for wrong in (order[:, 1:11], order[:, [0] * 10], order[:, :9]):
        with pytest.raises(AssertionError, match="disagrees"):
            source.confirm(queries, wrong, right)


def test_the_dtw_brute_force_agrees_with_the_naive_oracle():
    pytest.importorskip("numba")
    workload = workloads.load("ecg", 20)
    naive = oracle.distances(workload.rows, workload.queries[0], dtw=13)
    assert truth.warped_distances(workload, np.array([7]), 13)[0, 0] == pytest.approx(naive[7])
    assert truth.nearest_warped(workload, 1, 13)[0, 0] == pytest.approx(naive.min())


@pytest.mark.parametrize(
    ("value", "target", "verdict"),
    [
        (9.9, "at least 10", False),
        (1.6, "at least 1.6, unless memory is the limit", True),
        (1100, "at most 1,174", True),
        (1.5, "at most 1.4", False),
        (1, "0", False),
        (1, None, None),
    ],
)
def test_a_figure_is_held_to_its_target(value, target, verdict):
    assert results.met({"value": value, "target": target}) is verdict


def test_only_a_slowdown_beyond_the_scatter_counts():
    scatter = np.array([0.97, 1.02, 1.0, 1.04, 0.99, 0.96, 1.03])
    for ratios, slower in [(scatter, False), (1.15 * scatter, True), (1.15 * scatter**9, False)]:
        slowdown, noise = compare.change(list(ratios))
        assert (slowdown > noise) == slower


def test_a_partial_report_keeps_the_tables_that_have_no_results():
    def page(*blocks):
        named = zip(["machine", "test_old", "test_new"], blocks, strict=True)
        return "".join(f"<!-- bench: {name} -->\n{text}\n<!-- end -->\n" for name, text in named)

    figure = {"measure": "adding", "value": 3, "unit": "s", "target": "at most 2"}
    saved = [{"module": "test_new", "test": "a", "figures": [figure], "machine": results.machine()}]
    table = "| measure | result |\n| --- | --- |\n| adding | 3 s |"
    old = page("Measured long ago.", "an old table", "another")
    whole = report.rewritten(old, saved, {}, partial=False)
    machine = whole.splitlines()[1]
    assert whole == page(machine, "Not measured.", table)
    assert report.rewritten(whole, saved, {}, partial=True) == whole
    partial = report.rewritten(old, saved, {}, partial=True)
    assert partial == page("Measured long ago.", "an old table", f"{table}\n\n{machine}")
