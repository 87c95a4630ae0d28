"""Merging runs in key order, a chunk of rows at a time, and moving rows between logs."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..columns import INTEGER_COLUMNS, TEXT_COLUMNS, Checked
from ..kernels.layout import BLOCK, Array, Columns
from ..summary._summarizer import Summarizer
from ..timestamps import TimeKind
from .copies import key_order
from .locations import read_series, read_texts, renumber_stores
from .log import Store
from .log_writer import RollingLogWriter
from .record import Record, row_columns
from .run import DERIVED, LiveRun

_HIGHEST_KEY = 2**64 - 1
_FEWEST_STEP_ROWS = BLOCK // 8
# Every chunk of a merge must agree on these columns, although the runs may not. A run may lack a
# text column, and the dtypes of "series" may differ. `concatenate` counts rows by "ids".
_SCHEMA_COLUMNS = {"ids", "series", *(column.name for column in TEXT_COLUMNS)}


def concatenate(chunks: Sequence[Columns]) -> Columns:
    """Join chunks of a run's columns. A chunk that lacks a column gets zeros, meaning no text."""

    def column_or_zeros(chunk: Columns, name: str, example: Array) -> Array:
        if name in chunk:
            return chunk[name]
        return np.zeros((len(chunk["ids"]), *example.shape[1:]), example.dtype)

    examples = {name: column for chunk in chunks for name, column in chunk.items()}
    return {
        name: np.concatenate([column_or_zeros(chunk, name, example) for chunk in chunks])
        for name, example in examples.items()
    }


class _Cursor:
    """A merge's position in one of its runs. It looks at up to `step` rows at a time."""

    def __init__(
        self, source: LiveRun, stores: Sequence[Store], step: int, with_details: bool
    ) -> None:
        self._copied_columns = source.run.columns.keys() - {"codes", *DERIVED}
        if with_details:
            self._copied_columns.add("details")
        self._source = source
        self._run = source.run
        self._step = step
        self._row = 0
        new_numbers = {id(store): number for number, store in enumerate(stores)}
        # A store that is not among `stores` holds no live row, so its number does not matter.
        shifts = [
            new_numbers.get(id(store), old) - old for old, store in enumerate(self._run.stores)
        ]
        self._store_shifts = np.array(shifts) if any(shifts) else None

    def has_rows(self) -> bool:
        return self._row < self._run.rows

    def look_ahead(self) -> None:
        """Compute the keys of the next rows. The two methods below depend on them."""
        self._codes = self._run.codes(self._row, min(self._run.rows, self._row + self._step))
        self._keys = self._run.summarizer.key.of(self._codes)

    def last_safe_key(self) -> int:
        """Return a key that is no higher than that of any row beyond the look-ahead."""
        sees_last_row = self._row + self._step >= self._run.rows
        return _HIGHEST_KEY if sees_last_row else int(self._keys[-1])

    def advance(self, last_key: int) -> Columns:
        """Move past the rows in the look-ahead up to `last_key`, and return the live ones."""
        count = int(np.searchsorted(self._keys, np.uint64(last_key), "right"))
        start = self._row
        self._row += count
        chunk = {"codes": self._codes[:count], "keys": self._keys[:count]}
        for name in self._copied_columns:
            chunk[name] = self._run.read(name, start, self._row)
        alive = self._source.alive_between(start, self._row)
        chunk = {name: column[alive] for name, column in chunk.items()}
        if self._store_shifts is not None and "locations" in chunk:
            return renumber_stores(chunk, self._store_shifts)
        return chunk


def merge(
    sources: Sequence[LiveRun], stores: Sequence[Store], chunk_rows: int, with_details: bool = False
) -> Iterator[Columns]:
    """Yield the live rows of the runs in key order, in chunks of up to about `chunk_rows`.

    All chunks have the same columns and dtypes. Their locations refer to `stores`. Details are
    included only `with_details`, for which all the runs must have the same basis.
    """
    sources = [source for source in sources if source.rows]
    total = sum(source.run.rows for source in sources)
    cursors = []
    for source in sources:
        share = -(-chunk_rows * source.run.rows // total)
        cursors.append(_Cursor(source, stores, max(_FEWEST_STEP_ROWS, share), with_details))
    schema = _common_schema(sources)
    sketch_names = ("coarse", "fine") if sources and "coarse" in sources[0].run.columns else ()
    while cursors:
        for cursor in cursors:
            cursor.look_ahead()
        last_key = min(cursor.last_safe_key() for cursor in cursors)
        parts = [cursor.advance(last_key) for cursor in cursors]
        sketches = {name: [part.pop(name) for part in parts] for name in sketch_names}
        chunk = concatenate([schema, *parts])
        keys = chunk.pop("keys")
        if len(cursors) > 1:
            order = key_order(keys, chunk, merging=True)
            for name in chunk:
                chunk[name] = chunk[name].take(order, axis=0)
        else:
            order = np.arange(len(keys))
        chunk |= _in_order(sketches, order)
        if len(keys):
            yield chunk
        cursors = [cursor for cursor in cursors if cursor.has_rows()]


def _in_order(parts_by_name: dict[str, list[Array]], order: Array) -> Columns:
    """Join the parts of each column of bytes, and take their rows in this order.

    Sketches are most of a run's bytes. This copies them once, where `concatenate` and `take` would
    each copy them.
    """
    destinations = np.empty_like(order)
    destinations[order] = np.arange(len(order))
    columns = {}
    for name, parts in parts_by_name.items():
        width = parts[0].shape[1]
        rows = np.empty(len(order), f"V{width}")
        start = 0
        for part in parts:
            rows[destinations[start : start + len(part)]] = part.view(rows.dtype)[:, 0]
            start += len(part)
        columns[name] = rows.view(np.uint8).reshape(-1, width)
    return columns


def _common_schema(sources: Sequence[LiveRun]) -> Columns:
    """Return a chunk of no rows. A chunk joined to it gains every column, in the widest dtype."""
    schemas = [
        {name: column[:0] for name, column in source.run.columns.items() if name in _SCHEMA_COLUMNS}
        for source in sources
    ]
    return concatenate(schemas)


def move_rows(
    chunk: Columns,
    rows: Array,
    stores: Sequence[Store],
    target: RollingLogWriter,
    summarizer: Summarizer,
) -> None:
    """Copy some rows of a chunk from `stores` to new logs, and point the chunk at the copies.

    The rows' series are all read into memory at once.
    """
    pointers = {name: chunk[name][rows] for name in ("locations", "checks")}
    for places, values in read_series(pointers, stores, summarizer):
        group = rows[places]
        checked: Checked = {"sequences": chunk["sequences"][group]}
        for column in INTEGER_COLUMNS:
            checked[column.name] = chunk[column.name][group]
        text_names = [column.name for column in TEXT_COLUMNS if column.name in chunk]
        for name in text_names:
            checked[name] = read_texts(chunk[name][group], stores)

        record = Record.of_rows(values, checked, chunk["checks"][group].tobytes(), TimeKind.ARRIVAL)
        store = target.append(record)
        copies = row_columns([record], store)
        for name in ("locations", *text_names):
            chunk[name][group] = copies[name]
