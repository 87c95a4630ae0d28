"""The files on shared storage in which a load's rows wait until all of them have been checked."""

import json
import os
import shutil
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from .. import inputs
from ..columns import INTEGER_COLUMNS, Texts, texts_in
from ..errors import StorageError
from ..internal import Rows, Settings
from ..kernels.layout import Array, Columns
from ..timestamps import TimeKind
from . import routing
from .routing import Counters
from .shard import Shard

# A file stores each of these as an array. The text columns are stored together, as JSON.
_ARRAY_COLUMNS = (*(column.name for column in INTEGER_COLUMNS), "sequences")


@dataclass(frozen=True)
class Stage:
    """The folder of one load, with a .npz file for each batch and shard.

    A batch is identified by the number of its first row, counted from the start of the load.
    """

    path: str
    settings: Settings
    shards: int
    first_sequence: int

    def make(self) -> None:
        os.makedirs(self.path, exist_ok=True)

    def remove(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)

    def put(self, rows: Rows, before: Counters, now: int) -> list[int]:
        """Check a batch's values, and write its files. Return the shards that got some rows."""
        batch = before.next_sequence - self.first_sequence
        rows = routing.numbered(rows, before, now)
        rows.values = routing.aligned(inputs.stored(rows.values))
        self.settings.summarizer(1).validate_and_checksum(rows.values, batch)
        shards = []
        for shard, own in routing.split(rows, self.shards):
            self._write(shard, batch, own)
            shards.append(shard)
        return shards

    def first_repeat(self, shard: int, batches: list[int]) -> tuple[int, int] | None:
        """Return (row, id) for the shard's first row that repeats an earlier id, or None."""
        files = [self._read_arrays(shard, batch, "ids", "sequences") for batch in batches]
        ids = np.concatenate([arrays["ids"] for arrays in files])
        sequences = np.concatenate([arrays["sequences"] for arrays in files])
        repeated = np.ones(len(ids), bool)
        repeated[np.unique(ids, return_index=True)[1]] = False
        if not repeated.any():
            return None
        first = repeated.argmax()
        return int(sequences[first]) - self.first_sequence, int(ids[first])

    def load(self, number: int, batches: list[int], shard: Shard) -> None:
        """Load the rows that were staged for the shard numbered `number`."""
        shard.load(self._read_rows(number, batches), self.first_sequence)

    def _write(self, shard: int, batch: int, rows: Rows) -> None:
        arrays = {name: rows.columns[name] for name in _ARRAY_COLUMNS}
        # If this task runs twice, it must never leave half a file under the final name.
        partial = os.path.join(self.path, f"{uuid.uuid4().hex}.npz")
        texts = _encode_texts(texts_in(rows.columns))
        np.savez(partial, values=rows.values, clock=int(rows.time_kind), texts=texts, **arrays)
        os.replace(partial, self._file(shard, batch))

    def _read_rows(self, shard: int, batches: list[int]) -> Iterator[Rows]:
        for batch in batches:
            arrays = self._read_arrays(shard, batch, "values", "clock", "texts", *_ARRAY_COLUMNS)
            columns = {name: arrays[name] for name in _ARRAY_COLUMNS}
            texts = _decode_texts(arrays["texts"])
            yield Rows(arrays["values"], columns | texts, TimeKind(int(arrays["clock"])))

    def _read_arrays(self, shard: int, batch: int, *names: str) -> Columns:
        path = self._file(shard, batch)
        try:
            with open(path, "rb") as file, np.load(file) as archive:
                return {name: archive[name] for name in names}
        except (zipfile.BadZipFile, ValueError, EOFError) as error:
            raise StorageError(
                f"{path} was damaged while it waited to be loaded ({error}). Check the storage."
            ) from error

    def _file(self, shard: int, batch: int) -> str:
        return os.path.join(self.path, f"{shard}-{batch}.npz")


def _encode_texts(columns: Mapping[str, Texts]) -> Array:
    """Return text columns as the bytes of JSON. Latin-1 turns each byte into one character."""
    content = {
        name: [None if text is None else text.decode("latin-1") for text in texts]
        for name, texts in columns.items()
    }
    return np.frombuffer(json.dumps(content).encode(), np.uint8)


def _decode_texts(encoded: Array) -> dict[str, Texts]:
    return {
        name: [None if text is None else text.encode("latin-1") for text in texts]
        for name, texts in json.loads(encoded.tobytes()).items()
    }
