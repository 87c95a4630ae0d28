"""The samples of recordings.

A sample's id is its recording's number and its offset; a window's id is that of its first sample.
Each live sample is in one run, in a strip: an unbroken stretch of ids. So a gap takes no space. A
window is in the run that has its last sample, and may reach back into older ones.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ..kernels import spans
from ..kernels.layout import HIGHEST, LOWEST, OFFSET_MASK, Array
from ..storage.run import SCAN_ROWS, LiveRun, Run
from ..storage.run_writer import Samples

NO_TIME = LOWEST  # NaT
_FEW_PIECES = 8  # that are copied as slices


def ids_of(strips: Array) -> Array:
    return spans.of_counts(strips[:, 0], strips[:, 1])


def earlier(ids: Array, samples: int) -> Array:
    """The ids that many samples before these, or of the start of their recordings."""
    return np.asarray(ids - np.minimum(samples, ids & OFFSET_MASK))


def packed(ids: Array) -> Array:
    """The strips of a column that holds these spans of ids, one after another."""
    first, end = spans.united(ids).T
    return np.stack([first, end - first, np.cumsum(end - first) - (end - first)], axis=1)


def count_within(runs: Sequence[LiveRun], ids: Array) -> int:
    return sum(spans.size(spans.overlaps(ids_of(live.strips), ids)[0]) for live in runs)


def copy(runs: Sequence[LiveRun], name: str, wanted: Array, out: Array) -> None:
    """Fill `out`, which the strips `wanted` describe, from a column of the runs that have it."""
    ids = ids_of(wanted)
    for live in runs:
        if name in live.run.columns and len(strips := live.strips):
            found, which = spans.overlaps(ids, ids_of(strips))
            first, counts = found[:, 0], found[:, 1] - found[:, 0]
            own = strips[np.searchsorted(strips[:, 0], first, "right") - 1]
            sources, places = (
                own[:, 2] + first - own[:, 0],
                wanted[which, 2] + first - wanted[which, 0],
            )
            _copy_pieces(live.run, name, sources, places, counts, out)


def _copy_pieces(
    run: Run, name: str, sources: Array, places: Array, counts: Array, out: Array
) -> None:
    if len(counts) > _FEW_PIECES:
        values = run.take(name, spans.members(sources, counts))
        out[spans.members(places, counts)] = values.reshape(-1, *out.shape[1:])
        return
    for source, place, count in zip(
        sources.tolist(), places.tolist(), counts.tolist(), strict=True
    ):
        values = run.read(name, source, source + count)
        out[place : place + count] = values.reshape(-1, *out.shape[1:])


def joined(runs: Sequence[LiveRun], describe: Callable[[Array], list[list[Any]]]) -> Samples | None:
    """The live samples of neighbours. `describe` gives the recordings that some strips are of."""
    if not (runs := [live for live in runs if len(live.strips)]):
        return None
    strips = packed(np.concatenate([ids_of(live.strips) for live in runs]))
    places, channels = (
        spans.of_counts(strips[:, 2], strips[:, 1]),
        runs[0].run.summarizer.shape.channels,
    )

    def pieces(name: str, blank: Array) -> Iterator[Array]:
        for start in range(0, int(places[-1, 1]), step := max(1, SCAN_ROWS // channels)):
            part, which = spans.overlaps(places, np.array([[start, start + step]]))
            first = strips[which, 0] + part[:, 0] - strips[which, 2]
            out = blank.repeat(spans.size(part), axis=0)
            copy(runs, name, np.stack([first, part[:, 1] - part[:, 0], part[:, 0] - start], 1), out)
            yield out

    dtype = np.result_type(*{live.run.columns["samples"].dtype for live in runs})
    blanks = {"samples": np.zeros((1, channels), dtype)}
    if any("sample_times" in live.run.columns for live in runs):
        blanks["sample_times"] = np.array([NO_TIME])
    columns = {name: pieces(name, blank) for name, blank in blanks.items()}
    return Samples(strips, dict(columns), lambda: describe(strips))


def dated_between(live: LiveRun, since: int, through: int) -> Array:
    """The ids of the live samples that were each given a time, from `since` to `through`."""
    since, run = max(since, NO_TIME + 1), live.run
    earliest, latest = run.ranges.get("sample_times", (HIGHEST, LOWEST))
    if latest < since or earliest > through:
        return spans.NONE
    if since <= earliest and latest <= through:
        return ids_of(live.strips)
    found = [spans.NONE]
    for start in range(0, len(run.columns["sample_times"]), SCAN_ROWS):
        times = run.read("sample_times", start, start + SCAN_ROWS)
        found.append(start + spans.of_mask((times >= since) & (times <= through)))
    first, count, place = live.strips.T
    shared, which = spans.overlaps(spans.of_counts(place, count), np.concatenate(found))
    return np.asarray(shared + (first - place)[which, None])
