"""Searches as requests, split to fit the service's limits, and their replies as `Hits`."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import inputs
from ..errors import InputError
from ..kernels.layout import Array
from ..results.hits import Hits
from ..search.fan_out import Question
from ..storage.settings import Settings
from .link import Link, TooLarge, given

Columns = Mapping[str, Any]


@dataclass
class Asking:
    """A checked question, with the fields and arrays that carry its filters."""

    link: Link
    stored: Settings
    question: Question
    filters: dict[str, Any]
    arrays: dict[str, Array]

    @property
    def queries(self) -> Array:
        shape = self.question.shape
        return self.question.queries.reshape(-1, shape.channels, shape.length)

    def fields(self, radius: Any = None) -> dict[str, Any]:
        question = self.question
        own: dict[str, Any] = {
            "dtw": question.band or None,
            "skip_flat": question.skip_flat,
            "details": True,
        }
        own["radius"] = None if radius is None else inputs.real("radius", radius)
        return given(own | {"correlation": question.correlation} | self.filters)

    def nearest(self, size: Callable[[], int]) -> Hits:
        """`size` gives the index's, which may bring a very large k within the limit."""
        question, k = self.question, self.question.k
        if k > self.link.limits.k or not len(question.queries):
            k = min(k, size())
        if k > self.link.limits.k:
            raise InputError(
                f"k is {question.k:,}, and the service gives a query at most "
                f"{self.link.limits.k:,} hits. Ask for fewer."
            )
        own = {"k": k or 1, "leaves": question.leaves or None, "epsilon": question.epsilon or None}
        each, details = self._answers(self.fields() | given(own), k or 1)
        fewest = min((len(columns["ids"]) for columns in each), default=k)
        joined = {
            n: [cell for columns in each for cell in columns[n][:fewest]] for n in self._names
        }
        return self.hits(joined, details, (fewest,) if question.single else (len(each), fewest))

    def within(self, radius: Any) -> Any:
        own = {"limit": self.question.k} if self.question.k <= self.link.limits.k else {}
        each, details = self._answers(self.fields(radius) | own, own.get("limit", 1))
        found = [self.hits(columns, details) for columns in each]
        return found[0] if self.question.single else found

    @property
    def _names(self) -> tuple[str, ...]:
        """Those of the columns."""
        own = ("labels",) if self.stored.kind == "series" else ("recordings", "offsets")
        return ("ids", "distances", "times", "correlations", *own)

    def _answers(self, fields: dict[str, Any], k: int) -> tuple[list[Columns], Columns]:
        """The columns of each query, and the details of them all."""
        limits, queries = self.link.limits, self.queries
        room = limits.npy_bytes // 2 // (8 * self.question.shape.points)  # the rest is for filters
        step = max(1, min(limits.queries, limits.hits // k, room))
        replies = [
            reply
            for start in range(0, len(queries) or 1, step)
            for reply in self._replies(fields, queries[start : start + step])
        ]
        stats = Counter[str]()
        for reply in replies:
            stats.update(reply["stats"])
        details = {"time_dtype": reply["time_dtype"], "stats": dict(stats)}
        if "runs_visited" in stats:
            details["stats"]["runs_visited"] = reply["stats"]["runs_visited"]
        names = self._names
        each = (lists for r in replies for lists in zip(*(r[name] for name in names), strict=True))
        return [dict(zip(names, lists, strict=True)) for lists in each], details

    def _replies(self, fields: dict[str, Any], queries: Array) -> Iterator[Columns]:
        """Queries share the hits that a reply may hold, so fewer of them may have more each."""
        try:
            yield self.link.post("/search", fields, {"queries": queries, **self.arrays}, safe=True)
        except TooLarge:
            if len(queries) < 2:
                raise
            for half in np.array_split(queries, 2):
                yield from self._replies(fields, half)

    def matches(self, line: Columns) -> Any:
        """What a poll returns, from a line of a watch."""
        each: list[list[Columns]] = [[] for _ in self.question.queries]
        for match in line["matches"]:
            each[match["query"]].append(match)
        names = self._names
        found = [self.hits({n: [m[n[:-1]] for m in some] for n in names}, line) for some in each]
        return found[0] if self.question.single else found

    def hits(self, columns: Columns, details: Columns, shape: tuple[int, ...] = (-1,)) -> Hits:
        def array(name: str, dtype: Any) -> Array:
            return np.array(columns[name], dtype).reshape(shape)

        ids, dtype, times = array("ids", np.int64), details.get("time_dtype"), None
        if dtype == "int64":
            times = array("times", dtype)
        elif dtype:
            texts = [text.removesuffix("Z") if text else "NaT" for text in columns["times"]]
            times = np.array(texts, dtype).reshape(shape)
        labels = array("labels", object) if "labels" in columns else np.empty(ids.shape, object)
        hits = Hits(ids, array("distances", float), times, labels, details.get("stats", {}))
        if "recordings" in columns:
            hits.recordings, hits.offsets = array("recordings", object), array("offsets", np.int64)
        hits._flat = np.isnan(array("correlations", float))
        hits._uncorrelated = self.question.uncorrelated(self.stored.normalize)
        return hits
