"""The client's side of a search: rounds of requests to all shards, and the merge of their hits."""

import collections
import dataclasses
import functools
import math
from typing import Any

import numpy as np

from .. import Hits
from ..internal import Filter, SearchOptions, make_hits, prepare_search
from ..kernels.layout import HIGHEST, LOWEST, Array, Columns
from .lease import Lease
from .routing import shard_of
from .shard import Shard, ShardHits

SEED_LEAVES = 8  # The first round of a search reads this many leaves in each run.
BINS = 4096  # Each round narrows the search for the oldest of the `last` series by this factor.


@dataclasses.dataclass
class _MergedHits:
    columns: Columns  # The hits of all shards and all queries, concatenated.
    best: list[Array]  # For each query, the positions of its hits in `columns`, nearest first.
    stats: collections.Counter[str]


class ShardedSearch:
    """One search of all the shards."""

    def __init__(self, lease: Lease, queries: Any, options: SearchOptions) -> None:
        self._lease = lease
        self._search = prepare_search(lease.empty_view, queries, options)
        self._shard_options, self._first_sequence = _filters_for_shards(lease, options)

    def nearest(self) -> Hits:
        search = self._search
        approximate = search.options.leaves or search.options.epsilon
        if approximate or self._lease.shards == 1:
            merged = self._round(search.radii, search.options.leaves)
        else:
            merged = self._two_rounds()
        if search.single:
            return self._hits(merged, merged.best[0])
        if not merged.best:  # There are no queries.
            width = min(search.max_hits, self._lease.count())
            return self._hits(merged, np.empty((0, width), np.intp))
        fewest = min(map(len, merged.best))
        return self._hits(merged, np.array([positions[:fewest] for positions in merged.best]))

    def within(self) -> Any:
        merged = self._round(self._search.radii)
        hits = [self._hits(merged, positions) for positions in merged.best]
        return hits[0] if self._search.single else hits

    def _two_rounds(self) -> _MergedHits:
        """Search approximately, and then exactly within the distances that were found.

        The farthest of any k series bounds the k nearest. A radius is inclusive, so series that tie
        with the bound are kept.
        """
        search = self._search
        seeds = self._round(search.radii, SEED_LEAVES)
        distances = seeds.columns["distances"]
        bounds = [
            distances[best[-1]] if len(best) == search.max_hits else math.inf for best in seeds.best
        ]
        merged = self._round(np.array(bounds))
        if any(len(now) < len(then) for now, then in zip(merged.best, seeds.best, strict=True)):
            # Between the rounds, another thread removed a series on which a bound depended.
            seeds.stats.update(merged.stats)
            merged = self._round(search.radii)
        del seeds.stats["runs_visited"]  # Both rounds visit the same runs.
        merged.stats.update(seeds.stats)
        return merged

    def _round(self, radii: Array, leaves: int | None = None) -> _MergedHits:
        """Search every shard once, and merge their hits."""
        jobs = {}
        for shard, options in enumerate(self._shard_options):
            search = dataclasses.replace(
                self._search, radii=radii, options=options.changed(leaves=leaves)
            )
            jobs[shard] = functools.partial(
                Shard.search, search=search, first_sequence=self._first_sequence
            )
        return self._merged(list(self._lease.on_shards(jobs).values()))

    def _merged(self, replies: list[ShardHits]) -> _MergedHits:
        search = self._search
        columns = {
            name: np.concatenate([reply.columns[name] for reply in replies])
            for name in replies[0].columns
        }
        columns["times"] = self._lease.counters.time_kind.show(columns["times"])
        stats = collections.Counter[str]()
        for reply in replies:
            stats.update(reply.stats)

        count = len(search.queries)
        query_of_hit = np.concatenate(
            [np.repeat(np.arange(count), np.diff([0, *reply.ends])) for reply in replies]
        )
        order = np.lexsort((columns["ids"], columns["distances"], query_of_hit))
        ends = np.bincount(query_of_hit, minlength=count).cumsum()
        best = []
        for positions in np.split(order, ends)[:-1]:
            correlated = search.count_correlated(columns["distances"][positions])
            best.append(positions[: min(search.max_hits, correlated)])
        return _MergedHits(columns, best, stats)

    def _hits(self, merged: _MergedHits, positions: Array) -> Hits:
        columns = {name: column[positions] for name, column in merged.columns.items()}
        return make_hits(columns, dict(merged.stats), self._search.correlation_scale)


def ids(lease: Lease, options: SearchOptions) -> Array:
    """List the ids that pass the filters in any shard, in ascending order."""
    shard_options, first_sequence = _filters_for_shards(lease, options)
    jobs = {
        shard: functools.partial(Shard.ids, options=own, first_sequence=first_sequence)
        for shard, own in enumerate(shard_options)
    }
    return np.sort(np.concatenate(list(lease.on_shards(jobs).values())))


def _filters_for_shards(lease: Lease, options: SearchOptions) -> tuple[list[SearchOptions], int]:
    """Resolve the filters that depend on the whole index. Other options pass through unchanged.

    Returns the options for each shard, and the least sequence number that passes `last`. Times
    become integers here, since an empty shard does not know which kind of times the index keeps.
    """
    whole_index = dataclasses.replace(lease.empty_view, time_kind=lease.counters.time_kind)
    Filter.of(whole_index, options)  # This raises InputError for bad times.
    since = None if options.since is None else lease.parse_time_bound(options.since, "since")
    until = None if options.until is None else lease.parse_time_bound(options.until, "until")
    first_sequence = LOWEST if options.last is None else _oldest_of_last(lease, options.last)
    options = options.changed(since=since, until=until, last=None)
    among = options.among
    if among is None or isinstance(among, range):  # Every shard gets the whole of a range.
        return [options] * lease.shards, first_sequence
    homes = shard_of(among, lease.shards)
    split = [options.changed(among=among[homes == shard]) for shard in range(lease.shards)]
    return split, first_sequence


def _oldest_of_last(lease: Lease, count: int) -> int:
    """Return the least sequence number that passes the filter `last=count`.

    A count for each shard would not do. An add to one shard would push out that shard's oldest
    series, which need not be the oldest of the whole index.
    """
    oldest = span = lease.counters.next_sequence
    if count >= span:
        return LOWEST
    if not count:
        return HIGHEST
    while count:
        width = -(-span // BINS)
        ages = functools.partial(Shard.ages, newest=oldest - 1, width=width, bins=BINS)
        counts = np.sum(lease.on_all(ages), axis=0)
        whole_bins = int(np.searchsorted(counts.cumsum(), count, "right"))
        oldest -= whole_bins * width
        count -= int(counts[:whole_bins].sum())
        span = width  # The next round looks inside the first bin that did not fit.
        if whole_bins == BINS or width == 1:
            break
    return oldest
