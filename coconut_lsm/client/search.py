"""Sends a search in requests that fit the service's limits, and turns the replies into `Hits`."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from ..errors import InputError
from ..kernels.layout import Array
from ..results.columns import HitColumn, reply_columns
from ..results.hits import Hits, make_hits
from ..search.fan_out import Search
from .fields import encode_options
from .link import Link, TooLarge

Json = Mapping[str, Any]
ColumnLists = Mapping[str, list[Any]]  # The JSON values of some hits, by the name of their column.


class RemoteSearch:
    """A checked search or watch, in the form that the service takes.

    Attributes:
        queries: float64, of shape (queries, channels, length).
        fields, arrays: the options, as the two parts of a packed body.
    """

    def __init__(self, link: Link, search: Search) -> None:
        self.link = link
        self.queries = search.queries.reshape(-1, search.shape.channels, search.shape.length)
        self.fields, self.arrays = encode_options(search.options.changed(channels=search.channels))
        self.fields["details"] = True
        self._search = search
        self._columns = reply_columns(link.description["kind"], details=True)

    def nearest(self, index_size: Callable[[], int]) -> Hits:
        """Find the k nearest hits of each query.

        A k above the service's limit is accepted if `index_size()` is within that limit.
        """
        k = self._search.max_hits
        limit = self.link.limits.k
        if k > limit or not len(self.queries):
            k = min(k, index_size())
        if k > limit:
            raise InputError(
                f"k is {self._search.max_hits:,}, and the service gives a query at most "
                f"{limit:,} hits. Ask for fewer."
            )
        per_query, details = self._send(self.fields | {"k": k or 1}, k or 1)
        fewest = min((len(lists["ids"]) for lists in per_query), default=k)
        joined = {
            column.name: [value for lists in per_query for value in lists[column.name][:fewest]]
            for column in self._columns
        }
        shape = (fewest,) if self._search.single else (len(per_query), fewest)
        return self._hits(joined, details, shape)

    def within(self) -> Any:
        """Find the hits within the radius or correlation: `Hits`, or a list for several queries."""
        fields = dict(self.fields)
        if self._search.max_hits > self.link.limits.k:
            fields.pop("limit", None)  # The service then refuses only a result that is too large.
        per_query, details = self._send(fields, fields.get("limit", 1))
        found = [self._hits(lists, details) for lists in per_query]
        return found[0] if self._search.single else found

    def hits_of_line(self, line: Json) -> Any:
        """Convert one line of a watch's stream to what `poll` returns."""
        per_query: list[list[Json]] = [[] for _ in self.queries]
        for match in line["matches"]:
            per_query[match["query"]].append(match)
        found = []
        for matches in per_query:
            lists = {c.name: [match[c.singular] for match in matches] for c in self._columns}
            found.append(self._hits(lists, line))
        return found[0] if self._search.single else found

    def _send(self, fields: Json, hits_per_query: int) -> tuple[list[ColumnLists], Json]:
        """Send all the queries. Return the hits of each, and the details of the whole search."""
        limits = self.link.limits
        query_bytes = 8 * self._search.shape.points
        fitting = limits.npy_bytes // 2 // query_bytes  # Half of a body is left for the filters.
        per_request = max(1, min(limits.queries, limits.hits // hits_per_query, fitting))
        names = [column.name for column in self._columns]
        per_query: list[ColumnLists] = []
        stats = Counter[str]()
        for start in range(0, len(self.queries) or 1, per_request):
            for reply in self._replies(fields, self.queries[start : start + per_request]):
                for lists in zip(*(reply[name] for name in names), strict=True):
                    per_query.append(dict(zip(names, lists, strict=True)))
                stats.update(reply["stats"])
        if "runs_visited" in stats:  # Every request visits the same runs, so they do not add up.
            stats["runs_visited"] = reply["stats"]["runs_visited"]
        return per_query, {"time_dtype": reply["time_dtype"], "stats": dict(stats)}

    def _replies(self, fields: Json, queries: Array) -> Iterator[Json]:
        """Send one request, or smaller ones if its reply would be too large.

        The service limits the hits of a whole reply, so fewer queries may have more hits each.
        """
        try:
            yield self.link.post(
                "/search", fields, {"queries": queries, **self.arrays}, repeatable=True
            )
        except TooLarge:
            if len(queries) < 2:
                raise
            for half in np.array_split(queries, 2):
                yield from self._replies(fields, half)

    def _hits(self, lists: ColumnLists, details: Json, shape: tuple[int, ...] = (-1,)) -> Hits:
        columns = {}
        for column in self._columns:
            array = _decoded(column, lists[column.name], details.get("time_dtype"))
            if array is not None:
                columns[column.name] = array.reshape(shape)
        columns["flat"] = np.isnan(columns.pop("correlations"))
        return make_hits(columns, details.get("stats", {}), self._search.correlation_scale)


def _decoded(column: HitColumn, values: list[Any], time_dtype: str | None) -> Array | None:
    """Convert JSON values to an array. Return None for the times of an index that keeps none."""
    if column.dtype is not None:
        return np.array(values, column.dtype)
    if time_dtype is None:
        return None
    if time_dtype != "int64":
        values = [text.removesuffix("Z") if text else "NaT" for text in values]
    return np.array(values, time_dtype)
