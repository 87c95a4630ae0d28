"""The route that stores series."""

import itertools
from collections.abc import Hashable, Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np
from fastapi import FastAPI, Query, Request, Response

from .. import Index, columns, inputs, internal
from ..errors import InputError
from ..internal import Rows
from ..kernels.layout import HIGHEST, LOWEST
from ..wire import PACKED, Body
from . import decoding, limits, messages, results, uploads
from .replies import reply
from .served import Served
from .stream import Stream
from .uploads import JSON, LINES, NPY
from .work import Batcher

_OTHER_BODIES = {
    NPY: "A .npy file of shape (rows, length), or (rows, channels, length).",
    LINES: "One series per line: a list of numbers, or an object with values, id, time and label.",
}


class _Add(NamedTuple):
    """One checked request to add series."""

    rows: Rows

    @property
    def key(self) -> Hashable:
        """Requests can share a write if their rows have the same dtype, integers and time kind."""
        rows = self.rows
        has_integers = tuple([column.name in rows.columns for column in columns.INTEGER_COLUMNS])
        return rows.values.dtype, has_integers, rows.time_kind


def add_routes(app: FastAPI, served: Served[Index]) -> None:
    shape = served.settings.shape
    form = messages.with_channels(messages.NewSeries, shape.channels)

    def checked(series: Any, given: dict[str, Any]) -> _Add:
        rows = Rows.checked(shape, series, given)
        decoding.require_at_most(limits.ROWS, len(rows.values), "rows")
        if served.retention:
            served.retention.require_dates(rows.time_kind)
        return _Add(rows)

    def from_fields(body: Body, media: str) -> _Add:
        new = decoding.parse_body(body, media, form)
        return checked(new.series, columns.fields_of(new))

    def from_npy(body: Body, first_id: int | None, time: str | None, label: Any) -> _Add:
        series = decoding.from_npy(body)
        count = len(inputs.rows(series, shape)[0])
        decoding.require_at_most(limits.ROWS, count, "rows")
        if first_id is not None and first_id + count - 1 > HIGHEST:
            raise InputError("first_id is so large that the ids pass 64 bits. Use a smaller one.")
        ids = None if first_id is None else first_id + np.arange(count)
        return checked(series, {"ids": ids, "times": uploads.time_in_url(time), "labels": label})

    def store(adds: Sequence[_Add]) -> list[Response]:
        batches = [add.rows for add in adds]
        ids = internal.add_checked(served.index, Rows.concatenate(batches)).tolist()
        served.metrics.added.inc(len(ids))
        ends = itertools.accumulate((len(rows.values) for rows in batches), initial=0)
        return [
            reply({"ids": ids[start:end], "kept": end - start})
            for start, end in itertools.pairwise(ends)
        ]

    batcher = Batcher(served.work.write, store)

    @app.post(
        "/series",
        response_model=results.Added,
        openapi_extra=messages.openapi_body(form, served.settings, _OTHER_BODIES),
    )
    async def add_series(
        request: Request,
        first_id: Annotated[int | None, Query(ge=LOWEST, le=HIGHEST)] = None,
        time: str | None = None,
        label: Annotated[str | None, Query(max_length=limits.TEXT)] = None,
    ) -> Response:
        """Store series, and return their ids once they are durable.

        The parameters are for a .npy body: its ids count up from `first_id`, and `time` and
        `label` apply to every row.
        """
        media = uploads.require_media_type(request, JSON, NPY, LINES, PACKED)
        url_options = ("first_id", "time", "label") if media == NPY else ()
        uploads.check_url(request, *url_options)
        if media == LINES:
            return await Stream(served).add(request)
        body = await uploads.read_body(request)
        if media == NPY:
            return await batcher.answer(len(body), lambda: from_npy(body, first_id, time, label))
        return await batcher.answer(len(body), lambda: from_fields(body, media))
