"""Merging runs in key order, a chunk at a time."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..kernels.layout import BLOCK, Array, Columns, location, split_location
from .copies import key_order
from .log import Store
from .run import DERIVED, LiveRun


def concatenate(pieces: Sequence[Columns]) -> Columns:
    """Rows one after another. Rows that lack a column, as unlabelled ones do, get zeros."""
    shapes = {name: column for piece in pieces for name, column in piece.items()}
    return {
        name: np.concatenate(
            [
                piece[name]
                if name in piece
                else np.zeros((len(piece["ids"]), *like.shape[1:]), like.dtype)
                for piece in pieces
            ]
        )
        for name, like in shapes.items()
    }


class _Cursor:
    def __init__(self, source: LiveRun, stores: Sequence[Store], step: int) -> None:
        self.source, self.run, self.step, self.row = source, source.run, step, 0
        places = {id(store): place for place, store in enumerate(stores)}
        # A store that is not among `stores` holds no live row.
        moves = [places.get(id(store), old) - old for old, store in enumerate(self.run.stores)]
        self.moves = location(np.array(moves), 0) if any(moves) else None

    def look_ahead(self) -> None:
        self.codes = self.run.codes(self.row, min(self.run.rows, self.row + self.step))
        self.keys = self.run.summarizer.key.of(self.codes)

    def last_safe_key(self) -> int:
        """No row after those looked at has a lower key."""
        return int(self.keys[-1]) if self.row + self.step < self.run.rows else 2**64 - 1

    def advance(self, last_key: int) -> Columns:
        count = int(np.searchsorted(self.keys, np.uint64(last_key), "right"))
        start, self.row = self.row, self.row + count
        piece = {"codes": self.codes[:count], "keys": self.keys[:count]}
        for name in self.run.columns.keys() - {"codes", *DERIVED}:
            piece[name] = self.run.read(name, start, self.row)
        alive = self.source.alive_between(start, self.row)
        piece = {name: column[alive] for name, column in piece.items()}
        if self.moves is not None and "locations" in piece:
            piece["locations"] = self._moved(piece["locations"])
            if "labels" in piece:
                labels = piece["labels"] = piece["labels"].copy()
                labels[:, 0] = np.where(labels[:, 0], self._moved(labels[:, 0]), 0)
        return piece

    def _moved(self, locations: Array) -> Array:
        assert self.moves is not None
        return np.asarray(locations + self.moves[split_location(locations)[0]])


def merge(
    sources: Sequence[LiveRun], stores: Sequence[Store], chunk_rows: int
) -> Iterator[Columns]:
    """The live rows in key order, in chunks of one schema, with locations that index `stores`."""
    sources = [source for source in sources if source.rows]
    total = sum(source.run.rows for source in sources)
    cursors = [
        _Cursor(source, stores, max(BLOCK // 8, -(-chunk_rows * source.run.rows // total)))
        for source in sources
    ]
    # Leading with no rows of every source gives each chunk every column, in the widest dtype.
    schema = [
        {
            name: column[:0]
            for name, column in source.run.columns.items()
            if name in ("ids", "labels", "series")
        }
        for source in sources
    ]
    empty = concatenate(schema)
    while cursors:
        for cursor in cursors:
            cursor.look_ahead()
        last_key = min(cursor.last_safe_key() for cursor in cursors)
        chunk = concatenate([empty, *(cursor.advance(last_key) for cursor in cursors)])
        keys = chunk.pop("keys")
        if len(cursors) > 1:
            order = key_order(keys, chunk, merging=True)
            for name in chunk:
                chunk[name] = chunk[name].take(order, axis=0)
        if len(keys):
            yield chunk
        cursors = [cursor for cursor in cursors if cursor.row < cursor.run.rows]
