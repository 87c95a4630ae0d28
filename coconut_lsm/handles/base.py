"""What the handles of series and of recordings have in common."""

from __future__ import annotations

import abc
import functools
import os
import weakref
from typing import Any, ClassVar, TypeVar

from .. import inputs
from ..errors import InputError
from ..lsm.backup import backup
from ..lsm.engine import Engine, read_view
from ..lsm.stats import stats
from ..lsm.verify import verify
from ..search.view import View
from .searchable import Searchable

_Handle = TypeVar("_Handle")


def _raise_temporary_is_closed() -> View:
    raise InputError("the temporary index of these hits is closed. Plot them before closing it.")


class _EngineHandle(Searchable):
    """A handle that is made from an `Engine`, which users never see."""

    _made_by: ClassVar[str]  # what users call to get such a handle

    def __init__(self, engine: object = None, /, *_: object, **__: object) -> None:
        """Not for direct use: the docstring of the class names what makes one."""
        name = type(self).__name__
        if not isinstance(engine, Engine):
            raise TypeError(f"{name} cannot be called directly. Use {self._made_by}.")
        path = engine.folder.path
        reopen = functools.partial(read_view, path, engine.kind)
        super().__init__(_raise_temporary_is_closed if engine.temporary else reopen)
        self._repr = f"<{name} {path!r}, length {engine.settings.shown()['length']}>"
        self._memory = engine.options.memory
        self._attach(engine)

    @abc.abstractmethod
    def _attach(self, engine: Engine) -> None: ...

    def __enter__(self: _Handle) -> _Handle:
        return self

    def __repr__(self) -> str:
        return self._repr


class SnapshotHandle(_EngineHandle):
    """A snapshot. It keeps its files' space in use until it is closed."""

    _made_by = "the snapshot() of an open index"

    def _attach(self, engine: Engine) -> None:
        self._fixed_view: View | None = engine.version.view()

    def close(self) -> None:
        """Let go of the files, so that their space can be freed. Harmless to repeat.

        Example:
            >>> snapshot = coconut_lsm.open(None, length=4).snapshot()
            >>> snapshot.close()
        """
        self._fixed_view = None

    def __reduce__(self) -> Any:
        raise TypeError(
            "a snapshot cannot be pickled. Open the index in each process, with read_only=True."
        )

    def _view(self) -> View:
        if (view := self._fixed_view) is None:
            raise InputError("this snapshot is closed. Take another.")
        return view


class IndexHandle(_EngineHandle):
    """An open index. One that is dropped, or still open at exit, is closed."""

    def _attach(self, engine: Engine) -> None:
        self._engine = engine
        finalizer = weakref.finalize(self, engine.close_abandoned)
        finalizer.atexit = False  # The engine closes indexes at exit, after all other handlers.

    def flush(self) -> None:
        """Write the memtable to a run, and wait for the merges that are due. Never required.

        On return every earlier write survives power loss, with `sync=False` too.

        Example:
            >>> index = coconut_lsm.open(None, length=4)
            >>> ids = index.add(np.eye(4))
            >>> index.flush()
            >>> index.stats()["memtable_rows"]
            0
        """
        self._engine.writer.flush()

    def compact(self) -> None:
        """Merge everything into as few runs as their size cap allows, and free all dead space.

        It writes every run again, and is never required. Searches and writes may go on.

        Example:
            >>> index = coconut_lsm.open(None, length=4)
            >>> index.delete(index.add(np.eye(4))[0])
            1
            >>> index.compact()
            >>> [(run["rows"], run["dead_rows"]) for run in index.stats()["runs"]]
            [(3, 0)]
        """
        self._engine.writer.compact()

    def refresh(self) -> None:
        """Bring a read-only handle up to date with the writer. A writer's handle always is.

        Example:
            >>> with coconut_lsm.open("demo.coconut", length=4) as writer:
            ...     reader = coconut_lsm.open("demo.coconut", read_only=True)
            ...     ids = writer.add(np.eye(4))
            >>> len(reader), reader.refresh(), len(reader)
            (0, None, 4)
        """
        self._engine.refresh()

    def verify(self) -> None:
        """Check every stored byte, and the structure: key order, fences, envelopes and levels.

        It reads the whole index. Searches and writes may go on.

        Raises:
            CorruptionError: names the first file at fault. `repair` saves what is intact.

        Example:
            >>> index = coconut_lsm.open(None, length=4)
            >>> ids = index.add(np.eye(4))
            >>> index.verify()
        """
        verify(self._engine.folder, self._engine.version)

    def backup(self, path: str | os.PathLike[str]) -> None:
        """Write a checked copy of the index as it is now. Writes may go on.

        Args:
            path: a new folder, outside the index. The copy appears there whole, and opens as an
                index.

        Raises:
            InputError: the folder is inside the index, or holds something already.
            CorruptionError: the index is damaged. No copy is left.

        Example:
            >>> index = coconut_lsm.open(None, length=4)
            >>> ids = index.add(np.eye(4))
            >>> index.backup("copy.coconut")
            >>> len(coconut_lsm.open("copy.coconut", read_only=True))
            4
        """
        target = inputs.backup_path(path, self._engine.folder.path)
        backup(self._engine.version, target)

    def stats(self) -> dict[str, Any]:
        """Describe the index as it is now.

        Returns:
            A dict that is ready for JSON.

            - `kind`, `layout` and the `settings`;
            - `series`; or `windows`, `recordings` and `samples`;
            - `memtable_rows`, and `runs`: the `level`, `rows`, `dead_rows`, `leaves` and `bytes` of
              each;
            - `levels`, a count, and `level_sizes`: the `level`, `runs`, `rows`, `disk_bytes` and
              `capacity_bytes` of each;
            - `run_bytes`, `log_bytes` and `disk_bytes`;
            - `resident_bytes`, the part of the runs that fast searches need in memory;
            - since this handle was opened: `flushes`, `merges`, `merged_bytes`, `stalls` and
              `stall_seconds`.

        Example:
            >>> index = coconut_lsm.open(None, length=4)
            >>> ids = index.add(np.eye(4))
            >>> index.flush()
            >>> stats = index.stats()
            >>> stats["series"], stats["flushes"], stats["runs"][0]["level"]
            (4, 1, 0)
        """
        return stats(self._engine.folder, self._engine.version, self._engine.activity())

    def close(self) -> None:
        """Flush, finish the merges that are due, and release the lock. Harmless to repeat.

        A temporary index is removed. A handle that is dropped, or still open at exit, is closed.

        Raises:
            StorageError: the disk refused a flush or a merge, and no earlier call has said so.

        Example:
            >>> index = coconut_lsm.open(None, length=4)
            >>> index.close()
        """
        self._engine.close()

    def __reduce__(self) -> Any:
        raise TypeError(
            "an open index cannot be pickled. Open it in each process, with read_only=True."
        )

    def _view(self) -> View:
        return self._engine.version.view()
