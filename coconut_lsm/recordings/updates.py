"""Appends, expiry and deletes of recordings, each as a record for the commit point."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from ..kernels import spans
from ..kernels.layout import LOWEST
from ..lsm.buffer import Older
from ..lsm.bulk_load import BulkLoad
from ..lsm.catalog import Catalog
from ..lsm.tombstones import Tombstones
from ..lsm.writer import Writer
from ..readers import name_at
from ..storage.record import Record
from . import placing, strips
from .catalog import RecordingCatalog
from .chunks import Chunk, moment
from .placing import Conflict, Placed
from .recording import Recording
from .view import RecordingView, read_samples


def append(writer: Writer, chunks: Sequence[Chunk]) -> None:
    """One atomic write. No two chunks have one name."""
    version, chunks = writer.version, [chunk for chunk in chunks if len(chunk.values)]
    for chunk in chunks:
        chunk.check_values(version.summarizer)
    if sum(len(chunk.values) for chunk in chunks) > writer.budget.memtable_rows:
        load_placed(writer, lambda catalog, older: (_place(c, catalog, older) for c in chunks))
        return

    def prepare() -> Record | None:
        catalog, placed = cast(RecordingCatalog, version.catalog), []
        started = 0
        for chunk in chunks:
            placed.append(_place(chunk, catalog, lambda: version.view().runs, started))
            started += chunk.name not in catalog.numbers
        new = sorted((one for one in placed if len(one.values)), key=lambda one: one.first)
        return placing.record_of(new, version.summarizer, catalog.next_sequence) if new else None

    writer.commit(prepare)


def _place(chunk: Chunk, catalog: RecordingCatalog, older: Older, taken: int = 0) -> Placed:
    """`taken` numbers beyond the catalog's have been given out in this write."""
    number = catalog.numbers.get(chunk.name, catalog.next_id + taken)
    recording = catalog.recordings.get(number) or Recording(chunk.name)

    def stored(start: int, stop: int) -> Any:
        return read_samples(older(), catalog.settings.channels, number, recording, start, stop)

    return placing.place(chunk, number, recording, stored)


def load(writer: Writer, chunks: Iterable[Chunk], diverted: dict[str, str] | None = None) -> int:
    """Append all the chunks or none, and return how many samples were new.

    A chunk that conflicts with its recording starts another, named for its time. `diverted` is
    kept up to date with where the last chunk of each such name went, for a load that goes on.
    """
    went = {} if diverted is None else diverted

    def placed(catalog: RecordingCatalog, older: Older) -> Iterator[Placed]:
        for chunk in chunks:
            if len(chunk.values):
                chunk.check_values(catalog.summarizer)
                yield _place_or_divert(chunk, catalog, older, went)

    return load_placed(writer, placed)


def _place_or_divert(
    chunk: Chunk, catalog: RecordingCatalog, older: Older, diverted: dict[str, str]
) -> Placed:
    place = functools.partial(_place, catalog=catalog, older=older)
    if last := diverted.get(chunk.name):
        recording = catalog.recordings[catalog.numbers[last]]
        first = catalog.recordings[catalog.numbers[chunk.name]]
        assert recording.rate and first.rate
        # The first may have the chunk already. Expired samples cannot show that it has.
        if chunk.start is not None and first.rate.nearest_offset(chunk.start) >= first.expired:
            with contextlib.suppress(Conflict):
                if not len((resent := place(chunk)).values):
                    return resent
        if chunk.start is None or recording.rate.nearest_offset(chunk.start) <= recording.size:
            with contextlib.suppress(Conflict):
                return place(replace(chunk, name=last, offset=None))
        del diverted[chunk.name]
    name = chunk.name
    while True:
        try:
            return place(chunk)
        except Conflict as conflict:
            rate = catalog.recordings[catalog.numbers[chunk.name]].rate
            assert rate
            diverted[name] = name_at(chunk.name, np.datetime64(conflict.start, "ns"))
            chunk = Chunk(diverted[name], chunk.values, conflict.start, chunk.rate or rate.hertz)


def load_placed(
    writer: Writer, place: Callable[[RecordingCatalog, Older], Iterable[Placed]]
) -> int:
    """A bulk load. Each chunk is asked for once those before it are in the catalog."""
    bulk, step = BulkLoad(writer), writer.budget.memtable_rows

    def records(catalog: Catalog, older: Older) -> Iterator[Record]:
        for chunk in place(cast(RecordingCatalog, catalog), older):
            for start in range(0, len(chunk.values), step):
                part = chunk.part(start, start + step)
                yield placing.record_of([part], catalog.summarizer, catalog.next_sequence)

    bulk.commit(records)
    return bulk.size


def expire(writer: Writer, before: Any) -> int:
    version, time, gone = writer.version, moment(before, "before"), 0

    def prepare() -> Record | None:
        nonlocal gone
        view, sequence = cast(RecordingView, version.view()), version.catalog.next_sequence
        old = view.between(LOWEST, time)
        shared = [spans.overlaps(old, strips.ids_of(live.strips)) for live in view.runs]
        if not (gone := sum(spans.size(ids) for ids, _ in shared)):
            return None
        old = old[np.unique(np.concatenate([which for _, which in shared]))]
        return Record.of_tombstones(Tombstones.of_samples(old, sequence).data, sequence)

    writer.commit(prepare)
    return gone


def delete(writer: Writer, name: Any) -> int:
    version, gone = writer.version, 0

    def prepare() -> Record:
        nonlocal gone
        view, sequence = cast(RecordingView, version.view()), version.catalog.next_sequence
        tombstones = Tombstones.of_recording(view.number(name), sequence)
        if view.settings.length:
            gone = version.count_victims(tombstones)
        else:
            gone = strips.count_within(view.runs, tombstones.samples())
        return Record.of_tombstones(tombstones.data, sequence)

    writer.commit(prepare)
    return gone
