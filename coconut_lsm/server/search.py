"""The route /search, for series and for recordings."""

from typing import Any

from fastapi import FastAPI, Request, Response

from .. import Hits, Index, RecordingIndex, internal
from ..errors import InputError
from ..kernels.layout import Array
from . import decoding, limits, messages, replies, uploads
from .work import Work


def add_routes(app: FastAPI, index: Index | RecordingIndex, work: Work) -> None:
    series = isinstance(index, Index)
    form = messages.SeriesSearch if series else messages.WindowSearch
    columns = messages.SeriesHits if series else messages.WindowHits

    def answer(body: Array) -> Response:
        found = _find(index, decoding.from_json(body.tobytes(), form))
        content = {name: _lists(found, name) for name in columns.model_fields}
        texts = content["labels" if series else "recordings"]
        if sum(len(text or "") for hits in texts for text in hits) > limits.REPLY_TEXT:
            raise InputError(
                f"the result is too large: its labels or names have more than "
                f"{limits.REPLY_TEXT:,} characters. Ask with fewer queries or fewer hits."
            )
        return replies.reply(content)

    @app.post(
        "/search", response_model=columns, openapi_extra=messages.described(form, index.length)
    )
    async def search(request: Request) -> Response:
        """The k nearest to each query, or all within a radius. Each field has a list a query."""
        uploads.accepted(request, uploads.JSON)
        uploads.check_url(request)
        body = await uploads.whole(request)
        return await work.search(lambda: answer(body))


def _find(index: Index | RecordingIndex, asked: messages.Search) -> Hits | list[Hits]:
    options = {name: value for name, value in asked if value is not None}
    count = len(asked.queries)
    if count > limits.QUERIES:
        raise InputError(f"there are more than {limits.QUERIES:,} queries. Send them in parts.")
    for name in ("limit",) if asked.radius is None else ("k", "leaves"):
        if name in options:
            raise InputError(
                f"{name} does not fit here. Give k, with or without leaves; or else radius, "
                "with or without limit."
            )
    most = _most_hits_each(index, max(count, 1), options.get("exclusion"))
    if (wanted := asked.k or asked.limit or 1) > most:
        fewer = "fewer queries" if isinstance(index, Index) else "fewer queries, less exclusion"
        raise InputError(
            f"the result is too large: {count:,} queries may have {most:,} hits each, not "
            f"{wanted:,}. Ask with {fewer} or fewer hits."
        )
    if asked.radius is None:
        return index.search(**options)
    found: list[Hits] = index.search_within(**{"limit": most + 1, **options})
    for place, hits in enumerate(found):
        if len(hits) > most:
            raise InputError(
                f"the result is too large: query {place} has more than {most:,} hits. "
                "Give a smaller radius, or a limit."
            )
    return found


def _most_hits_each(index: Index | RecordingIndex, queries: int, exclusion: int | None) -> int:
    most = min(limits.K, limits.HITS // queries)
    if isinstance(index, RecordingIndex) and queries * len(index) > limits.CANDIDATES:
        stride = internal.view_of(index).settings.stride
        hidden = 2 * (internal.exclusion_for(exclusion, index.length) // stride) + 1
        most = min(most, limits.CANDIDATES // (queries * hidden))
    return most


def _lists(found: Hits | list[Hits], name: str) -> Any:
    if isinstance(found, list):
        return [_lists(hits, name) for hits in found]
    column = getattr(found, name)
    return replies.times(column) if name == "times" else column.tolist()
