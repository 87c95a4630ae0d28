"""The times of samples, and temporary files in which batches wait to be put in order."""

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
def _temporary_folder() -> Iterator[None]:
    try:
        yield
    except (OSError, sqlite3.OperationalError) as error:
        raise StorageError(f"writing to the temporary folder (TMPDIR) failed: {error}") from error


class Spool:
    """Copies of objects, which go to a nameless file once they outgrow one batch."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(BATCH_BYTES)  # noqa: SIM115

    def __enter__(self: _Spool) -> _Spool:
        return self

    def __exit__(self, *_: object) -> None:
        with _temporary_folder():
            self._file.close()

    def put(self, item: object) -> int:
        with _temporary_folder():
            position = self._file.seek(0, os.SEEK_END)
            pickle.dump(item, self._file, pickle.HIGHEST_PROTOCOL)
        return position

    def get(self, position: int) -> Any:
        with _temporary_folder():
            self._file.seek(position)
            return pickle.load(self._file)


class TimeSortedSpool(Spool):
    """Objects filed under a name and a time. Memory grows only with `names`, oldest first."""

    def __init__(self) -> None:
        super().__init__()
        self.names: dict[str, int] = {}
        self._table = sqlite3.connect("", check_same_thread=False)  # "" is a temporary file
        self._table.execute(
            "create table items (name, time, position, primary key (name, time, position)) "
            "without rowid"
        )

    def __exit__(self, *_: object) -> None:
        self._table.close()
        super().__exit__()

    def add(self, name: str, time: int, item: object) -> None:
        row = self.names.setdefault(name, len(self.names)), time, self.put(item)
        with _temporary_folder():
            self._table.execute("insert into items values (?, ?, ?)", row)

    def ordered(self, names: Iterable[str]) -> Iterator[Any]:
        """Give what these names have, by time and then in order of arrival."""
        numbers = ",".join(str(self.names[name]) for name in names)
        query = f"select position from items where name in ({numbers}) order by time, position"
        with _temporary_folder():
            for (position,) in self._table.execute(query):
                yield self.get(position)
