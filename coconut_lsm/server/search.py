"""The route /search, for series and for recordings."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from fastapi import FastAPI, Request, Response

from .. import Hits, Index, RecordingIndex, internal
from ..errors import InputError
from ..internal import Settings
from . import decoding, limits, messages, questions, replies, results
from .replies import TooLarge
from .served import Served
from .work import Groups


class _Search(NamedTuple):
    options: dict[str, Any]
    nearest: bool
    details: bool
    key: Hashable = None


def add_routes(app: FastAPI, served: Served[Any]) -> None:
    stored, series = served.stored, served.stored.kind == "series"
    plain: type[messages.Search] = messages.SeriesSearch if series else messages.WindowSearch
    form = messages.with_channels(plain, stored.channels)

    def answer(searches: Sequence[_Search]) -> list[Response]:
        search = searches[0]
        if len(searches) > 1:
            queries = np.concatenate([one.options["queries"] for one in searches])
            search = _Search(search.options | {"queries": queries}, nearest=True, details=False)
        found = _find(served.index, stored, search)
        columns = internal.reply_columns(stored.kind, search.details)
        content = {column.name: replies.column(found, column.name) for column in columns}
        texts = (content[column.name] for column in columns if column.dtype is object)
        characters = sum(len(text) for lists in texts for hits in lists for text in hits if text)
        if characters > limits.REPLY_TEXT:
            raise TooLarge(
                f"the result is too large: its labels or names have more than "
                f"{limits.REPLY_TEXT:,} characters. Ask with fewer queries or fewer hits."
            )
        if len(searches) == 1:
            return [replies.reply(content | (replies.details(found) if search.details else {}))]
        return [
            replies.reply({name: [lists[place]] for name, lists in content.items()})
            for place in range(len(searches))
        ]

    groups = Groups(served.work.search, answer)

    @app.post(
        "/search",
        response_model=results.hits_model(stored.kind),
        openapi_extra=messages.described(form, stored),
    )
    async def search(request: Request) -> Response:
        """The k nearest to each query, or all within a radius or correlation: a list a query."""
        body, media = await decoding.received(request)
        return await groups.answer(
            len(body), lambda: _checked(stored, decoding.parsed(body, media, form))
        )


def _checked(stored: Settings, asked: messages.Search) -> _Search:
    options = questions.arguments(stored, asked, "queries", limits.QUERIES)
    nearest = asked.radius is None and asked.correlation is None
    for name in ("limit",) if nearest else ("k", "leaves", "epsilon"):
        if name in options:
            raise InputError(
                f"{name} does not fit here. Give k, with or without leaves or epsilon; or else "
                "radius or correlation, with or without limit."
            )
    # A query shares a call only if company cannot change its reply, and is unlikely to be slow.
    queries, key = options.pop("queries"), None
    alone = asked.details or asked.dtw or isinstance(options.get("among"), np.ndarray)
    if stored.kind == "series" and nearest and len(queries) == 1 and not alone:
        key = repr(options), queries.dtype
    return _Search(options | {"queries": queries}, nearest, bool(asked.details), key)


def _find(index: Index | RecordingIndex, stored: Settings, search: _Search) -> Hits | list[Hits]:
    options, count = search.options, len(search.options["queries"])
    most = min(limits.K, limits.HITS // max(count, 1))
    if isinstance(index, RecordingIndex) and count:
        most = min(most, _most_matches(index, stored, options))
    if (wanted := options.get("k") or options.get("limit", 1)) > most:
        fewer = "fewer queries" if isinstance(index, Index) else "fewer queries, less exclusion"
        raise TooLarge(
            f"the result is too large: {count:,} queries may have {most:,} hits each, not "
            f"{wanted:,}. Ask with {fewer} or fewer hits."
        )
    if search.nearest:
        return index.search(**options)
    found: list[Hits] = index.search_within(**{"limit": most + 1, **options})
    for place, hits in enumerate(found):
        if len(hits) > most:
            stricter = "smaller radius" if "radius" in options else "higher correlation"
            raise TooLarge(
                f"the result is too large: query {place} has more than {most:,} hits. "
                f"Give a {stricter}, or a limit."
            )
    return found


def _most_matches(index: RecordingIndex, stored: Settings, options: dict[str, Any]) -> int:
    """How many each query may have, so that the windows which they hide fit in memory."""
    count, _, length = options["queries"].shape
    indexed = length == stored.length and "channels" not in options
    if count * (len(index) if indexed else internal.stored_samples(index)) <= limits.CANDIDATES:
        return limits.K
    hidden = 2 * (internal.exclusion_for(options.get("exclusion"), length) // stored.stride) + 1
    return int(limits.CANDIDATES // (count * hidden))
