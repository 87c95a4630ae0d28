"""An open index, as its handle sees it: a version, and a writer unless it is read-only."""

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
from ..storage.manifest import Manifest
from ..storage.settings import Settings
from . import recovery
from .catalog import Catalog
from .version import Version
from .writer import Writer

_engines: "weakref.WeakSet[Engine]" = weakref.WeakSet()
_registering = threading.RLock()


class Engine:
    def __init__(
        self,
        path: Any,
        kind: type[Catalog],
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
        self._version: Version | None = None
        self._forked = False
        self._refreshing = threading.Lock()
        self._manifest: Manifest | None = None
        self.kind = kind
        with clear_errors(folder.path):
            if folder.holds_index():
                settings = manifest.stored_settings(folder)
            elif read_only or "length" not in asked:
                raise InputError(
                    f"there is no index at {folder.path}. Check the path; to create one, give "
                    "`length`, and leave read_only off."
                )
            else:
                settings = Settings.new(kind.kind, asked)
            settings.confirm(folder.path, kind.kind, asked)
            self.settings, self._summarizer = settings, settings.summarizer(self.threads)
            if read_only:
                self._version = manifest.consistently(folder, self._caught_up)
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
                manifest.commit(folder, Manifest(settings))
            content = manifest.read(folder)
            self._confirm(content)
            folder.number_from(content.next_file)
            self._version = recovery.recover(folder, content, self.kind, self._summarizer)
            self._writer = Writer(folder, self._version, memory, sync)
            self._writer.start()
        except BaseException:
            folder.unlock()
            raise

    @property
    def version(self) -> Version:
        if (version := self._version) is None:
            raise InputError(f"{self.folder.path} is closed. Open it again.")
        return version

    @property
    def writer(self) -> Writer:
        if (writer := self._writer) and self._version:
            return writer
        self.version  # noqa: B018 - raises if closed
        if self._forked:
            raise CoconutError(
                f"{self.folder.path} was opened before this process forked, so here it can only "
                "be searched. Write from the parent, or close it there and open it here."
            )
        raise InputError(f"{self.folder.path} is read-only. Open it with read_only=False to write.")

    def refresh(self) -> None:
        with self._refreshing, clear_errors(self.folder.path):
            if self.version and not self._writer:
                self._version = manifest.consistently(self.folder, self._caught_up)

    def _caught_up(self, content: Manifest) -> Version:
        version, known = self._version, self._manifest
        self._manifest = None  # if this fails partway, the next try starts afresh
        if version is None or content != known:
            self._confirm(content)
            version = recovery.recover(self.folder, content, self.kind, self._summarizer, version)
        elif version.memtables:
            version.catch_up(version.memtables[-1].log.size)
        self._manifest = content
        return version

    def _confirm(self, content: Manifest) -> None:
        """Another process may have put a different index at this path."""
        expected = self.settings
        content.settings.confirm(self.folder.path, expected.kind, expected.as_dict())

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
                    self._version = self._writer = None

    def abandon(self) -> None:
        """Close for a handle that was dropped. A folder that was deleted first is no error."""
        with contextlib.suppress(*([StorageError] if self.folder.lost() else [])):
            self.close()

    def _become_child(self) -> None:
        """The child has no background thread, and must not keep the parent's lock alive."""
        self._forked, self._writer = self._forked or self._writer is not None, None
        self._refreshing, self._manifest = threading.Lock(), None
        self.folder.leave_lock()


def read_view(path: str, kind: type[Catalog]) -> View:
    return Engine(path, kind, {}, "1GB", None, True, True).version.view()


_held: list[Version] = []


def _before_fork() -> None:
    """No version is half changed in the child."""
    _registering.acquire()
    _held.extend(version for engine in _engines if (version := engine._version))
    for version in _held:
        version.lock.acquire()


def _after_fork() -> None:
    while _held:
        _held.pop().lock.release()
    _registering.release()


def _in_child() -> None:
    _after_fork()
    for engine in _engines:
        engine._become_child()


os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_in_child)
