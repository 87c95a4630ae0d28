"""The route /search, for series and for recordings."""

from typing import Any

import numpy as np
from fastapi import FastAPI, Request, Response

from .. import Hits, Index, RecordingIndex, inputs, internal
from ..errors import InputError
from ..internal import Settings
from ..kernels.layout import Array
from . import decoding, limits, messages, replies, uploads
from .work import Work


def add_routes(app: FastAPI, index: Index | RecordingIndex, work: Work) -> None:
    series = isinstance(index, Index)
    stored = internal.view_of(index).settings
    plain: type[messages.Search] = messages.SeriesSearch if series else messages.WindowSearch
    form = messages.with_channels(plain, stored.channels)
    columns = messages.SeriesHits if series else messages.WindowHits

    def answer(body: Array) -> Response:
        found = _find(index, stored, decoding.from_json(body.tobytes(), form))
        content = {name: _lists(found, name) for name in columns.model_fields}
        texts = content["labels" if series else "recordings"]
        if sum(len(text or "") for hits in texts for text in hits) > limits.REPLY_TEXT:
            raise InputError(
                f"the result is too large: its labels or names have more than "
                f"{limits.REPLY_TEXT:,} characters. Ask with fewer queries or fewer hits."
            )
        return replies.reply(content)

    @app.post("/search", response_model=columns, openapi_extra=messages.described(form, stored))
    async def search(request: Request) -> Response:
        """The k nearest to each query, or all within a radius or correlation: a list a query."""
        uploads.accepted(request, uploads.JSON)
        uploads.check_url(request)
        body = await uploads.whole(request)
        return await work.search(lambda: answer(body))


def _find(
    index: Index | RecordingIndex, stored: Settings, asked: messages.Search
) -> Hits | list[Hits]:
    options = {name: value for name, value in asked if value is not None}
    count, nearest = len(asked.queries), asked.radius is None and asked.correlation is None
    if count > limits.QUERIES:
        raise InputError(f"there are more than {limits.QUERIES:,} queries. Send them in parts.")
    for name in ("limit",) if nearest else ("k", "leaves"):
        if name in options:
            raise InputError(
                f"{name} does not fit here. Give k, with or without leaves; or else radius or "
                "correlation, with or without limit."
            )
    options["queries"] = _queries(stored, asked.queries, options.get("channels"))
    most = min(limits.K, limits.HITS // max(count, 1))
    if isinstance(index, RecordingIndex) and count:
        most = min(most, _most_matches(index, stored, options))
    if (wanted := asked.k or asked.limit or 1) > most:
        fewer = "fewer queries" if isinstance(index, Index) else "fewer queries, less exclusion"
        raise InputError(
            f"the result is too large: {count:,} queries may have {most:,} hits each, not "
            f"{wanted:,}. Ask with {fewer} or fewer hits."
        )
    if nearest:
        return index.search(**options)
    found: list[Hits] = index.search_within(**{"limit": most + 1, **options})
    for place, hits in enumerate(found):
        if len(hits) > most:
            stricter = "smaller radius" if asked.correlation is None else "higher correlation"
            raise InputError(
                f"the result is too large: query {place} has more than {most:,} hits. "
                f"Give a {stricter}, or a limit."
            )
    return found


def _queries(stored: Settings, lists: list[Any], chosen: list[int] | None) -> Array:
    """(queries, channels, length), which the index cannot take for one query, or channels-last."""
    channels = len(chosen) if chosen else stored.channels
    if not lists:
        return np.empty((0, channels, stored.length or 2))
    array = inputs.numbers(lists, "queries")
    array = array[:, None] if stored.channels == 1 else array
    if array.shape[1] != channels:
        other = "channels names" if chosen else "the index has"
        fewer = stored.kind == "recordings" and array.shape[1] < channels
        raise InputError(
            f"{other} {channels} channel{'s' * (channels > 1)}, and each query {array.shape[1]:,}. "
            f"Send a list for each channel{', or name those that it has in channels' * fewer}."
        )
    if stored.kind == "series" and array.shape[2] != stored.length:
        raise InputError(
            f"the queries have length {array.shape[2]}, but the index holds series of length "
            f"{stored.length}. Resample them."
        )
    return array


def _most_matches(index: RecordingIndex, stored: Settings, options: dict[str, Any]) -> int:
    """How many each query may have, so that the windows which they hide fit in memory."""
    count, _, length = options["queries"].shape
    indexed = length == stored.length and "channels" not in options
    if count * (len(index) if indexed else internal.stored_samples(index)) <= limits.CANDIDATES:
        return limits.K
    hidden = 2 * (internal.exclusion_for(options.get("exclusion"), length) // stored.stride) + 1
    return int(limits.CANDIDATES // (count * hidden))


def _lists(found: Hits | list[Hits], name: str) -> Any:
    if isinstance(found, list):
        return [_lists(hits, name) for hits in found]
    if (column := getattr(found, name)) is None:
        return np.full(found.ids.shape, None).tolist()
    if name == "correlations":
        return replies.numbers(column)
    return replies.times(column) if name == "times" else column.tolist()
