"""The seam, on stand-ins for systems other than Linux."""

import errno
import fcntl
import importlib.util
import os
import stat
import sys

import numpy as np
import psutil
import pytest

import coconut_lsm
from coconut_lsm import StorageError
from coconut_lsm.kernels.layout import windows_of
from coconut_lsm.storage import files
from tests.oracle import assert_exact, walks

ROWS = walks(3000, 16)


class MacOS:
    """It has F_FULLFSYNC, which fails with `error` if that is set, and no fdatasync."""

    def __init__(self, monkeypatch):
        self.error, self.events = None, []
        unlink = os.unlink
        monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
        monkeypatch.setattr(fcntl, "fcntl", self.fcntl)
        monkeypatch.delattr(os, "fdatasync", raising=False)
        monkeypatch.setattr(os, "fsync", lambda file: self.synced("fsync", file))
        monkeypatch.setattr(os, "unlink", lambda p: (self.events.append("unlink"), unlink(p)))

    def fcntl(self, file, command):
        assert command == 51
        if self.error:
            raise OSError(self.error, os.strerror(self.error))
        self.synced("full", file)

    def synced(self, how, file):
        self.events.append(f"{how} {'folder' if stat.S_ISDIR(os.fstat(file).st_mode) else 'file'}")


@pytest.mark.parametrize("error", [None, errno.ENOTSUP, errno.EINVAL, errno.ENOTTY])
def test_macos_syncs_files_and_folders_as_fully_as_it_can(error, path, monkeypatch):
    system, how = MacOS(monkeypatch), "fsync" if error else "full"
    system.error = error
    with coconut_lsm.open(path, length=16) as index:
        for rows in np.split(ROWS[:20], 2):
            index.add(rows)
            index.flush()
        index.compact()
    assert set(system.events) == {f"{how} file", f"{how} folder", "unlink"}
    assert system.events[system.events.index("unlink") - 1] == f"{how} folder"


def test_a_full_sync_that_fails_is_not_covered_up_by_a_plain_one(path, monkeypatch):
    system = MacOS(monkeypatch)
    with coconut_lsm.open(path, length=16) as index:
        index.add(ROWS[0])
        system.error = errno.EIO
        with pytest.raises(StorageError, match="Input/output"):
            index.add(ROWS[1])
    assert "fsync file" not in system.events


class FixedMaps(files.FileSystem):
    """The least that POSIX promises: a map shows only what the file held when it was made."""

    maps_see_growth = False

    def map(self, path, size):
        assert size <= self.size(path)
        return super().map(path, size)


def test_off_linux_no_map_reaches_past_the_end_of_its_file(path, monkeypatch):
    monkeypatch.setattr(files, "system", FixedMaps())
    with coconut_lsm.open(path, length=16, sync=False) as index:
        reader, done = coconut_lsm.open(path, read_only=True), 0
        for count, write in [(1, index.add), (5, index.add), (2000, index.add), (900, index.load)]:
            write(ROWS[done : done + count])
            done += count
            reader.refresh()
            for handle in (index, reader):
                assert_exact(handle.search(ROWS[done - 1], 3), ROWS[:done], ROWS[done - 1], 3)
        index.verify()


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere it is only a hint")
def test_dropped_pages_leave_the_resident_set_and_read_the_same(tmp_path):
    size, resident = 16 << 20, lambda: psutil.Process().memory_info().shared
    (tmp_path / "file").write_bytes(b"\1" * size)
    view = files.system.map(str(tmp_path / "file"), size)[1:]
    assert view.min() == 1
    before, address = resident(), view.ctypes.data - 1
    files.drop_resident_pages()
    assert before - resident() > 0.8 * size
    assert view.min() == 1
    del view
    assert address not in files._maps


def test_under_a_limit_rows_are_gathered_a_stretch_of_the_file_at_a_time(monkeypatch):
    data, looks = np.random.default_rng(0).integers(256, size=1000, dtype="u1"), []
    monkeypatch.setattr(files, "_REGION_BYTES", 100)
    monkeypatch.setattr(files, "after_each_region", lambda: looks.append(None))
    offsets = [990, 3, 512, 99, 3, 900]
    found = files.gather(windows_of(data, 10), np.array(offsets))
    assert found.tolist() == [data[at : at + 10].tolist() for at in offsets]
    assert len(looks) == 3


def test_under_a_limit_a_file_is_written_in_aligned_pieces(tmp_path, monkeypatch):
    pwrite, calls, rows = os.pwrite, [], np.arange(60, dtype="i4").reshape(6, 10)
    monkeypatch.setattr(files, "max_write_bytes", 100)
    monkeypatch.setattr(os, "pwrite", lambda *given: calls.append(given[2]) or pwrite(*given))
    with open(tmp_path / "file", "wb") as file:
        files.system.write(file.fileno(), 0, b"a" * 130)
        files.system.write(file.fileno(), 130, rows)
    assert calls == [0, 100, 130, 200, 300]
    assert (tmp_path / "file").read_bytes() == b"a" * 130 + rows.tobytes()


def test_windows_is_told_to_use_wsl(monkeypatch):
    monkeypatch.setitem(sys.modules, "fcntl", None)
    with pytest.raises(ImportError, match=r"Windows is not supported.*WSL"):
        files.__spec__.loader.exec_module(importlib.util.module_from_spec(files.__spec__))
