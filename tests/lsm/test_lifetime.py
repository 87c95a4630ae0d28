"""Temporary indexes, and indexes that are still open when the interpreter ends."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import coconut_lsm
from coconut_lsm import InputError
from tests.oracle import walks

OPENERS = [coconut_lsm.open, coconut_lsm.open_recordings]


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """Where temporary indexes go, in this process and in those that it starts."""
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setenv("TMPDIR", str(folder))
    return folder


def run(*lines):
    """What a program prints. An error at exit shows only on stderr."""
    command = [sys.executable, "-W", "ignore::DeprecationWarning", "-c", "\n".join(lines)]
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=120, cwd=Path(__file__).parents[2]
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.split()


@pytest.mark.parametrize("dropped", [False, True])
@pytest.mark.parametrize("opener", OPENERS)
def test_a_temporary_index_is_gone_once_closed_or_dropped(scratch, opener, dropped):
    index, other = opener(None, length=8, memory="1B"), opener(None, length=8)
    for row in walks(100, 8):  # leaves flushes and merges under way
        index.add(row) if opener is coconut_lsm.open else index.append("bed", row)
    assert index.search(row).distances[0] < 1e-6 and len(other) == 0
    other.close()
    assert len(os.listdir(scratch)) == 1
    if dropped:
        del index
    else:
        index.close()
        index.close()
    assert os.listdir(scratch) == []


@pytest.mark.parametrize("opener", OPENERS)
@pytest.mark.parametrize("options", [{}, {"length": 8, "read_only": True}, {"length": 1}])
def test_a_refused_temporary_index_leaves_no_folder(scratch, opener, options):
    with pytest.raises(InputError, match="length"):
        opener(None, **options)
    assert os.listdir(scratch) == []


def test_a_backup_outlives_its_temporary_index(path):
    with coconut_lsm.open(None, 8) as index:
        index.add(rows := walks(5, 8))
        index.backup(path)
    with coconut_lsm.open(path) as kept:
        assert kept.get(range(5)).tolist() == rows.tolist()


@pytest.mark.parametrize("in_child", ["index.close()", "del index", "pass"])
def test_a_temporary_index_outlives_a_forked_child_and_is_gone_at_exit(scratch, in_child):
    printed = run(
        "import os, sys, coconut_lsm",
        "index, ward = coconut_lsm.open(None, 3), coconut_lsm.open_recordings(None, 3)",
        "index.add([1, 2, 3])",
        "if not os.fork():",
        f"    {in_child}; sys.exit()",
        "print(os.wait()[1], len(os.listdir(os.environ['TMPDIR'])))",
        "index.add([3, 2, 1]); index.compact(); print(len(index))",
    )
    assert printed == ["0", "2", "2"] and os.listdir(scratch) == []


@pytest.mark.parametrize("before_import", [False, True])
@pytest.mark.parametrize(
    "handler",
    [
        "index.add([3, 2, 1])",
        "index.load([[3, 2, 1]]), index.compact(), index.close()",
        "globals().update(again=coconut_lsm.open(path)), again.add([3, 2, 1])",
    ],
    ids=["adds", "loads", "reopens"],
)
def test_what_an_early_atexit_handler_adds_is_stored_and_flushed(path, handler, before_import):
    start = ["import coconut_lsm", f"import atexit; atexit.register(lambda: ({handler}))"]
    run(
        *(start[::-1] if before_import else start),
        f"index = coconut_lsm.open(path := {str(path)!r}, 3, sync=False)",
        "index.add([1, 2, 3])",
    )
    with coconut_lsm.open(path, read_only=True) as index:
        assert index.get(index.ids()).tolist() == [[1, 2, 3], [3, 2, 1]]
        assert index.stats()["memtable_rows"] == 0


def test_a_handle_that_is_still_in_use_keeps_its_lock_while_the_program_ends(path):
    """A thread may outlive the main one, and a handler may open one index twice."""
    printed = run(
        "import atexit, threading, coconut_lsm",
        "def reopen():",
        "    try: coconut_lsm.open(path)",
        "    except coconut_lsm.LockedError: print('locked')",
        "atexit.register(lambda: (coconut_lsm.open(path), reopen()))",
        f"index = coconut_lsm.open(path := {str(path)!r}, 3)",
        "threading.Thread(target=lambda: (threading.main_thread().join(), reopen())).start()",
    )
    assert printed == ["locked"] * 2
