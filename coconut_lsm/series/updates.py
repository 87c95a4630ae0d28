"""Adds, loads, deletes and expiry of series. Each makes a record for `Writer.commit`."""

import time
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from .. import inputs, timestamps
from ..errors import InputError
from ..kernels.layout import HIGHEST, Array
from ..lsm.buffer import OlderRuns
from ..lsm.bulk_load import BulkLoad
from ..lsm.catalog import Catalog
from ..lsm.tombstones import Tombstones
from ..lsm.version import Version
from ..lsm.writer import Writer
from ..messages import input_error, per_interface
from ..storage.record import OneRow, Record
from . import sources
from .rows import Rows, consecutive_ids

_MOST_POINTS_PER_RECORD = 1 << 25  # A batch with more values is bulk-loaded.
_NOTHING_GIVEN = Rows(np.empty(0), {})


def add(writer: Writer, rows: Rows) -> Array:
    """Store a batch as one write, and return its ids."""
    version = writer.version
    if len(rows.values) == 1:
        return add_row(writer, rows.values, rows)
    if len(rows.values) > writer.budget.memtable_rows or rows.values.size > _MOST_POINTS_PER_RECORD:
        first, count = load(writer, [rows])
        return first + np.arange(count) if rows.ids is None else rows.ids
    record = rows.record(version.summarizer)
    writer.commit(lambda: _fill_in(record, version.catalog, version))
    return np.frombuffer(bytearray(record.ids), np.int64)  # The copy makes the array writable.


def add_row(writer: Writer, values: Array, given: Rows = _NOTHING_GIVEN) -> Array:
    """Store one series. This does the work of `add` and `_fill_in` at a fraction of the cost.

    `given` has the id, time and label of the series, if the caller gave any.
    """
    version = writer.version
    values = inputs.stored(values)
    ids = np.empty(1, np.int64)
    check = version.summarizer.validate_and_checksum(values)

    def prepare() -> OneRow:
        catalog = version.catalog
        columns = given.columns
        if "times" not in columns:
            moment = time.time_ns()
        else:
            catalog.time_kind.joined(given.time_kind)  # Raises if dates and integers would mix.
            moment = columns["times"].item()
        if "ids" not in columns:
            id_ = catalog.next_id
            if id_ > HIGHEST:
                raise _no_automatic_ids()
            tombstones = b""
        else:
            id_ = columns["ids"].item()
            tombstones = version.tombstone_for(id_, catalog.next_sequence)
        ids[0] = id_
        label = columns["labels"][0] if "labels" in columns else None
        return OneRow(
            values, check, given.time_kind, label, id_, moment, catalog.next_sequence, tombstones
        )

    writer.commit(prepare)
    return ids


def _no_automatic_ids() -> InputError:
    return input_error(
        "automatic ids have run out, since a very large id was used. ",
        per_interface(python="Pass ids.", command_line="Give the file a column named id."),
    )


def _fill_in(record: Record, catalog: Catalog, version: Version) -> Record | None:
    """Give a record its sequence number, default ids and times, and tombstones for replacements.

    Returns the same record, or None if it has no rows. No other write may be running.
    """
    if not (count := len(record.values)):
        return None
    record.sequence = catalog.next_sequence
    if record.time_kind:
        catalog.time_kind.joined(record.time_kind)  # Raises if dates and integers would mix.
    if not record.times:
        record.times = time.time_ns().to_bytes(8, "little") * count
    if record.ids:
        record.tombstones = version.tombstones_for(record.id_array(), record.sequence)
    else:
        if catalog.next_id + count - 1 > HIGHEST:
            raise _no_automatic_ids()
        record.ids = consecutive_ids(catalog.next_id, count)
    return record


def load(writer: Writer, batches: Iterable[Rows]) -> tuple[int, int]:
    """Add all the batches or none. Returns the first automatic id, and the number of rows."""
    version = writer.version
    bulk = BulkLoad(writer)

    def records(catalog: Catalog, _: OlderRuns) -> Iterator[Record]:
        for record in sources.records(batches, version.summarizer, writer.budget.input_batch_rows):
            if record.ids:
                ids = record.id_array()
                if len(repeated := bulk.find_repeated(ids)):
                    raise inputs.repeated_id(int(ids[repeated[0]]), bulk.size + int(repeated[0]))
            _fill_in(record, catalog, version)
            yield record

    bulk.commit(records)
    return bulk.first_id, bulk.size


def delete(writer: Writer, ids: Array) -> int:
    """Delete the series that have these ids, and return how many there were."""
    version = writer.version
    record = Record.of_tombstones(b"")
    if len(ids) > 1:
        ids = np.unique(ids)

    def prepare() -> Record | None:
        record.sequence = version.catalog.next_sequence
        record.tombstones = version.tombstones_for(ids, record.sequence)
        return record if record.tombstones else None

    writer.commit(prepare)
    return len(Tombstones(record.tombstones))


def expire(writer: Writer, before: Any) -> int:
    """Delete the series with a time before `before`, and return how many there were."""
    version = writer.version
    expired = 0

    def prepare() -> Record | None:
        nonlocal expired
        view = version.view()
        sequence = version.catalog.next_sequence
        moment = timestamps.parse_bound(before, "before", view.time_kind, not view.rows)
        tombstones = Tombstones.of_expiry(moment, sequence)
        expired = version.count_victims(tombstones)
        return Record.of_tombstones(tombstones.data, sequence) if expired else None

    writer.commit(prepare)
    return expired
