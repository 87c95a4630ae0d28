"""Searches recordings: through the index of windows while that is faster, or else by a scan."""

import contextlib
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..kernels import spans
from ..kernels.layout import HIT_DTYPE, OFFSET_BITS, OFFSET_MASK, SEARCH_COUNTERS, Array
from ..kernels.requests import ScanRequest
from ..search import fan_out
from ..search.conditions import OfRecordings
from ..search.fan_out import BudgetExceeded, RawHits, Search
from ..search.filters import Filter, time_bounds
from ..search.options import SearchOptions
from ..timestamps import TimeKind
from .chunks import parse_date
from .view import RecordingView

# A search of the index is abandoned once it has done about as much work as the scan would.
SCAN_COST = 3  # The nanoseconds that the scan takes per stored value.
LEAST_BUDGET = 200_000  # The nanoseconds that any search of the index is allowed.

# If the wanted matches exclude more samples than this, it pays to count how many can exist.
_MANY_EXCLUDED = 4096


class Scope(NamedTuple):
    """The windows that pass the filters of a search. A field is None if its filter is not used."""

    numbers: set[int] | None  # The numbers of the recordings.
    times: tuple[int, int] | None  # The half-open range of the time of a window's first sample.

    @classmethod
    def of(cls, view: RecordingView, options: SearchOptions) -> "Scope":
        """Raises InputError for an unknown recording, or for a time that is not a date."""
        numbers = None
        if options.recordings is not None:
            numbers = {view.number(name) for name in options.recordings}
        if options.since is None and options.until is None:
            return cls(numbers, None)
        for name, value in ("since", options.since), ("until", options.until):
            if value is not None:
                parse_date(value, name)
        return cls(numbers, time_bounds(options.since, options.until, TimeKind.DATES, False))


def run(view: RecordingView, scope: Scope, search: Search) -> RawHits:
    """Find the matches of each query among the windows in the scope."""
    if search.max_hits * search.exclusion > _MANY_EXCLUDED:
        # A search that waits for more matches than can exist would never prune anything.
        possible = _most_possible_matches(view, scope, search)
        search = replace(search, max_hits=min(search.max_hits, possible))
    if search.shape == view.settings.shape and search.channels is None and scope.times is None:
        with contextlib.suppress(BudgetExceeded):
            return _search_index(view, scope, search)
    return scan(view, search, _window_starts(view, scope))


def scan(view: RecordingView, search: Search, starts: Array) -> RawHits:
    """Compare the queries with every window that starts in these spans of ids."""
    request = ScanRequest(
        samples=view.samples_for_kernel,
        starts=starts,
        channels=search.channels or list(range(view.settings.channels)),
        length=search.shape.length,
        queries=search.queries,
        radii=search.radii,
        k=search.max_hits,
        band=search.band,
        stride=view.settings.stride,
        exclusion=search.exclusion,
        skip_flat=search.options.skip_flat,
        threads=view.summarizer.threads,
    )
    records, ends, (scanned, passed, read) = view.summarizer.kernels.scan(request)
    stats = {"runs_visited": len(request.samples), **dict.fromkeys(SEARCH_COUNTERS, 0)}
    stats |= {"passed_sketch": passed, "series_read": read, "samples_scanned": scanned}
    return RawHits(np.frombuffer(records, HIT_DTYPE), ends, [], stats)


def _search_index(view: RecordingView, scope: Scope, search: Search) -> RawHits:
    """Search the index of windows. Raises BudgetExceeded if the scan would be faster."""
    scan_work = SCAN_COST * view.stored_samples * view.settings.channels
    # With DTW the scan has no bound that the index lacks, so it is never faster.
    budget = math.inf if search.band else max(LEAST_BUDGET, scan_work)
    if scope.numbers is None:
        selection = view.unfiltered
    else:
        selection = Filter([OfRecordings(scope.numbers)]).select(view)
    raw = fan_out.run(view, selection, search, budget)
    raw.stats["samples_scanned"] = 0
    return raw


def _most_possible_matches(view: RecordingView, scope: Scope, search: Search) -> int:
    numbers = view.recordings if scope.numbers is None else scope.numbers
    last_starts = [view.recordings[number].size - search.shape.length for number in numbers]
    return max(1, sum(last // (search.exclusion + 1) + 1 for last in last_starts if last >= 0))


def _window_starts(view: RecordingView, scope: Scope) -> Array:
    """Return the spans of ids at which a window in the scope may start."""
    starts = spans.ALL if scope.times is None else view.between(*scope.times)
    if scope.numbers is not None:
        firsts = np.array(sorted(scope.numbers), np.int64) << OFFSET_BITS
        starts = spans.overlaps(starts, np.stack([firsts, firsts + OFFSET_MASK], axis=1))[0]
    return starts
