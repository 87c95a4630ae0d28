"""The files in which a load's pieces wait, on shared storage, until all of it has been checked."""

import json
import os
import shutil
import uuid
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import inputs
from ..errors import StorageError
from ..internal import Rows, Settings
from ..timestamps import TimeKind
from .routing import Counters, Piece, aligned
from .shard import Shard

_COLUMNS = ("values", "ids", "times", "sequences")


@dataclass(frozen=True)
class Stage:
    """One load's folder. A piece is named by its shard, and the first row of its batch."""

    path: str
    settings: Settings
    shards: int
    first_sequence: int

    def make(self) -> None:
        os.makedirs(self.path, exist_ok=True)

    def remove(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)

    def put(self, rows: Rows, before: Counters, now: int) -> list[int]:
        """Check a batch, and write its pieces. Returns the shards that have one."""
        first_row, shards = before.next_sequence - self.first_sequence, []
        whole = Piece.numbered(rows, before, now)
        whole.values = aligned(inputs.stored(whole.values))
        self.settings.summarizer(1).checks(whole.values, first_row)
        for shard, piece in whole.split(self.shards):
            labels = [
                None if label is None else label.decode("latin-1") for label in piece.labels or ()
            ]
            rest = np.frombuffer(json.dumps([piece.clock, labels or None]).encode(), np.uint8)
            # A second run of this task must never leave half a file under the final name.
            partial = os.path.join(self.path, f"{uuid.uuid4().hex}.npz")
            np.savez(partial, rest=rest, **{name: getattr(piece, name) for name in _COLUMNS})
            os.replace(partial, self._file(shard, first_row))
            shards.append(shard)
        return shards

    def first_repeat(self, shard: int, batches: list[int]) -> tuple[int, int] | None:
        """The first row whose id an earlier row has too, and that id."""
        columns = [self._read(shard, batch, "ids", "sequences") for batch in batches]
        ids, sequences = map(np.concatenate, zip(*columns, strict=True))
        again = np.ones(len(ids), bool)
        again[np.unique(ids, return_index=True)[1]] = False
        if not again.any():
            return None
        return int(sequences[again.argmax()]) - self.first_sequence, int(ids[again.argmax()])

    def load(self, number: int, batches: list[int], shard: Shard) -> None:
        shard.load(self._pieces(number, batches), self.first_sequence)

    def _pieces(self, shard: int, batches: list[int]) -> Iterator[Piece]:
        for batch in batches:
            values, ids, times, sequences, rest = self._read(shard, batch, *_COLUMNS, "rest")
            clock, texts = json.loads(rest.tobytes())
            labels = texts and [text if text is None else text.encode("latin-1") for text in texts]
            yield Piece(Rows(values, ids, times, labels, TimeKind(clock)), sequences)

    def _read(self, shard: int, batch: int, *names: str) -> list[Any]:
        path = self._file(shard, batch)
        try:
            with open(path, "rb") as file, np.load(file) as archive:
                return [archive[name] for name in names]
        except (zipfile.BadZipFile, ValueError, EOFError) as error:
            raise StorageError(
                f"{path} was damaged while it waited to be loaded ({error}). Check the storage."
            ) from error

    def _file(self, shard: int, batch: int) -> str:
        return os.path.join(self.path, f"{shard}-{batch}.npz")
