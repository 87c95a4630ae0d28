"""How the costs change with the number of rows."""

import functools
import itertools
from collections import defaultdict

import pytest

from . import sized, truth, workloads
from .ours import Ours
from .peers import Scan, write_and_sync
from .race import Entry, ours, race


def test_ten_times_the_rows_to_ingest(sheet, start, scratch):
    workload, us, writer = workloads.load("walk"), start(Ours), start(str, scratch / "plain")
    sizes = len(workload.rows) // 10, len(workload.rows)
    ingests, writes = defaultdict(list), defaultdict(list)
    for _, rows in itertools.product(range(sized(7, 1)), sizes):
        ingests[rows].append(us.call(Ours.stream, workload, rows).result)
        assert us.call(Ours.stats).result["series"] == rows
        us.call(Ours.discard)
        writes[rows].append(writer.call(write_and_sync, workload, rows).result)
    for job, laps, target in [("ingest", ingests, "at most 11"), ("write and fsync", writes, None)]:
        short, long = (sheet.seconds(f"walk, {job}", f"{n:,} rows", laps[n]) for n in sizes)
        sheet.figure(f"ten times the rows: {job}", long / short, "times as long", target)


def test_ten_times_the_rows_to_search(sheet, start, streamed):
    large = streamed("walk")
    rows = len(large.workload.rows)
    tenth, small = workloads.load("walk", rows // 10), start(Ours)
    small.call(Ours.stream, tenth)
    few, many = f"{rows // 10:,} rows", f"{rows:,} rows"
    on_few, on_many = ours(small, few), ours(large.process, many)
    on_few.judge = functools.partial(truth.recall_of, tenth)
    race(sheet, "walk, ten times the rows", [on_few, on_many], large.workload)
    ratio = on_few.times_as_fast_as(on_many)
    sheet.figure("ten times the rows: one query", ratio, "times as long", "at most 6")


@pytest.mark.parametrize("name", workloads.MEASURED)
def test_a_small_index(sheet, start, name):
    rows = sized(10_000, 1000)
    workload = workloads.load(name, rows)
    us, scan = ours(start(Ours)), Entry(Scan.title, start(Scan))
    us.process.call(Ours.stream, workload)
    scan.process.call(Scan.build, workload)
    race(sheet, group := f"{name}, {rows:,} rows", [us, scan], workload)
    ratio = us.times_as_fast_as(scan)
    sheet.figure(f"{group}, against the NumPy scan", ratio, "times as fast", "at least 1")
