"""Failures around an index, mistakes that must raise, and inputs that strain its resources."""

import gc
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import coconut_lsm
from coconut_lsm import InputError
from coconut_lsm.storage import files
from tests.lsm.footprint import memory_bytes
from tests.oracle import walks


def test_an_error_of_the_source_is_not_blamed_on_the_index(path):
    def source():
        yield walks(5, 8)
        raise ConnectionResetError("the feed went away")

    with coconut_lsm.open(path, 8) as index:
        with pytest.raises(ConnectionResetError, match="the feed went away"):
            index.load(source())
        assert index.add(walks(1, 8)).tolist() == [0]


@pytest.mark.parametrize("operation", ["write", "sync"])
@pytest.mark.parametrize(
    ("handler", "raised"), [(lambda index: index.close(), InputError), (sys.exit, SystemExit)]
)
def test_a_signal_handler_in_mid_write_never_hangs(path, monkeypatch, operation, handler, raised):
    def interrupted(*_):
        monkeypatch.undo()
        handler(index)

    with coconut_lsm.open(path, 8) as index:
        index.add(walks(3, 8))
        monkeypatch.setattr(files.system, operation, interrupted)
        with pytest.raises(raised):
            index.add(walks(2, 8))
    with coconut_lsm.open(path) as again:
        assert len(again) == {"write": 3, "sync": 5}[operation]


def test_unix_seconds_are_not_taken_for_nanoseconds(path):
    with coconut_lsm.open(path, 8) as index:
        index.add(walks(3, 8))
        with pytest.raises(InputError, match="looks like Unix time"):
            index.expire(before=int(time.time()) + 60)
        with pytest.raises(InputError, match=r"looks like Unix time.*'ms'"):
            index.search(walks(1, 8), since=int(time.time() * 1000))
        with pytest.raises(InputError, match="Pass a date"):
            index.add(walks(1, 8), times=1700000000.5)
        assert index.expire(before=time.time_ns() + 10**9) == 3


def test_a_label_that_pandas_marks_as_missing_is_no_label(path):
    rows = walks(3, 8)
    with coconut_lsm.open(path, 8) as index:
        index.add(rows, labels=["a", np.nan, pd.NA])
        assert index.search(rows).labels.ravel().tolist() == ["a", None, None]


def test_many_sensors_with_tiny_chunks_keep_no_more_than_the_memory_setting(path):
    """Each chunk's windows reach back over 511 samples, and copies of those would fill 3 MB."""
    history = walks(300, 512)
    with coconut_lsm.open_recordings(path, 512, memory="1MB", sync=False) as ward:
        for name, samples in enumerate(history):
            ward.append(str(name), samples)
        ward.flush()
        for turn in range(1500):
            ward.append(str(turn % 300), [0.5, 1.5])
            if turn % 250 == 249:
                assert len(ward) == 300 + 2 * (turn + 1)
                assert memory_bytes(ward) < 1 << 20


def test_asking_for_more_matches_than_recordings_can_give_still_prunes(path):
    signals = walks(3, 20_000)
    with coconut_lsm.open_recordings(path, 64) as ward:
        for name, samples in enumerate(signals):
            ward.append(str(name), samples)
        hits = ward.search(signals[1, 500:564], k=10, exclusion=10**6)
        assert sorted(hits.recordings) == ["0", "1", "2"]
        assert hits.stats["series_read"] < len(ward) / 10


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_closing_unmaps_every_file_without_waiting_for_the_collector(path):
    gc.disable()
    try:
        with coconut_lsm.open(path, 8, memory="64KB") as index:
            for seed in range(12):
                index.add(walks(100, 8, seed))
                hits = index.search(walks(1, 8), k=3)
            assert str(path) in Path("/proc/self/maps").read_text()
        assert len(hits) and str(path) not in Path("/proc/self/maps").read_text()
    finally:
        gc.enable()
