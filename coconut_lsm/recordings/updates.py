"""Turns each write to an index of recordings into log records, and commits them.

The writer calls each `prepare` function below under its lock, so the catalog cannot change between
the making of a record and its commit.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from ..kernels import spans
from ..kernels.layout import LOWEST, Array
from ..lsm.buffer import OlderRuns
from ..lsm.bulk_load import BulkLoad
from ..lsm.catalog import Catalog
from ..lsm.tombstones import Tombstones
from ..lsm.writer import Writer
from ..readers import name_at
from ..storage.record import Record
from . import extents, placement
from .catalog import RecordingCatalog
from .chunks import Chunk, parse_date
from .placement import Conflict, PlacedChunk
from .recording import Recording
from .view import RecordingView, read_samples


def append(writer: Writer, chunks: Sequence[Chunk]) -> None:
    """Append chunks in one atomic write. Each chunk must be for a different recording."""
    version = writer.version
    chunks = [chunk for chunk in chunks if len(chunk.values)]
    for chunk in chunks:
        chunk.check_values(version.summarizer)
    if sum(len(chunk.values) for chunk in chunks) > writer.budget.memtable_rows:
        load_placed(writer, lambda catalog, older: (_place(c, catalog, older) for c in chunks))
        return

    def prepare() -> Record | None:
        catalog = cast(RecordingCatalog, version.catalog)
        placed = []
        new_recordings = 0
        for chunk in chunks:
            new_samples = _place(chunk, catalog, lambda: version.view().runs, new_recordings)
            if len(new_samples.values):
                placed.append(new_samples)
            if chunk.name not in catalog.numbers:
                new_recordings += 1
        if not placed:
            return None
        placed.sort(key=lambda chunk: chunk.first_id)
        return placement.record_of(placed, version.summarizer, catalog.next_sequence)

    writer.commit(prepare)


def _place(
    chunk: Chunk, catalog: RecordingCatalog, older: OlderRuns, new_recordings: int = 0
) -> PlacedChunk:
    """Place a chunk in the recording with its name, or in a new one.

    `new_recordings` counts those that this write has started, and that are not in the catalog yet.
    """
    number = catalog.numbers.get(chunk.name, catalog.next_id + new_recordings)
    recording = catalog.recordings.get(number) or Recording(chunk.name)

    def read_stored(start: int, stop: int) -> Array:
        return read_samples(older(), catalog.settings.channels, number, recording, start, stop)

    return placement.place(chunk, number, recording, read_stored)


def load(writer: Writer, chunks: Iterable[Chunk], diverted: dict[str, str] | None = None) -> int:
    """Append all the chunks or none, and return how many samples were new.

    A chunk that conflicts with its recording is *diverted* to another recording, whose name has
    the chunk's time in it. `diverted` maps each original name to the recording that got its last
    chunk. It is updated here, so that a load can continue over several calls.
    """
    diversions = {} if diverted is None else diverted

    def place_all(catalog: RecordingCatalog, older: OlderRuns) -> Iterator[PlacedChunk]:
        for chunk in chunks:
            if len(chunk.values):
                chunk.check_values(catalog.summarizer)
                yield _place_or_divert(chunk, catalog, older, diversions)

    return load_placed(writer, place_all)


def _place_or_divert(
    chunk: Chunk, catalog: RecordingCatalog, older: OlderRuns, diverted: dict[str, str]
) -> PlacedChunk:
    name = chunk.name
    if name in diverted:
        if placed := _place_after_diversion(chunk, catalog, older, diverted[name]):
            return placed
        del diverted[name]
    while True:
        try:
            return _place(chunk, catalog, older)
        except Conflict as conflict:
            rate = catalog.recordings[catalog.numbers[chunk.name]].rate
            assert rate
            diverted[name] = name_at(chunk.name, np.datetime64(conflict.start, "ns"))
            chunk = Chunk(diverted[name], chunk.values, conflict.start, chunk.rate or rate.hertz)


def _place_after_diversion(
    chunk: Chunk, catalog: RecordingCatalog, older: OlderRuns, diverted_name: str
) -> PlacedChunk | None:
    """Place a chunk whose predecessor was diverted, or return None if the diversion has ended."""
    original = catalog.recordings[catalog.numbers[chunk.name]]
    diversion = catalog.recordings[catalog.numbers[diverted_name]]
    assert original.rate and diversion.rate
    # If the original recording has the whole chunk already, the chunk is dropped. That cannot be
    # checked where the samples have expired.
    if chunk.start is not None and original.rate.nearest_offset(chunk.start) >= original.expired:
        with contextlib.suppress(Conflict):
            new_samples = _place(chunk, catalog, older)
            if not len(new_samples.values):
                return new_samples
    # Otherwise the chunk follows its predecessor, provided that it leaves no gap there.
    if chunk.start is None or diversion.rate.nearest_offset(chunk.start) <= diversion.size:
        with contextlib.suppress(Conflict):
            return _place(replace(chunk, name=diverted_name, offset=None), catalog, older)
    return None


def load_placed(
    writer: Writer, place_all: Callable[[RecordingCatalog, OlderRuns], Iterable[PlacedChunk]]
) -> int:
    """Bulk-load the chunks that `place_all` yields, and return the number of samples.

    Each chunk is requested only after the chunks before it have been noted in the catalog.
    """
    bulk = BulkLoad(writer)
    step = writer.budget.memtable_rows

    def records(catalog: Catalog, older: OlderRuns) -> Iterator[Record]:
        for chunk in place_all(cast(RecordingCatalog, catalog), older):
            for start in range(0, len(chunk.values), step):
                part = chunk.part(start, start + step)
                yield placement.record_of([part], catalog.summarizer, catalog.next_sequence)

    bulk.commit(records)
    return bulk.size


def expire(writer: Writer, before: Any) -> int:
    """Delete the samples whose time is before a date, and return how many there were."""
    version = writer.version
    time = parse_date(before, "before")
    expired = 0

    def prepare() -> Record | None:
        nonlocal expired
        view = cast(RecordingView, version.view())
        too_old = view.between(LOWEST, time)
        overlaps = [spans.overlaps(too_old, extents.id_spans(live.extents)) for live in view.runs]
        expired = sum(spans.size(ids) for ids, _ in overlaps)
        if not expired:
            return None
        # The tombstones list only the spans that still have stored samples.
        still_stored = too_old[np.unique(np.concatenate([which for _, which in overlaps]))]
        sequence = version.catalog.next_sequence
        return Record.of_tombstones(Tombstones.of_samples(still_stored, sequence).data, sequence)

    writer.commit(prepare)
    return expired


def delete(writer: Writer, name: Any) -> int:
    """Delete a recording, and return its number of windows, or of samples if length is "any"."""
    version = writer.version
    deleted = 0

    def prepare() -> Record:
        nonlocal deleted
        view = cast(RecordingView, version.view())
        sequence = version.catalog.next_sequence
        tombstones = Tombstones.of_recording(view.number(name), sequence)
        if view.settings.length:
            deleted = version.count_victims(tombstones)
        else:
            deleted = extents.count_within(view.runs, tombstones.samples())
        return Record.of_tombstones(tombstones.data, sequence)

    writer.commit(prepare)
    return deleted
