"""Finds and reads the samples of recordings in the runs that store them.

A sample's id is made of its recording's number and its offset. A window's id is the id of its first
sample. Each live sample is stored in one run, in an *extent*: an unbroken range of ids. A gap lies
between extents, and takes no space. A window belongs to the run that has its last sample, and its
earlier samples may be in older runs.

An array of extents has one row per extent: its first id, its number of samples, and the position
of its first sample in the column that holds it.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ..kernels import spans
from ..kernels.layout import HIGHEST, LOWEST, OFFSET_MASK, Array
from ..storage.run import SCAN_ROWS, LiveRun, Run
from ..storage.run_writer import Samples

NO_TIME = LOWEST  # NaT, as an integer
_MAX_SLICE_COPIES = 8  # More ranges than this are copied with one array of indices.


def id_spans(extents: Array) -> Array:
    return spans.of_counts(extents[:, 0], extents[:, 1])


def position_spans(extents: Array) -> Array:
    """Return the spans of positions that some extents take up in their column."""
    return spans.of_counts(extents[:, 2], extents[:, 1])


def move_back(ids: Array, samples: int) -> Array:
    """Move each id back by a number of samples, but not beyond the start of its recording."""
    return np.asarray(ids - np.minimum(samples, ids & OFFSET_MASK))


def pack(ids: Array) -> Array:
    """Return the extents of a column that holds these spans of ids, one after another."""
    firsts, ends = spans.united(ids).T
    counts = ends - firsts
    return np.stack([firsts, counts, np.cumsum(counts) - counts], axis=1)


def count_within(runs: Sequence[LiveRun], ids: Array) -> int:
    """Count the live samples that lie in these spans of ids."""
    return sum(spans.size(spans.overlaps(id_spans(live.extents), ids)[0]) for live in runs)


def read_into(runs: Sequence[LiveRun], column: str, wanted: Array, out: Array) -> None:
    """Copy values from a column of the runs into `out`, whose layout is the extents `wanted`.

    Where no run has a value, `out` is left as it is.
    """
    wanted_ids = id_spans(wanted)
    for live in runs:
        if column not in live.run.columns or not len(live.extents):
            continue
        stored = live.extents
        shared, which_wanted = spans.overlaps(wanted_ids, id_spans(stored))
        firsts = shared[:, 0]
        counts = shared[:, 1] - firsts
        holders = stored[np.searchsorted(stored[:, 0], firsts, "right") - 1]
        sources = holders[:, 2] + firsts - holders[:, 0]
        targets = wanted[which_wanted, 2] + firsts - wanted[which_wanted, 0]
        _copy_ranges(live.run, column, sources, targets, counts, out)


def _copy_ranges(
    run: Run, column: str, sources: Array, targets: Array, counts: Array, out: Array
) -> None:
    """Copy `counts[i]` values from position `sources[i]` of a column to `targets[i]` of `out`."""
    if len(counts) > _MAX_SLICE_COPIES:
        values = run.take(column, spans.members(sources, counts))
        out[spans.members(targets, counts)] = values.reshape(-1, *out.shape[1:])
        return
    ranges = zip(sources.tolist(), targets.tolist(), counts.tolist(), strict=True)
    for source, target, count in ranges:
        values = run.read(column, source, source + count)
        out[target : target + count] = values.reshape(-1, *out.shape[1:])


def merge_samples(
    runs: Sequence[LiveRun], describe: Callable[[Array], list[list[Any]]]
) -> Samples | None:
    """Return the live samples of adjacent runs for their merge, or None if they have none.

    `describe` returns the catalog's entries for the recordings to which some extents belong.
    """
    runs = [live for live in runs if len(live.extents)]
    if not runs:
        return None
    merged = pack(np.concatenate([id_spans(live.extents) for live in runs]))
    positions = position_spans(merged)
    channels = runs[0].run.summarizer.shape.channels
    step = max(1, SCAN_ROWS // channels)

    def read_in_chunks(column: str, fill: Array) -> Iterator[Array]:
        for start in range(0, int(positions[-1, 1]), step):
            parts, which = spans.overlaps(positions, np.array([[start, start + step]]))
            firsts = merged[which, 0] + parts[:, 0] - merged[which, 2]
            wanted = np.stack([firsts, parts[:, 1] - parts[:, 0], parts[:, 0] - start], axis=1)
            chunk = fill.repeat(spans.size(parts), axis=0)
            read_into(runs, column, wanted, chunk)
            yield chunk

    dtype = np.result_type(*{live.run.columns["samples"].dtype for live in runs})
    columns = {"samples": read_in_chunks("samples", np.zeros((1, channels), dtype))}
    if any("sample_times" in live.run.columns for live in runs):
        columns["sample_times"] = read_in_chunks("sample_times", np.array([NO_TIME]))
    return Samples(merged, dict(columns), lambda: describe(merged))


def with_times_between(live: LiveRun, since: int, through: int) -> Array:
    """Return the id spans of the live samples whose own timestamp is from `since` to `through`.

    Both limits are inclusive. Samples whose times come from a sample rate are not included.
    """
    run = live.run
    since = max(since, NO_TIME + 1)
    earliest, latest = run.ranges.get("sample_times", (HIGHEST, LOWEST))
    if latest < since or earliest > through:
        return spans.NONE
    if since <= earliest and latest <= through:
        return id_spans(live.extents)
    matching = [spans.NONE]
    for start in range(0, len(run.columns["sample_times"]), SCAN_ROWS):
        times = run.read("sample_times", start, start + SCAN_ROWS)
        matching.append(start + spans.of_mask((times >= since) & (times <= through)))
    firsts, _, starts = live.extents.T
    positions, which = spans.overlaps(position_spans(live.extents), np.concatenate(matching))
    return np.asarray(positions + (firsts - starts)[which, None])
