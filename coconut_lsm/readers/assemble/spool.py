"""Temporary files in which objects wait, so that reading a large file takes bounded memory."""

import os
import pickle
import sqlite3
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from ...errors import StorageError
from ..batch import BATCH_BYTES

_Spool = TypeVar("_Spool", bound="Spool")


@contextmanager
def _raising_storage_error() -> Iterator[None]:
    try:
        yield
    except (OSError, sqlite3.OperationalError) as error:
        raise StorageError(f"writing to the temporary folder (TMPDIR) failed: {error}") from error


class Spool:
    """Keeps copies of objects. They move from memory to a temporary file beyond `BATCH_BYTES`."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(BATCH_BYTES)  # noqa: SIM115

    def __enter__(self: _Spool) -> _Spool:
        return self

    def __exit__(self, *_: object) -> None:
        with _raising_storage_error():
            self._file.close()

    def put(self, item: object) -> int:
        """Store a copy of the item, and return the position to pass to `get`."""
        with _raising_storage_error():
            position = self._file.seek(0, os.SEEK_END)
            pickle.dump(item, self._file, pickle.HIGHEST_PROTOCOL)
        return position

    def get(self, position: int) -> Any:
        with _raising_storage_error():
            self._file.seek(position)
            return pickle.load(self._file)


class TimeSortedSpool(Spool):
    """A spool whose objects each have a name and a time, and are read back in time order.

    The sorting is done on disk. Only `names`, which numbers the names in order of appearance, is
    kept in memory.
    """

    def __init__(self) -> None:
        super().__init__()
        self.names: dict[str, int] = {}
        # With an empty path, SQLite uses a temporary file.
        self._database = sqlite3.connect("", check_same_thread=False)
        self._database.execute(
            "create table items (name, time, position, primary key (name, time, position)) "
            "without rowid"
        )

    def __exit__(self, *_: object) -> None:
        self._database.close()
        super().__exit__()

    def add(self, name: str, time: int, item: object) -> None:
        number = self.names.setdefault(name, len(self.names))
        position = self.put(item)
        with _raising_storage_error():
            self._database.execute("insert into items values (?, ?, ?)", (number, time, position))

    def ordered(self, names: Iterable[str]) -> Iterator[Any]:
        """Yield the objects of these names, sorted by time and then by order of arrival."""
        numbers = ",".join(str(self.names[name]) for name in names)
        query = f"select position from items where name in ({numbers}) order by time, position"
        with _raising_storage_error():
            for (position,) in self._database.execute(query):
                yield self.get(position)
