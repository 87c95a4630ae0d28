"""File systems that stand in for the real one, to watch it or to make it fail."""

import contextlib
import errno
import os
import sys
import threading

from coconut_lsm.storage import files

CHANGES = (
    *("create", "reopen", "lock", "write", "sync", "sync_directory"),
    *("rename", "remove", "make_directory", "remove_directory"),
)
OPERATIONS = (*CHANGES, "close", "read", "size", "map", "list")


class Watched(files.FileSystem):
    """Installed by `with`. Calls `before(name, *arguments)` ahead of each operation.

    Syncs do not reach the real disk, which no test here cuts off.
    """

    def __init__(self, before=lambda *_: None):
        self._before = before
        for name in OPERATIONS:
            setattr(self, name, lambda *arguments, name=name: self.perform(name, *arguments))

    def perform(self, name, *arguments):
        self._before(name, *arguments)
        if name not in ("sync", "sync_directory"):
            return getattr(files.FileSystem, name)(self, *arguments)

    def __enter__(self):
        self._replaced, files.system = files.system, self
        return self

    def __exit__(self, *_):
        files.system = self._replaced


def failure(code):
    return OSError(code, os.strerror(code))


def in_background():
    return threading.current_thread().name in ("coconut-flush", "coconut-merge")


def wait_until_idle(index):
    """Lets the background thread finish what is due. Unlike `flush`, it adds no work."""
    compactor = index._engine.writer.compactor
    compactor.wait_for_flushes()
    compactor.wait_for_merges()


@contextlib.contextmanager
def no_merges():
    """Holds the background thread at its next file, so that an idle index's folder stays still."""
    go = threading.Event()
    with Watched(lambda name, *_: name == "create" and in_background() and go.wait()):
        try:
            yield
        finally:
            go.set()


def _site():
    """Who asked for a sync: the calls from the first function that does more than pass it on."""
    frame, calls = sys._getframe(), []
    while frame.f_code.co_filename == __file__:
        frame = frame.f_back
    while not calls or calls[0][0] in ("sync", "seal", "write_file"):
        calls.insert(0, (frame.f_code.co_name, frame.f_lineno))
        frame = frame.f_back
    return tuple(calls)


class Recorder(Watched):
    """Keeps a `trace`, for Disk, of every change under `root`."""

    def __init__(self, root):
        super().__init__()
        self._root, self._files, self._in_order = str(root), set(), threading.RLock()
        self.trace, self.made_in_background = [], []

    def progress(self, low, high):
        """From here on, a power cut must leave one of the workload's states `low` to `high`."""
        with self._in_order:
            self.trace.append(("progress", low, high))

    def covers(self, target):
        if isinstance(target, int):
            return target in self._files
        return (target + os.sep).startswith(self._root + os.sep)

    def perform(self, name, target, *rest):
        with self._in_order:
            result = super().perform(name, target, *rest)
            if name == "close":
                self._files.discard(target)
            elif name in CHANGES and self.covers(target):
                self._record(name, target, rest, result)
            return result

    def _record(self, name, target, rest, result):
        if not isinstance(target, int):
            target = os.path.relpath(target, self._root)
        if name in ("create", "reopen", "lock"):
            self._files.add(result)
            event = ("create" if name == "create" else "reopen", target, result)
            if in_background():
                self.made_in_background.append(target)
        elif name == "write":
            event = (name, target, rest[0], _as_bytes(rest[1]))
        elif name == "rename":
            event = (name, target, os.path.relpath(rest[0], self._root))
        elif name in ("sync", "sync_directory"):
            event = ("sync", target, _site())
        else:
            event = (name.replace("remove_directory", "remove"), target)
        self.trace.append(event)


def _as_bytes(data):
    return data.tobytes() if hasattr(data, "tobytes") else bytes(data)


class Failing(Recorder):
    """Fails the operation numbered `at`. EIO strikes once; a full disk stays full until `mend`."""

    def __init__(self, root, at, code):
        super().__init__(root)
        self._at, self._code, self.count, self.struck = at, code, 0, None

    def mend(self):
        self._at = self._code = None

    def perform(self, name, target, *rest):
        with self._in_order:
            if not self.covers(target):
                return super().perform(name, target, *rest)
            self.count += 1
            full = self.struck and self._code == errno.ENOSPC
            if self.count - 1 != self._at and not (full and name in ("create", "write", "sync")):
                return super().perform(name, target, *rest)
            self.struck = self.struck or name
            if name == "write":
                data = _as_bytes(rest[1])
                super().perform(name, target, rest[0], data[: len(data) // 2])
            elif name == "sync":
                self.trace.append(("failed_sync", target))
            elif name == "close":  # the descriptor is gone, whatever close reports
                super().perform(name, target)
            raise failure(self._code)
