"""Filters, turned into the runs to search and the rows that each must leave out."""

import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import clock, inputs
from ..errors import InputError
from ..kernels.layout import HIGHEST, LOWEST, OFFSET_BITS, Array
from ..kernels.request import FilteredRun
from ..storage.record import label_hashes
from ..storage.run import LiveRun, Run
from .view import Selection, View

Allowed = Callable[[LiveRun], Array]  # a bit for each row that may be returned

# The same labels and recordings tend to be asked for again, and a run never changes.
_remembered: weakref.WeakKeyDictionary[Run, dict[Any, Array]] = weakref.WeakKeyDictionary()
_REMEMBERED_EACH = 8


def select(view: View, since: Any, until: Any, last: Any, among: Any, label: Any) -> Selection:
    if since is None and until is None and last is None and among is None and label is None:
        return view.unfiltered
    start = LOWEST if since is None else clock.bound(since, "since", view.clock, not view.rows)
    end = HIGHEST + 1 if until is None else clock.bound(until, "until", view.clock, not view.rows)
    if start > end:
        raise InputError(
            f"since ({inputs.shown(since)}) is after until ({inputs.shown(until)}). Swap them."
        )
    oldest = LOWEST if last is None else _oldest_of_last(view, inputs.whole("last", last, 0))
    tests = [] if among is None else [_among(inputs.integers(among, "among"))]
    if label is not None:
        tests.append(_labelled([inputs.text(item, "label") for item in inputs.listed(label)]))
    return _select(view, tests, start, end - 1, oldest)


def select_recordings(view: View, among: set[int] | None) -> Selection:
    if among is None:
        return view.unfiltered
    numbers = sorted(among)

    def allowed(live: LiveRun) -> Array:
        return _where(live, "ids", tuple(numbers), lambda ids: np.isin(ids >> OFFSET_BITS, numbers))

    return _select(view, [allowed], LOWEST, HIGHEST, LOWEST)


def _select(view: View, tests: list[Allowed], since: int, through: int, oldest: int) -> Selection:
    runs, sources = [], []
    for live in view.runs if since <= through else ():
        ranges = live.run.ranges
        earliest, latest = ranges.get("times", (LOWEST, HIGHEST))
        first, newest = ranges.get("sequences", (LOWEST, HIGHEST))
        if not live.rows or latest < since or earliest > through or newest < oldest:
            continue
        excluded = live.dead
        for test in tests:
            excluded = ~test(live) if excluded is None else excluded | ~test(live)
        if tests and excluded is not None and excluded.min() == 255:
            continue
        # A bound that the whole run meets is left open, so that the kernel does not test it.
        times = LOWEST if since <= earliest else since, HIGHEST if through >= latest else through
        runs.append(live.run)
        sequence = LOWEST if oldest <= first else oldest
        sources.append(FilteredRun(live.run.for_kernel, excluded, *times, sequence))
    return runs, tuple(sources)


def _among(ids: Array) -> Allowed:
    def allowed(live: LiveRun) -> Array:
        bits, rows = live.no_bits(), live.find(ids)[1]
        np.bitwise_or.at(bits, rows >> 3, (1 << (rows & 7)).astype(np.uint8))
        return bits

    return allowed


def _labelled(labels: list[bytes]) -> Allowed:
    hashes = label_hashes(labels)
    hashes = hashes[np.argsort(hashes[:, 0])]

    def matches(entries: Array) -> Array:
        rows = np.flatnonzero(np.isin(entries[:, 1], hashes[:, 0]))
        found = np.zeros(len(entries), bool)
        found[rows] = hashes[np.searchsorted(hashes[:, 0], entries[rows, 1]), 1] == entries[rows, 2]
        return found

    return lambda live: _where(live, "labels", hashes.tobytes(), matches)


def _where(live: LiveRun, column: str, key: Any, test: Callable[[Array], Array]) -> Array:
    known = _remembered.setdefault(live.run, {})
    if (bits := known.get(key)) is None:
        bits = live.no_bits()
        for start, piece in live.run.scan(column) if column in live.run.columns else ():
            packed = np.packbits(test(piece), bitorder="little")
            bits[start // 8 :][: len(packed)] = packed
        if len(known) >= _REMEMBERED_EACH:
            known.clear()
        known[key] = bits
    return bits


def _oldest_of_last(view: View, count: int) -> int:
    """The sequence number of the oldest of the `count` newest live rows."""
    known: tuple[int, int] | None = view.cache.get("last")
    if known and known[0] == count:
        return known[1]
    oldest, left = HIGHEST if count == 0 else LOWEST, count
    for live in reversed(view.runs):
        if 0 < left <= live.rows:
            oldest = _nth_newest(live, left)
        left -= live.rows
    view.cache["last"] = count, oldest
    return oldest


def _nth_newest(live: LiveRun, rank: int) -> int:
    """Narrows the range by counting, so that memory does not grow with the run."""
    low, high = live.run.ranges["sequences"]
    if high - low + 1 == live.rows:
        return high - rank + 1
    while low < high:
        width, counts = (high - low) // 65536 + 1, np.zeros(65536, np.int64)
        for piece in live.scan("sequences"):
            ages = high - piece[(piece >= low) & (piece <= high)]
            counts += np.bincount(ages // width, minlength=65536)
        place = int(np.searchsorted(np.cumsum(counts), rank))
        rank, high = rank - int(counts[:place].sum()), high - place * width
        low = max(low, high - width + 1)
    return low
