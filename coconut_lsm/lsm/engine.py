"""An open index, as its handle sees it: a version, and a writer unless it is read-only."""

import contextlib
import errno
import shutil
import tempfile
import threading
from collections.abc import Callable, Iterator
from typing import Any

from .. import inputs
from ..errors import CoconutError, InputError, StorageError
from ..search.view import View
from ..storage import files, manifest
from ..storage.folder import Folder, clear_errors
from ..storage.manifest import CatalogEntry, Manifest
from ..storage.settings import Settings
from . import process, recovery
from .catalog import Catalog
from .compaction.activity import Counts
from .history import State
from .version import Reentered, Version
from .writer import Writer

# A close waits for these, or for the locks that they hold.
_OWN_THREADS = ("coconut-flush", "coconut-merge", "coconut-sync")
READER_PAUSE = 0.01  # seconds between a waiting reader's looks at the files
_WRITER_PAUSE = 1.0  # a writer wakes those who wait, unless Ctrl-C stops it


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
        self.threads, size = inputs.thread_count(threads), inputs.memory_bytes(memory)
        self.memory = size
        sync, read_only = inputs.flag("sync", sync), inputs.flag("read_only", read_only)
        self._writer: Writer | None = None
        self.open_version: Version | None = None
        self._forked, self._closed, self._sync = False, False, sync
        self._synced: tuple[bytes, int] = b"", 0  # by a reader: a manifest's head, its log's size
        self._refreshing = threading.RLock()  # a signal handler may close in mid-refresh
        self._manifest: Manifest | None = None
        self.kind = kind
        self.temporary = path is None
        if path is not None:
            self.folder = Folder(inputs.path(path))
            self._open(asked, size, sync, read_only)
        elif read_only or "length" not in asked:
            raise InputError(
                "the path is None, which makes a new, temporary index. Give `length`, and leave "
                "read_only off; or give the path of an index."
            )
        else:
            with clear_errors("the temporary folder"), contextlib.ExitStack() as undo:
                self.folder = Folder(inputs.path(tempfile.mkdtemp(prefix="coconut-")))
                undo.callback(self._remove_if_temporary)
                self._open(asked, size, False, False)  # nothing of it outlives a power cut
                undo.pop_all()
        process.register(self)

    def _open(self, asked: dict[str, Any], memory: int, sync: bool, read_only: bool) -> None:
        folder, kind = self.folder, self.kind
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
                self.open_version = manifest.consistently(folder, self._caught_up)
            else:
                self._start_writing(settings, memory, sync)

    def _start_writing(self, settings: Settings, memory: int, sync: bool) -> None:
        folder = self.folder
        process.yield_at_exit(folder.path)
        if not folder.holds_index():
            folder.make()
        folder.lock("Close that handle, or open this one with read_only=True.")
        try:
            if not folder.holds_index():
                empty = self.kind(settings, self._summarizer, CatalogEntry())
                manifest.commit(folder, Manifest(settings, catalog=empty.entry()))
            content = manifest.read(folder)
            self._confirm(content)
            folder.number_from(content.next_file)
            self.open_version = recovery.recover(folder, content, self.kind, self._summarizer)
            self._writer = Writer(folder, self.open_version, memory, sync)
            self._writer.start()
        except BaseException:
            folder.unlock()
            raise

    @property
    def version(self) -> Version:
        if (version := self.open_version) is None:
            raise InputError(f"{self.folder.path} is closed. Open it again.")
        version.refuse_reentry()
        return version

    @property
    def writer(self) -> Writer:
        if (writer := self._writer) and self.open_version:
            return writer
        self.version  # noqa: B018 - raises if closed
        if self._forked:
            raise CoconutError(
                f"{self.folder.path} was opened before this process forked, so here it can only "
                "be searched. Write from the parent, or close it there and open it here."
            )
        raise InputError(f"{self.folder.path} is read-only. Open it with read_only=False to write.")

    def refuse_reentry(self) -> None:
        """Before waiting for a lock that the call which a signal handler interrupted may hold."""
        if self.version and (writer := self._writer):
            writer.outside_thread()
        self._refuse_second_refresh()

    def _refuse_second_refresh(self) -> None:
        if self._refreshing._is_owned():  # type: ignore[attr-defined]
            raise Reentered

    def refresh(self) -> None:
        self._refuse_second_refresh()
        with self._refreshing, clear_errors(self.folder.path):
            if self.version and not self._writer:
                self._refresh()

    def _refresh(self) -> Version:
        self.version  # noqa: B018 - raises if closed
        version = manifest.consistently(self.folder, self._caught_up, self._manifest)
        self.open_version = None if self._closed else version
        return self.version

    def durable(self) -> State:
        """The latest state, made as durable as this handle promises."""
        if self.version and (writer := self._writer):
            return writer.durable()
        self._refuse_second_refresh()
        with self._refreshing, clear_errors(self.folder.path):
            version = self._refresh()
            if self._sync:
                self._sync_what_was_read(version)
            return version.state()

    def _sync_what_was_read(self, version: Version) -> None:
        """The writer may not have synced it yet, and with sync=False will not. Nothing changes."""
        assert self._manifest
        head, log = self._manifest.head, version.memtables[-1].log if version.memtables else None
        paths = [self.folder.path] if head != self._synced[0] else []
        if log and (head, log.size) != self._synced and log.marked() < log.size:
            paths.append(log.path)
        for path in paths:
            try:
                files.system.sync_directory(path)  # it needs no right to write, and takes a file
            except OSError as error:
                # A log is removed only once flushed, and a read-only disk has nothing to lose.
                if error.errno not in (errno.ENOENT, errno.EROFS, errno.EINVAL):
                    raise
        self._synced = head, log.size if log else 0

    @contextlib.contextmanager
    def waking(self, wake: Callable[[], object]) -> Iterator[float]:
        """Have `wake` called after the next write or the close, if this handle can know of them.

        Gives the seconds after which to look anyway.
        """
        if not (writer := self._writer):
            yield READER_PAUSE
            return
        try:
            writer.waiting.add(wake)
            yield _WRITER_PAUSE
        finally:
            writer.waiting.discard(wake)

    def _caught_up(self, content: Manifest) -> Version:
        version, known = self.open_version, self._manifest
        self._manifest = None  # if this fails partway, the next try starts afresh
        if version is None or content is not known:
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
        if writer and threading.current_thread().name in _OWN_THREADS:
            threading.Thread(target=self.close).start()  # the collector can run on any thread
            return
        try:
            if writer:
                if self.temporary:
                    writer.give_up()
                writer.close()
        finally:
            if not writer or writer.released:  # else Ctrl-C came first, and close can be repeated
                with self._refreshing:
                    self._closed, self.open_version, self._writer = True, None, None
                self._remove_if_temporary()
                if writer:
                    writer.wake()

    def _remove_if_temporary(self) -> None:
        if self.temporary and not self._forked:
            shutil.rmtree(self.folder.path, ignore_errors=True)

    def activity(self) -> Counts:
        return writer.compactor.activity.counts if (writer := self._writer) else Counts()

    def abandon(self) -> None:
        """Close for a handle that was dropped. A folder that was deleted first is no error."""
        with contextlib.suppress(*([StorageError] if self.folder.lost() else [])):
            self.close()

    def become_child(self) -> None:
        """The child has no background thread, and must not keep the parent's lock alive."""
        self._forked, self._writer = self._forked or self._writer is not None, None
        self._refreshing, self._manifest = threading.RLock(), None
        self.folder.leave_lock()


def read_view(path: str, kind: type[Catalog]) -> View:
    return Engine(path, kind, {}, "1GB", None, True, True).version.view()
