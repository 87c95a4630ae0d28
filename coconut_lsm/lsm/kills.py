"""Kills: how deletes, replacements and expiry are written down and applied.

A kill names its victim by sequence number, so applying it twice, or to a later run, is harmless.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ..kernels.layout import OFFSET_BITS, Array
from ..storage.log import Contents
from ..storage.record import DROPPED, EXPIRED, NO_KILLS
from ..storage.run import LiveRun


def of_ids(runs: Iterable[LiveRun], ids: Array, sequence: int) -> Array:
    """The kills of the live rows that have these ids, none of which is repeated."""
    found = [NO_KILLS]
    for live in runs:
        which, rows = live.find(ids)
        if len(rows):
            victims = live.run.take("sequences", rows)
            found.append(np.stack([ids[which], victims, np.full(len(rows), sequence)], axis=1))
    return np.concatenate(found)


def applied(live: LiveRun, kills: Array) -> LiveRun:
    return live.without(_rows(live, kills)) if live.rows and len(kills) else live


def _rows(live: LiveRun, kills: Array) -> Iterator[Array]:
    run, single = live.run, kills[:, 1] >= 0
    if single.any():
        ids, victims, _ = kills[single].T
        which, rows = live.find(np.ascontiguousarray(ids))
        yield rows[run.take("sequences", rows) == victims[which]]
    for subject, kind, sequence in kills[~single].tolist():
        if kind == EXPIRED and run.ranges["times"][0] < subject:
            for (start, times), (_, born) in zip(
                run.scan("times"), run.scan("sequences"), strict=True
            ):
                yield start + np.flatnonzero((times < subject) & (born < sequence))
        if kind == DROPPED and subject in run.strips[:, 0] >> OFFSET_BITS:
            for start, ids in run.scan("ids"):
                yield start + np.flatnonzero(ids >> OFFSET_BITS == subject)


def still_needed(kills: Array, logs: Sequence[Contents]) -> Array:
    """The kills whose victims may still lie in one of `logs`.

    Runs and the manifest do not need them, but `repair` does: it must be able to tell from the
    logs alone which rows are dead.
    """
    _, victims, sequences = kills.T
    expiry, needed = victims == EXPIRED, np.zeros(len(kills), bool)
    for log in logs:
        inside = (log.first_sequence <= victims) & (victims <= log.last_sequence)
        earlier = expiry & (log.first_sequence < sequences)
        needed |= (inside | earlier) & (sequences >= log.clean_as_of)
    # An expiry that reaches no further than a later one adds nothing.
    expiries = kills[needed & expiry]
    expiries = expiries[np.argsort(-expiries[:, 2])]
    further = np.ones(len(expiries), bool)
    further[1:] = expiries[1:, 0] > np.maximum.accumulate(expiries[:, 0])[:-1]
    return np.concatenate([kills[needed & ~expiry], expiries[further]])
