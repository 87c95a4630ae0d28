"""The base class of the local handles. It runs a search, and turns the result into `Hits`."""

import abc
import inspect
import weakref
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np

from ..errors import InputError
from ..kernels.layout import Array
from ..results.columns import read_columns
from ..results.hits import Hits, Origin, make_hits
from ..results.source import PictureSource
from ..search import fan_out, filters
from ..search.fan_out import RawHits, Search
from ..search.options import SearchOptions
from ..search.view import View
from .queries import prepare_search


class Searchable(abc.ABC):
    """An index, a snapshot or a static tree. Recordings override `_find` and these attributes."""

    _read_columns = staticmethod(read_columns)
    _picture_source_type: ClassVar[type[PictureSource]] = PictureSource

    def __init_subclass__(cls) -> None:
        """Drop the class from each `__qualname__`, so that no TypeError names a private class."""
        if cls.__module__.startswith("coconut_lsm."):
            for member in vars(cls).values():
                function = getattr(member, "__func__", member)
                if inspect.isfunction(function):
                    function.__qualname__ = function.__name__

    def __init__(self, reopen: Callable[[], View]) -> None:
        """`reopen` reads the index from disk, so that hits can be plotted after `close`."""
        weak_handle = weakref.ref(self)
        source_type = self._picture_source_type

        def picture_source() -> PictureSource:
            handle = weak_handle()
            try:
                view = reopen() if handle is None else handle._view()
            except InputError:  # The handle is closed.
                view = reopen()
            return source_type(view)

        self._picture_source = picture_source

    @abc.abstractmethod
    def _view(self) -> View:
        """Return the index as it is now. Raises InputError if the handle is closed."""

    @abc.abstractmethod
    def close(self) -> None: ...

    @property
    def length(self) -> Any:
        """The number of points in a series, or in an indexed window of a recording, or "any".

        Example:
            >>> coconut_lsm.open(None, length=4).length
            4
        """
        return self._view().settings.length or "any"

    @property
    def settings(self) -> Mapping[str, Any]:
        """The options stored at creation, by the keywords that set them. Read-only.

        Example:
            >>> index = coconut_lsm.open(None, length=4, normalize=False)
            >>> coconut_lsm.open(None, **index.settings).settings["normalize"]
            False
        """
        return self._view().settings.options()

    def __len__(self) -> int:
        return self._view().size

    def __exit__(self, *_: object) -> None:
        self.close()

    def _search_nearest(self, queries: Any, options: SearchOptions) -> Hits:
        """Carry out `search`. With several queries, each gets the same number of hits."""
        view = self._view()
        search, raw = self._find(view, queries, options)
        found = raw.found if search.single else _one_row_per_query(view, search, raw)
        return self._hits(view, search, raw, found, search.queries)

    def _search_within(self, queries: Any, options: SearchOptions) -> Any:
        """Carry out `search_within`."""
        view = self._view()
        search, raw = self._find(view, queries, options)
        return self._hits_per_query(view, search, raw)

    def _find(self, view: View, queries: Any, options: SearchOptions) -> tuple[Search, RawHits]:
        """Check the queries, and search the rows that pass the filters."""
        search = prepare_search(view, queries, options)
        return search, fan_out.run(view, filters.select(view, options), search)

    def _hits_per_query(self, view: View, search: Search, raw: RawHits) -> Any:
        """Return `Hits` for a single query, or else a list with the `Hits` of each query."""
        hits = []
        start = 0
        for row, end in enumerate(raw.ends):
            found = raw.found[start:end]
            found = found[: search.count_correlated(found["distance"])]
            hits.append(self._hits(view, search, raw, found, search.queries[row : row + 1]))
            start = end
        return hits[0] if search.single else hits

    def _hits(self, view: View, search: Search, raw: RawHits, found: Array, queries: Array) -> Hits:
        """Make `Hits` from `found`, the part of `raw.found` that answers `queries`."""
        columns = self._read_columns(view, found, raw.runs)
        origin = Origin(self._picture_source, queries, search.shape, search.channels)
        return make_hits(columns, raw.stats, search.correlation_scale, origin)


def _one_row_per_query(view: View, search: Search, raw: RawHits) -> Array:
    """Arrange the records as (queries, hits), cut to the query that has the fewest hits."""
    queries = len(raw.ends)
    if len(raw.found) == queries * search.max_hits > 0:
        return raw.found.reshape(queries, search.max_hits)
    starts = np.array([0, *raw.ends])
    fewest = np.diff(starts).min() if queries else min(search.max_hits, view.size)
    return np.asarray(raw.found[starts[:-1, None] + np.arange(fewest)])
