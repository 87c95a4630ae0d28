"""Appends and deletes of recordings, each as a record for the commit point."""

from collections.abc import Iterable
from typing import Any, cast

import numpy as np

from .. import inputs
from ..errors import InputError
from ..kernels.layout import OFFSET_BITS, OFFSET_MASK, Array
from ..lsm.bulk_load import BulkLoad
from ..lsm.catalog import Catalog
from ..lsm.tombstones import Tombstones
from ..lsm.writer import Writer
from ..storage.log import row_check
from ..storage.record import Record
from .catalog import RecordingCatalog, name_of
from .view import RecordingView

MAX_RECORDINGS = 1 << (63 - OFFSET_BITS)


def append(writer: Writer, name: bytes, samples: Array) -> None:
    if len(samples) > writer.budget.memtable_rows:
        append_all(writer, [(name, samples)])
    else:
        record = _chunk(writer, name, samples, 0)
        writer.commit(lambda: _placed(record, writer.version.catalog))


def append_all(writer: Writer, chunks: Iterable[tuple[bytes, Array]]) -> int:
    """Append all the (name, samples) or none. Returns the number of samples."""
    bulk, step = BulkLoad(writer, _placed), writer.budget.memtable_rows
    records = (
        _chunk(writer, name, samples[start : start + step], start)
        for name, samples in chunks
        for start in range(0, len(samples), step)
    )
    bulk.commit(records)
    return bulk.size


def delete(writer: Writer, name: Any) -> int:
    version, gone = writer.version, 0

    def prepare() -> Record:
        nonlocal gone
        view, sequence = cast(RecordingView, version.view()), version.catalog.next_sequence
        tombstones = Tombstones.of_recording(view.number(name), sequence)
        gone = version.count_victims(tombstones)
        return Record.of_tombstones(tombstones.data, sequence)

    writer.commit(prepare)
    return gone


def _chunk(writer: Writer, name: bytes, samples: Array, first: int) -> Record:
    values = inputs.stored(samples)
    # Runs keep the samples of all recordings in one dtype, which may be float64.
    most = writer.version.summarizer.most if values.dtype.kind == "f" else 2**53
    wide = values if values.itemsize == 8 else values.astype(np.float64)
    if len(
        bad := np.flatnonzero((wide > most) | (wide < -most if wide.dtype.kind != "u" else False))
    ):
        what = "an infinity" if np.isinf(values[bad[0]]) else f"{values[bad[0]]}, beyond {most:g},"
        raise InputError(
            f"the samples have {what} at position {first + bad[0]}. "
            "Use NaN for a gap, or scale them."
        )
    check = row_check(values).to_bytes(4, "little")
    return Record(values[None], b"", bytes(8), check, [name])


def _placed(record: Record, catalog: Catalog) -> Record | None:
    """With its sequence number, and the id of its first sample."""
    assert isinstance(catalog, RecordingCatalog)
    number = catalog.numbers.get(name_of(record), catalog.next_id)
    offset = catalog.recordings[number].size if number in catalog.recordings else 0
    if number >= MAX_RECORDINGS or offset + record.values.size > OFFSET_MASK >> 1:
        raise InputError(
            f"an index takes {MAX_RECORDINGS:,} recordings in its life, of {OFFSET_MASK >> 1:,} "
            "samples each. Start a new one."
        )
    record.ids = (number << OFFSET_BITS | offset).to_bytes(8, "little")
    record.sequence = catalog.next_sequence
    return record if record.values.size else None
