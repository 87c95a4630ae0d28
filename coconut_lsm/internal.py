"""Private: the one door from `server`, `cluster` and `cli` to the index's parts.

Beyond the public names and the modules that check input, those fronts use only what is here.
"""

from collections.abc import Iterable, Sequence
from typing import cast

import numpy as np

from .handles.base import IndexHandle
from .handles.queries import prepare_search
from .handles.searchable import Searchable
from .handles.watch import Watch
from .kernels import spans
from .kernels.layout import HIGHEST, LOWEST, OFFSET_BITS, OFFSET_MASK, Array
from .lsm.catalog import Catalog
from .lsm.engine import read_view
from .lsm.tombstones import Tombstones
from .mining.pairs import Pairs
from .recordings import extents
from .recordings import updates as recording_updates
from .recordings.catalog import RecordingCatalog
from .recordings.chunks import Chunk
from .recordings.index import RecordingIndex
from .recordings.queries import RecordingQueries
from .recordings.query_checks import exclusion_for
from .recordings.view import RecordingView, UnknownRecording
from .results.columns import HitColumn, read_columns, reply_columns
from .results.hits import Hits, make_hits
from .search import fan_out
from .search.fan_out import RawHits, Search
from .search.filters import Filter
from .search.options import SearchOptions
from .search.view import View
from .series import sources, updates
from .series.rows import Rows
from .series.sources import Progress
from .storage import files, framing, manifest, settings
from .storage.folder import LOCK, MANIFEST, Folder, clear_errors, write_file
from .storage.record import Record
from .storage.run import join_groups
from .storage.settings import Settings
from .summary._summarizer import Summarizer

__all__ = [
    "LOCK",
    "MANIFEST",
    "Chunk",
    "Filter",
    "Folder",
    "HitColumn",
    "Progress",
    "RawHits",
    "Record",
    "Rows",
    "Search",
    "SearchOptions",
    "Settings",
    "Summarizer",
    "Tombstones",
    "UnknownRecording",
    "View",
    "clear_errors",
    "exclusion_for",
    "fan_out",
    "files",
    "framing",
    "join_groups",
    "make_hits",
    "manifest",
    "prepare_search",
    "read_columns",
    "reply_columns",
    "settings",
    "sources",
    "write_file",
]

hit_columns = Hits._columns
hit_panels = Hits._panels
pair_columns = Pairs._columns
waking = Watch._waking


def bound_polls(watch: Watch, matches: int) -> None:
    """Have each poll stop at about this many, and leave the rest of a backlog to the next."""
    watch._most_matches = matches


def bound_poll_time(watch: Watch, seconds: float) -> None:
    """Have `poll(0)` return at the first step that ends after `seconds`, with the cursor moved."""
    watch._most_seconds = seconds


def ran_out_of_time(watch: Watch) -> bool:
    """Whether the last poll found nothing, and left a part of its backlog to the next."""
    return watch._unfinished is not None


def view_of(handle: Searchable) -> View:
    return handle._view()


def catalog_of(index: IndexHandle) -> Catalog:
    return index._engine.version.catalog


def refuses_writes(index: IndexHandle) -> bool:
    return index._engine.writer.lifecycle.failure is not None


def sizes_of(index: RecordingQueries, names: Iterable[str]) -> dict[str, int]:
    """The offset after the last sample of each, or 0 if there is no such recording."""
    view = index._recordings()
    return {n: view.recordings[view.numbers[n]].size if n in view.numbers else 0 for n in names}


def rate_of(index: RecordingQueries, name: str) -> float | None:
    view = index._recordings()
    rate = view.recordings[view.numbers[name]].rate if name in view.numbers else None
    return rate.hertz if rate else None


def stored_ids(handle: Searchable, ids: Array) -> Array:
    """Those of `ids` that are stored."""
    stored = np.zeros(len(ids), bool)
    for _, which, _ in handle._view().find(ids):
        stored[which] = True
    return np.asarray(ids[stored])


def stored_samples(index: RecordingIndex) -> int:
    return index._recordings().stored_samples


def rates_of(handle: Searchable) -> dict[str, float]:
    """Return the sample rate, in hertz, of each recording that has one."""
    recordings = cast(RecordingView, handle._view()).recordings.values()
    return {recording.name: recording.rate.hertz for recording in recordings if recording.rate}


def stored_spans(handle: Searchable, dated: bool = False) -> dict[str, Array]:
    """Return each recording's [first, end) offsets, without its gaps in time or expired samples.

    `dated` leaves out samples of unknown time too.
    """
    view = cast(RecordingView, handle._view())
    ids = spans.united(
        np.concatenate([spans.NONE, *(extents.id_spans(r.extents) for r in view.runs)])
    )
    if dated:
        ids = spans.overlaps(ids, view.between(LOWEST, HIGHEST))[0]
    numbers, offsets = ids[:, 0] >> OFFSET_BITS, ids & OFFSET_MASK
    return {
        recording.name: offsets[slice(*np.searchsorted(numbers, [number, number + 1]))]
        for number, recording in view.recordings.items()
    }


def is_empty(path: str, kind: str) -> bool:
    view = read_view(path, RecordingCatalog if kind == "recordings" else Catalog)
    return not (view.recordings if isinstance(view, RecordingView) else view.rows)


def add_checked(index: IndexHandle, rows: Rows) -> Array:
    return updates.add(index._engine.writer, rows)


def append_checked(index: RecordingIndex, chunks: Sequence[Chunk]) -> None:
    recording_updates.append(index._engine.writer, chunks)


def load_chunks(index: RecordingIndex, chunks: Iterable[Chunk], diverted: dict[str, str]) -> int:
    return recording_updates.load(index._engine.writer, chunks, diverted)


def load_checked(index: IndexHandle, batches: Iterable[Rows]) -> None:
    updates.load(index._engine.writer, batches)


def count_victims(index: IndexHandle, expiry: Tombstones) -> int:
    return index._engine.version.count_victims(expiry)


def commit_once(index: IndexHandle, record: Record, replaced: Array) -> None:
    """Write a record that has its sequence number, unless the index has passed that number."""
    version, own = index._engine.version, record.tombstones

    def prepare() -> Record | None:
        if record.sequence < version.catalog.next_sequence:
            return None
        record.tombstones = own + version.tombstones_for(replaced, record.sequence)
        return record if len(record.values) or record.tombstones else None

    index._engine.writer.commit(prepare)
