"""An open index, as its handle sees it: a state, and a writer unless it is read-only."""

import contextlib
import os
import threading
import weakref
from typing import Any

from .. import inputs
from ..errors import CoconutError, InputError, StorageError
from ..search.view import View
from ..storage import manifest
from ..storage.folder import Folder, clear_errors
from ..storage.settings import Settings
from . import recovery
from .state import State
from .writer import Writer

_engines: "weakref.WeakSet[Engine]" = weakref.WeakSet()
_registering = threading.RLock()


class Engine:
    def __init__(
        self,
        path: Any,
        kind: str,
        asked: dict[str, Any],
        memory: Any,
        threads: Any,
        sync: Any,
        read_only: Any,
    ) -> None:
        self.folder = folder = Folder(inputs.path(path))
        self.threads, size = inputs.thread_count(threads), inputs.memory_bytes(memory)
        sync, read_only = inputs.flag("sync", sync), inputs.flag("read_only", read_only)
        self._writer: Writer | None = None
        self._state: State | None = None
        self._forked = False
        self._refreshing = threading.Lock()
        self._manifest: manifest.Manifest = {}
        with clear_errors(folder.path):
            if folder.holds_index():
                settings = manifest.stored_settings(folder)
            elif read_only or "length" not in asked:
                raise InputError(
                    f"there is no index at {folder.path}. Check the path; to create one, give "
                    "`length`, and leave read_only off."
                )
            else:
                settings = Settings.new(kind, asked)
            settings.confirm(folder.path, kind, asked)
            self.settings, self._summarizer = settings, settings.summarizer(self.threads)
            if read_only:
                self._state = manifest.consistently(folder, self._caught_up)
            else:
                self._start_writing(settings, size, sync)
        with _registering:
            _engines.add(self)

    def _start_writing(self, settings: Settings, memory: int, sync: bool) -> None:
        folder = self.folder
        if not folder.holds_index():
            folder.make()
        folder.lock("Close that handle, or open this one with read_only=True.")
        try:
            if not folder.holds_index():
                manifest.commit(folder, settings, [], logs=[])
            content = manifest.read(folder)
            self._confirm(content)
            folder.number_from(content["next_file"])
            self._state = recovery.recover(folder, content, self._summarizer)
            self._writer = Writer(folder, self._state, memory, sync)
            self._writer.start()
        except BaseException:
            folder.unlock()
            raise

    @property
    def state(self) -> State:
        if (state := self._state) is None:
            raise InputError(f"{self.folder.path} is closed. Open it again.")
        return state

    @property
    def writer(self) -> Writer:
        if (writer := self._writer) and self._state:
            return writer
        self.state  # noqa: B018 - raises if closed
        if self._forked:
            raise CoconutError(
                f"{self.folder.path} was opened before this process forked, so here it can only "
                "be searched. Write from the parent, or close it there and open it here."
            )
        raise InputError(f"{self.folder.path} is read-only. Open it with read_only=False to write.")

    def refresh(self) -> None:
        with self._refreshing, clear_errors(self.folder.path):
            if self.state and not self._writer:
                self._state = manifest.consistently(self.folder, self._caught_up)

    def _caught_up(self, content: manifest.Manifest) -> State:
        state, known = self._state, self._manifest
        self._manifest = {}  # if this fails partway, the next try starts afresh
        if state is None or content != known:
            self._confirm(content)
            state = recovery.recover(self.folder, content, self._summarizer, state)
        elif state.memtables:
            recovery.catch_up(state, state.memtables[-1].log.size)
        self._manifest = content
        return state

    def _confirm(self, content: manifest.Manifest) -> None:
        """Another process may have put a different index at this path."""
        expected = self.settings
        Settings(**content["settings"]).confirm(self.folder.path, expected.kind, expected.as_dict())

    def close(self) -> None:
        writer = self._writer
        if writer and threading.current_thread() is writer.compactor.thread:
            threading.Thread(target=self.close).start()  # the collector can run on any thread
            return
        try:
            if writer:
                writer.close()
        finally:
            if not writer or writer.released:  # else Ctrl-C came first, and close can be repeated
                with self._refreshing:
                    self._state = self._writer = None

    def abandon(self) -> None:
        """Close for a handle that was dropped. A folder that was deleted first is no error."""
        with contextlib.suppress(*([StorageError] if self.folder.lost() else [])):
            self.close()

    def _become_child(self) -> None:
        """The child has no background thread, and must not keep the parent's lock alive."""
        self._forked, self._writer = self._forked or self._writer is not None, None
        self._refreshing, self._manifest = threading.Lock(), {}
        self.folder.leave_lock()


def read_view(path: str, kind: str) -> View:
    return Engine(path, kind, {}, "1GB", None, True, True).state.view()


_held: list[State] = []


def _before_fork() -> None:
    """No state is half changed in the child."""
    _registering.acquire()
    _held.extend(state for engine in _engines if (state := engine._state))
    for state in _held:
        state.lock.acquire()


def _after_fork() -> None:
    while _held:
        _held.pop().lock.release()
    _registering.release()


def _in_child() -> None:
    _after_fork()
    for engine in _engines:
        engine._become_child()


os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_in_child)
