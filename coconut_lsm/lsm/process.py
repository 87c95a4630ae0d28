"""What a fork, and the end of the interpreter, do to the indexes that are open."""

import atexit
import contextlib
import os
import threading
import weakref
from typing import Protocol

from ..storage.folder import Folder
from .version import Version


class OpenIndex(Protocol):
    """The part of an `Engine` that this module needs."""

    folder: Folder
    open_version: Version | None

    def become_read_only_after_fork(self) -> None: ...

    def close_abandoned(self) -> None: ...


_engines = weakref.WeakSet[OpenIndex]()
_opened_before_exit = weakref.WeakSet[OpenIndex]()
_registry_lock = threading.RLock()
_paused_for_fork: list[Version] = []


def _in_exit_handler() -> bool:
    """The main thread counts as ended before the first `atexit` handler runs on it."""
    main = threading.main_thread()
    return threading.current_thread() is main and not main.is_alive()


def register(engine: OpenIndex) -> None:
    with _registry_lock:
        _engines.add(engine)
        if not _in_exit_handler():
            _opened_before_exit.add(engine)


def _before_fork() -> None:
    _registry_lock.acquire()
    _paused_for_fork.extend(version for engine in _engines if (version := engine.open_version))
    for version in _paused_for_fork:
        version.pause_for_fork()


def _after_fork(in_child: bool = False) -> None:
    while _paused_for_fork:
        _paused_for_fork.pop().resume_after_fork(in_child)
    _registry_lock.release()


def _after_fork_in_child() -> None:
    _after_fork(in_child=True)
    for engine in _engines:
        engine.become_read_only_after_fork()


os.register_at_fork(
    before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork_in_child
)


def close_leftover_handles(path: str) -> None:
    """Let an `atexit` handler open an index whose handle the program never closed."""
    with _registry_lock:
        unclosed = list(_opened_before_exit) if _in_exit_handler() else []
    for engine in unclosed:
        if engine.folder.path == path:
            engine.close_abandoned()


class _Closer:
    """Closes every index after the last `atexit` handler, even one registered before this one.

    The interpreter drops its handlers only when all of them have run, and threads still work at
    that time. So the closing happens in `__del__`.
    """

    exiting = False  # A forked child may drop the handlers without running them.

    def __call__(self) -> None:
        self.exiting = True

    def __del__(self) -> None:
        if self.exiting:
            with contextlib.ExitStack() as closing, _registry_lock:
                for engine in list(_engines):
                    closing.callback(engine.close_abandoned)


atexit.register(_Closer())
