"""The route /search, for series and for recordings."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from fastapi import FastAPI, Request, Response

from .. import Hits, Index, RecordingIndex, internal
from ..errors import InputError
from ..internal import Settings
from . import decoding, limits, messages, replies, results
from .arguments import method_arguments
from .replies import TooLarge
from .served import Served
from .work import Batcher

# The options that only one of the index's two methods takes.
_ONLY_FOR_SEARCH = ("k", "leaves", "epsilon")
_ONLY_FOR_SEARCH_WITHIN = ("limit",)


class _Search(NamedTuple):
    """One checked request to search."""

    arguments: dict[str, Any]  # The keywords for the index's method, including the queries.
    nearest: bool  # Whether the method is `search`, and not `search_within`.
    details: bool
    key: Hashable = None


def add_routes(app: FastAPI, served: Served[Any]) -> None:
    settings = served.settings
    message = messages.SeriesSearch if settings.kind == "series" else messages.WindowSearch
    form: type[messages.Search] = messages.with_channels(message, settings.channels)
    batcher = Batcher(served.work.search, functools.partial(_answer, served))

    @app.post(
        "/search",
        response_model=results.hits_model(settings.kind),
        openapi_extra=messages.openapi_body(form, settings),
    )
    async def search(request: Request) -> Response:
        """Find the k nearest to each query, or everything within a radius or a correlation.

        Each field of the reply has one list per query.
        """
        body, media = await decoding.receive_body(request)
        return await batcher.answer(
            len(body), lambda: _checked(settings, decoding.parse_body(body, media, form))
        )


def _checked(settings: Settings, message: messages.Search) -> _Search:
    arguments = method_arguments(settings, message, "queries", limits.QUERIES)
    nearest = message.radius is None and message.correlation is None
    for name in _ONLY_FOR_SEARCH_WITHIN if nearest else _ONLY_FOR_SEARCH:
        if name in arguments:
            raise InputError(
                f"{name} does not fit here. Give k, with or without leaves or epsilon; or else "
                "radius or correlation, with or without limit."
            )
    key = _batch_key(message, arguments) if nearest and settings.kind == "series" else None
    return _Search(arguments, nearest, bool(message.details), key)


def _batch_key(message: messages.Search, arguments: dict[str, Any]) -> Hashable:
    """Return a key that equal searches of series share, or None if this one must run alone.

    A search is batched only if batching cannot change its result, and it is unlikely to be slow.
    """
    options = dict(arguments)
    queries = options.pop("queries")
    if len(queries) != 1 or message.dtw:
        return None
    if message.details:  # Its stats would cover the whole batch.
        return None
    if isinstance(options.get("among"), np.ndarray):  # The repr of a long array leaves out items.
        return None
    return repr(options), queries.dtype


def _answer(served: Served[Any], searches: Sequence[_Search]) -> list[Response]:
    """Answer one search, or a batch of searches with the same key, in one call to the index."""
    search = searches[0]
    if len(searches) > 1:
        queries = np.concatenate([one.arguments["queries"] for one in searches])
        search = _Search(search.arguments | {"queries": queries}, nearest=True, details=False)
    found = _find(served.index, served.settings, search)

    columns = internal.reply_columns(served.settings.kind, search.details)
    content = {column.name: replies.hit_column(found, column.name) for column in columns}
    texts = (content[column.name] for column in columns if column.dtype is object)
    characters = sum(len(text) for lists in texts for hits in lists for text in hits if text)
    if characters > limits.REPLY_TEXT:
        raise TooLarge(
            f"the result is too large: its labels or names have more than "
            f"{limits.REPLY_TEXT:,} characters. Ask with fewer queries or fewer hits."
        )
    if search.details:
        content |= replies.hit_details(found)
    if len(searches) == 1:
        return [replies.reply(content)]
    return [
        replies.reply({name: [lists[query]] for name, lists in content.items()})
        for query in range(len(searches))
    ]


def _find(index: Index | RecordingIndex, settings: Settings, search: _Search) -> Hits | list[Hits]:
    """Search the index. Raises TooLarge if the result would exceed the limits on hits."""
    arguments = search.arguments
    count = len(arguments["queries"])
    most = min(limits.K, limits.HITS // max(count, 1))
    if isinstance(index, RecordingIndex) and count:
        most = min(most, _most_matches(index, settings, arguments))
    wanted = arguments.get("k") or arguments.get("limit", 1)
    if wanted > most:
        fewer = "fewer queries" if isinstance(index, Index) else "fewer queries, less exclusion"
        raise TooLarge(
            f"the result is too large: {count:,} queries may have {most:,} hits each, not "
            f"{wanted:,}. Ask with {fewer} or fewer hits."
        )
    if search.nearest:
        return index.search(**arguments)
    # With no limit from the caller, ask for one hit too many, so that an excess shows.
    found: list[Hits] = index.search_within(**{"limit": most + 1, **arguments})
    for query, hits in enumerate(found):
        if len(hits) > most:
            stricter = "smaller radius" if "radius" in arguments else "higher correlation"
            raise TooLarge(
                f"the result is too large: query {query} has more than {most:,} hits. "
                f"Give a {stricter}, or a limit."
            )
    return found


def _most_matches(index: RecordingIndex, settings: Settings, arguments: dict[str, Any]) -> int:
    """Limit the matches per query, so that all the windows that they exclude fit in memory."""
    count, _, length = arguments["queries"].shape
    indexed = length == settings.length and "channels" not in arguments
    windows = len(index) if indexed else internal.stored_samples(index)
    if count * windows <= limits.CANDIDATES:
        return limits.K
    exclusion = internal.exclusion_for(arguments.get("exclusion"), length)
    excluded_per_match = 2 * (exclusion // settings.stride) + 1
    return int(limits.CANDIDATES // (count * excluded_per_match))
