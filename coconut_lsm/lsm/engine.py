"""An open index, as its handle sees it: a version, and a writer unless it is read-only."""

import contextlib
import shutil
import tempfile
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from .. import inputs
from ..errors import CoconutError, InputError, StorageError
from ..search.view import View
from ..storage import manifest
from ..storage.background import BackgroundThread
from ..storage.folder import Folder, clear_errors
from ..storage.manifest import CatalogEntry, Manifest
from ..storage.settings import Settings
from . import process, recovery
from .catalog import Catalog
from .compaction.activity import Counts
from .history import State
from .lifecycle import Phase, closed_error
from .locking import ReentryError, TrackedLock
from .reader import Reader
from .version import Version
from .writer import Writer

READER_POLL_SECONDS = 0.01  # how often a waiting read-only handle looks at the files
_WRITER_POLL_SECONDS = 1.0  # A writer notifies its watches, unless Ctrl-C prevents that.


@dataclass(frozen=True)
class HandleOptions:
    """The options of `open` that belong to one handle, and are not stored with the index."""

    memory: int
    threads: int
    sync: bool
    read_only: bool

    @classmethod
    def checked(
        cls, *, memory: Any = "1GB", threads: Any = None, sync: Any = True, read_only: Any = False
    ) -> "HandleOptions":
        return cls(
            threads=inputs.thread_count(threads),
            memory=inputs.memory_bytes(memory),
            sync=inputs.flag("sync", sync),
            read_only=inputs.flag("read_only", read_only),
        )


class Engine:
    """Opens or creates the index in a folder, and keeps it open for one handle."""

    def __init__(
        self, path: Any, kind: type[Catalog], asked: dict[str, Any], options: HandleOptions
    ) -> None:
        """`asked` has the stored settings that the caller gave. With no path, it is temporary."""
        self.kind = kind
        self.options = options
        self.temporary = path is None
        self.open_version: Version | None = None  # None once the index is closed
        self._writer: Writer | None = None
        self._closed = False
        self._forked_from_writer = False
        self._refresh_lock = TrackedLock()
        may_create = "length" in asked and not options.read_only
        if path is not None:
            self.folder = Folder(inputs.path(path))
            self._open(asked, may_create)
        elif may_create:
            with clear_errors("the temporary folder"), contextlib.ExitStack() as undo:
                self.folder = Folder(inputs.path(tempfile.mkdtemp(prefix="coconut-")))
                undo.callback(self._remove_if_temporary)
                self._open(asked, may_create)
                undo.pop_all()
        else:
            raise InputError(
                "the path is None, which makes a new, temporary index. Give `length`, and leave "
                "read_only off; or give the path of an index."
            )
        process.register(self)

    def _open(self, asked: dict[str, Any], may_create: bool) -> None:
        folder = self.folder
        with clear_errors(folder.path):
            if folder.holds_index():
                self.settings = manifest.stored_settings(folder)
            elif may_create:
                self.settings = Settings.new(self.kind.kind, asked)
            else:
                raise InputError(
                    f"there is no index at {folder.path}. Check the path; to create one, give "
                    "`length`, and leave read_only off."
                )
            self.settings.confirm(folder.path, self.kind.kind, asked)
            self._summarizer = self.settings.summarizer(self.options.threads)
            self._reader = self._new_reader()
            if self.options.read_only:
                self.open_version = self._reader.catch_up(None)
            else:
                self._start_writing()

    def _new_reader(self) -> Reader:
        return Reader(self.folder, self.kind, self.settings, self._summarizer)

    def _start_writing(self) -> None:
        folder = self.folder
        process.close_leftover_handles(folder.path)
        if not folder.holds_index():
            folder.make()
        folder.lock("Close that handle, or open this one with read_only=True.")
        try:
            if not folder.holds_index():
                empty = self.kind(self.settings, self._summarizer, CatalogEntry())
                manifest.commit(folder, Manifest(self.settings, catalog=empty.entry()))
            content = manifest.read(folder)
            recovery.require_settings(folder, content, self.settings)
            folder.number_from(content.next_file)
            self.open_version = recovery.recover(folder, content, self.kind, self._summarizer)
            sync = self.options.sync and not self.temporary  # No temporary index is ever reopened.
            self._writer = Writer(folder, self.open_version, self.options.memory, sync)
            self._writer.start()
        except BaseException:
            folder.unlock()
            raise

    @property
    def version(self) -> Version:
        """The current version. Raises InputError if the index is closed or in mid-change."""
        if (version := self.open_version) is None:
            raise closed_error(self.folder.path)
        version.require_not_reentered()
        return version

    @property
    def writer(self) -> Writer:
        """The writer. Raises an error that says why, if this handle cannot write."""
        if (writer := self._writer) and self.open_version:
            return writer
        self._require_usable()
        if self._forked_from_writer:
            raise CoconutError(
                f"{self.folder.path} was opened before this process forked, so here it can only "
                "be searched. Write from the parent, or close it there and open it here."
            )
        raise InputError(f"{self.folder.path} is read-only. Open it with read_only=False to write.")

    def _require_usable(self) -> None:
        _ = self.version

    def require_not_reentered(self) -> None:
        """Reject a call from inside a write or a refresh, whose locks this thread may hold."""
        self._require_usable()
        if writer := self._writer:
            writer.require_not_already_writing()
        self._require_not_refreshing()

    def _require_not_refreshing(self) -> None:
        if self._refresh_lock.used_by_this_thread():
            raise ReentryError

    def refresh(self) -> None:
        """Bring a read-only handle up to date with the files."""
        self._require_not_refreshing()
        self._require_usable()
        if not self._writer:
            self._refresh_lock.run(self._refresh)

    def _refresh(self) -> Version:
        with clear_errors(self.folder.path):
            # No call may come between these lines. After Ctrl-C in one, the reader would take the
            # old version for the one that it had just returned.
            version = self._reader.catch_up(self.version)
            self.open_version = None if self._closed else version  # A signal handler may close it.
        return self.version

    def durable_state(self) -> State:
        """Give the latest state, after making it as durable as this handle promises."""
        self._require_usable()
        if writer := self._writer:
            return writer.durable_state()
        self._require_not_refreshing()
        return self._refresh_lock.run(self._refresh_and_sync)

    def _refresh_and_sync(self) -> State:
        version = self._refresh()
        if self.options.sync:
            with clear_errors(self.folder.path):
                self._reader.sync(version)
        return version.state()

    @contextlib.contextmanager
    def calling_after_write(self, callback: Callable[[], object]) -> Iterator[float]:
        """Have the next write or the close call `callback`, if they happen through this handle.

        Yields the number of seconds after which the caller should look for new data anyway.
        """
        if writer := self._writer:
            with writer.watches.calling(callback):
                yield _WRITER_POLL_SECONDS
        else:
            yield READER_POLL_SECONDS

    def activity(self) -> Counts:
        return writer.compactor.activity.counts if (writer := self._writer) else Counts()

    def close(self) -> None:
        writer = self._writer
        if writer and isinstance(threading.current_thread(), BackgroundThread):
            # The garbage collector may run on this thread, which the close would wait for.
            threading.Thread(target=self.close).start()
            return
        try:
            if writer:
                if self.temporary:
                    writer.cancel_background_work()
                writer.close()
        finally:
            # If Ctrl-C stopped the writer's close, the handle stays open so that it can try again.
            if not writer or writer.lifecycle.phase is Phase.CLOSED:
                self._refresh_lock.run(self._mark_closed)
                self._remove_if_temporary()
                if writer:
                    writer.watches.notify()

    def _mark_closed(self) -> None:
        self._closed = True
        self.open_version = None
        self._writer = None

    def close_abandoned(self) -> None:
        """Close for a handle that was dropped. It is no error if its folder was deleted first."""
        folder_is_gone = self.folder.lost()
        try:
            self.close()
        except StorageError:
            if not folder_is_gone:
                raise

    def _remove_if_temporary(self) -> None:
        if self.temporary and not self._forked_from_writer:
            shutil.rmtree(self.folder.path, ignore_errors=True)

    def become_read_only_after_fork(self) -> None:
        """A forked child has no background threads, and must not keep the parent's lock alive."""
        if self._writer:
            self._forked_from_writer = True
            self._writer = None
        self._refresh_lock = TrackedLock()
        self._reader = self._new_reader()
        self.folder.leave_lock()


def read_view(path: str, kind: type[Catalog]) -> View:
    """Give the view of an index that this process does not have open."""
    return Engine(path, kind, {}, HandleOptions.checked(read_only=True)).version.view()
