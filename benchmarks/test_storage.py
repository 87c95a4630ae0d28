"""Space on disk, and a start from a cold page cache. These close the streamed indexes."""

import os
import time

import numpy as np
import pytest

from . import truth, workloads
from .ours import Ours, folder_bytes
from .page_cache import drop_from_cache
from .peers import Largest
from .process import io_bytes
from .race import OURS
from .workloads import LENGTH, K


@pytest.fixture(params=workloads.MEASURED)
def closed(request, streamed):
    index = streamed(request.param)
    index.process.call(Ours.close)
    return index


def test_disk(sheet, closed):
    name, rows = closed.workload.name, closed.workload.rows
    sheet.line(f"{name}, streaming", OURS, [closed.seconds])
    sheet.figure(f"{name}, streaming", len(rows) / closed.seconds, "series a second")
    size, written = folder_bytes(closed.path), closed.process.call(Ours.written).result
    sheet.figure(f"{name}, disk", size / rows.nbytes, "times the raw size", "at most 1.45")
    sheet.figure(f"{name}, write amplification", written / rows.nbytes, "times the raw size")


def test_cold_start(sheet, start, closed):
    workload, raw = closed.workload, workloads.normalized_path(closed.workload)
    contenders = {
        OURS: (start(Ours, closed.path), open_and_search, list(closed.path.iterdir())),
        "cold scan": (start(str, raw), scan_file, [raw]),
    }
    calls = {title: [] for title in contenders}
    for title in (OURS, "cold scan", OURS, OURS):
        process, function, files = contenders[title]
        query = workload.queries[len(calls[title])]
        drop_from_cache(files)
        calls[title].append(process.call(with_bytes_read, function, query).result)
    group, means = f"{workload.name}, cold start", {}
    for title, made in calls.items():
        seconds, ids, read = zip(*made, strict=True)
        recall = truth.recall_of(workload, np.concatenate(ids))
        assert recall == 1 or title != OURS
        sheet.line(group, title, seconds)
        means[title] = np.mean(seconds)
        sheet.figure(f"{group}: {title}", means[title], "s")
        sheet.figure(f"{group}: {title}, read from disk", np.mean(read) / 1e6, "MB")
        sheet.figure(f"{group}: {title}, recall", 100 * recall, "%")
    ratio = means["cold scan"] / means[OURS]
    sheet.figure(f"{group}, against a cold scan", ratio, "times as fast", "at least 3")


def with_bytes_read(contender, function, query):
    before = io_bytes("read_bytes")
    return *function(contender, query), io_bytes("read_bytes") - before


def open_and_search(contender, query):
    begun = time.perf_counter()
    contender.open()
    ids = contender.search(query[None], K)
    seconds = time.perf_counter() - begun
    contender.close()
    return seconds, ids


def scan_file(path, query):
    """Read in order into one buffer, so that the kernel reads ahead while NumPy multiplies."""
    query = workloads.normalized(query[None]).astype(np.float32)
    best, piece, first = Largest(1, K), np.ones((1024, LENGTH), np.float32), 0
    begun = time.perf_counter()
    with open(path, "rb", buffering=0) as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_SEQUENTIAL)
        np.lib.format.read_magic(file)
        np.lib.format.read_array_header_1_0(file)
        while rows := file.readinto(piece) // piece[0].nbytes:
            best.offer(query @ piece[:rows].T, first)
            first += rows
    return time.perf_counter() - begun, best.ids
