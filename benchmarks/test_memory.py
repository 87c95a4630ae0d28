"""Inputs far larger than `memory`: a long stream, a bulk-loaded tree and a CSV file."""

import io
import os
import time

import numpy as np
import pytest

from . import sized, workloads
from .ours import Ours, OurTree
from .race import OURS
from .workloads import BATCH, LENGTH, K

ALLOWANCE_MB = 150


def peak_figure(sheet, measure, call, memory_mb):
    target = f"at most {memory_mb + ALLOWANCE_MB}"
    sheet.figure(f'{measure}, memory="{memory_mb}MB": peak', call.peak_bytes / 1e6, "MB", target)


def test_a_long_stream(sheet, start):
    many = sized(5_000_000, 10_000)
    next(workloads.summed_walks(1))  # fills the cache outside the measured processes
    processes, peaks = {rows: start(Ours, memory="128MB") for rows in (many // 10, many)}, []
    for rows, process in processes.items():
        call = process.watch(stream_and_search, rows)
        sheet.seconds("streaming while searching", f"{rows:,} series", [call.seconds])
        peak_figure(sheet, f"streaming {rows:,} series", call, 128)
        peaks.append(call.peak_bytes)
    growth = peaks[1] / peaks[0]
    sheet.figure("ten times the series: peak memory", growth, "times as much", "at most 1.25")

    opens = {rows: [] for rows in processes}
    for _ in range(sized(15, 2)):
        for rows, process in processes.items():
            opens[rows].append(process.call(Ours.open).seconds)
            process.call(Ours.close)
    for rows, seconds in opens.items():
        sheet.line("opening", f"{rows:,} series", seconds)
        sheet.figure(f"opening {rows:,} series", 1000 * np.median(seconds), "ms")
    ratio = np.median(opens[many]) / np.median(opens[many // 10])
    sheet.figure("ten times the series: opening", ratio, "times as long", "at most 2")


def stream_and_search(contender, rows):
    """After each batch, ask a fresh walk, and a series from half way back that must be found."""
    queries, planted = workloads.queries("walk"), []
    contender.open()
    for number, batch in enumerate(workloads.summed_walks(rows)):
        contender.add(batch)
        planted.append(batch[:1].copy())
        contender.search(queries[number % len(queries)][None], K)
        assert contender.search(planted[number // 2], K)[0, 0] == number // 2 * BATCH
    assert len(contender.index) == rows
    contender.close()


def test_a_tree_over_10_gb(sheet, start, scratch):
    rows, raw = sized(10**10 // (4 * LENGTH), 8000), scratch / "walks.npy"
    workloads.save(raw, (rows, LENGTH), workloads.summed_walks(rows))
    workloads.resident(np.load(raw, mmap_mode="r"))  # as warm for the first build as the second
    planted = np.linspace(0, rows - 1, 5).astype(int)
    queries = np.load(raw, mmap_mode="r")[planted]
    calls = {}
    for memory in ("64MB", "8GB"):
        with start(OurTree, memory=memory) as process:
            calls[memory] = process.watch(OurTree.build, raw)
            assert process.call(OurTree.search, queries, 1).result[:, 0].tolist() == list(planted)
            process.call(OurTree.discard)
    group = f"tree over {rows * 4 * LENGTH / 1e9:.2g} GB"
    tight, ample = (
        sheet.seconds(group, f'memory="{memory}"', [call.seconds]) for memory, call in calls.items()
    )
    peak_figure(sheet, group, calls["64MB"], 64)
    sheet.figure(f"{group}, against ample memory", tight / ample, "times as long", "at most 1.5")


class Pandas:
    title = "pandas.read_csv"

    def __init__(self, path):
        import pandas

        self.read = pandas.read_csv

    def load(self, source):
        begun = time.perf_counter()
        frame = self.read(source, header=None)
        return len(frame), time.perf_counter() - begun  # freeing the frame is off the clock


def test_a_1_gb_csv(sheet, start, scratch):
    pytest.importorskip("pandas")
    block, text = workloads.walks(sized(2000, 200)), io.BytesIO()
    np.savetxt(text, block, "%.6g", ",")
    small, large = scratch / "small.csv", scratch / "large.csv"
    small.write_bytes(text.getvalue())
    copies = sized(-(-(10**9) // text.tell()), 2)
    with large.open("wb") as file:
        file.writelines([text.getvalue()] * copies)
        file.flush()
        os.fsync(file.fileno())
    group = f"CSV of {large.stat().st_size / 1e9:.2g} GB"

    us, pandas, loads = start(Ours, memory="128MB"), start(Pandas), []
    us.call(Ours.load, small)
    pandas.call(Pandas.load, small)
    for lap in range(2):
        us.call(Ours.discard)
        loads.append(us.watch(Ours.load, large))
        if not lap:
            rows, read_seconds = pandas.call(Pandas.load, large).result
            pandas.close()
    assert [call.result for call in loads] == [rows, rows] and rows == copies * len(block)
    np.testing.assert_allclose(us.call(last_rows, len(block)).result, block, rtol=1e-5)

    seconds = sheet.seconds(group, OURS, [call.seconds for call in loads])
    ratio = seconds / sheet.seconds(group, Pandas.title, [read_seconds])
    peak_figure(sheet, group, max(loads, key=lambda call: call.peak_bytes), 128)
    sheet.figure(f"{group}, against {Pandas.title}", ratio, "times as long", "at most 1.5")


def last_rows(contender, count):
    contender.open()
    return contender.index.get(np.arange(len(contender.index))[-count:])
