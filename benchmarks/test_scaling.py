"""How the costs change with the number of rows."""

import functools

import pytest

from . import sized, truth, workloads
from .ours import Ours
from .peers import Scan
from .race import Entry, ours, race


def test_ten_times_the_rows(sheet, start, streamed):
    large = streamed("walk")
    rows = len(large.workload.rows)
    tenth, small, ingests = workloads.load("walk", rows // 10), start(Ours), []
    for lap in range(3):
        if lap:
            small.call(Ours.discard)
        ingests.append(small.call(Ours.stream, tenth).result)
    few, many = f"{rows // 10:,} rows", f"{rows:,} rows"
    short = sheet.seconds("walk, ingest", few, ingests)
    long = sheet.seconds("walk, ingest", many, [large.seconds])
    sheet.figure("ten times the rows: ingest", long / short, "times as long", "at most 11")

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
